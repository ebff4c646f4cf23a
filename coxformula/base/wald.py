"""statsmodels' Wald tests, with our hypotheses and our parameters that have no standard error.

Each function does the work of the results' method of the same name.
"""

from __future__ import annotations

from collections.abc import Sequence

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

from coxformula.base.hypothesis import HypothesisParser
from coxformula.base.hypothesis_tests import HypothesisTests
from coxformula.common.messages import format_values, holding_warnings, suggest_names
from coxformula.common.types import Array, Hypothesis
from coxformula.design.coding import Coding
from coxformula.design.spelling import model_spelling
from coxformula.inference.estimate import FTest, adjusted_pvalues
from coxformula.inference.parameters import Role
from coxformula.numerics.linalg import solve_definite


def wald_test(
    results: LikelihoodModelResults,
    tests: HypothesisTests,
    hypothesis: Hypothesis,
    *,
    cov_p: ArrayLike | None,
    invcov: ArrayLike | None,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool | None,
) -> ContrastResults:
    matrix, values = tests.constraints(hypothesis)
    if len(matrix) == 0:
        raise ValueError("This model has no covariate to test.")
    if invcov is None:
        # statsmodels would take a pseudo-inverse, which drops coefficients of small units.
        cov = tests.wald_cov(matrix) if cov_p is None else matrix @ np.asarray(cov_p) @ matrix.T
        invcov = _inverse_or_nan(cov)

    test = LikelihoodModelResults.wald_test(
        results,
        (matrix, values),
        invcov=invcov,
        use_f=use_f,
        df_constraints=df_constraints,
        scalar=scalar is not False,
    )
    test.df = df_constraints or len(matrix)
    df_inference = tests.estimate.df_inference
    if test.distribution == "F" and np.isfinite(df_inference):
        wald_statistic = np.squeeze(test.statistic) * test.df
        f_test = FTest("", wald_statistic, test.df, df_inference)
        is_scalar = np.ndim(test.statistic) == 0
        test.fvalue = f_test.fvalue if is_scalar else np.full_like(test.statistic, f_test.fvalue)
        test.statistic = test.fvalue
        test.df_denom = f_test.df_denom
        test.pvalue = f_test.pvalue
    test.pvalue = float(test.pvalue)
    return test


def _inverse_or_nan(matrix: Array) -> Array:
    inverse = solve_definite(matrix, np.eye(len(matrix)))
    return np.full_like(matrix, np.nan) if inverse is None else inverse


def t_test(
    results: LikelihoodModelResults,
    tests: HypothesisTests,
    hypothesis: Hypothesis,
    cov_p: ArrayLike | None,
    use_t: bool | None,
) -> ContrastResults:
    matrix, values = tests.parser.parse(hypothesis)
    if cov_p is not None:
        return LikelihoodModelResults.t_test(results, (matrix, values), np.asarray(cov_p), use_t)

    estimate = tests.estimate
    estimate.warn_if_no_standard_errors()
    # Not the results' own covariance, whose NaN for one parameter would spread to all tests.
    cov = estimate.to_reported @ estimate.cov @ estimate.to_reported.T
    test = LikelihoodModelResults.t_test(results, (matrix, values), cov, use_t)

    has_no_standard_error = estimate.has_no_standard_error(matrix).reshape(np.shape(test.sd))
    if not has_no_standard_error.any():
        return test
    sd = np.where(has_no_standard_error, np.nan, test.sd)
    statistic = np.where(np.isnan(sd), np.nan, test.statistic)
    if test.distribution == "t":
        return ContrastResults(t=statistic, effect=test.effect, sd=sd, df_denom=test.df_denom)
    return ContrastResults(statistic=statistic, effect=test.effect, sd=sd, distribution="norm")


