"""What the substrate returns to the axis of one harmonic exp(i·k_z·z), as an integral over k_y.

The integral runs along a ray, which passes between the branch points k_y = ±κ of both media. Here
κ is `across` at k_z, so the result continues to the same sheet as the host's lattice sums.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from diffchain.coupling.substrate.interface import Surface, across
from diffchain.coupling.substrate.paths import reach
from diffchain.coupling.substrate.tables import Scalars
from diffchain.special.elementary import exp, reciprocal, sqrt


def node_count(span: int) -> int:
    """The nodes that a harmonic needs if it may come near a light line."""
    return 104 + 3 * span


def harmonics(
    span: int, surface: Surface, kd: Inexact[Array, ""], beta_d: Complex[Array, "..."], count: int
) -> Scalars:
    """The scalars of the waves that have this phase in a period, for a unit step in that phase.

    The ray has `count` nodes. It needs room, which closes high above the real axis between the
    two light lines.
    """
    # The differences from the light lines are exact, as they are in the host's sums.
    folded = jnp.where(beta_d.real < 0, -beta_d, beta_d).ravel()
    kappa = jnp.stack([across(k, folded) for k in (kd, surface.index * kd)]) / kd
    height = 2 * surface.depth
    y, dy = _ray(*jax.lax.stop_gradient((kappa, height)), reach(span), count)
    a, b = kappa[..., None] * sqrt(1 - (y[None] * reciprocal(kappa)[..., None]) ** 2)
    terms = surface.reflection(a, b) * (dy * reciprocal(a) * exp(1j * a * height))[None]
    moments = jax.lax.scan(lambda each, _: (each * a[None], each.sum(-1)), terms, length=span + 3)[
        1
    ]
    k_z = beta_d.reshape(1, 1, -1) / kd

    # Chebyshev's recurrence for q^ν·cos νφ, with q² = 1 − a².
    def raised(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        lower, own = pair
        return (own, 2 * k_z * own - lower + jnp.pad(lower[2:], ((0, 2), (0, 0), (0, 0)))), lower

    scalars = jax.lax.scan(raised, (moments, k_z * moments), length=span + 1)[1]
    scalars = scalars.transpose(3, 2, 1, 0) * (1j / (math.pi * kd))
    return scalars.reshape(beta_d.shape + scalars.shape[1:])


def _ray(
    kappa: Complex[Array, "2 points"], height: Inexact[Array, ""], decay: float, count: int
) -> tuple[Complex[Array, "points count"], Complex[Array, "points count"]]:
    """The nodes k_y and their weights, by the midpoint rule in u, with k_y = scale·sinh u."""
    angles, sizes = jnp.angle(-1j * kappa) + math.pi / 2, abs(kappa) * abs(height)
    # Where the phase is large, the wave must not grow on its way from the saddle at k_y = 0.
    share = jnp.minimum(sizes[0] / 12, 1)
    lowest = jnp.maximum(angles.max(axis=0) - math.pi, (share * angles[0] - math.pi) / 2)
    highest = jnp.minimum(angles.min(axis=0), (share * angles[0] + (1 - share) * math.pi) / 2)
    angle = (lowest + highest) / 2
    # The substrate's branch point adds only its κ², so a very small κ need not be resolved.
    nearest = jnp.minimum(sizes[0], jnp.maximum(sizes[1], 1e-4))
    scale = jnp.minimum(nearest, jnp.maximum(1, jnp.sqrt(sizes[0]))) / 2
    length = decay / jnp.cos(angle)
    top = jnp.arcsinh(jnp.sqrt(length * (length + 2 * sizes[0])) / scale)[:, None]
    # Beside a light line the range is long. The nodes then crowd at its end, where aʲ peaks.
    x, bend = (
        ((np.arange(count) + 0.5) / count).astype(top.dtype)[None],
        jnp.clip(top / 25 - 0.2, 0, 0.3),
    )
    u, step = top * x * (1 + bend * (1 - x * x)), top * (1 + bend * (1 - 3 * x * x)) / count
    front = (scale * exp(1j * angle) / abs(height))[:, None]
    return front * jnp.sinh(u), front * jnp.cosh(u) * step
