"""What the parametric models supply to a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from coxformula.base.nesting import NamedPart, Predictors
from coxformula.base.specification import Specification
from coxformula.common.limits import check_size
from coxformula.common.messages import rows
from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.design.options import DesignOptions
from coxformula.design.terms.features import Estimator
from coxformula.exceptions import DataError, FormulaError
from coxformula.frames.roles import check_not_negative
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import Parameter, Role
from coxformula.numerics.arrays import bin_sums, quotient_or_zero
from coxformula.numerics.jet import Jet
from coxformula.parametric.columns import Columns
from coxformula.parametric.distributions.base import Arguments
from coxformula.parametric.distributions.marginal import averaged_over
from coxformula.parametric.distributions.registry import DistributionKey, checked_name
from coxformula.parametric.likelihood import DurationLikelihood
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.sample import Sample
from coxformula.risksets.sample_summary import SampleSummary
from coxformula.rowwise.data import RowData
from coxformula.rowwise.frailty import NO_FRAILTY
from coxformula.rowwise.likelihood import rows_in_a_chunk
from coxformula.rowwise.specification import RowwiseSpecification


class DistributionSpecification(RowwiseSpecification):
    """A model with a parametric distribution: of durations, or of the ages in a life table.

    After the coefficients comes each ancillary parameter, for each stratum in turn.
    """

    has_level_for_each_stratum = False
    response = "durations"  # of which the likelihood is the density

    def __init__(self, frame: ModelFrame, key: DistributionKey, **options: Any) -> None:
        self.key = key
        self.distribution = key.distribution
        self.short_name = f"{self.distribution.short_title} {key.form.upper()}"
        super().__init__(frame, **options)

    def other_parameters(self) -> list[Parameter]:
        suffixes = [""]
        if self.design.n_strata > 1:
            suffixes = [f"[{label}]" for label in self.design.strata_labels()]
        ancillary = [
            replace(parameter, name=parameter.name + suffix, term=parameter.name)
            for parameter in self.distribution.ancillary
            for suffix in suffixes
        ]
        return ancillary + self.heterogeneity_parameters()

    def ancillary_indices(self) -> Array:
        """The positions of the ancillary parameters, shape (n_ancillary, n_strata)."""
        return self.parameters.indices(Role.ANCILLARY).reshape(-1, self.design.n_strata)

    def is_stratum_level(self) -> Array:
        """Whether each column of the design gives the level of a stratum."""
        strata = self.design.formula.roles.get("strata")
        label = None if strata is None else strata.label
        return np.array([term == label for term in self.design.coding.column_terms], dtype=bool)

    # Comparing two fits

    def check_same_likelihood(self, restricted: Specification) -> None:
        if (
            not isinstance(restricted, DistributionSpecification)
            or restricted.response != self.response
        ):
            raise ValueError(
                "The two fits have different kinds of likelihood, and cannot be compared."
            )
        if self.heterogeneity != restricted.heterogeneity:
            raise ValueError(
                "The fits differ in frailty or cure, where this test does not hold. Use "
                "frailty_test, or compare their AIC."
            )

        full = self.key
        smaller = restricted.key
        if smaller.name == full.name:
            if not full.distribution_class.arguments_nest(full.arguments, smaller.arguments):
                raise ValueError(
                    "The fits have options, such as scales, breaks or knots, that are not nested. "
                    "Compare their AIC."
                )
        elif smaller.name not in self.distribution.special_cases:
            raise ValueError(
                f"The {smaller.name} distribution is not a special case of the {full.name} "
                "distribution. Call compare_lr_test on the larger model, or compare their AIC."
            )

    def parts_not_nested(self, restricted: DistributionSpecification) -> list[str]:
        parts = super().parts_not_nested(restricted)
        # An offset or a stratum means one thing on the hazard, and another on time.
        if restricted.key.form != self.key.form:
            if restricted.design.formula.offsets:
                parts.append("offset")
            has_ancillary_by_stratum = (
                restricted.design.n_strata > 1 and restricted.distribution.ancillary
            )
            if has_ancillary_by_stratum and "strata" not in parts:
                parts.append("strata")
        return parts

    def predictors(self) -> dict[str, Predictors]:
        sample = self.sample
        parts = super().predictors()
        if self.distribution.ancillary:
            no_columns = np.zeros((len(sample), 0))
            parts["strata"] = Predictors(no_columns, groups=[sample.stratum_codes()])
        if sample.cure_exog is not None:
            parts["cure"] = Predictors(sample.cure_exog, groups=[], has_level=False)
        return parts

    def named_parts(self) -> set[NamedPart]:
        names = [parameter.name for parameter in self.heterogeneity_parameters()]
        return super().named_parts() | {NamedPart(frozenset([name])) for name in names}


class DurationSpecification(DistributionSpecification):
    """A model of durations. ``arguments`` are the values of the distribution's options."""

    form: ClassVar[str]
    design_options: ClassVar[DesignOptions]
    hazard_sign: ClassVar[int]
    likelihood: DurationLikelihood

    def __init__(self, frame: ModelFrame, dist: str, arguments: Arguments = ()) -> None:
        key = DistributionKey(self.form, checked_name(self.form, dist), arguments)
        self._check_ancillary_parameters(frame, key)
        super().__init__(frame, key, dist=key.name, arguments=arguments)
        self.ratio = self.distribution.ratio
        self.title = self._title()

        if self.distribution.is_signed and self.heterogeneity != NO_FRAILTY:
            raise FormulaError(
                f"The {dist} distribution takes no frailty or cure. Use its form in log time."
            )
        has_rows = frame.sample is not None or frame.is_partitioned
        if has_rows and not self.distribution.is_signed:
            self._check_times()

    def _title(self) -> str:
        raise NotImplementedError

    def build_likelihood(self) -> DurationLikelihood:
        sample_summary = self.frame.sum_over_partitions(SampleSummary.of)
        columns = Columns.of(sample_summary, self.design.n_rows, self.is_stratum_level())
        return DurationLikelihood(
            data=RowData.of(self.frame, sample_summary, columns.centre),
            distribution=self.distribution,
            columns=columns,
            hazard_sign=self.hazard_sign,
            heterogeneity=self.heterogeneity,
            groups=self.checked_frailty_groups(),
        )

    def changes_for_delta_method(self, params: Array, changes: Array) -> Array | None:
        # The change in eta is that at the mean covariates of each stratum's events.
        sample = self.sample
        exog = self.likelihood.data.exog
        strata = sample.stratum_codes()
        event_weights = self.likelihood.event_weights()
        sums = bin_sums(strata, sample.n_strata, event_weights, exog)
        totals = bin_sums(strata, sample.n_strata, event_weights)
        mean_exog = quotient_or_zero(sums, totals[:, None])
        of_eta = changes[:, : exog.shape[1]] @ mean_exog.T

        ancillary = self.ancillary_indices()
        of_ancillary = self.distribution.changes_for_delta_method(
            params[ancillary], changes[:, ancillary], of_eta
        )
        if of_ancillary is None:
            return None
        changes = changes.copy()
        changes[:, ancillary] = of_ancillary
        return changes

    # What the model refuses

    def _check_ancillary_parameters(self, frame: ModelFrame, key: DistributionKey) -> None:
        design = frame.design
        strata_names = design.formula.strata_names
        n_ancillary = len(key.distribution.ancillary)
        if strata_names and n_ancillary == 0 and not self.design_options.strata_as_dummies:
            raise FormulaError(
                f"The {key.distribution.title.lower()} distribution has no scale for strata() to "
                f"vary. Use dist='weibull', or make {strata_names[0]!r} a covariate."
            )
        check_size(
            "design_columns",
            design.n_strata * n_ancillary,
            f"Shapes for the strata of {', '.join(strata_names)!r}",
            "Use fewer strata, or CoxPHModel.",
        )
        check_size(  # the derivatives hold about 16 arrays of a chunk's rows for each piece
            "table_cells",
            16 * n_ancillary * min(design.n_rows, rows_in_a_chunk(n_ancillary)),
            f"Cells for the derivatives in {n_ancillary:,} parameters of the baseline",
            "Use fewer breaks or knots, or CoxPHModel.",
        )

    def _check_times(self) -> None:
        labels = {role: expression.label for role, expression in self.design.formula.roles.items()}
        in_log_time = self.distribution.in_log_time
        n_positive = self.frame.sum_over_partitions(
            _check_and_count_times, labels, self.key.name, in_log_time
        )
        if n_positive == 0:
            raise DataError(f"{labels['stop']!r} is 0 in every row: there is no time at risk.")

    # What is doubtful in a fit

    def collinear_by_construction(self) -> list[slice]:
        blocks = super().collinear_by_construction()
        if self.distribution.has_collinear_basis:
            indices = self.parameters.indices(Role.ANCILLARY)
            blocks.append(slice(indices[0], indices[-1] + 1))
        return blocks

    def cautions(self, estimate: Estimate, has_default_start: bool) -> list[str]:
        messages = super().cautions(estimate, has_default_start)
        if self.distribution.is_signed and self._has_rows_cut_from_zero():
            messages.append(
                f"The {self.key.name} distribution reaches below 0, so a start of 0 truncates it "
                "there, and rows that were cut give another fit than whole ones. If those rows "
                "have no delayed entry, start them far below the data, as with "
                "split_episodes(origin=-1e9)."
            )
        messages += self.distribution.cautions(estimate.params[self.ancillary_indices()])

        if self.design.cure_coding is not None and not estimate.divergence.any():
            surviving = self._uncured_surviving_follow_up(estimate)
            if surviving > 0.1:
                messages.append(
                    f"Follow-up ends before a plateau: {surviving:.0%} of the uncured have yet to "
                    "fail. So the data hardly identify the cure fraction, and it rests on the "
                    "distribution's tail."
                )
        return messages

    def _has_rows_cut_from_zero(self) -> bool:
        """Some rows start at 0 and the others later. All at 0 would be a truncated regression."""
        if "start" not in self.design.formula.roles:
            return False
        n_negative, n_zero, n_positive = self.frame.sum_over_partitions(_count_signs_of_starts)
        return bool(n_negative == 0 and n_zero > 0 and n_positive > 0)

    def _uncured_surviving_follow_up(self, estimate: Estimate) -> float:
        """The mean over the rows of the survival of the uncured, at the last time in the data."""
        variables, _ = self.likelihood.variables(estimate.params, slice(None))
        *of_uncured, _log_odds_of_cure = variables
        without_cure = [variable.value for variable in of_uncured]
        jets = Jet.variables(without_cure, differentiate=False)
        uncured = averaged_over(self.frailty, self.distribution)
        with np.errstate(all="ignore"):
            cumhaz = uncured.cumhaz_between(None, self.sample.stop.max(), *jets)
            return float(np.exp(-cumhaz.value).mean())


