"""The fitted curves over the nonparametric ones, for each pattern of covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.curves.base import CurveSet
from coxformula.curves.counted import curves_from_counts
from coxformula.curves.survival import SurvivalCurves
from coxformula.curves.turnbull import turnbull_curves
from coxformula.parametric.hazard import ParametricHazard
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 8


def plot_fit(hazard: ParametricHazard, ax: Axes | None, kind: str) -> Axes:
    from coxformula.graphics.diagnostics import label_fit

    sample = hazard.frame.rows_in_memory()
    examples, groups = _patterns(sample)
    if len(examples) > _MOST_GROUPS:
        raise ValueError(
            f"The covariates form {len(examples):,} groups, too many for Kaplan-Meier curves. "
            "Use plot_residuals(kind='coxsnell') to check this fit."
        )

    # The groups stand in the order of their labels.
    labels, order = pd.Index(hazard.frame.describe_rows(examples)).sort_values(return_indexer=True)
    examples = examples[order]
    groups = np.argsort(order)[groups]

    grouped = replace(sample, strata=groups, n_strata=len(labels))
    observed = _nonparametric_curves(grouped, labels, hazard.design.formula.time_tol)
    rows = replace(hazard.fitted_rows(frailty="marginal").take(examples), index=labels)
    fitted = hazard.curves(rows)

    ax = SurvivalCurves(observed).plot(ax, kind, ci=False, legend=False, linewidth=1.1)
    SurvivalCurves(fitted).plot(ax, kind, ci=False, legend=False, linestyle="--", color="k")
    return label_fit(ax, len(labels), hazard.specification.distribution.title, observed.title)


def _patterns(sample: Sample) -> tuple[Array, Array]:
    """One row with each distinct stratum, covariates and offset; and every row's pattern."""
    parts = [sample.stratum_codes(), sample.exog, sample.offset, sample.cure_exog]
    values = np.column_stack([part for part in parts if part is not None])
    _, examples, codes = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return examples, codes.ravel()


def _nonparametric_curves(sample: Sample, labels: pd.Index, time_tol: float) -> CurveSet:
    """Kaplan-Meier's for each stratum; or with intervals, Turnbull's."""
    if sample.lower is None:
        return curves_from_counts(RiskCounts.of(sample, time_tol), labels, product_limit=True)
    return turnbull_curves(sample, None, labels, [], time_tol)
