"""A sweep's function, compiled as a batch over its grid."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped

from diffchain._base.memory import memory_limit
from diffchain.batch.chunks import Chunking, evaluate_chunk, mesh_of, run_chunks
from diffchain.batch.sizing import argument_shapes, fitting_chunks
from diffchain.parallel.layout import Layout

# Larger chunks are no faster on a CPU, and they make progress and checkpoints coarser.
_CPU_POINTS, _ACCELERATOR_POINTS = 2**16, 2**22
# Stored points to compute again on resuming, so that a change to a tenth of them is likely to show.
_FEWEST_SAMPLES = 32

Indices = tuple[Int[np.ndarray, "strips _width"], ...]


class Evaluator:
    """A sweep's function, compiled for a `chunking` that keeps each device within `memory`."""

    def __init__(
        self, at_point: Callable[..., PyTree], layout: Layout, memory: float, chunk_size: int
    ) -> None:
        devices, self._shape = jax.devices(), layout.shape
        # A batch has two axes or more, so a first one of a single value stands in front.
        self._axes = [np.zeros(1, np.int8)] * (len(layout.axes) == 1)
        self._axes += [
            x.astype(jax.dtypes.canonicalize_dtype(x.dtype)) for x in layout.axes.values()
        ]
        self._function = lambda *values: at_point(*values[-len(layout.axes) :])

        def compiled_bytes(chunking: Chunking) -> int:
            self.chunking = chunking._replace(mesh=mesh_of(devices))
            program = jax.jit(functools.partial(evaluate_chunk, self._function, self.chunking))
            self._program = program.lower(*argument_shapes(self._axes, self.chunking)).compile()
            return getattr(self._program.memory_analysis(), "temp_size_in_bytes", 0)

        memory = min(memory, memory_limit(None))
        most = _CPU_POINTS if devices[0].platform == "cpu" else _ACCELERATOR_POINTS
        most = min(most, -(-layout.points // len(devices)), chunk_size // len(devices))
        traffic = layout.bytes_per_point * (len(devices) if jax.process_count() > 1 else 1) + 1
        _, needed = fitting_chunks(
            self._function, self._axes, most, memory, traffic, compiled_bytes
        )
        if needed > memory:
            raise ValueError(
                f"A single point needs {needed:,} bytes, and `memory` or the device allows "
                f"{memory:,.0f}."
            )

    def chunks(self, done: int) -> Iterator[list[Shaped[np.ndarray, "points ..."]]]:
        """The results from point `done` on, with points on the first axis of each variable."""
        return map(jax.tree.leaves, run_chunks(self._program, self.chunking, self._axes, done))

    def sample(self, done: int) -> Iterator[tuple[Indices, list[Shaped[np.ndarray, "..."]]]]:
        """Compute a random sample of the first `done` points again, in this process alone.

        Yields the grid indices and the results of each batch.
        """
        strips, columns = self.chunking.strips, self._shape[-1]
        count = min(done, max(strips, _FEWEST_SAMPLES))
        width = -(-min(done, strips * self.chunking.width) // count)
        # Random, since a stride could fall in step with an axis.
        random = np.random.default_rng(0)
        chosen = random.choice(done, count, replace=False)
        *leading, last = self._axes
        program = jax.jit(jax.vmap(jax.vmap(self._function, (*[None] * len(leading), 0))))
        for flat in np.resize(chosen, (-(-count // strips), min(strips, count))):
            rows, own = np.divmod(flat[:, None], columns)
            others = random.integers(
                np.minimum(done - rows * columns, columns), size=(len(flat), width - 1)
            )
            places = np.hstack([own, others])
            indices = np.unravel_index(rows[:, 0], tuple(map(len, leading)))
            results = program(*map(np.take, leading, indices), last[places])
            points = np.unravel_index(rows * columns + places, self._shape)
            yield points, jax.device_get(jax.tree.leaves(results))
