"""`jax.jit`, with every product of matrices at full precision.

By default a GPU rounds the factors of a float32 product to ten bits.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

P = ParamSpec("P")
R = TypeVar("R")

# A command sets this to what runs a jitted function by a program kept from an earlier run.
keeper: Callable[[Callable, tuple, dict[str, object]], PyTree] | None = None


def exact(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function so that its matrix products run at full precision.

    A derivative rule is traced later, so the rule needs a wrapper of its own.
    """

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return wrapped


def keepable(jitted: Callable[P, R]) -> Callable[P, R]:
    """Let a command run this jitted function from a program that an earlier run compiled.

    Use it only for a module's own function, whose result depends on nothing but its arguments.
    """

    @functools.wraps(jitted, updated=())
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> R:
        if keeper is None:
            return jitted(*arguments, **keywords)
        return keeper(jitted, arguments, keywords)

    return wrapped


def filter_jit(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function, anew for each value of the arguments that are not arrays."""
    return keepable(eqx.filter_jit(function))


def jit(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function with exact products."""
    return keepable(jax.jit(exact(function)))


def jit_static(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator like `jit`, which compiles anew for each value of the named arguments."""

    def compiled(function: Callable[P, R]) -> Callable[P, R]:
        return keepable(jax.jit(exact(function), static_argnames=names))

    return compiled
