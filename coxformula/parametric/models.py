"""Accelerated-failure-time and parametric proportional-hazards models."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base.model import RegressionModel
from coxformula.base.results import ResultsWrapper
from coxformula.common.limits import check_size
from coxformula.common.messages import choice, rows, warn
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame, prepare, prepare_arrays, read_formula
from coxformula.exceptions import DataError, FormulaError
from coxformula.frames import roles
from coxformula.frames.table import Table
from coxformula.inference.estimate import Estimate
from coxformula.parametric.laws import LAWS, Law
from coxformula.parametric.likelihood import DurationLikelihood
from coxformula.parametric.results import AFTResults, ParametricPHResults
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


class LawModel(RegressionModel):
    """A model whose parameters end with the shapes of a law."""

    _default_maxiter = 200
    _law_name: tuple[str, str]

    @property
    def _law(self) -> Law:
        return LAWS[self._law_name[0]][self._law_name[1]]

    @property
    def _level_term(self) -> str | None:
        strata = self._design.plan.roles.get("strata")
        return None if strata is None else strata.label

    def _extra_names(self) -> list[str]:
        design = self._design
        if design.n_strata == 1:
            return list(self._law.shapes)
        return [f"{name}[{label}]" for name in self._law.shapes for label in design.strata_labels()]

    def _extra_terms(self) -> list[str]:
        return [name for name in self._law.shapes for _ in range(self._design.n_strata)]


class ParametricModel(LawModel):
    _family: str
    _layout: Layout

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        dist: str = "weibull",
        missing: str = "drop",
        *,
        weights: Any = None,
        id: Any = None,
    ) -> None:
        self.dist = choice("dist", dist, LAWS[self._family])
        self._law_name = (self._family, self.dist)
        if not isinstance(endog, ModelFrame):
            side = dict(
                status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
            )
            endog = prepare_arrays(endog, exog, side, missing, DEFAULT_TIME_TOL, self._layout)
        names = endog.design.plan.strata_names
        if names and not self._law.shapes and not self._layout.stratum_levels:
            raise FormulaError(
                "The exponential law has no scale for strata() to vary. Use dist='weibull', or "
                f"make {names[0]!r} a covariate."
            )
        check_size(
            "design_columns",
            endog.design.n_strata * len(self._law.shapes),
            f"Shapes for the strata of {', '.join(names)!r}",
            "Use fewer strata, or CoxPHModel.",
        )
        super().__init__(endog)
        if endog.sample is not None:
            self._check_times(endog.sample)

    def _check_times(self, sample: Sample) -> None:
        labels = {role: expression.label for role, expression in self._design.plan.roles.items()}
        if sample.start is not None:
            role = "a start in a parametric model, whose clock begins at 0,"
            roles.check_not_negative(sample.start, labels["start"], role, sample.index)
        at_zero = sample.event & (sample.stop == 0)
        if self._law.in_log_time and at_zero.any():
            raise DataError(
                f"{labels['stop']!r} is 0 at an event in {rows(sample.index, at_zero)}, which the "
                f"{self.dist} law, being in log time, cannot fit. Give those rows a small positive "
                "time, such as half a unit; or drop them; or use CoxPHModel or a Gompertz law."
            )
        if not sample.stop.any():
            raise DataError(f"{labels['stop']!r} is 0 in every row: there is no time at risk.")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        dist: str = "weibull",
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        weights: Any = None,
        id: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> Any:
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
        dist = choice("dist", dist, LAWS[cls._family])
        side = dict(
            status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
        )
        table = Table(data, subset)
        plan = read_formula(formula, table, side, missing, DEFAULT_TIME_TOL, eval_env)
        layout = replace(cls._layout, drop_cols=() if drop_cols is None else drop_cols)
        return cls(prepare(plan, table, layout), dist=dist)

    def _options(self) -> dict[str, Any]:
        return {"dist": self.dist}

    def _build_likelihood(self) -> DurationLikelihood:
        is_level = np.array([term == self._level_term for term in self._design.coding.terms], bool)
        return DurationLikelihood(
            self._sample, self._law, is_level, -1 if self._family == "aft" else 1
        )


@storable("aft model")
class AFTModel(ParametricModel):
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

    _family = "aft"
    _layout = Layout(intercept=True)

    def _wrap(self, found: Estimate) -> Any:
        return ResultsWrapper(AFTResults(self, found))


@storable("parametric ph model")
class ParametricPHModel(ParametricModel):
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

    _family = "ph"
    _layout = Layout(intercept=True, stratum_levels=True)

    def _wrap(self, found: Estimate) -> Any:
        return ResultsWrapper(ParametricPHResults(self, found))


def _model_for(dist: str, formula: str, data: Any, options: dict[str, Any]) -> Any:
    if dist not in LAWS["aft"] or dist == "exponential":
        model = ParametricPHModel.from_formula(formula, data, dist=dist, **options)
        if dist != "exponential" or model._level_term:  # only this form has exponential strata
            return model
    return AFTModel.from_formula(formula, data, dist=dist, **options)


def compare_distributions(
    formula: str, data: Any, dists: Sequence[str] | None = None, **kwargs: Any
) -> Any:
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
    fits: dict[str, Any] = {}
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
