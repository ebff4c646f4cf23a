"""The plan of a model: which expression plays which role, from a formula or from arrays.

Making a plan binds each name to a column or to one of the caller's objects. It reads no rows.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import choice, warn
from coxformula.common.types import Data, Operand, Side, Values
from coxformula.design.keywords import add_array, add_exog, named_columns, side_expressions
from coxformula.design.timeterms import TimeTerm
from coxformula.exceptions import DataError, FormulaError, FormulaWarning
from coxformula.formula.expression import Expression
from coxformula.formula.groupings import GroupingTerm
from coxformula.formula.lexer import Code, column_code
from coxformula.formula.scope import Scope, caller_namespace
from coxformula.formula.terms import YIELDING_SPECIALS, Formula, call_python, parse
from coxformula.frames.table import Table, has_rows, is_dask
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, check_time_tol
from coxformula.storage import storable

# The roles whose values are labels. The values of all other roles are numbers.
LABELLING_ROLES = ("strata", "id", "outcome", "state", "censoring_groups")

_ROLE_OF_KEYWORD = {"status": "event", "entry": "start"}  # other keywords are named as their roles
_DEFAULT_MASS_POINTS = 2


@storable("history rules")
@dataclass
class HistoryRules:
    """How to read an outcome that is one of several causes or states.

    Attributes
    ----------
    censored : hashable
        The value of the outcome that marks a censoring.
    absorbing : list, "all" or None
        The states that no subject leaves. "all" gives competing risks. With None, they are
        inferred from the data.
    """

    censored: Hashable
    absorbing: list[Hashable] | str | None = None


@dataclass
class Request:
    """The options for reading the data, which every estimator takes beside its formula.

    Attributes
    ----------
    side : mapping
        The variables that were passed by keyword, such as ``weights``: for each, a column's name
        or an array. Entries that are None are removed.
    subset : array_like or None
        A Boolean mask, or the labels of the rows to use.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    time_tol : float
        The relative difference below which two times are tied.
    eval_env : object
        Where to look up the formula's names that are not columns.
    histories : HistoryRules or None
        Present if the event is one of several causes or states.
    cure : str or None
        The right side of a formula for the cure fraction.
    signed_times : bool
        Whether a time may be negative.
    """

    side: Side
    subset: Values = None
    missing: str = "drop"
    time_tol: float = DEFAULT_TIME_TOL
    eval_env: object = 0
    histories: HistoryRules | None = None
    cure: str | None = None
    signed_times: bool = False

    def __post_init__(self) -> None:
        self.side = {keyword: value for keyword, value in self.side.items() if value is not None}
        self.time_tol = check_time_tol(self.time_tol)
        self.missing = choice("missing", self.missing, ("drop", "raise", "none"))
        if self.missing == "none":  # statsmodels skips the check, which would give NaN estimates
            self.missing = "raise"


@storable("grouping")
@dataclass(eq=False)
class Grouping:
    """A term that gives each group an effect of its own: ``absorb(g)`` or ``frailty(g)``.

    Attributes
    ----------
    name : str
        The grouping variables, joined by ":".
    law : str
        "fixed" for the fixed effects of ``absorb()``. Otherwise the distribution of the frailty:
        "gamma", "gaussian", "invgauss" or "discrete".
    expression : Expression or None
        Gives each row's group. None if each subject is a group.
    variance : float or None
        The variance of the frailty if the user fixed it, and None if it is estimated.
    points : int
        The number of mass points of a discrete frailty.
    """

    name: str
    law: str
    expression: Expression | None
    variance: float | None = None
    points: int = _DEFAULT_MASS_POINTS

    @property
    def is_absorbed(self) -> bool:
        """Whether the effects are fixed effects, and not frailties."""
        return self.law == "fixed"

    @property
    def label(self) -> str:
        """The term as it is printed, such as "absorb(firm)"."""
        return _grouping_label(self.name, self.law)


def _grouping_label(name: str, distribution: str) -> str:
    function = "absorb" if distribution == "fixed" else "frailty"
    return f"{function}({name})"


@storable("plan")
@dataclass(eq=False)
class Plan:
    """A formula and its keyword arguments, with every variable bound to the data's columns.

    Attributes
    ----------
    formula : str or None
        The text of the formula. None for a model that was given arrays.
    response_label : str
        The left side, as it is printed.
    roles : dict of Expression
        The variables that are not covariates, by role. Only those in use are present:

        - "start", "stop", "event", "weights", "strata" and "id";
        - "lower", the lower end of the interval under interval censoring;
        - with several states, "outcome" (the state entered, in place of "event"), "state" (the
          state in which the row starts) and "censoring_groups";
        - in a life table, "age", "deaths", "exposure" and "hazard".
    factors : dict of Expression
        The variables of the terms, numeric or categorical, by label. patsy calls both factors.
    terms : list of tuple of str
        Each term as the labels of its variables, such as ("a", "b") for ``a:b``.
    intercept : bool
        Whether the formula has an intercept.
    offsets, clusters : list of Expression
        The arguments of ``offset()`` and ``cluster()``, or of the keywords for them.
    strata_names : list of str
        The variables whose combinations are the strata.
    strata_factors : list of str
        The labels of the ``strata()`` calls that occur within interactions.
    missing, time_tol, histories, signed_times
        As in ``Request``.
    labelled : bool
        Whether results carry pandas labels.
    groupings : list of Grouping
        The ``absorb()`` and frailty terms.
    time_terms : dict of TimeTerm
        The ``tvc()`` terms, by label.
    cure_terms : list of tuple of str, or None
        The terms of the cure fraction, with () for its intercept. None without a cure fraction.
    infers_subjects : bool
        Whether the role "id" was taken from a cluster or a frailty's group, and not from ``id=``.
    """

    formula: str | None
    response_label: str
    roles: dict[str, Expression]
    factors: dict[str, Expression] = field(default_factory=dict)
    terms: list[tuple[str, ...]] = field(default_factory=list)
    intercept: bool = False
    offsets: list[Expression] = field(default_factory=list)
    clusters: list[Expression] = field(default_factory=list)
    strata_names: list[str] = field(default_factory=list)
    strata_factors: list[str] = field(default_factory=list)
    missing: str = "drop"
    time_tol: float = 0.0
    labelled: bool = True
    groupings: list[Grouping] = field(default_factory=list)
    histories: HistoryRules | None = None
    time_terms: dict[str, TimeTerm] = field(default_factory=dict)
    cure_terms: list[tuple[str, ...]] | None = None
    signed_times: bool = False
    infers_subjects: bool = False

    def expressions(self) -> list[Expression]:
        """Every expression that is evaluated on the rows."""
        return [
            *self.roles.values(),
            *self.factors.values(),
            *self.offsets,
            *self.clusters,
            *self.group_expressions(),
        ]

    def columns(self) -> list[str]:
        """The names of all columns that the model reads."""
        return columns_read_by(self.expressions())

    def role_expressions(self, *roles: str) -> list[Expression]:
        """The expressions of those of the given roles that are in use."""
        return [self.roles[role] for role in roles if role in self.roles]

    def group_expressions(self) -> list[Expression]:
        """The expressions that give the groups of the ``absorb()`` and frailty terms."""
        return [term.expression for term in self.groupings if term.expression is not None]

    def frailties(self) -> list[Grouping]:
        """The grouping terms whose effects are random."""
        return [term for term in self.groupings if not term.is_absorbed]

    def identifiers(self) -> list[Expression]:
        """The expressions that name subjects, strata, clusters or groups."""
        return [*self.role_expressions("id", "strata"), *self.clusters, *self.group_expressions()]

    def covariates(self) -> list[Expression]:
        """The expressions on which a row's hazard depends, offsets, strata and groups included."""
        return [
            *self.factors.values(),
            *self.offsets,
            *self.role_expressions("strata"),
            *self.group_expressions(),
        ]

    def unlearned(self) -> Plan:
        """A copy whose transforms have forgotten their knots and means, and will learn again."""
        time_terms = {
            label: replace(term, function=_unlearned(term.function))
            for label, term in self.time_terms.items()
        }
        return replace(
            self,
            roles={role: _unlearned(expression) for role, expression in self.roles.items()},
            factors={label: _unlearned(expression) for label, expression in self.factors.items()},
            offsets=[_unlearned(expression) for expression in self.offsets],
            time_terms=time_terms,
        )


