"""The part of the βd plane in which poles are sought when there are two light lines.

It is a chain of lenses along the real axis, with their tips on the branch points. No cut enters a
lens, so its poles are those that a wave on the real axis feels. All offsets are from the outer
light line, and describe the upper half of the plane; the lower half is its image.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.special.elementary import log

# A lens is nearly a disc, unless that would be higher than this.
HEIGHT, _WIDEST_ANGLE = 1.8, 1.5
# The shares of the way to the other light line and on from there, which crowd at each line.
_TO_OTHER = 1 / (1 + np.exp(-2.2 * np.sinh(np.linspace(-3.05, 2.5, 44))))
_BEYOND = 1 / (1 + np.exp(-2.2 * np.sinh(np.linspace(-2.5, 0.6, 24))))


class Lenses(NamedTuple):
    """The `spans` from the outer light line to the next image of the inner one, to +βd and −βd."""

    spans: Float[Array, " 2"]

    @property
    def angles(self) -> Float[Array, " 2"]:
        """The angle between the rim of each lens and the real axis, at its tips."""
        return jnp.minimum(2 * jnp.arctan2(2 * HEIGHT, self.spans), _WIDEST_ANGLE)

    def rim(self) -> Complex[Array, "2 n"]:
        """The upper rim in the chart, as `boundary_points` gives that of one light line."""
        first, second = self.spans[:, None], self.spans[::-1, None]
        other = jnp.where(first < 0.99 * math.pi, first, math.pi / 2)
        shares = (share.astype(first.dtype)[None] for share in (_TO_OTHER, _BEYOND / _BEYOND[-1]))
        x = jnp.hstack([other * next(shares), other + (math.pi - other) * next(shares)])
        tips = self.spans / (2 * jnp.tan(self.angles))
        within = x < first
        chord = jnp.where(within, x * (first - x), (x - first) * (first + second - x))
        centre = jnp.where(within, tips[:, None], tips[::-1, None])
        right, left = log(jax.lax.complex(x, chord / (jnp.sqrt(centre**2 + chord) + centre)))
        return jnp.stack([right, left.conj() - 1j * math.pi])

    def under_rim(self, log_offset: Complex[Array, "..."], margin: float) -> Bool[Array, "..."]:
        """Whether points of the chart lie below the `rim`, or within this angle above it."""
        right, left = (jnp.interp(log_offset.real, half.real, half.imag) for half in self.rim())
        return (log_offset.imag < right + margin) & (log_offset.imag > left - margin)


def lenses_of(bloch: BlochMatrix) -> Lenses | None:
    """The lenses of a chain, or None if its medium has one light line."""
    points = bloch.medium.branch_points(bloch.kd)
    if len(points) == 1:
        return None
    behind = jnp.clip(abs(points[1] - points[0]), 1e-9, math.tau - 1e-9)
    return Lenses(jnp.stack([math.tau - behind, behind]))
