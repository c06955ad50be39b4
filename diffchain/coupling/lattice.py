"""The field at one site from all the others, in a Bloch wave."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.checks import as_inexact, require
from diffchain._base.jit import jit_static
from diffchain._base.table import Printed
from diffchain._base.types import NumberArray
from diffchain.coupling.pairs import CROSS, LONGITUDINAL, TRANSVERSE
from diffchain.coupling.spherical import spherical_sums
from diffchain.particles.multipoles import as_lmax
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.special.clausen import clausen, polylogs_on_circle, reduce_angle
from diffchain.special.elementary import exp
from diffchain.special.logarithm import fused_log
from diffchain.special.polylogarithm import log_of_negative, polylogs_of_exp
from diffchain.status import nan_unless

Real = Float[Array, "..."]
Values = Inexact[Array, "..."]


class LatticeSums(Printed, eqx.Module):
    """The sums A_T (`transverse`), A_L (`longitudinal`) and B (`coupling`).

    Attributes:
        spherical: If `lmax` was given, Σ h_p(kd·|n|)·Y_p0(−n)·exp(i·βd·n) over the sites n ≠ 0,
            for p = 0 … 2·lmax on the last axis, as treams defines them. NaN on a light line.
    """

    transverse: Complex[Array, "..."]
    longitudinal: Complex[Array, "..."]
    coupling: Complex[Array, "..."]
    spherical: Complex[Array, "... degrees"] | None = None

    def _batch(self) -> tuple[int, ...]:
        return self.transverse.shape


class Sums(NamedTuple):
    """The three sums, and A_T ± B formed directly: each is finite on one light line."""

    transverse: Values
    longitudinal: Values
    coupling: Values
    plus: Values
    minus: Values


class Phases(NamedTuple):
    """The phases μ = i(kd ∓ βd) of the sites behind and ahead, and log(−μ) on its sheet."""

    mu: Complex[Array, "2 ..."]
    log: Complex[Array, "2 ..."]


def lattice_sums(kd: NumberArray, beta_d: NumberArray, *, lmax: int | None = None) -> LatticeSums:
    """The lattice sums A_T, A_L and B, on the principal sheet.

    On a light line (βd = ±kd, modulo 2π) A_T and B are infinite and A_L is finite. Where two
    light lines meet (kd a multiple of π), B is 0 by symmetry.

    Args:
        kd: The host's wavenumber times the period, real or complex.
        beta_d: The Bloch wavenumber times the period, real or complex. Broadcasts with `kd`.
        lmax: Give the `spherical` sums too, as multipoles up to this degree need them.

    Returns:
        `LatticeSums`: `.transverse`, `.longitudinal`, `.coupling` and, with `lmax`, `.spherical`.

    Example:
        >>> sums = dc.lattice_sums(1.8, 2.5)
        >>> print(f"{sums.transverse:.4f}")  # Outside the light cone it cancels the damping, 2i/3.
        0.3952-0.6667j
    """
    kd, beta_d = as_inexact("kd", kd), as_inexact("beta_d", beta_d)
    check_kd(kd)
    return _lattice_sums(kd, beta_d, None if lmax is None else as_lmax(lmax))


def check_kd(kd: Values) -> None:
    """Raise if a known kd is not positive. Such a kd gives NaN sums when it is traced."""
    require(jnp.real(kd) > 0, "`kd` must be positive: it is 2π · period / wavelength in the host.")


@jit_static("lmax")
def _lattice_sums(kd: Values, beta_d: Values, lmax: int | None) -> LatticeSums:
    dipoles = sums_at(kd, beta_d)[:3]
    if lmax is None:
        return LatticeSums(*dipoles)
    kd, beta_d = jnp.broadcast_arrays(jnp.where(kd.real > 0, kd, jnp.nan), beta_d)
    polylogs, holds = polylogs_at(kd, beta_d, 2 * lmax + 1)
    return LatticeSums(*dipoles, nan_unless(holds[..., None], spherical_sums(kd, polylogs)))


def polylogs_at(
    kd: Values, beta_d: Values, highest: int
) -> tuple[Complex[Array, "orders 2 ..."], Bool[Array, "..."]]:
    """Li_1 … Li_`highest` of both `phases_at`, and where they hold: off the light lines.

    Real arguments need only the Clausen functions.
    """
    mu, log = phases_at(kd, beta_d)
    holds = (mu != 0).all(axis=0)
    if jnp.iscomplexobj(kd) or jnp.iscomplexobj(beta_d):
        return polylogs_of_exp(mu, log, highest, lowest=1), holds
    return polylogs_on_circle(mu.imag, fused_log(jnp.abs(mu.imag) + (mu == 0)), highest), holds


def sums_at(kd: Values, beta_d: Values) -> Sums:
    """The sums at any βd. Real arguments need only the Clausen functions."""
    dtype = jnp.result_type(kd, beta_d)
    kd = jnp.where(kd.real > 0, kd, jnp.nan)
    kd, beta_d = jnp.broadcast_arrays(kd.astype(dtype), beta_d.astype(dtype))
    if jnp.iscomplexobj(kd):
        mu, log = phases_at(kd, beta_d)
        singular = mu == 0
        sums = _complex_sums(kd, mu, jnp.where(singular, 0, log))
        return _with_divergences(sums, singular[0], singular[1])
    behind, turns_behind = reduce_angle(kd, -beta_d)
    ahead, turns_ahead = reduce_angle(kd, beta_d)
    logs = [fused_log(jnp.abs(angle) + (angle == 0)) for angle in (behind, ahead)]
    real = _with_divergences(_real_sums(kd, (behind, ahead), logs), behind == 0, ahead == 0)
    imaginary = _radiation(kd, beta_d, (ahead <= 0) - turns_ahead, turns_behind - (behind <= 0))
    return Sums(*map(jax.lax.complex, real, imaginary))


@jax.jit  # A solver asks for the same points several times, which are then traced once.
def sums_off_light_line(kd: Real, log_offset: Values) -> Sums:
    """The sums at βd = kd + exp(`log_offset`), with the radiation damping added to the diagonal.

    The logarithm resolves the branch point βd = kd to any scale. A real one must put βd outside
    the light cone, where these sums are real. In a complex one they are analytic for
    |Re βd − kd| ≤ π, and the principal sheet is −3π/2 ≤ Im `log_offset` ≤ π/2.
    """
    kd, offset = jnp.broadcast_arrays(kd, exp(log_offset))
    if not jnp.iscomplexobj(offset):
        ahead, _ = reduce_angle(2 * kd.real, offset)
        return _real_sums(kd, (-offset, ahead), (log_offset, jnp.log(jnp.abs(ahead))))
    sums = _complex_sums(kd, *phases_off_light_line(kd, log_offset))
    return Sums(*(value + RADIATION_DAMPING for value in sums))._replace(coupling=sums.coupling)


def phases_at(kd: Values, beta_d: Values) -> Phases:
    """The phases at any βd, on the principal sheet."""
    behind, ahead = (reduce_angle(kd.real, sign * beta_d.real)[0] for sign in (-1, 1))
    decay = jnp.stack([beta_d.imag - kd.imag, -beta_d.imag - kd.imag])
    mu = jax.lax.complex(decay, jnp.stack([behind, ahead]))
    return Phases(mu, log_of_negative(mu))


def phases_off_light_line(kd: Real, log_offset: Complex[Array, "..."]) -> Phases:
    """The phases at βd = kd + exp(`log_offset`)."""
    offset = exp(log_offset)
    other = -1j * mirrored_offset(kd, offset)
    logs = jnp.stack([log_offset + 0.5j * math.pi, log_of_negative(other)])
    return Phases(jnp.stack([-1j * offset, other]), logs)


def mirrored_offset(kd: Real, offset: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Turn the offset βd − kd into −βd − kd, reduced to the first zone."""
    return -jax.lax.complex(reduce_angle(2 * kd, offset.real)[0], offset.imag)


