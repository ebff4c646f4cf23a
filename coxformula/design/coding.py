"""The design matrix. patsy decides the columns and their names; NumPy fills in the rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from coxformula.common.limits import check_size
from coxformula.common.messages import format_value
from coxformula.common.types import Array, Data
from coxformula.exceptions import FormulaError
from coxformula.numerics.arrays import chunks
from coxformula.numerics.threads import map_row_slices
from coxformula.storage import storable

# The labels of a term's variables: ("a", "b") for a:b, and () for the intercept.
Term: TypeAlias = tuple[str, ...]

_DUPLICATE_NAMES = "Two columns of the design have the same name. Rename one."


@storable("column block")
@dataclass(eq=False)
class Subterm:
    """A block of adjacent columns: all products of one column from each of some variables.

    The first variable's columns vary fastest. A term is usually one block, but patsy needs several
    for an interaction whose main effects are absent.

    Attributes
    ----------
    term : str
        The name of the term that the block belongs to.
    factors : list of str
        The labels of the variables. Empty for the intercept.
    contrasts : list of ndarray or None
        For each categorical variable, its contrast matrix, shape (n_levels, n_columns). None for
        a numeric variable.
    width : int
        The number of columns in the block.
    """

    term: str
    factors: list[str]
    contrasts: list[Array | None]
    width: int


@storable("coding")
@dataclass(eq=False)
class Coding:
    """The recipe that turns the values of some variables into the columns of a design matrix.

    Attributes
    ----------
    names : list of str
        The name of each column.
    column_terms : list of str
        The term of each column.
    subterms : list of Subterm
        The blocks of the full matrix, before any column was omitted or repeated.
    levels : dict of Index
        The levels of each categorical variable, by label.
    widths : dict of int
        The number of columns of each numeric variable, by label.
    source_columns : ndarray of int, shape (n_columns,)
        The position of each column in the full matrix.
    time_function_index : list of int
        For each column, the number of the function of time that multiplies it, with 0 for none.
        Empty in a model without ``tvc()``.
    tvc_covariates : list of str
        For each column, the covariate to whose time-varying coefficient it contributes, such as
        "x" for both ``x`` and ``tvc(x, log(t))``. Empty in a model without ``tvc()``.
    """

    names: list[str]
    column_terms: list[str]
    subterms: list[Subterm]
    levels: dict[str, Any]
    widths: dict[str, int]
    source_columns: Array
    time_function_index: list[int] = field(default_factory=list)
    tvc_covariates: list[str] = field(default_factory=list)

    def variables(self) -> list[str]:
        """The labels of the variables from which the columns are computed."""
        labels = [label for subterm in self.subterms for label in subterm.factors]
        return list(dict.fromkeys(labels))

    def terms_without_columns(self) -> list[str]:
        """The terms that have no column, as happens to a factor with one level."""
        terms_with_columns = set(self.column_terms)
        return [
            subterm.term
            for subterm in self.subterms
            if subterm.width == 0 and subterm.term not in terms_with_columns
        ]

    def select(self, columns: Sequence[int] | Array) -> Coding:
        """The coding of only the columns at these positions. A position may be repeated."""
        time_columns = []
        effects = []
        if self.tvc_covariates:
            time_columns = [self.time_function_index[column] for column in columns]
            effects = [self.tvc_covariates[column] for column in columns]
        return replace(
            self,
            names=[self.names[column] for column in columns],
            column_terms=[self.column_terms[column] for column in columns],
            source_columns=self.source_columns[np.asarray(columns, dtype=np.intp)],
            time_function_index=time_columns,
            tvc_covariates=effects,
        )

    def reference_level(self, factor: str, term: str | None = None) -> Hashable:
        """The level at which a factor's columns are all zero; None if its contrast has none.

        ``term`` is the term in which the factor is coded, by default its main effect.
        """
        if term is None:
            term = factor
        for subterm in self.subterms:
            if subterm.term != term or factor not in subterm.factors:
                continue
            contrast = subterm.contrasts[subterm.factors.index(factor)]
            if contrast is None:
                continue
            zero_rows = np.flatnonzero(~contrast.any(axis=1))
            if len(zero_rows) > 0:
                return self.levels[factor][zero_rows[0]]
        return None

    def interaction_note(self, term: str) -> str:
        """A note such as "only at b = 0" for a term that is part of an interaction; else "".

        With ``a + a:b`` in the model, the coefficient of ``a`` is its effect where ``b`` is zero
        or at its reference level.
        """
        variables = set()
        for subterm in self.subterms:
            if subterm.term == term:
                variables.update(subterm.factors)
        if not variables:
            return ""

        conditions = {}
        for subterm in self.subterms:
            is_higher_order = variables < set(subterm.factors)
            if not is_higher_order or subterm.term not in self.column_terms:
                continue
            for other in subterm.factors:
                if other in variables:
                    continue
                level = self.reference_level(other, subterm.term) if other in self.levels else 0
                if level is not None:
                    conditions[other] = f"{other} = {format_value(level)}"
        return f"only at {', '.join(conditions.values())}" if conditions else ""

    def matrix(self, values: Mapping[str, Array], n_rows: int) -> Array:
        """The design matrix, shape (n_rows, n_columns).

        ``values`` has, by label, the level codes of each categorical variable, shape (n_rows,),
        and the numbers of each numeric one, shape (n_rows,) or (n_rows, width).
        """
        full_width = sum(subterm.width for subterm in self.subterms)
        keeps_all = np.array_equal(self.source_columns, np.arange(full_width))
        matrix = np.empty((n_rows, len(self.source_columns)))

        def fill(part: slice) -> None:
            for rows in chunks(part.stop, min(full_width, 32), start=part.start):
                # Columns are written whole into a small buffer, which is then transposed in cache.
                buffer = np.empty((full_width, rows.stop - rows.start))
                first = 0
                for subterm in self.subterms:
                    buffer[first : first + subterm.width] = _subterm_columns(subterm, values, rows)
                    first += subterm.width
                matrix[rows] = buffer.T if keeps_all else buffer[self.source_columns].T

        map_row_slices(fill, n_rows, full_width)
        return matrix


def _subterm_columns(subterm: Subterm, values: Mapping[str, Array], rows: slice) -> Array | float:
    """A subterm's columns for some rows, transposed: shape (width, n_rows). 1 for the intercept."""
    product = None
    for label, contrast in zip(subterm.factors, subterm.contrasts):
        columns = values[label][rows]
        if contrast is not None:
            columns = contrast.take(columns, axis=0)
        columns = columns.T if columns.ndim == 2 else columns[np.newaxis]

        if product is None:
            product = columns
        else:  # each new column times each of the products so far
            product = (columns[:, np.newaxis] * product).reshape(-1, columns.shape[1])
    return 1.0 if product is None else product


