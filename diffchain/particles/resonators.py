"""Quasi-static models. Radiation damping is added where the particle is made."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from diffchain._base.jit import jit
from diffchain._base.types import RealArray
from diffchain.particles.arguments import (
    as_non_negative,
    as_positive,
    broadcast_apart,
    common_shape,
)
from diffchain.particles.mie import Values, quotient

# Each duplication divides the error by 64 once the axes are alike, which takes a few steps more.
_DUPLICATIONS = 16


class Resonance(NamedTuple):
    """A Lorentz line of one dipole: α(ω) = α(0)·ω₀²/(ω₀² − ω² − iγω), before radiation damping.

    Args:
        frequency: ω₀, in any unit.
        strength: k₀³·α(0), with k₀ the host's wavenumber at ω₀. Radiation alone gives the line a
            quality factor of 3/(2·strength).
        damping: γ, the full width that absorption adds, in the unit of ω₀. None is lossless.

    Example:
        >>> line = dc.Resonance(frequency=1.0, strength=0.01, damping=0.002)
        >>> print(f"{dc.Particle.lorentz(1.0, magnetic=line).inv_alpha_m.imag:.4f}")
        -0.2000
    """

    frequency: RealArray
    strength: RealArray
    damping: RealArray | None = None


def lorentz_inv_alpha(name: str, frequency: Values, line: Resonance | None) -> Values | float:
    """The inverse polarizability a = 1/(k³α) of a `Resonance`; infinite for None."""
    if line is None:
        return jnp.inf
    if not isinstance(line, Resonance):
        raise TypeError(f"`{name}` must be Resonance(frequency, strength, damping) or None.")
    values = {
        "frequency": frequency,
        f"{name}.frequency": as_positive(f"{name}.frequency", line.frequency),
        f"{name}.strength": as_positive(f"{name}.strength", line.strength),
    }
    if line.damping is not None:
        values[f"{name}.damping"] = as_non_negative(f"{name}.damping", line.damping)
    common_shape(**values)
    return _lorentz(*values.values())


@jit
def _lorentz(*values: Values) -> Values:
    omega, centre, strength, *damping = broadcast_apart(*values)
    detuning = (centre - omega) * (centre + omega)
    if damping:
        detuning -= 1j * damping[0] * omega
    return detuning * centre / (strength * omega**3)


@jit
def drude_inv_alpha(*values: Values) -> Values:
    """A Drude sphere's a = (ε + 2)/((ε − 1)·size³), from size, ω, ω_p, ε_∞ and any loss γ."""
    size, omega, plasma, background, *damping = broadcast_apart(*values)
    eps = background - plasma**2 / (omega * (omega + 1j * damping[0] if damping else omega))
    return quotient(eps + 2, (eps - 1) * size**3)


def _depolarization(semi_axes: Float[Array, "3"]) -> Float[Array, "3"]:
    """An ellipsoid's depolarization factors, L_j = (abc/3)·R_D(b², c², a²).

    Carlson's duplication (1995) gives them, and is smooth at equal axes.
    """

    def duplicate(squares: Array, _: None) -> tuple[Array, Array]:
        roots = jnp.sqrt(squares)
        shifted = squares + roots @ jnp.roll(roots, 1)
        return shifted / 4, 1 / (roots * shifted)

    axes = semi_axes / semi_axes.sum()
    squares, terms = jax.lax.scan(duplicate, axes**2, length=_DUPLICATIONS)
    weights = jnp.asarray([0.25**step for step in range(_DUPLICATIONS)], axes.dtype)
    mean = (squares.sum() + 2 * squares) / 5
    return axes.prod() * (weights @ terms + 0.25**_DUPLICATIONS * mean**-1.5 / 3)


def ellipsoid_fraction(
    semi_axes: Float[Array, "3"], permittivity: Inexact[Array, ""], permeability: Inexact[Array, ""]
) -> tuple[Inexact[Array, "6"], Inexact[Array, "6"]]:
    """An ellipsoid's a = N/D as (N, D), along its three axes, electric and then magnetic."""
    contrast = jnp.repeat(jnp.stack([permittivity, permeability]) - 1, 3)
    return 1 + jnp.tile(_depolarization(semi_axes), 2) * contrast, semi_axes.prod() / 3 * contrast
