"""The structure of a formula: its response, terms and special terms.

patsy does the algebra of terms. It sees each variable as a stand-in name, so that R's
spellings and odd column names never meet Python's tokenizer.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from coxformula.common.limits import check_size
from coxformula.common.messages import nearest, quoted
from coxformula.exceptions import FormulaError
from coxformula.formula.functions import BAR_IS_OR, TRUTH
from coxformula.formula.groupings import (
    GROUPING_NAMES,
    GroupingTerm,
    grouping_terms,
    random_intercepts,
)
from coxformula.formula.intervals import interval_roles
from coxformula.formula.lexer import (
    Code,
    Token,
    call_name,
    column_code,
    depth_change,
    error_at,
    label_of,
    name_of,
    split_at,
    to_code,
    tokenize,
)

_SPECIALS = ("strata", "offset", "cluster")
YIELDING_SPECIALS = (*GROUPING_NAMES, "tvc")
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "~"}
_SURV_KEYWORDS = {
    "time": "time", "time2": "stop", "event": "event",
    "start": "start", "stop": "stop", "status": "event",
}  # fmt: skip
_HIGHEST_ORDER = 10
_EXAMPLE = "'Surv(time, event) ~ x + z'"


@dataclass
class Formula:
    """A parsed formula. Instances are cached and shared, so nothing may change one."""

    response_label: str
    response: dict[str, Code]  # by role: start, stop, event
    is_surv: bool
    intercept: bool = True
    terms: list[tuple[str, ...]] = field(default_factory=list)
    factors: dict[str, Code] = field(default_factory=dict)
    strata: list[Code] = field(default_factory=list)
    strata_factors: list[str] = field(default_factory=list)  # those within interactions
    offsets: list[Code] = field(default_factory=list)
    clusters: list[Code] = field(default_factory=list)
    groupings: list[GroupingTerm] = field(default_factory=list)
    time_terms: dict[str, tuple[Code, Code]] = field(default_factory=dict)  # tvc(x, g), by label
    warnings: list[str] = field(default_factory=list)  # of what may not mean what it seems to


@lru_cache(maxsize=128)
def parse(
    text: str, columns: tuple[str, ...], side_columns: frozenset[str], own_functions: frozenset[str]
) -> Formula:
    """A ``.`` stands for the columns that have no other role.

    A special term that is among the caller's ``own_functions`` yields to that function.
    """
    return _Parser(text, columns, own_functions).parse(side_columns)


class _Parser:
    def __init__(self, text: str, columns: tuple[str, ...], own_functions: frozenset[str]) -> None:
        self.yielding = [name for name in YIELDING_SPECIALS if name not in own_functions]
        self.groupings: dict[int, list[GroupingTerm]] = {}
        self.time_terms: dict[str, tuple[Code, Code]] = {}
        self.text = text
        self.columns = dict.fromkeys(columns)
        self.variables: list[Code] = []
        self.numbers: dict[str, int] = {}
        self.warnings: list[str] = []
        self.has_dot = False
        self.specials: dict[int, tuple[str, list[Code]]] = {}

    def parse(self, side_columns: frozenset[str]) -> Formula:
        sides = split_at(tokenize(self.text), "~")
        if len(sides) != 2 or not all(sides):
            raise FormulaError(
                f"A formula has one '~' with something on each side, as in {_EXAMPLE}; "
                f"write '~ 1' for no covariates. Got {self.text!r}."
            )
        formula = self._response(sides[0])
        pieces = self._stand_ins(sides[1])
        self.has_dot = any(piece == "." for piece, _ in pieces)
        if self.has_dot:
            rest = self._other_columns(formula, side_columns)
            pieces = [(rest if piece == "." else piece, place) for piece, place in pieces]
        terms = self._expand(pieces)
        formula.intercept, formula.warnings = () in terms, self.warnings
        for term in filter(None, terms):
            self._add_term(formula, term)
        return formula

    def _response(self, tokens: list[Token]) -> Formula:
        label = label_of(tokens)
        if call_name(tokens) != "Surv":
            if len(split_at(tokens, "+")) > 1:
                raise self._bad_surv(tokens)
            return Formula(label, {"stop": self._code(tokens)}, is_surv=False)
        named: dict[str, Code] = {}
        unnamed, kind = [], None
        for argument in split_at(tokens[2:-1], ","):
            name = argument[0].text if len(argument) > 2 and argument[1].text == "=" else None
            if name is None and argument:
                unnamed.append(self._code(argument))
            elif name == "type":
                kind = label_of(argument[2:]).strip("'\"")
            elif name in _SURV_KEYWORDS and _SURV_KEYWORDS[name] not in named:
                named[_SURV_KEYWORDS[name]] = self._code(argument[2:])
            else:
                raise self._bad_surv(tokens)
        if kind in ("interval2", "interval", "left"):
            given = (
                [named[role] for role in ("time",) if role in named]
                + unnamed
                + [named[role] for role in ("stop", "event") if role in named]
            )
            if "start" in named or (found := interval_roles(kind, given)) is None:
                raise FormulaError(
                    "Write Surv(left, right, type='interval2'), or Surv(time, event, type='left'). "
                    "For late entry, pass entry=."
                )
            return Formula(label, found, is_surv=True)
        # R's `time` is whichever time comes first.
        if "time" in named:
            unnamed.insert(0, named.pop("time"))
        has_start = "start" in named or len(named) + len(unnamed) == 3
        free = [role for role in ("start", "stop", "event")[not has_start :] if role not in named]
        if len(unnamed) > len(free) or (unnamed and "stop" in named and not has_start):
            raise self._bad_surv(tokens)
        response = named | dict(zip(free, unnamed))
        if "stop" not in response:
            raise self._bad_surv(tokens)
        if kind not in (None, "counting" if "start" in response else "right"):
            raise FormulaError(
                f"Surv(..., type={kind!r}) is not supported. Write Surv(time, event), "
                "Surv(start, stop, event), or Surv(left, right, type='interval2')."
            )
        return Formula(label, response, is_surv=True)

    def _bad_surv(self, tokens: list[Token]) -> FormulaError:
        message = "Write Surv(time), Surv(time, event) or Surv(start, stop, event)."
        return error_at(self.text, tokens[0].position, message)

    def _code(self, tokens: Sequence[Token]) -> Code:
        for before, token, after in zip([None, *tokens], tokens, tokens[1:]):
            is_method = before is not None and before.text == "."
            if (
                token.text in (*_SPECIALS, *self.yielding, "Surv")
                and after.text == "("
                and not is_method
            ):
                place = "on the left of '~'" if token.text == "Surv" else "as a term of its own"
                raise error_at(
                    self.text,
                    token.position,
                    f"{token.text}() may stand only {place}, not inside another expression, "
                    f"as in 'Surv(time, event) ~ x + strata(g) + offset(z) + cluster(id)'.",
                )
        return to_code(tokens, self.columns)

    def _stand_ins(self, tokens: list[Token]) -> list[tuple[str, int]]:
        """The right side with each variable replaced by a name, and where each piece began."""
        pieces, first = [], 0
        while first < len(tokens):
            token, end = tokens[first], first + 1
            if bracket := self._random_effect(tokens[first:]):
                piece, end = self._grouping(bracket), first + len(bracket)
            elif token.text in _TERM_OPERATORS or token.text in "()":
                piece = "**" if token.text == "^" else token.text
            else:
                depth = depth_change(token)
                while end < len(tokens) and (
                    depth or (tokens[end].text not in _TERM_OPERATORS and tokens[end].text != ")")
                ):
                    depth += depth_change(tokens[end])
                    end += 1
                is_literal = end == first + 1 and (token.kind == "number" or token.text == ".")
                piece = token.text if is_literal else self._variable(tokens[first:end])
            pieces.append((piece, token.position))
            first = end
        return pieces

    def _random_effect(self, tokens: list[Token]) -> list[Token]:
        """The opening bracket with its contents, if it is mixed-model notation."""
        if tokens[0].text != "(":
            return []
        end = list(accumulate(map(depth_change, tokens))).index(0)
        left, *right = split_at(tokens[1:end], "|")
        has_intercept = any(
            label_of(t) in ("0", "1") for sign in "+-" for t in split_at(left, sign) if t
        )
        return tokens[: end + 1] if right and has_intercept else []

    def _grouping(self, tokens: list[Token]) -> str:
        try:
            if tokens[0].text != "(":
                found = grouping_terms(tokens[0].text, split_at(tokens[2:-1], ","), self._code)
            elif [token.text for token in tokens[1:3]] == ["1", "|"]:
                found = random_intercepts(tokens[3:-1], self._code)
            else:
                raise ValueError(
                    "There are no random slopes. For a random intercept, write (1 | g)"
                )
        except ValueError as error:
            raise error_at(self.text, tokens[0].position, f"{error}.") from None
        number = self._number(Code(label_of(tokens), label_of(tokens)))
        self.groupings[number] = found
        self.specials[number] = ("grouping", [code for term in found for code in term.variables])
        return f"v{number}"

    def _variable(self, tokens: list[Token]) -> str:
        name = call_name(tokens)
        if len(split_at(tokens, "|")) > 1 or len(split_at(tokens, "||")) > 1:
            return f"v{self._number(self._either(tokens))}"
        if name in GROUPING_NAMES and name in self.yielding:
            return self._grouping(tokens)
        if name == "tvc" and name in self.yielding:
            return self._time_varying(tokens)
        if name not in _SPECIALS:
            return f"v{self._number(self._code(tokens))}"
        arguments = split_at(tokens[2:-1], ",")
        named = any(len(argument) > 1 and argument[1].text == "=" for argument in arguments)
        if not all(arguments) or named or (name == "offset" and len(arguments) > 1):
            wanted = "one expression" if name == "offset" else "one or more columns"
            raise error_at(self.text, tokens[0].position, f"{name}() takes {wanted}, unnamed.")
        codes = [self._code(argument) for argument in arguments]
        number = self._number(Code(label_of(tokens), call_python(codes, str(name))))
        self.specials[number] = (str(name), codes)
        return f"v{number}"

    def _time_varying(self, tokens: list[Token]) -> str:
        arguments, label = split_at(tokens[2:-1], ","), label_of(tokens)
        is_named = any(len(argument) > 1 and argument[1].text == "=" for argument in arguments)
        is_several = any(len(split_at(arguments[0], sign)) > 1 for sign in "+*:")
        if len(arguments) > 2 or not all(arguments) or is_named or is_several:
            raise error_at(
                self.text,
                tokens[0].position,
                "tvc() takes one variable and a function of t, unnamed, as in tvc(x, log(t)). "
                "Write a tvc() for each variable, and arithmetic inside I().",
            )
        variable = self._code(arguments[0])
        in_time = to_code(arguments[1], {"t": None}) if arguments[1:] else column_code("t")
        self.time_terms[label] = variable, in_time
        return f"v{self._number(Code(label, variable.python), label)}"

    def _either(self, tokens: list[Token]) -> Code:
        """Other tools write groups after a bar, so a bare one must join truth values."""
        sides = [side for part in split_at(tokens, "|") for side in split_at(part, "||")]
        if not all(sides) or any(len(side) == 1 and side[0].kind == "number" for side in sides):
            raise error_at(self.text, tokens[0].position, f"{BAR_IS_OR}.")
        truths = (f"{TRUTH}({self._code(side).python})" for side in sides)
        return Code(label_of(tokens), " or ".join(truths))

    def _number(self, code: Code, key: str | None = None) -> int:
        key = key or code.python
        if key not in self.numbers:
            self.numbers[key] = len(self.variables)
            self.variables.append(code)
        return self.numbers[key]

    def _other_columns(self, formula: Formula, side_columns: frozenset[str]) -> str:
        codes = list(formula.response.values())
        codes += [code for _, arguments in self.specials.values() for code in arguments]
        names = (token for code in codes for token in tokenize(code.python))
        taken = {name_of(name.text.split(".")[0]) for name in names if name.kind == "name"}
        rest = [name for name in self.columns if name not in taken and name not in side_columns]
        if not rest:
            raise FormulaError("'.' stands for the other columns, and the data have none.")
        return _balanced_sum([f"v{self._number(column_code(name))}" for name in rest])

    def _expand(self, pieces: list[tuple[str, int]]) -> list[tuple[int, ...]]:
        pieces = _without_added_removals(pieces)
        text = " ".join(piece for piece, _ in pieces)
        # patsy recurses once for each '+' of a flat sum, which a wide model would overflow.
        nested = re.sub(
            r"(?:(?<=\+ )|^)v\d+(?: \+ v\d+){30,}(?= [+-] |$)",
            lambda run: _balanced_sum(run[0].split(" + ")),
            text,
        )
        try:
            tree = parse_formula(f"~ {nested}")
            check_size(
                "design_columns",
                _most_terms(tree.args[0]),
                "Terms in the formula",
                "Write fewer interactions.",
            )
            terms = ModelDesc.from_formula(tree).rhs_termlist
            self._note_idle_operators(tree.args[0])
        except PatsyError as error:
            message = (
                f"Cannot read the formula: {error.message}. Arithmetic goes inside I(...), "
                "and a name with spaces or hyphens inside backticks."
            )
            if error.origin is None or nested != text:
                raise FormulaError(message) from None
            before = len(text[: max(error.origin.start - 1, 0)].split()) - 1
            place = pieces[min(max(before, 0), len(pieces) - 1)][1]
            raise error_at(self.text, place, message) from None
        except RecursionError:
            raise FormulaError("The formula is too long: bracket its terms in groups.") from None
        names = [[factor.code for factor in term.factors] for term in terms]
        if not all(re.fullmatch(r"v\d+", name) for term in names for name in term):
            raise FormulaError(f"An operator is missing between two terms of {self.text!r}.")
        return [tuple(int(name[1:]) for name in term) for term in names]

    def _note_idle_operators(self, node: Any) -> None:
        """An operator on terms that changes nothing was probably meant as arithmetic."""
        for argument in node.args:
            self._note_idle_operators(argument)
        if len(node.args) != 2 or node.type not in ("-", "**", "*", ":"):
            return
        left = self._terms_of(node.args[0])
        if node.type == "-":
            for term in self._terms_of(node.args[1]):
                if set(term) not in map(set, left):
                    self._note_idle_removal(":".join(term), len(term) == 1)
        elif len(left) == 1 and (node.type == "**" or left == self._terms_of(node.args[1])):
            name, power = ":".join(left[0]), node.args[1].token.extra if node.type == "**" else 2
            if len(left[0]) == 1:
                self.warnings.append(
                    f"Crossing {name!r} with itself gives just {name!r}: among terms, ^, * and : "
                    f"interact. For a power, write I({quoted(name, self.columns)}^{power})."
                )

    def _terms_of(self, node: Any) -> list[list[str]]:
        terms = ModelDesc.from_formula(ParseNode("~", None, [node], node.origin)).rhs_termlist
        numbers = ([re.fullmatch(r"v(\d+)", f.code) for f in term.factors] for term in terms)
        return [[self.variables[int(n[1])].label for n in term if n] for term in numbers if term]

    def _note_idle_removal(self, label: str, is_one_variable: bool) -> None:
        if self.has_dot and label in self.columns:  # it has another role, so '.' left it out
            return
        advice = "To subtract, write I(a - b)."
        if is_one_variable and label not in self.columns and self.has_dot:
            advice = nearest(label, self.columns)
        self.warnings.append(f"'- {label}' removes nothing: no such term comes before it. {advice}")

    def _add_term(self, formula: Formula, term: tuple[int, ...]) -> None:
        if len(term) > _HIGHEST_ORDER:
            raise FormulaError(f"An interaction may join at most {_HIGHEST_ORDER} variables.")
        for number in (number for number in term if number in self.specials):
            kind, codes = self.specials[number]
            if len(term) > 1 and kind != "strata":
                raise FormulaError(
                    f"{self.variables[number].label} cannot be part of an interaction. "
                    f"Add it as a term of its own, as in 'x + {self.variables[number].label}'."
                )
            if kind == "grouping":
                formula.groupings += [
                    g for g in self.groupings[number] if g not in formula.groupings
                ]
                return
            target = {"strata": formula.strata, "offset": formula.offsets}.get(
                kind, formula.clusters
            )
            target.extend(code for code in codes if code not in target)
            if len(term) == 1:
                return
            formula.strata_factors.append(self.variables[number].label)
        for code in (self.variables[number] for number in term):
            if formula.factors.setdefault(code.label, code) != code:
                raise FormulaError(f"Two variables are both called {code.label!r}. Rename one.")
        labels = tuple(self.variables[number].label for number in term)
        varying = {label: self.time_terms[label] for label in labels if label in self.time_terms}
        if len(varying) > 1:
            raise FormulaError(
                f"{':'.join(labels)} joins two tvc() terms. Write one, as tvc(x, g):z."
            )
        formula.time_terms |= varying
        formula.terms.append(labels)


def _without_added_removals(pieces: list[tuple[str, int]]) -> list[tuple[str, int]]:
    """R reads ``+ -1``, ``+ (-1)`` and ``+ (0)`` as ``- 1``. patsy would keep the intercept."""
    out: list[tuple[str, int]] = []
    for piece in pieces:
        out.append(piece)
        for spelling in ("+ - 1", "+ ( - 1 )", "+ ( 0 )"):
            tail = out[-len(spelling.split()) :]
            if [text for text, _ in tail] == spelling.split():
                out[-len(tail) :] = [("-", tail[0][1]), ("1", piece[1])]
    return out


def call_python(codes: Sequence[Code], function: str) -> str:
    return f"{function}({', '.join(code.python for code in codes)})"


def _balanced_sum(names: list[str]) -> str:
    if len(names) <= 8:
        return f"({'+'.join(names)})"
    half = len(names) // 2
    return f"({_balanced_sum(names[:half])}+{_balanced_sum(names[half:])})"


def _most_terms(node: Any) -> int:
    """An upper bound on the number of terms, found before patsy expands them."""
    sizes = [_most_terms(argument) for argument in node.args]
    if len(sizes) < 2:
        return sizes[0] if sizes else int(node.type == "PYTHON_EXPR")
    left, right = sizes
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        # patsy visits every ordered choice of terms, which is far more than it keeps.
        order = min(int(power), left) if power.isdecimal() else 1
        kept = sum(math.comb(left, size) for size in range(1, min(order, 20) + 1))
        return min(max(kept, left ** min(order, 20) // 100), 10**15)
    bounds = {"-": left, ":": left * right, "*": left + right + left * right}
    return min(bounds.get(node.type, left + right), 10**15)
