"""What parametric and discrete-time results say of their frailty."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from coxformula.base.effects import EffectResults
from coxformula.base.frailties import describe_frailty_test, no_frailty_test, plot_effects
from coxformula.base.summary import Description
from coxformula.common.messages import critical_value, warn
from coxformula.common.types import Array
from coxformula.design.newdata import NewRows
from coxformula.design.plan import Grouping
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.inference.restricted import profile_interval, restricted_maximum
from coxformula.numerics.arrays import quadratic_forms
from coxformula.numerics.jet import Jet
from coxformula.rowwise.frailty import MassPoints, mixing_of
from coxformula.rowwise.likelihood import GroupTerms, RowLikelihood
from coxformula.rowwise.specification import MixedSpecification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MixedResults(EffectResults):
    _spec: MixedSpecification
    _keeps = {"frailty": "_frailty_summary", "posterior": "_posterior"}

    def _frailty(self) -> Grouping:
        if self._spec.frailty is None:
            raise ValueError("The formula has no frailty() term.")
        return self._spec.frailty

    def _frailty_choice(self, frailty: str | None = None) -> str:
        chosen = super()._frailty_choice(frailty)
        term = self._spec.frailty
        if chosen == "none" and term is not None and term.law == "discrete":
            warn(
                "Under mass points, frailty='none' gives the first type, which is not typical; see "
                "mass_points(). The whole population has frailty='marginal'.",
                InferenceWarning,
            )
        return chosen

    @property
    def _mixing_places(self) -> Array:
        first = len(self.params) - len(self._spec.mixing_names())
        return first + np.arange(len(mixing_of(self._spec.mixing_name).names))

    @cached_property
    def _posterior(self) -> Array | None:
        """For each group or subject, its log frailty and that frailty's relative spread."""
        if self._spec.frailty is None:
            return None
        likelihood = cast(RowLikelihood, self._spec.likelihood)
        with np.errstate(all="ignore"):
            return np.array(
                GroupTerms(
                    likelihood, likelihood.basis_coefficients(self._estimate.params)[0], False
                ).posterior()
            )

    def _own_frailty(self, new: NewRows) -> Array:
        term = self._frailty()
        if term.expression is None:
            raise ValueError("frailty='own' needs a group, as in frailty(id).")
        return np.append(cast(Array, self._posterior)[0], 0)[new.groups[term.label]]

    def _ranking(self, new: NewRows, tau: float, cause: int | None) -> Array:
        if new.cure_exog is None and (new.frailty != "own" or self._frailty_is_offset):
            return super()._ranking(new, tau, cause)
        return self._risks(new, np.array([tau]), cause)[:, 0]  # no one predictor ranks the rows

    @property
    def _frailty_is_offset(self) -> bool:
        return True

    def _linear(self, new: NewRows) -> Array:
        if new.frailty == "own" and not self._frailty_is_offset:
            raise ValueError(
                "Here a frailty multiplies the hazard, and is no part of the predictor. Use "
                "frailty='none'."
            )
        return super()._linear(new) + (self._own_frailty(new) if new.frailty == "own" else 0)

    def random_effects(self) -> pd.DataFrame:
        """The log of each group's or subject's expected frailty, given its history.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``estimate`` and ``se``. The errors treat the parameters as known.
            Without a group, the subjects are numbered from 0, in the order of their ``id`` or rows.
        """
        term, (estimate, se) = self._frailty(), cast(Array, self._posterior)
        levels = self._spec.design.group_levels.get(term.label, pd.RangeIndex(len(se)))
        return pd.DataFrame(
            {
                "term": term.name or "subject",
                "level": levels.to_flat_index(),
                "estimate": estimate,
                "se": se,
            }
        )

    def plot_random_effects(
        self, term: str | None = None, ax: Axes | None = None, *, alpha: float = 0.05
    ) -> Axes:
        """Draw the estimated frailties in order, with their limits.

        Parameters
        ----------
        term, ax, alpha : optional
            As in `CoxPHResults.plot_random_effects`.

        Returns
        -------
        Axes
        """
        return plot_effects(self.random_effects(), term, ax, alpha)

    def _on_log_scale(self, jets: Mapping[Any, Jet], alpha: float) -> pd.DataFrame:
        """Functions of the frailty's parameters, given their logarithms."""
        places, z = self._mixing_places, critical_value(alpha)
        cov, rows = np.asarray(self.normalized_cov_params)[np.ix_(places, places)], {}
        for name, jet in jets.items():
            se = np.sqrt(quadratic_forms(jet.gradient(len(places)), cov)) or np.nan
            with np.errstate(over="ignore"):
                rows[name] = np.exp(jet.value) * np.array([1, se, np.exp(-z * se), np.exp(z * se)])
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["estimate", "se", "lower", "upper"]
        )

    def mass_points(self, alpha: float = 0.05) -> pd.DataFrame:
        """Heckman and Singer's types: the factor of each on the hazard, and its probability.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Rows ``frailty[k]`` and ``probability[k]``: ``estimate``, ``se``, ``lower`` and
            ``upper``.
        """
        if self._frailty().law != "discrete":
            raise ValueError("Mass points need frailty(dist='discrete').")
        points = MassPoints(self._frailty().points).points(
            Jet.variables(list(self._estimate.params[self._mixing_places]))
        )
        jets = {
            f"{name}[{k + 1}]": point[j]
            for j, name in enumerate(("frailty", "probability"))
            for k, point in enumerate(points)
        }
        table = self._on_log_scale(jets, alpha)
        shares = table.iloc[len(points) :]  # their limits are on the scale of the log odds
        odds, half = (
            logit(shares["estimate"]),
            critical_value(alpha) * shares["se"] / (shares["estimate"] * (1 - shares["estimate"])),
        )
        table.loc[shares.index, "lower"], table.loc[shares.index, "upper"] = (
            expit(odds - half),
            expit(odds + half),
        )
        return table

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        term, found = self._frailty(), self._estimate
        if term.law == "discrete":
            params = Jet.variables(list(found.params[self._mixing_places]))
            mean, square = (
                MassPoints(term.points).log_moment(np.array(d), Jet(0.0), params) for d in (1, 2)
            )
            with np.errstate(all="ignore"):
                return self._on_log_scale(
                    {term.name or "subject": ((square - mean * 2.0).exp() - 1.0).log()}, alpha
                )
        row = [term.variance, np.nan, np.nan, np.nan]
        for place in self._mixing_places:
            limits = profile_interval(self._spec.likelihood, found, place, critical_value(alpha))
            row = [found.params[place], np.asarray(self.bse)[place], *limits]
        return pd.DataFrame([row], [term.name or "subject"], ["estimate", "se", "lower", "upper"])

    @cached_property
    def _frailty_summary(self) -> tuple[pd.DataFrame, float] | None:
        """The variance at the usual level, and the log-likelihood without it."""
        term, without = self._spec.frailty, np.nan
        if term is None:
            return None
        if term.law != "discrete" and term.variance is None:
            rule = np.eye(len(self.params))[self._mixing_places]
            without = restricted_maximum(
                self._spec.likelihood, self._estimate, rule, np.zeros(1)
            ).derivatives.loglike
        return self._variance_table(0.05), without

    def frailty_variance(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variance of the frailty, scaled to a mean of 1.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the limits: profile limits, or for mass points Wald's.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        if alpha == 0.05 and self._frailty_summary:
            return self._frailty_summary[0].copy()
        return self._variance_table(alpha)

    def frailty_test(self) -> ChiSquaredTest:
        """The likelihood-ratio test that the frailty's variance is zero.

        Returns
        -------
        ChiSquaredTest
            Its ``pvalue`` is half the usual one, as zero is the edge of the range.
        """
        self._frailty()
        if self._frailty_summary is None or np.isnan(self._frailty_summary[1]):
            raise ValueError(
                "A fixed variance, or mass points, have no such test. Compare the AIC with the "
                "plain fit's."
            )
        variances = self._estimate.params[self._mixing_places]
        return no_frailty_test(self._lr(self._frailty_summary[1]), variances)

    def _describe(self, alpha: float) -> Description:
        about, term = super()._describe(alpha), self._spec.frailty
        if term is None or self._frailty_summary is None:
            return about
        about.facts.append(("Frailty:", mixing_of((*self._spec.mixing_name[:2], False)).title))
        about.notes.append("The ratios hold at a given frailty.")
        if term.law == "discrete":
            about.tables["Mass points"] = self.mass_points(alpha)
            return about
        about.tables["Frailty variance"] = self.frailty_variance(alpha)
        if term.variance is None:
            about.notes.append(describe_frailty_test(self.frailty_test()))
        if self._estimate.at_bound[self._mixing_places].any():
            about.notes.append(
                "The frailty's variance is at its bound of zero: this is the fit without it."
            )
        return about
