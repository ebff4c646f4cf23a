"""The log-rank test (Mantel 1966) and its weighted relatives.

At an event time of a stratum, n are at risk and d have an event. Of those, n[g] and d[g] are in
group g, and p[g] = n[g] / n. With a weight K for each time, and sums over the times of all strata,

    observed[g]    = sum of K d[g]
    expected[g]    = sum of K d p[g]
    variance[g, h] = sum of K^2 d (n - d) / (n - 1) * p[g] (I[g = h] - p[h]).

For a matrix C of contrasts between the groups, and u = observed - expected, the statistic is

    (C u)' (C variance C')^-1 (C u).

Gray's test has other moments, and shares this last step.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice, format_values, warn
from coxformula.common.tables import frame_html
from coxformula.common.types import Array, Data, Values
from coxformula.design.groups import GroupedSample
from coxformula.design.options import DataOptions
from coxformula.design.survey import SurveyDesign
from coxformula.distributed.entry import read_grouped_data
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest, adjusted_pvalues, can_test, wald_type_test
from coxformula.numerics.arrays import bin_sums, gram
from coxformula.numerics.linalg import inverse_quadratic_form, redundant_columns
from coxformula.risksets.sums import Events, RiskSets, event_risk_sets
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.sampling.design import SamplingDesign, df_of
from coxformula.storage import storable

_WEIGHTINGS = ("logrank", "fleming-harrington", "gehan", "tarone-ware", "peto")
_TOO_MANY_GROUPS = "If the right side is a measurement or an identifier, use CoxPHModel."
_MOST_GROUPS_WITH_SAVED_PAIRS = 20


class Moments(NamedTuple):
    """The weighted numbers of events in each group, and their moments if the groups are alike.

    Attributes
    ----------
    observed, expected : ndarray, shape (n_groups,)
    variance : ndarray, shape (n_groups, n_groups)
        The covariance of observed minus expected.
    """

    observed: Array
    expected: Array
    variance: Array


@storable("log-rank test")
@dataclass(frozen=True, repr=False, eq=False)
class LogrankTest(ChiSquaredTest):
    """The outcome of `logrank_test` or `gray_test`.

    Attributes
    ----------
    statistic : float
    df : int
    pvalue : float
    z : float or None
        For two groups, signed as the first's observed minus expected. For a trend, positive if
        the hazard rises with the scores. Otherwise None.
    table : DataFrame
        A row a group: ``n``, ``observed`` and ``expected``. As in R, the last two carry the
        ``weighting``.
    variance : DataFrame
        The covariance of observed minus expected.
    notes : list of str
        Rows dropped, and how the data were read.
    df_inference : float
        The degrees of freedom of a survey's design, which make ``pvalue`` that of an adjusted F
        test. Otherwise infinite.
    """

    z: float | None
    table: pd.DataFrame
    variance: pd.DataFrame
    notes: list[str]
    _pairs: Callable[[], pd.DataFrame] | pd.DataFrame | None = None
    df_inference: float = np.inf

    @property
    def pvalue(self) -> float:
        return wald_type_test("", self.statistic, self.df, self.df_inference).pvalue

    def __saved__(self) -> dict[str, object]:
        """The fields to save. The rows are not saved, so a few groups' pairs are tested now."""
        pairs = self._pairs
        if callable(pairs):
            pairs = pairs() if len(self.table) <= _MOST_GROUPS_WITH_SAVED_PAIRS else None
        return {**vars(self), "_pairs": pairs}

    def pairwise(self, method: str = "holm") -> pd.DataFrame:
        """The same test for each pair of groups, on their rows alone.

        Parameters
        ----------
        method : str, default "holm"
            The correction for multiplicity, as in statsmodels' ``multipletests``.

        Returns
        -------
        DataFrame
            ``first``, ``second``, ``statistic``, ``pvalue`` and ``pvalue_adjusted``.
        """
        if self._pairs is None:
            raise ValueError("This test was saved without its pairs. Run it again.")
        table = self._pairs() if callable(self._pairs) else self._pairs
        adjusted = adjusted_pvalues(table["pvalue"].to_numpy(), method)
        return table.assign(pvalue_adjusted=adjusted)

    def _result_line(self) -> str:
        line = f"chi2 = {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4g}"
        if np.isfinite(self.df_inference):
            line += " from the adjusted F"
        if self.z is not None:
            line += f", z = {self.z:.4f}"
        return line

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.2f}".format)
        return "\n".join([self.name, table, self._result_line(), *self.notes])

    def _repr_html_(self) -> str:
        return frame_html(self.table, self.name, [self._result_line(), *self.notes])


