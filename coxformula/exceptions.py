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
    """A column holds values that cannot play its role."""


class SizeLimitError(ValueError):
    """A request is larger than one of ``coxformula.limits`` allows."""


class StorageError(ValueError):
    """A result cannot be saved, or a saved one cannot be read."""


class DataWarning(UserWarning):
    """The data were read in a way that may not be the intended one."""


class FormulaWarning(DataWarning):
    """A formula is valid, but probably does not mean what its author meant."""


class RedundantColumnWarning(UserWarning):
    """A column carries no information of its own, and was omitted."""


class SeparationWarning(PerfectSeparationWarning, ConvergenceWarning):
    """The likelihood keeps rising as a coefficient runs to infinity."""


class InferenceWarning(UserWarning):
    """A test or standard error rests on an assumption that seems not to hold."""
