"""Life tables: graduation by a Gompertz or Makeham hazard, and the actuary's tests of fit.

Start with ``likelihood``.
"""
