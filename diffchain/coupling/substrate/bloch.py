"""The Bloch sum over a substrate: the host's own, and the space harmonics that the surface returns.

Three harmonics can come near a light line, and are integrated at each βd. The sum of all others is
smooth, and is kept as a Chebyshev series.
"""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain.coupling.bloch import BlochSum, Matrices, Points, Sides
from diffchain.coupling.block import Block
from diffchain.coupling.density import joined_blocks
from diffchain.coupling.site import Site
from diffchain.coupling.substrate.interface import Surface
from diffchain.coupling.substrate.lines import harmonics, node_count
from diffchain.coupling.substrate.paths import reach
from diffchain.coupling.substrate.tables import turn, upright
from diffchain.special.clausen import reduce_angle
from diffchain.special.elementary import exp, log

# The last light line must lie below this βd, so that only the harmonics `_NEAR` can meet it.
WIDEST_CONE, _NEAR = math.tau, np.arange(-1, 2, dtype=np.int8)
# The other harmonics on one side, and the nodes that each of them needs.
_FAR, _FAR_NODES = np.arange(2, 50, dtype=np.int8), 20
_TERMS, _HALF_RANGE = 20, 3.3
# The sum is continuous on a light line, and is taken at least this far from one.
_CLEAR = 1e-13
# The rules' own error, in roundings of an entry.
_ROUNDINGS = 300


def least_height(lmax: int) -> float:
    """The height in periods below which the harmonics that are left out would matter."""
    return math.ceil(80 * reach(2 * lmax) / (2 * math.tau * float(_FAR[-1]))) / 100


class SurfaceSum(BlochSum):
    """The Bloch sum Λ of a site on the axis, over a substrate."""

    plain: BlochSum
    block: Block
    surface: Surface
    line: Inexact[Array, ""]  # The outer light line, about which the chart lies.
    apart: Float[Array, "count count"]
    far: Complex[Array, "chebyshev count count terms j channels"]
    left: Complex[Array, "n n"]
    right: Complex[Array, "n n"]

    def __init__(self, plain: BlochSum, site: Site, surface: Surface, line: Array) -> None:
        self.plain, self.kd, self.frame, self.unframe = plain, plain.kd, plain.frame, plain.unframe
        self.block, self.surface, self.line = site.block, surface, line
        z, dtype = jnp.asarray(site.offsets, line.real.dtype), plain.frame.dtype
        self.apart = z[:, None] - z[None]
        self.left = plain.unframe @ np.kron(np.eye(site.count), turn(site.block)).astype(dtype)
        self.right = self.left.conj().T

        nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
        phases = jnp.asarray(_HALF_RANGE * nodes[:, None] + math.tau * _FAR[None], dtype)
        span = 2 * site.block.lmax
        ahead = harmonics(span, surface, self.kd, phases, _FAR_NODES + span)
        shifts = self._shifts(math.tau * _FAR.astype(z.dtype))
        sums = jnp.einsum("wgab,xgtjc->wxabtjc", jnp.stack([shifts, shifts.conj()]), ahead)
        # The harmonics towards −z mirror those towards +z.
        behind = sums[1, ::-1] * ((-1) ** np.arange(span + 1)).astype(np.int8)[(None,) * 5]
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _TERMS - 1))
        self.far = jnp.tensordot(inverse.astype(dtype), sums[0] + behind, 1)

    @property
    def highest(self) -> float:
        return min(self.plain.highest, 8.0)

    def _shifts(self, phases: Inexact[Array, "..."]) -> Complex[Array, "... count count"]:
        return exp(1j * jnp.tensordot(phases, self.apart, 0))

    def _clear(self, beta_d: Inexact[Array, "..."]) -> Points:
        """βd in the first zone, and off the light lines."""
        real = reduce_angle(beta_d.real, jnp.zeros_like(beta_d.real))[0]
        beta_d = jax.lax.complex(real, beta_d.imag.astype(real.dtype))
        least = max(_CLEAR, 8 * float(jnp.finfo(real.dtype).eps))
        way = jnp.where(real < 0, -1, 1)
        for line in self.kd, self.surface.index * self.kd:
            beta_d += jnp.where(abs(way * beta_d - line) < least, 2 * least * way, 0)
        return beta_d

    def _returned(self, beta_d: Points) -> Matrices:
        """The substrate's part, among the `upright` waves."""
        flat, span = beta_d.ravel(), 2 * self.block.lmax
        phases = flat[:, None] + math.tau * _NEAR[None]
        near = harmonics(span, self.surface, self.kd, phases, node_count(span))
        x = flat / _HALF_RANGE
        first = jnp.ones_like(x), x
        series = jax.lax.scan(
            lambda t, _: ((t[1], 2 * x * t[1] - t[0]), t[0]), first, length=_TERMS
        )[1]
        far = jnp.tensordot(series.T, self.far, 1) * self._shifts(flat)[..., None, None, None]
        scalars = far + (self._shifts(phases)[..., None, None, None] * near[:, :, None, None]).sum(
            1
        )
        entries = joined_blocks(upright(self.block, self.block, math.tau * scalars))
        return entries.reshape(beta_d.shape + entries.shape[1:])

    def at(self, beta_d: Inexact[Array, "..."]) -> Matrices:
        beta_d = self._clear(beta_d)
        returned = jnp.einsum("ia,...ab,bj->...ij", self.left, self._returned(beta_d), self.right)
        return self.plain.at(beta_d) + returned

    def __call__(self, side: Sides, log_offset: Points) -> Matrices:
        return self.at(side * (self.line + exp(log_offset)))

    def rounding(self, side: Sides, log_offset: Points) -> Float[Array, "... n n"]:
        outer = self._clear(self.line + exp(log_offset))
        sizes = _ROUNDINGS * abs(self._returned(side * outer))
        returned = jnp.einsum("ia,...ab,bj->...ij", abs(self.left), sizes, abs(self.right))
        return self.plain.rounding(side, log(outer - self.kd)) + returned

    def after(self, matrix: Complex[Array, "n n"]) -> Self:
        changed = self.plain.after(matrix), matrix @ self.left
        return eqx.tree_at(lambda own: (own.plain, own.left), self, changed)
