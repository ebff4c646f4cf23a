"""Accelerated-failure-time and parametric proportional-hazards models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from coxformula.base.model import RegressionModel
from coxformula.common.messages import HeldWarning, choice, few, holding_warnings, warn
from coxformula.common.types import Data, Times, Values
from coxformula.design.frame import ModelFrame, read_arrays
from coxformula.design.plan import Request
from coxformula.distributed.entry import read_anywhere
from coxformula.exceptions import FormulaWarning
from coxformula.parametric.flexible import DISTS
from coxformula.parametric.options import law_options
from coxformula.parametric.results import AFTResults, ParametricPHResults, ParametricResults
from coxformula.parametric.specification import (
    AFTSpecification,
    DurationSpecification,
    PHSpecification,
)
from coxformula.storage import storable

_OWNERS = {"breaks": "piecewise", "df": "spline", "knots": "spline"}  # of those options
_Results = TypeVar("_Results", bound=ParametricResults)
_Model = TypeVar("_Model", bound="ParametricModel[Any]")


class ParametricModel(RegressionModel[_Results]):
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
        id: Values = None,
        **law: Any,
    ) -> None:
        if not isinstance(endog, DurationSpecification):
            side = dict(
                status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
            )
            specify = self._specification_class
            request = Request(side, None, missing, signed_times=_is_signed(dist))
            endog = self._specified(read_arrays(endog, exog, request, specify.layout), dist, law)
        self.dist = endog.dist
        super().__init__(endog)

    @classmethod
    def _specified(
        cls, frame: ModelFrame, dist: str, law: Mapping[str, Any]
    ) -> DurationSpecification:
        specify = cls._specification_class
        for name in law.keys() - {"scale", "breaks", "df", "knots"}:
            raise TypeError(f"{cls.__name__} got an unexpected keyword argument {name!r}.")
        dist = choice("dist", dist, DISTS[specify.family])
        return specify(frame, dist, law_options(specify.family, dist, frame, law))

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
        id: Values = None,
        missing: str = "drop",
        eval_env: object = 0,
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
            For an AFT law, a value at which to fix its scale. For a spline, what is proportional.
        breaks : array_like, optional
            For "piecewise": the times at which the hazard changes.
        df, knots : optional
            For "spline": its degrees of freedom, by default 3; or the times of its inner knots.
        status, entry, strata, offset, weights, id, missing, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        model
        """
        side = dict(
            status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
        )
        request = Request(
            side, subset, missing, eval_env=eval_env, cure=cure, signed_times=_is_signed(dist)
        )
        frame = read_anywhere(
            formula, data, request, replace(cls._specification_class.layout, drop_cols=drop_cols)
        )
        return cls._of(
            cls._specified(frame, dist, dict(scale=scale, breaks=breaks, df=df, knots=knots))
        )


def _is_signed(dist: str) -> bool:
    return str(dist).lower() in ("gaussian", "logistic")


@storable("aft model")
class AFTModel(ParametricModel[AFTResults]):
    r"""An accelerated-failure-time model, in the parameters of R's ``survreg``.

    Parameters
    ----------
    endog, status, entry, offset, missing, weights, id
        As in `CoxPHModel`.
    exog : array_like, optional
        The covariates, with a column of ones for an intercept. By default just an intercept.
    strata : array_like, optional
        Each stratum has its own scale.
    dist : str, default "weibull"
        Or "exponential", "lognormal", "loglogistic", "gengamma", "gaussian" or "logistic". The last
        two are laws of the time itself, and not of its logarithm.
    **law
        ``scale``, as in `from_formula`.

    Notes
    -----
    .. math:: \log T = x'\beta + \mathrm{offset} + \mathrm{scale} \cdot W

    W has the extreme-value, normal or logistic law; the exponential model fixes the scale at 1.
    The log-likelihood is that of the times, not of their logarithms.
    """

    _specification_class = AFTSpecification
    _results_class = AFTResults


