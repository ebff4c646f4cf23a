"""True values, by quadrature over the covariates and over time."""

import numpy as np
from scipy.optimize import brentq

from coverage_study.designs import END_OF_STUDY, propensity_score, uncensored
from coverage_study.processes import hazard_ratio

TIME = 5.0  # of every curve, and the horizon of every restricted mean
PREDICTED_X = 0.25  # of the predicted curves; their median is then near the middle of a period


def restricted_mean(curve):
    """The area under a curve up to TIME, by the midpoint rule. Whole periods are exact."""
    n_steps = 1000
    width = TIME / n_steps
    midpoints = width * (np.arange(n_steps) + 0.5)
    return width * sum(curve(time) for time in midpoints)


def median(curve):
    """The time at which a survival curve falls to one half."""
    root = brentq(lambda time: curve(time) - 0.5, 0, END_OF_STUDY)
    # A curve in periods jumps at a whole number, which can equal an end of the interval.
    return round(root, 8)


class Population:
    """The subjects of one process, of whom a design samples those who live to enter.

    ``x`` and ``arm`` are the nodes of the quadrature. ``mass`` gives their probabilities at time 0,
    and ``entrant_mass`` those among the entrants. All have the shape (n_nodes,).
    """

    def __init__(self, process, design):
        self.process = process
        self.entry_times = process.recorded(design.entry_times)

        grid = np.linspace(-6, 6, 401)
        self.x = np.tile(grid, 2)
        self.arm = np.repeat([0, 1], len(grid))
        propensity = propensity_score(self.x)
        density = np.exp(-(self.x**2) / 2) * np.where(self.arm == 1, propensity, 1 - propensity)
        self.mass = density / density.sum()

        # Delayed entry misses more of those at high risk, and so shifts the covariates.
        entry = self.entry_times[:, None]
        can_enter = process.not_absorbed(entry, self.x, self.arm) * uncensored(entry)
        entrant_density = self.mass * can_enter.mean(axis=0)
        self.entrant_mass = entrant_density / entrant_density.sum()

    def group_curve(self, arm):
        """The curve of all who are in one arm, which a nonparametric estimator finds."""
        mass = self.mass * (self.arm == arm)
        return lambda time: np.average(self.process.probability(time, self.x, arm), weights=mass)

    def predicted_curve(self, arm):
        """The curve of one subject."""
        return lambda time: self.process.probability(time, PREDICTED_X, arm)

    def standardised_curve(self, arm):
        """The mean curve of the entrants, had all of them been in one arm (the g-formula)."""
        return lambda time: self.process.probability(time, self.x, arm) @ self.entrant_mass

    def effect_on_curve(self):
        """The average marginal effect of x on the curve at TIME."""
        return self._mean_slope(lambda x: self.process.probability(TIME, x, self.arm))

    def effect_on_median(self):
        """The average marginal effect of x on the median."""
        return self._mean_slope(lambda x: self.process.time_of_cumhaz(np.log(2), x, self.arm))

    def brier_score(self):
        """That of the true model at TIME: the mean of S (1 - S)."""
        survival = self.process.probability(TIME, self.x, self.arm)
        return (survival * (1 - survival)) @ self.mass

    def auc(self):
        """The probability that one who has failed by TIME has a higher risk than a survivor."""
        survival = self.process.probability(TIME, self.x, self.arm)
        cases = self.mass * (1 - survival)
        controls = self.mass * survival
        return self._concordant_proportion(np.outer(cases, controls))

    def concordance(self):
        """Harrell's C of the true model, which depends on the entry and the censoring too."""
        edges = np.linspace(0, END_OF_STUDY, 241)
        midpoints = (edges[:-1] + edges[1:]) / 2

        # Both have the shape (n_times, n_nodes).
        survival_at_edges = self.process.probability(edges[:, None], self.x, self.arm)
        failing = -np.diff(survival_at_edges, axis=0) * self.mass
        surviving = self.process.probability(midpoints[:, None], self.x, self.arm) * self.mass

        # A pair is comparable if both are under observation when the first fails.
        has_entered = (self.entry_times < midpoints[:, None]).mean(axis=1)
        both_observed = (has_entered * uncensored(midpoints)) ** 2
        pairs = failing.T @ (both_observed[:, None] * surviving)
        return self._concordant_proportion(pairs)

    def _mean_slope(self, function_of_x):
        step = 1e-5
        slope = (function_of_x(self.x + step) - function_of_x(self.x - step)) / (2 * step)
        return slope @ self.entrant_mass

    def _concordant_proportion(self, pairs):
        """``pairs[i, j]`` is the mass of those in which node i fails, and node j outlasts it."""
        risk = hazard_ratio(self.x, self.arm)
        is_concordant = (1 + np.sign(risk[:, None] - risk)) / 2  # a tie counts half
        return np.average(is_concordant, weights=pairs)
