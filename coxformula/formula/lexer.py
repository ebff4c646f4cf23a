"""Formula text as tokens, and one variable's tokens as Python code.

R's spellings are rewritten token by token, never by searching the text, so that string
literals and quoted column names stay exactly as typed.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Container, Sequence
from typing import NamedTuple

from patsy import EvalFactor

from coxformula.exceptions import FormulaError

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_WORD = rf"(?:{_LETTER}|[0-9])"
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
# R binds & and | more loosely than a comparison, as Python does `and` and `or`.
_OPERATORS = {
    "^": "**", "%%": "%", "%/%": "//", "%in%": "in", "!": "not",
    "&": "and", "&&": "and", "|": "or", "||": "or",
}  # fmt: skip
_R_ONLY = {"%%", "%/%", "%in%", "!", "&&", "||"}
_R_FUNCTIONS = {
    "as.character", "as.double", "as.factor", "as.integer", "as.logical", "as.numeric", "is.na",
}  # fmt: skip
_R_SPECIALS = ("%%", "%/%", "%in%")  # R binds these more tightly than * and /
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_PREFIX = "_column_"


class Token(NamedTuple):
    kind: str
    text: str
    position: int


class Code(NamedTuple):
    """One variable of a formula: its name in the output, and how to compute it."""

    label: str
    python: str


def error_at(formula: str, position: int, message: str) -> FormulaError:
    first = max(position - 60, 0)
    line = re.sub(r"\s", " ", formula[first : position + 40])
    return FormulaError(f"{message}\n    {line}\n    {' ' * (position - first)}^")


def tokenize(formula: str) -> list[Token]:
    tokens: list[Token] = []
    unclosed: list[Token] = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            character = formula[position]
            if character in "'\"`":
                raise error_at(formula, position, "This quotation is empty or never closed.")
            if character == "$":
                message = "Name the column alone, without its frame and '$'; or in backticks."
                raise error_at(formula, position, message)
            raise error_at(
                formula,
                position,
                f"A formula cannot hold {character!r}. If it is part of a column's name, "
                "put the name in backticks.",
            )
        token = Token(str(match.lastgroup), match.group(), position)
        position = match.end()
        if token.text in _CLOSERS:
            unclosed.append(token)
            if len(unclosed) > 50:
                raise error_at(formula, token.position, "The brackets are nested too deeply.")
        elif token.text in _CLOSERS.values() and (
            not unclosed or _CLOSERS[unclosed.pop().text] != token.text
        ):
            raise error_at(formula, token.position, "This bracket closes nothing.")
        if token.kind != "skip":
            tokens.append(token)
    if unclosed:
        raise error_at(formula, unclosed[-1].position, "This bracket is never closed.")
    return tokens


def depth_change(token: Token) -> int:
    return (token.text in _CLOSERS) - (token.text in _CLOSERS.values())


def identifier(column: str) -> str:
    """A Python name for any column. Odd names are spelled in hex, so they never run as code."""
    plain = column.isascii() and column.isidentifier() and not column.startswith("_")
    if plain and not keyword.iskeyword(column):
        return column
    return _PREFIX + column.encode(errors="surrogatepass").hex()


def name_of(python_name: str) -> str:
    """The inverse of ``identifier``."""
    if not python_name.startswith(_PREFIX):
        return python_name
    return bytes.fromhex(python_name[len(_PREFIX) :]).decode(errors="surrogatepass")


def column_code(column: str) -> Code:
    return Code(column, identifier(column))


def to_code(tokens: Sequence[Token], columns: Container[str]) -> Code:
    label, tokens = label_of(tokens), _with_r_precedence(_with_ranges(tokens))
    pieces, position = [], 0
    while position < len(tokens):
        ahead = tokens[position : position + 4]
        if _is_patsy_quote(ahead):
            pieces.append(identifier(_literal(ahead[2].text)))
            position += 4
            continue
        after_dot = position > 0 and tokens[position - 1].text == "."
        following = ahead[1].text if len(ahead) > 1 else ""
        pieces.append(ahead[0].text if after_dot else _python(ahead[0], following, columns))
        position += 1
    return Code(label, " ".join(pieces))


def _with_ranges(tokens: Sequence[Token]) -> list[Token]:
    """R's ``1:3`` as ``seq(1, 3)``. Within square or curly brackets a colon stays Python's."""
    out: list[Token] = []
    brackets = ["("]
    for token in tokens:
        out.append(token)
        if change := depth_change(token):
            brackets = [*brackets, token.text] if change > 0 else brackets[:-1]
        shape = [part.text if part.kind == "operator" else part.kind for part in out[-4:]]
        is_range = shape[1:] == ["number", ":", "number"] and shape[0] in ("(", ",", "=", "%in%")
        if is_range and brackets[-1] == "(":
            out[-3:] = tokenize(f"seq({out[-3].text}, {token.text})")
    return out


def _with_r_precedence(tokens: list[Token]) -> list[Token]:
    """Bracket each of R's special operators with its operands, from left to right."""
    place = 0
    while place < len(tokens):
        if tokens[place].text in _R_SPECIALS:
            first, last = _operand_end(tokens, place, -1), _operand_end(tokens, place, 1)
            opening, closing = tokenize("()")
            tokens[first : last + 1] = [opening, *tokens[first : last + 1], closing]
            place += 1
        place += 1
    return tokens


