"""The results of a Cox model for several transitions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base.capabilities import HazardRatioResults, ScoredResults
from coxformula.base.hypothesis_tests import warn_if_robust
from coxformula.base.summary import SummaryParts
from coxformula.base.wrapper import wrapped
from coxformula.common.messages import check_choice, warn
from coxformula.common.types import Array, Data, Values
from coxformula.cox.model import CoxPHModel
from coxformula.cox.results import CoxPHResults
from coxformula.curves.states import StateCurves
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest, Estimate
from coxformula.multistate.averaged import AveragedIncidence
from coxformula.multistate.counts import CUTS_ARE_UNKNOWN, TransitionCounts
from coxformula.multistate.fitted_transition import FittedTransition
from coxformula.multistate.hazard import CauseSpecificHazards, TransitionHazards
from coxformula.multistate.likelihood import Transition
from coxformula.multistate.specification import TransitionsSpecification
from coxformula.postestimation.standardize import interventions_of, standardize
from coxformula.sampling.choice import is_design_based
from coxformula.storage import storable


@storable("multi-state results")
class MultiStateResults(HazardRatioResults):
    """The results of `MultiStateModel.fit`. They have the attributes and tests of `CoxPHResults`.

    A coefficient is named ``x[ill->dead]``, or just ``x`` if it is shared. In a hypothesis, ``x``
    stands for its coefficients in all transitions.
    """

    _spec: TransitionsSpecification

    @cached_property
    def _hazard(self) -> TransitionHazards:
        return TransitionHazards(self._spec, self._estimate, self._retained, self._fitted_rows)

    @cached_property
    def _counts(self) -> TransitionCounts:
        return TransitionCounts(self._spec, self._retained)

    def _parts(self) -> list[object]:
        return [*super()._parts(), self._counts]

    def _summary_parts(self, alpha: float) -> SummaryParts:
        counts = self._counts.table()
        headings = [f"to {state}" for state in counts.columns[:-1]]
        counts = counts.set_axis(pd.Index([*headings, "censored"], name="to"), axis=1)
        return SummaryParts(
            facts=[("Ties:", self._spec.ties.capitalize())],
            tables={"Transitions from": counts},
            notes=[CUTS_ARE_UNKNOWN] if self._counts.cuts is None else [],
        )

    def transition_counts(self) -> pd.DataFrame:
        """How the stays in each state end.

        Returns
        -------
        DataFrame
            A row for each state in which rows start, a column for each state that they enter, and
            ``censored``. The end of a row is no censoring if its subject goes on. The counts are
            not weighted.
        """
        if self._counts.cuts is None:
            warn(CUTS_ARE_UNKNOWN, InferenceWarning)
        return self._counts.table()

    def transition(self, transition: Hashable) -> CoxPHResults:
        """One transition as an ordinary Cox fit, for its residuals, diagnostics and baseline.

        Parameters
        ----------
        transition : label or pair
            A cause, or the two states: ``("ill", "dead")`` or ``"ill->dead"``.

        Returns
        -------
        CoxPHResults
            One minus its survival curve is not the probability of the transition. If coefficients
            are shared, it has Wald tests only.
        """
        self._spec.frame.require_rows()
        code = self._spec.transition_code(transition)
        chosen = self._spec.transitions[code]
        estimate = _estimate_of(chosen, self._estimate, self._spec.has_shared_terms)

        # Shared coefficients and a sampling design make its errors depend on all rows of the fit.
        fitted_rows = None
        depends_on_others = self._spec.has_shared_terms or is_design_based(self.cov_type)
        if depends_on_others and self._fitted_rows is not None:
            fitted_rows = FittedTransition(self.model, self._estimate, code)
        model = CoxPHModel(chosen.specification, None)
        return wrapped(CoxPHResults(model, estimate, fitted_rows=fitted_rows))

    def equality_test(self, term: str, method: str = "wald") -> ChiSquaredTest:
        """Test that a term has the same effect on every transition.

        Parameters
        ----------
        term : str
            A term or a column of the design.
        method : {"wald", "lr", "score"}, default "wald"

        Returns
        -------
        ChiSquaredTest
        """
        method = check_choice("method", method, ("wald", "lr", "score"))
        constraints = _equal_in_all_transitions(
            self._tests.parser.parse(term).matrix,
            self._spec.columns,
        )
        if len(constraints) == 0:
            raise ValueError(
                f"{term!r} has only one coefficient: it is shared, or in one transition."
            )
        test = self._tests.test(constraints, method)
        if method == "lr":
            warn_if_robust(self.cov_type)
        return test

    def state_probabilities(
        self,
        newdata: Data,
        state: Hashable = None,
        *,
        start: float | None = None,
        id: Values = None,
    ) -> StateCurves:
        """The probability of each state over time, for given covariates.

        They assume a Markov process, and are refused if the clock of the fitted rows resets. Their
        standard errors follow the fit's ``cov_type``, for the coefficients and the baselines alike.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets.
        state : label, optional
            The state at the start. By default the one that no transition leads to.
        start : float, optional
            The time at which that state is known to hold. By default the earliest entry.
        id : str or array_like, optional
            Treat the start-stop rows of each subject as a path of time-dependent covariates, which
            holds in whichever state it is. The curve begins at the path's first start, and is NaN
            after its last stop.

        Returns
        -------
        StateCurves
            One for each row, or for each subject. It is NaN, with a warning, if it can reach a
            state in which no one like it was at risk.
        """
        hazard = self._hazard
        if id is None:
            curves = hazard.state_curves(hazard.rows_of(newdata), state, start)
        else:
            curves = hazard.state_curves_along_paths(newdata, id, state, start)
        return StateCurves(curves, self.df_inference)

    def predict(self, exog: Data = None, which: str = "linear") -> pd.DataFrame:
        """The linear predictor of each transition.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            By default the fitted rows.
        which : {"linear", "hazard_ratio"}, default "linear"

        Returns
        -------
        DataFrame
            A row for each row of the data, and a column for each transition. It is NaN where no
            one with that level was at risk of the transition.
        """
        which = check_choice("which", which, ("linear", "hazard_ratio"))
        predictors = self._hazard.linear_predictors(exog)
        return predictors if which == "linear" else predictors.apply(np.exp)


@storable("competing risks results")
class CompetingRisksResults(MultiStateResults, ScoredResults):
    """The results of `CompetingRisksModel.fit`. Coefficients are named ``x[cause]``."""

    @cached_property
    def _hazard(self) -> CauseSpecificHazards:
        return CauseSpecificHazards(self._spec, self._estimate, self._retained, self._fitted_rows)

    def cumulative_incidence(self, newdata: Data) -> StateCurves:
        """The probability of each cause by each time, for given covariates.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets.

        Returns
        -------
        StateCurves
            One for each row. With the state "initial", the probabilities sum to 1.
        """
        return self.state_probabilities(newdata)

    def adjusted_incidence(
        self,
        by: str | Mapping[str, Any] | None = None,
        data: Data = None,
    ) -> StateCurves:
        """The cumulative incidences, averaged over one population with a variable set in turn.

        The standard errors allow for the coefficients, the baselines, and the sampling of the
        covariates, as in `CoxPHResults.adjusted_survival`.

        Parameters
        ----------
        by, data : optional
            As in `CoxPHResults.adjusted_survival`.

        Returns
        -------
        StateCurves
            Its default times are at most 40 of the event times.
        """
        scenarios, labels = interventions_of(self._hazard, by, data)
        standardization = standardize(self._hazard, self._fitted_rows, scenarios, data)
        curves = AveragedIncidence(
            labels=labels,
            row_curves=[
                self._hazard.state_curves(rows) for rows in standardization.rows_by_scenario
            ],
            population=standardization.population,
            notes=standardization.notes,
            fitted_population=standardization.error_source,
            is_fitted_population=data is None,
        )
        return StateCurves(curves, self.df_inference)


def _estimate_of(transition: Transition, whole: Estimate, has_shared_terms: bool) -> Estimate:
    """The part of the whole fit's estimate that belongs to one transition."""
    indices = transition.param_indices
    block = np.ix_(indices, indices)
    params = whole.params[indices]
    refits = whole.refits
    if refits is not None:
        refits = replace(refits, changes=refits.changes[:, indices])
    return replace(
        whole,
        params=params,
        cov=whole.cov[block],
        naive_cov=whole.naive_cov[block],
        to_reported=whole.to_reported[block],
        param_scale=whole.param_scale[indices],
        is_slope=whole.is_slope[indices],
        null_constraints=whole.null_constraints[block],
        at_bound=whole.at_bound[indices],
        divergence=whole.divergence[indices],
        llf=transition.likelihood.loglike(params),
        retvals=whole.retvals | {"iterates": whole.retvals["iterates"][:, indices]},
        settings=whole.settings | {"is_part": has_shared_terms},
        refits=refits,
    )


def _equal_in_all_transitions(selectors: Array, columns: Array) -> Array:
    """The constraints that each column's coefficients equal its first one.

    Each row of ``selectors`` picks one parameter. ``columns`` has the column of every parameter.
    """
    selected_columns = columns[selectors.argmax(axis=1)]
    differences = []
    for column in np.unique(selected_columns):
        of_column = selectors[selected_columns == column]
        differences.append(of_column[1:] - of_column[0])
    return np.vstack(differences)
