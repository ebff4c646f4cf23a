"""Time-varying coefficients: the functions of time in ``tvc(x, g(t))``.

The term adds x (b_1 g_1(t) + ... + b_k g_k(t)) to the linear predictor, where g_1 to g_k are the
columns of g. The design matrix holds x once for each of them. The coding says which g_j goes with
each column, and a fit multiplies the two at every event time.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.design.coding import Coding
from coxformula.design.terms.features import Estimator, Feature
from coxformula.exceptions import DataError, FormulaError
from coxformula.formula.expression import Expression
from coxformula.formula.lexer import Code
from coxformula.formula.scope import Scope
from coxformula.frames.column import Column
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.storage import storable

_N_TRIAL_TIMES = 2000  # about how many event times are used for a first check of g's width


@storable("time term")
@dataclass(eq=False)
class TimeVaryingTerm:
    """One term ``tvc(x, g(t))``.

    Attributes
    ----------
    variable : str
        The label of x.
    function : Expression
        The function g, which reads one column, "t".
    has_constant_effect : bool
        Whether x is also a term of its own. A categorical g then has no column for its first level.
    levels : Index or None
        The levels of a categorical g, such as ``cut(t, ...)``, once ``learn`` has found them.
    """

    variable: str
    function: Expression
    has_constant_effect: bool
    levels: pd.Index | None = None

    @classmethod
    def bind(
        cls,
        codes: tuple[Code, Code],
        main_effects: list[str],
        table: Table,
        namespace: Mapping[str, Any],
    ) -> TimeVaryingTerm:
        """Bind the names in g, which must depend on t and on no column of the data.

        ``codes`` has x and g. ``main_effects`` has the Python code of each variable that is a
        term of its own.
        """
        variable, function = codes
        for reference in Expression(function.label, function.python).program.references:
            if reference.use != "function" and reference.name != "t" and reference.name in table:
                raise FormulaError(
                    f"In tvc({variable.label}, {function.label}), {reference.name!r} is a column, "
                    "and the function may use only t, the analysis time. For a time-dependent "
                    "covariate, build start-stop rows with merge_episodes."
                )

        expression = Expression.bind(function, Table({"t": np.zeros(0)}), namespace)
        if not expression.columns:
            raise FormulaError(
                f"In tvc(), {function.label!r} must be a function of t, such as log(t)."
            )
        return cls(variable.label, expression, has_constant_effect=variable.python in main_effects)

    @property
    def feature(self) -> Feature:
        return Feature.TIME_VARYING_COEFFICIENTS

    @property
    def description(self) -> str:
        return f"tvc({self.variable}, {self.function.label})"

    def alternative(self, estimator: Estimator | None) -> str:
        return (
            "Here, cut the rows at a few times with split_episodes, and interact with the episode."
        )

    def learn(self, event_times: Array) -> list[str]:
        """Learn g's knots or levels from the event times; return a name suffix for each column."""
        if len(event_times) > _N_TRIAL_TIMES:
            # A few times show cheaply whether g has far too many columns.
            trial_times = event_times[:: len(event_times) // _N_TRIAL_TIMES]
            trial_function = replace(self.function, states=Scope())
            with suppress(FormulaError):  # g may still work on all the times
                self._check_width(trial_function.evaluate(Table({"t": trial_times}), "learn"))

        column = self.function.evaluate(Table({"t": event_times}), "learn")
        self._check_width(column)
        if not self.function.is_row_by_row:
            raise FormulaError(f"In tvc(), {self.function.label!r} must depend on each time alone.")

        if column.levels is not None:
            counts = LevelCounts.of(column.without_missing())
            self.levels = counts.final_levels(self.function.label, keep_unused=False)
            return [f"[{level}]" for level in self.levels[self._first_coded_level :]]

        width = column.values[0].size
        return [""] if width == 1 else [f"[{number}]" for number in range(width)]

    @property
    def _first_coded_level(self) -> int:
        return 1 if self.has_constant_effect else 0

    def _check_width(self, column: Column) -> None:
        width = column.values[0].size if column.levels is None else len(column.levels)
        check_size(
            "time_functions",
            width,
            f"Columns of {self.function.label!r} in tvc()",
            "A spline with 3 to 5 degrees of freedom usually suffices.",
        )

    def values(self, times: Array) -> Array:
        """The columns of g at some times, shape (n_times, k)."""
        column = self.function.evaluate(Table({"t": times}), "apply")

        if self.levels is None:
            values = column.values.reshape(len(times), -1).astype(float)
            is_undefined = ~np.isfinite(values).all(axis=1)
            if column.missing is not None:
                is_undefined |= column.missing
        else:
            # A missing value has the code -1, which picks the -1 that is appended here.
            fitted_code_of_level = np.append(find_levels(self.levels, column.levels), -1)
            codes = fitted_code_of_level[column.values]
            values = np.eye(len(self.levels))[codes, self._first_coded_level :]
            is_undefined = codes < 0

        if is_undefined.any():
            raise DataError(
                f"In tvc(), {self.function.label!r} has no finite or fitted value at t = "
                f"{format_values(times[is_undefined], 3)}. Choose a function that covers every "
                "time, such as log(t + 1)."
            )
        return values


def with_time_columns(
    coding: Coding, terms: Mapping[str, TimeVaryingTerm], event_times: Array
) -> Coding:
    """The coding with each column of a ``tvc()`` term repeated, once for each column of its g.

    The terms learn from the event times here. The columns of all their functions are numbered
    from 1, in the order of ``terms``; 0 stands for the constant.
    """
    suffixes = {}
    first_function = {}
    n_functions = 1
    for label, time_term in terms.items():
        suffixes[label] = time_term.learn(event_times)
        first_function[label] = n_functions
        n_functions += len(suffixes[label])

    # A model term, such as tvc(x, g):z, has at most one tvc() among its variables.
    tvc_of_term = {}
    for subterm in coding.subterms:
        for label in subterm.factors:
            if label in terms:
                tvc_of_term[subterm.term] = label

    source_columns = []
    names = []
    time_columns = []
    effects = []
    for column, (name, term) in enumerate(zip(coding.names, coding.column_terms)):
        if term not in tvc_of_term:
            source_columns.append(column)
            names.append(name)
            time_columns.append(0)
            effects.append(name)
            continue

        label = tvc_of_term[term]
        for function, suffix in enumerate(suffixes[label], start=first_function[label]):
            source_columns.append(column)
            names.append(name + suffix)
            time_columns.append(function)
            effects.append(name.replace(label, terms[label].variable))

    repeated = coding.select(source_columns)
    return replace(repeated, names=names, time_function_index=time_columns, tvc_covariates=effects)


def time_factors(coding: Coding, terms: Mapping[str, TimeVaryingTerm], times: Array) -> Array:
    """The function of time that multiplies each design column, shape (n_times, n_columns)."""
    distinct_times, time_codes = unique_and_ranks(times)
    constant = np.ones(len(distinct_times))
    functions = np.column_stack(
        [constant, *(term.values(distinct_times) for term in terms.values())]
    )
    return functions[:, coding.time_function_index].take(time_codes, axis=0)
