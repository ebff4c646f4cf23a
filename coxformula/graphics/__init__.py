"""Draws the frames that it is given, and computes no statistic.

Start with ``curves``. matplotlib is imported with this package, on first use.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, which comes with the extra 'plot' (coxformula[plot]). "
        "Install it with: pip install matplotlib"
    ) from error
