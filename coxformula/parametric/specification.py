"""What the parametric models supply to a fit."""

from __future__ import annotations

import numpy as np

from coxformula.base.specification import Specification
from coxformula.common.limits import check_size
from coxformula.common.messages import choice, rows
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, FormulaError
from coxformula.frames import roles
from coxformula.parametric.laws import LAWS, Law
from coxformula.parametric.likelihood import DurationLikelihood
from coxformula.risksets.sample import Sample


class LawSpecification(Specification):
    """The parameters end with the shapes of a law, for each stratum."""

    default_maxiter = 200
    law_name: tuple[str, str]

    @property
    def law(self) -> Law:
        return LAWS[self.law_name[0]][self.law_name[1]]

    @property
    def level_term(self) -> str | None:
        strata = self.design.plan.roles.get("strata")
        return None if strata is None else strata.label

    def extra_names(self) -> list[str]:
        if self.design.n_strata == 1:
            return list(self.law.shapes)
        return [
            f"{name}[{label}]" for name in self.law.shapes for label in self.design.strata_labels()
        ]

    def extra_terms(self) -> list[str]:
        return [name for name in self.law.shapes for _ in range(self.design.n_strata)]


class DurationSpecification(LawSpecification):
    family: str
    layout: Layout

    def __init__(self, frame: ModelFrame, dist: str) -> None:
        self.dist = choice("dist", dist, LAWS[self.family])
        self.law_name, names = (self.family, self.dist), frame.design.plan.strata_names
        if names and not self.law.shapes and not self.layout.stratum_levels:
            raise FormulaError(
                "The exponential law has no scale for strata() to vary. Use dist='weibull', or "
                f"make {names[0]!r} a covariate."
            )
        check_size(
            "design_columns",
            frame.design.n_strata * len(self.law.shapes),
            f"Shapes for the strata of {', '.join(names)!r}",
            "Use fewer strata, or CoxPHModel.",
        )
        super().__init__(frame, dist=self.dist)
        if frame.sample is not None:
            self._check_times(frame.sample)

    def _check_times(self, sample: Sample) -> None:
        labels = {role: expression.label for role, expression in self.design.plan.roles.items()}
        if sample.start is not None:
            role = "a start in a parametric model, whose clock begins at 0,"
            roles.check_not_negative(sample.start, labels["start"], role, sample.index)
        at_zero = sample.event & (sample.stop == 0)
        if self.law.in_log_time and at_zero.any():
            raise DataError(
                f"{labels['stop']!r} is 0 at an event in {rows(sample.index, at_zero)}, which the "
                f"{self.dist} law, being in log time, cannot fit. Give those rows a small positive "
                "time, such as half a unit; or drop them; or use CoxPHModel or a Gompertz law."
            )
        if not sample.stop.any():
            raise DataError(f"{labels['stop']!r} is 0 in every row: there is no time at risk.")

    def build_likelihood(self) -> DurationLikelihood:
        is_level = np.array([term == self.level_term for term in self.design.coding.terms], bool)
        return DurationLikelihood(
            self.sample, self.law, is_level, -1 if self.family == "aft" else 1
        )


class AFTSpecification(DurationSpecification):
    family = "aft"
    layout = Layout(intercept=True)


class PHSpecification(DurationSpecification):
    family = "ph"
    layout = Layout(intercept=True, stratum_levels=True)
