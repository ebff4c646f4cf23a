"""Transforms that learn from the data, such as ``scale``, ``ns`` and ``poly``.

What a transform learns is its state: a dict of plain numbers, which lets a saved result predict in
another process. Saved files hold the keys of these dicts, and users type the names of the options,
so neither may change.

A transform that needs only the ``Moments`` of its column can also be learned exactly from the
partitions of a Dask frame.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from scipy.interpolate import BSpline

from coxformula.common.limits import check_size
from coxformula.common.messages import format_values
from coxformula.common.types import Array, Operand
from coxformula.formula.patsy_internals import learned_by

State = dict[str, Any]


@dataclass
class Moments:
    """The moments and the range of a column. Those of two partitions can be added.

    Attributes
    ----------
    count : int
        The number of rows.
    mean, minimum, maximum : float, or for a matrix an ndarray of shape (n_columns,)
        The mean, the least value and the greatest value.
    sum_of_squares : float or ndarray
        The sum of the squared deviations from the mean.
    """

    count: int
    mean: Array
    sum_of_squares: Array
    minimum: Array
    maximum: Array

    @classmethod
    def of(cls, x: Array) -> Moments:
        """The moments of an array of shape (n_rows,) or (n_rows, n_columns)."""
        mean = x.mean(axis=0)
        return cls(
            count=len(x),
            mean=mean,
            sum_of_squares=((x - mean) ** 2).sum(axis=0),
            minimum=x.min(axis=0),
            maximum=x.max(axis=0),
        )

    def __add__(self, other: Moments) -> Moments:
        """The moments of both sets of rows, by the formulas of Chan, Golub and LeVeque (1983).

        With n = n1 + n2 and d = mean2 - mean1,

            mean           = mean1 + d n2 / n
            sum of squares = S1 + S2 + d^2 n1 n2 / n.
        """
        count = self.count + other.count
        difference = other.mean - self.mean
        squares_within = self.sum_of_squares + other.sum_of_squares
        squares_between = difference**2 * self.count * other.count / count
        return Moments(
            count=count,
            mean=self.mean + difference * other.count / count,
            sum_of_squares=squares_within + squares_between,
            minimum=np.minimum(self.minimum, other.minimum),
            maximum=np.maximum(self.maximum, other.maximum),
        )


class Transform:
    """A function in a formula whose definition is learned from the fitted rows.

    Attributes
    ----------
    n_row_arguments : int or None
        How many leading arguments are columns. None stands for every unnamed argument.
    remedy : str
        What to tell the user if the state cannot be learned from partitions.
    """

    n_row_arguments: int | None = 1
    remedy = "Compute it beforehand as columns of the frame."

    def learn(self, x: Operand, *args: Any, **options: Any) -> State:
        """The state, from the complete rows of the column x and the user's other arguments."""
        raise NotImplementedError

    def apply(self, state: State, *columns: Array) -> Array:
        """The transformed values of complete rows, shape (n_rows,) or (n_rows, n_columns)."""
        raise NotImplementedError

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        """The same state as ``learn`` would give, or None if that needs the rows."""
        return None


