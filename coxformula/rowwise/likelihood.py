"""A likelihood that adds up over rows, or over groups of rows that share a frailty.

A model supplies each row's variables, and its ``Terms``. The parameters are the model's own, then
those of the frailty, then the coefficients of a cure.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from coxformula.common.types import Array, Sum
from coxformula.design.frame import ModelFrame
from coxformula.inference.chain_rule import (
    Variable,
    add_information,
    add_score,
    carried_through,
    gradients,
    n_parameters,
)
from coxformula.inference.constraints import Constraints
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
    Meat,
    OutOfRange,
    ParameterSpace,
    scale_of_columns,
)
from coxformula.inference.newton import Maximum, maximize
from coxformula.inference.sandwich import meats_of
from coxformula.inference.variances import climb_other_peaks
from coxformula.numerics.arrays import chunks, gram, subtract_row
from coxformula.numerics.jet import Jet
from coxformula.risksets.outline import PILOT_ROWS, Outline
from coxformula.risksets.sample import Sample
from coxformula.rowwise.frailty import Counts, MassPoints, Mixing, Terms
from coxformula.rowwise.groups import Sharing

_CHUNK_ROWS = 16_384
_Self = TypeVar("_Self", bound="RowLikelihood")


class Search(NamedTuple):
    """The outcome of the fits from several starts."""

    params: Array  # from which the final fit goes on
    n_starts: int
    n_at_best: int
    shortfall: float | None  # in log-likelihood, of the next-best maximum; None if there is none
    rises_beyond: bool = False  # the likelihood is higher still, as a variance grows without bound

    @classmethod
    def of(cls, fits: list[Maximum]) -> Search:
        loglikes = np.array([fit.derivatives.loglike for fit in fits])
        has_converged = np.array([fit.converged for fit in fits])
        shortfalls = loglikes.max() - loglikes
        # The first that converged, so that rounding does not choose among relabelled types.
        at_best = [fit for fit, shortfall in zip(fits, shortfalls) if shortfall < 1e-6]
        best = next((fit for fit in at_best if fit.converged), at_best[0])
        params = best.params if best.converged else best.iterates[len(best.iterates) // 2]
        others = shortfalls[has_converged & (shortfalls > 1e-3)]
        shortfall = float(others.min()) if len(others) else None
        return cls(params, len(fits), int(np.sum(shortfalls <= 1e-3)), shortfall)


def rows_in_a_chunk(n_params: int) -> int:
    return max(_CHUNK_ROWS, n_params**2 // 4)


class RowLikelihood(Likelihood):
    sample: Sample
    mixing: Mixing | None = None
    sharing: Sharing | None = None
    n_own: int  # parameters, before those of the mixing
    level: Array  # the direction in those that raises the log hazard by about 1

    centre: Array  # of the covariates
    # The raw parameters can be thousands, one for each period. The information is
    # then summed in the model's own parameters, row by row, and not carried over at the end.
    sums_in_own_parameters = False
    last_search: Search | None = None  # for the starting values of the full model

    def __init__(self, frame: ModelFrame) -> None:
        """Where the data are in partitions, ``sample`` is just their pilot."""
        self.outline: Outline = frame.total(Outline.of)
        self.partitions = frame if frame.is_partitioned else None
        self.sample = self.outline.pilot if frame.is_partitioned else frame.rows_in_memory()
        self.event_weight, self.n_events = self.outline.event_weight, max(self.outline.n_events, 1)

    spans: Array
    lower: Array
    to_reported: Array
    is_slope: Array

    @property
    def space(self) -> ParameterSpace:  # type: ignore[override]
        return ParameterSpace(self.spans, self.lower, self.to_reported, self.is_slope)

    def with_offset(self: _Self, offset: Array) -> _Self:
        other = copy.copy(self)
        other.sample = replace(self.sample, offset=offset)
        return other

    def use_rows(self, sample: Sample) -> None:
        self.sample, self.exog = sample, subtract_row(sample.exog, self.centre)

    def on(self: _Self, sample: Sample) -> _Self:
        """The likelihood of some of the rows, in the same parameters."""
        part = copy.copy(self)
        part.partitions = None
        part.use_rows(sample)
        return part

    @staticmethod
    def _call_on_part(
        sample: Sample, whole: RowLikelihood, function: Callable[..., Sum], *args: object
    ) -> Sum:
        return function(whole.on(sample), *args)

    def own_variables(self, raw: Array, rows: slice) -> list[Variable]:
        raise NotImplementedError

    def terms(self, rows: slice, jets: list[Jet]) -> Terms:
        raise NotImplementedError

    def before_entry(self, rows: slice, jets: list[Jet]) -> Jet:
        """The hazard from the origin to the row's start."""
        raise NotImplementedError

    def basis_coefficients(self, params: Array) -> tuple[Array, Array | None]:
        """The raw parameters, in which the variables are linear; and their Jacobian, if they
        differ."""
        return params, None

    def pull_back(self, params: Array, raw: Derivatives) -> Derivatives:
        return raw

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        """The sum over the parts of the data of ``function(likelihood of the part, *args)``."""
        if self.partitions is None:
            return function(self, *args)
        return self.partitions.total(RowLikelihood._call_on_part, self._portable(), function, *args)

    def _portable(self) -> RowLikelihood:
        portable = self.on(self.sample.take(np.arange(1)))
        portable.outline = replace(self.outline, pilot=portable.sample)
        return portable

    def use_mixing(self, mixing: Mixing, sharing: Sharing | None) -> None:
        cure_spans, is_constant = scale_of_columns(
            self.outline.low[len(self.centre) :], self.outline.high[len(self.centre) :]
        )
        self.mixing, self.sharing, added = mixing, sharing, len(mixing.names) + len(cure_spans)
        lower = [0.0 if name in mixing.bounded else -np.inf for name in mixing.names]
        self.spans = np.concatenate([self.spans, np.full(len(lower), 3.0), cure_spans])
        self.lower = np.concatenate([self.lower, lower, np.full(len(cure_spans), -np.inf)])
        self.is_slope = np.concatenate(
            [self.is_slope, np.zeros(len(lower), dtype=bool), ~is_constant]
        )
        self.to_reported = block_diag(self.to_reported, np.eye(added))
        if mixing.bounded:
            self.variance_index = self.n_own

    def unmixed(self: _Self) -> _Self:
        plain, own = copy.copy(self), slice(self.n_own)
        plain.mixing = plain.sharing = plain.variance_index = None
        plain.spans, plain.lower, plain.is_slope = (
            self.spans[own],
            self.lower[own],
            self.is_slope[own],
        )
        plain.to_reported = self.to_reported[own, own]
        return plain

    def variables(self, raw: Array, rows: slice) -> tuple[list[Variable], int]:
        """The model's variables, then the mixing's; and where those begin."""
        own, cure = self.own_variables(raw, rows), self.sample.cure_exog
        if self.mixing is None:
            return own, len(own)
        first = len(raw) - len(self.spans) + self.n_own
        others = [Variable.picked(raw, first + k) for k in range(len(self.mixing.names))]
        if cure is not None:
            others.append(Variable.linear(raw, first + len(others), cure[rows]))
        return own + others, len(own)

    def row_loglikes(self, rows: slice, jets: list[Jet], mixed: list[Jet]) -> Jet:
        terms = self.terms(rows, jets)
        if self.mixing is None:
            total = terms.loglike()
        else:
            before, counts = (
                self.before_entry(rows, jets),
                Counts(1 * terms.is_exact, 1 * terms.is_failing),
            )
            total = self.mixing.loglike(
                self.mixing.row_sums(terms, before, counts.failing, mixed), before, counts, mixed
            )
        return total if self.sample.weights is None else total * self.sample.weights[rows]

    def pieces(
        self, raw: Array, differentiate: bool = True
    ) -> Iterator[tuple[slice, Jet, list[Variable]]]:
        """Some rows at a time, with their log-likelihoods."""
        if self.sharing is not None:
            found = GroupTerms(self, raw, differentiate)
            yield slice(None), found.by_row(), found.variables
            return
        for rows in chunks(
            len(self.sample),
            cells=rows_in_a_chunk(len(self.spans) if self.sums_in_own_parameters else len(raw)),
        ):
            variables, n_own = self.variables(raw, rows)
            jets = Jet.variables([variable.value for variable in variables], differentiate)
            yield rows, self.row_loglikes(rows, jets[:n_own], jets[n_own:]), variables

    def _sums(self, raw: Array, differentiate: bool, jacobian: Array | None) -> Sums:
        """The score is in the raw parameters. With a Jacobian, the information is in the others."""
        size = n_parameters(raw, jacobian) if differentiate else 0
        total = Sums(0.0, np.zeros(len(raw)), np.zeros((size, size)))
        with np.errstate(all="ignore"):  # Newton halves a step that overflows
            if self.sharing is not None:
                return GroupTerms(self, raw, differentiate).add_to(total, jacobian)
            for _, jet, variables in self.pieces(raw, differentiate):
                total.loglike += jet.value.sum()
                add_score(jet, variables, total.score)
                add_information(jet, carried_through(variables, jacobian), total.information)
        return total

    def loglike(self, params: Array) -> float:
        return float(
            self.total(RowLikelihood._sums, self.basis_coefficients(params)[0], False, None).loglike
        )

    def derivatives(self, params: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            raw, jacobian = self.basis_coefficients(params)
            applied_by_row = jacobian if self.sums_in_own_parameters else None
            sums = self.total(RowLikelihood._sums, raw, True, applied_by_row)
            information = (sums.information + sums.information.T) / 2
            derivatives = Derivatives(float(sums.loglike), sums.score, information)
            return self.pull_back(params, derivatives)

    def group_gradients(
        self,
        slopes: Mapping[int, Any],
        variables: list[Variable],
        jacobian: Array | None,
        groups: Array,
        n_groups: int,
    ) -> Array:
        """As ``gradients``, in the model's own parameters."""
        if jacobian is None or self.sums_in_own_parameters:
            variables = carried_through(variables, jacobian)
            return gradients(slopes, variables, len(self.spans), groups, n_groups)
        return gradients(slopes, variables, len(jacobian), groups, n_groups) @ jacobian

    def score_rows(self, params: Array) -> Array:
        (raw, jacobian), out = (
            self.basis_coefficients(params),
            np.empty((len(self.sample), len(params))),
        )
        with np.errstate(all="ignore"):
            for rows, jet, variables in self.pieces(raw):
                each = np.arange(len(out[rows]))
                out[rows] = self.group_gradients(jet.first, variables, jacobian, each, len(each))
        return out

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        if self.partitions is not None:
            scores = RowLikelihood._call_on_part, self._portable(), type(self).score_rows, params
            return self.partitions.meats(clustered, len(params), *scores)
        units = [] if self.sharing is None else [self.sharing.groups]
        return meats_of(self.score_rows(params), self.sample.clusters if clustered else units)

    def cold_start(self, null: bool) -> Array:
        raise NotImplementedError

    def plain_start(self, null: bool) -> Array:
        """A fit to some of the rows saves about half the passes over all of them."""
        some = self.outline.pilot
        is_large = self.partitions is not None or len(self.sample) >= 10 * PILOT_ROWS
        if is_large and not some.life_table and some.event.sum() >= 20 * len(self.spans):
            pilot = self.on(some)
            pilot.event_weight, pilot.n_events = (
                float(some.case_weights() @ some.event),
                int(some.event.sum()),
            )
            found = pilot.fitted(pilot.cold_start(null), null, 30)
            if found.converged and (
                self.partitions is not None or np.isfinite(self.loglike(found.params))
            ):
                return found.params
        return self.cold_start(null)

    def start(self, null: bool = False) -> Array:
        if self.mixing is None:
            return self.plain_start(null)
        search = self.search(self.mixing, null)
        if not null:
            self.last_search = search
        return search.params

    def fitted(self, start: Array, null: bool, maxiter: int = 100) -> Maximum:
        return maximize(self, start, maxiter, Constraints.null(self) if null else None, tol=1e-11)

    def search(self, mixing: Mixing, null: bool) -> Search:
        """The best of the fits from each fixed start, which all begin at the plain fit."""
        plain, cure, fits = self.unmixed(), self.sample.cure_exog, []
        base, cured = plain.fitted(plain.plain_start(null), null).params, [np.zeros(0)]
        if cure is not None:
            constant = np.linalg.lstsq(cure, np.ones(len(cure)), None)[0]
            censored = max(1 - self.sample.event.mean(), 0.05)
            cured = [logit(share * censored) * constant for share in (0.2, 0.8)]
        for own, coefficients in product(mixing.starts, cured):
            jets = Jet.variables([*own, *[-30.0] * (cure is not None)], False)
            log_mean = mixing.log_moment(np.ones((), int), Jet(0.0), jets).value
            with suppress(OutOfRange):
                fits.append(
                    self.fitted(
                        np.concatenate([base - log_mean * self.level, own, coefficients]), null
                    )
                )
        if not fits:
            raise OutOfRange("The likelihood overflows at every default start. Pass start_params.")
        rules = self.null_constraints() if null else np.zeros((0, len(self.spans)))
        climbs = climb_other_peaks(self, fits, rules, np.zeros(len(rules)))
        fits += [climb for climb in climbs if climb.converged]
        highest = max(fit.derivatives.loglike for fit in fits)
        rises_beyond = any(climb.derivatives.loglike > highest + 1e-3 for climb in climbs)
        return Search.of(fits)._replace(rises_beyond=rises_beyond)


@dataclass
class Sums:
    loglike: float
    score: Array
    information: Array

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.loglike + other.loglike,
            self.score + other.score,
            self.information + other.information,
        )


