"""What the discrete-time model supplies to a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from coxformula.base.nesting import Predictors, spans
from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.base import Loadings
from coxformula.design.frame import ModelFrame
from coxformula.discrete.absorbed import AbsorbedLikelihood
from coxformula.discrete.baseline import PeriodBaseline
from coxformula.discrete.likelihood import (
    CloglogLikelihood,
    LogitLikelihood,
    LongLogitLikelihood,
    PeriodLikelihood,
)
from coxformula.inference.estimate import Estimate
from coxformula.rowwise.groups import Sharing, sharing_of
from coxformula.rowwise.specification import MixedSpecification

LINKS = {"cloglog": CloglogLikelihood, "logit": LogitLikelihood}


class PeriodSpecification(MixedSpecification):
    def __init__(self, frame: ModelFrame, link: str, baseline: PeriodBaseline) -> None:
        self.link, self.baseline, self.short_name = link, baseline, link.capitalize()
        super().__init__(frame, link=link, baseline=baseline)
        is_late = frame.sample is not None and frame.sample.start is not None
        if (
            link == "logit"
            and self.frailty
            and (self.frailty.law != "discrete" or (is_late and self._enters_late()))
        ):
            raise NotImplementedError(
                "Under link='logit' a frailty must have dist='discrete', and no late entry. Use "
                "link='cloglog'."
            )

    def _enters_late(self) -> bool:
        sharing, start = sharing_of(self.sample, self.design.plan), cast(Array, self.sample.start)
        return bool(start[slice(None) if sharing is None else sharing.enters].any())

    def extra_names(self) -> list[str]:
        return [*self.baseline.names, *self.mixing_names()]

    def extra_terms(self) -> list[str]:
        return [*["baseline"] * len(self.baseline.names), *self.mixing_terms()]

    def collinear_by_construction(self) -> list[slice]:
        return [slice(len(self.coefficient_names()) + len(self.baseline.names))]

    def baseline_spans(self, other: PeriodSpecification) -> bool:
        """Whether each stratum's baseline can take every shape that the other fit's can."""
        mine, theirs = self.baseline, other.baseline
        _, my_periods, their_periods = np.intersect1d(
            mine.periods, theirs.periods, return_indices=True
        )
        shapes = theirs.basis[their_periods].sum(axis=1)  # a column is zero in all strata but one
        for stratum in range(mine.certain.shape[1]):
            is_free = mine.certain[my_periods, stratum] == 0
            available = mine.basis[my_periods, stratum][is_free]
            available = available[:, available.any(axis=0)]
            if is_free.any() and not spans(
                Predictors(available, []), Predictors(shapes[is_free], [])
            ):
                return False
        return True

    def predictors(self) -> dict[str, Predictors]:
        """A stratum with only a level of its own is no more than a covariate."""
        has_shapes = len(self.baseline.names) > self.design.n_strata
        strata = [self.sample.stratum_codes()] if has_shapes else []
        return super().predictors() | {
            "strata": Predictors(np.zeros((len(self.sample), 0)), strata)
        }

    def build_likelihood(self) -> PeriodLikelihood | AbsorbedLikelihood:
        kind = LINKS[self.link]
        if self.link == "logit" and self.baseline.is_long:
            kind = LongLogitLikelihood
            n_cells = self.design.n_rows * len(self.baseline.periods)
            remedy = "Use link='cloglog', which never repeats a row; or longer periods."
            check_size("design_cells", n_cells, "Rows times periods under link='logit'", remedy)
        likelihood = self.mixed(kind(self.frame, self.baseline))
        if self.link == "logit" and self.frailty and likelihood.sharing is None:
            likelihood.sharing = Sharing.of_rows(
                self.sample
            )  # which spares the products of all periods
        return (
            AbsorbedLikelihood(likelihood)
            if self.design.plan.groupings and not self.frailty
            else likelihood
        )

    def influence(self, found: Estimate) -> Callable[[Loadings], Array] | None:
        return None if isinstance(self.likelihood, AbsorbedLikelihood) else super().influence(found)

    def cautions(self, found: Estimate) -> list[str]:
        if self.frailty is None and self.design.n_events < 5 * found.n_nuisance:
            return [
                "The absorbed levels have fewer than five events each, and the coefficients are "
                "then biased away from zero. Absorb coarser groups, or use frailty()."
            ]
        return super().cautions(found)
