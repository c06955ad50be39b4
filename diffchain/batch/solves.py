"""A batch whose members are whole solves: the points of a band, samples of errors, or starts.

An accelerator takes as many side by side as fit. A CPU gains nothing from that, so there they take
turns within one compiled loop.
"""

import contextlib
import contextvars
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from diffchain._base.jit import filter_jit
from diffchain._base.memory import default_device, memory_limit, shortage
from diffchain.batch.chunks import Chunking, evaluate_chunk, mesh_of, run_chunks
from diffchain.batch.rows import concatenate, count_bytes, count_rows, take
from diffchain.batch.sizing import fitting_chunks

Result = TypeVar("Result")

# On a CPU: the most strips in a chunk and points in a strip, the bytes that a strip may work in,
# and those of a chunk's values and results.
_TURNS, _CPU_WIDTH, _CPU_BYTES, _CPU_TRAFFIC = 64, 32, 2**30, 2**24
# So many solves keep an accelerator busy, in at most so many bytes.
_ACCELERATOR_POINTS, _ACCELERATOR_BYTES = 512, 2**34
# There an unused place costs as much as a used one, so short batches get a chunk this much shorter.
_SHORTER = 16
# A batch that ends so soon after its first chunk, which may have had to compile, is not counted.
_QUIET_SECONDS = 0.5


class Solve(eqx.Module):
    """A function of one member, with the arguments that all members share."""

    function: Callable[..., PyTree]
    shared: tuple[PyTree, ...]
    takes_columns: bool

    def __call__(self, row: PyTree, column: PyTree) -> PyTree:
        return _call(self.function, *self.shared, *(row, column)[: 1 + self.takes_columns])


@eqx.filter_jit  # A function is traced once, for the plan of its chunks and for their program.
def _call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*arguments)


class Runner:
    """Where batches run, and who hears of them. This one is silent, on the default device."""

    def devices(self) -> Sequence[jax.Device]:
        return [default_device()]

    def count(self, done: int, total: int) -> None:
        """A batch has solved `done` of its `total` points."""

    def kept(
        self,
        problem: PyTree,
        example: PyTree,
        total: int,
        chunks: Callable[[int], Iterator[PyTree]],
    ) -> Iterator[PyTree]:
        """Yield all results of a batch: those that a stopped run kept, and `chunks(done)`.

        `problem` is all that the results depend on, and `example` has the form of one.
        """
        return chunks(0)


_RUNNER = contextvars.ContextVar[Runner | None]("runner", default=None)
_NESTED = contextvars.ContextVar("nested", default=False)


@contextlib.contextmanager
def running(runner: Runner) -> Iterator[None]:
    """Hand this thread's batches to the runner."""
    with _set(_RUNNER, runner):
        yield


@contextlib.contextmanager
def _set(variable: contextvars.ContextVar[Result], value: Result) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def solve_each(
    function: Callable[..., Result],
    shared: tuple[PyTree, ...],
    rows: PyTree,
    columns: PyTree = None,
    *,
    most: int | None = None,
    prepare: Callable[[PyTree], PyTree] = lambda rows: rows,
    resumable: bool = False,
) -> Result:
    """Compute `function(*shared, row)` for each row, and return the stacked results on the host.

    The function is traced, so a bad member gets a status and leaves the others alone. No number of
    rows needs a program of its own.

    Args:
        function: A module's own function, which reads nothing but its arguments.
        shared: Its first arguments. Anything but an array is part of the program.
        rows: A pytree of arrays whose first axis runs over the members.
        columns: If given, the function takes one of these last, and the results have a second
            axis. Work that depends on the row alone is done once for each.
        most: The most rows that are ever asked for, if that is known to be few.
        prepare: Turns some rows into those that the function takes. It suits large inputs, which
            then exist for one chunk at a time.
        resumable: Whether a command should keep the results of a slow batch, in case it is killed.
    """
    runner, outermost = _RUNNER.get() or Runner(), not _NESTED.get()
    solve = Solve(function, shared, columns is not None)
    axes = jax.tree.map(np.asarray, (rows, np.zeros(1) if columns is None else columns))
    shape = tuple(map(count_rows, axes))
    devices, total, parts, done = runner.devices(), math.prod(shape), [], 0
    with _set(_NESTED, True):
        # A power of two, so that a slightly different limit gets the same program.
        memory = 2 ** int(math.log2(memory_limit(None) / 2))
        in_turn, each = _takes_turns(devices[0]), most and math.ceil(most / len(devices))
        memory = min(memory, _CPU_BYTES if in_turn else _ACCELERATOR_BYTES)
        first = prepare(take(axes[0], slice(1))), axes[1]
        chunking, example = _planned(solve, first, each, memory, in_turn)
        strips = shape[0] * math.ceil(shape[1] / chunking.width)
        if not in_turn and strips <= chunking.strips // _SHORTER:
            chunking = chunking._replace(strips=chunking.strips // _SHORTER)
        chunks = functools.partial(
            _chunks, solve, chunking._replace(mesh=mesh_of(devices)), axes, prepare
        )
        keeps, began = resumable and outermost, math.inf
        for part in runner.kept((solve, axes), example, total, chunks) if keeps else chunks(0):
            parts.append(part)
            done, began = done + count_rows(part), min(began, time.monotonic())
            if outermost and time.monotonic() - began >= _QUIET_SECONDS:
                runner.count(done, total)
    lead = shape[: 1 + solve.takes_columns]
    return jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[1:]), concatenate(parts))


def _takes_turns(device: jax.Device) -> bool:
    return device.platform == "cpu"


@filter_jit  # So that a command keeps the answer, and need not trace the function for it.
def _planned(
    solve: Solve, axes: tuple[PyTree, PyTree], most: int | None, memory: int, in_turn: bool
) -> tuple[Chunking, PyTree]:
    """The form of a chunk on one device, and zeros in the form of one member's result."""
    shapes, columns = jax.eval_shape(lambda: solve(*take(axes, 0))), count_rows(axes[1])
    traffic = count_bytes(shapes) + count_bytes(axes[0]) // columns + 1
    points = min(columns, _CPU_WIDTH) if in_turn else _ACCELERATOR_POINTS
    points = min(points, most * columns) if most else points
    chunking = Chunking(1, 1)
    if points > 1:
        chunking = fitting_chunks(solve, axes, points, memory, traffic)[0]
    if in_turn:
        strips = min(_CPU_TRAFFIC // (traffic * chunking.width), most or _TURNS, _TURNS)
        chunking = Chunking(max(strips, 1), chunking.width, in_turn=True)
    return chunking, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


_evaluate = filter_jit(evaluate_chunk)


def _chunks(
    solve: Solve,
    chunking: Chunking,
    axes: tuple[PyTree, PyTree],
    prepare: Callable[[PyTree], PyTree],
    done: int,
) -> Iterator[PyTree]:
    """The results from point `done` on. Chunks shrink if the device has less room than it said."""
    program = functools.partial(_evaluate, solve, chunking)
    try:
        for part in run_chunks(program, chunking, axes, done, prepare):
            done += count_rows(part)
            yield part
    except Exception as error:
        shrinks = chunking.strips > 1 and not (chunking.in_turn or chunking.on_several_hosts)
        if not (shrinks and shortage(error)):
            raise
    else:
        return
    smaller = chunking._replace(strips=math.ceil(chunking.strips / 4))
    yield from _chunks(solve, smaller, axes, prepare, done)
