"""Hazard models for time in whole periods.

Start with ``likelihood``. Censoring and frailty are those of the parametric models.
"""
