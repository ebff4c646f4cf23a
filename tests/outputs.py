"""Record every public output of many fits, and compare another version of the package with them.

Usage, in the folder ``tests``:

    python -m outputs record FILE               on the version to keep
    python -m outputs compare FILE [PATTERN...] on the changed one; all cases, or those that match

It calls each method of each result with plausible arguments, and keeps the numbers, the labels, the
points of each plot, and the text of each summary, warning and error. It shows that a change to the
code changed no output. It does not show that an output is right: the suite does that.
"""

import dataclasses
import pickle
import re
import sys
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import coxformula as cf

TOLERANCE = 1e-9
TIMES = [2, 6]
NEW = pd.DataFrame(
    {
        "x": [-1, 0.5, np.nan, 1],
        "z": [0, 1, 1, 0],
        "arm": ["a", "c", "b", "b"],
        "g": [1, 1, 1, 1],
        "team": [2, 2, 2, 2],
        "off": [0.1, 0, 0, -0.2],
        "copy": [-2, 2, 0, 2],
        "censored": [0, 0, 1, 0],
        "entry": [0, 1, 0, 2],
        "time": [3, 5, 4, 9],
    }
)
PATHS = NEW.assign(x=[-1, 0.5, 0, 1], who=[1, 1, 2, 2], entry=[0, 3, 1, 4], time=[3, 8, 4, 9])


def simulated_rows(n_rows=160):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n_rows)
    z = rng.integers(0, 2, n_rows)
    team = rng.integers(0, 12, n_rows)
    frailty = rng.gamma(2, 0.5, 12)[team]
    time = np.ceil(rng.exponential(8 * np.exp(-0.5 * x + 0.4 * z) / frailty))
    is_cured = rng.random(n_rows) < 0.15
    event = (rng.random(n_rows) < 0.8) & (time <= 25) & ~is_cured
    time = np.where(is_cured, 25, np.minimum(time, 25))
    is_delayed = rng.random(n_rows) < 0.4
    entry = np.minimum(np.floor(time * rng.uniform(0, 0.8, n_rows)), 3) * is_delayed
    return pd.DataFrame(
        {
            "entry": entry,
            "time": time,
            "upper": np.where(event, time + 2, np.inf),
            "event": event.astype(int),
            "cause": event * rng.integers(1, 3, n_rows),
            "state": "well",
            "x": x,
            "z": z,
            "copy": 2 * x + z,
            "censored": (~event & (z == 1)).astype(int),
            "arm": rng.choice(["a", "b", "c"], n_rows),
            "g": rng.integers(0, 3, n_rows),
            "team": team,
            "firm": rng.integers(0, 40, n_rows),
            "row": np.arange(n_rows),
            "k": rng.integers(1, 4, n_rows),
            "w": rng.uniform(0.5, 2, n_rows),
            "off": rng.normal(0, 0.3, n_rows),
        }
    )


DATA = simulated_rows()
LIFE_TABLE = {
    "age": range(60, 90, 3),
    "deaths": [21, 25, 22, 31, 38, 52, 61, 90, 118, 160],
    "exposure": 1000,
    "standard": np.geomspace(0.015, 0.15, 10),
}
PLAIN = "Surv(time, event) ~ arm + x"
DELAYED = "Surv(entry, time, event) ~ arm + x"
CAUSES = "Surv(time, cause) ~ arm + x"
DELAYED_CAUSES = "Surv(entry, time, cause) ~ arm + x"
INTERVALS = "Surv(time, upper, type='interval2') ~ arm + x"
ROLES = "strata(g) + offset(off) + cluster(firm)"
BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 8, "seed": 0}}


def fit(kind, formula, fitting=None, data=DATA, **options):
    return kind.from_formula(formula, data, **options).fit(**(fitting or {}))


def case(function, *args, **options):
    return partial(function, *args, **options)


def penalized(**options):
    return cf.CoxPHModel.from_formula(f"{PLAIN} + z", DATA).fit_regularized(**options)


