"""Size limits, checked before allocating, so that a slip fails at once and not out of memory."""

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
    allowed = getattr(limits, limit) if allowed is None else allowed
    if size > allowed:
        raise SizeLimitError(
            f"{what}: {size:,.0f} is past the limit of {allowed:,}. {remedy} "
            f"If the size is intended, raise coxformula.limits.{limit}."
        )
