"""The public outputs, a line each; and the methods that are exempt, with the reasons.

A line names a method, and says how to call it for a frame of estimates and their standard errors.
Its function gets the bound method (or the attribute's value) and the `Setup`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import coxformula as cf


@dataclass(eq=False)
class Source:
    """The curves that the first of some methods of a fit gives."""

    kind: type
    methods: tuple[str, ...]
    call: Callable
    includes_estimators: bool = False  # whose result is itself such curves

    def is_offered_by(self, results):
        if isinstance(results, self.kind):
            return self.includes_estimators
        return any(hasattr(results, name) for name in self.methods)

    def of(self, results, setup):
        if isinstance(results, self.kind):
            return results
        name = next(name for name in self.methods if hasattr(results, name))
        return self.call(getattr(results, name), setup)


@dataclass(eq=False)
class Output:
    """One public output.

    Attributes
    ----------
    method : str
    call : callable
    source : Source, optional
        The curves whose method it is. By default it is the fit's.
    needs : str
        A pattern that the formula must match.
    nan : callable, optional
        Marks the cells of the frame that the manual says are NaN, without a warning.
    takes_fit_as_given : bool
        Whether its standard error is only that of the rows that it scores.
    """

    method: str
    call: Callable = field(default=lambda method, s: method())
    source: Source | None = None
    needs: str = ""
    nan: Callable | None = None
    takes_fit_as_given: bool = False

    def is_offered_by(self, results, setup):
        if not re.search(self.needs, f"{setup.formula()} {setup.case.options}"):
            return False
        if self.source is not None:
            return self.source.is_offered_by(results)
        is_curves = isinstance(results, cf.SurvivalCurves | cf.StateCurves)
        return not is_curves and self.method in dir(results)

    def of(self, results, setup):
        owner = results if self.source is None else self.source.of(results, setup)
        table = self.call(getattr(owner, self.method), setup)
        return table.rename(columns={"survival": "estimate", "probability": "estimate"})


def scalar(value, s):
    return pd.DataFrame({"estimate": [value]})


def as_column(name):
    return lambda values, s: values.to_frame(name)


def as_frame(test):
    return pd.DataFrame({"statistic": np.ravel(test.statistic), "pvalue": np.ravel(test.pvalue)})


def of_covariates(table):
    """The rows of ``arm`` and ``x``, which depend on neither the unit nor the baseline's form."""
    return table[table.index.str.contains(r"\b(?:arm|x)\b")]


def durations(table, s):
    """Estimates that are times, in the original unit."""
    names = table.columns.intersection(["estimate", "se", "lower", "upper"])
    return table.assign(**{name: table[name] / s.unit for name in names})


def prediction(method, s, *args, **options):
    return method(s.new, *args, **options).summary_frame()


def pairwise_differences(method, s):
    """Each pair's difference without its sign, which depends on the order of the levels."""
    table = method(s.covariates.split()[0], method="sidak").result_frame
    table = pd.DataFrame(
        {"distance": table["coef"].abs(), "se": table["std err"], "pvalue": table["pvalue-sidak"]}
    )
    return table.sort_values("distance", ignore_index=True)


def wald_tests_of_terms(method, s):
    return of_covariates(method().table[["statistic", "pvalue"]].astype(float))


def concordance(method, *args, **options):
    result = method(*args, **options)
    return pd.DataFrame({"estimate": [result.estimate], "se": [result.se]})


def row_weights(s):
    if "survey" in s.design.options:
        return s.data.w.to_numpy()
    name = s.design.options.get("weights")
    return np.ones(len(s.data)) if name is None else s.data[name].to_numpy()


def cluster_totals(values, s, weights):
    """Totals by primary sampling unit, which splitting or repeating rows must not change."""
    table = values.to_frame("total") if values.ndim == 1 else values
    weighted = table.mul(pd.Series(weights, s.data.index)[table.index], axis=0)
    return weighted.groupby(s.data.psu[table.index]).sum()


def weighted_totals(values, s):
    """Per unit of the subjects' total weight, so that its scale does not matter."""
    weights = row_weights(s)
    total_weight = weights[~s.data.row.duplicated()].sum()
    return cluster_totals(values, s, weights / total_weight)


