"""Starting values for a parametric likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logsumexp

from coxformula.common.types import Array
from coxformula.parametric.columns import nearest_coefficients
from coxformula.parametric.distributions.base import StartingSummary
from coxformula.risksets.sample_summary import SampleSummary
from coxformula.rowwise.search import Search, rough_fit, search_from_starts

if TYPE_CHECKING:
    from coxformula.parametric.likelihood import DurationLikelihood


def summarize(likelihood: DurationLikelihood) -> StartingSummary:
    """The rough features of the rows in memory that a distribution starts from."""
    sample = likelihood.sample
    offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
    if likelihood.distribution.is_signed:
        times = sample.stop - offset
        scale = float(np.std(times)) or 1.0
        return StartingSummary(
            0.0, location=float(np.mean(times)), scale=scale, early=0.0, late=0.0
        )

    exposure = likelihood.exposure()
    event_weight = likelihood.event_weights().sum() or 1
    log_rate = np.log(event_weight) - logsumexp(likelihood.hazard_sign * offset, b=exposure)

    location = 1.0
    scale = 1.0
    if likelihood.distribution.in_log_time:
        log_times = np.log(sample.stop[exposure > 0]) - offset[exposure > 0]
        location = log_times.mean()
        # Wide enough that the longest time does not overflow.
        scale = max(1.5 * log_times.std(), (log_times.max() - location) / 5) or 1.0

    event_times = sample.stop[sample.event] if sample.event.any() else sample.stop
    thinned = event_times[:: len(event_times) // 10_000 + 1]
    early, late = np.quantile(thinned, [0.05, 0.95])
    return StartingSummary(log_rate, location=location, scale=scale, early=early, late=late)


def cold_start(likelihood: DurationLikelihood, null: bool) -> Array:
    """From the best fit of the distribution's simpler ones; or else without any covariate."""
    if likelihood.distribution.start_from:
        return _start_from_simpler(likelihood, null)

    columns = likelihood.columns
    eta, *ancillary = likelihood.distribution.starting_values(likelihood.starting_summary)
    if len(columns.intercept):
        coefficients = np.zeros(len(columns))
        coefficients[columns.intercept] = eta
    else:
        coefficients = eta * nearest_coefficients(likelihood.data.exog, columns.scale, target=1.0)
    return np.append(coefficients, np.repeat(ancillary, likelihood.sample.n_strata))


def _start_from_simpler(likelihood: DurationLikelihood, null: bool) -> Array:
    distribution = likelihood.distribution
    fits = []
    for simpler in distribution.start_from:
        simpler_likelihood = replace(likelihood, distribution=simpler)
        fits.append(rough_fit(simpler_likelihood, cold_start(simpler_likelihood, null), null))
    best = int(np.argmax([fit.derivatives.loglike for fit in fits]))

    coefficients, simpler_ancillary = np.split(fits[best].params, [len(likelihood.columns)])
    ancillary = distribution.starting_values_from(
        distribution.start_from[best],
        simpler_ancillary.reshape(-1, likelihood.sample.n_strata),
        likelihood.starting_summary,
    )
    return np.append(coefficients, ancillary)


def search_in_standard_unit(likelihood: DurationLikelihood, null: bool) -> Search:
    """The search under a frailty, on times whose geometric mean at the events is 1.

    So the unit of the data's times cannot decide which of several maxima is reached.
    """
    sample = likelihood.sample
    is_used = sample.event & (sample.stop > 0)
    if not is_used.any():
        return search_from_starts(likelihood, null)
    log_unit = np.average(np.log(sample.stop[is_used]), weights=sample.case_weights()[is_used])

    search = search_from_starts(_in_unit(likelihood, float(np.exp(log_unit))), null)
    params = _params_in_unit_of_data(likelihood, search.params, log_unit)
    if params is None:  # the model itself depends on the unit, and so must the search
        return search_from_starts(likelihood, null)
    return search._replace(params=params)


def _in_unit(likelihood: DurationLikelihood, unit: float) -> DurationLikelihood:
    """The likelihood of the times divided by the unit."""
    sample = likelihood.sample
    rescaled = replace(
        sample,
        start=None if sample.start is None else sample.start / unit,
        stop=sample.stop / unit,
        lower=None if sample.lower is None else sample.lower / unit,
    )
    data = replace(likelihood.data, sample=rescaled, sample_summary=SampleSummary.of(rescaled))
    return replace(likelihood, data=data, distribution=likelihood.distribution.in_unit(unit))


def _params_in_unit_of_data(
    likelihood: DurationLikelihood,
    params: Array,
    log_unit: float,
) -> Array | None:
    """From a fit to the rescaled times. None if the columns cannot shift eta as they must."""
    distribution = likelihood.distribution
    sample = likelihood.sample
    exog = likelihood.data.exog
    ends = [len(likelihood.columns), likelihood.n_family_params]
    coefficients, ancillary, frailty_params = np.split(params, ends)

    ancillary = ancillary.reshape(-1, sample.n_strata).copy()
    for k, parameter in enumerate(distribution.ancillary):
        if parameter.is_per_unit_time:
            ancillary[k] /= np.exp(log_unit)

    change_of_eta = distribution.change_of_eta(log_unit, *ancillary[:, sample.stratum_codes()])
    change = nearest_coefficients(exog, likelihood.columns.scale, target=change_of_eta)
    if not np.allclose(exog @ change, change_of_eta, rtol=1e-6, atol=1e-9):
        return None
    return np.concatenate([coefficients + change, ancillary.ravel(), frailty_params])
