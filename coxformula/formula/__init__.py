"""The formula language: from text to terms, and to code that computes each variable.

A formula passes through these modules in turn:

1. ``lexer`` cuts the text into tokens.
2. ``terms`` finds the variables and the special terms. ``response`` reads the left side, and
   ``algebra`` expands the operators of the right side.
3. ``translation`` writes each variable as Python, which is the form that a saved result keeps.
4. ``expression`` binds that code to columns, ``syntax`` compiles it, and ``evaluation`` runs it,
   with the ``functions``, ``transforms`` and ``operators`` that a formula knows.
"""
