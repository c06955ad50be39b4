"""The field of a Bloch wave on the infinite chain, as a series of cylindrical harmonics."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.checks import warn_if_float32
from diffchain._base.chunks import map_in_chunks
from diffchain._base.jit import jit, jit_static
from diffchain._base.types import Number, NumberList, Points, RealNumber
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.cell import contents
from diffchain.coupling.chain import Chain, check_is_chain, without_cells, without_substrate
from diffchain.coupling.cylinder import cylinder_weights, radial_waves
from diffchain.coupling.geometry import in_space
from diffchain.coupling.translation import dipole_fields, turning
from diffchain.fields.arguments import as_kd, as_points, is_physical, radiating_block
from diffchain.fields.chunks import PAIRS
from diffchain.fields.near import Field, field_or_nan, on_particle, relative_to
from diffchain.particles.arguments import as_finite, check
from diffchain.status import Status, first_failure, frozen_unless


def mode_field(
    chain: Chain,
    beta_d: Number,
    vector: NumberList,
    points: Points,
    *,
    light_line_offset: Number | None = None,
    polarization: Polarization = X,
    m: int | None = None,
    terms: int = 48,
    tolerance: float = 1e-8,
) -> Field:
    """The field of the multipoles `vector`·exp(i·βd·n) on all sites n, by the Hankel series.

    The wave may be guided, lossy or leaky; a leaky one grows away from the axis. At a distance ρ
    from the axis the terms fall as exp(−2πmρ/d), so the series needs about 4.5·d/ρ terms and does
    not converge on the axis.

    Args:
        chain: The chain, for its kd and, where known, the size of its particles. At a
            resonance's complex frequency, its `.vector` gives its field.
        beta_d: One Bloch wavenumber times the period, real or complex.
        vector: The multipoles at site 0, such as one `.vector` of `guided_modes`.
        points: [..., 3] points (x, y, z), in periods.
        light_line_offset: The mode's ±βd − kd, with the sign of Re βd. A light-line mode needs
            it, because βd cannot hold so small a difference.
        polarization: The one that the vector stands for, if it does not hold all components.
        m: The azimuthal order, in place of `polarization`.
        terms: The number of space harmonics on each side of the fundamental.
        tolerance: The largest relative error that counts as OK.

    Returns:
        A `Field`, whose `.error` includes the truncation. A point gets NaN with
        `Status.ON_PARTICLE`, with `Status.TOO_FEW_TERMS` close to the axis, or with
        `Status.INACCURATE` if βd is on the light line to rounding and no offset is given.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> modes = dc.guided_modes(chain)
        >>> points = [[0, 1, 0], [0, 2, 0]]  # One and two periods from the axis.
        >>> field = dc.mode_field(chain, modes.beta_d[0], modes.vector[0], points)
        >>> print(abs(field.electric[:, 0]).round(4))
        [0.1275 0.019 ]
    """
    check_is_chain(chain)
    without_substrate(
        "`mode_field`", chain, "Take `near_field` of the mode on a long finite chain."
    )
    beta_d, vector = as_finite("beta_d", beta_d), as_finite("vector", vector)
    offset = light_line_offset
    if offset is not None:
        offset = as_finite("light_line_offset", offset)
    if beta_d.shape or jnp.shape(0 if offset is None else offset) or chain.particle.shape:
        raise ValueError("`mode_field` takes one mode of one uniform chain. Use vmap for a batch.")
    if vector.ndim != 1:
        raise ValueError(f"`vector` must have one axis, such as shape (2,), not {vector.shape}.")
    each, vectors, offsets = without_cells(chain, "vector", vector[None], None)
    block = radiating_block("vector", vectors.shape[1], each, polarization, m)
    if terms < 1:
        raise ValueError(f"`terms` must be at least 1, not {terms}.")
    kd, points = as_kd(chain.kd, real=False), as_points(points)
    warn_if_float32("mode_field", kd, points)
    if offset is not None:
        check(
            _offset_agrees(kd, beta_d, offset),
            bool,
            "`light_line_offset` must be ±beta_d − kd: take both from the same slot of the modes.",
        )
    size = contents(each.particle)[0].size_parameter
    return _mode_field(kd, size, offsets, beta_d, offset, vectors, points, tolerance, block, terms)


@jit
def _offset_agrees(kd: Array, beta_d: Array, offset: Array) -> Array:
    mismatch = jnp.where(beta_d.real < 0, -beta_d, beta_d) - kd - offset
    return jnp.abs(mismatch) <= 1e3 * jnp.finfo(kd.dtype).eps * (jnp.abs(kd) + jnp.abs(beta_d))


@jit_static("terms")
def _mode_field(
    kd: Inexact[Array, ""],
    size: Float[Array, "..."] | None,
    places: Float[Array, "count ..."] | None,
    beta_d: Inexact[Array, ""],
    offset: Inexact[Array, ""] | None,
    vector: Inexact[Array, "count n"],
    points: Float[Array, "... 3"],
    tolerance: RealNumber,
    block: Block,
    terms: int,
) -> Field:
    valid = is_physical(kd, beta_d, offset, vector, points)
    if offset is not None:
        valid &= _offset_agrees(kd, beta_d, offset)
    kd, beta_d, offset, vector, points = frozen_unless(valid, (kd, beta_d, offset, vector, points))
    axial, radial, uncertainty = _wavenumbers(kd, beta_d, offset, terms)
    scalar = cylinder_weights(block.lmax + 1, axial) * (2 / kd)
    weights = jnp.einsum(
        "ptq,cpqi->ctqi", scalar, jax.vmap(dipole_fields, (None, 0))(block, vector)
    )
    radii = jnp.broadcast_to(0.0 if size is None else (size / kd).real, len(vector))
    centres = in_space(places, 1).astype(points.dtype)
    eps = jnp.finfo(points.dtype).eps

    def row(chunk: Array, weights: Array, radius: Array) -> tuple[Array, ...]:
        waves, rho = _cylinder_waves(kd, chunk, axial, radial, block.lmax + 1)
        sizes = jax.lax.stop_gradient((jnp.abs(waves) * jnp.abs(weights).sum(-1)[None]).sum(-1))
        # The tail is bounded by a geometric series: the terms go as m^(lmax + ½)·exp(−2πmρ).
        ratio = jnp.exp(-2 * jnp.pi * rho) * (1 + 1 / (terms - 0.5)) ** (block.lmax + 0.5)
        tail = jnp.where(ratio < 1, (sizes[:, 0] + sizes[:, -1]) * ratio / (1 - ratio), jnp.inf)
        noise = eps * (16 + jnp.abs(beta_d * chunk[:, 2])) * sizes.sum(1) + sizes @ uncertainty
        nearest = chunk.at[:, 2].add(-jnp.round(chunk[:, 2]))
        hit = on_particle(nearest, radius, jnp.abs(chunk[:, 2]))
        return jnp.tensordot(waves, weights, 2), tail, noise, hit

    def series(chunk: Array) -> tuple[Array, ...]:
        *sums, hit = jax.vmap(row)(chunk[None] - centres[:, None], weights, radii)
        return *(part.sum(0) for part in sums), hit.any(0)

    flat = map_in_chunks(series, points.reshape(-1, 3), max(1, PAIRS // (2 * terms + 1)))
    values, tail, noise, hit = (leaf.reshape(points.shape[:-1] + leaf.shape[1:]) for leaf in flat)
    error = relative_to(values, tail + noise)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (~hit, Status.ON_PARTICLE),
        (relative_to(values, tail) <= tolerance, Status.TOO_FEW_TERMS),
        (error <= tolerance, Status.INACCURATE),
    )
    return field_or_nan(values, status, error)


def _wavenumbers(
    kd: Inexact[Array, ""],
    beta_d: Inexact[Array, ""],
    offset: Inexact[Array, ""] | None,
    terms: int,
) -> tuple[Complex[Array, " terms"], Complex[Array, " terms"], Float[Array, " terms"]]:
    """Each harmonic's β/k, its radial decay rate over k, and that rate's relative error."""
    order = jnp.arange(-terms, terms + 1) - jnp.round(beta_d.real / (2 * jnp.pi))
    theta = beta_d + 2 * jnp.pi * order + 0j
    behind, ahead = theta - kd, theta + kd
    rounding = jnp.full(order.shape, jnp.finfo(kd.dtype).eps * (jnp.abs(kd) + jnp.abs(beta_d)))
    if offset is not None:
        behind = jnp.where((order == 0) & (beta_d.real >= 0), offset, behind)
        ahead = jnp.where((order == 0) & (beta_d.real < 0), -offset, ahead)
        rounding = jnp.where(order == 0, 0, rounding)
    nearest = jnp.minimum(jnp.abs(behind), jnp.abs(ahead))
    uncertainty = jnp.where(nearest == 0, jnp.inf, rounding / nearest)
    behind, ahead = (jnp.where(nearest == 0, 1, side) for side in (behind, ahead))
    # The cuts run up from βd = kd and down from −kd, as those of the lattice sums do.
    radial = jnp.sqrt(1j * behind) * jnp.sqrt(-1j * ahead) / kd
    return theta / kd, radial, jax.lax.stop_gradient(uncertainty)


def _cylinder_waves(
    kd: Inexact[Array, ""],
    u: Float[Array, "points 3"],
    axial: Complex[Array, " terms"],
    radial: Complex[Array, " terms"],
    top: int,
) -> tuple[Complex[Array, "points terms q"], Float[Array, " points"]]:
    """The waves κ^|q|·K_|q|(κρ)·exp(iqφ + iβz) of each harmonic, and ρ in periods."""
    squared = u[:, 0] ** 2 + u[:, 1] ** 2
    on_axis = squared == 0
    rho, kappa = jnp.sqrt(jnp.where(on_axis, 1, squared))[:, None], radial[None]
    around = turning(jax.lax.complex(u[:, 0], u[:, 1]) / rho[:, 0], top)
    along = jnp.exp(1j * kd * axial[None] * u[:, 2:])
    values = radial_waves(top, kappa, kd * rho) * around[:, None] * along[..., None]
    return values, jnp.where(on_axis, 0, rho[:, 0])
