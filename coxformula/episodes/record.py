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
_MOST_HASHES = 2000  # for one column; of more events, only a part is checked


@dataclass
class EpisodeRecord:
    start: str | None = None
    stop: str | None = None
    no_event: dict[str, Hashable] = field(default_factory=dict)  # by event column
    origin: float | None = None  # days from 1970 to time 0, where the times were dates
    has_zone: bool = False
    columns: list[str] = field(default_factory=list)
    total_of_stops: float = 0.0
    # For each event column: the hashes of its events that are multiples of a number, as text.
    hashes: dict[str, tuple[int, str]] = field(default_factory=dict)
    changed: list[str] = field(default_factory=list)  # event columns that hold other things now

    @classmethod
    def read(cls, frame: pd.DataFrame) -> EpisodeRecord:
        """The frame's record, as far as it still holds; an empty one if there is none."""
        record = cls(**frame.attrs.get(_KEY, {}))
        if record.start not in frame or record.stop not in frame:
            record.start = record.stop = record.origin = None
        present = [name for name in record.no_event if name in frame]
        record.changed = [name for name in present if not record._has_only_its_events(frame, name)]
        kept = [name for name in present if name not in record.changed]
        record.no_event = {name: record.no_event[name] for name in kept}
        return record

    def _has_only_its_events(self, frame: pd.DataFrame, name: str) -> bool:
        """A subset or a censoring takes events away. A recoding or a lag makes new ones."""
        if self.start is None or self.stop is None:
            return False
        divisor, text = self.hashes[name]
        hashes = _hashes_of_events(frame, [self.start, self.stop], name, self.no_event[name])
        known = np.frombuffer(base64.b64decode(text), "<u4")
        return bool(np.isin(hashes[hashes % divisor == 0], known).all())

    def has_same_times(self, stop: Array) -> bool:
        return bool(np.isclose(np.nansum(stop), self.total_of_stops, rtol=1e-12, atol=0))

    def warn_of_changed_columns(self, events: Collection[str]) -> None:
        names = [name for name in self.changed if name not in events]
        if names:
            warn(
                f"{few(names)} held events when these rows were made, and its values or times "
                "have changed since. It is copied to every piece, as a covariate. If it still "
                "holds events, list it in event=; if not, rename it.",
                DataWarning,
            )


def _hashes_of_events(
    frame: pd.DataFrame, times: list[str], name: str, no_event: Hashable
) -> Array:
    """One for each distinct start, stop and value of an event, whatever the column's dtype."""
    events = frame.loc[is_event(frame[name], no_event), [*times, name]]
    codes, values = pd.factorize(events[name])
    spellings = np.array(
        [plain_spelling(int(v) if isinstance(v, bool | np.bool_) else v) for v in values],
        dtype=object,
    )
    hashes = pd.util.hash_array(spellings)[codes]
    for column in times:
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(events[column].to_numpy()))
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
    record = EpisodeRecord(
        start=start,
        stop=stop,
        origin=origin,
        has_zone=has_zone,
        columns=[str(name) for name in frame],
        total_of_stops=float(frame[stop].sum()),
    )
    for name, value in no_event.items():
        # to_parquet writes the attributes as JSON, which has no NumPy numbers.
        record.no_event[name] = value.item() if isinstance(value, np.generic) else value
        hashes = _hashes_of_events(frame, [start, stop], name, value)
        divisor = len(hashes) // _MOST_HASHES + 1
        text = base64.b64encode(hashes[hashes % divisor == 0].tobytes()).decode()
        record.hashes[name] = divisor, text
    frame.attrs = frame.attrs | {_KEY: asdict(record)}
