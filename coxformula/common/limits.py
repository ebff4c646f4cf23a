"""Size limits, checked before allocating, so that a mistake cannot exhaust the memory."""

from __future__ import annotations

from dataclasses import dataclass

from coxformula.exceptions import SizeLimitError


@dataclass(slots=True)
class Limits:
    """Size limits, as ``coxformula.limits``. Assign to an attribute to change one.

    Attributes
    ----------
    design_columns : int
        Columns of a design matrix, terms of a formula, and groups of a log-rank test.
    design_cells : int
        Rows times columns of a design matrix in memory.
    table_cells : int
        Cells of a table of curves, of split episodes, or of the risk sets under exact ties.
    risk_set_cells : int
        Distinct event times, counted within each stratum, times covariates, in a fit on Dask.
    states : int
        Causes or states in one column.
    mass_points : int
        Points of a discrete frailty.
    time_functions : int
        Columns of the function of time in one ``tvc()``.
    resamples : int
        Resamples of a bootstrap.
    """

    design_columns: int = 5_000
    design_cells: int = 1_000_000_000
    table_cells: int = 200_000_000
    risk_set_cells: int = 20_000_000
    states: int = 200
    mass_points: int = 30
    time_functions: int = 100
    resamples: int = 100_000


limits = Limits()


def check_size(limit: str, size: float, what: str, remedy: str, allowed: int | None = None) -> None:
    """Raise `SizeLimitError` if a size is past its limit.

    Parameters
    ----------
    limit : str
        The name of an attribute of `Limits`.
    size : float
        The size that is about to be allocated.
    what : str
        What is counted, to open the message, such as "Cells in the episodes".
    remedy : str
        A sentence that tells the user how to ask for less.
    allowed : int, optional
        The limit's value, for a Dask worker, whose ``coxformula.limits`` is not the user's.
    """
    if allowed is None:
        allowed = getattr(limits, limit)
    if size > allowed:
        raise SizeLimitError(
            f"{what}: {size:,.0f} is past the limit of {allowed:,}. {remedy} "
            f"If the size is intended, raise coxformula.limits.{limit}."
        )
