"""The changes that must change no result, a line each."""

import io
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import coxformula as cf
from contract.cases import SAMPLED
from contract.designs import Design


def unchanged(setup):
    return setup


@dataclass
class Invariance:
    """Two analyses that must agree: ``prepare(setup)``, and ``change`` of that.

    Attributes
    ----------
    change, prepare : callable
        Each takes a `Setup` and returns one.
    families : str
        The words by which a case can waive it.
    designs : str
        A pattern for the designs under which it has a meaning.
    needs : str
        A pattern that the case's terms must match.
    needs_model : bool
    may_refuse : str, optional
        A pattern for the refusals that the changed analysis may give in place of an answer.
    extra_labels : str, optional
        A pattern for the rows and columns that only one of the analyses has.
    rounding : float
        How much of the case's tolerance it may use.
    """

    change: Callable
    prepare: Callable = unchanged
    families: str = ""
    designs: str = ".*"
    needs: str = ""
    needs_model: bool = False
    may_refuse: str | None = None
    extra_labels: str | None = None
    rounding: float = 1

    def has_meaning(self, case, design_name):
        if any(case.waives(family) for family in self.families.split()):
            return False
        if self.needs_model and not case.is_model:
            return False
        return bool(re.fullmatch(self.designs, design_name) and re.search(self.needs, case.terms))


def shuffle(setup):
    return replace(setup, data=setup.data.sample(frac=1, random_state=0))


def in_unit(unit):
    def rescale(frame):
        if "time" not in frame:
            return frame
        return frame.assign(entry=frame.entry * unit, time=frame.time * unit)

    return lambda setup: replace(setup.with_frames(rescale), unit=unit)


def with_interaction(setup):
    return setup.with_covariates("arm + x + b + b:x") if setup.case.is_model else setup


def respell(setup):
    return setup.with_covariates("C(arm) + x:C(b) + C(b) + x" if setup.case.is_model else "C(arm)")


def relabel(setup):
    """New labels that sort in another order, but keep each reference level first."""
    renamed = {
        "arm": {"a": "ant", "b": "zebra", "c": "bee"},
        "g": {0: "east", 1: "west", 2: "north"},
        "region": {0: "urban", 1: "rural"},
    }
    for name in ("id", "team", "psu"):
        renamed[name] = {level: f"{name}{99 - level}" for level in range(99)}

    def rename(frame):
        columns = {name: frame[name].map(renamed[name]) for name in renamed if name in frame}
        return frame.assign(**columns)

    original_labels = {}
    for labels in renamed.values():
        original_labels |= {new: str(old) for old, new in labels.items()}
    return replace(setup.with_frames(rename), original_labels=original_labels)


def with_id(setup):
    return setup.with_options(id="row")


def split_rows(setup):
    cuts = [1, 3, 5, 11]
    pieces = cf.split_episodes(setup.data, cuts, "time", setup.case.event, "entry", censored=0)
    assert len(pieces) > 2 * len(setup.data)
    return replace(setup, data=pieces.reset_index(drop=True))


def with_histories(setup):
    return split_rows(with_id(setup))


def repeated(data, counts):
    """Each subject so many times, as different subjects of the same cluster."""
    copies = data.loc[data.index.repeat(counts)]
    copy_number = copies.groupby(level=0).cumcount().to_numpy()
    copies = copies.assign(row=copies.row + 1000 * copy_number, original_row=copies.row)
    return copies.reset_index(drop=True)


def repeat_rows(setup):
    """The rows that the frequency weights stand for."""
    options = {name: value for name, value in setup.design.options.items() if name == "id"}
    term = setup.design.term.format(cluster=setup.case.cluster.replace("row", "original_row"))
    design = replace(setup.design, options=options, term=term)
    return replace(setup, data=repeated(setup.data, setup.data.k), design=design)


def double_rows(setup):
    term = setup.design.term.format(cluster=setup.case.cluster.replace("row", "original_row"))
    design = replace(setup.design, term=term)
    return replace(setup, data=repeated(setup.data, 2), design=design)


def change_weights(function):
    return lambda setup: replace(setup, data=setup.data.assign(w=function(setup.data)))


with_whole_weights = change_weights(lambda data: data.k + 1)
nudge_weights = change_weights(lambda data: data.w + 1e-9)


def with_undeclared_weights(setup):
    return replace(with_whole_weights(setup), design=Design({"weights": "w"}, cov_type="robust"))


def with_dummies(setup):
    def dummies(absorbed):
        return " + ".join(f"C({name})" for name in absorbed[1].split(", "))

    terms = re.sub(r"absorb\((.*?)\)", dummies, setup.case.terms)
    return replace(setup, case=replace(setup.case, terms=terms))


