"""What a multi-state model supplies to a fit: its transitions, and the coefficients of each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from coxformula.base.hypothesis import Coefficients
from coxformula.base.nesting import NamedPart, Predictors
from coxformula.base.specification import Specification
from coxformula.common.limits import check_size
from coxformula.common.messages import few, nearest
from coxformula.common.types import Array
from coxformula.cox.specification import CoxSpecification, tie_method
from coxformula.design.aliases import Aliases, Remainders
from coxformula.design.frame import ModelFrame
from coxformula.design.newdata import NewRows
from coxformula.design.spelling import as_in_model, variables_of
from coxformula.multistate.likelihood import Transition, TransitionsLikelihood
from coxformula.numerics.linalg import alias_weights
from coxformula.risksets.sample import Sample


class TransitionsSpecification(Specification):
    likelihood: TransitionsLikelihood
    short_name = "Transitions"

    def __init__(
        self,
        frame: ModelFrame,
        ties: str,
        shared: Sequence[Hashable] | None,
        counts: Array | None = None,
        unidentified: Sequence[str] = (),
        aliases: Sequence[Aliases | None] = (),
    ) -> None:
        """``counts`` has the moves from each state to each, and last the rows that are censored.

        ``aliases`` has, for each transition, the columns whose coefficients are ``unidentified``.
        """
        design, self.ties = frame.design, tie_method(ties)
        assert design.states is not None and design.plan.histories is not None
        self.states, self.is_competing = design.states, design.plan.histories.absorbing == "all"
        self.counts = (
            frame.total(_count_moves, len(self.states.names)) if counts is None else counts
        )
        self.transitions = [(int(a), int(b)) for a, b in zip(*np.nonzero(self.counts[:, :-1]))]
        names = self.states.names
        self.labels = [
            str(names[b]) if self.is_competing else f"{names[a]}->{names[b]}"
            for a, b in self.transitions
        ]
        coding, shared = design.coding, list(shared or ())
        known = [
            *coding.terms,
            *coding.names,
            *([] if design.aliases is None else design.aliases.coding.terms),
            *design.omitted,
        ]
        shared = [as_in_model(name, known) for name in shared]
        for name in shared:
            if name not in known:
                raise ValueError(
                    f"shared: there is no term {name!r}. "
                    f"{nearest(name, list(dict.fromkeys(known)))}"
                )
        is_shared = [
            term in shared or name in shared for term, name in zip(coding.terms, coding.names)
        ]
        check_size(
            "design_columns",
            len(self.labels) * is_shared.count(False),
            "Coefficients of all transitions",
            "Merge some causes or states, or give some terms one coefficient with shared=.",
        )
        self.aliases = list(aliases) or [None] * len(self.transitions)
        # Each parameter's column and transition. The shared ones come last, and have none.
        pairs = [
            (j, k) for k in range(len(self.labels)) for j, flag in enumerate(is_shared) if not flag
        ]
        pairs += [(j, -1) for j, flag in enumerate(is_shared) if flag]
        self.pairs = [
            (j, k) for j, k in pairs if self._tagged(coding.names[j], k) not in unidentified
        ]
        super().__init__(
            frame,
            ties=self.ties,
            shared=shared,
            counts=self.counts,
            unidentified=list(unidentified),
            aliases=list(aliases),
        )

    @property
    def first_state(self) -> int:
        """Of the states that no one enters, or else of all, the one that is left most often."""
        moves = self.counts[:, :-1]
        return int(
            np.argmax(np.where(moves.any(axis=0), -1, 1) * self.counts.sum() + moves.sum(axis=1))
        )

    def _tagged(self, name: str, transition: int) -> str:
        return name if transition < 0 else f"{name}[{self.labels[transition]}]"

    def coefficient_names(self) -> list[str]:
        return [self._tagged(self.design.coding.names[j], k) for j, k in self.pairs]

    def coefficients(self) -> Coefficients:
        coding = self.design.coding
        terms = [self._tagged(coding.terms[j], k) for j, k in self.pairs]
        families = [[labels[j] for j, _ in self.pairs] for labels in (coding.terms, coding.names)]
        return Coefficients(self.names, terms, self.design.omitted, None, families)

    def with_frame(self, frame: ModelFrame) -> TransitionsSpecification:
        is_same = frame.design.n_rows == self.design.n_rows and (
            frame.sample is None or frame.sample.stop is self.sample.stop
        )
        options: dict[str, Any] = self.options | {"counts": self.counts if is_same else None}
        return type(self)(frame, **options)

    @cached_property
    def parts(self) -> list[Transition]:
        parts = []
        for transition, (origin, target) in enumerate(self.transitions):
            own = sorted(
                (j, place) for place, (j, k) in enumerate(self.pairs) if k in (transition, -1)
            )
            columns, param_indices = np.array(own, dtype=np.intp).reshape(-1, 2).T
            n_rows, n_events = self.counts[origin].sum(), self.counts[origin, target]
            design = replace(self.design, cause=target, n_rows=int(n_rows), n_events=int(n_events))
            sample, rows = self.frame.sample, None
            if sample is not None:
                sample = replace(sample, event=np.asarray(sample.to_state == target))
                if n_rows < len(sample):
                    rows = np.flatnonzero(sample.from_state == origin)
                    sample = sample.take(rows)
                    design.n_subjects = (
                        None if sample.subjects is None else int(sample.subjects.max()) + 1
                    )
            if (aliases := self.aliases[transition]) is not None:
                if design.aliases is not None:
                    design.shared_aliases = replace(design.aliases, kept=design.coding)
                design.aliases = aliases
            frame = replace(self.frame, design=design, sample=sample)
            frame = frame if len(columns) == len(design.coding.names) else frame.select(columns)
            parts.append(Transition(CoxSpecification(frame, self.ties), param_indices, rows))
        return parts

    def build_likelihood(self) -> TransitionsLikelihood:
        return TransitionsLikelihood(
            self.frame, self.parts, np.array([j for j, _ in self.pairs], dtype=np.intp)
        )

    def without_unidentified(self) -> TransitionsSpecification:
        is_unidentified = self.likelihood.unidentified()
        names = list(compress(self.names, is_unidentified))
        if not names:
            return self
        design = replace(self.design, omitted=[*self.design.omitted, *names])
        aliases = [_aliases_of(part, is_unidentified[part.param_indices]) for part in self.parts]
        options: dict[str, Any] = self.options | {"unidentified": names, "aliases": aliases}
        return type(self)(replace(self.frame, design=design), **options)

    def columns_of(self, part: Transition) -> list[int]:
        """The columns of the design that have a coefficient in one transition."""
        return [self.pairs[index][0] for index in part.param_indices]

    def separate_columns(self) -> Array:
        """For each column of the design: whether its coefficient differs between transitions."""
        is_separate = np.zeros(len(self.design.coding.names), dtype=bool)
        is_separate[[column for column, transition in self.pairs if transition >= 0]] = True
        return is_separate

    def predictors(self) -> dict[str, Predictors]:
        parts = super().predictors()
        separate = parts["terms"].columns[:, self.separate_columns()]
        return parts | {"shared terms": Predictors(separate, parts["terms"].groups)}

    def named_parts(self) -> set[NamedPart]:
        separate = compress(self.design.coding.terms, self.separate_columns())
        return super().named_parts() | {
            NamedPart(variables_of(term) | {"transition"}) for term in separate
        }

    def is_estimable(self, new: NewRows) -> Array:
        """Whether the data tell each row's hazard ratio in each transition: rows x transitions."""
        is_estimable = np.ones((len(new.exog), len(self.transitions)), dtype=bool)
        for transition, (part, aliases) in enumerate(zip(self.parts, self.aliases)):
            if aliases is not None:
                columns = self.columns_of(part)
                kept = new.exog[:, columns]
                omitted = np.delete(new.exog, columns, axis=1)
                is_estimable[:, transition] = aliases.is_estimable(kept, omitted, new.strata)
        return is_estimable

    def transition_code(self, transition: Hashable) -> int:
        label = (
            "->".join(map(str, transition))
            if isinstance(transition, tuple | list)
            else str(transition)
        )
        pairs = [f"{self.states.names[a]}->{self.states.names[b]}" for a, b in self.transitions]
        for labels in (self.labels, pairs):
            if label in labels:
                return labels.index(label)
        raise ValueError(f"There is no transition {transition!r}. They are {few(self.labels, 12)}.")


def _aliases_of(part: Transition, is_omitted: Array) -> Aliases | None:
    """The omitted columns as combinations of the others, among those at risk of one transition."""
    if not is_omitted.any():
        return None
    products = part.likelihood.column_products()
    spans = part.likelihood.space.scale
    # A shared coefficient is kept even where its column tells nothing in this transition.
    is_informative = ~is_omitted & ~part.likelihood.redundant()
    weights = np.zeros((len(is_omitted), len(is_omitted)))
    weights[np.ix_(is_informative, ~is_informative)] = alias_weights(
        products, ~is_informative, spans
    )
    weights = weights[np.ix_(~is_omitted, is_omitted)]
    frame = part.specification.frame
    remainders = frame.total(Remainders.of, is_omitted, weights)
    omitted = frame.design.coding.select(np.flatnonzero(is_omitted))
    return Aliases(omitted, weights, remainders, spans[~is_omitted])


def _count_moves(sample: Sample, size: int) -> Array:
    assert sample.from_state is not None and sample.to_state is not None
    cells = sample.from_state * (size + 1) + sample.to_state % (size + 1)
    return np.bincount(cells, minlength=size * (size + 1)).reshape(size, size + 1)
