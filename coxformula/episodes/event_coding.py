"""Which value of an event column means that nothing happened.

That value is written into every piece that does not end in an event. It is usually 0. The user
can name another with ``censored=``, but there is one such argument for all the event columns, which
may be coded in different ways. The rules here decide to which columns it applies.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping

import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.dtypes import read_column
from coxformula.frames.labels import other_spellings, report_absent_censored, sounds_censored
from coxformula.frames.levels import find_levels
from coxformula.frames.roles import check_spellings


def no_event_values_of_spells(
    spells: pd.DataFrame,
    event_names: list[str],
    *,
    censored: Hashable,
    recorded_values: Mapping[str, Hashable],
    change_events: Collection[pd.Series] = (),
) -> dict[str, Hashable]:
    """For each event column of the spells, the value that means no event.

    Parameters
    ----------
    spells : DataFrame
    event_names : list of str
    censored : label or None
        The user's argument. It applies to each column that has no recorded value, except to a
        column of numbers beside another column that it fits better.
    recorded_values : dict
        The values that an earlier merge or split chose. They are kept, and are in the result
        whether or not ``event_names`` lists their columns.
    change_events : collection of Series
        The event columns of the changes, for which ``censored`` may be meant.
    """
    levels_by_name = {name: _levels(spells[name]) for name in [*event_names, *recorded_values]}

    no_event_values = dict(recorded_values)
    for name in event_names:
        if name in recorded_values:
            continue
        levels = levels_by_name[name]
        other_levels = [levels_by_name[other] for other in levels_by_name if other != name]
        other_levels += [_levels(column) for column in change_events]

        if censored is None or _is_meant_for_another_column(censored, levels, other_levels):
            no_event_values[name] = _default_no_event(name, levels)
        else:
            no_event_values[name] = _no_event_from_censored(name, levels, censored)
    return no_event_values


def no_event_value_of_changes(
    values: pd.Series, censored: Hashable, spells_use_censored: bool
) -> Hashable:
    """The value that means no event, in an event column that only the changes have.

    The changes may list nothing but events, so the value need not occur in the column.
    ``spells_use_censored`` says that ``censored`` already codes an event column of the spells.
    """
    name = str(values.name)
    levels = _levels(values)

    if _is_flag(levels):  # it keeps its coding, also beside spells that are coded 1 and 2
        return False if levels.dtype == bool else 0
    if _is_text(levels):
        label = 0 if censored is None else censored
        return _no_event_among_text(name, levels, label)
    if censored is None:
        return 0

    position = _position_of(censored, levels)
    if position < 0:
        if isinstance(censored, str) or 0 in levels:
            return 0
        return censored

    if spells_use_censored and censored != 0:
        warn(
            f"censored={censored!r} is applied to the spells' event, and also to {name!r}, whose "
            f"changes with that value are no events. To code {name!r} in another way, or to "
            "confirm this, merge it in a second call with its own censored=.",
            DataWarning,
        )
    return levels[position]


def _default_no_event(name: str, levels: pd.Index) -> Hashable:
    """The value that means no event where the user has named none: False, 0, or R's 1."""
    if levels.dtype == bool:
        return False

    position_of_zero = _position_of(0, levels)
    if position_of_zero >= 0 and not _any_sounds_censored(levels):
        return levels[position_of_zero]

    if _is_text(levels):
        raise DataError(
            f"The event {name!r} holds text: {format_values(levels, 8)}. Name the value that means "
            "no event with censored=."
        )

    codes = set(levels.tolist())
    if 2 in codes and codes <= {1, 2}:
        warn(
            f"The event {name!r} is coded 1 and 2, and is read as R does: 2 is an event and 1 is "
            "censored. Pass censored=1 to confirm it, or censored=0 if 1 and 2 are both causes.",
            DataWarning,
        )
        return 1

    every_spell_has_event_one = codes <= {1}
    if not every_spell_has_event_one:
        warn(
            f"The event {name!r} has the values {format_values(sorted(codes), 8)}, and no 0. The "
            "pieces without an event get 0. If one of those values means no event, pass it as "
            "censored=.",
            DataWarning,
        )
    return 0


def _no_event_from_censored(name: str, levels: pd.Index, censored: Hashable) -> Hashable:
    """The value ``censored``, as an event column of the spells spells it.

    A value that the column never holds is reported, as it would become one more cause.
    """
    position = _position_of(censored, levels)
    if position >= 0:
        check_spellings(name, levels, no_event=censored)
        return levels[position]

    # Among numbers, 0 is the usual code, and the only way to say that 1 and 2 are both causes.
    if censored != 0 or _is_text(levels):
        remedy = "if every spell ends in an event, make it a category of the column"
        report_absent_censored(name, levels.tolist(), censored, remedy)
    return censored


def _no_event_among_text(name: str, levels: pd.Index, censored: Hashable) -> Hashable:
    """The value ``censored``, as a text column of the changes spells it.

    Its absence is reported only if one of the column's values seems to be meant.
    """
    position = _position_of(censored, levels)
    if position >= 0:
        check_spellings(name, levels, no_event=censored)
        return levels[position]

    if _any_sounds_censored(levels) or other_spellings(censored, levels):
        remedy = "drop the changes that are no event"
        report_absent_censored(name, levels.tolist(), censored, remedy)
    return censored


def _is_meant_for_another_column(
    censored: Hashable, levels: pd.Index, other_levels: list[pd.Index]
) -> bool:
    """Whether a column of numbers keeps its coding, because ``censored`` fits another column.

    For example, a 0/1 column keeps its coding beside a 1/2 column under ``censored=1``, and beside
    a column of text under ``censored="none"``.
    """
    if _is_text(levels):
        return False
    if _position_of(censored, levels) >= 0 and set(levels) != {0, 1}:
        return False
    return any(_fits_column(censored, other) for other in other_levels)


def _fits_column(censored: Hashable, levels: pd.Index) -> bool:
    """Whether ``censored`` could be meant for a column with these levels.

    Any text fits a column of text. Otherwise the column must hold the value, and be no 0/1 flag.
    """
    if isinstance(censored, str) and _is_text(levels):
        return True
    return _position_of(censored, levels) >= 0 and not _is_flag(levels)


def _levels(values: pd.Series) -> pd.Index:
    """The levels of a column, without the missing value."""
    column = read_column(values, str(values.name))
    return column.without_missing().as_category().levels


def _position_of(label: Hashable, levels: pd.Index) -> int:
    """The label's position among the levels, or -1. The number 0 also matches the text "0"."""
    positions = find_levels(levels, pd.Index([label]), by_text=True)
    return int(positions[0])


def _is_flag(levels: pd.Index) -> bool:
    """Whether there is no level but 0 and 1, or False and True."""
    return set(levels) <= {0, 1}


def _is_text(levels: pd.Index) -> bool:
    return any(isinstance(level, str) for level in levels)


def _any_sounds_censored(levels: pd.Index) -> bool:
    return any(sounds_censored(level) for level in levels)
