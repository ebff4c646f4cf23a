"""Fine and Gray's model, as the user meets it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from coxformula.base.model import FormulaOnlyModel
from coxformula.base.summary import Description
from coxformula.common.limits import check_size
from coxformula.common.messages import choice, few, warn
from coxformula.common.types import Data, Values
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.results import CoxPHResults
from coxformula.cox.specification import CoxSpecification, tie_method
from coxformula.curves.base import CurveSet
from coxformula.curves.states import StateCurves
from coxformula.curves.stateset import Complement
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.newdata import NewRows
from coxformula.design.pitfalls import columns_that_follow_time
from coxformula.design.plan import HistoryRules, Request
from coxformula.design.states import cause_code
from coxformula.exceptions import FormulaWarning, InferenceWarning
from coxformula.finegray.likelihood import (
    TIED_CENSORING,
    FineGrayLikelihood,
    effect_of_tied_censoring,
)
from coxformula.multistate.predicted import PredictedIncidence
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


class FineGraySpecification(CoxSpecification):
    is_always_robust = True
    short_name = "Fine-Gray"

    def __init__(
        self, frame: ModelFrame, ties: str, cause: Hashable, tied_censoring: str = "together"
    ) -> None:
        assert frame.design.states is not None
        if tie_method(ties) == "exact":
            raise NotImplementedError("Fine and Gray's model has no exact ties. Use ties='efron'.")
        code = cause_code(frame.design.states, cause)
        if frame.design.cause is None:
            sample = frame.rows_in_memory()
            sample = replace(sample, event=np.asarray(sample.to_state == code))
            frame = replace(
                frame,
                design=replace(frame.design, cause=code, n_events=int(sample.event.sum())),
                sample=sample,
            )
        super().__init__(frame, ties)
        self.tied_censoring = choice("tied_censoring", tied_censoring, TIED_CENSORING)
        self.options["tied_censoring"] = self.tied_censoring
        self.cause = self.options["cause"] = (
            frame.design.states.names[code] if frame.design.states else cause
        )

    def build_likelihood(self) -> CoxLikelihood:
        return FineGrayLikelihood(self.sample, self.ties, self.design, self.tied_censoring)

    def check_histories(self) -> None:
        """A subject stays at risk after a competing event, with the covariates of its last row."""
        assert self.design.states is not None
        self.frame.subjects.ask_for_id("each cut counts as a censoring and a delayed entry")
        if self.design.states.n_events == self.design.n_events:
            return
        names = columns_that_follow_time(self.design.plan, self.frame.fitted_table(), self.sample)
        if names:
            warn(
                f"{few(names)} follows time, but stands still for a subject who stays at risk "
                "after a competing event. So these are not the effects by period, and are "
                "invalid. Leave the rows whole, and write tvc(x, t > 2) or the like.",
                FormulaWarning,
            )

    def check_size_of_censoring_groups(self) -> None:
        """Each group has its own censoring distribution at every event time."""
        if self.sample.censoring_groups is None:
            return
        label = self.design.plan.roles["censoring_groups"].label
        n_groups = int(self.sample.censoring_groups.max()) + 1
        n_times = len(np.unique(self.sample.stop[self.sample.event]))
        remedy = f"Group {label!r} into a few levels, as with pd.qcut."
        check_size("design_columns", n_groups, f"Censoring groups in {label!r}", remedy)
        n_cells = 5 * n_groups * n_times * max(len(self.names), 1)
        check_size("table_cells", n_cells, "Censoring groups by event times by covariates", remedy)

    def warn_if_tied_censoring_matters(self) -> None:
        together = cast(FineGrayLikelihood, self.likelihood).seen
        shift = effect_of_tied_censoring(self.sample, together, self.design.plan.time_tol)
        if shift > 0.01:
            warn(
                "Censorings are tied with events, and their order moves the overall cumulative "
                f"incidence by up to {shift:.3f}. Pass tied_censoring='after' for the order of "
                "Aalen-Johansen and R's finegray, or tied_censoring='together' to keep this fit, "
                "which is that of R's crr.",
                InferenceWarning,
            )

    def check_covariance(self, cov_type: str) -> None:
        if cov_type != "robust":  # without id=, each row is a subject here
            super().check_covariance(cov_type)


@storable("fine-gray results")
class FineGrayResults(CoxPHResults):
    """The results of `FineGrayModel.fit`. They have the attributes and tests of `CoxPHResults`.

    Its ratios, baseline hazard and residuals are those of the subdistribution hazard.
    ``predict`` gives "linear", "hazard_ratio", and "incidence" at ``times``.
    """

    _spec: FineGraySpecification
    _title = "Fine-Gray Subdistribution Hazard Regression"
    _ratio_name = "subdistribution hazard ratio"
    _predictions = ("linear", "hazard_ratio", "incidence")

    def _describe(self, alpha: float) -> Description:
        about, design = super()._describe(alpha), self._spec.design
        assert design.states is not None
        about.facts += [
            ("Cause:", str(self._spec.cause)),
            ("Competing Events:", f"{design.states.n_events - design.n_events:,}"),
        ]
        if self._spec.tied_censoring == "after":
            about.notes.append("Censorings that are tied with events come after them.")
        if design.n_subjects is not None and design.n_subjects < design.n_rows:
            about.notes.append(
                "After a competing event a subject keeps the covariates of its last row. For an "
                "effect that changes with time, use tvc()."
            )
        if "censoring_groups" in design.plan.roles:
            about.notes.append(
                f"Censoring is estimated within {design.plan.roles['censoring_groups'].label!r}."
            )
        return about

    def cumulative_incidence(self, newdata: Data) -> StateCurves:
        """The probability of the cause by each time, for given covariates.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets.

        Returns
        -------
        StateCurves
            One for each row, with the cause as its only state. Separate fits for all causes can
            give probabilities that sum to more than 1.
        """
        return StateCurves(self._state_curves(self._new_rows(newdata, {})))

    def _state_curves(self, new: NewRows) -> PredictedIncidence:
        curves, cov = replace(self._curves(new), counts=None), self._estimate.cov
        states, starts = (
            pd.Index([self._spec.cause], dtype=object, name="state"),
            np.zeros(len(curves), dtype=np.intp),
        )
        return PredictedIncidence(
            new.index,
            states,
            [(0, 1)],
            [curves],
            [np.arange(len(cov))],
            cov,
            starts,
            curves.notes,
            "Fine-Gray incidence",
        )

    def _survival_curves(self, curves: CurveSet) -> NoReturn:
        raise NotImplementedError(
            "Fine and Gray's model has no survival curve. Use cumulative_incidence(newdata)."
        )

    def adjusted_incidence(
        self, by: str | Mapping[str, Any] | None = None, data: Data = None
    ) -> StateCurves:
        """The cumulative incidence, averaged over one population with a variable set to each value.

        Parameters
        ----------
        by, data : optional
            As in `CoxPHResults.adjusted_survival`.

        Returns
        -------
        StateCurves
        """
        return StateCurves(
            Complement(
                self._adjusted(by, data), pd.Index([self._spec.cause], dtype=object, name="state")
            )
        )

    def _scored_cause(self, cause: Hashable) -> int:
        if cause not in (None, self._spec.cause):
            raise ValueError(f"This model predicts only the cause {self._spec.cause!r}.")
        return cast(int, self._spec.design.cause)


@storable("fine-gray model")
class FineGrayModel(FormulaOnlyModel[FineGrayResults]):
    r"""Fine and Gray's model for the cumulative incidence of one cause. Use `from_formula`.

    Notes
    -----
    .. math:: F(t \mid x) = 1 - \exp(-H_0(t) \exp(x'\beta))

    The errors are robust by default, and allow for the estimate of the censoring, as in R's
    ``cmprsk::crr``.
    """

    _specification_class = FineGraySpecification
    _results_class = FineGrayResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        cause: Hashable = 1,
        censored: Hashable = 0,
        censoring_groups: Values = None,
        tied_censoring: str | None = None,
        id: Values = None,
        weights: Values = None,
        ties: str = "breslow",
        missing: str = "drop",
        time_tol: float = DEFAULT_TIME_TOL,
        eval_env: object = 0,
    ) -> FineGrayModel:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, why) ~ x"``. The event is a column of codes or text.
        data : DataFrame
        cause : label, default 1
        censored : label or None, default 0
            The value that is no event; None if every row ends in one.
        censoring_groups : str or array_like, optional
            Estimate the censoring within these groups. It is always estimated within strata.
        tied_censoring : {"together", "after"}, optional
            The order of censorings that are tied with events. "together" is that of R's ``crr``:
            those who fail are still at risk of censoring then. "after" is that of R's
            ``finegray`` and of Aalen-Johansen. By default "together", with a warning if
            the choice moves the overall incidence by more than 0.01.
        id : str or array_like, optional
            Needed where a subject has several rows. Its last covariates then hold on after a
            competing event.
        subset, drop_cols, weights, ties, missing, time_tol, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        FineGrayModel
        """
        side = {"id": id, "weights": weights, "censoring_groups": censoring_groups}
        request = Request(side, subset, missing, time_tol, eval_env, HistoryRules(censored, "all"))
        layout = Layout(takes_tvc=True, needs_subjects=True, drop_cols=drop_cols)
        frame = read_formula(formula, data, request, layout)
        order = "together" if tied_censoring is None else tied_censoring
        specification = FineGraySpecification(frame, ties, cause, order)
        specification.check_size_of_censoring_groups()
        specification.check_histories()
        if tied_censoring is None:
            specification.warn_if_tied_censoring_matters()
        return cls(specification)
