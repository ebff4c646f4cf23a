"""Binding a formula: each of its names is tied to a column, or to one of the caller's objects.

It reads no rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Data, KeywordColumns, Values
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.keywords import add_array, add_exog, keyword_expressions, named_columns
from coxformula.design.options import DataOptions
from coxformula.design.survey import survey_columns
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.design.terms.frailty import Frailty
from coxformula.design.terms.group_term import GroupTerm
from coxformula.design.terms.time_varying import TimeVaryingTerm
from coxformula.exceptions import DataError, FormulaError, FormulaWarning
from coxformula.formula.expression import Expression
from coxformula.formula.group_terms import ParsedGroupTerm
from coxformula.formula.lexer import Code, column_code
from coxformula.formula.scope import caller_namespace
from coxformula.formula.terms import OVERRIDABLE_SPECIALS, Formula, call_python, parse
from coxformula.frames.sources import has_rows, is_dask
from coxformula.frames.table import Table

_ROLE_OF_KEYWORD = {"status": "event", "entry": "start"}  # other keywords are named as their roles


def bind_formula(
    text: str, table: Table, data_options: DataOptions, plain_response: str = "stop"
) -> BoundFormula:
    """The bound formula of some text. Any arrays that it uses are added to ``table``.

    ``plain_response`` is the role of a left side that is not ``Surv()``.
    """
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text, such as 'Surv(time, event) ~ x'; got {type(text).__name__}."
        )

    namespace = caller_namespace(data_options.eval_env)
    formula = _parse_formula(text, table, data_options, namespace)
    if formula.is_surv and plain_response != "stop":
        raise FormulaError(f"The left side must be the column of {plain_response}, not Surv().")
    for message in formula.warnings:
        warn(message, FormulaWarning)

    def bind(code: Code) -> Expression:
        return Expression.bind(code, table, namespace)

    if formula.is_surv:
        response = {role: bind(code) for role, code in formula.response.items()}
    else:
        response = {plain_response: bind(formula.response["stop"])}
    factors = {label: bind(code) for label, code in formula.factors.items()}
    offsets = [bind(code) for code in formula.offsets]
    clusters = [bind(code) for code in formula.clusters]

    keywords = _bind_keywords(data_options.keyword_columns, table, response)
    roles = response | keywords.roles
    strata = [*formula.strata, *keywords.strata]
    if strata:
        roles["strata"] = bind(_strata_code(strata))
    check_cluster_count(len(clusters))
    if clusters and data_options.survey is not None:
        raise FormulaError(
            "Under survey= the design names the clusters. Leave out cluster(), and pass "
            f"psu={clusters[0].label!r} to SurveyDesign if those are its units."
        )

    group_terms = [_bind_group_term(term, table, namespace) for term in formula.group_terms]
    time_terms = _bind_time_terms(formula, table, namespace)

    cure_terms = None
    if data_options.cure is not None:
        cure = _parse_cure(data_options.cure, table)
        cure_factors = {label: bind(code) for label, code in cure.factors.items()}
        factors = cure_factors | factors
        cure_terms = [(), *cure.terms] if cure.has_intercept else list(cure.terms)

    if data_options.state_options is not None:
        if "event" not in roles:
            raise FormulaError("Name the column of causes or states, as in Surv(time, cause).")
        roles["outcome"] = roles.pop("event")

    return BoundFormula(
        text=text,
        response_label=formula.response_label,
        roles=roles,
        factors=factors,
        terms=list(formula.terms),
        has_intercept=formula.has_intercept,
        offsets=offsets + keywords.offsets,
        clusters=clusters,
        strata_names=[code.label for code in strata],
        interacted_strata=list(dict.fromkeys(formula.interacted_strata)),
        missing=data_options.missing,
        time_tol=data_options.time_tol,
        group_terms=group_terms,
        state_options=data_options.state_options,
        tvc_terms=time_terms,
        cure_terms=cure_terms,
        allows_negative_times=data_options.allows_negative_times,
        weight_type=data_options.weight_type,
        survey=data_options.survey,
    )


def bind_arrays(endog: Values, exog: Data, data_options: DataOptions) -> tuple[BoundFormula, Table]:
    """The bound formula of a model that is given arrays, and a table of those arrays."""
    if is_dask(endog) or is_dask(exog):
        raise NotImplementedError("Dask data need from_formula.")
    if isinstance(endog, str) or not has_rows(endog):
        raise DataError("endog must be an array of times. For a formula, call from_formula.")

    pandas_inputs = [data for data in (endog, exog) if isinstance(data, pd.Series | pd.DataFrame)]
    index = pandas_inputs[0].index if pandas_inputs else range(len(endog))
    table = Table(pd.DataFrame(index=index))

    time_name = getattr(endog, "name", None)
    response_label = "y" if time_name is None else str(time_name)
    response = {"stop": add_array(table, "endog", endog, label=response_label)}
    factors = {expression.label: expression for expression in add_exog(table, exog)}

    for keyword, value in data_options.keyword_columns.items():
        if isinstance(value, str) and value not in factors:
            raise DataError(f"{keyword}={value!r} names a column, which needs from_formula.")
    keywords = _bind_keywords(data_options.keyword_columns, table, response)
    roles = response | keywords.roles
    if keywords.strata:
        roles["strata"] = Expression.bind(_strata_code(keywords.strata), table, {})

    formula = BoundFormula(
        text=None,
        response_label=response_label,
        roles=roles,
        factors=factors,
        terms=[(label,) for label in factors],
        has_intercept=exog is None,
        offsets=keywords.offsets,
        strata_names=[code.label for code in keywords.strata],
        missing=data_options.missing,
        time_tol=data_options.time_tol,
        has_pandas_labels=bool(pandas_inputs),
        allows_negative_times=data_options.allows_negative_times,
        weight_type=data_options.weight_type,
    )
    return formula, table


def check_cluster_count(count: int) -> None:
    """Refuse clustering by more than two variables."""
    if count > 2:
        raise FormulaError(f"Clustering is by one or two variables; got {count}.")


def _parse_formula(
    text: str, table: Table, data_options: DataOptions, namespace: Mapping[str, Any]
) -> Formula:
    # A "." in the formula leaves out the columns that keywords name.
    columns_of_keywords = [
        name
        for value in data_options.keyword_columns.values()
        for name in named_columns(value, table)
    ]
    if data_options.survey is not None:
        columns_of_keywords += survey_columns(data_options.survey)
    # A function of the caller's hides a special term of the same name.
    hidden_specials = [name for name in OVERRIDABLE_SPECIALS if callable(namespace.get(name))]
    return parse(text, table.names, frozenset(columns_of_keywords), frozenset(hidden_specials))


def _parse_cure(text: str, table: Table) -> Formula:
    """Parse the formula of the cure fraction, which has only a right side."""
    if not isinstance(text, str) or not text.strip().startswith("~") or "." in text.split():
        raise FormulaError(f"cure must list its terms, as in '~ 1' or '~ x + z'; got {text!r}.")

    # The parser needs a left side. This one is never bound.
    cure = parse(f"cured {text}", table.names, frozenset(), frozenset())
    special_terms = [cure.strata, cure.offsets, cure.clusters, cure.group_terms, cure.tvc_terms]
    is_empty = not cure.terms and not cure.has_intercept
    if any(special_terms) or is_empty:
        raise FormulaError(f"cure takes an intercept and ordinary terms only; got {text!r}.")
    return cure


class _KeywordVariables(NamedTuple):
    """The variables that were passed by keyword, sorted by their use.

    Attributes
    ----------
    roles : dict of Expression
        Those that play a role alone, such as the weights.
    offsets : list of Expression
        To be added to the formula's offsets.
    strata : list of Code
        To be crossed with the formula's strata, and so not yet bound.
    """

    roles: dict[str, Expression]
    offsets: list[Expression]
    strata: list[Code]


def _bind_keywords(
    keyword_columns: KeywordColumns, table: Table, response: Mapping[str, Expression]
) -> _KeywordVariables:
    """Bind the keyword arguments. None may take a role that the ``response`` has already."""
    roles: dict[str, Expression] = {}
    offsets = []
    strata = []
    for keyword, value in keyword_columns.items():
        expressions = keyword_expressions(keyword, value, table)
        role = _ROLE_OF_KEYWORD.get(keyword, keyword)
        if role == "strata":
            for expression in expressions:
                python = column_code(expression.columns[0]).python
                strata.append(Code(expression.label, python))
        elif len(expressions) != 1:
            raise DataError(f"{keyword} must be one column; got {len(expressions)}.")
        elif role == "offset":
            offsets.append(expressions[0])
        elif role in response or role in roles:
            raise FormulaError(f"{keyword} is given twice, in Surv() and by keyword. Drop one.")
        else:
            roles[role] = expressions[0]
    return _KeywordVariables(roles, offsets, strata)


def _strata_code(variables: list[Code]) -> Code:
    """The code of one ``strata()`` call that crosses all the stratifying variables."""
    names = ", ".join(variable.label for variable in variables)
    return Code(f"strata({names})", call_python(variables, "strata"))


def _bind_time_terms(
    formula: Formula, table: Table, namespace: Mapping[str, Any]
) -> dict[str, TimeVaryingTerm]:
    """Bind each ``tvc()`` term, by label."""
    main_effects = [
        formula.factors[term[0]].python
        for term in formula.terms
        if len(term) == 1 and term[0] not in formula.tvc_terms
    ]
    return {
        label: TimeVaryingTerm.bind(codes, main_effects, table, namespace)
        for label, codes in formula.tvc_terms.items()
    }


def _bind_group_term(
    term: ParsedGroupTerm, table: Table, namespace: Mapping[str, Any]
) -> GroupTerm:
    if term.distribution is None:
        return FixedEffects.bind(term, table, namespace)
    return Frailty.bind(term, table, namespace)
