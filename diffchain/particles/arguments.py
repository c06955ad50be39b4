"""Argument checks that the particle models share. They act where the values are known."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Inexact

from diffchain._checks import as_inexact, as_real, known


class GainWarning(UserWarning):
    """A particle amplifies light, which usually means that the other time convention was used."""


def check(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError(message)` unless `holds(value)`. NumPy does it, so nothing compiles."""
    values = known(value)
    if values is not None and not np.all(holds(values)):
        raise ValueError(message)


def common_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape that arrays or shapes broadcast to, or an error that gives the shape of each."""
    shapes = {name: getattr(x, "shape", x) for name, x in arrays.items() if x is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"The shapes do not broadcast together: {listed}.") from None


def as_non_negative(name: str, value: Any) -> Inexact[Array, "..."]:
    """A real, finite quantity that may be zero."""
    array = as_real(name, value)
    check(array, lambda x: np.isfinite(x) & (x >= 0), f"`{name}` must be finite and not negative.")
    return array


def as_positive(name: str, value: Any) -> Inexact[Array, "..."]:
    """A real, finite quantity above zero."""
    array = as_real(name, value)
    check(array, lambda x: np.isfinite(x) & (x > 0), f"`{name}` must be positive and finite.")
    return array


def as_finite(name: str, value: Any) -> Inexact[Array, "..."]:
    """A real or complex quantity that is neither NaN nor infinite."""
    array = as_inexact(name, value)
    check(array, np.isfinite, f"`{name}` must be finite, but it holds a NaN or an infinity.")
    return array


def as_index(name: str, value: Any) -> Inexact[Array, "..."]:
    """A refractive index of a non-magnetic material."""
    array = as_finite(name, value)
    check(
        array,
        lambda n: n.real >= 0,
        f"`{name}` has a negative real part. A negative index needs a permeability too: "
        "use `Particle.magnetodielectric_sphere`.",
    )
    return array


def check_core(core_size: Inexact[Array, "..."], size: Inexact[Array, "..."]) -> None:
    """Refuse a core that is larger than its sphere."""
    if (outer := known(size)) is not None:
        message = "The core is larger than the sphere. Give the outer radius, not the thickness."
        check(core_size, lambda core: core <= outer, message)


def warn_of_gain(cause: str) -> None:
    """Warn at the line of the user's own code."""
    frame, level = inspect.currentframe(), 1
    ours = ("diffchain", "equinox", "jaxtyping")
    while frame and frame.f_globals.get("__name__", "diffchain").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"This particle has gain: {cause}. Time goes as exp(-iωt) here, so loss is a positive "
        "imaginary part of an index or permittivity (write 1.41 + 0.008j, not 1.41 - 0.008j) and a "
        "negative one of inv_alpha. Conjugate values that come from the exp(+jωt) convention.",
        GainWarning,
        stacklevel=level,
    )
