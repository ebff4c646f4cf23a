"""What a regression summary says: its header, tables and notes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from coxformula.base.fit_warnings import describe_weights_as_counts, fit_warnings
from coxformula.base.specification import Specification
from coxformula.common.messages import format_values
from coxformula.common.tables import FrameSummary, Summary, TextTable, summary_of_frames
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.survey import describe_survey
from coxformula.inference.estimate import Estimate, FTest
from coxformula.inference.parameters import Role
from coxformula.postestimation.estimates import exponentiated
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.survey import SurveyStrata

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
    uses_t = bool(np.isfinite(estimate.df_inference))
    if uses_t:
        frames = [frame.rename(columns={"z": "t", "P>|z|": "P>|t|"}) for frame in frames]
    if estimate.why_no_standard_errors() is not None:  # only the estimates, side by side
        estimates = [frame.iloc[:, 0] for frame in frames]
        frames = [pd.concat(estimates, axis=1).rename_axis(None)]

    for heading, frame in parts.tables.items():
        if tuple(frame.columns) == IntervalEstimate._fields:
            frame = frame.set_axis(["estimate", "std err", *ends], axis=1)
        frames.append(frame.rename_axis(heading))
    if global_tests is not None:
        frames.append(_frame_of_tests(global_tests, uses_t))

    header = _header(results, specification.design, estimate, parts.facts, yname)
    notes = [*_notes(specification, estimate, global_tests), *parts.notes]
    numbered = [f"[{k}] {' '.join(note.splitlines())}" for k, note in enumerate(notes, start=1)]
    return SummaryContent(title, header, frames, numbered)


def _frame_of_tests(tests: pd.DataFrame, uses_t: bool) -> pd.DataFrame:
    labels = tests.rename({"lr": "Likelihood ratio", "wald": "Wald", "score": "Score"})
    headings = ["chi2", "df", "p-value" if uses_t else "P>chi2"]
    return labels.rename_axis("Test of all covariates").set_axis(headings, axis=1)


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
    estimate: Estimate,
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
        label = "No. PSUs:" if isinstance(design.survey, SurveyStrata) else "No. Clusters:"
        left.append((label, " and ".join(f"{n:,}" for n in results.n_clusters)))
    if np.isfinite(results.df_inference):
        left.append(("Df of t:", f"{results.df_inference:,.0f}"))
    if design.strata_levels is not None:
        left.append(("No. Strata:", f"{design.n_strata:,}"))
    if "weights" in design.formula.roles:
        left.append(("Weights:", design.formula.roles["weights"].label))
        left.append(("Weight Type:", results.weight_type))
    left.append(("Converged:", str(results.converged)))
    left.append(("Iterations:", str(results.mle_retvals["iterations"])))

    right = [("No. Observations:", f"{results.nobs:,}")]
    if design.n_subjects:
        right.append(("No. Subjects:", f"{design.n_subjects:,}"))
    right.append(("Rows Dropped:", f"{sum(design.n_dropped_by_reason.values()):,}"))
    right.append(("No. Events:", f"{results.n_events:,}"))
    if estimate.has_pseudolikelihood:  # nothing that compares likelihoods has a meaning
        right.append(("Log-Pseudolikelihood:", f"{results.llf:.3f}"))
    else:
        right.append(("Log-Likelihood:", f"{results.llf:.3f}"))
        if results.df_model:
            right.append(("LL-Null:", f"{results.llnull:.3f}"))
        right.append(("AIC:", f"{results.aic:.3f}"))
        right.append(("BIC:", f"{results.bic:.3f}"))

    return [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]


def _notes(
    specification: Specification,
    estimate: Estimate,
    global_tests: pd.DataFrame | None,
) -> list[str]:
    design = specification.design
    formula = design.formula
    warnings = fit_warnings(estimate, specification.parameters, design)

    notes = [warning.message for warning in warnings]
    notes += design.notes()
    if design.omitted_names:
        notes.append(f"Omitted as redundant: {format_values(design.omitted_names, 20)}.")
    if formula.strata_names:
        notes.append(f"Stratified by {format_values(formula.strata_names)}.")
    if formula.offsets:
        notes.append(f"Offset: {format_values([offset.label for offset in formula.offsets])}.")

    if is_design_based(estimate.cov_type):
        sentences = [_source_of_standard_errors(design, estimate)]
        if global_tests is not None:
            sentences.append(_sentence_on_tests(design, estimate, global_tests))
        notes.append(" ".join(sentences))
    elif (
        design.has_sampling_weights and formula.weight_type is None and estimate.cov_type != "none"
    ):
        notes.append(describe_weights_as_counts(design, estimate))
    return notes


def _source_of_standard_errors(design: Design, estimate: Estimate) -> str:
    formula = design.formula
    if formula.survey is not None:
        method = "the jackknife of" if estimate.cov_type == "jackknife" else "from"
        return f"Standard errors are {method} a survey with {describe_survey(formula.survey)}."

    clusters = format_values([cluster.label for cluster in formula.clusters])
    if estimate.cov_type in ("robust", "cluster"):
        kind = f"clustered by {clusters}" if estimate.cov_type == "cluster" else "robust"
        correction = ", with the G/(G-1) correction" if estimate.use_correction else ""
        return f"Standard errors are {kind}{correction}."

    if clusters:
        units = f"clusters of {clusters}"
    elif estimate.n_clusters:
        units = "subjects or groups"
    else:
        units = "rows"
    if estimate.cov_type == "jackknife":
        return f"Standard errors are from leaving out each of the {units} in turn (CV3)."
    return f"Standard errors are from {estimate.settings['reps']:,} resamples of the {units}."


def _sentence_on_tests(design: Design, estimate: Estimate, tests: pd.DataFrame) -> str:
    """Which tests follow the covariance, and from which distribution their p-values come."""
    sentence = (
        "So are the Wald and score tests" if "score" in tests.index else "So is the Wald test"
    )
    if estimate.cov_type in ("jackknife", "bootstrap") and "score" in tests.index:
        sentence = "So is the Wald test, and the score test is robust for the same units"
    sentence += "; the likelihood-ratio test is not." if "lr" in tests.index else "."
    if np.isinf(estimate.df_inference):
        return sentence

    wald = FTest("", np.nan, int(tests["df"].iloc[0]), estimate.df_inference)
    degrees = f"{wald.df} and {wald.df_denom:,.0f}"
    pvalues = "Their p-values are" if design.survey is not None else "The Wald test's p-value is"
    return f"{sentence} {pvalues} from the adjusted F, on {degrees} df."
