"""The two checks of an output: under an invariance, and against central differences."""

import re
from dataclasses import replace

import numpy as np
from support import assert_close

import coxformula as cf
from contract.analyses import Analysis, Setup, assert_same_outcome, without_labels
from contract.cases import CASES
from contract.designs import Design
from contract.grid import reference
from contract.invariances import INVARIANCES
from contract.outputs import OUTPUTS

N_CLUSTERS = 6
N_ROWS = 96
STEP = 1e-4  # as a proportion of a cluster's weights
# The standard error of a slope in discrete time is a difference in the covariate of differences in
# the parameters, which keeps only so many digits.
ROUNDING_OF_SECOND_DIFFERENCES = 1e-5


class Invariant:
    """An analysis, and the same after a change that must not matter."""

    def __init__(self, cell):
        self.invariance = INVARIANCES[cell.invariance]
        self.analysis = reference(cell.case, cell.design, self.invariance.prepare)
        self.changed = self.analysis.changed(self.invariance.change)
        for analysis in (self.analysis, self.changed):
            if analysis.fit.refusal is not None:
                raise analysis.fit.refusal

    def check(self, name):
        """Assert that an output is the same. Return whether any numbers were compared."""
        expected = self.analysis.outcome(OUTPUTS[name])
        actual = self.changed.outcome(OUTPUTS[name])
        may_refuse = self.invariance.may_refuse
        if may_refuse is not None and re.search(may_refuse, str(actual.refusal)):
            return False
        actual = self.without_extra_labels(actual)
        expected = self.without_extra_labels(expected)
        rtol = self.analysis.setup.case.rtol * self.invariance.rounding
        is_discrete = self.analysis.setup.case.kind is cf.DiscreteTimeModel
        if is_discrete and OUTPUTS[name].method == "get_margeff":
            rtol = ROUNDING_OF_SECOND_DIFFERENCES
        assert_same_outcome(actual, expected, rtol)
        return expected.refusal is None

    def without_extra_labels(self, outcome):
        if self.invariance.extra_labels is None or outcome.refusal is not None:
            return outcome
        return replace(outcome, value=without_labels(outcome.value, self.invariance.extra_labels))


class Differences:
    """A clustered fit, and refits with each cluster's weights a little higher and lower.

    The derivative of an estimate in the log weight of a cluster is that cluster's influence. The
    sandwich variance is the sum of the squares of these influences.
    """

    def __init__(self, cell):
        case = CASES[cell.case]
        options = {"weights": "w", "weight_type": "sampling"}
        setup = Setup.of(case, Design(options, term="cluster(psu)"), N_ROWS)
        data = setup.data.assign(psu=setup.data[case.cluster] % N_CLUSTERS)
        # With no censoring before the horizon G is 1, and the scores' standard errors are exact.
        data["is_scored"] &= (data.event == 1) | (data.time > setup.horizon)
        setup = replace(setup, data=data)

        self.analysis = Analysis(setup)
        self.higher = [Analysis(reweighted(setup, psu, STEP)) for psu in range(N_CLUSTERS)]
        self.lower = [Analysis(reweighted(setup, psu, -STEP)) for psu in range(N_CLUSTERS)]

    def check(self, name):
        """Assert that an output's standard errors are the sandwich's. Return whether it has any."""
        output = OUTPUTS[name]
        outcome = self.analysis.outcome(output)
        if outcome.refusal is not None or outcome.admits_approximation:
            return False
        reported = standard_errors(outcome.value)
        for column, se in reported.items():
            influences = []
            for higher, lower in zip(self.higher, self.lower):
                change = self.estimate(higher, output, column) - self.estimate(
                    lower, output, column
                )
                influences.append(change / (2 * STEP))
            variance = np.sum(np.square(influences), axis=0)
            if output.method == "prediction_scores":
                variance *= N_CLUSTERS / (N_CLUSTERS - 1)
            is_given = se.notna().to_numpy()
            assert_close(se[is_given], np.sqrt(variance)[is_given], rtol=1e-4)
        return len(reported) > 0

    def estimate(self, analysis, output, column):
        if output.takes_fit_as_given:
            analysis = Analysis(analysis.setup, self.analysis.fit)
        return analysis.outcome(output).value[column].to_numpy()


def reweighted(setup, psu, step):
    factors = np.where(setup.data.psu == psu, 1 + step, 1)
    return replace(setup, data=setup.data.assign(w=setup.data.w * factors))


def standard_errors(table):
    """For each column of estimates that has them, its standard errors."""
    errors = {}
    for name in table:
        se_name = "se" if name == "estimate" else f"{name}_se"
        if se_name in table:
            errors[name] = table[se_name]
    return errors
