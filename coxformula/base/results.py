"""The results that every regression model shares, and statsmodels' wrapper for them."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula import storage
from coxformula.base import summary
from coxformula.base.model import RegressionModel
from coxformula.base.testing import TestableResults
from coxformula.common.messages import choice, critical_value, few, warn
from coxformula.design.frame import ModelFrame
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.inference.estimate import ChiSquaredTest, Estimate
from coxformula.inference.restricted import profile_limits
from coxformula.numerics.arrays import Array
from coxformula.storage import Saved, storable


class RegressionResults(Saved, TestableResults):
    _title: str
    _ratio_name: str | None = None
    # What is computed from the rows before they go, under the names that saved files use.
    _kept = {"llnull": "llnull", "global score": "_global_score", "fingerprint": "_fingerprint"}

    default_model_infos = {  # the rows that summary_col adds
        "Observations": lambda results: f"{results.nobs:,}",
        "Events": lambda results: f"{results.n_events:,}",
        "Log-likelihood": lambda results: f"{results.llf:.2f}",
    }

    def __init__(self, model: RegressionModel, estimate: Estimate) -> None:
        self._estimate = estimate
        cov = estimate.to_reported @ estimate.cov @ estimate.to_reported.T
        has_no_error = estimate.at_bound | (estimate.divergence != 0)
        cov[has_no_error] = cov[:, has_no_error] = np.nan
        super().__init__(model, estimate.to_reported @ estimate.params, cov)
        design = model._design
        self.nobs, self.n_events = design.n_rows, design.n_events
        self.n_subjects = design.n_subjects
        self.df_model = len(estimate.null_rules)
        self.df_resid = self.nobs - len(self.params)
        self.mle_retvals, self.mle_settings = estimate.retvals, estimate.settings
        self.converged = estimate.retvals["converged"]
        self.cov_type = estimate.cov_type
        self.cov_kwds = {"use_correction": estimate.use_correction}
        self.n_clusters = tuple(estimate.n_clusters)
        self.omitted = list(design.omitted)

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        return self._estimate.llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model without covariates."""
        return self._lr(self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of ``llr``. It does not follow a robust ``cov_type``."""
        return ChiSquaredTest("", self.llr, self.df_model).pvalue

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. It counts events for a Cox model, else rows, or
        subjects where ``id`` names them."""
        return float(-2 * self.llf + len(self.params) * np.log(self._bic_size))

    @property
    def _bic_size(self) -> int:
        return self.n_subjects or self.nobs

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """Confidence limits for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.
        method : {"wald", "profile"}, default "wald"
            Profile-likelihood limits refit the model several times for each parameter. Where
            the data separate, one of them is infinite.

        Returns
        -------
        DataFrame or ndarray
            A row a parameter: the lower and the upper limit.
        """
        z = critical_value(alpha)
        if choice("method", method, ("wald", "profile")) == "wald":
            return np.asarray(super().conf_int(alpha)).reshape(-1, 2)
        found, likelihood = self._estimate, self.model._likelihood
        if not self.converged and not found.divergence.any():
            raise ValueError("Profile limits need the maximum, and this fit did not converge.")
        self._warn_if_robust("A profile-likelihood interval")
        each = [profile_limits(likelihood, found, place, z) for place in range(len(self.params))]
        limits = np.array(each).reshape(-1, 2)
        if lost := list(compress(self.model.exog_names, np.isnan(limits).any(axis=1))):
            warn(
                f"A profile limit of {few(lost)} is NaN: the fits on the way to it did not "
                "converge. The data may put no bound on that side.",
                ConvergenceWarning,
            )
        return limits

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The parameters as a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the limits.

        Returns
        -------
        DataFrame
            A row a parameter, with ``estimate``, ``se``, ``z``, ``pvalue``, ``lower`` and
            ``upper``.
        """
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["estimate", "se", "z", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self.model.exog_names, names)

    def _ratios(self, alpha: float) -> Any:
        table = self.summary_frame(alpha)[self._estimate.tested]
        with np.errstate(over="ignore"):
            return np.exp(table[["estimate", "lower", "upper"]]).assign(pvalue=table["pvalue"])

    def _facts(self) -> list[tuple[str, str]]:
        """Rows of the summary's header that only this kind of model has."""
        return []

    def _notes(self) -> list[str]:
        return []

    def _extra_tables(self, alpha: float) -> dict[str, Any]:
        return {}

    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Tables of the fit, for text, HTML, LaTeX or CSV.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the parameters.
        title : str, optional
        alpha : float, default 0.05
            One minus the level of the limits.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summary.summarize(self, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """The tables of `summary`, held as data frames.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As in `summary`.
        float_format : str, default "%.4f"

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return summary.summarize_as_frames(self, yname, xname, title, alpha, float_format)

    def _new_rows(
        self, data: Any, side: dict[str, Any], strata: bool = True, times: bool = False
    ) -> NewRows:
        """New data, or the fitted rows."""
        design = self.model._design
        if data is None:
            if given := [name for name, value in side.items() if value is not None]:
                raise ValueError(f"{given[0]}= describes new data, and none were given.")
            return NewRows.of_sample(self.model._sample, design.plan.labelled)
        labelled = design.plan.formula is not None or isinstance(data, pd.DataFrame | pd.Series)
        return read_new_rows(design, new_table(design, data, side), strata, times, labelled)

    def _baseline_rows(self) -> NewRows:
        design = self.model._design
        labels = pd.Index(["baseline"]) if design.strata_levels is None else design.strata_labels()
        return NewRows(labels, None, design.baseline_exog(), None, np.arange(design.n_strata))

    def _by_row(self, values: Array, name: str) -> Any:
        columns = self.model.exog_names if values.ndim == 2 else None
        return self._new_rows(None, {}).label(values, name, columns)

    def _state(self) -> dict[str, Any]:
        kept = {name: getattr(self, attribute) for name, attribute in self._kept.items()}
        return {"model": self.model, "estimate": self._estimate, "kept": kept}

    @classmethod
    def _from_state(cls, model: RegressionModel, estimate: Estimate, kept: dict[str, Any]) -> Any:
        results = cls(model, estimate)
        results.__dict__.update({cls._kept[name]: value for name, value in kept.items()})
        return results

    def remove_data(self) -> None:
        """Drop the fitted rows. Summaries, Wald tests and predictions for new data still work."""
        state = self._state() | {"model": self.model._with(ModelFrame(self.model._design, None))}
        self.__dict__ = self._from_state(**state).__dict__

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results, as plain data that later releases can read.

        Parameters
        ----------
        fname : path or file
        remove_data : bool, default False
            Call `remove_data` first.
        """
        _save(self, fname, remove_data)

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """statsmodels' hook for the constructor. Results cannot be pointed at another model."""
        if "model" in vars(self):
            raise NotImplementedError(
                "For results at other parameters, use fit(params, maxiter=0)."
            )
        super().initialize(model, params, **kwargs)


def _save(results: Any, fname: Any, remove_data: bool) -> None:
    if remove_data:
        storage.encode(results.model._design)  # if the formula cannot be saved, keep the data
        results.remove_data()
    storage.save(results, fname)


@storable("results wrapper")
class ResultsWrapper(Saved, LikelihoodResultsWrapper):
    """Puts pandas labels on the results' arrays."""

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, of the chosen ``cov_type``; as in statsmodels."""
        names = self.model.exog_names
        if column is not None:
            places = [
                names.index(c) if isinstance(c, str) else c for c in np.ravel(column).tolist()
            ]
            column = np.reshape(places, np.shape(column))
        cov_p = None if cov_p is None else np.asarray(cov_p)
        cov = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        is_whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if is_whole else cov

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Any:
        return self.model.data.wrap_output(self._results.conf_int(alpha, method), "columns")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        _save(self, fname, remove_data)

    conf_int.__doc__ = RegressionResults.conf_int.__doc__
    save.__doc__ = RegressionResults.save.__doc__

    def __repr__(self) -> str:
        formula = self.model._design.plan.formula or self.model.endog_names
        size = f"{self.nobs:,} rows, {self.n_events:,} events"
        return f"<{type(self._results).__name__}: {formula}; {size}. See .summary()>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _state(self) -> dict[str, Any]:
        return {"results": self._results}
