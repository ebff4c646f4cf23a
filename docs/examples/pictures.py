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
    """Save the whole figure that holds the axes."""
    ax.figure.savefig(folder / f"{name}.png", dpi=110)


def panels(n_panels):
    """The axes of a new figure, side by side."""
    _, axes = pyplot.subplots(1, n_panels, figsize=(3.4 * n_panels, 3.3), layout="constrained")
    return axes


gehan = datasets.load_gehan()
larynx = datasets.load_larynx()

# Kaplan-Meier curves, with the numbers at risk.
ax = kaplan_meier("Surv(time, cens) ~ treat", gehan).plot(at_risk=True)
ax.set(xlabel="Weeks", ylabel="Proportion in remission")
save(ax, "kaplan_meier")

# A forest plot of a Cox model's hazard ratios.
cox = CoxPHModel.from_formula("Surv(time, delta) ~ C(stage) + age", larynx).fit()
ax = cox.plot_hazard_ratios(labels=["Stage II", "Stage III", "Stage IV", "Age, a year"])
save(ax, "forest")

# Its curves for two patients, on three scales.
patients = pd.DataFrame({"stage": [1, 4], "age": 60}, index=["Stage I", "Stage IV"])
curves = cox.conditional_survival(patients)
left, middle, right = panels(3)
curves.plot(left, kind="survival", legend=True)
curves.plot(middle, kind="cumhaz", legend=False)
curves.plot(right, kind="loglog", legend=False)
save(left, "cox_curves")

# Its martingale residuals against age, and its Cox-Snell residuals.
left, right = panels(2)
cox.plot_residuals("age", ax=left)
cox.plot_residuals(ax=right, kind="coxsnell")
save(left, "residuals")

# Three parametric fits, each on the scale on which its curves are straight lines.
scales = {"weibull": "loglog", "loglogistic": "logodds", "lognormal": "probit"}
axes = panels(3)
for ax, dist in zip(axes, scales):
    aft = AFTModel.from_formula("Surv(time, cens) ~ treat", gehan, dist=dist).fit()
    aft.plot_fit(ax, kind=scales[dist])
save(axes[0], "parametric_fits")

# The graduation of a simulated life table, whose hazard is Gompertz-Makeham's.
age = np.arange(30, 95)
exposure = np.linspace(5000, 200, len(age))
hazard = 0.001 + 2e-5 * np.exp(0.1 * (age + 0.5))
deaths = np.random.default_rng(1).poisson(exposure * hazard)
life_table = pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})
model = GraduationModel.from_formula(
    "deaths ~ I(age + 0.5)",
    life_table,
    exposure="exposure",
    law="gompertz-makeham",
)
ax = model.fit().plot()
save(ax, "graduation")

# A Kaplan-Meier curve and its confidence intervals, from the hazreg functions.
data, _ = hazreg.hazdat(larynx["time"], larynx["delta"])
lower, estimate, upper = hazreg.hazkpm(data)
_, ax = pyplot.subplots(figsize=(6, 3.5), layout="constrained")
for curve, line_style in [(lower, ":"), (estimate, "-"), (upper, ":")]:
    corners = hazreg.steps4plot(curve, xymin=[0, 1])
    ax.plot(corners[:, 0], corners[:, 1], line_style, color="C0")
ax.set(xlabel="Years", ylabel="Survival probability", ylim=(0, 1.02))
save(ax, "hazreg")