def wald_test_terms(
    results: LikelihoodModelResults,
    tests: HypothesisTests,
    *,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Hypothesis]],
    combine_terms: Sequence[str],
    scalar: bool | None,
) -> WaldTestResults:
    by_term = tests.constraints_by_term(tests.specification.parameters.has_role(Role.COEFFICIENT))
    fewest_columns = 2 if skip_single else 1
    hypotheses = [(term, rows) for term, rows in by_term.items() if len(rows) >= fewest_columns]

    for text in combine_terms:
        terms = [term for term in by_term if text in term]
        if not terms:
            raise ValueError(f"No term contains {text!r}. {suggest_names(text, by_term)}")
        hypotheses.append((text, tests.parser.without_terms(terms)))
    hypotheses += extra_constraints

    rows = []
    denominators: list[float] = []
    for _, hypothesis in hypotheses:
        test = results.wald_test(hypothesis, scalar=scalar)
        rows.append((test.statistic, test.pvalue, test.df))
        denominators.append(test.df_denom if results.use_t else np.inf)
    names = [name for name, _ in hypotheses]
    table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint"])
    if not results.use_t:
        return WaldTestResults(None, "chi2", None, table=table)
    return WaldTestResults(None, "F", None, table=table.assign(df_denom=denominators))


def t_test_pairwise(
    results: LikelihoodModelResults,
    tests: HypothesisTests,
    term: str,
    *,
    method: str | Sequence[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    coding = tests.specification.design.coding
    term, encoding = _encoding_of_factor(coding, term)
    levels = list(coding.levels[term] if factor_labels is None else factor_labels)
    if len(levels) != len(encoding):
        raise ValueError(
            f"factor_labels needs {len(encoding)} labels; got {format_values(levels)}."
        )

    first, second = np.triu_indices(len(levels), 1)
    pairs = [f"{levels[later]}-{levels[earlier]}" for earlier, later in zip(first, second)]
    by_suffix = _columns_by_transition(tests.parser, term, n_columns=encoding.shape[1])
    differences = encoding[second] - encoding[first]
    contrasts = np.vstack([differences @ columns for columns in by_suffix.values()])
    labels = [pair + suffix for suffix in by_suffix for pair in pairs]
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=labels)

    with holding_warnings():  # the call above has given them
        test = results.t_test(contrasts)
    frame.iloc[:, 4:6] = test.conf_int(alpha)  # statsmodels leaves these two columns at 95%

    # statsmodels would reject a pair that has no p-value, and count it among the tests.
    methods = [method] if isinstance(method, str) else method
    for name in methods:
        adjusted = adjusted_pvalues(np.atleast_1d(test.pvalue), name)
        if np.isnan(adjusted).any():
            frame[f"pvalue-{name}"] = adjusted
            frame[f"reject-{name}"] = adjusted <= alpha

    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=labels,
        term_encoding_matrix=encoding,
    )


def _columns_by_transition(parser: HypothesisParser, term: str, n_columns: int) -> dict[str, Array]:
    """R that picks a term's coefficients, by the suffix of their transition, or "" without one."""
    matrix = parser.parse(term).matrix
    terms_of_rows = np.array(parser.terms, dtype=object)[matrix.argmax(axis=1)]
    by_suffix = {}
    for tagged_term in dict.fromkeys(terms_of_rows):
        columns = matrix[terms_of_rows == tagged_term]
        if len(columns) < n_columns:
            raise ValueError(
                f"{tagged_term} lacks the coefficient of some level, which that transition cannot "
                "estimate. Merge the rare levels, or use t_test for the other pairs."
            )
        by_suffix[tagged_term.removeprefix(term)] = columns
    return by_suffix


def _encoding_of_factor(coding: Coding, term: str) -> tuple[str, Array]:
    """The term as the model spells it, and its columns by level: (n_levels, n_columns)."""
    encodings = {}
    for subterm in coding.subterms:
        has_all_columns = coding.column_terms.count(subterm.term) == subterm.width
        if len(subterm.factors) == 1 and has_all_columns:
            encodings[subterm.term] = subterm.contrasts[0]  # None for a number

    term = str(model_spelling(term, encodings))
    encoding = encodings.get(term)
    if encoding is None:
        factors = [name for name, matrix in encodings.items() if matrix is not None]
        raise ValueError(
            f"{term!r} is not a factor with all its columns in the model. "
            f"{suggest_names(term, factors)}"
        )
    return term, encoding
