"""Evaluate a grid chunk by chunk, with each chunk split over all devices.

A row is the points that differ only in the last axis, and a strip is a row or a piece of one. A
chunk is a stack of strips, so whatever does not depend on the last axis is done once for each.
"""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree, Shaped

from diffchain._base.memory import memory_limit
from diffchain.parallel.layout import Layout

# Larger chunks are no faster on a CPU, and they make progress and checkpoints coarser.
_CPU_POINTS, _ACCELERATOR_POINTS = 2**16, 2**22
# One chunk is being computed while the one before it is copied to the host and written.
_COPIES = 3
# Until the compiler has counted, a program is taken to need so many times its largest array.
_LARGEST_ARRAYS = 4
# Stored points to compute again on resuming, so that a change to a tenth of them is likely to show.
_FEWEST_SAMPLES = 32

Indices = tuple[Int[np.ndarray, "strips _width"], ...]


class Evaluator:
    """A sweep's function, compiled for a chunk that keeps each device within `memory`.

    Attributes:
        shape: The strips in a chunk, and the points in each.
    """

    def __init__(
        self, at_point: Callable[..., PyTree], layout: Layout, memory: float, chunk_size: int
    ) -> None:
        devices = jax.devices()
        mesh, split = Mesh(np.array(devices), ("strips",)), PartitionSpec("strips")
        self._layout, self._sharding = layout, NamedSharding(mesh, split)
        self._axes = [
            x.astype(jax.dtypes.canonicalize_dtype(x.dtype)) for x in layout.axes.values()
        ]
        self._on_strips = jax.vmap(jax.vmap(at_point, (*[None] * (len(self._axes) - 1), 0)))
        # Unlike automatic partitioning, shard_map never makes devices wait for each other's loops.
        mapped = jax.shard_map(
            self._on_strips, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
        gather = jax.process_count() > 1
        program = jax.jit(
            mapped, out_shardings=NamedSharding(mesh, PartitionSpec() if gather else split)
        )

        memory = min(memory, memory_limit(None))
        most = _CPU_POINTS if devices[0].platform == "cpu" else _ACCELERATOR_POINTS
        most = min(most, -(-layout.points // len(devices)), chunk_size // len(devices))
        traffic = sum(x.itemsize for x in self._axes)
        traffic += layout.bytes_per_point * (len(devices) if gather else 1)
        each = int(max(min(most, memory / (_COPIES * traffic)), 1))
        # A table that the function closes over is no smaller in a smaller chunk.
        scalars = (jax.ShapeDtypeStruct((), x.dtype) for x in self._axes)
        fixed = _largest_array(jax.jit(at_point).trace(*scalars).jaxpr.jaxpr)
        while True:
            strips, width = _stack(each, layout.shape[-1])
            each, self.shape = strips * width, (strips * len(devices), width)
            shapes = [self.shape[:1]] * (len(self._axes) - 1) + [self.shape]
            traced = program.trace(
                *(
                    jax.ShapeDtypeStruct(shape, x.dtype, sharding=self._sharding)
                    for shape, x in zip(shapes, self._axes, strict=True)
                )
            )
            # A GPU's compiler tries out kernels on arrays of full size, so those must fit first.
            needed = _LARGEST_ARRAYS * (_largest_array(traced.jaxpr.jaxpr) - fixed)
            if needed <= memory or each == 1:
                self._compiled = traced.lower().compile()
                needed = getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0)
                needed += _COPIES * traffic * each
            if needed <= memory:
                break
            if each == 1:
                raise ValueError(
                    f"A single point needs {needed:,} bytes, and `memory` or the device allows "
                    f"{memory:,.0f}."
                )
            each = max(int(0.9 * each * memory / needed), 1)

    def chunks(self, done: int) -> Iterator[list[Shaped[np.ndarray, "points ..."]]]:
        """The results from point `done` on, with points on the first axis of each variable."""
        (count, width), columns = self.shape, self._layout.shape[-1]
        # The last strip of a row repeats its last point, and the last chunk its last strip, so that
        # no value outside the grid is tried.
        places = np.arange(-(-columns // width) * width).reshape(-1, width)
        pieces, inside = self._axes[-1][np.minimum(places, columns - 1)], places < columns
        total = self._layout.points // columns * len(pieces)

        def launch(start: int) -> list[jax.Array]:
            rows, piece = np.divmod(
                np.arange(start, start + count).clip(max=total - 1), len(pieces)
            )
            arguments = [
                jax.make_array_from_callback(values.shape, self._sharding, values.__getitem__)
                for values in (*self._leading(rows), pieces[piece])
            ]
            return jax.tree.leaves(self._compiled(*arguments))

        first, stored = divmod(done % columns, width)
        first += done // columns * len(pieces)
        running = launch(first) if first < total else []
        for start in range(first, total, count):
            kept = inside[np.arange(start, min(start + count, total)) % len(pieces)]
            kept[0, : stored if start == first else 0] = False
            ready = [np.asarray(leaf)[: len(kept)][kept] for leaf in running]
            if start + count < total:
                running = launch(start + count)
            yield ready

    def sample(self, done: int) -> Iterator[tuple[Indices, list[Shaped[np.ndarray, "..."]]]]:
        """Compute a random sample of the first `done` points again, in this process alone.

        Yields the grid indices and the results of each batch.
        """
        strips, columns = self.shape[0] // jax.device_count(), self._layout.shape[-1]
        count = min(done, max(strips, _FEWEST_SAMPLES))
        width = -(-min(done, strips * self.shape[1]) // count)
        # Random, since a stride could fall in step with an axis.
        random = np.random.default_rng(0)
        chosen = random.choice(done, count, replace=False)
        program = jax.jit(self._on_strips)
        for flat in np.resize(chosen, (-(-count // strips), min(strips, count))):
            rows, own = np.divmod(flat[:, None], columns)
            others = random.integers(
                np.minimum(done - rows * columns, columns), size=(len(flat), width - 1)
            )
            places = np.hstack([own, others])
            results = program(*self._leading(rows[:, 0]), self._axes[-1][places])
            indices = np.unravel_index(rows * columns + places, self._layout.shape)
            yield indices, jax.device_get(jax.tree.leaves(results))

    def _leading(self, rows: Int[np.ndarray, " strips"]) -> list[Shaped[np.ndarray, " strips"]]:
        """The value of each axis but the last on these rows."""
        indices = np.unravel_index(rows * self._layout.shape[-1], self._layout.shape)
        return [axis[index] for axis, index in zip(self._axes[:-1], indices[:-1], strict=True)]


def _stack(points: int, columns: int) -> tuple[int, int]:
    """The count and the width of equal strips that hold at most so many points."""
    width = math.ceil(columns / math.ceil(columns / points))
    return points // width, width


def _largest_array(jaxpr: Jaxpr) -> int:
    """The bytes of the largest array that any operation on one device takes or makes."""
    largest = 0
    for equation in jaxpr.eqns:
        # A call's own arrays show again inside it, where shard_map has split them.
        sizes = list(map(_largest_array, jaxprs_in_params(equation.params))) or [
            variable.aval.size * variable.aval.dtype.itemsize
            for variable in (*equation.invars, *equation.outvars)
            if isinstance(variable.aval, jax.core.ShapedArray)
        ]
        largest = max(largest, *sizes, 0)
    return largest
