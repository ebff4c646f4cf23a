"""Fit a case under a design, and record what each output gives: numbers, or a refusal."""

import dis
import re
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import coxformula as cf
from contract.cases import Case
from contract.designs import Design

PACKAGE = Path(cf.__file__).parent

# They share their strata, so that they can be contrasted.
NEW_ROWS = pd.DataFrame(
    {"arm": ["a", "c", "b"], "x": [-0.5, 0.5, 0.2], "b": [0, 1, 1], "off": [0.1, 0, -0.2]}
).assign(g=1, z=1, team=3, id=3)
PATHS = NEW_ROWS.assign(who=[1, 1, 2], entry=[0.0, 3, 0], time=[3.0, 8, 9])

# By default Newton's method may take the information 1e-8 from the maximum. Two fits that stop at
# different distances would then differ by more than the rounding that the contract allows.
TOLERANCE_OF_FITS = 1e-22

# The columns that depend on the covariance. All others are estimates.
INFERENCE = re.compile(r"se|lower|upper|z|statistic|wald|score|.*_se|.*pvalue|cov .*")
# The warnings that release a standard error from the contract.
ADMISSION = re.compile(
    r"are approximate|Without the fitted rows in memory|leaves? out sampling weights"
)
# This warning, at the fit, explains a joint test that is NaN.
SINGULAR_COVARIANCE = "tests of many parameters at once are undefined"


@dataclass
class Setup:
    """All that decides an analysis. An invariance changes some of it.

    Attributes
    ----------
    case : Case
    design : Design
    data, new, paths : DataFrame
        The rows to fit, the rows to predict, and paths of time-dependent covariates.
    covariates : str
    unit : float
        The length of the original unit of time, in that of the data.
    original_labels : dict
        For each level that was renamed, its old label.
    constants : dict
        Values for constants of the package, by their full names.
    afterwards : callable, optional
        Turns the fit into the one whose outputs are taken.
    """

    case: Case
    design: Design
    data: pd.DataFrame
    new: pd.DataFrame
    paths: pd.DataFrame
    covariates: str
    unit: float = 1
    original_labels: dict = field(default_factory=dict)
    constants: dict = field(default_factory=dict)
    afterwards: Callable | None = None

    @classmethod
    def of(cls, case, design, n_rows=160):
        covariates = "arm + x" if case.is_model else "arm"
        return cls(case, design, case.data(n_rows), NEW_ROWS, PATHS, covariates)

    @property
    def times(self):
        return np.array([2, 6]) * self.unit

    @property
    def horizon(self):
        return 6 * self.unit

    @property
    def scored(self):
        """The rows against which predictions are scored."""
        return self.data[self.data.is_scored]

    @property
    def risk(self):
        """The name of the probability that the model predicts."""
        return "incidence" if self.case.kind is cf.FineGrayModel else "survival"

    @property
    def has_step_curves(self):
        return self.case.kind not in (cf.AFTModel, cf.ParametricPHModel, cf.DiscreteTimeModel)

    @property
    def move(self):
        """The label of the transition to the first cause."""
        return ("well", 1) if self.case.kind is cf.MultiStateModel else 1

    @property
    def slope(self):
        """The name of a coefficient of x."""
        if self.case.kind is cf.MultiStateModel:
            return "x[well->1]"
        has_causes = self.case.kind is cf.CompetingRisksModel and self.case.transition is None
        return "x[1]" if has_causes else "x"

    def with_covariates(self, covariates):
        return replace(self, covariates=covariates)

    def with_options(self, **options):
        design = replace(self.design, options=self.design.options | options)
        return replace(self, design=design)

    def with_frames(self, change):
        """With the same change to the fitted rows and to the new ones."""
        return replace(self, data=change(self.data), new=change(self.new), paths=change(self.paths))

    def formula(self):
        case = self.case
        response = case.response.format(event=case.event)
        terms = [self.covariates, case.terms, self.design.term.format(cluster=case.cluster)]
        return f"Surv({response}) ~ {' + '.join(filter(None, terms))}"

    def model(self):
        options = self.case.options | self.design.options
        return self.case.kind.from_formula(self.formula(), self.data, **options)

    def fit(self):
        case = self.case
        if case.is_model:
            results = self.model().fit(cov_type=self.design.cov_type, tol=TOLERANCE_OF_FITS)
        else:
            results = case.kind(self.formula(), self.data, **case.options | self.design.options)
        return results if case.transition is None else results.transition(case.transition)

    def plain_label(self, label):
        """The same text however a term is spelt, and whatever its levels are called."""
        text = str(label).replace("C(b)[T.1]", "b")
        text = re.sub(r"C\((\w+)\)", r"\1", text)
        text = text.replace("x:b", "b:x")
        return re.sub(r"\w+", lambda word: self.original_labels.get(word[0], word[0]), text)


@dataclass
class Outcome:
    """What a call gave: a value or one of our refusals; and the text of its warnings."""

    value: object
    refusal: Exception | None
    warnings: list[str]
    admits_approximation: bool


def is_our_refusal(error):
    """Whether a ``raise`` statement of the package made this error, and no library below it."""
    innermost = error.__traceback__
    while innermost.tb_next is not None:
        innermost = innermost.tb_next
    code = innermost.tb_frame.f_code
    is_in_package = PACKAGE in Path(code.co_filename).parents
    is_raise_statement = dis.opname[code.co_code[innermost.tb_lasti]] == "RAISE_VARARGS"
    is_our_class = type(error) in (ValueError, NotImplementedError) or is_ours(type(error))
    return is_in_package and is_raise_statement and is_our_class


