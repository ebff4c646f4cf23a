"""The errors and warnings that coxformula raises."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

__all__ = [
    "DataError",
    "DataWarning",
    "FormulaError",
    "FormulaWarning",
    "InferenceWarning",
    "RedundantColumnWarning",
    "SeparationWarning",
    "SizeLimitError",
    "StorageError",
]


class FormulaError(ValueError):
    """A formula cannot be read or evaluated."""


class DataError(ValueError):
    """A column's values do not suit its role, such as a time, an event or a weight."""


class SizeLimitError(ValueError):
    """A request is larger than one of ``coxformula.limits`` allows."""


class StorageError(ValueError):
    """A result cannot be saved, or a saved one cannot be read."""


class DataWarning(UserWarning):
    """The data were read in a way that may not be the intended one."""


class FormulaWarning(DataWarning):
    """A formula is valid, but probably does not mean what its author meant."""


class RedundantColumnWarning(UserWarning):
    """A column is constant or collinear with others, and was omitted from the fit."""


class SeparationWarning(PerfectSeparationWarning, ConvergenceWarning):
    """The likelihood keeps rising as a coefficient runs to infinity (monotone likelihood)."""


class InferenceWarning(UserWarning):
    """A test or standard error rests on an assumption that seems not to hold."""
