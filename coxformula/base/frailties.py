"""What results with a frailty share, whatever the model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from coxformula.common.messages import critical_value, nearest
from coxformula.common.tables import p_value
from coxformula.common.types import Array
from coxformula.inference.estimate import BoundaryTest, ChiSquaredTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def no_frailty_test(statistic: float, variances: Array) -> BoundaryTest:
    """At variances of zero the two fits are one, and what is left of the statistic is rounding."""
    statistic = max(statistic, 0.0) if variances.any() else 0.0
    return BoundaryTest("Test of no frailty", statistic, len(variances))


def describe_frailty_test(test: ChiSquaredTest) -> str:
    return (
        f"Likelihood-ratio test of no frailty: chi2 = {test.statistic:.2f}, p = "
        f"{p_value(test.pvalue)}, allowing for the bound at zero."
    )


def plot_effects(effects: pd.DataFrame, term: str | None, ax: Axes | None, alpha: float) -> Axes:
    from coxformula.graphics.forest import draw_ranked_effects

    terms = effects["term"].unique().tolist()
    if term is not None and term not in terms:
        raise ValueError(f"There is no frailty term {term!r}. {nearest(term, terms)}")
    own = effects[effects["term"] == (term or terms[0])].sort_values("estimate")
    half = critical_value(alpha) * own["se"]
    table = own.assign(lower=own["estimate"] - half, upper=own["estimate"] + half)
    return draw_ranked_effects(table.set_index("level").rename_axis(term or terms[0]), ax, alpha)
