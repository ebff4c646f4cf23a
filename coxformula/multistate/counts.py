"""The table of how the stays in each state end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.multistate.specification import TransitionsSpecification
from coxformula.storage.retained import Retained, retained_as

CUTS_ARE_UNKNOWN = (
    "Each row without an event is counted as censored, even if its subject goes on in another. To "
    "count subjects, fit the data in memory, and name them with id=."
)


class TransitionCounts:
    """The moves and the censorings of the fitted rows, by the state in which they start."""

    def __init__(self, specification: TransitionsSpecification, retained: Retained) -> None:
        self.specification = specification
        self.retained = retained

    @retained_as("cuts")
    def cuts(self) -> Array | None:
        """For each state, the rows without an event whose subject goes on; None if not known."""
        frame = self.specification.frame
        formula = frame.design.formula
        n_states = len(self.specification.states.names)
        if "start" not in formula.roles:
            return np.zeros(n_states, dtype=int)
        if frame.sample is None or frame.subjects.is_in_doubt:
            return None

        sample = replace(frame.sample, subjects=frame.subjects.codes)
        assert sample.from_state is not None
        is_cut = sample.histories(formula.time_tol).is_continued() & ~sample.event
        return np.bincount(sample.from_state[is_cut], minlength=n_states)

    def table(self) -> pd.DataFrame:
        """A row for each state in which rows start, and a column for each way in which they end."""
        names = self.specification.states.names
        counts = self.specification.counts.copy()
        has_rows = counts.any(axis=1)
        is_entered = counts[:, :-1].any(axis=0)
        if self.cuts is not None:
            counts[:, -1] -= self.cuts

        endings = pd.Index([*names, "censored"], name="to")
        table = pd.DataFrame(counts, names.rename("from"), endings)
        columns = np.flatnonzero(np.append(is_entered, True))
        return table.take(np.flatnonzero(has_rows)).take(columns, axis=1)
