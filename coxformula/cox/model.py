"""The Cox model, as the user meets it."""

from __future__ import annotations

from collections.abc import Sequence

from coxformula.base.model import RegressionModel
from coxformula.common.types import Data, Values
from coxformula.cox.results import CoxPHResults
from coxformula.cox.specification import CoxSpecification, tie_method
from coxformula.design.design import Layout
from coxformula.design.frame import read_arrays
from coxformula.design.plan import Request
from coxformula.distributed.entry import read_anywhere
from coxformula.frames.table import is_dask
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
        id: Values = None,
        time_tol: float = DEFAULT_TIME_TOL,
    ) -> None:
        if not isinstance(endog, CoxSpecification):
            side = dict(
                status=status, entry=entry, strata=strata, offset=offset, weights=weights, id=id
            )
            request = Request(side, None, missing, time_tol)
            endog = CoxSpecification(read_arrays(endog, exog, request, Layout()), ties)
        self.ties = endog.ties
        super().__init__(endog)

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
            ones.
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
        if tie_method(ties) == "exact" and is_dask(data):
            raise NotImplementedError(
                "ties='exact' needs the data in memory. On Dask, use ties='efron'."
            )
        request = Request(side, subset, missing, time_tol, eval_env)
        frame = read_anywhere(
            formula,
            data,
            request,
            Layout(group_laws=("fixed", "gamma", "gaussian"), drop_cols=drop_cols),
        )
        return cls._of(CoxSpecification(frame, ties))