class AFTSpecification(DurationSpecification):
    form = "aft"
    hazard_sign = -1
    design_options = DesignOptions(
        estimator=Estimator.AFT,
        intercept=True,
        has_smooth_hazard=True,
    )

    def _title(self) -> str:
        if self.distribution.is_signed:
            return "Censored Linear Regression"
        return "Accelerated Failure Time Regression"


class PHSpecification(DurationSpecification):
    form = "ph"
    hazard_sign = 1
    design_options = DesignOptions(
        estimator=Estimator.PARAMETRIC_PH,
        intercept=True,
        strata_as_dummies=True,
        has_smooth_hazard=True,
    )

    def _title(self) -> str:
        if self.ratio is RatioKind.HAZARD:
            return "Parametric Proportional Hazards Regression"
        return "Flexible Parametric Regression"


def _count_signs_of_starts(sample: Sample) -> Array:
    """The numbers of starts below, at and above 0."""
    assert sample.start is not None
    return np.bincount(np.sign(sample.start).astype(int) + 1, minlength=3)


def _check_and_count_times(
    sample: Sample,
    labels: dict[str, str],
    dist: str,
    in_log_time: bool,
) -> int:
    """Refuse the times that a distribution of durations cannot fit; and count the positive ones."""
    if sample.start is not None:
        role = "a start in a parametric model, whose clock begins at 0,"
        check_not_negative(sample.start, labels["start"], role, sample.index)

    fails_at_zero = sample.event & (sample.stop == 0)
    if sample.lower is not None and np.any(fails_at_zero & (sample.lower < 0)):
        raise DataError(
            f"{labels['stop']!r} is left-censored at 0 in {rows(sample.index, fails_at_zero)}. For "
            "a Tobit model, use dist='gaussian'."
        )
    if in_log_time and fails_at_zero.any():
        raise DataError(
            f"{labels['stop']!r} is 0 at an event in {rows(sample.index, fails_at_zero)}, which "
            f"the {dist} distribution, being in log time, cannot fit. Give those rows a small "
            "positive time, such as half a unit; or drop them; or use CoxPHModel or "
            "dist='gompertz'."
        )
    return int(np.count_nonzero(sample.stop))
