"""One variable's code, compiled so that it computes as a statistician reads it.

Each name, call and operator becomes a call of a method of ``Evaluation``, which supplies the
columns, keeps what transforms learn, and applies R's rules where NumPy's differ. So
``log(age) + 1`` is compiled as

    _evaluation.arithmetic(
        "Add",
        _evaluation.call(1, "log", _evaluation.function("log"), _evaluation.value("age")),
        1,
    )

The first argument of ``call`` numbers the calls from 1, from left to right, and each after the
calls within it. A saved result finds what a transform has learned by that number, so the numbering
must never change.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from coxformula.formula.dependence import (
    called_name,
    is_known_row_by_row,
    names_read_across_rows,
    names_that_may_be_missing,
)
from coxformula.formula.functions import CATEGORY_FUNCTIONS
from coxformula.formula.lexer import name_of

EVALUATION_NAME = "_evaluation"  # the name under which compiled code finds its Evaluation


class Reference(NamedTuple):
    """One use of a name in a variable's code.

    Attributes
    ----------
    name : str
        The name, as the data or the caller spell it.
    use : str
        "value" for ``x``, "function" for ``x(...)``, "attribute" for ``x.member``, or "item" for
        ``x["member"]``.
    member : str or None
        The name of that attribute or item.
    is_option : bool
        Whether it stands within a keyword argument, such as ``knots=x``.
    """

    name: str
    use: str
    member: str | None = None
    is_option: bool = False


@dataclass(frozen=True)
class Program:
    """Compiled code, and what it refers to. Instances are cached and shared.

    Attributes
    ----------
    bytecode : code
        The code for ``eval``, which needs an ``Evaluation`` under ``EVALUATION_NAME``.
    bare_name : str or None
        The name, if the code is one name and nothing more.
    references : list of Reference
        Each use of a name, in order.
    may_be_missing : set of str
        The names in which a missing value need not drop the row.
    across_rows : set of str
        The names that are passed to ``groupby``, ``shift`` and the like.
    row_by_row : bool
        Whether the code is known to give each row a value that depends on no other row.
    """

    bytecode: CodeType
    bare_name: str | None
    references: list[Reference]
    may_be_missing: set[str]
    across_rows: set[str]
    row_by_row: bool


@lru_cache(maxsize=1024)
def compile_code(python: str) -> Program:
    """Compile one variable's Python code."""
    tree = ast.parse(python, mode="eval")

    # These come first, because the rewriter changes the tree in place.
    bare_name = name_of(tree.body.id) if isinstance(tree.body, ast.Name) else None
    may_be_missing = names_that_may_be_missing(tree)
    across_rows = names_read_across_rows(tree)
    row_by_row = is_known_row_by_row(tree)

    rewriter = _Rewriter(_local_names(tree))
    rewritten_tree = ast.fix_missing_locations(rewriter.visit(tree))
    return Program(
        bytecode=compile(rewritten_tree, "<formula>", "eval"),
        bare_name=bare_name,
        references=rewriter.references,
        may_be_missing=may_be_missing,
        across_rows=across_rows,
        row_by_row=row_by_row,
    )


