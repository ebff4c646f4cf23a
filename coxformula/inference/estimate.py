"""The numbers that a fit produced, and the outcome of a test."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc
from statsmodels.stats.multitest import multipletests

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import quadratic_forms
from coxformula.sampling.choice import is_design_based
from coxformula.storage import Saved, storable


@storable("resamples")
@dataclass(eq=False)
class Resamples:
    """What it takes to draw a bootstrap's resamples again; see ``sampling.replicates``."""

    random_state: Mapping[str, Any]
    is_usable: Array


@storable("refits")
@dataclass(eq=False)
class Refits:
    """The fits to the replicates of a jackknife, a bootstrap or a survey.

    Attributes
    ----------
    changes : ndarray, shape (n_replicates, n_params)
        Each refit's working parameters, less the estimate, as the delta method is to take them.
        See ``Specification.changes_for_delta_method``.
    cov : ndarray, shape (n_params, n_params), or None
        The covariance of those changes, if they are not the plain differences.
    resamples : Resamples or None
        For a bootstrap.
    """

    changes: Array
    cov: Array | None
    resamples: Resamples | None


@storable("estimate")
@dataclass(eq=False)
class Estimate:
    """The estimates and their covariance, in the working parameters of a ``ParameterSpace``.

    Attributes
    ----------
    params : ndarray, shape (n_params,)
    cov : ndarray, shape (n_params, n_params)
        Of the type ``cov_type``. It is zero for a parameter at its bound.
    naive_cov : ndarray, shape (n_params, n_params)
        The inverse of the information.
    to_reported, param_scale, is_slope : ndarray
        As in ``ParameterSpace``.
    null_constraints : ndarray, shape (df_model, n_params)
        R, such that the model without covariates has ``R @ params == 0``.
    at_bound : ndarray of bool, shape (n_params,)
        The parameters at their lower bound, or those that a penalty set to zero.
    divergence : ndarray of int, shape (n_params,)
        The sign of each reported parameter that runs to infinity, and 0 for the others.
    llf : float
    cov_type : str
    use_correction : bool
        Whether a clustered covariance has the factor G / (G - 1).
    n_clusters : list of int
        For each dimension of clustering.
    retvals, settings : dict
        The results' ``mle_retvals`` and ``mle_settings``.
    variances : ndarray, shape (n_group_terms,)
        In a Cox model, the variance of each term of group effects; infinite if it is absorbed.
    n_nuisance : int
        The number of absorbed effects and variances that were estimated beside ``params``.
    infinite_effects : dict
        By the label of each absorbed term that has some: the sign of each level's divergence.
    weight_type : {"frequency", "sampling"} or None
        What the weights mean, if there are any.
    df_inference : float
        The degrees of freedom of t for intervals and tests; infinite for the normal distribution.
    refits : Refits or None
        Present if ``cov`` comes from them.
    """

    params: Array
    cov: Array
    naive_cov: Array
    to_reported: Array
    param_scale: Array
    is_slope: Array
    null_constraints: Array
    at_bound: Array
    divergence: Array
    llf: float
    cov_type: str
    use_correction: bool
    n_clusters: list[int]
    retvals: dict[str, Any]
    settings: dict[str, Any]
    variances: Array = field(default_factory=lambda: np.zeros(0))
    n_nuisance: int = 0
    infinite_effects: dict[str, Array] = field(default_factory=dict)
    weight_type: str | None = None
    df_inference: float = np.inf
    refits: Refits | None = None

    @property
    def converged(self) -> bool:
        return bool(self.retvals["converged"])

    @property
    def is_penalized(self) -> bool:
        """Whether an elastic net chose the estimates, which are then no maximum of ``llf``."""
        return bool(self.settings["optimizer"] == "elastic_net")

    @property
    def is_one_transition_of_shared_fit(self) -> bool:
        """Whether other transitions helped to estimate these, which are then no maximum either."""
        return bool(self.settings.get("is_part"))

    @property
    def has_pseudolikelihood(self) -> bool:
        """Whether ``llf`` grows with the scale of sampling weights, unlike the covariance."""
        return self.weight_type == "sampling" and is_design_based(self.cov_type)

    @property
    def corrects_for_few_units(self) -> bool:
        """Whether a variance from influence values gets G / (G - 1), as a jackknife's has."""
        return self.use_correction or self.cov_type == "jackknife"

    @property
    def cov_for_delta_method(self) -> Array:
        """The covariance to use with the gradient of a curve. Only refits can make it differ."""
        if self.refits is None or self.refits.cov is None:
            return self.cov
        return self.refits.cov

    def reported_params(self) -> Array:
        return np.asarray(self.to_reported @ self.params)

    def reported_cov(self) -> Array:
        """The covariance of the reported parameters; NaN for those without a standard error."""
        is_identity = np.count_nonzero(self.to_reported) == len(self.params)
        if is_identity:
            cov = self.cov.copy()
        else:
            cov = self.to_reported @ self.cov @ self.to_reported.T
        has_no_standard_error = self.at_bound | (self.divergence != 0)
        cov[has_no_standard_error, :] = np.nan
        cov[:, has_no_standard_error] = np.nan
        return cov

    def diverges(self, matrix: Array) -> Array:
        """Whether each row of ``matrix @ reported parameters`` runs to infinity.

        A contrast of infinite coefficients can be finite: their huge variances then cancel.
        """
        if not self.divergence.any():
            return np.zeros(len(matrix), dtype=bool)
        cov = self.to_reported @ self.naive_cov @ self.to_reported.T
        uncancelled = matrix**2 @ np.where(self.divergence, cov.diagonal(), 0)
        cancels = quadratic_forms(matrix, cov) < 1e-5 * uncancelled
        uses_infinite = matrix[:, self.divergence != 0].any(axis=1)
        return np.asarray(uses_infinite & ~cancels)

    def has_no_standard_error(self, matrix: Array) -> Array:
        """Whether each row diverges, or involves a parameter that is at a bound or was dropped."""
        return np.asarray(self.diverges(matrix) | matrix[:, self.at_bound].any(axis=1))

    def standard_errors_of(self, matrix: Array) -> Array:
        """The standard error of each row of ``matrix @ reported parameters``, or else NaN."""
        se = np.sqrt(quadratic_forms(matrix @ self.to_reported, self.cov))
        se[self.has_no_standard_error(matrix)] = np.nan
        return se

    def why_no_standard_errors(self) -> str | None:
        """The reason, for a penalised fit that has no covariance at all."""
        if self.cov_type != "none":
            return None
        if self.settings["L1_wt"]:
            return (
                "A lasso chooses and shrinks the coefficients, so they have no standard errors or "
                "tests. With refit=True there are some, which ignore that choice."
            )
        return "A ridge has no robust standard errors, which these clusters or weights would need."

    def warn_if_no_standard_errors(self) -> None:
        reason = self.why_no_standard_errors()
        if reason is not None:
            warn(reason, InferenceWarning)

    def with_infinities(self, label: str, effects: Array) -> Array:
        """An absorbed term's effects, with plus or minus infinity for those that diverge.

        The point at which the solver stopped on its way there is no estimate.
        """
        signs = self.infinite_effects.get(label, 0)
        return np.where(signs == 0, effects, np.copysign(np.inf, signs))


