"""A sweep on disk: a folder of `.npy` files and a manifest that counts the finished points.

Points are finished in row-major order, so one number says where to resume, whatever the chunks.
The manifest is replaced atomically, and only after the data that it counts have reached the disk.
"""

import contextlib
import json
import os
import re
import shutil
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import jax
import numpy as np
from jaxtyping import Shaped

from diffchain._base.aliases import Dataset, JsonObject
from diffchain._base.files import PARTIAL, atomic, is_held_open, try_lock
from diffchain._base.types import PathLike
from diffchain.io.text import read_text
from diffchain.parallel.evaluator import Evaluator
from diffchain.parallel.identity import Program, same_result
from diffchain.parallel.layout import Layout, ResultArray

FORMAT, FORMAT_VERSION = "diffchain sweep", 1
MANIFEST = "sweep.json"
# A kill loses little, and quick chunks do not wait for the disk.
CHECKPOINT_SECONDS = 1.0

_OUR_ARRAYS = re.compile(r"(axis|data)-[0-9]+\.npy")
_LOCK = "sweep.lock"
_CONSTANTS = "sweep.constants"


def load_sweep(folder: PathLike) -> Dataset:
    """Open the result of a finished `sweep`.

    Args:
        folder: What `sweep` was given as `out`.

    Returns:
        An `xarray.Dataset` on read-only memory maps: only the parts that you use are read.

    Raises:
        OSError: If the folder holds no sweep.
        ValueError: If the sweep is unfinished, damaged, or in a newer format.

    Example:
        >>> def kd(wavelength):
        ...     return dc.Host().kd(450, wavelength)
        >>> _ = dc.sweep(kd, {"wavelength": [1500.0, 1600.0]}, out="kd", progress=False)
        >>> print(dc.load_sweep("kd").value.values.round(4))
        [1.885  1.7671]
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


def finished_points(folder: Path) -> list[Shaped[np.ndarray, "points ..."]]:
    """A copy of each variable at the points of a one-dimensional sweep that are finished."""
    manifest = _read_manifest(folder)
    if not manifest["done"]:  # Its arrays may not exist yet.
        return []
    return [np.array(array[: manifest["done"]]) for array in _open_arrays(folder, manifest)[1]]


class Writer:
    """Appends chunks to a folder that `open_store` has prepared."""

    def __init__(self, folder: Path, header: JsonObject, done: int, files: list[IO[bytes]]) -> None:
        self.done = done
        self._folder, self._header, self._files = folder, header, files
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
        _write_manifest(self._folder, self._header, self.done)
        self._saved_at = time.monotonic()


@contextlib.contextmanager
def open_store(
    folder: Path,
    layout: Layout,
    program: Program,
    evaluator: Evaluator | None = None,
    overwrite: bool = False,
) -> Iterator[Writer]:
    """Start a sweep in `folder`, or take up the same one where it stopped.

    The `evaluator` can show that a program which differs in its rounding gives the same points.
    """
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    if folder.is_file() or (MANIFEST not in names and names - {_LOCK, PARTIAL + MANIFEST}):
        raise FileExistsError(f"{folder} exists and holds no sweep. Name a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if not try_lock(stack.enter_context((folder / _LOCK).open("ab"))):
            raise FileExistsError(f"{folder}: another sweep is writing here now.")
        header, done = _header(layout, program), 0
        if not overwrite and (folder / MANIFEST).exists():
            done = _finished(folder, header, program, evaluator)
        _require_space(folder, layout, done)
        if done == 0:
            _create(folder, layout, header)
        if done < layout.points:
            with atomic(folder / _CONSTANTS) as path:
                path.write_bytes(program.packed())
        files: list[IO[bytes]] = []
        for index, array in enumerate(_open_arrays(folder, _read_manifest(folder))[1]):
            # Plain writes, unlike writes to the memory map, do not stay in this process's memory.
            files.append(stack.enter_context((folder / f"data-{index}.npy").open("r+b")))
            files[-1].seek(array.offset + done * (array.nbytes // layout.points))
        writer = Writer(folder, header, done, files)
        try:
            yield writer
        finally:
            if writer.done > done:
                writer.checkpoint()


def _finished(
    folder: Path, header: JsonObject, program: Program, evaluator: Evaluator | None
) -> int:
    """How many points of this sweep the folder holds. Refuses the folder of another."""
    manifest = _read_manifest(folder)

    def refusal(part: str) -> FileExistsError:
        return FileExistsError(
            f"{folder} holds a different sweep: it differs in its {part}. Name another folder, or "
            "pass overwrite=True to discard it."
        )

    for part in ("grid", "variables"):
        if manifest[part] != header[part]:
            raise refusal(part)
    if manifest["function"] == program.exact:
        return manifest["done"]
    # Other versions make another program of the same function, so there only the results can tell.
    comparable = "outline" in manifest and manifest["versions"] == header["versions"]
    differs = comparable and not (
        manifest["outline"] == program.outline
        and (folder / _CONSTANTS).exists()
        and program.has_constants((folder / _CONSTANTS).read_bytes())
    )
    if differs or evaluator is None:
        raise refusal("function, a value that it closes over, or the precision")
    if manifest["done"] == 0:
        return 0
    layout, arrays = _open_arrays(folder, manifest)
    for indices, results in evaluator.sample(manifest["done"]):
        for variable, array, result in zip(layout.variables, arrays, results, strict=True):
            if not same_result(variable.name, array[indices], result):
                raise refusal(
                    f"function, which no longer gives the stored `{variable.name}` (it ran with "
                    f"{manifest['versions']})"
                )
    if not comparable:
        warnings.warn(
            f"{folder} is from another version of diffchain or JAX. Its points are kept, since a "
            "sample of them came out the same. If you changed the function, start anew.",
            stacklevel=6,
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


def _create(folder: Path, layout: Layout, header: JsonObject) -> None:
    if held := [path.name for path in _our_arrays(folder) if is_held_open(path)]:
        raise PermissionError(
            f"{folder}: {held[0]} is still open, so Windows cannot replace it. Delete the variable "
            "that holds the earlier result (`del result`), or name another folder."
        )
    _write_manifest(folder, header, 0)
    for path in _our_arrays(folder):
        path.unlink()
    for index, values in enumerate(layout.axes.values()):
        with (folder / f"axis-{index}.npy").open("wb") as file:
            np.save(file, values)
            _sync(file)
    for index, variable in enumerate(layout.variables):
        shape = layout.shape + variable.shape
        np.lib.format.open_memmap(folder / f"data-{index}.npy", "w+", variable.dtype, shape)


def _sync(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


def _header(layout: Layout, program: Program) -> JsonObject:
    from diffchain import __version__

    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **layout.identity(),
        "function": program.exact,
        "outline": program.outline,
        "versions": {"diffchain": __version__, "jax": jax.__version__},
        "points": layout.points,
    }


def _write_manifest(folder: Path, header: JsonObject, done: int) -> None:
    with atomic(folder / MANIFEST) as path:
        path.write_text(json.dumps({**header, "done": done}, indent=1))


@contextlib.contextmanager
def _reporting_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError, EOFError, FileNotFoundError, RecursionError) as error:
        raise ValueError(
            f"{folder}: the sweep is damaged ({type(error).__name__}: {error}). "
            "Run it again with overwrite=True."
        ) from None


def _read_manifest(folder: Path) -> JsonObject:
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


def _open_arrays(folder: Path, manifest: JsonObject) -> tuple[Layout, list[np.memmap]]:
    with _reporting_damage(folder):
        layout = Layout(
            {x["name"]: np.load(folder / f"axis-{i}.npy") for i, x in enumerate(manifest["grid"])},
            [ResultArray(v["name"], tuple(v["shape"]), v["dtype"]) for v in manifest["variables"]],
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
