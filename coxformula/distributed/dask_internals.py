"""All that we use of Dask's private names."""

from __future__ import annotations

from coxformula.common.types import Data


def empty_like(lazy: object) -> Data:
    """A pandas object with the columns and dtypes of a Dask one, and no rows.

    It is None for anything that is not a Dask object.
    """
    return getattr(lazy, "_meta", None)
