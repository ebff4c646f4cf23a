"""The event indicator: which value marks an event, and whether censored rows were lost."""

from __future__ import annotations

from coxformula.common.messages import count, warn
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.rows import MISSING
from coxformula.design.summary import DataSummary
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.frames import roles


def learn_event_code(
    formula: BoundFormula, summary: DataSummary, needs_events: bool
) -> tuple[int, int]:
    """The value of the indicator that marks an event (1, or 2 as in R), and the number of events.

    Without an indicator, every row is an event. If ``needs_events``, data with none are refused.
    """
    if "event" not in formula.roles:
        return 1, summary.n_rows

    event = formula.roles["event"]
    event_code = roles.event_code(event.label, set(summary.events), summary.events_anywhere)
    n_events = summary.events[event_code]
    if n_events == 0 and needs_events:
        raise DataError(
            f"There are no events: {event.label!r} marks all {summary.n_rows:,} rows in use as "
            f"censored. Check its coding. {summary.describe_dropped_rows()}".strip()
        )

    if "lower" not in formula.roles:  # with intervals, the indicator is derived from their ends
        if n_events == summary.n_rows:
            _warn_if_censorings_are_lost(event, summary)
        else:
            _warn_of_blank_causes(event, formula.roles["stop"], summary)
    return event_code, n_events


def _warn_if_censorings_are_lost(event: Expression, summary: DataSummary) -> None:
    """Where every row in use is an event, warn of two mistakes that can cause that."""
    if summary.dropped[MISSING]:
        warn(
            "No row in use is censored. If a column is blank for the censored rows, they "
            f"were all dropped. {summary.describe_dropped_rows()}",
            DataWarning,
        )
    elif "!=" in event.python or "not in" in event.python:
        warn(
            f"No row in use is censored: {event.label!r} holds in every row. Check that the "
            "value it excludes is the one that marks a censoring.",
            DataWarning,
        )


def _warn_of_blank_causes(event: Expression, stop: Expression, summary: DataSummary) -> None:
    """Warn if an event such as ``cause == 1`` is computed from a column with blanks.

    The blanks may be the censorings. Their loss would go unnoticed, because the rows of the other
    causes still count as censored.
    """
    is_plain_column = event.program.bare_name is not None
    was_reported = event.label in summary.undefined
    if is_plain_column or was_reported:
        return

    sources = [name for name in event.required_columns if name not in stop.columns]
    n_blank = max(summary.missing_counts[name] for name in [*sources, event.label])
    if n_blank:
        warn(
            f"The event {event.label!r} is computed from a blank in {count(n_blank, 'row')}, "
            "dropped as missing. If a blank means no event, first fill it with a code for that.",
            DataWarning,
        )
