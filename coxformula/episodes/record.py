"""What a table of episodes remembers of how it was made, so that it can be cut again.

As R's ``tmerge`` does, it keeps the names of its times and events. They stand in the frame's
``attrs``, as plain values, which pandas hands on to copies and slices.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, field

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.episodes.events import is_event
from coxformula.exceptions import DataWarning

_KEY = "coxformula.episodes"


@dataclass
class EpisodeRecord:
    start: str | None = None
    stop: str | None = None
    no_event: dict[str, Hashable] = field(default_factory=dict)  # by event column
    origin: float | None = None  # days from 1970 to time 0, where the times were dates
    has_zone: bool = False
    # These show whether the user has since changed the columns.
    columns: list[str] = field(default_factory=list)
    n_rows: int = 0
    n_events: dict[str, int] = field(default_factory=dict)
    total_of_stops: float = 0.0

    @classmethod
    def read(cls, frame: pd.DataFrame, named_events: list[str]) -> EpisodeRecord:
        """The frame's record, as far as it still holds; an empty one if there is none."""
        record = cls(**frame.attrs.get(_KEY, {}))
        if record.start not in frame or record.stop not in frame:
            record.start = record.stop = record.origin = None
        no_event = {}
        for name, value in record.no_event.items():
            if name not in frame:
                continue
            if not record._was_recoded(name, frame[name]):
                no_event[name] = value
            elif name not in named_events:
                warn(
                    f"{name!r} held events when these rows were made, and has changed since. It "
                    "is copied to every piece, as a covariate. If it still holds events, list it "
                    "in event=; if not, rename it.",
                    DataWarning,
                )
        record.no_event = no_event
        return record

    def _was_recoded(self, name: str, values: pd.Series) -> bool:
        n_events = is_event(values, self.no_event[name]).sum()
        if len(values) == self.n_rows:
            return bool(n_events != self.n_events[name])
        return bool(len(values) < self.n_rows and n_events > self.n_events[name])

    def has_same_times(self, stop: Array) -> bool:
        return bool(np.isclose(np.nansum(stop), self.total_of_stops, rtol=1e-12, atol=0))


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
        no_event={name: _plain(value) for name, value in no_event.items()},
        origin=origin,
        has_zone=has_zone,
        columns=[str(name) for name in frame],
        n_rows=len(frame),
        n_events={name: int(is_event(frame[name], no_event[name]).sum()) for name in no_event},
        total_of_stops=float(frame[stop].sum()),
    )
    frame.attrs = frame.attrs | {_KEY: asdict(record)}


def _plain(value: Hashable) -> Hashable:
    """``to_parquet`` writes the attributes as JSON, which has no NumPy numbers."""
    return value.item() if isinstance(value, np.generic) else value
