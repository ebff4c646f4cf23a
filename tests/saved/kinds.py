"""One result of each kind, and the numbers that it must still give once loaded.

For a new storage format, run ``python -m saved.kinds`` in the folder ``tests``.
"""

import json
import pickle
from pathlib import Path

import numpy as np

import coxformula as cf
from coxformula.storage import FORMAT

NEW = {"stage": [1, 4], "age": [60, 70], "diagyr": [72, 76], "late": ["no", "yes"]}
RIGHT = "C(stage) + ns(age, 2) + center(diagyr) + strata(late)"


def build():
    larynx = cf.datasets.load_larynx()
    larynx = larynx.assign(late=np.where(larynx.diagyr > 74, "yes", "no"), id=larynx.index // 2)
    larynx["cause"] = larynx.delta * (1 + larynx.index % 2)
    formula, causes = f"Surv(time, delta) ~ {RIGHT}", "Surv(time, cause) ~ age + strata(late)"
    table = {"age": range(60, 90, 3), "deaths": [21, 25, 22, 31, 38, 52, 61, 90, 118, 160]}
    table |= {"exposure": 1000, "standard": np.geomspace(0.015, 0.15, 10)}

    def fits():
        return {
            "cox": cf.CoxPHModel.from_formula(
                f"{formula} + cluster(id)", larynx, ties="efron"
            ).fit(),
            "gamma_frailty": cf.CoxPHModel.from_formula(
                "Surv(time, delta) ~ age + absorb(late) + frailty(stage)", larynx
            ).fit(),
            "varying": cf.CoxPHModel.from_formula(
                "Surv(time, delta) ~ age + tvc(age, ns(t, 2))", larynx
            ).fit(),
            "firth": cf.CoxPHModel.from_formula("Surv(time, delta) ~ age", larynx).fit(firth=True),
            "ridge": cf.CoxPHModel.from_formula(formula, larynx).fit_regularized(
                alpha=0.1, L1_wt=0
            ),
            "periods": cf.DiscreteTimeModel.from_formula(
                "Surv(ceiling(time), delta) ~ age + absorb(stage)",
                larynx,
                link="logit",
                baseline=[3],
            ).fit(),
            "spline_frailty": cf.ParametricPHModel.from_formula(
                "Surv(time, delta) ~ age + frailty(stage)", larynx, dist="spline", df=2
            ).fit(),
            "causes": cf.CompetingRisksModel.from_formula(causes, larynx).fit(),
            "fine_gray": cf.FineGrayModel.from_formula(causes, larynx).fit(),
            "aft": cf.AFTModel.from_formula(formula, larynx, dist="lognormal").fit(),
            "ph": cf.ParametricPHModel.from_formula(formula, larynx, dist="gompertz").fit(),
            "graduation": cf.GraduationModel.from_formula(
                "deaths ~ age", table, exposure="exposure", law="gompertz-makeham"
            ).fit(),
        }

    found = fits()
    for name, results in fits().items():
        results.remove_data()
        found[f"{name}_without_data"] = results
    return found | {
        "cox_from_arrays": cf.CoxPHModel(
            *(larynx[c].values for c in ("time", "age", "delta"))
        ).fit(),
        "cox_curves": found["cox"].conditional_survival(NEW),
        "marginal_curves": found["gamma_frailty"].conditional_survival(NEW),
        "path": found["cox"].model.regularization_path(alphas=[0.1, 0.01], cv=3, seed=0),
        "turnbull": cf.turnbull("Surv(floor(time), time + 1, type='interval2') ~ late", larynx),
        "adjusted": found["cox"].adjusted_survival("stage"),
        "marginal_effects": found["aft"].get_margeff("rmst", 5),
        "adjusted_incidence": found["causes"].adjusted_incidence({"age": [60, 70]}),
        "adjusted_fine_gray": found["fine_gray"].adjusted_incidence("late"),
        "incidence": found["fine_gray"].cumulative_incidence(NEW),
        "predicted_states": found["causes"].cumulative_incidence(NEW),
        "aalen_johansen": cf.aalen_johansen("Surv(time, cause) ~ late", larynx),
        "robust_curves": cf.kaplan_meier("Surv(time, delta) ~ late + cluster(id)", larynx),
        "smooth_curves": found["aft"].conditional_survival(NEW).given(1),
        "kaplan_meier": cf.kaplan_meier("Surv(time, delta) ~ stage + late", larynx),
        "logrank": cf.logrank_test("Surv(time, delta) ~ stage", larynx),
        "predicted_ratios": found["cox"].get_prediction(NEW, "hazard_ratio"),
        "predicted_medians": found["aft"].get_prediction(NEW, "median"),
        "period_curves": found["periods"].conditional_survival(NEW),
        "many_causes": cf.aalen_johansen("Surv(time, delta * diagyr) ~ late", larynx),
        "concordance": found["cox"].concordance(),
        "score_test": found["cox"].score_test(),
        "signs_test": found["graduation"].signs_test(),
        "life_table": cf.compare_life_table("deaths ~ age", table, "exposure", "standard"),
    }


def numbers(name, thing):
    if isinstance(thing, cf.SurvivalCurves):
        parts = [
            thing.summary_frame([2, 5])[["survival", "se"]],
            thing.quantile(0.3),
            thing.rmst(5),
        ]
    elif isinstance(thing, cf.StateCurves):
        parts = [thing.summary_frame([2, 5])[["probability", "se"]], thing.time_in_state(5).se]
    elif isinstance(thing, cf.MarginalEffects | cf.Prediction):
        parts = [thing.summary_frame()]
    elif name == "path":
        parts = [thing.params, thing.deviance, thing.results().llf]
    elif name == "life_table":
        parts = [thing.table(), thing.chi2_test().pvalue]
    elif name == "concordance":
        parts = [thing.estimate, thing.se, thing.concordant]
    elif not hasattr(thing, "params"):
        parts = [thing.statistic, thing.pvalue, getattr(thing, "table", [])]
    else:
        parts = [thing.params, thing.cov_params(), thing.llf, thing.llnull, thing.bic]
        assert f"{thing.llf:.3f}" in thing.summary().as_text()
        if name.startswith("graduation"):
            parts.append(thing.predict([65, 100]))
        elif hasattr(thing, "cumulative_incidence"):
            parts.append(numbers("curves", thing.cumulative_incidence(NEW)))
        else:
            new = [[60]] if name == "cox_from_arrays" else NEW
            parts.append(numbers("curves", thing.conditional_survival(new)))
        if "frailty" in name:
            parts += [thing.frailty_variance(), thing.frailty_test().pvalue]
        if name in ("cox", "aft", "ph"):
            parts += [thing.resid_martingale[:3], thing.score_test("C(stage)").statistic]
    return np.hstack([np.ravel(part) for part in parts]).astype(float).tolist()


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    things = build()
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing, protocol=4))
    expected = {name: numbers(name, thing) for name, thing in things.items()}
    (folder / "numbers.json").write_text(json.dumps(expected, indent=0) + "\n")
