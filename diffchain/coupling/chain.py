"""Particles on a line."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from diffchain._base.checks import as_inexact, require
from diffchain._base.jit import jit
from diffchain._base.types import NumberArray
from diffchain.coupling.cell import (
    AnyParticle,
    Cell,
    Single,
    check_cell,
    contents,
    count_of,
    one_by_one,
)
from diffchain.coupling.cutoff import Hull, hull_of
from diffchain.coupling.geometry import Places, Positions, crowding_of, require_room
from diffchain.coupling.response import check_particle, is_defined
from diffchain.coupling.substrate.bloch import WIDEST_CONE, least_height
from diffchain.coupling.substrate.interface import Substrate, surface_of
from diffchain.coupling.substrate.points import HIGHEST
from diffchain.coupling.substrate.standing import check_clear, placed_on
from diffchain.particles.arguments import common_shape

__all__ = ["Chain"]


class Chain(eqx.Module):
    """Particles along z, a period d apart, at the host's wavenumber k.

    Args:
        particle: A `Particle`, `TensorParticle`, `TMatrix` or `Cell`: one for every site or, in a
            finite chain, an array with one for each.
        kd: k times d (the symbol x). A complex value is for `resonances` and their fields,
            `mode_matrix` and `determinant`.
        substrate: The `Substrate` under the chain, if any. It mixes the orders m, and leaves the
            mirror plane y = 0, so `polarization` is "x" or "y", as for a standing body.

    Example:
        >>> host = dc.Host()  # Silicon spheres in vacuum, 450 nm apart, at 1550 nm.
        >>> chain = dc.Chain(host.sphere(207, 1550, 3.48), host.kd(450, 1550))
        >>> print(f"{chain.kd:.4f}")
        1.8242
    """

    particle: AnyParticle
    kd: Inexact[Array, "..."]
    substrate: Substrate | None

    def __init__(
        self, particle: AnyParticle, kd: NumberArray, substrate: Substrate | None = None
    ) -> None:
        check_particle("particle", particle, "Write Chain(Particle(inv_alpha_e, inv_alpha_m), kd).")
        if not isinstance(substrate, Substrate | None):
            raise TypeError(
                "`substrate` must be a Substrate(refractive_index, height), not "
                f"{type(substrate).__name__}."
            )
        self.kd, self.substrate = as_inexact("kd", kd), substrate
        self.particle = placed_on(particle, surface_of(substrate, self.kd), self.kd)
        check_chain(self, uniform=particle.shape == ())


def shape_of(chain: Chain) -> tuple[int, ...]:
    """The shape that a chain's particles, its kd and its substrate broadcast to."""
    return common_shape(particle=chain.particle, kd=chain.kd, substrate=chain.substrate)


def check_one_substrate(chain: Chain) -> None:
    """Raise unless the chain has at most one substrate."""
    if chain.substrate is not None and chain.substrate.shape:
        raise ValueError(
            f"This call needs one substrate, but its fields have the shape "
            f"{list(chain.substrate.shape)}. Use jax.vmap for several."
        )


def without_substrate(routine: str, chain: Chain, instead: str) -> None:
    """Refuse a chain on a substrate, for a routine that holds only in a uniform host."""
    if chain.substrate is not None:
        raise NotImplementedError(f"{routine} is not available on a substrate. {instead}")


def check_is_chain(chain: object) -> None:
    """Raise unless this is a `Chain`."""
    if not isinstance(chain, Chain):
        raise TypeError(f"`chain` must be a Chain(particle, kd), not {type(chain).__name__}.")


def without_cells(
    chain: Chain, name: str, vectors: Inexact[Array, "... sites n"], origins: Positions | None
) -> tuple[Chain, Inexact[Array, "... particles k"], Places | None]:
    """Give each particle of a finite chain its own site: the new chain, vectors and positions."""
    (*batch, sites, width), count = vectors.shape, count_of(chain.particle)
    vectors = vectors.reshape(*batch, sites * count, width_of_each(name, width, chain.particle))
    chain, positions = particle_by_particle(chain, origins, sites)
    return chain, vectors, positions


def particle_by_particle(
    chain: Chain, origins: Places | None, sites: int
) -> tuple[Chain, Places | None]:
    """Give each particle of a finite chain its own site: the new chain, and its positions."""
    particles, positions = one_by_one(chain.particle, origins, sites)
    if particles is not chain.particle:
        chain = eqx.tree_at(lambda chain: chain.particle, chain, particles)
    return chain, positions


def width_of_each(name: str, width: int, site: AnyParticle) -> int:
    """The number of components for each particle, in a site's vector of this `width`."""
    if width % (count := count_of(site)):
        raise ValueError(
            f"`{name}` holds the components of a cell's {count} particles in turn, so its last "
            f"axis cannot have the length {width}. Make a source with the chain in place of kd."
        )
    return width // count


