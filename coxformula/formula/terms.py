"""The structure of a formula: its response, its terms and its special terms.

``parse`` works in three steps. It numbers the variables of the right side and replaces each by a
stand-in name; ``algebra`` expands the operators between those names into terms; and each term is
then sorted by its role, as a covariate, strata, an offset, a cluster or group effects.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from coxformula.exceptions import FormulaError
from coxformula.formula.algebra import Piece, balanced_sum, expand_terms, stand_in
from coxformula.formula.functions import BAR_IS_OR, TRUTH
from coxformula.formula.group_terms import GROUP_TERM_NAMES, ParsedGroupTerm, parse_group_terms
from coxformula.formula.lexer import (
    Code,
    Token,
    call_arguments,
    call_name,
    closing_index,
    column_code,
    depth_change,
    error_at,
    has_operator,
    label_of,
    name_of,
    split_at,
    tokenize,
)
from coxformula.formula.response import is_surv_call, read_response
from coxformula.formula.translation import to_code

# These names always mark a special term.
_RESERVED_SPECIALS = ("strata", "offset", "cluster")
# These do so unless the caller has a function of the same name.
OVERRIDABLE_SPECIALS = (*GROUP_TERM_NAMES, "tvc")

_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "~"}
_HIGHEST_INTERACTION_ORDER = 10


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Instances are cached and shared, so nothing may change one.

    Attributes
    ----------
    response_label : str
        The left side, as text.
    response : dict of Code
        The variables of the left side by role: "stop", and any of "start", "event" and "lower".
    is_surv : bool
        Whether the left side is a call of ``Surv()``.
    has_intercept : bool
        False if the formula removes the intercept, with ``- 1`` or ``+ 0``.
    terms : list of tuple of str
        The covariates' terms, each as the labels of its variables.
    factors : dict of Code
        The variables of those terms, by label. As in patsy, a factor need not be categorical.
    strata, offsets, clusters : list of Code
        The arguments of ``strata()``, ``offset()`` and ``cluster()``.
    interacted_strata : list of str
        The labels of those ``strata()`` that stand within an interaction.
    group_terms : list of ParsedGroupTerm
        The absorbed effects, frailties and random intercepts.
    tvc_terms : dict of (Code, Code)
        For each ``tvc(x, g)``, by its label: the variable x and the function of time g.
    warnings : list of str
        Messages on parts of the formula that may not mean what they seem to.
    """

    response_label: str
    response: dict[str, Code]
    is_surv: bool
    has_intercept: bool
    terms: list[tuple[str, ...]]
    factors: dict[str, Code]
    strata: list[Code]
    interacted_strata: list[str]
    offsets: list[Code]
    clusters: list[Code]
    group_terms: list[ParsedGroupTerm]
    tvc_terms: dict[str, tuple[Code, Code]]
    warnings: list[str]


@lru_cache(maxsize=128)
def parse(
    text: str,
    columns: tuple[str, ...],
    keyword_columns: frozenset[str],
    user_functions: frozenset[str],
) -> Formula:
    """Parse a formula.

    Parameters
    ----------
    text : str
        The formula, such as ``"Surv(time, event) ~ x + strata(g)"``.
    columns : tuple of str
        The names of the data's columns.
    keyword_columns : frozenset of str
        The columns that were passed by keyword, such as the weights. A ``.`` in the formula stands
        for the columns that are neither among these nor in the response or a special term.
    user_functions : frozenset of str
        Those of ``OVERRIDABLE_SPECIALS`` that name a function of the caller's, and so mark no
        special term.
    """
    sides = split_at(tokenize(text), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            "A formula has one '~' with something on each side, as in "
            f"'Surv(time, event) ~ x + z'; write '~ 1' for no covariates. Got {text!r}."
        )
    left_side, right_side = sides

    reader = _VariableReader(text, columns, user_functions)
    response_label = label_of(left_side)
    response = read_response(text, left_side, reader.translate)
    pieces = reader.read_right_side(right_side)

    has_dot = any(piece.text == "." for piece in pieces)
    if has_dot:
        other_columns = reader.sum_of_other_columns(response.values(), keyword_columns)
        for index, piece in enumerate(pieces):
            if piece.text == ".":
                pieces[index] = Piece(other_columns, piece.position)

    expansion = expand_terms(
        formula=text,
        pieces=pieces,
        labels=[variable.label for variable in reader.variables],
        columns=reader.columns,
        has_dot=has_dot,
    )

    sorter = _TermSorter(reader)
    for term in expansion.terms:
        if term:
            sorter.add(term)

    return Formula(
        response_label=response_label,
        response=response,
        is_surv=is_surv_call(left_side),
        has_intercept=() in expansion.terms,
        terms=sorter.terms,
        factors=sorter.factors,
        strata=sorter.special_arguments["strata"],
        interacted_strata=sorter.strata_factors,
        offsets=sorter.special_arguments["offset"],
        clusters=sorter.special_arguments["cluster"],
        group_terms=sorter.group_terms,
        tvc_terms=sorter.time_terms,
        warnings=expansion.warnings,
    )


