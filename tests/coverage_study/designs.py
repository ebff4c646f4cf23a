"""How subjects are sampled and recorded, and how an estimator is told so.

Each subject comes from six independent standard normal variables: three for the covariates, and
three for the event times. A cluster shares a part of each. That is a Gaussian copula: it makes the
covariates and the times dependent within a cluster, and leaves the marginal model true.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

import coxformula as cf

N_SUBJECTS = 320  # in a sample, on average
NORMALS = ["x", "arm", "z", "e1", "e2", "e3"]
CONFOUNDING = 0.5  # the probit coefficient of x, in the propensity score of the arm
CORRELATION = 0.7  # of each normal variable, between two subjects of a cluster
MEAN_CENSORING_TIME = 20.0
END_OF_STUDY = 12.0

# The equally likely times of delayed entry. A third are 0, so that no early risk set is small.
ENTRY_TIMES = np.linspace(-2, 4, 301).clip(min=0)


def propensity_score(x):
    """P(arm = 1 | x)."""
    return ndtr(CONFOUNDING * x)


def uncensored(time):
    """The probability that the censoring comes after this time."""
    return np.exp(-time / MEAN_CENSORING_TIME) * (time < END_OF_STUDY)


def draw_subjects(normals, rng):
    """What a process needs of each subject. ``normals`` has the shape (n_subjects, 6)."""
    x, arm_noise, z_noise, *event_noise = normals.T
    censoring_time = rng.exponential(MEAN_CENSORING_TIME, len(x))
    columns = {
        "id": np.arange(len(x)),
        "x": x,
        "arm": (arm_noise < CONFOUNDING * x).astype(int),
        "z": (z_noise > 0).astype(int),
        "censoring": np.minimum(censoring_time, END_OF_STUDY),
    }
    for name, noise in zip(["e1", "e2", "e3"], event_noise):
        columns[name] = -log_ndtr(noise)  # minus the logarithm of a uniform variable
    return pd.DataFrame(columns)


def draw_clustered_subjects(cluster_effects, sizes, rng):
    """Subjects in clusters, whose standard normal effects have the shape (n_clusters, 6)."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    individual_effects = rng.normal(size=(len(cluster), len(NORMALS)))
    shared_part = np.sqrt(CORRELATION) * cluster_effects[cluster]
    individual_part = np.sqrt(1 - CORRELATION) * individual_effects
    return draw_subjects(shared_part + individual_part, rng).assign(group=cluster)


def select_on_outcome(rows, process, rng):
    """Keep about half of the subjects, with the inverse of each one's probability as ``wt``.

    An early event raises the probability, by an amount that depends on the covariates. So without
    the weights, curves and coefficients are biased, and z seems to have an effect.
    """
    is_early_event = (rows.event != process.no_event) & (rows.stop <= END_OF_STUDY / 2)
    has_early_event = rows.id.isin(rows.id[is_early_event])
    probability = 0.3 + has_early_event * (0.2 + 0.25 * rows.z + 0.2 * rows.arm)

    uniform = rng.random(rows.id.max() + 1)
    is_selected = uniform[rows.id] < probability
    return rows.assign(wt=1 / probability)[is_selected]


def independent_rows(process, rng, n_subjects):
    """Independent subjects, followed from time 0."""
    normals = rng.normal(size=(n_subjects, len(NORMALS)))
    return process.histories(draw_subjects(normals, rng))


def clusters(process, rng, n_subjects):
    """Clusters of 2 to 6 subjects; 80 of them, for 320 subjects."""
    n_clusters = n_subjects // 4
    sizes = rng.integers(2, 7, n_clusters)
    cluster_effects = rng.normal(size=(n_clusters, len(NORMALS)))
    return process.histories(draw_clustered_subjects(cluster_effects, sizes, rng))


def sampling_weights(process, rng, n_subjects):
    """Informative selection. Each subject stands for about 1,000, and never for a whole number."""
    candidates = independent_rows(process, rng, 2 * n_subjects)
    rows = select_on_outcome(candidates, process, rng)
    return rows.assign(wt=487.3 * rows.wt)


