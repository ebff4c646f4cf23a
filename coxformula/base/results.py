"""The results that every regression model shares, and statsmodels' wrapper for them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula import storage
from coxformula.base import summary
from coxformula.base.statsmodels_internals import SpecifiedModel, unwrapped
from coxformula.base.summary import Content, Description
from coxformula.base.testing import TestableResults, warn_if_robust
from coxformula.common.messages import choice, critical_value, few, warn
from coxformula.common.tables import FrameSummary, Summary
from coxformula.common.types import Array, Data, Destination, Hypothesis, Labels, Side
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.inference.estimate import ChiSquaredTest, Estimate
from coxformula.inference.restricted import profile_interval
from coxformula.storage import Saved, storable
from coxformula.storage.files import save as save_to

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_Results = TypeVar("_Results", bound="RegressionResults")


class RegressionResults(Saved, TestableResults):
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series

    _title: str
    _ratio_name: str | None = None
    # What is computed from the rows before they go, under the names that saved files use.
    _keeps: dict[str, str] = {
        "llnull": "llnull",
        "global score": "_global_score",
        "fingerprint": "_fingerprint",
    }

    default_model_infos = {  # the rows that summary_col adds
        "Observations": lambda results: f"{results.nobs:,}",
        "Events": lambda results: f"{results.n_events:,}",
        "Log-likelihood": lambda results: f"{results.llf:.2f}",
    }

    def __init__(self, model: SpecifiedModel, estimate: Estimate) -> None:
        self._spec, self._estimate = model.data.specification, estimate
        is_plain = np.count_nonzero(estimate.to_reported) == len(estimate.params)
        cov = (
            estimate.cov.copy()
            if is_plain
            else estimate.to_reported @ estimate.cov @ estimate.to_reported.T
        )
        has_no_standard_error = estimate.at_bound | (estimate.divergence != 0)
        cov[has_no_standard_error] = cov[:, has_no_standard_error] = np.nan
        super().__init__(model, estimate.to_reported @ estimate.params, cov)
        design = self._spec.design
        self.nobs, self.n_events = design.n_rows, design.n_events
        self.n_subjects = design.n_subjects
        self.df_model = len(estimate.null_constraints)
        self.df_resid = self.nobs - self._n_params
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
        return -2 * self.llf + 2 * self._n_params

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. It counts events for a Cox model, else rows, or
        subjects where ``id`` names them."""
        return float(-2 * self.llf + self._n_params * np.log(self._bic_size))

    @property
    def _bic_size(self) -> int:
        return self.n_subjects or self.nobs

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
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
            return cast("pd.DataFrame", np.asarray(super().conf_int(alpha)).reshape(-1, 2))
        found, likelihood = self._estimate, self._spec.likelihood
        if not (self.converged or found.divergence.any() or found.infinite_effects):
            raise ValueError("Profile limits need the maximum, and this fit did not converge.")
        warn_if_robust(self.cov_type, "A profile-likelihood interval")
        each = [profile_interval(likelihood, found, place, z) for place in range(len(self.params))]
        limits = np.array(each).reshape(-1, 2)
        if lost := list(compress(self._spec.names, np.isnan(limits).any(axis=1))):
            warn(
                f"A profile limit of {few(lost)} is NaN: the fits on the way to it did not "
                "converge. The data may put no bound on that side.",
                ConvergenceWarning,
            )
        return cast("pd.DataFrame", limits)  # the wrapper adds the labels

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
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
        columns: list[ArrayLike] = [
            self.params,
            self.bse,
            self.tvalues,
            self.pvalues,
            self.conf_int(alpha),
        ]
        names = ["estimate", "se", "z", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self._spec.names, names)

    def _ratios(self, alpha: float) -> pd.DataFrame:
        if self._ratio_name is None:
            raise ValueError(
                "The coefficients of this model are no logarithms of ratios. Use summary_frame."
            )
        table = self.summary_frame(alpha)[
            self._estimate.is_slope
            & (np.arange(len(self.params)) < len(self._spec.coefficient_names()))
        ]
        if self._spec.design.cure_coding is not None:
            table = table.rename_axis("among the uncured")
        with np.errstate(over="ignore"):
            return (
                table[["estimate", "lower", "upper"]].apply(np.exp).assign(pvalue=table["pvalue"])
            )

    @property
    def _ratio_label(self) -> str:
        """How tables and plots name the ratios."""
        has_cure = self._spec.design.cure_coding is not None
        return f"{self._ratio_name} among the uncured" if has_cure else str(self._ratio_name)

    def _plot_ratios(self, ax: Axes | None, alpha: float, labels: Labels | None) -> Axes:
        from coxformula.graphics.forest import draw_ratios

        return draw_ratios(self._ratios(alpha), self._ratio_label, ax, alpha, labels)

    def _describe(self, alpha: float) -> Description:
        """What the summary shows. A kind of model adds its own facts, tables and notes."""
        ratios = self._ratios(alpha).rename_axis(self._ratio_label) if self._ratio_name else None
        tests = self._test_table(None) if self.df_model else None
        return Description(self._title, self._spec.design, self._estimate, ratios, tests)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool = False,
    ) -> Summary:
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
        eform : bool, default False
            Show the ratios with their tests, in place of the coefficients.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summary.as_text_tables(self._content(yname, xname, title, alpha, eform))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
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
        return summary.as_frames(self._content(yname, xname, title, alpha), float_format)

    def __column__(self) -> tuple[str, str | None]:
        """For ``summary_col``: a short name of the model, and that of its ratios."""
        return self._spec.short_name, self._ratio_name

    def _content(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        eform: bool = False,
    ) -> Content:
        return summary.content_of(self, self._describe(alpha), yname, xname, title, alpha, eform)

    def _frailty_choice(self, frailty: str | None = None) -> str:
        """How a prediction treats the frailty. The default is the same for all rows and methods."""
        if self._spec.design.plan.frailties():
            frailty = "marginal" if frailty is None else frailty
            return choice("frailty", frailty, ("marginal", "own", "none"))
        if frailty is not None:
            raise ValueError("frailty= has no effect: the formula has no frailty() term.")
        return "none"

    def _new_rows(
        self,
        data: Data,
        side: Side,
        strata: bool = True,
        times: bool = False,
        frailty: str = "none",
    ) -> NewRows:
        """New data, or the fitted rows."""
        design = self._spec.design
        if data is None:
            if given := [name for name, value in side.items() if value is not None]:
                raise ValueError(f"{given[0]}= describes new data, and none were given.")
            sample = self._spec.sample
            codes = zip(filter(lambda g: g.expression, design.plan.groupings), sample.groups)
            groups = {g.label: own for g, own in codes if g.law == "fixed" or frailty == "own"}
            return replace(
                NewRows.of_sample(sample, design.plan.labelled), groups=groups, frailty=frailty
            )
        labelled = design.plan.formula is not None or isinstance(data, pd.DataFrame | pd.Series)
        return read_new_rows(
            design, new_table(design, data, side), strata, times, labelled, frailty
        )

    def _baseline_rows(self) -> NewRows:
        design = self._spec.design
        labels = pd.Index(["baseline"]) if design.strata_levels is None else design.strata_labels()
        return NewRows(labels, None, design.baseline_exog(), None, np.arange(design.n_strata))

    def _by_row(self, values: Array, name: str) -> Any:
        columns = self._spec.names if values.ndim == 2 else None
        return self._new_rows(None, {}).label(values, name, columns)

    @classmethod
    def _kept(cls) -> dict[str, str]:
        return {k: v for base in cls.__mro__ for k, v in vars(base).get("_keeps", {}).items()}

    def __saved__(self) -> dict[str, object]:
        kept = {name: getattr(self, attribute) for name, attribute in self._kept().items()}
        return {"model": self.model, "estimate": self._estimate, "kept": kept}

    @classmethod
    def __restored__(
        cls: type[_Results], model: SpecifiedModel, estimate: Estimate, kept: dict[str, object]
    ) -> _Results:
        results = cls(model, estimate)
        results.__dict__.update({cls._kept()[name]: value for name, value in kept.items()})
        return results

    def remove_data(self) -> None:
        """Drop the fitted rows. Summaries, Wald tests and predictions for new data still work."""
        self.__dict__ = self.__restored__(*self._without_rows(self._kept())).__dict__

    def _without_rows(
        self, kept: Iterable[str]
    ) -> tuple[SpecifiedModel, Estimate, dict[str, object]]:
        model = type(self.model).__restored__(self._spec.design, None, self._spec.options)
        return model, self._estimate, {name: getattr(self, self._kept()[name]) for name in kept}

    def save(self, fname: Destination, remove_data: bool = False) -> None:
        """Pickle the results, as plain data that later releases can read.

        Parameters
        ----------
        fname : path or file
        remove_data : bool, default False
            Leave the fitted rows out, as `remove_data` does. Once the file is written, these
            results lose their rows too.
        """
        _save(self, fname, remove_data)

    def initialize(self, model: Any, params: ArrayLike, **kwargs: Any) -> None:
        """statsmodels' hook for the constructor. Results cannot be pointed at another model."""
        if "model" in vars(self):
            raise NotImplementedError(
                "For results at other parameters, use fit(params, maxiter=0)."
            )
        super().initialize(model, params, **kwargs)


