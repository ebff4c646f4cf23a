"""Several fits side by side, as in a journal. A fit may be ours, or one of statsmodels'."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from coxformula.base.results import RegressionResults, estimate_of
from coxformula.base.statsmodels_internals import specification_of
from coxformula.base.summary import CURE_NOTE, has_ratio
from coxformula.common.messages import as_list, holding_warnings, suggest_names
from coxformula.common.tables import FrameSummary, TextTable
from coxformula.design.spelling import model_spelling
from coxformula.inference.parameters import Role
from coxformula.postestimation.estimates import exponentiated
from coxformula.postestimation.ratios import RatioKind

_ORDER_OF_FACTS = [
    "Observations",
    "Subjects",
    "Events",
    "Clusters",
    "PSUs",
    "Strata",
    "Absorbed effects",
    "Frailty",
    "Frailty variance",
    "Log-likelihood",
    "Log-pseudolikelihood",
]
_STAR_LEVELS = np.array([0.1, 0.05, 0.01])


def summary_col(
    results: LikelihoodModelResults | Sequence[LikelihoodModelResults],
    *,
    model_names: Sequence[str] = (),
    eform: bool = False,
    ci: bool = False,
    alpha: float = 0.05,
    stars: bool = False,
    float_format: str = "%.4f",
    keep: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    info_dict: Mapping[str, Any] | None = None,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
    include_r2: bool = True,
    fixed_effects: Sequence[str] | None = None,
    fe_present: str = "Yes",
    fe_absent: str = "",
) -> FrameSummary:
    """Fits side by side, for text, HTML, LaTeX or CSV.

    Parameters
    ----------
    results : list of results
    model_names : list of str, optional
        By default each column has its number and the name of its model.
    eform : bool, default False
        Show the ratios of the covariates and of any cure, in place of all parameters.
    ci : bool, default False
        Show confidence intervals at the level 1 - ``alpha``, in place of standard errors.
    alpha : float, default 0.05
    stars : bool, default False
    float_format : str, default "%.4f"
    keep, drop : list of str, optional
        Terms or coefficients. ``keep`` also sets their order.
    labels : dict, optional
        New names for coefficients.
    info_dict : dict, optional
        Further rows: for each name, a function of the results.
    regressor_order, drop_omitted, include_r2, fixed_effects, fe_present, fe_absent : optional
        As in ``statsmodels.iolib.summary2.summary_col``.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        With rows for the counts, and for any clusters, strata, absorbed effects and frailty. Its
        LaTeX needs the package booktabs.
    """
    fits = list(results) if isinstance(results, list | tuple) else [results]
    columns = []
    for fit in fits:
        if isinstance(fit, RegressionResults):
            columns.append(_column_of_our_fit(fit, eform, alpha))
        else:
            columns.append(_column_of_other_fit(fit, eform, alpha, include_r2))

    # The rows of coefficients
    all_names = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    dummies = {
        variable: [name for name in all_names if str(name).startswith(f"C({variable})")]
        for variable in fixed_effects or ()
    }
    hidden = set(_names_matching(columns, drop, "drop")).union(*dummies.values())
    if keep is not None:
        order = _names_matching(columns, keep, "keep")
    elif drop_omitted and regressor_order:
        order = list(regressor_order)
    else:
        order = [*regressor_order, *all_names]
    names = [name for name in dict.fromkeys(order) if name in all_names and name not in hidden]
    row_labels = _row_labels(names, dict(labels or {}), all_names)

    # The rows of facts
    footers = []
    for fit, column in zip(fits, columns):
        footer = column.facts | _further_facts(fit, info_dict or {})
        for variable, dummy_names in dummies.items():
            has_dummies = column.estimates.index.isin(dummy_names).any()
            footer[f"{variable} FE"] = fe_present if has_dummies else fe_absent
        footers.append(footer)
    candidates = dict.fromkeys([*_ORDER_OF_FACTS, *(key for footer in footers for key in footer)])
    facts = [key for key in candidates if any(footer.get(key) for footer in footers)]

    style = _CellStyle(float_format, ci, stars)
    cells = []
    for column, footer in zip(columns, footers):
        texts = [text for name in names for text in style.cells(column.estimates, name)]
        cells.append(texts + [footer.get(key, "") for key in facts])
    table = pd.DataFrame(list(zip(*cells)), row_labels + facts, _headings(columns, model_names))

    summary = _ColumnSummary(n_footer=len(facts))
    summary.add_df(table, align="r")
    for note in _notes(columns, style, eform, alpha):
        summary.add_text(note)
    return summary


class _ColumnSummary(FrameSummary):
    """One table, with a rule above its last ``n_footer`` rows, and only as wide as it needs."""

    def __init__(self, n_footer: int) -> None:
        super().__init__()
        self.n_footer = n_footer

    def _text_tables(self) -> list[TextTable]:
        table, *added_by_user = super()._text_tables()
        table = table.with_layout(min_width=0, n_footer_rows=self.n_footer, typesets_numbers=True)
        return [table, *added_by_user]

    def as_text(self) -> str:
        tables = [table.as_text() for table in self._titled_tables()]
        return "\n".join([*tables, *self.extra_txt])


@dataclass(frozen=True)
class _Column:
    """What the table needs of one fit."""

    model_name: str
    estimates: pd.DataFrame  # the rows to show, with the columns of summary_frame
    names: list[str]  # of all parameters, shown or not
    terms: list[str]  # of the same
    facts: dict[str, str]
    ratio_name: str  # of the exponential of a coefficient
    has_cure: bool = False

    def names_matching(self, key: Hashable) -> list[str]:
        """The parameters that have this name, or belong to this term or variable."""
        key = model_spelling(key, [*self.names, *self.terms])
        return [
            name
            for name, term in zip(self.names, self.terms)
            if key in (name, term, name.partition("[")[0])
        ]


def _column_of_our_fit(fit: RegressionResults, eform: bool, alpha: float) -> _Column:
    specification = specification_of(fit.model)
    is_cure = specification.parameters.has_role(Role.CURE)
    estimates = fit.summary_frame(alpha)
    if eform:
        if specification.ratio is None:
            raise ValueError(
                f"eform=True needs ratios, and the {specification.short_name} fit has none."
            )
        estimates = exponentiated(estimates[has_ratio(specification, estimate_of(fit)) | is_cure])
    return _Column(
        model_name=specification.short_name,
        estimates=estimates,
        names=specification.names,
        terms=specification.parameters.terms,
        facts=_facts_of_our_fit(fit),
        ratio_name="" if specification.ratio is None else specification.ratio.label(),
        has_cure=bool(is_cure.any()),
    )


def _facts_of_our_fit(fit: RegressionResults) -> dict[str, str]:
    """By their labels. An empty one is not shown."""
    design = specification_of(fit.model).design
    formula = design.formula
    absorbed = formula.absorbed_terms()
    frailties = [f"{term.distribution}: {term.name or 'subject'}" for term in formula.frailties()]

    facts = {label: describe(fit) for label, describe in fit.default_model_infos.items()}
    facts["Subjects"] = f"{design.n_subjects:,}" if design.n_subjects else ""
    units = "Clusters" if design.survey is None else "PSUs"
    facts[units] = " and ".join(f"{n:,}" for n in fit.n_clusters)
    if estimate_of(fit).has_pseudolikelihood and "Log-likelihood" in facts:
        facts["Log-pseudolikelihood"] = facts.pop("Log-likelihood")
    facts["Strata"] = ", ".join(formula.strata_names)
    facts["Absorbed effects"] = ", ".join(term.name for term in absorbed)
    facts["Frailty"] = ", ".join(frailties)
    if frailties:
        with holding_warnings():  # they are about its interval
            variances = fit.frailty_variance()["estimate"]
        facts["Frailty variance"] = ", ".join(f"{variance:.3f}" for variance in variances)
    return facts


def _column_of_other_fit(
    fit: LikelihoodModelResults,
    eform: bool,
    alpha: float,
    include_r2: bool,
) -> _Column:
    names = list(getattr(fit.params, "index", fit.model.exog_names))
    values = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(alpha)])
    estimates = pd.DataFrame(values, names, ["estimate", "se", "z", "pvalue", "lower", "upper"])

    facts = {"Observations": f"{fit.nobs:,.0f}"}
    if include_r2 and hasattr(fit, "rsquared"):
        facts["R-squared"] = f"{fit.rsquared:.4f}"
    if include_r2 and hasattr(fit, "rsquared_adj"):
        facts["R-squared Adj."] = f"{fit.rsquared_adj:.4f}"

    return _Column(
        model_name=type(fit.model).__name__,
        estimates=exponentiated(estimates) if eform else estimates,
        names=names,
        terms=names,
        facts=facts,
        ratio_name="exponential",
    )


def _further_facts(fit: LikelihoodModelResults, info: Mapping[str, Any]) -> dict[str, str]:
    """As in statsmodels, a dict under the name of a model's class is for that class alone."""
    for_its_class: Mapping[str, Callable[[Any], object]] = info.get(type(fit.model).__name__, {})
    facts = {}
    for label, function in {**info, **for_its_class}.items():
        if not isinstance(function, Mapping):
            with suppress(AttributeError):  # this fit has no such statistic
                facts[label] = str(function(fit))
    return facts


