"""R's spellings of left- and interval-censored times, as code for each role."""

from __future__ import annotations

from coxformula.formula.functions import INDICATOR, INTERVAL
from coxformula.formula.lexer import Code


def interval_roles(kind: str, arguments: list[Code]) -> dict[str, Code] | None:
    """An event lies after ``lower``, and at or before ``stop``. None if the arguments do not
    fit."""
    parts = [f"({code.python})" for code in arguments]
    if (kind, len(parts)) == ("interval2", 2):
        left, right = parts
    elif (kind, len(parts)) == ("left", 2):
        left, right = f"ifelse({INDICATOR}({parts[1]}, 1), {parts[0]}, -1e999)", parts[0]
    elif (kind, len(parts)) == ("interval", 3):  # R's codes: right, exact, left, interval
        first, second, code = parts[0], parts[1], f"{INDICATOR}({parts[2]}, 3)"
        left = f"ifelse({code} == 2, -1e999, {first})"
        right = f"ifelse({code} == 0, 1e999, ifelse({code} == 3, {second}, {first}))"
    else:
        return None
    if kind != "interval2":  # a missing code must not open an interval
        left, right = (f"{end} + 0 * {parts[-1]}" for end in (left, right))
    labels = {
        "stop": arguments[kind != "left"].label,
        "lower": arguments[0].label,
        "event": arguments[1].label,
    }
    return {
        role: Code(label, f"{INTERVAL}({role!r}, {left}, {right})")
        for role, label in labels.items()
    }
