"""The size of a chunk that fits in a device's memory."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jaxtyping import PyTree

from diffchain.batch.chunks import Chunking, Place, evaluate_chunk
from diffchain.batch.rows import count_rows

# One chunk is being computed while the one before it is copied to the host and written.
_COPIES = 3


def fitting_chunks(
    function: Callable[..., PyTree],
    axes: Sequence[PyTree],
    most: int,
    memory: float,
    traffic: int,
    compiled_bytes: Callable[[Chunking], int] | None = None,
) -> tuple[Chunking, int]:
    """The largest chunk of at most `most` points that fits one device, and the bytes that it needs.

    It is a single point if none fits. `traffic` is the bytes of a point's values and results.
    `compiled_bytes` has the last word. It is asked only about chunks that seem to fit, because a
    GPU's compiler tries out kernels on arrays of full size.
    """

    @functools.cache
    def traced_bytes(chunking: Chunking) -> int:
        chunk = functools.partial(evaluate_chunk, function, chunking)
        return _peak_bytes(jax.make_jaxpr(chunk)(*argument_shapes(axes, chunking)).jaxpr, {})

    points = int(max(min(most, memory / (_COPIES * traffic)), 1))
    while True:
        width = math.ceil(count_rows(axes[-1]) / math.ceil(count_rows(axes[-1]) / points))
        chunking = Chunking(points // width, width)
        points = chunking.strips * width
        # What a single point needs, such as a table, is no smaller in a smaller chunk.
        needed = traced_bytes(chunking) - traced_bytes(Chunking(1, 1))
        if compiled_bytes and needed <= memory:
            needed = compiled_bytes(chunking) + _COPIES * traffic * points
        if needed <= memory or points == 1:
            return chunking, needed
        points = max(int(0.9 * points * memory / needed), 1)


def argument_shapes(axes: Sequence[PyTree], chunking: Chunking) -> tuple[Sequence[PyTree], Place]:
    """The shapes of the arrays that `evaluate_chunk` takes."""

    def shapes(axis: PyTree, rows: int) -> PyTree:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype), axis)

    lengths = chunking.capacity, *map(count_rows, axes[1:])
    place = Place._make(jax.ShapeDtypeStruct(shape, np.int32) for shape in ((len(axes),), ()))
    return tuple(map(shapes, axes, lengths)), place


def _peak_bytes(jaxpr: Jaxpr, known: dict[int, int]) -> int:
    """The most bytes of intermediate arrays that are alive at once, if no operations are fused."""
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    readers = [equation.invars for equation in jaxpr.eqns] + [jaxpr.outvars]
    last_use = {v: i for i, read in enumerate(readers) for v in read if isinstance(v, Var)}
    freed, alive, peak = [0] * len(readers), 0, 0
    for index, equation in enumerate(jaxpr.eqns):
        made = 0
        for variable in equation.outvars:
            if isinstance(array := variable.aval, jax.core.ShapedArray):
                made += (size := array.size * array.dtype.itemsize)
                freed[last_use.get(variable, index)] += size
        inner = [_peak_bytes(each, known) for each in jaxprs_in_params(equation.params)]
        peak = max(peak, alive + max([made, *inner]))
        alive += made - freed[index]
    known[id(jaxpr)] = peak
    return peak