def call_python(codes: Sequence[Code], function: str) -> str:
    """The Python code that calls ``function`` with these variables as its arguments."""
    arguments = ", ".join(code.python for code in codes)
    return f"{function}({arguments})"


class _SpecialTerm(NamedTuple):
    """A variable of the right side that is not a covariate.

    Attributes
    ----------
    kind : str
        "strata", "offset", "cluster" or "grouping".
    arguments : list of Code
        The variables within it.
    group_terms : sequence of ParsedGroupTerm
        The group effects that it states, if its kind is "grouping".
    """

    kind: str
    arguments: list[Code]
    group_terms: Sequence[ParsedGroupTerm] = ()


class _VariableReader:
    """Reads the variables of one formula, and numbers those of its right side.

    Attributes
    ----------
    variables : list of Code
        The distinct variables of the right side. A variable's number is its index here.
    special_terms : dict of _SpecialTerm
        The special ones among them, by number.
    time_terms : dict of (Code, Code)
        For each ``tvc(x, g)``, by its label: the variable x and the function of time g.
    """

    def __init__(self, text: str, columns: tuple[str, ...], user_functions: frozenset[str]) -> None:
        self.text = text
        self.columns = dict.fromkeys(columns)  # a set that keeps its order
        self.special_names = {*_RESERVED_SPECIALS, *(set(OVERRIDABLE_SPECIALS) - user_functions)}

        self.variables: list[Code] = []
        self.special_terms: dict[int, _SpecialTerm] = {}
        self.time_terms: dict[str, tuple[Code, Code]] = {}
        self._number_of_key: dict[str, int] = {}

    def translate(self, tokens: Sequence[Token]) -> Code:
        """The code of an ordinary expression, which may hold no special term and no ``Surv()``."""
        for index, (token, next_token) in enumerate(pairwise(tokens)):
            is_special = token.text == "Surv" or token.text in self.special_names
            is_method = index > 0 and tokens[index - 1].text == "."
            if is_special and next_token.text == "(" and not is_method:
                where = "on the left of '~'" if token.text == "Surv" else "as a term of its own"
                raise error_at(
                    self.text,
                    token.position,
                    f"{token.text}() may stand only {where}, not inside another expression, "
                    "as in 'Surv(time, event) ~ x + strata(g) + offset(z) + cluster(id)'.",
                )
        return to_code(tokens, self.columns)

    def read_right_side(self, tokens: list[Token]) -> list[Piece]:
        """The right side with each variable replaced by its stand-in name."""
        pieces = []
        start = 0
        while start < len(tokens):
            token = tokens[start]
            if _opens_random_effect(tokens, start):
                end = closing_index(tokens, start) + 1
                text = stand_in(self._read_group_term(tokens[start:end]))
            elif token.text in _TERM_OPERATORS or token.text in ("(", ")"):
                end = start + 1
                text = "**" if token.text == "^" else token.text
            else:
                end = _end_of_variable(tokens, start)
                is_literal = end == start + 1 and (token.kind == "number" or token.text == ".")
                if is_literal:
                    text = token.text
                else:
                    text = stand_in(self._read_variable(tokens[start:end]))
            pieces.append(Piece(text, token.position))
            start = end
        return pieces

    def sum_of_other_columns(
        self, response: Iterable[Code], keyword_columns: frozenset[str]
    ) -> str:
        """What ``.`` stands for: the sum, in stand-in names, of the columns with no other role."""
        variables_with_role = list(response)
        for special_term in self.special_terms.values():
            variables_with_role += special_term.arguments

        names_with_role = set(keyword_columns)
        for variable in variables_with_role:
            for token in tokenize(variable.python):
                if token.kind == "name":
                    python_name = token.text.split(".")[0]  # without any attribute
                    names_with_role.add(name_of(python_name))

        other_columns = [name for name in self.columns if name not in names_with_role]
        if not other_columns:
            raise FormulaError("'.' stands for the other columns, and the data have none.")
        numbers = [self._register(column_code(name)) for name in other_columns]
        return balanced_sum([stand_in(number) for number in numbers])

    def _register(self, variable: Code, key: str | None = None) -> int:
        """The variable's number. Variables with one key, by default their code, share a number."""
        if key is None:
            key = variable.python
        if key not in self._number_of_key:
            self._number_of_key[key] = len(self.variables)
            self.variables.append(variable)
        return self._number_of_key[key]

    def _read_variable(self, tokens: list[Token]) -> int:
        """Read one variable of the right side, and return its number."""
        if has_operator(tokens, "|", "||"):
            return self._read_logical_or(tokens)

        function = call_name(tokens)
        if function not in self.special_names:
            return self._register(self.translate(tokens))
        if function in GROUP_TERM_NAMES:
            return self._read_group_term(tokens)
        if function == "tvc":
            return self._read_tvc(tokens)
        return self._read_reserved_special(tokens)

    def _read_logical_or(self, tokens: list[Token]) -> int:
        """Read ``a | b``. Other tools write groups after a bar, so each side must be logical."""
        sides = []
        for part in split_at(tokens, "|"):
            sides += split_at(part, "||")

        has_number = any(len(side) == 1 and side[0].kind == "number" for side in sides)
        if has_number or not all(sides):
            raise error_at(self.text, tokens[0].position, f"{BAR_IS_OR}.")

        checked_sides = [call_python([self.translate(side)], TRUTH) for side in sides]
        return self._register(Code(label_of(tokens), " or ".join(checked_sides)))

    def _read_group_term(self, tokens: list[Token]) -> int:
        """Read ``absorb(...)``, ``frailty(...)`` or ``(1 | g)``."""
        try:
            group_terms = parse_group_terms(tokens, self.translate)
        except ValueError as error:
            raise error_at(self.text, tokens[0].position, f"{error}.") from None

        label = label_of(tokens)
        number = self._register(Code(label, python=label))  # this code is never run
        arguments = [variable for grouping in group_terms for variable in grouping.variables]
        self.special_terms[number] = _SpecialTerm("grouping", arguments, group_terms)
        return number

    def _read_tvc(self, tokens: list[Token]) -> int:
        """Read ``tvc(x, g)``, a time-varying coefficient. ``tvc(x)`` is ``tvc(x, t)``."""
        label = label_of(tokens)
        arguments = call_arguments(tokens)
        has_several_variables = has_operator(arguments[0], "+", "*", ":")
        if len(arguments) > 2 or not _are_unnamed(arguments) or has_several_variables:
            raise error_at(
                self.text,
                tokens[0].position,
                "tvc() takes one variable and a function of t, unnamed, as in tvc(x, log(t)). "
                "Write a tvc() for each variable, and arithmetic inside I().",
            )

        variable = self.translate(arguments[0])
        if len(arguments) == 2:
            function_of_time = to_code(arguments[1], columns={"t"})
        else:
            function_of_time = column_code("t")
        self.time_terms[label] = (variable, function_of_time)

        # It has the code of x, and must not be taken for x.
        return self._register(Code(label, variable.python), key=label)

    def _read_reserved_special(self, tokens: list[Token]) -> int:
        """Read ``strata(...)``, ``offset(...)`` or ``cluster(...)``."""
        function = tokens[0].text
        arguments = call_arguments(tokens)
        if not _are_unnamed(arguments) or (function == "offset" and len(arguments) > 1):
            expected = "one expression" if function == "offset" else "one or more columns"
            message = f"{function}() takes {expected}, unnamed."
            raise error_at(self.text, tokens[0].position, message)

        variables = [self.translate(argument) for argument in arguments]
        number = self._register(Code(label_of(tokens), call_python(variables, function)))
        self.special_terms[number] = _SpecialTerm(function, variables)
        return number


