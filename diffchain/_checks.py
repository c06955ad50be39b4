"""Argument checks: an error where the values are known, a flag where they are traced."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

_warned_of_float32: set[str] = set()


class PrecisionWarning(UserWarning):
    """A routine ran in float32, where it cannot hold its stated accuracy."""


def as_inexact(name: str, value: Any) -> Inexact[Array, "..."]:
    """Turn numbers, lists and NumPy arrays into a real or complex JAX array."""
    try:
        array = jnp.asarray(value)
    except OverflowError:
        array = jnp.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a number or an array of numbers: {value!r}") from error
    # Naming the dtype drops weak typing, which would compile each solver a second time.
    return jnp.asarray(array, array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def as_real(name: str, value: Any) -> Inexact[Array, "..."]:
    """As `as_inexact`, for a quantity that cannot be complex."""
    array = as_inexact(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real here, but it has dtype {array.dtype}.")
    return array


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)  # Under `grad` alone this gives the number back.
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def require(holds: Any, message: str) -> Bool[Array, ""]:
    """Raise `ValueError(message)` if `holds` is known to fail; return it for the status."""
    values = known(holds)
    if values is not None and not values.all():
        raise ValueError(message)
    return jnp.all(holds)


def warn_if_float32(routine: str, *arrays: Any) -> None:
    """Warn, once for each routine, that it needs float64."""
    single = jnp.finfo(jnp.result_type(float, *arrays)).bits < 64
    if single and routine not in _warned_of_float32:
        _warned_of_float32.add(routine)
        warnings.warn(
            f"`{routine}` cannot hold its stated accuracy in float32. Start your program with "
            'jax.config.update("jax_enable_x64", True) and pass float64 arrays.',
            PrecisionWarning,
            stacklevel=3,
        )
