"""Frailties: ``frailty(g)`` and ``(1 | g)`` give each group a random effect on the hazard."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import format_values
from coxformula.common.types import Operand
from coxformula.design.terms.features import Estimator, Feature, has_feature
from coxformula.design.terms.group_term import GroupTerm, bind_groups, name_of_groups
from coxformula.exceptions import FormulaError
from coxformula.formula.expression import Expression
from coxformula.formula.group_terms import ParsedGroupTerm
from coxformula.formula.lexer import Code
from coxformula.frames.table import Table
from coxformula.storage import storable

_FEATURE_OF_DISTRIBUTION = {
    "gamma": Feature.GAMMA_FRAILTY,
    "gaussian": Feature.GAUSSIAN_FRAILTY,
    "invgauss": Feature.INVERSE_GAUSSIAN_FRAILTY,
    "discrete": Feature.MASS_POINTS,
}
_DEFAULT_MASS_POINTS = 2


@storable("frailty")
@dataclass(eq=False)
class Frailty(GroupTerm):
    """One frailty term.

    Attributes
    ----------
    distribution : {"gamma", "gaussian", "invgauss", "discrete"}
    variance : float or None
        The variance if the user fixed it, and None if it is estimated.
    n_points : int
        The number of mass points of a discrete frailty.
    """

    distribution: str
    variance: float | None = None
    n_points: int = _DEFAULT_MASS_POINTS

    @classmethod
    def bind(cls, term: ParsedGroupTerm, table: Table, namespace: Mapping[str, Any]) -> Frailty:
        """Bind the groups, and evaluate the options."""
        assert term.distribution is not None
        name = name_of_groups(term.variables)
        label = f"frailty({name})"
        expression = None
        if term.variables:
            expression = bind_groups(term.variables, label, table, namespace)

        variance = None
        if term.variance is not None:
            value = _evaluate_option(term.variance, namespace)
            if not _is_number_from(value, 0):
                raise FormulaError(
                    f"In {label}, variance must be a number, 0 or more; got {value!r}."
                )
            variance = float(value)

        n_points = _DEFAULT_MASS_POINTS
        if term.n_points is not None:
            value = _evaluate_option(term.n_points, namespace)
            if not _is_number_from(value, 2) or value % 1 != 0:
                raise FormulaError(
                    f"In {label}, points must be a whole number, 2 or more; got {value!r}."
                )
            n_points = int(value)
        check_size("mass_points", n_points, f"Points in {label}", "A few usually suffice.")

        return cls(name, expression, term.distribution, variance=variance, n_points=n_points)

    @property
    def label(self) -> str:
        return f"frailty({self.name})"

    @property
    def is_shared(self) -> bool:
        """Whether a named group shares each frailty. Otherwise each subject has one."""
        return self.expression is not None

    @property
    def has_mass_points(self) -> bool:
        return self.distribution == "discrete"

    @property
    def feature(self) -> Feature:
        return _FEATURE_OF_DISTRIBUTION[self.distribution]

    @property
    def description(self) -> str:
        return f"{self.label} with dist={self.distribution!r}"

    def alternative(self, estimator: Estimator | None) -> str:
        available = [
            name
            for name, feature in _FEATURE_OF_DISTRIBUTION.items()
            if has_feature(estimator, feature)
        ]
        if available:
            return f"Here, the frailty distributions are {format_values(available)}."
        return "Here, cluster(g) allows for dependence without a frailty."


def _evaluate_option(option: Code, namespace: Mapping[str, Any]) -> Operand:
    """The value of a term's option, which may use the caller's variables but no column."""
    code = Code(option.label, f"I({option.python})")
    return Expression.bind(code, Table({}), namespace).constant()


def _is_number_from(value: object, minimum: float) -> bool:
    """Whether a value is a finite number that is no less than ``minimum``."""
    return isinstance(value, numbers.Real) and minimum <= float(value) < np.inf
