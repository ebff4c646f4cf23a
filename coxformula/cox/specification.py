"""What the Cox model supplies to a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from coxformula.base.specification import BaselineJumps, Specification
from coxformula.common.messages import check_choice, format_values, rows, warn
from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.firth import FirthLikelihood
from coxformula.cox.grouped import GroupedLikelihood, terms_constant_in_risk_sets
from coxformula.cox.grouped_baseline import influence_with_absorbed_effects
from coxformula.cox.influence import CoxBaselineInfluence
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.marginal import MarginalLikelihood
from coxformula.cox.partitioned import DataInPartitions
from coxformula.cox.time_varying import data_in_memory
from coxformula.curves.influence import FitInfluence
from coxformula.design.frame import ModelFrame
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.design.terms.frailty import Frailty
from coxformula.design.terms.group_term import GroupTerm
from coxformula.exceptions import DataError, FormulaError, InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.group_design import GroupDesign
from coxformula.numerics.groups import is_nested
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.sums import event_risk_sets
from coxformula.sampling.choice import CovarianceChoice

_FEWEST_EVENTS_A_LEVEL = 5  # below which absorbed effects bias the coefficients


def tie_method(ties: str) -> str:
    """The user's choice as "breslow", "efron" or "exact"."""
    ties = check_choice("ties", ties, ("breslow", "efron", "exact", "discrete"))
    return "exact" if ties == "discrete" else ties


