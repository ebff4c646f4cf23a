"""What a table of episodes records of how it was made, so that it can be cut again.

As R's ``tmerge`` does, it keeps the names of its times and events. They stand in the frame's
``attrs``, as plain values, which pandas hands on to copies and slices and writes to Parquet files.
The user may have changed a column since, so the record also holds enough to notice that.
"""

from __future__ import annotations

import base64
from collections.abc import Collection, Hashable, Mapping
from dataclasses import asdict, dataclass, field

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.episodes.events import is_event
from coxformula.exceptions import DataWarning
from coxformula.frames.labels import normalized_label

_ATTRS_KEY = "coxformula.episodes"
_HASHES_PER_COLUMN = 2000  # about as many as are stored, at most
_HASH_DTYPE = "<u4"  # with a fixed byte order, as the record may be read on another machine


@dataclass(frozen=True)
class EventFingerprint:
    """The coding of one event column, and hashes by which its events can be recognised.

    The names of the fields are keys in ``attrs``.

    Attributes
    ----------
    no_event : label
        The value that means no event.
    one_in : int
        To keep the record small, only the hashes that are multiples of this number are stored.
        Any subset of the rows picks its sample by the same rule.
    hashes : str
        The stored hashes of the events' values and times, in base 64.
    """

    no_event: Hashable
    one_in: int
    hashes: str

    @classmethod
    def of(cls, values: pd.Series, times: pd.DataFrame, no_event: Hashable) -> EventFingerprint:
        """The fingerprint of an event column. ``times`` holds the rows' starts and stops."""
        hashes = _hash_events(values, times, no_event)
        one_in = len(hashes) // _HASHES_PER_COLUMN + 1
        sample = hashes[hashes % one_in == 0]
        encoded_sample = base64.b64encode(sample.tobytes()).decode()

        if isinstance(no_event, np.generic):  # to_parquet writes JSON, which has no NumPy numbers
            no_event = no_event.item()
        return cls(no_event=no_event, one_in=one_in, hashes=encoded_sample)

    def matches(self, values: pd.Series, times: pd.DataFrame) -> bool:
        """Whether every sampled event of a column was there when the fingerprint was taken.

        Selecting or censoring rows only takes events away, so the column still matches. Recoding
        or lagging it makes new events, so that it does not.
        """
        hashes = _hash_events(values, times, self.no_event)
        sample = hashes[hashes % self.one_in == 0]
        stored_sample = np.frombuffer(base64.b64decode(self.hashes), _HASH_DTYPE)
        return bool(np.isin(sample, stored_sample).all())