def _operand_end(tokens: list[Token], place: int, step: int) -> int:
    depth = 0
    while 0 <= (beside := place + step) < len(tokens):
        token, before = tokens[beside], tokens[beside - 1] if beside else None
        follows_value = before and (before.kind != "operator" or depth_change(before) < 0)
        is_sign = token.text in "+-" and not follows_value
        binds = token.kind != "operator" or token.text in ("^", "**", ".") or is_sign
        depth += step * depth_change(token)
        if depth < 0 or not (depth or binds or depth_change(token)):
            break
        place = beside
    return place


def label_of(tokens: Sequence[Token]) -> str:
    """The tokens with patsy's spacing, and without backticks."""
    words = [token.text[1:-1] if token.kind == "quoted" else token.text for token in tokens]
    if len(words) == 1:
        return words[0]
    masked = " ".join(
        token.text if token.kind == "operator" and token.text not in _R_ONLY else f"w{place}"
        for place, token in enumerate(tokens)
    )
    return re.sub(r"w(\d+)", lambda match: words[int(match[1])], EvalFactor(masked).name())


def _is_patsy_quote(tokens: Sequence[Token]) -> bool:
    shape = [token.kind if token.kind == "string" else token.text for token in tokens]
    return shape == ["Q", "(", "string", ")"]


def _literal(text: str) -> str:
    try:
        return str(ast.literal_eval(text))
    except (SyntaxError, ValueError) as error:
        raise FormulaError(f"Cannot read the string {text}: {error}.") from None


def _python(token: Token, following: str, columns: Container[str]) -> str:
    text = token.text
    if token.kind == "quoted":
        return identifier(text[1:-1])
    if token.kind == "number":
        return text.removesuffix("L")
    if token.kind == "operator":
        return _OPERATORS.get(text, text)
    if token.kind == "string":
        return text
    if following == "=" or (following == "(" and text in _R_FUNCTIONS):
        return text.replace(".", "_")
    parts = text.split(".")
    # The longest dotted name that is a column wins: ph.ecog, but also ph.ecog.clip(0, 2).
    for length in range(len(parts) - (following == "("), 0, -1):
        if (head := ".".join(parts[:length])) in columns:
            return ".".join([identifier(head), *parts[length:]])
    if keyword.iskeyword(text):
        return text
    return ".".join([identifier(parts[0]), *parts[1:]])


def split_at(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += depth_change(token)
        if depth == 0 and token.text == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def call_name(tokens: Sequence[Token]) -> str | None:
    """The function's name, if the tokens are one call and nothing more."""
    if len(tokens) < 3 or tokens[1].text != "(":
        return None
    depth = 0
    for token in tokens[1:-1]:
        depth += depth_change(token)
        if depth == 0:
            return None
    return tokens[0].text
