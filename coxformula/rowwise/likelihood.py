"""A log-likelihood that adds up over rows, or over groups of rows that share a frailty.

A family supplies each row's *variables*, such as its linear predictor and its stratum's log scale,
and the row's ``Contributions`` as functions of them. ``Jet`` arithmetic gives the derivatives in
the variables. Those are linear in the parameters, so the chain rule is a few matrix products.

The parameters are the family's own, then those of the frailty, then the coefficients of a cure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag

from coxformula.common.types import Array, Sum
from coxformula.inference.chain_rule import (
    Variable,
    add_information,
    add_score,
    gradient_length,
    gradients_by_group,
    reparametrize,
)
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
    ParameterSpace,
    scale_of_columns,
)
from coxformula.inference.parameters import Role
from coxformula.numerics.arrays import chunks
from coxformula.numerics.jet import Jet, Number
from coxformula.risksets.sample import Sample
from coxformula.rowwise.contributions import Contributions
from coxformula.rowwise.data import RowData
from coxformula.rowwise.frailty import NO_FRAILTY, Cured, EventCounts, FrailtyDistribution
from coxformula.rowwise.groups import FrailtyGroups
from coxformula.rowwise.search import Search, search_from_starts, start_without_frailty
from coxformula.rowwise.shared import SharedFrailtyTerms
from coxformula.sampling.design import Meat, SamplingDesign

_Self = TypeVar("_Self", bound="RowLikelihood")
_CHUNK_ROWS = 16_384
_SCALE_OF_FRAILTY_PARAMS = 3.0  # about how far a unit of one moves a log hazard


def rows_in_a_chunk(n_params: int) -> int:
    """Few enough to stay in cache, but enough to outweigh the work on the information matrix."""
    return max(_CHUNK_ROWS, n_params**2 // 4)


class RowChunk(NamedTuple):
    """Some rows' log-likelihoods, with their derivatives in the rows' variables."""

    rows: slice
    loglikes: Jet
    variables: list[Variable]


@dataclass
class _Sums:
    """The log-likelihood and its derivatives, over some rows. Those of partitions add up."""

    loglike: float
    score: Array
    information: Array

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(
            self.loglike + other.loglike,
            self.score + other.score,
            self.information + other.information,
        )


@dataclass(eq=False, kw_only=True)
class RowLikelihood(Likelihood):
    """The sum of the rows' contributions, with any frailty or cure integrated out.

    Attributes
    ----------
    data : RowData
    heterogeneity : FrailtyDistribution
        With any cure.
    groups : FrailtyGroups or None
        None where each row has its own frailty, or there is none.
    """

    data: RowData
    heterogeneity: FrailtyDistribution = NO_FRAILTY
    groups: FrailtyGroups | None = None

    def __post_init__(self) -> None:
        self.event_weight = float(self.data.event_weight)
        self.n_events = self.data.n_events
        for k, parameter in enumerate(self.heterogeneity.parameters):
            if parameter.role is Role.FRAILTY_VARIANCE:
                self.variance_index = self.n_family_params + k

    # What a family supplies

    @property
    def n_family_params(self) -> int:
        raise NotImplementedError

    def family_space(self) -> ParameterSpace:
        """The space of the family's own parameters."""
        raise NotImplementedError

    def level_direction(self) -> Array:
        """The change in the family's parameters that raises every log hazard by about 1."""
        raise NotImplementedError

    def family_variables(self, basis_values: Array, rows: slice) -> list[Variable]:
        """The variables of some rows, from ``basis_values``. The first is the predictor."""
        raise NotImplementedError

    def contributions(self, rows: slice, variables: list[Jet]) -> Contributions:
        raise NotImplementedError

    def cumhaz_before_entry(self, rows: slice, variables: list[Jet]) -> Jet:
        """The cumulative hazard from the origin to each row's start."""
        raise NotImplementedError

    def cold_start(self, null: bool) -> Array:
        """Starting values of the family's parameters, for the model without a frailty."""
        raise NotImplementedError

    # A family whose variables are not linear in its parameters also supplies these.

    def basis_values(self, params: Array) -> tuple[Array, Array | None]:
        """The vector in which the variables are linear, and its Jacobian in the parameters.

        By default it is the parameters themselves, and there is no Jacobian.
        """
        return params, None

    def pull_back(self, params: Array, derivatives: Derivatives) -> Derivatives:
        """From the derivatives in the basis values to those in the parameters."""
        return derivatives

    @property
    def applies_jacobian_by_row(self) -> bool:
        """Whether the information is summed in the parameters at once, and needs no pulling back.

        That is for thousands of basis values, whose information would be too large.
        """
        return False

    # The parameters

    @property
    def sample(self) -> Sample:
        return self.data.sample

    @property
    def has_heterogeneity(self) -> bool:
        """Whether the model has a frailty or a cure."""
        return self.heterogeneity != NO_FRAILTY

    @property
    def cure_exog(self) -> Array | None:
        return self.sample.cure_exog if isinstance(self.heterogeneity, Cured) else None

    @property
    def n_params(self) -> int:
        n_cure_params = 0 if self.cure_exog is None else self.cure_exog.shape[1]
        return self.n_family_params + len(self.heterogeneity.parameters) + n_cure_params

    @cached_property
    def space(self) -> ParameterSpace:  # type: ignore[override]
        family = self.family_space()
        if not self.has_heterogeneity:
            return family

        sample_summary = self.data.sample_summary
        cure_columns = slice(len(self.data.centre), None)  # they follow the covariates
        cure_scale, is_constant = scale_of_columns(
            sample_summary.column_minima[cure_columns],
            sample_summary.column_maxima[cure_columns],
        )
        frailty_lower = [parameter.lower for parameter in self.heterogeneity.parameters]
        frailty_scale = np.full(len(frailty_lower), _SCALE_OF_FRAILTY_PARAMS)
        no_slopes = np.zeros(len(frailty_lower), dtype=bool)
        return ParameterSpace(
            scale=np.concatenate([family.scale, frailty_scale, cure_scale]),
            lower=np.concatenate([family.lower, frailty_lower, np.full(len(cure_scale), -np.inf)]),
            to_reported=block_diag(family.to_reported, np.eye(self.n_params - len(family))),
            is_slope=np.concatenate([family.is_slope, no_slopes, ~is_constant]),
        )

    # The log-likelihood of rows

    def variables(self, basis_values: Array, rows: slice) -> tuple[list[Variable], int]:
        """The family's variables, and then the frailty's; and the number of the former."""
        variables = self.family_variables(basis_values, rows)
        n_family_variables = len(variables)

        position = len(basis_values) - (self.n_params - self.n_family_params)
        for _ in self.heterogeneity.parameters:
            variables.append(Variable.parameter(basis_values, position))
            position += 1
        if self.cure_exog is not None:
            variables.append(
                Variable.linear_predictor(basis_values, position, self.cure_exog[rows])
            )
        return variables, n_family_variables

    def row_loglikes(self, rows: slice, variables: list[Jet], frailty_params: list[Jet]) -> Jet:
        """Each row's weighted log-likelihood, where no rows share a frailty."""
        contributions = self.contributions(rows, variables)
        if self.has_heterogeneity:
            before_entry = self.cumhaz_before_entry(rows, variables)
            counts = EventCounts(
                exact=contributions.is_exact.astype(int),
                interval=contributions.is_interval.astype(int),
            )
            parts = self.heterogeneity.additive_parts(
                contributions,
                before_entry,
                interval_numbers=counts.interval,
                params=frailty_params,
            )
            loglikes = self.heterogeneity.loglike(parts, before_entry, counts, frailty_params)
        else:
            loglikes = contributions.loglike()

        weights = self.sample.weights
        return loglikes if weights is None else loglikes * weights[rows]

    def row_chunks(self, basis_values: Array, differentiate: bool = True) -> Iterator[RowChunk]:
        """All rows in memory, some at a time."""
        if self.groups is not None:
            terms = SharedFrailtyTerms(self, self.groups, basis_values, differentiate)
            yield RowChunk(slice(None), terms.linearized_by_row(), terms.variables)
            return

        size = self.n_params if self.applies_jacobian_by_row else len(basis_values)
        for rows in chunks(len(self.sample), cells=rows_in_a_chunk(size)):
            variables, n_family = self.variables(basis_values, rows)
            jets = Jet.variables([variable.value for variable in variables], differentiate)
            yield RowChunk(
                rows, self.row_loglikes(rows, jets[:n_family], jets[n_family:]), variables
            )

    # Their sum, and its derivatives

    def loglike(self, params: Array) -> float:
        basis_values, _ = self.basis_values(params)
        return float(self.total(RowLikelihood._sum_of_loglikes, basis_values))

    def derivatives(self, params: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            basis_values, jacobian = self.basis_values(params)
            jacobian_by_row = jacobian if self.applies_jacobian_by_row else None
            sums = self.total(RowLikelihood._sum_of_derivatives, basis_values, jacobian_by_row)
            symmetric = (sums.information + sums.information.T) / 2
            return self.pull_back(params, Derivatives(float(sums.loglike), sums.score, symmetric))

    def _sum_of_loglikes(self, basis_values: Array) -> float:
        with np.errstate(all="ignore"):
            if self.groups is not None:
                terms = SharedFrailtyTerms(self, self.groups, basis_values, differentiate=False)
                return float(terms.loglikes.value.sum())
            row_chunks = self.row_chunks(basis_values, differentiate=False)
            return float(sum(piece.loglikes.value.sum() for piece in row_chunks))

    def _sum_of_derivatives(self, basis_values: Array, jacobian: Array | None) -> _Sums:
        """In the basis values; but given a Jacobian, the information in the parameters."""
        with np.errstate(all="ignore"):  # Newton's method halves a step that overflows
            if self.groups is not None:
                terms = SharedFrailtyTerms(self, self.groups, basis_values, differentiate=True)
                return _Sums(*terms.derivatives(basis_values, jacobian))

            size = gradient_length(basis_values, jacobian)
            sums = _Sums(0.0, np.zeros(len(basis_values)), np.zeros((size, size)))
            for _, loglikes, variables in self.row_chunks(basis_values):
                sums.loglike += loglikes.value.sum()
                add_score(loglikes, variables, sums.score)
                add_information(loglikes, reparametrize(variables, jacobian), sums.information)
            return sums

    # Scores by row

    def group_gradients(
        self,
        slopes: Mapping[int, Number],
        variables: list[Variable],
        jacobian: Array | None,
        groups: Array,
        n_groups: int,
    ) -> Array:
        """From rows' slopes in their variables, to sums by group of slopes in the parameters."""
        if jacobian is None or self.applies_jacobian_by_row:
            variables = reparametrize(variables, jacobian)
            return gradients_by_group(slopes, variables, self.n_params, groups, n_groups)
        return gradients_by_group(slopes, variables, len(jacobian), groups, n_groups) @ jacobian

    def score_rows(self, params: Array) -> Array:
        basis_values, jacobian = self.basis_values(params)
        scores = np.empty((len(self.sample), len(params)))
        with np.errstate(all="ignore"):
            for rows, loglikes, variables in self.row_chunks(basis_values):
                n_rows = len(scores[rows])
                each_row_alone = np.arange(n_rows)
                scores[rows] = self.group_gradients(
                    loglikes.first,
                    variables,
                    jacobian,
                    groups=each_row_alone,
                    n_groups=n_rows,
                )
        return scores

    def meat(self, params: Array, sampling: SamplingDesign) -> Meat:
        if self.data.partitions is None:
            return super().meat(params, sampling)
        arguments = (self._for_workers(), type(self).score_rows, params)
        return sampling.meat_in_partitions(len(params), _call_on_part, *arguments)

    # Starting values

    def start(self, null: bool = False) -> Array:
        if not self.has_heterogeneity:
            return start_without_frailty(self, null)
        search = self.search(null=True) if null else self.full_search
        return search.params.copy()

    def search(self, null: bool) -> Search:
        """With a frailty the likelihood can have several maxima. This tries several starts."""
        return search_from_starts(self, null)

    @cached_property
    def full_search(self) -> Search:
        return self.search(null=False)

    # Related likelihoods

    def without_heterogeneity(self: _Self) -> _Self:
        """The likelihood of the same rows with no frailty and no cure."""
        return replace(self, heterogeneity=NO_FRAILTY, groups=None)

    def on_data(self: _Self, data: RowData) -> _Self:
        """The likelihood of other rows, in the same parameters."""
        return replace(self, data=data)

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        """The sum over the parts of the data of ``function(likelihood of the part, *args)``."""
        if self.data.partitions is None:
            return function(self, *args)
        return self.data.partitions.sum_over_partitions(
            _call_on_part, self._for_workers(), function, *args
        )

    def _for_workers(self) -> RowLikelihood:
        return self.on_data(self.data.stub_for_workers())


def _call_on_part(
    sample: Sample,
    likelihood: RowLikelihood,
    function: Callable[..., Sum],
    *args: object,
) -> Sum:
    return function(likelihood.on_data(likelihood.data.part(sample)), *args)
