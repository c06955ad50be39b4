"""Gauss-Legendre rules over an angle, for the integrals of power."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

# Gauss and Legendre's rule. A high order needs few nodes for each oscillation of a pattern.
_ORDER = 32
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# The two highest Legendre coefficients of a panel's values bound what the rule has missed.
_LAST_COEFFICIENTS = _ORDER * _WEIGHTS[:, None] * legendre.legvander(_NODES, _ORDER - 1)[:, -2:]
# The rule integrates exp(iωt) over [−1, 1] to rounding up to this ω.
_RESOLVED_FREQUENCY = 25
# In a narrower panel a node could round onto a light line; soonest where the cosine is flat.
_SMALLEST_HALF_WIDTH, _SMALLEST_AT_AN_END = 3e-10, 1e-4

Panels = Float[Array, "panels 2"]


def band_limited_rule(
    frequency: int, dtype: np.dtype
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Nodes and weights on [0, π] that integrate exp(i·`frequency`·t) to rounding."""
    count = math.ceil(frequency * math.pi / (2 * _RESOLVED_FREQUENCY))
    panels = _equal_panels(count, 1, dtype)
    return nodes(panels).ravel(), weights_of(panels)[0].ravel()


def adapted_panels(
    density: Callable[[Array], Array],
    half_turns: int,
    initial: int,
    splits: int,
    dtype: np.dtype,
    enough: float | None = None,
) -> Panels:
    """Make panels (centre, half-width) on [0, `half_turns`·π], narrow where `density` is hard.

    Each half turn starts with `initial` panels, and the worst is halved `splits` times. `density`
    must hold no differentiated value: the panels are constants to the gradient. Once no error
    exceeds `enough` times the mean density, the remaining panels keep the width 0.
    """
    count = initial * half_turns
    panels = jnp.pad(_equal_panels(initial, half_turns, dtype), ((0, splits), (0, 0)))

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slot, panels, errors = state
        worst = jnp.argmax(errors)
        centre, half = panels[worst]
        halves = jnp.array([[centre - half / 2, half / 2], [centre + half / 2, half / 2]])
        slots = jnp.stack([worst, slot])
        worse = urgency(halves, density(nodes(halves)))
        return slot + 1, panels.at[slots].set(halves), errors.at[slots].set(worse)

    def urgency(panels: Array, values: Array) -> Array:
        centre, half = panels.T
        at_end = jnp.abs(jnp.sin(centre)) < 1.5 * half
        errors = _panel_errors(panels, values)
        smallest = jnp.where(at_end, _SMALLEST_AT_AN_END, _SMALLEST_HALF_WIDTH)
        return jnp.where(half < smallest, -1, errors).astype(dtype)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        slot, _, errors = state
        more = True if enough is None else errors.max() > enough * jnp.abs(first).mean()
        return (slot < count + splits) & more

    first = density(nodes(panels[:count]))
    errors = jnp.pad(urgency(panels[:count], first), (0, splits), constant_values=-2)
    return jax.lax.while_loop(unfinished, split, (jnp.asarray(count), panels, errors))[1]


def nodes(panels: Panels) -> Float[Array, "panels order"]:
    """The nodes of each panel."""
    return panels[:, :1] + panels[:, 1:] * jnp.asarray(_NODES[None], panels.dtype)


def weights_of(panels: Panels) -> Float[Array, "2 panels order"]:
    """The weights of the nodes, and those that give the sum of a panel's last two coefficients."""
    both = np.stack([_WEIGHTS, _LAST_COEFFICIENTS.sum(-1)])
    return panels[None, :, 1:] * jnp.asarray(both[:, None], panels.dtype)


def integrate(
    panels: Panels, values: Float[Array, "... panels order"]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The integral of the values at `nodes(panels)`, and a bound on its error."""
    total = values @ jnp.asarray(_WEIGHTS, values.dtype) @ panels[:, 1]
    return total, _panel_errors(panels, jax.lax.stop_gradient(values)).sum(-1)


def _panel_errors(
    panels: Panels, values: Float[Array, "... panels order"]
) -> Float[Array, "... panels"]:
    missed = jnp.abs(values @ jnp.asarray(_LAST_COEFFICIENTS, values.dtype)).sum(-1)
    return missed * panels[:, 1][(None,) * (missed.ndim - 1)]


def _equal_panels(count: int, half_turns: int, dtype: np.dtype) -> Panels:
    half = np.pi / (2 * count)
    centres = half * (2 * jnp.arange(count * half_turns, dtype=dtype) + 1)
    return jnp.stack([centres, jnp.full_like(centres, half)], axis=-1)
