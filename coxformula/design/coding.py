"""The design matrix. patsy decides the columns and their names; NumPy fills in the rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import patsy

from coxformula.common.limits import check_size
from coxformula.common.messages import show
from coxformula.common.types import Array, Data
from coxformula.exceptions import FormulaError
from coxformula.numerics.arrays import chunks
from coxformula.numerics.threads import over_rows
from coxformula.storage import storable


@storable("column block")
@dataclass(eq=False)
class Subterm:
    """Adjacent columns: the products of some variables' columns, the first varying fastest."""

    term: str
    factors: list[str]
    contrasts: list[Array | None]  # None for a numeric variable
    width: int


@storable("coding")
@dataclass(eq=False)
class Coding:
    names: list[str]
    terms: list[str]  # the term of each column
    subterms: list[Subterm]
    levels: dict[str, Any]  # of the categorical variables
    widths: dict[str, int]  # of the numeric ones
    kept: Array  # which of the subterms' columns are in use
    time_columns: list[int] = field(
        default_factory=list
    )  # under tvc(): each one's function; 0 for none
    effects: list[str] = field(default_factory=list)  # under tvc(): whose effect each is a part of

    def select(self, columns: Sequence[int] | Array) -> Coding:
        return replace(
            self,
            names=[self.names[column] for column in columns],
            terms=[self.terms[column] for column in columns],
            kept=self.kept[np.asarray(columns, dtype=np.intp)],
            time_columns=[self.time_columns[column] for column in columns if self.effects],
            effects=[self.effects[column] for column in columns if self.effects],
        )

    def reference_level(self, factor: str, term: str | None = None) -> Any:
        """The level at which a factor adds nothing to a term; None if its contrast has none."""
        for subterm in self.subterms:
            if subterm.term == (term or factor) and factor in subterm.factors:
                contrast = subterm.contrasts[subterm.factors.index(factor)]
                if contrast is not None and not contrast.any(axis=1).all():
                    return self.levels[factor][contrast.any(axis=1).argmin()]
        return None

    def where_it_holds(self, term: str) -> str:
        """Where a term's coefficients hold, if it is also within an interaction."""
        own = {
            factor
            for subterm in self.subterms
            if subterm.term == term
            for factor in subterm.factors
        }
        places = {}
        for subterm in (b for b in self.subterms if own < set(b.factors) and b.term in self.terms):
            for factor in (name for name in subterm.factors if name not in own):
                level = self.reference_level(factor, subterm.term) if factor in self.levels else 0
                if level is not None:
                    places[factor] = f"{factor} = {show(level)}"
        return f"only at {', '.join(places.values())}" if own and places else ""

    def matrix(self, values: Mapping[str, Array], n_rows: int) -> Array:
        """``values`` holds codes for categorical variables, and numbers for the others."""
        width = sum(subterm.width for subterm in self.subterms)
        out, is_whole = (
            np.empty((n_rows, len(self.kept))),
            np.array_equal(self.kept, np.arange(width)),
        )

        def fill(part: slice) -> None:
            for rows in chunks(part.stop, min(width, 32), start=part.start):
                # Columns are written whole into a small buffer, which is then transposed in cache.
                buffer, first = np.empty((width, rows.stop - rows.start)), 0
                for subterm in self.subterms:
                    buffer[first : first + subterm.width] = _subterm_columns(subterm, values, rows)
                    first += subterm.width
                out[rows] = (buffer if is_whole else buffer[self.kept]).T

        over_rows(fill, n_rows, width)
        return out


def _subterm_columns(subterm: Subterm, values: Mapping[str, Array], rows: slice) -> Any:
    product: Any = 1.0
    for place, (factor, contrast) in enumerate(zip(subterm.factors, subterm.contrasts)):
        part = values[factor][rows]
        part = part if contrast is None else contrast.take(part, axis=0)
        part = part.T if part.ndim == 2 else part[None]
        product = (part[:, None] * product).reshape(-1, part.shape[1]) if place else part
    return product


