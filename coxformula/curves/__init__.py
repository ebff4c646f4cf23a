"""Survival curves and state probabilities, whichever estimator or model made them.

Users see two classes, each a thin layer over an interface that the estimators implement:

    survival.SurvivalCurves    over base.CurveSet
    states.StateCurves         over stateset.StateSet

The implementations of ``CurveSet`` in this package are step functions:

    steps       curves that share a baseline hazard, as in a Cox model; ``steptable`` holds it
    counted     Kaplan-Meier and Nelson-Aalen; ``jackknife`` has their robust variance
    marginal    Cox curves averaged over a frailty
    turnbull    interval-censored data; ``npmle`` maximises the likelihood

A model's curves get their standard errors from ``errors``, the delta method that all share. It
takes a ``gradient``, and under a sampling design the rows' ``influence``. ``pointwise`` gives a
step curve those at all its times.

The other modules compute one output each: ``crossings`` quantiles, ``comparison`` differences and
ratios, ``smoothing`` hazard rates, ``pictures`` the contents of plots, and ``printing`` headings.
"""
