"""A life table beside a set of hazards: the actuary's tests of how well they agree."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from coxformula.common.messages import count, format_value, rows
from coxformula.common.tables import frame_html
from coxformula.common.types import Array, Data, Values
from coxformula.design.lifetable import read_life_table
from coxformula.design.options import DataOptions
from coxformula.exceptions import DataError
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.risksets.sample import Sample
from coxformula.storage import Saved, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@storable("deviation test")
@dataclass(frozen=True)
class DeviationTest(Saved):
    """The outcome of the cumulative-deviations test or the signs test.

    Attributes
    ----------
    name : str
    statistic : float
        A z value, or the number of positive deviations.
    pvalue : float
        Two-sided.
    n : int
        The rows that took part.
    """

    name: str
    statistic: float
    pvalue: float
    n: int


class ComparedTable(NamedTuple):
    """A life table's rows, a hazard for each, and the number of parameters fitted to them."""

    sample: Sample
    hazard: Array
    n_params: int


class LifeTableTests:
    """The table, tests and plot of a graduation, or of hazards from elsewhere."""

    def _compared_table(self) -> ComparedTable:
        raise NotImplementedError

    def table(self) -> pd.DataFrame:
        """The crude and the graduated hazards.

        Returns
        -------
        DataFrame
            In the input's order: ``age``, ``deaths``, ``exposure``, the ``crude`` and the
            ``graduated`` hazard, ``expected`` deaths, and the standardised ``deviation``,
            (deaths - expected) / sqrt(expected).
        """
        sample, hazard, _ = self._compared_table()
        deaths = sample.life_table["deaths"]
        exposure = sample.life_table["exposure"]
        expected = exposure * hazard
        columns = {
            "age": sample.stop,
            "deaths": deaths,
            "exposure": exposure,
            "crude": deaths / exposure,
            "graduated": hazard,
            "expected": expected,
            "deviation": (deaths - expected) / np.sqrt(expected),
        }
        return pd.DataFrame(columns, sample.index)

    def _table_within(self, ages: tuple[float, float] | None) -> pd.DataFrame:
        table = self.table()
        if ages is None:
            return table
        if np.shape(ages) != (2,):
            raise ValueError("ages must be a pair: the lowest and the highest age to include.")
        within = table[table["age"].between(*ages)]
        if within.empty:
            raise ValueError(
                f"No row has an age in {tuple(ages)}; the ages run from "
                f"{format_value(table['age'].min())} to {format_value(table['age'].max())}."
            )
        return within

    def chi2_test(self, min_expected: float = 5) -> ChiSquaredTest:
        """The sum of squared standardised deviations.

        Parameters
        ----------
        min_expected : float, default 5
            From the youngest age up, neighbours are merged until each group expects this many
            deaths. What is left at the end joins the last group.

        Returns
        -------
        ChiSquaredTest
            Its ``df`` is the number of groups, less the fitted parameters.
        """
        if not min_expected >= 0:
            raise ValueError(f"min_expected must be 0 or more; got {min_expected!r}.")
        by_age = self.table().groupby("age")[["deaths", "expected"]].sum()
        group_starts = _starts_of_groups(by_age["expected"].to_numpy(), min_expected)
        n_groups = len(group_starts)
        n_params = self._compared_table().n_params
        if n_groups <= n_params:
            raise DataError(
                f"Merging to {min_expected:g} expected deaths leaves {count(n_groups, 'group')} "
                f"for {count(n_params, 'fitted parameter')}, and so no degree of freedom. Lower "
                "min_expected."
            )
        deaths = np.add.reduceat(by_age["deaths"].to_numpy(), group_starts)
        expected = np.add.reduceat(by_age["expected"].to_numpy(), group_starts)
        statistic = float(np.sum((deaths - expected) ** 2 / expected))
        return ChiSquaredTest("Chi-squared test", statistic, n_groups - n_params)

    def cumulative_deviations_test(self, ages: tuple[float, float] | None = None) -> DeviationTest:
        """The z test of sum(deaths - expected) / sqrt(sum(expected)).

        After a Poisson fit this is zero by construction over all ages: choose a range.

        Parameters
        ----------
        ages : (float, float), optional
            The lowest and the highest age to include.

        Returns
        -------
        DeviationTest
        """
        table = self._table_within(ages)
        expected = table["expected"].sum()
        z = float((table["deaths"].sum() - expected) / np.sqrt(expected))
        pvalue = float(2 * special.ndtr(-abs(z)))
        return DeviationTest("Cumulative deviations test", z, pvalue, len(table))

    def signs_test(self, ages: tuple[float, float] | None = None) -> DeviationTest:
        """The exact binomial test that positive and negative deviations are equally likely.

        Parameters
        ----------
        ages : (float, float), optional
            The lowest and the highest age to include.

        Returns
        -------
        DeviationTest
            Rows with no deviation do not count.
        """
        deviation = self._table_within(ages)["deviation"]
        n_above = int(np.sum(deviation > 1e-10))
        n_below = int(np.sum(deviation < -1e-10))
        n = n_above + n_below
        smaller_tail = special.bdtr(min(n_above, n_below), n, 0.5)
        return DeviationTest("Signs test", n_above, min(1.0, float(2 * smaller_tail)), n)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05, log: bool = True) -> Axes:
        """Draw the crude hazards, with exact Poisson confidence intervals, and the graduated ones.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float, default 0.05
        log : bool, default True
            Use a log axis, on which Gompertz's law is straight.

        Returns
        -------
        Axes
        """
        from coxformula.graphics.lifetable import plot_life_table

        return plot_life_table(self.table(), ax, alpha, log)