def _complex_sums(kd: Values, mu: Complex[Array, "2 ..."], logs: Complex[Array, "2 ..."]) -> Sums:
    li_1, li_2, li_3 = polylogs_of_exp(mu, logs, lowest=1)
    return _combine(kd, *((li_1[side], 1j * li_2[side], li_3[side]) for side in (0, 1)))


def _real_sums(kd: Real, angles: Sequence[Real], logs: Sequence[Real]) -> Sums:
    sides = (clausen(angle, log) for angle, log in zip(angles, logs, strict=True))
    return _combine(kd, *((first, -second, third) for first, second, third in sides))


def _combine(kd: Values, behind: Sequence[Values], ahead: Sequence[Values]) -> Sums:
    """The sums from (Li_1, i·Li_2, Li_3) over the sites behind and over those ahead."""
    inverse = 1 / kd

    def weigh(coefficients: Sequence[complex], terms: Sequence[Values]) -> Values:
        # With the i moved into the terms the weights are real, so real parts alone will do.
        first, second, third = ((c / i).real for c, i in zip(coefficients, (1, 1j, 1), strict=True))
        total = second * terms[1] + (third * inverse * terms[2] if third else 0)
        return inverse * (inverse * total + (first * terms[0] if first else 0))

    even = [a + b for a, b in zip(behind, ahead, strict=True)]
    odd = [a - b for a, b in zip(behind, ahead, strict=True)]
    along = [g + h for g, h in zip(TRANSVERSE, CROSS, strict=True)]
    against = [g - h for g, h in zip(TRANSVERSE, CROSS, strict=True)]
    return Sums(
        transverse=weigh(TRANSVERSE, even),
        longitudinal=weigh(LONGITUDINAL, even),
        coupling=weigh(CROSS, odd),
        plus=weigh(along, behind) + weigh(against, ahead),
        minus=weigh(against, behind) + weigh(along, ahead),
    )


def _with_divergences(sums: Sums, behind: Array, ahead: Array) -> Sums:
    """Put back the infinite logarithm on the light lines βd = kd (`behind`) and −kd (`ahead`)."""
    return sums._replace(
        transverse=jnp.where(behind | ahead, jnp.inf, sums.transverse),
        coupling=jnp.where(behind != ahead, jnp.where(behind, jnp.inf, -jnp.inf), sums.coupling),
        plus=jnp.where(behind, jnp.inf, sums.plus),
        minus=jnp.where(ahead, jnp.inf, sums.minus),
    )


def _radiation(kd: Real, beta_d: Real, lowest: Real, highest: Real) -> Sums:
    """The imaginary parts: a sum over the open diffraction orders, less the radiation damping."""
    count, inverse = highest - lowest + 1, 1 / kd
    cosine = (beta_d + math.pi * (highest + lowest)) * inverse
    mean_square = cosine**2 + (math.pi**2 / 3) * (count**2 - 1) * inverse**2
    weight = math.pi * count * inverse
    transverse = 0.5 * weight * (1 + mean_square) - RADIATION_DAMPING.imag
    longitudinal = weight * (1 - mean_square) - RADIATION_DAMPING.imag
    coupling = weight * cosine
    return Sums(transverse, longitudinal, coupling, transverse + coupling, transverse - coupling)
