"""The fitted hazard: all that post-estimation needs to know of a model.

Each family has a subclass in its ``hazard.py``. It holds the estimates, and turns rows of
covariates into linear predictors, cumulative hazards and curves. The curves carry their gradients.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice
from coxformula.common.types import Array, Data, KeywordColumns
from coxformula.curves.base import CurveSet
from coxformula.curves.errors import ErrorSource, approximation_caveat
from coxformula.curves.hidden_strata import HiddenStrata
from coxformula.curves.steptable import StepTable
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.frame import ModelFrame
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.design.sampling import likelihood_holds
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import bin_sums, chunks, quotient_or_zero, row_products
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.sampling.choice import is_design_based
from coxformula.storage.retained import Retained, retained_as


class FittedHazard:
    """A fitted model with any number of kinds of event. It reads rows, and gives their risks.

    Attributes
    ----------
    frame : ModelFrame
        The design, with the fitted rows if they are still at hand.
    estimate : Estimate
    ratio : RatioKind or None
        None where the coefficients are no logarithms of ratios.
    retained : dict
        What outlives the fitted rows; see ``storage.retained``.
    """

    def __init__(
        self,
        frame: ModelFrame,
        estimate: Estimate,
        ratio: RatioKind | None,
        retained: Retained,
    ) -> None:
        self.frame = frame
        self.design = frame.design
        self.estimate = estimate
        self.ratio = ratio
        self.retained = retained

    # The errors of the curves

    def typical_weight(self) -> float:
        """What multiplies a model-based variance that must stand in for a design's.

        Under sampling weights it is the sum of w^2 over that of w, among the events, which makes
        the variance independent of their scale. Otherwise it is 1.
        """
        if not self.estimate.has_pseudolikelihood:
            return 1.0
        sum_of_squares, total = self.frame.sum_over_partitions(_sums_of_event_weights)
        return float(sum_of_squares / total)

    def baseline_samples(self) -> list[tuple[Sample, Array | None]]:
        """For each baseline hazard: its rows, and their positions unless it has all the rows."""
        return [(self.frame.rows_in_memory(), None)]

    def baseline_tables(self) -> list[StepTable]:
        """The baseline hazards, if they are step functions whose jumps have their own errors."""
        return []

    def _has_design_errors(self) -> bool:
        """Whether the baseline follows a design. Beside a frailty it keeps the model's errors."""
        is_robust = is_design_based(self.estimate.cov_type)
        return is_robust and self.frame.sample is not None and not self.design.formula.frailties()

    def _is_within_one_unit(self, codes: Array, weights: Array) -> Array:
        sampling = self.frame.sampling_design(self.estimate.cov_type, self.estimate.weight_type)
        return sampling.is_within_one_unit(codes, weights)

    @retained_as("hidden strata")
    def hidden_strata(self) -> Array | None:
        """For the strata whose baseline the design cannot see, as in strata(g) + cluster(g).

        The shape is (n_baselines, n_strata). An entry is 0 if the design sees that stratum, and
        otherwise the stratum's own `typical_weight`. None stands for all zeros.
        """
        n_strata = self.design.n_strata
        if not self._has_design_errors() or n_strata == 1:
            return None

        all_strata = self.frame.rows_in_memory().stratum_codes()
        samples = self.baseline_samples()
        table = np.zeros((len(samples), n_strata))
        for entries, (sample, rows) in zip(table, samples):
            weights = np.zeros(len(all_strata))
            weights[slice(None) if rows is None else rows] = sample.weights_at_risk()
            is_hidden = self._is_within_one_unit(all_strata, weights)
            entries[: len(is_hidden)] = is_hidden
            if self.estimate.has_pseudolikelihood:
                entries *= _typical_weights_of_strata(sample, n_strata)
        return table if table.any() else None

    @retained_as("effects in one unit")
    def has_effects_in_one_unit(self) -> bool:
        """Whether there are absorbed effects, and one of them or of the strata is in one unit."""
        if not self._has_design_errors() or not self.design.formula.absorbed_terms():
            return False
        sample = self.frame.rows_in_memory()
        weights = sample.weights_at_risk()
        is_hidden = [self._is_within_one_unit(codes, weights).any() for codes in sample.groups]
        return any(is_hidden) or self.hidden_strata is not None

    @retained_as("hidden variances")
    def _hidden_variances(self) -> Array | None:
        """The model's variance of each log jump in those strata, and 0 in the others."""
        tables = self.baseline_tables()
        if self.hidden_strata is None or not tables:
            return None
        # The tables' variances have the typical weight of the whole fit.
        factors = self.hidden_strata / self.typical_weight()
        variances = [
            table.variances_of_log_sources() * by_stratum[table.grid.segments.codes]
            for table, by_stratum in zip(tables, factors)
        ]
        return np.concatenate(variances)

    def errors_for(self, source: ErrorSource | None, rows: Sequence[NewRows]) -> ErrorSource | None:
        """What gives the errors of these rows' curves, where the design's come from ``source``.

        In both places, None stands for the model's errors with the `baseline_caveat`.
        """
        if source is None or self.has_effects_in_one_unit:
            return None
        if self.hidden_strata is None or self._hidden_variances is None:
            return source
        is_hidden = self.hidden_strata.sum(axis=0) > 0
        if any(is_hidden[part.stratum_codes()].any() for part in rows):
            return HiddenStrata(source, self._hidden_variances)
        return source

    def baseline_caveat(self) -> str | None:
        """The warning for curves whose baseline cannot follow the fit's sampling design."""
        if not is_design_based(self.estimate.cov_type):
            return None
        group_terms = self.design.formula.group_terms
        if self.frame.is_partitioned:
            return approximation_caveat("the rows are in a Dask frame", "Fit them in memory.")
        if self.design.formula.frailties() and likelihood_holds(self.design, self.estimate):
            return None  # the frailty is what makes the rows dependent, and the model allows for it
        if self.has_effects_in_one_unit:
            return approximation_caveat(
                "an absorbed level or a stratum lies within one cluster, or nearly",
                "For the population, use adjusted curves of the fitted rows, by another variable.",
            )
        if self.frame.sample is None:
            return approximation_caveat(
                "the fitted rows are gone", "Compute them before remove_data(), or fit again."
            )
        if group_terms:
            return approximation_caveat(
                f"the effects of {group_terms[0].label} keep the model's standard errors",
                "Use strata() or C() in its place.",
            )
        return approximation_caveat(
            "the baselines of its refits were not kept, or are too large", "Fit with fewer reps."
        )

    # The rows for which to predict

    def frailty_choice(self, frailty: str | None = None) -> str:
        """How a prediction treats the frailty: "marginal" by default, "own" or "none"."""
        if self.design.formula.frailties():
            frailty = "marginal" if frailty is None else frailty
            return check_choice("frailty", frailty, ("marginal", "own", "none"))
        if frailty is not None:
            raise ValueError("frailty= has no effect: the formula has no frailty() term.")
        return "none"

    def rows_of(
        self,
        data: Data,
        keyword_columns: KeywordColumns | None = None,
        *,
        with_strata: bool = True,
        with_times: bool = False,
        frailty: str = "none",
    ) -> NewRows:
        """New data, coded as the fitted data were; or the fitted rows, if ``data`` is None.

        ``keyword_columns`` has the new rows' values for what the model was given as arrays.
        """
        keyword_columns = keyword_columns or {}
        if data is None:
            keywords = [keyword for keyword, value in keyword_columns.items() if value is not None]
            if keywords:
                raise ValueError(f"{keywords[0]}= describes new data, and none were given.")
            return self.fitted_rows(frailty)

        has_formula = self.design.formula.text is not None
        return read_new_rows(
            self.design,
            new_table(self.design, data, keyword_columns),
            strata=with_strata,
            times=with_times,
            labelled=has_formula or isinstance(data, pd.DataFrame | pd.Series),
            frailty=frailty,
        )

    def fitted_rows(self, frailty: str = "none") -> NewRows:
        """The rows of the fit, with the codes of the groups whose effects a prediction adds."""
        sample = self.frame.rows_in_memory()
        groups = {}
        for term, codes in self.frame.group_codes().items():
            if isinstance(term, FixedEffects) or frailty == "own":
                groups[term.label] = codes
        rows = NewRows.of_sample(sample, self.design.formula.has_pandas_labels)
        return replace(rows, groups=groups, frailty=frailty)

    def baseline_rows(self) -> NewRows:
        """A row for each stratum, with covariates and offset zero."""
        if self.design.strata_levels is None:
            labels = pd.Index(["baseline"])
        else:
            labels = self.design.strata_labels()
        return NewRows(
            index=labels,
            complete_rows=None,
            exog=self.design.baseline_exog(),
            offset=None,
            strata=np.arange(self.design.n_strata),
        )

    def by_fitted_row(self, values: Array, name: str, columns: list[str] | None = None) -> Any:
        """Values for the fitted rows, with the labels of the input if it had any."""
        return self.fitted_rows().with_labels(values, name, columns)

    # What the scores of prediction need

    def cause_code(self, cause: Hashable) -> int | None:
        """The code of the cause to score; None for a model with one kind of event."""
        if cause is not None:
            raise ValueError("cause has no effect: this model has one kind of event.")
        return None

    def risks(self, rows: NewRows, times: Array, cause: int | None) -> Array:
        """The probability of the event by each time, shape (n_rows, n_times)."""
        raise NotImplementedError

    def ranking(self, rows: NewRows, time: Callable[[], float], cause: int | None) -> Array:
        """A number that is higher for the rows that should fail first. By default the risk.

        ``time`` gives the time of that risk, and is called only if the order depends on it.
        """
        return self.risks(rows, np.array([time()]), cause)[:, 0]

    def check_same_risk_sets(self, other: Any) -> None:
        """Raise if another fit of this family has other risk sets, for a partial likelihood."""


