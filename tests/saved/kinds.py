"""One result of each kind, and the numbers that it must still give once loaded.

For a new storage format, run ``python -m saved.kinds`` in the folder ``tests``.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np

import coxformula as cf
from coxformula.storage import FORMAT

NEW_ROWS = {"stage": [1, 4], "age": [60, 70], "diagyr": [72, 76], "late": ["no", "yes"]}
SURVEY = cf.SurveyDesign(psu="psu", strata="late", weights="weight")
REPLICATES = cf.SurveyDesign(weights="weight", replicates=["r0", "r1", "r2"], method="jk1")


def build():
    """One result of each kind, by the name of its file."""
    larynx = _larynx()
    life_table = _life_table()

    fits = _fits(larynx, life_table)
    results = dict(fits)
    for name, fit in _fits(larynx, life_table).items():
        fit.remove_data()
        results[f"{name}_without_data"] = fit

    model_from_arrays = cf.CoxPHModel(larynx.time.values, larynx.age.values, larynx.delta.values)
    results["cox_from_arrays"] = model_from_arrays.fit()
    return results | _postestimation(fits) | _nonparametric(larynx, life_table) | build_variants()


def build_variants():
    """Fits and curves with each kind of frailty, and with the options of distributions.

    Those of format 2 are in the folder ``format2_variants``.
    """
    larynx = _larynx()

    def fit(model_class, terms="", **options):
        formula = f"Surv(ceiling(time), delta) ~ age{terms}"
        return model_class.from_formula(formula, larynx, **options).fit()

    fits = {
        "fixed_scale": fit(cf.AFTModel, scale=0.8),
        "cure": fit(cf.AFTModel, cure="~ 1", scale=0.5),
        "piecewise": fit(cf.ParametricPHModel, dist="piecewise", breaks=[2, 5]),
        "known_variance": fit(cf.ParametricPHModel, " + frailty(stage, variance=0.5)"),
        "inverse_gaussian": fit(cf.AFTModel, " + frailty(stage, dist='invgauss')"),
        "mass_points": fit(cf.ParametricPHModel, " + frailty(stage, dist='discrete', points=2)"),
        "random_intercept": fit(cf.CoxPHModel, " + (1 | stage)"),
        "gamma_periods": fit(
            cf.DiscreteTimeModel, " + frailty(id, variance=0.5)", baseline="log(t)"
        ),
    }
    curves = {f"{name}_curves": fit.conditional_survival(NEW_ROWS) for name, fit in fits.items()}

    paths = {"id": [1, 1], "start": [0, 3], "time": [3, 8], "age": [60, 70]}
    larynx["start"] = 0
    path_model = cf.AFTModel.from_formula("Surv(start, time, delta) ~ age", larynx)
    curves["smooth_path"] = path_model.fit().conditional_survival(paths, id="id")
    return fits | curves


def _larynx():
    """The larynx data, with a made-up text column, clusters, two causes and a survey design."""
    larynx = cf.datasets.load_larynx()
    weight = 1.0 + larynx.index % 4
    replicates = {f"r{k}": 1.5 * weight * (larynx.index % 3 != k) for k in range(3)}
    return larynx.assign(
        late=np.where(larynx.diagyr > 74, "yes", "no"),
        id=larynx.index // 2,
        cause=larynx.delta * (1 + larynx.index % 2),
        psu=larynx.index % 7,
        weight=weight,
        **replicates,
    )


def _life_table():
    return {
        "age": range(60, 90, 3),
        "deaths": [21, 25, 22, 31, 38, 52, 61, 90, 118, 160],
        "exposure": 1000,
        "standard": np.geomspace(0.015, 0.15, 10),
    }


def _fits(larynx, life_table):
    """A new fit of each model."""
    # Each of these terms learns something from the data, which a saved fit must keep.
    formula = "Surv(time, delta) ~ C(stage) + ns(age, 2) + center(diagyr) + strata(late)"
    causes_formula = "Surv(time, cause) ~ age + strata(late)"

    def cox_model(formula, **options):
        return cf.CoxPHModel.from_formula(formula, larynx, **options)

    shared_causes = cf.CompetingRisksModel.from_formula(
        "Surv(time, cause) ~ age + cluster(id)", larynx, shared=["age"]
    ).fit()
    discrete_model = cf.DiscreteTimeModel.from_formula(
        "Surv(ceiling(time), delta) ~ age + absorb(stage)", larynx, link="logit", baseline=[3]
    )
    spline_model = cf.ParametricPHModel.from_formula(
        "Surv(time, delta) ~ age + frailty(stage)", larynx, dist="spline", df=2
    )
    graduation_model = cf.GraduationModel.from_formula(
        "deaths ~ age", life_table, exposure="exposure", law="gompertz-makeham"
    )
    return {
        "cox": cox_model(f"{formula} + cluster(id)", ties="efron").fit(),
        "gamma_frailty": cox_model("Surv(time, delta) ~ age + absorb(late) + frailty(stage)").fit(),
        "varying": cox_model("Surv(time, delta) ~ age + tvc(age, ns(t, 2))").fit(),
        "firth": cox_model("Surv(time, delta) ~ age").fit(firth=True),
        "ridge": cox_model(formula).fit_regularized(alpha=0.1, L1_wt=0),
        "periods": discrete_model.fit(),
        "spline_frailty": spline_model.fit(),
        "causes": cf.CompetingRisksModel.from_formula(causes_formula, larynx).fit(),
        "fine_gray": cf.FineGrayModel.from_formula(causes_formula, larynx).fit(),
        "aft": cf.AFTModel.from_formula(formula, larynx, dist="lognormal").fit(),
        "ph": cf.ParametricPHModel.from_formula(formula, larynx, dist="gompertz").fit(),
        "graduation": graduation_model.fit(),
        "survey": cox_model("Surv(time, delta) ~ age", survey=SURVEY).fit(),
        "replicates": cox_model("Surv(time, delta) ~ age", survey=REPLICATES).fit(),
        "jackknife": cox_model("Surv(time, delta) ~ age + cluster(psu)").fit(cov_type="jackknife"),
        "bootstrap": cox_model("Surv(time, delta) ~ age").fit(
            cov_type="bootstrap", cov_kwds={"reps": 20, "seed": 1}
        ),
        "weibull_jackknife": cf.ParametricPHModel.from_formula(
            "Surv(time, delta) ~ age + cluster(psu)", larynx
        ).fit(cov_type="jackknife"),
        "transition": shared_causes.transition(1),
    }


def _postestimation(fits):
    """The curves, predictions and tests that are computed from fits."""
    formula = "Surv(time, delta) ~ age + strata(psu) + cluster(psu)"
    hidden_strata = cf.CoxPHModel.from_formula(formula, _larynx()).fit(cov_type="jackknife")
    return {
        "hidden_strata": hidden_strata.conditional_survival({"age": 60, "psu": 1}),
        "cox_curves": fits["cox"].conditional_survival(NEW_ROWS),
        "marginal_curves": fits["gamma_frailty"].conditional_survival(NEW_ROWS),
        "path": fits["cox"].model.regularization_path(alphas=[0.1, 0.01], cv=3, seed=0),
        "adjusted": fits["cox"].adjusted_survival("stage"),
        "marginal_effects": fits["aft"].get_margeff("rmst", 5),
        "adjusted_incidence": fits["causes"].adjusted_incidence({"age": [60, 70]}),
        "adjusted_fine_gray": fits["fine_gray"].adjusted_incidence("late"),
        "incidence": fits["fine_gray"].cumulative_incidence(NEW_ROWS),
        "predicted_states": fits["causes"].cumulative_incidence(NEW_ROWS),
        "smooth_curves": fits["aft"].conditional_survival(NEW_ROWS).given(1),
        "predicted_ratios": fits["cox"].get_prediction(NEW_ROWS, "hazard_ratio"),
        "predicted_medians": fits["aft"].get_prediction(NEW_ROWS, "median"),
        "period_curves": fits["periods"].conditional_survival(NEW_ROWS),
        "concordance": fits["cox"].concordance(),
        "score_test": fits["cox"].score_test(),
        "wild_test": fits["jackknife"].score_test(method="wild", multipliers="webb", seed=1),
        "f_test": fits["survey"].score_test(),
        "survey_curves": fits["survey"].conditional_survival(NEW_ROWS),
        "signs_test": fits["graduation"].signs_test(),
    }


def _nonparametric(larynx, life_table):
    """The curves and tests that need no fit."""
    return {
        "turnbull": cf.turnbull("Surv(floor(time), time + 1, type='interval2') ~ late", larynx),
        "aalen_johansen": cf.aalen_johansen("Surv(time, cause) ~ late", larynx),
        "robust_curves": cf.kaplan_meier("Surv(time, delta) ~ late + cluster(id)", larynx),
        "kaplan_meier": cf.kaplan_meier("Surv(time, delta) ~ stage + late", larynx),
        "survey_design": SURVEY,
        "survey_kaplan_meier": cf.kaplan_meier("Surv(time, delta) ~ 1", larynx, survey=SURVEY),
        "replicate_states": cf.aalen_johansen("Surv(time, cause) ~ 1", larynx, survey=REPLICATES),
        "logrank": cf.logrank_test("Surv(time, delta) ~ stage", larynx),
        "many_causes": cf.aalen_johansen("Surv(time, delta * diagyr) ~ late", larynx),
        "life_table": cf.compare_life_table("deaths ~ age", life_table, "exposure", "standard"),
    }


def numbers(name, result):
    """The main numbers of a result of `build`, as a flat list.

    They are compared with the lists that were stored beside the files of every released format,
    so neither their choice nor their order may change.
    """
    with warnings.catch_warnings():
        # A robust fit without its data lacks some of its standard errors.
        if name.endswith("without_data") or name == "hidden_strata":
            warnings.filterwarnings("ignore", "These standard errors are approximate")
        warnings.filterwarnings("ignore", "Under sampling weights the log-likelihood")
        outputs = _outputs(name, result)
    flat_outputs = [np.ravel(output) for output in outputs]
    return np.hstack(flat_outputs).astype(float).tolist()


def _outputs(name, result):
    """The numbers, arrays and frames by which a result is checked."""
    if isinstance(result, cf.SurvivalCurves | cf.StateCurves):
        return _outputs_of_curves(result)
    if isinstance(result, cf.MarginalEffects | cf.Prediction):
        return [result.summary_frame()]
    if isinstance(result, cf.SurveyDesign):
        return [cf.logrank_test("Surv(time, delta) ~ stage", _larynx(), survey=result).statistic]
    if name == "path":
        return [result.params, result.deviance, result.results().llf]
    if name == "life_table":
        return [result.table(), result.chi2_test().pvalue]
    if name == "concordance":
        return [result.estimate, result.se, result.concordant]
    if hasattr(result, "params"):
        return _outputs_of_fit(name, result)
    return _outputs_of_test(result)


def _outputs_of_curves(curves):
    table = curves.summary_frame([2, 5])
    if isinstance(curves, cf.SurvivalCurves):
        return [table[["survival", "se"]], curves.quantile(0.3), curves.rmst(5)]
    return [table[["probability", "se"]], curves.time_in_state(5).se]


def _outputs_of_test(test):
    outputs = [test.statistic, test.pvalue]
    if hasattr(test, "table"):
        outputs.append(test.table)
    return outputs


def _outputs_of_fit(name, fit):
    outputs = [fit.params, fit.cov_params(), fit.llf, fit.llnull, fit.bic]
    assert f"{fit.llf:.3f}" in fit.summary().as_text()

    if name.startswith("graduation"):
        outputs.append(fit.predict([65, 100]))
    elif hasattr(fit, "cumulative_incidence"):
        outputs += _outputs_of_curves(fit.cumulative_incidence(NEW_ROWS))
    elif name == "cox_from_arrays":
        outputs += _outputs_of_curves(fit.conditional_survival([[60]]))
    else:
        outputs += _outputs_of_curves(fit.conditional_survival(NEW_ROWS))

    if "frailty" in name:
        outputs += [fit.frailty_variance(), fit.frailty_test().pvalue]
    if name in ("cox", "aft", "ph"):  # these outputs need the rows that were saved with the fit
        outputs += [fit.resid_martingale[:3], fit.score_test("C(stage)").statistic]
    return outputs


def main():
    """Write a file for each kind, and their numbers, into the folder of the current format."""
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)

    results = build()
    for name, result in results.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result, protocol=4))

    expected = {name: numbers(name, result) for name, result in results.items()}
    (folder / "numbers.json").write_text(json.dumps(expected, indent=0) + "\n")


if __name__ == "__main__":
    main()
