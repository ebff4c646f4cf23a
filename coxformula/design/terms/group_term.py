"""What fixed effects and frailties share: each gives every group of rows an effect of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from coxformula.design.terms.features import Estimator, Feature
from coxformula.formula.expression import Expression
from coxformula.formula.lexer import Code
from coxformula.formula.terms import call_python
from coxformula.frames.table import Table


@dataclass(eq=False)
class GroupTerm:
    """A term of group effects.

    Attributes
    ----------
    name : str
        The grouping variables, joined by ":". It is empty if each subject is a group.
    expression : Expression or None
        Gives each row's group. None if each subject is a group.
    """

    name: str
    expression: Expression | None

    @property
    def label(self) -> str:
        """The term as it is printed, such as "absorb(firm)"."""
        raise NotImplementedError

    @property
    def feature(self) -> Feature:
        raise NotImplementedError

    @property
    def description(self) -> str:
        return self.label

    def alternative(self, estimator: Estimator | None) -> str:
        raise NotImplementedError


def name_of_groups(variables: Sequence[Code]) -> str:
    return ":".join(variable.label for variable in variables)


def bind_groups(
    variables: Sequence[Code],
    label: str,
    table: Table,
    namespace: Mapping[str, Any],
) -> Expression:
    """The expression whose levels are the combinations of the variables' values."""
    return Expression.bind(Code(label, call_python(variables, "strata")), table, namespace)