class GroupTerms:
    """A group's log-likelihood is a function of a few sums over its rows. The chain rule
    follows."""

    def __init__(self, likelihood: RowLikelihood, raw: Array, differentiate: bool) -> None:
        self.mixing = likelihood.mixing or Mixing()
        rows = slice(0, len(likelihood.sample))
        self.sharing = sharing = likelihood.sharing or Sharing.of_rows(likelihood.sample)
        self.variables, n_own = likelihood.variables(raw, rows)
        jets = Jet.variables([variable.value for variable in self.variables], differentiate)
        terms, mixed = likelihood.terms(rows, jets[:n_own]), jets[n_own:]
        before = likelihood.before_entry(rows, jets[:n_own]).where(sharing.enters)
        ranks = sharing.ranks(
            terms.is_failing, not isinstance(getattr(self.mixing, "inner", self.mixing), MassPoints)
        )
        self.counts = Counts(
            *(sharing.totals(flags).astype(np.intp) for flags in (terms.is_exact, terms.is_failing))
        )
        once = [jet * (sharing.leads / sharing.row_weights) for jet in mixed]
        self.rows = [before, *once, *self.mixing.row_sums(terms, before, ranks, mixed)]
        before, *sums = Jet.variables(
            [sharing.totals(jet.value) for jet in self.rows], differentiate
        )
        self.params, self.sums = sums[: len(mixed)], sums[len(mixed) :]
        self.loglikes = (
            self.mixing.loglike(self.sums, before, self.counts, self.params) * sharing.weights
        )

    def by_row(self) -> Jet:
        """Has the first derivatives of the whole, and its second through the rows' own
        curvature."""
        slopes = (
            (k, np.broadcast_to(slope, len(self.sharing)))
            for k, slope in self.loglikes.first.items()
        )
        return sum(
            (
                self.rows[k] * (slope[self.sharing.groups] * self.sharing.row_weights)
                for k, slope in slopes
            ),
            Jet(0.0),
        )

    def add_to(self, total: Sums, jacobian: Array | None) -> Sums:
        sharing = self.sharing
        size = len(total.information)
        by_row = self.by_row()
        variables = carried_through(self.variables, jacobian)
        total.loglike += self.loglikes.value.sum()
        add_score(by_row, self.variables, total.score)
        add_information(by_row, variables, total.information)
        slopes = {
            k: gradients(
                (self.rows[k] * sharing.row_weights).first,
                variables,
                size,
                sharing.groups,
                len(sharing),
            )
            for k in {k for pair in self.loglikes.second for k in pair}
        }
        for (i, j), curvature in self.loglikes.second.items():
            part = gram(slopes[i], np.broadcast_to(curvature, len(sharing)), slopes[j])
            total.information -= part if i == j else part + part.T
        return total

    def posterior(self) -> tuple[Array, Array]:
        """The log of each group's expected u, given its history; and the relative spread of u."""
        none, mean, square = (
            self.mixing.log_joint(self.sums, self.counts, self.params, k).value for k in range(3)
        )
        return mean - none, np.sqrt(np.maximum(np.expm1(square + none - 2 * mean), 0))
