"""What a table of episodes remembers of how it was made, so that it can be cut again.

As R's ``tmerge`` does, it keeps the names of its times and events. They stand in the frame's
``attrs``, as plain values, which pandas hands on to copies and slices. The user may have changed
a column since, so the record also holds enough to notice that.
"""

from __future__ import annotations

import base64
from collections.abc import Collection, Hashable, Mapping
from dataclasses import asdict, dataclass, field

import numpy as np
import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.common.types import Array
from coxformula.episodes.events import is_event
from coxformula.exceptions import DataWarning
from coxformula.frames.labels import plain_spelling

_KEY = "coxformula.episodes"
_MOST_HASHES = 2000  # for one column


@dataclass
class EventColumn:
    """The coding of one event column, and hashes by which its events can be recognised.

    To keep the record small, only the hashes that are multiples of ``one_in`` are kept. Any subset
    of the rows picks its own sample by the same rule.
    """

    no_event: Hashable
    one_in: int
    hashes: str  # in base 64

    @classmethod
    def of(cls, values: pd.Series, times: pd.DataFrame, no_event: Hashable) -> EventColumn:
        hashes = _hashes_of_events(values, times, no_event)
        one_in = len(hashes) // _MOST_HASHES + 1
        text = base64.b64encode(hashes[hashes % one_in == 0].tobytes()).decode()
        if isinstance(no_event, np.generic):  # to_parquet writes JSON, which has no NumPy numbers
            no_event = no_event.item()
        return cls(no_event, one_in, text)

    def recognises(self, values: pd.Series, times: pd.DataFrame) -> bool:
        """A subset or a censoring takes events away. A recoding or a lag makes new ones."""
        hashes = _hashes_of_events(values, times, self.no_event)
        known = np.frombuffer(base64.b64decode(self.hashes), "<u4")
        return bool(np.isin(hashes[hashes % self.one_in == 0], known).all())


@dataclass
class EpisodeRecord:
    """What still holds of a frame's record, and what has become of its event columns."""

    start: str | None = None
    stop: str | None = None
    origin: float | None = None  # days from 1970 to time 0, where the times were dates
    has_zone: bool = False
    total_of_stops: float = 0.0
    no_event: dict[str, Hashable] = field(default_factory=dict)  # by intact event column
    changed_events: list[str] = field(default_factory=list)  # these hold other things now
    lost_events: list[str] = field(default_factory=list)  # dropped or renamed
    covariates: list[str] = field(default_factory=list)  # all that were no event columns
    new_columns: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, frame: pd.DataFrame) -> EpisodeRecord:
        """The record is empty if the frame has none."""
        stored = frame.attrs.get(_KEY)
        if stored is None:
            return cls()
        times = [stored["start"], stored["stop"]]
        has_times = all(name in frame for name in times)

        no_event = {}
        changed_events = []
        lost_events = []
        for name, fields in stored["events"].items():
            column = EventColumn(**fields)
            if name not in frame:
                lost_events.append(name)
            elif has_times and column.recognises(frame[name], frame[times]):
                no_event[name] = column.no_event
            else:
                changed_events.append(name)

        known = {*stored["covariates"], *stored["events"]}
        return cls(
            start=stored["start"] if has_times else None,
            stop=stored["stop"] if has_times else None,
            origin=stored["origin"] if has_times else None,
            has_zone=stored["has_zone"],
            total_of_stops=stored["total_of_stops"],
            no_event=no_event,
            changed_events=changed_events,
            lost_events=lost_events,
            covariates=stored["covariates"],
            new_columns=[str(name) for name in frame if str(name) not in known],
        )

    def has_same_times(self, stop: Array) -> bool:
        return bool(np.isclose(np.nansum(stop), self.total_of_stops, rtol=1e-12, atol=0))

    def warn_of_copied_events(self, in_use: Collection[str]) -> list[str]:
        """Name the columns that may hold the record's events, and are not in use as such."""
        changed = [name for name in self.changed_events if name not in in_use]
        if changed:
            warn(
                f"{few(changed)} held events when these rows were made, and its values or times "
                "have changed since. It is copied to every piece, as a covariate. If it still "
                "holds events, list it in event=; if not, rename it.",
                DataWarning,
            )
        unexplained = [name for name in self.new_columns if name not in in_use]
        # A new column that is in use stands for one that was lost, under its new name.
        renamed = [name for name in self.new_columns if name in in_use]
        if not unexplained or len(renamed) >= len(self.lost_events):
            return changed
        warn(
            f"{few(self.lost_events)} held events when these rows were made, and is gone. The new "
            f"column {few(unexplained)} is copied to every piece, as a covariate. If it holds "
            "those events, list it in event=.",
            DataWarning,
        )
        return [*changed, *unexplained]


def _hashes_of_events(values: pd.Series, times: pd.DataFrame, no_event: Hashable) -> Array:
    """One for each distinct start, stop and value of an event, whatever the columns' dtypes."""
    happens = is_event(values, no_event)
    codes, causes = pd.factorize(values[happens])
    spellings = [
        plain_spelling(int(cause) if isinstance(cause, bool | np.bool_) else cause)
        for cause in causes
    ]
    hashes = pd.util.hash_array(np.array(spellings, dtype=object))[codes]
    for _, column in times[happens].items():
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(numbers))
    return np.unique(hashes.astype("<u4"))


def remember(
    frame: pd.DataFrame,
    *,
    start: str,
    stop: str,
    no_event: Mapping[str, Hashable],
    origin: float | None,
    has_zone: bool,
) -> None:
    """Write the record of a frame that was just made."""
    times = frame[[start, stop]]
    events = {name: EventColumn.of(frame[name], times, value) for name, value in no_event.items()}
    stored = {
        "start": start,
        "stop": stop,
        "origin": origin,
        "has_zone": has_zone,
        "total_of_stops": float(frame[stop].sum()),
        "events": {name: asdict(column) for name, column in events.items()},
        "covariates": [str(name) for name in frame if name not in events],
    }
    frame.attrs = frame.attrs | {_KEY: stored}
