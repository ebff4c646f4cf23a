"""One variable's code, compiled so that it computes as a statistician reads it.

Each name, call and operator becomes a call on an ``Evaluation``, which supplies the columns,
keeps what transforms learn, and mends the places where NumPy's rules are not R's.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from coxformula.formula.functions import (
    ACROSS_ROWS,
    CATEGORY_FUNCTIONS,
    CHOOSERS,
    HANDLES_MISSING,
    INTERVAL,
    KEEPS_MISSING,
    ROW_BY_ROW,
)
from coxformula.formula.lexer import name_of

RUNTIME = "_evaluation"


class Reference(NamedTuple):
    """A name that the code uses."""

    name: str
    use: str  # value, function, attribute or item
    member: Any = None
    is_option: bool = False  # within a keyword argument, such as knots=...


@dataclass
class Program:
    """Compiled code, and what it refers to. Instances are cached and shared."""

    bytecode: Any = None
    bare_name: str | None = None
    references: list[Reference] = field(default_factory=list)
    may_be_missing: set[str] = field(default_factory=set)  # the result can be known without them
    across_rows: set[str] = field(default_factory=set)  # given to groupby, shift and the like
    row_by_row: bool = True  # known to give each row a value that depends on no other row


@lru_cache(maxsize=1024)
def compile_code(python: str) -> Program:
    tree = ast.parse(python, mode="eval")
    uses = list(_uses(tree, False, False))
    across_rows = {name for node in ast.walk(tree) for name in _read_across_rows(node)}
    rewriter = _Rewriter(tree)
    program = rewriter.program
    program.across_rows = across_rows
    program.may_be_missing = {name for name, _ in uses} - {n for n, needed in uses if needed}
    if isinstance(tree.body, ast.Name):
        program.bare_name = name_of(tree.body.id)
    tree = ast.fix_missing_locations(rewriter.visit(tree))
    program.bytecode = compile(tree, "<formula>", "eval")
    return program


def _called(node: ast.Call) -> str:
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def _free_names(node: ast.AST) -> set[str]:
    return {name_of(part.id) for part in ast.walk(node) if isinstance(part, ast.Name)}


def _read_across_rows(node: ast.AST) -> set[str]:
    member = _called(node) if isinstance(node, ast.Call) else getattr(node, "attr", None)
    return _free_names(node) if member in ACROSS_ROWS else set()


def _uses(node: ast.AST, is_chosen: bool, is_opaque: bool) -> Iterator[tuple[str, bool]]:
    """Each use of a name, and whether a missing value there must drop the row.

    It need not within a choice, such as ``ifelse`` or ``&``, unless it passes through code that
    might turn it into a number or into False.
    """
    if isinstance(node, ast.Name):
        yield name_of(node.id), is_opaque or not is_chosen
    if isinstance(node, ast.Call):
        is_chosen |= _called(node) in CHOOSERS
        is_opaque |= _called(node) not in KEEPS_MISSING
    is_chosen |= isinstance(node, ast.BoolOp)
    is_opaque |= isinstance(node, ast.Subscript | ast.Lambda | ast.comprehension | ast.IfExp)
    for child in ast.iter_child_nodes(node):
        yield from _uses(child, is_chosen, is_opaque)


def _runtime(method: str, *args: Any, keywords: Any = ()) -> ast.Call:
    function = ast.Attribute(ast.Name(RUNTIME, ast.Load()), method, ast.Load())
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(function, nodes, list(keywords))


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.AST) -> None:
        self.program = Program()
        self.n_calls = 0
        self.in_option = False
        self.in_loop = False
        self.local_names = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }

    def _is_free(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and not (self.in_loop and node.id in self.local_names)

    def _refer(self, node: Any, use: str, member: Any = None, method: str = "") -> ast.Call:
        name = name_of(node.id)
        self.program.references.append(Reference(name, use, member, self.in_option))
        return _runtime(method or use, name, *([] if member is None else [member]))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._refer(node, "value") if self._is_free(node) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self._is_free(node.value):
            return self._refer(node.value, "attribute", node.attr)
        if node.attr == "dt":  # a duration times a number became days
            node.value = _runtime("as_duration", self.visit(node.value))
            return node
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        key = node.slice
        self.program.row_by_row = False
        if self._is_free(node.value) and isinstance(key, ast.Constant) and type(key.value) is str:
            return self._refer(node.value, "item", key.value)
        node.value = self.visit(node.value)
        node.slice = (
            self._refer(key, "value", method="key") if self._is_free(key) else self.visit(key)
        )
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        outer, self.in_option = self.in_option, True
        node.value = self.visit(node.value)
        self.in_option = outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, is_plain = _called(node), self._is_free(node.func)
        if name in HANDLES_MISSING:
            is_method = isinstance(node.func, ast.Attribute) and (
                name in ("fillna", "combine_first", "interpolate") or not node.args
            )
            subject = node.func if is_method or not node.args else node.args[0]
            self.program.may_be_missing |= _free_names(node if name == INTERVAL else subject)
        if not (is_plain and name in ROW_BY_ROW):
            self.program.row_by_row = False
        function = self._refer(node.func, "function") if is_plain else self.visit(node.func)
        # Identifiers past 2^53 must reach a category function as they are, not as floats.
        n_exact = 0 if not is_plain or name not in CATEGORY_FUNCTIONS else 1
        if is_plain and name == "strata":
            n_exact = len(node.args)
        args = [
            self._refer(arg, "value", method="exact")
            if place < n_exact and self._is_free(arg)
            else self.visit(arg)
            for place, arg in enumerate(node.args)
        ]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        if self.in_loop:
            return ast.Call(function, args, keywords)
        self.n_calls += 1  # saved results find a transform's state by this number
        return _runtime("call", self.n_calls, name, function, *args, keywords=keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        name = type(node.op).__name__
        return _runtime("arithmetic", name, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _runtime("logical", "not", self.visit(node.operand))
        node.operand = _runtime("operand", self.visit(node.operand))
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if self.in_loop:
            return self.generic_visit(node)
        operator = "and" if isinstance(node.op, ast.And) else "or"
        return _runtime("logical", operator, *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if self.in_loop:
            return self.generic_visit(node)
        operators = " ".join(type(operator).__name__ for operator in node.ops)
        return _runtime("compare", operators, *map(self.visit, [node.left, *node.comparators]))

    def _visit_loop(self, node: ast.AST) -> ast.AST:
        """Code that runs once for each element keeps Python's own meaning."""
        self.program.row_by_row = False
        outer, self.in_loop = self.in_loop, True
        self.generic_visit(node)
        self.in_loop = outer
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = _visit_loop
    visit_DictComp = visit_GeneratorExp = _visit_loop
