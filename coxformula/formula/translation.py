"""One variable of a formula, translated from R's or patsy's spelling into Python.

The translation goes token by token, and never searches the text, so that string literals and
quoted column names stay exactly as typed.
"""

from __future__ import annotations

import ast
import keyword
from collections.abc import Container, Sequence

from coxformula.exceptions import FormulaError
from coxformula.formula.lexer import Code, Token, depth_change, identifier, label_of, tokenize

_PYTHON_OPERATORS = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": "in",
    "!": "not",
    # R binds & and | more loosely than a comparison, as Python does `and` and `or`.
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
# In Python these have an underscore for the dot.
_DOTTED_R_FUNCTIONS = {
    "as.character", "as.double", "as.factor", "as.integer", "as.logical", "as.numeric", "is.na",
}  # fmt: skip
# R binds these more tightly than * and /, and Python does not.
_PERCENT_OPERATORS = ("%%", "%/%", "%in%")


def to_code(tokens: Sequence[Token], columns: Container[str]) -> Code:
    """The label and the Python code of one variable. ``columns`` has the data's names."""
    label = label_of(tokens)
    tokens = _replace_ranges(tokens)
    tokens = _bracket_percent_operators(tokens)

    words = []
    index = 0
    while index < len(tokens):
        if _is_patsy_quote(tokens[index : index + 4]):
            column = _string_value(tokens[index + 2].text)
            words.append(identifier(column))
            index += 4
            continue

        token = tokens[index]
        is_attribute = index > 0 and tokens[index - 1].text == "."
        next_text = tokens[index + 1].text if index + 1 < len(tokens) else ""
        words.append(token.text if is_attribute else _translate_token(token, next_text, columns))
        index += 1
    return Code(label, " ".join(words))


def _is_patsy_quote(tokens: Sequence[Token]) -> bool:
    """Whether the tokens are ``Q("name")``, patsy's way to quote a column's name."""
    pattern = ["string" if token.kind == "string" else token.text for token in tokens]
    return pattern == ["Q", "(", "string", ")"]


def _string_value(literal: str) -> str:
    try:
        return str(ast.literal_eval(literal))
    except (SyntaxError, ValueError) as error:
        raise FormulaError(f"Cannot read the string {literal}: {error}.") from None


def _translate_token(token: Token, next_text: str, columns: Container[str]) -> str:
    """One token as Python. ``next_text`` is the token after it, or "" at the end."""
    if token.kind == "quoted":
        return identifier(token.text[1:-1])
    if token.kind == "number":
        return token.text.removesuffix("L")  # R's mark of an integer
    if token.kind == "operator":
        return _PYTHON_OPERATORS.get(token.text, token.text)
    if token.kind == "string":
        return token.text
    return _translate_name(token.text, next_text, columns)


def _translate_name(name: str, next_text: str, columns: Container[str]) -> str:
    """A name as Python. A dot is part of the name in R, and marks an attribute in Python."""
    is_called = next_text == "("
    is_option = next_text == "="
    if is_option or (is_called and name in _DOTTED_R_FUNCTIONS):
        return name.replace(".", "_")

    # The longest dotted name that is a column wins: ph.ecog, but also ph.ecog.clip(0, 2).
    parts = name.split(".")
    most_parts = len(parts) - 1 if is_called else len(parts)
    for n_parts in range(most_parts, 0, -1):
        column = ".".join(parts[:n_parts])
        if column in columns:
            return ".".join([identifier(column), *parts[n_parts:]])

    if keyword.iskeyword(name):
        return name
    return ".".join([identifier(parts[0]), *parts[1:]])


def _replace_ranges(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with R's ``1:3`` as ``seq(1, 3)``.

    Within square or curly brackets a colon keeps its meaning in Python.
    """
    result: list[Token] = []
    open_brackets = ["("]
    for token in tokens:
        result.append(token)
        if depth_change(token) > 0:
            open_brackets.append(token.text)
        elif depth_change(token) < 0:
            open_brackets.pop()

        if open_brackets[-1] == "(" and _ends_in_range(result):
            first, _, last = result[-3:]
            result[-3:] = tokenize(f"seq({first.text}, {last.text})")
    return result


def _ends_in_range(tokens: list[Token]) -> bool:
    """Whether the last tokens are a range that begins an argument or follows ``%in%``."""
    if len(tokens) < 4:
        return False
    before, first, colon, last = tokens[-4:]
    is_range = first.kind == "number" and colon.text == ":" and last.kind == "number"
    return is_range and before.text in ("(", ",", "=", "%in%")


def _bracket_percent_operators(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with brackets round each ``%`` operator and its operands, from left to right."""
    result = list(tokens)
    index = 0
    while index < len(result):
        if result[index].text in _PERCENT_OPERATORS:
            first = _operand_end(result, index, step=-1)
            last = _operand_end(result, index, step=1)
            opening, closing = tokenize("()")
            result.insert(last + 1, closing)
            result.insert(first, opening)
            index += 1  # the operator has moved one to the right
        index += 1
    return result


def _operand_end(tokens: list[Token], operator_index: int, step: int) -> int:
    """The index of the far end of an operator's left operand (``step`` -1) or right one (1)."""
    end = operator_index
    depth = 0
    while 0 <= end + step < len(tokens):
        index = end + step
        depth += step * depth_change(tokens[index])
        if depth < 0:  # a bracket that encloses the operator
            break
        is_bracketed = depth > 0 or depth_change(tokens[index]) != 0
        if not is_bracketed and not _binds_tightly(tokens, index):
            break
        end = index
    return end


def _binds_tightly(tokens: list[Token], index: int) -> bool:
    """Whether the token is a value, or an operator that R applies before a ``%`` operator."""
    token = tokens[index]
    if token.kind != "operator" or token.text in ("^", "**", "."):
        return True
    if token.text not in ("+", "-"):
        return False

    # A sign binds tightly, and an addition or subtraction does not.
    if index == 0:
        return True
    previous = tokens[index - 1]
    follows_value = previous.kind != "operator" or depth_change(previous) < 0
    return not follows_value
