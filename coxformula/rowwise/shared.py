"""The log-likelihood of groups that share a frailty, and its derivatives.

A group's log-likelihood f is a function of a few sums S[k] over its rows. By the chain rule,

    score   = sum over k of f'[k] * gradient of S[k]
    Hessian = sum over k of f'[k] * Hessian of S[k]
            + sum over j and k of f''[j, k] * (gradient of S[j]) (gradient of S[k])'.

The score and the first part of the Hessian are sums over rows, as if there were no groups.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.chain_rule import (
    add_information,
    add_score,
    gradient_length,
    gradients_by_group,
    reparametrize,
)
from coxformula.inference.likelihood import Derivatives
from coxformula.numerics.arrays import gram
from coxformula.numerics.jet import Jet
from coxformula.rowwise.frailty import EventCounts
from coxformula.rowwise.groups import FrailtyGroups

if TYPE_CHECKING:
    from coxformula.rowwise.likelihood import RowLikelihood


class SharedFrailtyTerms:
    """The groups' log-likelihoods at one value of the parameters.

    Attributes
    ----------
    variables : list of Variable
        Of all rows.
    row_terms : list of Jet, each of shape (n_rows,)
        What each row adds to S[k], with its derivatives in the row's variables.
    loglikes : Jet, shape (n_groups,)
        The weighted f, with its derivatives in the sums S[k].
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        groups: FrailtyGroups,
        basis_values: Array,
        differentiate: bool,
    ) -> None:
        self.frailty = likelihood.heterogeneity
        self.groups = groups

        all_rows = slice(0, len(likelihood.sample))
        self.variables, n_family = likelihood.variables(basis_values, all_rows)
        jets = Jet.variables([variable.value for variable in self.variables], differentiate)
        family_variables = jets[:n_family]
        frailty_params = jets[n_family:]

        contributions = likelihood.contributions(all_rows, family_variables)
        before_entry = likelihood.cumhaz_before_entry(all_rows, family_variables)
        before_entry = before_entry.zero_unless(groups.is_entry)
        self.counts = EventCounts(
            exact=groups.sums(contributions.is_exact).astype(np.intp),
            interval=groups.sums(contributions.is_interval).astype(np.intp),
        )
        if self.frailty.is_discrete:
            interval_numbers = np.zeros(len(groups.codes), dtype=np.intp)
        else:
            interval_numbers = groups.interval_numbers(contributions.is_interval)
        parts = self.frailty.additive_parts(
            contributions,
            before_entry,
            interval_numbers,
            frailty_params,
        )

        # The frailty's parameters become sums too, to which one row of each group contributes.
        once_a_group = groups.is_representative / groups.row_weights
        self.row_terms = [before_entry, *(param * once_a_group for param in frailty_params), *parts]
        sums = Jet.variables([groups.sums(term.value) for term in self.row_terms], differentiate)

        n_frailty_params = len(frailty_params)
        self._frailty_params = sums[1 : 1 + n_frailty_params]
        self._parts = sums[1 + n_frailty_params :]
        loglikes = self.frailty.loglike(self._parts, sums[0], self.counts, self._frailty_params)
        self.loglikes = loglikes * groups.group_weights

    def linearized_by_row(self) -> Jet:
        """The sum over k of f'[k] times each row's term, with f' held fixed.

        Its first derivatives add up to the score, and its second to the Hessian's first part.
        """
        groups = self.groups
        total = Jet(0.0)
        for k, slope in self.loglikes.first.items():
            by_row = np.broadcast_to(slope, len(groups))[groups.codes]
            total = total + self.row_terms[k] * (by_row * groups.row_weights)
        return total

    def derivatives(self, basis_values: Array, jacobian: Array | None) -> Derivatives:
        """In the basis values; but given a Jacobian, the information in the parameters."""
        groups = self.groups
        size = gradient_length(basis_values, jacobian)
        variables = reparametrize(self.variables, jacobian)

        by_row = self.linearized_by_row()
        score = np.zeros(len(basis_values))
        information = np.zeros((size, size))
        add_score(by_row, self.variables, score)
        add_information(by_row, variables, information)

        gradient_of_sum = {}  # each of shape (n_groups, size)
        for k in {k for pair in self.loglikes.second for k in pair}:
            slopes = (self.row_terms[k] * groups.row_weights).first
            gradient_of_sum[k] = gradients_by_group(
                slopes, variables, size, groups.codes, len(groups)
            )
        for (j, k), curvature in self.loglikes.second.items():
            weights = np.broadcast_to(curvature, len(groups))
            products = gram(gradient_of_sum[j], weights, gradient_of_sum[k])
            information -= products if j == k else products + products.T
        return Derivatives(self.loglikes.value.sum(), score, information)

    def posterior(self) -> tuple[Array, Array]:
        """For each group, given its history: log E[u], and the coefficient of variation of u."""

        def log_joint(power: int) -> Array:
            jet = self.frailty.log_joint(self._parts, self.counts, self._frailty_params, power)
            return np.asarray(jet.value)

        log_total = log_joint(0)
        log_first = log_joint(1)
        log_second = log_joint(2)
        squared_variation = np.expm1(log_second + log_total - 2 * log_first)
        return log_first - log_total, np.sqrt(np.maximum(squared_variation, 0))