class Standardize(Transform):
    """(x - shift) / scale: patsy's ``center`` and ``standardize``, and R's ``scale``.

    Parameters
    ----------
    rescale : bool
        Whether to divide by the standard deviation, unless the user says otherwise.
    ddof : int
        The variance has the divisor n - ddof, unless the user says otherwise. patsy takes 0, and
        R takes 1.
    """

    def __init__(self, rescale: bool, ddof: int) -> None:
        self.rescale = rescale
        self.ddof = ddof

    def learn(self, x: Array, *args: Any, **options: Any) -> State:
        return self.learn_from_moments(Moments.of(x), *args, **options)

    def learn_from_moments(
        self,
        moments: Moments,
        center: bool = True,
        rescale: bool | None = None,
        ddof: int | None = None,
        scale: bool | None = None,
    ) -> State:
        if rescale is None:
            rescale = self.rescale if scale is None else scale  # R's name for the option
        if ddof is None:
            ddof = self.ddof
        if not isinstance(center, bool):
            raise ValueError("center must be True or False; to shift by a number, write I(x - 5)")
        if not isinstance(rescale, bool):
            raise ValueError("scaling must be True or False; for a number, write I(x / 5)")

        # Without centring, R divides by the root mean square, and patsy by the standard deviation.
        sum_of_squares = moments.sum_of_squares
        follows_r = self.ddof != 0
        if follows_r and not center:
            sum_of_squares = sum_of_squares + moments.count * moments.mean**2
        standard_deviation = np.sqrt(sum_of_squares / max(moments.count - ddof, 1))

        divisor = np.where(standard_deviation > 0, standard_deviation, 1.0)  # 1 for a constant
        return {
            "shift": moments.mean if center else 0.0,
            "scale": divisor if rescale else 1.0,
        }

    def apply(self, state: State, *columns: Array) -> Array:
        return (columns[0] - state["shift"]) / state["scale"]


class _Spline(Transform):
    """A spline basis, called as ``spline(x, df, knots, ...)``. Its state has the inner "knots"."""

    remedy = "Give the knots, as in bs(x, knots=[30, 50]), in place of df."

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        """The state from the range of x alone, if no quantile and no mean of the rows is needed."""
        state = self.learn(np.array([moments.minimum, moments.maximum]), *args, **options)

        has_positional_knots = len(args) > 1 and args[1] is not None
        has_given_knots = has_positional_knots or options.get("knots") is not None
        needs_quantiles = not has_given_knots and len(state["knots"]) > 0
        if needs_quantiles or _has_centring_constraint(options):
            return None
        return state


class BasisSpline(_Spline):
    """B-splines: patsy's ``bs``, which here also takes R's names for its options.

    The state holds the arguments of ``patsy.bs``.
    """

    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: Operand = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        intercept: bool = False,
        Boundary_knots: Operand = None,
    ) -> State:
        has_intercept = bool(intercept or include_intercept)
        if Boundary_knots is not None:
            lower_bound, upper_bound = Boundary_knots
        if lower_bound is None:
            lower_bound = x.min()
        if upper_bound is None:
            upper_bound = x.max()

        _check_basis_size(len(x), degree)
        df_without_knots = degree + 1 if has_intercept else degree
        return {
            "knots": _inner_knots(x, df, knots, df_without_knots),
            "degree": degree,
            "include_intercept": has_intercept,
            "lower_bound": float(lower_bound),
            "upper_bound": float(upper_bound),
        }

    def apply(self, state: State, *columns: Array) -> Array:
        x = columns[0]
        lower = state["lower_bound"]
        upper = state["upper_bound"]
        outliers = x[(x < lower) | (x > upper)]
        if len(outliers) > 0:
            raise ValueError(
                f"{format_values(outliers)} lies outside the spline's range, "
                f"{format_values([lower])} to {format_values([upper])}. Widen it with lower_bound "
                "and upper_bound, or use ns(), which extends linearly"
            )
        return np.asarray(patsy.bs(x, **state))