def on_dask(kind, formula, **options):
    import dask.dataframe

    return fit(kind, formula, data=dask.dataframe.from_pandas(DATA, npartitions=2), **options)


cox = partial(case, fit, cf.CoxPHModel)
aft = partial(case, fit, cf.AFTModel)
ph = partial(case, fit, cf.ParametricPHModel)
discrete = partial(case, fit, cf.DiscreteTimeModel)
causes = partial(case, fit, cf.CompetingRisksModel)
fine_gray = partial(case, fit, cf.FineGrayModel)
graduation = partial(
    case, fit, cf.GraduationModel, "deaths ~ age", data=LIFE_TABLE, exposure="exposure"
)

CASES = {
    "cox": cox(PLAIN),
    "cox, null": cox("Surv(time, event) ~ 1"),
    "cox, efron, roles": cox(f"{DELAYED} + {ROLES}", ties="efron", weights="w"),
    "cox, frequency weights": cox(f"{PLAIN} * z", weights="k", id="row"),
    "cox, exact": cox(f"{PLAIN} + strata(g)", ties="exact"),
    "cox, redundant": cox(f"{PLAIN} + z + copy"),
    "cox, separated": cox(f"{PLAIN} + censored"),
    "cox, firth": cox(f"{PLAIN} + censored", {"firth": True}),
    "cox, bfgs": cox(PLAIN, {"method": "bfgs"}),
    "cox, bootstrap": cox(f"{PLAIN} + cluster(firm)", BOOTSTRAP),
    "cox, two-way": cox(f"{PLAIN} + cluster(firm) + cluster(team)"),
    "cox, absorb": cox(f"{DELAYED} + absorb(g, z) + cluster(firm)"),
    "cox, gamma": cox(f"{PLAIN} + strata(g) + frailty(team)", {"cov_type": "adjusted"}),
    "cox, known gamma": cox(f"{PLAIN} + absorb(z) + frailty(team, variance=0.5)", ties="efron"),
    "cox, gaussian": cox(f"{DELAYED} + (1 | team)"),
    "cox, tvc": cox(f"{DELAYED} + tvc(x, log(t)) + {ROLES}", ties="efron"),
    "cox, ridge": case(penalized, alpha=0.1, L1_wt=0),
    "cox, lasso": case(penalized, alpha=0.03),
    "cox, refit": case(penalized, alpha=0.03, refit=True),
    "cox, path": lambda: cox(PLAIN)().model.regularization_path(cv=3, seed=0, alphas=[0.1, 0.01]),
    "cox, arrays": lambda: cf.CoxPHModel(
        DATA.time.values, DATA[["x", "z"]].values, DATA.event
    ).fit(),
    "cox, dask": case(on_dask, cf.CoxPHModel, f"{PLAIN} + {ROLES}"),
    "aft, weibull": aft(PLAIN),
    "aft, roles": aft(f"{DELAYED} + {ROLES}", dist="loglogistic", weights="w"),
    "aft, lognormal intervals": aft(INTERVALS, dist="lognormal"),
    "aft, exponential": aft("Surv(time, event) ~ 0 + arm + x", dist="exponential"),
    "aft, fixed scale": aft(PLAIN, scale=0.8),
    "aft, gaussian": aft(PLAIN, dist="gaussian"),
    "aft, gengamma": aft(PLAIN, dist="gengamma"),
    "aft, cure": aft(PLAIN, cure="~ z"),
    "aft, frailty": aft(f"{PLAIN} + frailty()", dist="loglogistic"),
    "aft, groups": aft("Surv(time, event) ~ arm"),
    "aft, shared invgauss": aft(f"{PLAIN} + frailty(team, dist='invgauss')"),
    "aft, separated": aft(f"{PLAIN} + censored"),
    "aft, dask": case(on_dask, cf.AFTModel, PLAIN),
    "ph, weibull": ph(PLAIN),
    "ph, exponential strata": ph(f"{PLAIN} + strata(g)", dist="exponential"),
    "ph, gompertz": ph(f"{DELAYED} + {ROLES}", dist="gompertz", weights="k"),
    "ph, makeham": ph(PLAIN, dist="gompertz-makeham"),
    "ph, piecewise": ph(f"{PLAIN} + strata(g)", dist="piecewise", breaks=[4, 10]),
    "ph, spline": ph(PLAIN, dist="spline", df=2),
    "ph, spline odds": ph(PLAIN, dist="spline", df=2, scale="odds"),
    "ph, spline normal": ph(PLAIN, dist="spline", df=2, scale="normal"),
    "ph, shared gamma": ph(f"{DELAYED} + frailty(team)", id="row"),
    "ph, known frailty": ph(f"{PLAIN} + frailty(variance=0.5) + cluster(firm)"),
    "ph, mass points": ph(f"{PLAIN} + frailty(team, dist='discrete', points=2)"),
    "ph, bootstrap": ph(PLAIN, BOOTSTRAP),
    "discrete, cloglog": discrete(f"{DELAYED} + {ROLES}", baseline=[3, 9]),
    "discrete, periods": discrete(PLAIN, weights="k"),
    "discrete, paths": discrete(f"{DELAYED} + frailty(row)", baseline="log(t)"),
    "discrete, bootstrap": discrete(PLAIN, BOOTSTRAP),
    "discrete, logit": discrete(PLAIN, link="logit", baseline="log(t)"),
    "discrete, absorb": discrete(f"{PLAIN} + absorb(g, z) + cluster(firm)", baseline=[3, 9]),
    "discrete, gamma": discrete(f"{PLAIN} + frailty()", baseline=[4]),
    "discrete, mass points": discrete(
        f"{PLAIN} + frailty(dist='discrete', points=2)", baseline="1"
    ),
    "causes": causes(CAUSES),
    "causes, shared": causes(f"{DELAYED_CAUSES} + z + strata(g) + cluster(firm)", shared=["z"]),
    "causes, weights": causes(CAUSES, weights="w", ties="efron"),
    "states": case(fit, cf.MultiStateModel, DELAYED_CAUSES, state="state", id="row"),
    "fine-gray": fine_gray(CAUSES, tied_censoring="together"),
    "fine-gray, roles": fine_gray(
        f"{DELAYED_CAUSES} + {ROLES}", tied_censoring="after", censoring_groups="z", weights="k"
    ),
    "fine-gray, tvc": fine_gray(f"{CAUSES} + tvc(x, log(t))", cause=2, ties="efron"),
    "graduation": graduation(),
    "graduation, makeham": graduation(law="gompertz-makeham"),
    "life table": case(cf.compare_life_table, "deaths ~ age", LIFE_TABLE, "exposure", "standard"),
    "distributions": case(cf.compare_distributions, PLAIN, DATA),
    "kaplan-meier": case(cf.kaplan_meier, "Surv(entry, time, event) ~ arm", DATA),
    "kaplan-meier, robust": case(
        cf.kaplan_meier, "Surv(time, event) ~ z + cluster(firm)", DATA, weights="w"
    ),
    "nelson-aalen": case(cf.nelson_aalen, "Surv(time, event) ~ z", DATA, weights="k"),
    "turnbull": case(cf.turnbull, "Surv(time, upper, type='interval2') ~ z", DATA),
    "risk table": case(cf.risk_table, "Surv(time, event) ~ z", DATA, TIMES),
    "log-rank": case(cf.logrank_test, "Surv(time, event) ~ arm + strata(g)", DATA, rho=0),
    "aalen-johansen": case(cf.aalen_johansen, "Surv(entry, time, cause) ~ z", DATA, weights="w"),
    "gray": case(cf.gray_test, "Surv(time, cause) ~ arm + strata(g)", DATA, 1),
    "episodes": case(cf.split_episodes, DATA, TIMES, "time", "event", "entry"),
}

