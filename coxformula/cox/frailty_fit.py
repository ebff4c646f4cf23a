"""The numbers that a Cox fit reports of its frailties, from the marginal likelihood's profile."""

from __future__ import annotations

import numpy as np

from coxformula.base.frailty import FrailtyFit, LogFrailties
from coxformula.base.summary import IntervalEstimate
from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.cox.hazard import CoxHazard
from coxformula.cox.marginal import MarginalLikelihood, has_exact_determinant
from coxformula.cox.variance_search import VarianceProfile
from coxformula.design.terms.frailty import Frailty
from coxformula.exceptions import InferenceWarning


class PenalizedFrailtyFit(FrailtyFit):
    """Frailties whose groups' effects were estimated under a penalty."""

    def __init__(self, hazard: CoxHazard) -> None:
        super().__init__(hazard.design, hazard.estimate, hazard.retained)
        self.hazard = hazard
        # The variances are listed for all terms of group effects, the absorbed ones too.
        all_terms = self.design.formula.group_terms
        self.positions = [all_terms.index(term) for term in self.terms]

    @property
    def title(self) -> str:
        return self.terms[0].distribution.capitalize()

    def _likelihood(self) -> MarginalLikelihood:
        likelihood = self.hazard.grouped_likelihood
        assert isinstance(likelihood, MarginalLikelihood)
        return likelihood

    def variance_estimates(self, z: float) -> list[IntervalEstimate]:
        likelihood = self._likelihood()
        variances = likelihood.variances
        profile = VarianceProfile(likelihood, self.estimate.params)

        # The delta method, from the covariance of the standard deviations.
        is_interior = likelihood.is_free & (variances > 0)
        cov_of_sd, _ = profile.uncertainty()
        se = np.full(len(variances), np.nan)
        se[is_interior] = 2 * np.sqrt(variances[is_interior] * cov_of_sd.diagonal())

        estimates = []
        for k in self.positions:
            if likelihood.is_free[k]:
                lower, upper = profile.confidence_interval(k, se[k], z)
                estimates.append(IntervalEstimate(variances[k], se[k], lower, upper))
            else:
                estimates.append(IntervalEstimate(variances[k]))
        return estimates

    @property
    def df_of_intervals(self) -> float:
        return np.inf

    def warn_if_intervals_ignore_design(self) -> None:
        if not self.likelihood_holds and len(self.free_variances()):
            warn(
                "The standard error and confidence interval of a Cox model's frailty variance are "
                "the model's own. They leave out sampling weights, and clusters larger than its "
                "groups.",
                InferenceWarning,
            )

    def free_variances(self) -> Array:
        is_free = [term.variance is None for term in self.terms]
        return np.asarray(self.estimate.variances[self.positions][is_free])

    def fit_without_frailty(self) -> float:
        likelihood = self._likelihood()
        at_zero = np.where(likelihood.is_free, 0, likelihood.variances)
        return VarianceProfile(likelihood, self.estimate.params).loglike(at_zero)

    def log_frailties(self, term: Frailty) -> LogFrailties:
        effects = self.hazard.baseline.group_effects
        assert effects is not None
        # The last entry is for a new group.
        estimate = effects.estimates[term.label][:-1]
        variance = effects.error_variances[term.label][:-1]
        se = np.sqrt(variance).round(14)  # so that a frailty variance of zero gives exactly zero
        return LogFrailties(estimate, se)

    def notes(self) -> list[str]:
        notes = []
        fixed = [term.name for term in self.terms if term.variance is not None]
        free = [term.name for term in self.terms if term.variance is None]
        if fixed:
            notes.append(f"The variance of {format_values(fixed)} is fixed.")
        if free:
            notes.append(self.note_on_test())
            if self.estimate.cov_type == "adjusted":
                treatment = "allow for the estimate of the variance"
            else:
                treatment = "treat the variance as known"
            notes.append(f"The variance has a profile interval. Standard errors {treatment}.")

        at_zero = [name for name, variance in zip(free, self.free_variances()) if variance == 0]
        if at_zero:
            notes.append(
                f"The variance of {format_values(at_zero)} is at its bound of zero: this is the "
                "fit without it."
            )

        n_levels = sum(len(self.design.group_levels[term.label]) for term in self.terms)
        if self.terms[0].distribution == "gaussian" and not has_exact_determinant(
            n_levels, self.design.n_rows
        ):
            notes.append(
                "With so many groups, the Laplace determinant keeps only each term's diagonal."
            )
        return notes
