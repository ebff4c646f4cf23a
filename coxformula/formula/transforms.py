"""Transforms that learn from the data, with what they learn kept as plain numbers.

That state is what lets a saved result predict in another process. A transform that needs only
``Moments`` can also be learned exactly from partitions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from scipy.interpolate import BSpline

from coxformula.common.limits import check_size
from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.formula.patsy_internals import learned_by

State = dict[str, Any]


@dataclass
class Moments:
    count: int
    mean: Any
    squares: Any  # about the mean
    low: Any
    high: Any

    @classmethod
    def of(cls, x: Array) -> Moments:
        mean = x.mean(axis=0)
        return cls(len(x), mean, ((x - mean) ** 2).sum(axis=0), x.min(axis=0), x.max(axis=0))

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        return Moments(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap**2 * self.count * other.count / count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


class Transform:
    """``learn`` takes the rows and the user's options; ``apply`` takes rows and the state."""

    n_row_arguments: int | None = 1  # None: every unnamed argument
    remedy = "Compute it beforehand as columns of the frame."

    def learn(self, x: Any, *args: Any, **options: Any) -> State:
        raise NotImplementedError

    def apply(self, state: State, *x: Array) -> Array:
        raise NotImplementedError

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        """The same state as ``learn`` would give, or None if that needs the rows."""
        return None


class Standardize(Transform):
    def __init__(self, rescale: bool, ddof: int) -> None:
        self.rescale, self.ddof = rescale, ddof

    def learn(self, x: Array, *args: Any, **options: Any) -> State:
        return self.learn_from_moments(Moments.of(x), *args, **options)

    def learn_from_moments(
        self,
        moments: Moments,
        center: Any = True,
        rescale: Any = None,
        ddof: int | None = None,
        scale: Any = None,
    ) -> State:
        rescale = next(value for value in (rescale, scale, self.rescale) if value is not None)
        if not isinstance(center, bool):
            raise ValueError("center must be True or False; to shift by a number, write I(x - 5)")
        if not isinstance(rescale, bool):
            raise ValueError("scaling must be True or False; for a number, write I(x / 5)")
        squares = moments.squares
        if self.ddof and not center:  # R's scale() then divides by the root mean square
            squares = squares + moments.count * moments.mean**2
        spread = np.sqrt(squares / max(moments.count - (self.ddof if ddof is None else ddof), 1))
        return {
            "shift": moments.mean if center else 0.0,
            "scale": np.where(spread > 0, spread, 1.0) if rescale else 1.0,
        }

    def apply(self, state: State, *x: Array) -> Array:
        return (x[0] - state["shift"]) / state["scale"]


class _Spline(Transform):
    remedy = "Give the knots, as in bs(x, knots=[30, 50]), in place of df."

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        state = self.learn(np.array([moments.low, moments.high]), *args, **options)
        has_knots = options.get("knots") is not None or (len(args) > 1 and args[1] is not None)
        exact = has_knots or len(state["knots"]) == 0
        return state if exact and not isinstance(options.get("constraints"), str) else None


class BasisSpline(_Spline):
    """patsy's ``bs``, which also takes R's names for its options."""

    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> State:
        intercept = bool(intercept or include_intercept)
        low, high = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        low, high = x.min() if low is None else low, x.max() if high is None else high
        _check_width(len(x), degree)
        return {
            "knots": _inner_knots(x, df, knots, degree + intercept),
            "degree": degree,
            "include_intercept": intercept,
            "lower_bound": float(low),
            "upper_bound": float(high),
        }

    def apply(self, state: State, *x: Array) -> Array:
        low, high = state["lower_bound"], state["upper_bound"]
        outside = x[0][(x[0] < low) | (x[0] > high)]
        if len(outside):
            raise ValueError(
                f"{few(outside)} lies outside the spline's range, {few([low])} to {few([high])}. "
                "Widen it with lower_bound and upper_bound, or use ns(), which extends linearly"
            )
        return np.asarray(patsy.bs(x[0], **state))