# Each is evaluated on every result ``r`` that has the first attribute named.
CALLS = """
params; bse; pvalues; cov_params(); conf_int(); llf; llnull; llr; llr_pvalue; aic; bic; df_model
df_resid; converged; mle_retvals; mle_settings; n_clusters; omitted; at_bound; nobs; n_events
summary(); summary(eform=True); summary2(); summary_frame(); hazard_ratios(); time_ratios()
odds_ratios(); wald_test().statistic; t_test("x").sd; wald_test_terms().table
t_test_pairwise("arm").result_frame; hypothesis_tests("arm"); term_tests(); equality_test("x")
model.loglike(r.params * 0.9); model.score(r.params * 0.9); model.hessian(r.params)
model.score_obs(r.params); model.predict(r.params); compare_lr_test(r)
resid_martingale; resid_deviance; resid_coxsnell; resid_score; resid_schoenfeld; dfbeta
resid_scaled_schoenfeld; ph_test(); baseline_hazard(); baseline_survival(); coefficient_curve("x")
fixed_effects(); random_effects(); frailty_variance(); frailty_test(); mass_points()
cure_fraction(); cure_fraction(NEW); distribution_params(); distribution_params(NEW)
predict(); predict(NEW); predict(NEW, "hazard_ratio"); predict(NEW, "time_ratio")
predict(NEW, "odds_ratio"); predict(NEW, "survival", TIMES); predict(NEW, "cumhaz")
predict(None, "expected"); predict(NEW, "expected"); predict(NEW, "median"); predict(NEW, "mean")
predict(NEW, "incidence", 4); predict(NEW, "survival", 4, frailty="own"); predict([65, 100])
get_prediction(NEW); get_prediction(NEW, "hazard_ratio"); get_prediction(NEW, "median")
get_prediction(NEW, "survival", TIMES); get_prediction(NEW, "rmst", 6)
get_prediction(NEW, "incidence", TIMES); contrast(NEW, NEW[:1])
conditional_survival(NEW); conditional_survival(NEW, frailty="own")
conditional_survival(PATHS, id="who"); adjusted_survival("arm"); adjusted_incidence("arm")
adjusted_survival({"x": [0, 1]}, NEW); cumulative_incidence(NEW); state_probabilities(NEW)
state_probabilities(PATHS, id="who"); transition_counts(); transition(1).summary()
transition(1).predict(NEW, "survival", TIMES); transition(2).resid_martingale
get_margeff("survival", 5); get_margeff("rmst", 5); get_margeff("median")
get_margeff("incidence", 5); concordance(); concordance(DATA[:90], "uno", tau=10)
prediction_scores(None, TIMES); prediction_scores(DATA[:90], TIMES)
table(); chi2_test(); signs_test(); cumulative_deviations_test(); pairwise(); alpha_min; deviance
results().params; plot(); plot_effect("x"); plot_effect("arm"); plot_hazard_ratios(); plot_fit()
plot_time_ratios(); plot_residuals(); plot_residuals(kind="coxsnell"); plot_random_effects()
plot_calibration(None, 5, groups=3); plot_schoenfeld("x"); plot_coefficient("x")
"""
CALLS_WITHOUT_ROWS = """
summary(); predict(NEW, "survival", TIMES); cumulative_incidence(NEW); frailty_variance()
random_effects(); fixed_effects(); adjusted_survival("arm", NEW); resid_martingale; lr_test("x")
"""
CURVE_CALLS = """
summary_frame(TIMES); summary(); quantile(0.3); rmst(6); hazard(TIMES); compare(4); compare(tau=6)
given(2).summary_frame(6); time_in_state(6)
"""


