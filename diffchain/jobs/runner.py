"""A command's batches: on all devices, with their progress shown and slow ones kept on disk."""

import contextlib
import functools
import hashlib
import io
import pickle
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from diffchain import __version__
from diffchain.batch import Runner, count_rows, running
from diffchain.jobs.output import BATCHES, SPEC, Output
from diffchain.jobs.watch import Watch
from diffchain.parallel.identity import Program
from diffchain.parallel.layout import Layout, ResultArray
from diffchain.parallel.store import Writer, finished_points, open_store

# A quicker batch is solved again, and leaves the disk alone.
_KEPT_AFTER_SECONDS = 2.0


class _CommandRunner(Runner):
    def __init__(self, output: Output, watch: Watch) -> None:
        self.output, self.watch, self.folder = output, watch, output.folder / BATCHES

    def devices(self) -> Sequence[jax.Device]:
        return jax.devices()

    def count(self, done: int, total: int) -> None:
        self.watch.count(done, total)

    def kept(
        self,
        problem: PyTree,
        example: PyTree,
        total: int,
        chunks: Callable[[int], Iterator[PyTree]],
    ) -> Iterator[PyTree]:
        """Keep the results as a sweep, in a folder that is named after all that they depend on."""
        leaves, structure = jax.tree.flatten(example)
        variables = [ResultArray(str(i), x.shape, x.dtype.name) for i, x in enumerate(leaves)]
        layout = Layout({"point": np.arange(total)}, variables)
        name = functools.cache(lambda: _digest(problem))  # Most batches never need one.
        stored = self._stored(name()) if self.folder.exists() else []
        if done := count_rows(stored) if stored else 0:
            yield jax.tree.unflatten(structure, stored)
        with contextlib.ExitStack() as stack:
            writer: Writer | None = None
            began, waiting = None, []
            for part in chunks(done):
                # The first chunk's time is mostly that of compiling.
                began = began or time.monotonic()
                waiting.append(jax.tree.leaves(part))
                if writer is None and time.monotonic() - began >= _KEPT_AFTER_SECONDS:
                    writer = stack.enter_context(self._opened(name(), layout))
                while writer and waiting:
                    writer.append(waiting.pop(0))
                yield part

    def _stored(self, name: str) -> list[np.ndarray]:
        try:
            return finished_points(self.folder / name)
        except (OSError, ValueError):  # There is none, or it is damaged.
            shutil.rmtree(self.folder / name, ignore_errors=True)
            return []

    def _opened(self, name: str, layout: Layout) -> contextlib.AbstractContextManager[Writer]:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.output.write_spec(self.folder / SPEC)
        return open_store(self.folder / name, layout, Program(name, name, []))


def _digest(problem: PyTree) -> str:
    pickler = pickle.Pickler(content := io.BytesIO())
    pickler.fast = True  # Equal objects then give equal bytes, whether or not they are shared.
    pickler.dump((__version__, jax.__version__, jax.device_get(problem)))
    return hashlib.sha256(content.getvalue()).hexdigest()[:32]


@contextlib.contextmanager
def batches_of(output: Output, watch: Watch) -> Iterator[None]:
    """Run a job's batches. What they keep stays only if the job is interrupted or killed."""
    is_new = not output.folder.exists()
    try:
        with running(_CommandRunner(output, watch)):
            yield
    except Exception:
        _discard_batches(output.folder)
        if is_new:
            with contextlib.suppress(OSError):  # It goes only if nothing else was written.
                output.folder.rmdir()
        raise
    _discard_batches(output.folder)


def _discard_batches(folder: Path) -> None:
    shutil.rmtree(folder / BATCHES, ignore_errors=True)
