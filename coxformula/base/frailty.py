"""How a fit reports its frailty: the variance, the test of no frailty, and the groups' effects.

There are two ways to fit one. The Cox model penalises the groups' effects, and the parametric and
discrete-time models integrate them out. Each supplies the numbers, in a subclass of ``FrailtyFit``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from coxformula.base.hypothesis_tests import likelihood_ratio
from coxformula.base.summary import IntervalEstimate, SummaryParts, interval_frame
from coxformula.common.messages import critical_value, holding_warnings, suggest_names, warn
from coxformula.common.tables import p_value
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.sampling import likelihood_holds
from coxformula.design.terms.frailty import Frailty
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import BoundaryTest, Estimate
from coxformula.storage.retained import Retained, retained_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_ALPHA = 0.05  # at which the variances' intervals are saved

_NO_TEST_UNDER_SAMPLING_WEIGHTS = (
    "There is no test of the frailty under sampling weights, since the likelihood ratio grows with "
    "their scale. If the weights count subjects, pass weight_type='frequency'."
)
_TEST_IGNORES_CLUSTERS = (
    "The test and any profile interval of the frailty take its groups as independent, and leave "
    "out the larger clusters."
)


class LogFrailties(NamedTuple):
    """The estimated log frailty of each group of one term, and its standard error."""

    estimate: Array
    se: Array


def _name_of(term: Frailty) -> str:
    return term.name or "subject"


class FrailtyFit:
    """The frailty terms of one fit."""

    def __init__(self, design: Design, estimate: Estimate, retained: Retained) -> None:
        self.design = design
        self.estimate = estimate
        self.retained = retained
        self.terms = design.formula.frailties()
        self.likelihood_holds = likelihood_holds(design, estimate)

    # What a way of fitting supplies

    @property
    def title(self) -> str:
        """The name of the frailty's distribution."""
        raise NotImplementedError

    def variance_estimates(self, z: float) -> list[IntervalEstimate]:
        """The variance of each term, with its confidence interval at the critical value z."""
        raise NotImplementedError

    def free_variances(self) -> Array:
        """The estimates of the variances that were not fixed. Mass points have none."""
        raise NotImplementedError

    def fit_without_frailty(self) -> float:
        """The maximum of the log-likelihood with the free variances at zero."""
        raise NotImplementedError

    def log_frailties(self, term: Frailty) -> LogFrailties:
        raise NotImplementedError

    @property
    def df_of_intervals(self) -> float:
        """The degrees of freedom of t in the variances' intervals. A profile has none."""
        return np.inf if self.likelihood_holds else self.estimate.df_inference

    def notes(self) -> list[str]:
        """The notes for the summary."""
        raise NotImplementedError

    def warn_if_intervals_ignore_design(self) -> None:
        """For a way of fitting whose standard errors of the variances are always the model's."""

    def summary_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {"Frailty variance": self.variances(alpha)}

    # What follows from that

    def variances(self, alpha: float = _USUAL_ALPHA) -> pd.DataFrame:
        if alpha == _USUAL_ALPHA:
            return self._usual_variances.copy()
        return self._variance_table(alpha)

    @retained_as("frailty variances")
    def _usual_variances(self) -> pd.DataFrame:
        return self._variance_table(_USUAL_ALPHA)

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        estimates = self.variance_estimates(critical_value(alpha, self.df_of_intervals))
        return interval_frame(dict(zip(map(_name_of, self.terms), estimates)))

    @retained_as("loglike without frailty")
    def _loglike_without_frailty(self) -> float:
        return self.fit_without_frailty() if len(self.free_variances()) else np.nan

    def test(self) -> BoundaryTest:
        """The likelihood-ratio test that the free variances are zero."""
        if any(term.has_mass_points for term in self.terms):
            raise ValueError("Mass points have no such test. Compare the AIC with the plain fit's.")
        variances = self.free_variances()
        if len(variances) == 0:
            raise ValueError("The frailty's variance is fixed. Leave out variance= to test it.")

        if self.estimate.weight_type == "sampling":
            raise ValueError(_NO_TEST_UNDER_SAMPLING_WEIGHTS)
        if not self.likelihood_holds:
            warn(_TEST_IGNORES_CLUSTERS, InferenceWarning)

        # At variances of zero the two fits are one, and what is left of the statistic is rounding.
        statistic = 0.0
        if variances.any():
            statistic = max(likelihood_ratio(self.estimate.llf, self._loglike_without_frailty), 0.0)
        return BoundaryTest("Test of no frailty", statistic, df=len(variances))

    def note_on_test(self) -> str:
        if self.estimate.weight_type == "sampling":
            return _NO_TEST_UNDER_SAMPLING_WEIGHTS
        with holding_warnings() as cautions:
            test = self.test()
        result = (
            f"Likelihood-ratio test of no frailty: chi2 = {test.statistic:.2f}, p = "
            f"{p_value(test.pvalue)}, allowing for the bound at zero."
        )
        return " ".join([result, *(caution.message for caution in cautions)])

    def effects(self) -> pd.DataFrame:
        """The log frailties of all terms, a row for each group."""
        frames = []
        for term in self.terms:
            estimate, se = self.log_frailties(term)
            # Without a group the subjects have no labels, and are numbered.
            levels = self.design.group_levels.get(term.label, pd.RangeIndex(len(estimate)))
            columns = {
                "term": _name_of(term),
                "level": levels.to_flat_index(),
                "estimate": estimate,
                "se": se,
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def plot_effects(self, term: str | None, ax: Axes | None, alpha: float) -> Axes:
        from coxformula.graphics.forest import draw_caterpillar

        effects = self.effects()
        names = [_name_of(frailty) for frailty in self.terms]
        if term is None:
            term = names[0]
        elif term not in names:
            raise ValueError(f"There is no frailty term {term!r}. {suggest_names(term, names)}")

        table = effects[effects["term"] == term].sort_values("estimate")
        half_width = critical_value(alpha) * table["se"]
        table = table.assign(
            lower=table["estimate"] - half_width,
            upper=table["estimate"] + half_width,
        )
        return draw_caterpillar(table.set_index("level").rename_axis(term), ax, alpha)

    def summary_parts(self, alpha: float) -> SummaryParts:
        return SummaryParts(
            facts=[("Frailty:", self.title)],
            tables=self.summary_tables(alpha),
            notes=self.notes(),
        )
