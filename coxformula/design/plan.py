"""Which expression plays which role, from a formula or from arrays."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import choice, warn
from coxformula.common.types import Data, Side, Values
from coxformula.design.timeterms import TimeTerm
from coxformula.exceptions import DataError, FormulaError, FormulaWarning
from coxformula.formula.expression import Expression
from coxformula.formula.groupings import GroupingTerm
from coxformula.formula.lexer import Code, column_code, identifier
from coxformula.formula.scope import Scope, caller_namespace
from coxformula.formula.terms import YIELDING_SPECIALS, Formula, call_python, parse
from coxformula.frames.foreign import as_pandas
from coxformula.frames.table import Table, has_rows, is_dask, is_frame, n_dimensions
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, check_time_tol
from coxformula.storage import storable

LABELLING_ROLES = (
    "strata",
    "id",
    "outcome",
    "state",
    "censoring_groups",
)  # their values are names, and not numbers
_ROLE_OF_KEYWORD = {"status": "event", "entry": "start"}


def side_name(keyword: str) -> str:
    """The column under which an array passed by keyword is kept."""
    return f"{keyword}="


@storable("history rules")
@dataclass
class HistoryRules:
    censored: Hashable  # the value that is no event
    absorbing: list[Hashable] | str | None = None  # the states that no one leaves, or "all"


@dataclass
class Request:
    """The arguments that every estimator takes beside its formula and data."""

    side: Side  # by keyword: a column's name, an array, or None
    subset: Values = None
    missing: str = "drop"
    time_tol: float = DEFAULT_TIME_TOL
    eval_env: object = 0
    histories: HistoryRules | None = None  # where the event is one of several states
    cure: str | None = None  # the right side of a formula for the share that never fails
    signed_times: bool = False

    def __post_init__(self) -> None:
        self.side = {keyword: value for keyword, value in self.side.items() if value is not None}
        self.time_tol = check_time_tol(self.time_tol)
        # statsmodels' "none" skips the check, and would give NaN estimates.
        if choice("missing", self.missing, ("drop", "raise", "none")) == "drop":
            self.missing = "drop"
        else:
            self.missing = "raise"


@storable("grouping")
@dataclass(eq=False)
class Grouping:
    """A term that gives each group an effect of its own."""

    name: str
    law: str  # "fixed", or that of the frailty
    expression: Expression | None  # None: each subject is a group
    variance: float | None = None  # where it is not estimated
    points: int = 2

    @property
    def label(self) -> str:
        return f"{'absorb' if self.law == 'fixed' else 'frailty'}({self.name})"


@storable("plan")
@dataclass(eq=False)
class Plan:
    formula: str | None
    response_label: str
    roles: dict[str, Expression]  # start, stop, event, weights, strata, id, and a life table's
    factors: dict[str, Expression] = field(default_factory=dict)
    terms: list[tuple[str, ...]] = field(default_factory=list)
    intercept: bool = False
    offsets: list[Expression] = field(default_factory=list)
    clusters: list[Expression] = field(default_factory=list)
    strata_names: list[str] = field(default_factory=list)
    strata_factors: list[str] = field(default_factory=list)  # strata() within interactions
    missing: str = "drop"
    time_tol: float = 0.0
    labelled: bool = True  # results carry pandas labels
    groupings: list[Grouping] = field(default_factory=list)
    histories: HistoryRules | None = None
    time_terms: dict[str, TimeTerm] = field(default_factory=dict)  # by the label of each tvc()
    cure_terms: list[tuple[str, ...]] | None = None
    signed_times: bool = False  # the law is not one of durations, so a time may be negative
    infers_subjects: bool = False  # the role "id" is that of a cluster, and was not given

    def expressions(self) -> list[Expression]:
        return [
            *self.roles.values(),
            *self.factors.values(),
            *self.offsets,
            *self.clusters,
            *self.group_expressions(),
        ]

    def group_expressions(self) -> list[Expression]:
        return [g.expression for g in self.groupings if g.expression is not None]

    def frailties(self) -> list[Grouping]:
        return [term for term in self.groupings if term.law != "fixed"]

    def identifiers(self) -> list[Expression]:
        """What names subjects, strata, clusters or groups."""
        roles = [self.roles[role] for role in ("id", "strata") if role in self.roles]
        return [*roles, *self.clusters, *self.group_expressions()]

    def covariates(self) -> list[Expression]:
        """What tells one row's hazard from another's."""
        return [
            *self.factors.values(),
            *self.offsets,
            *filter(None, [self.roles.get("strata")]),
            *self.group_expressions(),
        ]

    def unlearned(self) -> Plan:
        """A copy whose transforms will learn again."""

        def fresh(expression: Expression) -> Expression:
            return replace(expression, states=Scope(), portable=True)

        return replace(
            self,
            roles={role: fresh(e) for role, e in self.roles.items()},
            factors={label: fresh(e) for label, e in self.factors.items()},
            offsets=[fresh(e) for e in self.offsets],
            time_terms={
                k: replace(t, function=fresh(t.function)) for k, t in self.time_terms.items()
            },
        )

    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions() for name in e.columns))


def plan_formula(text: str, table: Table, request: Request, plain_response: str = "stop") -> Plan:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text, such as 'Surv(time, event) ~ x'; got {type(text).__name__}."
        )
    side, namespace = request.side, caller_namespace(request.eval_env)
    named = frozenset(name for value in side.values() for name in _names(value, table))
    own_functions = frozenset(name for name in YIELDING_SPECIALS if callable(namespace.get(name)))
    formula = parse(text, table.names, named, own_functions)
    if formula.is_surv and plain_response != "stop":
        raise FormulaError(f"The left side must be the column of {plain_response}, not Surv().")

    for message in formula.warnings:
        warn(message, FormulaWarning)

    def bind(code: Code) -> Expression:
        return Expression.bind(code, table, namespace)

    response = formula.response if formula.is_surv else {plain_response: formula.response["stop"]}
    plan = Plan(
        text,
        formula.response_label,
        {role: bind(code) for role, code in response.items()},
        {label: bind(code) for label, code in formula.factors.items()},
        list(formula.terms),
        formula.intercept,
        [bind(code) for code in formula.offsets],
        [bind(code) for code in formula.clusters],
        strata_factors=list(dict.fromkeys(formula.strata_factors)),
        missing=request.missing,
        time_tol=request.time_tol,
    )
    _add_side(plan, table, namespace, side, formula.strata)
    plan.groupings = [_bind_grouping(term, table, namespace) for term in formula.groupings]
    constant = [
        formula.factors[t[0]].python
        for t in formula.terms
        if len(t) == 1 and t[0] not in formula.time_terms
    ]
    plan.time_terms = {
        label: TimeTerm.bind(codes, constant, table, namespace)
        for label, codes in formula.time_terms.items()
    }
    plan.signed_times = request.signed_times
    if request.cure is not None:
        cure = _parse_cure(request.cure, table)
        plan.factors = {label: bind(code) for label, code in cure.factors.items()} | plan.factors
        plan.cure_terms = [*[()] * cure.intercept, *cure.terms]
    if request.histories is not None:
        if "event" not in plan.roles:
            raise FormulaError("Name the column of causes or states, as in Surv(time, cause).")
        plan.roles["outcome"], plan.histories = plan.roles.pop("event"), request.histories
    return plan


def _parse_cure(text: str, table: Table) -> Formula:
    if not isinstance(text, str) or not text.strip().startswith("~") or "." in text.split():
        raise FormulaError(f"cure must list its terms, as in '~ 1' or '~ x + z'; got {text!r}.")
    cure = parse(f"cured {text}", table.names, frozenset(), frozenset())
    if (
        cure.strata
        or cure.offsets
        or cure.clusters
        or cure.groupings
        or cure.time_terms
        or not (cure.terms or cure.intercept)
    ):
        raise FormulaError(f"cure takes an intercept and ordinary terms only; got {text!r}.")
    return cure


def _bind_grouping(term: GroupingTerm, table: Table, namespace: Mapping[str, Any]) -> Grouping:
    grouping = Grouping(":".join(code.label for code in term.variables), term.law, None)
    if term.variables:
        code = Code(grouping.label, call_python(term.variables, "strata"))
        grouping.expression = Expression.bind(code, table, namespace)
    for option, given, least in (("variance", term.variance, 0), ("points", term.points, 2)):
        if given is not None:
            value = Expression.bind(
                Code(given.label, f"I({given.python})"), Table({}), namespace
            ).constant()
            is_number = isinstance(value, numbers.Real) and least <= float(value) < np.inf
            if not is_number or (option == "points" and value % 1):
                raise FormulaError(
                    f"In {grouping.label}, {option} must be a number, {least} or more; got "
                    f"{value!r}."
                )
            setattr(grouping, option, int(value) if option == "points" else float(value))
    check_size(
        "mass_points", grouping.points, f"Points in {grouping.label}", "A few usually suffice."
    )
    return grouping


def plan_arrays(endog: Values, exog: Data, request: Request) -> tuple[Plan, Table]:
    if is_dask(endog) or is_dask(exog):
        raise NotImplementedError("Dask data go through CoxPHModel.from_formula.")
    if isinstance(endog, str) or not has_rows(endog):
        raise DataError("endog must be an array of times. For a formula, call from_formula.")
    labelled = [part for part in (endog, exog) if isinstance(part, pd.Series | pd.DataFrame)]
    table = Table(pd.DataFrame(index=labelled[0].index if labelled else range(len(endog))))
    name = getattr(endog, "name", None)
    label = "y" if name is None else str(name)
    stop = _side_expression("endog", endog, table, label)
    plan = Plan(None, label, {"stop": stop}, intercept=exog is None, labelled=bool(labelled))
    plan.missing, plan.time_tol = request.missing, request.time_tol
    plan.signed_times = request.signed_times
    plan.factors = {e.label: e for e in add_exog(table, exog)}
    plan.terms = [(label,) for label in plan.factors]
    for keyword, value in request.side.items():
        if isinstance(value, str) and value not in plan.factors:
            raise DataError(f"{keyword}={value!r} names a column, which needs from_formula.")
    _add_side(plan, table, {}, request.side, [])
    return plan, table


def add_exog(table: Table, exog: Data) -> list[Expression]:
    """Add covariates to the table: a frame's by name, an array as one matrix."""
    if exog is None:
        return []
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if not is_frame(exog):
        exog = as_pandas(exog)
        return [_side_expression("exog", exog, table, "exog")] if np.size(exog) else []
    given = Table(exog)
    names = given.names
    if len(set(names)) < len(names):
        raise DataError("exog has several columns of one name. Rename them.")
    for place, name in enumerate(names):
        is_labelled = isinstance(exog, pd.DataFrame)
        table.add(name, exog.iloc[:, place] if is_labelled else given.column(name))
    return [Expression(name, identifier(name), [name]) for name in names]