def learn_coding(
    terms: list[Term],
    implicit_terms: list[Term],
    levels: Mapping[str, pd.Index],
    contrasts: Mapping[str, object],
    widths: Mapping[str, int],
    n_rows_in_memory: int,
) -> Coding:
    """Decide the columns of a design matrix.

    Parameters
    ----------
    terms : list of tuple of str
        The terms that get columns.
    implicit_terms : list of tuple of str
        Terms that are in the model and get no columns, as the intercept of a Cox model. They
        decide whether a factor in ``terms`` has a column for its reference level.
    levels, contrasts : mapping
        The levels of each categorical variable, and its contrast or None; by label.
    widths : mapping
        The number of columns of each numeric variable, by label.
    n_rows_in_memory : int
        How many rows of the matrix will be held at once, for the check of its size.
    """
    _check_matrix_size(terms, levels, widths, n_rows_in_memory)

    labels = dict.fromkeys(label for term in implicit_terms + terms for label in term)
    used_levels = {label: levels[label] for label in labels if label in levels}
    used_widths = {label: widths[label] for label in labels if label in widths}
    if used_levels:
        names, subterms = _ask_patsy(
            terms=terms,
            implicit_terms=implicit_terms,
            levels=used_levels,
            contrasts=contrasts,
            widths=used_widths,
        )
    else:
        names, subterms = _numeric_columns(
            tuple(terms), tuple(implicit_terms), tuple(used_widths.items())
        )

    term_of_column = [subterm.term for subterm in subterms for _ in range(subterm.width)]
    return Coding(
        names=list(names),  # copies, since the cache keeps the originals
        column_terms=term_of_column,
        subterms=list(subterms),
        levels=used_levels,
        widths=used_widths,
        source_columns=np.arange(len(names)),
    )


