"""A Gaussian beam along +z, as rings of plane waves that each have one βd.

Its plane waves have the amplitude cos θ·exp(−(k·waist·sin θ)²/4) per solid angle. Over a substrate,
those that rise come through it, with its own k and with half of a wide beam's power.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffchain.coupling.block import Block, MirrorBlock
from diffchain.coupling.geometry import Positions, heights, in_space
from diffchain.coupling.medium import Medium
from diffchain.fields.half_spaces import cone_of, incident_waves, ring
from diffchain.fields.pattern import WIDEST, azimuths, direction
from diffchain.fields.quadrature import Panels, adapted_panels, integrate, nodes
from diffchain.special.elementary import exp

Real = Float[Array, "..."]

# The exponent at which the plane waves have sunk to rounding, and to where errors in them are lost.
_ROUNDING, _FAINT = 36, 16
# The most halvings of the worst panel, which hold for a focus some twenty Rayleigh lengths from the
# end, and the error at which they stop.
_SPLITS, _ENOUGH = 40, 1e-10


class GaussianBeam(NamedTuple):
    """A beam of unit power in a medium. Lengths are in periods.

    Attributes:
        focus: Its z on the axis, or its (x, y, z).
        jones: The direction of E at the focus, as a unit vector.
    """

    medium: Medium
    kd: Float[Array, ""]
    waist: Float[Array, ""]
    focus: Float[Array, ""] | Float[Array, " 3"]
    jones: Complex[Array, " 3"]

    @property
    def indices(self) -> Float[Array, " media"]:
        """The refractive index of the host, and of any substrate."""
        return jnp.stack(self.medium.branch_points(self.kd)).real / self.kd

    @property
    def point(self) -> Float[Array, " 3"]:
        """The focus as (x, y, z)."""
        return in_space(self.focus[None])[0]

    def cone(self, angle: Real) -> tuple[Real, Real]:
        """The k_z/k of each angle of the `panels`, and the size of its slope."""
        start = math.pi * (len(self.indices) - 1)
        share = jnp.where(angle > start, 0.5, 1)  # The last half turn stops at k_z = 0.
        k_z, slope = cone_of(self.medium.surface, start + share * (angle - start))
        return k_z, share * slope

    def strength(self, k_z: Float[Array, " rings"]) -> Float[Array, "media rings"]:
        """The amplitude of each medium's plane waves, for unit steps in k_z/k and in azimuth."""
        index = self.indices[:, None]
        across = index**2 - k_z[None] ** 2
        envelope = jnp.exp(-((self.kd * self.waist) ** 2) * jnp.maximum(across, 0) / 4)
        return jnp.where(across > 0, k_z[None] * envelope / jnp.sqrt(index), 0)

    def power(self) -> Float[Array, ""]:
        """The power of the plane waves with that `strength`."""
        rate = (self.kd * self.waist * self.indices) ** 2 / 2
        half = jax.lax.stop_gradient(jnp.minimum(_ROUNDING / rate, 1)) / 2

        def of_medium(rate: Array, half: Array) -> Array:
            panel = jnp.stack([half, half])[None]
            u = nodes(panel)  # 1 − cos θ
            return integrate(panel, (1 - u) ** 2 * jnp.exp(-rate * u * (2 - u)))[0]

        return 2 * math.pi**2 * (self.indices**2 * jax.vmap(of_medium)(rate, half)).mean()

    def missed(self, panels: Panels) -> Float[Array, ""]:
        """The share of the beam's power that passes between the nodes of these panels."""
        k_z, slope = self.cone(nodes(panels).ravel())
        density = 2 * math.pi**2 * (self.strength(k_z) ** 2).mean(0) * slope
        return abs(integrate(panels, density.reshape(len(panels), -1))[0] / self.power() - 1)

    def panels(
        self,
        span: Float[Array, " 2"],
        initial: int,
        response: Callable[[Float[Array, " rings"]], Complex[Array, " rings"]] | None = None,
    ) -> Panels:
        """Make panels that hold from z = `span[0]` to `span[1]`, times a `response` to each βd."""
        beam, span = jax.lax.stop_gradient((self, span))
        aside, index = jnp.hypot(*beam.point[:2]), beam.indices

        def density(angle: Real) -> Real:
            k_z, slope = beam.cone(angle.ravel())
            across = jnp.sqrt(abs(index[:, None] ** 2 - k_z[None] ** 2))
            value = slope * (beam.strength(k_z) * jnp.cos(beam.kd * aside * across)).sum(0)
            value *= exp(1j * beam.kd * jnp.outer(span - beam.point[2], k_z)).sum(0)
            if len(index) > 1:  # The denser medium's rings have a kink at the critical angle.
                beside = k_z**2 - index.min() ** 2
                value *= 1 + beside * jnp.log(abs(beside) + jnp.finfo(k_z.dtype).tiny)
            if response is not None:
                value *= response(beam.kd * k_z)
            return (value.real + value.imag).reshape(angle.shape)

        return adapted_panels(density, len(index), initial, _SPLITS, beam.kd.dtype, _ENOUGH)

    def lights(self, panels: Panels) -> Bool[Array, " panels"]:
        """Which panels hold plane waves that are above rounding."""
        strength = self.strength(self.cone(nodes(panels).ravel())[0]).max(0)
        return (panels[:, 1] > 0) & (
            strength.reshape(len(panels), -1).max(1) > math.exp(-_ROUNDING)
        )

    def resolves(self, places: Positions) -> Bool[Array, ""]:
        """Whether the azimuths of `rings` are enough for the field at these places."""
        surface, index = self.medium.surface, self.indices.max()
        apart = jnp.linalg.norm(in_space(places)[:, :2] - self.point[None, :2], axis=1).max()
        steepest = jnp.minimum(index, 2 * math.sqrt(_FAINT) / (self.kd * self.waist))
        return steepest * (self.kd * apart + (0 if surface is None else 2 * surface.depth)) <= (
            2 * WIDEST
        )

    def rings(
        self, block: Block, angle: Float[Array, " rings"], places: Positions
    ) -> tuple[Float[Array, " rings"], Complex[Array, "rings places n"]]:
        """The βd of the ring at each angle, and its field at these places for a unit step."""
        surface, (k_z, slope) = self.medium.surface, self.cone(angle)
        centred = places.ndim == 1 and not self.focus.ndim
        if surface is None:
            azimuth = azimuths(0 if centred else 2 * WIDEST, block.lmax, k_z.dtype)
            towards = direction(angle[None, :, None] / 2, azimuth[None, None])
            steps = jnp.full(towards.shape[:-1], math.tau / len(azimuth), k_z.dtype)
        else:
            even = isinstance(block, MirrorBlock) and centred
            towards, steps = ring(surface, k_z, block.lmax + WIDEST, even)
            towards *= np.array([-1, 1, 1], np.int8)[None, None, None]  # These waves come in.

        # On the axis one row serves all places.
        rows = self.kd * in_space(places).at[:, 2].set(0)[: 1 if places.ndim == 1 else None]

        def plane_wave(way: Float[Array, " 3"]) -> Complex[Array, "rows n"]:
            field = self.jones - self.jones @ way * way.at[2].add(1) / (1 + way[2])
            return incident_waves(block, surface, way, field, rows)

        waves = jnp.vectorize(plane_wave, signature="(3)->(r,n)")(towards)
        delay = exp(-1j * self.kd * self.indices[:, None, None] * (towards @ self.point))
        weights = steps * delay * (self.strength(k_z) * slope[None])[..., None]
        field = jnp.einsum("mqa,mqarn->qrn", weights / jnp.sqrt(self.power()), waves)
        beta_d = self.kd * k_z
        return beta_d, field * exp(1j * jnp.outer(beta_d, heights(places)))[..., None]
