"""Likelihoods that add up over rows, with a frailty or a cure in closed form.

The parametric and discrete-time models build on this package. Start with ``contributions``.
"""
