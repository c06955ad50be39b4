"""Map a function over a labelled grid."""

import contextlib
import hashlib
import json
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from diffchain._base.aliases import Dataset
from diffchain._base.types import NumberList, PathLike
from diffchain.batch.progress import points_done, progress_display
from diffchain.parallel.evaluator import Evaluator
from diffchain.parallel.identity import Program
from diffchain.parallel.layout import Layout, as_axes, trace_layout
from diffchain.parallel.store import Writer, load_sweep, open_store


def sweep(
    function: Callable[..., PyTree],
    grid: Mapping[str, NumberList],
    *,
    out: PathLike | None = None,
    memory: float = 5e8,
    chunk_size: int | None = None,
    progress: bool | Callable[[int, int], object] = True,
    overwrite: bool = False,
) -> Dataset | None:
    """Evaluate `function` at every point of a grid, in chunks, on all devices and hosts.

    After `jax.distributed.initialize`, every process makes the same call, and process 0 writes.

    Args:
        function: Takes one scalar for each axis, by name, and works under `jit` and `vmap`. It
            returns an array, which is called "value", or a pytree of arrays, such as a dictionary
            or a solver's result. Close over whatever is fixed.
        grid: The name and the values of each axis: `{"kd": [...], "beta_d": [...]}`. Work
            that does not depend on the last axis is shared along it, so put the cheapest last.
        out: A folder to write to as the sweep goes. The same call resumes it after a kill, with
            any number of devices. Without a folder the result must fit in `memory`.
        memory: The bytes that the work on one chunk may take on each device.
        chunk_size: The most points in a chunk, to save and report slow functions more often.
            Each device takes at least one.
        progress: Whether to show progress on standard error, or a function to call with the
            finished and the total number of points after each chunk.
        overwrite: Discard the sweep in `out` and start again. Other files are never touched.

    Returns:
        An `xarray.Dataset`. With `out` it is that of `load_sweep`, and other processes than the
        first get None.

    Raises:
        FileExistsError: If `out` holds a different sweep or other files, or is being written.

    Example:
        >>> grid = {"kd": [1.0, 1.8], "beta_d": [2.0, 2.5, 3.0]}
        >>> data = dc.sweep(dc.dispersion_branches, grid, progress=False)
        >>> print(data.plus.shape, f"{data.plus.sel(kd=1.8, beta_d=2.5):.4f}")
        (2, 3) 0.9584
    """
    if not isinstance(memory, numbers.Real) or not 0 < float(memory) < np.inf:
        raise ValueError(f"`memory` must be a positive number of bytes, not {memory!r}.")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"`chunk_size` must be a positive integer, not {chunk_size!r}.")
    axes = as_axes(grid)

    def at_point(*values: jax.Array) -> PyTree:
        return function(**dict(zip(axes, values, strict=True)))

    first = jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(progress_display(progress is True and first))
        display.announce("Sweep: compiling")
        layout, program = trace_layout(at_point, axes)
        if out is None and (size := layout.points * layout.bytes_per_point) > memory:
            raise ValueError(
                f"The result takes {size:,} bytes, more than `memory` = {float(memory):,.0f}. "
                "Pass a folder as `out` to write it to disk, or raise `memory`."
            )
        # Whatever can fail comes before the folder, so that `overwrite` discards nothing in vain.
        evaluator = Evaluator(at_point, layout, float(memory), int(chunk_size or sys.maxsize))
        chunking = evaluator.chunking
        _require_same_call(layout, program, chunking.strips, chunking.width, out is None)
        kept = _Memory(layout) if out is None else None
        store: Writer | _Memory | None = kept
        try:
            if out is not None and first:
                opened = open_store(Path(out).expanduser(), layout, program, evaluator, overwrite)
                store = stack.enter_context(opened)
        except Exception:
            _from_first(-1)  # The other processes would wait for ever.
            raise
        if (done := _from_first(store.done if store else 0)) < 0:
            raise RuntimeError("Process 0 could not open the sweep's folder. Its error says why.")
        if done:
            display.announce(f"{points_done('Sweep', done, layout.points)} are already on disk")
        for arrays in evaluator.chunks(done):
            if store:
                store.append(arrays)
            done += len(arrays[0])
            display.update(points_done("Sweep", done, layout.points), done, layout.points)
            if callable(progress):
                progress(done, layout.points)
    if kept:
        return layout.dataset(kept.arrays)
    return load_sweep(out) if first else None


class _Memory:
    """Collects a sweep's chunks in memory, in place of a `Writer`, when there is no folder."""

    def __init__(self, layout: Layout) -> None:
        self.done = 0
        self.arrays = [np.empty(layout.shape + v.shape, v.dtype) for v in layout.variables]
        self._rows = [
            array.reshape(layout.points, *variable.shape)
            for array, variable in zip(self.arrays, layout.variables, strict=True)
        ]

    def append(self, arrays: Sequence[Shaped[np.ndarray, "points ..."]]) -> None:
        for rows, array in zip(self._rows, arrays, strict=True):
            rows[self.done : self.done + len(array)] = array
        self.done += len(arrays[0])


def _gather(message: bytes) -> list[bytes]:
    """Every process's message. Bytes pass whole whether or not JAX has 64-bit integers on."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental import multihost_utils

    rows = multihost_utils.process_allgather(np.frombuffer(message, np.uint8))
    return [row.tobytes() for row in np.asarray(rows)]


def _from_first(number: int) -> int:
    messages = _gather(number.to_bytes(8, "little", signed=True))
    return int.from_bytes(messages[0], "little", signed=True)


def all_have(*parts: object) -> bool:
    """Whether every process has these same values, which are of JSON's types."""
    return len(set(_gather(hashlib.sha256(json.dumps(parts).encode()).digest()))) == 1


def _require_same_call(layout: Layout, program: Program, *settings: int) -> None:
    # Every process must take the same branch, or some would wait in a gather for ever.
    if not all_have(layout.identity(), program.outline, settings) or not (
        all_have(program.exact)
        or b"\0" not in _gather(bytes([program.has_constants(_gather(program.packed())[0])]))
    ):
        raise ValueError("The processes call `sweep` with different functions, grids or options.")
