"""The statsmodels model and results that every regression builds on, and their summaries.

Start with ``specification``, which says what a family supplies, and then ``fit``.
"""
