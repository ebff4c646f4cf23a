"""Survival curves, whichever estimator made them.

Start with ``survival``, which users see; ``base`` says what a kind of curve must supply.
"""