def _check_matrix_size(
    terms: list[Term], levels: Mapping[str, pd.Index], widths: Mapping[str, int], n_rows: int
) -> None:
    """Refuse a design matrix that would be too large, before patsy builds its contrasts."""
    if not terms:
        return

    def most_columns(label: str) -> int:
        n_numeric_columns = widths.get(label, 0)
        return n_numeric_columns if n_numeric_columns > 0 else len(levels[label])

    term_sizes = {":".join(term): math.prod(map(most_columns, term)) for term in terms}
    n_columns = sum(term_sizes.values())
    largest = max(term_sizes, key=lambda name: term_sizes[name])
    remedy = (
        f"The largest term is {largest!r}, with {term_sizes[largest]:,}. If it identifies subjects "
        "or groups, put it in strata() or cluster()."
    )
    check_size("design_columns", n_columns, "Columns in the design", remedy)
    check_size("design_cells", n_columns * n_rows, "Cells in the design", remedy)


@lru_cache(maxsize=32)
def _numeric_columns(
    terms: tuple[Term, ...],
    implicit_terms: tuple[Term, ...],
    widths: tuple[tuple[str, int], ...],
) -> tuple[list[str], list[Subterm]]:
    """The column names and subterms of a model without categorical variables.

    They do not depend on the rows, so with this cache a bootstrap asks patsy only once.
    """
    return _ask_patsy(
        terms=list(terms),
        implicit_terms=list(implicit_terms),
        levels={},
        contrasts={},
        widths=dict(widths),
    )


class _PlaceholderFactor:
    """A factor in patsy's protocol, with a variable's levels or width and none of its rows."""

    origin = None

    def __init__(self, label: str, example: object) -> None:
        self.label = label
        self.example = example

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: Data) -> object:
        return self.example


def _ask_patsy(
    terms: list[Term],
    implicit_terms: list[Term],
    levels: Mapping[str, pd.Index],
    contrasts: Mapping[str, object],
    widths: Mapping[str, int],
) -> tuple[list[str], list[Subterm]]:
    """The column names and subterms that patsy chooses. The arguments are as in learn_coding."""
    factors = {}
    for label, width in widths.items():
        factors[label] = _PlaceholderFactor(label, np.zeros((1, width)))
    for label, categories in levels.items():
        example = patsy.builtins.C([], contrasts[label], categories.tolist())
        factors[label] = _PlaceholderFactor(label, example)

    our_terms = {}  # by patsy's object for each
    for term in implicit_terms + terms:
        our_terms[patsy.Term([factors[label] for label in term])] = term

    try:
        environment = patsy.EvalEnvironment([])
        (info,) = patsy.design_matrix_builders([list(our_terms)], lambda: iter([{}]), environment)
    except AssertionError:
        raise FormulaError(_DUPLICATE_NAMES) from None
    except Exception as error:  # a contrast is the user's own code
        with_contrasts = [label for label in levels if contrasts.get(label) is not None]
        suspects = ", ".join(with_contrasts) if with_contrasts else "the factors"
        raise FormulaError(
            f"Cannot code {suspects}: {getattr(error, 'message', error)}. The "
            "second argument of C() is a contrast, such as Treatment('a'), that fits its levels."
        ) from error

    names = []
    subterms = []
    for patsy_term, patsy_subterms in info.term_codings.items():
        if our_terms[patsy_term] not in implicit_terms:
            names += info.column_names[info.term_slices[patsy_term]]
            subterms += [_as_subterm(patsy_term.name(), block) for block in patsy_subterms]

    if sum(subterm.width for subterm in subterms) != len(names):
        raise FormulaError(_DUPLICATE_NAMES)
    return names, subterms


def _as_subterm(term: str, block: patsy.SubtermInfo) -> Subterm:
    """patsy's description of a block of columns, as plain data that can be saved."""
    contrasts: list[Array | None] = []
    for factor in block.factors:
        contrast = block.contrast_matrices.get(factor)
        contrasts.append(None if contrast is None else np.array(contrast.matrix, dtype=float))
    return Subterm(
        term=term,
        factors=[factor.label for factor in block.factors],
        contrasts=contrasts,
        width=block.num_columns,
    )
