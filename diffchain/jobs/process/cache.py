"""The folder of compiled code. JAX itself never checks, mends or trims it."""

import contextlib
import importlib
import os
import stat
import sys
import warnings
import zlib
from pathlib import Path

import platformdirs

# Many runs' programs, and still a small part of a disk.
MOST_BYTES = 10**9
SEALED = "-sealed-cache"  # The end of the name of an entry that is checked whenever it is read.
_CHECKED = "checked"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def prepare_cache() -> Path | None:
    """A private folder of whole entries for JAX's cache, or None if there can be none."""
    home = Path(os.environ.get("DIFFCHAIN_CACHE_DIR") or platformdirs.user_cache_dir("diffchain"))
    folder = home / "jax"
    if not is_private(home, folder, "DIFFCHAIN_CACHE_DIR"):
        return None
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        _tidy(folder)
    except OSError:
        return None  # A read-only home only costs time.
    return folder


def is_private(home: Path, folder: Path, variable: str) -> bool:
    """Whether only we can write to `home` and the `folder` in it. It makes `home` if need be.

    If others can, a warning names the `variable` that chooses another.
    """
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposed = _open_to_others(home.resolve(), folder)
    except OSError:
        return False
    if exposed:
        warnings.warn(
            f"Other users can write to {exposed}, and a cache is run as code, so {folder} is not "
            f"used. Set {variable} to a new folder of your own.",
            stacklevel=3,
        )
    return not exposed


def _open_to_others(home: Path, folder: Path) -> Path | None:
    if sys.platform == "win32":
        return None  # The mode bits mean nothing there.
    for parent in home.parents:
        # In a sticky folder, such as /tmp, nobody can swap another's entry.
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return parent
    reachable = home.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH) and folder.exists()
    for path in (home, folder) if reachable else (home,):
        status = path.stat()
        if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return path
    return None


def _tidy(folder: Path) -> None:
    """Remove what a kill or a full disk has cut short, and the least recently used excess."""
    stamp = folder / _CHECKED
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    kept = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another run is tidying too.
            status = path.stat()
            doubted = status.st_mtime >= checked and not path.name.endswith(SEALED)
            if doubted and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                kept.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(kept, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    """Whether a cache entry decompresses. JAX uses Zstandard if Python has it, or else zlib."""
    for codec in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ("zlib",):
        try:
            module = importlib.import_module(codec)
        except ImportError:
            continue
        try:
            module.decompress(entry)
        except getattr(module, "ZstdError", zlib.error):
            return False
        break
    return True
