"""From the user's ``cov_type`` and ``weight_type`` to the covariance and the weights in use."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice
from coxformula.common.types import Values

WEIGHT_TYPES = ("frequency", "sampling")

_SANDWICHES = ("robust", "cluster", "survey")
_RESAMPLINGS = ("jackknife", "bootstrap")
_COV_TYPES = ("nonrobust", "robust", "hc0", "cluster", "survey", "adjusted", *_RESAMPLINGS)
_DEFAULT_REPS = 999


class CovarianceChoice(NamedTuple):
    """The covariance that a fit is to report.

    Attributes
    ----------
    cov_type : {"nonrobust", "adjusted", "robust", "cluster", "survey", "jackknife", "bootstrap"}
    groups : str, array_like or None
        The clusters, if they were passed to ``fit`` and not named in the formula.
    use_correction : bool
        Whether to multiply the covariance from G clusters by G / (G - 1).
    reps : int
        The number of bootstrap resamples.
    seed : int, Generator or None
        The seed of the bootstrap.
    """

    cov_type: str
    groups: Values = None
    use_correction: bool = False
    reps: int = _DEFAULT_REPS
    seed: int | np.random.Generator | None = None


def is_design_based(cov_type: str) -> bool:
    """Whether this covariance follows from how the rows were drawn, and not from the model."""
    return cov_type in _SANDWICHES or cov_type in _RESAMPLINGS


def choose_covariance(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    groups: Values,
    *,
    has_cluster_term: bool,
    needs_robust: bool,
    has_subjects: bool,
    is_survey: bool,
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
    is_survey : bool
        Whether the model was given ``survey=``.
    """
    if cov_type is not None:
        spelling = cov_type.lower() if isinstance(cov_type, str) else cov_type
        cov_type = check_choice("cov_type", spelling, _COV_TYPES)
    if cov_type == "hc0":
        cov_type = "robust"
    options = dict(cov_kwds) if cov_kwds else {}
    if is_survey:
        return _choose_for_survey(cov_type, has_options=bool(options) or groups is not None)
    if cov_type == "survey":
        raise ValueError("cov_type='survey' needs a model that was given survey=SurveyDesign(...).")

    _check_option_names(cov_type, options)
    groups = _clusters_passed(groups, options.get("groups"), has_cluster_term)
    if cov_type == "bootstrap":
        reps = checked_reps(options.get("reps", _DEFAULT_REPS))
        check_size("resamples", reps, "Resamples in reps", "A few thousand usually suffice.")
        return CovarianceChoice("bootstrap", groups, reps=reps, seed=options.get("seed"))

    has_clusters = groups is not None or has_cluster_term
    if cov_type is None:
        cov_type = "robust" if has_clusters or needs_robust else "nonrobust"

    can_cluster = has_clusters or has_subjects
    if cov_type == "cluster" and not can_cluster:
        raise ValueError(
            "cov_type='cluster' needs cluster(id) in the formula, id=, or cov_kwds={'groups': ...}."
        )
    if cov_type == "robust" and can_cluster:  # as R's robust=TRUE beside cluster()
        cov_type = "cluster"

    use_correction = bool(options.get("use_correction", False))
    if not is_design_based(cov_type) and (groups is not None or use_correction):
        raise ValueError(f"groups and use_correction have no effect under cov_type={cov_type!r}.")
    return CovarianceChoice(cov_type, groups, use_correction)


def _choose_for_survey(cov_type: str | None, has_options: bool) -> CovarianceChoice:
    if has_options:
        raise ValueError(
            "Under survey= the design names the clusters, so groups and cov_kwds have no effect. "
            "Leave them out."
        )
    if cov_type in (None, "robust", "survey"):
        return CovarianceChoice("survey")
    if cov_type == "jackknife":
        return CovarianceChoice("jackknife")
    raise ValueError(
        f"cov_type={cov_type!r} would ignore the survey design. Leave it out, or pass "
        "cov_type='jackknife' to leave out one primary sampling unit at a time."
    )


def _check_option_names(cov_type: str | None, options: Mapping[str, Any]) -> None:
    if cov_type == "bootstrap":
        accepted = ["groups", "reps", "seed"]
    elif cov_type == "jackknife":
        accepted = ["groups"]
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


def checked_reps(reps: object) -> int:
    """The user's number of resamples."""
    if not isinstance(reps, numbers.Integral) or reps < 2:
        raise ValueError(f"reps must be a whole number, 2 or more; got {reps!r}.")
    return int(reps)
