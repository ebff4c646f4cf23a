"""The event columns of spells: which they are, and what stands in them where nothing happens."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.common.types import Array
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.dtypes import read_column
from coxformula.frames.labels import other_spellings, report_absent_censored, sounds_censored
from coxformula.frames.levels import find_levels
from coxformula.frames.roles import check_spellings
from coxformula.frames.table import Table

USUAL_EVENT_NAMES = ("event", "status")
_SOUNDS_LIKE_AN_EVENT = re.compile(
    r"event|status|dead|death|died|fail|delta|cens|cause|outcome|relapse", re.IGNORECASE
)


def guess_event_columns(spells: Table) -> list[str]:
    """The column "event", or else "status"; or both, if one restates the other."""
    names = [name for name in USUAL_EVENT_NAMES if name in spells]
    if not names:
        raise DataError(
            "Name the spells' event with event=, so that only their last piece keeps it; or pass "
            "event=[]."
        )
    if len(names) == 2 and not _restates(spells, "status", "event"):
        return ["event"]
    return names


def warn_of_other_events(
    spells: Table,
    *,
    no_event: Mapping[str, Hashable],
    accounted_for: Collection[str],
    has_several_spells: bool,
) -> None:
    """Where the user did not name the event columns: could another be one, too?

    ``no_event`` has an entry for each column that is taken to be one.
    """
    taken = list(no_event)
    frame = spells.to_frame()
    has_event = np.zeros(len(frame), dtype=bool)
    for name in taken:
        has_event |= is_event(frame[name], no_event[name])
    # "status" is as often a covariate's name, and any flag on several spells may be an event.
    suspects_any_flag = taken == ["status"] or has_several_spells
    others = [
        name
        for name in spells.names
        if name not in taken
        and name not in accounted_for
        and _could_be_an_event(spells, name, has_event, suspects_any_flag)
    ]
    if others:
        warn(
            f"The spells' event is taken to be {few(taken)}, and {few(others)} is copied to every "
            f"piece, as a covariate. Confirm that with event={taken!r}, or list all the columns "
            "of events in event=.",
            DataWarning,
        )
    elif taken == ["event", "status"] and "status" not in accounted_for:
        warn(
            "Both 'event' and 'status' are taken to be the spells' event, as they agree. Confirm "
            "that with event=['event', 'status'], or pass event='event'.",
            DataWarning,
        )


def _restates(spells: Table, name: str, event: str) -> bool:
    """Whether a column, like a cause, has one value just where the 0/1 event is 0."""
    frame = spells.to_frame()
    is_censored = frame[event].isin([0]).to_numpy()
    when_censored = frame[name][is_censored].unique()
    if len(when_censored) != 1 or is_censored.all():
        return False
    return not frame[name][~is_censored].isin(when_censored).any()


def _could_be_an_event(spells: Table, name: str, has_event: Array, suspects_any_flag: bool) -> bool:
    """By its name; by varying only where there is an event; or by being a 0/1 flag."""
    try:
        column = spells.column(name)
    except DataError:  # lists and the like are no events
        return False
    if _SOUNDS_LIKE_AN_EVENT.search(name) and column.kind not in ("date", "duration"):
        return True
    column = column.as_category()
    without_event = column.values[~has_event]
    is_constant_without_event = len(without_event) >= 5 and np.ptp(without_event) == 0
    varies = np.ptp(column.values) > 0
    if is_constant_without_event and varies:
        return True
    return suspects_any_flag and set(column.levels) == {0, 1}


def spell_no_event_values(
    spells: pd.DataFrame,
    events: list[str],
    censored: Hashable,
    remembered: Mapping[str, Hashable],
    others: Collection[pd.Series] = (),
) -> dict[str, Hashable]:
    """For each event column of the spells, the value that means no event.

    A column whose value is ``remembered`` keeps it. ``censored`` is for the other columns, except
    for one of numbers beside a column that it fits better. ``others`` are the changes' events.
    """
    levels = {name: _levels(spells[name]) for name in [*events, *remembered]}
    no_event = dict(remembered)
    for name in events:
        if name in remembered:
            continue
        beside = [levels[other] for other in levels if other != name]
        beside += [_levels(values) for values in others]
        if censored is None or _is_meant_for_another(censored, levels[name], beside):
            no_event[name] = _default_no_event(name, levels[name])
        else:
            no_event[name] = _checked_censored(name, levels[name], censored)
    return no_event


def _checked_censored(name: str, levels: pd.Index, censored: Hashable) -> Hashable:
    """As the column spells it. A value that it never holds would become one more cause."""
    position = _place_of(censored, levels)
    if position >= 0:
        check_spellings(name, levels, no_event=censored)
        return levels[position]
    # Among numbers, 0 is the usual code, and the only way to say that 1 and 2 are both causes.
    if censored != 0 or _is_text(levels):
        remedy = "if every spell ends in an event, make it a category of the column"
        report_absent_censored(name, levels.tolist(), censored, remedy)
    return censored


def change_no_event_value(
    values: pd.Series, censored: Hashable, spells_use_censored: bool
) -> Hashable:
    """For an event column that only the changes have. It may list just the events.

    ``spells_use_censored`` says that ``censored`` is already the code of a column of the spells.
    """
    name = str(values.name)
    levels = _levels(values)
    if set(levels) <= {0, 1}:  # a flag keeps its coding, also beside spells coded 1 and 2
        return False if levels.dtype == bool else 0
    if _is_text(levels):
        return _no_event_among_text(name, levels, 0 if censored is None else censored)
    if censored is None:
        return 0
    if _place_of(censored, levels) < 0:
        can_fill = not isinstance(censored, str) and 0 not in levels
        return censored if can_fill else 0
    if spells_use_censored and censored != 0:
        warn(
            f"censored={censored!r} is applied to the spells' event, and also to {name!r}, whose "
            f"changes with that value are no events. To code {name!r} in another way, or to "
            "confirm this, merge it in a second call with its own censored=.",
            DataWarning,
        )
    return levels[_place_of(censored, levels)]


def _no_event_among_text(name: str, levels: pd.Index, censored: Hashable) -> Hashable:
    position = _place_of(censored, levels)
    if position >= 0:
        check_spellings(name, levels, no_event=censored)
        return levels[position]
    if any(map(sounds_censored, levels)) or other_spellings(censored, levels):
        remedy = "drop the changes that are no event"
        report_absent_censored(name, levels.tolist(), censored, remedy)
    return censored


def _is_meant_for_another(censored: Hashable, levels: pd.Index, beside: list[pd.Index]) -> bool:
    """Whether a column of numbers keeps its own coding, as ``censored`` fits one beside it.

    So 0/1 keeps its coding beside 1/2 under ``censored=1``, and beside text under "none".
    """
    if _is_text(levels):
        return False
    if _place_of(censored, levels) >= 0 and set(levels) != {0, 1}:
        return False
    return any(_fits(censored, other) for other in beside)


def _fits(censored: Hashable, levels: pd.Index) -> bool:
    """Text fits a column of text. A number fits a column that holds it, other than a 0/1 flag."""
    if isinstance(censored, str) and _is_text(levels):
        return True
    is_flag = set(levels) <= {0, 1}
    return _place_of(censored, levels) >= 0 and not is_flag


def _levels(values: pd.Series) -> pd.Index:
    column = read_column(values, str(values.name))
    return column.known().as_category().levels


def _is_text(levels: pd.Index) -> bool:
    return any(isinstance(level, str) for level in levels)


def _place_of(label: Hashable, levels: pd.Index) -> int:
    return int(find_levels(levels, pd.Index([label]), by_text=True)[0])


def _default_no_event(name: str, levels: pd.Index) -> Hashable:
    if levels.dtype == bool:
        return False
    if _place_of(0, levels) >= 0 and not any(map(sounds_censored, levels)):
        return levels[_place_of(0, levels)]
    if _is_text(levels):
        raise DataError(
            f"The event {name!r} holds text: {few(levels, 8)}. Name the value that means no event "
            "with censored=."
        )
    codes = set(levels.tolist())
    if 2 in codes and codes <= {1, 2}:
        warn(
            f"The event {name!r} is coded 1 and 2, and is read as R does: 2 is an event and 1 is "
            "censored. Pass censored=1 to confirm it, or censored=0 if 1 and 2 are both causes.",
            DataWarning,
        )
        return 1
    if codes - {1}:
        warn(
            f"The event {name!r} has the values {few(sorted(codes), 8)}, and no 0. The pieces "
            "without an event get 0. If one of those values means no event, pass it as censored=.",
            DataWarning,
        )
    return 0


def is_event(values: pd.Series, no_event: Hashable) -> Array:
    return (values.notna() & ~values.isin([no_event])).to_numpy(dtype=bool)


def on_last_pieces(
    values: pd.Series, no_event: Hashable, spell: Array, is_last: Array
) -> pd.Series:
    """The column for the pieces, of which only each spell's last keeps the event.

    An unknown event stays unknown in all pieces, so that a fit drops the same time at risk as it
    would without the cuts.
    """
    pieces = _able_to_hold(values, no_event).take(spell).reset_index(drop=True)
    pieces[~is_last & pieces.notna().to_numpy()] = no_event
    return pieces


def mark_codes_one_and_two(pieces: pd.DataFrame, no_event: Mapping[str, Hashable]) -> None:
    """Turn each event column that is coded 1 and 2 into an ordered category of those values.

    A slice of the pieces may have no 2 left in it, and must not then be read as all events.
    """
    for name, value in no_event.items():
        column = pieces[name]
        if value == 1 and column.dtype.kind in "iuf" and column.dropna().isin([1, 2]).all():
            pieces[name] = pd.Categorical(column.astype(float), [1, 2], ordered=True)


def without_events(like: pd.Series, no_event: Hashable, n_rows: int) -> pd.Series:
    """A column in which nothing happens, of the dtype of another."""
    dtype = _able_to_hold(like, no_event).dtype
    return pd.Series(no_event, index=range(n_rows), dtype=dtype)


def _able_to_hold(values: pd.Series, label: Hashable) -> pd.Series:
    """The same values, in a dtype that also takes the label."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values if label in values.dtype.categories else values.cat.add_categories([label])
    if values.dtype.kind == "b":
        fits = isinstance(label, bool | np.bool_)
    elif values.dtype.kind in "iuf":
        fits = not isinstance(label, str) and (label in (0, 1) or bool(values.isin([label]).any()))
    else:
        fits = isinstance(label, str)
    return values if fits else values.astype(object)
