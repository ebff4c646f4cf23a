"""Starting values for a row-wise likelihood: from a subsample, or the best of several starts."""

from __future__ import annotations

from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import logit

from coxformula.common.types import Array
from coxformula.inference.constraints import Constraints
from coxformula.inference.likelihood import OutOfRange
from coxformula.inference.newton import Maximum, maximize
from coxformula.inference.variances import climb_other_peaks
from coxformula.numerics.jet import Jet
from coxformula.risksets.sample_summary import SUBSAMPLE_ROWS

if TYPE_CHECKING:
    from coxformula.rowwise.likelihood import RowLikelihood

_SAME_MAXIMUM = 1e-3  # two log-likelihoods this close belong to one maximum


class Search(NamedTuple):
    """The outcome of the fits from several starts.

    Attributes
    ----------
    params : ndarray
        From which the final fit goes on.
    n_starts, n_at_best : int
    shortfall : float or None
        How much lower the log-likelihood of the next-best maximum is; None if there is none.
    rises_beyond : bool
        Whether the likelihood is higher still as a variance grows without bound.
    """

    params: Array
    n_starts: int
    n_at_best: int
    shortfall: float | None
    rises_beyond: bool


def rough_fit(likelihood: RowLikelihood, start: Array, null: bool, maxiter: int = 100) -> Maximum:
    """A fit that is good enough to start from; without covariates, if ``null``."""
    constraints = Constraints.of_null_model(likelihood) if null else None
    return maximize(likelihood, start, maxiter, constraints, tol=1e-11)


def start_without_frailty(likelihood: RowLikelihood, null: bool) -> Array:
    """For large data, the fit to a subsample. It saves about half the passes over all rows."""
    data = likelihood.data
    subsample = data.sample_summary.subsample
    is_partitioned = data.partitions is not None
    is_large = is_partitioned or len(data.sample) >= 10 * SUBSAMPLE_ROWS
    has_enough_events = subsample.event.sum() >= 20 * likelihood.n_params

    if is_large and has_enough_events and not subsample.life_table:
        on_subsample = likelihood.on_data(data.part(subsample))
        fit = rough_fit(on_subsample, on_subsample.cold_start(null), null, maxiter=30)
        # The check that it suits all rows would cost a whole reading of partitions.
        if fit.converged and (is_partitioned or np.isfinite(likelihood.loglike(fit.params))):
            return fit.params
    return likelihood.cold_start(null)


def search_from_starts(likelihood: RowLikelihood, null: bool) -> Search:
    """The best of the fits from each of the frailty's starts, and from any further peaks."""
    fits = []
    for start in _starts(likelihood, null):
        with suppress(OutOfRange):
            fits.append(rough_fit(likelihood, start, null))
    if not fits:
        raise OutOfRange("The likelihood overflows at every default start. Pass start_params.")

    constraints = likelihood.null_constraints() if null else np.zeros((0, likelihood.n_params))
    climbs = climb_other_peaks(likelihood, fits, constraints, np.zeros(len(constraints)))
    fits += [climb for climb in climbs if climb.converged]

    loglikes = np.array([fit.derivatives.loglike for fit in fits])
    highest = loglikes.max()
    shortfalls = highest - loglikes
    has_converged = np.array([fit.converged for fit in fits])
    at_other_maxima = shortfalls[has_converged & (shortfalls > _SAME_MAXIMUM)]
    return Search(
        params=_params_of_best([fit for fit, gap in zip(fits, shortfalls) if gap < 1e-6]),
        n_starts=len(fits),
        n_at_best=int(np.sum(shortfalls <= _SAME_MAXIMUM)),
        shortfall=float(at_other_maxima.min()) if len(at_other_maxima) else None,
        rises_beyond=any(climb.derivatives.loglike > highest + _SAME_MAXIMUM for climb in climbs),
    )


def _starts(likelihood: RowLikelihood, null: bool) -> list[Array]:
    """The fit without a frailty, with each start of the frailty and of the cure."""
    plain = likelihood.without_heterogeneity()
    plain_params = rough_fit(plain, start_without_frailty(plain, null), null).params
    frailty = likelihood.heterogeneity

    starts = []
    for frailty_params, cure_params in product(frailty.starts, _starts_of_cure(likelihood)):
        # The baseline falls by the frailty's mean among the uncured, so that their hazard stays.
        values = list(frailty_params)
        if likelihood.cure_exog is not None:
            values.append(-30.0)  # the log odds at which no one is cured
        jets = Jet.variables(values, differentiate=False)
        log_mean = frailty.log_moment(np.array(1), Jet(0.0), jets).value
        family_params = plain_params - log_mean * likelihood.level_direction()
        starts.append(np.concatenate([family_params, frailty_params, cure_params]))
    return starts


def _starts_of_cure(likelihood: RowLikelihood) -> list[Array]:
    """Coefficients at which a fifth of the censored rows are cured, and four fifths."""
    exog = likelihood.cure_exog
    if exog is None:
        return [np.zeros(0)]
    coefficients_of_one = np.linalg.lstsq(exog, np.ones(len(exog)), rcond=None)[0]
    censored_proportion = max(1 - likelihood.sample.event.mean(), 0.05)
    cure_fractions = [0.2 * censored_proportion, 0.8 * censored_proportion]
    return [logit(fraction) * coefficients_of_one for fraction in cure_fractions]


def _params_of_best(best_fits: list[Maximum]) -> Array:
    """The first that converged, so that rounding does not choose among relabelled types."""
    for fit in best_fits:
        if fit.converged:
            return fit.params
    # It is on its way to infinity. From halfway, the final fit can still see that.
    iterates = best_fits[0].iterates
    return iterates[len(iterates) // 2]
