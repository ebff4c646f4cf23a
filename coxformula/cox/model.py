"""The Cox model, as the user meets it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from coxformula.base.model import RegressionModel
from coxformula.base.results import estimate_of
from coxformula.base.wrapper import wrapped
from coxformula.common.messages import as_list, check_choice
from coxformula.common.types import Data, Values
from coxformula.cox.path import RegularizationPath, fit_regularization_path
from coxformula.cox.penalized import PenalizedResults
from coxformula.cox.penalty import (
    DEFAULT_MAXITER,
    DEFAULT_TOL,
    ElasticNetPenalty,
    embed_refit,
    penalized_estimate,
    penalty_factors,
)
from coxformula.cox.results import CoxPHResults
from coxformula.cox.specification import CoxSpecification, tie_method
from coxformula.design.frame import read_arrays
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.survey import SurveyDesign
from coxformula.design.terms.features import Estimator
from coxformula.distributed.entry import read_model_frame
from coxformula.frames.sources import is_dask
from coxformula.inference.estimate import Estimate
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


@storable("cox model")
class CoxPHModel(RegressionModel[CoxPHResults]):
    r"""Cox's proportional-hazards model. Most users start from `from_formula`.

    Parameters
    ----------
    endog : array_like
        The times of event or censoring.
    exog : array_like or None
        The covariates, without a constant.
    status : array_like, optional
        1 for an event and 0 for censoring. By default every time is an event.
    entry : array_like, optional
        A row is at risk for ``entry < t <= endog``.
    strata : array_like, optional
        Each stratum has its own baseline hazard.
    offset : array_like, optional
        Added to the linear predictor.
    ties : {"breslow", "efron", "exact", "discrete"}, default "breslow"
        The last two are one method: Cox's sum over subsets of the risk set.
    missing : {"drop", "raise"}, default "drop"
    weights : array_like, optional
        Case weights. Rows of weight 0 are dropped.
    weight_type : {"frequency", "sampling"}, optional
        A frequency weight is the number of rows, or under ``id`` of subjects, that one stands for.
        A sampling weight is the inverse of a probability of selection or of treatment: its scale
        does not matter, and the standard errors are robust. By default, weights that are not all
        whole numbers are sampling weights. Whole ones are frequency weights, unless
        ``cov_type="robust"`` or repeated events make the standard errors robust by row or subject.
    id : array_like, optional
        The subject of each row. Subjects are then counted, and their rows must not overlap. If
        one has several events, the standard errors are clustered by subject.
    time_tol : float, default 1e-10
        Times this close, relative to their size, are tied. 0 turns that off.

    Notes
    -----
    The hazard of row i in stratum s is

    .. math:: h_i(t) = h_{0s}(t) \exp(x_i'\beta + \mathrm{offset}_i).

    Examples
    --------
    >>> from coxformula import CoxPHModel, datasets
    >>> larynx = datasets.load_larynx()
    >>> res = CoxPHModel.from_formula("Surv(time, delta) ~ C(stage) + age", larynx).fit()
    >>> round(res.llf, 4)
    -188.1794
    """

    _spec: CoxSpecification
    _specification_class = CoxSpecification
    _results_class = CoxPHResults

    def __init__(
        self,
        endog: Values,
        exog: Data,
        status: Values = None,
        entry: Values = None,
        strata: Values = None,
        offset: Values = None,
        ties: str = "breslow",
        missing: str = "drop",
        *,
        weights: Values = None,
        weight_type: str | None = None,
        id: Values = None,
        time_tol: float = DEFAULT_TIME_TOL,
    ) -> None:
        if isinstance(endog, CoxSpecification):
            specification = endog
        else:
            keyword_columns = {
                "status": status,
                "entry": entry,
                "strata": strata,
                "offset": offset,
                "weights": weights,
                "id": id,
            }
            data_options = DataOptions(
                keyword_columns, missing=missing, time_tol=time_tol, weight_type=weight_type
            )
            specification = CoxSpecification(
                read_arrays(endog, exog, data_options, DesignOptions()), ties
            )
        self.ties = specification.ties
        super().__init__(specification)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values = None,
        drop_cols: Sequence[str] | None = None,
        *,
        status: Values = None,
        entry: Values = None,
        strata: Values = None,
        offset: Values = None,
        weights: Values = None,
        weight_type: str | None = None,
        survey: SurveyDesign | None = None,
        id: Values = None,
        ties: str = "breslow",
        missing: str = "drop",
        time_tol: float = DEFAULT_TIME_TOL,
        eval_env: object = 0,
    ) -> CoxPHModel:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, event) ~ age + C(stage) + strata(site)"``. It is Python code.
            ``absorb(firm)`` adds fixed effects, and ``frailty(firm)`` or ``(1 | firm)`` random
            ones. ``tvc(x, log(t))`` lets the effect of x change with time.
        data : DataFrame
            Or a Polars frame, an Arrow table, a dict of columns, or a Dask frame.
        subset : array_like, optional
            A Boolean mask, or labels of the rows to use.
        drop_cols : list of str, optional
            Columns or terms to leave out of the design.
        status, entry, strata, offset, weights, id : str or array_like, optional
            A column's name, or a value for each row. See the class for their meaning.
        survey : SurveyDesign, optional
            The design of a complex survey, which takes the place of ``weights`` and ``cluster()``.
            ``subset`` is then a subpopulation.
        weight_type, ties, missing, time_tol : optional
            See the class.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula finds names that are not columns: that many frames above the
            caller, or nowhere for -1.

        Returns
        -------
        CoxPHModel
        """
        if tie_method(ties) == "exact" and is_dask(data):
            raise NotImplementedError(
                "ties='exact' needs the data in memory. On Dask, use ties='efron'."
            )
        keyword_columns = {
            "status": status,
            "entry": entry,
            "strata": strata,
            "offset": offset,
            "weights": weights,
            "id": id,
        }
        data_options = DataOptions(
            keyword_columns,
            subset,
            missing=missing,
            time_tol=time_tol,
            eval_env=eval_env,
            weight_type=weight_type,
            survey=survey,
        )
        design_options = DesignOptions(estimator=Estimator.COX, drop_cols=drop_cols)
        frame = read_model_frame(formula, data, data_options, design_options)
        return cls._from_specification(CoxSpecification(frame, ties))

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: ArrayLike | Mapping[str, float] = 0.0,
        start_params: ArrayLike | None = None,
        refit: bool = False,
        *,
        L1_wt: float = 1.0,
        maxiter: int = DEFAULT_MAXITER,
        cnvrg_tol: float = DEFAULT_TOL,
        zero_tol: float = 0.0,
    ) -> CoxPHResults:
        """Fit with an elastic-net penalty, as statsmodels' PHReg does.

        This minimises ``-loglike / nobs + sum(alpha * ((1 - L1_wt) * b**2 / 2 + L1_wt * abs(b)))``,
        where ``nobs`` counts the rows, or sums their weights. The covariates are not standardised.

        Parameters
        ----------
        method : {"elastic_net"}
        alpha : float, array_like or dict, default 0
            One for all columns, or for each. A dict names terms or columns, and leaves the others
            free. With no penalty at all, this is `fit`.
        start_params : array_like, optional
        refit : bool, default False
            Fit the columns that were chosen again, without a penalty.
        L1_wt : float, default 1
            1 for the lasso, and 0 for ridge regression.
        maxiter : int, default 200
        cnvrg_tol : float, default 1e-9
            How closely the optimality conditions must hold.
        zero_tol : float, default 0
            Smaller coefficients are set to zero. The lasso's own zeros are exact.

        Returns
        -------
        PenalizedResults
        """
        check_choice("method", method, ("elastic_net",))
        specification = self._spec
        specification.require_plain("A penalty")
        alphas = penalty_factors(specification, alpha)  # one for each column
        if not alphas.any():
            return self.fit(start_params, maxiter=maxiter)

        if start_params is None:
            start = np.zeros(len(alphas))
        else:
            start = specification.checked_params(start_params, "start_params")
        # The alphas are the columns' factors, so the overall strength of the penalty is 1.
        penalty = ElasticNetPenalty(specification, alphas, L1_wt, standardize=False)
        estimate = penalized_estimate(
            penalty, alpha=1.0, start=start, tol=cnvrg_tol, maxiter=maxiter
        )

        is_negligible = (estimate.params != 0) & (np.abs(estimate.params) < zero_tol)
        if is_negligible.any():
            estimate = penalty.estimate(
                np.where(is_negligible, 0.0, estimate.params),
                alpha=1.0,
                converged=estimate.converged,
                n_steps=estimate.retvals["iterations"],
            )
        if refit:
            estimate = self._refit_chosen_columns(estimate)
        return wrapped(PenalizedResults(self, estimate))

    def _refit_chosen_columns(self, penalized: Estimate) -> Estimate:
        """The plain fit to the columns that a penalty left, with zeros for the others."""
        frame = self._spec.frame.select(np.flatnonzero(penalized.params))
        results = self._from_specification(self._spec.with_frame(frame)).fit()
        # The refit may have omitted further columns as redundant.
        columns = np.flatnonzero(np.isin(self._spec.names, results.model.exog_names))
        return embed_refit(penalized, columns, estimate_of(results))

    def regularization_path(
        self,
        L1_wt: float = 1.0,
        alphas: ArrayLike | None = None,
        standardize: bool = True,
        cv: Values = None,
        seed: int | np.random.Generator | None = None,
        *,
        unpenalized: Sequence[str] | None = None,
    ) -> RegularizationPath:
        """Fit `fit_regularized`'s objective for many penalties, and cross-validate them.

        Parameters
        ----------
        L1_wt : float, default 1
        alphas : array_like, optional
            By default 60, from the least that leaves a lasso empty down to a thousandth of it; to
            a hundredth, with more columns than events.
        standardize : bool, default True
            Penalise the coefficients of covariates of unit variance, as glmnet does.
        cv : int, str or array_like, optional
            The number of random folds, or the fold of each row. Clusters and subjects stay whole.
        seed : int or Generator, optional
        unpenalized : list of str, optional
            Terms or columns that stay free.

        Returns
        -------
        RegularizationPath
        """
        self._spec.require_plain("A penalty")
        free_terms = dict.fromkeys(as_list(unpenalized) or (), 1)
        is_free = penalty_factors(self._spec, free_terms, "unpenalized")
        settings = {"factors": 1 - is_free, "L1_wt": L1_wt, "standardize": bool(standardize)}
        return fit_regularization_path(self, settings, alphas, cv, seed)
