"""Whether one fit is a special case of another, so that their likelihood ratio is chi-squared.

Where both fits have their rows, in one order, the columns themselves are compared by least squares.
Otherwise the terms are compared by their names.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame
from coxformula.design.spelling import variables_of
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.design.terms.frailty import Frailty
from coxformula.inference.group_design import GroupDesign
from coxformula.numerics.conjugate import conjugate_gradients

if TYPE_CHECKING:
    from coxformula.base.specification import Specification


class Predictors(NamedTuple):
    """The values that a part of a model can take: offset + columns b + an effect for each group."""

    columns: Array  # (n_rows, n_columns)
    groups: list[Array]  # for each grouping, the code of each row
    offset: Array | float = 0.0
    has_level: bool = True  # a constant may be added, even if no column gives one


class NamedPart(NamedTuple):
    """A term as its name tells it.

    Attributes
    ----------
    variables : frozenset of str
        Its columns of the data. What is no covariate has a name of its own: "offset(o)",
        "strata(s)", or "transition" for a coefficient that differs between transitions.
    factors : frozenset of str
        Those of them that have a coefficient for each level.
    n_columns : int or None
        None for absorbed effects, offsets and strata.
    """

    variables: frozenset[str]
    factors: frozenset[str] = frozenset()
    n_columns: int | None = None

    def contains(self, other: NamedPart) -> bool:
        if self.variables != other.variables or not self.factors >= other.factors:
            return False
        if self.n_columns is None or other.n_columns is None:
            return True
        return self.n_columns >= other.n_columns


def parts_not_nested(full: Specification, restricted: Specification) -> list[str]:
    """The names of the parts of the restricted model that the full one does not contain."""
    parts = []
    if _have_aligned_rows(full.frame, restricted.frame):
        larger = full.predictors()
        for name, smaller in restricted.predictors().items():
            if name not in larger or not contains_predictors(larger[name], smaller):
                parts.append(name)
    elif not _contains_named_parts(full.named_parts(), restricted.named_parts()):
        parts.append("terms")

    frailties = full.design.formula.frailties()
    if not all(
        _contains_frailty(frailties, term) for term in restricted.design.formula.frailties()
    ):
        parts.append("frailty")
    return parts


def _have_aligned_rows(first: ModelFrame, second: ModelFrame) -> bool:
    if first.sample is None or second.sample is None:
        return False
    return bool(first.sample.index.equals(second.sample.index))


def _contains_frailty(frailties: list[Frailty], wanted: Frailty) -> bool:
    for term in frailties:
        is_same_kind = (
            term.name == wanted.name
            and term.distribution == wanted.distribution
            and term.n_points == wanted.n_points
        )
        if is_same_kind and term.variance in (None, wanted.variance):
            return True
    return False


# By name


def named_parts_of(design: Design) -> set[NamedPart]:
    """The terms, absorbed effects, offsets and strata of a design."""
    formula = design.formula
    coding = design.coding
    factors = frozenset(name for label in coding.levels for name in variables_of(label))

    parts = set()
    for term in set(coding.column_terms):
        variables = variables_of(term)
        parts.add(NamedPart(variables, variables & factors, coding.column_terms.count(term)))
    for absorbed in formula.absorbed_terms():
        variables = variables_of(absorbed.name)
        parts.add(NamedPart(variables, factors=variables))
    for offset in formula.offsets:
        parts.add(NamedPart(frozenset([f"offset({offset.label})"])))
    for name in formula.strata_names:
        parts.add(NamedPart(frozenset([f"strata({name})"])))
    return parts


def _contains_named_parts(larger: set[NamedPart], smaller: set[NamedPart]) -> bool:
    return all(any(part.contains(wanted) for part in larger) for wanted in smaller)


# By the columns


def predictors_of_terms(frame: ModelFrame, has_level_for_each_stratum: bool) -> Predictors:
    """The values that the linear predictor can take on the fitted rows."""
    sample = frame.rows_in_memory()
    columns = sample.exog
    if any(frame.design.coding.time_function_index):  # each row at a random one of the event times
        times = np.random.default_rng(0).choice(sample.stop[sample.event], len(sample))
        # Centred, since the baseline takes up any function of time alone.
        columns = (columns - columns.mean(axis=0)) * frame.design.time_factors(times)

    groups = [
        codes for term, codes in frame.group_codes().items() if isinstance(term, FixedEffects)
    ]
    if has_level_for_each_stratum and sample.strata is not None:
        groups.append(sample.strata)
    offset = 0.0 if sample.offset is None else sample.offset
    return Predictors(columns, groups, offset, has_level_for_each_stratum)


def contains_predictors(larger: Predictors, smaller: Predictors) -> bool:
    """Whether one part of a model can give every predictor that another can.

    One random set of effects stands for each of the smaller one's group terms.
    """
    rng = np.random.default_rng(0)
    effects = [rng.normal(size=codes.max() + 1)[codes] for codes in smaller.groups]
    offset = np.broadcast_to(smaller.offset - larger.offset, len(smaller.columns))
    needed = np.column_stack([smaller.columns, offset, *effects])
    rounding = 1e-14 * np.linalg.norm(needed, axis=0)

    available = larger.columns
    if larger.has_level or _can_fit_constant(available):
        needed = needed - needed.mean(axis=0)
        available = available - available.mean(axis=0)

    unexplained = np.linalg.norm(_residuals(needed, available, larger.groups), axis=0)
    return bool(np.all(unexplained <= 1e-6 * np.linalg.norm(needed, axis=0) + rounding))


def _can_fit_constant(columns: Array) -> bool:
    ones = np.ones((len(columns), 1))
    return bool(np.abs(_residuals(ones, columns, groups=[])).max() < 1e-8)


def _residuals(responses: Array, columns: Array, groups: list[Array]) -> Array:
    """The residuals of least squares on the columns and the groups' dummies."""
    unit_columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    within = _within_groups(unit_columns, groups)
    within = within[:, np.linalg.norm(within, axis=0) > 1e-8]
    responses = _within_groups(responses, groups)
    if within.size == 0:
        return responses
    coefficients = np.linalg.lstsq(within, responses, rcond=None)[0]
    return np.asarray(responses - within @ coefficients)


def _within_groups(columns: Array, codes: list[Array]) -> Array:
    """The residuals of each column on the groups' dummies Z, by solving Z'Z u = Z'x."""
    if not codes or columns.size == 0:
        return columns
    groups = GroupDesign.of_absorbed(codes)
    counts = np.maximum(groups.level_sums(np.ones((len(columns), 1))), 1)

    def product(effects: Array) -> Array:
        return groups.level_sums(groups.row_effects(effects))

    def precondition(values: Array) -> Array:
        return np.asarray(values / counts)

    tolerance = 1e-22 * np.sum(columns**2, axis=0)
    effects, _ = conjugate_gradients(product, groups.level_sums(columns), precondition, tolerance)
    return np.asarray(columns - groups.row_effects(effects))
