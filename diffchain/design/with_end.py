"""A finite chain whose first sites are those of an end."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain._base.types import RealList
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import block_of
from diffchain.coupling.cell import AnyParticle, contents
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import response
from diffchain.particles.multipoles import SYMMETRIES, pack
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.particles.storage import Stored, footing_of
from diffchain.particles.tmatrix import TMatrix
from diffchain.semi_infinite.termination import beside, check_symmetry


def with_end(chain: Chain, end: AnyParticle | None, sites: int) -> Chain:
    """The finite chain with one particle for each site, of which the first are the `end`."""
    particle, count = chain.particle, changed_sites(end, None)
    first = particle if end is None else end
    if end is not None and chain.substrate is not None:
        first = beside(chain, end)[0]
    if _layout(first) != _layout(particle):
        particle, first = _as_tmatrices(particle, first, chain.substrate)

    unknown = np.zeros(contents(particle)[0].shape)

    def joined(*fields: JaxOrNumPy | None) -> JaxOrNumPy:
        # A size that is not known is zero, which overlaps nothing.
        xp = array_module(fields)
        rest, first = (xp.asarray(unknown if field is None else field) for field in fields)
        parts = (first, count), (rest, sites - count)
        return xp.concatenate([xp.broadcast_to(part, (n, *rest.shape)) for part, n in parts])

    particles = jax.tree.map(joined, particle, first, is_leaf=_is_unknown)
    return Chain(particles, chain.kd, chain.substrate)


def _as_tmatrices(particle: AnyParticle, end: AnyParticle, substrate: object) -> list[AnyParticle]:
    """Both particles as T-matrices, with the chain's degrees and the lower symmetry of the two."""
    check_symmetry("end", end.symmetry, block_of(particle, None, None, substrate))
    if any(footing_of(contents(site)[0]) for site in (particle, end)):
        raise ValueError(
            "On a substrate, cylinders, cones and spheroids can be joined only to bodies of the "
            "same lmax and symmetry."
        )
    if end.lmax > (lmax := particle.lmax):
        raise ValueError(
            f"The `end` has multipoles up to degree {end.lmax}, and the chain only up to {lmax}. "
            f"Raise the chain's lmax, or use end.truncated({lmax})."
        )
    block = Block(WHOLE, lmax)
    symmetry = [each for each in SYMMETRIES if each in (particle.symmetry, end.symmetry)][-1]
    # To be joined, both must have an error estimate if one has.
    estimated = any(getattr(contents(x)[0], "error", None) is not None for x in (particle, end))

    def converted(site: AnyParticle) -> AnyParticle:
        each = contents(site)[0]
        left = block.as_waves(RADIATION_DAMPING * response(each, block).mT).mT
        entries = pack(block.as_waves(left.conj()).conj(), lmax, symmetry)
        error = getattr(each, "_body", ()) or (0.0 if estimated else None)
        stored = Stored(entries, lmax, symmetry, False)
        new = TMatrix(stored, size_parameter=each.size_parameter, error=error)
        return eqx.tree_at(lambda own: contents(own)[0], site, new)

    return [converted(particle), converted(end)]


def _is_unknown(field: object) -> bool:
    return field is None


def _layout(particle: PyTree) -> object:
    """The particle's pytree structure. Particles that share it can be joined field by field."""
    return jax.tree.structure(particle, is_leaf=_is_unknown)


def changed_sites(end: AnyParticle | None, gaps: RealList | None) -> int:
    """The number of sites that an end's particles or gaps describe."""
    if end is not None and len(end.shape) > 1:
        raise ValueError(f"`end` must have fields of the shape [K], not {list(end.shape)}.")
    return max(
        0 if end is None else math.prod(end.shape), 0 if gaps is None else np.asarray(gaps).size
    )
