"""New data, coded as the fitted data were. Incomplete rows are set aside, and get NaN."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array, Data, Side, Values
from coxformula.design.aliases import Aliases
from coxformula.design.design import Design
from coxformula.design.labels import warn_of_respelt_labels
from coxformula.design.plan import add_exog, side_expressions, side_name
from coxformula.design.rows import Rows
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.formula.expression import Expression
from coxformula.frames.table import Table, has_rows, is_frame
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


@storable("new rows")
@dataclass(eq=False)
class NewRows:
    """Arrays for the complete rows, and where those stand among all rows."""

    index: pd.Index
    known: Array | None
    exog: Array
    offset: Array | None
    strata: Array | None
    start: Array | None = None
    stop: Array | None = None
    labelled: bool = True
    groups: dict[str, Array] = field(default_factory=dict)  # codes by grouping; -1 for a new group
    frailty: str = "none"  # marginal, own or none
    cure_exog: Array | None = None

    @classmethod
    def of_sample(cls, sample: Sample, labelled: bool) -> NewRows:
        return cls(
            sample.index,
            None,
            sample.exog,
            sample.offset,
            sample.strata,
            sample.start,
            sample.stop,
            labelled,
            cure_exog=sample.cure_exog,
        )

    def stratum_codes(self) -> Array:
        return np.zeros(len(self.exog), dtype=np.intp) if self.strata is None else self.strata

    def take(self, rows: Array | slice) -> NewRows:
        """Some of the complete rows."""
        index = self.index if self.known is None else self.index[self.known]
        parts: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        groups = {label: codes[rows] for label, codes in self.groups.items()}
        parts["known"] = None
        return replace(self, **parts, index=index[rows], groups=groups)

    def spread(self, values: Array, filler: float = np.nan) -> Array:
        """Values of the complete rows, laid out over all rows."""
        if self.known is None:
            return values
        out = np.full((len(self.index), *values.shape[1:]), filler, dtype=values.dtype)
        out[self.known] = values
        return out

    def label(self, values: Array, name: str, columns: Any = None) -> Any:
        """A result for all rows, with the input's labels if it had any."""
        if not self.labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=self.index, name=name, copy=False)
        return pd.DataFrame(values, index=self.index, columns=columns, copy=False)


def new_table(design: Design, data: Data, side: Side) -> Table:
    """``side`` holds values for what the fit was given as arrays."""
    plan = design.plan
    table = Table(data) if plan.formula is not None else _table_of_exog(design, data)
    for keyword, value in side.items():
        if value is None:
            continue
        if side_name(keyword) not in plan.columns():
            raise DataError(
                f"{keyword}= is only for a model that was given its {keyword} as an array. "
                "This one has none, or reads it from the columns of the new data."
            )
        if not has_rows(value) and not (isinstance(value, str) and value in table):
            value = [value] * len(table)
        for found in side_expressions(keyword, value, table):
            if found.columns[0] != side_name(keyword) and isinstance(value, str):
                table.add(side_name(keyword), table.whole_column(value))
    return table


def _table_of_exog(design: Design, exog: Data) -> Table:
    labels = list(design.plan.factors)
    is_matrix = side_name("exog") in design.plan.columns()
    if isinstance(exog, pd.Series) and len(labels) == 1 and labels[0] not in exog.index:
        exog = exog.to_frame(labels[0])
    if not is_matrix and (is_frame(exog) or isinstance(exog, pd.Series | Mapping)):
        return Table(exog)
    width = sum(design.coding.widths.values())
    values = np.asarray(exog)
    if is_frame(exog):  # column by column, so that no dtype is forced on another
        given = Table(exog)
        values = np.column_stack([given.numbers(name, "a covariate") for name in given.names])
    if values.ndim < 2:
        values = values.reshape((-1, 1) if width == 1 else (1, -1))
    if values.shape[1] != width:
        raise DataError(f"exog has {values.shape[1]} columns, and the model was given {width}.")
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    table = Table(pd.DataFrame(values, index=index, columns=None if is_matrix else labels))
    if is_matrix:
        add_exog(table, values)
    return table