def _local_names(tree: ast.AST) -> set[str]:
    """The names that the code itself defines: parameters of lambdas, and variables of loops."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _evaluation_call(
    method: str,
    *arguments: ast.expr | str | int,
    keywords: Sequence[ast.keyword] = (),
) -> ast.Call:
    """The node for ``_evaluation.method(...)``. Text and numbers are passed as constants."""
    evaluation = ast.Name(EVALUATION_NAME, ast.Load())
    function = ast.Attribute(evaluation, method, ast.Load())
    nodes = [
        argument if isinstance(argument, ast.expr) else ast.Constant(argument)
        for argument in arguments
    ]
    return ast.Call(function, nodes, list(keywords))


class _Rewriter(ast.NodeTransformer):
    """Turns names, calls and operators into calls on the evaluation, and lists the names.

    Within a loop, which here is a lambda or a comprehension, the code runs once for each element.
    Calls, comparisons, ``and`` and ``or`` keep Python's own meaning there.
    """

    def __init__(self, local_names: set[str]) -> None:
        self.local_names = local_names
        self.references: list[Reference] = []
        self.n_calls = 0
        self.is_in_option = False
        self.is_in_loop = False

    def _free_name(self, node: ast.AST) -> str | None:
        """The name, if the node is one that must be looked up in the data or among the caller's."""
        if not isinstance(node, ast.Name):
            return None
        if self.is_in_loop and node.id in self.local_names:
            return None
        return name_of(node.id)

    def _add_reference(self, name: str, use: str, member: str | None = None) -> None:
        self.references.append(Reference(name, use, member, is_option=self.is_in_option))

    def _visit_as(self, node: ast.expr, method: str, use: str = "value") -> ast.expr:
        """Visit a node; if it is a free name, have this method of the evaluation look it up."""
        name = self._free_name(node)
        if name is None:
            return self.visit(node)
        self._add_reference(name, use)
        return _evaluation_call(method, name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self._free_name(node)
        if name is None:
            return node
        self._add_reference(name, "value")
        return _evaluation_call("value", name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = self._free_name(node.value)
        if name is not None:
            self._add_reference(name, "attribute", member=node.attr)
            return _evaluation_call("attribute", name, node.attr)
        if node.attr == "dt":  # a duration times a number has become days
            node.value = _evaluation_call("as_duration", self.visit(node.value))
            return node
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        name = self._free_name(node.value)
        key = node.slice
        if name is not None and isinstance(key, ast.Constant) and isinstance(key.value, str):
            self._add_reference(name, "item", member=key.value)
            return _evaluation_call("item", name, key.value)
        node.value = self.visit(node.value)
        node.slice = self._visit_as(key, method="key")
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        was_in_option = self.is_in_option
        self.is_in_option = True
        node.value = self.visit(node.value)
        self.is_in_option = was_in_option
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called_name(node)
        n_exact_arguments = self._n_exact_arguments(node)

        function = self._visit_as(node.func, method="function", use="function")
        arguments = []
        for index, argument in enumerate(node.args):
            method = "exact" if index < n_exact_arguments else "value"
            arguments.append(self._visit_as(argument, method=method))
        keywords = [self.visit(keyword) for keyword in node.keywords]
        if self.is_in_loop:
            return ast.Call(function, arguments, keywords)

        self.n_calls += 1  # only now, after the calls within this one
        return _evaluation_call("call", self.n_calls, name, function, *arguments, keywords=keywords)

    def _n_exact_arguments(self, call: ast.Call) -> int:
        """How many leading arguments become categories, and so must not be turned into floats.

        Floats would merge identifiers past 2^53.
        """
        name = called_name(call)
        if self._free_name(call.func) is None or name not in CATEGORY_FUNCTIONS:
            return 0
        return len(call.args) if name == "strata" else 1

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        left = self.visit(node.left)
        right = self.visit(node.right)
        return _evaluation_call("arithmetic", type(node.op).__name__, left, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _evaluation_call("logical", "not", operand)
        node.operand = _evaluation_call("operand", operand)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if self.is_in_loop:
            return self.generic_visit(node)
        operator = "and" if isinstance(node.op, ast.And) else "or"
        operands = [self.visit(operand) for operand in node.values]
        return _evaluation_call("logical", operator, *operands)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if self.is_in_loop:
            return self.generic_visit(node)
        operators = " ".join(type(operator).__name__ for operator in node.ops)
        operands = [self.visit(operand) for operand in [node.left, *node.comparators]]
        return _evaluation_call("compare", operators, *operands)

    def _visit_loop(self, node: ast.AST) -> ast.AST:
        was_in_loop = self.is_in_loop
        self.is_in_loop = True
        self.generic_visit(node)
        self.is_in_loop = was_in_loop
        return node

    visit_Lambda = _visit_loop
    visit_ListComp = _visit_loop
    visit_SetComp = _visit_loop
    visit_DictComp = _visit_loop
    visit_GeneratorExp = _visit_loop