def _names_matching(
    columns: list[_Column],
    wanted: Sequence[str] | None,
    keyword: str,
) -> list[str]:
    """The parameters of any fit that the names or terms stand for, in their order."""
    names = []
    for key in as_list(wanted) or []:
        matches = [name for column in columns for name in column.names_matching(key)]
        if not matches:
            known = dict.fromkeys(name for column in columns for name in column.names)
            raise ValueError(f"{keyword}: no fit has {key!r}. {suggest_names(key, known)}")
        names += matches
    return list(dict.fromkeys(names))


def _row_labels(names: list[str], labels: dict[str, str], all_names: list[str]) -> list[str]:
    """Each coefficient's label, and a blank for the row of its standard error."""
    for name in labels:
        if name not in all_names:
            raise ValueError(f"labels: no row is called {name!r}. {suggest_names(name, all_names)}")
    return [text for name in names for text in (labels.get(name, name), "")]


@dataclass(frozen=True)
class _CellStyle:
    float_format: str
    shows_interval: bool
    shows_stars: bool

    def cells(self, estimates: pd.DataFrame, name: str) -> tuple[str, str]:
        """A coefficient's estimate, and the standard error or interval that stands under it."""
        if name not in estimates.index:
            return "", ""
        row = estimates.loc[name]

        estimate = self.float_format % row["estimate"]
        if self.shows_stars:
            estimate += "*" * int(np.sum(row["pvalue"] < _STAR_LEVELS))

        if np.isnan(row["se"]):
            return estimate, ""
        if self.shows_interval:
            lower = self.float_format % row["lower"]
            upper = self.float_format % row["upper"]
            return estimate, f"[{lower}, {upper}]"
        return estimate, f"({self.float_format % row['se']})"


