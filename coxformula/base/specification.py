"""What a family of models supplies to a fit.

The model and its results are statsmodels' classes, and face the user. Both work through a
specification, whose hooks can then stay private to the package.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.base import nesting
from coxformula.base.fit_warnings import Failure
from coxformula.base.hypothesis import HypothesisParser
from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.curves.influence import FitInfluence
from coxformula.design.frame import ModelFrame
from coxformula.design.sampling import check_frequencies_of_subjects, weight_type_in_use
from coxformula.design.subjects import first_row_weights
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.parameters import Parameter, ParameterTable, Role
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.choice import CovarianceChoice, is_design_based
from coxformula.sampling.design import SamplingDesign

_Self = TypeVar("_Self", bound="Specification")


class BaselineJumps(NamedTuple):
    """A nonparametric baseline hazard: its times, and the log of its jumps at covariates zero."""

    grid: TimeGrid
    log_jumps: Array


class Specification:
    """A model's data with its options: all that is known before the fit.

    A family's subclass takes its options as keywords, refuses what it cannot honour, and supplies
    ``build_likelihood``. The other hooks have defaults.

    Attributes
    ----------
    frame : ModelFrame
    options : dict
        The keywords that rebuild this specification from a frame. They are saved with the model.
    parameters : ParameterTable
    title, short_name : str
        The model's name in a summary, and in a column of ``summary_col``.
    ratio : RatioKind or None
        What the exponential of a coefficient is.
    default_maxiter : int
    is_always_robust : bool
        Whether the covariance is robust by default, even for unweighted independent rows.
    has_level_for_each_stratum : bool
        Whether the baseline, and not a column of the design, sets each stratum's level.
    has_parametric_baseline : bool
        Whether each stratum's baseline has parameters among ``params``.
    counts_tied_events : bool
        Whether the likelihood depends on the number of tied events, beside their weights.
    """

    title: str
    short_name: str
    ratio: RatioKind | None
    default_maxiter = 40
    is_always_robust = False
    has_level_for_each_stratum = True
    has_parametric_baseline = False
    counts_tied_events = False

    def __init__(self, frame: ModelFrame, **options: Any) -> None:
        self.frame = frame
        self.design = frame.design
        self.options = options

        others = self.other_parameters()
        self.parameters = ParameterTable([*self.coefficients(), *others])
        self.names = self.parameters.names
        if len(set(self.names)) < len(self.names):
            taken = [parameter.name for parameter in others]
            raise ValueError(f"A covariate has the name of a parameter: {format_values(taken)}.")

    def with_frame(self: _Self, frame: ModelFrame) -> _Self:
        """The same model for other rows or columns."""
        return type(self)(frame, **self.options)

    def with_firth(self: _Self) -> _Self:
        raise NotImplementedError("firth=True is for CoxPHModel.")

    @property
    def sample(self) -> Sample:
        """The fitted rows; an error if they are not in memory."""
        return self.frame.rows_in_memory()

    def bic_sample_size(self) -> float:
        """The n in the BIC's penalty: the subjects, or without ``id`` the rows."""
        design = self.design
        if not design.has_declared_frequencies:
            return design.n_subjects or design.n_rows
        return float(self.frame.sum_over_partitions(_weight_of_subjects, design.formula.time_tol))

    def count_events(self) -> float:
        """The number of events. As in R it ignores weights, except declared frequencies."""
        if not self.design.has_declared_frequencies:
            return self.design.n_events
        return float(self.frame.sum_over_partitions(_weight_of_events))

    # The parameters

    def coefficients(self) -> list[Parameter]:
        """The first parameters. By default there is one for each column of the design."""
        coding = self.design.coding
        return [
            Parameter(name, Role.COEFFICIENT, term)
            for name, term in zip(coding.names, coding.column_terms)
        ]

    def other_parameters(self) -> list[Parameter]:
        """The parameters that follow the coefficients."""
        return []

    def hypothesis_parser(self) -> HypothesisParser:
        return HypothesisParser(
            names=self.names,
            terms=self.parameters.terms,
            omitted=self.design.omitted_names,
            aliases=self.design.aliases,
        )

    def checked_params(self, params: ArrayLike, argument: str = "params") -> Array:
        """The user's values of all parameters as an array. A Series is matched by its labels."""
        if isinstance(params, pd.Series) and set(params.index) == set(self.names):
            params = params[self.names]
        values = np.atleast_1d(np.array(params, dtype=float))
        if values.shape != (len(self.names),) or not np.isfinite(values).all():
            raise ValueError(
                f"{argument} needs a finite value for each of {format_values(self.names, 10)}; "
                f"got {format_values(values.ravel())}."
            )
        return values

    def working_params(self, params: ArrayLike, argument: str = "params") -> Array:
        """The user's values as the likelihood's working parameters."""
        return np.asarray(self.from_reported @ self.checked_params(params, argument))

    @cached_property
    def from_reported(self) -> Array:
        """The inverse of the likelihood's ``to_reported``."""
        # Centring only shifts the intercept, so the inverse is the opposite shift, exactly.
        to_reported = self.likelihood.space.to_reported
        return np.asarray(2 * np.eye(len(to_reported)) - to_reported)

    # The likelihood

    def build_likelihood(self) -> Likelihood:
        raise NotImplementedError

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.build_likelihood()

    def likelihood_at(self, params: Array) -> Likelihood:
        """The likelihood with any frailty variances at their best for these working parameters."""
        no_direction = np.zeros((len(params), 0))
        likelihood, _ = self.likelihood.optimize_hyperparameters(params, no_direction)
        return likelihood

    def influence(self, estimate: Estimate) -> FitInfluence | None:
        """The influence of the rows, which must be in memory; None where that is not known."""
        is_shrunken = estimate.is_penalized and not estimate.settings.get("refit")
        if is_shrunken or not self.likelihood.has_score_rows:
            return None
        return FitInfluence(dfbeta=self.likelihood.score_rows(estimate.params) @ estimate.naive_cov)

    def baseline_jumps(self, params: Array) -> list[BaselineJumps] | None:
        """What the curves depend on beside the parameters; None if that is more than such jumps."""
        return []

    def changes_for_delta_method(self, params: Array, changes: Array) -> Array | None:
        """What a curve's gradient multiplies, given the refits' changes in the working parameters.

        These changes are not small, so the result depends on the scale of each parameter. None
        stands for the changes themselves, which serve unless the model's scale is far from linear.
        """
        return None

    # Dependence between rows

    def weight_type(self, cov_type: str) -> str | None:
        """What the weights mean under a type of covariance; None if there are none.

        Whole numbers of no declared type keep the meaning that they have always had. The first
        line that applies decides:

            named clusters, a shared frailty, or Fine and Gray's model      frequency
            model-based covariance, or a bootstrap without id=              frequency
            any other robust covariance, jackknife or bootstrap             sampling, as in R
        """
        formula = self.design.formula
        has_shared_frailty = any(term.is_shared for term in formula.frailties())
        is_bootstrap_of_rows = cov_type == "bootstrap" and "id" not in formula.roles
        if (
            formula.has_named_clusters
            or has_shared_frailty
            or self.is_always_robust
            or not is_design_based(cov_type)
            or is_bootstrap_of_rows
        ):
            default = "frequency"
        else:
            default = "sampling"
        return weight_type_in_use(self.design, default=default)

    def sampling_design(self, cov_type: str, use_correction: bool = False) -> SamplingDesign:
        """See ``ModelFrame.sampling_design``."""
        weight_type = self.weight_type(cov_type)
        return self.frame.sampling_design(cov_type, weight_type, use_correction=use_correction)

    def covariance_in_use(self, covariance: CovarianceChoice) -> CovarianceChoice:
        """The user's choice, unless the model knows of clusters that the user did not name."""
        return covariance

    def check_covariance(self, cov_type: str) -> None:
        """Refuse a covariance that the model does not have, and warn of one that misleads."""
        if cov_type == "adjusted":
            raise ValueError(
                "cov_type='adjusted' is for a Cox model whose frailty variance is estimated."
            )
        if not is_design_based(cov_type):
            return
        sample = self.frame.sample
        formula = self.design.formula
        if (
            sample is not None
            and not formula.has_named_clusters
            and not self.frame.frailty_groups()
        ):
            check_frequencies_of_subjects(self.design, sample, sample.subjects)
        self._warn_of_rows_as_units(cov_type)

    def _warn_of_rows_as_units(self, cov_type: str) -> None:
        formula = self.design.formula
        survey = formula.survey
        has_survey_units = survey is not None and bool(survey.psu or survey.replicates)
        links_rows = formula.clusters or "id" in formula.roles or self.frame.frailty_groups()
        if "start" in formula.roles and not links_rows and not has_survey_units:
            warn(
                f"These {cov_type} standard errors treat the start-stop rows of one subject as "
                "independent. If a subject has several rows, name it with id=.",
                InferenceWarning,
            )

    def check_weights(self) -> None:
        """Refuse a shared frailty in a sample that was declared to have a design."""
        formula = self.design.formula
        shared = [term for term in formula.frailties() if term.is_shared]
        if shared and formula.weight_type == "sampling":
            raise ValueError(
                f"{shared[0].label} does not go with sampling weights or a survey: its variance "
                "would depend on the scale of the weights. Leave it out, and allow for the groups "
                "with cluster(), or as the survey's psu."
            )

    # What the data cannot identify

    def without_idle_terms(self: _Self) -> _Self:
        """Without the absorbed terms that change nothing. It comes before redundant columns."""
        return self

    def without_unidentified(self: _Self) -> _Self:
        """Where a column has several coefficients: without those of them that are redundant."""
        return self

    def cautions(self, estimate: Estimate, has_default_start: bool) -> list[str]:
        """What is doubtful in this fit, beyond what ``fit_warnings`` finds in any."""
        return []

    def failure(self, estimate: Estimate) -> Failure | None:
        """Why the fit is no proper maximum, where Newton's method could not see that."""
        if not estimate.infinite_effects:
            return None
        label, signs = next(iter(estimate.infinite_effects.items()))
        levels = self.design.group_levels[label][signs != 0]
        return Failure(
            f"The data separate: in {label}, the effect of {format_values(levels)} runs to "
            "infinity against the reference, as when one level's events all come before those of "
            "the others. The coefficients are their limits. Merge those levels, or use strata() "
            "or frailty().",
            is_separation=True,
        )

    # Comparing two fits

    def check_same_likelihood(self, restricted: Specification) -> None:
        """Raise unless the other model's kind of likelihood is a special case of this one's."""
        raise NotImplementedError

    def parts_not_nested(self, restricted: Any) -> list[str]:
        """The parts of another model of this family that this one does not contain."""
        return nesting.parts_not_nested(self, restricted)

    def predictors(self) -> dict[str, nesting.Predictors]:
        """The values that each part of the model can take on the fitted rows, by its name."""
        return {"terms": nesting.predictors_of_terms(self.frame, self.has_level_for_each_stratum)}

    def named_parts(self) -> set[nesting.NamedPart]:
        """The model's terms by their names, for fits whose rows cannot be set side by side."""
        return nesting.named_parts_of(self.design)


def _weight_of_subjects(sample: Sample, time_tol: float) -> float:
    return float(first_row_weights(sample, sample.subjects, time_tol).sum())


def _weight_of_events(sample: Sample) -> float:
    return float(sample.case_weights()[sample.event].sum())