class CoxSpecification(Specification):
    """A Cox model: its data, its method for ties, and whether it has Firth's penalty."""

    likelihood: CoxLikelihood | GroupedLikelihood
    title = "Cox Proportional Hazards Regression"
    short_name = "Cox"
    ratio = RatioKind.HAZARD

    def __init__(self, frame: ModelFrame, ties: str, firth: bool = False, **options: Any) -> None:
        """Further ``options`` are those of a subclass."""
        self.ties = tie_method(ties)
        self.counts_tied_events = self.ties == "efron"
        self.firth = firth
        if firth:
            options["firth"] = True
        super().__init__(frame, ties=self.ties, **options)

        self._check_group_terms()
        self._check_frailties_are_identified()
        self._check_time_varying_terms()
        self._check_weights_of_exact_ties()

    def bic_sample_size(self) -> float:
        return self.count_events()

    # The likelihood

    def build_likelihood(self) -> CoxLikelihood | GroupedLikelihood:
        exact_ties = self.ties == "exact"
        if self.frame.is_partitioned:
            return CoxLikelihood(DataInPartitions(self.frame, self.ties), exact_ties=exact_ties)

        risk_sets = event_risk_sets(self.sample, self.design.formula.time_tol)
        data = data_in_memory(self.sample, self.ties, risk_sets, self.design)
        if self.design.formula.group_terms:
            return self._likelihood_with_groups(data)
        if self.firth:
            return FirthLikelihood(data)
        return CoxLikelihood(data, exact_ties=exact_ties)

    def _likelihood_with_groups(self, data: DataInMemory) -> GroupedLikelihood:
        terms = self.design.formula.group_terms
        codes = [data.rows.in_working_order(term_codes) for term_codes in self.sample.groups]
        groups = GroupDesign(codes, [_distribution_of(term) for term in terms])
        n_absorbed = groups.n_absorbed_params(
            data.rows.in_working_order(self.sample.stratum_codes())
        )

        # An absorbed effect has no penalty, as under an infinite variance. A free one starts at 0.
        variances = np.full(len(terms), np.inf)
        is_free = np.zeros(len(terms), dtype=bool)
        for k, term in enumerate(terms):
            if isinstance(term, Frailty):
                is_free[k] = term.variance is None
                variances[k] = 0.0 if term.variance is None else term.variance

        if not self.design.formula.frailties():
            return GroupedLikelihood(data, groups, variances, n_nuisance=n_absorbed)
        n_nuisance = n_absorbed + int(is_free.sum())
        return MarginalLikelihood(data, groups, variances, is_free, n_nuisance)

    def with_firth(self) -> CoxSpecification:
        self.require_plain("firth=True")
        return CoxSpecification(self.frame, self.ties, firth=True)

    def require_plain(self, feature: str) -> None:
        """Refuse a feature that needs the ordinary likelihood of rows in memory."""
        self.frame.rows_in_memory()
        formula = self.design.formula
        conflicts = [term.label for term in formula.group_terms]
        conflicts += formula.tvc_terms
        if self.ties == "exact":
            conflicts.append("ties='exact'")
        if conflicts:
            raise NotImplementedError(
                f"{feature} does not go with {conflicts[0]}. Fit without one of them."
            )

    def influence(self, estimate: Estimate) -> FitInfluence | None:
        """A row moves a curve through the coefficients, and through the baseline hazard."""
        if isinstance(self.likelihood, GroupedLikelihood):
            return influence_with_absorbed_effects(self.likelihood, estimate.params)
        if self.firth or self.ties == "exact":
            return None
        influence = super().influence(estimate)
        if influence is None:
            return None
        baseline = self.baseline_influence(estimate.params)
        return replace(influence, baselines=[baseline], baseline_rows=[None])

    def baseline_influence(self, params: Array) -> CoxBaselineInfluence:
        assert isinstance(self.likelihood, CoxLikelihood)
        return CoxBaselineInfluence(self.likelihood, params)

    def baseline_jumps(self, params: Array) -> list[BaselineJumps] | None:
        likelihood = self.likelihood
        if isinstance(likelihood, GroupedLikelihood):
            return None
        centre = likelihood.data.centre * likelihood.rows.time_factors()
        log_jumps = likelihood.denominators(params).log_jumps() - centre @ params
        return [BaselineJumps(likelihood.events.grid, log_jumps)]

    # The covariance

    def covariance_in_use(self, covariance: CovarianceChoice) -> CovarianceChoice:
        """Rows that share a frailty are dependent, so a robust covariance is a clustered one."""
        if self.design.formula.frailties() and covariance.cov_type == "robust":
            return covariance._replace(cov_type="cluster")
        return covariance

    def check_covariance(self, cov_type: str) -> None:
        has_free_variance = any(term.variance is None for term in self.design.formula.frailties())
        if cov_type == "adjusted" and has_free_variance:
            return
        if cov_type != "nonrobust" and self.firth:
            raise ValueError(self._why_firth_is_not_robust())
        is_sandwich = cov_type in ("robust", "cluster", "survey")
        if is_sandwich and isinstance(self.likelihood, CoxLikelihood):
            self.likelihood.require_score_residuals("A robust or clustered covariance")
        super().check_covariance(cov_type)

    def cautions(self, estimate: Estimate, has_default_start: bool) -> list[str]:
        if self.firth and self.design.has_sampling_weights:
            return [self._why_firth_is_not_robust()]
        return []

    def _why_firth_is_not_robust(self) -> str:
        if self.design.has_sampling_weights or self.design.survey is not None:
            return (
                "Firth's correction does not go with sampling weights or a survey: its penalty, "
                "confidence intervals and tests depend on the scale of the weights. Fit "
                "without it, and merge the levels that have no event."
            )
        return (
            "Firth's confidence intervals and tests assume independent rows, and have no robust "
            "form. If the rows are independent, pass cov_type='nonrobust'. Otherwise fit without "
            "it, and merge the levels that have no event."
        )

    # Absorbed effects

    def without_idle_terms(self) -> CoxSpecification:
        if isinstance(self.likelihood, GroupedLikelihood):
            idle = terms_constant_in_risk_sets(self.likelihood)
            if idle:
                return self.with_frame(self.frame.without_group_terms(idle)).without_idle_terms()
        self._warn_of_small_absorbed_groups()
        return self

    def _warn_of_small_absorbed_groups(self) -> None:
        """The incidental-parameters problem."""
        n_events = self.design.n_events
        for term in self.design.formula.group_terms:
            n_levels = len(self.design.group_levels[term.label])
            if isinstance(term, FixedEffects) and n_events < _FEWEST_EVENTS_A_LEVEL * n_levels:
                warn(
                    f"{term.label} has only {n_events / n_levels:.1f} events a level, and the "
                    "coefficients are then biased away from zero. "
                    f"strata({term.name.replace(':', ', ')}) removes the same effects without "
                    "that bias.",
                    InferenceWarning,
                )

    # Comparing two fits

    def check_same_likelihood(self, restricted: Specification) -> None:
        if not isinstance(restricted, CoxSpecification) or type(restricted) is not type(self):
            raise ValueError("A partial likelihood compares only with that of another Cox fit.")
        if self.firth or restricted.firth:
            raise ValueError(
                "Two fits do not share Firth's penalty. Use lr_test on the larger one."
            )
        if self.options != restricted.options:
            raise ValueError("The fits treat ties differently. Fit both with the same `ties`.")

        frailties = [term.label for term in self.design.formula.frailties()]
        if frailties != [term.label for term in restricted.design.formula.frailties()]:
            raise ValueError(
                "The fits have different frailties. To test for those, use frailty_test()."
            )

    # What the model refuses

    def _check_group_terms(self) -> None:
        terms = self.design.formula.group_terms
        distributions = [term.distribution for term in self.design.formula.frailties()]
        if terms and self.ties == "exact":
            raise NotImplementedError(
                f"{terms[0].label} does not go with ties='exact'. Use ties='efron'."
            )
        if "gamma" in distributions and len(distributions) > 1:
            raise FormulaError(
                "A gamma frailty must be the only frailty. For several, write Gaussian terms: (1 | "
                "a) + (1 | b)."
            )
        if not all(term.is_shared for term in self.design.formula.frailties()):
            raise FormulaError("In a Cox model, frailty() needs a group, as in frailty(firm).")
        if len({term.label for term in terms}) < len(terms):
            raise FormulaError("A group has two frailty() terms. Drop one.")

    def _check_frailties_are_identified(self) -> None:
        if self.frame.sample is None or not self.design.formula.frailties():
            return
        absorbed = [
            codes
            for term, codes in self.frame.group_codes().items()
            if isinstance(term, FixedEffects)
        ]
        with_free_levels = [self.sample.stratum_codes(), *absorbed]
        for term, codes in self.frame.frailty_groups().items():
            if any(is_nested(finer, codes) for finer in with_free_levels):
                raise FormulaError(
                    f"{term.label} is not identified: it has one group, or the strata or absorbed "
                    "effects already tell its groups apart. Drop one of the terms."
                )

    def _check_time_varying_terms(self) -> None:
        formula = self.design.formula
        conflicts = [term.label for term in formula.group_terms]
        if self.ties == "exact":
            conflicts.append("exact ties")
        if formula.tvc_terms and conflicts:
            raise NotImplementedError(
                f"tvc() does not go with {conflicts[0]}. Cut the rows at a few times with "
                "split_episodes, and interact with the episode."
            )

    def _check_weights_of_exact_ties(self) -> None:
        sample = self.frame.sample
        if self.ties != "exact" or sample is None:
            return
        weights = sample.case_weights()
        is_weighted = weights != 1  # the rows of weight 0 are gone already
        if is_weighted.any():
            label = self.design.formula.roles["weights"].label
            raise DataError(
                f"ties='exact' takes weights of 0 and 1 only, and {label!r} is "
                f"{format_values(weights[is_weighted])} in {rows(sample.index, is_weighted)}. Use "
                "ties='efron', or repeat the rows."
            )


def _distribution_of(term: GroupTerm) -> str | None:
    return term.distribution if isinstance(term, Frailty) else None