@dataclass(frozen=True)
class EpisodeRecord:
    """What still holds of a frame's record, and what has become of its event columns.

    Attributes
    ----------
    start, stop : str or None
        The columns of the times. None if there is no record, or if either column is gone.
    origin : float or None
        The date of time 0, in days since 1970, where the times were made from dates.
    has_zone : bool
        Whether those dates had a time zone.
    total_of_stops : float
        The sum of the stop times when the frame was made, as a checksum.
    no_event_values : dict
        For each event column that is intact, the value that means no event.
    changed_events : list of str
        The event columns whose values or times have changed since.
    lost_events : list of str
        The event columns that were dropped or renamed.
    covariates : list of str
        All the columns that were not events when the frame was made.
    new_columns : list of str
        The columns that were added since.
    """

    start: str | None = None
    stop: str | None = None
    origin: float | None = None
    has_zone: bool = False
    total_of_stops: float = 0.0
    no_event_values: dict[str, Hashable] = field(default_factory=dict)
    changed_events: list[str] = field(default_factory=list)
    lost_events: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    new_columns: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, frame: pd.DataFrame) -> EpisodeRecord:
        """A frame's record, checked against its present columns. It is empty if there is none."""
        stored = frame.attrs.get(_ATTRS_KEY)
        if stored is None:
            return cls()
        time_names = [stored["start"], stored["stop"]]
        has_times = all(name in frame for name in time_names)

        no_event_values = {}
        changed_events = []
        lost_events = []
        for name, fields in stored["events"].items():
            fingerprint = EventFingerprint(**fields)
            if name not in frame:
                lost_events.append(name)
            elif has_times and fingerprint.matches(frame[name], frame[time_names]):
                no_event_values[name] = fingerprint.no_event
            else:
                changed_events.append(name)

        recorded_names = {*stored["covariates"], *stored["events"]}
        new_columns = [str(name) for name in frame if str(name) not in recorded_names]
        return cls(
            start=stored["start"] if has_times else None,
            stop=stored["stop"] if has_times else None,
            origin=stored["origin"] if has_times else None,
            has_zone=stored["has_zone"],
            total_of_stops=stored["total_of_stops"],
            no_event_values=no_event_values,
            changed_events=changed_events,
            lost_events=lost_events,
            covariates=stored["covariates"],
            new_columns=new_columns,
        )

    def has_same_times(self, stop_times: Array) -> bool:
        """Whether the stop times still add up to the recorded total."""
        return bool(np.isclose(np.nansum(stop_times), self.total_of_stops, rtol=1e-12, atol=0))

    def warn_of_copied_events(self, in_use: Collection[str]) -> list[str]:
        """Warn of columns that may hold recorded events, but will be copied as covariates.

        ``in_use`` names the columns that have another role in this call: event, time or subject.
        The result lists the columns of which the user was warned.
        """
        changed_columns = [name for name in self.changed_events if name not in in_use]
        if changed_columns:
            warn(
                f"{format_values(changed_columns)} held events when these rows were made, and its "
                "values or times have changed since. It is copied to every piece, as a covariate. "
                "If it still holds events, list it in event=; if not, rename it.",
                DataWarning,
            )

        # A new column that is in use stands for one that was lost, under its new name.
        renamed_columns = [name for name in self.new_columns if name in in_use]
        new_covariates = [name for name in self.new_columns if name not in in_use]
        if not new_covariates or len(renamed_columns) >= len(self.lost_events):
            return changed_columns

        warn(
            f"{format_values(self.lost_events)} held events when these rows were made, and is "
            f"gone. The new column {format_values(new_covariates)} is copied to every piece, as a "
            "covariate. If it holds those events, list it in event=.",
            DataWarning,
        )
        return [*changed_columns, *new_covariates]


def write_record(
    episodes: pd.DataFrame,
    *,
    start: str,
    stop: str,
    no_event_values: Mapping[str, Hashable],
    origin: float | None,
    has_zone: bool,
) -> None:
    """Store in ``episodes.attrs`` what `EpisodeRecord.read` will need."""
    times = episodes[[start, stop]]
    fingerprints = {}
    for name, no_event in no_event_values.items():
        fingerprint = EventFingerprint.of(episodes[name], times, no_event)
        fingerprints[name] = asdict(fingerprint)

    stored = {
        "start": start,
        "stop": stop,
        "origin": origin,
        "has_zone": has_zone,
        "total_of_stops": float(episodes[stop].sum()),
        "events": fingerprints,
        "covariates": [str(name) for name in episodes if name not in fingerprints],
    }
    episodes.attrs = episodes.attrs | {_ATTRS_KEY: stored}


def _hash_events(values: pd.Series, times: pd.DataFrame, no_event: Hashable) -> Array:
    """The sorted distinct hashes of (value, start, stop), over the rows that end in an event.

    They do not depend on the columns' dtypes: True, 1 and 1.0 have one hash.
    """
    has_event = is_event(values, no_event)
    cause_codes, causes = pd.factorize(values[has_event])

    spellings = []
    for cause in causes:
        if isinstance(cause, bool | np.bool_):
            cause = int(cause)
        spellings.append(normalized_label(cause))
    cause_hashes = pd.util.hash_array(np.array(spellings, dtype=object))

    hashes = cause_hashes[cause_codes]
    for _, column in times[has_event].items():
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(numbers))
    return np.unique(hashes.astype(_HASH_DTYPE))
