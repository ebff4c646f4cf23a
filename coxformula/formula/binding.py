"""What each name in a variable's code means: a column, an object of the caller's, or ours."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from types import ModuleType

import numpy as np
import pandas as pd

from coxformula.common.messages import suggest_names
from coxformula.common.types import Operand
from coxformula.exceptions import FormulaError
from coxformula.formula.evaluation import member_name
from coxformula.formula.functions import FUNCTIONS, ROW_BY_ROW, VALUES
from coxformula.formula.lexer import Code
from coxformula.formula.scope import Scope
from coxformula.formula.syntax import Reference, compile_code
from coxformula.frames.table import Table

# R's functions that a formula does not know, and what to write in their place.
_ALTERNATIVES = {
    "tt": "Write tvc(x, g), for a function g of the time t, as in tvc(x, log(t)).",
    "pspline": "Use ns(x, df) or bs(x, df).",
    "ridge": "Use fit_regularized(alpha=..., L1_wt=0).",
    "rcs": "Use ns(x, df) for a restricted cubic spline.",
    "interaction": "Write a:b.",
    "ordered": "Write factor(x), or C(x, Poly) for polynomial contrasts.",
}
_UNDEFINED = object()  # the value of a name that the caller does not have


def bind_names(
    code: Code,
    table: Table,
    namespace: Mapping[str, Operand],
) -> tuple[list[str], Scope]:
    """The columns that a variable's code uses, and the caller's objects that it uses.

    A name is a column if the table has it, or else the caller's if ``namespace`` has it, or else
    one that every formula knows. An array of the caller's with a value for each row is added to
    the table, and counts as a column.
    """
    try:
        program = compile_code(code.python)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {code.label!r} as an expression. Join terms with '+', put "
            "arithmetic inside I(...), and a name with spaces or signs inside backticks."
        ) from None

    binder = _Binder(code.label, table, namespace, is_bare_name=program.bare_name is not None)
    for reference in program.references:
        if reference.use == "function":
            binder.bind_function(reference.name)
        else:
            binder.bind_value(reference)

    distinct_columns = list(dict.fromkeys(binder.columns))
    return distinct_columns, binder.scope


class _Binder:
    """Collects the ``columns`` and the ``scope`` of one variable, name by name."""

    def __init__(
        self,
        label: str,
        table: Table,
        namespace: Mapping[str, Operand],
        is_bare_name: bool,
    ) -> None:
        self.label = label
        self.table = table
        self.namespace = namespace
        self.is_bare_name = is_bare_name
        self.columns: list[str] = []
        self.scope = Scope()

    def bind_function(self, name: str) -> None:
        function = self.namespace.get(name)
        if callable(function) and not _is_superseded(name, function):
            self.scope[name] = function
        elif name not in FUNCTIONS:
            raise FormulaError(f"Unknown function {name!r} in {self.label!r}. {_advice_on(name)}")

    def bind_value(self, reference: Reference) -> None:
        name = reference.name
        member = reference.member
        value = self.namespace.get(name, _UNDEFINED)

        # np.log(x) means the module, even if there is a column called np.
        if reference.use == "attribute":
            module = VALUES.get(name) if value is _UNDEFINED else value
            if isinstance(module, ModuleType) and hasattr(module, str(member)):
                self.scope[name] = module
                return

        if name in self.table:
            self.columns.append(name)
            return

        # df.x or df["x"], of a frame or a dict of the caller's.
        if member and isinstance(value, pd.DataFrame | dict) and self._is_column(value.get(member)):
            self._add_column(member_name(name, member), value[member])
            return

        # In knots=k, k is no column even if it happens to be as long as the data.
        if self._is_column(value) and not reference.is_option:
            self._add_column(name, value)
            return

        # A variable that is just a name must be a column.
        if self.is_bare_name:
            if np.ndim(value) == 0:
                raise self.table.unknown_column(self._name_as_typed(name))
            self.table.add(name, value)  # raises for a wrong length, and names both lengths
            return

        if value is _UNDEFINED:
            if name not in VALUES:
                raise self.table.unknown_column(self._name_as_typed(name))
        elif isinstance(value, list | dict | np.ndarray):
            self.scope[name] = copy.copy(value)  # a later edit must not change predictions
        else:
            self.scope[name] = value

    def _is_column(self, value: Operand) -> bool:
        """Whether a value of the caller's is an array with a value for each row."""
        if not isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray | list):
            return False
        return np.ndim(value) > 0 and len(self.table) > 0 and self.table.matches_length(value)

    def _add_column(self, name: str, values: Operand) -> None:
        self.table.add(name, values)
        self.columns.append(name)

    def _name_as_typed(self, name: str) -> str:
        """The whole dotted name in the label, such as "ph.ecog", of which ``name`` is the start."""
        match = re.search(rf"(?<![\w.]){re.escape(name)}(\.\w+)+", self.label)
        return name if match is None else match[0]


def _is_superseded(name: str, function: object) -> bool:
    """Whether the formula's function of this name is used in place of the caller's.

    ``math.log`` takes no column, and patsy's ``C`` and ``bs`` loop over rows or cannot be saved.
    """
    if name == "strata":
        return True
    package = str(getattr(function, "__module__", "")).split(".")[0]
    return name in FUNCTIONS and package in ("math", "patsy")


def _advice_on(unknown_function: str) -> str:
    """A sentence on what to write in place of an unknown function."""
    if unknown_function.lower() == "surv":
        return "Write Surv, with a capital S."
    if unknown_function in _ALTERNATIVES:
        return _ALTERNATIVES[unknown_function]
    return suggest_names(unknown_function, [*ROW_BY_ROW, "offset", "cluster"])
