"""Checks that the labels in a formula, in its data and in new data mean the same things."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.design.bound_formula import columns_read_by
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.comparisons import compared_labels
from coxformula.formula.expression import Expression
from coxformula.frames.labels import other_spellings
from coxformula.frames.table import Table

_MAX_RESPELT_GROUPS = 20  # of the new groups that are compared with every fitted one


def check_compared_labels(
    expressions: Iterable[Expression], levels: Mapping[str, pd.Index]
) -> None:
    """Report a comparison such as ``arm == 'Drug'`` with a label that the column never has.

    It has the same answer in every row. That is an error if the column has the label in another
    spelling, and a warning otherwise. ``levels`` has the values of each text column, by name.
    """
    for expression in expressions:
        comparisons = compared_labels(expression)
        for column, label in comparisons:
            if column not in levels or label in levels[column]:
                continue

            problem = f"In {expression.label!r}, {label!r} is not among the values of {column!r}"
            spellings = other_spellings(label, levels[column])
            if not spellings:
                warn(
                    f"{problem}: {format_values(levels[column], 12)}. Check its spelling.",
                    DataWarning,
                )
                continue

            compares_all_spellings = all((column, other) in comparisons for other in spellings)
            if not compares_all_spellings:
                raise DataError(
                    f"{problem}, which has {format_values(spellings)}. Write that, or correct the "
                    f"column, as with df[{column!r}].replace({spellings[0]!r}, {label!r})."
                )


def warn_of_respelt_labels(expressions: Iterable[Expression], table: Table) -> None:
    """Warn if new data have another spelling of a label with which the formula compares them.

    That new data lack the label altogether is no cause for a warning.
    """
    for expression in expressions:
        comparisons = compared_labels(expression)
        for column, label in comparisons:
            levels = table.frame_column(column).levels
            if levels is None:
                continue

            spellings = other_spellings(label, levels)
            unmatched = [other for other in spellings if (column, other) not in comparisons]
            if unmatched:
                warn(
                    f"In the new data {column!r} has {format_values(unmatched)}, which "
                    f"{expression.label!r} does not take for {label!r}. If they are the same, "
                    "spell them alike.",
                    DataWarning,
                )


def report_new_groups(
    name: str, new_groups: pd.Index, fitted_groups: pd.Index, has_typical_frailty: bool
) -> None:
    """Report groups in new data that the fit never saw, and that so have no estimated frailty.

    It is an error if one is a fitted group in another spelling, or if the distribution has no
    typical value to use, as with mass points. Otherwise it is a warning.
    """
    for group in new_groups[:_MAX_RESPELT_GROUPS]:
        spellings = other_spellings(group, fitted_groups)
        if spellings:
            raise DataError(
                f"{name!r} has the value {format_values([group])}, which the fit never saw; it had "
                f"{format_values(spellings)}. Give the column the same dtype and spelling as in "
                "the fit."
            )

    if not has_typical_frailty:
        raise DataError(
            f"The fit never saw the group {format_values(new_groups)} of {name!r}, so it does not "
            "know its type. For a new group, pass frailty='marginal'."
        )
    warn(
        f"The fit never saw the group {format_values(new_groups)} of {name!r}, so its own log "
        "frailty is taken to be zero. For a new group, frailty='marginal' averages over the "
        "frailties.",
        DataWarning,
    )


def rounded_identifiers(expressions: Iterable[Expression], table: Table) -> set[str]:
    """The expressions' columns whose floats are too large for their dtype to hold every integer."""
    names = columns_read_by(expressions)
    return {name for name in names if table.frame_column(name).has_inexact_integers()}


def warn_of_rounded_identifiers(names: Iterable[str]) -> None:
    """Warn that rounding may have merged distinct identifiers in these columns."""
    for name in sorted(names):
        warn(
            f"{name.removesuffix('=')!r} names groups or subjects, and holds floats so large that "
            "neighbouring identifiers round to one value, which merges them. Read the column as "
            "text or as integers, as with read_csv(dtype=str); converting it now is too late.",
            DataWarning,
        )