def _unlearned(expression: Expression) -> Expression:
    return replace(expression, states=Scope(), portable=True)


def columns_read_by(expressions: Iterable[Expression]) -> list[str]:
    """The names of the columns that some expressions read, each once, in order of first use."""
    names = [name for expression in expressions for name in expression.columns]
    return list(dict.fromkeys(names))


def plan_formula(text: str, table: Table, request: Request, plain_response: str = "stop") -> Plan:
    """The plan of a formula. Any arrays that it uses are added to ``table``.

    ``plain_response`` is the role of a left side that is not ``Surv()``.
    """
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text, such as 'Surv(time, event) ~ x'; got {type(text).__name__}."
        )

    namespace = caller_namespace(request.eval_env)
    formula = _parse_formula(text, table, request.side, namespace)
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

    keywords = _bind_keywords(request.side, table, response)
    roles = response | keywords.roles
    strata = [*formula.strata, *keywords.strata]
    if strata:
        roles["strata"] = bind(_strata_code(strata))
    check_cluster_count(len(clusters))

    groupings = [_bind_grouping(term, table, namespace) for term in formula.groupings]
    time_terms = _bind_time_terms(formula, table, namespace)

    cure_terms = None
    if request.cure is not None:
        cure = _parse_cure(request.cure, table)
        cure_factors = {label: bind(code) for label, code in cure.factors.items()}
        factors = cure_factors | factors
        cure_terms = [(), *cure.terms] if cure.intercept else list(cure.terms)

    if request.histories is not None:
        if "event" not in roles:
            raise FormulaError("Name the column of causes or states, as in Surv(time, cause).")
        roles["outcome"] = roles.pop("event")

    return Plan(
        formula=text,
        response_label=formula.response_label,
        roles=roles,
        factors=factors,
        terms=list(formula.terms),
        intercept=formula.intercept,
        offsets=offsets + keywords.offsets,
        clusters=clusters,
        strata_names=[code.label for code in strata],
        strata_factors=list(dict.fromkeys(formula.strata_factors)),
        missing=request.missing,
        time_tol=request.time_tol,
        groupings=groupings,
        histories=request.histories,
        time_terms=time_terms,
        cure_terms=cure_terms,
        signed_times=request.signed_times,
    )


