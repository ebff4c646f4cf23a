"""Parametric duration models, and the graduation of life tables.

Start with ``laws``, then ``likelihood``.
"""
