"""Checks that the labels of a formula, of its data and of new data mean the same things."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.comparisons import compared_labels
from coxformula.formula.expression import Expression
from coxformula.frames.labels import other_spellings
from coxformula.frames.table import Table


def check_compared_labels(
    expressions: Iterable[Expression], levels: Mapping[str, pd.Index]
) -> None:
    """A comparison with a label that never occurs has the same answer in every row.

    ``levels`` has the values of each column of text.
    """
    for expression in expressions:
        comparisons = compared_labels(expression)
        for column, label in comparisons:
            if column not in levels or label in levels[column]:
                continue
            others = other_spellings(label, levels[column])
            if others and all((column, other) in comparisons for other in others):
                continue  # the formula allows for both spellings
            problem = f"In {expression.label!r}, {label!r} is not among the values of {column!r}"
            if others:
                raise DataError(
                    f"{problem}, which has {few(others)}. Write that, or correct the column, as "
                    f"with df[{column!r}].replace({others[0]!r}, {label!r})."
                )
            warn(f"{problem}: {few(levels[column], 12)}. Check its spelling.", DataWarning)


def warn_of_respelt_labels(expressions: Iterable[Expression], table: Table) -> None:
    """New data may well lack a label. They should not hold it in another spelling."""
    for expression in expressions:
        comparisons = compared_labels(expression)
        for column, label in comparisons:
            levels = table.whole_column(column).levels
            others = [] if levels is None else other_spellings(label, levels)
            others = [other for other in others if (column, other) not in comparisons]
            if others:
                warn(
                    f"In the new data {column!r} has {few(others)}, which {expression.label!r} "
                    f"does not take for {label!r}. If they are the same, spell them alike.",
                    DataWarning,
                )


def report_new_groups(
    name: str, new_groups: pd.Index, fitted_groups: pd.Index, has_typical_frailty: bool
) -> None:
    """Groups that have no estimated frailty, as the fit never saw them."""
    for group in new_groups[:20]:
        if others := other_spellings(group, fitted_groups):
            raise DataError(
                f"{name!r} has the value {few([group])}, which the fit never saw; it had "
                f"{few(others)}. Give the column the same dtype and spelling as in the fit."
            )
    if not has_typical_frailty:
        raise DataError(
            f"The fit never saw the group {few(new_groups)} of {name!r}, so it does not know its "
            "type. For a new group, pass frailty='marginal'."
        )
    warn(
        f"The fit never saw the group {few(new_groups)} of {name!r}, so its own log frailty is "
        "taken to be zero. For a new group, frailty='marginal' averages over the frailties.",
        DataWarning,
    )


def rounded_identifiers(expressions: Iterable[Expression], table: Table) -> set[str]:
    """The columns of floats that are too large for their dtype to hold every whole number."""
    names = {name for expression in expressions for name in expression.columns}
    return {name for name in names if table.whole_column(name).skips_whole_numbers()}


def warn_of_rounded_identifiers(names: Iterable[str]) -> None:
    for name in sorted(names):
        warn(
            f"{name.removesuffix('=')!r} names groups or subjects, and holds floats so large that "
            "neighbouring identifiers round to one value, which merges them. Read the column as "
            "text or as integers, as with read_csv(dtype=str); converting it now is too late.",
            DataWarning,
        )
