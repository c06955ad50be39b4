"""The Bloch sum between the particles of a cell, as sums of the scalar waves h_p·y_pq.

Two particles more than a quarter period apart across z are summed as space harmonics. For nearer
ones the closest image is taken as it is, and the others, at |z| ≥ 1/2, by their density over t:

    Σ exp((μ − t)·m) over m ≥ 1  is  1/(exp(t − μ) − 1),        μ = i(kd ∓ βd).

The density's value at t = 0 gives Li_1, with the light line's logarithm. The rest is taken by the
trapezoid rule in log t, corrected for the poles at t = μ + 2πi·k, which continues it to any μ.
"""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain.coupling.axial import largest_rate, widest_step
from diffchain.coupling.bloch import (
    BlochSum,
    Matrices,
    Points,
    Sides,
    along_the_axis,
    light_line_frame,
    on_side,
)
from diffchain.coupling.block import Block
from diffchain.coupling.cylinder import cylinder_weights, radial_waves
from diffchain.coupling.density import as_matrices, density, scalar_waves
from diffchain.coupling.geometry import heights, separations
from diffchain.coupling.lattice import Phases, phases_at, phases_off_light_line
from diffchain.coupling.site import Site
from diffchain.coupling.translation import turning
from diffchain.special.polylogarithm import polylogs_of_exp
from diffchain.special.series import geometric_tail

Scalars = Complex[Array, "... count count p q"]

# In periods. From there on each space harmonic is smaller than the last by exp(−π/2) or more.
_WIDE = 0.25
_POLES = np.array([-2, -1, 1, 2])  # Enough up to |Im βd| = 10; k = 0 is taken apart.
# Below this log|βd − kd| nothing changes but the logarithm.
_DEEPEST = -40.0


def _nodes(lmax: int) -> tuple[Float[np.ndarray, " nodes"], float]:
    step, top = 0.6 * widest_step(lmax), math.log(2 * largest_rate(lmax) + 20)
    return np.exp(top - step * np.arange(math.ceil((top + 37) / step))), step