class NaturalSpline(_Spline):
    """R's ``ns``: a natural cubic spline, which is linear beyond its boundary knots.

    Let B(x) be the row of cubic B-splines, and C the matrix of their second derivatives at the two
    boundary knots, shape (2, n_bsplines). The basis is B(x) N, where the columns of N span the null
    space of C. They are all but the first two columns of Q in the decomposition C' = QR.

    The state has the inner "knots", "all_knots" with each boundary knot four times, and the basis'
    B-spline "coefficients", shape (n_inner_knots + 4, df).
    """

    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: Operand = None,
        intercept: bool = False,
        Boundary_knots: Operand = None,
    ) -> State:
        if Boundary_knots is None:
            lower = x.min()
            upper = x.max()
        else:
            lower, upper = sorted(Boundary_knots)
        if df is None and knots is None:
            knots = []

        df_without_knots = 2 if intercept else 1
        inner_knots = _inner_knots(x[(x >= lower) & (x <= upper)], df, knots, df_without_knots)
        if not lower < upper or np.any(inner_knots <= lower) or np.any(inner_knots >= upper):
            raise ValueError(
                f"its knots ({format_values(inner_knots)}) must lie strictly between "
                f"{format_values([lower])} and {format_values([upper])}. Lower df, or give the "
                "knots"
            )
        all_knots = np.concatenate([[lower] * 4, inner_knots, [upper] * 4]).astype(float)

        # Each column selects one B-spline. Without an intercept, the first is left out.
        bsplines = np.eye(len(inner_knots) + 4)
        if not intercept:
            bsplines = bsplines[:, 1:]
        second_derivatives = BSpline(all_knots, bsplines, k=3)([lower, upper], nu=2)
        orthogonal, _ = np.linalg.qr(second_derivatives.T, mode="complete")
        null_space = orthogonal[:, 2:]
        return {"knots": inner_knots, "all_knots": all_knots, "coefficients": bsplines @ null_space}

    def apply(self, state: State, *columns: Array) -> Array:
        x = columns[0]
        all_knots = state["all_knots"]
        spline = BSpline(all_knots, state["coefficients"], k=3)
        clipped_x = np.clip(x, all_knots[0], all_knots[-1])
        basis = spline(clipped_x)

        # Beyond a boundary knot, follow the tangent at that knot.
        is_beyond = clipped_x != x
        distances = (x - clipped_x)[is_beyond, None]
        basis[is_beyond] += spline(clipped_x[is_beyond], nu=1) * distances
        return np.asarray(basis)


class RegressionSpline(_Spline):
    """A cubic regression spline: patsy's natural ``cr`` or cyclic ``cc``, as ``name`` says.

    The state holds the arguments of patsy's function.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def learn(self, x: Array, df: int | None = None, *args: Any, **options: Any) -> State:
        _check_basis_size(len(x), 0 if df is None else df)
        patsy_state = learned_by(self.name, x, df, *args, **options)
        all_knots = patsy_state["knots"]
        return {
            "knots": all_knots[1:-1],
            "lower_bound": all_knots[0],
            "upper_bound": all_knots[-1],
            "constraints": patsy_state["constraints"],
        }

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        if options.get("knots") is None:
            return None
        return super().learn_from_moments(moments, *args, **options)

    def apply(self, state: State, *columns: Array) -> Array:
        patsy_spline = getattr(patsy, self.name)
        return np.asarray(patsy_spline(columns[0], **state))


class TensorProduct(Transform):
    """The tensor product of several bases: patsy's ``te``, as in ``te(cr(x, 3), cr(z, 4))``."""

    n_row_arguments = None

    def learn(self, x: Operand, *args: Any, **options: Any) -> State:
        basis_widths = [basis[0].size for basis in (x, *args)]
        _check_basis_size(len(x), int(np.prod(basis_widths)))
        patsy_state = learned_by("te", x, *args, **options)
        return {"constraints": patsy_state["constraints"]}

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        if _has_centring_constraint(options):
            return None
        return {"constraints": options.get("constraints")}

    def apply(self, state: State, *columns: Array) -> Array:
        return np.asarray(patsy.te(*columns, **state))


