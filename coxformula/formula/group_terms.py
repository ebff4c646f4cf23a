"""Terms that give each group an effect of its own: ``absorb()``, ``frailty()`` and ``(1 | g)``.

A faulty term raises ValueError, to which the caller adds the term's position in the formula.
"""

from __future__ import annotations

from dataclasses import dataclass

from coxformula.common.messages import format_values
from coxformula.formula.lexer import (
    Code,
    Token,
    Translator,
    call_arguments,
    has_operator,
    keyword_of,
    label_of,
    split_at,
    unquoted,
)

GROUP_TERM_NAMES = ("absorb", "frailty", "frailty.gamma", "frailty.gaussian")
_FRAILTY_DISTRIBUTIONS = ("gamma", "gaussian", "invgauss", "discrete")
_OPTION_OF_R_NAME = {"distribution": "dist", "theta": "variance"}


@dataclass(frozen=True)
class ParsedGroupTerm:
    """One set of group effects, as the formula states it.

    Attributes
    ----------
    distribution : str or None
        The name of the frailty's distribution, or None for absorbed effects.
    variables : tuple of Code
        Each combination of their values is a group. With none, each subject is a group.
    variance : Code or None
        The frailty's variance, if it is given and not estimated.
    n_points : Code or None
        The number of mass points of a discrete frailty, if it is given.
    """

    distribution: str | None
    variables: tuple[Code, ...]
    variance: Code | None = None
    n_points: Code | None = None


def parse_group_terms(tokens: list[Token], translate: Translator) -> list[ParsedGroupTerm]:
    """The group effects of one term: a call of one of ``GROUP_TERM_NAMES``, or ``(1 | g)``."""
    if tokens[0].text == "(":
        return _random_intercepts(tokens[1:-1], translate)

    arguments = call_arguments(tokens)
    groups = []
    options = {}
    for argument in arguments:
        keyword = keyword_of(argument)
        if keyword is not None:
            options[_OPTION_OF_R_NAME.get(keyword, keyword)] = argument[2:]
        elif argument:
            groups.append(_group_variables(argument, translate))

    function = tokens[0].text
    if function == "absorb":
        if len(groups) < len(arguments):
            raise ValueError(
                "absorb() takes one or more columns, unnamed, as in absorb(firm, industry:year)"
            )
        return [ParsedGroupTerm(None, variables) for variables in groups]

    if len(groups) > 1:
        raise ValueError("frailty() takes one group; for their combinations, write frailty(a:b)")
    variables = groups[0] if groups else ()
    return [_frailty(function, variables, options, translate)]


def _frailty(
    function: str,
    variables: tuple[Code, ...],
    options: dict[str, list[Token]],
    translate: Translator,
) -> ParsedGroupTerm:
    """The term of a call of ``frailty()``. ``options`` has the tokens of each named argument."""
    distribution = _frailty_distribution(function, options)
    variance = translate(options["variance"]) if "variance" in options else None
    points = translate(options["points"]) if "points" in options else None
    _check_other_options(options)

    is_discrete = distribution == "discrete"
    if (points is not None and not is_discrete) or (variance is not None and is_discrete):
        raise ValueError(
            "points goes with dist='discrete', and variance with the other distributions"
        )
    return ParsedGroupTerm(distribution, variables, variance=variance, n_points=points)


def _frailty_distribution(function: str, options: dict[str, list[Token]]) -> str:
    """The distribution that ``dist=`` names, or else the function, as in ``frailty.gaussian``."""
    if "dist" in options:
        name = unquoted(options["dist"])
    elif function == "frailty":
        name = "gamma"
    else:
        name = function.removeprefix("frailty.")

    # R allows an abbreviation, such as dist='gauss'.
    matches = [candidate for candidate in _FRAILTY_DISTRIBUTIONS if candidate.startswith(name)]
    if len(matches) != 1:
        raise ValueError(
            f"dist must be one of {format_values(_FRAILTY_DISTRIBUTIONS)}; got {name!r}"
        )
    return matches[0]


def _check_other_options(options: dict[str, list[Token]]) -> None:
    """Refuse R's other options of ``frailty()``, unless they ask for what is done here anyway."""
    accepted_values = {
        "sparse": ["FALSE", "F"],
        "method": ["fixed" if "variance" in options else "em"],
    }
    for option, value in options.items():
        if option in ("dist", "variance", "points"):
            continue
        if unquoted(value) not in accepted_values.get(option, []):
            raise ValueError(
                f"frailty() takes dist, variance and points, and not {option}={label_of(value)}. "
                "It maximises the likelihood, with the full information matrix"
            )


def _random_intercepts(tokens: list[Token], translate: Translator) -> list[ParsedGroupTerm]:
    """The terms of ``1 | g``. Nested groups ``(1 | a/b)`` are ``(1 | a) + (1 | a:b)``."""
    if [token.text for token in tokens[:2]] != ["1", "|"]:
        raise ValueError("There are no random slopes. For a random intercept, write (1 | g)")

    terms = []
    variables: tuple[Code, ...] = ()
    for group in split_at(tokens[2:], "/"):
        variables += _group_variables(group, translate)
        terms.append(ParsedGroupTerm("gaussian", variables))
    return terms


def _group_variables(tokens: list[Token], translate: Translator) -> tuple[Code, ...]:
    """The variables of one group: ``a``, or ``a:b`` for their combinations."""
    variables = split_at(tokens, ":")
    if not all(variables) or has_operator(tokens, "+", "*", "/", "-"):
        raise ValueError("a group is one column, or several joined by ':'. Arithmetic goes in I()")
    return tuple(translate(variable) for variable in variables)
