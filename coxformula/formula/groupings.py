"""Terms that give each group an effect of its own: ``absorb()``, ``frailty()`` and ``(1 | g)``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

from coxformula.common.messages import few
from coxformula.formula.lexer import Code, Token, label_of, split_at

GROUPING_NAMES = ("absorb", "frailty", "frailty.gamma", "frailty.gaussian")
_LAWS = ("gamma", "gaussian", "invgauss", "discrete")
_R_NAMES = {"distribution": "dist", "theta": "variance"}


@dataclass(frozen=True)
class GroupingTerm:
    law: str  # "fixed", or that of the frailty
    variables: tuple[Code, ...]  # a level for each combination; none for one for each subject
    variance: Code | None = None  # where it is not to be estimated
    points: Code | None = None


Coder = Callable[[Sequence[Token]], Code]


def grouping_terms(name: str, arguments: list[list[Token]], code: Coder) -> list[GroupingTerm]:
    """From the arguments of a call. A fault raises ValueError."""
    options = {
        _R_NAMES.get(a[0].text, a[0].text): a[2:]
        for a in arguments
        if len(a) > 2 and a[1].text == "="
    }
    groups = [_crossed(a, code) for a in arguments if a and not (len(a) > 2 and a[1].text == "=")]
    if name == "absorb":
        if options or len(groups) < len(arguments):
            raise ValueError(
                "absorb() takes one or more columns, unnamed, as in absorb(firm, industry:year)"
            )
        return [GroupingTerm("fixed", variables) for variables in groups]
    if len(groups) > 1:
        raise ValueError("frailty() takes one group; for their combinations, write frailty(a:b)")
    law = label_of(options.pop("dist")).strip("'\"") if "dist" in options else name[8:] or "gamma"
    laws = [known for known in _LAWS if known.startswith(law)]  # R allows dist='gauss'
    if len(laws) != 1:
        raise ValueError(f"dist must be one of {few(_LAWS)}; got {law!r}")
    variance, points = (
        code(options.pop(k)) if k in options else None for k in ("variance", "points")
    )
    # What these ask of R is what is done here anyway.
    harmless = {"sparse": ("FALSE", "F"), "method": ("fixed",) if variance else ("em",)}
    for key, value in options.items():
        if label_of(value).strip("'\"") not in harmless.get(key, ()):
            raise ValueError(
                f"frailty() takes dist, variance and points, and not {key}={label_of(value)}. It "
                "maximises the likelihood, with the full information matrix"
            )
    if (points and laws[0] != "discrete") or (variance and laws[0] == "discrete"):
        raise ValueError("points goes with dist='discrete', and variance with the other laws")
    return [GroupingTerm(laws[0], groups[0] if groups else (), variance, points)]


def random_intercepts(group: list[Token], code: Coder) -> list[GroupingTerm]:
    """From the right side of ``(1 | a/b)``, which is ``(1 | a) + (1 | a:b)``."""
    nested = [_crossed(part, code) for part in split_at(group, "/")]
    return [GroupingTerm("gaussian", variables) for variables in accumulate(nested)]


def _crossed(tokens: list[Token], code: Coder) -> tuple[Code, ...]:
    parts = split_at(tokens, ":")
    if not all(parts) or any(len(split_at(tokens, sign)) > 1 for sign in "+*/-"):
        raise ValueError("a group is one column, or several joined by ':'. Arithmetic goes in I()")
    return tuple(map(code, parts))
