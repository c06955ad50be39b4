"""Argument checks: an error where the values are known, a flag where they are traced."""

import warnings
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

_warned_of_float32: set[str] = set()


class PrecisionWarning(UserWarning):
    """A routine ran in float32, where it cannot hold its stated accuracy."""


def as_inexact(name: str, value: object) -> Inexact[Array, "..."]:
    """Turn numbers, lists and NumPy arrays into a real or complex JAX array."""
    try:
        array = jnp.asarray(value)
    except OverflowError:
        array = jnp.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a number or an array of numbers: {value!r}") from error
    # Naming the dtype drops weak typing, which would compile each solver a second time.
    return jnp.asarray(array, array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def as_real(name: str, value: object) -> Inexact[Array, "..."]:
    """Turn numbers, lists and NumPy arrays into a real JAX array. Complex input is an error."""
    array = as_inexact(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real here, but it has dtype {array.dtype}.")
    return array


def as_sites(sites: object) -> Int[Array, "..."]:
    """Site numbers as an integer array. Floats will do if they are known to be whole, as 1e6."""
    if isinstance(sites, range):
        sites = np.array(sites)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sites))
    values = jnp.asarray(sites) if traced else np.asarray(sites)
    whole = not traced and values.dtype.kind == "f" and (values == np.round(values)).all()
    if not (values.dtype.kind in "iu" or whole):
        raise TypeError("`sites` must hold whole numbers, with an integer dtype under jit.")
    if not traced and (np.abs(values) > np.iinfo(jnp.result_type(int)).max / 2).any():
        raise ValueError(f"`sites` holds a number too large for {jnp.result_type(int)}.")
    return jnp.asarray(values.astype(int))


def known(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)  # Under `grad` alone this gives the number back.
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def require(holds: Bool[ArrayLike, "..."], message: str) -> Bool[Array, ""]:
    """Raise `ValueError(message)` if `holds` is known to fail; else return whether all hold."""
    values = known(holds)
    if values is not None and not values.all():
        raise ValueError(message)
    return jnp.all(holds)


def warn_if_float32(routine: str, *arrays: ArrayLike) -> None:
    """Warn if the arrays are in float32, once for each routine."""
    single = jnp.finfo(jnp.result_type(float, *arrays)).bits < 64
    if single and routine not in _warned_of_float32:
        _warned_of_float32.add(routine)
        warnings.warn(
            f"`{routine}` cannot hold its stated accuracy in float32. Start your program with "
            'dc.setup() or jax.config.update("jax_enable_x64", True), and pass float64 arrays.',
            PrecisionWarning,
            stacklevel=3,
        )


def resolve_tolerance(
    routine: str, tolerance: object, default: float, like: Array
) -> Float[Array, ""]:
    """The caller's tolerance, or the routine's own, which in float32 is 1e-3 with a warning."""
    warn_if_float32(routine, like)
    if tolerance is None:
        tolerance = default if jnp.finfo(like.dtype).bits == 64 else 1e-3
    limit = as_real("tolerance", tolerance)
    require((limit > 0) & (limit.ndim == 0), "`tolerance` must be one positive number.")
    return limit


def array_module(tree: object) -> ModuleType:
    """The array module for these values: NumPy, which compiles nothing, unless one is traced."""
    return jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)) else np
