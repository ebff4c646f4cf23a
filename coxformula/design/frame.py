"""The model frame: a design and the rows to fit, and the steps that read both from the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Data, Sum, Values
from coxformula.design.aliases import Aliases, Remainders
from coxformula.design.binding import bind_arrays, bind_formula, check_cluster_count
from coxformula.design.bound_formula import BoundFormula, columns_read_by
from coxformula.design.design import Design
from coxformula.design.histories import check_histories, follow_through_dropped_rows, infer_clock
from coxformula.design.infinite_levels import drop_infinite_levels
from coxformula.design.keywords import add_array, is_pair_of_arrays, keyword_expressions
from coxformula.design.labels import rounded_identifiers, warn_of_rounded_identifiers
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.pitfalls import future_covariates, warn_of_future_covariates
from coxformula.design.rows import EvaluatedRows, response_sample
from coxformula.design.sampling import sampling_design
from coxformula.design.subjects import (
    Subjects,
    infer_subject_variable,
    subject_candidates,
    warn_of_panel_without_start,
)
from coxformula.design.summary import DataSummary, cluster_codes
from coxformula.design.survey import SurveyColumns, read_survey
from coxformula.design.terms.features import check_term
from coxformula.design.terms.frailty import Frailty
from coxformula.design.terms.group_term import GroupTerm
from coxformula.exceptions import DataError
from coxformula.formula.expression import Expression
from coxformula.frames.sources import has_rows
from coxformula.frames.table import Table
from coxformula.numerics.groups import is_nested
from coxformula.risksets.fingerprint import fingerprint
from coxformula.risksets.sample import Sample
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.clusters import independent_units
from coxformula.sampling.design import SamplingDesign


def read_formula(
    formula: str, data: Data, data_options: DataOptions, design_options: DesignOptions
) -> ModelFrame:
    """The model frame of a formula and its data."""
    table = Table(data, data_options.subset)
    bound_formula = bind_formula(formula, table, data_options)
    frame, _ = read_rows(bound_formula, table, design_options)
    return frame


def read_arrays(
    endog: Values, exog: Data, data_options: DataOptions, design_options: DesignOptions
) -> ModelFrame:
    """The model frame of an array of times and an array or frame of covariates."""
    formula, table = bind_arrays(endog, exog, data_options)
    frame, _ = read_rows(formula, table, design_options)
    return frame


def read_rows(
    formula: BoundFormula, table: Table, design_options: DesignOptions
) -> tuple[ModelFrame, EvaluatedRows]:
    """Turn the user's columns into a model's arrays.

    Returns the model frame, and the evaluated variables from which it was built.
    """
    check_terms(formula, design_options)
    formula, survey = read_survey_of(formula, table)

    # Evaluate each variable, and drop the rows that cannot be used.
    rows = EvaluatedRows.for_fit(formula, table, "learn")
    drop_infinite_levels(formula, rows, in_periods=design_options.is_discrete_time)
    formula = _with_inferred_subjects(formula, rows, design_options)

    # Learn how any row becomes numbers, and apply that to these rows.
    data_summary = DataSummary.of(formula, rows)
    design = Design.learn(formula, data_summary, design_options, rows)
    sample = design.sample(rows)
    if survey is not None:
        design = replace(design, survey=survey.structure)
        sample = survey.added_to(sample)
        _check_psus_hold_subjects(formula, sample)

    # Check that the rows of each subject fit together.
    design = design.with_subject_counts(sample, rows)
    if design.states is not None:
        states, sample = follow_through_dropped_rows(formula, design.states, sample, rows)
        check_histories(formula, states, sample, rows)
        design = replace(design, states=states, clock=infer_clock(formula, sample))

    # Warn of formulas that can be fitted, and are probably not what was meant.
    future_labels = future_covariates(formula, rows.table, sample, design_options.has_smooth_hazard)
    warn_of_future_covariates(formula, future_labels)
    warn_of_panel_without_start(formula, sample)

    if not design_options.keeps_table:
        return ModelFrame(design, sample, table=None, design_options=design_options), rows
    table.detach_from_user_data(_verbatim_columns(design, sample))
    return ModelFrame(design, sample, table=table, design_options=design_options), rows


def check_terms(formula: BoundFormula, design_options: DesignOptions) -> None:
    """Refuse the special terms and the kinds of censoring that the estimator cannot honour."""
    for term in formula.special_terms():
        check_term(term, design_options.estimator)


def read_survey_of(
    formula: BoundFormula, table: Table
) -> tuple[BoundFormula, SurveyColumns | None]:
    """The columns of the formula's survey, if it has one; and the formula with implied weights."""
    if formula.survey is None:
        return formula, None
    subject = formula.roles.get("id")
    survey = read_survey(formula.survey, table, None if subject is None else subject.columns[0])
    if formula.survey.weights is None and formula.survey.fpc is not None:
        weights = add_array(table, "weights", survey.implied_weights(), label="implied by fpc")
        formula = replace(formula, roles=formula.roles | {"weights": weights})
    return formula, survey


