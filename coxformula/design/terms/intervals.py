"""A response that is left- or interval-censored, as in ``Surv(left, right, type='interval2')``."""

from __future__ import annotations

from coxformula.design.terms.features import Estimator, Feature


class IntervalCensoring:
    """It stands on the left side of a formula, and is refused as a special term is."""

    feature = Feature.INTERVAL_CENSORING
    description = "left- or interval-censored times"

    def alternative(self, estimator: Estimator | None) -> str:
        return "For a flexible baseline, use ParametricPHModel with dist='spline'."
