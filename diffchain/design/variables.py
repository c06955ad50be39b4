"""Bounded variables, and the real angles that an optimizer moves in their place."""

from collections.abc import Mapping
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from diffchain._base.types import NumberArray

# The sine is flat on a bound, so a start there moves inside by this angle (3e-7 of the range).
OFF_THE_BOUND = 1e-3


@dataclass(frozen=True)
class Variable:
    """A number or array to optimize, between finite bounds.

    Args:
        start: The first value. If it or a bound is complex, the real and imaginary parts vary
            as two real numbers.
        lower: The lowest value; broadcasts against `start`. A real bound on a complex variable
            holds for both parts, and a complex bound gives each part its own.
        upper: The highest value, likewise. Where it equals `lower`, that number is held fixed.

    Example:
        >>> radii = dc.Variable(jnp.full(3, 207.0), lower=150, upper=220)
        >>> print(radii.start)
        [207. 207. 207.]
    """

    start: NumberArray
    lower: NumberArray
    upper: NumberArray


class Box(eqx.Module):
    """All variables as one real vector x = centre + half_width · sin(angle).

    Every angle is within bounds and of order one, and unlike a sigmoid the sine reaches a bound
    at a finite angle, so that an optimum on a bound is an ordinary minimum.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    layout: tuple[tuple[str, tuple[int, ...], bool], ...] = eqx.field(static=True)

    def parameters(self, sines: Float[Array, " n"]) -> dict[str, Inexact[Array, "..."]]:
        """The named values at the sines of one vector of angles."""
        flat = (self.upper + self.lower) / 2 + (self.upper - self.lower) / 2 * sines
        # Rounding can pass a bound by one digit; a plain clip would also halve the gradient.
        flat += jax.lax.stop_gradient(jnp.clip(flat, self.lower, self.upper) - flat)
        named, offset = {}, 0
        for name, shape, is_complex in self.layout:
            size = int(np.prod(shape))
            value = flat[offset : offset + size]
            if is_complex:
                value = jax.lax.complex(value, flat[offset + size : offset + 2 * size])
            named[name] = value.reshape(shape)
            offset += size * (1 + is_complex)
        return named

    def sines(self, variables: Mapping[str, Variable]) -> Float[np.ndarray, " n"]:
        """The sines at the start of these variables."""
        start, lower, upper = np.hstack([_real_rows(*each)[0] for each in variables.items()])
        span = np.where(upper > lower, upper - lower, 1)
        return np.clip((2 * start - lower - upper) / span, -1, 1)

    def on_bounds(self, angles: Float[ArrayLike, " n"]) -> tuple[str, ...]:
        """The names of the variables with an entry on a bound."""
        owners = [
            name
            for name, shape, is_complex in self.layout
            for _ in range(int(np.prod(shape)) * (1 + is_complex))
        ]
        free = np.asarray(self.upper) > np.asarray(self.lower)
        touching = free & (np.abs(np.sin(np.asarray(angles))) > 1 - 1e-5)
        return tuple(dict.fromkeys(owners[i] for i in np.flatnonzero(touching)))


def pack(variables: Mapping[str, Variable]) -> tuple[Box, Float[np.ndarray, " n"]]:
    """The box that holds the variables, and the angles of their start."""
    columns, layout = [], []
    for name, variable in variables.items():
        rows, shape, is_complex = _real_rows(name, variable)
        columns.append(rows)
        layout.append((name, shape, is_complex))
    _, lower, upper = np.concatenate([np.empty((3, 0)), *columns], axis=1)
    if not np.any(upper > lower):
        raise ValueError("Nothing can vary: give at least one Variable with lower < upper.")
    box, limit = (
        Box(jnp.asarray(lower), jnp.asarray(upper), tuple(layout)),
        np.pi / 2 - OFF_THE_BOUND,
    )
    return box, np.clip(np.arcsin(box.sines(variables)), -limit, limit)


def _real_rows(
    name: str, variable: object
) -> tuple[Float[np.ndarray, "3 n"], tuple[int, ...], bool]:
    """The start, lower and upper values as three real rows, with the shape and the kind."""
    if not isinstance(variable, Variable):
        raise TypeError(f"`{name}` must be a Variable(start, lower, upper), not {variable!r}.")
    given = [np.asarray(x) for x in (variable.start, variable.lower, variable.upper)]
    if not all(np.issubdtype(x.dtype, np.number) and np.isfinite(x).all() for x in given):
        raise ValueError(
            f"The start and bounds of `{name}` must be finite numbers: an unbounded variable "
            "can run away to a false optimum."
        )
    is_complex = any(np.iscomplexobj(x) for x in given)
    if is_complex:
        given[1:] = [x if np.iscomplexobj(x) else x * (1 + 1j) for x in given[1:]]
    try:
        stacked = np.stack(np.broadcast_arrays(*given))
    except ValueError:
        shapes = ", ".join(str(x.shape) for x in given)
        raise ValueError(f"The start and bounds of `{name}` do not broadcast: {shapes}.") from None
    flat = stacked.reshape(3, -1)
    rows = (np.concatenate([flat.real, flat.imag], axis=1) if is_complex else flat).astype(float)
    if np.any(rows[1] > rows[2]):
        raise ValueError(f"The lower bound of `{name}` exceeds its upper bound.")
    if np.any((rows[0] < rows[1]) | (rows[0] > rows[2])):
        raise ValueError(
            f"The start of `{name}`, {variable.start}, is outside its bounds "
            f"{variable.lower} to {variable.upper}."
        )
    return rows, stacked.shape[1:], is_complex
