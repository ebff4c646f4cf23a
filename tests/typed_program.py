"""A user's program. ``tox -e types`` checks that an editor would know each of its types."""

from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes

import coxformula as cf

if TYPE_CHECKING:
    from typing_extensions import assert_type

    larynx = assert_type(cf.datasets.load_larynx(), pd.DataFrame)
    formula = "Surv(time, delta) ~ age"
    results = assert_type(cf.CoxPHModel.from_formula(formula, larynx).fit(), cf.CoxPHResults)
    assert_type(cf.AFTModel.from_formula(formula, larynx).fit(), cf.AFTResults)
    assert_type(results.params, pd.Series)
    assert_type(results.hazard_ratios(), pd.DataFrame)
    assert_type(results.lr_test("age").pvalue, float)
    assert_type(results.plot_hazard_ratios(), Axes)
    curves = assert_type(results.conditional_survival({"age": 60}), cf.SurvivalCurves)
    assert_type(curves.survival([1, 2.5]), pd.DataFrame)
    assert_type(cf.kaplan_meier("Surv(time) ~ 1", larynx).plot(at_risk=True), Axes)
