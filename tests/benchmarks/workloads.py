"""The workloads, and their seeded data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Workload:
    """The shape of a data set, and what is computed from it. ``peers.R`` reads some of the fields.

    Attributes
    ----------
    title : str
        The label of its row in the tables.
    n_rows : int
    n_numbers : int
        The number of numeric covariates: x0, x1, ...
    task : str
        "cox", "weibull", "kaplan_meier", "logrank", "ph_test"; or "full", which is a Cox fit with
        its martingale residuals and concordance.
    ties : str
    resolution : float
        The times are rounded up to multiples of this many days. With 0, no times are tied.
    n_strata : int
        0 for no strata.
    n_clusters : int
        The number of subjects, each of whom is cut into start-stop rows; 0 for independent rows.
    text_levels : tuple of int
        The number of levels of each text covariate: text0, text1, ...
    """

    title: str
    n_rows: int
    n_numbers: int = 10
    task: str = "cox"
    ties: str = "efron"
    resolution: float = 1
    n_strata: int = 0
    n_clusters: int = 0
    text_levels: tuple[int, ...] = ()

    @property
    def covariates(self):
        text_names = [f"text{i}" for i in range(len(self.text_levels))]
        numeric_names = [f"x{i}" for i in range(self.n_numbers)]
        return text_names + numeric_names

    @property
    def formula(self):
        left = "Surv(start, time, event)" if self.n_clusters else "Surv(time, event)"
        terms = list(self.covariates)
        if self.n_strata:
            terms.append("strata(stratum)")
        if self.n_clusters:
            terms.append("cluster(id)")
        return f"{left} ~ {' + '.join(terms)}"


MILLION = 1_000_000
WORKLOADS = {
    "tied": Workload("1,000,000 x 10", MILLION),
    "untied": Workload("the same, no tied times", MILLION, resolution=0),
    "wide": Workload("100,000 x 100", 100_000, n_numbers=100),
    "clusters": Workload("500,000 x 10, start-stop, 50,000 clusters", 500_000, n_clusters=50_000),
    "strata": Workload("500,000 x 10, 100,000 strata", 500_000, n_strata=100_000),
    "text": Workload(
        "500,000 rows, 4 numbers, 2 text columns",
        500_000,
        n_numbers=4,
        text_levels=(20, 5),
    ),
    "exact": Workload(
        "10,000 x 5, monthly ties, exact",
        10_000,
        n_numbers=5,
        ties="exact",
        resolution=30,
    ),
    "km": Workload(
        "Kaplan-Meier, 1,000,000 rows, two groups",
        MILLION,
        n_numbers=1,
        task="kaplan_meier",
    ),
    "logrank": Workload("log-rank, the same", MILLION, n_numbers=1, task="logrank"),
    "weibull": Workload("Weibull AFT, 1,000,000 x 10", MILLION, task="weibull"),
    "zph": Workload("proportional-hazards test, 1,000,000 x 10", MILLION, task="ph_test"),
    "small": Workload("200 x 3", 200, n_numbers=3),
    "like": Workload("1,000,000 x 10, with residuals and concordance", MILLION, task="full"),
}


def simulate(workload, seed=0):
    """A workload's data: exponential times in days, of which about 60% end in an event."""
    rng = np.random.default_rng(seed)
    rows_per_subject = workload.n_rows // workload.n_clusters if workload.n_clusters else 1
    n_subjects = workload.n_rows // rows_per_subject

    covariates, predictor = _draw_covariates(workload, n_subjects, rng)
    event_time = rng.exponential(365 * np.exp(-predictor))
    censoring_time = rng.exponential(570, n_subjects)
    event = (event_time <= censoring_time).astype(int)

    time = np.minimum(event_time, censoring_time)
    if workload.resolution:
        time = np.ceil(time / workload.resolution) * workload.resolution
    else:
        # Evenly spaced, so that no library ties times that are merely close.
        ranks = np.argsort(np.argsort(time))
        time = (ranks + 1.0) / 256

    data = pd.DataFrame({"time": time, "event": event, **covariates})
    if workload.n_strata:
        data["stratum"] = rng.permutation(workload.n_rows) % workload.n_strata
    if workload.n_clusters:
        return _cut_into_rows(data, rows_per_subject, rng)
    return data


def _draw_covariates(workload, n_subjects, rng):
    """The covariates by name, and the true linear predictor, which is centred near 0.

    The numeric covariates are binary and normal in turn. Their coefficients have the signs
    + + - - and so on, and the size 1 / sqrt(n_numbers), so that the predictor does not grow.
    """
    covariates = {}
    predictor = np.zeros(n_subjects)

    for i in range(workload.n_numbers):
        if i % 2 == 0:
            x = rng.integers(0, 2, n_subjects).astype(float)
            mean = 0.5
        else:
            x = rng.normal(size=n_subjects)
            mean = 0
        sign = (-1) ** (i // 2)
        predictor += (x - mean) * sign / np.sqrt(workload.n_numbers)
        covariates[f"x{i}"] = x

    for i, n_levels in enumerate(workload.text_levels):
        levels = np.array([f"level{code:02}" for code in range(n_levels)], dtype=object)
        codes = rng.integers(0, n_levels, n_subjects)
        predictor += 0.5 * (codes / n_levels - 0.5)
        covariates[f"text{i}"] = levels[codes]

    return covariates, predictor


def _cut_into_rows(subjects, rows_per_subject, rng):
    """Start-stop rows that end on whole days, with x1 as a time-dependent covariate."""
    # Each row ends at a random fraction of its subject's time, and the last at all of it.
    fractions = np.sort(rng.random((len(subjects), rows_per_subject)), axis=1)
    fractions[:, -1] = 1
    stops = np.ceil(fractions * subjects[["time"]].to_numpy())
    stops += np.arange(rows_per_subject)  # so that no row is empty
    stops = stops.ravel()

    data = subjects.loc[subjects.index.repeat(rows_per_subject)].rename_axis("id").reset_index()
    row_in_subject = data.index % rows_per_subject
    is_first = row_in_subject == 0
    is_last = row_in_subject == rows_per_subject - 1
    return data.assign(
        start=np.where(is_first, 0, np.roll(stops, 1)),
        time=stops,
        event=data.event.where(is_last, 0),
        x1=data.x1 + rng.normal(0, 0.3, len(data)),
    )
