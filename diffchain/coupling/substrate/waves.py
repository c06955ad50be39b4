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
from jaxtyping import Array, Bool, Complex, Float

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

# The path's nodes on each outer arm, which passes the poles of modes, and on each inner one.
_OUTER, _INNER = 288, 80
# The scale that they resolve, over kd, and the error that they leave away from any pole.
_FINEST, _PATH_ERROR = 1e-9, 5e-11
# The most nodes, and the error of the interpolation at which each set has enough.
_NODES, _ENOUGH, _MODE_WEIGHT = 32, (1e-11, 4e-11), 10.0
# How much a wave's own error counts, and its slope and curvature over the room that it has.
_SIDES = np.array([-1, 1], np.int8)
_DIRECTIONS, _ON_ARMS = np.array([1, 1, 1 + 1j, 1 - 1j], np.complex64), 0.1
_TAYLOR = np.array([1, 1, 1e-2])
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
        error: That of the path's rule, beside the pole that each incident mode has among the waves.
    """

    line: Kd
    cuts: Complex[Array, " 2"]
    t: Rates
    own: Complex[Array, "n n"]
    returned: Complex[Array, "rates n n"]
    total: Complex[Array, "rates n n"]
    scale: Float[Array, " size"]
    error: Float[Array, ""]

    def coupling(
        self, direct: Complex[Array, "i j n n"], signs: np.ndarray, apart: Float[Array, "i j"]
    ) -> Complex[Array, "i j n n"]:
        """The coupling over these distances z_n − z_m, which are not 0. `direct` is the host's."""
        travel = exp(jnp.tensordot(abs(apart), 1j * self.line - self.t, 0))
        # Far away the two parts nearly cancel, and only the rule for their sum stays exact.
        far = (abs(apart) > 1)[..., None, None]
        total, returned = (jnp.tensordot(travel, x, 1) for x in (self.total, self.returned))
        forward = jnp.where(far, total, returned)
        flipped = (apart < 0)[..., None, None] & (signs < 0)[None, None]
        return jnp.where(far, 0, direct) + jnp.where(flipped, -forward, forward)


