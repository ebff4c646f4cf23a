"""Quantities that are computed from the fitted rows, and that a result keeps when the rows go.

A baseline hazard or a null log-likelihood is computed only when it is first needed. Before a result
is saved, or loses its rows, all of them are computed. They live in one dict, ``retained``, which
the parts of a result share. Its keys are part of the saved format.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

Retained = dict[str, Any]
_Value = TypeVar("_Value")


class RetainedProperty(Generic[_Value]):
    """A cached property whose value lives under a key of its owner's ``retained`` dict."""

    def __init__(self, key: str, compute: Callable[[Any], _Value]) -> None:
        self.key = key
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, owner_class: type | None = None) -> _Value:
        if owner is None:  # looked up on the class
            return cast("_Value", self)
        if self.key not in owner.retained:
            owner.retained[self.key] = self.compute(owner)
        return cast("_Value", owner.retained[self.key])


def retained_as(key: str) -> Callable[[Callable[[Any], _Value]], RetainedProperty[_Value]]:
    """Decorate a method as a ``RetainedProperty``."""
    return lambda compute: RetainedProperty(key, compute)


def compute_retained(owner: object) -> Retained:
    """The value of every ``RetainedProperty`` of an object, by key."""
    values = {}
    for _, member in inspect.getmembers(type(owner)):
        if isinstance(member, RetainedProperty):
            values[member.key] = member.__get__(owner)
    return values
