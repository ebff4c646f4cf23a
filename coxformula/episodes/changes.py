"""The dated changes of each subject, and the value that each piece of a spell gets from them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.messages import rows, show, warn
from coxformula.common.types import Array
from coxformula.episodes.events import is_event, without_events
from coxformula.episodes.pieces import Pieces
from coxformula.episodes.values import picked
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.table import Table
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, TimeGrid


@dataclass
class Changes:
    values: pd.DataFrame  # a row a change, without its subject and time
    grid: TimeGrid  # the distinct times of each subject's changes
    cut: Array  # each change's index in that grid

    @classmethod
    def of(
        cls, table: Table, keys: list[str], subjects: Array, times: Array, n_subjects: int
    ) -> Changes:
        """``keys`` are the columns of the subject and the time. A subject of -1 has no spell."""
        values = table.to_frame().drop(columns=keys)
        is_used = subjects >= 0
        if len(values.columns):  # as in tmerge, a row without any value makes no cut
            is_used &= values.notna().any(axis=1).to_numpy()
        grid, ends = TimeGrid.locating(
            times[is_used], subjects[is_used], n_subjects, DEFAULT_TIME_TOL
        )
        changes = cls(values[is_used], grid, ends - 1)
        changes._check_one_value_at_a_time(keys[0])
        return changes

    def _check_one_value_at_a_time(self, id: str) -> None:
        for name, counts in self.values.groupby(self.cut).nunique().items():
            if np.any(counts > 1):
                where = rows(self.values.index, counts.to_numpy()[self.cut] > 1)
                raise DataError(
                    f"{name!r} has two values for one {id!r} and time, in {where} of the changes. "
                    "Keep one."
                )

    def _change_at_each_cut(self, is_wanted: Array) -> Array:
        """For each time of the grid, the position of a wanted change then; -1 if there is none.

        One more entry of -1 stands for the time after all cuts.
        """
        positions = np.full(len(self.grid) + 1, -1)
        positions[self.cut[is_wanted]] = np.flatnonzero(is_wanted)
        return positions

    def covariate(
        self, name: Hashable, pieces: Pieces, subjects: Array, given: pd.Series | None
    ) -> pd.Series:
        """Each piece's last known value up to its start. Before the first, that of ``given``."""
        values = self.values[name]
        change_at = self._change_at_each_cut(values.notna().to_numpy())
        cuts_with_value = np.flatnonzero(change_at >= 0)
        n_earlier = np.searchsorted(cuts_with_value, pieces.next_cut)
        latest_cut = np.append(-1, cuts_with_value)[n_earlier]
        # The grid lists one subject after another, so that cut may be an earlier subject's.
        is_own = latest_cut >= self.grid.segments.bounds[subjects]
        return picked(values, np.where(is_own, change_at[latest_cut], -1), given)

    def event(
        self,
        name: str,
        pieces: Pieces,
        subjects: Array,
        given: pd.Series | None,
        no_event: Hashable,
    ) -> pd.Series:
        """The event at which each piece ends: one of the changes', or else that of ``given``."""
        values = self.values[name]
        change_at = self._change_at_each_cut(is_event(values, no_event))
        ends_at_a_cut = self.grid.count_until(pieces.stop, subjects) > pieces.next_cut
        source = np.where(ends_at_a_cut, change_at[pieces.next_cut], -1)
        if np.count_nonzero(source >= 0) < np.count_nonzero(change_at >= 0):
            warn(
                f"Some events of {name!r} lie outside their subject's spells, and are left out.",
                DataWarning,
            )
        if given is None:
            given = without_events(values, no_event, len(source))
        merged = picked(values, source, given)
        _check_no_event_is_lost(name, given, merged, no_event)
        return merged


def _check_no_event_is_lost(
    name: str, given: pd.Series, merged: pd.Series, no_event: Hashable
) -> None:
    had_event = np.flatnonzero(is_event(given, no_event))
    before = given.to_numpy(dtype=object)[had_event]
    after = merged.to_numpy(dtype=object)[had_event]
    is_replaced = before != after
    if is_replaced.any():
        raise DataError(
            f"{name!r} has two events at one time: {show(before[is_replaced][0])} ends the spell "
            f"in {rows(given.index, had_event[is_replaced])}, and the changes have "
            f"{show(after[is_replaced][0])} then. Keep one, or set the two a little apart."
        )
