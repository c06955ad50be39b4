"""Compiled programs that a later run loads without tracing them.

JAX's own cache is keyed on the traced program, so it saves compiling but not tracing. These are
keyed on what tracing depends on. Numbers in arrays are not part of that, so a spec with an edited
number finds its programs. Whatever goes wrong with an entry, the program is made again.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import math
import os
import pickle
import platform
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.files import atomic
from diffchain._base.memory import default_device, memory_limit
from diffchain.jobs.process.cache import SEALED

_PACKAGES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
_DIGEST_BYTES = 32


class _Array:
    """A placeholder for an array in a pytree, which keeps only its shape and dtype."""

    def __init__(self, array: JaxOrNumPy) -> None:
        kind = jax.typeof(array)
        self.kind = kind.shape, kind.dtype.name, kind.weak_type


class _Program(NamedTuple):
    """A compiled map from the arguments' arrays to the result's. `outline` holds the rest."""

    compiled: jax.stages.Compiled
    outline: PyTree

    def __call__(self, arrays: list[JaxOrNumPy]) -> PyTree:
        return _filled(self.outline, self.compiled(*arrays))


class Programs:
    """Runs a jitted function by a program from `folder`, or makes one and leaves it there."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, _Program] = {}

    def __call__(self, function: Callable, arguments: tuple, keywords: dict[str, object]) -> PyTree:
        arrays = _arrays((arguments, keywords))
        if _is_traced(arrays) or jax.device_count() > 1:
            return function(*arguments, **keywords)
        outline = _outline((arguments, keywords))
        if (name := _name(function, outline)) is None:
            return function(*arguments, **keywords)
        if name not in self._loaded:
            with contextlib.suppress(Exception):
                program = _load(self.folder / name)
                # Code that is missing from a program shows only once it runs.
                result = jax.block_until_ready(program(arrays))
                self._loaded[name] = program
                return result
            self._loaded[name] = _make(self.folder / name, function, outline, arrays)
        return self._loaded[name](arrays)


def _arrays(tree: PyTree) -> list[JaxOrNumPy]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _is_traced(arrays: list[JaxOrNumPy]) -> bool:
    """Whether the call is being traced. Under an outer `jit`, even a new array is a tracer."""
    return any(isinstance(array, jax.core.Tracer) for array in (*arrays, jax.device_put(0)))


def _outline(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _Array(leaf) if eqx.is_array(leaf) else leaf, tree)


def _filled(outline: PyTree, arrays: Iterable[JaxOrNumPy]) -> PyTree:
    each = iter(arrays)
    return jax.tree.map(lambda leaf: next(each) if isinstance(leaf, _Array) else leaf, outline)


def _name(function: Callable, outline: PyTree) -> str | None:
    """The entry's file, or None if an argument, such as a closure, has no lasting identity."""
    key = io.BytesIO()
    pickler = pickle.Pickler(key)
    pickler.fast = True  # Equal objects then give equal bytes, whether or not they are shared.
    try:
        pickler.dump((_setting(), function.__module__, function.__qualname__, outline))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return f"{function.__name__}-{hashlib.sha256(key.getvalue()).hexdigest()}{SEALED}"


@functools.cache
def _setting() -> bytes:
    """A digest of all else that shapes a program: the code, JAX's settings and the machine."""
    device, package = default_device(), Path(__file__).parents[2]
    idle = "cache", "log_compiles"
    flags = {k: v for k, v in jax.config.values.items() if not any(word in k for word in idle)}
    facts = (
        [importlib.metadata.version(name) for name in _PACKAGES],
        (platform.python_version(), platform.machine(), _processor()),
        (device.client.platform_version, device.device_kind, device.platform == "cpu" and _cores()),
        (sorted(flags.items()), os.environ.get("XLA_FLAGS")),
    )
    digest = hashlib.sha256(repr(facts).encode())
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _processor() -> str:
    """The CPU's instruction set, or else the host's name: unlike nodes may share a home."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _cores() -> tuple[int | str | None, ...]:
    """The settings that fix among how many threads XLA splits a kernel as it compiles it."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return allowed, os.environ.get("PJRT_NPROC"), os.environ.get("NPROC")


def _make(path: Path, function: Callable, outline: PyTree, arrays: list[JaxOrNumPy]) -> _Program:
    results = []

    def flat(*traced: jax.Array) -> list[JaxOrNumPy]:
        arguments, keywords = _filled(outline, traced)
        result = function(*arguments, **keywords)
        results.append(_outline(result))
        return _arrays(result)

    flat.__name__ = f"kept_{function.__name__}"
    with warnings.catch_warnings(record=True) as raised:
        lowered = jax.jit(flat).lower(*arrays)
    for each in raised:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    with _past_the_cache_of_jax():
        program = _Program(lowered.compile(), results[0])
    if any(not issubclass(each.category, DeprecationWarning) for each in raised):
        return program  # A run that loaded it would miss the warning.
    # Failing to keep it, on a full disk or a device that cannot store code, only costs time.
    with contextlib.suppress(Exception), atomic(path) as partial:
        content = pickle.dumps((serialize_executable.serialize(program.compiled), program.outline))
        partial.write_bytes(zlib.compress(_seal(path, content) + content, 1))
    return program


@contextlib.contextmanager
def _past_the_cache_of_jax() -> Iterator[None]:
    """Keep a program out of JAX's own cache. One loaded from there loses its code when stored."""
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[setting]
    jax.config.update(setting, math.inf)
    try:
        yield
    finally:
        jax.config.update(setting, before)


def _load(path: Path) -> _Program:
    entry = zlib.decompress(path.read_bytes())
    if entry[:_DIGEST_BYTES] != _seal(path, content := entry[_DIGEST_BYTES:]):
        raise ValueError(f"{path} is damaged.")
    _bind_lapack()
    serialized, outline = pickle.loads(content)
    compiled = serialize_executable.deserialize_and_load(*serialized)
    # It may come from a job with more memory. Tracing again refuses it, or finds a leaner solver.
    if getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) > memory_limit(None):
        raise MemoryError
    return _Program(compiled, outline)


def _seal(path: Path, content: bytes) -> bytes:
    """An entry's checksum. It covers the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _bind_lapack() -> None:
    """Make JAX find LAPACK by lowering a call to it. A loaded program would crash otherwise."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
