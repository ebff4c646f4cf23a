"""The results' hypothesis tests."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from coxformula.base.hypothesis import Coefficients
from coxformula.base.nesting import parts_not_nested
from coxformula.base.specification import Specification
from coxformula.base.statsmodels_internals import unwrapped
from coxformula.common.messages import few, holding_warnings, nearest, warn
from coxformula.common.types import Array, Hypothesis
from coxformula.design.spelling import as_in_model
from coxformula.exceptions import InferenceWarning
from coxformula.inference.constraints import independent_constraints
from coxformula.inference.estimate import ChiSquaredTest, Estimate, adjusted_pvalues
from coxformula.inference.newton import Maximum
from coxformula.inference.restricted import null_maximum, restricted_maximum, score_statistic
from coxformula.inference.sandwich import is_robust
from coxformula.numerics.linalg import inverse_form, solve_definite
from coxformula.risksets import comparison

_LR, _WALD, _SCORE = "Likelihood-ratio test", "Wald test", "Score test"


class TestableResults(LikelihoodModelResults):
    _spec: Specification
    _estimate: Estimate

    @cached_property
    def _coefficients(self) -> Coefficients:
        return self._spec.coefficients()

    @property
    def _n_params(self) -> int:
        """With those that are estimated beside ``params``."""
        return len(self._estimate.params) + self._estimate.n_nuisance

    @cached_property
    def _null_maximum(self) -> Maximum:
        return null_maximum(self._spec.likelihood)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood without covariates; strata and offsets stay."""
        if not len(self._estimate.null_constraints):
            return self._estimate.llf
        return float(self._null_maximum.derivatives.loglike)

    @cached_property
    def _global_score(self) -> float:
        if not len(self._estimate.null_constraints):
            return 0.0
        matrix = self._constraints(None)[0]
        return score_statistic(self._spec.likelihood, self._estimate, self._null_maximum, matrix)

    @cached_property
    def _fingerprint(self) -> dict[str, int]:
        return self._spec.frame.fingerprint()

    def _constraints(self, hypothesis: Hypothesis) -> tuple[Array, Array]:
        """Independent constraints on the reported parameters."""
        if hypothesis is None:
            return self._estimate.null_constraints, np.zeros(len(self._estimate.null_constraints))
        return independent_constraints(
            *self._coefficients.joint(hypothesis), self._estimate.param_scale
        )

    def _wald_cov(self, matrix: Array) -> Array:
        working = matrix @ self._estimate.to_reported
        cov = working @ self._estimate.cov @ working.T
        return cov * np.nan if self._estimate.diverges(matrix).any() else cov

    def _warn_of_no_standard_errors(self) -> None:
        """For a kind of fit that has no standard errors."""

    def _tests(self, hypothesis: Hypothesis, *names: str) -> list[ChiSquaredTest]:
        found = self._estimate
        reported, values = self._constraints(hypothesis)
        matrix = reported @ found.to_reported
        statistics = {}
        if _WALD in names:
            gap = matrix @ found.params - values
            statistics[_WALD] = inverse_form(gap, self._wald_cov(reported))
        if hypothesis is None:
            if _LR in names:
                statistics[_LR] = self._lr(self.llnull)
            if _SCORE in names:
                statistics[_SCORE] = self._global_score
        elif _LR in names or _SCORE in names:
            likelihood = self._spec.likelihood
            restricted = restricted_maximum(likelihood, found, matrix, values)
            statistics[_LR] = self._lr(restricted.derivatives.loglike)
            if _SCORE in names:
                statistics[_SCORE] = score_statistic(likelihood, found, restricted, matrix)
        if found.settings.get("is_part"):  # its likelihood alone is not at a maximum
            statistics |= dict.fromkeys((_LR, _SCORE), np.nan)
        return [ChiSquaredTest(name, statistics[name], len(matrix)) for name in names]

    def _lr(self, restricted_loglike: float) -> float:
        statistic = 2 * (self._estimate.llf - restricted_loglike)
        is_rounding = -1e-9 * (1 + abs(restricted_loglike)) < statistic < 0
        return 0.0 if is_rounding else float(statistic)

    def lr_test(self, hypothesis: Hypothesis = None) -> ChiSquaredTest:
        """The likelihood-ratio test.

        Parameters
        ----------
        hypothesis : optional
            See `hypothesis_tests`.

        Returns
        -------
        ChiSquaredTest
        """
        test = self._tests(hypothesis, _LR)[0]
        warn_if_robust(self.cov_type)
        return test

    def score_test(self, hypothesis: Hypothesis = None) -> ChiSquaredTest:
        """The score test, at the restricted maximum. It follows ``cov_type``.

        Parameters
        ----------
        hypothesis : optional
            See `hypothesis_tests`.

        Returns
        -------
        ChiSquaredTest
        """
        return self._tests(hypothesis, _SCORE)[0]

    def hypothesis_tests(self, hypothesis: Hypothesis = None) -> pd.DataFrame:
        """The likelihood-ratio, Wald and score tests of one hypothesis.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple, optional
            A term (``"C(stage)"``), coefficients (``"age, sex"`` or a list), or linear
            constraints (``"age = 0.02"``, ``"x1 = x2"``, ``R`` or ``(R, q)``). By default,
            that the coefficients of all covariates are zero.

        Returns
        -------
        DataFrame
            Rows ``lr``, ``wald`` and ``score``; columns ``statistic``, ``df`` and ``pvalue``.
            A statistic whose covariance is not positive definite is NaN.
        """
        table = self._test_table(hypothesis)
        warn_if_robust(self.cov_type)
        return table

    def _test_table(self, hypothesis: Hypothesis) -> pd.DataFrame:
        tests = self._tests(hypothesis, _LR, _WALD, _SCORE)
        rows = [(test.statistic, test.df, test.pvalue) for test in tests]
        return pd.DataFrame(rows, ["lr", "wald", "score"], ["statistic", "df", "pvalue"])

    def _term_matrices(self, places: Array) -> dict[str, Array]:
        terms = np.array(self._coefficients.terms, dtype=object)
        aliases = self._coefficients.aliases
        listed = [*terms[places], *([] if aliases is None else aliases.coding.terms)]
        return {term: self._coefficients.without_terms([term]) for term in listed}

    def term_tests(self) -> pd.DataFrame:
        """The three tests of each term, against the fit without it.

        Returns
        -------
        DataFrame
            A row a term, with ``df``, ``lr``, ``lr_pvalue``, ``wald``, ``wald_pvalue``,
            ``score`` and ``score_pvalue``. A term that the others make redundant has no degree
            of freedom. Where a term is also within an interaction, a further column ``note``
            says at which reference levels its row holds.
        """
        matrices = self._term_matrices(self._estimate.is_slope)
        rows = []
        for matrix in matrices.values():
            tests = self._tests(matrix, _LR, _WALD, _SCORE) if len(matrix) else []
            values = [x for test in tests for x in (test.statistic, test.pvalue)]
            rows.append([len(matrix), *(values or [np.nan] * 6)])
        warn_if_robust(self.cov_type)
        columns = ["df", "lr", "lr_pvalue", "wald", "wald_pvalue", "score", "score_pvalue"]
        table = pd.DataFrame(rows, list(matrices), columns)
        notes = [self._spec.design.coding.where_it_holds(term) for term in matrices]
        return table.assign(note=notes) if any(notes) else table

    def wald_test(
        self,
        r_matrix: Hypothesis = None,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """The Wald test. It follows ``cov_type``.

        Parameters
        ----------
        r_matrix : optional
            The hypothesis; see `hypothesis_tests`.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As in statsmodels.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and ``df``.
        """
        matrix, values = self._constraints(r_matrix)
        if len(matrix) == 0:
            raise ValueError("This model has no covariate to test.")
        if invcov is None:
            # statsmodels takes a pseudo-inverse, which drops coefficients of small units.
            cov = self._wald_cov(matrix) if cov_p is None else matrix @ np.asarray(cov_p) @ matrix.T
            invcov = _inverse_or_nan(cov)
        result = super().wald_test(
            (matrix, values), None, invcov, use_f, df_constraints, scalar is not False
        )
        result.pvalue = float(result.pvalue)
        result.df = df_constraints or len(matrix)
        return result

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """A z test of each constraint.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            The constraints; see `hypothesis_tests`.
        cov_p, use_t : optional
            As in statsmodels.

        Returns
        -------
        ContrastResults
        """
        matrix, values = self._coefficients.constraints(r_matrix)
        found = self._estimate
        if cov_p is not None:
            return super().t_test((matrix, values), np.asarray(cov_p), use_t)
        self._warn_of_no_standard_errors()
        # A parameter without an error must not spread its NaN to the others.
        test = super().t_test(
            (matrix, values), found.to_reported @ found.cov @ found.to_reported.T, use_t
        )
        has_no_standard_error = found.has_no_standard_error(matrix)
        if has_no_standard_error.any():
            sd = np.where(has_no_standard_error.reshape(np.shape(test.sd)), np.nan, test.sd)
            known = {
                "effect": test.effect,
                "df_denom": self.df_resid,
                "distribution": "t" if use_t else "norm",
            }
            statistic = {"t" if use_t else "statistic": test.statistic + 0 * sd}
            return ContrastResults(sd=sd, **known, **statistic)
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A Wald test of each term.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms of one column.
        extra_constraints : list of (name, hypothesis), optional
            Further rows for the table.
        combine_terms : list of str, optional
            For each, one joint test of all terms whose names contain it.
        scalar : bool, default True
            As in statsmodels.

        Returns
        -------
        WaldTestResults
        """
        terms = self._term_matrices(np.arange(len(self._spec.coefficient_names())))
        tests = [item for item in terms.items() if len(item[1]) > skip_single]
        for part in combine_terms or []:
            named = [term for term in terms if part in term]
            if not named:
                raise ValueError(f"No term contains {part!r}. {nearest(part, terms)}")
            tests.append((part, self._coefficients.without_terms(named)))
        tests += extra_constraints or []
        found = (self.wald_test(hypothesis, scalar=scalar) for _, hypothesis in tests)
        table = pd.DataFrame(
            [(test.statistic, test.pvalue, test.df) for test in found],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, with p-values corrected for multiplicity.

        Parameters
        ----------
        term_name : str
            A term that is one factor.
        method : str or list of str, default "hs"
            The correction, as in statsmodels' ``multipletests``.
        alpha : float, default 0.05
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row a pair.
        """
        coding = self._spec.design.coding
        factors = {
            subterm.term: subterm.contrasts[0]
            for subterm in coding.subterms
            if len(subterm.factors) == 1 and coding.terms.count(subterm.term) == subterm.width
        }
        term_name = str(as_in_model(term_name, factors))
        contrast = factors.get(term_name)
        if contrast is None:
            known = [term for term, matrix in factors.items() if matrix is not None]
            raise ValueError(
                f"{term_name!r} is not a factor with all its columns in the model. "
                + nearest(term_name, known)
            )
        levels = list(coding.levels[term_name] if factor_labels is None else factor_labels)
        if len(levels) != len(contrast):
            raise ValueError(f"factor_labels needs {len(contrast)} labels; got {few(levels)}.")
        first, second = np.triu_indices(len(levels), 1)
        columns = self._coefficients.constraints(term_name)[0]
        contrasts = (contrast[second] - contrast[first]) @ columns
        labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second)]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=labels)
        with holding_warnings():  # the call above has given them
            test = self.t_test(contrasts)
        frame.iloc[:, 4:6] = test.conf_int(alpha)
        # statsmodels would reject a pair that has no p-value, and count it among the tests.
        for name in [method] if isinstance(method, str) else method:
            adjusted = adjusted_pvalues(np.atleast_1d(test.pvalue), name)
            if np.isnan(adjusted).any():
                frame[f"pvalue-{name}"] = adjusted
                frame[f"reject-{name}"] = adjusted <= alpha
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=contrast,
        )

    def _check_nested(self, restricted: Any) -> None:
        """Raise unless the other fit's likelihood is a special case of this one's."""
        raise NotImplementedError

    def _parts_not_nested(self, restricted: Any) -> list[str]:
        return parts_not_nested(self._spec, restricted.model.data.specification)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """The likelihood-ratio test against a smaller model, fitted to the same rows.

        Parameters
        ----------
        restricted : results
            The fit of a model that is nested in this one.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        other: TestableResults = unwrapped(restricted)
        self._check_nested(other)
        if self.nobs != other.nobs or not comparison.same_rows(
            self._fingerprint, other._fingerprint
        ):
            raise ValueError(
                f"The fits use different rows, times or weights ({self.nobs:,} and {other.nobs:,} "
                "rows), so their likelihoods cannot be compared. Drop the incomplete rows before "
                "both fits, or use lr_test."
            )
        df = self._n_params - other._n_params
        if df <= 0:
            raise ValueError(
                f"The restricted model has {other._n_params} parameters, and this one "
                f"{self._n_params}. Call compare_lr_test on the larger model."
            )
        test = ChiSquaredTest(_LR, self._lr(other.llf), df)
        parts = self._parts_not_nested(other)
        if test.statistic < 0 or parts:
            reason = f"see its {' and '.join(parts)}" if parts else "it fits better"
            warn(
                f"The restricted model seems not nested in this one ({reason}), and the test is "
                "then invalid. Compare their AIC instead.",
                InferenceWarning,
            )
        warn_if_robust(other.cov_type if not is_robust(self.cov_type) else self.cov_type)
        return test.statistic, test.pvalue, df


def warn_if_robust(cov_type: str, what: str = "The likelihood-ratio test") -> None:
    if is_robust(cov_type):
        warn(
            f"{what} assumes independent rows and a correct model, and does not follow "
            f"cov_type={cov_type!r}. The Wald and score tests do.",
            InferenceWarning,
        )


def _inverse_or_nan(matrix: Array) -> Array:
    inverse = solve_definite(matrix, np.eye(len(matrix)))
    return np.full_like(matrix, np.nan) if inverse is None else inverse
