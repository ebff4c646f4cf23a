"""What a regression summary says: its header, tables and notes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from coxformula.base.fit_warnings import fit_warnings
from coxformula.base.specification import Specification
from coxformula.common.messages import format_values
from coxformula.common.tables import FrameSummary, Summary, TextTable, summary_of_frames
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import Role
from coxformula.inference.sandwich import is_robust
from coxformula.postestimation.estimates import exponentiated

CURE_NOTE = (
    "The cure_ parameters are for the odds of never failing. The other effects, and their ratios, "
    "hold among the uncured."
)

Fact = tuple[str, str]  # a label and its value, in the header


class IntervalEstimate(NamedTuple):
    """An estimate with its standard error and confidence interval, where it has those."""

    estimate: float
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def interval_frame(estimates: Mapping[str, IntervalEstimate]) -> pd.DataFrame:
    """A row for each estimate, under its name."""
    columns = list(IntervalEstimate._fields)
    return pd.DataFrame(list(estimates.values()), list(estimates), columns, dtype=float)


@dataclass(frozen=True)
class SummaryParts:
    """What a family, or one of its features, adds to the summary. Parts add up in order."""

    facts: list[Fact] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by heading
    notes: list[str] = field(default_factory=list)

    def __add__(self, other: SummaryParts) -> SummaryParts:
        return SummaryParts(
            facts=self.facts + other.facts,
            tables=self.tables | other.tables,
            notes=self.notes + other.notes,
        )


class SummaryContent(NamedTuple):
    """A whole summary, before it is laid out."""

    title: str
    header: list[list[str]]  # rows of two facts
    frames: list[pd.DataFrame]
    notes: list[str]

    def as_text_tables(self) -> Summary:
        summary = summary_of_frames("", self.frames, self.notes)
        header = TextTable(self.header, aligns="lrlr", has_header=False, title=self.title)
        summary.tables.insert(0, header)
        return summary

    def as_frames(self, float_format: str) -> FrameSummary:
        summary = FrameSummary()
        summary.add_title(self.title)
        summary.add_df(pd.DataFrame(self.header), index=False, header=False, align="l")
        as_in_summary2 = {"coef": "Coef.", "std err": "Std.Err."}
        for frame in self.frames:
            summary.add_df(frame.rename(columns=as_in_summary2), float_format=float_format)
        for note in self.notes:
            summary.add_text(note)
        return summary


def has_ratio(specification: Specification, estimate: Estimate) -> Array:
    """Whether each parameter is the coefficient of a covariate in the main linear predictor."""
    return np.asarray(estimate.is_slope & specification.parameters.has_role(Role.COEFFICIENT))


def ratio_label(specification: Specification) -> str:
    """How tables and plots name the model's ratios."""
    assert specification.ratio is not None
    return specification.ratio.label(has_cure=specification.design.cure_coding is not None)


def summary_content(
    results: LikelihoodModelResults,
    specification: Specification,
    estimate: Estimate,
    parts: SummaryParts,
    global_tests: pd.DataFrame | None,
    *,
    title: str,
    yname: str | None,
    xname: Sequence[str] | None,
    alpha: float,
    eform: bool,
) -> SummaryContent:
    """The summary of any regression, with the family's ``parts`` in their places."""
    names = list(results.model.exog_names if xname is None else xname)
    if len(names) != len(specification.names):
        raise ValueError(f"xname needs {len(specification.names)} names; got {len(names)}.")
    table = results.summary_frame(alpha).set_axis(names)
    ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]  # the headings of a confidence interval

    if eform:
        frames = _exponentiated_frames(table, specification, estimate, ends)
    else:
        frames = _coefficient_frames(table, specification, estimate, ends)
    if estimate.why_no_standard_errors() is not None:  # only the estimates, side by side
        estimates = [frame.iloc[:, 0] for frame in frames]
        frames = [pd.concat(estimates, axis=1).rename_axis(None)]

    for heading, frame in parts.tables.items():
        if tuple(frame.columns) == IntervalEstimate._fields:
            frame = frame.set_axis(["estimate", "std err", *ends], axis=1)
        frames.append(frame.rename_axis(heading))
    if global_tests is not None:
        labels = pd.Index(["Likelihood ratio", "Wald", "Score"], name="Test of all covariates")
        frames.append(global_tests.set_axis(["chi2", "df", "P>chi2"], axis=1).set_axis(labels))

    header = _header(results, specification.design, parts.facts, yname)
    notes = [*_notes(results, specification, estimate), *parts.notes]
    numbered = [f"[{k}] {' '.join(note.splitlines())}" for k, note in enumerate(notes, start=1)]
    return SummaryContent(title, header, frames, numbered)


