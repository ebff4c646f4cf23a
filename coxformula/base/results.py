"""The results that every regression model shares.

Most methods are a docstring and a call. The work is done by the results' parts: the hypothesis
tests, the fitted hazard and any frailty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from coxformula.base import wald
from coxformula.base.fitted_rows import FittedRows
from coxformula.base.hypothesis_tests import HypothesisTests, likelihood_ratio, warn_if_robust
from coxformula.base.statsmodels_internals import SpecifiedModel, specification_of
from coxformula.base.summary import (
    SummaryContent,
    SummaryParts,
    has_ratio,
    ratio_label,
    summary_content,
)
from coxformula.base.wild_test import wild_score_test
from coxformula.common.messages import check_choice, critical_value, warn
from coxformula.common.tables import FrameSummary, Summary
from coxformula.common.types import Destination, Hypothesis, Labels
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest, Estimate
from coxformula.postestimation.estimates import exponentiated
from coxformula.postestimation.hazard import FittedHazard
from coxformula.postestimation.ratios import require_ratio
from coxformula.storage import SAVING_LOCK, as_plain_pickle, files
from coxformula.storage.retained import Retained, compute_retained

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Results = TypeVar("_Results", bound="RegressionResults")


class RegressionResults(LikelihoodModelResults):
    """The estimates of any regression, with their tests, summary and saving.

    A family supplies ``_hazard`` and ``_summary_parts``.
    """

    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series

    default_model_infos = {  # the rows that statsmodels' summary_col adds, and ours
        "Observations": lambda results: f"{results.nobs:,}",
        "Events": lambda results: f"{results.n_events:,}",
        "Log-likelihood": lambda results: f"{results.llf:.2f}",
    }
    # Inherited methods that can only refuse. They stay for the programs that call them, and say
    # what to use in their place; but dir(), and so completion, does not offer them.
    _unavailable: tuple[str, ...] = ()

    def __init__(
        self,
        model: SpecifiedModel,
        estimate: Estimate,
        retained: Retained | None = None,
        fitted_rows: FittedRows | None = None,
    ) -> None:
        """``fitted_rows`` are those of a larger fit, if these results are a part of one."""
        self._spec = specification_of(model)
        if estimate.weight_type is None:  # earlier releases did not save it
            estimate = replace(estimate, weight_type=self._spec.weight_type(estimate.cov_type))
        self._estimate = estimate
        self._larger_fit = fitted_rows
        self._retained = dict(retained or {})
        super().__init__(model, estimate.reported_params(), estimate.reported_cov())

        design = self._spec.design
        self.nobs = design.n_rows
        self.n_events = design.n_events
        self.n_subjects = design.n_subjects
        self.omitted = list(design.omitted_names)
        self.df_model = self._tests.df_model
        self.df_resid = self.nobs - self._tests.n_params
        self.mle_retvals = estimate.retvals
        self.mle_settings = estimate.settings
        self.converged = estimate.converged
        self.cov_type = estimate.cov_type
        self.cov_kwds = {"use_correction": estimate.use_correction}
        self.n_clusters = tuple(estimate.n_clusters)
        self.weight_type = estimate.weight_type
        self.df_inference = estimate.df_inference
        if np.isfinite(self.df_inference):  # statsmodels' names, which its tests read
            self.use_t = True
            self.df_resid_inference = self.df_inference

    def initialize(self, model: SpecifiedModel, params: ArrayLike, **kwargs: Any) -> None:
        """statsmodels' hook for the constructor. Results cannot be pointed at another model."""
        if hasattr(self, "model"):
            raise NotImplementedError(
                "For results at other parameters, use fit(params, maxiter=0)."
            )
        super().initialize(model, params, **kwargs)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in self._unavailable]

    # The parts

    @cached_property
    def _tests(self) -> HypothesisTests:
        return HypothesisTests(self._spec, self._estimate, self._retained)

    @cached_property
    def _hazard(self) -> FittedHazard:
        raise NotImplementedError

    @cached_property
    def _fitted_rows(self) -> FittedRows | None:
        return self._larger_fit or FittedRows.if_in_memory(self.model, self._estimate)

    def _parts(self) -> list[object]:
        """The parts that have quantities to retain when the fitted rows go."""
        return [self._tests, self._hazard]

    # The likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        return self._estimate.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood without covariates; strata and offsets stay."""
        return self._tests.null_loglike

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model without covariates."""
        return likelihood_ratio(self.llf, self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of ``llr``. It cannot follow a robust ``cov_type``, and then warns."""
        warn_if_robust(self.cov_type)
        return ChiSquaredTest("", self.llr, int(self.df_model)).pvalue

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        self._warn_of_pseudolikelihood()
        return -2 * self.llf + 2 * self._tests.n_params

    @property
    def bic(self) -> float:
        """The Bayesian information criterion.

        Its sample size is the number of events for a Cox model. For other models it is the number
        of rows, or of subjects where ``id`` names them. Each counts with its weight only under
        ``weight_type="frequency"``.
        """
        self._warn_of_pseudolikelihood()
        return float(-2 * self.llf + self._tests.n_params * np.log(self._tests.bic_sample_size))

    def _warn_of_pseudolikelihood(self) -> None:
        if self._estimate.has_pseudolikelihood:
            warn(
                "Under sampling weights the log-likelihood grows with their scale, so the AIC and "
                "the BIC cannot choose between models of different sizes. Use Wald tests.",
                InferenceWarning,
            )

    # The parameters

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"wald", "profile"}, default "wald"
            Profile-likelihood intervals refit the model several times for each parameter. Where
            the data separate, one of their ends is infinite.

        Returns
        -------
        DataFrame or ndarray
            A row a parameter: the lower and the upper end.
        """
        if check_choice("method", method, ("wald", "profile")) == "profile":
            intervals = self._tests.profile_intervals(alpha)
        else:
            # use_t is statsmodels' switch, which a user may set.
            df = getattr(self, "df_resid_inference", self.df_resid) if self.use_t else np.inf
            half_widths = critical_value(alpha, df) * np.asarray(self.bse)
            intervals = self._spec.parameters.wald_intervals(np.asarray(self.params), half_widths)
        return cast("pd.DataFrame", intervals)  # the wrapper adds the labels

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The parameters as a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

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
        """The exponentials of the covariates' coefficients, whichever kind of ratio they are."""
        require_ratio(self._spec.ratio, remedy="summary_frame")
        covariates = self.summary_frame(alpha)[has_ratio(self._spec, self._estimate)]
        ratios = exponentiated(covariates)[["estimate", "lower", "upper", "pvalue"]]
        if self._spec.design.cure_coding is not None:
            return ratios.rename_axis("among the uncured")
        return ratios

    def _plot_ratios(self, ax: Axes | None, alpha: float, labels: Labels | None) -> Axes:
        from coxformula.graphics.forest import draw_forest

        return draw_forest(self._ratios(alpha), ratio_label(self._spec), ax, alpha, labels)

    # Tests

    def hypothesis_tests(self, hypothesis: Hypothesis = None) -> pd.DataFrame:
        """The likelihood-ratio, Wald and score tests of one hypothesis.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple, optional
            A term (``"C(stage)"``), coefficients (``"age, sex"`` or a list), or linear
            constraints (``"age = 0.02"``, ``"x1 = x2"``, ``R`` or ``(R, q)``). By default,
            that the coefficients of all covariates are zero.

        Returns
        -------
        DataFrame
            Rows ``lr``, ``wald`` and ``score``; columns ``statistic``, ``df`` and ``pvalue``.
            A statistic whose covariance is not positive definite is NaN. Where the intervals use t,
            the Wald test's p-value is that of the F in `wald_test`; in a survey, so is the score
            test's.
        """
        table = self._tests.table(hypothesis)
        warn_if_robust(self.cov_type)
        return table

    def lr_test(self, hypothesis: Hypothesis = None) -> ChiSquaredTest:
        """The likelihood-ratio test.

        Parameters
        ----------
        hypothesis : optional
            See `hypothesis_tests`.

        Returns
        -------
        ChiSquaredTest
        """
        test = self._tests.test(hypothesis, "lr")
        warn_if_robust(self.cov_type)
        return test

    def score_test(
        self,
        hypothesis: Hypothesis = None,
        *,
        method: str = "asymptotic",
        reps: int | None = None,
        seed: int | np.random.Generator | None = None,
        multipliers: str | None = None,
    ) -> ChiSquaredTest:
        """The score test, at the restricted maximum. It follows ``cov_type``.

        Parameters
        ----------
        hypothesis : optional
            See `hypothesis_tests`.
        method : {"asymptotic", "wild"}, default "asymptotic"
            "wild" is the wild score bootstrap (Kline and Santos 2012), which keeps its size with
            few clusters. It multiplies each cluster's score by a random number, and needs no
            refits. Without clusters it takes the subjects, or the rows.
        reps : int, optional
            The bootstrap's number of draws, by default 9,999. If there are no more different ones
            than that, it takes each once.
        seed : int or Generator, optional
        multipliers : {"rademacher", "webb"}, optional
            Random signs, by default; or Webb's six values, for fewer than about ten clusters.

        Returns
        -------
        ChiSquaredTest
        """
        if check_choice("method", method, ("asymptotic", "wild")) == "asymptotic":
            if not (reps is None and seed is None and multipliers is None):
                raise ValueError("reps, seed and multipliers have no effect unless method='wild'.")
            return self._tests.test(hypothesis, "score")
        return wild_score_test(
            self._tests,
            hypothesis,
            reps=9999 if reps is None else reps,
            seed=seed,
            multipliers="rademacher" if multipliers is None else multipliers,
        )

    def term_tests(self) -> pd.DataFrame:
        """The three tests of each term, against the fit without it.

        Returns
        -------
        DataFrame
            A row a term, with ``df``, ``lr``, ``lr_pvalue``, ``wald``, ``wald_pvalue``,
            ``score`` and ``score_pvalue``. A term that the others make redundant has no degree
            of freedom. Where a term is also within an interaction, a further column ``note``
            says at which reference levels its row holds.
        """
        return self._tests.term_table()

    def wald_test(
        self,
        r_matrix: Hypothesis = None,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """The Wald test. It follows ``cov_type``.

        Parameters
        ----------
        r_matrix : optional
            The hypothesis; see `hypothesis_tests`.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As in statsmodels.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and ``df``. Under a survey or the jackknife the statistic
            is the adjusted F: for the chi-squared statistic W of q constraints, and
            d = ``df_inference``, it is (d - q + 1) W / (d q), on q and d - q + 1 df.
        """
        return wald.wald_test(
            self,
            self._tests,
            r_matrix,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def t_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
    ) -> ContrastResults:
        """A z test of each constraint; or a t test, under a survey or the jackknife.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            The constraints; see `hypothesis_tests`.
        cov_p, use_t : optional
            As in statsmodels.

        Returns
        -------
        ContrastResults
        """
        return wald.t_test(self, self._tests, r_matrix, cov_p, use_t)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A Wald test of each term.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms of one column.
        extra_constraints : list of (name, hypothesis), optional
            Further rows for the table.
        combine_terms : list of str, optional
            For each, one joint test of all terms whose names contain it.
        scalar : bool, default True
            As in statsmodels.

        Returns
        -------
        WaldTestResults
        """
        return wald.wald_test_terms(
            self,
            self._tests,
            skip_single=skip_single,
            extra_constraints=extra_constraints or [],
            combine_terms=combine_terms or [],
            scalar=scalar,
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, with p-values corrected for multiplicity.

        Parameters
        ----------
        term_name : str
            A term that is one factor.
        method : str or list of str, default "hs"
            The correction, as in statsmodels' ``multipletests``.
        alpha : float, default 0.05
            The level of the tests, and one minus that of the confidence intervals.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row a pair.
        """
        return wald.t_test_pairwise(
            self,
            self._tests,
            term_name,
            method=method,
            alpha=alpha,
            factor_labels=factor_labels,
        )

    def compare_lr_test(self, restricted: RegressionResults) -> tuple[float, float, int]:
        """The likelihood-ratio test against a smaller model, fitted to the same rows.

        Parameters
        ----------
        restricted : results
            The fit of a model that is nested in this one.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        if not isinstance(restricted, RegressionResults):
            raise ValueError(
                "The two fits cannot be compared: restricted must be the results of a coxformula "
                f"model; got {type(restricted).__name__}."
            )
        test = self._tests.compare(restricted._tests, self._hazard, restricted._hazard)
        return test.statistic, test.pvalue, test.df

    # The summary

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
            One minus the confidence level.
        eform : bool, default False
            Show the ratios with their tests, in place of the coefficients.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return self._summary_content(yname, xname, title, alpha, eform=eform).as_text_tables()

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
        content = self._summary_content(yname, xname, title, alpha, eform=False)
        return content.as_frames(float_format)

    def _summary_parts(self, alpha: float) -> SummaryParts:
        """The facts, tables and notes that the family adds to the summary."""
        raise NotImplementedError

    def _summary_content(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        *,
        eform: bool,
    ) -> SummaryContent:
        global_tests = self._tests.global_table()
        on_tests = SummaryParts(notes=self._tests.notes_on_global_table(global_tests))
        return summary_content(
            self,
            self._spec,
            self._estimate,
            on_tests + self._summary_parts(alpha),
            global_tests,
            title=title or self._spec.title,
            yname=yname,
            xname=xname,
            alpha=alpha,
            eform=eform,
        )

    # Saving

    def save(self, fname: Destination, remove_data: bool = False) -> None:
        """Pickle the results, as plain data that later releases can read.

        Parameters
        ----------
        fname : path or file
        remove_data : bool, default False
            Leave the fitted rows out, as `remove_data` does. Once the file is written, these
            results lose their rows too.
        """
        # A copy is saved first, so that the results keep their rows if that fails.
        files.save(self._without_rows() if remove_data else self, fname)
        if remove_data:
            self.remove_data()

    def remove_data(self) -> None:
        """Drop the fitted rows. Summaries, Wald tests and predictions for new data still work."""
        # statsmodels' interface changes the results in place. Every cache goes with the rows.
        self.__dict__ = self._without_rows().__dict__

    def _without_rows(self: _Results) -> _Results:
        return type(self)(self._model_without_rows(), self._estimate, self._retain_all())

    def _model_without_rows(self) -> SpecifiedModel:
        model_class = type(self.model)
        return model_class.__restored__(self._spec.design, None, self._spec.options)

    def _retain_all(self) -> Retained:
        """Compute all that needs the fitted rows, and must outlive them."""
        retained: Retained = {}
        with SAVING_LOCK:
            for part in self._parts():
                retained |= compute_retained(part)
        return retained

    __reduce__ = as_plain_pickle

    def __saved__(self) -> dict[str, object]:
        return {
            "model": self.model,
            "estimate": self._estimate,
            "retained": self._retain_all(),
            "fitted_rows": self._larger_fit,
        }


def estimate_of(results: RegressionResults) -> Estimate:
    """For the package's functions of results. An attribute for this would be public."""
    return results._estimate  # noqa: SLF001
