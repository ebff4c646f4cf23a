"""Which estimator takes which special term. The one table, and the refusals that follow from it."""

from __future__ import annotations

from enum import Enum, auto
from typing import Protocol

from coxformula.exceptions import FormulaError


class Feature(Enum):
    """Something in a formula that not every estimator can honour."""

    FIXED_EFFECTS = auto()
    GAMMA_FRAILTY = auto()
    GAUSSIAN_FRAILTY = auto()
    INVERSE_GAUSSIAN_FRAILTY = auto()
    MASS_POINTS = auto()
    TIME_VARYING_COEFFICIENTS = auto()
    INTERVAL_CENSORING = auto()


class Estimator(Enum):
    """An estimator that has some feature. The value is its public name."""

    COX = "CoxPHModel"
    FINE_GRAY = "FineGrayModel"
    AFT = "AFTModel"
    PARAMETRIC_PH = "ParametricPHModel"
    DISCRETE_TIME = "DiscreteTimeModel"
    TURNBULL = "turnbull"


_PARAMETRIC = (Estimator.AFT, Estimator.PARAMETRIC_PH)

ESTIMATORS_WITH: dict[Feature, tuple[Estimator, ...]] = {
    Feature.FIXED_EFFECTS: (Estimator.COX, Estimator.DISCRETE_TIME),
    Feature.GAMMA_FRAILTY: (Estimator.COX, *_PARAMETRIC, Estimator.DISCRETE_TIME),
    Feature.GAUSSIAN_FRAILTY: (Estimator.COX,),
    Feature.INVERSE_GAUSSIAN_FRAILTY: (*_PARAMETRIC, Estimator.DISCRETE_TIME),
    Feature.MASS_POINTS: (*_PARAMETRIC, Estimator.DISCRETE_TIME),
    Feature.TIME_VARYING_COEFFICIENTS: (Estimator.COX, Estimator.FINE_GRAY),
    Feature.INTERVAL_CENSORING: (*_PARAMETRIC, Estimator.TURNBULL),
}


class SpecialTerm(Protocol):
    """What the table needs to know of a term."""

    @property
    def feature(self) -> Feature: ...

    @property
    def description(self) -> str:
        """The term as a refusal names it."""

    def alternative(self, estimator: Estimator | None) -> str:
        """A sentence on what to write in its place, for an estimator that refuses it."""


def has_feature(estimator: Estimator | None, feature: Feature) -> bool:
    """None stands for the estimators that have no feature at all."""
    return estimator in ESTIMATORS_WITH[feature]


def check_term(term: SpecialTerm, estimator: Estimator | None) -> None:
    """Refuse a term that the estimator cannot fit, and name those that can."""
    if has_feature(estimator, term.feature):
        return
    *others, last = [able.value for able in ESTIMATORS_WITH[term.feature]]
    who_does = f"{', '.join(others)} and {last} do" if others else f"{last} does"
    raise FormulaError(
        f"This estimator does not take {term.description}; {who_does}. "
        f"{term.alternative(estimator)}"
    )
