"""What Cox results say of effects that change with time."""

from __future__ import annotations

import re
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.base.summary import Description
from coxformula.common.messages import critical_value, few, nearest, warn
from coxformula.common.types import Array, Times
from coxformula.cox.heterogeneity import GroupedResults
from coxformula.curves.base import as_times
from coxformula.design.design import Design
from coxformula.design.newdata import NewRows
from coxformula.design.spelling import as_in_model
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import quadratic_forms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def variables_of_columns(design: Design) -> list[frozenset[str]]:
    """For each column of the design, the columns of the data that it is made of."""
    factors = design.plan.factors
    by_term = {
        subterm.term: frozenset(
            name
            for label in subterm.factors
            for name in (factors[label].columns if label in factors else [label])
        )
        for subterm in design.coding.subterms
    }
    return [by_term.get(term, frozenset([term])) for term in design.coding.terms]


def _effect_weights(design: Design, exog: Array | None) -> dict[str, Array]:
    """For each effect, the weights of the coefficients that add up to it.

    Each constant column has an effect. A column under tvc() adds to those of which it is a linear
    function, however they are spelt. If there are none, it has an effect of its own.
    """
    coding = design.coding
    names = coding.effects or coding.names
    varies = np.zeros(len(names), dtype=bool)
    varies[np.flatnonzero(coding.time_columns)] = True  # 0 marks a column outside tvc()
    constant = np.flatnonzero(~varies)
    weights = {names[k]: np.zeros(len(names)) for k in constant}
    for k in constant:
        weights[names[k]][k] = 1
    for j in np.flatnonzero(varies).tolist():
        for name, slope in _effects_of_column(design, exog, j, constant).items():
            weights.setdefault(name, np.zeros(len(names)))[j] = slope
    return weights


def _effects_of_column(
    design: Design, exog: Array | None, j: int, constant: Array
) -> dict[str, float]:
    """The effects to which a column under tvc() adds, with its weight in each."""
    names = design.coding.effects
    variables = variables_of_columns(design)
    partners = [k for k in constant if variables[k] & variables[j]]
    if any(names[k] == names[j] for k in partners):
        return {names[j]: 1.0}
    if exog is None:
        if not partners:
            return {names[j]: 1.0}
        raise ValueError(
            f"{names[j]!r} is spelt in another way outside tvc(), and these results were saved "
            "without the rows that would match the two. Fit the model again."
        )
    # All constant columns, since the data may hold one variable under two names.
    slopes = _exact_slopes(exog[:, j], exog[:, constant])
    if slopes is None:
        return {names[j]: 1.0}
    return {names[k]: slope for k, slope in zip(constant, slopes) if slope}


def _warn_of_separate_effects(design: Design, weights: dict[str, Array], shown: list[str]) -> None:
    """One variable in two forms, only one of which has a constant part, has no one curve."""
    names = design.coding.effects
    variables = variables_of_columns(design)
    if not names:
        return
    constant = {name for name, function in zip(names, design.coding.time_columns) if function == 0}
    of_effect = dict(zip(names, variables))
    others = []
    for other in weights:
        same_variable = [effect for effect in shown if of_effect[effect] == of_effect[other]]
        has_constant_part = other in constant
        differs = any((effect in constant) != has_constant_part for effect in same_variable)
        if other not in shown and differs:
            others.append(other)
    if others:
        warn(
            f"This curve leaves out {few(others)}, which is another function of the same "
            "variable, and does not add to it. For their joint effect, compare the curves of "
            "conditional_survival.",
            InferenceWarning,
        )


def _exact_slopes(column: Array, others: Array) -> Array | None:
    """The column as a constant plus a combination of the others; None if it is no such thing."""
    column = column - column.mean()
    others = others - others.mean(axis=0)
    scale = np.maximum(np.linalg.norm(others, axis=0), 1e-300)
    slopes = np.linalg.lstsq(others / scale, column, rcond=None)[0]
    size = np.linalg.norm(column)
    if np.linalg.norm(column - others / scale @ slopes) > 1e-8 * size:
        return None
    return np.asarray(np.where(np.abs(slopes) > 1e-10 * size, slopes, 0) / scale)


