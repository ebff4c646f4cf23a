"""Fixed effects: ``absorb(g)`` gives each group a free effect, without building its dummies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from coxformula.design.terms.features import Estimator, Feature
from coxformula.design.terms.group_term import GroupTerm, bind_groups, name_of_groups
from coxformula.formula.expression import Expression
from coxformula.formula.group_terms import ParsedGroupTerm
from coxformula.frames.table import Table
from coxformula.storage import storable


@storable("fixed effects")
@dataclass(eq=False)
class FixedEffects(GroupTerm):
    """One absorbed term. It always names its groups."""

    expression: Expression

    @classmethod
    def bind(
        cls, term: ParsedGroupTerm, table: Table, namespace: Mapping[str, Any]
    ) -> FixedEffects:
        name = name_of_groups(term.variables)
        return cls(name, bind_groups(term.variables, f"absorb({name})", table, namespace))

    @property
    def label(self) -> str:
        return f"absorb({self.name})"

    @property
    def feature(self) -> Feature:
        return Feature.FIXED_EFFECTS

    def alternative(self, estimator: Estimator | None) -> str:
        return "Here, write C(g) for dummies, or strata(g)."
