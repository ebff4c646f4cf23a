"""What a multi-state model supplies to a fit: its transitions, and the coefficients of each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from coxformula.base.hypothesis import HypothesisParser
from coxformula.base.nesting import NamedPart, Predictors
from coxformula.base.specification import BaselineJumps, Specification
from coxformula.common.limits import check_size
from coxformula.common.messages import format_values, suggest_names
from coxformula.common.types import Array
from coxformula.cox.specification import CoxSpecification, tie_method
from coxformula.curves.influence import BaselineInfluence, FitInfluence
from coxformula.design.aliases import Aliases, Remainders
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame
from coxformula.design.newdata import NewRows
from coxformula.design.spelling import model_spelling, variables_of
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import Parameter, Role
from coxformula.multistate.likelihood import Transition, TransitionsLikelihood
from coxformula.numerics.linalg import alias_coefficients
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.sample import Sample


class Coefficient(NamedTuple):
    """Which column of the design one parameter multiplies, and in which transition."""

    column: int
    transition: int | None  # None if all transitions share it


class TransitionsSpecification(Specification):
    """A Cox model for each transition that occurs in the data.

    Parameters
    ----------
    frame : ModelFrame
    ties : str
    shared : list of str or None
        The terms and columns that have one coefficient for all transitions.
    counts : ndarray, shape (n_states, n_states + 1), optional
        The moves from each state to each, and last the rows that are censored. By default they are
        counted; a saved model may have no rows to count.
    unidentified : list of str
        The parameters that were omitted, because their transition cannot estimate them.
    aliases : list
        For each transition, how the columns of those depend on its other columns; or None.

    Attributes
    ----------
    moves : list of (int, int)
        The codes of each transition's origin and target.
    labels : list of str
        Of each transition.
    coefficient_layout : list of Coefficient
        For each parameter. The shared ones come last.
    """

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
        design = frame.design
        assert design.states is not None and design.formula.state_options is not None
        self.ties = tie_method(ties)
        self.counts_tied_events = self.ties == "efron"
        self.states = design.states
        self.is_competing = design.formula.state_options.absorbing == "all"
        names = self.states.names

        self.counts = (
            frame.sum_over_partitions(_count_moves, len(names)) if counts is None else counts
        )
        origins, targets = np.nonzero(self.counts[:, :-1])
        self.moves = list(zip(origins.tolist(), targets.tolist()))
        self._arrows = [f"{names[origin]}->{names[target]}" for origin, target in self.moves]
        self.labels = self._arrows
        if self.is_competing:
            self.labels = [str(names[target]) for _, target in self.moves]

        shared = _checked_shared(shared or (), design)
        self.has_shared_terms = len(shared) > 0
        self.aliases = list(aliases) or [None] * len(self.moves)
        self.coefficient_layout = [
            coefficient
            for coefficient in _all_coefficients(design, shared, len(self.moves))
            if self._tagged(design.coding.names, coefficient) not in unidentified
        ]
        super().__init__(
            frame,
            ties=self.ties,
            shared=shared,
            counts=self.counts,
            unidentified=list(unidentified),
            aliases=list(aliases),
        )

    def with_frame(self, frame: ModelFrame) -> TransitionsSpecification:
        has_same_rows = frame.design.n_rows == self.design.n_rows
        if has_same_rows and frame.sample is not None:
            has_same_rows = frame.sample.stop is self.sample.stop  # a resample has as many
        counts = self.counts if has_same_rows else None
        options: dict[str, Any] = self.options | {"counts": counts}
        return type(self)(frame, **options)

    def bic_sample_size(self) -> float:
        return self.count_events()

    @property
    def first_state(self) -> int:
        """Of the states that no one enters, or else of all, the one that is left most often."""
        moves = self.counts[:, :-1]
        candidates = np.flatnonzero(~moves.any(axis=0))
        if len(candidates) == 0:
            candidates = np.arange(len(moves))
        return int(candidates[moves[candidates].sum(axis=1).argmax()])

    def transition_code(self, transition: Hashable) -> int:
        """The position of a transition that the user named by its label or its two states."""
        if isinstance(transition, tuple | list):
            label = "->".join(map(str, transition))
        else:
            label = str(transition)
        for labels in (self.labels, self._arrows):
            if label in labels:
                return labels.index(label)
        raise ValueError(
            f"There is no transition {transition!r}. They are {format_values(self.labels, 12)}."
        )

    # The parameters

    def _tagged(self, column_labels: Sequence[str], coefficient: Coefficient) -> str:
        """A column's name or term, followed by the transition's label unless it is shared."""
        label = column_labels[coefficient.column]
        if coefficient.transition is None:
            return label
        return f"{label}[{self.labels[coefficient.transition]}]"

    def coefficients(self) -> list[Parameter]:
        coding = self.design.coding
        return [
            Parameter(
                name=self._tagged(coding.names, coefficient),
                role=Role.COEFFICIENT,
                term=self._tagged(coding.column_terms, coefficient),
            )
            for coefficient in self.coefficient_layout
        ]

    @cached_property
    def columns(self) -> Array:
        """The design column of each parameter."""
        return np.array(
            [coefficient.column for coefficient in self.coefficient_layout], dtype=np.intp
        )

    def hypothesis_parser(self) -> HypothesisParser:
        coding = self.design.coding
        plain_terms = [coding.column_terms[column] for column in self.columns]
        plain_names = [coding.names[column] for column in self.columns]
        return HypothesisParser(
            names=self.names,
            terms=self.parameters.terms,
            omitted=self.design.omitted_names,
            aliases=None,
            other_labels=[plain_terms, plain_names],
        )

    # The likelihood

    @cached_property
    def transitions(self) -> list[Transition]:
        """The Cox model of each transition."""
        return [self._transition(code) for code in range(len(self.moves))]

    def _transition(self, code: int) -> Transition:
        origin, target = self.moves[code]
        is_used = [
            coefficient.transition in (code, None) for coefficient in self.coefficient_layout
        ]
        param_indices = np.flatnonzero(is_used)
        param_indices = param_indices[np.argsort(self.columns[param_indices])]  # the design's order

        design = replace(
            self.design,
            cause_code=target,
            n_rows=int(self.counts[origin].sum()),
            n_events=int(self.counts[origin, target]),
        )
        rows = None
        sample = self.frame.sample
        if sample is not None:
            sample = replace(sample, event=np.asarray(sample.to_state == target))
            if design.n_rows < len(sample):
                rows = np.flatnonzero(sample.from_state == origin)
                sample = sample.take(rows)
                n_subjects = None if sample.subjects is None else int(sample.subjects.max()) + 1
                design = replace(design, n_subjects=n_subjects)

        aliases = self.aliases[code]
        if aliases is not None:
            if design.aliases is not None:  # the columns that are redundant in all transitions
                design = replace(
                    design, shared_aliases=replace(design.aliases, kept_coding=design.coding)
                )
            design = replace(design, aliases=aliases)

        frame = replace(self.frame, design=design, sample=sample)
        if len(param_indices) < len(design.coding.names):
            frame = frame.select(self.columns[param_indices])
        return Transition(CoxSpecification(frame, self.ties), param_indices, rows)

    def build_likelihood(self) -> TransitionsLikelihood:
        return TransitionsLikelihood(self.frame, self.transitions, self.columns)

    def influence(self, estimate: Estimate) -> FitInfluence | None:
        influence = super().influence(estimate)
        if influence is None:
            return None
        baselines: list[BaselineInfluence] = [
            transition.specification.baseline_influence(estimate.params[transition.param_indices])
            for transition in self.transitions
        ]
        rows = [transition.rows for transition in self.transitions]
        return replace(influence, baselines=baselines, baseline_rows=rows)

    def baseline_jumps(self, params: Array) -> list[BaselineJumps]:
        baselines = []
        for transition in self.transitions:
            baselines += (
                transition.specification.baseline_jumps(params[transition.param_indices]) or []
            )
        return baselines

    # What a transition cannot estimate

    def without_unidentified(self) -> TransitionsSpecification:
        is_unidentified = self.likelihood.unidentified()
        names = self.parameters.names_where(is_unidentified)
        if not names:
            return self
        design = replace(self.design, omitted_names=[*self.design.omitted_names, *names])
        aliases = [
            _aliases_of(transition, is_unidentified[transition.param_indices])
            for transition in self.transitions
        ]
        options: dict[str, Any] = self.options | {"unidentified": names, "aliases": aliases}
        return type(self)(replace(self.frame, design=design), **options)

    def is_estimable(self, rows: NewRows) -> Array:
        """Whether the data tell each row's hazard ratio, shape (n_rows, n_transitions)."""
        is_estimable = np.ones((len(rows.exog), len(self.moves)), dtype=bool)
        for code, (transition, aliases) in enumerate(zip(self.transitions, self.aliases)):
            if aliases is not None:
                columns = self.columns[transition.param_indices]
                used = rows.exog[:, columns]
                omitted = np.delete(rows.exog, columns, axis=1)
                is_estimable[:, code] = aliases.is_estimable(used, omitted, rows.strata)
        return is_estimable

    # Comparing two fits

    def check_same_likelihood(self, restricted: Specification) -> None:
        is_alike = (
            isinstance(restricted, TransitionsSpecification)
            and restricted.ties == self.ties
            and restricted.labels == self.labels
        )
        if not is_alike:
            raise ValueError("The fits have different transitions or ties, and cannot be compared.")

    def _differs_by_transition(self) -> Array:
        """Whether each column of the design has a coefficient for each transition."""
        differs = np.zeros(len(self.design.coding.names), dtype=bool)
        for coefficient in self.coefficient_layout:
            if coefficient.transition is not None:
                differs[coefficient.column] = True
        return differs

    def predictors(self) -> dict[str, Predictors]:
        parts = super().predictors()
        terms = parts["terms"]
        separate_columns = terms.columns[:, self._differs_by_transition()]
        return parts | {"shared terms": Predictors(separate_columns, terms.groups)}

    def named_parts(self) -> set[NamedPart]:
        separate_terms = compress(self.design.coding.column_terms, self._differs_by_transition())
        by_transition = {NamedPart(variables_of(term) | {"transition"}) for term in separate_terms}
        return super().named_parts() | by_transition


