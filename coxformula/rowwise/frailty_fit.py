"""The numbers that a parametric or discrete-time fit reports of its frailty."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.base.frailty import FrailtyFit, LogFrailties
from coxformula.base.summary import IntervalEstimate, interval_frame
from coxformula.common.messages import critical_value
from coxformula.common.types import Array
from coxformula.design.terms.frailty import Frailty
from coxformula.inference.likelihood import OutOfRange
from coxformula.inference.parameters import IntervalScale, Role
from coxformula.inference.restricted import profile_interval, restricted_maximum
from coxformula.numerics.arrays import quadratic_forms
from coxformula.numerics.jet import Jet
from coxformula.rowwise.frailty import MassPoints
from coxformula.rowwise.hazard import RowwiseHazard


class IntegratedFrailtyFit(FrailtyFit):
    """One frailty that was integrated out, so that its parameters are among the model's."""

    def __init__(self, hazard: RowwiseHazard) -> None:
        super().__init__(hazard.design, hazard.estimate, hazard.retained)
        self.hazard = hazard
        self.specification = hazard.specification
        self.distribution = hazard.specification.frailty
        self.variance_indices = self.specification.parameters.indices(Role.FRAILTY_VARIANCE)

    @property
    def title(self) -> str:
        return self.distribution.title

    def variance_estimates(self, z: float) -> list[IntervalEstimate]:
        if isinstance(self.distribution, MassPoints):
            return [self._variance_of_mass_points(self.distribution, z)]
        fixed_variance = self.terms[0].variance
        if fixed_variance is not None:
            return [IntervalEstimate(fixed_variance)]

        (index,) = self.variance_indices
        se = np.sqrt(self.estimate.reported_cov()[index, index])
        variance = self.estimate.params[index]
        if self.likelihood_holds:
            lower, upper = profile_interval(self.specification.likelihood, self.estimate, index, z)
        else:  # the profile would ignore the sampling design, and the standard error follows it
            lower, upper = map(float, IntervalScale.LOG.interval(variance, z * se))
        return [IntervalEstimate(variance, se, lower, upper)]

    def free_variances(self) -> Array:
        return self.estimate.params[self.variance_indices]

    def fit_without_frailty(self) -> float:
        constraint = np.eye(len(self.estimate.params))[self.variance_indices]
        likelihood = self.specification.likelihood
        try:
            maximum = restricted_maximum(likelihood, self.estimate, constraint, np.zeros(1))
        except OutOfRange:  # far from any maximum; the results must still print and save
            return np.nan
        return maximum.derivatives.loglike

    def log_frailties(self, term: Frailty) -> LogFrailties:
        assert self.hazard.posterior is not None
        # By the delta method, the coefficient of variation is the standard error of the logarithm.
        log_mean, variation = self.hazard.posterior
        return LogFrailties(estimate=log_mean, se=variation)

    def summary_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        if isinstance(self.distribution, MassPoints):
            return {"Mass points": self.mass_points(alpha)}
        return super().summary_tables(alpha)

    def notes(self) -> list[str]:
        notes = ["The ratios hold at a given frailty."]
        if len(self.variance_indices):
            notes.append(self.note_on_test())
            if not self.likelihood_holds:
                notes.append("The variance's confidence interval is Wald's, on the log scale.")
        if self.estimate.at_bound[self.variance_indices].any():
            notes.append(
                "The frailty's variance is at its bound of zero: this is the fit without it."
            )
        return notes

    # Mass points

    def mass_points(self, alpha: float) -> pd.DataFrame:
        """Each type's frailty, and then each type's probability."""
        if not isinstance(self.distribution, MassPoints):
            raise ValueError("Mass points need frailty(dist='discrete').")
        z = critical_value(alpha, self.estimate.df_inference)
        points = self.distribution.points(self._variables())

        estimates = {}
        for number, point in enumerate(points, start=1):
            frailty = self._from_log(point.log_frailty, IntervalScale.LOG, z)
            estimates[f"frailty[{number}]"] = frailty
        for number, point in enumerate(points, start=1):
            probability = self._from_log(point.log_probability, IntervalScale.LOGIT, z)
            estimates[f"probability[{number}]"] = probability
        return interval_frame(estimates)

    def _variance_of_mass_points(self, distribution: MassPoints, z: float) -> IntervalEstimate:
        """Of the frailty scaled to a mean of 1: E[u^2] / E[u]^2 - 1."""
        log_mean = distribution.log_moment(np.array(1), Jet(0.0), self._variables())
        log_mean_square = distribution.log_moment(np.array(2), Jet(0.0), self._variables())
        with np.errstate(all="ignore"):
            variance = (log_mean_square - log_mean * 2.0).exp() - 1.0
            return self._from_log(variance.log(), IntervalScale.LOG, z)

    def _variables(self) -> list[Jet]:
        return Jet.variables(list(self.estimate.params[self.hazard.frailty_indices]))

    def _from_log(self, log_value: Jet, scale: IntervalScale, z: float) -> IntervalEstimate:
        """A function of the frailty's parameters, from its logarithm, by the delta method."""
        indices = self.hazard.frailty_indices
        cov = self.estimate.reported_cov()[np.ix_(indices, indices)]
        se_of_log = float(np.sqrt(quadratic_forms(log_value.gradient(len(indices)), cov)))
        if se_of_log == 0:  # the first type's frailty is 1 by definition
            se_of_log = np.nan
        with np.errstate(over="ignore"):
            value = np.exp(log_value.value)
            se = value * se_of_log
        lower, upper = scale.interval(value, z * se)
        return IntervalEstimate(float(value), float(se), float(lower), float(upper))
