"""What the discrete-time model supplies to a fit."""

from __future__ import annotations

import numpy as np

from coxformula.base.nesting import Predictors, contains_predictors
from coxformula.base.specification import BaselineJumps, Specification
from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.influence import FitInfluence
from coxformula.design.frame import ModelFrame
from coxformula.discrete.absorbed import AbsorbedLikelihood
from coxformula.discrete.baseline import PeriodBaseline
from coxformula.discrete.likelihood import CloglogLikelihood
from coxformula.discrete.logit import LogitLikelihood, LongLogitLikelihood
from coxformula.discrete.periods import PeriodLikelihood, RowPeriods
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import Parameter, Role
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.sample_summary import SampleSummary
from coxformula.rowwise.data import RowData
from coxformula.rowwise.groups import FrailtyGroups, frailty_groups_of
from coxformula.rowwise.specification import RowwiseSpecification

RATIO_OF_LINK = {"cloglog": RatioKind.HAZARD, "logit": RatioKind.ODDS}


class PeriodSpecification(RowwiseSpecification):
    """A discrete-time model. After the coefficients come the parameters of its baseline."""

    title = "Discrete-Time Hazard Regression"

    def __init__(self, frame: ModelFrame, link: str, baseline: PeriodBaseline) -> None:
        self.link = link
        self.baseline = baseline
        self.ratio = RATIO_OF_LINK[link]
        self.short_name = link.capitalize()
        super().__init__(frame, link=link, baseline=baseline)

        is_logit_with_frailty = link == "logit" and self.frailty_term is not None
        if is_logit_with_frailty and (not self.frailty.is_discrete or self._has_delayed_entry()):
            raise NotImplementedError(
                "Under link='logit' a frailty must have dist='discrete', and no delayed entry. Use "
                "link='cloglog'."
            )

    def _has_delayed_entry(self) -> bool:
        sample = self.frame.sample
        if sample is None or sample.start is None:
            return False
        groups = frailty_groups_of(sample, self.design.formula)
        entries = sample.start if groups is None else sample.start[groups.is_entry]
        return bool(entries.any())

    @property
    def has_absorbed_effects(self) -> bool:
        return len(self.design.formula.absorbed_terms()) > 0 and self.frailty_term is None

    def other_parameters(self) -> list[Parameter]:
        role = Role.BASELINE_LEVEL if self.baseline.is_stepwise else Role.ANCILLARY
        baseline = [Parameter(name, role, term="baseline") for name in self.baseline.names]
        return baseline + self.heterogeneity_parameters()

    # The likelihood

    def build_likelihood(self) -> PeriodLikelihood | AbsorbedLikelihood:
        likelihood_class = self._likelihood_class()
        sample_summary = self.frame.sum_over_partitions(SampleSummary.of)
        data = RowData.of(
            self.frame, sample_summary, centre=sample_summary.column_sums / self.design.n_rows
        )

        groups = self.checked_frailty_groups()
        if groups is None and self.link == "logit" and self.frailty_term is not None:
            # The chain rule by groups spares the products of every pair of periods.
            groups = FrailtyGroups.of_single_rows(self.sample)

        likelihood = likelihood_class(
            data=data,
            baseline=self.baseline,
            periods=RowPeriods.of(data.sample, self.baseline),
            heterogeneity=self.heterogeneity,
            groups=groups,
        )
        return AbsorbedLikelihood(likelihood) if self.has_absorbed_effects else likelihood

    def _likelihood_class(self) -> type[PeriodLikelihood]:
        if self.link == "cloglog":
            return CloglogLikelihood
        if not self.baseline.is_long:
            return LogitLikelihood
        check_size(
            "design_cells",
            self.design.n_rows * len(self.baseline.periods),
            "Rows times periods under link='logit'",
            "Use link='cloglog', which never repeats a row; or longer periods.",
        )
        return LongLogitLikelihood

    def influence(self, estimate: Estimate) -> FitInfluence | None:
        return None if self.has_absorbed_effects else super().influence(estimate)

    def baseline_jumps(self, params: Array) -> list[BaselineJumps] | None:
        return None if self.has_absorbed_effects else []

    # What is doubtful in a fit

    def collinear_by_construction(self) -> list[slice]:
        return [slice(self.parameters.n_coefficients + len(self.baseline.names))]

    def cautions(self, estimate: Estimate, has_default_start: bool) -> list[str]:
        if self.has_absorbed_effects and self.design.n_events < 5 * estimate.n_nuisance:
            return [
                "The absorbed levels have fewer than five events each, and the coefficients are "
                "then biased away from zero. Absorb coarser groups, or use frailty()."
            ]
        return super().cautions(estimate, has_default_start)

    # Comparing two fits

    def check_same_likelihood(self, restricted: Specification) -> None:
        is_alike = (
            isinstance(restricted, PeriodSpecification)
            and restricted.link == self.link
            and restricted.frailty == self.frailty
        )
        if not is_alike:
            raise ValueError(
                "This test needs two discrete-time fits with one link and one frailty. Compare "
                "their AIC."
            )

    def parts_not_nested(self, restricted: PeriodSpecification) -> list[str]:
        parts = super().parts_not_nested(restricted)
        if not _contains_baseline(self.baseline, restricted.baseline):
            parts.append("baseline")
        return parts

    def predictors(self) -> dict[str, Predictors]:
        # A stratum with only a level of its own is no more than a covariate.
        strata_have_shapes = len(self.baseline.names) > self.design.n_strata
        groups = [self.sample.stratum_codes()] if strata_have_shapes else []
        no_columns = np.zeros((len(self.sample), 0))
        return super().predictors() | {"strata": Predictors(no_columns, groups)}


def _contains_baseline(larger: PeriodBaseline, smaller: PeriodBaseline) -> bool:
    """Whether each stratum of one baseline can take every shape that the other baseline can."""
    _, in_larger, in_smaller = np.intersect1d(larger.periods, smaller.periods, return_indices=True)
    shapes = smaller.basis[in_smaller].sum(axis=1)  # a column is zero in all strata but one

    for stratum in range(larger.infinite_sign.shape[1]):
        has_parameter = larger.infinite_sign[in_larger, stratum] == 0
        if not has_parameter.any():
            continue
        columns = larger.basis[in_larger, stratum][has_parameter]
        available = Predictors(columns[:, columns.any(axis=0)], groups=[])
        if not contains_predictors(available, Predictors(shapes[has_parameter], groups=[])):
            return False
    return True
