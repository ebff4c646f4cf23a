"""Fine and Gray's model, as the user meets it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from coxformula.base.model import FormulaOnlyModel
from coxformula.common.types import Data, Values
from coxformula.design.frame import read_formula
from coxformula.design.options import DataOptions, DesignOptions, StateOptions
from coxformula.design.survey import SurveyDesign
from coxformula.design.terms.features import Estimator
from coxformula.finegray.results import FineGrayResults
from coxformula.finegray.specification import FineGraySpecification
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


@storable("fine-gray model")
class FineGrayModel(FormulaOnlyModel[FineGrayResults]):
    r"""Fine and Gray's model for the cumulative incidence of one cause. Use `from_formula`.

    Notes
    -----
    .. math:: F(t \mid x) = 1 - \exp(-H_0(t) \exp(x'\beta))

    The standard errors are robust by default, and allow for the estimate of the censoring
    distribution, as in R's ``cmprsk::crr``.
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
        weight_type: str | None = None,
        survey: SurveyDesign | None = None,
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
        subset, drop_cols : optional
            As in `CoxPHModel.from_formula`.
        weights, weight_type, survey, ties, missing, time_tol, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        FineGrayModel
        """
        data_options = DataOptions(
            keyword_columns={"id": id, "weights": weights, "censoring_groups": censoring_groups},
            subset=subset,
            missing=missing,
            time_tol=time_tol,
            eval_env=eval_env,
            weight_type=weight_type,
            survey=survey,
            state_options=StateOptions(censored, absorbing="all"),
        )
        design_options = DesignOptions(
            estimator=Estimator.FINE_GRAY, needs_subjects=True, drop_cols=drop_cols
        )
        frame = read_formula(formula, data, data_options, design_options)

        order = "together" if tied_censoring is None else tied_censoring
        specification = FineGraySpecification(frame, ties, cause, tied_censoring=order)
        specification.check_size_of_censoring_groups()
        specification.check_histories()
        if tied_censoring is None:
            specification.warn_if_tied_censoring_matters()
        return cls(specification)
