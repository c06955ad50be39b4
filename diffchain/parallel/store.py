"""A sweep on disk: a folder of `.npy` files and a manifest that counts the finished points.

Points are finished in row-major order, so one number says where to resume, whatever the chunks.
The manifest is replaced atomically, and only after the data that it counts have reached the disk.
"""

import contextlib
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jaxtyping import Shaped

from diffchain._files import PARTIAL, atomic
from diffchain.io.text import read_text
from diffchain.parallel.layout import Layout, Variable

FORMAT, FORMAT_VERSION = "diffchain sweep", 1
MANIFEST = "sweep.json"
CHECKPOINT_SECONDS = 1.0

_OUR_ARRAYS = re.compile(r"(axis|data)-[0-9]+\.npy")
_LOCK = "sweep.lock"


def load_sweep(folder: Any) -> Any:
    """Open the result of a finished `sweep`.

    Args:
        folder: What `sweep` was given as `out`.

    Returns:
        An `xarray.Dataset` on read-only memory maps: only the parts that you use are read.

    Raises:
        OSError: If the folder holds no sweep.
        ValueError: If the sweep is unfinished, damaged, or in a newer format.
    """
    folder = Path(folder).expanduser()
    manifest = _read_manifest(folder)
    if manifest["done"] < manifest["points"]:
        raise ValueError(
            f"{folder}: the sweep is unfinished, at {manifest['done']:,} of {manifest['points']:,} "
            "points. Run it again to resume."
        )
    layout, arrays = _open_arrays(folder, manifest)
    return layout.dataset(arrays).assign_attrs(manifest["versions"])


class Writer:
    """Appends chunks to a folder that `open_store` has prepared."""

    def __init__(self, folder: Path, layout: Layout, done: int, files: list[IO[bytes]]) -> None:
        self.done = done
        self._folder, self._layout, self._files = folder, layout, files
        self._saved_at = -np.inf

    def append(self, arrays: Sequence[Shaped[np.ndarray, "points ..."]]) -> None:
        for file, array in zip(self._files, arrays, strict=True):
            file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        self.done += len(arrays[0])
        if time.monotonic() - self._saved_at >= CHECKPOINT_SECONDS:
            self.checkpoint()

    def checkpoint(self) -> None:
        for file in self._files:
            _sync(file)
        _write_manifest(self._folder, self._layout, self.done)
        self._saved_at = time.monotonic()


