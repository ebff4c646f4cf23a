"""Published tables, exported from R's packages by tests/reference/export_datasets.R."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def _load(name: str) -> pd.DataFrame:
    """The table that the package ships as ``name``.csv."""
    path = resources.files("coxformula.datasets").joinpath(f"{name}.csv")
    with path.open() as file:
        return pd.read_csv(file)


def load_larynx() -> pd.DataFrame:
    """Survival of 90 men with cancer of the larynx.

    Returns
    -------
    DataFrame
        ``stage`` (1 to 4), ``time`` in years, ``age`` at diagnosis, ``diagyr`` (the year of
        diagnosis, less 1900) and ``delta`` (1 for a death).

    Notes
    -----
    Collected by O. Kardaun (1983), Statistica Neerlandica 37. Exported from R's KMsurv.
    """
    return _load("larynx")


def load_tongue() -> pd.DataFrame:
    """Survival of 80 patients with cancer of the tongue.

    Returns
    -------
    DataFrame
        ``type`` of tumour (1 aneuploid, 2 diploid), ``time`` in weeks and ``delta`` (1 for a
        death).

    Notes
    -----
    Collected by Sickle-Santanello and colleagues (1988), Cytometry 9. Exported from R's KMsurv.
    """
    return _load("tongue")


def load_gehan() -> pd.DataFrame:
    """Remission of 42 leukaemia patients, in a paired trial of 6-mercaptopurine.

    Returns
    -------
    DataFrame
        ``pair``, ``time`` in weeks, ``cens`` (1 for a relapse, 0 if censored) and ``treat``
        ("6-MP" or "control").

    Notes
    -----
    From the trial of Freireich and colleagues (1963), as given by Gehan (1965). Exported from
    R's MASS.
    """
    return _load("gehan")