def _starts_of_groups(expected: Array, min_expected: float) -> list[int]:
    """The first age of each group that expects enough deaths, as a position among the ages."""
    expected_before = np.append(0, np.cumsum(expected))
    starts = []
    start = 0
    while start < len(expected):
        enough = expected_before[start] + min_expected * (1 - 1e-12)
        end = max(int(np.searchsorted(expected_before, enough)), start + 1)
        if end > len(expected):  # the ages that are left expect too few
            break
        starts.append(start)
        start = end
    return starts


@storable("life table comparison")
@dataclass(eq=False, repr=False)
class LifeTableComparison(Saved, LifeTableTests):
    """A life table beside given hazards, from `compare_life_table`."""

    _sample: Sample
    _n_params: int
    _notes: list[str] = field(default_factory=list)

    def _compared_table(self) -> ComparedTable:
        return ComparedTable(self._sample, self._sample.life_table["hazard"], self._n_params)

    def __repr__(self) -> str:
        return "\n".join(["Life table beside given hazards", repr(self.table()), *self._notes])

    def _repr_html_(self) -> str:
        return frame_html(self.table(), "Life table beside given hazards", self._notes)


def compare_life_table(
    formula: str,
    data: Data,
    exposure: Values,
    hazard: Values,
    n_params: int = 0,
    *,
    subset: Values = None,
    missing: str = "drop",
) -> LifeTableComparison:
    """Set a life table beside hazards from elsewhere, such as a standard table.

    Parameters
    ----------
    formula : str
        ``"deaths ~ age"``.
    data : DataFrame
    exposure, hazard : str or array_like
        Each row's central exposure, and the hazard to test.
    n_params : int, default 0
        How many parameters were fitted to these deaths, for the chi-squared test.
    subset, missing : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    LifeTableComparison
        With the table, tests and plot of `GraduationResults`.
    """
    if hazard is None or n_params != int(n_params) or n_params < 0:
        raise ValueError("Give a hazard for each row, and a whole number of n_params, 0 or more.")
    data_options = DataOptions({"exposure": exposure, "hazard": hazard}, subset, missing)
    frame = read_life_table(formula, data, data_options)
    sample = frame.rows_in_memory()
    is_zero = sample.life_table["hazard"] == 0
    if is_zero.any():
        where = rows(sample.index, is_zero)
        label = frame.design.formula.roles["hazard"].label
        raise DataError(
            f"The hazard {label!r} is 0 in {where}. Give a positive one, or drop the row."
        )
    return LifeTableComparison(sample, int(n_params), frame.design.notes())
