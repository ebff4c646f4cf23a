"""Each estimator takes the special terms that the table of features lists, and refuses the rest."""

import pytest
from support import random_frame

import coxformula as cf
from coxformula.design.terms.features import ESTIMATORS_WITH, Feature
from coxformula.exceptions import FormulaError

FORMULAS = {
    Feature.FIXED_EFFECTS: "Surv(time, event) ~ x + absorb(g)",
    Feature.GAMMA_FRAILTY: "Surv(time, event) ~ x + frailty(g)",
    Feature.GAUSSIAN_FRAILTY: "Surv(time, event) ~ x + (1 | g)",
    Feature.INVERSE_GAUSSIAN_FRAILTY: "Surv(time, event) ~ x + frailty(g, dist='invgauss')",
    Feature.MASS_POINTS: "Surv(time, event) ~ x + frailty(g, dist='discrete', points=2)",
    Feature.TIME_VARYING_COEFFICIENTS: "Surv(time, event) ~ x + tvc(x, log(t))",
    Feature.INTERVAL_CENSORING: "Surv(time, time + 1, type='interval2') ~ x",
}
MODELS = [
    cf.CoxPHModel,
    cf.AFTModel,
    cf.ParametricPHModel,
    cf.DiscreteTimeModel,
    cf.FineGrayModel,
    cf.CompetingRisksModel,
]


@pytest.mark.filterwarnings("ignore::coxformula.exceptions.InferenceWarning")
@pytest.mark.parametrize("feature", Feature)
@pytest.mark.parametrize("model_class", MODELS)
def test_a_model_takes_a_term_or_names_those_that_do(model_class, feature):
    data = random_frame()
    if model_class in (cf.FineGrayModel, cf.CompetingRisksModel):
        data["event"] *= 1 + data.z
    able = [estimator.value for estimator in ESTIMATORS_WITH[feature]]

    if model_class.__name__ in able:
        assert "x" in model_class.from_formula(FORMULAS[feature], data).exog_names
    else:
        with pytest.raises(FormulaError, match="does not take .*" + ".*".join(able)):
            model_class.from_formula(FORMULAS[feature], data)
