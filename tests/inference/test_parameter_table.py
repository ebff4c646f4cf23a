"""A parameter's role and interval come from the parameter table, and never from its name."""

import numpy as np
import pytest
from support import assert_close, random_frame

import coxformula as cf
from coxformula.exceptions import SeparationWarning
from coxformula.inference.parameters import IntervalScale

MODELS = {
    "cure": (cf.AFTModel, "", {"cure": "~ 1"}),
    "frailty": (cf.ParametricPHModel, " + frailty(id)", {}),
    "makeham": (cf.ParametricPHModel, "", {"dist": "gompertz-makeham"}),
    "discrete": (cf.DiscreteTimeModel, "", {"baseline": [3]}),
}


@pytest.mark.filterwarnings("ignore::coxformula.exceptions.InferenceWarning")
@pytest.mark.filterwarnings("ignore::coxformula.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("cure", "cure_dose"),
        ("frailty", "frailty_variance_score"),
        ("frailty", "log_shape_index"),
        ("makeham", "makeham_ratio_2"),
        ("discrete", "period_cost"),
    ],
)
def test_a_covariate_that_is_named_like_another_parameter_stays_a_coefficient(model, name):
    model_class, terms, options = MODELS[model]
    data = random_frame(n=200)
    data[name] = data.x

    def fit(covariate):
        formula = f"Surv(time, event) ~ {covariate}{terms}"
        return model_class.from_formula(formula, data, **options).fit()

    renamed = fit(name)
    expected = fit("x")
    assert_close(renamed.conf_int(), expected.conf_int())
    assert_close(renamed.summary_frame(), expected.summary_frame())
    assert_close(renamed.llnull, expected.llnull)
    assert renamed.df_model == expected.df_model


@pytest.mark.parametrize("name", ["dose", "cure_dose", "frailty_variance_score"])
def test_a_covariate_that_separates_is_reported_so_under_any_name(name):
    data = random_frame()
    data[name] = (1 - data.event) * data.z
    with pytest.warns(SeparationWarning, match=f"The data separate.*'{name}'"):
        cf.CoxPHModel.from_formula(f"Surv(time, event) ~ x + {name}", data).fit()


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        (IntervalScale.IDENTITY, [0.1, 0.3]),
        (IntervalScale.LOG, 0.2 * np.exp([-0.5, 0.5])),
        (IntervalScale.LOGIT, 1 / (1 + 4 * np.exp([0.625, -0.625]))),
    ],
)
def test_an_interval_is_symmetric_on_its_scale(scale, expected):
    assert_close(scale.interval(0.2, half_width=0.1), expected)
