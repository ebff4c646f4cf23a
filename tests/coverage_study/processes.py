"""How event times arise. Each process makes one family's model exactly true.

A process turns unit exponential variables into event times, by inverting a cumulative hazard. So
a design can make those variables dependent, and each subject's own distribution stays the same.

The hazards depend on a standard normal ``x`` and a binary ``arm``. The binary ``z`` has no effect.
"""

import numpy as np
import pandas as pd
from scipy.special import exprel

X_EFFECT = 0.5
ARM_EFFECT = -0.5


def hazard_ratio(x, arm):
    """The relative hazard of the event, cause or transition of interest."""
    return np.exp(X_EFFECT * x + ARM_EFFECT * arm)


class Process:
    """The distribution of a subject's history, given the covariates."""

    state = None  # whose probability is studied; None for survival
    no_event = 0  # in the column "event"
    options = {}  # that every estimator needs for these rows

    def probability(self, time, x, arm):
        """The true curve: survival, or else the probability of ``state``."""
        raise NotImplementedError

    def not_absorbed(self, time, x, arm):
        """The probability that the history has not ended by this time."""
        raise NotImplementedError

    def first_event(self, subjects):
        """The time and the code of each subject's first event, without censoring."""
        raise NotImplementedError

    def recorded(self, time):
        """A time as the data show it."""
        return time

    def histories(self, subjects):
        """The subjects' censored rows, with the new columns ``start``, ``stop`` and ``event``.

        ``subjects`` has the covariates, a ``censoring`` time, and the unit exponential variables
        ``e1``, ``e2`` and ``e3``.
        """
        event_time, code = self.first_event(subjects)
        return self.censored_rows(subjects, 0.0, event_time, code)

    def censored_rows(self, subjects, start, event_time, code):
        """A row for each subject, from ``start`` to the event or the censoring."""
        event_time = self.recorded(event_time)
        censoring_time = self.recorded(subjects.censoring)
        stop = np.minimum(event_time, censoring_time)
        event = np.where(event_time <= censoring_time, code, self.no_event)
        return subjects.assign(start=start, stop=stop, event=event)


class ProportionalHazards(Process):
    """One kind of event, with S(t) = exp(-H0(t) r) for the hazard ratio r."""

    def baseline_cumhaz(self, time):
        raise NotImplementedError

    def inverse_baseline_cumhaz(self, cumhaz):
        raise NotImplementedError

    def probability(self, time, x, arm):
        return np.exp(-self.baseline_cumhaz(time) * hazard_ratio(x, arm))

    def not_absorbed(self, time, x, arm):
        return self.probability(time, x, arm)

    def time_of_cumhaz(self, cumhaz, x, arm):
        """The time at which a subject's cumulative hazard reaches this value."""
        return self.inverse_baseline_cumhaz(cumhaz / hazard_ratio(x, arm))

    def first_event(self, subjects):
        return self.time_of_cumhaz(subjects.e1, subjects.x, subjects.arm), 1


class Weibull(ProportionalHazards):
    """H0(t) = (t / scale)^shape. It is an accelerated failure time model too."""

    shape = 1.3
    scale = 5.5

    def baseline_cumhaz(self, time):
        return (time / self.scale) ** self.shape

    def inverse_baseline_cumhaz(self, cumhaz):
        return self.scale * cumhaz ** (1 / self.shape)


class Gompertz(ProportionalHazards):
    """The baseline hazard is rate exp(slope t)."""

    rate = 0.12
    slope = 0.15

    def baseline_cumhaz(self, time):
        return self.rate / self.slope * np.expm1(self.slope * time)

    def inverse_baseline_cumhaz(self, cumhaz):
        return np.log1p(cumhaz * self.slope / self.rate) / self.slope


class WeibullInPeriods(Weibull):
    """Times rounded up to whole periods, which follow the complementary log-log model."""

    def recorded(self, time):
        return np.ceil(time)

    def probability(self, time, x, arm):
        return super().probability(np.floor(time), x, arm)


