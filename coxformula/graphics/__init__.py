"""Drawing with matplotlib. The estimates are computed elsewhere, and arrive here as tables.

Start with ``curves``; ``axes`` holds what all plots share. This package is imported only when a
plot is first asked for, and matplotlib with it.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, which comes with the extra 'plot' (coxformula[plot]). "
        "Install it with: pip install matplotlib"
    ) from error