def read_new_rows(
    design: Design,
    table: Table,
    strata: bool,
    times: bool,
    labelled: bool = True,
    frailty: str = "none",
) -> NewRows:
    """Code the covariates and offsets; the strata and the times too, where they are needed."""
    plan = design.plan
    wanted: list[Expression] = [*plan.factors.values(), *plan.offsets]
    stratum = plan.roles.get("strata")
    if stratum is not None and (strata or stratum.label in design.coding.levels):
        wanted.append(stratum)
    groupings = [g for g in plan.groupings if g.law == "fixed" or frailty == "own"]
    wanted += [g.expression for g in groupings if g.expression]
    clock = {r: e for r, e in plan.roles.items() if times and r in ("start", "stop")}
    wanted += clock.values()
    for name in (name for expression in wanted for name in expression.columns):
        if name.endswith("=") and name not in table:
            raise DataError(
                f"The model was given its {name[:-1]} as an array, so new data need {name}... too."
            )
    rows = Rows(table, "apply")
    rows.drop_incomplete(wanted)
    rows.evaluate(wanted)
    warn_of_respelt_labels(wanted, table)
    rows.read_roles(clock, plan.signed_times)
    for aliases in filter(None, [design.shared_aliases, design.aliases]):
        _set_aside_inestimable(design, aliases, rows)
    start, stop = design.times(rows) if times else (None, None)
    if start is not None and np.any(start > stop):
        where = row_labels(rows.table.index, start > stop)
        raise DataError(f"The start is after the stop in {where} of the new data. Correct them.")
    return NewRows(
        table.index,
        _places(rows.table, table),
        design.exog(rows),
        design.offset(rows),
        design.strata(rows),
        start,
        stop,
        labelled,
        {g.label: design.group_codes(rows, g.expression, g.law) for g in groupings if g.expression},
        frailty,
        design.cure_exog(rows),
    )


def _places(kept: Table, table: Table) -> Array | None:
    if len(kept) == len(table):
        return None
    if table.positions is None or kept.positions is None:
        return kept.positions
    return np.flatnonzero(np.isin(table.positions, kept.positions))


def _set_aside_inestimable(design: Design, aliases: Aliases, rows: Rows) -> None:
    omitted = design.exog(rows, aliases.coding)
    unknown = ~aliases.is_estimable(design.exog(rows, aliases.kept), omitted, design.strata(rows))
    if unknown.any():
        warn(
            f"The prediction is NaN for {row_labels(rows.table.index, unknown)}: the fitted data "
            "hold no such combination of covariates, as with an empty cell, and so cannot tell "
            f"the effect of {few(aliases.coding.names)}. Fit a simpler model to predict there.",
            InferenceWarning,
        )
        rows.drop(unknown, "no estimate")


def read_paths(
    design: Design, data: Data, side: Side, id: Values, frailty: str
) -> tuple[NewRows, Array, Any]:
    """Start-stop rows, each row's subject as a code, and the subjects' labels."""
    if design.plan.formula is None or "start" not in design.plan.roles:
        raise DataError(
            "id= follows start-stop rows, so the fit needs a formula with "
            "Surv(start, stop, event). split_episodes makes such rows."
        )
    table = new_table(design, data, side)
    found = side_expressions("id", id, table)
    if len(found) != 1:
        raise DataError(f"id must be one column; got {len(found)}.")
    new = read_new_rows(design, table, strata=True, times=True, frailty=frailty)
    column = table.column(found[0].columns[0]).as_category()
    incomplete = new.spread(np.zeros(len(new.exog), dtype=bool), True) | (column.values < 0)
    if incomplete.any():
        raise DataError(
            f"A covariate path has a missing value in {row_labels(table.index, incomplete)}, which "
            "would leave a gap. Fill it, or leave the subject out."
        )
    subjects, first_seen = pd.factorize(column.values)
    labels = column.levels[first_seen].rename(found[0].label)
    assert new.stop is not None
    histories = Histories(subjects, new.start, new.stop, design.plan.time_tol)
    for name, sign in (("a gap", 1), ("an overlap", -1)):
        if len(later := histories.pairs[1][histories.gaps == sign]):
            raise DataError(
                f"The covariate path of id {few(labels[np.unique(subjects[later])])} has {name} "
                f"before {row_labels(new.index, later)}. Each row of a path must start where the "
                "one before it stops."
            )
    return new, subjects, labels


def read_cure_rows(design: Design, data: Data) -> NewRows:
    """Just the variables of the cure's formula."""
    table, plan = Table(data), design.plan
    wanted = [plan.factors[label] for term in plan.cure_terms or () for label in term]
    rows = Rows(table, "apply")
    rows.drop_incomplete(wanted)
    rows.evaluate(wanted)
    warn_of_respelt_labels(wanted, table)
    return NewRows(
        table.index,
        rows.table.positions,
        np.zeros((len(rows.table), 0)),
        None,
        None,
        cure_exog=design.cure_exog(rows),
    )
