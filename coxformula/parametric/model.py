"""Accelerated-failure-time and parametric proportional-hazards models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from coxformula.base.model import RegressionModel
from coxformula.common.types import Data, Times, Values
from coxformula.design.frame import ModelFrame, read_arrays
from coxformula.design.options import DataOptions
from coxformula.design.survey import SurveyDesign
from coxformula.distributed.entry import read_model_frame
from coxformula.parametric.distributions.registry import (
    DISTRIBUTIONS,
    arguments_of,
    check_options_exist,
    checked_name,
)
from coxformula.parametric.results import AFTResults, ParametricPHResults, ParametricResults
from coxformula.parametric.specification import (
    AFTSpecification,
    DurationSpecification,
    PHSpecification,
)
from coxformula.storage import storable

_Results = TypeVar("_Results", bound=ParametricResults)
_Model = TypeVar("_Model", bound="ParametricModel[Any]")


class ParametricModel(RegressionModel[_Results]):
    """What `AFTModel` and `ParametricPHModel` share: all but their distributions."""

    _specification_class: type[DurationSpecification]

    def __init__(
        self,
        endog: Values,
        exog: Data = None,
        status: Values = None,
        entry: Values = None,
        strata: Values = None,
        offset: Values = None,
        dist: str = "weibull",
        missing: str = "drop",
        *,
        weights: Values = None,
        weight_type: str | None = None,
        id: Values = None,
        **options: Any,
    ) -> None:
        if isinstance(endog, DurationSpecification):
            specification = endog
        else:
            check_options_exist(options, caller=type(self).__name__)
            keyword_columns = {
                "status": status,
                "entry": entry,
                "strata": strata,
                "offset": offset,
                "weights": weights,
                "id": id,
            }
            data_options = DataOptions(
                keyword_columns,
                missing=missing,
                allows_negative_times=self._has_signed_times(dist),
                weight_type=weight_type,
            )
            frame = read_arrays(endog, exog, data_options, self._specification_class.design_options)
            specification = self._specify(frame, dist, options)
        self.dist = specification.key.name
        super().__init__(specification)

    @classmethod
    def _has_signed_times(cls, dist: str) -> bool:
        form = cls._specification_class.form
        return DISTRIBUTIONS[form][checked_name(form, dist)].origin < 0

    @classmethod
    def _specify(
        cls,
        frame: ModelFrame,
        dist: str,
        options: Mapping[str, Any],
    ) -> DurationSpecification:
        form = cls._specification_class.form
        name = checked_name(form, dist)
        return cls._specification_class(frame, name, arguments_of(form, name, frame, options))

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        dist: str = "weibull",
        cure: str | None = None,
        scale: float | str | None = None,
        breaks: Times | None = None,
        df: int | None = None,
        knots: Times | None = None,
        status: Values = None,
        entry: Values = None,
        strata: Values = None,
        offset: Values = None,
        weights: Values = None,
        weight_type: str | None = None,
        survey: SurveyDesign | None = None,
        id: Values = None,
        missing: str = "drop",
        eval_env: object = 0,
        **options: Any,
    ) -> _Model:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            As for `CoxPHModel.from_formula`, but with an intercept unless it says ``- 1``.
            The left side may be ``Surv(left, right, type='interval2')`` or
            ``Surv(time, event, type='left')``. ``frailty()`` gives each subject a frailty, and
            ``frailty(g)`` each group; their ``dist`` is 'gamma', 'invgauss' or 'discrete'.
        data : DataFrame
        subset, drop_cols : optional
            As in `CoxPHModel.from_formula`.
        dist : str, default "weibull"
            See the class.
        cure : str, optional
            A formula such as ``"~ 1"`` or ``"~ x"``, for the log odds of never failing.
        scale : float or {"hazard", "odds", "normal"}, optional
            For an AFT model, a value at which to fix the scale. For a spline, what is proportional.
        breaks : array_like, optional
            For "piecewise": the times at which the hazard changes.
        df, knots : optional
            For "spline": its degrees of freedom, by default 3; or the times of its inner knots.
        status, entry, strata, offset : optional
            As in `CoxPHModel.from_formula`.
        weights, weight_type, survey, id, missing, eval_env : optional
            As in `CoxPHModel.from_formula`.
        **options
            Any other option of the distribution. One that no distribution takes is refused.

        Returns
        -------
        model
        """
        check_options_exist(options, caller="from_formula()")
        keyword_columns = {
            "status": status,
            "entry": entry,
            "strata": strata,
            "offset": offset,
            "weights": weights,
            "id": id,
        }
        data_options = DataOptions(
            keyword_columns,
            subset,
            missing=missing,
            eval_env=eval_env,
            cure=cure,
            weight_type=weight_type,
            survey=survey,
            allows_negative_times=cls._has_signed_times(dist),
        )
        design_options = replace(cls._specification_class.design_options, drop_cols=drop_cols)
        frame = read_model_frame(formula, data, data_options, design_options)
        options |= {"scale": scale, "breaks": breaks, "df": df, "knots": knots}
        return cls._from_specification(cls._specify(frame, dist, options))


@storable("aft model")
class AFTModel(ParametricModel[AFTResults]):
    r"""An accelerated-failure-time model, in the parameters of R's ``survreg``.

    Parameters
    ----------
    endog, status, entry, offset, missing, weights, weight_type, id
        As in `CoxPHModel`.
    exog : array_like, optional
        The covariates, with a column of ones for an intercept. By default just an intercept.
    strata : array_like, optional
        Each stratum has its own scale.
    dist : str, default "weibull"
        Or "exponential", "lognormal", "loglogistic", "gengamma", "gaussian" or "logistic". The last
        two are distributions of the time itself, and not of its logarithm.
    **options
        ``scale``, as in `from_formula`.

    Notes
    -----
    .. math:: \log T = x'\beta + \mathrm{offset} + \mathrm{scale} \cdot W

    W has the extreme-value, normal or logistic distribution; the exponential model fixes the scale
    at 1. The log-likelihood is that of the times, not of their logarithms.
    """

    _specification_class = AFTSpecification
    _results_class = AFTResults


@storable("parametric ph model")
class ParametricPHModel(ParametricModel[ParametricPHResults]):
    r"""A proportional-hazards model with a parametric baseline.

    Parameters
    ----------
    endog, status, entry, offset, missing, weights, weight_type, id
        As in `CoxPHModel`.
    exog : array_like, optional
        The covariates, with a column of ones for an intercept. By default just an intercept.
    strata : array_like, optional
        Each stratum has its own baseline: its own shape, and its own level.
    dist : {"weibull", "exponential", "gompertz", "gompertz-makeham", "piecewise", "spline"}
    **options
        ``breaks``, ``df``, ``knots`` and ``scale``, as in `from_formula`.

    Notes
    -----
    .. math:: h(t) = \exp(x'\beta + \mathrm{offset})\, g(t)

    g is 1 (exponential), ``p t^(p - 1)`` with ``log_shape = log(p)`` (Weibull), ``exp(alpha t)``
    (Gompertz), or ``makeham_ratio + exp(alpha t)``. In the baseline ``a + b exp(alpha t)``, b is
    the exponential of the intercept, and a is b times ``makeham_ratio``.
    """

    _specification_class = PHSpecification
    _results_class = ParametricPHResults
