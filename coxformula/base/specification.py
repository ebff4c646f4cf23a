"""What a kind of model supplies, and the steps of a fit that all kinds share.

The model and its results are statsmodels' classes, and face the user. Both work through this one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.base.bootstrap import bootstrapped
from coxformula.base.fit_warnings import Failure, fit_warnings
from coxformula.base.hypothesis import Coefficients
from coxformula.base.nesting import NamedPart, Predictors
from coxformula.common.messages import few, warn
from coxformula.common.types import Array
from coxformula.curves.base import Loadings
from coxformula.design.frame import ModelFrame
from coxformula.design.spelling import variables_of
from coxformula.exceptions import InferenceWarning, RedundantColumnWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import Solver, estimate
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.sandwich import CovarianceChoice
from coxformula.numerics.linalg import alias_weights
from coxformula.risksets.sample import Sample

_Self = TypeVar("_Self", bound="Specification")


class Specification:
    """A model frame with the model's options. A subclass takes those as keywords."""

    default_maxiter = 40
    is_always_robust = False
    has_level_for_each_stratum = True  # in its baseline, and not among the columns
    short_name = ""

    def __init__(self, frame: ModelFrame, **options: object) -> None:
        self.frame, self.design, self.options = frame, frame.design, options
        self.names = [*self.coefficient_names(), *self.extra_names()]
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"A covariate has the name of a parameter: {few(self.extra_names())}.")

    def build_likelihood(self) -> Likelihood:
        raise NotImplementedError

    def coefficient_names(self) -> list[str]:
        return self.design.coding.names

    def coefficients(self) -> Coefficients:
        """The names by which a hypothesis can refer to the parameters."""
        terms = [*self.design.coding.terms, *self.extra_terms()]
        return Coefficients(self.names, terms, self.design.omitted, self.design.aliases)

    def extra_names(self) -> list[str]:
        """The parameters that follow the coefficients."""
        return []

    def extra_terms(self) -> list[str]:
        return self.extra_names()

    def check_covariance(self, cov_type: str) -> None:
        if cov_type == "adjusted":
            raise ValueError(
                "cov_type='adjusted' is for a Cox model whose frailty variance is estimated."
            )
        is_by_row = cov_type == "robust" or (cov_type == "bootstrap" and not self.dependent_rows())
        if is_by_row and "start" in self.design.plan.roles:
            warn(
                f"These {cov_type} errors treat the start-stop rows of one subject as independent. "
                "If a subject has several rows, name it with id=.",
                InferenceWarning,
            )

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.build_likelihood()

    @property
    def sample(self) -> Sample:
        return self.frame.rows_in_memory()

    def likelihood_at(self, params: Array) -> Likelihood:
        """With any frailty variances at their best for these working parameters."""
        return self.likelihood.optimize_hyperparameters(params, np.zeros((len(params), 0)))[0]

    def with_frame(self: _Self, frame: ModelFrame) -> _Self:
        return type(self)(frame, **self.options)

    def with_firth(self: _Self) -> _Self:
        raise NotImplementedError("firth=True is for CoxPHModel.")

    def checked(self, params: ArrayLike, name: str = "params") -> Array:
        if isinstance(params, pd.Series) and set(params.index) == set(self.names):
            params = params[self.names]
        values = np.atleast_1d(np.array(params, dtype=float))
        if values.shape != (len(self.names),) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} needs a finite value for each of {few(self.names, 10)}; "
                f"got {few(values.ravel())}."
            )
        return values

    def working(self, params: ArrayLike, name: str = "params") -> Array:
        return np.asarray(self.from_reported @ self.checked(params, name))

    @cached_property
    def from_reported(self) -> Array:
        # Centring only shifts the intercept, so the inverse is the opposite shift, exactly.
        to_reported = self.likelihood.space.to_reported
        return np.asarray(2 * np.eye(len(to_reported)) - to_reported)

    def fit(
        self: _Self, start_params: ArrayLike | None, solver: Solver, covariance: CovarianceChoice
    ) -> tuple[_Self, Estimate]:
        """The specification as fitted, with its clusters and without redundant columns."""
        covariance = self.resolved(covariance)
        clustered = self.clustered(covariance)
        early = (
            clustered.likelihood.fit_to_subsample()
            if start_params is None and solver.is_unwatched
            else None
        )
        fitted = clustered.without_redundant()
        fitted.check_covariance(covariance.cov_type)
        if start_params is not None and np.size(start_params) == len(self.names):
            every = pd.Series(self.checked(start_params, "start_params"), self.names)
            start_params = every[fitted.names]
        labels = [expression.label for expression in fitted.design.plan.clusters]
        found = estimate(
            fitted.likelihood,
            fitted.start(start_params),
            solver,
            covariance,
            labels,
            early if fitted is clustered else None,
        )
        if covariance.cov_type == "bootstrap":
            found = bootstrapped(fitted, found, covariance, solver)
        found.infinite_effects = fitted.infinite_effects(found)
        if solver.maxiter > 0 and (failure := fitted.failure(found)) is not None:
            found.retvals["converged"] = False
            found.settings["failure"] = failure
        if cautions := fitted.cautions(found):
            found.settings["cautions"] = [*found.settings.get("cautions", ()), *cautions]
        if solver.maxiter > 0:  # maxiter=0 asks for an evaluation, not for a maximum
            for message, category in fit_warnings(found, fitted.names, fitted.design.coding):
                warn(message, category)
        return fitted, found

    def dependent_rows(self) -> list[Array]:
        """Codes that link rows: clusters, subjects, and the groups of a frailty."""
        terms = (term for term in self.design.plan.groupings if term.expression)
        return [
            *self.sample.units(),
            *(own for term, own in zip(terms, self.sample.groups) if term.law != "fixed"),
        ]

    def predictors(self) -> dict[str, Predictors]:
        """What each part of the model can fit, by name; to judge whether two fits are nested."""
        sample, groupings = self.sample, self.design.plan.groupings
        columns = sample.exog
        if any(self.design.coding.time_columns):  # each row at a random one of the event times
            times = np.random.default_rng(0).choice(sample.stop[sample.event], len(sample))
            # Centred, since the baseline takes up any function of time alone.
            columns = (columns - columns.mean(axis=0)) * self.design.time_factors(times)
        terms = zip((term for term in groupings if term.expression), sample.groups)
        groups = [codes for term, codes in terms if term.law == "fixed"]
        if self.has_level_for_each_stratum and sample.strata is not None:
            groups.append(sample.strata)
        offset = 0.0 if sample.offset is None else sample.offset
        return {"terms": Predictors(columns, groups, offset, self.has_level_for_each_stratum)}

    def named_parts(self) -> set[NamedPart]:
        """For the same, where the rows of two fits cannot be set side by side."""
        plan, coding = self.design.plan, self.design.coding
        parts = {NamedPart(frozenset([f"offset({offset.label})"])) for offset in plan.offsets}
        factors = frozenset(name for label in coding.levels for name in variables_of(label))
        for term in set(coding.terms):
            variables = variables_of(term)
            parts.add(NamedPart(variables, variables & factors, coding.terms.count(term)))
        absorbed = [term.name for term in plan.groupings if term.law == "fixed"]
        parts |= {NamedPart(variables_of(name), variables_of(name)) for name in absorbed}
        return parts | {NamedPart(frozenset([f"strata({name})"])) for name in plan.strata_names}

    def influence(self, found: Estimate) -> Callable[[Loadings], Array] | None:
        """Each row's share in the error of sums with given loadings; None where that is not
        known."""
        if found.settings["optimizer"] == "elastic_net" or self.frame.sample is None:
            return None
        moves = self.likelihood.score_rows(found.params) @ found.naive_cov
        return lambda loadings: moves @ loadings.params[:, : moves.shape[1]].T

    def cautions(self, found: Estimate) -> list[str]:
        """What is doubtful in this fit, beyond what any fit can show."""
        return []

    def failure(self, found: Estimate) -> Failure | None:
        """What Newton's method cannot see from the parameters that it moves."""
        if not found.infinite_effects:
            return None
        label, signs = next(iter(found.infinite_effects.items()))
        return Failure(
            f"The data separate: in {label}, the effect of "
            f"{few(self.design.group_levels[label][signs != 0])} runs to infinity against the "
            "reference, as when one level's events all come before those of the others. The "
            "coefficients are their limits. Merge those levels, or use strata() or frailty().",
            is_separation=True,
        )

    def infinite_effects(self, found: Estimate) -> dict[str, Array]:
        """By the label of each absorbed term that has some."""
        if not any(term.law == "fixed" for term in self.design.plan.groupings):
            return {}
        signs = self.likelihood.infinite_effects(found.params)
        terms = zip(self.design.plan.groupings, signs)
        return {term.label: sign for term, sign in terms if term.law == "fixed" and sign.any()}

    def start(self, start_params: ArrayLike | None) -> Array:
        if start_params is None:
            return self.likelihood.start()
        start = self.working(start_params, "start_params")
        if np.any(start < self.likelihood.space.lower):
            raise ValueError("start_params puts a parameter below its bound of zero.")
        return start

    def resolved(self, covariance: CovarianceChoice) -> CovarianceChoice:
        """A model may know of clusters that the user did not name."""
        return covariance

    def clustered(self: _Self, covariance: CovarianceChoice) -> _Self:
        if covariance.groups is not None:
            return self.with_frame(self.frame.with_clusters(covariance.groups))
        if covariance.cov_type == "cluster" and not self.design.plan.clusters:
            subjects = self.frame.sample.subjects if self.frame.sample else None
            return self.with_frame(self.frame.clustered_by(self.design.plan.roles["id"], subjects))
        return self

    def without_unidentified(self: _Self) -> _Self:
        """Where a column has several coefficients, some of those may still be redundant."""
        return self

    def without_redundant(self: _Self) -> _Self:
        redundant, reduced = self.likelihood.redundant(), self
        if redundant.any():
            spans = self.likelihood.column_scale()[: len(redundant)]
            weights = alias_weights(self.likelihood.column_products(), redundant, spans)
            reduced = self.with_frame(self.frame.without(redundant, weights, spans))
        reduced = reduced.without_unidentified()
        if omitted := reduced.design.omitted:
            warn(
                f"Omitted as redundant: {few(omitted, 20)}. Such a column is constant (within "
                "strata, risk sets or absorbed levels, in a Cox model) or a combination of the "
                "columns before it.",
                RedundantColumnWarning,
            )
        return reduced