@storable("chi-squared test")
@dataclass(frozen=True, repr=False)
class ChiSquaredTest(Saved):
    """The outcome of a chi-squared test.

    Attributes
    ----------
    name : str
    statistic : float
    df : int
    pvalue : float
    """

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        if self.df > 0:
            return float(chdtrc(self.df, self.statistic))
        return float("nan")

    def __repr__(self) -> str:
        return f"<{self.name}: chi2={self.statistic:.6g}, df={self.df}, p={self.pvalue:.4g}>"


@storable("boundary test")
@dataclass(frozen=True, repr=False)
class BoundaryTest(ChiSquaredTest):
    """The likelihood-ratio test that ``df`` variances are zero, the edge of their range.

    Under the hypothesis each estimate is zero half the time. So the statistic is chi-squared with
    a binomial(df, 1/2) number of degrees of freedom (Self and Liang, 1987).
    """

    @property
    def pvalue(self) -> float:
        if self.statistic <= 0:
            return 1.0
        tails = [math.comb(self.df, k) * chdtrc(k, self.statistic) for k in range(1, self.df + 1)]
        return float(sum(tails) / 2**self.df)


@storable("f test")
@dataclass(frozen=True, repr=False)
class FTest(ChiSquaredTest):
    """A chi-squared statistic whose covariance has only ``df_inference`` degrees of freedom.

    This is the adjusted Wald test of surveys, as in Stata, which has Hotelling's form. For the
    statistic W of q constraints, and d degrees of freedom, F = (d - q + 1) W / (d q) is referred to
    q and d - q + 1 degrees of freedom.
    """

    df_inference: float

    @property
    def df_denom(self) -> float:
        return self.df_inference - self.df + 1

    @property
    def fvalue(self) -> float:
        if self.df > 0 and can_test(self.df, self.df_inference):
            return self.df_denom * self.statistic / (self.df_inference * self.df)
        return float("nan")

    @property
    def pvalue(self) -> float:
        return float(fdtrc(self.df, self.df_denom, self.fvalue))

    def __repr__(self) -> str:
        if not can_test(self.df, self.df_inference):
            return f"<{self.name}: none, for {self.df} constraints on {self.df_inference:g} df>"
        degrees = f"F={self.fvalue:.6g} on {self.df} and {self.df_denom:g} df"
        return f"<{self.name}: chi2={self.statistic:.6g}, p={self.pvalue:.4g} from {degrees}>"


def can_test(n_constraints: float, df_inference: float) -> bool:
    """Whether a joint test exists. A covariance has at most the rank of its degrees of freedom."""
    return n_constraints <= df_inference


def wald_type_test(name: str, statistic: float, df: int, df_inference: float) -> ChiSquaredTest:
    """A quadratic form's test: by F if its covariance has finite degrees of freedom."""
    if np.isfinite(df_inference):
        return FTest(name, statistic, df, df_inference)
    return ChiSquaredTest(name, statistic, df)


@storable("bootstrap test")
@dataclass(frozen=True, repr=False)
class BootstrapTest(ChiSquaredTest):
    """A test whose p-value is from ``reps`` draws of a bootstrap."""

    bootstrap_pvalue: float
    reps: int

    @property
    def pvalue(self) -> float:
        return self.bootstrap_pvalue

    def __repr__(self) -> str:
        result = f"chi2={self.statistic:.6g}, df={self.df}, p={self.pvalue:.4g}"
        return f"<{self.name}: {result} from {self.reps:,} draws>"


def adjusted_pvalues(pvalues: Array, method: str) -> Array:
    """The p-values, corrected for multiple testing. Those that are NaN do not count as tests."""
    adjusted = np.full(len(pvalues), np.nan)
    is_known = ~np.isnan(pvalues)
    if is_known.any():  # statsmodels 0.14 divides by their number
        adjusted[is_known] = multipletests(pvalues[is_known], method=method)[1]
    return adjusted
