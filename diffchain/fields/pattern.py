"""From the transform of the dipoles, S = Σ Π_n·exp(−ik·r_n), to the far field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain.fields.arguments import six_components
from diffchain.status import Solution, Status, nan_unless

Angles = Float[Array, "..."]


class FarField(Solution):
    """The field far away: E = `amplitude`·exp(ikr)/(kr), and η₀H = r̂ × E.

    Attributes:
        amplitude: The components along θ̂ and φ̂, on the last axis.
        intensity: The power into unit solid angle, |amplitude|²/(4π).
        directivity: The intensity over its mean; 0 if nothing is radiated.
        radiated: The intensity integrated over all directions.
        error: The estimated relative error of `radiated`.
    """

    amplitude: Complex[Array, "... 2"]
    intensity: Float[Array, "..."]
    directivity: Float[Array, "..."]
    radiated: Float[Array, "..."]


def direction(polar: Angles, azimuth: Angles) -> Float[Array, "... 3"]:
    """The unit vector r̂."""
    polar, azimuth = jnp.broadcast_arrays(polar, azimuth)
    sin = jnp.sin(polar)
    return jnp.stack([sin * jnp.cos(azimuth), sin * jnp.sin(azimuth), jnp.cos(polar)], axis=-1)


def wave_basis(polar: Angles, azimuth: Angles) -> Float[Array, "... 2 6"]:
    """(E, η₀H) of the two plane waves along r̂, whose E is θ̂ and φ̂."""
    polar, azimuth = jnp.broadcast_arrays(polar, azimuth)
    cos, sin = jnp.cos(azimuth), jnp.sin(azimuth)
    theta = [jnp.cos(polar) * cos, jnp.cos(polar) * sin, -jnp.sin(polar)]
    phi = [-sin, cos, jnp.zeros_like(cos)]
    waves = jnp.stack([*theta, *phi, *phi, *(-part for part in theta)], axis=-1)
    return waves.reshape(*polar.shape, 2, 6)


def amplitude(
    transform: Inexact[Array, "... n"], polar: Angles, azimuth: Angles, polarization: str
) -> Complex[Array, "... 2"]:
    """By reciprocity, the overlap of the dipoles with each plane wave."""
    basis, dipoles = wave_basis(polar, azimuth), six_components(transform, polarization)
    return (basis[(None,) * (dipoles.ndim + 1 - basis.ndim)] * dipoles[..., None, :]).sum(-1)


def squared_length(vectors: Inexact[Array, "... n"]) -> Float[Array, "..."]:
    """|v|², whose derivatives are right at v = 0 too."""
    return (vectors.real**2 + vectors.imag**2).sum(-1)


def power_per_polar_angle(
    transform: Inexact[Array, "... n"], polar: Angles, polarization: str
) -> Float[Array, "..."]:
    """dP/dθ for dipoles on the z axis. Three azimuths integrate its harmonics exactly."""
    azimuth = jnp.asarray(2 * np.pi / 3 * np.arange(3), polar.dtype)[(None,) * polar.ndim]
    waves = amplitude(transform[..., None, :], polar[..., None], azimuth, polarization)
    density = squared_length(waves).mean(-1)
    return density * jnp.sin(polar)[(None,) * (density.ndim - polar.ndim)] / 2


def far_field_or_nan(
    waves: Complex[Array, "... 2"], radiated: Float[Array, "..."], status: Array, error: Array
) -> FarField:
    """The `FarField` of these amplitudes, whose leading axes are those of `radiated`."""
    squared = squared_length(waves)
    total = radiated.reshape(radiated.shape + (1,) * (squared.ndim - radiated.ndim))
    values = waves, squared / (4 * jnp.pi), squared / jnp.where(total == 0, 1, total), radiated
    return FarField(status, error, *nan_unless(status == Status.OK, values))
