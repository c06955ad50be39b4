"""Compiled programs that a later run loads without tracing them.

JAX's own cache is keyed on the traced program, so it saves compiling but not tracing. These are
keyed on what tracing depends on. Numbers in arrays are not part of that, so a script with an edited
number finds its programs. Where the key cannot hold all of it, the plain jitted function runs.
"""

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.extend.core
from jaxtyping import ArrayLike, PyTree

from diffchain._base.jit import Static
from diffchain._base.memory import default_device
from diffchain.compiled import entries
from diffchain.compiled.package import Digests, LoadedCode

LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_MOST_CALLS = 4096  # A remembered call keeps its static arguments alive, closures among them.
_NUMBERS = bool, int, float, complex
_NEW = object()
_MAKING = threading.RLock()  # Making a program changes the filters of warnings, and a setting.


class _Array:
    """A placeholder for an array in a pytree. An argument's holds all but the numbers."""

    def __init__(self, argument: ArrayLike | None = None) -> None:
        if argument is not None:
            kind = jax.typeof(argument)
            self.kind = kind.shape, kind.dtype.name, kind.weak_type, repr(_place(argument))


@jax.tree_util.register_static
class _Fixed(NamedTuple):
    """A static argument of `jax.jit`, hidden from the leaves. Its type tells 1 from True."""

    value: Hashable
    kind: type


class _Call(NamedTuple):
    """A jitted function and its flattened arguments."""

    function: Callable
    structure: jax.tree_util.PyTreeDef
    leaves: list
    numbers_vary: bool

    @classmethod
    def of(cls, function: Callable, arguments: tuple, keywords: dict, static: Static) -> "_Call":
        leaves, structure = jax.tree.flatten(_hidden(arguments, keywords, static))
        return cls(function, structure, leaves, static is not None)

    def name(self) -> str:
        """The name of the program's file. It raises if the call has no lasting one."""
        return entries.name(self.function, jax.tree.unflatten(self.structure, self.outline()))

    def outline(self) -> list[object]:
        """The leaves, with a placeholder for each input of the program."""
        return [_Array(x) if _varies(x, self.numbers_vary) else x for x in self.leaves]


class _Program:
    """A compiled map from the arguments' arrays to the result's. `outline` holds the rest."""

    def __init__(self, compiled: jax.stages.Compiled, outline: PyTree) -> None:
        self.compiled = compiled
        self.leaves, self.structure = jax.tree.flatten(outline)

    def __call__(self, arrays: Sequence[ArrayLike]) -> PyTree:
        return jax.tree.unflatten(self.structure, _filled(self.leaves, self.compiled(*arrays)))


@jax.tree_util.register_static
class _Memo:
    """The programs in memory, by call and by file. None stands for the plain jitted function."""

    def __init__(self) -> None:
        self.by_call: dict[Hashable, _Program | None] = {}
        self.by_path: dict[Path, _Program] = {}


class Programs:
    """Runs a jitted function by a program from `folder`, or makes one and leaves it there."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._code = LoadedCode()
        self._traces = _trace_context()
        # JAX traces this anew whenever it would any other function: under other settings, and
        # after `jax.clear_caches`. So each memo is used exactly as long as a jitted program is.
        self._memo = jax.jit(lambda: _Memo())
        with jax.core.eval_context():
            self._untraced = jax.extend.core.get_opaque_trace_state()

    def __call__(
        self,
        function: Callable,
        arguments: tuple,
        keywords: dict[str, object],
        static: Static = None,
    ) -> PyTree:
        if self._must_step_aside():
            return function(*arguments, **keywords)
        call, memo = _Call.of(function, arguments, keywords, static), self._memo()
        try:
            arrays, kinds = _split(call.leaves, call.numbers_vary)
            program = memo.by_call.get(key := (function, call.structure, kinds), _NEW)
        except (TypeError, ValueError):
            program = None  # JAX has the words for an argument that cannot be hashed or compared.
        if program is _NEW:
            if len(memo.by_call) >= _MOST_CALLS:
                memo.by_call.clear()
            if (path := self._path(call, arrays)) and (code := self._code.digests()):
                result = self._first_result(memo, path, code, call, arrays)
                memo.by_call[key] = memo.by_path[path]
                return result
            program = memo.by_call[key] = None
        if isinstance(program, _Program):
            return program(arrays)
        return function(*arguments, **keywords)

    def _must_step_aside(self) -> bool:
        """Whether the call is under a transform, or JAX is to look inside it for debugging."""
        config = jax.config
        debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs  # type: ignore[attr-defined]
        return debugging or jax.extend.core.get_opaque_trace_state() != self._untraced

    def _path(self, call: _Call, arrays: list[ArrayLike]) -> Path | None:
        """The file of a call's program, or None if none can be kept for it."""
        # A user's class may raise anything at a placeholder, or at being pickled.
        with contextlib.suppress(Exception):
            if _on_the_only_device(arrays):
                return self.folder / call.name()
        return None

    def _first_result(
        self, memo: _Memo, path: Path, code: Digests, call: _Call, arrays: list[ArrayLike]
    ) -> PyTree:
        """Run a call that is new to this process, and leave its program in the memo."""
        if path not in memo.by_path:
            with contextlib.suppress(Exception):  # Whatever is wrong with it, it is made again.
                program = _Program(*entries.load(path, code))
                # Code that is missing from a program shows only once it runs.
                result = jax.block_until_ready(program(arrays))
                memo.by_path[path] = program
                return result
            with _MAKING:
                memo.by_path[path] = self._make(path, call, arrays)
        return memo.by_path[path](arrays)

    def _make(self, path: Path, call: _Call, arrays: list[ArrayLike]) -> _Program:
        """Trace and compile a call, and leave the program at `path`."""
        function, outline, results = call.function, call.outline(), []

        def flat(*traced: jax.Array) -> list[jax.Array]:
            arguments, keywords = _shown(
                *jax.tree.unflatten(call.structure, _filled(outline, traced))
            )
            # An earlier trace of an inner function may be of code that was patched at the time.
            with self._traces(self._code):
                result = function(*arguments, **keywords)
            results.append(jax.tree.map(lambda x: _Array() if eqx.is_array(x) else x, result))
            return list(filter(eqx.is_array, jax.tree.leaves(result)))

        flat.__name__ = f"kept_{function.__name__}"
        with warnings.catch_warnings(record=True, action="always") as raised:
            lowered = jax.jit(flat).lower(*arrays)
        for each in raised:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        # A run that loaded the program would miss its warning.
        warned = any(issubclass(each.category, UserWarning | RuntimeWarning) for each in raised)
        if warned or (code := self._code.digests()) is None:
            return _Program(lowered.compile(), results[0])
        with _past_the_cache_of_jax():
            compiled = lowered.compile()
        # Failing to keep it, on a full disk or a device that cannot store code, only costs time.
        with contextlib.suppress(Exception):
            entries.store(path, code, compiled, results[0])
        return _Program(compiled, results[0])


