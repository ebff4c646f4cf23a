"""Which columns of the spells are events, where the user has not said.

A covariate is copied to every piece of its spell, and an event belongs to the last piece only. An
event that is mistaken for a covariate would be counted once for each piece, so a doubtful guess
comes with a warning.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np

from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.episodes.events import is_event
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.table import Table

USUAL_EVENT_NAMES = ("event", "status")

_SOUNDS_LIKE_AN_EVENT = re.compile(
    r"event|status|dead|death|died|fail|delta|cens|cause|outcome|relapse", re.IGNORECASE
)
# Over fewer censored spells than this, a covariate could well be constant by chance.
_MIN_CENSORED_SPELLS = 5


def guess_event_columns(spells: Table) -> list[str]:
    """The column "event", or else "status"; or both, if "status" restates "event"."""
    names = [name for name in USUAL_EVENT_NAMES if name in spells]
    if not names:
        raise DataError(
            "Name the spells' event with event=, so that only their last piece keeps it; or pass "
            "event=[]."
        )
    if len(names) == 2 and not _restates_event(spells, name="status", event="event"):
        return ["event"]
    return names


def warn_of_other_events(
    spells: Table,
    *,
    no_event_values: Mapping[str, Hashable],
    accounted_for: Collection[str],
    has_several_spells: bool,
) -> None:
    """Warn if the guess of the event columns may be wrong.

    Parameters
    ----------
    spells : Table
    no_event_values : dict
        For each column that is taken to be an event, the value that means no event.
    accounted_for : collection of str
        Columns whose role is known, and which are therefore not suspected.
    has_several_spells : bool
        Whether any subject has more than one spell.
    """
    event_names = list(no_event_values)
    frame = spells.to_frame()
    has_event = np.zeros(len(frame), dtype=bool)
    for name, no_event in no_event_values.items():
        has_event |= is_event(frame[name], no_event)

    # "status" is as often a covariate's name, and any flag on several spells may be an event.
    suspects_any_flag = event_names == ["status"] or has_several_spells
    suspects = []
    for name in spells.names:
        if name in event_names or name in accounted_for:
            continue
        if _could_be_an_event(spells, name, has_event, suspects_any_flag):
            suspects.append(name)

    if suspects:
        warn(
            f"The spells' event is taken to be {format_values(event_names)}, and "
            f"{format_values(suspects)} is copied to every piece, as a covariate. Confirm that "
            f"with event={event_names!r}, or list all the columns of events in event=.",
            DataWarning,
        )
    elif event_names == ["event", "status"] and "status" not in accounted_for:
        warn(
            "Both 'event' and 'status' are taken to be the spells' event, as they agree. Confirm "
            "that with event=['event', 'status'], or pass event='event'.",
            DataWarning,
        )


def _restates_event(spells: Table, name: str, event: str) -> bool:
    """Whether one value of the column ``name`` marks exactly the rows where ``event`` is 0.

    A column of causes beside a 0/1 event is of this kind.
    """
    frame = spells.to_frame()
    is_censored = frame[event].isin([0]).to_numpy()
    censored_values = frame[name][is_censored].unique()
    if len(censored_values) != 1 or is_censored.all():
        return False

    values_at_events = frame[name][~is_censored]
    return not values_at_events.isin(censored_values).any()


def _could_be_an_event(spells: Table, name: str, has_event: Array, suspects_any_flag: bool) -> bool:
    """Whether a column looks like an event.

    It does if its name sounds like one; if it varies only among the spells that end in an event,
    which ``has_event`` marks; or, under ``suspects_any_flag``, if its values are 0 and 1.
    """
    try:
        column = spells.column(name)
    except DataError:  # a column of lists or the like is no event
        return False
    if _SOUNDS_LIKE_AN_EVENT.search(name) and column.kind not in ("date", "duration"):
        return True

    column = column.as_category()
    codes_when_censored = column.values[~has_event]
    is_constant_when_censored = (
        len(codes_when_censored) >= _MIN_CENSORED_SPELLS and np.ptp(codes_when_censored) == 0
    )
    varies = np.ptp(column.values) > 0
    if is_constant_when_censored and varies:
        return True

    return suspects_any_flag and set(column.levels) == {0, 1}