def _typical_weights_of_strata(sample: Sample, n_strata: int) -> Array:
    """The sum of w^2 over that of w, among the events of each stratum; 0 without events."""
    weights = sample.case_weights() * sample.event
    strata = sample.stratum_codes()
    squares = bin_sums(strata, n_strata, weights**2)
    return quotient_or_zero(squares, bin_sums(strata, n_strata, weights))


def _sums_of_event_weights(sample: Sample) -> Array:
    weights = sample.case_weights()[sample.event]
    return np.array([weights @ weights, weights.sum()])


class SingleEventHazard(FittedHazard):
    """A fitted model of one kind of event, which has a linear predictor and survival curves.

    A family supplies ``curves``, ``path_curves``, ``cumhaz_between`` and ``expected_events``.
    Arrays have a row for each complete row, unless their docstring says "for all rows"; those have
    NaN for the incomplete ones.
    """

    @property
    def predictions(self) -> tuple[str, ...]:
        """The values of ``which`` that ``predict`` takes."""
        raise NotImplementedError

    @property
    def strata_are_proportional(self) -> bool:
        """Whether the strata's baselines have one shape, so that they too have a ratio."""
        return False

    def linear_predictor(self, rows: NewRows) -> Array:
        """x'b plus the offset, not centred."""
        coefficients = self.estimate.reported_params()[: rows.exog.shape[1]]
        predictor = row_products(rows.exog, coefficients)
        return predictor if rows.offset is None else predictor + rows.offset

    def profile_contrasts(self, differences: Array, offsets: Array, alpha: float) -> Array | None:
        """The lower end, upper end and p-value of some log ratios; None if they are Wald's."""
        return None

    def curves(self, rows: NewRows) -> CurveSet:
        """A survival curve for each of all rows."""
        raise NotImplementedError

    def path_curves(self, rows: NewRows, subjects: Array, labels: pd.Index) -> CurveSet:
        """A curve for each subject, along its start-stop rows. ``subjects`` has each row's code."""
        raise NotImplementedError

    def cumhaz_between(self, rows: NewRows, start: Array | None) -> Array:
        """Each row's cumulative hazard from ``start``, or from the origin, to its own stop."""
        raise NotImplementedError

    def cumhaz_table(self, rows: NewRows, times: Array) -> Array:
        """The cumulative hazard for all rows, shape (n_rows, n_times)."""
        return self.curves(rows).cumhaz_table(times)

    def median_time(self, rows: NewRows) -> Array:
        """For all rows, in a model whose ``predictions`` include it."""
        raise NotImplementedError

    def mean_time(self, rows: NewRows) -> Array:
        """For all rows, in a model whose ``predictions`` include it."""
        raise NotImplementedError

    @cached_property
    def expected_events(self) -> Array:
        """Each fitted row's expected number of events over its time at risk, unweighted."""
        raise NotImplementedError

    def risks(self, rows: NewRows, times: Array, cause: int | None) -> Array:
        # Under tvc() each row has a baseline table of its own.
        rows_at_once = 200 if any(self.design.coding.time_function_index) else 20_000
        parts = chunks(len(rows.exog), cells=rows_at_once)
        cumhaz = np.vstack([self.cumhaz_table(rows.take(part), times) for part in parts])
        return -np.expm1(-cumhaz)

    def ranking(self, rows: NewRows, time: Callable[[], float], cause: int | None) -> Array:
        return self.linear_predictor(rows)

    def as_survival_curves(self, curves: CurveSet) -> SurvivalCurves:
        """The curves as the user gets them."""
        return SurvivalCurves(curves, self.estimate.df_inference)

    def check_intervention(self, variables: Collection[str]) -> None:
        """Warn if the standard errors do not hold for a change of these columns of the data."""

    def risk_counts(self) -> Callable[[], RiskCounts] | None:
        """A function that counts the fitted rows at risk. Only plots need that, so it waits."""
        if self.frame.sample is None:
            return None
        return partial(RiskCounts.of, self.frame.sample, self.design.formula.time_tol)

    def frailty_of_baseline(self) -> str:
        """The frailty choice of the baseline. Mass points have no typical frailty of 1."""
        has_mass_points = any(term.has_mass_points for term in self.design.formula.frailties())
        return "marginal" if has_mass_points else "none"

    def frailty_of_residuals(self) -> str:
        """The frailty choice of the residuals: each group's own, where the rows have groups."""
        if any(term.is_shared for term in self.design.formula.frailties()):
            return "own"
        return self.frailty_choice()
