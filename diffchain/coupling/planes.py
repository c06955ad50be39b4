"""The waves that carry the coupling between a half chain and whatever stands in front of it.

Each node t has `rank` waves, which fall by λ = exp(i·kd − t) in each period.
"""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.products import each_product
from diffchain.coupling.axial import largest_rate, widest_step
from diffchain.coupling.cutoff import excess
from diffchain.coupling.density import as_matrices, density, joined_blocks
from diffchain.coupling.geometry import Places, separations
from diffchain.coupling.site import Site
from diffchain.coupling.translation import translation
from diffchain.special.elementary import exp, log
from diffchain.special.series import geometric_tail

Kd = Float[Array, ""]
Factors = Complex[Array, "nodes _rows _columns"]

# The least node t. The rule resolves a mode only if its distance from the light line is well above.
_SMALLEST = {64: 6e-11, 32: 3e-6}
# The nodes are counted for a gap of this many periods between cells, and serve down to the next.
_USUAL_GAP, _LEAST_GAP = 1 / 30, 1e-3
# In space the density holds from this many periods on, for particles up to half as far apart.
_NEAR_CELLS = 6
# The ring's |λ| leaves a rounding of λ⁻⁵ and an alias of λ²⁰.
_RING, _RING_RADIUS = 20, 0.2
_HALF_STEPS = np.array([[0], [0.5]])


class Nodes(NamedTuple):
    """The rates t in falling order, and their weights. Complex rates come first."""

    t: Inexact[Array, " nodes"]
    weight: Inexact[Array, " nodes"]
    used: Bool[Array, " nodes"] | None = None  # Only nodes that stand for finer ones have this.


class Carried(NamedTuple):
    """The waves exp(i·phase·m) that a half chain carries, to which its nodes may be adapted.

    Attributes:
        phases: Those of its Green's function, either way.
        sizes: How strong each of them is.
        modes: Those of the guided modes that come in, and of the images of those that leave.
        found: Which of the `modes` exist.
    """

    phases: Complex[Array, " waves"]
    sizes: Float[Array, " waves"]
    modes: Complex[Array, " modes"]
    found: Bool[Array, " modes"]


class Taps(NamedTuple):
    """What joins the components of some particles to a half chain's waves, as a product.

    On the axis all particles share their `factors`, and differ by how far the waves `travel`.
    """

    travel: Complex[Array, "groups nodes"]
    factors: Complex[Array, "nodes n rank"]

    @classmethod
    def in_place(cls, factors: Factors) -> "Taps":
        """Take factors that already have rows for every particle."""
        return cls(jnp.ones((1, len(factors)), factors.dtype), factors)

    def dense(self) -> Complex[Array, "nodes rows rank"]:
        """The product, with a row for each component of each particle."""
        # The rows come first, as the solver takes them: XLA is slow to transpose a product.
        product = self.travel[:, None, :, None] * self.factors.swapaxes(0, 1)[None]
        return jax.lax.collapse(product, 0, 2).swapaxes(0, 1)

    def gather(self, waves: Complex[Array, "nodes rank cases"]) -> Complex[Array, "rows cases"]:
        """Sum over the waves, without the `dense` product."""
        return jax.lax.collapse(
            jnp.tensordot(self.travel, each_product(self.factors, waves), 1), 0, 2
        )

    def spread(self, values: Complex[Array, "rows cases"]) -> Complex[Array, "nodes rank cases"]:
        """Sum over the particles' components, without the `dense` product."""
        groups = values.reshape(len(self.travel), -1, values.shape[1])
        return self.factors.mT @ jnp.tensordot(self.travel.T, groups, 1)


