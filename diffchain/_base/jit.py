"""`jax.jit`, with every product of matrices at full precision.

By default a GPU rounds the factors of a float32 product to ten bits.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable)

# A command sets this to what runs a jitted function by a program kept from an earlier run.
keeper: Callable[[Callable, tuple, dict[str, Any]], Any] | None = None


def exact(function: Function) -> Function:
    """The function with exact products. A derivative rule is traced later, so it needs its own."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return cast(Function, wrapped)


def keepable(jitted: Function) -> Function:
    """For a module's own function, whose result depends on nothing but its arguments."""

    @functools.wraps(jitted, updated=())
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        if keeper is None:
            return jitted(*arguments, **keywords)
        return keeper(jitted, arguments, keywords)

    return cast(Function, wrapped)


def filter_jit(function: Function) -> Function:
    """Compile a function, anew for each value of the arguments that are not arrays."""
    return keepable(cast(Function, eqx.filter_jit(function)))


def jit(function: Function) -> Function:
    """Compile a function with exact products."""
    return keepable(cast(Function, jax.jit(exact(function))))


def jit_static(*names: str) -> Callable[[Function], Function]:
    """As `jit`, compiled anew for each value of the named arguments."""

    def compiled(function: Any) -> Any:
        return keepable(jax.jit(exact(function), static_argnames=names))

    return compiled
