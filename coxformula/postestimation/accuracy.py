"""How well predicted risks agree with outcomes: the Brier score, the AUC, and calibration.

At a horizon t, row i has the predicted risk p, and the outcome D = 1 if it has had the event by
then. Censoring hides some outcomes, so the others are weighted by the inverse probability of
censoring (Graf et al. 1999). With w the row's own weight and G the Kaplan-Meier curve of
censoring, in which events come first at ties,

    W = w / G(T-)   if the row fails, from any cause, at a time T <= t,
    W = w / G(t)    if it outlives t,
    W = 0           if it is censored by t.

    Brier score   = sum of W (D - p)^2 / sum of w
    observed risk = sum of W D / sum of w
    AUC           = the W-weighted proportion of pairs of a case (D = 1) and a control (D = 0)
                    in which the case has the higher p. A tie counts half.

The standard errors allow for the estimation of G, and take the predicted risks as given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.censoring import CensoringDistribution
from coxformula.risksets.sample import Sample
from coxformula.sampling.design import SamplingDesign

_SCORE_COLUMNS = ["brier", "brier_se", "brier_null", "brier_null_se", "auc", "auc_se"]


class _Score(NamedTuple):
    estimate: float
    se: float


class _Outcomes(NamedTuple):
    """The rows as they stand at one horizon. Each field has shape (n_rows,)."""

    is_case: Array  # D
    weights: Array  # W; NaN throughout if G has reached zero
    n_factors: Array  # the G in a row's weight is the product over so many of the first times


class _WeightedScorer:
    """Scores of one sample under inverse-probability-of-censoring weights, with standard errors."""

    def __init__(self, sample: Sample, sampling: SamplingDesign, time_tol: float) -> None:
        self.event = sample.event
        self.censoring = CensoringDistribution.pooled(sample, time_tol)
        self.case_weights = self.censoring.weights
        self.total_weight = self.case_weights.sum()
        self.sampling = sampling.with_correction()  # as in R's riskRegression

    def outcomes_at(self, horizon: float) -> _Outcomes:
        censoring = self.censoring
        n_times_passed = int(censoring.grid.count_until(np.array([horizon]), strata=None)[0])
        has_ended = censoring.exit_index < n_times_passed
        is_observed = censoring.has_failed | ~has_ended
        n_factors = np.where(has_ended, censoring.exit_index, n_times_passed)

        survival = np.append(1, censoring.survival)  # G after 0, 1, 2, ... of the times
        weights = self.case_weights * is_observed / np.where(is_observed, survival[n_factors], 1)
        if not survival[n_times_passed] > 0:  # no row is left to stand for the censored ones
            weights.fill(np.nan)
        return _Outcomes(has_ended & self.event, weights, n_factors)

    def mean(self, values: Array, outcomes: _Outcomes) -> _Score:
        """The sum of W times the values, over the sum of w."""
        terms = values * outcomes.weights / self.total_weight
        mean = float(terms.sum())
        return _Score(mean, self._standard_error(terms, outcomes, centre=mean))

    def brier_score(self, risk: Array | float, outcomes: _Outcomes) -> _Score:
        return self.mean((outcomes.is_case - risk) ** 2, outcomes)

    def auc(self, risk: Array, outcomes: _Outcomes) -> _Score:
        """The cumulative/dynamic area under the ROC curve; NaN without cases or controls."""
        area, gradient = _area_under_roc_curve(risk, outcomes.is_case, outcomes.weights)
        if gradient is None:
            return _Score(np.nan, np.nan)
        return _Score(area, self._standard_error(gradient, outcomes, centre=0.0))

    def _standard_error(self, gradient: Array, outcomes: _Outcomes, centre: float) -> float:
        """The standard error of an estimate, from its ``gradient`` in each row's log W.

        ``centre`` is minus its derivative in the log of the sum of w: for a mean, the mean itself.
        """
        influence = self._influence_through_censoring(gradient, outcomes)
        influence -= centre / self.total_weight
        influence *= self.case_weights
        influence += gradient
        return self.sampling.standard_error(influence)

    def _influence_through_censoring(self, gradient: Array, outcomes: _Outcomes) -> Array:
        # G's factor at one time divides the weights of all rows that have a later factor too.
        by_n_factors = np.bincount(outcomes.n_factors, gradient, len(self.censoring.grid) + 1)
        q = self.censoring.grid.segments.accumulate_in_place(by_n_factors[1:], reverse=True)
        return self.censoring.influence(q[:, None], exact=False)[:, 0]


def _area_under_roc_curve(
    risk: Array, is_case: Array, weights: Array
) -> tuple[float, Array | None]:
    """The area, and its gradient in each row's log weight; None without cases or controls."""
    distinct_risks, ranks = unique_and_ranks(risk)
    cases = np.bincount(ranks, weights * is_case, len(distinct_risks))
    controls = np.bincount(ranks, weights * ~is_case, len(distinct_risks))
    n_cases = cases.sum()
    n_controls = controls.sum()
    if not n_cases * n_controls > 0:
        return np.nan, None

    # Proportions at each distinct risk, with half of those who have just that risk.
    controls_below = (controls.cumsum() - controls / 2) / n_controls
    cases_above = 1 - (cases.cumsum() - cases / 2) / n_cases
    area = float(cases @ controls_below / n_cases)

    gradient = weights * np.where(
        is_case,
        (controls_below[ranks] - area) / n_cases,
        (cases_above[ranks] - area) / n_controls,
    )
    return area, gradient


