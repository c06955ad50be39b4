"""The arguments that the field functions share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from diffchain._base.checks import as_inexact, as_real
from diffchain._base.types import Number, Points, RealArray, SitePositions, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, block_of_width, named_block, symmetry_of
from diffchain.coupling.cell import contents
from diffchain.coupling.chain import (
    Chain,
    check_is_chain,
    check_one_substrate,
    check_surface,
    without_cells,
)
from diffchain.coupling.geometry import Places
from diffchain.particles.arguments import as_positive, as_spectral, check, common_shape


def as_kd(kd: Number, *, real: bool = True) -> Inexact[Array, ""]:
    """Check one kd, which must be positive or, unless `real`, may be a resonance's."""
    kd = (as_positive if real else as_spectral)("kd", kd)
    if kd.shape != ():
        raise ValueError(f"`kd` must be one number, not shape {kd.shape}. Use vmap for a batch.")
    return kd


def as_coordinates(name: str, value: RealArray) -> Float[Array, "..."]:
    """Check an array of real, finite numbers."""
    array = as_real(name, value)
    check(array, np.isfinite, f"`{name}` must be finite.")
    return array


def as_points(points: Points) -> Float[Array, "... 3"]:
    """Check an array of points (x, y, z), in periods."""
    points = as_coordinates("points", points)
    if points.shape[-1:] != (3,):
        raise ValueError(f"`points` must have shape [..., 3], not {points.shape}.")
    return points


def as_angles(
    polar: RealArray, azimuth: RealArray
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Check angles in radians that broadcast together, and give them equally many axes."""
    polar, azimuth = as_coordinates("polar", polar), as_coordinates("azimuth", azimuth)
    check(polar, lambda angle: np.abs(angle) <= 2.0001 * np.pi, "`polar` must be in radians.")
    axes = len(common_shape(polar=polar, azimuth=azimuth))
    return polar[(None,) * (axes - polar.ndim)], azimuth[(None,) * (axes - azimuth.ndim)]


def as_site_vectors(name: str, value: SiteVectors) -> Inexact[Array, "sites n"]:
    """Check a drive or dipoles, which hold one vector at each site."""
    array = as_inexact(name, value)
    if array.ndim != 2 or not array.size:
        raise ValueError(
            f"`{name}` must have shape [N, n], such as [N, 2] or [N, 6], not {array.shape}. "
            "Use vmap for a batch."
        )
    check(array, np.isfinite, f"`{name}` is not finite. If a solver made it, read its `.message`.")
    return array


def as_finite_chain(
    chain: Chain,
    dipoles: SiteVectors,
    positions: SitePositions | None,
    polarization: Polarization | None,
    m: int | None,
    *,
    real: bool = True,
) -> tuple[Chain, Inexact[Array, "particles k"], Places | None, Block]:
    """Check a finite chain or cluster, and give each particle of its cells a site."""
    check_is_chain(chain)
    dipoles = as_site_vectors("dipoles", dipoles)
    count = len(dipoles)
    if chain.particle.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"The chain's particles have shape {chain.particle.shape}, but `dipoles` has "
            f"{count} sites."
        )
    if positions is not None:
        positions = as_coordinates("positions", positions)
        if positions.shape not in ((count,), (count, 3)):
            raise ValueError(
                f"`positions` must have shape ({count},) or ({count}, 3) to match `dipoles`, "
                f"not {positions.shape}."
            )
    as_kd(chain.kd, real=real)
    chain, dipoles, positions = without_cells(chain, "dipoles", dipoles, positions)
    check_one_substrate(chain)
    check_surface(chain, contents(chain.particle)[0], positions)
    block = radiating_block("dipoles", dipoles.shape[1], chain, polarization, m)
    return chain, dipoles, positions, block


def radiating_block(
    name: str, width: int, chain: Chain, polarization: Polarization | None, m: int | None
) -> Block:
    """The block of given multipoles. A named block radiates whatever the particle is."""
    block = named_block(
        chain.particle.lmax, polarization, m, symmetry_of(chain.particle, chain.substrate)
    )
    if width == block.size:
        return block
    return block_of_width(
        name, width, chain.particle, polarization, m, chain.substrate, mixed=False
    )


def is_physical(kd: Float[Array, ""], *arrays: Array | None) -> Bool[Array, ""]:
    """Whether kd is positive and every array finite: the checks' flag for traced values."""
    finite = [jnp.isfinite(array).all() for array in (kd, *arrays) if array is not None]
    return (kd.real > 0) & jnp.stack(finite).all()
