"""Writing a saved result to a file, so that a failure never harms an existing one."""

from __future__ import annotations

import os
import pickle
import stat
import uuid
from contextlib import suppress
from typing import Any


def save(value: object, target: Any) -> None:
    """Pickle to a path or open file. A failure leaves an existing file as it was."""
    content = pickle.dumps(value, protocol=4)
    if hasattr(target, "write"):
        target.write(content)
    else:
        _replace_file(os.path.realpath(target), content)


def _replace_file(path: str, content: bytes) -> None:
    """Write beside the file and then rename, so that no reader ever sees a part of it."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or device must stay one
        with open(path, "wb") as file:
            file.write(content)
        return
    # Each call has another name, so that threads and processes do not collide.
    partial = os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex}.partial")
    # The rows of a private file must not be readable even for a moment.
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
        if old is not None:
            _copy_permissions(old, partial)
        os.replace(partial, path)
    except FileNotFoundError as error:
        raise FileNotFoundError(error.errno, error.strerror, path) from None
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def _copy_permissions(old: os.stat_result, path: str) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member of the group may give it a file
            os.chown(path, -1, old.st_gid)
    os.chmod(path, stat.S_IMODE(old.st_mode))
