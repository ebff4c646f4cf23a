"""The parts of the grid that are not compared: by definition, or until a fault is mended."""

import re
from dataclasses import dataclass

import coxformula as cf
from contract.cases import CASES

DIFFERENCES = "central differences"  # in the place of an invariance's name


@dataclass
class Part:
    """A part of the grid, as patterns that the whole names must match."""

    reason: str
    cases: str = ".*"
    designs: str = ".*"
    invariances: str = ".*"
    outputs: str = ".*"
    example: tuple[str, str, str, str] | None = None  # a case, design, invariance and output

    def holds(self, case, design, invariance, output):
        patterns = (self.cases, self.designs, self.invariances, self.outputs)
        names = (case, design, invariance, output)
        return all(re.fullmatch(pattern, name) for pattern, name in zip(patterns, names))


def is_left_out(*names):
    return any(part.holds(*names) for part in WAIVERS + KNOWN_FAILURES)


UNITS = "years|seconds"
REPEATS = "repeated rows|repeated histories"
ALL_PARAMETERS = "parameters|standard errors|z statistics|p-values|covariance|intervals"
LIKELIHOODS = ".*log-likelihood|AIC|BIC"
SHARED_FRAILTIES = "gamma|known gamma|gaussian|shared gamma|shared invgauss|mass points"
MODEL_BASED = "model-based|frequency weights|declared frequencies"
FROM_CURVES = ".*curves.*|.*RMST.*|quantile|predicted .*|margins|standardised .*"
PARAMETRIC = "|".join(
    name for name, case in CASES.items() if case.kind in (cf.AFTModel, cf.ParametricPHModel)
)

# What a definition rules out. A case's own line waives whole families of invariances.
WAIVERS = [
    Part(
        "A density has a unit of time, and so have an intercept and a baseline's parameters.",
        cases=PARAMETRIC,
        invariances=UNITS,
        outputs=f"{ALL_PARAMETERS}|{LIKELIHOODS}|distribution|linear predict.*",
    ),
    Part(
        "Beside z log(t), the coefficient of z is its effect at one unit of time.",
        cases="tvc",
        invariances=UNITS,
        outputs=f"{ALL_PARAMETERS}|PH test.*|(score|.*Schoenfeld) residuals|dfbeta",
    ),
    Part(
        "The likelihood grows with the total weight.",
        invariances="scaled weights|doubled rows",
        outputs=f"{LIKELIHOODS}|LR .*",
    ),
    Part(
        "Twice the rows say more about their group's frailty, which is then shrunk less.",
        cases=SHARED_FRAILTIES,
        invariances="doubled rows",
    ),
    Part(
        "The counts of transitions are those of the rows, unweighted.",
        invariances=f"{REPEATS}|doubled rows",
        outputs="transition counts",
    ),
    Part(
        "As in R, these count rows and events without weights, unless those are declared.",
        designs="frequency weights|clustered frequencies",
        invariances=REPEATS,
        outputs="PH test|BIC|scaled Schoenfeld residuals",
    ),
    Part(
        "Undeclared whole weights are counts for a spline's default knots, and in Fine-Gray.",
        cases="spline|fine-gray.*",
        invariances="nudged undeclared weights",
    ),
    Part(
        "As in statsmodels, f_test takes its denominator's degrees of freedom from the rows.",
        designs="(?!survey|jackknife).*",
        invariances=f"split rows|doubled rows|{REPEATS}",
        outputs="F test",
    ),
    Part(
        "Where a group's type is almost certain, its tiny standard error has few digits.",
        cases="mass points",
        outputs="random effects",
    ),
    Part(
        "As in R, aalen_johansen takes undeclared weights as sampling weights, even whole ones.",
        cases="aalen-johansen",
        designs="frequency weights",
        invariances=REPEATS,
    ),
    Part(
        "A deviance residual is not linear in a row's events and exposure.",
        invariances="split rows",
        outputs="deviance residuals",
    ),
    Part(
        "The null model keeps absorbed effects, and drops dummies, which have no table of effects.",
        invariances="dummies",
        outputs="null log-likelihood|LR statistic|LR p-value|overall .*|fixed effects",
    ),
    Part(
        "Only Cox models absorb effects exactly; the other families are due later.",
        cases="absorbed periods",
        invariances="dummies",
    ),
    Part(
        "In discrete time, robust curves under absorb() warn that they are approximate.",
        cases="absorbed periods",
        invariances=DIFFERENCES,
        outputs=FROM_CURVES,
    ),
    Part(
        "Exact ties take no weights but 0 and 1.",
        cases="exact",
        invariances=DIFFERENCES,
    ),
    Part(
        "A cluster's influence includes its frailty's density, which no weight of rows multiplies.",
        cases=SHARED_FRAILTIES,
        invariances=DIFFERENCES,
    ),
    Part(
        "The variance of R's crr is the derivative only if tied censorings come after events.",
        cases="fine-gray",
        invariances=DIFFERENCES,
    ),
    Part(
        "Rank tests have no estimate with a standard error.",
        cases="log-rank|gray",
        invariances=DIFFERENCES,
    ),
    Part(
        "A test has no standard error.",
        invariances=DIFFERENCES,
        outputs=".*tests?( .*)?|LR .*",
    ),
    Part(
        "The fitted rows' weights cannot change without a refit, and C takes the fit as given.",
        invariances=DIFFERENCES,
        outputs="concordance of fitted rows",
    ),
    Part(
        "The standard error adds the sampling of the new rows, which have no weights.",
        invariances=DIFFERENCES,
        outputs="standardised to new rows",
    ),
    Part(
        "A random effect's standard error is that of a prediction, given the parameters.",
        invariances=DIFFERENCES,
        outputs="random effects",
    ),
]

