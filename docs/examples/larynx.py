"""A Cox model for cancer of the larynx: the fit, its tests, and survival by stage."""

import pandas as pd

from coxformula import CoxPHModel, datasets

larynx = datasets.load_larynx()
res = CoxPHModel.from_formula("Surv(time, delta) ~ C(stage) + age", larynx).fit()
print(res.summary())

print("\nNo effect of any covariate:")
print(res.hypothesis_tests().round(4))
print("\nNo effect of stage, given age:")
print(res.hypothesis_tests("C(stage)").round(4))

patients = pd.DataFrame({"stage": [1, 2, 3, 4], "age": 60}, index=["I", "II", "III", "IV"])
curves = res.conditional_survival(patients)
print("\nSurvival at age 60, by stage and years since diagnosis:")
print(curves.survival([1, 3, 5]).round(3))
print("\nMedian years, with 95% confidence intervals:")
print(curves.quantile())
