"""Whether one fit is a special case of another, so that their likelihood ratio is chi-squared."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.design.plan import Grouping
from coxformula.inference.group_design import GroupDesign
from coxformula.numerics.conjugate import conjugate_gradients

if TYPE_CHECKING:
    from coxformula.base.specification import Specification


class Predictors(NamedTuple):
    """The values that a part of a model can take: offset + columns b + an effect for each group."""

    columns: Array
    groups: list[Array]  # codes
    offset: Array | float = 0.0
    has_level: bool = True  # a constant may be added, even if no column gives one


class NamedPart(NamedTuple):
    """A term as its name tells it, for fits whose rows cannot be set side by side."""

    # Columns of the data. What is no covariate has a name of its own: "offset(o)", "strata(s)", or
    # "transition" for a coefficient that differs between transitions.
    variables: frozenset[str]
    factors: frozenset[str] = frozenset()  # those of them that have a coefficient for each level
    n_columns: int | None = None  # None for absorbed effects, offsets and strata

    def contains(self, other: NamedPart) -> bool:
        has_enough = True
        if self.n_columns is not None and other.n_columns is not None:
            has_enough = self.n_columns >= other.n_columns
        return self.variables == other.variables and self.factors >= other.factors and has_enough


def parts_not_nested(full: Specification, restricted: Specification) -> list[str]:
    """The parts of the restricted model that the full one does not contain."""
    parts = []
    rows, other_rows = full.frame.sample, restricted.frame.sample
    if rows is not None and other_rows is not None and rows.index.equals(other_rows.index):
        larger = full.predictors()
        smaller = restricted.predictors()
        parts += [name for name in smaller if not spans(larger.get(name), smaller[name])]
    else:
        full_parts = full.named_parts()
        if not all(
            any(big.contains(small) for big in full_parts) for small in restricted.named_parts()
        ):
            parts.append("terms")
    for small in restricted.design.plan.frailties():
        if not any(_contains(big, small) for big in full.design.plan.frailties()):
            return [*parts, "frailty"]
    return parts


def _contains(big: Grouping, small: Grouping) -> bool:
    is_same_kind = (big.name, big.law, big.points) == (small.name, small.law, small.points)
    return is_same_kind and big.variance in (None, small.variance)


def spans(full: Predictors | None, part: Predictors) -> bool:
    """Whether the full model can give every predictor that the other can.

    One random set of effects stands for each of the other's groupings.
    """
    if full is None:
        return False
    rng = np.random.default_rng(0)
    effects = [rng.normal(size=codes.max() + 1)[codes] for codes in part.groups]
    offset = np.broadcast_to(part.offset - full.offset, len(part.columns))
    needed = np.column_stack([part.columns, offset, *effects])
    rounding = 1e-14 * np.linalg.norm(needed, axis=0)
    available = full.columns
    ones = np.ones((len(needed), 1))
    if full.has_level or np.abs(_residuals(ones, available, [])).max() < 1e-8:
        needed = needed - needed.mean(axis=0)
        available = available - available.mean(axis=0)
    left = np.linalg.norm(_residuals(needed, available, full.groups), axis=0)
    return bool(np.all(left <= 1e-6 * np.linalg.norm(needed, axis=0) + rounding))


def _residuals(responses: Array, columns: Array, groups: list[Array]) -> Array:
    """Of least squares on the columns and the groups' dummies."""
    unit_columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    within = _within_groups(unit_columns, groups)
    within = within[:, np.linalg.norm(within, axis=0) > 1e-8]
    responses = _within_groups(responses, groups)
    if within.size == 0:
        return responses
    return np.asarray(responses - within @ np.linalg.lstsq(within, responses, rcond=None)[0])


def _within_groups(columns: Array, codes: list[Array]) -> Array:
    """What least squares on the groups' dummies leaves of each column."""
    if not codes or not columns.size:
        return columns
    groups = GroupDesign(codes, ["fixed"] * len(codes))
    counts = np.maximum(groups.level_sums(np.ones((len(columns), 1))), 1)
    effects, _ = conjugate_gradients(
        lambda values: groups.level_sums(groups.row_effects(values)),
        groups.level_sums(columns),
        lambda values: values / counts,
        1e-22 * np.sum(columns**2, axis=0),
    )
    return np.asarray(columns - groups.row_effects(effects))