class _StandIn:
    """A patsy factor with the shape of a variable, and none of its rows."""

    origin = None

    def __init__(self, label: str, example: Any) -> None:
        self.label, self.example = label, example

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, eval_env: object) -> int:
        return 0

    def eval(self, state: Any, data: Data) -> Any:
        return self.example


def learn_coding(
    terms: list[tuple[str, ...]],
    absorbed: list[tuple[str, ...]],
    levels: dict[str, Any],
    contrasts: dict[str, Any],
    widths: dict[str, int],
    n_rows: int,
) -> Coding:
    """Code the terms as if the ``absorbed`` ones were in the model, but without their columns.

    The empty term is the intercept. ``n_rows`` is how many rows are in memory at once.
    """
    _check_size(terms, levels, widths, n_rows)
    used = dict.fromkeys(label for term in absorbed + terms for label in term)
    levels = {label: levels[label] for label in used if label in levels}
    widths = {label: widths[label] for label in used if label in widths}
    if levels:
        names, found = _ask_patsy(terms, absorbed, levels, contrasts, widths)
    else:
        names, found = _numeric_columns(tuple(terms), tuple(absorbed), tuple(widths.items()))
    by_column = [subterm.term for subterm in found for _ in range(subterm.width)]
    return Coding(list(names), by_column, list(found), levels, widths, np.arange(len(names)))


@lru_cache(maxsize=32)
def _numeric_columns(terms: Any, absorbed: Any, widths: Any) -> tuple[list[str], list[Subterm]]:
    """Without factors the columns do not depend on the rows, so a bootstrap asks only once."""
    return _ask_patsy(list(terms), list(absorbed), {}, {}, dict(widths))


def _ask_patsy(
    terms: list[tuple[str, ...]],
    absorbed: list[tuple[str, ...]],
    levels: dict[str, Any],
    contrasts: dict[str, Any],
    widths: dict[str, int],
) -> tuple[list[str], list[Subterm]]:
    factors = {
        label: _StandIn(
            label,
            patsy.builtins.C([], contrasts[label], levels[label].tolist())
            if label in levels
            else np.zeros((1, widths[label])),
        )
        for label in [*levels, *widths]
    }
    by_term = {patsy.Term([factors[label] for label in term]): term for term in absorbed + terms}
    try:
        environment = patsy.EvalEnvironment([])
        info = patsy.design_matrix_builders([list(by_term)], lambda: iter([{}]), environment)[0]
    except AssertionError:
        raise FormulaError("Two columns of the design have the same name. Rename one.") from None
    except Exception as error:  # a contrast is the user's own code
        chosen = ", ".join(label for label in levels if contrasts.get(label) is not None)
        raise FormulaError(
            f"Cannot code {chosen or 'the factors'}: {getattr(error, 'message', error)}. The "
            "second argument of C() is a contrast, such as Treatment('a'), that fits its levels."
        ) from error
    names, found = [], []
    for term, subterms in info.term_codings.items():
        if by_term[term] in absorbed:
            continue
        names += info.column_names[info.term_slices[term]]
        for subterm in subterms:
            matrices = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
            found.append(
                Subterm(
                    term.name(),
                    [factor.label for factor in subterm.factors],
                    [None if m is None else np.array(m.matrix, dtype=float) for m in matrices],
                    subterm.num_columns,
                )
            )
    if sum(subterm.width for subterm in found) != len(names):
        raise FormulaError("Two columns of the design have the same name. Rename one.")
    return names, found


def _check_size(
    terms: list[tuple[str, ...]], levels: dict[str, Any], widths: dict[str, int], n_rows: int
) -> None:
    sizes = {
        ":".join(term): math.prod(widths.get(label) or len(levels[label]) for label in term)
        for term in terms
    }
    if not sizes:
        return
    largest = max(sizes, key=sizes.__getitem__)
    remedy = (
        f"The largest term is {largest!r}, with {sizes[largest]:,}. If it identifies subjects or "
        "groups, put it in strata() or cluster()."
    )
    check_size("design_columns", sum(sizes.values()), "Columns in the design", remedy)
    check_size("design_cells", sum(sizes.values()) * n_rows, "Cells in the design", remedy)
