"""The waves that carry the coupling across the end of a half chain on a substrate.

The coupling along the axis is an integral over k_z. On a path that rises at 45° from both light
lines, it is a sum of some 500 exponentials, each with a full matrix: too many for unknowns. But a
half chain's equation needs the sums Σ λᵐ·Πₘ only for the waves Πₘ that the chain carries, and
those sums are smooth in λ. So a few nodes λ stand for all, by rational interpolation.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain.coupling.angular import ascending_powers
from diffchain.coupling.geometry import Places
from diffchain.coupling.planes import AxialPlanes, Carried, Kd, Nodes, Taps
from diffchain.coupling.site import Site
from diffchain.coupling.substrate.interface import Surface
from diffchain.coupling.substrate.lines import harmonics, node_count
from diffchain.coupling.substrate.paths import graded, reach
from diffchain.coupling.substrate.points import reflection_between
from diffchain.coupling.substrate.tables import reflected
from diffchain.special.elementary import exp, log

Rates = Complex[Array, " rates"]

# The nodes on each outer and each inner arm of the path, and the scale that they resolve.
_OUTER, _INNER, _FINEST, _BEND = 160, 96, 1e-8, 0.6
# The path's error falls by e for so much of the angle between an arm and an incident mode's pole.
_ANGLE = 0.026
_NODES = 32
# The rates t on each cut among which the nodes are chosen: two interleaved sets.
_CHOICE = np.geomspace(12, 1e-8, 400).reshape(-1, 2).T


class AxialWaves(NamedTuple):
    """The coupling towards +z over a distance z > 0, as Σ matrix·exp((i·line − t)·z).

    Attributes:
        line: The outer light line.
        cuts: The rates t at which the cuts of the two light lines begin.
        own: The reflection of a particle to itself.
        returned: The matrices of the substrate's part, which hold at any distance.
        total: Those with the host's part, which hold from the gap between two sites on.
        scale: The size of the field of each of the site's components, as `wave_scale` gives it.
    """

    line: Kd
    cuts: Complex[Array, " 2"]
    t: Rates
    own: Complex[Array, "n n"]
    returned: Complex[Array, "rates n n"]
    total: Complex[Array, "rates n n"]
    scale: Float[Array, " size"]

    def reflection(
        self, signs: np.ndarray, apart: Float[Array, "i j"]
    ) -> Complex[Array, "i j n n"]:
        """The substrate's part of the coupling over these distances z_n − z_m, which are not 0."""
        travel = exp(jnp.tensordot(abs(apart), 1j * self.line - self.t, 0))
        forward = jnp.tensordot(travel, self.returned, 1)
        return jnp.where((apart < 0)[..., None, None] & (signs < 0)[None, None], -forward, forward)


def axial_waves(site: Site, surface: Surface, kd: Kd, scale: Float[Array, " size"]) -> AxialWaves:
    """Compute the waves of a chain of such sites."""
    block, span = site.block, 2 * site.block.lmax
    both = jnp.stack([kd, surface.index.real * kd])
    inner, line = both.min(), both.max()
    shortest = jnp.minimum(2 * surface.depth / kd, 1 - jnp.ptp(jnp.asarray(site.offsets)))
    longest = jax.lax.stop_gradient(reach(span) / shortest + 2 * line)
    outer, between = (
        graded(_FINEST * jax.lax.stop_gradient(kd), length, count, _BEND)
        for length, count in ((longest, _OUTER), ((line - inner) / 2, _INNER))
    )
    arms = (inner, -1, outer), (inner, 1, between), (line, -1, between), (line, 1, outer)
    k = jnp.concatenate([start + (way + 1j) * along for start, way, (along, _) in arms])
    weights = jnp.concatenate([(1 + 1j * way) * steps for _, way, (_, steps) in arms])

    # The two last points are the light lines, but for a step that keeps their logarithms finite.
    least = 8 * jnp.finfo(kd.dtype).eps * kd
    k = jnp.concatenate([k, both - 1j * _FINEST * kd]) - 1j * least
    returned = reflected(block, block, harmonics(span, surface, kd, k, node_count(span)))
    # The host's density over t is the jump of this function across its cut.
    t = -1j * (k - kd)
    factorials = np.cumprod(np.maximum(np.arange(span + 1.0), 1))[:, None, None]
    terms = ascending_powers(t / kd, span) * (log(-t) / (-math.tau * kd))[:, None]
    total = returned + jnp.tensordot(terms, (block.axial.series / factorials).astype(k.dtype), 1)
    # A straight line adds nothing to the integral. Without it, the nodes nearest to a light line
    # carry as little as the coupling does far away, and their rule may be coarse.
    share = (k[:-2] - k[-2]) / (k[-1] - k[-2] + 1j * _FINEST * kd)
    share = jnp.where(line - inner > 1e-2 * line, share, 0)[:, None, None]
    total = total[:-2] - total[-2:-1] - share * (total[-1:] - total[-2:-1])

    origin, weights = jnp.zeros(3, kd.dtype), weights[:, None, None]
    own = reflection_between(block, block, surface, kd, origin, origin)
    rates = -1j * (k[:-2] + 1j * least - line)
    return AxialWaves(
        line, -1j * (both - line), rates, own, weights * returned[:-2], weights * total, scale
    )