# Faults of the package. The example of each must fail, so mending one means deleting its entry.
KNOWN_FAILURES = [
    Part(
        "Under absorb() the jackknife's curves take the rows' influence, and not the refits.",
        cases="absorbed",
        designs="jackknife",
        invariances="dummies",
        outputs=FROM_CURVES,
        example=("absorbed", "jackknife", "dummies", "curves"),
    ),
    Part(
        "Under absorb() the linear predictor refuses a standard error, which dummies give.",
        invariances="dummies",
        outputs="linear prediction",
        example=("absorbed", "clusters", "dummies", "linear prediction"),
    ),
    Part(
        "Beside a frailty, robust curves under absorb() differ from those of dummies.",
        cases="known gamma",
        designs=f"(?!{MODEL_BASED}).*",
        invariances="dummies",
        outputs=FROM_CURVES,
        example=("known gamma", "clusters", "dummies", "curves"),
    ),
    Part(
        "Past _MOST_EXACT_LEVELS the standard errors of curves change, with only a note.",
        invariances="many levels",
        cases="gamma|known gamma",
        outputs=f"{FROM_CURVES}|random effects",
        example=("gamma", "model-based", "many levels", "curves"),
    ),
    Part(
        "So do those of a model-based fit with absorbed effects.",
        cases="absorbed",
        designs=MODEL_BASED,
        invariances="many levels",
        outputs=FROM_CURVES,
        example=("absorbed", "model-based", "many levels", "curves"),
    ),
    Part(
        "Beside a frailty, scaled Schoenfeld residuals under absorb() are not those of dummies.",
        cases="known gamma",
        invariances="dummies",
        outputs="scaled Schoenfeld residuals",
        example=("known gamma", "model-based", "dummies", "scaled Schoenfeld residuals"),
    ),
    Part(
        "Past _MOST_DENSE_LEVELS a Gaussian frailty's estimates change.",
        cases="gaussian",
        invariances="many levels",
        example=("gaussian", "model-based", "many levels", "parameters"),
    ),
    Part(
        "Scores refuse the split rows of subjects who are followed from time 0.",
        invariances="split rows",
        outputs="Harrell's C|Uno's C|Brier score and AUC",
        example=("breslow", "clusters", "split rows", "Brier score and AUC"),
    ),
]
