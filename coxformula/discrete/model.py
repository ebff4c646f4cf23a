"""The discrete-time model, as the user meets it."""

from __future__ import annotations

from collections.abc import Sequence

from coxformula.base.model import FormulaOnlyModel
from coxformula.common.messages import check_choice
from coxformula.common.types import Data, Values
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.survey import SurveyDesign
from coxformula.design.terms.features import Estimator
from coxformula.discrete.baseline import build_baseline
from coxformula.discrete.results import DiscreteTimeResults
from coxformula.discrete.specification import RATIO_OF_LINK, PeriodSpecification
from coxformula.distributed.entry import read_model_frame
from coxformula.storage import storable


@storable("discrete-time model")
class DiscreteTimeModel(FormulaOnlyModel[DiscreteTimeResults]):
    r"""A model for the probability of failing in each period. Use `from_formula`.

    Notes
    -----
    .. math:: \mathrm{link}(P(T = t \mid T \ge t)) = x'\beta + g(t)

    The complementary log-log link is what proportional hazards give when time is grouped (Prentice
    and Gloeckler). The standard errors use the observed information, as Stata's do.
    """

    _specification_class = PeriodSpecification
    _results_class = DiscreteTimeResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        link: str = "cloglog",
        baseline: str | Sequence[int] | None = None,
        weights: Values = None,
        weight_type: str | None = None,
        survey: SurveyDesign | None = None,
        id: Values = None,
        missing: str = "drop",
        eval_env: object = 0,
    ) -> DiscreteTimeModel:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"Surv(period, event) ~ x"`` for spells, with periods from 1. A row ``Surv(start, stop,
            event)`` is at risk in periods ``start + 1`` to ``stop``, so a panel is ``Surv(t - 1, t,
            event)``. Each stratum has its own baseline. ``absorb()`` and ``frailty()`` may be used.
        data : DataFrame
        link : {"cloglog", "logit"}, default "cloglog"
        baseline : list of int or str, optional
            By default a level for each period. Or the periods after which the level changes; or
            terms in ``t``, such as ``"log(t)"``.
        subset, drop_cols, weights, weight_type, survey, id, missing, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        DiscreteTimeModel
        """
        link = check_choice("link", link, RATIO_OF_LINK)
        data_options = DataOptions(
            {"weights": weights, "id": id},
            subset,
            missing,
            eval_env=eval_env,
            weight_type=weight_type,
            survey=survey,
        )
        design_options = DesignOptions(
            estimator=Estimator.DISCRETE_TIME, is_discrete_time=True, drop_cols=drop_cols
        )
        frame = read_model_frame(formula, data, data_options, design_options)
        period_baseline = build_baseline(frame, link, baseline, eval_env)
        return cls(PeriodSpecification(frame, link, period_baseline))