class CellSum(BlochSum):
    """The Bloch sum Λ of a site that is a cell."""

    block: Block
    apart: Float[Array, "count count ..."]  # Of the closest images,
    turns: Float[Array, "count count"]  # which are this many periods from the particles.
    wide: Bool[Array, "count count"]
    near: Scalars
    first: Complex[Array, "2 count count p q"]  # The density at t = 0,
    table: Complex[Array, "2 nodes count count p q"]  # and the rest of it with its weights.
    left: Complex[Array, "n n"]
    logs: Complex[Array, "2 n n"]  # The factor of each light line's logarithm.

    def __init__(self, site: Site, kd: Inexact[Array, ""], scale: Float[Array, " n"]) -> None:
        block, offsets = site.block, jnp.asarray(site.offsets)
        self.kd, self.block, dtype = kd, block, jnp.result_type(kd, 1j)
        apart, own = separations(offsets, offsets), np.eye(site.count, dtype=bool)
        space = apart.ndim == 3
        apart = jnp.where(own[..., None] if space else own, 0, apart)
        # Rounded about a point that no evenly spaced cell falls on.
        self.turns = jnp.round(jax.lax.stop_gradient(apart[..., 2] if space else apart) * 0.999731)
        self.apart = apart.at[..., 2].add(-self.turns) if space else apart - self.turns
        across = jnp.linalg.norm(jax.lax.stop_gradient(apart[..., :2]), axis=-1) if space else 0
        self.wide = jnp.broadcast_to(across > 0.999731 * _WIDE, own.shape)
        near = scalar_waves(
            self.block, kd, jnp.where(own[..., None] if space else own, 1, self.apart)
        )
        self.near = jnp.where(own[..., None, None], 0, near)

        nodes, step = _nodes(block.lmax)
        t = jnp.asarray(np.append(nodes, 0), dtype)
        values = self._density(jnp.stack([t, t]))
        self.first = values[:, -1]
        values = values - self.first[:, None] * jnp.exp(-t).reshape(1, -1, 1, 1, 1, 1)
        self.table = (values * (step * t).reshape(1, -1, 1, 1, 1, 1))[:, :-1]

        which, _ = along_the_axis(block)
        backward = block.magnetic[which]
        z = heights(offsets)
        phases = jnp.exp(1j * kd.real * jnp.outer(z - z[0], 1 - 2 * backward))
        basis, inverse = light_line_frame(block, phases.astype(dtype))
        self.frame, self.unframe = basis * scale[None], inverse / scale[:, None]
        logs = np.zeros((2, site.size, site.size), dtype)
        logs[backward, which, which] = -2
        self.left, self.logs = self.unframe, jnp.asarray(logs) / kd

    @property
    def highest(self) -> float:
        return 8.0

    def _density(self, t: Complex[Array, "2 ..."]) -> Complex[Array, "2 ... count count p q"]:
        """The density of the images behind and of the images ahead, times exp(−t)."""
        space = self.apart.ndim == 3
        apart = jnp.where(self.wide[..., None], 0, self.apart) if space else self.apart
        sign = ((-1) ** np.arange(2 * self.block.lmax + 1)).astype(np.int8)[:, None]
        values = jax.vmap(lambda t, apart: density(self.block, self.kd, t, apart, lead=1))(
            t, jnp.stack([apart, -apart])
        )
        return jnp.stack([values[0], values[1] * sign[(None,) * (values.ndim - 3)]])

    def _by_density(
        self, mu: Complex[Array, "2 points"], log: Complex[Array, "2 points"]
    ) -> Scalars:
        nodes, step = _nodes(self.block.lmax)
        t = jnp.asarray(nodes, mu.real.dtype)[None, None]
        gap = -jnp.expm1(-t) - jnp.exp(-t) * jnp.expm1(mu)[..., None]
        total = jnp.einsum("dxt,dtijpq->xijpq", jnp.exp(mu)[..., None] / gap, self.table)
        li_1 = polylogs_of_exp(mu, log, 1, lowest=1)[0]
        total += jnp.einsum("dx,dijpq->xijpq", li_1, self.first)

        # Each pole's log t, mirrored to the upper half plane if it lies in the lower one.
        others = mu[..., None] + jnp.asarray(2j * math.pi * _POLES, mu.dtype)[None, None]
        upper = jnp.where(log.imag < 0, 1, -1)[..., None]
        way = jnp.concatenate([upper, 0 * upper + np.sign(_POLES)[None, None]], axis=-1)
        logs = jnp.concatenate([log[..., None], jnp.log(-others)], axis=-1)
        phase = jax.lax.complex(math.pi + way * logs.imag, -way * logs.real)
        share = geometric_tail(-math.tau / step * (phase + 1j * way * math.log(nodes[0])))
        poles = jnp.concatenate([mu[..., None], others], axis=-1)
        weight = -2j * math.pi * way * share
        total += jnp.einsum("dxk,dxkijpq->xijpq", weight * jnp.exp(poles), self._density(poles))
        return total - jnp.einsum("dx,dijpq->xijpq", weight.sum(-1), self.first) + self.near[None]

    def _by_harmonics(
        self, mu: Complex[Array, "2 points"], log: Complex[Array, "2 points"]
    ) -> Scalars:
        kd, top, count = self.kd, 2 * self.block.lmax, len(self.wide)
        order = np.arange(-24 - 3 * self.block.lmax, 25 + 3 * self.block.lmax)[None]
        other = order + jnp.round((2 * kd.real - mu.imag.sum(0)) / math.tau)[:, None]
        roots = [
            jnp.where(
                g == 0, jnp.exp(own / 2), jnp.sqrt(jnp.where(g == 0, 1, 2j * math.pi * g - at))
            )
            for g, at, own in zip((order, -other), mu[..., None], log[..., None], strict=True)
        ]
        beta_d = kd + 1j * mu[0, :, None] + math.tau * order
        # Each pair's distance across z is taken once.
        rows, columns = np.triu_indices(count, 1)
        pair = np.zeros((count, count), int)
        pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
        x, y = (jnp.where(self.wide, self.apart[..., axis], 1) for axis in (0, 1))
        rho = jnp.sqrt(x * x + y * y)
        radial = (roots[0] * roots[1] / kd)[..., None]
        waves = radial_waves(top, radial, kd * rho[rows, columns][None, None])[:, :, pair]
        waves *= jnp.exp(1j * beta_d[..., None, None] * self.apart[None, None, ..., 2])[..., None]
        total = jnp.einsum("pxgq,xgijq->xijpq", cylinder_weights(top, beta_d / kd), waves)
        return total * (2 / kd * turning(jax.lax.complex(x, y) / rho, top))[None, :, :, None]

    def _scalars(self, phases: Phases) -> Scalars:
        """The sums of the scalar waves at these phases, with the points flattened."""
        mu, log = (part.reshape(2, -1) for part in phases)
        total = self._by_density(mu, log)
        if self.apart.ndim == 3 and len(self.wide) > 1:
            total = jnp.where(self.wide[None, ..., None, None], self._by_harmonics(mu, log), total)
        shift = jnp.exp((1j * self.kd - mu[0])[:, None, None] * self.turns[None])
        return total * shift[..., None, None]

    def scalars(self, side: Sides, log_offset: Points) -> Scalars:
        """The sums of the scalar waves at a list of charted points, for particles in space."""
        phases, beyond = self._clamped(side, log_offset)
        top, way = 2 * self.block.lmax, side.astype(self.left.dtype)
        # Only K₀ of the harmonic on the light line keeps growing, as half the logarithm.
        weights = (
            jnp.moveaxis(cylinder_weights(top, way), 0, 1) * (-beyond / self.kd)[:, None, None]
        )
        weights = jnp.where((np.arange(2 * top + 1) == top)[None, None], weights, 0)
        along = jnp.exp(1j * self.kd * jnp.tensordot(way, self.apart[..., 2] + self.turns, 0))
        return self._scalars(phases) + along[..., None, None] * weights[:, None, None]

    def _plain(self, phases: Phases) -> Matrices:
        """The Bloch sum L, outside the frame."""
        matrices = as_matrices(self.block, self._scalars(phases))
        return matrices.reshape(phases.mu.shape[1:] + matrices.shape[1:])

    def at(self, beta_d: Inexact[Array, "..."]) -> Matrices:
        return self._framed(phases_at(self.kd, beta_d))

    def _framed(self, phases: Phases) -> Matrices:
        return jnp.einsum("ia,...ab,jb->...ij", self.left, self._plain(phases), self.unframe.conj())

    def _clamped(self, side: Sides, log_offset: Points) -> tuple[Phases, Points]:
        side, log_offset = jnp.broadcast_arrays(side, log_offset)
        deep = log_offset.real < _DEEPEST
        phases = phases_off_light_line(self.kd, jnp.where(deep, _DEEPEST, log_offset))
        return on_side(side, phases), jnp.where(deep, log_offset - _DEEPEST, 0)

    def __call__(self, side: Sides, log_offset: Points) -> Matrices:
        phases, beyond = self._clamped(side, log_offset)
        logs = self.logs[jnp.broadcast_to(side < 0, beyond.shape).astype(int)]
        return self._framed(phases) + beyond[..., None, None] * logs

    def rounding(self, side: Sides, log_offset: Points) -> Float[Array, "... n n"]:
        phases, _ = self._clamped(side, log_offset)
        terms = jnp.abs(self.table).sum((0, 1)) + jnp.abs(self.near) + jnp.abs(self.first).sum(0)
        sizes = jnp.abs(self._plain(phases))
        sizes += jnp.abs(as_matrices(self.block, terms + 0j))[(None,) * (sizes.ndim - 2)]
        sizes *= 4 * jnp.exp(jnp.abs(phases.mu[0].real) / 2)[..., None, None]
        return jnp.einsum("ia,...ab,jb->...ij", jnp.abs(self.left), sizes, jnp.abs(self.unframe))

    def after(self, matrix: Complex[Array, "n n"]) -> Self:
        changed = matrix @ self.left, jnp.einsum("ij,djk->dik", matrix, self.logs)
        return eqx.tree_at(lambda own: (own.left, own.logs), self, changed)
