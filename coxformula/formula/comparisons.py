"""The text labels with which a formula's code compares a column, as in ``why != 'Censored'``."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import NamedTuple

from coxformula.formula.expression import Expression
from coxformula.formula.lexer import name_of

_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_EQUALITY_METHODS = ("eq", "ne", "isin")


class Comparison(NamedTuple):
    column: str
    label: str


def compared_labels(expression: Expression) -> list[Comparison]:
    if expression.program.bare_name is not None:
        return []
    comparisons = []
    for node in ast.walk(ast.parse(expression.python, mode="eval")):
        for one_side, other_side in _sides_of_equality(node):
            if isinstance(one_side, ast.Name) and name_of(one_side.id) in expression.columns:
                labels = _texts(other_side, expression)
                comparisons += [Comparison(name_of(one_side.id), label) for label in labels]
    return comparisons


def _sides_of_equality(node: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Each side of an equality in turn, beside the other."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], _EQUALITIES):
        yield node.left, node.comparators[0]
        yield node.comparators[0], node.left
    elif isinstance(node, ast.Call) and node.args:
        method = node.func
        if isinstance(method, ast.Attribute) and method.attr in _EQUALITY_METHODS:
            yield method.value, node.args[0]


def _texts(node: ast.expr, expression: Expression) -> list[str]:
    """The texts in a constant, a list, R's ``c(...)``, or a variable of the caller's."""
    if isinstance(node, ast.Constant):
        return [node.value] if isinstance(node.value, str) else []
    if isinstance(node, ast.Name):
        value = expression.scope.get(name_of(node.id))
        values = value if isinstance(value, list | tuple | set) else [value]
        return [item for item in values if isinstance(item, str)]
    items: list[ast.expr] = []
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        items = node.elts
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "c":
        items = node.args
    return [text for item in items for text in _texts(item, expression)]
