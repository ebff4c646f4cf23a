"""The workloads, and their seeded data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Workload:
    title: str
    n_rows: int
    n_numbers: int = 10
    task: str = "cox"
    ties: str = "efron"
    resolution: float = 1  # in days; 0 for no rounding
    n_strata: int = 0
    n_clusters: int = 0  # subjects, each cut into start-stop rows
    text_levels: tuple[int, ...] = ()

    @property
    def covariates(self):
        texts = [f"text{i}" for i in range(len(self.text_levels))]
        return texts + [f"x{i}" for i in range(self.n_numbers)]

    @property
    def formula(self):
        left = "Surv(start, time, event)" if self.n_clusters else "Surv(time, event)"
        specials = ["strata(stratum)"] * bool(self.n_strata) + ["cluster(id)"] * bool(
            self.n_clusters
        )
        return f"{left} ~ {' + '.join(self.covariates + specials)}"


MILLION = 1_000_000
WORKLOADS = {
    "tied": Workload("1,000,000 x 10", MILLION),
    "untied": Workload("the same, no tied times", MILLION, resolution=0),
    "wide": Workload("100,000 x 100", 100_000, 100),
    "clusters": Workload("500,000 x 10, start-stop, 50,000 clusters", 500_000, n_clusters=50_000),
    "strata": Workload("500,000 x 10, 100,000 strata", 500_000, n_strata=100_000),
    "text": Workload("500,000 rows, 4 numbers, 2 text columns", 500_000, 4, text_levels=(20, 5)),
    "exact": Workload("10,000 x 5, monthly ties, exact", 10_000, 5, ties="exact", resolution=30),
    "km": Workload("Kaplan-Meier, 1,000,000 rows, two groups", MILLION, 1, "kaplan_meier"),
    "logrank": Workload("log-rank, the same", MILLION, 1, "logrank"),
    "weibull": Workload("Weibull AFT, 1,000,000 x 10", MILLION, task="weibull"),
    "zph": Workload("proportional-hazards test, 1,000,000 x 10", MILLION, task="ph_test"),
    "small": Workload("200 x 3", 200, 3),
    "like": Workload("1,000,000 x 10, with residuals and concordance", MILLION, task="full"),
}


def simulate(workload, seed=0):
    """Half binary and half normal covariates; about 60% of the subjects have an event."""
    rng, n = np.random.default_rng(seed), workload.n_rows
    n_pieces = n // workload.n_clusters if workload.n_clusters else 1
    n_subjects, columns = n // n_pieces, {}
    predictor = np.zeros(n_subjects)
    for i in range(workload.n_numbers):
        x = rng.normal(size=n_subjects) if i % 2 else rng.integers(0, 2, n_subjects) * 1.0
        predictor += (x - (0 if i % 2 else 0.5)) * (-1) ** (i // 2) / np.sqrt(workload.n_numbers)
        columns[f"x{i}"] = x
    for i, n_levels in enumerate(workload.text_levels):
        codes = rng.integers(0, n_levels, n_subjects)
        predictor += 0.5 * (codes / n_levels - 0.5)
        columns[f"text{i}"] = np.array([f"level{k:02}" for k in range(n_levels)], object)[codes]
    failure, loss = rng.exponential(365 * np.exp(-predictor)), rng.exponential(570, n_subjects)
    time = np.minimum(failure, loss)
    if workload.resolution:
        time = np.ceil(time / workload.resolution) * workload.resolution
    else:  # evenly spaced, so that no library ties times that are merely close
        time = (np.argsort(np.argsort(time)) + 1.0) / 256
    data = pd.DataFrame({"time": time, "event": (failure <= loss).astype(int), **columns})
    if workload.n_strata:
        data["stratum"] = rng.permutation(n) % workload.n_strata
    return _cut(data, n_pieces, rng) if workload.n_clusters else data


def _cut(subjects, n_pieces, rng):
    """Start-stop rows that end on whole days, with one covariate that changes between them."""
    ends = np.sort(rng.random((len(subjects), n_pieces)), axis=1)
    ends[:, -1] = 1
    ends = np.ceil(ends * subjects[["time"]].to_numpy()) + np.arange(n_pieces)
    data = subjects.loc[subjects.index.repeat(n_pieces)].rename_axis("id").reset_index()
    piece = data.index % n_pieces
    return data.assign(
        start=np.where(piece, np.roll(ends.ravel(), 1), 0),
        time=ends.ravel(),
        event=data.event * (piece == n_pieces - 1),
        x1=data.x1 + rng.normal(0, 0.3, len(data)),
    )
