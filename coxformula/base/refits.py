"""The covariance from refits: to the replicates of a jackknife, a bootstrap or a survey."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from coxformula.base.specification import Specification
from coxformula.common.messages import count, holding_warnings
from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, FormulaError
from coxformula.inference.estimate import Estimate, Refits, Resamples
from coxformula.inference.fitting import Solver, divergence_signs
from coxformula.inference.likelihood import OutOfRange
from coxformula.inference.newton import DEFAULT_TOL, Maximum, maximize
from coxformula.inference.parameters import Role
from coxformula.numerics.linalg import redundant_columns
from coxformula.sampling.choice import CovarianceChoice
from coxformula.sampling.clusters import ClusterSample, require_two_clusters
from coxformula.sampling.replicates import Bootstrap, Jackknife, Replicates, StratifiedJackknife
from coxformula.sampling.survey import ReplicateScheme, StratifiedSample

_BOOTSTRAP_TOLERANCE = 1e-7  # of each refit: far below the bootstrap's own noise


def needs_refits(specification: Specification, cov_type: str) -> bool:
    """Whether the covariance comes from refits, and not from a formula."""
    has_replicate_weights = isinstance(specification.design.survey, ReplicateScheme)
    if has_replicate_weights and cov_type == "jackknife":
        raise ValueError("The survey's replicate weights are used as they are. Leave out cov_type.")
    return has_replicate_weights or cov_type in ("jackknife", "bootstrap")


def replicates_of(
    specification: Specification, cov_type: str, resamples: Resamples | None
) -> Replicates:
    """The design of replicates behind a covariance from refits."""
    design = specification.sampling_design(cov_type)
    if isinstance(design, Replicates):
        return design
    if isinstance(design, StratifiedSample):
        return StratifiedJackknife(design)

    assert isinstance(design, ClusterSample)
    if len(specification.sample.clusters) == 2 and design.n_units == 1:
        raise DataError(
            f"The {cov_type} takes one way of clustering, and these two cross. Cluster by the "
            "coarser variable alone."
        )
    require_two_clusters(design.n_units, "the clusters, subjects and frailties together")
    if cov_type == "jackknife":
        return Jackknife(design)
    assert resamples is not None
    return Bootstrap(design, resamples.random_state, resamples.is_usable)


def replicate_specifications(
    specification: Specification, replicates: Replicates
) -> Iterator[Specification | None]:
    """The model of each replicate's rows; None if it lacks events or some of the parameters."""
    for sample in replicates.samples(specification.sample, specification.counts_tied_events):
        n_events = int(sample.event.sum())
        design = replace(specification.design, n_rows=len(sample), n_events=n_events)
        try:
            replicate = specification.with_frame(ModelFrame(design, sample))
        except (DataError, FormulaError):
            yield None
            continue
        yield replicate if replicate.names == specification.names and n_events > 0 else None


def with_covariance_from_refits(
    specification: Specification,
    estimate: Estimate,
    covariance: CovarianceChoice,
    solver: Solver,
) -> Estimate:
    """The estimate, with the covariance of the refits in place of its own."""
    cov_type = covariance.cov_type
    method = "Replicate weights need" if cov_type == "survey" else f"The {cov_type} needs"
    if specification.sample.life_table or not estimate.converged:
        raise ValueError(
            f"{method} a fit that converged, to rows that are a sample. Simplify the model, or use "
            "another covariance."
        )

    rng = np.random.default_rng(covariance.seed)
    resamples = None
    if cov_type == "bootstrap":
        resamples = Resamples(rng.bit_generator.state, np.ones(covariance.reps, dtype=bool))
    replicates = replicates_of(specification, cov_type, resamples)
    changes, has_failed = _refit_all(specification, estimate, replicates, solver.disp)

    settings = estimate.settings | {"reps": int(np.sum(~has_failed))}
    if isinstance(replicates, Bootstrap):
        # The resamples came from a copy of the generator. The user's own must move on as well.
        if rng is covariance.seed:
            for _ in replicates.draw_counts(rng):
                pass
        resamples = Resamples(replicates.random_state, is_usable=~has_failed)
        replicates = replicates_of(specification, cov_type, resamples)
        settings |= _caution_on_resamples(has_failed)
    elif has_failed.any():
        raise _error_of_failed_refits(cov_type, has_failed)

    changes = _completed(changes[~has_failed], specification, estimate, replicates)
    changes = changes @ specification.from_reported.T
    for_delta_method = specification.changes_for_delta_method(estimate.params, changes)
    if for_delta_method is None:
        refits = Refits(changes, None, resamples)
    else:
        cov = replicates.deviations_of(for_delta_method).covariance()
        refits = Refits(for_delta_method, cov, resamples)
    return replace(
        estimate,
        cov=replicates.deviations_of(changes).covariance(),
        n_clusters=replicates.n_clusters,
        df_inference=replicates.df,
        refits=refits,
        settings=settings,
    )