@contextlib.contextmanager
def open_store(folder: Path, layout: Layout, overwrite: bool) -> Iterator[Writer]:
    """Start a sweep in `folder`, or take up the same one where it stopped."""
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    if folder.is_file() or (MANIFEST not in names and names - {_LOCK, PARTIAL + MANIFEST}):
        raise FileExistsError(f"{folder} exists and holds no sweep. Name a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        _lock(stack.enter_context((folder / _LOCK).open("ab")), folder)
        done = 0 if overwrite or not (folder / MANIFEST).exists() else _finished(folder, layout)
        _require_space(folder, layout, done)
        if done == 0:
            _create(folder, layout)
        files: list[IO[bytes]] = []
        for index, array in enumerate(_open_arrays(folder, _read_manifest(folder))[1]):
            # Plain writes, unlike writes to the memory map, do not stay in this process's memory.
            files.append(stack.enter_context((folder / f"data-{index}.npy").open("r+b")))
            files[-1].seek(array.offset + done * (array.nbytes // layout.points))
        writer = Writer(folder, layout, done, files)
        try:
            yield writer
        finally:
            if writer.done > done:
                writer.checkpoint()


def _lock(file: IO[bytes], folder: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileExistsError(f"{folder}: another sweep is writing here now.") from None
        except OSError:
            pass  # Some cluster file systems have no locks.


def _finished(folder: Path, layout: Layout) -> int:
    manifest = _read_manifest(folder)
    for part, expected in layout.identity().items():
        if manifest[part] != expected:
            detail = (
                " The function, a value that it closes over, the precision or the version of JAX "
                f"or diffchain has changed (it ran with {manifest['versions']})."
            )
            raise FileExistsError(
                f"{folder} holds a different sweep: it differs in its {part}."
                f"{detail if part == 'function' else ''} Name another folder, or pass "
                "overwrite=True to discard it."
            )
    return manifest["done"]


def _require_space(folder: Path, layout: Layout, done: int) -> None:
    needed = (layout.points - done) * layout.bytes_per_point
    free = shutil.disk_usage(folder).free
    if done == 0:  # The files are sparse, so their blocks count and their length does not.
        free += sum(512 * getattr(path.stat(), "st_blocks", 0) for path in _our_arrays(folder))
    if needed > free:
        raise OSError(
            f"{folder}: the sweep needs {needed / 1e9:.3g} GB; {free / 1e9:.3g} GB is free."
        )


def _our_arrays(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _OUR_ARRAYS.fullmatch(path.name)]


def _create(folder: Path, layout: Layout) -> None:
    _write_manifest(folder, layout, 0)
    for path in _our_arrays(folder):
        path.unlink()
    for index, values in enumerate(layout.axes.values()):
        with (folder / f"axis-{index}.npy").open("wb") as file:
            np.save(file, values)
            _sync(file)
    for index, variable in enumerate(layout.variables):
        shape = layout.shape + variable.shape
        np.lib.format.open_memmap(folder / f"data-{index}.npy", "w+", variable.dtype, shape)


def _sync(file: IO[Any]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _write_manifest(folder: Path, layout: Layout, done: int) -> None:
    from diffchain import __version__

    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **layout.identity()}
    manifest["versions"] = {"diffchain": __version__, "jax": jax.__version__}
    with atomic(folder / MANIFEST) as path:
        path.write_text(json.dumps({**manifest, "points": layout.points, "done": done}, indent=1))


@contextlib.contextmanager
def _reporting_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError, EOFError, FileNotFoundError, RecursionError) as error:
        raise ValueError(
            f"{folder}: the sweep is damaged ({type(error).__name__}: {error}). "
            "Run it again with overwrite=True."
        ) from None


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).exists():
        raise FileNotFoundError(f"{folder} holds no sweep: there is no {MANIFEST} in it.")
    with _reporting_damage(folder):
        manifest = json.loads(read_text(folder / MANIFEST))
        stored = manifest["format"], manifest["format_version"]
    if stored != (FORMAT, FORMAT_VERSION):
        raise ValueError(
            f"{folder} has the format {stored}, and this version of diffchain reads "
            f"{FORMAT, FORMAT_VERSION}. Upgrade diffchain."
        )
    with _reporting_damage(folder):
        if missing := {"grid", "variables", "function", "versions"} - set(manifest):
            raise KeyError(*missing)
        if not (isinstance(manifest["done"], int) and 0 <= manifest["done"] <= manifest["points"]):
            raise ValueError("the count of finished points is impossible")
    return manifest


def _open_arrays(folder: Path, manifest: dict[str, Any]) -> tuple[Layout, list[Any]]:
    with _reporting_damage(folder):
        layout = Layout(
            {x["name"]: np.load(folder / f"axis-{i}.npy") for i, x in enumerate(manifest["grid"])},
            [Variable(v["name"], tuple(v["shape"]), v["dtype"]) for v in manifest["variables"]],
            manifest["function"],
        )
        if layout.identity()["grid"] != manifest["grid"] or layout.points != manifest["points"]:
            raise ValueError("the axes have changed")
        arrays = []
        for index, variable in enumerate(layout.variables):
            array = np.load(folder / f"data-{index}.npy", mmap_mode="r")
            if (array.shape, array.dtype) != (layout.shape + variable.shape, variable.dtype):
                raise ValueError(f"data-{index}.npy has another shape or dtype")
            arrays.append(array)
    return layout, arrays