def side_expressions(keyword: str, value: Values, table: Table) -> list[Expression]:
    """One expression for each column of a name, a list of names, an array or a frame."""
    if names := _names(value, table):
        for name in names:
            if name not in table:
                raise table.unknown_column(name)
        return [Expression(name, identifier(name), [name]) for name in names]
    if is_dask(value):
        raise DataError(f"{keyword} is lazy, and the data are in memory. Call .compute() on it.")
    parts: list[Values]
    if isinstance(value, pd.DataFrame):
        parts = [column for _, column in value.items()]
    elif is_frame(value):
        parts = list(map(Table(value).column, Table(value).names))
    elif isinstance(value, tuple | list) and len(value) == 2 and n_dimensions(value[0]) == 1:
        parts = list(value)
    elif n_dimensions(value) == 2:
        parts = list(np.asarray(value).T)
    else:
        parts = [value]
    keywords = [keyword if place == 0 else f"{keyword}{place + 1}" for place in range(len(parts))]
    return [_side_expression(key, part, table, key) for key, part in zip(keywords, parts)]


def _names(value: Values, table: Table) -> list[str]:
    if isinstance(value, str):
        return [value]
    is_list = isinstance(value, list | tuple) and 0 < len(value) <= 10
    if not is_list or not all(isinstance(item, str) for item in value):
        return []
    is_data = table.fits(value) and not all(item in table for item in value)
    return [] if is_data else list(value)