class Planes(abc.ABC):
    """The waves of a half chain of one kind of site.

    Attributes:
        rank: The number of waves at each node.
        step: The spacing of the nodes in log t.
        lead: How many sites of a junction's side must count as free particles, so that the other
            side is far enough for these waves.
        has_tail: Whether the last node stands for all slower waves too.
    """

    site: Site
    rank: int
    step: float
    lead: int
    has_tail = True

    @abc.abstractmethod
    def node_count(self, dtype: np.dtype) -> int:
        """The number of nodes in one set."""

    @abc.abstractmethod
    def interleaved_nodes(self, dtype: np.dtype) -> Nodes:
        """Two sets of nodes, half a step apart, on a new first axis."""

    @abc.abstractmethod
    def reaches(self, places: Places) -> Bool[Array, ""]:
        """Whether the waves hold the half chain's coupling, to particles at these places too."""

    @abc.abstractmethod
    def leaving(self, kd: Kd, nodes: Nodes) -> Factors:
        """The waves towards −z that the first site's multipoles make: [nodes, rank, size]."""

    @abc.abstractmethod
    def seen_at(self, kd: Kd, nodes: Nodes, places: Places, near: bool = True) -> Taps:
        """The field of the `leaving` waves at particles before the first site.

        Without `near`, the particles must lie `lead` periods away.
        """

    @abc.abstractmethod
    def sent_from(self, kd: Kd, nodes: Nodes, places: Places) -> Taps:
        """The waves towards +z that particles before the first site make."""

    @abc.abstractmethod
    def entering(self, kd: Kd, nodes: Nodes) -> Factors:
        """The field of the waves towards +z at the first site: [nodes, size, rank]."""

    def unknowns(self, dtype: np.dtype) -> int:
        """The number of waves in one set of nodes."""
        return self.node_count(dtype) * self.rank

    def nodes_for(self, carried: Carried) -> Nodes:
        """Two sets of nodes for a chain that carries these waves, on a new first axis."""
        return self.interleaved_nodes(carried.sizes.dtype)

    def error(self) -> Float[Array, ""] | float:
        """The error that both sets of nodes share."""
        return 0.0

    def finest(self, nodes: Nodes) -> Float[Array, ""]:
        """The least rate t that the waves of these two sets resolve."""
        return nodes.t[0, -1].real

    def fine_nodes(self) -> Nodes | None:
        """The waves that the nodes stand for, as `spread` says, or None if there are no more."""
        return None

    def spread(self, nodes: Nodes, t: Inexact[Array, " rates"]) -> Complex[Array, "rates nodes"]:
        """The share of each node in the wave of each rate `t`, if there are `fine_nodes`."""
        raise NotImplementedError

    def around_poles(
        self, nodes: Nodes, poles: Complex[Array, " k"], found: Bool[Array, " k"]
    ) -> Nodes:
        """Prepend a close pair of nodes at each of the two `poles` in t nearest to the nodes.

        A strongly absorbed wave has such a pole. A pair's opposite weights see only its residue,
        and add what the trapezoid rule misses of it.
        """
        found &= (poles.real > 0) & (jnp.abs(poles) > _SMALLEST[64])
        nearest = jnp.argsort(jnp.where(found, jnp.abs(jnp.angle(poles)), jnp.inf))[:2]
        poles = jnp.where(found[nearest], poles[nearest], jnp.array([1 + 1j, 1 + 2j], poles.dtype))
        way = jnp.where(poles.imag > 0, 2j * math.pi, -2j * math.pi)
        missed = -way * geometric_tail(way * log(poles / nodes.t[0]) / self.step)
        apart = jnp.finfo(poles.dtype).eps ** (1 / 3) * jnp.concatenate([poles, -poles])
        t, weight = jnp.tile(poles, 2) + apart, jnp.tile(found[nearest] * missed, 2) * apart / 2
        return Nodes(jnp.concatenate([t, nodes.t]), jnp.concatenate([weight, nodes.weight]))

    def _count_from(self, largest: float, dtype: np.dtype) -> int:
        return math.ceil(math.log(largest / _SMALLEST[jnp.finfo(dtype).bits]) / self.step) + 1

    def _trapezoid_rules(self, largest: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        t = largest * np.exp(-self.step * (np.arange(count)[None] - _HALF_STEPS))
        weight = self.step * t
        weight[:, -1] /= -math.expm1(-self.step)  # The last node stands for all those beyond it.
        return t, weight


class AxialPlanes(Planes):
    """The block's own waves (t, σ) on the axis, taken at the plane halfway to the missing site."""

    def __init__(self, site: Site) -> None:
        self.site, self.rank, self.lead = site, site.block.rank, 1
        self.step, self.largest = widest_step(site.block.lmax), largest_rate(site.block.lmax)

    def node_count(self, dtype: np.dtype) -> int:
        return self._count_from(self.largest / (1 if self.site.count == 1 else _USUAL_GAP), dtype)

    def interleaved_nodes(self, dtype: np.dtype) -> Nodes:
        parts = self._trapezoid_rules(self.largest, self.node_count(dtype))
        return Nodes(*(jnp.asarray(part, dtype) / self._gap() for part in parts))

    def reaches(self, places: Places) -> Bool[Array, ""]:
        return jnp.asarray(self._gap() >= _LEAST_GAP)

    def leaving(self, kd: Kd, nodes: Nodes) -> Factors:
        return self._taps(kd, nodes, None, way=1, emits=True).dense().mT

    def seen_at(self, kd: Kd, nodes: Nodes, places: Places, near: bool = True) -> Taps:
        return self._taps(kd, nodes, places, way=1, emits=False)

    def sent_from(self, kd: Kd, nodes: Nodes, places: Places) -> Taps:
        return self._taps(kd, nodes, places, way=0, emits=True)

    def entering(self, kd: Kd, nodes: Nodes) -> Factors:
        return self._taps(kd, nodes, None, way=0, emits=False).dense()

    def _taps(self, kd: Kd, nodes: Nodes, places: Places | None, way: int, emits: bool) -> Taps:
        """The taps of the waves to +z (`way` 0) or to −z, at these places or at the first site."""
        ports = self.site.block.axial.ports(kd, nodes.t, nodes.weight)
        plane = self._plane()
        distances = self.site.offsets - plane if places is None else plane - places
        # XLA takes its own exponential once, but would take a sine again for each factor.
        travel = jnp.exp(distances[:, None] * (1j * kd - nodes.t)[None])
        return Taps(travel, ports.emit[way].mT if emits else ports.receive[way])

    def _gap(self) -> Float[Array, ""] | int:
        """The distance from one site's last particle to the next site's first."""
        return 1 if self.site.count == 1 else 1 - jnp.ptp(jax.lax.stop_gradient(self.site.offsets))

    def _plane(self) -> Float[Array, ""]:
        return jnp.min(jax.lax.stop_gradient(self.site.offsets)) - self._gap() / 2


class TruncatedPlanes(AxialPlanes):
    """The waves on the axis, and more that take the `excess` off the coupling across the end.

    These have the highest rates, and so reach no second site. They carry the multipoles of the
    half chain's first particle, or its field. The particle before that must be the chain's own.
    """

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.added = -(-site.block.size // self.rank)
        self.largest *= math.exp(self.step * self.added)

    def _taps(self, kd: Kd, nodes: Nodes, places: Places | None, way: int, emits: bool) -> Taps:
        axial, hull, z = self.site.block.axial, self.site.hull, jnp.asarray(self.site.offsets)
        assert hull is not None
        gap, n = (1 - jnp.ptp(z)).astype(kd.dtype), self.site.block.size
        # Factors of one size keep the pivots meaningful.
        size = jnp.sqrt(1 + abs(jnp.diagonal(jax.lax.stop_gradient(axial.coupling(kd, gap)))))
        if places is None:
            chosen, matrix = jnp.arange(len(z)) == z.argmin(), jnp.diag(size)
        else:
            chosen = abs(places - (z.max() - 1)) < _LEAST_GAP / 2
            taken = excess(axial, kd, gap, hull.at(z.argmin()), hull.at(z.argmax()))
            matrix = -(taken.T if emits else taken * axial.signs) / size[None]
        matrix = jnp.pad(matrix, ((0, 0), (0, -n % self.rank))).reshape(n, self.added, self.rank)
        first = len(nodes.t) - self.node_count(kd.dtype)
        own, (travel, factors) = (
            slice(first, first + self.added),
            super()._taps(kd, nodes, places, way, emits),
        )
        return Taps(
            travel.at[:, own].set(chosen[:, None]), factors.at[own].set(matrix.swapaxes(0, 1))
        )


class SpatialPlanes(Planes):
    """The site's own components as waves, since the density in space has no smaller factors.

    The density holds only some periods away, so a ring of small λ adds what the nearest sites
    lack, as a discrete Fourier series in λ.
    """

    def __init__(self, site: Site) -> None:
        self.site, self.rank, self.lead = site, site.size, _NEAR_CELLS
        self.step = 0.7 * widest_step(site.block.lmax)
        self.largest = largest_rate(site.block.lmax) / _NEAR_CELLS

    def node_count(self, dtype: np.dtype) -> int:
        return _RING + self._count_from(self.largest, dtype)

    def interleaved_nodes(self, dtype: np.dtype) -> Nodes:
        t, weight = self._trapezoid_rules(self.largest, self.node_count(dtype) - _RING)
        ring = 2j * math.pi * (np.arange(_RING) + _HALF_STEPS) / _RING - math.log(_RING_RADIUS)
        t, weight = np.hstack([ring, t]), np.pad(weight, ((0, 0), (_RING, 0)))
        return Nodes(jnp.asarray(t, jnp.result_type(dtype, 1j)), jnp.asarray(weight, dtype))

    def reaches(self, places: Places) -> Bool[Array, ""]:
        own = jnp.asarray(self.site.offsets)
        apart = separations(jnp.concatenate([own, places]), own)
        return (jnp.hypot(apart[..., 0], apart[..., 1]) <= _NEAR_CELLS / 2).all()

    def leaving(self, kd: Kd, nodes: Nodes) -> Factors:
        identity = jnp.eye(self.rank, dtype=nodes.t.dtype)
        return jnp.broadcast_to(identity, (len(nodes.t), *identity.shape))

    def seen_at(self, kd: Kd, nodes: Nodes, places: Places, near: bool = True) -> Taps:
        apart = -separations(places, jnp.asarray(self.site.offsets))
        sign = np.outer(np.tile(self.site.block.parity, len(places)), self.site.parity)
        return Taps.in_place(self._fitted(kd, nodes, apart, near) * sign.astype(np.int8)[None])

    def sent_from(self, kd: Kd, nodes: Nodes, places: Places) -> Taps:
        apart = separations(jnp.asarray(self.site.offsets), places)
        return Taps.in_place(self._fitted(kd, nodes, apart, True).mT)

    def entering(self, kd: Kd, nodes: Nodes) -> Factors:
        return self.leaving(kd, nodes)

    def _fitted(self, kd: Kd, nodes: Nodes, apart: Float[Array, "i j 3"], near: bool) -> Factors:
        """The matrices W for which the coupling m ≥ 0 periods further along +z is Σ W·λᵐ."""
        block, ring, t = self.site.block, nodes.t[:_RING], nodes.t[_RING:]
        far = as_matrices(block, density(block, kd, t, apart, lead=0))
        far *= nodes.weight[_RING:, None, None]
        if not near:
            return jnp.pad(far, ((_RING, 0), (0, 0), (0, 0)))
        m = jnp.arange(_NEAR_CELLS, dtype=kd.dtype)
        exact = jax.vmap(lambda m: translation(block, block, kd, apart.at[..., 2].add(m)))(m)
        lacking = joined_blocks(exact) * exp(-1j * kd * m)[:, None, None]
        lacking -= jnp.tensordot(exp(-jnp.outer(m, t)), far, 1)
        return jnp.concatenate([jnp.tensordot(exp(jnp.outer(ring, m)) / _RING, lacking, 1), far])
