"""Robust and clustered covariances."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coxformula.common.limits import check_size
from coxformula.common.messages import choice
from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError
from coxformula.inference.likelihood import Meat
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import ranked


class CovarianceChoice(NamedTuple):
    cov_type: str  # nonrobust, robust, cluster, adjusted or bootstrap
    groups: Any
    use_correction: bool
    reps: int = 999
    seed: Any = None


def is_robust(cov_type: str) -> bool:
    return cov_type in ("robust", "cluster")


def choose_covariance(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    groups: Values,
    has_cluster_term: bool,
    needs_robust: bool,
    has_subjects: bool,
) -> CovarianceChoice:
    options, cov_type = (
        dict(cov_kwds or {}),
        cov_type.lower() if isinstance(cov_type, str) else cov_type,
    )
    if unknown := options.keys() - set(
        taken := ["groups", "reps", "seed"]
        if cov_type == "bootstrap"
        else ["groups", "use_correction"]
    ):
        raise ValueError(f"cov_kwds takes {' and '.join(map(repr, taken))}; got {sorted(unknown)}.")
    given = [value for value in (groups, options.get("groups")) if value is not None]
    if len(given) + has_cluster_term > 1:
        raise ValueError(
            "Give the clusters once: as cluster() in the formula, as groups, or in cov_kwds."
        )
    if cov_type == "bootstrap":
        if not isinstance(reps := options.get("reps", 999), numbers.Integral) or reps < 2:
            raise ValueError(f"reps must be a whole number, 2 or more; got {reps!r}.")
        check_size("resamples", int(reps), "Resamples in reps", "A few thousand usually suffice.")
        return CovarianceChoice(
            cov_type, given[0] if given else None, False, int(reps), options.get("seed")
        )
    has_clusters = bool(given) or has_cluster_term
    if cov_type is None:
        cov_type = "cluster" if has_clusters else "robust" if needs_robust else "nonrobust"
    cov_type = choice(
        "cov_type", cov_type, ("nonrobust", "robust", "hc0", "cluster", "adjusted", "bootstrap")
    )
    cov_type = "robust" if cov_type == "hc0" else cov_type
    has_clusters |= has_subjects
    if cov_type == "cluster" and not has_clusters:
        raise ValueError(
            "cov_type='cluster' needs cluster(id) in the formula, id=, or cov_kwds={'groups': ...}."
        )
    if cov_type == "robust" and has_clusters:  # as R's robust=TRUE beside cluster()
        cov_type = "cluster"
    use_correction = bool(options.get("use_correction", False))
    if not is_robust(cov_type) and (given or use_correction):
        raise ValueError(f"groups and use_correction have no effect under cov_type={cov_type!r}.")
    return CovarianceChoice(cov_type, given[0] if given else None, use_correction)


def check_two_clusters(n_clusters: int, label: str) -> None:
    if n_clusters < 2:
        raise DataError(
            f"{label!r} forms only one cluster, and clustered errors need two or more. "
            "Cluster by a finer variable."
        )


def few_clusters(n_clusters: int) -> str:
    """A warning, or nothing."""
    if n_clusters >= 20:
        return ""
    return (
        f"With only {n_clusters} clusters, clustered errors tend to be too small, and tests reject "
        "too often. Cluster by a finer variable, or read them with caution."
    )


def meats_of(scores: Array, clusters: list[Array]) -> list[Meat]:
    if not clusters:
        return [Meat.of(scores)]
    if len(clusters) == 2:
        clusters = [*clusters, intersection(clusters)]
    return [Meat.of(cluster_totals(scores, codes)) for codes in clusters]


def intersection(clusters: list[Array]) -> Array:
    """A code for each combination of the given codes that occurs."""
    codes = clusters[0]
    for other in clusters[1:]:
        codes = ranked(codes * (int(other.max()) + 1) + other)[1]
    return codes


def cluster_totals(scores: Array, codes: Array) -> Array:
    return bin_sums(codes, int(codes.max()) + 1, np.ones(len(scores)), scores)


def combine_meats(meats: list[Meat], use_correction: bool, labels: list[str]) -> Array:
    """One-way; or two-way, as first + second - intersection, each with its own correction."""
    for meat, label in zip(meats, labels or ["the rows"]):
        check_two_clusters(meat.n_clusters, label)
    total = np.zeros_like(meats[0].matrix)
    for sign, meat in zip((1, 1, -1), meats):
        size = meat.n_clusters
        total += sign * meat.matrix * (size / (size - 1) if use_correction else 1)
    return total


def linked_units(codings: list[Array], n_rows: int) -> Array:
    """The smallest independent units: rows that any of the codes link, or else each row."""
    units = codings[0] if codings else np.arange(n_rows)
    for other in codings[1:]:
        size = int(units.max() + other.max()) + 2
        links = sparse.coo_array((np.ones(n_rows), (units, other + units.max() + 1)), (size, size))
        units = connected_components(links, directed=False)[1][units].astype(np.intp)
    return units
