"""Writing a saved result to a file, so that a failure never harms an existing one."""

from __future__ import annotations

import os
import pickle
import stat
import uuid
from contextlib import suppress
from typing import Any


def save(value: object, target: Any) -> None:
    """Pickle to a path or an open file. A failure leaves an existing file as it was."""
    content = pickle.dumps(value, protocol=4)
    if hasattr(target, "write"):
        target.write(content)
    else:
        _replace_file(os.path.realpath(target), content)


def _replace_file(path: str, content: bytes) -> None:
    """Write beside the file and then rename, so that no reader ever sees a part of it."""
    existing = os.stat(path) if os.path.exists(path) else None
    if existing is not None and not stat.S_ISREG(existing.st_mode):
        # A pipe or a device must stay one, so it is written directly.
        with open(path, "wb") as file:
            file.write(content)
        return

    # Each call has another name, so that threads and processes do not collide.
    temporary_path = os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex}.partial")
    # The rows of a private file must not be readable even for a moment.
    mode = 0o666 if existing is None else 0o600

    def open_with_mode(name: str, flags: int) -> int:
        return os.open(name, flags, mode)

    try:
        with open(temporary_path, "xb", opener=open_with_mode) as file:
            file.write(content)
        if existing is not None:
            _copy_permissions(existing, temporary_path)
        os.replace(temporary_path, path)
    except FileNotFoundError as error:
        # Name the user's path, and not the temporary one.
        raise FileNotFoundError(error.errno, error.strerror, path) from None
    finally:
        if os.path.exists(temporary_path):
            os.remove(temporary_path)


def _copy_permissions(original: os.stat_result, path: str) -> None:
    """Give the file at ``path`` the mode of the original, and if possible its group."""
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member of the group may give it a file
            os.chown(path, -1, original.st_gid)
    os.chmod(path, stat.S_IMODE(original.st_mode))