def prediction_scores(
    sample: Sample, sampling: SamplingDesign, risks: Array, times: Array, time_tol: float
) -> pd.DataFrame:
    """The Brier score, that of one risk for all, and the AUC, with a row for each time.

    ``risks`` has the predicted probabilities of the event, of shape (n_rows, n_times).
    """
    scorer = _WeightedScorer(sample, sampling, time_tol)
    table = np.empty((len(times), len(_SCORE_COLUMNS)))
    for row, (time, risk) in enumerate(zip(times, risks.T)):
        outcomes = scorer.outcomes_at(time)
        overall_risk = outcomes.weights @ outcomes.is_case / scorer.total_weight
        brier = scorer.brier_score(risk, outcomes)
        null_brier = scorer.brier_score(overall_risk, outcomes)
        auc = scorer.auc(risk, outcomes)
        table[row] = [*brier, *null_brier, *auc]

    if np.isnan(table[:, _SCORE_COLUMNS.index("brier")]).any():
        warn(
            f"The scores are NaN from time {sample.stop.max():g} on, when the last rows are "
            "censored. Choose earlier times.",
            InferenceWarning,
        )
    return pd.DataFrame(table, index=pd.Index(times, name="time"), columns=_SCORE_COLUMNS)


def calibration(
    sample: Sample,
    sampling_of: Callable[[Sample], SamplingDesign],
    risk: Array,
    time: float,
    n_groups: int,
    z: float,
    time_tol: float,
) -> pd.DataFrame:
    """The mean predicted risk beside the observed one, in quantile groups of the prediction.

    G is estimated within each group, so the observed risk is Kaplan-Meier's or Aalen-Johansen's.
    Its confidence interval spans ``z`` standard errors on each side.
    """
    cut_points = np.quantile(risk, np.linspace(0, 1, n_groups + 1)[1:-1])
    groups = cut_points.searchsorted(risk)

    table = []
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        group_sample = sample.take(rows)
        scorer = _WeightedScorer(group_sample, sampling_of(group_sample), time_tol)
        outcomes = scorer.outcomes_at(time)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed, se = scorer.mean(outcomes.is_case.astype(float), outcomes)
        predicted = np.average(risk[rows], weights=scorer.case_weights)
        lower = max(observed - z * se, 0)
        upper = min(observed + z * se, 1)
        table.append([predicted, observed, lower, upper])
    return pd.DataFrame(table, columns=["predicted", "observed", "lower", "upper"])
