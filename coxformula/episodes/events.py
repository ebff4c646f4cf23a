"""Reading and filling a column of events.

An event column says what happens at each row's stop time. One of its values, called ``no_event``
throughout this package, says that nothing does. Every other value is an event or a cause.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from coxformula.common.types import Array


def is_event(values: pd.Series, no_event: Hashable) -> Array:
    """Whether each row ends in an event, shape (n_rows,). A missing value is no event."""
    return (values.notna() & ~values.isin([no_event])).to_numpy(dtype=bool)


def events_of_pieces(
    spell_events: pd.Series, no_event: Hashable, spell_index: Array, is_last: Array
) -> pd.Series:
    """An event column for the pieces, in which only a spell's last piece keeps its event.

    A missing event stays missing in all the spell's pieces, so that a fit drops the same time at
    risk as it would without the cuts.

    Parameters
    ----------
    spell_events : Series, length n_spells
    no_event : label
    spell_index : ndarray, shape (n_pieces,)
        The position of each piece's spell.
    is_last : ndarray, shape (n_pieces,)
        Whether each piece is the last of its spell.
    """
    spell_events = _widen_to_hold(spell_events, no_event)
    piece_events = spell_events.take(spell_index).reset_index(drop=True)
    piece_events[~is_last & piece_events.notna().to_numpy()] = no_event
    return piece_events


def column_without_events(like: pd.Series, no_event: Hashable, n_rows: int) -> pd.Series:
    """A column in which every row is ``no_event``, with a dtype that also holds ``like``."""
    dtype = _widen_to_hold(like, no_event).dtype
    return pd.Series(no_event, index=range(n_rows), dtype=dtype)


def mark_codes_one_and_two(episodes: pd.DataFrame, no_event_values: Mapping[str, Hashable]) -> None:
    """Turn each event column that is coded 1 and 2 into an ordered category, in place.

    In R's coding, 1 is a censoring and 2 an event. A slice of the pieces may have no 2 left in it.
    The category still lists both codes, so that such a slice is not read as all events.
    """
    for name, no_event in no_event_values.items():
        column = episodes[name]
        if no_event == 1 and column.dtype.kind in "iuf" and column.dropna().isin([1, 2]).all():
            episodes[name] = pd.Categorical(column.astype(float), categories=[1, 2], ordered=True)


def _widen_to_hold(values: pd.Series, label: Hashable) -> pd.Series:
    """The same values, in a dtype that can also hold the label."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if label in values.dtype.categories:
            return values
        return values.cat.add_categories([label])

    if _dtype_holds(values, label):
        return values
    return values.astype(object)


def _dtype_holds(values: pd.Series, label: Hashable) -> bool:
    """Whether the label can certainly be written into a column that is not categorical."""
    if values.dtype.kind == "b":
        return isinstance(label, bool | np.bool_)
    if values.dtype.kind in "iuf":
        if isinstance(label, str):
            return False
        # Any other number might be out of the dtype's range, unless the column has it already.
        return label in (0, 1) or bool(values.isin([label]).any())
    return isinstance(label, str)
