"""The special terms of a formula, a file each: fixed effects, frailties, time-varying coefficients.

A term binds itself to the data, and names the ``Feature`` that an estimator needs to take it. The
table in ``features`` says which estimator has which, and writes the refusals.
"""