def check_frequency(name: str, site: AnyParticle, kd: Inexact[Array, "..."]) -> None:
    """Refuse a particle that was made at a complex frequency, if the chain's is real."""
    if jnp.iscomplexobj(contents(site)[0].size_parameter) and not jnp.iscomplexobj(kd):
        raise TypeError(
            f"The `size_parameter` of `{name}` must be real, since kd is. Loss belongs in the "
            "refractive index, and a complex frequency in `resonances`."
        )


def check_chain(chain: Chain, *, uniform: bool = True) -> Bool[Array, ""]:
    """Whether the chain is physical; raises where the values are known.

    With `uniform`, neighbours are equal and one period apart, so overlap is checked too.
    """
    particle, kd = chain.particle, jnp.real(chain.kd)
    valid = require(
        (kd > 0) & jnp.isfinite(chain.kd),
        "`kd` must be positive and finite: it is 2π · period / wavelength in the host.",
    )
    valid &= require(is_defined(particle), "The particle's polarizability is NaN.")
    check_frequency("particle", particle, chain.kd)
    if uniform or chain.substrate is None:
        valid &= check_surface(chain, *contents(particle))
    if isinstance(particle, Cell):
        return valid & check_cell(particle, kd.min()) if uniform else valid
    if uniform and (hull := hull_of(particle)) is not None:
        crowding = _crowding(kd, hull)
        return valid & require_room(crowding == 0, crowding, "")
    if uniform and particle.size_parameter is not None:
        valid &= require(
            2 * particle.size_parameter.real <= kd * (1 + 4 * jnp.finfo(kd.dtype).eps),
            "The particles overlap: their diameter exceeds the period (2 · size_parameter > kd). "
            + "On a substrate, that of the sphere around a body counts. " * bool(chain.substrate)
            + "For a cluster with `positions` of its own, the period is only their unit: multiply "
            "kd by a factor that makes it a diameter or more, and divide the positions by it.",
        )
    return valid


def check_surface(chain: Chain, particles: Single, places: Places | None) -> Bool[Array, ""]:
    """Whether these particles of a chain, at these places, lie rightly over its substrate."""
    surface = surface_of(chain.substrate, chain.kd)
    if surface is None:
        return check_clear(particles, None)
    level: Array | float = 0.0
    if places is not None:  # They have an axis of their own.
        surface = jax.tree.map(lambda field: field[..., None], surface)
        if places.ndim > 1:
            level = jnp.tensordot(chain.kd, places[:, 0], 0)
    index, highest = surface.given_index, abs(surface.depth).max() + jnp.max(jnp.real(level))
    valid = require(~jnp.isnan(index) & (surface.depth.real > 0), "The substrate holds a NaN.")
    valid &= require(
        2 * highest <= HIGHEST,
        f"The particles may lie at most {HIGHEST / (4 * math.pi):.1f} wavelengths above the "
        "substrate. Its `height` is in periods: divide a length by the period.",
    )
    return valid & check_clear(particles, surface, level)


def check_periodic(chain: Chain) -> Bool[Array, ""] | bool:
    """Whether a chain without end lies within what is known to hold over a substrate."""
    if (substrate := chain.substrate) is None:
        return True
    if chain.particle.symmetry == "none":
        raise NotImplementedError(
            "Over a substrate, a chain without end needs particles on the axis that have the "
            'mirror plane y = 0. State it with TMatrix(matrix, symmetry="mirror"), or solve a '
            "finite chain."
        )
    index, least = substrate.refractive_index, least_height(chain.particle.lmax)
    valid = require(
        (index.imag == 0) & jnp.isfinite(index),
        "Modes, ends and junctions over a metal, a mirror or an absorbing substrate are not "
        "validated. Give the substrate a real refractive index, or solve a finite chain.",
    )
    valid &= require(
        jnp.multiply(*jnp.broadcast_arrays(jnp.maximum(index.real, 1), chain.kd.real))
        < WIDEST_CONE,
        "Over a substrate, a chain without end needs a period below one wavelength, in the host "
        "and in the substrate. Solve a finite chain.",
    )
    return valid & require(
        substrate.height >= least,
        f"At this lmax, a chain without end must lie at least {least} periods above its substrate. "
        "Solve a finite chain.",
    )


@jit
def _crowding(kd: Float[Array, "..."], hull: Hull) -> Int[Array, "..."]:
    kd, *fields = jnp.broadcast_arrays(kd, *hull)
    return crowding_of(kd, 1 + 4 * jnp.finfo(kd.dtype).eps, Hull(*fields), Hull(*fields))
