"""The choice of a covariance, and the middle of a robust or clustered one.

With I the information and U_g the sum of the scores in cluster g, the sandwich covariance is

    I^-1 (sum over g of U_g U_g') I^-1,

and its middle is the *meat*. Without clusters, each row is one. With two dimensions of clusters,
the meat is that of the first, plus that of the second, minus that of their intersection (Cameron,
Gelbach and Miller 2011).
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice
from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError
from coxformula.inference.likelihood import Meat
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import unique_and_ranks

# The signs of the meats of the first dimension of clusters, the second, and their intersection.
INCLUSION_EXCLUSION = (1, 1, -1)

_COV_TYPES = ("nonrobust", "robust", "hc0", "cluster", "adjusted", "bootstrap")
_DEFAULT_REPS = 999
_ENOUGH_CLUSTERS = 20


class CovarianceChoice(NamedTuple):
    """The covariance that a fit is to report.

    Attributes
    ----------
    cov_type : {"nonrobust", "robust", "cluster", "adjusted", "bootstrap"}
    groups : str, array_like or None
        The clusters, if they were passed to ``fit`` and not named in the formula.
    use_correction : bool
        Whether to multiply the meat of G clusters by G / (G - 1).
    reps : int
        The number of bootstrap resamples.
    seed : int, Generator or None
        The seed of the bootstrap.
    """

    cov_type: str
    groups: Values
    use_correction: bool
    reps: int = _DEFAULT_REPS
    seed: int | np.random.Generator | None = None


def is_robust(cov_type: str) -> bool:
    """Whether this type of covariance is a sandwich."""
    return cov_type in ("robust", "cluster")


def choose_covariance(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    groups: Values,
    has_cluster_term: bool,
    needs_robust: bool,
    has_subjects: bool,
) -> CovarianceChoice:
    """Check the covariance arguments of ``fit``, and fill in their defaults.

    Parameters
    ----------
    cov_type, cov_kwds, groups
        As the user passed them.
    has_cluster_term : bool
        Whether the formula has ``cluster()``.
    needs_robust : bool
        Whether the default is a sandwich even without clusters, as under sampling weights.
    has_subjects : bool
        Whether ``id=`` names subjects. A sandwich is then clustered by them.
    """
    if isinstance(cov_type, str):
        cov_type = cov_type.lower()
    options = dict(cov_kwds) if cov_kwds else {}
    _check_option_names(cov_type, options)
    groups = _clusters_passed(groups, options.get("groups"), has_cluster_term)
    if cov_type == "bootstrap":
        return _choose_bootstrap(groups, options)

    has_clusters = groups is not None or has_cluster_term
    if cov_type is None:
        cov_type = "robust" if has_clusters or needs_robust else "nonrobust"
    cov_type = check_choice("cov_type", cov_type, _COV_TYPES)
    if cov_type == "hc0":
        cov_type = "robust"

    can_cluster = has_clusters or has_subjects
    if cov_type == "cluster" and not can_cluster:
        raise ValueError(
            "cov_type='cluster' needs cluster(id) in the formula, id=, or cov_kwds={'groups': ...}."
        )
    if cov_type == "robust" and can_cluster:  # as R's robust=TRUE beside cluster()
        cov_type = "cluster"

    use_correction = bool(options.get("use_correction", False))
    if not is_robust(cov_type) and (groups is not None or use_correction):
        raise ValueError(f"groups and use_correction have no effect under cov_type={cov_type!r}.")
    return CovarianceChoice(cov_type, groups, use_correction)


def _check_option_names(cov_type: str | None, options: Mapping[str, Any]) -> None:
    if cov_type == "bootstrap":
        accepted = ["groups", "reps", "seed"]
    else:
        accepted = ["groups", "use_correction"]
    unknown = options.keys() - set(accepted)
    if unknown:
        names = " and ".join(repr(name) for name in accepted)
        raise ValueError(f"cov_kwds takes {names}; got {sorted(unknown)}.")


def _clusters_passed(as_keyword: Values, in_cov_kwds: Values, has_cluster_term: bool) -> Values:
    """The clusters that were passed to ``fit`` in either way, or None."""
    n_sources = sum([as_keyword is not None, in_cov_kwds is not None, has_cluster_term])
    if n_sources > 1:
        raise ValueError(
            "Give the clusters once: as cluster() in the formula, as groups, or in cov_kwds."
        )
    return in_cov_kwds if as_keyword is None else as_keyword


def _choose_bootstrap(groups: Values, options: Mapping[str, Any]) -> CovarianceChoice:
    reps = options.get("reps", _DEFAULT_REPS)
    if not isinstance(reps, numbers.Integral) or reps < 2:
        raise ValueError(f"reps must be a whole number, 2 or more; got {reps!r}.")
    check_size("resamples", int(reps), "Resamples in reps", "A few thousand usually suffice.")
    return CovarianceChoice(
        cov_type="bootstrap",
        groups=groups,
        use_correction=False,
        reps=int(reps),
        seed=options.get("seed"),
    )


def require_two_clusters(n_clusters: int, label: str) -> None:
    """Refuse a single cluster, whose total score is zero at the maximum."""
    if n_clusters < 2:
        raise DataError(
            f"{label!r} forms only one cluster, and clustered standard errors need two or more. "
            "Cluster by a finer variable."
        )


def few_clusters_warning(n_clusters: int) -> str:
    """The text of a warning if the clusters are too few to trust, and otherwise ""."""
    if n_clusters >= _ENOUGH_CLUSTERS:
        return ""
    return (
        f"With only {n_clusters} clusters, clustered standard errors tend to be too small, and "
        "tests reject too often. Cluster by a finer variable, or read them with caution."
    )


def meats_of(scores: Array, clusters: list[Array]) -> list[Meat]:
    """The meat of scores of shape (n_rows, n_params); or three, for two dimensions of clusters.

    ``clusters`` has the rows' codes in each dimension. If it is empty, the rows are independent.
    """
    if not clusters:
        return [Meat.of(scores)]
    if len(clusters) == 2:
        clusters = [*clusters, intersection(clusters)]
    return [Meat.of(cluster_totals(scores, codes)) for codes in clusters]


def intersection(clusters: list[Array]) -> Array:
    """For each row, a code for its combination of clusters in all dimensions."""
    codes = clusters[0]
    for other_codes in clusters[1:]:
        n_other_clusters = int(other_codes.max()) + 1
        _, codes = unique_and_ranks(codes * n_other_clusters + other_codes)
    return codes


def cluster_totals(scores: Array, codes: Array) -> Array:
    """The sum of the rows' scores in each cluster, shape (n_clusters, n_params)."""
    n_clusters = int(codes.max()) + 1
    return bin_sums(codes, n_clusters, np.ones(len(scores)), scores)


