"""The file of a kept program: its name, which is a digest of all that shapes it, and its bytes."""

import contextlib
import copyreg
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import jax.extend.backend
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from diffchain._base.files import atomic
from diffchain._base.memory import default_device, memory_limit
from diffchain.compiled.folder import SEALED
from diffchain.compiled.package import Digests, source_digest

_DIGEST_BYTES = 32
_LIBRARIES = "jax", "jaxlib", "equinox", "ml_dtypes", "numpy", "optax", "scipy"
# A name in these means the same in every run with the same key. A user's may have been edited.
_LASTING = {"diffchain", *_LIBRARIES, "builtins", "collections", "copyreg", "functools", "pathlib"}
_IDLE_SETTINGS = "cache", "log_compiles", "traceback"


class _Pickler(pickle.Pickler):
    """Pickles only objects whose classes and functions have lasting names."""

    def reducer_override(self, thing: object) -> types.NotImplementedType:
        kind = thing if isinstance(thing, type | types.FunctionType) else type(thing)
        for home in (kind.__module__, getattr(thing, "__module__", kind.__module__)):
            if str(home).partition(".")[0] not in _LASTING:
                raise pickle.PicklingError(f"The code in {home} may change between runs.")
        return NotImplemented


def _pickled(thing: object) -> bytes:
    pickler = _Pickler(written := io.BytesIO())
    pickler.fast = True  # Equal objects then give equal bytes, whether or not they are shared.
    pickler.dump(thing)
    return written.getvalue()


def name(function: Callable, outline: PyTree) -> str:
    """The file's name. It raises if the call holds a closure, or a user's function or class."""
    if function.__module__.partition(".")[0] not in _LASTING or "<" in function.__qualname__:
        raise pickle.PicklingError(f"{function.__qualname__} has no lasting name.")
    key = _pickled((function.__module__, function.__qualname__, outline)) + _setting()
    return f"{function.__name__}-{hashlib.sha256(key).hexdigest()}{SEALED}"


def _setting() -> bytes:
    """A digest of all else that shapes a program: the code, JAX's settings and the machine."""
    device, settings = default_device(), jax.config.values
    flags = [(k, settings[k]) for k in sorted(settings) if not any(w in k for w in _IDLE_SETTINGS)]
    # These hold XLA's flags as it read them at its start, whatever the variable says by now.
    options = jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    facts = (
        (_versions(), platform.python_version(), platform.machine(), _processor()),
        (device.client.platform_version, device.device_kind, device.platform == "cpu" and _cores()),
        (flags, os.environ.get("XLA_FLAGS")),
    )
    return hashlib.sha256(repr(facts).encode() + options + source_digest()).digest()


@functools.cache
def _versions() -> list[str]:
    """The versions of the libraries. One that is loaded may have been upgraded on the disk."""
    return [_version(library) for library in _LIBRARIES]


def _version(library: str) -> str:
    if library in sys.modules:
        return sys.modules[library].__version__
    from importlib.metadata import version

    return version(library)


@functools.cache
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


def store(path: Path, code: Digests, compiled: jax.stages.Compiled, outline: PyTree) -> None:
    """Write a program, with the outline of its result and the digests of the code that made it."""
    _pickle_the_layout_by_name()
    content = pickle.dumps((code, serialize_executable.serialize(compiled), _pickled(outline)))
    with atomic(path) as partial:
        partial.write_bytes(zlib.compress(_seal(path, content) + content, 1))


def load(path: Path, code: Digests) -> tuple[jax.stages.Compiled, PyTree]:
    """A stored program and its result's outline. It raises unless the entry is whole and fits."""
    entry = zlib.decompress(path.read_bytes())
    if entry[:_DIGEST_BYTES] != _seal(path, content := entry[_DIGEST_BYTES:]):
        raise ValueError(f"{path} is damaged.")
    made_by, serialized, outline = pickle.loads(content)
    # Two runs need not have loaded the same modules, so these digests cannot be part of the name.
    if any(code.get(module, digest) != digest for module, digest in made_by.items()):
        raise ValueError(f"{path} was made by other code.")
    _bind_lapack()
    compiled = serialize_executable.deserialize_and_load(*serialized)
    # It may come from a job with more memory. Tracing again refuses it, or finds a leaner solver.
    if getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) > memory_limit(None):
        raise MemoryError
    return compiled, pickle.loads(outline)


def _default_layout() -> object:
    """The layout in the type of a plain array, or None before JAX had one."""
    return getattr(jax.typeof(0), "layout", None)


@functools.cache
def _pickle_the_layout_by_name() -> None:
    """JAX 0.12 pickles a copy of this singleton. A loaded result's type then equals no other."""
    layout = _default_layout()
    if pickle.loads(pickle.dumps(layout)) != layout:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))


def _seal(path: Path, content: bytes) -> bytes:
    """An entry's checksum. It covers the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _bind_lapack() -> None:
    """Make JAX find LAPACK by lowering a call to it. A loaded program would crash otherwise."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
