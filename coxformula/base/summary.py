"""What a regression summary says."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from coxformula.base.fit_warnings import fit_warnings
from coxformula.common.messages import few
from coxformula.common.tables import FrameSummary, Summary, TextTable, summary_of_frames
from coxformula.design.design import Design
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import is_robust

CURE_NOTE = (
    "The cure_ parameters are for the odds of never failing. The other effects, and their ratios, "
    "hold among the uncured."
)


@dataclass
class Description:
    """What the summary needs beyond the results' public attributes."""

    title: str
    design: Design
    estimate: Estimate
    ratios: pd.DataFrame | None  # its index is named for the kind of ratio
    tests: pd.DataFrame | None
    facts: list[tuple[str, str]] = field(default_factory=list)  # for the header
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by heading
    notes: list[str] = field(default_factory=list)


class Content(NamedTuple):
    title: str
    header: list[list[str]]
    frames: list[Any]
    notes: list[str]


def as_text_tables(content: Content) -> Summary:
    summary = summary_of_frames("", content.frames, content.notes)
    summary.tables.insert(0, TextTable.of(content.header, "lrlr", False, content.title))
    return summary


def as_frames(content: Content, float_format: str) -> FrameSummary:
    summary = FrameSummary()
    summary.add_title(content.title)
    summary.add_df(pd.DataFrame(content.header), index=False, header=False, align="l")
    names = {"coef": "Coef.", "std err": "Std.Err."}  # summary2's own
    for frame in content.frames:
        summary.add_df(frame.rename(columns=names), float_format=float_format)
    for note in content.notes:
        summary.add_text(note)
    return summary


def content_of(
    results: LikelihoodModelResults,
    about: Description,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    eform: bool = False,
) -> Content:
    names = list(results.model.exog_names if xname is None else xname)
    if len(names) != len(results.params):
        raise ValueError(f"xname needs {len(results.params)} names; got {len(names)}.")
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = results.summary_frame(alpha).set_axis(names)
    frames = [table.set_axis(["coef", "std err", "z", "P>|z|", *limits], axis=1)] if names else []
    if about.ratios is not None and len(about.ratios):
        ratios = about.ratios.drop(columns="pvalue").set_axis(
            table.index[about.estimate.is_slope][: len(about.ratios)]
        )
        frames.append(ratios.set_axis([about.ratios.index.name, *limits], axis=1))
    if eform:
        if about.ratios is None:
            raise ValueError(
                "eform=True needs a model whose coefficients are the logarithms of ratios."
            )
        every = frames[0] if frames else table
        parts = {
            about.ratios.index.name: every.loc[about.estimate.is_slope][: len(about.ratios)],
            "odds ratio of cure": every[len(every) - about.design.n_cure_params :],
        }
        frames = [
            exponentiated(part).rename(columns={"coef": heading})
            for heading, part in parts.items()
            if len(part)
        ]
    if about.estimate.cov_type == "none":
        frames = [pd.concat([frame.iloc[:, 0] for frame in frames], axis=1).rename_axis(None)]
    for heading, frame in about.tables.items():
        is_estimate = frame.shape[1] == 4 and frame.columns[0] in (0, "estimate")
        named = frame.set_axis(["estimate", "std err", *limits], axis=1) if is_estimate else frame
        frames.append(named.rename_axis(heading))
    if about.tests is not None:
        tests = about.tests.set_axis(["chi2", "df", "P>chi2"], axis=1)
        labels = pd.Index(["Likelihood ratio", "Wald", "Score"], name="Test of all covariates")
        frames.append(tests.set_axis(labels))
    return Content(
        title or about.title, _header(results, about, yname), frames, _notes(results, about)
    )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """From a frame like ``summary_frame``. As in Stata, the errors are by the delta method."""
    out = table.copy()
    with np.errstate(over="ignore"):
        out.iloc[:, [0, 4, 5]] = np.exp(table.iloc[:, [0, 4, 5]])
    out.iloc[:, 1] *= out.iloc[:, 0]
    return out


def _header(
    results: LikelihoodModelResults, about: Description, yname: str | None
) -> list[list[str]]:
    design = about.design
    left = [
        ("Dep. Variable:", str(yname or results.model.endog_names)),
        ("Model:", type(results.model).__name__),
        *about.facts,
        ("Covariance Type:", results.cov_type),
    ]
    if results.n_clusters:
        left.append(("No. Clusters:", " and ".join(f"{n:,}" for n in results.n_clusters)))
    if design.strata_levels is not None:
        left.append(("No. Strata:", f"{design.n_strata:,}"))
    if "weights" in design.plan.roles:
        left.append(("Weights:", design.plan.roles["weights"].label))
    left += [
        ("Converged:", str(results.converged)),
        ("Iterations:", str(results.mle_retvals["iterations"])),
    ]
    right = [
        ("No. Observations:", f"{results.nobs:,}"),
        *[("No. Subjects:", f"{n:,}") for n in [design.n_subjects] if n],
        ("Rows Dropped:", f"{sum(design.dropped.values()):,}"),
        ("No. Events:", f"{results.n_events:,}"),
        ("Log-Likelihood:", f"{results.llf:.3f}"),
        *[("LL-Null:", f"{results.llnull:.3f}")] * bool(results.df_model),
        ("AIC:", f"{results.aic:.3f}"),
        ("BIC:", f"{results.bic:.3f}"),
    ]
    return [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]


def _notes(results: LikelihoodModelResults, about: Description) -> list[str]:
    design, found = about.design, about.estimate
    plan = design.plan
    notes = [message for message, _ in fit_warnings(found, results.model.exog_names, design.coding)]
    notes += design.notes()
    if design.omitted:
        notes.append(f"Omitted as redundant: {few(design.omitted, 20)}.")
    if plan.strata_names:
        notes.append(f"Stratified by {few(plan.strata_names)}.")
    if plan.offsets:
        notes.append(f"Offset: {few([offset.label for offset in plan.offsets])}.")
    if is_robust(found.cov_type):
        clusters = few([cluster.label for cluster in plan.clusters])
        kind = f"clustered by {clusters}" if found.cov_type == "cluster" else "robust"
        correction = ", with the G/(G-1) correction" if found.use_correction else ""
        note = f"Standard errors are {kind}{correction}."
        if results.df_model:
            note += " So are the Wald and score tests; the likelihood-ratio test is not."
        notes.append(note)
    if found.cov_type == "bootstrap":
        unit = (
            f"clusters of {few([c.label for c in plan.clusters])}"
            if plan.clusters
            else "subjects or groups"
            if found.n_clusters
            else "rows"
        )
        notes.append(
            f"Standard errors and Wald tests are from {found.settings['reps']:,} resamples of the "
            f"{unit}. The other tests are not."
        )
    notes += about.notes
    return [f"[{place + 1}] {' '.join(note.splitlines())}" for place, note in enumerate(notes)]
