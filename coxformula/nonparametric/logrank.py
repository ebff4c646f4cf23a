"""The log-rank test and its weighted relatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import choice, few, warn
from coxformula.common.tables import frame_html
from coxformula.common.types import Array, Data, Values
from coxformula.design.groups import Grouped
from coxformula.design.plan import Request
from coxformula.distributed.entry import read_groups_anywhere
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest, adjusted_pvalues
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import bin_sums, gram
from coxformula.numerics.linalg import inverse_form, redundant_columns
from coxformula.risksets.sums import Events, event_risk_sets
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable

Moments = Callable[[Grouped], tuple[Array, Array, Array]]  # observed, expected and their variance
_WEIGHTINGS = ("logrank", "fleming-harrington", "gehan", "tarone-ware", "peto")
_TOO_MANY_GROUPS = "If the right side is a measurement or an identifier, use CoxPHModel."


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
    """

    z: float | None
    table: pd.DataFrame
    variance: pd.DataFrame
    notes: list[str]
    _pairs: Callable[[], pd.DataFrame] | pd.DataFrame | None = None

    def __saved__(self) -> dict[str, object]:
        """The rows stay behind, so the pairs are tested now, unless they are very many."""
        pairs = (
            self._pairs
            if not callable(self._pairs)
            else self._pairs()
            if len(self.table) <= 20
            else None
        )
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
        return table.assign(pvalue_adjusted=adjusted_pvalues(table["pvalue"].to_numpy(), method))

    def _outcome(self) -> str:
        z = "" if self.z is None else f", z = {self.z:.4f}"
        return f"chi2 = {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4g}{z}"

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.2f}".format)
        return "\n".join([self.name, table, self._outcome(), *self.notes])

    def _repr_html_(self) -> str:
        return frame_html(self.table, self.name, [self._outcome(), *self.notes])


