"""Replacing and locking files safely, on POSIX and on Windows."""

import errno
import gc
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

PARTIAL = ".partial-"
FORMATS = ("png", "pdf", "svg")  # Of figures.
_PAUSES = 0.01, 0.1, 1.0  # In seconds.


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` when the block ends.

    A kill leaves either the old file or the new one.
    """
    partial = path.with_name(PARTIAL + path.name)
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _replace(new: Path, path: Path) -> None:
    # Windows refuses for as long as a reader, such as a virus scanner, has either file open.
    for pause in _PAUSES if sys.platform == "win32" else ():
        try:
            return os.replace(new, path)
        except PermissionError:
            time.sleep(pause)
    os.replace(new, path)


def try_lock(file: IO[bytes]) -> bool:
    """Lock an empty file until it is closed. Return False if another holder has the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error is from a file system without locks, as some clusters have.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def is_held_open(path: Path) -> bool:
    """Whether the file is open or mapped on Windows, which then cannot delete it."""
    if sys.platform != "win32":
        return False
    for _ in range(2):
        try:
            os.rename(path, path)  # It needs the same right as deleting does, and changes nothing.
        except PermissionError:
            gc.collect()  # Only a reference cycle may be keeping a map alive.
        else:
            return False
    return True
