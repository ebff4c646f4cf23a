"""The algebra of terms (Wilkinson and Rogers, 1973): ``a*b`` is ``a + b + a:b``, and so on.

patsy does the expansion. It sees each variable as a stand-in name, v0, v1, ..., so that R's
spellings and odd column names never meet Python's tokenizer.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from patsy import ModelDesc, PatsyError, Term
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from coxformula.common.limits import check_size
from coxformula.common.messages import quoted, suggest_names
from coxformula.exceptions import FormulaError
from coxformula.formula.lexer import error_at

_STAND_IN = re.compile(r"v(\d+)")
# More than 30 variables in a row that are only added.
_LONG_SUM = re.compile(r"(?:(?<=\+ )|^)v\d+(?: \+ v\d+){30,}(?= [+-] |$)")
# R reads each of these as "- 1", whereas patsy would keep the intercept.
_ADDED_INTERCEPT_REMOVALS = (["+", "-", "1"], ["+", "(", "-", "1", ")"], ["+", "(", "0", ")"])
_LARGEST_BOUND = 10**15


class Piece(NamedTuple):
    """One word of the right side as patsy sees it.

    Attributes
    ----------
    text : str
        An operator, a bracket, a number, or a variable's stand-in name.
    position : int
        The index in the user's formula at which it begins.
    """

    text: str
    position: int


class Expansion(NamedTuple):
    """The right side of a formula, expanded.

    Attributes
    ----------
    terms : list of tuple of int
        Each term as the numbers of its variables. The intercept is the empty tuple.
    warnings : list of str
        A message for each operator that changes nothing.
    """

    terms: list[tuple[int, ...]]
    warnings: list[str]


def stand_in(number: int) -> str:
    """The name under which patsy sees the variable with this number."""
    return f"v{number}"


def balanced_sum(names: list[str]) -> str:
    """The sum of the names, bracketed in halves.

    patsy recurses once for each ``+`` of a flat sum, so a wide model would overflow the stack.
    """
    if len(names) <= 8:
        return f"({'+'.join(names)})"
    half = len(names) // 2
    return f"({balanced_sum(names[:half])}+{balanced_sum(names[half:])})"


def expand_terms(
    formula: str,
    pieces: list[Piece],
    labels: list[str],
    columns: Collection[str],
    has_dot: bool,
) -> Expansion:
    """Expand the right side into its terms.

    Parameters
    ----------
    formula : str
        The whole text, for messages.
    pieces : list of Piece
        The right side, with stand-in names.
    labels : list of str
        The label of each variable, by its number.
    columns : collection of str
        The names of the data's columns.
    has_dot : bool
        Whether the right side had a ``.`` for all other columns.
    """
    pieces = _respell_intercept_removals(pieces)
    flat_text = " ".join(piece.text for piece in pieces)
    text = _LONG_SUM.sub(lambda match: balanced_sum(match[0].split(" + ")), flat_text)

    try:
        tree = parse_formula(f"~ {text}")
        right_side = tree.args[0]
        check_size(
            "design_columns",
            _most_terms(right_side),
            "Terms in the formula",
            "Write fewer interactions.",
        )
        patsy_terms = ModelDesc.from_formula(tree).rhs_termlist
        warnings = _IdleOperatorCheck(labels, columns, has_dot).warnings(right_side)
    except PatsyError as error:
        message = (
            f"Cannot read the formula: {error.message}. Arithmetic goes inside I(...), "
            "and a name with spaces or hyphens inside backticks."
        )
        if error.origin is None or text != flat_text:
            raise FormulaError(message) from None
        piece = _piece_at(pieces, text, error.origin.start)
        raise error_at(formula, piece.position, message) from None
    except RecursionError:
        raise FormulaError("The formula is too long: bracket its terms in groups.") from None

    terms = []
    for patsy_term in patsy_terms:
        numbers = _variable_numbers(patsy_term)
        if len(numbers) < len(patsy_term.factors):
            raise FormulaError(f"An operator is missing between two terms of {formula!r}.")
        terms.append(numbers)
    return Expansion(terms, warnings)


def _respell_intercept_removals(pieces: list[Piece]) -> list[Piece]:
    """The pieces with ``+ -1``, ``+ (-1)`` and ``+ (0)`` written as ``- 1``."""
    result: list[Piece] = []
    for piece in pieces:
        result.append(piece)
        for spelling in _ADDED_INTERCEPT_REMOVALS:
            tail = result[-len(spelling) :]
            if [word.text for word in tail] == spelling:
                result[-len(tail) :] = [Piece("-", tail[0].position), Piece("1", piece.position)]
    return result


def _piece_at(pieces: list[Piece], text: str, offset: int) -> Piece:
    """The piece that begins at a character of ``"~ " + text``, where text joins the pieces."""
    # Two characters for the "~ ", less one to take in the piece's own first character.
    end = max(offset - 1, 0)
    index = len(text[:end].split()) - 1
    return pieces[min(max(index, 0), len(pieces) - 1)]


def _variable_numbers(patsy_term: Term) -> tuple[int, ...]:
    """The numbers of a term's variables. A factor that is not one stand-in name is left out."""
    matches = [_STAND_IN.fullmatch(factor.code) for factor in patsy_term.factors]
    return tuple(int(match[1]) for match in matches if match is not None)


