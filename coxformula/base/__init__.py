"""The statsmodels model and results that every regression builds on, and their summaries.

Start with ``model``, then ``results``.
"""
