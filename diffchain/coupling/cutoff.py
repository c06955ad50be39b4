"""The truncated coupling between bodies on the axis whose circumscribing spheres overlap.

A T-matrix up to the degree L answers evanescent waves rightly only up to a rate of decay near
(0.45·L + 1.8)/R, and between such bodies the steeper ones matter. So their coupling, an integral
over t, stops there. The part beyond is its `excess`, in which each power of 1/r keeps the share
that an incomplete gamma function gives. Only evanescent waves go, so no power is lost or made.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain.coupling.axial import Axial
from diffchain.coupling.density import joined_blocks
from diffchain.particles import Particle, TensorParticle, TMatrix
from diffchain.particles.storage import Body, footing_of

Lengths = Float[JaxOrNumPy, "..."]

# The cutoff's limits: the larger sphere's diameter over the distance between the centres, and the
# gap between the bodies over that sphere's radius.
MOST_OVERLAP, LEAST_GAP = 1.55, 0.25
# The cutoff sets in smoothly while the overlap grows by this much, so that a design can cross it.
_ONSET = 0.05


class Hull(NamedTuple):
    """The room that each particle takes.

    Attributes:
        size: k times the radius R of the sphere around it.
        behind: How far it reaches towards −z, over R.
        ahead: How far it reaches towards +z, over R.
        along: The size of its axis's z component.
        degree: The order that sets its cutoff, or 0 if it takes none.
    """

    size: Inexact[Array, "..."]
    behind: Float[Array, "..."]
    ahead: Float[Array, "..."]
    along: Float[Array, "..."]
    degree: Float[Array, "..."]

    @classmethod
    def of_spheres(cls, size: Inexact[Array, "..."]) -> "Hull":
        one = jnp.ones_like(size.real)
        return cls(size, one, one, one, 0 * one)

    def at(self, index: object) -> "Hull":
        """The hulls at this index of their axes."""
        return Hull(*(field[index] for field in self))


def has_hull(particles: Particle | TensorParticle | TMatrix | None) -> bool:
    """Whether these particles know their outlines, and may use them: not over a substrate."""
    if footing_of(particles):
        return False
    return bool(getattr(particles, "_body", ())) and particles.size_parameter is not None  # type: ignore[union-attr]


def hull_of(particles: Particle | TensorParticle | TMatrix) -> Hull | None:
    """The hulls of these particles, or None unless they know their outlines."""
    return _hull_of(particles.size_parameter, particles._body) if has_hull(particles) else None  # type: ignore[union-attr]


@jax.jit
def _hull_of(size: Inexact[Array, "..."], body: Body) -> Hull:
    outline, degree = jax.lax.stop_gradient((body.outline, body.degree))
    behind, ahead = (
        jnp.asarray(way * outline.farthest(np.array([0.0, 0, way]))[..., 2]) for way in (-1, 1)
    )
    return Hull(size, behind, ahead, abs(jnp.asarray(outline.axis)[..., 2]), degree)


def least_distance(radii: tuple[Lengths, Lengths], contact: Lengths) -> Lengths:
    """How close the centres of two bodies may come, whose surfaces would meet at `contact`."""
    xp = array_module((radii, contact))
    larger = xp.maximum(*radii)
    limit = xp.maximum(2 * larger / MOST_OVERLAP, contact + LEAST_GAP * larger)
    return xp.minimum(radii[0] + radii[1], limit)


def overlap(
    kd: Inexact[Array, ""], distance: Float[Array, "*pairs"], one: Hull, other: Hull
) -> Float[Array, "*pairs"]:
    """How far the cutoff has set in between two particles, from 0 to 1."""
    onset = jnp.clip((((one.size + other.size) / kd).real / distance - 1) / _ONSET, 0, 1)
    return onset**2 * (3 - 2 * onset) * (jnp.minimum(one.degree, other.degree) > 0)


def excess(
    axial: Axial,
    kd: Inexact[Array, ""],
    separation: Float[Array, "*pairs"],
    one: Hull,
    other: Hull,
    distinct: Bool[JaxOrNumPy, "*pairs"] | bool = True,
) -> Complex[Array, "*pairs n n"]:
    """What the cutoff takes from the coupling at the separation z_n − z_m, in periods."""
    separation = jnp.where(distinct, separation, 1)
    weight = overlap(kd, abs(separation), one, other) * distinct
    # The larger body sets the cutoff. Unlike the maximum, this mean has no kink.
    first, second = (jnp.where(weight > 0, (hull.size / kd).real, 1) for hull in (one, other))
    radius = ((first**8 + second**8) / 2) ** 0.125
    rate = (0.45 * jnp.minimum(one.degree, other.degree) + 1.8) / radius
    start = jnp.where(weight > 0, (rate + 1j * kd) * abs(separation), 0)[..., None]
    steps = np.arange(1, np.shape(axial.series)[0], dtype=start.real.dtype)[(None,) * weight.ndim]
    terms = jnp.cumprod(jnp.concatenate([jnp.exp(-start), start / steps], axis=-1), axis=-1)
    return axial.coupling(kd, separation, weight[..., None] * jnp.cumsum(terms, axis=-1))


def excess_between(
    axial: Axial,
    kd: Inexact[Array, ""],
    rows: Float[Array, " count"],
    columns: Float[Array, " count"],
    hull: Hull,
    distinct: Bool[JaxOrNumPy, "count count"] | None = None,
) -> Complex[Array, "count count n n"]:
    """The `excess` between two placings of the same particles. None has any with itself."""
    distinct = ~np.eye(len(rows), dtype=bool) if distinct is None else distinct
    hulls = hull.at(np.s_[:, None]), hull.at(None)
    return excess(axial, kd, rows[:, None] - columns[None], *hulls, distinct)


def mutual_excess(
    axial: Axial, kd: Inexact[Array, ""], places: Float[Array, " count"], hull: Hull
) -> Complex[Array, "size size"]:
    """The `excess` within one group of particles, as one matrix."""
    return joined_blocks(excess_between(axial, kd, places, places, hull))
