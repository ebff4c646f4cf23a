"""A bound formula: which expression plays which role. ``binding`` makes one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from coxformula.design.options import StateOptions
from coxformula.design.survey import SurveyDesign
from coxformula.design.terms.features import SpecialTerm
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.design.terms.frailty import Frailty
from coxformula.design.terms.group_term import GroupTerm
from coxformula.design.terms.intervals import IntervalCensoring
from coxformula.design.terms.time_varying import TimeVaryingTerm
from coxformula.formula.expression import Expression
from coxformula.formula.scope import Scope
from coxformula.storage import storable

# The roles whose values are labels. The values of all other roles are numbers.
LABELLING_ROLES = ("strata", "id", "outcome", "state", "censoring_groups")


@storable("plan")
@dataclass(eq=False)
class BoundFormula:
    """A formula and its keyword arguments, with every variable bound to the data's columns.

    Attributes
    ----------
    text : str or None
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
    has_intercept : bool
        Whether the formula has an intercept.
    offsets, clusters : list of Expression
        The arguments of ``offset()`` and ``cluster()``, or of the keywords for them.
    strata_names : list of str
        The variables whose combinations are the strata.
    interacted_strata : list of str
        The labels of the ``strata()`` calls that occur within interactions.
    missing, time_tol, state_options, allows_negative_times, weight_type, survey
        As in ``DataOptions``.
    has_pandas_labels : bool
        Whether results carry pandas labels.
    group_terms : list of GroupTerm
        The ``absorb()`` and frailty terms.
    tvc_terms : dict of TimeVaryingTerm
        The ``tvc()`` terms, by label.
    cure_terms : list of tuple of str, or None
        The terms of the cure fraction, with () for its intercept. None without a cure fraction.
    id_is_inferred : bool
        Whether the role "id" was taken from a cluster or a frailty's group, and not from ``id=``.
    clusters_are_subjects : bool
        Whether the user named no clusters, so that a robust fit took the subjects for them.
    """

    text: str | None
    response_label: str
    roles: dict[str, Expression]
    factors: dict[str, Expression] = field(default_factory=dict)
    terms: list[tuple[str, ...]] = field(default_factory=list)
    has_intercept: bool = False
    offsets: list[Expression] = field(default_factory=list)
    clusters: list[Expression] = field(default_factory=list)
    strata_names: list[str] = field(default_factory=list)
    interacted_strata: list[str] = field(default_factory=list)
    missing: str = "drop"
    time_tol: float = 0.0
    has_pandas_labels: bool = True
    group_terms: list[GroupTerm] = field(default_factory=list)
    state_options: StateOptions | None = None
    tvc_terms: dict[str, TimeVaryingTerm] = field(default_factory=dict)
    cure_terms: list[tuple[str, ...]] | None = None
    allows_negative_times: bool = False
    id_is_inferred: bool = False
    weight_type: str | None = None
    survey: SurveyDesign | None = None
    clusters_are_subjects: bool = False

    @property
    def has_named_clusters(self) -> bool:
        """Whether there are clusters within which a weight repeats its row, and not its subject."""
        return bool(self.clusters) and not self.clusters_are_subjects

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
        return [term.expression for term in self.group_terms if term.expression is not None]

    def absorbed_terms(self) -> list[FixedEffects]:
        return [term for term in self.group_terms if isinstance(term, FixedEffects)]

    def frailties(self) -> list[Frailty]:
        return [term for term in self.group_terms if isinstance(term, Frailty)]

    def special_terms(self) -> list[SpecialTerm]:
        """The terms, and the kind of response, that only some estimators take."""
        terms: list[SpecialTerm] = [*self.group_terms, *self.tvc_terms.values()]
        if "lower" in self.roles:
            terms.append(IntervalCensoring())
        return terms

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

    def with_transforms_reset(self) -> BoundFormula:
        """A copy whose transforms have forgotten their knots and means, and will learn again."""
        time_terms = {
            label: replace(term, function=_unlearned(term.function))
            for label, term in self.tvc_terms.items()
        }
        return replace(
            self,
            roles={role: _unlearned(expression) for role, expression in self.roles.items()},
            factors={label: _unlearned(expression) for label, expression in self.factors.items()},
            offsets=[_unlearned(expression) for expression in self.offsets],
            tvc_terms=time_terms,
        )


def _unlearned(expression: Expression) -> Expression:
    return replace(expression, states=Scope(), is_row_by_row=True)


def columns_read_by(expressions: Iterable[Expression]) -> list[str]:
    """The names of the columns that some expressions read, each once, in order of first use."""
    names = [name for expression in expressions for name in expression.columns]
    return list(dict.fromkeys(names))
