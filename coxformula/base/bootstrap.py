"""The bootstrap's covariance, for any model."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.common.messages import holding_warnings
from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, FormulaError
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import Solver, divergence_signs
from coxformula.inference.likelihood import OutOfRange
from coxformula.inference.newton import maximize
from coxformula.inference.sandwich import CovarianceChoice, check_two_clusters, linked_units
from coxformula.risksets.resampling import resamples
from coxformula.risksets.sample import Sample

if TYPE_CHECKING:
    from coxformula.base.specification import Specification


def _refit(spec: Specification, sample: Sample, found: Estimate, maxiter: int) -> Array:
    """NaN for all if the fit fails; and for a baseline's level that these rows send to infinity."""
    design, failed = (
        replace(spec.design, n_rows=len(sample), n_events=int(sample.event.sum())),
        found.params * np.nan,
    )
    try:
        own = spec.with_frame(ModelFrame(design, sample))
        if own.names != spec.names or not design.n_events:
            return failed
        likelihood = own.likelihood
        start = own.from_reported @ found.to_reported @ found.params
        best = maximize(likelihood, start, maxiter, tol=1e-7)  # far below the bootstrap's own noise
    except (DataError, FormulaError, OutOfRange):
        return failed
    if best.converged:
        return likelihood.space.to_reported @ best.params
    diverges = divergence_signs(likelihood, best.divergence) != 0
    is_level = np.array([name.startswith("period") for name in spec.names]) & ~found.is_slope
    is_usable = diverges.any() and is_level[diverges].all()
    return (
        np.where(diverges, np.nan, likelihood.space.to_reported @ best.params)
        if is_usable
        else failed
    )


def bootstrapped(
    spec: Specification, found: Estimate, covariance: CovarianceChoice, solver: Solver
) -> Estimate:
    sample, reps, draws = spec.sample, covariance.reps, []
    if sample.life_table or not found.retvals["converged"]:
        raise ValueError(
            "The bootstrap needs a fit that converged, to rows that are a sample. Use another "
            "cov_type."
        )
    linked = spec.dependent_rows()
    units = linked_units(linked, len(sample)) if linked else None
    if units is not None:
        check_two_clusters(int(units.max()) + 1, "the clusters, subjects and frailties together")
    # A resample that fails is counted below, and reported once.
    with holding_warnings(), np.errstate(all="ignore"):
        for drawn in islice(resamples(sample, units, np.random.default_rng(covariance.seed)), reps):
            draws.append(_refit(spec, drawn, found, spec.default_maxiter))
            if solver.disp and len(draws) % max(reps // 10, 1) == 0:
                print(f"Bootstrap: {len(draws):,} of {reps:,}", flush=True)
    table = pd.DataFrame(draws).dropna(how="all") if len(found.params) else pd.DataFrame(draws)
    if len(table) < reps:
        found.settings["cautions"] = [
            f"{reps - len(table):,} of the {reps:,} resamples had no finite fit, and are left "
            f"out. The errors may be too small."
        ]
    cov = spec.from_reported @ table.cov().to_numpy() @ spec.from_reported.T
    found.settings["reps"] = len(table)
    return replace(found, cov=cov, n_clusters=[] if units is None else [int(units.max()) + 1])
