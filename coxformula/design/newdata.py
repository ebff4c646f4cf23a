"""New data for predictions, coded as the fitted data were.

A row with a missing value is set aside while the prediction is computed, and gets NaN.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array, Data, KeywordColumns, Values
from coxformula.design.aliases import Aliases
from coxformula.design.bound_formula import columns_read_by
from coxformula.design.design import Design
from coxformula.design.keywords import add_exog, keyword_column_name, keyword_expressions
from coxformula.design.labels import warn_of_respelt_labels
from coxformula.design.rows import EvaluatedRows
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.formula.expression import Expression
from coxformula.frames.sources import has_rows, is_frame
from coxformula.frames.table import Table
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


@storable("new rows")
@dataclass(eq=False)
class NewRows:
    """The arrays of new data. They cover the complete rows, which are n_complete of n_rows.

    Attributes
    ----------
    index : Index, shape (n_rows,)
        The labels of all rows, complete or not.
    complete_rows : ndarray of int, shape (n_complete,), or None
        The positions of the complete rows among all rows. None if every row is complete.
    exog : ndarray, shape (n_complete, n_columns)
        The design matrix.
    offset, strata, start, stop : ndarray, shape (n_complete,), or None
        The offsets, the codes of the strata, and the times. Each is None if the model has none,
        or if the prediction does not need it.
    has_pandas_labels : bool
        Whether results carry pandas labels.
    groups : dict of ndarray, shape (n_complete,)
        The group codes of each ``absorb()`` or frailty term, by the term's label. A group that the
        fit never saw has -1.
    frailty : {"none", "own", "marginal"}
        Whether the prediction leaves the frailty out, uses the estimate for each row's group, or
        averages over the frailty's distribution.
    cure_exog : ndarray, shape (n_complete, n_cure_params), or None
        The design matrix of the cure fraction.
    """

    index: pd.Index
    complete_rows: Array | None
    exog: Array
    offset: Array | None
    strata: Array | None
    start: Array | None = None
    stop: Array | None = None
    has_pandas_labels: bool = True
    groups: dict[str, Array] = field(default_factory=dict)
    frailty: str = "none"
    cure_exog: Array | None = None

    @classmethod
    def of_sample(cls, sample: Sample, labelled: bool) -> NewRows:
        """The fitted rows, for a prediction without new data."""
        return cls(
            index=sample.index,
            complete_rows=None,
            exog=sample.exog,
            offset=sample.offset,
            strata=sample.strata,
            start=sample.start,
            stop=sample.stop,
            has_pandas_labels=labelled,
            cure_exog=sample.cure_exog,
        )

    def stratum_codes(self) -> Array:
        """The stratum of each complete row, shape (n_complete,); 0 if there are no strata."""
        return np.zeros(len(self.exog), dtype=np.intp) if self.strata is None else self.strata

    def take(self, rows: Array | slice) -> NewRows:
        """Some of the complete rows, by their positions among the complete rows."""

        def take_optional(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        complete_index = (
            self.index if self.complete_rows is None else self.index[self.complete_rows]
        )
        return replace(
            self,
            index=complete_index[rows],
            complete_rows=None,
            exog=self.exog[rows],
            offset=take_optional(self.offset),
            strata=take_optional(self.strata),
            start=take_optional(self.start),
            stop=take_optional(self.stop),
            groups={label: codes[rows] for label, codes in self.groups.items()},
            cure_exog=take_optional(self.cure_exog),
        )

    def expand_to_all_rows(self, values: Array, fill_value: float = np.nan) -> Array:
        """From shape (n_complete, ...) to (n_rows, ...), with ``fill_value`` elsewhere."""
        if self.complete_rows is None:
            return values
        expanded = np.full((len(self.index), *values.shape[1:]), fill_value, dtype=values.dtype)
        expanded[self.complete_rows] = values
        return expanded

    def with_labels(self, values: Array, name: str, columns: Any = None) -> Any:
        """A result of shape (n_rows, ...) as a Series or DataFrame, if results carry labels."""
        if not self.has_pandas_labels:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=self.index, name=name, copy=False)
        return pd.DataFrame(values, index=self.index, columns=columns, copy=False)


def new_table(design: Design, data: Data, keyword_columns: KeywordColumns) -> Table:
    """The new data as a table with the columns that the fitted model reads.

    ``keyword_columns`` has new values for what the fit was given as arrays, such as ``offset=``.
    Each is an array, a column's name, or one value for all rows.
    """
    formula = design.formula
    table = _table_of_exog(design, data) if formula.text is None else Table(data)

    for keyword, value in keyword_columns.items():
        if value is None:
            continue
        column_name = keyword_column_name(keyword)
        if column_name not in formula.columns():
            raise DataError(
                f"{keyword}= is only for a model that was given its {keyword} as an array. "
                "This one has none, or reads it from the columns of the new data."
            )

        if isinstance(value, str) and value in table:
            table.add(column_name, table.frame_column(value))
        else:
            values = value if has_rows(value) else [value] * len(table)
            keyword_expressions(keyword, values, table)  # adds the columns to the table
    return table


def _table_of_exog(design: Design, exog: Data) -> Table:
    """The new covariates of a model without a formula, as a table.

    They are matched by name if both they and the fitted covariates have names, else by position.
    """
    labels = list(design.formula.factors)
    was_matrix = keyword_column_name("exog") in design.formula.columns()

    # A Series is one row if its index names the covariates. Here it is the only covariate.
    if isinstance(exog, pd.Series) and len(labels) == 1 and labels[0] not in exog.index:
        exog = exog.to_frame(labels[0])
    has_names = is_frame(exog) or isinstance(exog, pd.Series | Mapping)
    if has_names and not was_matrix:
        return Table(exog)

    matrix = _as_matrix(exog, n_columns=sum(design.coding.widths.values()))
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    if not was_matrix:
        return Table(pd.DataFrame(matrix, index=index, columns=labels))
    table = Table(pd.DataFrame(matrix, index=index))
    add_exog(table, matrix)
    return table


def _as_matrix(exog: Data, n_columns: int) -> Array:
    """Covariates as an array of shape (n_rows, n_columns)."""
    matrix = np.asarray(exog)
    if is_frame(exog):  # column by column, so that no dtype is forced on another
        table = Table(exog)
        matrix = np.column_stack([table.numbers(name, "a covariate") for name in table.names])

    if matrix.ndim < 2:  # a vector is the only column, or else one row
        matrix = matrix.reshape(-1, 1) if n_columns == 1 else matrix.reshape(1, -1)
    if matrix.shape[1] != n_columns:
        raise DataError(f"exog has {matrix.shape[1]} columns, and the model was given {n_columns}.")
    return matrix


def read_new_rows(
    design: Design,
    table: Table,
    strata: bool,
    times: bool,
    labelled: bool = True,
    frailty: str = "none",
) -> NewRows:
    """Code new data. They need only the columns that the prediction uses.

    Parameters
    ----------
    design : Design
        The design of the fit.
    table : Table
        The new data, from ``new_table``.
    strata, times : bool
        Whether the prediction needs each row's stratum, and its start and stop. Strata that have
        columns in the design matrix are always read.
    labelled, frailty
        As in ``NewRows``. The groups of a frailty are read only for "own".
    """
    formula = design.formula

    expressions = [*formula.factors.values(), *formula.offsets]
    stratum = formula.roles.get("strata")
    if stratum is not None and (strata or stratum.label in design.coding.levels):
        expressions.append(stratum)

    group_terms = []
    for term in formula.group_terms:
        if term.expression is not None and (isinstance(term, FixedEffects) or frailty == "own"):
            group_terms.append(term)
            expressions.append(term.expression)

    time_roles = {}
    if times:
        time_roles = {
            role: time for role, time in formula.roles.items() if role in ("start", "stop")
        }
        expressions += time_roles.values()

    _require_keyword_arrays(expressions, table)
    rows = EvaluatedRows.for_prediction(expressions, table)
    warn_of_respelt_labels(expressions, table)
    rows.read_roles(time_roles, formula.allows_negative_times)
    for aliases in (design.shared_aliases, design.aliases):
        if aliases is not None:
            _drop_inestimable_rows(design, aliases, rows)

    start = stop = None
    if times:
        start, stop = design.times(rows)
        if start is not None and np.any(start > stop):
            where = row_labels(rows.table.index, start > stop)
            raise DataError(
                f"The start is after the stop in {where} of the new data. Correct them."
            )

    return NewRows(
        index=table.index,
        complete_rows=_positions_within(rows.table, table),
        exog=design.exog(rows),
        offset=design.offset(rows),
        strata=design.strata(rows),
        start=start,
        stop=stop,
        has_pandas_labels=labelled,
        groups={term.label: design.new_group_codes(rows, term) for term in group_terms},
        frailty=frailty,
        cure_exog=design.cure_exog(rows),
    )


def _require_keyword_arrays(expressions: Iterable[Expression], table: Table) -> None:
    """Refuse new data that lack a variable which the fit was given as an array."""
    for name in columns_read_by(expressions):
        if name.endswith("=") and name not in table:
            keyword = name.removesuffix("=")
            raise DataError(
                f"The model was given its {keyword} as an array, so new data need {name}... too."
            )


def _positions_within(part: Table, whole: Table) -> Array | None:
    """The positions of the rows of ``part`` among those of ``whole``; None if it has them all."""
    if len(part) == len(whole):
        return None
    if whole.positions is None or part.positions is None:
        return part.positions
    return np.flatnonzero(np.isin(whole.positions, part.positions))


def _drop_inestimable_rows(design: Design, aliases: Aliases, rows: EvaluatedRows) -> None:
    """Drop, with a warning, the rows whose prediction depends on which columns were omitted."""
    omitted_exog = design.exog(rows, aliases.omitted_coding)
    is_inestimable = ~aliases.is_estimable(
        kept=design.exog(rows, aliases.kept_coding),
        omitted=omitted_exog,
        strata=design.strata(rows),
    )
    if is_inestimable.any():
        where = row_labels(rows.table.index, is_inestimable)
        warn(
            f"The prediction is NaN for {where}: the fitted data hold no such combination of "
            "covariates, as with an empty cell, and so cannot tell the effect of "
            f"{format_values(aliases.omitted_coding.names)}. Fit a simpler model to predict there.",
            InferenceWarning,
        )
        rows.drop(is_inestimable, "no estimate")


class CovariatePaths(NamedTuple):
    """The values of time-dependent covariates for some subjects, as start-stop rows.

    Attributes
    ----------
    rows : NewRows
        The rows, all of them complete.
    subjects : ndarray of int, shape (n_rows,)
        Each row's subject, numbered in order of first appearance.
    labels : Index, shape (n_subjects,)
        The subjects' identifiers.
    """

    rows: NewRows
    subjects: Array
    labels: pd.Index


def read_paths(
    design: Design, data: Data, keyword_columns: KeywordColumns, id: Values, frailty: str
) -> CovariatePaths:
    """Code new start-stop rows, which must form one unbroken path for each value of ``id``."""
    if design.formula.text is None or "start" not in design.formula.roles:
        raise DataError(
            "id= follows start-stop rows, so the fit needs a formula with "
            "Surv(start, stop, event). split_episodes makes such rows."
        )

    table = new_table(design, data, keyword_columns)
    id_expressions = keyword_expressions("id", id, table)
    if len(id_expressions) != 1:
        raise DataError(f"id must be one column; got {len(id_expressions)}.")
    id_expression = id_expressions[0]

    new = read_new_rows(design, table, strata=True, times=True, frailty=frailty)
    id_column = table.column(id_expression.columns[0]).as_category()
    is_incomplete = new.expand_to_all_rows(np.zeros(len(new.exog), dtype=bool), fill_value=True)
    is_incomplete |= id_column.values < 0
    if is_incomplete.any():
        where = row_labels(table.index, is_incomplete)
        raise DataError(
            f"A covariate path has a missing value in {where}, which "
            "would leave a gap. Fill it, or leave the subject out."
        )

    subjects, level_of_subject = pd.factorize(id_column.values)
    labels = id_column.levels[level_of_subject].rename(id_expression.label)
    paths = CovariatePaths(new, subjects, labels)
    _check_unbroken(paths, design.formula.time_tol)
    return paths


def _check_unbroken(paths: CovariatePaths, time_tol: float) -> None:
    """Refuse a path in which a row does not start where the one before it stops."""
    assert paths.rows.stop is not None
    histories = Histories(paths.subjects, paths.rows.start, paths.rows.stop, time_tol)
    _, later = histories.pairs

    for fault, sign_of_gap in (("a gap", 1), ("an overlap", -1)):
        faulty_rows = later[histories.gaps == sign_of_gap]
        if len(faulty_rows) > 0:
            identifiers = paths.labels[np.unique(paths.subjects[faulty_rows])]
            raise DataError(
                f"The covariate path of id {format_values(identifiers)} has {fault} before "
                f"{row_labels(paths.rows.index, faulty_rows)}. Each row of a path must start where "
                "the one before it stops."
            )


def read_cure_rows(design: Design, data: Data) -> NewRows:
    """Code new data for the cure fraction alone. They need no other covariates."""
    formula = design.formula
    table = Table(data)
    cure_terms = [] if formula.cure_terms is None else formula.cure_terms
    expressions = [formula.factors[label] for term in cure_terms for label in term]

    rows = EvaluatedRows.for_prediction(expressions, table)
    warn_of_respelt_labels(expressions, table)
    return NewRows(
        index=table.index,
        complete_rows=rows.table.positions,
        exog=np.zeros((len(rows.table), 0)),
        offset=None,
        strata=None,
        cure_exog=design.cure_exog(rows),
    )
