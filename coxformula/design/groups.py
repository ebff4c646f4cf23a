"""A formula whose right side names groups, as for Kaplan-Meier curves and the log-rank test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array, Data
from coxformula.design.binding import bind_formula
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.design import Design, combination_labels
from coxformula.design.frame import read_rows
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.sampling import (
    check_frequencies_of_subjects,
    note_on_weights,
    sampling_design,
    weight_type_in_use,
)
from coxformula.design.summary import check_finite_levels
from coxformula.design.survey import describe_survey
from coxformula.design.terms.features import Estimator
from coxformula.exceptions import FormulaError, InferenceWarning
from coxformula.frames import roles
from coxformula.frames.column import Column, cross_categories
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table
from coxformula.risksets.sample import Sample
from coxformula.sampling.clusters import few_clusters_warning, require_two_clusters
from coxformula.sampling.design import SamplingDesign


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
    is_always_robust : bool
        Whether the estimator has only a robust variance.
    """

    design: Design
    sample: Sample
    groups: Array
    labels: pd.Index
    is_always_robust: bool = False

    @property
    def weight_type(self) -> str | None:
        """As in R, whole numbers are sampling weights in a variance by row or by subject."""
        design = self.design
        is_robust_by_subject = design.has_repeated_events and not design.formula.clusters
        are_sampled = self.is_always_robust or is_robust_by_subject
        return weight_type_in_use(design, default="sampling" if are_sampled else "frequency")

    def sampling_design(self) -> SamplingDesign | None:
        """The design of a robust variance; None if the estimator's usual variance holds."""
        if not (self.is_always_robust or needs_robust_variance(self.design)):
            return None
        sample = self.sample
        if not sample.clusters:
            check_frequencies_of_subjects(self.design, sample, sample.subjects)
        return sampling_design(
            self.design,
            sample,
            self.weight_type,
            clusters=sample.clusters,
            subjects=sample.subjects,
        )

    def notes(self, sampling: SamplingDesign | None) -> list[str]:
        """Sentences on how the data were read, and on what the variance takes as independent.

        Call it only once, since it also warns if there are few clusters.
        """
        notes = [*self.design.notes(), *note_on_weights(self.design, self.weight_type)]
        if sampling is not None and needs_robust_variance(self.design):
            notes.append(self._note_on_variance(sampling))
            notes += self._warn_of_groups_in_one_unit(sampling)
        return notes

    def _warn_of_groups_in_one_unit(self, sampling: SamplingDesign) -> list[str]:
        groups = np.flatnonzero(
            sampling.is_within_one_unit(self.groups, self.sample.weights_at_risk())
        )
        if len(groups) == 0:
            return []
        message = (
            f"The group {format_values(self.labels[groups])} lies within one cluster or primary "
            "sampling unit, or nearly, so the design hides its variance. Its standard errors and "
            "p-values are far too small. Merge such groups, or cluster by a finer variable."
        )
        warn(message, InferenceWarning)
        return [message]

    def _note_on_variance(self, sampling: SamplingDesign) -> str:
        formula = self.design.formula
        if formula.survey is not None:
            return (
                f"Standard errors are from a survey with {describe_survey(formula.survey)}. It has "
                f"{sampling.df:,.0f} degrees of freedom."
            )
        cluster_variables = formula.clusters if formula.clusters else formula.role_expressions("id")
        if not cluster_variables:
            if "start" in formula.roles:
                return "Standard errors are robust, with each row as a subject of its own; see id=."
            return "Standard errors are robust."

        label = cluster_variables[0].label
        (n_clusters,) = sampling.n_clusters
        require_two_clusters(n_clusters, label)
        message = few_clusters_warning(
            n_clusters,
            "To compare groups, use a Cox model with fit(cov_type='jackknife') or "
            "score_test(method='wild').",
        )
        if message:
            warn(message, InferenceWarning)
        return f"Standard errors are clustered by {label!r}, with {n_clusters:,} clusters."


def needs_robust_variance(design: Design) -> bool:
    """It does for clusters, a survey, sampling weights, and a subject's repeated events."""
    has_recurrent_events = design.has_repeated_events and design.states is None
    is_sampled = design.survey is not None or design.has_sampling_weights
    return bool(design.formula.clusters) or is_sampled or has_recurrent_events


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
    check_group_formula(bound_formula)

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
        sample=frame.rows_in_memory(),
        columns=variables,
        strata=strata,
        is_test=is_test,
    )


def check_group_formula(formula: BoundFormula) -> None:
    """Refuse the special terms that have no meaning where the right side names groups."""
    if formula.offsets or formula.interacted_strata or len(formula.clusters) > 1:
        raise FormulaError(
            "Here the right side names groups, and takes no offset(), interaction with strata(), "
            "or second cluster. CoxPHModel takes those."
        )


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
        sample, groups = _merged(design, sample, np.zeros(len(sample), dtype=np.intp), 1)
        return GroupedSample(design, sample, groups, pd.Index(["all"]))

    combinations = cross_categories(variables)
    label = ", ".join(names)
    check_finite_levels(combinations, label, sample.index)

    # Equal rows are merged first, so that the remaining steps have few rows to read.
    sample, codes = _merged(design, sample, combinations.values, len(combinations.levels))
    combinations = replace(combinations, values=codes)
    levels = LevelCounts.of(combinations).final_levels(label, keep_unused=False)
    groups = find_levels(levels, combinations.levels)[codes]
    return GroupedSample(design, sample, groups, combination_labels(levels, names))


def _merged(design: Design, sample: Sample, groups: Array, n_groups: int) -> tuple[Sample, Array]:
    """See ``Sample.aggregate``. A robust variance needs each row by itself."""
    if needs_robust_variance(design):
        return sample, groups
    return sample.aggregate(groups, n_groups)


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
