"""The sites at the end of a semi-infinite chain that differ from the rest, or that are driven."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.checks import as_real, known, require
from diffchain._base.jit import jit_static
from diffchain._base.types import RealList
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import keeps_to, stays_in
from diffchain.coupling.cell import AnyParticle, Cell, contents, count_of, offsets_of
from diffchain.coupling.chain import Chain, check_frequency
from diffchain.coupling.cutoff import Hull, has_hull, hull_of
from diffchain.coupling.geometry import clearances, heights, require_room, shifted
from diffchain.coupling.response import check_particle, response
from diffchain.coupling.substrate.interface import surface_of
from diffchain.coupling.substrate.standing import check_clear, placed_on
from diffchain.particles import TMatrix
from diffchain.particles.arguments import warn_at_caller
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.equations import Setup
from diffchain.semi_infinite.half import HalfChain
from diffchain.semi_infinite.scattering import Scene, Side

Sites = TypeVar("Sites", bound=AnyParticle)

# The free particles are solved densely, and this is 1 GB for each copy of their matrix.
MOST_ROWS = 8192
# A mean gap beyond this range, in periods, is more likely a length in nanometres or in metres.
_USUAL_GAPS = 0.02, 20


class Termination(NamedTuple):
    """The particles of the sites 0 … K − 1, which stand before a half chain that begins at K."""

    scene: Scene
    polarizability: Complex[Array, "k n n"]
    valid: Bool[Array, ""]
    hull: Hull | None

    @property
    def sites(self) -> int:
        return self.scene.sides[0].lead

    def setup(
        self,
        rules: Sequence[Discretization],
        amplitudes: Complex[Array, "modes cases"],
        drive: Complex[Array, "sites size"] | None = None,
    ) -> Setup:
        """The end on one rule, under incident modes with these amplitudes at site 0 and a drive."""
        if drive is not None:
            drive = drive.reshape(self.polarizability.shape[:2])
        return Setup(self.scene, tuple(rules), (amplitudes,), self.polarizability, drive, self.hull)


def checked_termination(
    half: HalfChain, end: AnyParticle | None, gaps: RealList | None, driven: int = 0
) -> Termination:
    """The termination that holds the `end`, its `gaps` and the first `driven` sites."""
    block = half.bloch.site.block
    above: Bool[Array, ""] | bool = True
    if end is not None:
        check_free("end", end, block)
        _check_like_the_chain(end, half.chain.particle)
        end, above = beside(half.chain, end)
    gaps = None if gaps is None else as_real("gaps", gaps)
    if gaps is not None and (gaps.ndim != 1 or (end is not None and gaps.shape != end.shape)):
        raise ValueError(
            f"`gaps` must have the shape [K], one for each particle of the end, not "
            f"{list(gaps.shape)}. gaps[j] lies between sites j and j + 1, in periods."
        )
    warn_of_lengths(gaps)
    count = free_sites(half.chain.particle, end, gaps, driven)
    if (rows := count * half.bloch.site.size) > MOST_ROWS:
        raise ValueError(
            f"The end and the drive span {count} sites and need about {rows**2 * 128e-9:.0f} GB. "
            "For a source that far from the end use `infinite_response`, or `finite_response`."
        )
    arguments = half.chain.particle, half.bloch.kd, block, end, gaps
    alpha, positions, hull, (valid, defined, apart, clear, crowding) = _terminate(*arguments, count)
    require(defined, "The polarizability of `end` is NaN.")
    require(apart, "`gaps` must be positive and finite: two particles cannot share a position.")
    require_room(
        clear,
        crowding,
        "Particles of the end overlap: the sum of two radii exceeds their gap, in periods.",
    )
    if end is not None and (closed := above & keeps_to(end, block)) is not True:
        valid &= closed
    origin, period = (jnp.asarray(x, half.bloch.kd.dtype) for x in (count, 1))
    return Termination(Scene((Side(half, origin, period, count),), positions), alpha, valid, hull)


def beside(chain: Chain, sites: Sites) -> tuple[Sites, Bool[Array, ""] | bool]:
    """These particles or cells over the chain's substrate, and whether they lie rightly there."""
    surface = surface_of(chain.substrate, chain.kd)
    placed = cast(Sites, placed_on(sites, surface, chain.kd))
    clear = check_clear(contents(placed)[0], surface)
    return placed, surface is None or clear


def free_sites(
    bulk: AnyParticle, end: AnyParticle | None, gaps: RealList | None, driven: int = 0
) -> int:
    """The number of sites that stand before the half chain."""
    # A shifted site may come close to the next, so that one too is kept out of the half chain. So
    # is one whose coupling to a changed site may be cut off.
    close = isinstance(end, Cell) or (end is not None and any_hull(bulk))
    changed = max(
        0 if end is None else math.prod(end.shape), 0 if gaps is None else jnp.asarray(gaps).size
    )
    return max(driven, changed + (close or gaps is not None))


def check_free(name: str, particles: AnyParticle, block: Block) -> None:
    """Raise unless these [K] particles or cells can stand beside a chain in this block."""
    check_particle(name, particles, "Give it fields of the shape [K].")
    check_frequency(name, particles, jnp.ones(()))
    check_symmetry(name, particles.symmetry, block)
    if particles.lmax > block.lmax:
        raise ValueError(
            f"The `{name}` has multipoles up to degree {particles.lmax}, and the chain only up to "
            f"{block.lmax}. Raise the chain's lmax, or use {name}.truncated({block.lmax})."
        )
    if len(particles.shape) != 1:
        raise ValueError(
            f"`{name}` must have fields of the shape [K], not {list(particles.shape)}."
        )
    warn_of_dipoles(name, particles, block)


