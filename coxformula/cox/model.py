"""The Cox model, as the user meets it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from coxformula.base.model import RegressionModel
from coxformula.base.results import ResultsWrapper
from coxformula.common.messages import choice, few, rows
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.results import CoxPHResults
from coxformula.cox.rows import DataInMemory
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame, prepare, prepare_arrays, read_formula
from coxformula.exceptions import DataError
from coxformula.frames.table import Table, is_dask
from coxformula.inference.estimate import Estimate
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


def _tie_method(ties: str) -> str:
    ties = choice("ties", ties, ("breslow", "efron", "exact", "discrete"))
    return "exact" if ties == "discrete" else ties


@storable("cox model")
class CoxPHModel(RegressionModel):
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
    id : array_like, optional
        The subject of each row. Subjects are then counted, and their rows must not overlap. If
        one has several events, the errors are clustered by subject.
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

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        *,
        weights: Any = None,
        id: Any = None,
        time_tol: float = DEFAULT_TIME_TOL,
    ) -> None:
        self.ties = _tie_method(ties)
        if not isinstance(endog, ModelFrame):
            side = dict(
                status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
            )
            endog = prepare_arrays(endog, exog, side, missing, time_tol, Layout())
        super().__init__(endog)
        sample = endog.sample
        if self.ties == "exact" and sample is not None and sample.weights is not None:
            odd = sample.weights != 1
            if odd.any():
                raise DataError(
                    "ties='exact' takes weights of 0 and 1 only, and "
                    f"{self._design.plan.roles['weights'].label!r} is {few(sample.weights[odd])} "
                    f"in {rows(sample.index, odd)}. Use ties='efron', or repeat the rows."
                )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        weights: Any = None,
        id: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        time_tol: float = DEFAULT_TIME_TOL,
        eval_env: Any = 0,
    ) -> CoxPHModel:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, event) ~ age + C(stage) + strata(site)"``. It is Python code.
        data : DataFrame
            Or a Polars frame, an Arrow table, a dict of columns, or a Dask frame.
        subset : array_like, optional
            A Boolean mask, or labels of the rows to use.
        drop_cols : list of str, optional
            Columns or terms to leave out of the design.
        status, entry, strata, offset, weights, id : str or array_like, optional
            A column's name, or a value for each row. See the class for their meaning.
        ties, missing, time_tol : optional
            See the class.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula finds names that are not columns: that many frames above the
            caller, or nowhere for -1.

        Returns
        -------
        CoxPHModel
        """
        side = dict(
            status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
        )
        layout = Layout(drop_cols=() if drop_cols is None else drop_cols)
        if is_dask(data):
            from coxformula.distributed.frame import prepare_partitions

            if _tie_method(ties) == "exact":
                raise NotImplementedError(
                    "ties='exact' needs the data in memory. On Dask, use ties='efron'."
                )
            options = (side, missing, time_tol, eval_env)
            return cls(prepare_partitions(formula, data, subset, layout, *options), None, ties=ties)
        table = Table(data, subset)
        plan = read_formula(formula, table, side, missing, time_tol, eval_env)
        return cls(prepare(plan, table, layout), None, ties=_tie_method(ties))

    def _options(self) -> dict[str, Any]:
        return {"ties": self.ties}

    def _build_likelihood(self) -> CoxLikelihood:
        if self._frame.is_partitioned:
            from coxformula.cox.partitions import DataInPartitions

            return CoxLikelihood(DataInPartitions(self._frame, self.ties), self.ties)
        data = DataInMemory(self._sample, self.ties, self._design.plan.time_tol)
        return CoxLikelihood(data, self.ties)

    def _check_covariance(self, cov_type: str) -> None:
        if cov_type != "nonrobust":
            likelihood: Any = self._likelihood
            likelihood.require_row_scores("A robust or clustered covariance")
        super()._check_covariance(cov_type)

    def _wrap(self, found: Estimate) -> Any:
        return ResultsWrapper(CoxPHResults(self, found))