class MultiStateSpecification(TransitionsSpecification):
    title = "Multi-State Cox Regression"
    ratio = RatioKind.HAZARD


class CompetingRisksSpecification(TransitionsSpecification):
    title = "Cause-Specific Cox Regression"
    ratio = RatioKind.CAUSE_SPECIFIC_HAZARD


def _count_moves(sample: Sample, n_states: int) -> Array:
    """The rows that go from each state to each, and last those that are censored."""
    assert sample.from_state is not None and sample.to_state is not None
    n_endings = n_states + 1
    ending = np.where(sample.to_state < 0, n_states, sample.to_state)
    counts = np.bincount(sample.from_state * n_endings + ending, minlength=n_states * n_endings)
    return counts.reshape(n_states, n_endings)


def _checked_shared(shared: Sequence[Hashable], design: Design) -> list[Hashable]:
    """The user's terms and columns, as the model spells them."""
    labels = [*design.coding.column_terms, *design.coding.names]
    if design.aliases is not None:
        labels += design.aliases.omitted_coding.column_terms
    labels += design.omitted_names

    names = [model_spelling(name, labels) for name in shared]
    for name in names:
        if name not in labels:
            raise ValueError(
                f"shared: there is no term {name!r}. {suggest_names(name, dict.fromkeys(labels))}"
            )
    return names