def _check_psus_hold_subjects(formula: BoundFormula, sample: Sample) -> None:
    if sample.psus is None or sample.subjects is None or is_nested(sample.subjects, sample.psus):
        return
    raise DataError(
        f"The rows of one {formula.roles['id'].label!r} lie in several strata or primary sampling "
        "units of the survey. Give each subject those in which it was drawn, and an id that no "
        "other subject has."
    )


def _with_inferred_subjects(
    formula: BoundFormula, rows: EvaluatedRows, design_options: DesignOptions
) -> BoundFormula:
    """The formula with a cluster or a frailty's group in the role of ``id``, where one is needed.

    That is done only if the estimate depends on the subjects, the user did not name them, and
    the start-stop rows within each such group follow each other in time.
    """
    has_subject_frailty = any(term.expression is None for term in formula.group_terms)
    needs_subjects = (
        design_options.needs_subjects or has_subject_frailty or formula.cure_terms is not None
    )
    can_infer = "id" not in formula.roles and "start" in formula.roles and len(rows.table) > 0
    if not (needs_subjects and can_infer):
        return formula

    group_codes = [
        rows.columns[candidate.expression].as_category().values
        for candidate in subject_candidates(formula)
    ]
    subject = infer_subject_variable(formula, response_sample(formula, rows), group_codes)
    if subject is None:
        return formula
    return replace(formula, roles=formula.roles | {"id": subject}, id_is_inferred=True)


def _verbatim_columns(design: Design, sample: Sample) -> dict[str, Array]:
    """The data's columns that the design matrix holds unchanged and in full, by name.

    The table can keep these views, in place of second copies.
    """
    if sample.positions is not None:  # some rows are not in the design matrix
        return {}

    names = design.coding.names
    columns = {}
    for name in names:
        expression = design.formula.factors.get(name)
        if expression is not None and expression.program.bare_name is not None:
            columns[expression.columns[0]] = sample.exog[:, names.index(name)]
    return columns


