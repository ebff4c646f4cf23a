"""The caller's own variables and functions: finding them, and saving them with a result."""

from __future__ import annotations

import importlib
import inspect
import pickle
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any, cast

from coxformula.exceptions import StorageError
from coxformula.storage import encode, storable


def caller_namespace(eval_env: object = 0) -> Mapping[str, Any]:
    """The variables of the code that called coxformula, with statsmodels' ``eval_env``."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    if eval_env == -1:
        return {}
    frame = inspect.currentframe()
    assert frame is not None
    inside = ("coxformula.", "statsmodels.")
    while frame.f_back and f"{frame.f_globals.get('__name__')}.".startswith(inside):
        frame = frame.f_back
    for _ in range(cast("int", eval_env or 0)):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)


@storable("scope")
class Scope(dict[Any, Any]):
    """Values that may be anything: plain data, a module, or something importable."""

    def __saved__(self) -> dict[str, object]:
        return {"items": [(name, *_store(name, value)) for name, value in self.items()]}

    @classmethod
    def __restored__(cls, items: list[tuple[Any, str, Any]]) -> Scope:
        return cls((name, _restore_value(name, kind, content)) for name, kind, content in items)


def _store(name: Any, value: Any) -> tuple[str, Any]:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    try:
        encode(value)
        return "value", value
    except StorageError:
        pass
    try:
        content = pickle.dumps(value, protocol=4)
    except Exception:  # a class's own pickling hooks may raise anything
        content = None
    if content is None or b"__main__" in content:
        what = repr(name) if isinstance(name, str) else f"a {type(value).__name__}"
        raise StorageError(
            f"Cannot save this result: its formula uses {what}, which another process could not "
            "import. Move it to an importable module, or compute its column before fitting."
        )
    return "pickle", content


def _restore_value(name: Any, kind: str, content: Any) -> Any:
    try:
        if kind == "module":
            return importlib.import_module(content)
        return pickle.loads(content) if kind == "pickle" else content
    except (ImportError, AttributeError) as error:
        raise StorageError(
            f"The saved formula uses {name!r}, which cannot be imported here: {error}."
        ) from error