def axial_waves(
    site: Site, surface: Surface, kd: Kd, scale: Float[Array, " size"], carried: Carried
) -> AxialWaves:
    """Compute the waves of a half chain of such sites."""
    block, span = site.block, 2 * site.block.lmax
    both = jnp.stack([kd, surface.index.real * kd])
    inner, line = both.min(), both.max()
    shortest = jnp.minimum(2 * surface.depth / kd, 1 - jnp.ptp(jnp.asarray(site.offsets)))
    longest = jax.lax.stop_gradient(reach(span) / shortest + 2 * line)
    finest = _FINEST * jax.lax.stop_gradient(kd)
    outer, between = (
        graded(finest, longest, _OUTER, 0.2),
        graded(finest, (line - inner) / 2, _INNER, 0.6),
    )
    # Each incident mode has a pole before the first arm, and one beyond the last. Those arms run
    # halfway between their cuts and the poles.
    starts, sides = jax.lax.stop_gradient(jnp.stack([inner, line]))[:, None], _SIDES[:, None]
    poles = -jax.lax.stop_gradient(carried.modes)[None] - starts
    angles = jnp.arctan2(poles.imag, apart := (sides * poles.real) % math.tau)
    steepest = jnp.where(carried.found[None], angles, 0).max(axis=1, initial=0)
    first, last = _SIDES * jnp.tan(math.pi / 4 - jnp.minimum(steepest, 1.1) / 2)
    arms = (inner, first, outer), (inner, 1, between), (line, -1, between), (line, last, outer)
    k = jnp.concatenate([start + (way + 1j) * along for start, way, (along, _) in arms])
    weights = jnp.concatenate([jnp.sign(way) * (way + 1j) * steps for _, way, (_, steps) in arms])

    # A function with such a pole, and no cut, has the integral 0. What the rule gives is its error.
    beside, steps = jax.lax.stop_gradient((k[None] - starts, weights[None]))
    poles = jax.lax.complex(sides * apart, poles.imag)[..., None]
    model = ((steps * exp(1j * beside) * beside)[:, None] / (beside[:, None] - poles) ** 2).sum(-1)
    # A lossy wave is referred to a site before the half chain, where it is larger.
    missed = abs(model) * (1 + 100 * jnp.minimum(abs(poles[..., 0].imag), 1))
    error = _PATH_ERROR + jnp.where(carried.found[None], missed, 0).max(initial=0)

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
        line,
        -1j * (jnp.sort(both) - line),
        rates,
        own,
        weights * returned[:-2],
        weights * total,
        scale,
        error,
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
        """Choose each node and each exact wave where those before leave the largest error."""
        waves, (phases, sizes, modes, found) = jax.lax.stop_gradient((self.waves, carried))
        # A mode's error must vanish, whatever the others' are, since its pole lies among the waves.
        phases, sizes = (
            jnp.append(phases, modes),
            jnp.append(sizes / sizes.max(), found * _MODE_WEIGHT),
        )
        room = abs(jnp.expm1(1j * (phases[None] + waves.line) - waves.cuts[:, None])).min(axis=0)
        points, real = exp(1j * phases), waves.line.dtype

        def one_set(rates: Float[Array, " k"], lean: Float[Array, ""], enough: Array) -> Nodes:
            # On the cuts, and then on the outer arms, where a few nodes keep `spread` small.
            t = (jnp.tile(waves.cuts, 2)[:, None] + jnp.outer(_DIRECTIONS, rates)).ravel()
            nodes = exp(1j * waves.line - t)

            # The error is a product of one factor at the wave λ and one at the wave x. The equation
            # holds the latter's slope too, and a gradient its curvature, so both are kept.
            def choose(factors: tuple[Array, Array], spare: Array) -> tuple[tuple, Nodes]:
                at_nodes, series = factors
                at_points = _TAYLOR.astype(real) @ abs(series)
                node, point = at_nodes.argmax(), at_points.argmax()
                # Nodes beyond those that are needed would only magnify the rounding.
                used = at_nodes[: 2 * len(rates)].max() * at_points[point] > enough
                at_nodes *= abs((nodes - nodes[node]) / (1 - nodes * points[point]))
                over = 1 / (1 - points * nodes[node])
                ratio, slope = (
                    nodes[node] * over * room,
                    (1 - nodes[node] * points[point]) * over**2,
                )
                terms = (points - points[point]) * over, slope * room, slope * room * ratio
                series = jnp.stack(
                    [sum(series[j] * terms[k - j] for j in range(k + 1)) for k in range(3)]
                )
                factors = jax.tree.map(
                    lambda new, old: jnp.where(used, new, old), (at_nodes, series), factors
                )
                return factors, Nodes(jnp.where(used, t[node], spare), phases[point], used)

            series = jnp.pad(
                (sizes * (1 + abs(points)) ** lean / room + 0j)[None], ((0, 2), (0, 0))
            )
            first = (
                jnp.outer(
                    jnp.array([1, 1, _ON_ARMS, _ON_ARMS], real), jnp.minimum(rates, 1)
                ).ravel()
                * abs(nodes) ** lean,
                series,
            )
            return jax.lax.scan(choose, first, 15 + jnp.arange(_NODES, dtype=real) / 4)[1]

        enough = jnp.maximum(jnp.asarray(_ENOUGH, real), jnp.finfo(real).eps)
        return jax.vmap(one_set)(jnp.asarray(_CHOICE, real), jnp.array([0, 0.2], real), enough)

    def error(self) -> Float[Array, ""]:
        return self.waves.error

    def finest(self, nodes: Nodes) -> Float[Array, ""]:
        return _FINEST * self.waves.line / 10

    def fine_nodes(self) -> Nodes:
        return Nodes(self.waves.t, jnp.ones_like(self.waves.t))

    def spread(self, nodes: Nodes, t: Rates) -> Complex[Array, "rates nodes"]:
        """The share of each node in the wave of each rate `t`: Lagrange's rational functions."""
        used = nodes.used
        assert used is not None
        own, points = exp(1j * self.waves.line - nodes.t), exp(1j * nodes.weight)

        def factors(rates: Rates, same: Bool[np.ndarray, "..."] | bool) -> tuple[Array, Array]:
            gaps = jnp.where(same, 1, own[None] * jnp.expm1(nodes.t[None] - rates[:, None]))
            poles = 1 - exp(1j * self.waves.line - rates)[:, None] * points[None]
            return gaps, jnp.where(used[None], gaps / poles, 1).prod(axis=1)

        (gaps, whole), (_, slopes) = (
            factors(t, False),
            factors(nodes.t, np.eye(len(own), dtype=bool)),
        )
        return jnp.where(used[None], whole[:, None] / (gaps * slopes[None]), 0)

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
        if nodes.used is None:
            return Taps(travel, factors)
        shares = self.spread(nodes, waves.t).T[:, None] * travel[None]
        return Taps.in_place(jax.lax.collapse(jnp.tensordot(shares, factors, 1), 1, 3))