def unweighted_totals(values, s):
    return cluster_totals(values, s, np.ones(len(s.data)))


def smaller_model(method, s):
    statistic, pvalue, df = method(s.with_covariates("x").fit())
    return pd.DataFrame({"lr": [statistic], "df": [df], "lr_pvalue": [pvalue]})


def logrank_table(table, s):
    return table[["observed", "expected"]] / table.observed.sum()


def sorted_tests(table):
    """The pairs' labels depend on the order of the levels."""
    return table[["statistic", "pvalue"]].sort_values("statistic", ignore_index=True)


def without_counts(table):
    """Without the numbers at risk and of events, which grow with the weights."""
    return table.drop(columns=["n_risk", "n_event", "n_censor"], errors="ignore")


def hazard_rates(method, s):
    rates = method(s.times, bandwidth=3 * s.unit) if s.has_step_curves else method(s.times)
    return rates.reset_index(drop=True) * s.unit


def not_reached(table):
    """A quantile, or an end of its interval, is NaN if the curve does not fall so far."""
    return table.isna()


def without_estimated_variance(table):
    """A variance that is fixed has only its value, and one at zero has no standard error."""
    return table.isna() & (table.columns != "estimate")


def of_fixed_shape(table):
    """A shape that is given, here by ``scale=0.8``, has no standard error."""
    is_fixed = "shape" in table and np.allclose(table["shape"], 1 / 0.8)
    return table.isna() & (table.columns == "shape_se") & is_fixed


def of_first_frailty(table):
    """It is 1 by definition."""
    return np.outer(table.index == "frailty[1]", table.columns != "estimate")


def for_every_row(method, s):
    return method(s.new)


def along_paths(method, s):
    return method(s.paths, id="who")


def by_arm(method, s):
    return method("arm")


def at_times(method, s):
    return without_counts(method(s.times))


def up_to_horizon(method, s):
    return durations(method(s.horizon), s)


def differences_up_to_horizon(method, s):
    return durations(method(tau=s.horizon), s)


def ratios_at_horizon(method, s):
    return method(s.horizon, measure="ratio")


Survival = cf.SurvivalCurves
States = cf.StateCurves
CURVES = Source(Survival, ("conditional_survival",), for_every_row, includes_estimators=True)
OWN_CURVES = Source(Survival, ("conditional_survival",), lambda f, s: f(s.new, frailty="own"))
PATH_CURVES = Source(Survival, ("conditional_survival",), along_paths)
BASELINE = Source(Survival, ("baseline_survival",), lambda f, s: f())
STANDARDISED = Source(Survival, ("adjusted_survival",), by_arm)
STANDARDISED_TO_NEW = Source(Survival, ("adjusted_survival",), lambda f, s: f(data=s.new))
STATES = Source(
    States, ("cumulative_incidence", "state_probabilities"), for_every_row, includes_estimators=True
)
PATH_STATES = Source(States, ("state_probabilities",), along_paths)
STANDARDISED_STATES = Source(States, ("adjusted_incidence",), by_arm)

FRAILTY = r"frailty\(|\|"
SHARED_FRAILTY = r"frailty\((team|id)|\|"
WALD_AND_SCORE = ["df", "wald", "wald_pvalue", "score", "score_pvalue"]

