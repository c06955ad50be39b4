"""Digests of the package's code, on the disk and in memory.

The two differ once a user patches the package, or edits it while a process lives.
"""

import dataclasses
import functools
import hashlib
import marshal
import operator
import sys
import types
from collections.abc import Mapping
from pathlib import Path

import numpy as np

Digests = dict[str, bytes]  # By the name of a module.

_PLAIN = type(None), bool, int, float, complex, str, bytes
# What the package's modules take names from, wherever it is installed.
_LIBRARIES = {
    *("cycler", "diffchain", "equinox", "jax", "jaxlib", "jaxtyping", "matplotlib", "numpy"),
    *("optax", "platformdirs", "pydantic", "pydantic_core", "rich", "scipy", "typer", "xarray"),
    *sys.stdlib_module_names - {"unittest"},
}
_code_of = operator.attrgetter("__code__")


@functools.cache
def source_digest() -> bytes:
    """A digest of the package's files."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


class LoadedCode:
    """Watches the package's modules in memory."""

    def __init__(self) -> None:
        self._modules: dict[str, _Module] = {}
        self._trusted = True

    def digests(self) -> Digests | None:
        """A digest of each loaded module, or None for good once one changes or holds a user's code.

        A user's function can read anything, and a change can live on in a cached table or trace.
        """
        names = [name for name in list(sys.modules) if name.startswith("diffchain.")]
        self._trusted = self._trusted and all(map(self._is_as_before, names))
        return {name: self._modules[name].digest for name in names} if self._trusted else None

    def _is_as_before(self, name: str) -> bool:
        if (before := self._modules.get(name)) and before.is_untouched():
            return True
        try:
            now = self._modules[name] = _Module(sys.modules[name])
        except Exception:  # A patch can be any object, and raise anything when it is looked at.
            return False
        return now.digest == (before or now).digest


class _Module:
    """The digest of a module's functions, classes and constants, and a quick test for a change.

    A module that holds a user's function or class raises `ValueError`.
    """

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module
        self._tables: dict[int, Mapping] = {}  # By the identity of each one's owner.
        self._functions: list[types.FunctionType] = []
        # Version 2 of the format does not depend on which objects are shared.
        self.digest = hashlib.sha256(marshal.dumps(self._namespace(module), 2)).digest()
        self._held = self._holdings()

    def is_untouched(self) -> bool:
        """Whether every name still stands for the same object, and every function for its code."""
        same, held = sys.modules.get(self._module.__name__) is self._module, self._holdings()
        return same and len(held) == len(self._held) and all(map(operator.is_, held, self._held))

    def _holdings(self) -> list[object]:
        held = list(map(_code_of, self._functions))
        for table in self._tables.values():
            held += table.values()
        return held

    def _namespace(self, owner: types.ModuleType | type) -> list[tuple[str, object]]:
        self._tables[id(owner)] = vars(owner)
        return [
            (name, self._describe(value))
            for name, value in sorted(vars(owner).items())
            if _is_code(name, value)
        ]

    def _describe(self, value: object) -> object:
        """What tracing can depend on in a value, in the types that `marshal` takes."""
        if type(value) in _PLAIN:
            return value
        if isinstance(value, dict):
            self._tables[id(value)] = value
            return self._describe(list(value.items()))
        if isinstance(value, tuple | list):
            return list(map(self._describe, value))
        if isinstance(value, set | frozenset):
            return sorted(repr(self._describe(member)) for member in value)
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return value.shape, value.tobytes()
        if isinstance(value, functools.partial):
            return self._describe([value.func, value.args, value.keywords])
        if isinstance(value, property | functools.cached_property):
            return self._describe(value.fget if isinstance(value, property) else value.func)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        kind = value if isinstance(value, type) else type(value)
        _require_installed(kind.__module__)
        if value is not kind and dataclasses.is_dataclass(value) and not callable(value):
            return kind.__name__, self._describe(vars(value))
        if value is not kind:
            return kind.__name__, self._describe(_wrapped(value))
        if kind.__module__ == self._module.__name__ and id(kind) not in self._tables:
            return [base.__name__ for base in kind.__bases__], self._namespace(kind)
        return kind.__module__, kind.__qualname__

    def _function(self, function: types.FunctionType) -> object:
        # `__module__` would not do: `functools.wraps` copies it.
        home = function.__globals__.get("__name__", "__main__")
        inner = self._describe(_wrapped(function))
        if home != self._module.__name__:
            _require_installed(home)
            return home, function.__qualname__, inner
        self._functions.append(function)
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, self._describe(defaults), inner


def _require_installed(home: str) -> None:
    """Raise if a module is a user's own, as against a library's."""
    file = getattr(sys.modules.get(home), "__file__", None) or ""
    if home.partition(".")[0] not in _LIBRARIES and "site-packages" not in file:
        raise ValueError(f"The package holds code from {home}.")


def _is_code(name: str, value: object) -> bool:
    """Whether a name stands for code or a constant, and not for a module, a memo or bookkeeping."""
    if name.startswith("__") or isinstance(value, types.ModuleType):
        return isinstance(value, types.FunctionType)
    return name.isupper() or not isinstance(value, dict | list | set)


def _wrapped(value: object) -> object:
    """The function inside a decorator's result, or None."""
    return getattr(value, "__wrapped__", None)
