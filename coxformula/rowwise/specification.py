"""What parametric and discrete-time specifications share: a frailty, and a cure."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from coxformula.base.fit_warnings import Failure
from coxformula.base.specification import Specification
from coxformula.common.messages import few, warn
from coxformula.design.plan import Grouping
from coxformula.design.subjects import Subjects, doubt_about_subjects
from coxformula.exceptions import DataError, FormulaError, InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.group_design import is_nested
from coxformula.inference.sandwich import CovarianceChoice
from coxformula.numerics.linalg import flat_parameters, redundant_columns
from coxformula.rowwise.frailty import NO_MIXING, MixingName, mixing_of
from coxformula.rowwise.groups import sharing_of, without_plain_cuts
from coxformula.rowwise.likelihood import RowLikelihood

if TYPE_CHECKING:
    pass

FRAILTY_LAWS = ("gamma", "invgauss", "discrete")


class MixedSpecification(Specification):
    """The parameters end with those of a frailty, and then of a cure."""

    default_maxiter = 200

    @property
    def frailty(self) -> Grouping | None:
        return next(iter(self.design.plan.frailties()), None)

    @property
    def mixing_name(self) -> MixingName:
        term, has_cure = self.frailty, self.design.cure_coding is not None
        if term is None:
            return "none", None, has_cure
        return term.law, term.points if term.law == "discrete" else term.variance, has_cure

    def mixing_names(self) -> list[str]:
        cure = self.design.cure_coding
        return [
            *mixing_of(self.mixing_name).names,
            *(f"cure_{name}" for name in (cure.names if cure else ())),
        ]

    def mixing_terms(self) -> list[str]:
        cure = self.design.cure_coding
        return [
            *mixing_of(self.mixing_name).names,
            *(f"cure_{term or 'Intercept'}" for term in (cure.terms if cure else ())),
        ]

    def mixed(self, likelihood: _Likelihood) -> _Likelihood:
        plan, cure, term = self.design.plan, self.design.cure_coding, self.frailty
        if self.mixing_name == NO_MIXING:
            return likelihood
        if len(plan.groupings) > 1 or (cure and term and term.expression):
            raise FormulaError(
                "Here a frailty takes no second frailty() or absorb(); nor, if it is shared, a "
                "cure."
            )
        if cure is not None and self.sample.cure_exog is not None:
            products = self.sample.cure_exog.T @ self.sample.cure_exog
            if names := list(
                compress(cure.names, redundant_columns(products, products.diagonal()))
            ):
                raise DataError(
                    f"In cure=, {few(names)} adds nothing to the columns before it. Drop it."
                )
        if not (term and term.expression):
            self._ask_for_subjects()
        likelihood.use_mixing(mixing_of(self.mixing_name), sharing_of(self.sample, plan))
        return likelihood

    def _ask_for_subjects(self) -> None:
        """A subject has one frailty or cure for all its rows."""
        if self.sample.subjects is not None or self.sample.start is None:
            return
        plan = self.design.plan
        subjects = Subjects.of(plan, without_plain_cuts(self.sample, plan.time_tol))
        if subjects.is_in_doubt or subjects.codes is not None:
            warn(doubt_about_subjects("each has its own frailty or cure"), InferenceWarning)

    def check_covariance(self, cov_type: str) -> None:
        term = self.frailty
        if self.mixing_name != NO_MIXING and cov_type == "cluster":
            groups = self.sample.groups[0] if term and term.expression else self.sample.subjects
            if groups is not None and not all(
                is_nested(groups, own) for own in self.sample.clusters
            ):
                raise ValueError(
                    "The clusters cut across rows that share a frailty. Cluster by their groups, "
                    "or by larger ones."
                )
        if not (cov_type == "robust" and term and term.expression):  # those are by group
            super().check_covariance(cov_type)

    def clustered(self: _Self, covariance: CovarianceChoice) -> _Self:
        term, is_named = self.frailty, covariance.groups is not None or self.design.plan.clusters
        if term and term.expression and covariance.cov_type == "cluster" and not is_named:
            return self.with_frame(
                self.frame.clustered_by(
                    replace(term.expression, label=term.name), self.sample.groups[0]
                )
            )
        return super().clustered(covariance)

    def cautions(self, found: Estimate) -> list[str]:
        term = self.frailty
        if term is None:
            return []
        if term.law != "discrete":
            return self._cautions_on_variance(term)
        points = np.append(0, found.params[self.names.index("log_frailty[2]") :][: term.points - 1])
        odds = np.append(0, found.params[self.names.index("log_odds[2]") :][: term.points - 1])
        if np.diff(np.sort(points)).min() <= 0.01 or np.ptp(odds) >= 15:
            return [
                f"The data do not identify {term.points} mass points: two coincide, or one has no "
                "mass. Use fewer."
            ]
        search = cast(RowLikelihood, self.likelihood).last_search
        if search is None or search.shortfall is None:
            return []
        return [
            f"The likelihood has several maxima: {search.n_at_best} of {search.n_starts} starts "
            f"reached this one, and another is {search.shortfall:.3g} lower in log-likelihood. A "
            "higher one may exist; try other start_params."
        ]

    def _cautions_on_variance(self, term: Grouping) -> list[str]:
        search = cast(RowLikelihood, self.likelihood).last_search
        if search is None:
            return []
        advice = "Compare with other distributions, or hold it with frailty(variance=)."
        if search.rises_beyond:
            return [
                "This is the highest maximum, but the likelihood is higher still as the frailty "
                f"variance grows without bound. The data say little of that variance. {advice}"
            ]
        # Without groups only the shape of the hazard tells the variance. 1.92 is the drop at 95%.
        if term.expression is None and search.shortfall is not None and search.shortfall < 1.92:
            return [
                "The likelihood has several maxima in the frailty variance, and another is only "
                f"{search.shortfall:.3g} lower in log-likelihood. {advice}"
            ]
        return []

    def collinear_by_construction(self) -> list[slice]:
        """Blocks of parameters whose columns may be nearly collinear, and yet identified."""
        cure = slice(len(self.names) - self.design.n_cure_params, len(self.names))
        return [slice(len(self.coefficient_names())), cure]

    def failure(self, found: Estimate) -> Failure | None:
        """A frailty, a cure or wide intervals can leave the likelihood flat at its maximum."""
        can_be_flat = self.mixing_name != NO_MIXING or "lower" in self.design.plan.roles
        if not can_be_flat or not found.retvals["converged"]:
            return super().failure(found)
        information = self.likelihood.derivatives(found.params).information
        is_flat = flat_parameters(information, self.collinear_by_construction())
        if not is_flat.any():
            return None
        last_first = list(compress(self.names, is_flat))[::-1]
        return Failure(
            f"The model is not identified: other values of {few(last_first)} fit just as well, so "
            "these estimates and standard errors mean nothing. A frailty needs covariates or a "
            "simpler baseline; with intervals, a baseline needs fewer parameters than the visits "
            "can tell apart."
        )


_Self = TypeVar("_Self", bound=MixedSpecification)
_Likelihood = TypeVar("_Likelihood", bound=RowLikelihood)