def _all_coefficients(
    design: Design,
    shared: Sequence[Hashable],
    n_transitions: int,
) -> list[Coefficient]:
    """Those of the first transition, of the second, and so on; and then the shared ones."""
    separate_columns = []
    shared_columns = []
    for column, (term, name) in enumerate(zip(design.coding.column_terms, design.coding.names)):
        if term in shared or name in shared:
            shared_columns.append(column)
        else:
            separate_columns.append(column)
    check_size(
        "design_columns",
        n_transitions * len(separate_columns),
        "Coefficients of all transitions",
        "Merge some causes or states, or give some terms one coefficient with shared=.",
    )

    coefficients = []
    for transition in range(n_transitions):
        coefficients += [Coefficient(column, transition) for column in separate_columns]
    return coefficients + [Coefficient(column, None) for column in shared_columns]


def _aliases_of(transition: Transition, is_omitted: Array) -> Aliases | None:
    """The omitted columns as combinations of the others, among those at risk of one transition."""
    if not is_omitted.any():
        return None
    likelihood = transition.likelihood
    scale = likelihood.space.scale

    # A shared coefficient is kept even where its column tells nothing in this transition.
    is_informative = ~is_omitted & ~likelihood.redundant()
    all_weights = np.zeros((len(is_omitted), len(is_omitted)))
    informative_weights = alias_coefficients(likelihood.column_products(), ~is_informative, scale)
    all_weights[np.ix_(is_informative, ~is_informative)] = informative_weights
    weights = all_weights[np.ix_(~is_omitted, is_omitted)]

    frame = transition.specification.frame
    remainders = frame.sum_over_partitions(Remainders.of, is_omitted, weights)
    omitted = frame.design.coding.select(np.flatnonzero(is_omitted))
    return Aliases(omitted, weights, remainders, scale[~is_omitted])
