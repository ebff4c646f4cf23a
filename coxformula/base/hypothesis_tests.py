"""The likelihood-ratio, Wald and score tests of a fit.

For the hypothesis R b = q, with the estimate b, its covariance V and the restricted maximum b0:

    likelihood ratio = 2 (loglike(b) - loglike(b0))
    Wald             = (R b - q)' (R V R')^-1 (R b - q)
    score            = U(b0)' I(b0)^-1 U(b0), or its robust form; see ``inference.restricted``.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula.base.hypothesis import HypothesisParser, LinearHypothesis
from coxformula.base.specification import Specification
from coxformula.common.messages import critical_value, format_values, warn
from coxformula.common.types import Array, Hypothesis
from coxformula.exceptions import InferenceWarning
from coxformula.inference.constraints import independent_constraints
from coxformula.inference.estimate import ChiSquaredTest, Estimate, can_test, wald_type_test
from coxformula.inference.newton import Maximum
from coxformula.inference.restricted import (
    null_maximum,
    profile_interval,
    restricted_maximum,
    score_statistic,
)
from coxformula.numerics.linalg import inverse_quadratic_form
from coxformula.postestimation.hazard import FittedHazard
from coxformula.risksets.fingerprint import same_rows
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.design import SamplingDesign
from coxformula.storage.retained import Retained, retained_as

TEST_NAMES = {"lr": "Likelihood-ratio test", "wald": "Wald test", "score": "Score test"}


def likelihood_ratio(loglike: float, restricted_loglike: float) -> float:
    """Twice the difference; or zero, if it is negative only by rounding."""
    statistic = 2 * (loglike - restricted_loglike)
    is_rounding = -1e-9 * (1 + abs(restricted_loglike)) < statistic < 0
    return 0.0 if is_rounding else float(statistic)


def warn_if_robust(cov_type: str, subject: str = "The likelihood-ratio test") -> None:
    if is_design_based(cov_type):
        warn(
            f"{subject} assumes independent rows and a correct model, and does not follow "
            f"cov_type={cov_type!r}. The Wald and score tests do.",
            InferenceWarning,
        )


class HypothesisTests:
    """The tests of one fit. The hypothesis None is that all covariates have no effect."""

    def __init__(
        self,
        specification: Specification,
        estimate: Estimate,
        retained: Retained,
    ) -> None:
        self.specification = specification
        self.estimate = estimate
        self.retained = retained

    @cached_property
    def parser(self) -> HypothesisParser:
        return self.specification.hypothesis_parser()

    @property
    def n_params(self) -> float:
        """The number of parameters, with the absorbed effects and variances beside ``params``."""
        return len(self.estimate.params) + self.estimate.n_nuisance

    @retained_as("bic sample size")
    def bic_sample_size(self) -> float:
        return self.specification.bic_sample_size()

    @property
    def df_model(self) -> float:
        """The number of constraints that leave no covariate."""
        return len(self.estimate.null_constraints)

    @cached_property
    def _sampling(self) -> SamplingDesign | None:
        """The design under which a score has its covariance; None for the model's own."""
        estimate = self.estimate
        if not is_design_based(estimate.cov_type):
            return None
        return self.specification.sampling_design(
            estimate.cov_type, estimate.corrects_for_few_units
        )

    def _has_too_few_units(self, n_constraints: float) -> bool:
        """Whether the design cannot give a score test of so many constraints."""
        # This is the design's most_constraints, but holds on Dask and without the rows too.
        n_clusters = self.estimate.n_clusters
        most_constraints = self.estimate.df_inference
        if len(n_clusters) == 1:
            most_constraints = min(most_constraints, n_clusters[0] - 1)
        return not can_test(n_constraints, most_constraints)

    def _score_statistic(self, restricted: Maximum, matrix: Array) -> float:
        likelihood = self.specification.likelihood
        if self._has_too_few_units(len(matrix)):
            return np.nan
        if self._sampling is not None and not likelihood.has_score_rows:
            return np.nan
        return score_statistic(likelihood, self.estimate, restricted, matrix, self._sampling)

    def _why_no_score_test(self, n_constraints: float) -> str:
        """The reason for a score statistic that is NaN."""
        if self._has_too_few_units(n_constraints):
            return f"there are too few clusters or PSUs for {n_constraints:g} constraints at once"
        has_exact_ties = self.specification.options.get("ties") == "exact"
        if has_exact_ties and self.estimate.refits is not None:  # the rows have no score residuals
            return f"under ties='exact' it cannot follow cov_type={self.estimate.cov_type!r}"
        return "the covariance of the score under this hypothesis is not positive definite"

    # The model without covariates

    @cached_property
    def _null_maximum(self) -> Maximum:
        return null_maximum(self.specification.likelihood)

    @retained_as("llnull")
    def null_loglike(self) -> float:
        if len(self.estimate.null_constraints) == 0:
            return self.estimate.llf
        return float(self._null_maximum.derivatives.loglike)

    @retained_as("global score")
    def global_score_statistic(self) -> float:
        constraints = self.estimate.null_constraints
        if len(constraints) == 0:
            return 0.0
        return self._score_statistic(self._null_maximum, constraints)

    def global_table(self) -> pd.DataFrame | None:
        """The tests of all covariates that a summary shows; None for none, or for too many."""
        if not self.df_model or not can_test(self.df_model, self.estimate.df_inference):
            return None
        if self.estimate.is_one_transition_of_shared_fit:
            return self.table(None, ["wald"])
        kinds = list(TEST_NAMES)
        if self.estimate.has_pseudolikelihood:
            kinds.remove("lr")
        if np.isnan(self.global_score_statistic):
            kinds.remove("score")
        return self.table(None, kinds)

    def notes_on_global_table(self, table: pd.DataFrame | None) -> list[str]:
        """Why `global_table` lacks the score test, if it does."""
        if table is None or "score" in table.index:
            return []
        if self.estimate.is_one_transition_of_shared_fit:
            return []  # its own note says that only the Wald test holds
        return [f"There is no score test, because {self._why_no_score_test(self.df_model)}."]

    # One hypothesis

    def constraints(self, hypothesis: Hypothesis) -> LinearHypothesis:
        """Independent constraints on the reported parameters."""
        if hypothesis is None:
            matrix = self.estimate.null_constraints
            return LinearHypothesis(matrix, np.zeros(len(matrix)))
        matrix, values = self.parser.parse_joint(hypothesis)
        matrix, values = independent_constraints(matrix, values, self.estimate.param_scale)
        return LinearHypothesis(matrix, values)

    def wald_cov(self, matrix: Array) -> Array:
        """R V R', for constraints on the reported parameters; NaN if any of them diverges.

        It is NaN too if the design's degrees of freedom make it singular, whatever rounding says.
        """
        df_inference = self.estimate.df_inference
        if not can_test(len(matrix), df_inference):
            warn(
                f"The test is NaN: {df_inference:g} degrees of freedom cannot test {len(matrix)} "
                "constraints at once. Test fewer.",
                InferenceWarning,
            )
            return np.full((len(matrix), len(matrix)), np.nan)
        in_working = matrix @ self.estimate.to_reported
        cov = in_working @ self.estimate.cov @ in_working.T
        if self.estimate.diverges(matrix).any():
            return np.full_like(cov, np.nan)
        return np.asarray(cov)

    def test(self, hypothesis: Hypothesis, kind: str) -> ChiSquaredTest:
        """One test, of the kind "lr", "wald" or "score"."""
        return self.tests(hypothesis, [kind])[kind]

    def tests(
        self,
        hypothesis: Hypothesis,
        kinds: Sequence[str] = tuple(TEST_NAMES),
    ) -> dict[str, ChiSquaredTest]:
        """Some kinds of test of one hypothesis, which share the restricted fit."""
        estimate = self.estimate
        in_reported, values = self.constraints(hypothesis)
        matrix = in_reported @ estimate.to_reported

        statistics = {}
        if "wald" in kinds:
            gap = matrix @ estimate.params - values
            statistics["wald"] = inverse_quadratic_form(gap, self.wald_cov(in_reported))

        if hypothesis is None:  # these two outlive the fitted rows
            if "lr" in kinds:
                statistics["lr"] = likelihood_ratio(estimate.llf, self.null_loglike)
            if "score" in kinds:
                statistics["score"] = self.global_score_statistic
        elif "lr" in kinds or "score" in kinds:
            restricted, _ = self.restricted_fit(hypothesis)
            statistics["lr"] = likelihood_ratio(estimate.llf, restricted.derivatives.loglike)
            if "score" in kinds:
                statistics["score"] = self._score_statistic(restricted, matrix)

        if estimate.is_one_transition_of_shared_fit and set(kinds) != {"wald"}:
            statistics["lr"] = statistics["score"] = np.nan
            warn(
                "The likelihood-ratio and score tests are NaN: this transition shares "
                "coefficients, so its own likelihood is at no maximum. Test them in the whole fit.",
                InferenceWarning,
            )
        elif "score" in kinds and np.isnan(statistics["score"]):
            reason = self._why_no_score_test(len(matrix))
            warn(f"The score test is NaN, because {reason}.", InferenceWarning)
        return {kind: self._result(kind, statistics[kind], df=len(matrix)) for kind in kinds}

    def _result(self, kind: str, statistic: float, df: int) -> ChiSquaredTest:
        """A covariance on few degrees of freedom needs F.

        A score's covariance does only in a survey. Otherwise it is not centred, and so is large
        wherever the score is.
        """
        is_survey = self.specification.design.survey is not None
        needs_f = kind == "wald" or (kind == "score" and is_survey)
        df_inference = self.estimate.df_inference if needs_f else np.inf
        return wald_type_test(TEST_NAMES[kind], statistic, df, df_inference)

    def restricted_fit(self, hypothesis: Hypothesis) -> tuple[Maximum, Array]:
        """The maximum under a hypothesis, and the hypothesis's R in the working parameters."""
        in_reported, values = self.constraints(hypothesis)
        matrix = in_reported @ self.estimate.to_reported
        if hypothesis is None:
            return self._null_maximum, matrix
        likelihood = self.specification.likelihood
        return restricted_maximum(likelihood, self.estimate, matrix, values), matrix

    def table(
        self, hypothesis: Hypothesis, kinds: Sequence[str] = tuple(TEST_NAMES)
    ) -> pd.DataFrame:
        """Some kinds of test of one hypothesis, a row each."""
        tests = self.tests(hypothesis, kinds)
        rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
        return pd.DataFrame(rows, list(tests), ["statistic", "df", "pvalue"])

    # Each term

    def constraints_by_term(self, parameters: Array) -> dict[str, Array]:
        """For the term of each parameter that a mask picks, the R that leaves that term out.

        Terms that were omitted as redundant are listed too. Their R may have no row.
        """
        terms = np.array(self.parser.terms, dtype=object)[parameters].tolist()
        if self.parser.aliases is not None:
            terms += self.parser.aliases.omitted_coding.column_terms
        return {term: self.parser.without_terms([term]) for term in terms}

    def term_table(self) -> pd.DataFrame:
        """The three tests of each term of covariates, a row a term."""
        constraints = self.constraints_by_term(self.estimate.is_slope)
        rows = []
        for matrix in constraints.values():
            row: dict[str, float] = {"df": len(matrix)}
            if len(matrix):
                for kind, test in self.tests(matrix).items():
                    row[kind] = test.statistic
                    row[f"{kind}_pvalue"] = test.pvalue
            rows.append(row)
        warn_if_robust(self.estimate.cov_type)

        columns = ["df", "lr", "lr_pvalue", "wald", "wald_pvalue", "score", "score_pvalue"]
        table = pd.DataFrame(rows, list(constraints), columns)
        notes = [self.specification.design.coding.interaction_note(term) for term in constraints]
        return table.assign(note=notes) if any(notes) else table

    # Profile-likelihood intervals

    def profile_intervals(self, alpha: float) -> Array:
        """For each parameter, the values that the likelihood-ratio test accepts: (n_params, 2)."""
        z = critical_value(alpha)
        estimate = self.estimate
        likelihood = self.specification.likelihood
        is_at_supremum = estimate.divergence.any() or bool(estimate.infinite_effects)
        if not (estimate.converged or is_at_supremum):
            raise ValueError("Profile intervals need the maximum, and this fit did not converge.")
        warn_if_robust(estimate.cov_type, "A profile-likelihood interval")

        intervals = np.empty((len(estimate.params), 2))
        for index in range(len(intervals)):
            intervals[index] = profile_interval(likelihood, estimate, index, z)

        has_unknown_end = np.isnan(intervals[:, 0]) | np.isnan(intervals[:, 1])
        not_found = self.specification.parameters.names_where(has_unknown_end)
        if not_found:
            warn(
                f"An end of the profile interval of {format_values(not_found)} is NaN: the fits "
                "on the way to it did not converge. The data may put no bound on that side.",
                ConvergenceWarning,
            )
        return intervals

    # Two fits

    @retained_as("fingerprint")
    def fingerprint(self) -> dict[str, int]:
        """Checksums by which two fits can tell that they used the same rows."""
        return self.specification.frame.fingerprint()

    def compare(
        self,
        restricted: HypothesisTests,
        hazard: FittedHazard,
        restricted_hazard: FittedHazard,
    ) -> ChiSquaredTest:
        """The likelihood-ratio test of this fit against a smaller one."""
        if restricted.estimate.is_penalized:
            raise ValueError(
                "A penalised fit is no maximum of the likelihood. A partial likelihood compares "
                "only with that of another Cox fit."
            )
        self.specification.check_same_likelihood(restricted.specification)
        hazard.check_same_risk_sets(restricted_hazard)
        self._check_same_rows(restricted)

        df = int(self.n_params - restricted.n_params)
        if df <= 0:
            raise ValueError(
                f"The restricted model has {restricted.n_params} parameters, and this one "
                f"{self.n_params}. Call compare_lr_test on the larger model."
            )
        statistic = likelihood_ratio(self.estimate.llf, restricted.estimate.llf)

        parts = self.specification.parts_not_nested(restricted.specification)
        if parts or statistic < 0:
            reason = f"see its {' and '.join(parts)}" if parts else "it fits better"
            warn(
                f"The restricted model seems not nested in this one ({reason}), and the test is "
                "then invalid. Compare their AIC instead.",
                InferenceWarning,
            )
        if is_design_based(self.estimate.cov_type):
            warn_if_robust(self.estimate.cov_type)
        else:
            warn_if_robust(restricted.estimate.cov_type)
        return ChiSquaredTest(TEST_NAMES["lr"], statistic, df)

    def _check_same_rows(self, other: HypothesisTests) -> None:
        n_rows = self.specification.design.n_rows
        n_other_rows = other.specification.design.n_rows
        if n_rows != n_other_rows or not same_rows(self.fingerprint, other.fingerprint):
            raise ValueError(
                f"The fits use different rows, times or weights ({n_rows:,} and {n_other_rows:,} "
                "rows), so their likelihoods cannot be compared. Drop the incomplete rows before "
                "both fits, or use lr_test."
            )
