"""Cause-specific and multi-state Cox models, as the user meets them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from coxformula.base.model import FormulaOnlyModel
from coxformula.common.messages import as_list
from coxformula.common.types import Data, Values
from coxformula.design.frame import read_formula
from coxformula.design.options import DataOptions, DesignOptions, StateOptions
from coxformula.design.survey import SurveyDesign
from coxformula.distributed.entry import read_model_frame
from coxformula.multistate.results import CompetingRisksResults, MultiStateResults
from coxformula.multistate.specification import CompetingRisksSpecification, MultiStateSpecification
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


@storable("competing risks model")
class CompetingRisksModel(FormulaOnlyModel[CompetingRisksResults]):
    r"""A Cox model for the hazard of each of several causes, in one fit. Use `from_formula`.

    Notes
    -----
    .. math:: h_k(t) = h_{0k}(t) \exp(x'\beta_k)

    A coefficient is the effect on the rate of its cause among those still at risk. The probability
    of that cause depends on the other hazards too; see ``cumulative_incidence``.
    """

    _specification_class = CompetingRisksSpecification
    _results_class = CompetingRisksResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        censored: Hashable = 0,
        shared: Sequence[str] | None = None,
        id: Values = None,
        weights: Values = None,
        weight_type: str | None = None,
        survey: SurveyDesign | None = None,
        ties: str = "breslow",
        missing: str = "drop",
        time_tol: float = DEFAULT_TIME_TOL,
        eval_env: object = 0,
    ) -> CompetingRisksModel:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, cause) ~ x + strata(g)"``. The cause is a column of codes or text.
        data : DataFrame
        censored : label or None, default 0
            The value that is no event; None if every row ends in one.
        shared : list of str, optional
            Terms that have one coefficient for all causes.
        subset, drop_cols, id : optional
            As in `CoxPHModel.from_formula`.
        weights, weight_type, survey, ties, missing, time_tol, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        CompetingRisksModel
        """
        data_options = DataOptions(
            keyword_columns={"id": id, "weights": weights},
            subset=subset,
            missing=missing,
            time_tol=time_tol,
            eval_env=eval_env,
            weight_type=weight_type,
            survey=survey,
            state_options=StateOptions(censored, absorbing="all"),
        )
        frame = read_model_frame(formula, data, data_options, DesignOptions(drop_cols=drop_cols))
        return cls(CompetingRisksSpecification(frame, ties, as_list(shared)))


@storable("multi-state model")
class MultiStateModel(FormulaOnlyModel[MultiStateResults]):
    r"""A Cox model for each transition between states, in one fit. Use `from_formula`.

    Notes
    -----
    .. math:: h_{jk}(t) = h_{0jk}(t) \exp(x'\beta_{jk})

    Time runs on through all transitions, and the rates depend on the past only through the current
    state and the covariates: the process is Markov. The transitions are those that occur in the
    data. With ``state=`` and no ``id=`` the clock may reset at each move; such a fit has hazard
    ratios, and no state probabilities.
    """

    _specification_class = MultiStateSpecification
    _results_class = MultiStateResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        id: Values = None,
        state: Values = None,
        censored: Hashable = 0,
        shared: Sequence[str] | None = None,
        absorbing: Sequence[Hashable] | None = None,
        weights: Values = None,
        weight_type: str | None = None,
        survey: SurveyDesign | None = None,
        ties: str = "breslow",
        missing: str = "drop",
        time_tol: float = DEFAULT_TIME_TOL,
        eval_env: object = 0,
    ) -> MultiStateModel:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(start, stop, to) ~ x"``, where ``to`` is the state that a row enters.
        data : DataFrame
        id, state, censored, absorbing : optional
            As in `aalen_johansen`. One of ``id`` and ``state`` is needed.
        shared : list of str, optional
            Terms that have one coefficient for all transitions.
        subset, drop_cols : optional
            As in `CoxPHModel.from_formula`.
        weights, weight_type, survey, ties, missing, time_tol, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        MultiStateModel
        """
        if id is None and state is None:
            raise ValueError(
                "Name the subjects with id=, and their current states with state=. For one row a "
                "subject, use CompetingRisksModel."
            )
        data_options = DataOptions(
            keyword_columns={"id": id, "state": state, "weights": weights},
            subset=subset,
            missing=missing,
            time_tol=time_tol,
            eval_env=eval_env,
            weight_type=weight_type,
            survey=survey,
            state_options=StateOptions(censored, absorbing=as_list(absorbing)),
        )
        frame = read_formula(formula, data, data_options, DesignOptions(drop_cols=drop_cols))
        return cls(MultiStateSpecification(frame, ties, as_list(shared)))