def _with_headings(table: pd.DataFrame, estimate_heading: str, ends: list[str]) -> pd.DataFrame:
    return table.set_axis([estimate_heading, "std err", "z", "P>|z|", *ends], axis=1)


def _coefficient_frames(
    table: pd.DataFrame,
    specification: Specification,
    estimate: Estimate,
    ends: list[str],
) -> list[pd.DataFrame]:
    """All parameters with their tests; and then the covariates' ratios with their intervals."""
    if table.empty:
        return []
    frames = [_with_headings(table, "coef", ends)]
    covariates = table[has_ratio(specification, estimate)]
    if specification.ratio is not None and not covariates.empty:
        ratios = exponentiated(covariates)[["estimate", "lower", "upper"]]
        frames.append(ratios.set_axis([ratio_label(specification), *ends], axis=1))
    return frames


def _exponentiated_frames(
    table: pd.DataFrame,
    specification: Specification,
    estimate: Estimate,
    ends: list[str],
) -> list[pd.DataFrame]:
    """The covariates' ratios with their tests, as Stata shows them; and then those of a cure."""
    if specification.ratio is None:
        raise ValueError(
            "eform=True needs a model whose coefficients are the logarithms of ratios."
        )
    blocks = {
        ratio_label(specification): table[has_ratio(specification, estimate)],
        "odds ratio of cure": table[specification.parameters.has_role(Role.CURE)],
    }
    return [
        _with_headings(exponentiated(block), heading, ends)
        for heading, block in blocks.items()
        if not block.empty
    ]


def _header(
    results: LikelihoodModelResults,
    design: Design,
    facts: list[Fact],
    yname: str | None,
) -> list[list[str]]:
    left = [
        ("Dep. Variable:", str(yname or results.model.endog_names)),
        ("Model:", type(results.model).__name__),
        *facts,
        ("Covariance Type:", results.cov_type),
    ]
    if results.n_clusters:
        left.append(("No. Clusters:", " and ".join(f"{n:,}" for n in results.n_clusters)))
    if design.strata_levels is not None:
        left.append(("No. Strata:", f"{design.n_strata:,}"))
    if "weights" in design.formula.roles:
        left.append(("Weights:", design.formula.roles["weights"].label))
    left.append(("Converged:", str(results.converged)))
    left.append(("Iterations:", str(results.mle_retvals["iterations"])))

    right = [("No. Observations:", f"{results.nobs:,}")]
    if design.n_subjects:
        right.append(("No. Subjects:", f"{design.n_subjects:,}"))
    right.append(("Rows Dropped:", f"{sum(design.n_dropped_by_reason.values()):,}"))
    right.append(("No. Events:", f"{results.n_events:,}"))
    right.append(("Log-Likelihood:", f"{results.llf:.3f}"))
    if results.df_model:
        right.append(("LL-Null:", f"{results.llnull:.3f}"))
    right.append(("AIC:", f"{results.aic:.3f}"))
    right.append(("BIC:", f"{results.bic:.3f}"))

    return [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]


def _notes(
    results: LikelihoodModelResults,
    specification: Specification,
    estimate: Estimate,
) -> list[str]:
    design = specification.design
    formula = design.formula
    warnings = fit_warnings(estimate, specification.parameters, design.coding)

    notes = [warning.message for warning in warnings]
    notes += design.notes()
    if design.omitted_names:
        notes.append(f"Omitted as redundant: {format_values(design.omitted_names, 20)}.")
    if formula.strata_names:
        notes.append(f"Stratified by {format_values(formula.strata_names)}.")
    if formula.offsets:
        notes.append(f"Offset: {format_values([offset.label for offset in formula.offsets])}.")

    clusters = format_values([cluster.label for cluster in formula.clusters])
    if is_robust(estimate.cov_type):
        notes.append(_note_on_sandwich(estimate, clusters, has_tests=bool(results.df_model)))
    if estimate.cov_type == "bootstrap":
        notes.append(_note_on_bootstrap(estimate, clusters))
    return notes


def _note_on_sandwich(estimate: Estimate, clusters: str, has_tests: bool) -> str:
    kind = f"clustered by {clusters}" if estimate.cov_type == "cluster" else "robust"
    correction = ", with the G/(G-1) correction" if estimate.use_correction else ""
    note = f"Standard errors are {kind}{correction}."
    if has_tests:
        note += " So are the Wald and score tests; the likelihood-ratio test is not."
    return note


def _note_on_bootstrap(estimate: Estimate, clusters: str) -> str:
    if clusters:
        units = f"clusters of {clusters}"
    elif estimate.n_clusters:
        units = "subjects or groups"
    else:
        units = "rows"
    return (
        f"Standard errors and Wald tests are from {estimate.settings['reps']:,} resamples of the "
        f"{units}. The other tests are not."
    )
