"""What the parametric and discrete-time specifications share: a frailty, and a cure."""

from __future__ import annotations

from functools import cached_property
from itertools import compress

import numpy as np

from coxformula.base.fit_warnings import Failure
from coxformula.base.specification import Specification
from coxformula.common.messages import format_values, warn
from coxformula.design.subjects import Subjects, doubt_about_subjects
from coxformula.design.terms.frailty import Frailty
from coxformula.exceptions import DataError, FormulaError, InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import Parameter, Role
from coxformula.numerics.groups import is_nested
from coxformula.numerics.linalg import redundant_columns, unidentified_parameters
from coxformula.rowwise.frailty import (
    NO_FRAILTY,
    Cured,
    FrailtyDistribution,
    GammaFrailty,
    InverseGaussianFrailty,
    MassPoints,
)
from coxformula.rowwise.groups import FrailtyGroups, frailty_groups_of, without_plain_cuts
from coxformula.rowwise.likelihood import RowLikelihood
from coxformula.rowwise.search import Search

_DROP_AT_95_PERCENT = 1.92  # in the log-likelihood, at the ends of a profile interval


class RowwiseSpecification(Specification):
    """A model with a row-wise likelihood. Its last parameters are a frailty's, and a cure's."""

    default_maxiter = 200
    has_parametric_baseline = True

    @property
    def frailty_term(self) -> Frailty | None:
        terms = self.design.formula.frailties()
        return terms[0] if terms else None

    @cached_property
    def frailty(self) -> FrailtyDistribution:
        """The distribution of the frailty, among the uncured."""
        term = self.frailty_term
        if term is None:
            return NO_FRAILTY
        if term.has_mass_points:
            return MassPoints(term.n_points)
        if term.distribution == "gamma":
            return GammaFrailty(term.variance)
        return InverseGaussianFrailty(term.variance)

    def with_cure(self, frailty: FrailtyDistribution) -> FrailtyDistribution:
        """A frailty among the uncured, as one of all subjects."""
        return frailty if self.design.cure_coding is None else Cured(frailty)

    @property
    def heterogeneity(self) -> FrailtyDistribution:
        """The frailty together with any cure."""
        return self.with_cure(self.frailty)

    def heterogeneity_parameters(self) -> list[Parameter]:
        parameters = list(self.frailty.parameters)
        cure = self.design.cure_coding
        if cure is not None:
            for name, term in zip(cure.names, cure.column_terms):
                parameters.append(
                    Parameter(f"cure_{name}", Role.CURE, f"cure_{term or 'Intercept'}")
                )
        return parameters

    # The rows that share a frailty

    def checked_frailty_groups(self) -> FrailtyGroups | None:
        """For the likelihood; None if each row stands alone. It refuses what cannot be fitted."""
        if self.heterogeneity == NO_FRAILTY:
            return None

        is_shared = self.frailty_term is not None and self.frailty_term.is_shared
        has_cure = self.design.cure_coding is not None
        if len(self.design.formula.group_terms) > 1 or (is_shared and has_cure):
            raise FormulaError(
                "Here a frailty takes no second frailty() or absorb(); nor, if it is shared, a "
                "cure."
            )
        self._check_cure_columns()
        if not is_shared:
            self._ask_for_subjects()
        return frailty_groups_of(self.sample, self.design.formula)

    def _check_cure_columns(self) -> None:
        coding = self.design.cure_coding
        exog = self.sample.cure_exog
        if coding is None or exog is None:
            return
        products = exog.T @ exog
        redundant = list(compress(coding.names, redundant_columns(products, products.diagonal())))
        if redundant:
            raise DataError(
                f"In cure=, {format_values(redundant)} adds nothing to the columns before it. Drop "
                "it."
            )

    def _ask_for_subjects(self) -> None:
        """A subject has one frailty or cure for all its rows."""
        if self.sample.subjects is not None or self.sample.start is None:
            return
        formula = self.design.formula
        subjects = Subjects.of(formula, without_plain_cuts(self.sample, formula.time_tol))
        if subjects.is_in_doubt or subjects.codes is not None:
            warn(doubt_about_subjects("each has its own frailty or cure"), InferenceWarning)

    def check_covariance(self, cov_type: str) -> None:
        if cov_type == "cluster" and self.heterogeneity != NO_FRAILTY:
            subjects = self.sample.subjects
            clusters = self.sample.clusters
            if subjects is not None and not all(is_nested(subjects, codes) for codes in clusters):
                raise ValueError(
                    "The clusters cut across rows that share a frailty. Cluster by their groups, "
                    "or by larger ones."
                )
        super().check_covariance(cov_type)

    # What the data hardly identify

    def cautions(self, estimate: Estimate, has_default_start: bool) -> list[str]:
        if self.frailty_term is None:
            return []
        if isinstance(self.frailty, MassPoints) and not self._mass_points_differ(estimate):
            return [
                f"The data do not identify {self.frailty.n_points} mass points: two coincide, or "
                "one has no mass. Use fewer."
            ]
        if not has_default_start:  # there was no search
            return []

        assert isinstance(self.likelihood, RowLikelihood)
        search = self.likelihood.full_search
        if isinstance(self.frailty, MassPoints):
            return _cautions_on_mass_points(search)
        return _cautions_on_variance(search, is_shared=self.frailty_term.is_shared)

    def _mass_points_differ(self, estimate: Estimate) -> bool:
        params = estimate.params[self.parameters.indices(Role.MASS_POINT)]
        log_frailties, log_odds = np.split(params, 2)
        # The first type has zero for both.
        smallest_gap = np.diff(np.sort(np.append(0, log_frailties))).min()
        range_of_odds = np.ptp(np.append(0, log_odds))
        return bool(smallest_gap > 0.01 and range_of_odds < 15)

    def collinear_by_construction(self) -> list[slice]:
        """Blocks of parameters whose columns may be nearly collinear, and yet identified."""
        n_params = len(self.parameters)
        n_cure_params = len(self.parameters.indices(Role.CURE))
        return [slice(self.parameters.n_coefficients), slice(n_params - n_cure_params, n_params)]

    def failure(self, estimate: Estimate) -> Failure | None:
        """A frailty, a cure or wide intervals can leave the likelihood flat at its maximum."""
        can_be_flat = self.heterogeneity != NO_FRAILTY or "lower" in self.design.formula.roles
        if not can_be_flat or not estimate.converged:
            return super().failure(estimate)

        information = self.likelihood.derivatives(estimate.params).information
        is_flat = unidentified_parameters(information, self.collinear_by_construction())
        if not is_flat.any():
            return None
        last_first = self.parameters.names_where(is_flat)[::-1]
        return Failure(
            f"The model is not identified: other values of {format_values(last_first)} fit just as "
            "well, so these estimates and standard errors mean nothing. A frailty needs covariates "
            "or a simpler baseline; with intervals, a baseline needs fewer parameters than the "
            "visits can tell apart."
        )


def _cautions_on_mass_points(search: Search) -> list[str]:
    if search.shortfall is None:
        return []
    return [
        f"The likelihood has several maxima: {search.n_at_best} of {search.n_starts} starts "
        f"reached this one, and another is {search.shortfall:.3g} lower in log-likelihood. A "
        "higher one may exist; try other start_params."
    ]


def _cautions_on_variance(search: Search, is_shared: bool) -> list[str]:
    advice = "Compare with other distributions, or hold it with frailty(variance=)."
    if search.rises_beyond:
        return [
            "This is the highest maximum, but the likelihood is higher still as the frailty "
            f"variance grows without bound. The data say little of that variance. {advice}"
        ]
    # Without groups, only the shape of the hazard tells the variance.
    if not is_shared and search.shortfall is not None and search.shortfall < _DROP_AT_95_PERCENT:
        return [
            "The likelihood has several maxima in the frailty variance, and another is only "
            f"{search.shortfall:.3g} lower in log-likelihood. {advice}"
        ]
    return []
