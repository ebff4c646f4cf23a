"""What the Cox model supplies to a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coxformula.base.specification import Specification
from coxformula.common.messages import choice, few, rows, warn
from coxformula.common.types import Array
from coxformula.cox.firth import FirthLikelihood
from coxformula.cox.grouped import GroupedLikelihood, idle_terms
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.marginal import MarginalLikelihood
from coxformula.cox.partitioned import DataInPartitions
from coxformula.cox.time_varying import data_of
from coxformula.curves.base import Loadings
from coxformula.design.frame import ModelFrame
from coxformula.design.plan import Grouping
from coxformula.exceptions import DataError, FormulaError, InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.group_design import GroupDesign, is_nested
from coxformula.inference.sandwich import CovarianceChoice, is_robust
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets


def tie_method(ties: str) -> str:
    ties = choice("ties", ties, ("breslow", "efron", "exact", "discrete"))
    return "exact" if ties == "discrete" else ties


class CoxSpecification(Specification):
    likelihood: CoxLikelihood | GroupedLikelihood
    short_name = "Cox"

    def __init__(self, frame: ModelFrame, ties: str, firth: bool = False) -> None:
        self.ties, self.firth = tie_method(ties), firth
        super().__init__(frame, ties=self.ties, **{"firth": True} if firth else {})
        sample, groupings = frame.sample, self.design.plan.groupings
        _check_groupings(groupings, self.ties, sample)
        if self.design.plan.time_terms and (groupings or self.ties == "exact"):
            raise NotImplementedError(
                f"tvc() does not go with {groupings[0].label if groupings else 'exact ties'}. Cut "
                "the rows at a few times with split_episodes, and interact with the episode."
            )
        if (
            self.ties == "exact"
            and sample is not None
            and (odd := sample.case_weights() != 1).any()
        ):
            raise DataError(
                "ties='exact' takes weights of 0 and 1 only, and "
                f"{self.design.plan.roles['weights'].label!r} is {few(sample.case_weights()[odd])} "
                f"in {rows(sample.index, odd)}. Use ties='efron', or repeat the rows."
            )

    def build_likelihood(self) -> CoxLikelihood | GroupedLikelihood:
        if self.frame.is_partitioned:
            return CoxLikelihood(DataInPartitions(self.frame, self.ties), self.ties)
        risk_sets = event_risk_sets(self.sample, self.design.plan.time_tol)
        data, terms = (
            data_of(self.sample, self.ties, risk_sets, self.design),
            self.design.plan.groupings,
        )
        if not terms:
            return (FirthLikelihood if self.firth else CoxLikelihood)(data, self.ties)
        groups = GroupDesign(
            [data.rows.arranged(own) for own in self.sample.groups], [t.law for t in terms]
        )
        variances = np.array([np.inf if t.law == "fixed" else t.variance or 0.0 for t in terms])
        n_absorbed = groups.n_identified(data.rows.arranged(self.sample.stratum_codes()))
        if not self.frailties:
            return GroupedLikelihood(data, groups, variances, n_absorbed)
        is_free = np.array([t.law != "fixed" and t.variance is None for t in terms])
        return MarginalLikelihood(data, groups, variances, is_free, n_absorbed + int(is_free.sum()))

    def require_plain(self, what: str) -> None:
        plan = self.design.plan
        self.frame.rows_in_memory()
        if others := [
            *(g.label for g in plan.groupings),
            *plan.time_terms,
            *["ties='exact'"] * (self.ties == "exact"),
        ]:
            raise NotImplementedError(
                f"{what} does not go with {others[0]}. Fit without one of them."
            )

    def with_firth(self) -> CoxSpecification:
        if type(self) is not CoxSpecification:
            return super().with_firth()
        self.require_plain("firth=True")
        return CoxSpecification(self.frame, self.ties, True)

    @property
    def frailties(self) -> list[Grouping]:
        return self.design.plan.frailties()

    def influence(self, found: Estimate) -> Callable[[Loadings], Array] | None:
        likelihood, through_params = (
            self.likelihood,
            None
            if self.firth or self.design.plan.groupings or self.ties == "exact"
            else super().influence(found),
        )
        if through_params is None or not isinstance(likelihood, CoxLikelihood):
            return None
        through_jumps = likelihood.baseline_influence(found.params)
        return lambda loadings: through_params(loadings) + through_jumps(loadings.jumps)

    def _outermost_frailty(self) -> Grouping:
        codes = dict(zip(self.design.plan.groupings, self.sample.groups))
        for term in self.frailties:
            if all(is_nested(codes[other], codes[term]) for other in self.frailties):
                return term
        raise ValueError(
            "Crossed frailties leave no independent clusters, so they have no robust errors. "
            "Pass cov_type='nonrobust'."
        )

    def resolved(self, covariance: CovarianceChoice) -> CovarianceChoice:
        is_clustered = self.frailties and is_robust(covariance.cov_type)
        return covariance._replace(cov_type="cluster") if is_clustered else covariance

    def clustered(self, covariance: CovarianceChoice) -> CoxSpecification:
        """Rows that share a frailty are dependent, so its groups are the finest clusters."""
        plan = self.design.plan
        if (
            not self.frailties
            or covariance.cov_type != "cluster"
            or covariance.groups is not None
            or plan.clusters
        ):
            return super().clustered(covariance)
        term = self._outermost_frailty()
        assert term.expression is not None
        codes = self.sample.groups[plan.groupings.index(term)]
        return self.with_frame(
            self.frame.clustered_by(replace(term.expression, label=term.name), codes)
        )

    def without_redundant(self) -> CoxSpecification:
        likelihood = self.likelihood
        if isinstance(likelihood, GroupedLikelihood) and (idle := idle_terms(likelihood)):
            return self.with_frame(self.frame.without_groupings(idle)).without_redundant()
        for term in self.design.plan.groupings:
            n_levels = len(self.design.group_levels[term.label])
            if term.law == "fixed" and self.design.n_events < 5 * n_levels:
                warn(
                    f"{term.label} has only {self.design.n_events / n_levels:.1f} events a level, "
                    "and the coefficients are then biased away from zero. "
                    f"strata({term.name.replace(':', ', ')}) removes the same effects without "
                    f"that bias.",
                    InferenceWarning,
                )
        return super().without_redundant()

    def check_covariance(self, cov_type: str) -> None:
        if cov_type == "adjusted" and any(term.variance is None for term in self.frailties):
            return
        if cov_type != "nonrobust" and self.firth:
            raise ValueError(
                "Firth's limits and tests assume independent rows, and have no robust form. Pass "
                "cov_type='nonrobust'."
            )
        if is_robust(cov_type) and isinstance(self.likelihood, CoxLikelihood):
            self.likelihood.require_row_scores("A robust or clustered covariance")
        for term, codes in zip(
            self.design.plan.groupings, self.frame.sample.groups if self.frame.sample else []
        ):
            if (
                cov_type == "cluster"
                and term.law != "fixed"
                and not all(is_nested(codes, own) for own in self.sample.clusters)
            ):
                raise ValueError(
                    f"The clusters cut across the groups of {term.label}, whose rows are "
                    "dependent. Cluster by those groups, or by larger ones that hold them whole."
                )
        super().check_covariance(cov_type)


def _check_groupings(groupings: list[Grouping], ties: str, sample: Sample | None) -> None:
    laws = [term.law for term in groupings if term.law != "fixed"]
    if groupings and ties == "exact":
        raise NotImplementedError(
            f"{groupings[0].label} does not go with ties='exact'. Use ties='efron'."
        )
    if "gamma" in laws and len(laws) > 1:
        raise FormulaError(
            "A gamma frailty must be the only frailty. For several, write Gaussian terms: (1 | "
            "a) + (1 | b)."
        )
    if any(term.expression is None for term in groupings):
        raise FormulaError("In a Cox model, frailty() needs a group, as in frailty(firm).")
    if len({term.label for term in groupings}) < len(groupings):
        raise FormulaError("A group has two frailty() terms. Drop one.")
    if sample is None or not laws:
        return
    codes = dict(zip(groupings, sample.groups))
    finer = [sample.stratum_codes(), *(codes[term] for term in groupings if term.law == "fixed")]
    for term in groupings:
        if term.law != "fixed" and any(is_nested(other, codes[term]) for other in finer):
            raise FormulaError(
                f"{term.label} is not identified: it has one group, or the strata or absorbed "
                "effects already tell its groups apart. Drop one of the terms."
            )