def calls_in(text):
    return [call.strip() for call in re.split(r"[;\n]", text) if call.strip()]


def outputs_of(result, calls):
    """A dict with the outcome of each call that the result has a method for."""
    outputs = {}
    for call in calls_in(calls):
        attribute = re.match(r"\w+", call)[0]
        if hasattr(result.__class__, attribute) or attribute in dir(result):
            outputs[call] = outcome(partial(eval, f"r.{call}", globals() | {"r": result}))
    return outputs


def outcome(function, describe=None):
    """What a call gives, as plain data, with its warnings; or its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = (describe or plain)(function())
        except Exception as error:
            value = f"{type(error).__name__}: {error}"
    plt.close("all")
    return {"value": value, "warnings": [f"{w.category.__name__}: {w.message}" for w in caught]}


def plain(value):
    """Dicts, lists, text and arrays of floats."""
    if hasattr(value, "compute"):
        value = value.compute()
    if isinstance(value, cf.SurvivalCurves | cf.StateCurves):
        return outputs_of(value, CURVE_CALLS)
    if isinstance(value, cf.Prediction | cf.MarginalEffects):
        return plain(value.summary_frame())
    if isinstance(value, cf.ChiSquaredTest):
        return [value.name, plain([value.statistic, value.df, value.pvalue])]
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.to_numpy()) for name, column in value.items()}
        return [repr(value.index), str(value.dtypes.tolist()), columns]
    if isinstance(value, pd.Series):
        return plain(value.to_frame())
    if isinstance(value, Axes):
        lines = [line.get_xydata() for line in value.lines]
        areas = [path.vertices for part in value.collections for path in part.get_paths()]
        return [value.get_xlabel(), value.get_ylabel(), plain(lines), plain(areas)]
    if hasattr(value, "as_text"):
        return value.as_text()
    if dataclasses.is_dataclass(value):
        return plain(dataclasses.asdict(value))
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if np.ndim(value) > 0 if isinstance(value, np.ndarray) else isinstance(value, list | tuple):
        is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        return value.astype(float) if is_numeric else [plain(item) for item in value]
    if isinstance(value, float | np.floating | np.ndarray):
        return np.array(value, dtype=float)
    return str(value)


def everything_of(result):
    if isinstance(result, pd.DataFrame):
        return plain(result)
    outputs = outputs_of(result, CALLS)
    if not hasattr(result, "remove_data"):
        return outputs | {"itself": plain(result) if not hasattr(result, "results") else ""}
    if len(result.params) <= 4:  # it refits the model many times
        outputs["profile"] = outcome(lambda: result.conf_int(method="profile"))
    outputs["columns"] = outcome(lambda: cf.summary_col([result], stars=True))
    outputs["ratio columns"] = outcome(lambda: cf.summary_col([result], eform=True, ci=True))
    loaded = pickle.loads(pickle.dumps(result))
    loaded.remove_data()
    outputs["without rows"] = outputs_of(pickle.loads(pickle.dumps(loaded)), CALLS_WITHOUT_ROWS)
    return outputs


def differences(old, new, path):
    """Yield a line for each place in which two records differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "absent"), f"{path} / {key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for old_item, new_item in zip(old, new):
            yield from differences(old_item, new_item, path)
    elif isinstance(old, np.ndarray) and isinstance(new, np.ndarray) and old.shape == new.shape:
        floor = 1e-3 * np.abs(old[np.isfinite(old)]).max(initial=1e-6)
        is_close = np.isclose(new, old, TOLERANCE, TOLERANCE * floor, equal_nan=True)
        if not is_close.all():
            yield f"NUMBER {path}: {old[~is_close][:2]} became {new[~is_close][:2]}"
    elif isinstance(old, str) and isinstance(new, str):
        if old != new:
            pairs = zip([*old.splitlines(), ""], [*new.splitlines(), ""])
            old_line, new_line = next((pair for pair in pairs if pair[0] != pair[1]), (old, new))
            yield f"TEXT {path}:\n    - {old_line}\n    + {new_line}"
    else:
        yield f"KIND {path}:\n    - {str(old)[:200]!r}\n    + {str(new)[:200]!r}"


def main(command, file, *patterns):
    if "--list" in patterns:
        print("; ".join(CASES))
        return 0
    names = [name for name in CASES if re.search("|".join(patterns), name)]
    records = {name: outcome(CASES[name], everything_of) for name in names}
    if command == "record":
        with open(file, "wb") as target:
            pickle.dump(records, target)
        return 0
    with open(file, "rb") as source:
        recorded = pickle.load(source)
    lines = [line for name in names for line in differences(recorded[name], records[name], name)]
    print(*lines, f"{len(lines)} differences in {len(names)} cases", sep="\n")
    return 1 if lines else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
