"""Requests past a size limit are refused before anything of that size is allocated."""

import os
import subprocess
import sys

import pytest
from support import cox, formula_with

import coxformula
from coxformula.exceptions import SizeLimitError

UNDER_A_CAP = """
import resource
import numpy as np
import coxformula as cf

data = cf.datasets.simulate(300_000)
data = data.assign(id=data.index, group=data.index % 4000, day=np.ceil(data.time * 2000))
fitted = cf.CoxPHModel.from_formula("Surv(time, event) ~ x1", data).fit()
causes = cf.CompetingRisksModel.from_formula("Surv(time, event) ~ x1", data).fit()
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 500_000_000,) * 2)

def cox(right, left="time", **options):
    return cf.CoxPHModel.from_formula(f"Surv({left}, event) ~ {right}", data, **options).fit()

def parametric(right, **options):
    formula = f"Surv(time, event) ~ {right}"
    return cf.ParametricPHModel.from_formula(formula, data, **options).fit()

for request in (
    lambda: cox("C(id)"),
    lambda: cox("C(group)"),
    lambda: cox("C(group):C(day)"),
    lambda: cox("bs(x1, df=100000)"),
    lambda: cox("(" + " + ".join(f"I(x1 + {i})" for i in range(40)) + ")^10"),
    lambda: cox("x1", "day", ties="exact"),
    lambda: cf.AFTModel.from_formula("Surv(time, event) ~ strata(id)", data),
    lambda: fitted.conditional_survival(data).survival(),
    lambda: fitted.conditional_survival(data).summary_frame(),
    lambda: fitted.predict(data, "survival", np.arange(100_000)),
    lambda: cf.kaplan_meier("Surv(time, event) ~ id", data).survival(),
    lambda: cf.risk_table("Surv(time, event) ~ id", data, np.arange(100_000)),
    lambda: cf.logrank_test("Surv(time, event) ~ id", data),
    lambda: cf.split_episodes(data, "events", "time", "event"),
    lambda: cf.merge_episodes(data.assign(id=data.index % 2), data[["time"]].assign(id=1, v=1)),
    lambda: cox("tvc(x1, ns(t, 1000))"),
    lambda: fitted.model.fit(cov_type="bootstrap", cov_kwds={"reps": 10**9}),
    lambda: parametric("frailty(dist='discrete', points=500)"),
    lambda: parametric("x1", dist="piecewise", breaks=np.sort(data.time[data.event == 1])[::40]),
    lambda: cf.aalen_johansen("Surv(time, event) ~ 1", data, state="id"),
    lambda: cf.MultiStateModel.from_formula("Surv(time, event) ~ x1", data, state="id"),
    lambda: cf.FineGrayModel.from_formula("Surv(time, event) ~ x1", data, censoring_groups="x2"),
    lambda: causes.cumulative_incidence(data).summary_frame(),
    lambda: causes.cumulative_incidence(data).summary_frame([1]),
    lambda: causes.cumulative_incidence(data).probability(1),
):
    try:
        request()
        print("not refused")
    except cf.exceptions.SizeLimitError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set through Linux")
def test_each_limit_under_a_memory_cap():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", UNDER_A_CAP]
    messages = subprocess.check_output(
        command, text=True, timeout=120, env=environment
    ).splitlines()
    assert len(messages) == 25
    assert all(
        "is past the limit" in line and "raise coxformula.limits." in line for line in messages
    )
    assert "300,000 is past" in messages[0] and "'C(id)'" in messages[0]


def test_a_limit_can_be_changed(frame, monkeypatch):
    monkeypatch.setattr(coxformula.limits, "design_columns", 2)
    with pytest.raises(SizeLimitError, match="limits.design_columns"):
        cox(formula_with("arm"), frame)
    monkeypatch.setattr(coxformula.limits, "design_columns", 3)
    assert cox(formula_with("arm"), frame).df_model == 2
