"""Argument checks of the particle models: an error where values are known, NaN where traced."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Num

from diffchain._base.checks import as_inexact, as_real, known
from diffchain.status import frozen_unless

Flags = Bool[ArrayLike, "..."]


class GainWarning(UserWarning):
    """A particle amplifies light, which usually means that the other time convention was used."""


@runtime_checkable
class HasShape(Protocol):
    """An array, or an array of particles."""

    @property
    def shape(self) -> tuple[int, ...]: ...


def check(value: object, holds: Callable[[np.ndarray], Flags], message: str) -> None:
    """Raise `ValueError(message)` if the value is known and `holds(value)` is false anywhere.

    The test runs in NumPy, so nothing compiles.
    """
    values = known(value)
    if values is not None and not np.all(holds(values)):
        raise ValueError(message)


def common_shape(**arrays: HasShape | tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape that arrays or shapes broadcast to, or an error that gives the shape of each."""
    shapes = {
        name: x if isinstance(x, tuple) else x.shape for name, x in arrays.items() if x is not None
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"The shapes do not broadcast together: {listed}.") from None


def checked(
    array: Inexact[Array, "..."], holds: Callable[[Any], Flags], message: str
) -> Inexact[Array, "..."]:
    """Return `array` if it passes `check`. Under `jit` or `vmap`, failing entries become NaN.

    `holds` must take both NumPy and JAX arrays.
    """
    if known(array) is None:
        return jnp.where(holds(array), array, jnp.nan)
    check(array, holds, message)
    return array


def broadcast_apart(*values: Num[ArrayLike, "..."]) -> list[Inexact[Array, "..."]]:
    """Broadcast the arguments of several particles, and stop the gradient of any with a NaN.

    Such a particle then adds nothing to the gradient of an argument that all share.
    """
    arrays = jnp.broadcast_arrays(*values)
    return frozen_unless(~jnp.any(jnp.stack([jnp.isnan(x) for x in arrays]), 0), arrays)


def apart(*values: Array) -> tuple[Array, ...]:
    """One particle's arguments, cut off from the gradient if any holds a NaN."""
    return frozen_unless(~jnp.array([jnp.isnan(x).any() for x in values]).any(), values)


def as_square(name: str, matrix: Inexact[Array, "..."], size: int) -> Inexact[Array, "..."]:
    """Check that the last two axes hold square matrices of this size, and return the array."""
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"`{name}` must have shape [..., {size}, {size}], not {matrix.shape}.")
    return matrix


def as_non_negative(name: str, value: object) -> Inexact[Array, "..."]:
    """Convert an argument that must be real, finite and not negative."""
    message = f"`{name}` must be finite and not negative."
    return checked(as_real(name, value), lambda x: (x >= 0) & (x < np.inf), message)


def as_positive(name: str, value: object) -> Inexact[Array, "..."]:
    """Convert an argument that must be real, finite and above zero."""
    message = f"`{name}` must be positive and finite."
    return checked(as_real(name, value), lambda x: (x > 0) & (x < np.inf), message)


def as_spectral(name: str, value: object, *, zero: bool = False) -> Inexact[Array, "..."]:
    """Convert a frequency, a wavelength or k times a length, whose real part must be positive.

    The value may be complex, as at a resonance. With `zero` it may also be 0.
    """
    if not jnp.iscomplexobj(array := as_inexact(name, value)):
        return (as_non_negative if zero else as_positive)(name, array)
    message = f"`{name}` must be finite, with a positive real part."
    return checked(array, lambda x: ((x.real > 0) | (zero & (x == 0))) & (abs(x) < np.inf), message)


def as_size(size_parameter: object) -> Inexact[Array, "..."] | None:
    """Convert `size_parameter`, which is k times a particle's radius, or None if unknown."""
    if size_parameter is None:
        return None
    return as_spectral("size_parameter", size_parameter, zero=True)


def as_finite(name: str, value: object) -> Inexact[Array, "..."]:
    """Convert a real or complex argument that must be neither NaN nor infinite."""
    message = f"`{name}` must be finite, but it holds a NaN or an infinity."
    return checked(
        as_inexact(name, value), lambda x: (abs(x.real) < np.inf) & (abs(x.imag) < np.inf), message
    )


def as_index(
    name: str, value: object, size: Inexact[ArrayLike, "..."] = 0.0
) -> Inexact[Array, "..."]:
    """Convert the refractive index of a non-magnetic sphere, whose `size` may be complex."""
    # At a complex frequency a metal's ε can cross the real axis, and its n + ik the imaginary one.
    continued = jnp.iscomplexobj(size)
    return checked(
        as_finite(name, value),
        lambda n: (n.real >= 0) | (continued & (n.imag > -n.real)),
        f"`{name}` has a negative real part. A negative index needs a permeability too: "
        "use `Particle.magnetodielectric_sphere`.",
    )


def within_sphere(core_size: Inexact[Array, "..."], size: Inexact[Array, "..."]) -> Array:
    """Check that `core_size` does not exceed the size of its sphere, and return it."""
    message = "The core is larger than the sphere. Give the outer radius, not the thickness."
    core_size, size = jnp.broadcast_arrays(core_size, size)
    if (outer := known(size)) is None:
        return jnp.where(core_size.real <= size.real, core_size, jnp.nan)
    return checked(core_size, lambda core: core.real <= outer.real, message)


def warn_of_gain(cause: str) -> None:
    """Warn of gain, and of the convention that usually causes it."""
    warn_at_caller(
        f"This particle has gain: {cause}. Time goes as exp(-iωt) here, so loss is a positive "
        "imaginary part of an index or permittivity (write 1.41 + 0.008j, not 1.41 - 0.008j) and a "
        "negative one of inv_alpha. Conjugate values that come from the exp(+jωt) convention.",
        GainWarning,
    )


def warn_at_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code."""
    frame, level = inspect.currentframe(), 1
    ours = ("diffchain", "equinox", "jaxtyping")
    while frame and frame.f_globals.get("__name__", "diffchain").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