class NaturalSpline(_Spline):
    """The basis of R's ``ns``: cubic B-splines, made linear beyond the boundary knots."""

    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> State:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if df is None and knots is None:
            knots = []
        inner = _inner_knots(x[(x >= low) & (x <= high)], df, knots, 1 + bool(intercept))
        if not low < high or np.any(inner <= low) or np.any(inner >= high):
            raise ValueError(
                f"its knots ({few(inner)}) must lie strictly between {few([low])} and "
                f"{few([high])}. Lower df, or give the knots"
            )
        all_knots = np.concatenate([[low] * 4, inner, [high] * 4]).astype(float)
        basis = np.eye(len(inner) + 4)[:, 0 if intercept else 1 :]
        curvature = BSpline(all_knots, basis, 3)([low, high], nu=2)
        straight_ends = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return {"knots": inner, "all_knots": all_knots, "coefficients": basis @ straight_ends}

    def apply(self, state: State, *x: Array) -> Array:
        spline = BSpline(state["all_knots"], state["coefficients"], 3)
        inside = np.clip(x[0], state["all_knots"][0], state["all_knots"][-1])
        basis, beyond = spline(inside), inside != x[0]
        basis[beyond] += spline(inside[beyond], nu=1) * (x[0] - inside)[beyond, None]
        return np.asarray(basis)


class RegressionSpline(_Spline):
    """patsy's ``cr`` and ``cc``."""

    def __init__(self, name: str) -> None:
        self.name = name

    def learn(self, x: Array, df: int | None = None, *args: Any, **options: Any) -> State:
        _check_width(len(x), df or 0)
        learned = learned_by(self.name, x, df, *args, **options)
        knots = learned["knots"]
        return {
            "knots": knots[1:-1],
            "lower_bound": knots[0],
            "upper_bound": knots[-1],
            "constraints": learned["constraints"],
        }

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        if options.get("knots") is None:
            return None
        return super().learn_from_moments(moments, *args, **options)

    def apply(self, state: State, *x: Array) -> Array:
        return np.asarray(getattr(patsy, self.name)(x[0], **state))


class TensorProduct(Transform):
    """patsy's ``te``."""

    n_row_arguments = None

    def learn(self, x: Any, *args: Any, **options: Any) -> State:
        _check_width(len(x), int(np.prod([part[0].size for part in (x, *args)])))
        return {"constraints": learned_by("te", x, *args, **options)["constraints"]}

    def learn_from_moments(self, moments: Moments, *args: Any, **options: Any) -> State | None:
        constraints = options.get("constraints")
        return None if isinstance(constraints, str) else {"constraints": constraints}

    def apply(self, state: State, *x: Array) -> Array:
        return np.asarray(patsy.te(*x, **state))


class Polynomial(Transform):
    """R's ``poly``: orthonormal over the rows, by the three-term recurrence."""

    remedy = "Write poly(x, degree, raw=True), or powers of center(x)."

    def learn(self, x: Array, degree: int = 1, raw: bool = False) -> State:
        if not isinstance(degree, int) or not 1 <= degree <= 25:
            raise ValueError("degree must be a whole number from 1 to 25")
        state: State = {"shifts": [0.0] * degree, "ratios": [0.0] * degree, "norms": [1.0] * degree}
        if raw:
            return state
        if len(np.unique(x)) <= degree:
            raise ValueError("degree must be below the number of distinct values")
        before, current = np.zeros_like(x), np.ones_like(x)
        last_squares: Any = np.inf
        for power in range(degree):
            squares = current @ current
            shift, ratio = (x * current) @ current / squares, squares / last_squares
            before, current = current, (x - shift) * current - ratio * before
            last_squares = squares
            state["shifts"][power], state["ratios"][power] = shift, ratio
            state["norms"][power] = np.sqrt(current @ current)
        return state

    def learn_from_moments(
        self, moments: Moments, degree: int = 1, raw: bool = False
    ) -> State | None:
        return self.learn(np.zeros(0), degree, raw) if raw else None

    def apply(self, state: State, *x: Array) -> Array:
        before, current, columns = np.zeros_like(x[0]), np.ones_like(x[0]), []
        for shift, ratio, norm in zip(state["shifts"], state["ratios"], state["norms"]):
            before, current = current, (x[0] - shift) * current - ratio * before
            columns.append(current / norm)
        return np.column_stack(columns)


def _check_width(n_rows: int, width: int) -> None:
    check_size("design_columns", width, "Columns of a spline", "Lower df.")
    check_size("design_cells", n_rows * width, "Cells of a spline", "Lower df.")


def _inner_knots(x: Array, df: int | None, knots: Any, fewest_columns: int) -> Array:
    if x.ndim > 1:
        raise ValueError("a spline takes one column")
    if knots is not None:
        knots = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
        if df is not None and df != len(knots) + fewest_columns:
            raise ValueError(f"df={df} does not fit {len(knots)} knots. Give only one of the two")
        return np.asarray(knots)
    if df is None:
        df = fewest_columns
    if df != int(df) or df < fewest_columns:
        raise ValueError(f"df must be a whole number, {fewest_columns} or more")
    _check_width(len(x), df)
    return np.quantile(x, np.linspace(0, 1, int(df) - fewest_columns + 2)[1:-1])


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
