"""A function on a grid, evaluated chunk by chunk, with each chunk split over the devices.

A row is the points that differ only in the last axis, and a strip is a row or a piece of one. A
chunk is a run of strips, so whatever does not depend on the last axis is done once for each. The
values along an axis are a pytree of rows. A chunk gets only a window of the first axis, so one
compiled program serves any length of that axis.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PyTree

from diffchain.batch.rows import count_rows, take

# Strips that take turns are handed out for about this long, after a first few on each device.
_CHUNK_SECONDS, _FIRST_STRIPS = 1.0, 4
_DEVICES = "devices"


class Chunking(NamedTuple):
    """The form of a chunk.

    Attributes:
        strips: The most strips on each device.
        width: The points in a strip, which are evaluated side by side.
        in_turn: Whether a device loops over its strips, so that unused ones cost nothing.
        mesh: The devices, or None for the default one alone.
    """

    strips: int
    width: int
    in_turn: bool = False
    mesh: Mesh | None = None

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def capacity(self) -> int:
        """The most strips in a chunk."""
        return self.strips * self.devices

    @property
    def on_several_hosts(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process


def mesh_of(devices: Sequence[jax.Device]) -> Mesh | None:
    return Mesh(np.array(devices), (_DEVICES,)) if len(devices) > 1 else None


class Place(NamedTuple):
    """Where a chunk lies: its first strip's index on each axis, and its number of strips."""

    first: Int[ArrayLike, " axes"]
    strips: Int[ArrayLike, ""]


def evaluate_chunk(
    function: Callable[..., PyTree], chunking: Chunking, axes: Sequence[PyTree], place: Place
) -> PyTree:
    """The function's results on one chunk, as [strips on a device, devices, width, ...].

    The indices are made here, on the device. Places beyond the chunk's last strip or a row's last
    point repeat that one, so that no value outside the grid is tried.
    """
    *leading, last = jax.tree.map(jnp.asarray, axes)
    columns, width, devices = count_rows(last), chunking.width, chunking.devices
    sizes = [*map(count_rows, leading), math.ceil(columns / width)]
    first, count = map(jnp.asarray, place)

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def on_strip(number: Int[Array, ""]) -> PyTree:
        carry = jnp.minimum(number, count - 1)
        indices: list[Array | int] = []
        for axis in reversed(range(len(sizes))):
            carry, index = jnp.divmod(first[axis] + carry, sizes[axis])
            indices.insert(0, index if sizes[axis] > 1 else 0)
        values = list(map(take, leading, indices))
        if width == 1:  # A `vmap` would turn each of the function's branches into a selection.
            return _with_axis(function(*values, take(last, indices[-1])), 0)
        points = take(last, jnp.minimum(indices[-1] * width + jnp.arange(width), columns - 1))
        return jax.vmap(function, (*[None] * len(values), 0))(*values, points)

    def on_device(device: Int[Array, " 1"]) -> PyTree:
        # Dealt out like cards, so that a short chunk keeps every device busy.
        numbers = device[0] + devices * jnp.arange(chunking.strips, dtype=device.dtype)
        if chunking.strips == 1:
            return _with_axis(_with_axis(on_strip(numbers[0]), 0), 1)
        if chunking.in_turn:
            return _with_axis(_map_first(on_strip, numbers, (numbers < count).sum()), 1)
        return _with_axis(jax.vmap(on_strip)(numbers), 1)

    each = jnp.arange(devices, dtype=count.dtype)
    if (mesh := chunking.mesh) is None:
        return on_device(each)
    # Unlike automatic partitioning, shard_map never makes devices wait for each other's loops.
    dealt, split = PartitionSpec(_DEVICES), PartitionSpec(None, _DEVICES)
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=dealt, out_specs=split, check_vma=False)
    results = mapped(each)
    if not chunking.on_several_hosts:
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))


def _with_axis(tree: PyTree, axis: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axis), tree)


def _map_first(
    function: Callable[[Array], PyTree], numbers: Int[Array, " strips"], count: Int[Array, ""]
) -> PyTree:
    """Like `lax.map`, but over the first `count` numbers only. The other results are zero."""

    def put(index: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a.at[index].set(b), results, function(numbers[index]))

    shapes = jax.eval_shape(function, numbers[0])
    empty = jax.tree.map(lambda x: jnp.zeros((len(numbers), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, put, empty)


def window_of(rows: PyTree, chunking: Chunking) -> PyTree:
    """These rows of the first axis, filled up to the length that a chunk's program takes."""
    return take(rows, np.minimum(np.arange(chunking.capacity), count_rows(rows) - 1))


def run_chunks(
    program: Callable[[Sequence[PyTree], Place], PyTree],
    chunking: Chunking,
    axes: Sequence[PyTree],
    done: int = 0,
    prepare: Callable[[PyTree], PyTree] = lambda rows: rows,
) -> Iterator[PyTree]:
    """Yield the results from point `done` on, in row-major order, with one transfer a chunk.

    Args:
        program: `evaluate_chunk`, compiled for a function and this `chunking`.
        chunking: The form of a chunk.
        axes: The values along each of two or more axes. Those of the first lie on the host.
        done: The number of points to leave out.
        prepare: Turns a chunk's rows of the first axis into those that the function takes.
    """
    columns, width = count_rows(axes[-1]), chunking.width
    sizes = [*map(count_rows, axes[:-1]), math.ceil(columns / width)]
    total, others = math.prod(sizes), jax.device_put(tuple(axes[1:]))

    def launch(start: int, count: int) -> PyTree:
        (low, high), *rest = np.unravel_index([start, start + count - 1], sizes)
        window = window_of(prepare(take(axes[0], slice(low, high + 1))), chunking)
        first = np.array([0, *(index[0] for index in rest)], np.int32)
        return program((window, *others), Place(first, np.array(count, np.int32)))

    start, skipped = divmod(done % columns, width)
    start += done // columns * sizes[-1]
    count = chunking.capacity
    if chunking.in_turn:
        count = min(count, _FIRST_STRIPS * chunking.devices)
    began, count = time.monotonic(), min(count, total - start)
    running = launch(start, count) if count else None
    while count:
        results, strips = jax.device_get(running), np.arange(start, start + count)
        if chunking.in_turn and not chunking.on_several_hosts:  # Their clocks would disagree.
            paced = count * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6)
            count = int(np.clip(paced, chunking.devices, chunking.capacity))
        start += len(strips)
        began, count = time.monotonic(), min(count, total - start)
        # The device works on the next chunk while the caller stores this one.
        running = launch(start, count) if count else None
        yield _points(results, np.minimum(columns - strips % sizes[-1] * width, width), skipped)
        skipped = 0


def _points(results: PyTree, lengths: Int[np.ndarray, " strips"], skipped: int) -> PyTree:
    """The results on strips of these `lengths` as one list of points, less the first `skipped`."""

    def listed(leaf: np.ndarray) -> np.ndarray:
        strips = leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])[: len(lengths)]
        if lengths.min() < strips.shape[1]:
            return strips[np.arange(strips.shape[1]) < lengths[:, None]][skipped:]
        return strips.reshape(lengths.sum(), *leaf.shape[3:])[skipped:]

    return jax.tree.map(listed, results)
