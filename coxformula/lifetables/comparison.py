"""A life table beside a set of hazards: the actuary's tests of how well they agree."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from coxformula.common.messages import count, few, rows
from coxformula.common.tables import frame_html
from coxformula.common.types import Array, Data, Values
from coxformula.design.lifetable import read_life_table
from coxformula.design.plan import Request
from coxformula.exceptions import DataError
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.numerics.arrays import bin_sums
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


class LifeTableTests:
    """The table, tests and plot of a graduation, or of hazards from elsewhere."""

    def _life_table(self) -> tuple[Sample, Array, int]:
        """The rows, their hazards, and the number of parameters fitted to them."""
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
        sample, hazard, _ = self._life_table()
        deaths, exposure = sample.life_table["deaths"], sample.life_table["exposure"]
        expected = exposure * hazard
        columns = {"age": sample.stop, "deaths": deaths, "exposure": exposure}
        columns |= {"crude": deaths / exposure, "graduated": hazard, "expected": expected}
        columns["deviation"] = (deaths - expected) / np.sqrt(expected)
        return pd.DataFrame(columns, sample.index)

    def _within(self, ages: tuple[float, float] | None) -> pd.DataFrame:
        table = self.table()
        if ages is None:
            return table
        if np.shape(ages) != (2,):
            raise ValueError("ages must be a pair: the lowest and the highest age to include.")
        part = table[table["age"].between(*ages)]
        if part.empty:
            span = few([table["age"].min(), table["age"].max()]).replace(", ", " to ")
            raise ValueError(f"No row has an age in {tuple(ages)}; the ages run from {span}.")
        return part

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
        deaths, expected = by_age["deaths"].to_numpy(), by_age["expected"].to_numpy()
        running, ends = np.append(0, np.cumsum(expected)), [0]
        while ends[-1] < len(expected):
            enough = running[ends[-1]] + min_expected * (1 - 1e-12)
            end = max(int(np.searchsorted(running, enough)), ends[-1] + 1)
            if end > len(expected):
                break
            ends.append(end)
        n_groups, n_params = len(ends) - 1, self._life_table()[2]
        if n_groups <= n_params:
            raise DataError(
                f"Merging to {min_expected:g} expected deaths leaves {count(n_groups, 'group')} "
                f"for {count(n_params, 'fitted parameter')}, and so no degree of freedom. Lower "
                "min_expected."
            )
        group = np.searchsorted(ends[1:-1], np.arange(len(expected)), "right")
        deaths, expected = (bin_sums(group, n_groups, part) for part in (deaths, expected))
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
        table = self._within(ages)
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
        deviation = self._within(ages)["deviation"]
        above, below = int((deviation > 1e-10).sum()), int((deviation < -1e-10).sum())
        pvalue = min(1.0, float(2 * special.bdtr(min(above, below), above + below, 0.5)))
        return DeviationTest("Signs test", above, pvalue, above + below)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05, log: bool = True) -> Axes:
        """Draw the crude hazards, with exact Poisson limits, and the graduated ones.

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


@storable("life table comparison")
@dataclass(eq=False, repr=False)
class LifeTableComparison(Saved, LifeTableTests):
    """A life table beside given hazards, from `compare_life_table`."""

    _sample: Sample
    _n_params: int
    _notes: list[str] = field(default_factory=list)

    def _life_table(self) -> tuple[Sample, Array, int]:
        return self._sample, self._sample.life_table["hazard"], self._n_params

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
    request = Request({"exposure": exposure, "hazard": hazard}, subset, missing)
    frame = read_life_table(formula, data, request)
    sample = frame.rows_in_memory()
    if not sample.life_table["hazard"].all():
        where = rows(sample.index, sample.life_table["hazard"] == 0)
        label = frame.design.plan.roles["hazard"].label
        raise DataError(
            f"The hazard {label!r} is 0 in {where}. Give a positive one, or drop the row."
        )
    return LifeTableComparison(sample, int(n_params), frame.design.notes())