def plan_arrays(endog: Values, exog: Data, request: Request) -> tuple[Plan, Table]:
    """The plan of a model that is given times and covariates as arrays, and a table of them."""
    if is_dask(endog) or is_dask(exog):
        raise NotImplementedError("Dask data go through CoxPHModel.from_formula.")
    if isinstance(endog, str) or not has_rows(endog):
        raise DataError("endog must be an array of times. For a formula, call from_formula.")

    pandas_inputs = [data for data in (endog, exog) if isinstance(data, pd.Series | pd.DataFrame)]
    index = pandas_inputs[0].index if pandas_inputs else range(len(endog))
    table = Table(pd.DataFrame(index=index))

    time_name = getattr(endog, "name", None)
    response_label = "y" if time_name is None else str(time_name)
    response = {"stop": add_array(table, "endog", endog, label=response_label)}
    factors = {expression.label: expression for expression in add_exog(table, exog)}

    for keyword, value in request.side.items():
        if isinstance(value, str) and value not in factors:
            raise DataError(f"{keyword}={value!r} names a column, which needs from_formula.")
    keywords = _bind_keywords(request.side, table, response)
    roles = response | keywords.roles
    if keywords.strata:
        roles["strata"] = Expression.bind(_strata_code(keywords.strata), table, {})

    plan = Plan(
        formula=None,
        response_label=response_label,
        roles=roles,
        factors=factors,
        terms=[(label,) for label in factors],
        intercept=exog is None,
        offsets=keywords.offsets,
        strata_names=[code.label for code in keywords.strata],
        missing=request.missing,
        time_tol=request.time_tol,
        labelled=bool(pandas_inputs),
        signed_times=request.signed_times,
    )
    return plan, table