def _save(results: LikelihoodModelResults, fname: Destination, remove_data: bool) -> None:
    if not remove_data:
        save_to(results, fname)
        return
    # A copy loses its rows first, so that the results keep theirs if the save fails.
    inner = unwrapped(results)
    without_rows = object.__new__(type(inner))
    vars(without_rows).update(vars(inner))
    with storage.SAVING_LOCK:
        without_rows.remove_data()
    save_to(without_rows if inner is results else wrapped(without_rows), fname)
    inner.__dict__ = vars(without_rows)


@storable("results wrapper")
class ResultsWrapper(Saved, LikelihoodResultsWrapper):
    """Puts pandas labels on the results' arrays."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that what ``fit`` returns is an instance of the class that its type says."""
        return type(unwrapped(self))

    def cov_params(
        self,
        r_matrix: Hypothesis = None,
        column: Any = None,
        scale: Any = None,
        cov_p: ArrayLike | None = None,
        other: Any = None,
    ) -> pd.DataFrame:
        """The covariance of the parameters, of the chosen ``cov_type``; as in statsmodels."""
        names = self.model.exog_names
        if column is not None:
            places = [
                names.index(c) if isinstance(c, str) else c for c in np.ravel(column).tolist()
            ]
            column = np.reshape(places, np.shape(column))
        cov_p = None if cov_p is None else np.asarray(cov_p)
        cov = unwrapped(self).cov_params(r_matrix, column, scale, cov_p, other)
        is_whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if is_whole else cov

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        return self.model.data.wrap_output(unwrapped(self).conf_int(alpha, method), "columns")

    def save(self, fname: Destination, remove_data: bool = False) -> None:
        _save(self, fname, remove_data)

    conf_int.__doc__ = RegressionResults.conf_int.__doc__
    save.__doc__ = RegressionResults.save.__doc__

    def __repr__(self) -> str:
        formula = getattr(self.model, "formula", None) or self.model.endog_names
        size = f"{self.nobs:,} rows, {self.n_events:,} events"
        return f"<{type(unwrapped(self)).__name__}: {formula}; {size}. See .summary()>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __saved__(self) -> dict[str, object]:
        return {"results": unwrapped(self)}


def wrapped(results: _Results) -> _Results:
    return cast("_Results", ResultsWrapper(results))


def estimate_of(results: RegressionResults) -> Estimate:
    return cast("Estimate", vars(unwrapped(results))["_estimate"])
