"""The medium, which carries the field from one particle to another.

A public call picks its medium with `medium_of`. The solvers then ask the medium for the coupling
in each form that they need. Lengths are in periods.
"""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain.coupling.axial import Axial
from diffchain.coupling.bloch import BlochSum, PolylogSum, TruncatedSum
from diffchain.coupling.block import Block
from diffchain.coupling.cell import Cell
from diffchain.coupling.cell_sum import CellSum
from diffchain.coupling.chain import Chain
from diffchain.coupling.density import joined_blocks
from diffchain.coupling.geometry import Places, Positions, heights, in_space, separations
from diffchain.coupling.planes import AxialPlanes, Carried, Planes, SpatialPlanes, TruncatedPlanes
from diffchain.coupling.site import Site
from diffchain.coupling.substrate.bloch import SurfaceSum
from diffchain.coupling.substrate.interface import Surface, surface_of
from diffchain.coupling.substrate.points import reflection_between
from diffchain.coupling.substrate.waves import AxialWaves, SurfacePlanes, axial_waves
from diffchain.coupling.translation import translation

Kd = Inexact[Array, ""]
Pairs = Bool[Array | np.ndarray, "rows columns"]
Couplings = Complex[Array, "rows columns n n"]
Transform = Callable[[Array], Array]
# The multipoles [points or 1, particles, n, ...] of some particles, and the particles' places.
Group = tuple[Complex[Array, "..."], Places]


