"""The sandwich of a shared frailty, against differences in the number of a cluster's copies.

A weight would only repeat a row within its group. So the data are repeated many times as new
groups, and one copy of a cluster is added or taken away.
"""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import coxformula as cf

N_COPIES = 20
N_GROUPS = 24
N_CLUSTERS = 4
NEW = {"x": 0.5}

pytestmark = pytest.mark.filterwarnings("ignore:With .*4 clusters")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    group = np.repeat(np.arange(N_GROUPS), 4)
    x = rng.normal(size=len(group))
    frailty = rng.gamma(1, 1, N_GROUPS)
    time = np.ceil(4 * rng.exponential(np.exp(-0.5 * x) / frailty[group]))
    columns = {"time": time.clip(max=9), "event": time <= 9, "x": x, "group": group}
    return pd.DataFrame(columns).assign(school=group % N_CLUSTERS)


@pytest.mark.parametrize(
    ("model", "dist", "options"),
    [
        (cf.ParametricPHModel, "gamma", {}),
        (cf.AFTModel, "invgauss", {}),
        (cf.DiscreteTimeModel, "gamma", {"baseline": [3]}),
    ],
)
def test_standard_errors_are_the_derivatives_in_a_clusters_copies(data, model, dist, options):
    formula = f"Surv(time, event) ~ x + frailty(group, dist='{dist}')"
    results = model.from_formula(f"{formula} + cluster(school)", data, **options).fit()

    def estimates(school, n_copies):
        copies = [
            data.assign(group=data.group + N_GROUPS * copy)[
                np.where(data.school == school, copy < n_copies, copy < N_COPIES)
            ]
            for copy in range(N_COPIES + 1)
        ]
        rows = pd.concat(copies, ignore_index=True)
        fit = model.from_formula(formula, rows, **options).fit(start_params=results.params)
        return np.append(fit.params, fit.conditional_survival(NEW).survival([4]))

    influences = [
        (estimates(school, N_COPIES + 1) - estimates(school, N_COPIES - 1)) * N_COPIES / 2
        for school in range(N_CLUSTERS)
    ]
    curve = results.conditional_survival(NEW).summary_frame([4])
    # A central difference with the step 1 / N_COPIES is right to about its square.
    expected = np.linalg.norm(influences, axis=0)
    assert_close(np.append(results.bse, curve.se), expected, 1 / N_COPIES**2)
