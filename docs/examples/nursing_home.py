"""The table of Grund and Yang (2000): length of stay in nursing homes.

Usage: python nursing_home.py [FILE]

FILE is a CSV of the study of Morris, Norton and Zhou (1994), with the columns stay, event, age,
rx, gender, married and health. Without it, data of that shape are simulated.
"""

import sys

import numpy as np
import pandas as pd

from coxformula import CoxPHModel


def simulate_stays(n=214):
    """Stays in days, with the study's columns. Only age has an effect."""
    rng = np.random.default_rng(0)
    age = rng.integers(65, 100, n)
    mean_stay = 100 * np.exp(0.05 * (np.minimum(age, 90) - 65))
    full_stay = rng.exponential(mean_stay)
    follow_up = rng.uniform(0, 1095, n)
    return pd.DataFrame(
        {
            "stay": np.minimum(full_stay, follow_up).round(),
            "event": full_stay <= follow_up,
            "age": age,
            "gender": rng.binomial(1, 0.25, n),
            "married": rng.binomial(1, 0.15, n),
            "rx": 0,
            "health": 2,
        }
    )


if len(sys.argv) > 1:
    stays = pd.read_csv(sys.argv[1])
else:
    print("No file was given: these data are SIMULATED, and the figures are not the paper's.\n")
    stays = simulate_stays()

# The table is for one arm and one level of health. Age has no further effect beyond 90.
df = stays.query("rx == 0 and health == 2").rename(columns={"stay": "time", "event": "delta"})
df["agespline"] = np.minimum(df["age"], 90) - 65

res = CoxPHModel.from_formula("Surv(time, delta) ~ agespline + gender + married", df).fit()
print(res.summary())

print("\nEach covariate, given the others:")
estimates = res.summary_frame()[["estimate", "se"]]
tests = res.term_tests().drop(columns="df")
print(estimates.join(tests).to_string(float_format="{:.5f}".format))