class TimeCourseResults(GroupedResults):
    _keeps = {"effect weights": "_kept_effect_weights"}

    @cached_property
    def _kept_effect_weights(self) -> dict[str, Array] | None:
        design, sample = self._spec.design, self._spec.frame.sample
        if sample is None or not any(design.coding.time_columns):
            return None
        return _effect_weights(design, sample.exog)

    def _require_constant_effects(self, what: str) -> None:
        if any(self._spec.design.coding.time_columns):
            raise NotImplementedError(
                f"Under tvc() the hazard ratio changes with time, so there is no {what}. Use "
                "coefficient_curve, or conditional_survival."
            )

    def _linear(self, new: NewRows) -> Array:
        self._require_constant_effects("one linear predictor")
        return super()._linear(new)

    def _describe(self, alpha: float) -> Description:
        about = super()._describe(alpha)
        if any(self._spec.design.coding.time_columns):
            about.notes.append(
                "An effect at time t is the sum of its terms there; see coefficient_curve."
            )
        return about

    def coefficient_curve(
        self, term: str, times: Times | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect of a variable over time: its coefficient, plus those of its ``tvc()`` terms.

        Parameters
        ----------
        term : str
            A variable, such as "age" or "arm"; or one column of it, such as "arm[T.b]".
        times : array_like, optional
            By default the event times.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, on the log-hazard scale. For a
            variable of several columns, a first column ``coefficient`` names each.
        """
        design, z = self._spec.design, critical_value(alpha)
        weights = self._kept_effect_weights or _effect_weights(design, None)
        terms = {effect: re.sub(r"\[(T\.|S\.)?[^:]*\]", "", effect) for effect in weights}
        name = as_in_model(term, [*terms, *terms.values()])
        shown = [effect for effect in weights if name in (effect, terms[effect])]
        if not shown and term in design.coding.effects:
            column = design.coding.effects.index(term)
            hosts = [effect for effect in weights if weights[effect][column]]
            raise ValueError(
                f"{term!r} is a linear function of {few(hosts)}, and its tvc() term adds to that "
                "effect. Ask for its curve."
            )
        if not shown:
            raise ValueError(f"There is no variable {term!r}. {nearest(term, weights)}")
        _warn_of_separate_effects(design, weights, shown)
        at = (
            np.unique(self._baseline.table.grid.stratum_times) if times is None else as_times(times)
        )
        factors = design.time_factors(at) if design.coding.effects else np.ones((len(at), 1))
        self._warn_of_no_standard_errors()
        frames = []
        for effect in shown:
            rows = factors * weights[effect]
            estimate, se = (
                rows @ self._estimate.params,
                np.sqrt(quadratic_forms(rows, self._estimate.cov)),
            )
            se[self._estimate.has_no_standard_error(rows)] = np.nan
            columns = {
                "estimate": estimate,
                "se": se,
                "lower": estimate - z * se,
                "upper": estimate + z * se,
            }
            frames.append(pd.DataFrame({"coefficient": effect, "time": at, **columns}))
        return pd.concat(frames, ignore_index=True).iloc[:, int(len(shown) == 1) :]

    def plot_coefficient(self, term: str, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw `coefficient_curve` with its band, from the first event to the last.

        Parameters
        ----------
        term : str
        ax : Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        Axes
        """
        from coxformula.graphics.bands import draw_bands

        times = self._baseline.table.grid.stratum_times
        table = self.coefficient_curve(
            term, np.linspace(times.min(), times.max(), 800), alpha
        ).set_index("time")
        bands = (
            dict(iter(table.groupby("coefficient", sort=False)))
            if "coefficient" in table
            else {term: table}
        )
        return draw_bands(ax, bands, "Time", f"Coefficient of {term}")
