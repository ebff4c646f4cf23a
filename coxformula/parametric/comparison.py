"""Several distributions, fitted to the same rows and ranked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from coxformula.base.statsmodels_internals import specification_of
from coxformula.common.messages import (
    HeldWarning,
    check_choice,
    format_values,
    holding_warnings,
    warn,
)
from coxformula.common.types import Data
from coxformula.exceptions import FormulaWarning
from coxformula.parametric.distributions.registry import DISTRIBUTIONS, names_that_take
from coxformula.parametric.model import AFTModel, ParametricPHModel
from coxformula.parametric.results import ParametricResults

_USUAL = ["exponential", "weibull", "lognormal", "loglogistic", "gompertz"]
_ModelClass = type[AFTModel] | type[ParametricPHModel]


def compare_distributions(
    formula: str,
    data: Data,
    dists: Sequence[str] | None = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Fit several distributions to the same rows, and rank them by AIC.

    Parameters
    ----------
    formula : str
    data : DataFrame
    dists : list of str, optional
        By default "exponential", "weibull", "lognormal", "loglogistic" and "gompertz". Any other
        distribution of the two models may be named.
    **kwargs
        For ``from_formula``, such as ``weights``. An option such as ``breaks`` or ``scale`` goes
        only to the distributions that take it.

    Returns
    -------
    DataFrame
        A row a distribution, the best first: the ``model`` class, ``n_params``, ``llf``, ``aic``,
        ``bic`` and ``converged``.

    Notes
    -----
    An offset has one meaning in the whole table. It adds to log time if `AFTModel` has all the
    distributions. Otherwise it adds to the log hazard, and those that only `AFTModel` has are NaN.
    """
    names = _checked_names(dists, kwargs)

    fits: dict[str, tuple[object, ...]] = {}
    warned_by: dict[HeldWarning, list[str]] = {}
    for name, model_class in _model_classes(names, formula, data, kwargs).items():
        with holding_warnings() as held:
            model = model_class.from_formula(formula, data, dist=name, **_keywords_of(name, kwargs))
            fits[name] = _row_of(model.fit())
        for warning in dict.fromkeys(held):
            warned_by.setdefault(warning, []).append(name)

    # Each warning is given once, with the distributions that it concerns unless that is all.
    for (message, category), concerned in warned_by.items():
        prefix = "" if len(concerned) == len(fits) else f"{', '.join(concerned)}: "
        warn(prefix + message, category)
    left_out = [name for name in names if name not in fits]
    if left_out:
        warn(_why_left_out(left_out), FormulaWarning)

    columns = ["model", "n_params", "llf", "aic", "bic", "converged"]
    table = pd.DataFrame(list(fits.values()), list(fits), columns).sort_values("aic", kind="stable")
    return table.reindex(pd.Index([*table.index, *left_out], name="dist"))


def _row_of(fit: ParametricResults) -> tuple[object, ...]:
    return (type(fit.model).__name__, len(fit.params), fit.llf, fit.aic, fit.bic, fit.converged)


def _checked_names(dists: Sequence[str] | None, keywords: dict[str, Any]) -> list[str]:
    if dists is None:
        dists = _USUAL
    elif isinstance(dists, str):
        dists = [dists]
    for keyword in keywords:
        owners = _owners_of(keyword)
        if len(owners) > 1 and keywords[keyword] is None:  # such as scale=None, the default
            continue
        if owners and not set(owners) & set(dists):
            choices = " or ".join(map(repr, owners))
            raise ValueError(f"{keyword} has no effect unless dists has {choices}.")

    all_names = dict.fromkeys([*_USUAL, *DISTRIBUTIONS["aft"], *DISTRIBUTIONS["ph"]])
    return [check_choice("dists", name, all_names) for name in dists]


def _owners_of(keyword: str) -> list[str]:
    """The distributions that have this option. It is empty for a keyword of every model."""
    owners = [name for names in names_that_take(keyword).values() for name in names]
    return list(dict.fromkeys(owners))


def _keywords_of(name: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """The user's keywords, without the options of other distributions."""
    return {
        keyword: value
        for keyword, value in keywords.items()
        if name in _owners_of(keyword) or not _owners_of(keyword)
    }


def _model_classes(
    names: list[str],
    formula: str,
    data: Data,
    keywords: dict[str, Any],
) -> dict[str, _ModelClass]:
    """The model for each distribution. One that cannot take the table's offset is left out."""
    in_aft_form = [name for name in names if name in DISTRIBUTIONS["aft"]]
    all_have_aft_form = len(in_aft_form) == len(names)
    if all_have_aft_form and "exponential" not in names:
        return dict.fromkeys(names, AFTModel)

    with holding_warnings():  # each fit gives them again
        plain_keywords = _keywords_of("exponential", keywords)
        model = ParametricPHModel.from_formula(formula, data, dist="exponential", **plain_keywords)
    bound_formula = specification_of(model).design.formula
    if bound_formula.strata_names:
        # An AFT model's strata have their own scales, and the exponential has none.
        in_aft_form = [name for name in in_aft_form if name != "exponential"]

    if not bound_formula.offsets:
        return {name: AFTModel if name in in_aft_form else ParametricPHModel for name in names}
    offset_is_on_log_time = all_have_aft_form and len(in_aft_form) > 0
    if offset_is_on_log_time:
        return dict.fromkeys(in_aft_form, AFTModel)
    return {name: ParametricPHModel for name in names if name in DISTRIBUTIONS["ph"]}


def _why_left_out(names: list[str]) -> str:
    if names == ["exponential"]:
        return (
            "The offset is taken to add to log time, which the exponential distribution cannot do "
            "with strata, so its row is NaN. Write the strata's variable as an ordinary term."
        )
    return (
        f"The offset is taken to add to the log hazard, which {format_values(names)} cannot do, so "
        "their rows are NaN. For an offset on log time, list only the distributions of AFTModel in "
        "dists."
    )
