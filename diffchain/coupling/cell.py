"""Several particles in a period."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from diffchain._base.checks import as_real, require
from diffchain._base.pytree import Pytree
from diffchain._base.types import SitePositions
from diffchain.coupling.cutoff import hull_of
from diffchain.coupling.geometry import Places, Positions, check_geometry, heights, shifted
from diffchain.particles import Particle, TensorParticle, TMatrix
from diffchain.particles.arguments import common_shape
from diffchain.particles.multipoles import ROUND

Single = Particle | TensorParticle | TMatrix


class Cell(Pytree):
    """The particles of one period, which a `Chain` repeats along z.

    A solver's vectors then hold each particle's components in turn. On the axis, round particles
    keep each polarization or order m apart, as one does. With positions in space all components
    couple, even if x and y are 0.

    Args:
        particles: A `Particle`, `TensorParticle` or `TMatrix` with fields [P], or one for all.
            Leading axes describe several cells.
        positions: [P] along z, or [P, 3], in periods. Along z they must span less than one.

    Example:
        >>> dimer = dc.Cell(dc.TMatrix.sphere(0.5, 6.0, lmax=3), [0.0, 0.46])
        >>> dimer.count, dimer.symmetry
        (2, 'axial')
    """

    particles: Single
    positions: Float[Array, "... count"] | Float[Array, "... count 3"]
    on_axis: bool = eqx.field(static=True)

    def __init__(self, particles: Single, positions: SitePositions) -> None:
        check_single("particles", particles, "Give it fields of the shape [P].")
        with jax.ensure_compile_time_eval():  # Fixed positions open a faster finite solver.
            positions = as_real("positions", positions)
        if positions.ndim == 0 or positions.shape[1:] not in ((), (3,)) or not positions.size:
            raise ValueError(
                f"A cell's `positions` must have shape [P] or [P, 3], not {list(positions.shape)}."
            )
        self.on_axis = positions.ndim == 1
        shape = common_shape(particles=particles.shape, positions=positions.shape[:1])
        if shape[-1] != len(positions):
            raise ValueError(f"There are {shape[-1]} particles, but one position.")
        self.particles = broadcast(particles, shape)
        with jax.ensure_compile_time_eval():
            self.positions = jnp.broadcast_to(positions, shape + positions.shape[1:])
        _spans_less_than_a_period(positions)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of cells: () for a single one."""
        return self.particles.shape[:-1]

    @property
    def count(self) -> int:
        """The number of particles in a cell."""
        return self.particles.shape[-1]

    @property
    def lmax(self) -> int:
        """The particles' highest degree."""
        return self.particles.lmax

    @property
    def symmetry(self) -> str:
        """The symmetry of the particles, but at most "axial"; in space it is "none"."""
        own = self.particles.symmetry
        return "none" if not self.on_axis else "axial" if own in ROUND else own

    @property
    def lossless(self) -> bool:
        """Whether the particles are known not to absorb."""
        return self.particles.lossless


AnyParticle = Single | Cell


def check_single(name: str, particle: object, advice: str) -> None:
    """Raise unless this is a particle that is no cell."""
    if not isinstance(particle, Single):
        raise TypeError(
            f"`{name}` must be a Particle, a TensorParticle or a TMatrix, not "
            f"{type(particle).__name__}. {advice}"
        )


def contents(site: AnyParticle) -> tuple[Single, Float[Array, "..."] | None]:
    """The particles of a site, and their positions in a cell or None for a lone particle."""
    return (site.particles, site.positions) if isinstance(site, Cell) else (site, None)


def offsets_of(site: AnyParticle) -> Float[Array | np.ndarray, "..."]:
    """The positions of a site's particles. A lone particle stands at the origin."""
    return site.positions if isinstance(site, Cell) else np.zeros(1, np.float32)


def count_of(site: AnyParticle) -> int:
    """The number of particles in a site."""
    return site.count if isinstance(site, Cell) else 1


def broadcast(particles: Single, shape: tuple[int, ...]) -> Single:
    """The particles with every field of this leading shape, so that `jax.tree.map` can index."""
    size, known = particles.size_parameter, len(particles.shape)

    def grown(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, shape + leaf.shape[known:])

    if size is None:
        return jax.tree.map(grown, particles)
    bare = jax.tree.map(grown, eqx.tree_at(lambda p: p.size_parameter, particles, jnp.zeros(())))
    return eqx.tree_at(lambda p: p.size_parameter, bare, jnp.broadcast_to(size, shape))


def member(sites: AnyParticle, index: Int[Array, ""]) -> AnyParticle:
    """Pick one of an array of particles or cells, which has at most one axis."""

    def pick(leaf: Array) -> Array:
        return leaf[index % len(leaf)] if leaf.ndim else leaf

    if sites.shape:
        return jax.tree.map(pick, sites)
    if isinstance(sites, Cell) or sites.size_parameter is None:
        return sites
    return eqx.tree_at(lambda particle: particle.size_parameter, sites, replace_fn=pick)


def one_by_one(
    sites: AnyParticle, origins: Places | None, count: int
) -> tuple[Single, Places | None]:
    """List the particles of `count` sites at these origins, and each particle's position."""
    particles, offsets = contents(sites)
    if offsets is None:
        return particles, origins

    def listed(leaf: Array) -> Array:
        leaf = leaf if sites.shape else leaf[None]
        return jnp.broadcast_to(leaf, (count, *leaf.shape[1:]))

    origins = jnp.arange(count, dtype=offsets.dtype) if origins is None else origins
    flat = jax.tree.map(lambda leaf: listed(leaf).reshape(-1, *listed(leaf).shape[2:]), particles)
    return flat, shifted(listed(offsets), origins)


def check_cell(cell: AnyParticle, kd: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the particles of one cell, or of a row of cells of one form, are apart."""
    if cell.shape:
        # A particle that reaches beyond the next cell but one also overlaps its own neighbour.
        rows = np.add.outer(np.arange(cell.shape[0]), np.arange(3))
        particles, positions = one_by_one(member(cell, jnp.array(0)), None, 3)
        each = contents(cell)[0]
        sizes, hull = jax.tree.map(
            lambda field: jnp.pad(field, ((0, 2), (0, 0)))[rows].reshape(len(rows), -1),
            (each.size_parameter, hull_of(each)),
        )
        return check_geometry(kd, sizes, positions, particles.shape[0], hull)
    particles, positions = one_by_one(cell, None, 2)
    assert positions is not None
    valid = _spans_less_than_a_period(positions[: len(positions) // 2])
    return valid & check_particles(kd, particles, positions, len(positions))


def check_particles(
    kd: Inexact[Array, ""], particles: Single, positions: Places | None, count: int
) -> Bool[Array, ""]:
    """Whether `count` such particles are apart at these positions; raises where that is known."""
    return check_geometry(kd, particles.size_parameter, positions, count, hull_of(particles))


def _spans_less_than_a_period(positions: Positions) -> Bool[Array, ""]:
    return require(
        jnp.ptp(heights(positions)) < 1,
        "A cell's `positions` are in periods, and must be finite and span less than one along z. "
        "Move a particle by a whole period if need be.",
    )