class CauseSpecificHazards(Process):
    """Two causes with constant hazards h1 and h2, whose sum is h.

    The first has the cumulative incidence (h1 / h) (1 - exp(-h t)).
    """

    state = 1

    def hazards(self, x, arm):
        first = 0.14 * hazard_ratio(x, arm)
        second = 0.06 * np.exp(-0.3 * x + 0.2 * arm)
        return first, second

    def probability(self, time, x, arm):
        first, second = self.hazards(x, arm)
        total = first + second
        return first / total * -np.expm1(-total * time)

    def not_absorbed(self, time, x, arm):
        first, second = self.hazards(x, arm)
        return np.exp(-(first + second) * time)

    def first_event(self, subjects):
        first, second = self.hazards(subjects.x, subjects.arm)
        first_time = subjects.e1 / first
        second_time = subjects.e2 / second
        cause = np.where(first_time < second_time, 1, 2)
        return np.minimum(first_time, second_time), cause


class SubdistributionHazards(Process):
    """Fine and Gray's model: F1(t) = 1 - (1 - F0(t))^r, with F0(t) = limit (1 - exp(-t / scale)).

    Those who never have the first cause have the second, at an exponential time.
    """

    state = 1
    limit = 0.65
    scale = 5.0
    mean_of_second = 7.0

    def probability(self, time, x, arm):
        baseline_incidence = self.limit * -np.expm1(-time / self.scale)
        return 1 - (1 - baseline_incidence) ** hazard_ratio(x, arm)

    def not_absorbed(self, time, x, arm):
        ever_second = 1 - self.probability(np.inf, x, arm)
        second_incidence = ever_second * -np.expm1(-time / self.mean_of_second)
        return 1 - self.probability(time, x, arm) - second_incidence

    def first_event(self, subjects):
        # The first cause comes when F0 reaches this value, if it ever does.
        baseline_incidence = -np.expm1(-subjects.e1 / hazard_ratio(subjects.x, subjects.arm))
        has_first = baseline_incidence < self.limit
        proportion_of_limit = np.where(has_first, baseline_incidence / self.limit, 0)
        first_time = -self.scale * np.log1p(-proportion_of_limit)
        second_time = self.mean_of_second * subjects.e2
        event_time = np.where(has_first, first_time, second_time)
        return event_time, np.where(has_first, 1, 2)


class IllnessDeath(Process):
    """A Markov process with the constant hazards a of illness, b of death, and c of death when ill.

    P(ill at t) = a (exp(-c t) - exp(-(a + b) t)) / (a + b - c).
    """

    state = "ill"
    no_event = "none"
    options = {"id": "id", "state": "state", "censored": "none"}

    def hazards(self, x, arm):
        illness = 0.18 * hazard_ratio(x, arm)
        death = 0.06 * np.exp(0.3 * x)
        death_when_ill = 0.14 * np.exp(0.3 * x - 0.3 * arm)
        return illness, death, death_when_ill

    def probability(self, time, x, arm):
        illness, death, death_when_ill = self.hazards(x, arm)
        excess = illness + death - death_when_ill
        # exprel(u) = (exp(u) - 1) / u stays exact where the excess is 0.
        return illness * time * np.exp(-death_when_ill * time) * exprel(-excess * time)

    def not_absorbed(self, time, x, arm):
        illness, death, _ = self.hazards(x, arm)
        healthy = np.exp(-(illness + death) * time)
        return healthy + self.probability(time, x, arm)

    def first_event(self, subjects):
        illness, death, _ = self.hazards(subjects.x, subjects.arm)
        illness_time = subjects.e1 / illness
        death_time = subjects.e2 / death
        next_state = np.where(illness_time < death_time, "ill", "dead")
        return np.minimum(illness_time, death_time), next_state

    def histories(self, subjects):
        healthy_rows = super().histories(subjects).assign(state="healthy")

        fell_ill = healthy_rows[healthy_rows.event == "ill"]
        _, _, death_when_ill = self.hazards(fell_ill.x, fell_ill.arm)
        death_time = fell_ill.stop + fell_ill.e3 / death_when_ill
        ill_rows = self.censored_rows(fell_ill, fell_ill.stop, death_time, "dead")

        return pd.concat([healthy_rows, ill_rows.assign(state="ill")], ignore_index=True)
