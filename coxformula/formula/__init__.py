"""The formula language: from text to terms, and to code that computes each variable.

Start with ``terms``, then ``expression``.
"""
