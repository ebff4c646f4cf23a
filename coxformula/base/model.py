"""The statsmodels model that the Cox, parametric and graduation models build on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodModel

from coxformula.base.troubles import troubles
from coxformula.common.messages import few, warn
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import InferenceWarning, RedundantColumnWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import Solver, estimate
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.sandwich import choose_covariance
from coxformula.numerics.arrays import Array
from coxformula.numerics.linalg import alias_weights
from coxformula.risksets.sample import Sample
from coxformula.storage import Saved

_Model = TypeVar("_Model", bound="RegressionModel")


class RegressionModel(Saved, LikelihoodModel):
    _default_maxiter = 40

    def __init__(self, frame: ModelFrame) -> None:
        self._frame = frame
        self._design = frame.design
        if self._design.plan.formula is not None:
            self.formula = self._design.plan.formula
        super().__init__(None, None, hasconst=False)

    def _handle_data(self, *_: Any, **__: Any) -> Any:
        """statsmodels' holder of names and labels, without its scans of clean data."""
        design, sample = self._design, self._frame.sample
        data = (PandasData if design.plan.labelled else ModelData)(np.zeros(1), hasconst=False)
        data.endog = data.orig_endog = None if sample is None else sample.stop
        data.exog = data.orig_exog = None if sample is None else sample.exog
        data.ynames = design.plan.response_label
        data.xnames = [*design.coding.names, *self._extra_names()]
        data._cache["row_labels"] = None if sample is None else sample.index
        if len(set(data.xnames)) < len(data.xnames):
            raise ValueError(
                f"A covariate has the name of a parameter: {few(self._extra_names())}."
            )
        return data

    # What each kind of model supplies.

    def _options(self) -> dict[str, Any]:
        """The constructor's keywords, other than the data."""
        raise NotImplementedError

    def _build_likelihood(self) -> Likelihood:
        raise NotImplementedError

    def _wrap(self, found: Estimate) -> Any:
        raise NotImplementedError

    def _extra_names(self) -> list[str]:
        """The parameters that follow the coefficients."""
        return []

    def _extra_terms(self) -> list[str]:
        return self._extra_names()

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._build_likelihood()

    @property
    def _sample(self) -> Sample:
        return self._frame.rows_in_memory()

    def _with(self: _Model, frame: ModelFrame) -> _Model:
        return type(self)._from_frame(frame, self._options())

    @classmethod
    def _from_frame(cls: type[_Model], frame: ModelFrame, options: Mapping[str, Any]) -> _Model:
        construct: Any = cls
        return construct(frame, None, **options)

    def _state(self) -> dict[str, Any]:
        return {"design": self._design, "sample": self._frame.sample, "options": self._options()}

    @classmethod
    def _from_state(cls, design: Design, sample: Sample | None, options: dict[str, Any]) -> Any:
        return cls._from_frame(ModelFrame(design, sample), options)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._design.n_rows

    def _checked(self, params: Any, name: str = "params") -> Array:
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.atleast_1d(np.array(params, dtype=float))
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} needs a finite value for each of {few(names, 10)}; "
                f"got {few(values.ravel())}."
            )
        return values

    def _working(self, params: Any, name: str = "params") -> Array:
        return np.asarray(self._from_reported @ self._checked(params, name))

    @cached_property
    def _from_reported(self) -> Array:
        # Centring only shifts the intercept, so the inverse is the opposite shift, exactly.
        to_reported = self._likelihood.to_reported
        return np.asarray(2 * np.eye(len(to_reported)) - to_reported)

    def loglike(self, params: Any) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array_like
            Any parameter values, in the order of ``exog_names``.

        Returns
        -------
        float
        """
        return float(self._likelihood.loglike(self._working(params)))

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
        """
        return self._likelihood.derivatives(self._working(params)).score @ self._from_reported

    def information(self, params: Any) -> Array:
        """The observed information: the negative of the Hessian.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
        """
        information = self._likelihood.derivatives(self._working(params)).information
        return self._from_reported.T @ information @ self._from_reported

    def hessian(self, params: Any) -> Array:
        """The second derivatives of the log-likelihood.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
        """
        return -self.information(params)

    def score_obs(self, params: Any) -> Array:
        """Each row's share of the score, weights included.

        Parameters
        ----------
        params : array_like

        Returns
        -------
        ndarray
            A row for each observation in use, in the input's order. The rows sum to ``score``.
        """
        self._frame.rows_in_memory()
        return self._likelihood.score_rows(self._working(params)) @ self._from_reported

    def predict(self, params: Any, exog: Any = None) -> Array:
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
        coefficients = self._checked(params)[: len(self._design.coding.names)]
        if exog is not None:
            return np.asarray(exog, dtype=float) @ coefficients
        offset = self._sample.offset
        return self._sample.exog @ coefficients + (0 if offset is None else offset)

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        groups: Any = None,
        callback: Callable[[Array], Any] | None = None,
        **kwargs: Any,
    ) -> Any:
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
            Print each iteration as it ends.
        cov_type : {"nonrobust", "robust", "HC0", "cluster"}, optional
            By default "cluster" where clusters are given, "robust" where a weight is not a
            whole number or a subject has several events, and otherwise "nonrobust". Under ``id``,
            robust errors are clustered by subject.
        cov_kwds : dict, optional
            ``groups``: one or two column names or arrays. ``use_correction``: multiply the
            covariance by G / (G - 1), for G clusters.
        groups : str or array_like, optional
            PHReg's spelling of ``cov_kwds={"groups": ...}``.
        callback : callable, optional
            Called with the parameters after each iteration.
        **kwargs
            For Newton, ``tol``: stop once the criterion, divided by the number of events, is
            below it (default 1e-17). For another method, its own options.

        Returns
        -------
        results
            Where redundant columns were omitted, its ``model`` is a copy without them.
        """
        if maxiter is None:
            maxiter = self._default_maxiter if method == "newton" else 5000
        solver = Solver(method, maxiter, bool(disp), callback, kwargs)
        design = self._design
        needs_robust = design.fractional_weights or design.has_repeated_events
        covariance = choose_covariance(
            cov_type,
            cov_kwds,
            groups,
            bool(design.plan.clusters),
            needs_robust,
            "id" in design.plan.roles,
        )
        model = self
        if covariance.groups is not None:
            model = self._with(self._frame.with_clusters(covariance.groups))
        elif covariance.cov_type == "cluster" and not design.plan.clusters:
            model = self._with(self._frame.clustered_by_subject())
        model = model._without_redundant()
        model._check_covariance(covariance.cov_type)
        names = model.exog_names
        if start_params is None:
            start = model._likelihood.start()
        else:
            if np.size(start_params) == len(self.exog_names) != len(names):
                every = pd.Series(self._checked(start_params, "start_params"), self.exog_names)
                start_params = every[names]
            start = model._working(start_params, "start_params")
            if np.any(start < model._likelihood.lower):
                raise ValueError("start_params puts a parameter below its bound of zero.")
        labels = [expression.label for expression in model._design.plan.clusters]
        found = estimate(model._likelihood, start, solver, covariance, labels)
        if solver.maxiter > 0:  # maxiter=0 asks for an evaluation, not for a maximum
            for message, category in troubles(found, names, model._design.coding):
                warn(message, category)
        return model._wrap(found)

    def _without_redundant(self: _Model) -> _Model:
        redundant = self._likelihood.redundant()
        model = self
        if redundant.any():
            spans = self._likelihood.spans[: len(redundant)]
            weights = alias_weights(self._likelihood.column_products(), redundant, spans)
            model = self._with(self._frame.without(redundant, weights, spans))
        if omitted := model._design.omitted:
            warn(
                f"Omitted as redundant: {few(omitted, 20)}. Such a column is constant (within "
                "strata or risk sets, in a Cox model) or a combination of the columns before it.",
                RedundantColumnWarning,
            )
        return model

    def _check_covariance(self, cov_type: str) -> None:
        if cov_type == "robust" and "start" in self._design.plan.roles:
            warn(
                "These robust errors treat the start-stop rows of one subject as independent. "
                "If a subject has several rows, name it with id=, or add cluster(id).",
                InferenceWarning,
            )

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: penalised fits are not implemented."""
        raise NotImplementedError("coxformula has no penalised fits. Use fit().")