def _side_expression(keyword: str, values: Values, table: Table, label: str) -> Expression:
    table.add(side_name(keyword), values)
    return Expression(label, identifier(side_name(keyword)), [side_name(keyword)])


def _add_side(
    plan: Plan, table: Table, namespace: Mapping[str, Any], side: Side, strata: list[Code]
) -> None:
    strata = list(strata)
    for keyword, value in side.items():
        found = side_expressions(keyword, value, table)
        role = _ROLE_OF_KEYWORD.get(keyword, keyword)
        if role == "strata":
            strata += [Code(e.label, column_code(e.columns[0]).python) for e in found]
        elif len(found) != 1:
            raise DataError(f"{keyword} must be one column; got {len(found)}.")
        elif role == "offset":
            plan.offsets += found
        elif role in plan.roles:
            raise FormulaError(f"{keyword} is given twice, in Surv() and by keyword. Drop one.")
        else:
            plan.roles[role] = found[0]
    if strata:
        plan.strata_names = [code.label for code in strata]
        code = Code(f"strata({', '.join(plan.strata_names)})", call_python(strata, "strata"))
        plan.roles["strata"] = Expression.bind(code, table, namespace)
    check_cluster_count(len(plan.clusters))


def check_cluster_count(count: int) -> None:
    if count > 2:
        raise FormulaError(f"Clustering is by one or two variables; got {count}.")