def check_symmetry(name: str, symmetry: str, block: Block) -> None:
    """Raise if particles of this symmetry would scatter out of the chain's block."""
    if stays_in(symmetry, block):
        return
    if symmetry == "none":
        raise TypeError(
            f"An `{name}` of TensorParticles, or of T-matrices that mix the orders m, needs a "
            "chain that is solved whole: convert its particle with TensorParticle.isotropic, or "
            'with TMatrix(particle.matrix, symmetry="none").'
        )
    advice = f'convert its particle with TMatrix(particle.matrix, symmetry="{symmetry}")'
    raise TypeError(
        f"The `{name}` stands across the chain, and mixes more orders m than the chain is solved "
        f"for: {'leave `m` out' if block.mixes else advice}."
    )


def warn_of_dipoles(name: str, particles: AnyParticle, block: Block) -> None:
    """Warn of bodies with only dipoles beside a chain of multipoles. Point dipoles may pass."""
    single = contents(particles)[0]
    if block.lmax > 1 and not isinstance(single, TMatrix) and single.size_parameter is not None:
        warn_at_caller(
            f"The `{name}` has only dipoles, but the chain has multipoles up to degree "
            f"{block.lmax}, so even equal particles would reflect. Make it with lmax={block.lmax} "
            "too or, if dipoles are meant, convert it with TMatrix.from_dipoles."
        )


def warn_of_lengths(gaps: RealList | None) -> None:
    """Warn of gaps that are known, and seem not to be in periods."""
    values = None if gaps is None else known(gaps)
    if values is None or not values.size:
        return
    least, most = _USUAL_GAPS
    if 0 < (mean := values.mean()) < least or most < mean < jnp.inf:
        warn_at_caller(
            f"`gaps` are in periods, and these average {mean:.3g} periods. If they are lengths, "
            "divide them by the period."
        )


def _check_like_the_chain(end: AnyParticle, bulk: AnyParticle) -> None:
    own, theirs = (contents(site)[1] for site in (end, bulk))
    if (None if own is None else own.shape[1:]) != (None if theirs is None else theirs.shape):
        raise ValueError(
            "The `end` of a chain of cells must be a Cell with fields [K, P] and positions of the "
            "same shape as the chain's; that of a plain chain cannot be a Cell."
        )


def laid_out(
    sites: AnyParticle, block: Block, count: int, kd: Float[Array, ""]
) -> tuple[Complex[Array, "count p n n"], Float[Array, "count p ..."], Hull]:
    """The response, the offset and the hull of each particle of so many sites."""
    particles, offsets = contents(sites)[0], offsets_of(sites)
    shape, size = (count, count_of(sites)), particles.size_parameter
    alpha = response(particles, block).reshape(-1, shape[1], block.size, block.size)
    hull = hull_of(particles) or Hull.of_spheres(jnp.zeros(shape) if size is None else size)
    return (
        jnp.broadcast_to(alpha, shape + alpha.shape[2:]).astype(jnp.result_type(kd, 1j)),
        jnp.broadcast_to(offsets, shape + offsets.shape[len(sites.shape) + 1 :]).astype(kd.dtype),
        Hull(*(jnp.broadcast_to(x.reshape(-1, shape[1]), shape).astype(kd.dtype) for x in hull)),
    )


def any_hull(*sites: AnyParticle | None) -> bool:
    """Whether the particles of any of these sites know their outlines."""
    return any(has_hull(contents(site)[0]) for site in sites if site is not None)


@jit_static("count")
def _terminate(
    bulk: AnyParticle,
    kd: Array,
    block: Block,
    end: AnyParticle | None,
    gaps: Array | None,
    count: int,
) -> tuple[Array, Array, Hull | None, tuple[Array, Array, Array, Array, Array | None]]:
    parts = plain = laid_out(bulk, block, count + 1, kd)  # The half chain's first site too.
    if end is not None:
        own = laid_out(end, block, end.shape[0], kd)
        parts = jax.tree.map(lambda old, new: old.at[: len(new)].set(new), parts, own)
    spacing = jnp.ones(count, kd.dtype)
    if gaps is not None:
        spacing = spacing.at[: gaps.size].set(gaps.astype(spacing.dtype))
    alpha, offsets, hulls = parts
    hulls, crowding = Hull(*map(jnp.ravel, hulls)), None
    hull = hulls if any_hull(bulk, end) else None
    defined, apart = ~jnp.isnan(alpha).any(), ((spacing > 0) & jnp.isfinite(spacing)).all()

    def places(offsets: Array, spacing: Array) -> Array:
        return shifted(offsets, count - jnp.cumsum(jnp.append(spacing, 0)[::-1])[::-1])

    positions = places(offsets, spacing)
    z = heights(positions)
    free = count * count_of(bulk)
    # Each free particle lies a cell's own gap or more before the half chain.
    clear = placed = (z[:free] <= z[free:].max() - 1 + 1e-9).all()
    if count:
        finite, distinct, roomy, crowding = clearances(
            kd, hulls.size, positions, len(positions), hull
        )
        placed &= finite & distinct
        clear &= (finite & distinct & roomy) | ~apart
    valid = defined & apart & clear
    # Of the layout alone, so that a batch of ends with the same gaps shares the half chain's echo.
    positions = jnp.where(apart & placed, positions, places(plain[1], jnp.ones_like(spacing)))
    alpha = jnp.where(valid, alpha, 0).reshape(-1, *alpha.shape[2:])[:free]
    hull = jax.tree.map(
        lambda x: jnp.where(valid, x[:free], 0), hull if positions.ndim == 1 else None
    )
    return alpha, positions[:free], hull, (valid, defined, apart, clear, crowding)