def logrank_test(
    formula: str,
    data: Data,
    weighting: str = "logrank",
    rho: float = 0,
    gamma: float = 0,
    trend: Values = None,
    weights: Values = None,
    *,
    id: Values = None,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> LogrankTest:
    """Test that two or more groups have the same hazard.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ arm + strata(site)"``. It may have ``cluster(g)``.
    data : DataFrame
    weighting : {"logrank", "fleming-harrington", "gehan", "tarone-ware", "peto"}
        The weight of an event time with n at risk: 1; ``S(t-)^rho (1 - S(t-))^gamma`` for the
        stratum's pooled Kaplan-Meier curve; n; the root of n; or the product of
        ``1 - d / (n + 1)`` up to and at that time.
    rho, gamma : float, default 0
        For "fleming-harrington".
    trend : array_like or dict, optional
        A score for each group, in their order or by label, for a test of trend on 1 df.
    weights : str or array_like, optional
    id, weight_type, survey, subset, missing, time_tol : optional
        As in `kaplan_meier`. The variance is robust wherever that of its curves is. In a survey,
        the p-value is that of an adjusted F test on the design's degrees of freedom.

    Returns
    -------
    LogrankTest
        The statistic and its p-value, and each group's observed and expected events.
    """
    weighting = check_choice("weighting", weighting, _WEIGHTINGS)
    if (rho or gamma) and weighting != "fleming-harrington":
        raise ValueError("rho and gamma need weighting='fleming-harrington'.")
    if not (0 <= rho < np.inf and 0 <= gamma < np.inf):
        raise ValueError(f"rho and gamma must be 0 or more; got {rho!r} and {gamma!r}.")

    data_options = DataOptions(
        {"weights": weights, "id": id},
        subset,
        missing,
        time_tol,
        weight_type=weight_type,
        survey=survey,
    )
    grouped = read_grouped_data(formula, data, data_options, is_test=True)
    check_groups(grouped)

    title = _test_name(weighting, rho, gamma)
    if trend is not None:
        title += " for trend"
    moments_of = partial(_logrank_moments, weighting=weighting, rho=rho, gamma=gamma)
    return compare_groups(grouped, moments_of, title=title, trend=trend)


def _test_name(weighting: str, rho: float, gamma: float) -> str:
    if weighting == "logrank":
        return "Log-rank test"
    if weighting == "fleming-harrington":
        return f"Fleming-Harrington ({rho:g}, {gamma:g}) test"
    return f"{weighting.title()} test"


def _logrank_moments(grouped: GroupedSample, weighting: str, rho: float, gamma: float) -> Moments:
    """The three sums at the top of this module. Under a sampling design the variance is robust."""
    sample = grouped.sample
    n_groups = len(grouped.labels)
    events, risk_sets = event_risk_sets(sample, grouped.design.formula.time_tol)
    n_cells = n_groups * len(events.grid)
    check_size("table_cells", n_cells, "Groups times event times", _TOO_MANY_GROUPS)

    weights = sample.case_weights()
    n_by_group = risk_sets.sum_at_risk_by_group(weights, grouped.groups, n_groups)
    n = n_by_group @ np.ones(n_groups)
    d = events.weight
    # Peto's weight adds one subject to the risk set. Under sampling weights, that is a mean weight.
    one_subject = d.sum() / events.count.sum() if grouped.weight_type == "sampling" else 1.0
    time_weights = _time_weights(events, n, one_subject, weighting=weighting, rho=rho, gamma=gamma)

    observed = bin_sums(
        grouped.groups, n_groups, weights * sample.event * time_weights[risk_sets.exit - 1]
    )
    weighted_hazard = time_weights * d / n
    expected = weighted_hazard @ n_by_group

    sampling = grouped.sampling_design()
    if sampling is not None:
        residuals = _score_residuals(
            grouped,
            risk_sets,
            time_weights=time_weights,
            weighted_hazard=weighted_hazard,
            proportions=n_by_group / n[:, None],
        )
        variance = sampling.covariance(residuals * weights[:, None])
    else:
        variance = _hypergeometric_variance(n_by_group, n, d, time_weights)
    return Moments(observed, expected, variance)


def _time_weights(
    events: Events, n_risk: Array, one_subject: float, *, weighting: str, rho: float, gamma: float
) -> Array:
    """The weight K of each event time, shape (n_times,)."""
    strata = events.grid.segments
    if weighting == "peto":
        return strata.accumulate(1 - events.weight / (n_risk + one_subject), ufunc=np.multiply)
    if weighting == "fleming-harrington":
        survival = strata.accumulate(np.maximum(1 - events.weight / n_risk, 0), ufunc=np.multiply)
        survival_before = strata.previous(survival, opening=1.0)
        return np.asarray(survival_before**rho * (1 - survival_before) ** gamma)
    power = {"logrank": 0, "tarone-ware": 0.5, "gehan": 1}[weighting]
    return np.asarray(n_risk**power)


def _hypergeometric_variance(n_by_group: Array, n: Array, d: Array, time_weights: Array) -> Array:
    """The variance at the top of this module. ``n_by_group`` has the shape (n_times, n_groups)."""
    # A time with only one at risk adds nothing.
    factor = time_weights**2 * d * np.maximum(n - d, 0) / np.where(n > 1, n - 1, np.inf)
    variance = -gram(n_by_group, factor / n**2)

    # Each row sums to zero. With the diagonal from that, a group alone at risk adds exactly 0.
    np.fill_diagonal(variance, 0)
    np.fill_diagonal(variance, -variance.sum(axis=1))
    return variance


def _score_residuals(
    grouped: GroupedSample,
    risk_sets: RiskSets,
    time_weights: Array,
    weighted_hazard: Array,
    proportions: Array,
) -> Array:
    """Each row's part in observed minus expected, per unit of weight, shape (n_rows, n_groups).

    With dN = 1 at the row's event, and a sum over the times at which it is at risk, that is

        sum of (I[the row is in g] - p[g]) (K dN - K d / n).

    ``time_weights`` is K, ``weighted_hazard`` is K d / n, and ``proportions`` is p.
    """
    weighted_event = grouped.sample.event * time_weights[risk_sets.exit - 1]

    # The terms in p[g], for every group; and then those in the indicator, for the row's group.
    residuals = risk_sets.sum_while_at_risk(proportions * weighted_hazard[:, None])
    residuals -= weighted_event[:, None] * proportions[risk_sets.exit - 1]
    martingale_residuals = weighted_event - risk_sets.sum_while_at_risk(weighted_hazard)
    residuals[np.arange(len(residuals)), grouped.groups] += martingale_residuals
    return residuals


def check_groups(grouped: GroupedSample) -> None:
    """Raise an error if there are too few or too many groups to compare."""
    labels = grouped.labels
    if len(labels) < 2:
        raise DataError(
            f"This test needs two or more groups, and {grouped.design.formula.text!r} gives one "
            f"group, {format_values(labels)}. Name a column with several values on the right side."
        )
    variable = labels.name if labels.name else "the formula"
    check_size("design_columns", len(labels), f"Groups of {variable!r}", _TOO_MANY_GROUPS)


def compare_groups(
    grouped: GroupedSample,
    moments_of: Callable[[GroupedSample], Moments],
    *,
    title: str,
    trend: Values = None,
) -> LogrankTest:
    """The chi-squared test that observed minus expected is zero in every group, or has no trend.

    ``moments_of`` is called for all groups now, and for each pair if pairwise tests are asked for.
    """
    labels = grouped.labels
    sampling = grouped.sampling_design()
    notes = grouped.notes(sampling)
    observed, expected, variance = moments_of(grouped)
    excess = observed - expected

    if trend is None:
        # The excesses sum to zero. Leaving out the largest group loses the fewest digits.
        largest_group = variance.diagonal().argmax()
        contrasts = np.delete(np.eye(len(labels)), largest_group, axis=0)
    else:
        contrasts = _trend_scores(trend, labels)[None, :]

    # A contrast of groups that are never at risk together has no variance, and is left out.
    contrast_variance = contrasts @ variance @ contrasts.T
    is_testable = ~redundant_columns(contrast_variance, contrasts**2 @ variance.diagonal())
    if not is_testable.any():
        raise DataError(
            "The groups cannot be compared: at no event time are two of them at risk in one "
            "stratum, with a survivor and a positive weighting."
        )
    if sampling is not None:
        _check_design_can_compare(sampling, contrasts @ excess, contrast_variance, is_testable)
    statistic = inverse_quadratic_form(
        contrasts[is_testable] @ excess, contrast_variance[np.ix_(is_testable, is_testable)]
    )

    z = None
    if trend is not None:
        z = float(np.copysign(statistic**0.5, contrasts[0] @ excess))
    elif len(labels) == 2:
        z = float(np.copysign(statistic**0.5, excess[0]))

    df = int(is_testable.sum())
    columns = {"n": _group_sizes(grouped), "observed": observed, "expected": expected}
    return LogrankTest(
        name=title,
        statistic=statistic,
        df=df,
        z=z,
        table=pd.DataFrame(columns, index=labels),
        variance=pd.DataFrame(variance, index=labels, columns=labels),
        notes=notes,
        _pairs=partial(_pairwise_tests, grouped, moments_of),
        df_inference=df_of(sampling),
    )


def _check_design_can_compare(
    sampling: SamplingDesign, excess: Array, variance: Array, is_testable: Array
) -> None:
    """Refuse if too few units, and not the risk sets, leave some contrast without a variance.

    The excess of such a contrast does not follow from the others, so the test would depend on which
    is left out.
    """
    to_others = np.linalg.solve(variance[np.ix_(is_testable, is_testable)], variance[is_testable])
    unexplained = excess - excess[is_testable] @ to_others
    follows = np.abs(unexplained).max() <= 1e-6 * np.sqrt(variance.diagonal().max())
    if not follows or not can_test(is_testable.sum(), sampling.most_constraints):
        raise DataError(
            f"These clusters or this survey have {sampling.most_constraints:g} degrees of freedom, "
            f"and cannot compare {len(excess) + 1} groups at once. Merge some of the groups."
        )


def _group_sizes(grouped: GroupedSample) -> Array:
    """The weighted number of subjects in each group."""
    weights = grouped.sample.subject_weights(grouped.groups)
    sizes = bin_sums(grouped.groups, len(grouped.labels), weights)
    return sizes if grouped.design.has_fractional_weights else sizes.astype(np.int64)


def _trend_scores(trend: Values, labels: pd.Index) -> Array:
    """The user's scores for a test of trend, checked and centred, shape (n_groups,)."""
    if isinstance(trend, Mapping | pd.Series):
        trend = [trend.get(label, np.nan) for label in labels]
    scores = pd.to_numeric(np.atleast_1d(trend), errors="coerce").astype(float)
    if scores.shape != (len(labels),) or not np.isfinite(scores).all() or np.ptp(scores) == 0:
        raise ValueError(
            f"trend needs a number for each of the groups {format_values(labels, 10)}, not all "
            "equal."
        )
    return np.asarray(scores - scores.mean())


def _pairwise_tests(
    grouped: GroupedSample, moments_of: Callable[[GroupedSample], Moments]
) -> pd.DataFrame:
    """The test of each pair of groups on their rows alone, without a correction."""
    records = []
    for first, second in combinations(range(len(grouped.labels)), 2):
        rows = np.flatnonzero(np.isin(grouped.groups, [first, second]))
        pair = replace(
            grouped,
            sample=grouped.sample.take(rows),
            groups=(grouped.groups[rows] == second).astype(np.intp),
            labels=grouped.labels[[first, second]],
        )
        records.append((*pair.labels, *_test_of_pair(pair, moments_of)))
    return pd.DataFrame(records, columns=["first", "second", "statistic", "pvalue"])


def _test_of_pair(
    pair: GroupedSample, moments_of: Callable[[GroupedSample], Moments]
) -> tuple[float, float]:
    """The statistic and the p-value of two groups, or NaN if they cannot be compared."""
    if not pair.sample.event.any():
        return np.nan, np.nan
    try:
        sampling = pair.sampling_design()
        has_variance = sampling is None or can_test(1, sampling.most_constraints)
    except DataError:  # a survey refuses rows that leave it no degree of freedom
        has_variance = False
    if not has_variance:
        warn(
            f"The test of {format_values(pair.labels)} is NaN: their rows are in too few clusters "
            "or primary sampling units.",
            InferenceWarning,
        )
        return np.nan, np.nan

    observed, expected, variance = moments_of(pair)
    if variance[0, 0] == 0:
        return np.nan, np.nan
    statistic = float((observed[0] - expected[0]) ** 2 / variance[0, 0])
    return statistic, wald_type_test("", statistic, 1, df_of(sampling)).pvalue
