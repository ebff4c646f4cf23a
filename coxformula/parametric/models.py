"""Accelerated-failure-time and parametric proportional-hazards models."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from coxformula.base.model import RegressionModel
from coxformula.common.messages import choice, warn
from coxformula.common.types import Data, Values
from coxformula.design.frame import read_arrays, read_formula
from coxformula.design.plan import Request
from coxformula.parametric.laws import LAWS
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
    ) -> None:
        if not isinstance(endog, DurationSpecification):
            side = dict(
                status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
            )
            specify = self._specification_class
            endog = specify(
                read_arrays(endog, exog, Request(side, None, missing), specify.layout), dist
            )
        self.dist = endog.dist
        super().__init__(endog)

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        dist: str = "weibull",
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
        data : DataFrame
        subset, drop_cols : optional
            As in `CoxPHModel.from_formula`.
        dist : str, default "weibull"
            See the class.
        status, entry, strata, offset, weights, id, missing, eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        model
        """
        side = dict(
            status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
        )
        specify, request = (
            cls._specification_class,
            Request(side, subset, missing, eval_env=eval_env),
        )
        frame = read_formula(formula, data, request, replace(specify.layout, drop_cols=drop_cols))
        return cls._of(specify(frame, dist))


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
    dist : {"weibull", "exponential", "lognormal", "loglogistic"}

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
    dist : {"weibull", "exponential", "gompertz", "gompertz-makeham"}

    Notes
    -----
    .. math:: h(t) = \exp(x'\beta + \mathrm{offset})\, g(t)

    g is 1 (exponential), ``p t^(p - 1)`` with ``log_shape = log(p)`` (Weibull), ``exp(alpha t)``
    (Gompertz), or ``makeham_ratio + exp(alpha t)``. In the baseline ``a + b exp(alpha t)``, b is
    the exponential of the intercept, and a is b times ``makeham_ratio``.
    """

    _specification_class = PHSpecification
    _results_class = ParametricPHResults


def _model_for(
    dist: str, formula: str, data: Data, options: dict[str, Any]
) -> AFTModel | ParametricPHModel:
    if dist not in LAWS["aft"] or dist == "exponential":
        model = ParametricPHModel.from_formula(formula, data, dist=dist, **options)
        if (
            dist != "exponential" or model.data.specification.level_term
        ):  # only this form has exponential strata
            return model
    return AFTModel.from_formula(formula, data, dist=dist, **options)


def compare_distributions(
    formula: str, data: Data, dists: Sequence[str] | None = None, **kwargs: Any
) -> pd.DataFrame:
    """Fit several laws to the same rows, and rank them by AIC.

    Parameters
    ----------
    formula : str
    data : DataFrame
    dists : list of str, optional
        By default all of `AFTModel`, and "gompertz". "gompertz-makeham" may be named too.
    **kwargs
        For ``from_formula``, such as ``weights``.

    Returns
    -------
    DataFrame
        A row a law, the best first: the ``model`` class, ``n_params``, ``llf``, ``aic``, ``bic``
        and ``converged``.
    """
    known = [*LAWS["aft"], "gompertz", "gompertz-makeham"]
    dists = known[:-1] if dists is None else [dists] if isinstance(dists, str) else dists
    fits: dict[str, ParametricResults] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raised: dict[tuple[str, type[Warning]], list[str]] = {}
        for dist in (choice("dists", name, known) for name in dists):
            fits[dist] = _model_for(dist, formula, data, kwargs).fit()
            for key in dict.fromkeys((str(w.message), w.category) for w in caught):
                raised.setdefault(key, []).append(dist)
            caught.clear()
    for (message, category), where in raised.items():
        warn(message if len(where) == len(fits) else f"{', '.join(where)}: {message}", category)
    table = pd.DataFrame(
        [
            (type(fit.model).__name__, len(fit.params), fit.llf, fit.aic, fit.bic, fit.converged)
            for fit in fits.values()
        ],
        pd.Index(list(fits), name="dist"),
        ["model", "n_params", "llf", "aic", "bic", "converged"],
    )
    return table.sort_values("aic", kind="stable")
