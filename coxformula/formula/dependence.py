"""What a variable's code depends on, judged from its syntax tree before it is run.

There are two questions. Must a row be dropped when one of the columns is missing in it? And does a
row's value depend on other rows, so that new data could not be coded as the fitted data were?
"""

from __future__ import annotations

import ast
from collections.abc import Iterator

from coxformula.formula.functions import INTERVAL, ROW_BY_ROW
from coxformula.formula.lexer import name_of

# A column passed to one of these keeps its incomplete rows: the formula deals with them.
_HANDLES_MISSING = {
    "is_na", "isna", "isnull", "isnan", "notna", "notnull", "fillna", "nan_to_num", "combine_first",
    "ffill", "bfill", "interpolate", INTERVAL,
}  # fmt: skip
# Of those, the methods whose arguments say how to fill in, and are not what is filled in.
_FILLING_METHODS = {"fillna", "combine_first", "interpolate"}
# These choose one of their arguments in each row, and so may not need the others.
_CHOOSES = {"ifelse", "where", "fmin", "fmax"}
# These never turn a missing value that they need into a number or into False.
_PROPAGATES_MISSING = {*ROW_BY_ROW, *_CHOOSES, "minimum", "maximum"}
# These look at other rows, which a trial on a few rows alone may not show.
_READS_OTHER_ROWS = {
    "bfill", "cummax", "cummin", "cumprod", "cumsum", "diff", "duplicated", "ewm", "expanding",
    "factorize", "ffill", "get_dummies", "groupby", "index", "interpolate", "pct_change", "rank",
    "roll", "rolling", "shape", "shift", "size",
}  # fmt: skip

# Code that runs once for each element.
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# Code whose treatment of a missing value cannot be foreseen.
_OPAQUE_NODES = (ast.Subscript, ast.Lambda, ast.comprehension, ast.IfExp)


def called_name(call: ast.Call) -> str:
    """The name of the function or method in ``f(x)`` or ``x.f()``; "" for any other call."""
    if isinstance(call.func, ast.Name):
        return call.func.id
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return ""


def _names_in(tree: ast.AST) -> set[str]:
    return {name_of(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)}


# Missing values


def names_that_may_be_missing(tree: ast.AST) -> set[str]:
    """The names in which a missing value need not drop the row, as the result may yet be known."""
    required_names = set(_required_names(tree, is_in_choice=False, is_in_opaque_code=False))
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and name_of(node.id) not in required_names:
            names.add(name_of(node.id))
        elif isinstance(node, ast.Call) and called_name(node) in _HANDLES_MISSING:
            names |= _names_in(_handled_part(node))
    return names


def _required_names(node: ast.AST, is_in_choice: bool, is_in_opaque_code: bool) -> Iterator[str]:
    """Each use of a name at which a missing value must drop the row.

    It need not within a choice, such as ``ifelse`` or ``&``, unless the value passes through
    opaque code, which might turn it into a number or into False.
    """
    if isinstance(node, ast.Name):
        if is_in_opaque_code or not is_in_choice:
            yield name_of(node.id)
    elif isinstance(node, ast.Call):
        if called_name(node) in _CHOOSES:
            is_in_choice = True
        if called_name(node) not in _PROPAGATES_MISSING:
            is_in_opaque_code = True
    elif isinstance(node, ast.BoolOp):
        is_in_choice = True
    elif isinstance(node, _OPAQUE_NODES):
        is_in_opaque_code = True

    for child in ast.iter_child_nodes(node):
        yield from _required_names(child, is_in_choice, is_in_opaque_code)


def _handled_part(call: ast.Call) -> ast.AST:
    """The part of a call whose missing values it handles: x in ``is_na(x)`` or ``x.fillna(0)``."""
    name = called_name(call)
    if name == INTERVAL:
        return call
    is_filling_method = isinstance(call.func, ast.Attribute) and name in _FILLING_METHODS
    if is_filling_method or not call.args:
        return call.func
    return call.args[0]


# Other rows


def names_read_across_rows(tree: ast.AST) -> set[str]:
    """The names that are passed to ``groupby``, ``shift``, ``cumsum`` and the like."""
    names = set()
    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call) and called_name(node) in _READS_OTHER_ROWS
        is_attribute = isinstance(node, ast.Attribute) and node.attr in _READS_OTHER_ROWS
        if is_call or is_attribute:
            names |= _names_in(node)
    return names


def is_known_row_by_row(tree: ast.AST) -> bool:
    """Whether the code is sure to give each row a value that depends on no other row.

    That is so if it has no subscript and no loop, and calls only the functions in ``ROW_BY_ROW``.
    """
    for node in ast.walk(tree):
        if isinstance(node, (ast.Subscript, *_LOOPS)):
            return False
        if isinstance(node, ast.Call):
            is_known = isinstance(node.func, ast.Name) and node.func.id in ROW_BY_ROW
            if not is_known:
                return False
    return True