def combine_meats(meats: list[Meat], use_correction: bool, labels: list[str]) -> Array:
    """The middle of the sandwich, from the result of ``meats_of``: (n_params, n_params).

    With ``use_correction``, each meat is multiplied by G / (G - 1) for its own G clusters.
    ``labels`` names the dimensions for an error message, and may be empty.
    """
    if not labels:
        labels = ["the rows"]
    for meat, label in zip(meats, labels):
        require_two_clusters(meat.n_clusters, label)

    total = np.zeros_like(meats[0].matrix)
    for sign, meat in zip(INCLUSION_EXCLUSION, meats):
        correction = meat.n_clusters / (meat.n_clusters - 1) if use_correction else 1
        total += sign * meat.matrix * correction
    return total


def independent_units(codings: list[Array], n_rows: int) -> Array:
    """Each row's smallest independent unit, as a code of shape (n_rows,).

    Rows are in one unit if they have the same code in any of the ``codings``, or are linked by a
    chain of such rows. Without codings, each row is a unit.
    """
    if not codings:
        return np.arange(n_rows)

    units = codings[0]
    for codes in codings[1:]:
        # A graph with a node for each unit so far and for each code, and an edge for each row.
        n_units = int(units.max()) + 1
        n_nodes = n_units + int(codes.max()) + 1
        edges = (units, codes + n_units)
        graph = sparse.coo_array((np.ones(n_rows), edges), shape=(n_nodes, n_nodes))
        _, component_of_node = connected_components(graph, directed=False)
        units = component_of_node[units].astype(np.intp)
    return units
