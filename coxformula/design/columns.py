"""Which terms get columns: the formula's, an intercept, dummies for strata, and those of a cure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from coxformula.design.bound_formula import BoundFormula
from coxformula.design.coding import Coding, Term, learn_coding
from coxformula.design.keywords import keyword_column_name
from coxformula.design.options import DesignOptions
from coxformula.design.summary import DataSummary


def learn_main_coding(
    formula: BoundFormula,
    summary: DataSummary,
    levels: Mapping[str, pd.Index],
    design_options: DesignOptions,
    n_rows_in_memory: int,
) -> Coding:
    """The coding of the formula's terms, with the intercept and strata that the layout asks for.

    An implicit term gets no column, but decides how the factors of the other terms are coded.
    """
    terms = list(formula.terms)
    implicit_terms: list[Term] = []

    if not design_options.intercept:  # the baseline hazard absorbs the intercept and the strata
        implicit_terms.append(())
        implicit_terms += [(label,) for label in formula.interacted_strata]
    elif formula.has_intercept:
        terms.insert(0, ())
    elif formula.text is None:  # an array brings its own constant
        implicit_terms.append(())

    if design_options.strata_as_dummies and _strata_need_columns(formula, levels):
        terms.append((formula.roles["strata"].label,))

    coding = learn_coding(
        terms=terms,
        implicit_terms=implicit_terms,
        levels=levels,
        contrasts=summary.contrasts(),
        widths=summary.widths,
        n_rows_in_memory=n_rows_in_memory,
    )
    if keyword_column_name("exog") in formula.columns():
        return _with_numbered_columns(coding)
    return coding


def _strata_need_columns(formula: BoundFormula, levels: Mapping[str, pd.Index]) -> bool:
    """Whether there are several strata, and no main effect has dummies for them already."""
    strata = formula.roles.get("strata")
    if strata is None:
        return False

    n_strata = len(levels[strata.label])
    main_effects = [term[0] for term in formula.terms if len(term) == 1]
    for label in main_effects:
        reads_same_columns = formula.factors[label].columns == strata.columns
        if reads_same_columns and label in levels and len(levels[label]) == n_strata:
            return False
    return n_strata > 1


def _with_numbered_columns(coding: Coding) -> Coding:
    """The coding with the columns of a plain matrix named x1, x2, ..., as in statsmodels."""
    width = coding.widths["exog"]
    first = coding.column_terms.index("exog")
    numbered = [f"x{number}" for number in range(1, width + 1)]
    return replace(
        coding,
        names=coding.names[:first] + numbered + coding.names[first + width :],
        column_terms=coding.column_terms[:first] + numbered + coding.column_terms[first + width :],
    )


def learn_cure_coding(
    formula: BoundFormula, summary: DataSummary, levels: Mapping[str, pd.Index]
) -> Coding | None:
    """The coding of the cure fraction's terms, or None if the model has no cure fraction."""
    if formula.cure_terms is None:
        return None
    return learn_coding(
        terms=formula.cure_terms,
        implicit_terms=[],
        levels=levels,
        contrasts=summary.contrasts(),
        widths=summary.widths,
        n_rows_in_memory=0,
    )
