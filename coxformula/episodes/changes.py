"""The dated changes of each subject, and the values that the pieces of spells get from them.

As in R's ``tmerge``, a covariate that changes at the time t applies to the pieces that start at or
after t, and an event at t belongs to the piece that stops at t.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.messages import format_value, rows, warn
from coxformula.common.types import Array
from coxformula.episodes.events import column_without_events, is_event
from coxformula.episodes.pieces import Pieces
from coxformula.episodes.values import take_changes
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.table import Table
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, TimeGrid


@dataclass(frozen=True)
class Changes:
    """The changes that apply to some spell, and the times at which they cut the spells.

    Attributes
    ----------
    values : DataFrame, n_changes rows
        The new values, without the columns of the subject and the time.
    cuts : TimeGrid
        The distinct times of the changes, with a stratum for each subject.
    cut_index : ndarray, shape (n_changes,)
        The index of each change's time in that grid.
    """

    values: pd.DataFrame
    cuts: TimeGrid
    cut_index: Array

    @classmethod
    def read(
        cls,
        table: Table,
        *,
        id: str,
        time: str,
        subjects: Array,
        times: Array,
        n_subjects: int,
    ) -> Changes:
        """The changes in the user's table.

        Parameters
        ----------
        table : Table
        id, time : str
            The columns of the subject and the time.
        subjects : ndarray, shape (n_rows,)
            The code of each row's subject; -1 if the subject has no spell.
        times : ndarray, shape (n_rows,)
            Each row's time, on the time scale of the spells.
        n_subjects : int
        """
        values = table.to_frame().drop(columns=[id, time])
        is_used = subjects >= 0
        if len(values.columns) > 0:  # as in tmerge, a row without any value makes no cut
            is_used &= values.notna().any(axis=1).to_numpy()

        cuts, n_cuts_until = TimeGrid.with_indices(
            times[is_used], subjects[is_used], n_subjects, DEFAULT_TIME_TOL
        )
        changes = cls(values=values[is_used], cuts=cuts, cut_index=n_cuts_until - 1)
        changes._check_one_value_at_a_time(id)
        return changes

    def covariate_column(
        self, name: Hashable, pieces: Pieces, subjects: Array, spell_values: pd.Series | None
    ) -> pd.Series:
        """Each piece's value of a time-dependent covariate: the last one known at its start.

        Parameters
        ----------
        name : label
            A column of the changes.
        pieces : Pieces
        subjects : ndarray, shape (n_pieces,)
            The code of each piece's subject.
        spell_values : Series of length n_pieces, or None
            The value before the subject's first change. If it is None, that value is missing.
        """
        values = self.values[name]
        change_at_cut = self._change_at_each_cut(values.notna().to_numpy())

        # Find the last cut that has a value and comes before next_cut; -1 if there is none.
        cuts_with_value = np.flatnonzero(change_at_cut >= 0)
        n_earlier = np.searchsorted(cuts_with_value, pieces.next_cut)
        latest_cut = np.append(-1, cuts_with_value)[n_earlier]

        # The grid lists one subject after another, so that cut may be an earlier subject's.
        first_cut_of_subject = self.cuts.segments.bounds
        is_same_subject = latest_cut >= first_cut_of_subject[subjects]
        change_index = np.where(is_same_subject, change_at_cut[latest_cut], -1)
        return take_changes(values, change_index, spell_values)

    def event_column(
        self,
        name: str,
        pieces: Pieces,
        subjects: Array,
        *,
        spell_events: pd.Series | None,
        no_event: Hashable,
    ) -> pd.Series:
        """The event in which each piece ends: that of a change at its stop, or else its spell's.

        Parameters
        ----------
        name : str
            A column of the changes.
        pieces : Pieces
        subjects : ndarray, shape (n_pieces,)
            The code of each piece's subject.
        spell_events : Series of length n_pieces, or None
            The events that the pieces have from the spells' column of that name, if there is one.
        no_event : label
        """
        values = self.values[name]
        change_at_cut = self._change_at_each_cut(is_event(values, no_event))
        stops_at_a_cut = self.cuts.count_until(pieces.stop, subjects) > pieces.next_cut
        change_index = np.where(stops_at_a_cut, change_at_cut[pieces.next_cut], -1)

        n_events = np.count_nonzero(change_at_cut >= 0)
        n_events_in_spells = np.count_nonzero(change_index >= 0)
        if n_events_in_spells < n_events:
            warn(
                f"Some events of {name!r} lie outside their subject's spells, and are left out.",
                DataWarning,
            )

        if spell_events is None:
            spell_events = column_without_events(values, no_event, n_rows=len(change_index))
        merged_events = take_changes(values, change_index, spell_events)
        _check_no_event_is_lost(name, spell_events, merged_events, no_event)
        return merged_events

    def _change_at_each_cut(self, is_eligible: Array) -> Array:
        """The position of an eligible change at each cut, or -1; shape (n_cuts + 1,).

        ``is_eligible`` has the shape (n_changes,). The last entry of the result is always -1. It
        is read for the indices -1 and n_cuts, which lie before and after all cuts.
        """
        change_at_cut = np.full(len(self.cuts) + 1, -1)
        change_at_cut[self.cut_index[is_eligible]] = np.flatnonzero(is_eligible)
        return change_at_cut

    def _check_one_value_at_a_time(self, id: str) -> None:
        """Raise if a column has two different values for one subject and time."""
        n_values_by_cut = self.values.groupby(self.cut_index).nunique()
        for name, n_values in n_values_by_cut.items():
            if np.any(n_values > 1):
                is_conflicting = n_values.to_numpy()[self.cut_index] > 1
                raise DataError(
                    f"{name!r} has two values for one {id!r} and time, in "
                    f"{rows(self.values.index, is_conflicting)} of the changes. Keep one."
                )


def _check_no_event_is_lost(
    name: str, spell_events: pd.Series, merged_events: pd.Series, no_event: Hashable
) -> None:
    """Raise if an event of the changes has replaced a different one at the end of a spell."""
    event_rows = np.flatnonzero(is_event(spell_events, no_event))
    before = spell_events.to_numpy(dtype=object)[event_rows]
    after = merged_events.to_numpy(dtype=object)[event_rows]
    is_replaced = before != after
    if is_replaced.any():
        raise DataError(
            f"{name!r} has two events at one time: {format_value(before[is_replaced][0])} ends the "
            f"spell in {rows(spell_events.index, event_rows[is_replaced])}, and the changes have "
            f"{format_value(after[is_replaced][0])} then. Keep one, or set the two a little apart."
        )
