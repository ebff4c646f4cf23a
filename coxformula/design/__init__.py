"""From a formula and a table to the arrays of a ``Sample``, and the same for new data.

Start with ``pipeline``, which shows every step.
"""