class SurfacePlanes(AxialPlanes):
    """The site's own components as waves, at a few nodes that stand for all `AxialWaves`.

    The `weight` of those nodes holds the phases of the waves for which that is exact.
    """

    has_tail = False

    def __init__(self, site: Site, waves: AxialWaves | None) -> None:
        self.site, self.rank, self.lead, self._waves = site, site.size, 1, waves

    @property
    def waves(self) -> AxialWaves:
        assert self._waves is not None  # A half chain's medium has them.
        return self._waves

    def node_count(self, dtype: np.dtype) -> int:
        return _NODES

    def nodes_for(self, carried: Carried) -> Nodes:
        """Choose each node where the others leave the largest error, and each exact wave too."""
        waves, (phases, weights, modes, found) = jax.lax.stop_gradient((self.waves, carried))
        # A mode's neighbours make its derivatives exact too. Its own error must vanish, whatever
        # the others' are, since its pole lies among the nodes.
        beside = 1e-3 * jnp.outer(np.array([0, 1, -1], np.int8), abs(waves.line + modes))
        phases = jnp.append(phases, modes[None] + beside)
        weights = jnp.append(weights / weights.max(), jnp.tile(found, 3) * 1e4)
        points = exp(1j * phases)

        def one_set(rates: Float[Array, " k"], lean: Float[Array, ""]) -> Nodes:
            t = (waves.cuts[:, None] + rates[None]).ravel()
            nodes = exp(1j * waves.line - t)
            importance = jnp.tile(jnp.minimum(rates, 1), 2)

            def choose(errors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Nodes]:
                node, point = (error.argmax() for error in errors)
                at_nodes = abs((nodes - nodes[node]) / (1 - nodes * points[point]))
                at_points = abs((points - points[point]) / (1 - points * nodes[node]))
                errors = errors[0] * at_nodes, errors[1] * at_points
                return (errors[0] / errors[0].max(), errors[1] / errors[1].max()), Nodes(
                    t[node], phases[point]
                )

            first = importance * (1 + lean * abs(nodes)), weights * (1 + lean * abs(points))
            return jax.lax.scan(choose, first, length=_NODES)[1]

        real = waves.line.dtype
        return jax.vmap(one_set)(jnp.asarray(_CHOICE, real), jnp.array([-0.9, 9], real))

    def error_under(self, modes: Complex[Array, " k"]) -> Float[Array, " k"]:
        """The error of the path beside the pole that each incident mode has among the waves."""
        offset = jax.lax.stop_gradient(-modes - self.waves.line)
        offset = jax.lax.complex(
            abs(offset.real - math.tau * jnp.round(offset.real / math.tau)), offset.imag
        )
        return 2e-11 + jnp.exp((jnp.angle(offset) - math.pi / 4) / _ANGLE)

    def finest(self, nodes: Nodes) -> Float[Array, ""]:
        return _FINEST * self.waves.line / 100

    def fine_nodes(self) -> Nodes:
        return Nodes(self.waves.t, None)

    def spread(self, nodes: Nodes, t: Rates) -> Complex[Array, "rates nodes"]:
        """The share of each node in the wave of each rate `t`: Lagrange's rational functions."""
        assert nodes.weight is not None
        own, points = exp(1j * self.waves.line - nodes.t), exp(1j * nodes.weight)

        def differences(rates: Rates) -> tuple[Array, Array]:
            gaps = own[None] * jnp.expm1(nodes.t[None] - rates[:, None])
            return gaps, 1 - exp(1j * self.waves.line - rates)[:, None] * points[None]

        gaps, poles = differences(t)
        among, own_poles = differences(nodes.t)
        among += jnp.eye(len(own), dtype=own.dtype)
        return (gaps / poles).prod(1)[:, None] / (gaps * (among / own_poles).prod(1)[None])

    def leaving(self, kd: Kd, nodes: Nodes) -> Complex[Array, "nodes size size"]:
        scale = jnp.diag(self.waves.scale).astype(nodes.t.dtype)
        return jnp.broadcast_to(scale, (len(nodes.t), *scale.shape))

    def entering(self, kd: Kd, nodes: Nodes) -> Complex[Array, "nodes size size"]:
        return self.leaving(kd, nodes)

    def _taps(self, kd: Kd, nodes: Nodes, places: Places | None, way: int, emits: bool) -> Taps:
        assert places is not None
        waves, plane = self.waves, self._plane()
        distances = jnp.append(self.site.offsets - plane, plane - places)
        inside, travel = jnp.split(
            exp(jnp.outer(distances, 1j * waves.line - waves.t)), [self.site.count]
        )
        matrices = waves.total.mT if emits else waves.total * self.site.block.axial.signs[None]
        factors = jax.lax.collapse(matrices[:, :, None] * inside.T[:, None, :, None], 2)
        factors /= waves.scale[None, None]
        if nodes.weight is None:
            return Taps(travel, factors)
        shares = self.spread(nodes, waves.t).T[:, None] * travel[None]
        return Taps.in_place(jax.lax.collapse(jnp.tensordot(shares, factors, 1), 1, 3))