@storable("parametric ph model")
class ParametricPHModel(ParametricModel[ParametricPHResults]):
    r"""A proportional-hazards model with a parametric baseline.

    Parameters
    ----------
    endog, status, entry, offset, missing, weights, id
        As in `CoxPHModel`.
    exog : array_like, optional
        The covariates, with a column of ones for an intercept. By default just an intercept.
    strata : array_like, optional
        Each stratum has its own baseline: its own shape, and its own level.
    dist : {"weibull", "exponential", "gompertz", "gompertz-makeham", "piecewise", "spline"}
    **law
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


def _options_of(dist: str, options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if _OWNERS.get(key, dist) == dist}


def _model_classes(
    dists: list[str], formula: str, data: Data, options: dict[str, Any]
) -> dict[str, type[AFTModel] | type[ParametricPHModel]]:
    """The model for each distribution; none for one that cannot take the table's offset."""
    all_have_aft_form = all(dist in DISTS["aft"] for dist in dists)
    has_offset = False
    has_strata = False
    if "exponential" in dists or not all_have_aft_form:
        with holding_warnings():  # each fit gives them again
            options = _options_of("exponential", options) | {"scale": None}
            model = ParametricPHModel.from_formula(formula, data, dist="exponential", **options)
        plan = model.data.specification.design.plan
        has_offset = bool(plan.offsets)
        has_strata = bool(plan.strata_names)

    in_aft_form = [dist for dist in dists if dist in DISTS["aft"]]
    if has_strata:  # an AFT model's strata have their own scales, and the exponential has none
        in_aft_form = [dist for dist in in_aft_form if dist != "exponential"]
    if not has_offset:
        return {dist: AFTModel if dist in in_aft_form else ParametricPHModel for dist in dists}
    offset_is_on_log_time = all_have_aft_form and len(in_aft_form) > 0
    if offset_is_on_log_time:
        return dict.fromkeys(in_aft_form, AFTModel)
    return {dist: ParametricPHModel for dist in dists if dist in DISTS["ph"]}


def compare_distributions(
    formula: str, data: Data, dists: Sequence[str] | None = None, **kwargs: Any
) -> pd.DataFrame:
    """Fit several laws to the same rows, and rank them by AIC.

    Parameters
    ----------
    formula : str
    data : DataFrame
    dists : list of str, optional
        By default "exponential", "weibull", "lognormal", "loglogistic" and "gompertz". Any other
        law of the two models may be named.
    **kwargs
        For ``from_formula``, such as ``weights``. ``breaks``, ``df`` and ``knots`` go to their
        laws.

    Returns
    -------
    DataFrame
        A row a law, the best first: the ``model`` class, ``n_params``, ``llf``, ``aic``, ``bic``
        and ``converged``.

    Notes
    -----
    An offset has one meaning in the whole table. It adds to log time if `AFTModel` has all the
    distributions. Otherwise it adds to the log hazard, and those that only `AFTModel` has are NaN.
    """
    usual = ["exponential", "weibull", "lognormal", "loglogistic", "gompertz"]
    known = dict.fromkeys([*usual, *DISTS["aft"], *DISTS["ph"]])
    dists = usual if dists is None else [dists] if isinstance(dists, str) else dists
    for option, owner in _OWNERS.items():
        if option in kwargs and owner not in dists:
            raise ValueError(f"{option} has no effect unless dists has {owner!r}.")
    fits: dict[str, ParametricResults] = {}
    raised: dict[HeldWarning, list[str]] = {}
    dists = [choice("dists", name, known) for name in dists]
    for dist, model in _model_classes(dists, formula, data, kwargs).items():
        with holding_warnings() as held:
            fits[dist] = model.from_formula(
                formula, data, dist=dist, **_options_of(dist, kwargs)
            ).fit()
        for warning in dict.fromkeys(held):
            raised.setdefault(warning, []).append(dist)
    for (message, category), where in raised.items():
        warn(message if len(where) == len(fits) else f"{', '.join(where)}: {message}", category)
    left_out = [dist for dist in dists if dist not in fits]
    if left_out == ["exponential"]:
        warn(
            "The offset is taken to add to log time, which the exponential distribution cannot do "
            "with strata, so its row is NaN. Write the strata's variable as an ordinary term.",
            FormulaWarning,
        )
    elif left_out:
        warn(
            f"The offset is taken to add to the log hazard, which {few(left_out)} cannot do, so "
            "their rows are NaN. For an offset on log time, list only the distributions of "
            "AFTModel in dists.",
            FormulaWarning,
        )
    table = pd.DataFrame(
        [
            (type(fit.model).__name__, len(fit.params), fit.llf, fit.aic, fit.bic, fit.converged)
            for fit in fits.values()
        ],
        pd.Index(list(fits), name="dist"),
        ["model", "n_params", "llf", "aic", "bic", "converged"],
    )
    table = table.sort_values("aic", kind="stable")
    return table.reindex(pd.Index([*table.index, *left_out], name="dist"))
