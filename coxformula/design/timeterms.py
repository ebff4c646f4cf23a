"""The functions of time in ``tvc(x, g(t))``.

The design matrix holds x once for each column of g. The coding says which column of g goes with
each, and a fit multiplies the two at every event time.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.design.coding import Coding
from coxformula.exceptions import DataError, FormulaError
from coxformula.formula.expression import Expression
from coxformula.formula.lexer import Code
from coxformula.formula.scope import Scope
from coxformula.frames.column import Column
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table
from coxformula.numerics.ranking import ranked
from coxformula.storage import storable

_PROBED_TIMES = 2000


@storable("time term")
@dataclass(eq=False)
class TimeTerm:
    variable: str
    function: Expression  # of the one column t
    has_constant_effect: bool  # the variable is also a term of its own
    levels: Any = None  # where the function is a factor

    @classmethod
    def bind(
        cls, codes: tuple[Code, Code], terms: list[str], table: Table, namespace: Mapping[str, Any]
    ) -> TimeTerm:
        variable, function = codes
        used = Expression(function.label, function.python).program.references
        if columns := [
            r.name for r in used if r.use != "function" and r.name != "t" and r.name in table
        ]:
            raise FormulaError(
                f"In tvc({variable.label}, {function.label}), {columns[0]!r} is a column, and the "
                "function may use only t, the time of the analysis. For a covariate that changes "
                "at each subject's own time, build start-stop rows with merge_episodes."
            )
        bound = Expression.bind(function, Table({"t": np.zeros(0)}), namespace)
        if not bound.columns:
            raise FormulaError(
                f"In tvc(), {function.label!r} must be a function of t, such as log(t)."
            )
        return cls(variable.label, bound, variable.python in terms)

    def learn(self, event_times: Array) -> list[str]:
        """Place any knots among the event times. Gives a suffix for each column's name."""
        if len(event_times) > _PROBED_TIMES:  # a few times show the width, at little cost
            some_times = Table({"t": event_times[:: len(event_times) // _PROBED_TIMES]})
            with suppress(FormulaError):  # all the times may still do
                self._check_width(
                    replace(self.function, states=Scope()).evaluate(some_times, "learn")
                )
        column = self.function.evaluate(Table({"t": event_times}), "learn")
        self._check_width(column)
        if not self.function.portable:
            raise FormulaError(f"In tvc(), {self.function.label!r} must depend on each time alone.")
        if column.levels is not None:
            self.levels = LevelCounts.of(column.known()).final_levels(self.function.label, False)
            return [f"[{level}]" for level in self.levels[int(self.has_constant_effect) :]]
        width = column.values[0].size
        return [""] if width == 1 else [f"[{place}]" for place in range(width)]

    def _check_width(self, column: Column) -> None:
        check_size(
            "time_functions",
            column.values[0].size if column.levels is None else len(column.levels),
            f"Columns of {self.function.label!r} in tvc()",
            "A spline with 3 to 5 degrees of freedom usually suffices.",
        )

    def values(self, times: Array) -> Array:
        """A row a time."""
        column, label = self.function.evaluate(Table({"t": times}), "apply"), self.function.label
        if self.levels is None:
            values = column.values.reshape(len(times), -1).astype(float)
            is_unknown = ~np.isfinite(values).all(axis=1) | (
                False if column.missing is None else column.missing
            )
        else:
            codes = np.append(find_levels(self.levels, column.levels), -1)[column.values]
            values, is_unknown = (
                np.eye(len(self.levels))[codes, self.has_constant_effect :],
                codes < 0,
            )
        if is_unknown.any():
            raise DataError(
                f"In tvc(), {label!r} has no finite or fitted value at t = "
                f"{few(times[is_unknown], 3)}. Choose a function that covers every time, such as "
                "log(t + 1)."
            )
        return values


def with_time_columns(coding: Coding, terms: Mapping[str, TimeTerm], event_times: Array) -> Coding:
    """Repeat each column of a tvc() term for the columns of its function."""
    suffixes = {label: term.learn(event_times) for label, term in terms.items()}
    firsts = dict(zip(suffixes, np.cumsum([1, *map(len, suffixes.values())]).tolist()))
    owners = {s.term: label for s in coding.subterms for label in s.factors if label in terms}
    columns: list[tuple[Any, ...]] = []
    for place, (name, term) in enumerate(zip(coding.names, coding.terms)):
        if (label := owners.get(term)) is None:
            columns.append((place, name, 0, name))
        else:
            effect = name.replace(label, terms[label].variable)
            columns += [
                (place, name + end, firsts[label] + k, effect)
                for k, end in enumerate(suffixes[label])
            ]
    places, names, time_columns, effects = ([column[k] for column in columns] for k in range(4))
    return replace(coding.select(places), names=names, time_columns=time_columns, effects=effects)


def time_factors(coding: Coding, terms: Mapping[str, TimeTerm], times: Array) -> Array:
    """What multiplies each design column at each time: a row a time."""
    distinct, codes = ranked(times)
    basis = np.column_stack(
        [np.ones(len(distinct)), *(term.values(distinct) for term in terms.values())]
    )
    return basis[:, coding.time_columns].take(codes, axis=0)
