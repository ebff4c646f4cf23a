"""Averages, contrasts and scores of any model's curves.

Start with ``averaged``. Nothing here knows which model made a curve.
"""
