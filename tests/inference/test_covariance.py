"""Robust and clustered covariances."""

import numpy as np
import pytest
from statsmodels.stats import sandwich_covariance as sandwich
from support import assert_close, cox, formula_with, gradient

from coxformula import AFTModel, CoxPHModel, ParametricPHModel
from coxformula.exceptions import DataError, InferenceWarning


@pytest.fixture(params=["breslow", "efron", "aft", "ph"])
def model(request, frame):
    formula = formula_with("x + z", strata=True, entry=True, offset=True)
    frame["site"] = frame.age // 3
    kind = {"aft": AFTModel, "ph": ParametricPHModel}.get(request.param)
    if kind:
        return kind.from_formula(formula, frame, weights="w")
    return CoxPHModel.from_formula(formula, frame, weights="w", ties=request.param)


def scores_and_bread(model):
    naive = model.fit(cov_type="nonrobust")
    return model.score_obs(naive.params), naive.cov_params().to_numpy()


def statsmodels_sandwich(model, *groups, correct):
    scores, bread = scores_and_bread(model)
    codes = np.unique(np.column_stack(groups), axis=0, return_inverse=True)[1].ravel()
    size = codes.max() + 1
    factor = size / (size - 1) if correct else 1
    return factor * bread @ sandwich.S_crosssection(scores, codes) @ bread


@pytest.mark.parametrize("correct", [False, True])
def test_one_way_and_two_way_clusters(model, frame, correct):
    first, second, both = (
        statsmodels_sandwich(model, *groups, correct=correct)
        for groups in ([frame.id], [frame.site], [frame.id, frame.site])
    )
    one_way = model.fit(cov_kwds={"groups": "id", "use_correction": correct})
    assert_close(one_way.cov_params(), first)
    assert one_way.n_clusters == (frame.id.nunique(),)
    for groups in (["id", "site"], frame[["id", "site"]], (frame.id.values, frame.site.values)):
        results = model.fit(cov_kwds={"groups": groups, "use_correction": correct})
        assert_close(results.cov_params(), first + second - both)


def test_two_way_clusters_equal_statsmodels_own_function(frame):
    results = cox(formula_with("x + z + cluster(id, age)"), frame)
    scores, bread = scores_and_bread(results.model)
    groups = frame.id.to_numpy(), frame.age.to_numpy()
    expected = sandwich.cov_cluster_2groups((scores, bread), *groups, use_correction=False)[0]
    assert_close(results.cov_params(), expected)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_dfbeta_is_the_derivative_in_a_case_weight(frame, ties):
    if ties == "efron":  # Efron's likelihood averages tied weights, so take a row with no tie
        frame.loc[0, ["time", "event"]] = [3.5, 1]

    def params(scale):
        weights = frame.w * np.r_[scale, np.ones(len(frame) - 1)]
        return cox(formula_with(strata=True), frame, ties=ties, weights=weights).params.to_numpy()

    results = cox(formula_with(strata=True), frame, ties=ties, weights="w")
    assert_close(results.dfbeta.iloc[0], gradient(params, [1.0], 1e-2), rtol=1e-6)


def test_robust_score_test_of_a_subset(frame):
    full = cox(formula_with("x + z + cluster(id)"), frame, ties="efron")
    point = [*cox(formula_with("x"), frame, ties="efron").params, 0]
    information, scores = full.model.information(point), full.model.score_obs(point)
    efficient = scores[:, 1] - scores[:, 0] * information[0, 1] / information[0, 0]
    totals = np.bincount(frame.id, efficient)
    assert_close(full.score_test("z").statistic, totals.sum() ** 2 / (totals @ totals))


def test_default_covariance_type(frame):
    assert cox(formula_with(), frame, weights="k").cov_type == "nonrobust"
    assert cox(formula_with(), frame, weights="w").cov_type == "robust"
    assert cox(formula_with("x + cluster(id)"), frame).cov_type == "cluster"
    robust = cox(formula_with(), frame, cov_type="HC0")
    assert_close(robust.bse, cox(formula_with(), frame, groups=np.arange(80)).bse)


def test_groups_stay_aligned_when_rows_are_dropped(frame):
    frame.loc[[3, 9], "x"] = np.nan
    frame["id"] = frame.id.where(frame.index != 20)
    complete = frame.dropna()
    expected = cox(formula_with("x + cluster(id)"), complete)
    for groups in ("id", frame.id, frame.id.to_numpy(), frame.id[frame.x.notna()].to_numpy()):
        results = cox(formula_with("x"), frame, groups=groups)
        assert results.nobs == 77
        assert_close([results.params, results.bse], [expected.params, expected.bse])


def test_summary_names_the_clusters(frame):
    text = " ".join(cox(formula_with("x + cluster(id)"), frame).summary().as_text().split())
    assert "Covariance Type: cluster" in text
    assert f"No. Clusters: {frame.id.nunique()}" in text


def test_what_does_not_follow_the_covariance_warns(frame):
    results = cox(formula_with("x + cluster(id)"), frame)
    for ask in (results.lr_test, results.hypothesis_tests, results.term_tests):
        with pytest.warns(InferenceWarning, match="does not follow cov_type='cluster'"):
            ask()
    with pytest.warns(InferenceWarning, match="profile-likelihood"):
        results.conf_int(method="profile")
    with pytest.warns(InferenceWarning, match="rows of one subject as independent"):
        cox(formula_with(entry=True), frame, cov_type="robust")
    with pytest.warns(InferenceWarning, match="With 3 clusters for 3 parameters"):
        cox(formula_with("x + z + age + cluster(g)"), frame)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": np.ones(80)}, DataError, "only one cluster"),
        ({"groups": np.arange(79)}, DataError, "each of the 80 rows; got 79"),
        ({"groups": "idd"}, DataError, "Did you mean 'id'"),
        ({"groups": ["id", "g", "z"]}, ValueError, "one or two variables"),
        ({"cov_type": "cluster"}, ValueError, "needs cluster"),
        ({"cov_type": "HC3"}, ValueError, "cov_type must be one of"),
        ({"cov_kwds": {"maxlags": 1}}, ValueError, "cov_kwds takes"),
        ({"cov_type": "nonrobust", "groups": "id"}, ValueError, "no effect"),
        ({"groups": "id", "cov_kwds": {"groups": "g"}}, ValueError, "Give the clusters once"),
    ],
)
def test_bad_covariance_options(frame, options, error, message):
    with pytest.raises(error, match=message):
        cox(formula_with(), frame, **options)