def check_cluster_count(count: int) -> None:
    """Refuse clustering by more than two variables."""
    if count > 2:
        raise FormulaError(f"Clustering is by one or two variables; got {count}.")


def _parse_formula(text: str, table: Table, side: Side, namespace: Mapping[str, Any]) -> Formula:
    # A "." in the formula leaves out the columns that keywords name.
    keyword_columns = [name for value in side.values() for name in named_columns(value, table)]
    # A function of the caller's hides a special term of the same name.
    hidden_specials = [name for name in YIELDING_SPECIALS if callable(namespace.get(name))]
    return parse(text, table.names, frozenset(keyword_columns), frozenset(hidden_specials))


def _parse_cure(text: str, table: Table) -> Formula:
    """Parse the formula of the cure fraction, which has only a right side."""
    if not isinstance(text, str) or not text.strip().startswith("~") or "." in text.split():
        raise FormulaError(f"cure must list its terms, as in '~ 1' or '~ x + z'; got {text!r}.")

    # The parser needs a left side. This one is never bound.
    cure = parse(f"cured {text}", table.names, frozenset(), frozenset())
    special_terms = [cure.strata, cure.offsets, cure.clusters, cure.groupings, cure.time_terms]
    is_empty = not cure.terms and not cure.intercept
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
    side: Side, table: Table, response: Mapping[str, Expression]
) -> _KeywordVariables:
    """Bind the keyword arguments. None may take a role that the ``response`` has already."""
    roles: dict[str, Expression] = {}
    offsets = []
    strata = []
    for keyword, value in side.items():
        expressions = side_expressions(keyword, value, table)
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
) -> dict[str, TimeTerm]:
    """Bind each ``tvc()`` term, by label."""
    main_effects = [
        formula.factors[term[0]].python
        for term in formula.terms
        if len(term) == 1 and term[0] not in formula.time_terms
    ]
    return {
        label: TimeTerm.bind(codes, main_effects, table, namespace)
        for label, codes in formula.time_terms.items()
    }


def _bind_grouping(term: GroupingTerm, table: Table, namespace: Mapping[str, Any]) -> Grouping:
    """Bind the groups of an ``absorb()`` or frailty term, and evaluate its options."""
    name = ":".join(variable.label for variable in term.variables)
    label = _grouping_label(name, term.law)

    expression = None
    if term.variables:
        combinations = Code(label, call_python(term.variables, "strata"))
        expression = Expression.bind(combinations, table, namespace)

    variance = None
    if term.variance is not None:
        value = _evaluate_option(term.variance, namespace)
        if not _is_number_from(value, 0):
            raise FormulaError(f"In {label}, variance must be a number, 0 or more; got {value!r}.")
        variance = float(value)

    points = _DEFAULT_MASS_POINTS
    if term.points is not None:
        value = _evaluate_option(term.points, namespace)
        if not _is_number_from(value, 2) or value % 1 != 0:
            raise FormulaError(f"In {label}, points must be a number, 2 or more; got {value!r}.")
        points = int(value)
    check_size("mass_points", points, f"Points in {label}", "A few usually suffice.")

    return Grouping(
        name=name, law=term.law, expression=expression, variance=variance, points=points
    )


def _evaluate_option(option: Code, namespace: Mapping[str, Any]) -> Operand:
    """The value of a term's option, which may use the caller's variables but no column."""
    code = Code(option.label, f"I({option.python})")
    return Expression.bind(code, Table({}), namespace).constant()


def _is_number_from(value: object, minimum: float) -> bool:
    """Whether a value is a finite number that is no less than ``minimum``."""
    return isinstance(value, numbers.Real) and minimum <= float(value) < np.inf