def _opens_random_effect(tokens: list[Token], index: int) -> bool:
    """Whether the token opens mixed-model notation, with a 0 or a 1 before a bar: ``(1 | g)``."""
    if tokens[index].text != "(":
        return False
    contents = tokens[index + 1 : closing_index(tokens, index)]
    if not has_operator(contents, "|"):
        return False

    effects = split_at(contents, "|")[0]
    summands = split_at(effects, "+") + split_at(effects, "-")
    return any(label_of(summand) in ("0", "1") for summand in summands if summand)


def _end_of_variable(tokens: list[Token], start: int) -> int:
    """The index just after the variable that begins at ``start``."""
    depth = 0
    for index in range(start, len(tokens)):
        text = tokens[index].text
        if depth == 0 and (text in _TERM_OPERATORS or text == ")"):
            return index
        depth += depth_change(tokens[index])
    return len(tokens)


def _are_unnamed(arguments: list[list[Token]]) -> bool:
    """Whether no argument is empty, and none begins with ``name=``."""
    has_name = any(len(argument) > 1 and argument[1].text == "=" for argument in arguments)
    return all(arguments) and not has_name


class _TermSorter:
    """Collects the expanded terms by their role, for the fields of ``Formula``."""

    def __init__(self, reader: _VariableReader) -> None:
        self._reader = reader
        self.terms: list[tuple[str, ...]] = []
        self.factors: dict[str, Code] = {}
        self.special_arguments: dict[str, list[Code]] = {kind: [] for kind in _RESERVED_SPECIALS}
        self.strata_factors: list[str] = []
        self.group_terms: list[ParsedGroupTerm] = []
        self.time_terms: dict[str, tuple[Code, Code]] = {}

    def add(self, term: tuple[int, ...]) -> None:
        """Add one term, given as the numbers of its variables."""
        if len(term) > _HIGHEST_INTERACTION_ORDER:
            raise FormulaError(
                f"An interaction may join at most {_HIGHEST_INTERACTION_ORDER} variables."
            )
        variables = self._reader.variables
        special_terms = self._reader.special_terms

        if len(term) == 1 and term[0] in special_terms:
            self._add_special(special_terms[term[0]])
            return

        # x:strata(g) both stratifies the model and gives x a coefficient in each stratum.
        for number in term:
            if number not in special_terms:
                continue
            label = variables[number].label
            if special_terms[number].kind != "strata":
                raise FormulaError(
                    f"{label} cannot be part of an interaction. "
                    f"Add it as a term of its own, as in 'x + {label}'."
                )
            self._add_special(special_terms[number])
            self.strata_factors.append(label)

        self._add_covariate_term([variables[number] for number in term])

    def _add_special(self, special_term: _SpecialTerm) -> None:
        """Add what a special term states, unless an earlier term has stated it."""
        if special_term.kind == "grouping":
            new_group_terms = [
                term for term in special_term.group_terms if term not in self.group_terms
            ]
            self.group_terms += new_group_terms
            return

        arguments = self.special_arguments[special_term.kind]
        for argument in special_term.arguments:
            if argument not in arguments:
                arguments.append(argument)

    def _add_covariate_term(self, variables: list[Code]) -> None:
        for variable in variables:
            if variable.label in self.factors and self.factors[variable.label] != variable:
                raise FormulaError(f"Two variables are both called {variable.label!r}. Rename one.")
            self.factors[variable.label] = variable

        labels = tuple(variable.label for variable in variables)
        tvc_labels = [label for label in labels if label in self._reader.time_terms]
        if len(tvc_labels) > 1:
            raise FormulaError(
                f"{':'.join(labels)} joins two tvc() terms. Write one, as tvc(x, g):z."
            )
        for label in tvc_labels:
            self.time_terms[label] = self._reader.time_terms[label]
        self.terms.append(labels)