def _refit_all(
    specification: Specification, estimate: Estimate, replicates: Replicates, shows_progress: bool
) -> tuple[Array, Array]:
    """The changes in the reported parameters, (n_replicates, n_params); and which refits failed."""
    n_replicates = len(replicates.factors)
    is_bootstrap = isinstance(replicates, Bootstrap)
    refit = _Refit(specification, estimate, _BOOTSTRAP_TOLERANCE if is_bootstrap else DEFAULT_TOL)

    changes = np.zeros((n_replicates, len(estimate.params)))
    has_failed = np.zeros(n_replicates, dtype=bool)
    # A replicate that fails is counted by the caller, and reported once.
    with holding_warnings(), np.errstate(all="ignore"):
        for index, replicate in enumerate(replicate_specifications(specification, replicates)):
            change = None if replicate is None else refit.change_in(replicate)
            if change is None:
                has_failed[index] = True
            else:
                changes[index] = change
            if shows_progress and (index + 1) % max(n_replicates // 10, 1) == 0:
                name = "Bootstrap" if is_bootstrap else "Refits"
                print(f"{name}: {index + 1:,} of {n_replicates:,}", flush=True)
    return changes, has_failed


class _Refit:
    """Fits replicates of one model, each from the whole sample's estimate."""

    def __init__(self, specification: Specification, estimate: Estimate, tolerance: float) -> None:
        self.maxiter = specification.default_maxiter
        self.tolerance = tolerance
        self.params = estimate.reported_params()
        self.is_level = specification.parameters.has_role(Role.BASELINE_LEVEL)
        self.is_slope = estimate.is_slope
        with np.errstate(divide="ignore"):
            self.slope_precisions = 1 / estimate.naive_cov.diagonal()[self.is_slope]

    def change_in(self, replicate: Specification) -> Array | None:
        """The reported parameters less the whole sample's; None if the fit fails.

        A period without events in the replicate is no failure. Only its level is NaN.
        """
        try:
            likelihood = replicate.likelihood
            start = replicate.from_reported @ self.params
            maximum = maximize(likelihood, start, self.maxiter, tol=self.tolerance)
        except (DataError, FormulaError, OutOfRange):
            return None
        if self._has_lost_a_coefficient(maximum):
            return None

        change = likelihood.space.to_reported @ maximum.params - self.params
        if maximum.converged:
            return np.asarray(change)
        diverges = divergence_signs(likelihood, maximum.divergence_direction) != 0
        if diverges.any() and self.is_level[diverges].all():
            return np.where(diverges, np.nan, change)
        return None

    def _has_lost_a_coefficient(self, maximum: Maximum) -> bool:
        """A column that is constant in the replicate stays at its start, and would seem exact."""
        information = maximum.derivatives.information[np.ix_(self.is_slope, self.is_slope)]
        return bool(redundant_columns(information, self.slope_precisions).any())


def _completed(
    changes: Array, specification: Specification, estimate: Estimate, replicates: Replicates
) -> Array:
    """The changes, without the NaN of a period that has no event in some replicate.

    That period's baseline parameter is minus infinity there. Its first-order change stands in.
    """
    is_infinite = np.isnan(changes)
    if not is_infinite.any():
        return changes
    dfbeta = specification.likelihood.score_rows(estimate.params) @ estimate.naive_cov
    first_order = replicates.changes(dfbeta) @ estimate.to_reported.T
    return np.where(is_infinite, first_order, changes)


def _caution_on_resamples(has_failed: Array) -> dict[str, list[str]]:
    n_failed = int(has_failed.sum())
    if len(has_failed) - n_failed < 2:
        raise DataError(
            f"{n_failed:,} of the {len(has_failed):,} resamples had no finite fit, so the "
            "bootstrap has no standard errors. Merge the rare levels, or use another cov_type."
        )
    if n_failed == 0:
        return {}
    caution = (
        f"{n_failed:,} of the {len(has_failed):,} resamples had no finite fit, and are left out. "
        "The standard errors may be too small."
    )
    return {"cautions": [caution]}


def _error_of_failed_refits(cov_type: str, has_failed: Array) -> DataError:
    failures = f"{has_failed.sum():,} of the {count(len(has_failed), 'replicate')}"
    if cov_type == "survey":
        return DataError(
            f"The model has no finite fit in {failures} of the survey, as when a level has all its "
            "events in the rows that one leaves out. Merge the rare levels, or drop a term."
        )
    return DataError(
        f"The model has no finite fit in {failures} of the jackknife, as when only one cluster is "
        "treated, or has the events of some level. No covariance can be trusted for such a term. "
        "Merge the rare levels, and drop any term that names the clusters. Cox, cause-specific "
        "and Fine-Gray models can keep that as strata()."
    )
