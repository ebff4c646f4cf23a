"""The baseline of a discrete-time model, on the scale of its link.

In period t and stratum s, link(hazard) = x'b + g[t, s]. The baseline g is linear in its parameters:

    g[t, s] = basis[t, s] @ params.

Each stratum has its own copy of the parameters. Where those are levels, one for each period or
piece, a level with no events is minus infinity, and one in which everyone fails is plus infinity.
Such a level is no parameter: the hazard there is taken as exactly 0 or 1.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame
from coxformula.discrete.baseline_columns import BaselineShape, baseline_columns
from coxformula.discrete.period_counts import PeriodCounts, count_periods
from coxformula.exceptions import DataError
from coxformula.numerics.linalg import redundant_columns
from coxformula.storage import storable

_FEW_PERIODS = 200
_FEW_PARAMETERS = 100


def _is_long(n_cells: int, n_params: int) -> bool:
    """Whether a baseline has many cells, which are periods times strata, and few parameters."""
    return n_cells > _FEW_PERIODS and n_params <= min(_FEW_PARAMETERS, n_cells // 10)


@storable("baseline rule")
@dataclass(eq=False)
class BaselineExtrapolation:
    """What extends a piecewise or formula baseline to periods outside those of the fit.

    Attributes
    ----------
    columns : ndarray, shape (n_periods_to_predict, n_columns)
        The baseline's columns in the periods from 1 to far past the data. They are NaN where a
        formula has no value.
    signs : ndarray of int, shape (n_columns * n_strata,)
        For each column, and within that each stratum: -1 or +1 where its level is that infinity,
        and else 0.
    """

    columns: Array
    signs: Array

    def basis(self, periods: Array, n_strata: int) -> tuple[Array, Array]:
        """The ``basis`` and ``infinite_sign`` of a ``PeriodBaseline`` for these periods."""
        full_basis = _repeat_by_stratum(self.columns[periods - 1], n_strata)
        return _without_infinite_levels(full_basis, self.signs)


@storable("period baseline")
@dataclass(eq=False)
class PeriodBaseline:
    """The baseline g of a discrete-time model, as a linear function of its parameters.

    Attributes
    ----------
    periods : ndarray of int, shape (n_periods,)
        The periods that it covers, rising. With a level for each period, only those with events.
    basis : ndarray, shape (n_periods, n_strata, n_params)
    infinite_sign : ndarray of int, shape (n_periods, n_strata)
        -1 where the hazard is exactly 0, +1 where it is exactly 1, and else 0.
    names : list of str
        The name of each parameter.
    is_intercept : ndarray of bool, shape (n_params,)
        The parameters that raise all of g by a constant, when that is added to each of them.
    start_params : ndarray, shape (n_params,)
        Starting values, from the life table's hazards.
    title : str
        How a summary describes the baseline.
    is_stepwise : bool
        Whether each parameter is the level of one period or piece, and not a term of a formula.
    extrapolation : BaselineExtrapolation or None
        Its extension to other periods. None for a level in each period.
    empty_pieces : list of str
        The names of the pieces in which no one was at risk.
    """

    periods: Array
    basis: Array
    infinite_sign: Array
    names: list[str]
    is_intercept: Array
    start_params: Array
    title: str
    is_stepwise: bool
    extrapolation: BaselineExtrapolation | None = None
    empty_pieces: list[str] = field(default_factory=list)

    @property
    def is_long(self) -> bool:
        """Whether periods are so many, and parameters so few, that sums go by parameter.

        The likelihood then forms no matrix of shape (n_periods, n_periods).
        """
        return _is_long(self.infinite_sign.size, len(self.names))

    def values(self, params: Array) -> Array:
        """g, shape (n_periods, n_strata). It is infinite where the hazard is exactly 0 or 1."""
        infinities = np.copysign(np.inf, self.infinite_sign)
        return np.where(self.infinite_sign == 0, self.basis @ params, infinities)

    def count_until(self, times: Array) -> Array:
        """For each time, the number of the baseline's periods up to and including it."""
        whole_times = np.arange(self.periods[-1] + 1)
        counts = self.periods.searchsorted(whole_times, side="right")
        return counts.take(times.astype(np.intp), mode="clip")

    def extended_to(self, last: float = 0) -> PeriodBaseline:
        """The baseline extended back to period 1 and on to ``last``, as far as its rule reaches."""
        if self.extrapolation is None:
            return self
        first_period = self.periods[0]
        last_period = self.periods[-1]
        n_strata = self.infinite_sign.shape[1]
        has_value = np.isfinite(self.extrapolation.columns.sum(axis=1))  # for the periods 1, 2, ...

        # A piece before the first entry has no estimate, and the curves then start at that entry.
        earlier = np.arange(1, first_period)
        if has_value[earlier - 1].all():
            _, earlier_certain = self.extrapolation.basis(earlier, n_strata)
            if not earlier_certain.any():
                first_period = 1
        if has_value[last_period:].all():
            last_period = int(np.clip(last, last_period, len(has_value)))

        periods = np.arange(first_period, last_period + 1)
        basis, certain = self.extrapolation.basis(periods, n_strata)
        return replace(self, periods=periods, basis=basis, infinite_sign=certain)


