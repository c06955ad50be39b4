"""The folder of compiled code. JAX itself never checks, mends or trims it."""

import atexit
import contextlib
import importlib
import os
import stat
import sys
import warnings
import zlib
from pathlib import Path
from types import ModuleType

from platformdirs import user_cache_dir

from diffchain._base.files import atomic

# Many runs' programs, and still a small part of a disk.
MOST_BYTES = 10**9
MOST_ENTRIES = 10**4  # Every run looks at each one, and an eager operation makes one.
SEALED = "-sealed-cache"  # The end of the name of an entry that is checked whenever it is read.
_CHECKED = "checked"
_VARIABLE = "DIFFCHAIN_CACHE_DIR"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTD_HAS_CHECKSUM = 0b100  # A bit of the byte after the magic number.


def prepare_cache() -> Path | None:
    """A private folder of whole entries for JAX's cache, or None if there can be none."""
    named = os.environ.get(_VARIABLE)
    # A script may change its working folder later.
    home = Path(os.path.abspath(os.path.expanduser(named or user_cache_dir("diffchain"))))
    folder = home / "jax"
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(home, folder, _VARIABLE):
            return None
        folder.mkdir(mode=0o700, exist_ok=True)
        _tidy(folder)
    except OSError as error:
        if named:  # A read-only home only costs time, and needs no warning.
            message = f"{_VARIABLE} cannot be written, so no compiled code is kept: {error}"
            warnings.warn(message, stacklevel=3)
        return None
    # What this run writes gets its checksum before it lies on the disk for long.
    atexit.unregister(_tidy_at_exit)
    atexit.register(_tidy_at_exit, folder)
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
            stacklevel=4,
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
    """Check the entries that are new, and remove the least recently used excess."""
    stamp = folder / _CHECKED
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    kept = []
    for entry in [each for each in os.scandir(folder) if each.name.endswith("-cache")]:
        with contextlib.suppress(FileNotFoundError):  # Another run is tidying too.
            status = entry.stat()
            doubted = status.st_mtime >= checked and not entry.name.endswith(SEALED)
            if doubted and not _check(Path(entry)):
                os.unlink(entry)
            else:
                kept.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(kept, reverse=True), start=1):
        total += size
        if total > MOST_BYTES or count > MOST_ENTRIES:
            Path(path).unlink(missing_ok=True)


def _tidy_at_exit(folder: Path) -> None:
    with contextlib.suppress(OSError):
        _tidy(folder)


def _check(path: Path) -> bool:
    """Whether an entry of JAX's decompresses. If it has no checksum, it is given one.

    JAX uses Zstandard if Python has it, or else zlib. Only zlib adds a checksum unasked, and
    without one a flipped bit would be run as code.
    """
    entry = path.read_bytes()
    for codec in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ("zlib",):
        try:
            module = importlib.import_module(codec)
        except ImportError:
            continue
        try:
            content = module.decompress(entry)
        except getattr(module, "ZstdError", zlib.error):
            return False
        if codec != "zlib" and not entry[len(_ZSTD_MAGIC)] & _ZSTD_HAS_CHECKSUM:
            with atomic(path) as partial:
                partial.write_bytes(_with_checksum(module, content))
        break
    return True


def _with_checksum(zstd: ModuleType, content: bytes) -> bytes:
    if zstd.__name__ == "zstandard":
        return zstd.ZstdCompressor(write_checksum=True).compress(content)
    return zstd.compress(content, options={zstd.CompressionParameter.checksum_flag: 1})