def _most_terms(node: ParseNode) -> int:
    """An upper bound on the number of terms, found before patsy spends time on expanding them."""
    counts = [_most_terms(argument) for argument in node.args]
    if len(counts) == 0:
        return 1 if node.type == "PYTHON_EXPR" else 0
    if len(counts) == 1:
        return counts[0]

    n_left, n_right = counts
    if node.type == "**":
        bound = _most_terms_of_power(n_left, exponent=node.args[1])
    elif node.type == "-":
        bound = n_left
    elif node.type == ":":
        bound = n_left * n_right
    elif node.type == "*":
        bound = n_left + n_right + n_left * n_right
    else:
        bound = n_left + n_right
    return min(bound, _LARGEST_BOUND)


def _most_terms_of_power(n_terms: int, exponent: ParseNode) -> int:
    """The bound for ``(a + b + ...)^k``, which has every interaction of up to k of the terms."""
    power = 1
    if exponent.type == "NUMBER" and exponent.token.extra.isdecimal():
        power = int(exponent.token.extra)
    order = min(power, n_terms, 20)
    n_interactions = sum(math.comb(n_terms, size) for size in range(1, order + 1))

    # patsy visits every ordered choice of terms, which is far more than it keeps. A hundred
    # visits count as one term.
    n_visits = n_terms**order
    return max(n_interactions, n_visits // 100)


@dataclass(frozen=True)
class _IdleOperatorCheck:
    """Finds operators that change no term, and so were probably meant as arithmetic.

    The attributes are the arguments of ``expand_terms`` of the same names.
    """

    labels: list[str]
    columns: Collection[str]
    has_dot: bool

    def warnings(self, node: ParseNode) -> list[str]:
        """A message for each idle operator in this part of the formula."""
        messages = []
        for argument in node.args:
            messages += self.warnings(argument)

        if len(node.args) == 2 and node.type == "-":
            messages += self._idle_removals(node)
        elif len(node.args) == 2 and node.type in ("**", "*", ":"):
            messages += self._idle_crossings(node)
        return messages

    def _idle_removals(self, node: ParseNode) -> list[str]:
        """The messages for ``a - b``, where b is not among the terms of a."""
        earlier_terms = [set(term) for term in self._terms_of(node.args[0])]
        messages = []
        for term in self._terms_of(node.args[1]):
            if set(term) in earlier_terms:
                continue
            label = ":".join(term)
            if self.has_dot and label in self.columns:  # it has another role, so '.' left it out
                continue

            if self.has_dot and len(term) == 1:
                advice = suggest_names(label, self.columns)
            else:
                advice = "To subtract, write I(a - b)."
            messages.append(f"'- {label}' removes nothing: no such term comes before it. {advice}")
        return messages

    def _idle_crossings(self, node: ParseNode) -> list[str]:
        """The message for ``x^2``, ``x*x`` or ``x:x``, each of which is just x."""
        left, right = node.args
        left_terms = self._terms_of(left)
        is_one_variable = len(left_terms) == 1 and len(left_terms[0]) == 1
        if not is_one_variable:
            return []

        if node.type == "**":
            power = right.token.extra
        elif self._terms_of(right) == left_terms:
            power = 2
        else:
            return []
        label = left_terms[0][0]
        return [
            f"Crossing {label!r} with itself gives just {label!r}: among terms, ^, * and : "
            f"interact. For a power, write I({quoted(label, self.columns)}^{power})."
        ]

    def _terms_of(self, node: ParseNode) -> list[list[str]]:
        """The terms of a part of the formula, but for the intercept, as lists of labels."""
        tree = ParseNode("~", None, [node], node.origin)
        terms = []
        for patsy_term in ModelDesc.from_formula(tree).rhs_termlist:
            if patsy_term.factors:
                terms.append([self.labels[number] for number in _variable_numbers(patsy_term)])
        return terms
