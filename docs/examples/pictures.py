"""Draw the manual's pictures, apart from those of recidivism.py.

Usage: python pictures.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from coxformula import AFTModel, CoxPHModel, GraduationModel, datasets, hazreg, kaplan_meier

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")


def save(ax, name):
    ax.figure.savefig(folder / f"{name}.png", dpi=110)


def panels(count):
    size = (3.4 * count, 3.3)
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


gehan, larynx = datasets.load_gehan(), datasets.load_larynx()

ax = kaplan_meier("Surv(time, cens) ~ treat", gehan).plot(at_risk=True)
ax.set(xlabel="Weeks", ylabel="Share in remission")
save(ax, "kaplan_meier")

res = CoxPHModel.from_formula("Surv(time, delta) ~ C(stage) + age", larynx).fit()
save(res.plot_hazard_ratios(labels=["Stage II", "Stage III", "Stage IV", "Age, a year"]), "forest")

patients = pd.DataFrame({"stage": [1, 4], "age": 60}, index=["Stage I", "Stage IV"])
for ax, kind in zip(panels(3), ("survival", "cumhaz", "loglog")):
    res.conditional_survival(patients).plot(ax, kind, legend=kind == "survival")
save(ax, "cox_curves")

left, right = panels(2)
res.plot_residuals("age", left)
save(res.plot_residuals(ax=right, kind="coxsnell"), "residuals")

scales = {"weibull": "loglog", "loglogistic": "logodds", "lognormal": "probit"}
for ax, (dist, kind) in zip(panels(3), scales.items()):
    AFTModel.from_formula("Surv(time, cens) ~ treat", gehan, dist=dist).fit().plot_fit(ax, kind)
save(ax, "parametric_fits")

age = np.arange(30, 95)
exposure = np.linspace(5000, 200, len(age))
deaths = np.random.default_rng(1).poisson(exposure * (0.001 + 2e-5 * np.exp(0.1 * (age + 0.5))))
table = pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})
model = GraduationModel.from_formula(
    "deaths ~ I(age + 0.5)", table, exposure="exposure", law="gompertz-makeham"
)
save(model.fit().plot(), "graduation")

data, _ = hazreg.hazdat(larynx["time"], larynx["delta"])
_, ax = pyplot.subplots(figsize=(6, 3.5), layout="constrained")
for curve, style in zip(hazreg.hazkpm(data), (":", "-", ":")):
    ax.plot(*hazreg.steps4plot(curve, xymin=[0, 1]).T, style, color="C0")
ax.set(xlabel="Years", ylabel="Survival probability", ylim=(0, 1.02))
save(ax, "hazreg")
