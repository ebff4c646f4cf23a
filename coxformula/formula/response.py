"""The left side of a formula: ``Surv(...)``, or a single variable."""

from __future__ import annotations

from dataclasses import dataclass

from coxformula.exceptions import FormulaError
from coxformula.formula.intervals import INTERVAL_TYPES, interval_roles
from coxformula.formula.lexer import (
    Code,
    Token,
    Translator,
    call_arguments,
    call_name,
    error_at,
    has_operator,
    keyword_of,
    unquoted,
)

# R's `time` is whichever time comes first, so its role depends on the other arguments.
_ROLE_OF_KEYWORD = {
    "time": "time",
    "time2": "stop",
    "event": "event",
    "start": "start",
    "stop": "stop",
    "status": "event",
}


@dataclass(frozen=True)
class _SurvArguments:
    """The arguments of a call of ``Surv()``.

    Attributes
    ----------
    leading : list of Code
        Those whose role follows from their position: ``time=``, and then the unnamed ones.
    named : dict of Code
        The other named ones, by role: "start", "stop" or "event".
    censoring_type : str or None
        The value of ``type=``.
    """

    leading: list[Code]
    named: dict[str, Code]
    censoring_type: str | None


def is_surv_call(tokens: list[Token]) -> bool:
    """Whether the tokens are one call of ``Surv()``."""
    return call_name(tokens) == "Surv"


def read_response(formula: str, tokens: list[Token], translate: Translator) -> dict[str, Code]:
    """The variables of the left side by role: "stop", and any of "start", "event" and "lower".

    ``tokens`` are those of the left side, and ``formula`` is the whole text, for messages.
    """
    usage_error = error_at(
        formula,
        tokens[0].position,
        "Write Surv(time), Surv(time, event) or Surv(start, stop, event).",
    )
    if not is_surv_call(tokens):
        if has_operator(tokens, "+"):
            raise usage_error
        return {"stop": translate(tokens)}

    arguments = _read_arguments(tokens, translate)
    if arguments is None:
        raise usage_error
    if arguments.censoring_type in INTERVAL_TYPES:
        return _interval_censored_roles(arguments)

    roles = _right_censored_roles(arguments)
    if roles is None:
        raise usage_error
    implied_type = "counting" if "start" in roles else "right"
    if arguments.censoring_type not in (None, implied_type):
        raise FormulaError(
            f"Surv(..., type={arguments.censoring_type!r}) is not supported. Write "
            "Surv(time, event), Surv(start, stop, event), or Surv(left, right, type='interval2')."
        )
    return roles


def _read_arguments(tokens: list[Token], translate: Translator) -> _SurvArguments | None:
    """The arguments of ``Surv()``. None if one is empty, unknown or given twice."""
    leading = []
    named: dict[str, Code] = {}
    censoring_type = None
    for argument in call_arguments(tokens):
        if not argument:
            return None
        keyword = keyword_of(argument)
        if keyword is None:
            leading.append(translate(argument))
        elif keyword == "type":
            censoring_type = unquoted(argument[2:])
        else:
            role = _ROLE_OF_KEYWORD.get(keyword)
            if role is None or role in named:
                return None
            named[role] = translate(argument[2:])

    if "time" in named:
        leading.insert(0, named.pop("time"))
    return _SurvArguments(leading, named, censoring_type)


def _right_censored_roles(arguments: _SurvArguments) -> dict[str, Code] | None:
    """The roles in ``Surv(time, event)`` or ``Surv(start, stop, event)``; None if unclear."""
    named = arguments.named
    leading = arguments.leading

    has_start = "start" in named or len(named) + len(leading) == 3
    roles_in_order = ["start", "stop", "event"] if has_start else ["stop", "event"]
    unfilled_roles = [role for role in roles_in_order if role not in named]
    if len(leading) > len(unfilled_roles):
        return None
    if leading and "stop" in named and not has_start:  # as in Surv(a, time2=b)
        return None

    roles = named | dict(zip(unfilled_roles, leading))
    return roles if "stop" in roles else None


def _interval_censored_roles(arguments: _SurvArguments) -> dict[str, Code]:
    """The roles in a ``Surv()`` of type "left", "interval" or "interval2"."""
    variables = list(arguments.leading)
    for role in ("stop", "event"):
        if role in arguments.named:
            variables.append(arguments.named[role])

    roles = interval_roles(str(arguments.censoring_type), variables)
    if roles is None or "start" in arguments.named:
        raise FormulaError(
            "Write Surv(left, right, type='interval2'), or Surv(time, event, type='left'). For "
            "delayed entry, pass entry=."
        )
    return roles
