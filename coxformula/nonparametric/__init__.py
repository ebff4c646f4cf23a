"""Curves and tests between groups that need no model.

Start with ``estimators``, then ``logrank``.
"""
