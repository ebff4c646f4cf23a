"""A term is the same term whatever the order and the spelling of its variables."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

_AS_A_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(([^(),]*)(?:,.*)?\)")


def squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text).replace("**", "^").replace('"', "'")


def variables_of(term: str) -> frozenset[str]:
    """The parts between the colons, each without a C() or factor() around it."""
    parts, first, depth = [], 0, 0
    for index, character in enumerate(term):
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            parts.append(term[first:index])
            first = index + 1
    parts.append(term[first:])
    return frozenset(_AS_A_FACTOR.sub(r"\1", squeezed(part)) for part in parts)


def as_in_model(name: Hashable, known: Iterable[str]) -> Hashable:
    """The model's own spelling of a term or column, as "a:C(b)" for "b:a".

    A name that matches none, or several, is returned as it is.
    """
    known = list(dict.fromkeys(known))
    if not isinstance(name, str) or name in known:
        return name
    matches = [other for other in known if variables_of(other) == variables_of(name)]
    return matches[0] if len(matches) == 1 else name
