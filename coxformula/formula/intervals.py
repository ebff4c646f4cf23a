"""R's spellings of left- and interval-censored times, as code for each role.

Every spelling is first written as an interval (left, right] that holds the event, with an infinite
end where it is open:

    Surv(left, right, type="interval2")         (left, right]
    Surv(time, event, type="left")              event 1: exactly time; 0: (-inf, time]
    Surv(time, time2, event, type="interval")   event 0: (time, inf); 1: exactly time;
                                                2: (-inf, time]; 3: (time, time2]
"""

from __future__ import annotations

from coxformula.formula.functions import INDICATOR, INTERVAL
from coxformula.formula.lexer import Code

_N_ARGUMENTS = {"interval2": 2, "left": 2, "interval": 3}
INTERVAL_TYPES = tuple(_N_ARGUMENTS)

_INFINITY = "1e999"  # a literal, because a column could hide a name such as Inf


def interval_roles(censoring_type: str, arguments: list[Code]) -> dict[str, Code] | None:
    """The code for the roles "stop", "lower" and "event"; None for a wrong number of arguments.

    An event lies after ``lower``, and at or before ``stop``.
    """
    if len(arguments) != _N_ARGUMENTS[censoring_type]:
        return None

    left, right = _interval_ends(censoring_type, [f"({code.python})" for code in arguments])
    stop_argument = arguments[0] if censoring_type == "left" else arguments[1]
    labels = {
        "stop": stop_argument.label,
        "lower": arguments[0].label,
        "event": arguments[1].label,
    }
    return {
        role: Code(label, f"{INTERVAL}({role!r}, {left}, {right})")
        for role, label in labels.items()
    }


def _interval_ends(censoring_type: str, arguments: list[str]) -> tuple[str, str]:
    """The Python code of the interval's left and right ends, from that of the arguments."""
    if censoring_type == "interval2":
        left, right = arguments
        return left, right

    if censoring_type == "left":
        time, event = arguments
        left = f"ifelse({INDICATOR}({event}, 1), {time}, -{_INFINITY})"
        right = time
    else:
        time, time2, event = arguments
        code = f"{INDICATOR}({event}, 3)"
        left = f"ifelse({code} == 2, -{_INFINITY}, {time})"
        right = f"ifelse({code} == 0, {_INFINITY}, ifelse({code} == 3, {time2}, {time}))"

    # 0 * event carries NaN to both ends, so that a missing event drops the row. With one end
    # missing, the interval would count as open.
    return f"{left} + 0 * {event}", f"{right} + 0 * {event}"
