"""Shared frailty in the Cox model."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference.cases import CASES, CGD_WITHOUT_START, answer, name_of
from reference.data import load, original
from scipy import integrate, linalg, stats
from support import (
    assert_close,
    assert_printed,
    cox,
    digest,
    formula_with,
    gradient,
    random_frame,
    shared_path,
)

from coxformula import CoxPHModel, kaplan_meier, logrank_test
from coxformula.exceptions import DataWarning, FormulaError, RedundantColumnWarning

LAWS = pytest.mark.parametrize("term", ["frailty(id)", "(1 | id)"])


def grouped(seed=0, n_groups=30, size=6):
    rng, data = np.random.default_rng(seed), random_frame(seed, n_groups * size)
    data["id"] = data.index // size
    speed = rng.gamma(1.5, 1 / 1.5, n_groups)[data.id]
    return data.assign(time=np.ceil(data.time / speed), entry=np.floor(data.entry / speed))


@pytest.mark.parametrize("case", CASES["frailty"], ids=name_of)
@pytest.mark.filterwarnings(CGD_WITHOUT_START)
@pytest.mark.filterwarnings("ignore:The weights 'w' are sampling weights, and frailty")
def test_a_fixed_variance_equals_r(case):
    expected = answer("frailty", case)
    options = {"ties": case["ties"], "weights": case["weights"], "cov_type": "nonrobust"}
    results = cox(case["formula"], load(case["study"]), **options)
    assert_close(results.params, expected["params"], 1e-6)
    assert_close(results.cov_params(), expected["cov"], 1e-6)
    assert_close(digest(results.random_effects().estimate), expected["effects"], 1e-6)
    assert_close(digest(results.resid_martingale), expected["martingale"], 1e-6)


def test_efrons_ties_with_every_option_maximise_the_penalised_likelihood():
    data, formula = grouped(), formula_with("x + frailty(id, variance=0.6)", True, True, True)
    results = cox(formula, data, ties="efron", weights="k")
    effects, exog = (
        results.random_effects().estimate,
        pd.get_dummies(data.id, dtype=float).assign(x=data.x),
    )
    plain = CoxPHModel(
        data.time, exog, data.event, data.entry, data.g, data.off, "efron", weights=data.k
    )
    assert_close(plain.score([*effects, *results.params]), [*np.expm1(effects) / 0.6, 0])


def test_published_gaussian_fits():
    lung, formula = original("survival/cancer"), "Surv(time, status == 2) ~ ph.ecog"
    held = cox(f"{formula} + frailty(inst, dist='gauss', theta=0.02267451)", lung, ties="efron")
    assert_printed([*held.params, *held.bse, held.llf], "0.5073993 0.1167809 -730.470013")
    free = cox(f"{formula} + (1 | inst)", lung, ties="efron")
    assert_printed([free.frailty_variance().estimate.item(), *free.params], "0.02271 0.50743")
    cgd = cox(
        "Surv(tstart, tstop, status) ~ treat + age + (1 | id)",
        original("survival/cgd"),
        ties="efron",
    )
    found = [cgd.frailty_variance().estimate.item(), *cgd.params, *cgd.bse, cgd.llf]
    assert_printed(found, "0.57040 -1.03314 -0.029630 0.30329 0.016022 -324.855213")


def test_published_fits_to_rats():
    rats = pd.read_csv(shared_path("rats.csv"))
    fit = cox("Surv(time, status) ~ rx + (1 | litter)", rats[rats.sex == "f"], ties="efron")
    found = [fit.frailty_variance().estimate.item(), *fit.params, *fit.bse, fit.llf]
    assert_printed(found, "0.44084 0.91375 0.32288 -180.826259")
    fit = cox("Surv(time, status) ~ rx + sex + frailty(litter)", rats)
    assert_printed(
        [*fit.params, *fit.bse, fit.llf], "-3.134565 0.787299 0.738487 0.31347 -199.729686"
    )
    assert_printed(fit.frailty_variance().drop(columns="se"), "0.445445 0.0 1.681739")


def test_statas_catheter_fit():
    data = original("survival/kidney")
    data = data.assign(
        age=data.groupby("id").age.transform("mean"),
        time=data.time.mask((data.id == 11) & (data.time == 333), 33),
    )
    fit = cox("Surv(time, status) ~ age + I(sex - 1) + frailty(id)", data)
    assert_printed(
        [*np.exp(fit.params), *np.exp(fit.params) * fit.bse],
        "1.0062017 0.206868 0.0120965 0.095708",
    )
    assert_printed([*fit.frailty_variance().iloc[0, :2], fit.llf], "0.47545 0.26731 -181.974528")
    test = fit.frailty_test()
    assert_printed([test.statistic, 2 * test.pvalue], f"6.2708 {stats.chi2.sf(6.2708, 1):.5f}")


def test_published_gamma_fits():
    formula = "Surv(time, status) ~ age + I(2 - sex) + frailty(id)"
    fit = cox(formula, original("survival/kidney"), cov_type="adjusted")
    assert_printed(
        [*fit.params, *fit.bse, fit.llf], "0.005464 1.556393 0.011700 0.500726 -182.053359"
    )
    assert_printed(fit.frailty_variance().drop(columns="se"), "0.397313 0.045819 1.033587")
    fit = cox(
        "Surv(tstart, tstop, status) ~ I(sex == 'female') + treat + frailty(id)",
        original("survival/cgd"),
    )
    assert_printed(
        [*fit.params, *fit.bse, fit.llf], "-0.227172 -1.051405 0.395650 0.310374 -326.619307"
    )
    assert_printed(fit.frailty_variance().drop(columns="se"), "0.820828 0.231104 1.859606")


@pytest.mark.parametrize("terms", ["(1 | site/id)", "(1 | id) + (1 | site) + absorb(z)"])
def test_several_gaussian_terms_maximise_laplaces_likelihood(terms):
    data = grouped(1)
    data["site"] = data.id // 5 if "/" in terms else data.index % 6
    data["time"] *= 1 + data.site % 3
    results = cox(formula_with(f"x + {terms}", entry=True), data, ties="efron")
    table = results.frailty_variance()
    dummies = [pd.get_dummies(data[name.split(":")[-1]], dtype=float) for name in table.index]
    fixed = data[["x", "z"] if "absorb" in terms else ["x"]]
    model = CoxPHModel(
        data.time, np.hstack([fixed, *dummies]), data.event, data.entry, ties="efron"
    )

    def laplace(variances):
        precision = np.repeat([0, *1 / variances], [part.shape[1] for part in (fixed, *dummies)])
        params, random = np.zeros(len(precision)), precision > 0
        for _ in range(8):
            information = model.information(params) + np.diag(precision)
            params += np.linalg.solve(information, model.score(params) - precision * params)
        determinant = np.linalg.slogdet(information[random][:, random] / precision[random])[1]
        return model.loglike(params) - precision @ params**2 / 2 - determinant / 2

    assert_close(results.llf, laplace(table.estimate.to_numpy()))
    assert np.abs(gradient(laplace, table.estimate) * table.se).max() < 1e-4
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    assert results.frailty_test().df == 2


def test_many_groups_take_the_diagonal_and_say_so(monkeypatch):
    data, formula = grouped(2, 150, 4), formula_with("x + (1 | id)")
    exact = cox(formula, data)
    bands = exact.conditional_survival(data[:9], frailty="own").summary_frame(5)
    monkeypatch.setattr("coxformula.cox.marginal._MOST_DENSE_LEVELS", 10)
    monkeypatch.setattr("coxformula.cox.grouped_baseline._MOST_EXACT_LEVELS", 10)
    rough = cox(formula, data)
    assert_close(rough.frailty_variance(), exact.frailty_variance(), 0.06)
    assert (
        np.quantile(np.abs(rough.random_effects().se / exact.random_effects().se - 1), 0.95) < 0.04
    )
    curves = rough.conditional_survival(data[:9], frailty="own")
    assert_close(curves.summary_frame(5).se, bands.se, 0.06)
    assert "only each term's diagonal" in " ".join(rough.summary().as_text().split())
    assert "as independent" in repr(curves)


@LAWS
def test_a_variance_of_zero_gives_the_plain_fit(term):
    data = pd.concat([random_frame(3, 5).assign(id=group, event=1) for group in range(40)])
    results, plain = cox(formula_with(f"x + {term}"), data), cox(formula_with("x"), data)
    assert_close(
        [*results.params, *results.bse, results.llf], [*plain.params, *plain.bse, plain.llf]
    )
    for choice in ("marginal", "own"):
        found = results.conditional_survival(data[:3], frailty=choice).summary_frame(4)
        assert_close(found, plain.conditional_survival(data[:3]).summary_frame(4))
    assert results.frailty_variance().iloc[0, [0, 2]].tolist() == [0, 0]
    assert results.frailty_test().pvalue == 1
    assert "at its bound of zero" in results.summary().as_text()


@LAWS
@pytest.mark.parametrize("strata", [False, True])
def test_predictions_for_seen_new_and_missing_groups(term, strata):
    data = grouped().astype({"id": float})
    data.loc[0, "id"] = np.nan
    results = pickle.loads(pickle.dumps(cox(formula_with(term, strata), data)))
    new, effect = {"id": [3, 99, np.nan], "g": 1}, results.random_effects().estimate[3]
    with pytest.warns(DataWarning, match="never saw the group 99"):
        assert_close(results.predict(new, frailty="own"), [effect, 0, np.nan])
        own = results.predict(new, "cumhaz", 5, frailty="own")
    none, marginal = (results.predict(new, "cumhaz", 5, frailty=f) for f in ("none", None))
    assert_close(own, none * np.exp([effect, 0, np.nan]))
    variance = results.frailty_variance().estimate.item()
    law = stats.lognorm(variance**0.5) if "|" in term else stats.gamma(1 / variance, scale=variance)
    survival = integrate.quad(lambda u: np.exp(-u * none[0]) * law.pdf(u), 0, np.inf)[0]
    assert_close(np.exp(-marginal), [survival] * 3, 1e-7)
    assert_close(results.predict(new | {"time": 5}, "cumhaz"), marginal)


@LAWS
def test_marginal_errors_follow_the_delta_method(term):
    results = cox(formula_with(f"x + {term}"), grouped())
    curves = results.conditional_survival({"x": 0.5}).given(2)
    inner = curves._curves
    table = inner.table

    def estimates(moves):
        jumps, shift = np.split(moves, [len(table.log_jump)])
        moved = replace(table, log_jump=table.log_jump + jumps - table.risk_set_mean @ shift)
        other = type(curves)(
            replace(inner, table=moved, log_risk_score=inner.log_risk_score + inner.exog @ shift)
        )
        return np.r_[other.survival(6).iloc[0], other.rmst(9).estimate]

    cov = linalg.block_diag(
        np.diag(np.exp(table.log_jump_variance - 2 * table.log_jump)), table.cov
    )
    slopes = gradient(estimates, np.zeros(len(cov)))
    assert_close(
        np.r_[curves.summary_frame(6).se, curves.rmst(9).se],
        np.diag(slopes @ cov @ slopes.T) ** 0.5,
        1e-6,
    )
    whole = results.conditional_survival({"x": 0.5}).survival([2, 6]).to_numpy()
    assert_close(curves.survival(6), whole[1] / whole[0])


@LAWS
def test_tests_and_diagnostics_do_not_follow_the_order_of_terms(term):
    data = grouped().assign(one=1)
    with pytest.warns(RedundantColumnWarning, match="'one'"):
        first = cox(formula_with(f"{term} + one + x"), data)
    last = cox(formula_with(f"x + {term}"), data)
    assert_close(first.term_tests().loc["x"], last.term_tests().loc["x"], 1e-6)
    assert_close(last.llr, 2 * (last.llf - cox(formula_with(term), data).llf), 1e-6)
    data["u"] = last.random_effects().estimate[data.id].to_numpy()
    assert_close(first.ph_test(), cox(formula_with("x + offset(u)"), data).ph_test(), 1e-6)
    limit = last.conf_int(method="profile").iloc[0, 1]
    at_limit = cox(formula_with(f"offset({limit} * x) + {term}"), data)
    assert_close(2 * (last.llf - at_limit.llf), stats.chi2.isf(0.05, 1), 1e-5)
    assert len(last.plot_random_effects().get_yticklabels()) == 30


def test_robust_errors_are_the_derivatives_in_the_groups_weights():
    data, formula = grouped(4, 20, 4), formula_with("x + frailty(id, variance=0.7)")

    def params(group):  # a group's weight is its number of copies
        copies = [data] * 40 + [data[data.id == group]]
        return cox(
            formula, pd.concat([d.assign(id=d.id + 20 * k) for k, d in enumerate(copies)])
        ).params

    results = cox(formula, data, cov_type="robust")
    assert results.n_clusters == (20,)
    assert_close(
        results.bse, 40 * np.linalg.norm([params(g) - results.params for g in range(20)]), 0.01
    )


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("frailty(id) + (1 | g)", {}, "only frailty"),
        ("frailty()", {}, "needs a group"),
        ("frailty(id, dist='invgauss')", {}, "'gamma', 'gaussian'"),
        ("frailty(id, dist='t')", {}, "dist must be"),
        ("frailty(id, df=4)", {}, "not df=4"),
        ("frailty(id, variance=-1)", {}, "variance must be"),
        ("x:frailty(id)", {}, "interaction"),
        ("frailty(id) + strata(id)", {}, "not identified"),
        ("frailty(g) + absorb(g:z)", {}, "not identified"),
        ("frailty(id)", {"ties": "exact"}, "ties='exact'"),
        ("frailty(id) + cluster(age)", {}, "cut across"),
        ("(1 | id) + (1 | g)", {"weights": "w"}, "Crossed frailties"),
        ("x", {"cov_type": "adjusted"}, "frailty variance is estimated"),
        ("x + frailty(id)", {"method": "bfgs"}, "method='newton'"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        cox(formula_with(right), grouped(), **options)


@pytest.mark.parametrize("estimator", [kaplan_meier, logrank_test])
@pytest.mark.parametrize("term", ["frailty(id)", "absorb(id)"])
def test_estimators_without_a_model_refuse_group_effects(frame, estimator, term):
    with pytest.raises(FormulaError, match=r"does not take \w+\(id\)"):
        estimator(formula_with(f"z + {term}"), frame)


def test_the_callers_own_function_keeps_its_name(frame):
    def frailty(age):
        return age > 70

    assert cox(formula_with("frailty(age)"), frame).params.index.tolist() == [
        "frailty(age)[T.True]"
    ]
