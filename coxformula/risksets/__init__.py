"""Who is at risk when. Strata, late entry and weights are handled here, for every estimator.

Start with ``sample``, then ``timegrid`` and ``sums``.
"""
