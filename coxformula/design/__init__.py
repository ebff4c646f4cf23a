"""From a formula and a table to the arrays of a ``Sample``, and the same for new data.

Start with ``frame.read_rows``, which shows every step.
"""