class Polynomial(Transform):
    """Polynomials that are orthonormal over the fitted rows: R's ``poly``.

    With p[-1] = 0, p[0] = 1 and sums over the rows, the three-term recurrence is

        p[k+1]   = (x - shift[k]) p[k] - ratio[k] p[k-1]
        shift[k] = sum(x p[k]^2) / sum(p[k]^2)
        ratio[k] = sum(p[k]^2) / sum(p[k-1]^2),     ratio[0] = 0.

    Column k is p[k+1] / norm[k], where norm[k]^2 = sum(p[k+1]^2). The state has the lists "shifts",
    "ratios" and "norms". With ``raw`` these hold 0, 0 and 1, which gives the plain powers of x.
    """

    remedy = "Write poly(x, degree, raw=True), or powers of center(x)."

    def learn(self, x: Array, degree: int = 1, raw: bool = False) -> State:
        if not isinstance(degree, int) or not 1 <= degree <= 25:
            raise ValueError("degree must be a whole number from 1 to 25")
        if raw:
            return {"shifts": [0.0] * degree, "ratios": [0.0] * degree, "norms": [1.0] * degree}
        if len(np.unique(x)) <= degree:
            raise ValueError("degree must be below the number of distinct values")

        state: State = {"shifts": [], "ratios": [], "norms": []}
        previous = np.zeros_like(x)
        current = np.ones_like(x)
        previous_sum_of_squares: Operand = np.inf  # so that ratio[0] = 0
        for _ in range(degree):
            sum_of_squares = current @ current
            shift = (x * current) @ current / sum_of_squares
            ratio = sum_of_squares / previous_sum_of_squares

            following = (x - shift) * current - ratio * previous
            previous, current = current, following
            previous_sum_of_squares = sum_of_squares

            state["shifts"].append(shift)
            state["ratios"].append(ratio)
            state["norms"].append(np.sqrt(current @ current))
        return state

    def learn_from_moments(
        self,
        moments: Moments,
        degree: int = 1,
        raw: bool = False,
    ) -> State | None:
        if not raw:
            return None
        return self.learn(np.zeros(0), degree, raw=True)

    def apply(self, state: State, *columns: Array) -> Array:
        x = columns[0]
        previous = np.zeros_like(x)
        current = np.ones_like(x)
        polynomials = []
        for shift, ratio, norm in zip(state["shifts"], state["ratios"], state["norms"]):
            following = (x - shift) * current - ratio * previous
            previous, current = current, following
            polynomials.append(current / norm)
        return np.column_stack(polynomials)


def _has_centring_constraint(options: dict[str, Operand]) -> bool:
    """Whether the options say ``constraints="center"``, which needs the mean of the basis."""
    return isinstance(options.get("constraints"), str)


def _check_basis_size(n_rows: int, n_columns: int) -> None:
    check_size("design_columns", n_columns, "Columns of a spline", "Lower df.")
    check_size("design_cells", n_rows * n_columns, "Cells of a spline", "Lower df.")


def _inner_knots(x: Array, df: int | None, knots: Operand, df_without_knots: int) -> Array:
    """A spline's inner knots, sorted: those that were given, or equally spaced quantiles of x.

    Each knot adds one column to the basis, so df = ``df_without_knots`` + the number of knots.
    """
    if x.ndim > 1:
        raise ValueError("a spline takes one column")

    if knots is not None:
        sorted_knots = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
        n_knots = len(sorted_knots)
        if df is not None and df != n_knots + df_without_knots:
            raise ValueError(f"df={df} does not fit {n_knots} knots. Give only one of the two")
        return sorted_knots

    if df is None:
        df = df_without_knots
    if df != int(df) or df < df_without_knots:
        raise ValueError(f"df must be a whole number, {df_without_knots} or more")
    _check_basis_size(len(x), df)

    n_knots = int(df) - df_without_knots
    probabilities = np.linspace(0, 1, n_knots + 2)[1:-1]
    return np.quantile(x, probabilities)


TRANSFORMS: dict[str, Transform] = {
    "center": Standardize(rescale=False, ddof=0),
    "standardize": Standardize(rescale=True, ddof=0),
    "scale": Standardize(rescale=True, ddof=1),
    "bs": BasisSpline(),
    "ns": NaturalSpline(),
    "cr": RegressionSpline("cr"),
    "cc": RegressionSpline("cc"),
    "te": TensorProduct(),
    "poly": Polynomial(),
}
