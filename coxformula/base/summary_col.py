"""Several fits side by side, as in a journal."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base.results import estimate_of
from coxformula.base.summary import CURE_NOTE, exponentiated
from coxformula.common.messages import as_list, nearest
from coxformula.common.tables import FrameSummary, TextTable
from coxformula.design.spelling import as_in_model


class ColumnSummary(FrameSummary):
    n_footer = 0

    def _text_tables(self) -> list[TextTable]:
        tables = super()._text_tables()
        tables[0].n_footer, tables[0].width = self.n_footer, 0
        return tables

    def as_text(self) -> str:
        tables = self._text_tables()
        tables[0].title = self.title
        return "\n".join([*(table.as_text() for table in tables), *self.extra_txt])


def _estimates(fit: Any, eform: bool, alpha: float) -> pd.DataFrame:
    """The columns of ``summary_frame``; for statsmodels' own results too."""
    if not hasattr(fit, "__column__"):
        columns = [fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(alpha)]
        table = pd.DataFrame(
            np.column_stack(columns), getattr(fit.params, "index", fit.model.exog_names)
        )
        return exponentiated(table) if eform else table
    table = fit.summary_frame(alpha)
    if not eform:
        return table
    if fit.__column__()[1] is None:
        raise ValueError(f"eform=True needs ratios, and the {fit.__column__()[0]} fit has none.")
    width = len(fit.model.data.specification.coefficient_names())
    ratios = table[:width][estimate_of(fit).is_slope[:width]]
    return exponentiated(pd.concat([ratios, table[len(table) - _n_cure_params(fit) :]]))


def _n_cure_params(fit: Any) -> int:
    return fit.model.data.specification.design.n_cure_params if hasattr(fit, "__column__") else 0


def _matches(fit: Any, wanted: Sequence[Hashable]) -> list[str]:
    """The parameters with those names or terms, in that order."""
    names = list(getattr(fit.params, "index", fit.model.exog_names))
    terms = (
        fit.model.data.specification.coefficients().terms if hasattr(fit, "__column__") else names
    )
    return [
        name
        for key in (as_in_model(key, [*names, *terms]) for key in wanted)
        for name, term in zip(names, terms)
        if key in (name, term, name.partition("[")[0])
    ]


def _chosen(fits: Sequence[Any], wanted: Any, keyword: str) -> list[str]:
    keys = as_list(wanted) or []
    for key in (key for key in keys if not any(_matches(fit, [key]) for fit in fits)):
        raise ValueError(
            f"{keyword}: no fit has {key!r}. "
            f"{nearest(key, dict.fromkeys(n for fit in fits for n in fit.model.exog_names))}"
        )
    return list(
        dict.fromkeys(name for key in keys for fit in fits for name in _matches(fit, [key]))
    )


def _facts(fit: Any, include_r2: bool) -> dict[str, str]:
    if not hasattr(fit, "__column__"):
        shares = {"R-squared": "rsquared", "R-squared Adj.": "rsquared_adj"} if include_r2 else {}
        return {"Observations": f"{fit.nobs:,.0f}"} | {
            k: f"{getattr(fit, v):.4f}" for k, v in shares.items() if hasattr(fit, v)
        }
    design = fit.model.data.specification.design
    plan, facts = design.plan, {name: show(fit) for name, show in fit.default_model_infos.items()}
    facts |= {
        "Subjects": f"{design.n_subjects:,}" if design.n_subjects else "",
        "Clusters": " and ".join(f"{n:,}" for n in fit.n_clusters),
        "Strata": ", ".join(plan.strata_names),
        "Absorbed effects": ", ".join(term.name for term in plan.groupings if term.law == "fixed"),
        "Frailty": ", ".join(f"{term.law}: {term.name or 'subject'}" for term in plan.frailties()),
    }
    if facts["Frailty"]:
        facts["Frailty variance"] = ", ".join(
            f"{v:.3f}" for v in fit.frailty_variance()["estimate"]
        )
    return facts