OUTPUTS = {
    # Parameters
    "coefficients": Output("summary_frame", lambda f, s: of_covariates(f())),
    "parameters": Output("summary_frame"),
    "standard errors": Output("bse", as_column("se")),
    "z statistics": Output("tvalues", as_column("statistic")),
    "p-values": Output("pvalues", as_column("pvalue")),
    "covariance": Output("cov_params", lambda f, s: f().add_prefix("cov ")),
    "intervals": Output("conf_int", lambda f, s: f(0.1).set_axis(["lower", "upper"], axis=1)),
    "hazard ratios": Output("hazard_ratios", lambda f, s: of_covariates(f())),
    "time ratios": Output("time_ratios", lambda f, s: of_covariates(f())),
    "odds ratios": Output("odds_ratios", lambda f, s: of_covariates(f()), needs="logit"),
    "coefficient curve": Output("coefficient_curve", lambda f, s: f("z", s.times), needs="tvc"),
    "fixed effects": Output("fixed_effects", needs="absorb"),
    "distribution": Output("distribution_params", for_every_row, nan=of_fixed_shape),
    "cure fraction": Output("cure_fraction", for_every_row, needs="cure"),
    # The likelihood
    "log-likelihood": Output("llf", scalar),
    "null log-likelihood": Output("llnull", scalar),
    "AIC": Output("aic", scalar),
    "BIC": Output("bic", scalar),
    "LR statistic": Output("llr", scalar),
    "LR p-value": Output("llr_pvalue", lambda p, s: pd.DataFrame({"lr_pvalue": [p]})),
    "LR test": Output("lr_test", lambda f, s: as_frame(f("x"))),
    "LR test of two fits": Output("compare_lr_test", smaller_model),
    "LR tests of terms": Output("term_tests", lambda f, s: of_covariates(f())[["lr", "lr_pvalue"]]),
    # Tests that follow the design
    "Wald test": Output("wald_test", lambda f, s: as_frame(f("x"))),
    "overall Wald test": Output("wald_test", lambda f, s: as_frame(f())),
    "F test": Output("f_test", lambda f, s: as_frame(f("x"))),
    "score test": Output("score_test", lambda f, s: as_frame(f("x"))),
    "t test": Output("t_test", lambda f, s: as_frame(f(s.slope))),
    "overall tests": Output("hypothesis_tests", lambda f, s: f().drop(index="lr")),
    "tests of terms": Output("term_tests", lambda f, s: of_covariates(f())[WALD_AND_SCORE]),
    "Wald tests of terms": Output("wald_test_terms", wald_tests_of_terms),
    "pairs of levels": Output("t_test_pairwise", pairwise_differences),
    "equality test": Output("equality_test", lambda f, s: as_frame(f("x"))),
    "PH test": Output("ph_test"),
    "PH test in log time": Output("ph_test", lambda f, s: f("log")),
    "rank test": Output("statistic", lambda value, s: pd.DataFrame({"statistic": [value]})),
    "rank test's p-value": Output("pvalue", lambda value, s: pd.DataFrame({"pvalue": [value]})),
    "rank test's table": Output("table", logrank_table),
    "rank tests of pairs": Output("pairwise", lambda f, s: sorted_tests(f("sidak"))),
    # Frailties
    "frailty variance": Output("frailty_variance", needs=FRAILTY, nan=without_estimated_variance),
    "frailty test": Output("frailty_test", lambda f, s: as_frame(f()), needs=FRAILTY),
    "random effects": Output("random_effects", needs=SHARED_FRAILTY),
    "mass points": Output("mass_points", needs="points=", nan=of_first_frailty),
    # Predictions
    "linear predictor": Output("predict", lambda f, s: pd.DataFrame(f(s.new))),
    "linear prediction": Output("get_prediction", prediction),
    "predicted survival": Output("get_prediction", lambda f, s: prediction(f, s, s.risk, s.times)),
    "predicted cumhaz": Output("get_prediction", lambda f, s: prediction(f, s, "cumhaz", s.times)),
    "predicted RMST": Output(
        "get_prediction", lambda f, s: durations(prediction(f, s, "rmst", s.horizon), s)
    ),
    "contrast": Output("contrast", lambda f, s: f(s.new[1:], s.new[:1])),
    "baseline hazard": Output("baseline_hazard", lambda f, s: without_counts(f())),
    "margins": Output("get_margeff", lambda f, s: f(s.risk, s.horizon, dummy=True).summary_frame()),
    "margins of RMST": Output(
        "get_margeff", lambda f, s: durations(f("rmst", s.horizon, dummy=True).summary_frame(), s)
    ),
    # Survival curves
    "survival": Output("survival", lambda f, s: f(s.times).reset_index(drop=True), CURVES),
    "cumulative hazard": Output("cumhaz", lambda f, s: f(s.times).reset_index(drop=True), CURVES),
    "hazard": Output("hazard", hazard_rates, CURVES),
    "curves": Output("summary_frame", at_times, CURVES),
    "curves given survival": Output(
        "given", lambda f, s: at_times(f(s.unit).summary_frame, s), CURVES
    ),
    "curves of groups": Output("summary_frame", at_times, OWN_CURVES, needs=SHARED_FRAILTY),
    "curves along paths": Output("summary_frame", at_times, PATH_CURVES),
    "baseline curves": Output("summary_frame", at_times, BASELINE),
    "quantile": Output("quantile", lambda f, s: durations(f(0.3), s), CURVES, nan=not_reached),
    "RMST": Output("rmst", up_to_horizon, CURVES),
    "RMST along paths": Output("rmst", up_to_horizon, PATH_CURVES),
    "ratios of curves": Output("compare", ratios_at_horizon, CURVES),
    "differences in RMST": Output("compare", differences_up_to_horizon, CURVES),
    "standardised curves": Output("summary_frame", at_times, STANDARDISED),
    "standardised to new rows": Output("summary_frame", at_times, STANDARDISED_TO_NEW),
    "standardised RMST": Output("rmst", up_to_horizon, STANDARDISED),
    "standardised differences": Output("compare", at_times, STANDARDISED),
    # Probabilities of states
    "probability": Output("probability", lambda f, s: f(1, s.times).reset_index(drop=True), STATES),
    "states": Output("summary_frame", at_times, STATES),
    "states along paths": Output("summary_frame", at_times, PATH_STATES),
    "time in state": Output("time_in_state", up_to_horizon, STATES),
    "ratios of states": Output("compare", ratios_at_horizon, STATES),
    "differences in time in state": Output("compare", differences_up_to_horizon, STATES),
    "standardised states": Output("summary_frame", at_times, STANDARDISED_STATES),
    "standardised time in state": Output("time_in_state", up_to_horizon, STANDARDISED_STATES),
    "standardised ratios of states": Output("compare", ratios_at_horizon, STANDARDISED_STATES),
    "transition counts": Output("transition_counts"),
    "one transition": Output("transition", lambda f, s: of_covariates(f(s.move).summary_frame())),
    # Scores of predictions
    "concordance of fitted rows": Output(
        "concordance", lambda f, s: concordance(f), takes_fit_as_given=True
    ),
    "Harrell's C": Output(
        "concordance", lambda f, s: concordance(f, s.scored), takes_fit_as_given=True
    ),
    "Uno's C": Output(
        "concordance",
        lambda f, s: concordance(f, s.scored, "uno", tau=s.horizon),
        takes_fit_as_given=True,
    ),
    "Brier score and AUC": Output(
        "prediction_scores",
        lambda f, s: f(s.scored, s.times).reset_index(drop=True),
        takes_fit_as_given=True,
    ),
    # Residuals
    "martingale residuals": Output("resid_martingale", weighted_totals),
    "Cox-Snell residuals": Output("resid_coxsnell", weighted_totals),
    "deviance residuals": Output("resid_deviance", weighted_totals),
    "score residuals": Output("resid_score", weighted_totals),
    "Schoenfeld residuals": Output("resid_schoenfeld", weighted_totals),
    "scaled Schoenfeld residuals": Output("resid_scaled_schoenfeld", weighted_totals),
    "dfbeta": Output("dfbeta", unweighted_totals),
}

# Patterns for the public names that have no line above, and why.
EXEMPT = {
    r"\w+\.plot\w*": "A plot draws numbers that another line checks.",
    r"\w+\.summary2?": "A summary prints numbers that another line checks.",
    r"\w+\.(save|load|remove_data)": "They are invariances.",
    r"\w+\.(initialize|normalized_cov_params|use_t|default_model_infos)": "statsmodels' plumbing.",
    r"LogrankTest\.df_inference": "The p-value depends on it, and has a line.",
    r"\w+\.at_bound": "It names parameters, and holds no number.",
    r"GraduationResults\.\w+": "A life table holds counts by age, and has no sampling design.",
}