def saved_and_loaded(results):
    return pickle.loads(pickle.dumps(results))


def saved_without_rows(results):
    file = io.BytesIO()
    saved_and_loaded(results).save(file, remove_data=True)
    return pickle.loads(file.getvalue())


def afterwards(function):
    return lambda setup: replace(setup, afterwards=function)


def with_constants(constants):
    return lambda setup: replace(setup, constants=constants)


# Work that is done at once on small data is then done in several blocks.
SMALL_BLOCKS = {
    "cox.baseline._CELLS_PER_CHUNK": 500,
    "cox.data._CACHED_CELLS": 0,
    "cox.denominators._EVENTS_PER_CHUNK": 50,
    "cox.exact._ROWS_PER_BATCH": 100,
    "cox.time_varying._MAX_CACHED_CELLS": 0,
    "curves.base._PAIRS_PER_BLOCK": 4,
    "curves.base._PAIRS_PER_BLOCK_WITH_SE": 4,
    "curves.errors._CELLS_PER_BLOCK": 400,
    "curves.smoothing._KERNEL_CELLS_PER_BLOCK": 20,
    "curves.steps._CELLS_PER_BATCH": 500,
    "curves.steps._MIN_CELLS_PER_BLOCK": 50,
    "curves.steptable._CELLS_PER_BLOCK": 500,
    "discrete.curves._CELLS_PER_BLOCK": 500,
    "multistate.averaged._CELLS_PER_BLOCK": 2000,
    "multistate.predicted._CELLS_PER_BLOCK": 50,
    "numerics.pair_counts._CACHED_ITEMS": 32,
    "numerics.ranking._CHUNK_SIZE": 64,
    "parametric.curves._PAIRS_PER_BLOCK": 2000,
    "postestimation.averaged_curves._CELLS_PER_BLOCK": 2000,
    "rowwise.likelihood._CHUNK_ROWS": 100,
    "sampling.survey._CELLS_PER_BLOCK": 400,
}
# Small data then take the algorithms that are meant for large data.
LARGE_METHODS = {
    "curves.counted._CURVES_WORTH_A_PASS": 0,
    "curves.crossings._MAX_SCANNED_PAIRS": 0,
    "curves.pointwise._TIMES_WORTH_A_PASS": 0,
    "discrete.baseline._FEW_PERIODS": 0,
    "multistate.predicted._TIMES_WORTH_A_PASS": 0,
    "numerics.arrays._FEWEST_ROWS_TO_FOLD": 127,
    "numerics.arrays._SMALL_CELLS": 0,
    "numerics.ranking._FEW_VALUES": 32,
    "numerics.segments._MOST_SEGMENTS_IN_A_LOOP": 0,
}
MANY_LEVELS = {"cox.grouped_baseline._MOST_EXACT_LEVELS": 0, "cox.marginal._MOST_DENSE_LEVELS": 0}

FREQUENCIES = ".*frequenc.*"

INVARIANCES = {
    "order of rows": Invariance(shuffle),
    "years": Invariance(in_unit(1 / 365.25), families="units", rounding=10),
    "seconds": Invariance(in_unit(86_400), families="units", rounding=10),
    "spelling": Invariance(respell, with_interaction),
    "labels": Invariance(relabel),
    "split rows": Invariance(split_rows, with_id, families="id"),
    "repeated rows": Invariance(repeat_rows, families="repeats", designs=FREQUENCIES),
    "repeated histories": Invariance(
        repeat_rows, with_histories, families="repeats id", designs=FREQUENCIES
    ),
    "scaled weights": Invariance(change_weights(lambda data: 37.5 * data.w), designs=SAMPLED),
    "nudged weights": Invariance(nudge_weights, with_whole_weights, designs=SAMPLED),
    "nudged undeclared weights": Invariance(
        nudge_weights, with_undeclared_weights, designs="sampling weights", needs_model=True
    ),
    "doubled rows": Invariance(
        double_rows, families="doubling", designs="clusters|survey|jackknife"
    ),
    "dummies": Invariance(with_dummies, needs="absorb", extra_labels=r"(cov )?[gz](\[.*)?|GLOBAL"),
    "saved": Invariance(afterwards(saved_and_loaded), may_refuse="a saved fit"),
    "rows removed": Invariance(
        afterwards(saved_without_rows), needs_model=True, may_refuse="a saved fit|remove_data"
    ),
    "small blocks": Invariance(with_constants(SMALL_BLOCKS)),
    "large methods": Invariance(with_constants(LARGE_METHODS)),
    "many levels": Invariance(with_constants(MANY_LEVELS), needs=r"absorb|frailty\((team|id)|\|"),
}