@dataclass(eq=False)
class ModelFrame:
    """What a model is built from: the design, and the rows in use as arrays.

    ``sum_over_partitions`` reaches the rows wherever they are: a subclass runs it over the
    partitions of a Dask frame.

    Attributes
    ----------
    design : Design
        What was learned from the data.
    sample : Sample or None
        The rows in use. None after ``remove_data``, and if the data are not in memory.
    table : Table or None
        The user's data, from which ``fit(groups=...)`` and the plots read further columns. None
        if the estimator does not keep them, and after loading from a file.
    design_options : DesignOptions
        The options with which the design was made.
    """

    design: Design
    sample: Sample | None
    table: Table | None = None
    design_options: DesignOptions = field(default_factory=DesignOptions)
    is_partitioned = False

    def rows_in_memory(self) -> Sample:
        """The rows in use, or an error that says why they are not available."""
        if self.sample is None:
            raise ValueError(
                "This needs the fitted rows, which are gone: remove_data() dropped them, or they "
                "were a Dask frame when the result was saved. Fit the model again."
            )
        return self.sample

    def require_rows(self) -> None:
        """Raise unless the rows can be read, from memory or from partitions."""
        if not self.is_partitioned:
            self.rows_in_memory()

    def lazy_rows(self) -> Data:
        """The rows in use as a Dask frame, or None if the data are not a Dask frame."""
        return None

    @cached_property
    def subjects(self) -> Subjects:
        """Each row's subject, as ``id`` names it or as the times and clusters show it."""
        return Subjects.of(self.design.formula, self.rows_in_memory())

    def sum_over_partitions(self, function: Callable[..., Sum], *args: object) -> Sum:
        """The sum of ``function(sample, *args)`` over the partitions of the data."""
        return function(self.rows_in_memory(), *args)

    def sampling_design(
        self,
        cov_type: str,
        weight_type: str | None,
        *,
        use_correction: bool = False,
        links_frailty_groups: bool = True,
    ) -> SamplingDesign:
        """What is independent under a type of covariance. For a resampling, it is what is drawn.

        A model-based fit has a design too, for the outputs that no model gives a variance.
        """
        sample = self.rows_in_memory()
        if is_design_based(cov_type):
            subjects = sample.subjects
            clusters = sample.clusters if self.design.formula.has_named_clusters else []
        else:
            subjects = self.subjects.codes
            clusters = []

        # A sandwich takes the user's clusters as they are. Otherwise all linked rows stay together.
        links = [*clusters, *self.frailty_groups().values()] if links_frailty_groups else clusters
        if links and cov_type != "cluster":
            units = independent_units(
                links if subjects is None else [*links, subjects], len(sample)
            )
            # Crossed frailties link all rows. Their model then allows for that dependence itself.
            clusters = [units] if units.any() or is_design_based(cov_type) else []

        design = sampling_design(
            self.design, sample, weight_type, clusters=clusters, subjects=subjects
        )
        return design.with_correction() if use_correction else design

    def fingerprint(self) -> dict[str, int]:
        """Checksums of the rows in use, which tell whether two models were fitted to the same."""
        return fingerprint(self.rows_in_memory())

    def fitted_table(self) -> Table:
        """The user's data for the rows in use. After loading from a file, it has no columns."""
        sample = self.rows_in_memory()
        if self.table is None:
            return Table(pd.DataFrame(index=sample.index))
        return self.table.at(sample.positions)

    def plot_variable(self, value: Values) -> tuple[str, Array]:
        """The label of a variable to plot against, and its values, shape (n_rows,).

        ``value`` is an array, or names a column of the design matrix or of the data.
        """
        table = self.fitted_table()
        names = self.design.coding.names
        if isinstance(value, str) and value in names:
            return value, self.rows_in_memory().exog[:, names.index(value)]

        expression = keyword_expressions("covariate", value, table)[0]
        if isinstance(value, str):
            label = value
        else:
            array_name = getattr(value, "name", None)
            label = str(array_name) if array_name else "covariate"
        return label, table.numbers(expression.columns[0], "a plot's axis")

    def label_codes(self, value: Values, keyword: str) -> Array:
        """Codes from 0 for the labels in a column or an array, shape (n_rows,).

        ``keyword`` is the argument's name, for messages.
        """
        table = self.fitted_table()
        expression = keyword_expressions(keyword, value, table)[0]
        column = table.column(expression.columns[0])
        if column.missing is not None:
            raise DataError(f"{keyword} is missing in some rows of the fit. Fill them.")
        return cluster_codes(column, keyword, table.index)

    def describe_rows(self, rows: Array) -> list[str]:
        """The covariates of some rows in use, each as "a=1, b=2".

        If the data's columns are gone, the rows are only numbered.
        """
        table = self.fitted_table().take(rows)
        names = columns_read_by(self.design.formula.covariates())
        if not all(name in table.names for name in names):
            return [f"group {number}" for number in range(1, len(rows) + 1)]

        columns = {name: table.column(name).for_expression(exact=True) for name in names}
        descriptions = []
        for row in range(len(rows)):
            settings = [f"{name}={values[row]}" for name, values in columns.items()]
            descriptions.append(", ".join(settings))
        return descriptions

    def select(self, columns: Sequence[int] | Array) -> ModelFrame:
        """The frame with only the design matrix's columns at these positions."""
        sample = self.sample
        if sample is not None:
            sample = replace(sample, exog=np.ascontiguousarray(sample.exog[:, columns]))
        return replace(self, design=self.design.select(columns), sample=sample)

    def without_aliased_columns(
        self, is_omitted: Array, combinations: Array, column_ranges: Array
    ) -> ModelFrame:
        """The frame without its redundant columns, and with a record of how they are aliased.

        Parameters
        ----------
        is_omitted : ndarray of bool, shape (n_columns,)
            Marks the redundant columns.
        weights : ndarray, shape (n_kept, n_omitted)
            Each redundant column as a linear combination of the kept ones.
        column_ranges : ndarray, shape (n_columns,)
            The range of each column.
        """
        kept_columns = np.flatnonzero(~is_omitted)
        omitted_coding = self.design.coding.select(np.flatnonzero(is_omitted))
        aliases = Aliases(
            omitted_coding=omitted_coding,
            combinations=combinations,
            remainders=self.sum_over_partitions(Remainders.of, is_omitted, combinations),
            column_ranges=column_ranges[kept_columns],
        )

        reduced = self.select(kept_columns)
        omitted_names = [*self.design.omitted_names, *omitted_coding.names]
        design = replace(reduced.design, omitted_names=omitted_names, aliases=aliases)
        return replace(reduced, design=design)

    def group_codes(self) -> dict[GroupTerm, Array]:
        """Each fitted row's group, for each term of group effects that names its groups."""
        terms = [term for term in self.design.formula.group_terms if term.expression is not None]
        if not terms:
            return {}
        return dict(zip(terms, self.rows_in_memory().groups))

    def frailty_groups(self) -> dict[Frailty, Array]:
        """Each row's group, for each frailty that a group of rows shares."""
        if not self.design.formula.frailties():
            return {}
        group_codes = self.group_codes()
        return {term: codes for term, codes in group_codes.items() if isinstance(term, Frailty)}

    def without_group_terms(self, positions: list[int]) -> ModelFrame:
        """The frame without the terms at these positions of ``formula.group_terms``."""
        formula = self.design.formula
        sample = self.rows_in_memory()
        remaining = [index for index in range(len(formula.group_terms)) if index not in positions]
        omitted_labels = [formula.group_terms[index].label for index in positions]

        design = replace(
            self.design,
            formula=replace(
                formula, group_terms=[formula.group_terms[index] for index in remaining]
            ),
            omitted_names=[*self.design.omitted_names, *omitted_labels],
        )
        sample = replace(sample, groups=[sample.groups[index] for index in remaining])
        return replace(self, design=design, sample=sample)

    def with_cluster_codes(
        self, expression: Expression, codes: Array | None, *, are_subjects: bool = False
    ) -> ModelFrame:
        """The frame clustered by a variable that was read already, such as ``id``.

        ``codes`` has each row's cluster, shape (n_rows,), or is None if no rows are in memory.
        """
        formula = replace(
            self.design.formula, clusters=[expression], clusters_are_subjects=are_subjects
        )
        sample = None
        if self.sample is not None and codes is not None:
            sample = replace(self.sample, clusters=[codes])
        return replace(self, design=replace(self.design, formula=formula), sample=sample)

    def with_clusters(self, groups: Values) -> ModelFrame:
        """The frame clustered by the ``groups`` argument of ``fit``.

        Rows with a missing cluster must be dropped. The data are then read again, since knots and
        levels may change.
        """
        sample = self.rows_in_memory()
        fitted_table = self.fitted_table()
        source = fitted_table if self.table is None else self.table

        # An array may cover the whole frame, its subset, or just the rows in use. It is added to
        # a copy of the table, so that this frame stays as it is.
        covers_source = _array_length(groups) == len(source)
        extended = source.at(source.positions) if covers_source else fitted_table
        clusters = keyword_expressions("groups", groups, extended)
        check_cluster_count(len(clusters))
        formula = replace(self.design.formula, clusters=clusters, clusters_are_subjects=False)

        with_groups = extended.at(fitted_table.positions)
        columns = [with_groups.column(cluster.columns[0]) for cluster in clusters]
        if any(column.missing is not None for column in columns):
            if self.table is None:  # nothing can be read again, so this raises and names the rows
                EvaluatedRows(with_groups, "apply", missing="raise").drop_incomplete(clusters)
            frame, _ = read_rows(
                formula.with_transforms_reset(), extended.at(source.positions), self.design_options
            )
            return frame

        warn_of_rounded_identifiers(rounded_identifiers(clusters, with_groups))
        codes = [
            cluster_codes(column, cluster.label, with_groups.index)
            for column, cluster in zip(columns, clusters)
        ]
        sample = replace(sample, clusters=codes)
        warn_of_panel_without_start(formula, sample)
        return replace(self, design=replace(self.design, formula=formula), sample=sample)


def _array_length(groups: Values) -> int | None:
    """The number of rows in an array or a pair of arrays; None for a name or a scalar."""
    if isinstance(groups, str):
        return None
    if is_pair_of_arrays(groups):
        return len(groups[0])
    return len(groups) if has_rows(groups) else None
