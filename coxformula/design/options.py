"""The options by which data are read: the user's, and the estimator's own."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from coxformula.common.messages import check_choice
from coxformula.common.types import KeywordColumns, Values
from coxformula.design.survey import SurveyDesign
from coxformula.design.terms.features import Estimator
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, check_time_tol
from coxformula.sampling.choice import WEIGHT_TYPES
from coxformula.storage import storable


@storable("history rules")
@dataclass
class StateOptions:
    """How to read an outcome that is one of several causes or states.

    Attributes
    ----------
    censored : hashable
        The value of the outcome that marks a censoring.
    absorbing : list, "all" or None
        The states that no subject leaves. "all" gives competing risks. With None, they are
        inferred from the data.
    """

    censored: Hashable
    absorbing: list[Hashable] | str | None = None


@dataclass
class DataOptions:
    """The options for reading the data, which every estimator takes beside its formula.

    Attributes
    ----------
    keyword_columns : mapping
        The variables that were passed by keyword, such as ``weights``: for each, a column's name
        or an array. Entries that are None are removed.
    subset : array_like or None
        A Boolean mask, or the labels of the rows to use.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    time_tol : float
        The relative difference below which two times are tied.
    eval_env : object
        Where to look up the formula's names that are not columns.
    state_options : StateOptions or None
        Present if the event is one of several causes or states.
    cure : str or None
        The right side of a formula for the cure fraction.
    allows_negative_times : bool
        Whether a time may be negative.
    weight_type : {"frequency", "sampling"} or None
    survey : SurveyDesign or None
        Its weights join the ``keyword_columns``.
    """

    keyword_columns: KeywordColumns
    subset: Values = None
    missing: str = "drop"
    time_tol: float = DEFAULT_TIME_TOL
    eval_env: object = 0
    state_options: StateOptions | None = None
    cure: str | None = None
    allows_negative_times: bool = False
    weight_type: str | None = None
    survey: SurveyDesign | None = None

    def __post_init__(self) -> None:
        self.keyword_columns = {
            keyword: value for keyword, value in self.keyword_columns.items() if value is not None
        }
        self.time_tol = check_time_tol(self.time_tol)
        self.missing = check_choice("missing", self.missing, ("drop", "raise", "none"))
        if self.missing == "none":  # statsmodels skips the check, which would give NaN estimates
            self.missing = "raise"

        if self.weight_type is not None:
            self.weight_type = check_choice("weight_type", self.weight_type, WEIGHT_TYPES)
        if self.survey is not None:
            self._take_weights_from(self.survey)
        elif self.weight_type is not None and "weights" not in self.keyword_columns:
            raise ValueError("weight_type has no effect without weights=.")

    def _take_weights_from(self, survey: SurveyDesign) -> None:
        if not isinstance(survey, SurveyDesign):
            raise TypeError(f"survey must be a SurveyDesign; got {type(survey).__name__}.")
        if "weights" in self.keyword_columns:
            raise ValueError("Under survey=, give the weights once, as SurveyDesign(weights=...).")
        if self.weight_type == "frequency":
            raise ValueError("A survey's weights are sampling weights. Leave out weight_type.")
        self.weight_type = "sampling"
        if survey.weights is not None:
            self.keyword_columns = {**self.keyword_columns, "weights": survey.weights}


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """An estimator's options for its design: the columns it needs, and the terms it accepts.

    Attributes
    ----------
    estimator : Estimator or None
        Its row in the table of features. None for an estimator that takes no special term.
    intercept : bool
        Whether the formula's intercept gets a column. If not, the baseline hazard absorbs it.
    strata_as_dummies : bool
        Whether the strata get dummy columns, as a factor would.
    needs_events : bool
        Whether data without any event are refused.
    is_grouping_formula : bool
        Whether the right side only names groups, so that its variables count and its terms do not.
    is_discrete_time : bool
        Whether the times count discrete periods.
    has_smooth_hazard : bool
        Whether the likelihood reads a covariate throughout its row, and not only at event times.
    needs_subjects : bool
        Whether the estimate is wrong if the rows of one subject are taken for several subjects.
    keeps_table : bool
        Whether the user's data are kept, for ``fit(groups=...)`` and the plots.
    drop_cols : sequence of str, or None
        The columns or terms that the user asked to leave out of the design matrix.
    """

    estimator: Estimator | None = None
    intercept: bool = False
    strata_as_dummies: bool = False
    needs_events: bool = True
    is_grouping_formula: bool = False
    is_discrete_time: bool = False
    has_smooth_hazard: bool = False
    needs_subjects: bool = False
    keeps_table: bool = True
    drop_cols: Sequence[str] | None = None
