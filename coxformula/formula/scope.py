"""The caller's own variables and functions: finding them, and saving them with a result."""

from __future__ import annotations

import importlib
import inspect
import pickle
from collections import ChainMap
from collections.abc import Hashable, Mapping
from types import FrameType, ModuleType
from typing import Any, cast

from coxformula.common.types import Operand
from coxformula.exceptions import StorageError
from coxformula.storage import encode, storable


def caller_namespace(eval_env: object = 0) -> Mapping[str, Operand]:
    """The variables of the code that called coxformula, by name.

    As in statsmodels, ``eval_env`` is a mapping, a patsy ``EvalEnvironment``, -1 for no variables,
    or the number of stack frames to go up from the caller.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    if eval_env == -1:
        return {}

    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and _is_library_frame(frame):
        frame = frame.f_back

    n_frames_up = cast("int", eval_env) if eval_env else 0
    for _ in range(n_frames_up):
        if frame.f_back is not None:
            frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


def _is_library_frame(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in ("coxformula", "statsmodels")


@storable("scope")
class Scope(dict[Any, Any]):
    """A dict that can be saved, whose values may be plain data, modules or importable objects.

    Each entry is saved as (key, kind, content), where the kind is "value", "module" or "pickle".
    """

    def __saved__(self) -> dict[str, object]:
        items = []
        for key, value in self.items():
            kind, content = _saved_form(key, value)
            items.append((key, kind, content))
        return {"items": items}

    @classmethod
    def __restored__(cls, items: list[tuple[Hashable, str, Operand]]) -> Scope:
        return cls({key: _restored_value(key, kind, content) for key, kind, content in items})


def _saved_form(key: Hashable, value: object) -> tuple[str, object]:
    """The kind and the content under which a value of a scope is saved."""
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if _is_plain_data(value):
        return "value", value

    try:
        content = pickle.dumps(value, protocol=4)
    except Exception:  # a class's own pickling hooks may raise anything
        content = None
    if content is None or b"__main__" in content:
        description = repr(key) if isinstance(key, str) else f"a {type(value).__name__}"
        raise StorageError(
            f"Cannot save this result: its formula uses {description}, which another process "
            "could not import. Move it to an importable module, or compute its column before "
            "fitting."
        )
    return "pickle", content


def _is_plain_data(value: object) -> bool:
    """Whether the saved format can hold the value without pickling it."""
    try:
        encode(value)
    except StorageError:
        return False
    return True


def _restored_value(key: Hashable, kind: str, content: Operand) -> Operand:
    """The value that was saved under this kind and content."""
    try:
        if kind == "module":
            return importlib.import_module(content)
        if kind == "pickle":
            return pickle.loads(content)
    except (ImportError, AttributeError) as error:
        raise StorageError(
            f"The saved formula uses {key!r}, which cannot be imported here: {error}."
        ) from error
    return content
