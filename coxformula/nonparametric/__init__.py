"""Survival curves, and tests between groups, that need no model.

``estimators``  Kaplan-Meier, Nelson-Aalen and Turnbull curves, and the numbers at risk
``logrank``     the log-rank test and its weighted relatives
"""
