"""`jax.jit`, with every product of matrices at full precision.

By default a GPU rounds the factors of a float32 product to ten bits.
"""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

P = ParamSpec("P")
R = TypeVar("R")

# The names and places of a jitted function's static arguments. None means all that is no array.
Static = frozenset[str | int] | None

# `setup` sets this to what runs a jitted function by a program kept from an earlier run.
keeper: Callable[[Callable, tuple, dict[str, object], Static], PyTree] | None = None


def exact(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function so that its matrix products run at full precision.

    A derivative rule is traced later, so the rule needs a wrapper of its own.
    """

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return wrapped


def keepable(jitted: Callable[P, R], static: Static = None) -> Callable[P, R]:
    """Let this jitted function run from a program that an earlier run compiled, after `setup`.

    Use it only for a module's own function, whose result depends on nothing but its arguments.
    """

    @functools.wraps(jitted, updated=())
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> R:
        if keeper is None:
            return jitted(*arguments, **keywords)
        return keeper(jitted, arguments, keywords, static)

    return wrapped


def filter_jit(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function, anew for each value of the arguments that are not arrays."""
    return keepable(eqx.filter_jit(function))


def jit(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function with exact products."""
    return keepable(jax.jit(exact(function)), frozenset())


def jit_static(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator like `jit`, which compiles anew for each value of the named arguments."""

    def compiled(function: Callable[P, R]) -> Callable[P, R]:
        places = map(list(inspect.signature(function).parameters).index, names)
        jitted = jax.jit(exact(function), static_argnames=names)
        return keepable(jitted, frozenset([*names, *places]))

    return compiled