_trace_context = functools.cache(jax.make_user_context)


def _hidden(arguments: tuple, keywords: dict[str, object], static: Static) -> tuple[tuple, dict]:
    """The arguments, with each static one as a `_Fixed`."""
    if not static:
        return arguments, keywords
    return (
        tuple(_Fixed(x, type(x)) if at in static else x for at, x in enumerate(arguments)),
        {name: _Fixed(x, type(x)) if name in static else x for name, x in keywords.items()},
    )


def _shown(arguments: tuple, keywords: dict[str, object]) -> tuple[tuple, dict]:
    """The inverse of `_hidden`."""
    return (
        tuple(x.value if isinstance(x, _Fixed) else x for x in arguments),
        {name: x.value if isinstance(x, _Fixed) else x for name, x in keywords.items()},
    )


def _varies(leaf: object, numbers_vary: bool) -> bool:
    """Whether a leaf is an input of the program. `jax.jit` takes Python's numbers for inputs."""
    return eqx.is_array(leaf) or (numbers_vary and isinstance(leaf, _NUMBERS))


def _place(array: ArrayLike) -> jax.sharding.Sharding | None:
    """Where an array was put by hand, which a result inherits."""
    return array.sharding if getattr(array, "committed", False) else None  # type: ignore[union-attr]


def _split(leaves: list, numbers_vary: bool) -> tuple[list[ArrayLike], tuple]:
    """The program's inputs, and all about the leaves that a program depends on."""
    arrays: list[ArrayLike] = []
    kinds: list[tuple] = []
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            kinds.append((leaf.aval, _place(leaf)))  # type: ignore[attr-defined]
        elif _varies(leaf, numbers_vary):
            kinds.append((type(leaf), getattr(leaf, "shape", ()), getattr(leaf, "dtype", "")))
        else:
            kinds.append((type(leaf), leaf))
            continue
        arrays.append(leaf)
    return arrays, tuple(kinds)


def _filled(outline: list[object], arrays: Sequence[ArrayLike]) -> Sequence[object]:
    """The leaves of an outline, with an array in each placeholder."""
    if len(outline) == len(arrays):
        return arrays
    each = iter(arrays)
    return [next(each) if isinstance(leaf, _Array) else leaf for leaf in outline]


def _on_the_only_device(arrays: list[ArrayLike]) -> bool:
    """Whether the call runs on the device for which JAX loads a stored program."""
    only = {default_device()}
    if set(jax.devices()) != only or not jax.sharding.get_abstract_mesh().empty:
        return False
    return all(array.devices() == only for array in arrays if isinstance(array, jax.Array))


@contextlib.contextmanager
def _past_the_cache_of_jax() -> Iterator[None]:
    """Keep a program out of JAX's own cache. One loaded from there loses its code when stored."""
    before = jax.config.values[LEAST_SECONDS]
    jax.config.update(LEAST_SECONDS, math.inf)
    try:
        yield
    finally:
        jax.config.update(LEAST_SECONDS, before)
