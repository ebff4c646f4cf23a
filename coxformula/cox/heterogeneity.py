"""What Cox results say of absorbed effects and frailties."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from coxformula.base.effects import EffectResults
from coxformula.base.frailties import describe_frailty_test, no_frailty_test, plot_effects
from coxformula.base.summary import Description
from coxformula.common.messages import critical_value, few
from coxformula.common.types import Array
from coxformula.cox.baseline import Baseline
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.grouped_baseline import grouped_baseline
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.marginal import MarginalLikelihood, VarianceProfile, is_dense
from coxformula.cox.specification import CoxSpecification
from coxformula.design.newdata import NewRows
from coxformula.design.plan import Grouping
from coxformula.inference.estimate import ChiSquaredTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupedResults(EffectResults):
    _spec: CoxSpecification
    _keeps = {"frailty": "_frailty_summary"}

    @cached_property
    def _grouped(self) -> GroupedLikelihood | None:
        """The likelihood at the fitted variances."""
        likelihood = self._spec.likelihood
        if isinstance(likelihood, MarginalLikelihood):
            return likelihood.with_variances(self._estimate.variances)
        return likelihood if isinstance(likelihood, GroupedLikelihood) else None

    @cached_property
    def _baseline(self) -> Baseline:
        if self._grouped is None:
            return Baseline.of(
                cast("CoxLikelihood", self._spec.likelihood),
                self._estimate.params,
                self._estimate.cov,
            )
        labels = [term.label for term in self._spec.design.plan.groupings]
        return grouped_baseline(self._grouped, self._estimate, labels)

    def _linear(self, new: NewRows) -> Array:
        effects = self._baseline.group_effects if new.groups else None
        return super()._linear(new) + (0 if effects is None else effects.log_hazard(new))

    def _mixing(self, new: NewRows) -> tuple[str, float] | None:
        """The law and variance over which a marginal prediction averages."""
        variance = float(np.nan_to_num(self._estimate.variances, posinf=0).sum())
        return (
            (self._spec.frailties[0].law, variance)
            if new.frailty == "marginal" and variance
            else None
        )

    def _terms(self, is_absorbed: bool) -> list[Grouping]:
        terms = [t for t in self._spec.design.plan.groupings if (t.law == "fixed") == is_absorbed]
        if not terms:
            raise ValueError(f"The formula has no {'absorb' if is_absorbed else 'frailty'}() term.")
        return terms

    def _effects_frame(self, is_absorbed: bool) -> pd.DataFrame:
        terms, effects = self._terms(is_absorbed), self._baseline.group_effects
        assert effects is not None
        levels = self._spec.design.group_levels
        columns = (
            {
                "term": term.name,
                "level": levels[term.label].to_flat_index(),
                "estimate": self._estimate.with_infinities(
                    term.label, effects.estimates[term.label][:-1]
                ),
                "se": np.sqrt(effects.variances[term.label][:-1]).round(14),
            }
            for term in terms
        )
        return pd.concat(map(pd.DataFrame, columns), ignore_index=True)

    def fixed_effects(self) -> pd.DataFrame:
        """The absorbed effects, on the log-hazard scale.

        Returns
        -------
        DataFrame
            ``term``, ``level`` and ``estimate``; each term's first level is zero. Levels that no
            risk set links, as in different strata, cannot be compared with each other.
        """
        return self._effects_frame(True).drop(columns="se")

    def random_effects(self) -> pd.DataFrame:
        """The estimated frailties, on the log-hazard scale.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``estimate`` and ``se``. The errors treat the variances as known.
        """
        return self._effects_frame(False)

    def plot_random_effects(
        self, term: str | None = None, ax: Axes | None = None, *, alpha: float = 0.05
    ) -> Axes:
        """Draw the groups' estimated frailties in order, with their limits.

        Parameters
        ----------
        term : str, optional
            By default the first.
        ax : Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        Axes
        """
        return plot_effects(self.random_effects(), term, ax, alpha)

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        likelihood, z = cast("MarginalLikelihood", self._grouped), critical_value(alpha)
        profile, variances = (
            VarianceProfile(likelihood, self._estimate.params),
            likelihood.variances,
        )
        inside, se = likelihood.is_free & (variances > 0), np.full(len(variances), np.nan)
        se[inside] = 2 * np.sqrt(variances[inside] * profile.uncertainty()[0].diagonal())
        table = {
            term.name: [
                variances[k],
                se[k],
                *(profile.interval(k, se[k], z) if likelihood.is_free[k] else [np.nan] * 2),
            ]
            for k, term in enumerate(self._spec.design.plan.groupings)
            if term.law != "fixed"
        }
        return pd.DataFrame(table, ["estimate", "se", "lower", "upper"]).T

    @cached_property
    def _frailty_summary(self) -> tuple[pd.DataFrame, float] | None:
        """The variances at the usual level, and the log-likelihood without them."""
        if not self._spec.frailties:
            return None
        likelihood = cast("MarginalLikelihood", self._grouped)
        without = np.where(likelihood.is_free, 0, likelihood.variances)
        return self._variance_table(0.05), VarianceProfile(
            likelihood, self._estimate.params
        ).loglike(without)

    def frailty_variance(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variance of each frailty term: of the frailty if gamma, of its log if Gaussian.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the profile-likelihood limits.

        Returns
        -------
        DataFrame
            A row a term: ``estimate``, ``se``, ``lower`` and ``upper``. A variance that is fixed
            has only its value, and one at zero no standard error.
        """
        self._terms(False)
        if alpha == 0.05 and self._frailty_summary:
            return self._frailty_summary[0].copy()
        return self._variance_table(alpha)

    def frailty_test(self) -> ChiSquaredTest:
        """The likelihood-ratio test that the estimated variances are zero.

        Returns
        -------
        ChiSquaredTest
            Zero is the edge of their range, so its ``pvalue`` is from a mixture of chi-squared
            laws: half the usual one, for one variance.
        """
        estimated = [term for term in self._terms(False) if term.variance is None]
        if not estimated or self._frailty_summary is None:
            raise ValueError("The frailty's variance is fixed. Leave out variance= to test it.")
        is_estimated = [term in estimated for term in self._spec.design.plan.groupings]
        variances = self._estimate.variances[is_estimated]
        return no_frailty_test(self._lr(self._frailty_summary[1]), variances)

    def _describe(self, alpha: float) -> Description:
        about, terms = super()._describe(alpha), self._spec.design.plan.groupings
        if not terms or self._baseline.group_effects is None:
            return about
        sizes = self._baseline.group_effects.sizes
        about.tables["Groups"] = pd.DataFrame(
            sizes, ["groups", "fewest rows", "mean rows", "most rows"]
        ).T
        if self._spec.frailties:
            about.facts.append(("Frailty:", self._spec.frailties[0].law.capitalize()))
            about.tables["Frailty variance"] = self.frailty_variance(alpha)
            about.notes += self._frailty_notes()
        return about

    def _frailty_notes(self) -> list[str]:
        terms, table, notes = self._spec.frailties, self.frailty_variance(), []
        if fixed := [term.name for term in terms if term.variance is not None]:
            notes.append(f"The variance of {few(fixed)} is fixed.")
        if len(fixed) < len(terms):
            notes.append(describe_frailty_test(self.frailty_test()))
            known = (
                "allow for the estimate of the variance"
                if self.cov_type == "adjusted"
                else "treat the variance as known"
            )
            notes.append(f"The variance has profile limits. Standard errors {known}.")
        if at_zero := [
            t.name for t in terms if t.variance is None and table["estimate"][t.name] == 0
        ]:
            notes.append(
                f"The variance of {few(at_zero)} is at its bound of zero: this is the fit without "
                f"it."
            )
        n_levels = sum(len(self._spec.design.group_levels[term.label]) for term in terms)
        if terms[0].law == "gaussian" and not is_dense(n_levels, self.nobs):
            notes.append(
                "With so many groups, the Laplace determinant keeps only each term's diagonal."
            )
        return notes