def is_ours(kind):
    return kind.__module__ == cf.exceptions.__name__


def attempt(function, constants):
    """Call a function. Any error or warning that is not our own fails the test."""
    value = refusal = None
    with ExitStack() as stack:
        for name, constant in constants.items():
            stack.enter_context(mock.patch(f"coxformula.{name}", constant))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        try:
            value = function()
        except Exception as error:
            if not is_our_refusal(error):
                raise
            refusal = error

    admits_approximation = False
    for warning in caught:
        assert is_ours(warning.category) or warning.category is ConvergenceWarning, str(warning)
        if warning.category is cf.exceptions.InferenceWarning:
            admits_approximation |= bool(ADMISSION.search(str(warning.message)))
    messages = [str(warning.message) for warning in caught]
    return Outcome(value, refusal, messages, admits_approximation)


class Analysis:
    """A fit, with the outcome of each output that has been asked for."""

    def __init__(self, setup, fit=None):
        self.setup = setup
        self.fit = fit or attempt(setup.fit, setup.constants)
        self._outcomes = {}

    @property
    def results(self):
        if self.fit.refusal is not None:
            raise self.fit.refusal
        return self.fit.value

    def changed(self, change):
        """The analysis after a change to its setup."""
        setup = change(self.setup)
        if setup.afterwards is None:
            return Analysis(setup)
        return Analysis(setup, attempt(lambda: setup.afterwards(self.results), setup.constants))

    def outcome(self, output):
        if output not in self._outcomes:
            outcome = attempt(lambda: output.of(self.results, self.setup), self.setup.constants)
            if outcome.refusal is None:
                outcome.value = in_plain_order(outcome.value, self.setup)
                assert_no_silent_nan(outcome, output, self.fit.warnings)
            self._outcomes[output] = outcome
        return self._outcomes[output]


def in_plain_order(table, setup):
    """A frame's numbers, sorted by their plain labels, with times in the original unit."""
    label_columns = []
    for name, dtype in table.dtypes.items():
        if name in ("curve", "state", "level", "stratum") or dtype.kind not in "iuf":
            label_columns.append(name)
    if label_columns:
        label_rows = zip(*[table[name] for name in label_columns])
        labels = [" ".join(map(setup.plain_label, row)) for row in label_rows]
    else:
        labels = [setup.plain_label(label) for label in table.index]

    is_number = ~table.columns.isin(label_columns)
    names = [setup.plain_label(name) for name in table.columns[is_number]]
    values = table.loc[:, is_number].to_numpy(float, copy=True)
    if "time" in names:
        values[:, names.index("time")] /= setup.unit
    order = np.argsort(labels, kind="stable")
    return pd.DataFrame(values[order], np.array(labels)[order], names)


def assert_no_silent_nan(outcome, output, warnings_of_fit=()):
    table = outcome.value
    assert table.size > 0, "The output is empty."
    if any("NaN" in message for message in outcome.warnings):
        return
    is_nan = np.isnan(table.to_numpy())
    if any(SINGULAR_COVARIANCE in message for message in warnings_of_fit):
        is_nan &= ~table.columns.isin(["statistic", "pvalue"])
    if output.nan is not None and is_nan.any():
        is_nan &= ~np.asarray(output.nan(table))
    assert not is_nan.any(), f"A NaN came without a word:\n{table}"


def without_labels(table, pattern):
    """A frame without the rows and columns whose labels match."""
    rows = [not re.fullmatch(pattern, label) for label in table.index]
    columns = [not re.fullmatch(pattern, label) for label in table.columns]
    return table.loc[rows, columns]


def assert_same_outcome(actual, expected, rtol):
    """Both refuse, or both give the same estimates and, unless they disclaim it, inference."""
    assert type(actual.refusal) is type(expected.refusal), (
        f"The refusal {expected.refusal!r} became {actual.refusal!r}."
    )
    if expected.refusal is not None:
        return
    assert list(actual.value.index) == list(expected.value.index), "The rows differ."
    assert set(actual.value) == set(expected.value), "The columns differ."
    is_approximate = actual.admits_approximation or expected.admits_approximation
    for name in expected.value:
        if is_approximate and INFERENCE.fullmatch(name):
            continue
        actual_values = actual.value[name].to_numpy()
        expected_values = expected.value[name].to_numpy()
        # An entry near 0 has the rounding of the larger ones; a small p-value, its statistic's.
        largest = np.abs(expected_values[np.isfinite(expected_values)]).max(initial=1e-9)
        tolerance = rtol if name.endswith("pvalue") else rtol * largest / 1000
        if name in ("lower", "upper") and "estimate" in expected.value:
            # An end of an interval is a difference, and keeps the rounding of the estimate.
            tolerance += rtol * np.abs(np.nan_to_num(expected.value.estimate.to_numpy(), posinf=0))
        # The tolerance is the unit, since NumPy 1 takes no array for it beside infinite values.
        is_same = np.isclose(
            actual_values / tolerance, expected_values / tolerance, rtol, atol=1, equal_nan=True
        )
        assert is_same.all(), f"{name}: {expected_values} became {actual_values}"
