"""What a regression summary says."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from coxformula.base.troubles import troubles
from coxformula.common.messages import few
from coxformula.common.tables import FrameSummary, Summary, TextTable, number, p_value
from coxformula.design.design import Design
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import is_robust

_FORMATS = {"z": "{:.3f}".format, "chi2": "{:.3f}".format, "df": "{:.0f}".format}
_FORMATS |= dict.fromkeys(("groups", "fewest rows", "most rows"), "{:,.0f}".format)
_FORMATS["mean rows"] = "{:,.1f}".format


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
    summary = Summary()
    summary.tables = [TextTable.of(content.header, "lrlr", False, content.title)]
    for frame in content.frames:
        formats = [_format_of(name, column) for name, column in frame.items()]
        rows = [
            [str(name), *(show(value) for show, value in zip(formats, values))]
            for name, *values in frame.itertuples()
        ]
        header = [frame.index.name or "", *frame.columns]
        summary.tables.append(TextTable.of([header, *rows], "l" + "r" * len(formats), True))
    if content.notes:
        summary.add_extra_txt(content.notes)
    return summary


def _format_of(name: Hashable, column: pd.Series) -> Callable[[float], str]:
    if column.dtype.kind in "iu":
        return "{:,}".format
    return p_value if str(name).startswith("P>") else _FORMATS.get(str(name), number)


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
) -> Content:
    names = list(results.model.exog_names if xname is None else xname)
    if len(names) != len(results.params):
        raise ValueError(f"xname needs {len(results.params)} names; got {len(names)}.")
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = results.summary_frame(alpha).set_axis(names)
    frames = [table.set_axis(["coef", "std err", "z", "P>|z|", *limits], axis=1)] if names else []
    if about.ratios is not None and len(about.ratios):
        ratios = about.ratios.drop(columns="pvalue").set_axis(
            table.index[about.estimate.tested][: len(about.ratios)]
        )
        frames.append(ratios.set_axis([about.ratios.index.name, *limits], axis=1))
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
    notes = [message for message, _ in troubles(found, results.model.exog_names, design.coding)]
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
    notes += about.notes
    return [f"[{place + 1}] {' '.join(note.splitlines())}" for place, note in enumerate(notes)]