def _headings(columns: list[_Column], model_names: Sequence[str]) -> list[str]:
    """The user's names, if they differ from each other; else names with the columns' numbers."""
    if len(model_names) not in (0, len(columns)):
        raise ValueError(f"model_names needs {len(columns)} names; got {len(model_names)}.")
    if len(set(model_names)) == len(columns):
        return list(model_names)
    names = list(model_names) or [column.model_name for column in columns]
    return [f"({number}) {name}" for number, name in enumerate(names, start=1)]


def _notes(columns: list[_Column], style: _CellStyle, eform: bool, alpha: float) -> list[str]:
    has_cure = any(column.has_cure for column in columns)
    notes = []
    if eform:
        ratio_names = [column.ratio_name for column in columns]
        if has_cure:
            ratio_names.append(RatioKind.ODDS.label())
        plurals = [f"{name}s" for name in dict.fromkeys(ratio_names)]
        notes.append(f"The entries are {' or '.join(plurals)}.")
    if has_cure:
        notes.append(CURE_NOTE)
    if style.shows_interval:
        notes.append(f"{100 * (1 - alpha):g}% confidence intervals in brackets.")
    else:
        notes.append("Standard errors in parentheses.")
    if style.shows_stars:
        notes.append("* p<.1, ** p<.05, *** p<.01")
    return notes
