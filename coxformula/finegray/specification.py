"""What Fine and Gray's model supplies to a fit."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice, format_values, warn
from coxformula.common.types import Array
from coxformula.cox.specification import CoxSpecification, tie_method
from coxformula.design.frame import ModelFrame
from coxformula.design.pitfalls import columns_determined_by_time
from coxformula.design.states import cause_code
from coxformula.exceptions import FormulaWarning, InferenceWarning
from coxformula.finegray.influence import FineGrayBaselineInfluence
from coxformula.finegray.likelihood import (
    TIED_CENSORING,
    FineGrayLikelihood,
    effect_of_tied_censoring,
)
from coxformula.postestimation.ratios import RatioKind


class FineGraySpecification(CoxSpecification):
    """A Cox model for the subdistribution hazard, whose events are those of one cause.

    Attributes
    ----------
    cause : label
    tied_censoring : {"together", "after"}
    n_competing_events : int
    """

    likelihood: FineGrayLikelihood
    title = "Fine-Gray Subdistribution Hazard Regression"
    short_name = "Fine-Gray"
    ratio = RatioKind.SUBDISTRIBUTION_HAZARD
    is_always_robust = True

    def __init__(
        self,
        frame: ModelFrame,
        ties: str,
        cause: Hashable,
        tied_censoring: str = "together",
    ) -> None:
        states = frame.design.states
        assert states is not None
        if tie_method(ties) == "exact":
            raise NotImplementedError("Fine and Gray's model has no exact ties. Use ties='efron'.")

        code = cause_code(states, cause)
        if frame.design.cause_code is None:
            frame = _with_events_of(frame, code)
        self.cause = states.names[code]
        self.tied_censoring = check_choice("tied_censoring", tied_censoring, TIED_CENSORING)
        self.n_competing_events = states.n_events - frame.design.n_events
        super().__init__(frame, ties, tied_censoring=self.tied_censoring, cause=self.cause)

    def build_likelihood(self) -> FineGrayLikelihood:
        return FineGrayLikelihood(self.sample, self.ties, self.design, self.tied_censoring)

    def baseline_influence(self, params: Array) -> FineGrayBaselineInfluence:
        return FineGrayBaselineInfluence(self.likelihood, params)

    def with_firth(self) -> NoReturn:
        raise NotImplementedError("firth=True is for CoxPHModel.")

    def _warn_of_rows_as_units(self, cov_type: str) -> None:
        """Without id= each row is a subject here, and ``check_histories`` has asked for that."""

    # Checks of the data, which are made once, when the model is built

    def check_size_of_censoring_groups(self) -> None:
        """Each group has its own censoring distribution at every event time."""
        sample = self.sample
        if sample.censoring_groups is None:
            return
        label = self.design.formula.roles["censoring_groups"].label
        remedy = f"Group {label!r} into a few levels, as with pd.qcut."
        n_groups = int(sample.censoring_groups.max()) + 1
        check_size("design_columns", n_groups, f"Censoring groups in {label!r}", remedy)

        n_times = len(np.unique(sample.stop[sample.event]))
        n_cells = 5 * n_groups * n_times * max(len(self.names), 1)
        check_size("table_cells", n_cells, "Censoring groups by event times by covariates", remedy)

    def check_histories(self) -> None:
        """A subject stays at risk after a competing event, with the covariates of its last row."""
        self.frame.subjects.ask_for_id("each cut counts as a censoring and a delayed entry")
        if self.n_competing_events == 0:
            return
        names = columns_determined_by_time(
            self.design.formula, self.frame.fitted_table(), self.sample
        )
        if names:
            warn(
                f"{format_values(names)} follows time, but stands still for a subject who stays "
                "at risk after a competing event. So these are not the effects by period, and are "
                "invalid. Leave the rows whole, and write tvc(x, t > 2) or the like.",
                FormulaWarning,
            )

    def warn_if_tied_censoring_matters(self) -> None:
        """For the default order, "together"."""
        time_tol = self.design.formula.time_tol
        shift = effect_of_tied_censoring(self.sample, self.likelihood.censoring, time_tol)
        if shift > 0.01:
            warn(
                "Censorings are tied with events, and their order moves the overall cumulative "
                f"incidence by up to {shift:.3f}. Pass tied_censoring='after' for the order of "
                "Aalen-Johansen and R's finegray, or tied_censoring='together' to keep this fit, "
                "which is that of R's crr.",
                InferenceWarning,
            )


def _with_events_of(frame: ModelFrame, cause: int) -> ModelFrame:
    """The frame in which only the moves to one state count as events."""
    sample = frame.rows_in_memory()
    sample = replace(sample, event=np.asarray(sample.to_state == cause))
    design = replace(frame.design, cause_code=cause, n_events=int(sample.event.sum()))
    return replace(frame, design=design, sample=sample)
