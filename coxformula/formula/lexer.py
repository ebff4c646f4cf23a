"""Formula text as tokens, and the means to take a list of tokens apart."""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from patsy import EvalFactor

from coxformula.exceptions import FormulaError

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_WORD = rf"(?:{_LETTER}|[0-9])"
# The name of the group that matches is the token's kind.
_TOKEN = re.compile(
    rf"""(?P<skip>\s+|(?:survival|splines|stats|base)::)
    |(?P<string>[rRbBuU]?(?:'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\"
        |'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>{_LETTER}{_WORD}*(?:\.{_WORD}+)*)
    |(?P<operator>%in%|%/%|%%|\*\*|//|[=!<>]=|&&|\|\||[-+*/:^~()\[\]{{}},=<>!&|%.@])""",
    re.VERBOSE | re.DOTALL,
)
_OPERATORS_UNKNOWN_TO_PYTHON = {"%%", "%/%", "%in%", "!", "&&", "||"}
_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}"}
_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_DEEPEST_NESTING = 50
_HEX_NAME_PREFIX = "_column_"  # saved formulas hold names that begin with it


class Token(NamedTuple):
    """One word or sign of a formula.

    Attributes
    ----------
    kind : str
        "name", "quoted" (a name in backticks), "number", "string" or "operator". Brackets and
        commas count as operators.
    text : str
        The token as typed.
    position : int
        The index of its first character in the formula.
    """

    kind: str
    text: str
    position: int


class Code(NamedTuple):
    """One variable of a formula.

    Attributes
    ----------
    label : str
        The variable's name in the output, such as "log(ph.ecog)".
    python : str
        The Python expression that computes it.
    """

    label: str
    python: str


# A function that turns the tokens of one variable into its code.
Translator = Callable[[Sequence[Token]], Code]


def error_at(formula: str, position: int, message: str) -> FormulaError:
    """An error that quotes the formula, with a caret under the character at ``position``."""
    start = max(position - 60, 0)
    excerpt = re.sub(r"\s", " ", formula[start : position + 40])
    indent = " " * (position - start)
    return FormulaError(f"{message}\n    {excerpt}\n    {indent}^")


def tokenize(formula: str) -> list[Token]:
    """The formula's tokens, without spaces and R's package prefixes. Brackets must pair up."""
    tokens: list[Token] = []
    open_brackets: list[Token] = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            raise _unreadable_character(formula, position)
        token = Token(str(match.lastgroup), match.group(), position)
        position = match.end()

        if depth_change(token) > 0:
            open_brackets.append(token)
            if len(open_brackets) > _DEEPEST_NESTING:
                raise error_at(formula, token.position, "The brackets are nested too deeply.")
        elif depth_change(token) < 0:
            if not open_brackets or token.text != _CLOSING_BRACKET[open_brackets[-1].text]:
                raise error_at(formula, token.position, "This bracket closes nothing.")
            open_brackets.pop()

        if token.kind != "skip":
            tokens.append(token)

    if open_brackets:
        raise error_at(formula, open_brackets[-1].position, "This bracket is never closed.")
    return tokens


def _unreadable_character(formula: str, position: int) -> FormulaError:
    """The error for a character with which no token begins."""
    character = formula[position]
    if character in "'\"`":
        message = "This quotation is empty or never closed."
    elif character == "$":
        message = "Name the column alone, without its frame and '$'; or in backticks."
    else:
        message = (
            f"A formula cannot hold {character!r}. If it is part of a column's name, "
            "put the name in backticks."
        )
    return error_at(formula, position, message)


# Taking tokens apart


def depth_change(token: Token) -> int:
    """1 for an opening bracket, -1 for a closing one, and 0 for any other token."""
    return _DEPTH_CHANGE.get(token.text, 0)


def closing_index(tokens: Sequence[Token], opening_index: int) -> int:
    """The index of the bracket that closes the one at ``opening_index``."""
    index = opening_index
    depth = 1
    while depth > 0:
        index += 1
        depth += depth_change(tokens[index])
    return index


def split_at(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    """The runs of tokens between those separators that are outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += depth_change(token)
        if depth == 0 and token.text == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def has_operator(tokens: Sequence[Token], *operators: str) -> bool:
    """Whether any of the operators occurs outside all brackets."""
    return any(len(split_at(tokens, operator)) > 1 for operator in operators)


def call_name(tokens: Sequence[Token]) -> str | None:
    """The function's name, if the tokens are one call and nothing more."""
    if len(tokens) < 3 or tokens[1].text != "(":
        return None
    if closing_index(tokens, 1) < len(tokens) - 1:
        return None
    return tokens[0].text


def call_arguments(tokens: Sequence[Token]) -> list[list[Token]]:
    """The tokens of each argument of a call. ``f()`` has one argument, which is empty."""
    return split_at(tokens[2:-1], ",")


def keyword_of(argument: Sequence[Token]) -> str | None:
    """The name in an argument of the form ``name=value``, whose value is ``argument[2:]``."""
    if len(argument) > 2 and argument[1].text == "=":
        return argument[0].text
    return None


# Labels and names


def label_of(tokens: Sequence[Token]) -> str:
    """The tokens as text, with patsy's spacing and without backticks."""
    words = [token.text[1:-1] if token.kind == "quoted" else token.text for token in tokens]
    if len(words) == 1:
        return words[0]

    # patsy's spacing needs Python's tokens, so all others are hidden as w0, w1, ... meanwhile.
    masked_words = []
    for index, token in enumerate(tokens):
        is_python = token.kind == "operator" and token.text not in _OPERATORS_UNKNOWN_TO_PYTHON
        masked_words.append(token.text if is_python else f"w{index}")
    masked_label = EvalFactor(" ".join(masked_words)).name()
    return re.sub(r"w(\d+)", lambda mask: words[int(mask[1])], masked_label)


def unquoted(tokens: Sequence[Token]) -> str:
    """An option's value as text, whether or not it was typed in quotation marks."""
    return label_of(tokens).strip("'\"")


def identifier(column: str) -> str:
    """A Python name for any column. Odd names are spelled in hex, so they never run as code."""
    is_python_name = column.isascii() and column.isidentifier() and not keyword.iskeyword(column)
    if is_python_name and not column.startswith("_"):
        return column
    return _HEX_NAME_PREFIX + column.encode(errors="surrogatepass").hex()


def name_of(python_name: str) -> str:
    """The column's name for a Python name: the inverse of ``identifier``."""
    if not python_name.startswith(_HEX_NAME_PREFIX):
        return python_name
    hex_digits = python_name.removeprefix(_HEX_NAME_PREFIX)
    return bytes.fromhex(hex_digits).decode(errors="surrogatepass")


def column_code(column: str) -> Code:
    """The code of a variable that is just a column."""
    return Code(column, identifier(column))
