"""Match the user's spelling of a term to the model's, as "b:a" to "a:C(b)"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

# A call such as C(g) or factor(g, levels=...). The group captures the variable.
_FACTOR_CALL = re.compile(r"(?:C|factor|as\.factor)\(([^(),]*)(?:,.*)?\)")


def normalize_spelling(text: str) -> str:
    """Formula text without spaces and backticks, and with one spelling of powers and quotes."""
    compact = re.sub(r"[\s`]", "", text)
    return compact.replace("**", "^").replace('"', "'")


def variables_of(term: str) -> frozenset[str]:
    """The variables of a term or a column's name, each without a C() or factor() around it."""
    return frozenset(
        _FACTOR_CALL.sub(r"\1", normalize_spelling(part)) for part in _split_at_colons(term)
    )


def _split_at_colons(term: str) -> list[str]:
    """The parts between the colons that are outside all brackets."""
    parts = []
    part_start = 0
    depth = 0
    for position, character in enumerate(term):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        elif character == ":" and depth == 0:
            parts.append(term[part_start:position])
            part_start = position + 1
    parts.append(term[part_start:])
    return parts


def model_spelling(name: Hashable, known: Iterable[str]) -> Hashable:
    """The spelling, among the model's ``known`` names, of a term or column that the user named.

    A name that matches none, or several, is returned as it is.
    """
    model_names = list(dict.fromkeys(known))
    if not isinstance(name, str) or name in model_names:
        return name

    variables = variables_of(name)
    matches = [other for other in model_names if variables_of(other) == variables]
    return matches[0] if len(matches) == 1 else name