_FACTS = [
    "Observations",
    "Subjects",
    "Events",
    "Clusters",
    "Strata",
    "Absorbed effects",
    "Frailty",
    "Frailty variance",
    "Log-likelihood",
]


def summary_col(
    results: Any,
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
        Show limits at the level 1 - ``alpha``, in place of standard errors.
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
    tables = [_estimates(fit, eform, alpha) for fit in fits]
    every = dict.fromkeys(name for table in tables for name in table.index)
    dummies = {
        key: [name for name in every if str(name).startswith(f"C({key})")]
        for key in fixed_effects or ()
    }
    hidden = {*_chosen(fits, drop, "drop"), *(name for names in dummies.values() for name in names)}
    order = (
        _chosen(fits, keep, "keep")
        if keep is not None
        else [*regressor_order, *(() if drop_omitted and regressor_order else every)]
    )
    names = [name for name in dict.fromkeys(order) if name in every and name not in hidden]
    for key in dict(labels or {}).keys() - every.keys():
        raise ValueError(f"labels: no row is called {key!r}. {nearest(key, every)}")

    def cells(table: pd.DataFrame, name: str) -> list[str]:
        if name not in table.index:
            return ["", ""]
        estimate, se, _, pvalue, lower, upper = table.loc[name].to_numpy()
        under = (
            f"[{float_format % lower}, {float_format % upper}]" if ci else f"({float_format % se})"
        )
        return [
            float_format % estimate
            + "*" * stars * int((pvalue < np.array([0.1, 0.05, 0.01])).sum()),
            "" if np.isnan(se) else under,
        ]

    footers = [_facts(fit, include_r2) | _further(fit, info_dict or {}) for fit in fits]
    for footer, table in zip(footers, tables):
        footer |= {
            f"{key} FE": fe_present if table.index.isin(own).any() else fe_absent
            for key, own in dummies.items()
        }
    facts = [
        key
        for key in dict.fromkeys([*_FACTS, *(k for f in footers for k in f)])
        if any(f.get(key) for f in footers)
    ]
    columns = [
        [
            *(c for name in names for c in cells(table, name)),
            *(footer.get(key, "") for key in facts),
        ]
        for table, footer in zip(tables, footers)
    ]
    index = [*(text for name in names for text in ((labels or {}).get(name, name), "")), *facts]
    summary = ColumnSummary()
    summary.add_df(
        pd.DataFrame(list(zip(*columns)), index, _headings(fits, model_names)), align="r"
    )
    summary.n_footer = len(facts)
    if eform:
        kinds = dict.fromkeys(
            fit.__column__()[1] if hasattr(fit, "__column__") else "exponential" for fit in fits
        )
        if any(map(_n_cure_params, fits)):
            kinds["odds ratio"] = None
        summary.add_text(f"The entries are {' or '.join(f'{kind}s' for kind in kinds)}.")
    if any(map(_n_cure_params, fits)):
        summary.add_text(CURE_NOTE)
    summary.add_text(
        f"{100 * (1 - alpha):g}% limits in brackets." if ci else "Standard errors in parentheses."
    )
    if stars:
        summary.add_text("* p<.1, ** p<.05, *** p<.01")
    return summary


def _further(fit: Any, info: Mapping[str, Any]) -> dict[str, str]:
    """As in statsmodels, a dict under the name of a model's class is for that class alone."""
    rows: dict[str, str] = {}
    for name, function in (dict(info) | dict(info.get(type(fit.model).__name__, {}))).items():
        with suppress(AttributeError):
            rows |= {} if isinstance(function, Mapping) else {name: str(function(fit))}
    return rows


def _headings(fits: Sequence[Any], given: Sequence[str]) -> list[str]:
    if len(given) not in (0, len(fits)):
        raise ValueError(f"model_names needs {len(fits)} names; got {len(given)}.")
    if len(set(given)) == len(fits):
        return list(given)
    names = given or [
        fit.__column__()[0] if hasattr(fit, "__column__") else type(fit.model).__name__
        for fit in fits
    ]
    return [f"({place + 1}) {name}" for place, name in enumerate(names)]