def delayed_entry(process, rng, n_subjects):
    """Left truncation: a subject whose history ends before its entry is never seen."""
    n_candidates = n_subjects * 5 // 4
    rows = independent_rows(process, rng, n_candidates)
    entry_times = process.recorded(rng.choice(ENTRY_TIMES, n_candidates))

    entry = entry_times[rows.id]
    rows = rows.assign(start=np.maximum(rows.start, entry))
    return rows[rows.start < rows.stop]


def start_stop_rows(process, rng, n_subjects):
    """Each subject's follow-up, cut at up to three times of its own. The rows are shuffled."""
    rows = independent_rows(process, rng, n_subjects)
    for _ in range(3):
        cut_times = process.recorded(rng.uniform(0, END_OF_STUDY, n_subjects))
        rows = rows.assign(cut=cut_times[rows.id])
        is_cut = (rows.start < rows.cut) & (rows.cut < rows.stop)
        cut_rows = rows[is_cut]
        before = cut_rows.assign(stop=cut_rows.cut, event=process.no_event)
        after = cut_rows.assign(start=cut_rows.cut)
        rows = pd.concat([rows[~is_cut], before, after], ignore_index=True)
    return rows.iloc[rng.permutation(len(rows))]


def survey(process, rng, n_subjects):
    """12 strata of 4 primary sampling units, which leaves 36 degrees of freedom; more if larger.

    The first stage draws as many units from a small stratum as from a large one. The second
    selects subjects on their outcome.
    """
    n_strata = 12
    stratum = np.repeat(np.arange(n_strata), max(4, n_subjects // 80))
    n_units = len(stratum)
    relative_sizes = np.linspace(1, 2.5, n_strata)
    proportions = relative_sizes / relative_sizes.sum()

    # The strata are slices of a standard normal variable, which gives half of the variance of a
    # unit's effect on the first event time. With the weights, that effect is standard normal.
    upper_quantile = np.cumsum(proportions)[stratum]
    stratifier = ndtri(upper_quantile - proportions[stratum] * rng.random(n_units))
    unit_effects = rng.normal(size=(n_units, len(NORMALS)))
    index = NORMALS.index("e1")
    unit_effects[:, index] = (unit_effects[:, index] + stratifier) / np.sqrt(2)

    sizes = np.full(n_units, 2 * n_subjects // n_units)
    candidates = process.histories(draw_clustered_subjects(unit_effects, sizes, rng))
    rows = select_on_outcome(candidates, process, rng)

    stratum_of_row = stratum[rows.group]
    first_stage_weight = 5_000 * proportions[stratum_of_row]
    return rows.assign(psu=rows.group, stratum=stratum_of_row, wt=first_stage_weight * rows.wt)


# What each design adds to an estimator's keyword arguments.


def subject_options():
    return {"id": "id"}


def weight_options():
    return {"weights": "wt", "weight_type": "sampling"}


def survey_options():
    return {"survey": cf.SurveyDesign(psu="psu", strata="stratum", weights="wt")}


class Design(NamedTuple):
    """A way to draw a sample, and what an estimator must be told of it."""

    title: str
    draw: Callable  # (process, rng, n_subjects) -> rows
    options: Callable[[], dict] = dict
    terms: tuple[str, ...] = ()  # added to the formula
    entry_times: np.ndarray = np.zeros(1)  # equally likely


DESIGNS = {
    "independent": Design("Independent", independent_rows),
    "clusters": Design("Clusters", clusters, terms=("cluster(group)",)),
    "weights": Design("Sampling weights", sampling_weights, weight_options),
    "entry": Design("Delayed entry", delayed_entry, subject_options, entry_times=ENTRY_TIMES),
    "start-stop": Design("Start-stop rows", start_stop_rows, subject_options),
    "survey": Design("Survey", survey, survey_options),
}
