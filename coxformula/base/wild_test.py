"""The wild score bootstrap of a fit: its clusters' efficient scores, and what it cannot take."""

from __future__ import annotations

import numpy as np

from coxformula.base.hypothesis_tests import HypothesisTests
from coxformula.common.messages import check_choice, count, warn
from coxformula.common.types import Array, Hypothesis
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.inference.estimate import BootstrapTest
from coxformula.inference.restricted import to_efficient_score
from coxformula.numerics.linalg import redundant_columns
from coxformula.sampling.choice import checked_reps
from coxformula.sampling.clusters import ClusterSample
from coxformula.sampling.wild import MULTIPLIERS, wild_score_bootstrap

_FEWEST_CLUSTERS_FOR_SIGNS = 8  # with fewer, random signs give too few different p-values


def wild_score_test(
    tests: HypothesisTests,
    hypothesis: Hypothesis,
    *,
    reps: int,
    seed: int | np.random.Generator | None,
    multipliers: str,
) -> BootstrapTest:
    """The score test of a hypothesis, with the p-value of ``sampling.wild``."""
    multipliers = check_choice("multipliers", multipliers, MULTIPLIERS)
    reps = checked_reps(reps)
    design = _independent_units(tests)
    scores = design.deviations(_efficient_scores(tests, hypothesis)).values

    n_units, n_constraints = scores.shape
    products = scores.T @ scores
    if n_units <= n_constraints or redundant_columns(products, products.diagonal()).any():
        raise DataError(
            f"The scores of {count(n_units, 'cluster')} cannot test "
            f"{count(n_constraints, 'constraint')} at once. Test fewer."
        )
    if multipliers == "rademacher" and n_units < _FEWEST_CLUSTERS_FOR_SIGNS:
        warn(
            f"With {n_units} clusters, random signs give no p-value below {2 / 2**n_units:.3g}. "
            "Pass multipliers='webb'.",
            InferenceWarning,
        )

    result = wild_score_bootstrap(scores, multipliers, reps, np.random.default_rng(seed))
    return BootstrapTest(
        name="Wild score bootstrap",
        statistic=result.statistic,
        df=n_constraints,
        bootstrap_pvalue=result.pvalue,
        reps=result.n_draws,
    )


def _independent_units(tests: HypothesisTests) -> ClusterSample:
    """The clusters, subjects or rows, each of which gets one multiplier."""
    specification = tests.specification
    sample = specification.sample
    if specification.design.survey is not None:
        raise NotImplementedError(
            "The wild score bootstrap would ignore the survey's design. Use the plain score test, "
            "which follows it."
        )
    if len(sample.clusters) > 1:
        raise NotImplementedError(
            "The wild score bootstrap takes one way of clustering. Cluster by the coarser variable."
        )

    # It resamples the same units as the other bootstrap, whichever covariance the fit has.
    design = specification.frame.sampling_design("bootstrap", tests.estimate.weight_type)
    assert isinstance(design, ClusterSample)
    if design.frequencies is not None:
        raise NotImplementedError(
            "The wild score bootstrap is for clusters, and under frequency weights needs them "
            "named. Add cluster() to the formula, or use the plain score test."
        )
    return design


def _efficient_scores(tests: HypothesisTests, hypothesis: Hypothesis) -> Array:
    """Each row's efficient score at the restricted maximum, shape (n_rows, n_constraints)."""
    if tests.estimate.is_one_transition_of_shared_fit:
        raise ValueError("This transition shares coefficients, so test them in the whole fit.")
    if tests.specification.likelihood.omits_curvature:
        raise NotImplementedError("The wild score bootstrap does not go with firth=True.")

    restricted, matrix = tests.restricted_fit(hypothesis)
    if len(matrix) == 0:
        raise ValueError("This model has no covariate to test.")
    to_efficient = to_efficient_score(restricted, matrix, restricted.derivatives.information)
    if to_efficient is None:
        expected_information = restricted.likelihood.expected_information(restricted.params)
        if expected_information is not None:
            to_efficient = to_efficient_score(restricted, matrix, expected_information)
    if to_efficient is None:
        raise DataError(
            "The information under this hypothesis is not positive definite, so there is no score "
            "test. Use fit(cov_type='jackknife') and its Wald test."
        )
    return np.asarray(restricted.likelihood.score_rows(restricted.params) @ to_efficient)
