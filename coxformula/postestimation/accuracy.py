"""How well risks predict: the Brier score, the area under the ROC curve, and calibration.

Censoring is met by weights. With G the Kaplan-Meier curve of censoring, in which events come first
at ties, a row that fails at T weighs 1 / G(T-), and one that outlives the horizon t weighs 1 /
G(t). The errors allow for the estimate of G, and take the risks as given.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import ranked
from coxformula.postestimation.averaged_curves import Population
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid


class Censoring:
    def __init__(self, sample: Sample, time_tol: float) -> None:
        self.sample, self.weights = sample, sample.case_weights()
        self.grid, exit = TimeGrid.locating(sample.stop, None, 1, time_tol)
        self.ends = sample.event if sample.to_state is None else sample.to_state >= 0
        self.own, size = exit - 1, len(self.grid)
        censored, failing = (
            bin_sums(self.own, size, self.weights * flags) for flags in (~self.ends, self.ends)
        )
        self.at_risk = np.maximum((censored + failing)[::-1].cumsum()[::-1] - failing, censored)
        self.hazard = censored / np.maximum(self.at_risk, 1e-300)
        self.chance = np.append(1, np.cumprod(1 - self.hazard))  # after so many of the times

    def seen_until(self, time: float) -> tuple[Array, Array, Array]:
        """Whether each row has ended by then; its weight; and how many times its G spans."""
        horizon = int(self.grid.count_until(np.array([time]), None)[0])
        has_ended = self.own < horizon
        spans = np.where(has_ended, self.own, horizon)
        is_seen = self.ends | ~has_ended
        weights = self.weights * is_seen / np.where(is_seen, self.chance[spans], 1)
        return has_ended, weights * (1 if self.chance[horizon] > 0 else np.nan), spans

    def error(self, shares: Array, spans: Array, centre: float = 0.0) -> float:
        """``shares`` are an estimate's slopes in the logarithms of the rows' weights."""
        later = np.bincount(spans, shares, len(self.chance))[::-1].cumsum()[::-1][1:]
        slopes = later / np.maximum(self.at_risk, 1e-300)
        expected = np.append(0, (slopes * self.hazard).cumsum())[self.own + ~self.ends]
        influence = shares + self.weights * (
            ~self.ends * slopes[self.own] - expected - centre / self.weights.sum()
        )
        repeats = None if np.any(self.weights % 1) else self.weights
        size = len(shares) if repeats is None else repeats.sum()
        variance = Population(self.weights, self.sample.clusters, repeats).covariance(
            influence[:, None]
        )
        return float(np.sqrt(variance[0, 0] * size / (size - 1)))

    def mean(self, values: Array, weights: Array, spans: Array) -> tuple[float, float]:
        shares = values * weights / self.weights.sum()
        return float(shares.sum()), self.error(shares, spans, shares.sum())


def _auc(
    seen: Censoring, risk: Array, is_case: Array, weights: Array, spans: Array
) -> tuple[float, float]:
    levels, ranks = ranked(risk)
    cases, controls = (
        np.bincount(ranks, weights * flags, len(levels)) for flags in (is_case, ~is_case)
    )
    if not cases.sum() * controls.sum() > 0:
        return np.nan, np.nan
    below, above = (
        (controls.cumsum() - controls / 2) / controls.sum(),
        1 - (cases.cumsum() - cases / 2) / cases.sum(),
    )
    area = float(cases @ below / cases.sum())
    shares = weights * np.where(
        is_case, (below[ranks] - area) / cases.sum(), (above[ranks] - area) / controls.sum()
    )
    return area, seen.error(shares, spans)


def prediction_scores(sample: Sample, risks: Array, times: Array, time_tol: float) -> pd.DataFrame:
    seen, table = Censoring(sample, time_tol), []
    for time, risk in zip(times, risks.T):
        has_ended, weights, spans = seen.seen_until(time)
        is_case = has_ended & sample.event
        overall = weights @ is_case / seen.weights.sum()
        brier, null = (seen.mean((is_case - own) ** 2, weights, spans) for own in (risk, overall))
        table.append([*brier, *null, *_auc(seen, risk, is_case, weights, spans)])
    columns = [name + end for name in ("brier", "brier_null", "auc") for end in ("", "_se")]
    found = pd.DataFrame(table, pd.Index(times, name="time"), columns)
    if found["brier"].isna().any():
        warn(
            f"The scores are NaN from time {sample.stop.max():g} on, when the last rows are "
            f"censored. Choose earlier times.",
            InferenceWarning,
        )
    return found


def calibration(
    sample: Sample, risk: Array, time: float, n_groups: int, z: float, time_tol: float
) -> pd.DataFrame:
    """In groups of like risk, the mean prediction beside the Kaplan-Meier or Aalen-Johansen
    risk."""
    groups, table = np.quantile(risk, np.linspace(0, 1, n_groups + 1)[1:-1]).searchsorted(risk), []
    for rows in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        seen = Censoring(sample.take(rows), time_tol)
        has_ended, weights, spans = seen.seen_until(time)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed, se = seen.mean(1.0 * (has_ended & sample.event[rows]), weights, spans)
        table.append(
            [
                np.average(risk[rows], weights=seen.weights),
                observed,
                max(observed - z * se, 0),
                min(observed + z * se, 1),
            ]
        )
    return pd.DataFrame(table, columns=["predicted", "observed", "lower", "upper"])