def build_baseline(
    frame: ModelFrame,
    link: str,
    shape: BaselineShape,
    eval_env: object,
) -> PeriodBaseline:
    """The baseline for these data. ``shape`` is the user's ``baseline`` argument."""
    design = frame.design
    n_strata = design.n_strata
    labels = {role: expression.label for role, expression in design.formula.roles.items()}
    counts = frame.sum_over_partitions(count_periods, labels)
    periods = _periods_to_fit(counts, design, shape)
    at_risk = counts.at_risk()[periods]
    events = counts.events[periods]

    # Check the size before making the columns, and again when their number is known.
    least_n_columns = len(periods) if shape is None else 1
    _check_baseline_size(len(periods), n_strata, least_n_columns)
    columns = baseline_columns(periods, shape, eval_env)
    _check_baseline_size(len(periods), n_strata, len(columns.names))

    basis = _repeat_by_stratum(columns.fitted, n_strata)
    names = _names_by_stratum(columns.names, design)
    is_level = np.repeat(columns.is_level, n_strata)
    signs = np.zeros(len(names), dtype=int)
    certain = np.zeros(events.shape, dtype=int)
    unobserved = []

    if not isinstance(shape, str):  # the parameters are levels, and some may be infinite
        level_events = np.tensordot(events, basis, axes=2)
        level_at_risk = np.tensordot(at_risk, basis, axes=2)
        signs[level_events >= level_at_risk * (1 - 1e-12)] = 1
        signs[level_events == 0] = -1
        if shape is not None:
            unobserved = list(compress(names, level_at_risk <= 0))

        basis, certain = _without_infinite_levels(basis, signs)
        names = list(compress(names, signs == 0))
        is_level = is_level[signs == 0]

    rule = None
    if columns.for_prediction is not None:
        rule = BaselineExtrapolation(columns.for_prediction, signs)
    return PeriodBaseline(
        periods=periods,
        basis=basis,
        infinite_sign=certain,
        names=names,
        is_intercept=is_level,
        start_params=_starting_values(basis, events, at_risk, link),
        title=columns.title,
        is_stepwise=not isinstance(shape, str),
        extrapolation=rule,
        empty_pieces=unobserved,
    )


def _periods_to_fit(counts: PeriodCounts, design: Design, shape: BaselineShape) -> Array:
    """The periods that the likelihood needs, rising."""
    if shape is None:  # a period without events has the hazard 0
        periods = np.flatnonzero(counts.events.any(axis=1))
    else:
        periods = np.arange(1, len(counts.events))

    # A frailty's distribution at delayed entry depends on the hazard before anyone entered.
    has_frailty = len(design.formula.frailties()) > 0
    if has_frailty:
        return periods
    return periods[periods > counts.first_start()]


def _repeat_by_stratum(columns: Array, n_strata: int) -> Array:
    """A basis in which each stratum has its own copy of the columns.

    The shape goes from (n_periods, n_columns) to (n_periods, n_strata, n_columns * n_strata). The
    copies of one column stand together.
    """
    n_periods, n_columns = columns.shape
    return np.kron(columns, np.eye(n_strata)).reshape(n_periods, n_strata, n_columns * n_strata)


def _names_by_stratum(column_names: list[str], design: Design) -> list[str]:
    """The parameters' names, in the order of ``_repeat_by_stratum``."""
    if design.n_strata == 1:
        return list(column_names)
    stratum_labels = design.strata_labels()
    return [f"{name}[{label}]" for name in column_names for label in stratum_labels]


def _without_infinite_levels(basis: Array, signs: Array) -> tuple[Array, Array]:
    """The basis of the finite parameters; and the sign of any infinite level in each cell."""
    certain = (basis @ signs).astype(int)
    return basis[:, :, signs == 0], certain


def _starting_values(basis: Array, events: Array, at_risk: Array, link: str) -> Array:
    """The least-squares fit of the basis to link(events / at_risk), weighted by the events.

    ``events`` and ``at_risk`` have shape (n_periods, n_strata). A basis that this fit does not
    identify is refused.
    """
    # The small constants keep each hazard strictly between 0 and 1.
    hazard = (events + 0.05) / (np.maximum(at_risk, 0) + 0.1)
    if link == "cloglog":
        linked_hazard = np.log(-np.log1p(-hazard))
    else:
        linked_hazard = np.log(hazard / (1 - hazard))

    weights = np.where(at_risk > 0, events + 0.05, events)
    root_weights = np.sqrt(weights).ravel()
    weighted_basis = basis.reshape(len(root_weights), -1) * root_weights[:, None]
    if not _has_independent_columns(weighted_basis):
        raise DataError(
            "The periods do not identify this baseline. Give it fewer terms; or check that some "
            "rows survive a period with an event."
        )

    weighted_response = linked_hazard.ravel() * root_weights
    return np.linalg.lstsq(weighted_basis, weighted_response, rcond=None)[0]


def _has_independent_columns(matrix: Array) -> bool:
    """Whether the matrix has at least one column, and none that depends on the others."""
    if matrix.shape[1] == 0:
        return False
    return not redundant_columns(matrix.T @ matrix, (matrix**2).sum(axis=0)).any()


def _check_baseline_size(n_periods: int, n_strata: int, n_columns: int) -> None:
    """Refuse a baseline whose likelihood would need arrays beyond ``coxformula.limits``."""
    n_cells = n_periods * n_strata
    n_params = n_columns * n_strata
    if _is_long(n_cells, n_params):
        remedy = "Use longer periods, or fewer strata."
        # The basis, its Jacobian and their products; and about 100 vectors by period.
        check_size("table_cells", n_cells * (10 * n_params + 100), "Cells in the baseline", remedy)
    else:
        remedy = "Use longer periods, a baseline with few terms such as 'log(t)', or CoxPHModel."
        check_size("design_columns", 2 * n_cells, "Baseline columns (2 x periods x strata)", remedy)
