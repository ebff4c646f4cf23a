"""A formula whose right side names groups, as for Kaplan-Meier curves and the log-rank test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array, Data
from coxformula.design.binding import bind_formula
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.design import Design, combination_labels
from coxformula.design.frame import read_rows
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.summary import check_finite_levels
from coxformula.design.terms.features import Estimator
from coxformula.exceptions import FormulaError, InferenceWarning
from coxformula.frames import roles
from coxformula.frames.column import Column, cross_categories
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table
from coxformula.inference.sandwich import few_clusters_warning, require_two_clusters
from coxformula.risksets.sample import Sample


@dataclass
class GroupedSample:
    """The rows of a nonparametric estimator, divided into the groups that it compares.

    Attributes
    ----------
    design : Design
        What was learned from the data.
    sample : Sample
        The rows. Equal rows may have been merged into one, which has their total weight.
    groups : ndarray of int, shape (n_rows,)
        Each row's group, as a position in ``labels``.
    labels : Index, shape (n_groups,)
        The groups' labels.
    """

    design: Design
    sample: Sample
    groups: Array
    labels: pd.Index

    def robust_note(self) -> str:
        """A sentence that says which units the robust variance treats as independent.

        Call it only once, since it also warns if there are few clusters.
        """
        formula = self.design.formula
        cluster_variables = formula.clusters if formula.clusters else formula.role_expressions("id")
        if not cluster_variables:
            if "start" in formula.roles:
                return "Standard errors are robust, with each row as a subject of its own; see id=."
            return "Standard errors are robust."

        label = cluster_variables[0].label
        n_clusters = int(self.sample.clusters[0].max()) + 1
        require_two_clusters(n_clusters, label)
        message = few_clusters_warning(n_clusters)
        if message:
            warn(message, InferenceWarning)
        return f"Standard errors are clustered by {label!r}, with {n_clusters:,} clusters."


def read_groups(
    formula: str,
    data: Data,
    data_options: DataOptions,
    is_test: bool,
    estimator: Estimator | None = None,
) -> GroupedSample:
    """Read the rows, and divide them by the combinations of the variables on the right side.

    In a test, ``strata()`` stratifies. For curves, it is one more grouping variable.
    """
    table = Table(data, data_options.subset)
    bound_formula = bind_formula(formula, table, data_options)
    check_group_formula(bound_formula, is_test)

    # Without a column of current states, they follow from each subject's earlier rows.
    infers_states = bound_formula.state_options is not None and "state" not in bound_formula.roles
    design_options = DesignOptions(
        estimator=estimator,
        needs_events=is_test,
        keeps_table=False,
        needs_subjects=infers_states,
    )
    frame, rows = read_rows(
        replace(bound_formula, terms=[]), table, design_options
    )  # no design matrix is needed

    variables = {
        label: rows.columns[expression] for label, expression in bound_formula.factors.items()
    }
    strata = (
        rows.columns[bound_formula.roles["strata"]] if "strata" in bound_formula.roles else None
    )
    return divide_into_groups(
        design=frame.design,
        sample=_with_default_clusters(frame.design, frame.rows_in_memory(), is_test),
        columns=variables,
        strata=strata,
        is_test=is_test,
    )


def check_group_formula(formula: BoundFormula, is_test: bool) -> None:
    """Refuse the special terms that have no meaning where the right side names groups."""
    max_clusters = 0 if is_test else 1
    if formula.offsets or formula.interacted_strata or len(formula.clusters) > max_clusters:
        refused_cluster = "cluster()" if is_test else "second cluster"
        raise FormulaError(
            "Here the right side names groups, and takes no offset(), interaction with strata(), "
            f"or {refused_cluster}. CoxPHModel takes those."
        )


def _with_default_clusters(design: Design, sample: Sample, is_test: bool) -> Sample:
    """The sample clustered by subject or by row, if a robust variance is needed without asking.

    It is needed for recurrent events, and for sampling weights; in a test, only with ``id``.
    """
    if sample.clusters or design.states is not None:
        return sample

    has_subjects = sample.subjects is not None
    is_robust_for_weights = design.has_fractional_weights and (has_subjects or not is_test)
    if not design.has_repeated_events and not is_robust_for_weights:
        return sample

    clusters = np.arange(len(sample)) if sample.subjects is None else sample.subjects
    return replace(sample, clusters=[clusters])


def divide_into_groups(
    design: Design,
    sample: Sample,
    columns: dict[str, Column],
    strata: Column | None,
    is_test: bool,
) -> GroupedSample:
    """Divide a sample into one group for each combination of the variables that occurs.

    ``columns`` has the grouping variables by label. Unless ``is_test``, the ``strata`` group too.
    """
    for label, column in columns.items():
        if column.kind == "date":  # this raises, with advice on dates
            roles.as_numbers(column, label, "a group without C()", sample.index)
        if np.ndim(column.values) > 1:
            raise FormulaError(f"{label!r} has several columns, and cannot name groups.")

    names = list(columns)
    variables = list(columns.values())
    if not is_test and strata is not None:
        names += design.formula.strata_names
        variables += _uncrossed(strata)

    if not variables:
        sample, groups = sample.aggregate(np.zeros(len(sample), dtype=np.intp), 1)
        return GroupedSample(design, sample, groups, pd.Index(["all"]))

    combinations = cross_categories(variables)
    label = ", ".join(names)
    check_finite_levels(combinations, label, sample.index)

    # Equal rows are merged first, so that the remaining steps have few rows to read.
    sample, codes = sample.aggregate(combinations.values, len(combinations.levels))
    combinations = replace(combinations, values=codes)
    levels = LevelCounts.of(combinations).final_levels(label, keep_unused=False)
    groups = find_levels(levels, combinations.levels)[codes]
    return GroupedSample(design, sample, groups, combination_labels(levels, names))


def _uncrossed(combinations: Column) -> list[Column]:
    """The variables that a category crosses, each with its levels in the same order."""
    if combinations.levels.nlevels == 1:
        return [combinations]

    variables = []
    for position in range(combinations.levels.nlevels):
        level_codes, levels = pd.factorize(combinations.levels.get_level_values(position))
        codes = level_codes[combinations.values]
        variables.append(Column("category", codes, levels=levels, has_level_order=True))
    return variables
