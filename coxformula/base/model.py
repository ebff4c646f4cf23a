"""The statsmodels model that every family builds on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from coxformula.base.fit import fit_model
from coxformula.base.results import RegressionResults
from coxformula.base.specification import Specification
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.wrapper import wrapped
from coxformula.common.types import Array, Data, Values
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame
from coxformula.inference.fitting import Solver
from coxformula.inference.likelihood import Derivatives
from coxformula.risksets.sample import Sample
from coxformula.sampling.choice import CovarianceChoice, choose_covariance
from coxformula.storage import Saved

_Results = TypeVar("_Results", bound=RegressionResults)
_Model = TypeVar("_Model", bound="RegressionModel[Any]")


class RegressionModel(Saved, SpecifiedModel, Generic[_Results]):
    """A regression model, as the user meets it.

    A family names its specification and results classes, and writes ``from_formula``. Its
    constructor has statsmodels' signature, and so takes a ready specification as ``endog``.
    """

    _specification_class: Callable[..., Specification]
    _results_class: type[_Results]

    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        if specification.design.formula.text is not None:
            self.formula = specification.design.formula.text

    @classmethod
    def _from_specification(cls: type[_Model], specification: Specification) -> _Model:
        construct: Callable[..., _Model] = cls
        return construct(specification, None)

    def __saved__(self) -> dict[str, object]:
        frame = self._spec.frame
        return {"design": frame.design, "sample": frame.sample, "options": self._spec.options}

    @classmethod
    def __restored__(
        cls: type[_Model], design: Design, sample: Sample | None, options: dict[str, object]
    ) -> _Model:
        specification = cls._specification_class(ModelFrame(design, sample), **options)
        return cls._from_specification(specification)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._spec.design.n_rows

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array_like
            Any parameter values, in the order of ``exog_names``.

        Returns
        -------
        float
        """
        working = self._spec.working_params(params)
        return float(self._spec.likelihood_at(working).loglike(working))

    def _derivatives(self, params: ArrayLike) -> Derivatives:
        working = self._spec.working_params(params)
        return self._spec.likelihood_at(working).derivatives(working)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
        """
        return self._derivatives(params).score @ self._spec.from_reported

    def information(self, params: ArrayLike) -> Array:
        """The observed information: the negative of the Hessian.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
        """
        information = self._derivatives(params).information
        return self._spec.from_reported.T @ information @ self._spec.from_reported

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of the log-likelihood.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
        """
        return -self.information(params)

    def score_obs(self, params: ArrayLike) -> Array:
        """Each row's part of the score, weights included.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
            A row for each observation in use, in the input's order. The rows sum to ``score``.
        """
        self._spec.frame.rows_in_memory()  # raises for a Dask frame
        working = self._spec.working_params(params)
        scores = self._spec.likelihood_at(working).score_rows(working)
        return scores @ self._spec.from_reported

    def predict(self, params: ArrayLike, exog: Data = None) -> Array:
        """The linear predictor at given parameters. The results' ``predict`` does more.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
            A design matrix. By default the fitted rows, with their offset.

        Returns
        -------
        ndarray
        """
        coding = self._spec.design.coding
        n_coefficients = self._spec.parameters.n_coefficients
        has_one_for_each_column = self._spec.names[:n_coefficients] == coding.names
        if not has_one_for_each_column or any(coding.time_function_index):
            raise NotImplementedError(
                "This model has no one linear predictor. Use the results' predict."
            )

        coefficients = self._spec.checked_params(params)[:n_coefficients]
        if exog is not None:
            return np.asarray(exog, dtype=float) @ coefficients
        sample = self._spec.sample
        predictor = sample.exog @ coefficients
        return predictor if sample.offset is None else predictor + sample.offset

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        groups: Values = None,
        firth: bool = False,
        callback: Callable[[Array], Any] | None = None,
        **kwargs: Any,
    ) -> _Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values. A Cox fit starts from zero by default.
        method : str, default "newton"
            Newton-Raphson with step halving, or one of statsmodels' optimisers: "bfgs",
            "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping" or "minimize".
        maxiter : int, optional
            By default 40 Newton steps for a Cox model, 200 for a parametric one, and 5,000
            iterations of another method. With 0, the results are those at the start.
        disp : bool, default False
            Print each iteration as it ends, and the progress of any refits.
        cov_type : str, optional
            "nonrobust" is the inverse of the information. "robust" or "HC0" is the sandwich, by
            subject under ``id``; "cluster" is that by cluster, and "survey" that of the model's
            survey design. "jackknife" leaves out one cluster, subject or row at a time, and uses
            the t distribution; it suits few clusters. "bootstrap" resamples those units.
            "adjusted" allows for the estimate of a Cox model's frailty variance. By default it is
            "survey" or "cluster" where those are given, "robust" under sampling weights or if a
            subject has several events, and otherwise "nonrobust". Every standard error of the
            results follows this choice.
        cov_kwds : dict, optional
            ``groups``: one or two column names or arrays. ``use_correction``: multiply the
            covariance by G / (G - 1), for G clusters. For the bootstrap, ``reps`` (999) and
            ``seed``.
        groups : str or array_like, optional
            PHReg's spelling of ``cov_kwds={"groups": ...}``.
        firth : bool, default False
            For a Cox model: add Firth's penalty, which keeps the estimates finite where the data
            separate. The summary then has penalised profile intervals and tests.
        callback : callable, optional
            Called with the parameters after each iteration.
        **kwargs
            For Newton, ``tol``: stop once the criterion, divided by the events' total weight,
            is below it (default 1e-17). For another method, its own options.

        Returns
        -------
        results
            Where redundant columns were omitted, its ``model`` is a copy without them.
        """
        if maxiter is None:
            maxiter = self._spec.default_maxiter if method == "newton" else 5000
        solver = Solver(method, maxiter, bool(disp), callback, kwargs)
        covariance = self._choose_covariance(cov_type, cov_kwds, groups)
        specification = self._spec.with_firth() if firth else self._spec

        fitted, estimate = fit_model(specification, start_params, solver, covariance)

        model = self if fitted is self._spec else self._from_specification(fitted)
        return wrapped(self._results_class(model, estimate))

    def _choose_covariance(
        self,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        groups: Values,
    ) -> CovarianceChoice:
        design = self._spec.design
        needs_robust = (
            design.has_sampling_weights or design.has_repeated_events or self._spec.is_always_robust
        )
        return choose_covariance(
            cov_type,
            cov_kwds,
            groups,
            has_cluster_term=bool(design.formula.clusters),
            needs_robust=needs_robust,
            has_subjects="id" in design.formula.roles,
            is_survey=design.survey is not None,
        )

    def fit_regularized(self, *args: Any, **kwargs: Any) -> _Results:
        """Not available: only `CoxPHModel` has penalised fits."""
        raise NotImplementedError("This model has no penalised fits; CoxPHModel has. Use fit().")


class FormulaOnlyModel(RegressionModel[_Results]):
    """A model that has no constructor from arrays."""

    def __init__(self, endog: Specification, exog: None = None) -> None:
        if not isinstance(endog, Specification):
            raise TypeError(f"Build a {type(self).__name__} with from_formula.")
        super().__init__(endog)