class Medium(eqx.Module):
    """The space around the particles, which couples them and says where they may stand.

    Attributes:
        on_axis: Whether all particles stand on the axis, so that positions are numbers z.
        surface: That of the substrate, if there is one.
        cut_density: How closely the search for poles must sample a branch cut, relatively.
    """

    cut_density: ClassVar[int] = 1

    if TYPE_CHECKING:  # Each is a constant, a field or a property.

        @property
        def on_axis(self) -> bool: ...
        @property
        def surface(self) -> Surface | None: ...

    def branch_points(self, kd: Inexact[Array, "..."]) -> tuple[Inexact[Array, "..."], ...]:
        """The βd > 0 of each light line. The Bloch sum also has a branch point at each −βd."""
        return (kd,)

    def light_line(self, kd: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """The outermost of the `branch_points`, beyond which modes are guided."""
        return kd

    def guides(self, kd: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether any real βd lies outside every light cone."""
        return self.light_line(kd) < math.pi

    def for_half_chain(
        self, site: Site, kd: Kd, scale: Float[Array, " size"], carried: Carried
    ) -> Self:
        """The medium with whatever its `planes` need for a chain of these sites."""
        return self

    def open_orders(self, kd: Inexact[Array, "..."], beta_d: Float[Array, "..."]) -> Array:
        """The last diffraction order that radiates, for each light line on a new first axis."""
        lines = [k.real + way for k in self.branch_points(kd) for way in (-beta_d, beta_d)]
        return jnp.floor(jnp.stack(lines) / math.tau)

    def bloch_sum(self, site: Site, kd: Kd, scale: Float[Array, " size"]) -> BlochSum:
        """The field at a site from a Bloch wave. A lone particle's is a sum of polylogarithms."""
        plain = PolylogSum(site.block, kd, scale) if site.lone else CellSum(site, kd, scale)
        return plain if site.hull is None else TruncatedSum(plain, site)

    def mutual_coupling(self, block: Block, kd: Kd, places: Places) -> Complex[Array, "size size"]:
        """The `coupling` within one group of particles, as one matrix."""
        distinct = ~np.eye(len(places), dtype=bool)
        return joined_blocks(self.coupling(block, kd, places, places, distinct))

    @abc.abstractmethod
    def coupling(
        self, block: Block, kd: Kd, rows: Places, columns: Places, distinct: Pairs
    ) -> Couplings:
        """The field at `rows` of multipoles at `columns`. Only `distinct` ones couple directly."""

    @abc.abstractmethod
    def along_chain(
        self, site: Site, kd: Kd, periods: Float[Array, " periods"], transform: Transform
    ) -> tuple[Array | int, Array, Array]:
        """The coupling within a site, and its transforms over these periods to +z and to −z.

        `transform` is linear, and takes [periods, size, size] to [size, size, any length].
        """

    @abc.abstractmethod
    def planes(self, site: Site) -> Planes:
        """The coupling across the end of a half chain, as a sum of exponentials."""

    @abc.abstractmethod
    def places(self, z: Float[Array, " k"]) -> Places:
        """Put these points of the axis into the form that the medium's positions have."""

    @abc.abstractmethod
    def by_row(self, beta_d: Float[Array, " points"], groups: Sequence[Group]) -> Array:
        """Sum Π·exp(−i·βd·z) over each row of particles along z, as [points, rows · n, ...]."""

    @abc.abstractmethod
    def across(self, kd: Kd, places: Places) -> Float[Array, "rows 2"] | None:
        """The (x, y) of the rows of `by_row`, times k, or None for one row on the axis."""


class HostOnAxis(Medium):
    """A uniform host, with every particle on the axis. Positions are numbers z.

    `tables` may stand in for a block's own, so that one loop can run over several orders m.
    """

    tables: Axial | None = None

    on_axis: ClassVar[bool] = True
    surface: ClassVar[None] = None

    def axial(self, block: Block) -> Axial:
        """The coupling as tables, whose `ports` are the exponentials of the finite solvers."""
        return block.axial if self.tables is None else self.tables

    def coupling(
        self, block: Block, kd: Kd, rows: Places, columns: Places, distinct: Pairs
    ) -> Couplings:
        apart = jnp.where(distinct, separations(rows, columns), 1)
        return jnp.where(distinct[..., None, None], self.axial(block).coupling(kd, apart), 0)

    def along_chain(
        self, site: Site, kd: Kd, periods: Float[Array, " periods"], transform: Transform
    ) -> tuple[int, Array, Array]:
        assert site.lone  # On the axis, cells are solved particle by particle.
        axial = self.axial(site.block)
        forward = transform(axial.coupling(kd, periods))
        return 0, forward, forward * axial.signs[..., None]

    def planes(self, site: Site) -> Planes:
        return AxialPlanes(site) if site.hull is None else TruncatedPlanes(site)

    def places(self, z: Float[Array, " k"]) -> Places:
        return z

    def by_row(self, beta_d: Float[Array, " points"], groups: Sequence[Group]) -> Array:
        def summed(dipoles: Array, places: Places) -> Array:
            if len(dipoles) == 1:
                return jnp.tensordot(_phases(beta_d, places, 2), dipoles[0], 1)
            return (_phases(beta_d, places, dipoles.ndim) * dipoles).sum(1)

        return functools.reduce(operator.add, (summed(*group) for group in groups))

    def across(self, kd: Kd, places: Places) -> None:
        return None


class HostInSpace(Medium):
    """A uniform host, with particles anywhere. Positions are points (x, y, z)."""

    on_axis: ClassVar[bool] = False
    surface: ClassVar[None] = None
    # Across a wide cell a leaky wave's phase turns fast, with zeros all along the cut.
    cut_density: ClassVar[int] = 5

    def coupling(
        self, block: Block, kd: Kd, rows: Places, columns: Places, distinct: Pairs
    ) -> Couplings:
        apart = jnp.where(distinct[..., None], separations(rows, columns), 1)
        return jnp.where(distinct[..., None, None], translation(block, block, kd, apart), 0)

    def along_chain(
        self, site: Site, kd: Kd, periods: Float[Array, " periods"], transform: Transform
    ) -> tuple[Array, Array, Array]:
        block, offsets = site.block, jnp.asarray(site.offsets, kd.dtype)
        apart = separations(offsets, offsets)

        @jax.vmap
        def between(m: Array) -> Array:
            return joined_blocks(translation(block, block, kd, apart.at[..., 2].add(m)))

        own = self.mutual_coupling(block, kd, offsets)[..., None]
        return own, transform(between(periods)), transform(between(-periods))

    def planes(self, site: Site) -> Planes:
        return SpatialPlanes(site)

    def places(self, z: Float[Array, " k"]) -> Places:
        return in_space(z)

    def by_row(self, beta_d: Float[Array, " points"], groups: Sequence[Group]) -> Array:
        each = (_phases(beta_d, places, dipoles.ndim) * dipoles for dipoles, places in groups)
        return jnp.concatenate([jax.lax.collapse(rows, 1, 3) for rows in each], axis=1)

    def across(self, kd: Kd, places: Places) -> Float[Array, "rows 2"]:
        return kd * places[:, :2]


class OverSubstrate(Medium):
    """A host over a planar substrate. Chains without end must lie on the axis.

    A half chain's medium holds its `waves`, from which any coupling along the axis is cheap.
    """

    host: Medium
    ground: Surface
    waves: AxialWaves | None = None

    @property
    def on_axis(self) -> bool:
        return self.host.on_axis

    @property
    def surface(self) -> Surface:
        return self.ground

    def branch_points(self, kd: Inexact[Array, "..."]) -> tuple[Inexact[Array, "..."], ...]:
        return kd, self.ground.index * kd

    def light_line(self, kd: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return jnp.maximum(self.ground.index.real, 1) * kd

    def for_half_chain(
        self, site: Site, kd: Kd, scale: Float[Array, " size"], carried: Carried
    ) -> Self:
        return dataclasses.replace(self, waves=axial_waves(site, self.ground, kd, scale, carried))

    def bloch_sum(self, site: Site, kd: Kd, scale: Float[Array, " size"]) -> BlochSum:
        plain = self.host.bloch_sum(site, kd, scale)
        return SurfaceSum(plain, site, self.ground, self.light_line(kd))

    def coupling(
        self, block: Block, kd: Kd, rows: Places, columns: Places, distinct: Pairs
    ) -> Couplings:
        direct = self.host.coupling(block, kd, rows, columns, distinct)
        if self.waves is None:
            places = in_space(rows)[:, None], in_space(columns)[None]
            return direct + reflection_between(block, block, self.ground, kd, *places)
        apart = jnp.where(distinct, separations(rows, columns), 1)
        others = self.waves.coupling(direct, block.axial.signs, apart)
        return jnp.where(distinct[..., None, None], others, direct + self.waves.own[None, None])

    def along_chain(
        self, site: Site, kd: Kd, periods: Float[Array, " periods"], transform: Transform
    ) -> tuple[Array, Array, Array]:
        offsets = jnp.asarray(site.offsets, kd.dtype)
        # A lone particle's coupling towards −z is the image of that towards +z.
        mirrored = site.lone and self.on_axis
        steps = jnp.concatenate([jnp.zeros(1, kd.dtype), periods] + [-periods] * (not mirrored))
        rows = jax.lax.collapse(self.places(steps)[:, None] + offsets[None], 0, 2)
        distinct = ~np.eye(len(rows), site.count, dtype=bool)
        each = joined_blocks(self.coupling(site.block, kd, rows, offsets, distinct))
        own, forward, backward = jnp.split(
            each.reshape(-1, site.size, site.size), [1, 1 + len(periods)]
        )
        if mirrored:
            backward = forward * np.outer(*[site.block.mirror_signs] * 2)[None]
        return own[0, ..., None], transform(forward), transform(backward)

    def planes(self, site: Site) -> Planes:
        return SurfacePlanes(site, self.waves)

    def places(self, z: Float[Array, " k"]) -> Places:
        return self.host.places(z)

    def by_row(self, beta_d: Float[Array, " points"], groups: Sequence[Group]) -> Array:
        return self.host.by_row(beta_d, groups)

    def across(self, kd: Kd, places: Places) -> Float[Array, "rows 2"] | None:
        return self.host.across(kd, places)


def _phases(beta_d: Float[Array, " points"], places: Places, axes: int) -> Array:
    """The phases exp(−i·βd·z) as [points, particles], padded to this number of `axes`."""
    phases = jnp.exp(-1j * beta_d[:, None] * heights(places)[None])
    return phases.reshape(phases.shape + (1,) * (axes - 2))


_ON_AXIS, _IN_SPACE = HostOnAxis(), HostInSpace()


def medium_of(chain: Chain, positions: Positions | None = None) -> Medium:
    """The medium of a chain, or of a finite chain whose sites have these positions."""
    cells_in_space = isinstance(chain.particle, Cell) and not chain.particle.on_axis
    sites_in_space = positions is not None and positions.ndim == 2
    host = _IN_SPACE if cells_in_space or sites_in_space else _ON_AXIS
    surface = surface_of(chain.substrate, chain.kd)
    return host if surface is None else OverSubstrate(host, surface)