def logrank_test(
    formula: str,
    data: Data,
    weighting: str = "logrank",
    rho: float = 0,
    gamma: float = 0,
    trend: Any = None,
    weights: Values = None,
    *,
    id: Values = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> LogrankTest:
    """Test that two or more groups have the same hazard.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ arm + strata(site)"``.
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
        How many subjects each row stands for.
    id, subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`. The variance is robust under ``id`` if a subject has
        several events, or a weight is not a whole number.

    Returns
    -------
    LogrankTest
    """
    weighting = choice("weighting", weighting, _WEIGHTINGS)
    if (rho or gamma) and weighting != "fleming-harrington":
        raise ValueError("rho and gamma need weighting='fleming-harrington'.")
    if not (0 <= rho < np.inf and 0 <= gamma < np.inf):
        raise ValueError(f"rho and gamma must be 0 or more; got {rho!r} and {gamma!r}.")
    request = Request({"weights": weights, "id": id}, subset, missing, time_tol)
    grouped = read_groups_anywhere(formula, data, request, is_test=True)
    check_groups(grouped)
    notes = grouped.design.notes()
    if grouped.sample.clusters:
        notes.append(grouped.robust_note())
    elif grouped.design.fractional_weights:
        warn(
            f"The weights {grouped.design.plan.roles['weights'].label!r} are not whole numbers, "
            "and the variance here treats them as counts of subjects. For sampling or propensity "
            "weights, name the subjects with id=, which makes it robust.",
            InferenceWarning,
        )
    name = {"logrank": "Log-rank", "fleming-harrington": f"Fleming-Harrington ({rho:g}, {gamma:g})"}
    title = f"{name.get(weighting, weighting.title())} test{'' if trend is None else ' for trend'}"
    moments = partial(_observed_and_expected, weighting=weighting, rho=rho, gamma=gamma)
    return compare_groups(title, grouped, moments, trend, notes)


def check_groups(grouped: Grouped) -> int:
    labels = grouped.labels
    if len(labels) < 2:
        raise DataError(
            f"This test needs two or more groups, and {grouped.design.plan.formula!r} gives one "
            f"group, {few(labels)}. Name a column with several values on the right side."
        )
    check_size(
        "design_columns",
        len(labels),
        f"Groups of {labels.name or 'the formula'!r}",
        _TOO_MANY_GROUPS,
    )
    return len(labels)


def compare_groups(
    title: str, grouped: Grouped, moments: Moments, trend: Values, notes: list[str]
) -> LogrankTest:
    observed, expected, variance = moments(grouped)
    labels, excess = grouped.labels, observed - expected
    sizes = bin_sums(grouped.groups, len(labels), grouped.sample.subject_weights(grouped.groups))
    sizes = sizes if grouped.design.fractional_weights else sizes.astype(np.int64)
    table = pd.DataFrame({"n": sizes, "observed": observed, "expected": expected}, labels)
    if trend is None:
        # The excesses sum to zero. Leaving out the largest group loses the fewest digits.
        contrasts = np.delete(np.eye(len(labels)), variance.diagonal().argmax(), axis=0)
    else:
        contrasts = _scores(trend, labels)[None]
    reduced = contrasts @ variance @ contrasts.T
    kept = ~redundant_columns(reduced, contrasts**2 @ variance.diagonal())
    if not kept.any():
        raise DataError(
            "The groups cannot be compared: at no event time are two of them at risk in one "
            "stratum, with a survivor and a positive weighting."
        )
    statistic = inverse_form(contrasts[kept] @ excess, reduced[np.ix_(kept, kept)])
    z = None
    if trend is not None or len(labels) == 2:
        z = float(
            np.copysign(statistic**0.5, excess[0] if trend is None else contrasts[0] @ excess)
        )
    covariance = pd.DataFrame(variance, labels, labels)
    return LogrankTest(
        title,
        statistic,
        int(kept.sum()),
        z,
        table,
        covariance,
        notes,
        partial(_pairs, grouped, moments),
    )


def _pairs(grouped: Grouped, moments: Moments) -> pd.DataFrame:
    table = []
    for pair in combinations(range(len(grouped.labels)), 2):
        rows, labels = np.flatnonzero(np.isin(grouped.groups, pair)), grouped.labels[list(pair)]
        part, statistic = (
            Grouped(
                grouped.design,
                grouped.sample.take(rows),
                1 * (grouped.groups[rows] == pair[1]),
                labels,
            ),
            np.nan,
        )
        if part.sample.event.any():
            observed, expected, variance = moments(part)
            statistic = (observed - expected)[0] ** 2 / (variance[0, 0] or np.nan)
        table.append((*labels, statistic, ChiSquaredTest("", statistic, 1).pvalue))
    return pd.DataFrame(table, columns=["first", "second", "statistic", "pvalue"])


def _observed_and_expected(
    grouped: Grouped, weighting: str, rho: float, gamma: float
) -> tuple[Array, Array, Array]:
    sample, groups, n_groups = grouped.sample, grouped.groups, len(grouped.labels)
    events, sets = event_risk_sets(sample, grouped.design.plan.time_tol)
    check_size(
        "table_cells", n_groups * len(events.grid), "Groups times event times", _TOO_MANY_GROUPS
    )
    weights, deaths = sample.case_weights(), events.weight
    at_risk = sets.sum_at_risk_by_group(weights, groups, n_groups)
    total = at_risk @ np.ones(n_groups)
    factor = _time_weights(events, total, weighting, rho, gamma)
    observed = bin_sums(groups, n_groups, weights * sample.event * factor[sets.exit - 1])
    spread = (
        factor**2 * deaths * np.maximum(total - deaths, 0) / np.where(total > 1, total - 1, np.inf)
    )
    variance = -gram(at_risk, spread / total**2)
    # Each row sums to zero; this way a group that is alone at risk adds exactly nothing.
    np.fill_diagonal(variance, 0)
    np.fill_diagonal(variance, -variance.sum(axis=1))
    if sample.clusters:  # the sandwich of each row's share of observed minus expected
        shares, jumps = at_risk / total[:, None], factor * deaths / total
        own = sample.event * factor[sets.exit - 1]
        scores = (
            sets.sum_while_at_risk(shares * jumps[:, None]) - own[:, None] * shares[sets.exit - 1]
        )
        scores[np.arange(len(sample)), groups] += own - sets.sum_while_at_risk(jumps)
        variance = meats_of(scores * weights[:, None], sample.clusters)[0].matrix
    return observed, (factor * deaths / total) @ at_risk, variance


def _time_weights(events: Events, total: Array, weighting: str, rho: float, gamma: float) -> Array:
    segments = events.grid.segments
    if weighting == "peto":
        return segments.accumulate(1 - events.weight / (total + 1), ufunc=np.multiply)
    if weighting == "fleming-harrington":
        survival = segments.accumulate(np.maximum(1 - events.weight / total, 0), ufunc=np.multiply)
        before = segments.previous(survival, 1.0)
        return np.asarray(before**rho * (1 - before) ** gamma)
    return np.asarray(total ** {"logrank": 0, "tarone-ware": 0.5, "gehan": 1}[weighting])


def _scores(trend: Any, labels: pd.Index) -> Array:
    if isinstance(trend, Mapping | pd.Series):
        trend = [trend.get(label, np.nan) for label in labels]
    scores = pd.to_numeric(np.atleast_1d(trend), errors="coerce").astype(float)
    if scores.shape != (len(labels),) or not np.isfinite(scores).all() or np.ptp(scores) == 0:
        raise ValueError(
            f"trend needs a number for each of the groups {few(labels, 10)}, not all equal."
        )
    return np.asarray(scores - scores.mean())
