"""The text labels with which a formula's code compares a column, as in ``why != 'Censored'``."""

from __future__ import annotations

import ast
from typing import NamedTuple

from coxformula.formula.expression import Expression
from coxformula.formula.lexer import name_of

_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_EQUALITY_METHODS = ("eq", "ne", "isin")


class Comparison(NamedTuple):
    """A test of whether a column equals a text.

    Attributes
    ----------
    column : str
        The column's name.
    label : str
        The text with which it is compared.
    """

    column: str
    label: str


def compared_labels(expression: Expression) -> list[Comparison]:
    """Each comparison of a column with a text by ``==``, ``!=``, ``%in%`` or such a method."""
    if expression.program.bare_name is not None:
        return []

    comparisons = []
    for node in ast.walk(ast.parse(expression.python, mode="eval")):
        for side, other_side in _sides_of_equality(node):
            if not isinstance(side, ast.Name):
                continue
            column = name_of(side.id)
            if column in expression.columns:
                labels = _texts_in(other_side, expression)
                comparisons += [Comparison(column, label) for label in labels]
    return comparisons


def _sides_of_equality(node: ast.AST) -> list[tuple[ast.expr, ast.expr]]:
    """If the node tests equality: each side that could be a column, paired with the other side."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], _EQUALITIES):
        left = node.left
        right = node.comparators[0]
        return [(left, right), (right, left)]
    if isinstance(node, ast.Call) and node.args:
        method = node.func
        if isinstance(method, ast.Attribute) and method.attr in _EQUALITY_METHODS:
            return [(method.value, node.args[0])]
    return []


def _texts_in(node: ast.expr, expression: Expression) -> list[str]:
    """The texts in a constant, a list, R's ``c(...)``, or a variable of the caller's."""
    if isinstance(node, ast.Constant):
        return [node.value] if isinstance(node.value, str) else []
    if isinstance(node, ast.Name):
        value = expression.scope.get(name_of(node.id))
        values = value if isinstance(value, list | tuple | set) else [value]
        return [item for item in values if isinstance(item, str)]

    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        items = node.elts
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "c":
        items = node.args
    else:
        return []
    return [text for item in items for text in _texts_in(item, expression)]
