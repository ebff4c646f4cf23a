"""The bootstrap's covariance, for any model: that of refits to resampled clusters or rows."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from coxformula.base.specification import Specification
from coxformula.common.messages import holding_warnings
from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, FormulaError
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import Solver, divergence_signs
from coxformula.inference.likelihood import OutOfRange
from coxformula.inference.newton import maximize
from coxformula.inference.parameters import Role
from coxformula.inference.sandwich import CovarianceChoice, independent_units, require_two_clusters
from coxformula.risksets.resampling import bootstrap_samples
from coxformula.risksets.sample import Sample

_TOLERANCE = 1e-7  # of each refit: far below the bootstrap's own noise


def with_bootstrap_covariance(
    specification: Specification,
    estimate: Estimate,
    covariance: CovarianceChoice,
    solver: Solver,
) -> Estimate:
    """The estimate, with the covariance of the refits in place of its own."""
    sample = specification.sample
    if sample.life_table or not estimate.converged:
        raise ValueError(
            "The bootstrap needs a fit that converged, to rows that are a sample. Use another "
            "cov_type."
        )

    units = None
    n_clusters = []
    dependent_rows = specification.dependent_rows()
    if dependent_rows:
        units = independent_units(dependent_rows, len(sample))
        n_clusters = [int(units.max()) + 1]
        require_two_clusters(n_clusters[0], "the clusters, subjects and frailties together")

    reps = covariance.reps
    rng = np.random.default_rng(covariance.seed)
    refits = []
    # A resample that fails is counted below, and reported once.
    with holding_warnings(), np.errstate(all="ignore"):
        for resample in islice(bootstrap_samples(sample, units, rng), reps):
            refits.append(_refit(specification, resample, estimate))
            if solver.disp and len(refits) % max(reps // 10, 1) == 0:
                print(f"Bootstrap: {len(refits):,} of {reps:,}", flush=True)

    table = pd.DataFrame(refits)
    if len(estimate.params):
        table = table.dropna(how="all")
    settings = dict(estimate.settings)
    if len(table) < reps:
        settings["cautions"] = [
            f"{reps - len(table):,} of the {reps:,} resamples had no finite fit, and are left "
            "out. The standard errors may be too small."
        ]
    settings["reps"] = len(table)

    # pandas takes each covariance from the refits that have both parameters.
    from_reported = specification.from_reported
    cov = from_reported @ table.cov().to_numpy() @ from_reported.T
    return replace(estimate, cov=cov, n_clusters=n_clusters, settings=settings)


def _refit(specification: Specification, resample: Sample, estimate: Estimate) -> Array:
    """The reported parameters of a fit to the resample; all NaN if it fails.

    A period without events in the resample is no failure. Only its level of the baseline is NaN.
    """
    failed = np.full(len(estimate.params), np.nan)
    n_events = int(resample.event.sum())
    design = replace(specification.design, n_rows=len(resample), n_events=n_events)
    try:
        resampled = specification.with_frame(ModelFrame(design, resample))
        if resampled.names != specification.names or n_events == 0:
            return failed
        likelihood = resampled.likelihood
        start = resampled.from_reported @ estimate.to_reported @ estimate.params
        maximum = maximize(likelihood, start, specification.default_maxiter, tol=_TOLERANCE)
    except (DataError, FormulaError, OutOfRange):
        return failed

    params = likelihood.space.to_reported @ maximum.params
    if maximum.converged:
        return params
    diverges = divergence_signs(likelihood, maximum.divergence_direction) != 0
    is_level = specification.parameters.has_role(Role.BASELINE_LEVEL)
    if diverges.any() and is_level[diverges].all():
        return np.where(diverges, np.nan, params)
    return failed
