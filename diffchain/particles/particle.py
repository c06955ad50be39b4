"""The isotropic particle."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from diffchain._base.checks import as_inexact, known
from diffchain._base.pytree import Pytree
from diffchain._base.types import NumberArray, RealArray
from diffchain.particles import spheres
from diffchain.particles.arguments import (
    as_finite,
    as_non_negative,
    as_positive,
    as_size,
    as_spectral,
    broadcast_apart,
    check,
    common_shape,
    warn_of_gain,
)
from diffchain.particles.mie import mie_inv_alpha
from diffchain.particles.resonators import Resonance, drude_inv_alpha, lorentz_inv_alpha

# By the optical theorem, Im 1/(k³α) = −2/3 for a lossless dipole.
RADIATION_DAMPING = 2j / 3
# α over 6π in place of 4π makes 1/α 1.5 times as large, and the damping i.
NORMALIZATIONS = {"4pi": 1.0, "6pi": 1.5}


class Particle(Pytree):
    """An isotropic particle, given by a = 1/(k³α) without radiation damping.

    A lossless particle has real values, and loss makes Im a < 0. An infinite value switches that
    dipole off. Arrays describe several particles, and the arguments of every constructor broadcast.
    An unphysical argument raises an error; under `jit` or `vmap` it makes that particle NaN.
    Sizes and frequencies may be complex, for `resonances`.

    Args:
        inv_alpha_e: a_e, with α = α_SI/(4πε₀).
        inv_alpha_m: a_m, with α = α_SI/(4π).
        size_parameter: k times the radius, where known, for the overlap check.

    Warns:
        GainWarning: If Im a > 0.

    Example:
        >>> particle = dc.Particle(0.0, jnp.inf)  # An electric dipole at its resonance.
        >>> print(abs(particle.polarizability))
        [1.5 0. ]
    """

    inv_alpha_e: Inexact[Array, "..."]
    inv_alpha_m: Inexact[Array, "..."]
    size_parameter: Inexact[Array, "..."] | None

    lmax: ClassVar[int] = 1
    symmetry: ClassVar[str] = "spherical"

    def __init__(
        self,
        inv_alpha_e: NumberArray,
        inv_alpha_m: NumberArray,
        *,
        size_parameter: NumberArray | None = None,
    ) -> None:
        self.inv_alpha_e = _as_inv_alpha("inv_alpha_e", inv_alpha_e)
        self.inv_alpha_m = _as_inv_alpha("inv_alpha_m", inv_alpha_m)
        self.size_parameter = as_size(size_parameter)
        common_shape(
            inv_alpha_e=self.inv_alpha_e,
            inv_alpha_m=self.inv_alpha_m,
            size_parameter=self.size_parameter,
        )
        real_frequency = not jnp.iscomplexobj(self.size_parameter)
        if real_frequency and (_has_gain(self.inv_alpha_e) or _has_gain(self.inv_alpha_m)):
            warn_of_gain("Im inv_alpha > 0")

    @classmethod
    def imbalanced(
        cls,
        inv_alpha: NumberArray,
        delta: NumberArray = 0.0,
        normalization: Literal["4pi", "6pi"] | str = "4pi",
    ) -> "Particle":
        """The particle with a_e = `inv_alpha` and a_m = a_e + δ.

        Args:
            inv_alpha: a_e, without radiation damping.
            delta: The imbalance δ = a_m − a_e.
            normalization: "4pi" for this library's units. "6pi" for numbers that are 1.5 times
                as large, as the paper quotes them; it applies to `delta` too.

        Returns:
            A `Particle` of unknown size.

        Example:
            >>> print(dc.Particle.imbalanced(-30.0, 1.5, normalization="6pi").inv_alpha)
            [-20. -19.]
        """
        if not isinstance(normalization, str) or normalization not in NORMALIZATIONS:
            raise ValueError(f'`normalization` must be "4pi" or "6pi", not {normalization!r}.')
        inv_alpha, delta = _as_inv_alpha("inv_alpha", inv_alpha), _as_inv_alpha("delta", delta)
        common_shape(inv_alpha=inv_alpha, delta=delta)
        values = inv_alpha, jnp.add(*jnp.broadcast_arrays(inv_alpha, delta))
        if (scale := NORMALIZATIONS[normalization]) == 1:
            return cls(*values)
        # Complex arithmetic would turn an infinity into NaN.
        return cls(*(jnp.where(jnp.isinf(value), value, value / scale) for value in values))

    @classmethod
    def sphere(cls, size_parameter: NumberArray, refractive_index: NumberArray) -> "Particle":
        """The dipoles of a non-magnetic sphere, exactly, from Mie's a₁ and b₁.

        Args:
            size_parameter: The host's wavenumber k times the radius.
            refractive_index: n + iκ relative to the host, with κ > 0 for loss. A real index gives
                a real, lossless particle.

        Returns:
            A `Particle`, which knows its size.

        Example:
            >>> print(dc.Particle.sphere(0.84, 3.48).inv_alpha.round(4))  # a_e and a_m.
            [1.4958 0.4965]
        """
        return cls._mie(spheres.plain(size_parameter, refractive_index))

    @classmethod
    def magnetodielectric_sphere(
        cls, size_parameter: NumberArray, permittivity: NumberArray, permeability: NumberArray = 1.0
    ) -> "Particle":
        """The Mie dipoles of a sphere with any ε and μ. With ε = μ it is balanced at every size.

        Args:
            size_parameter: The host's wavenumber k times the radius.
            permittivity: ε relative to the host. A real value, even a negative one, is lossless.
            permeability: μ relative to the host.

        Returns:
            A `Particle`, which knows its size.

        Example:
            >>> print(dc.Particle.magnetodielectric_sphere(0.84, 3.0, 3.0).inv_alpha.round(4))
            [2.0991 2.0991]
        """
        return cls._mie(spheres.magnetodielectric(size_parameter, permittivity, permeability))

    @classmethod
    def core_shell(
        cls,
        core_size: NumberArray,
        size_parameter: NumberArray,
        core_index: NumberArray,
        shell_index: NumberArray,
    ) -> "Particle":
        """The Mie dipoles of a non-magnetic sphere with one concentric shell.

        Args:
            core_size: The host's wavenumber k times the core's radius.
            size_parameter: k times the outer radius.
            core_index: The core's refractive index, relative to the host.
            shell_index: The shell's refractive index, relative to the host.

        Returns:
            A `Particle`, which knows its size.

        Example:
            >>> print(dc.Particle.core_shell(0.75, 0.84, 3.48, 1.45).inv_alpha.round(4))
            [1.8203 3.0811]
        """
        return cls._mie(spheres.coated(core_size, size_parameter, core_index, shell_index))

    @classmethod
    def _mie(cls, sphere: spheres.MieLayers) -> "Particle":
        return cls(*mie_inv_alpha(*sphere), size_parameter=sphere.size)

    @classmethod
    def lorentz(
        cls,
        frequency: NumberArray,
        *,
        electric: Resonance | None = None,
        magnetic: Resonance | None = None,
    ) -> "Particle":
        """A resonator with a Lorentz line for either dipole or both, in a host without dispersion.

        Args:
            frequency: ω, in the unit of the lines' frequencies. `kd` itself is such a unit.
            electric: The `Resonance` of the electric dipole, or None to switch it off.
            magnetic: The same for the magnetic dipole.

        Returns:
            A `Particle` of unknown size.

        Example:
            >>> line = dc.Resonance(frequency=1.0, strength=0.01)
            >>> particle = dc.Particle.lorentz([0.99, 1.0], electric=line)
            >>> print(abs(particle.polarizability[:, 0]).round(4))  # The peak is 3/2.
            [0.4637 1.5   ]
        """
        if electric is None and magnetic is None:
            raise ValueError("Give a Resonance as `electric`, as `magnetic`, or as both.")
        omega = as_spectral("frequency", frequency)
        lines = {"electric": electric, "magnetic": magnetic}
        values = [as_inexact(name, lorentz_inv_alpha(name, omega, lines[name])) for name in lines]
        # A line is passive, though below the real axis Im a would be taken for gain.
        passive = cls(*(value.real for value in values))
        return eqx.tree_at(lambda own: [own.inv_alpha_e, own.inv_alpha_m], passive, values)

    @classmethod
    def drude(
        cls,
        size_parameter: NumberArray,
        frequency: NumberArray,
        plasma_frequency: RealArray,
        damping: RealArray | None = None,
        *,
        background: NumberArray = 1.0,
    ) -> "Particle":
        """A small metal sphere with ε = ε_∞ − ω_p²/(ω² + iγω): quasi-static, and electric only.

        In a host of index n, pass ω_p/n and ε_∞/n². For a sphere that is not small, pass this ε to
        `magnetodielectric_sphere`.

        Args:
            size_parameter: The host's wavenumber k at this frequency, times the radius.
            frequency: ω, in any unit.
            plasma_frequency: ω_p, in the same unit.
            damping: γ, in the same unit. None is lossless.
            background: ε_∞.

        Returns:
            A `Particle`, which knows its size.

        Example:
            >>> metal = dc.Particle.drude(0.1, [0.57, 0.58], plasma_frequency=1.0)
            >>> print(metal.inv_alpha_e.round(2))  # It passes zero at the plasmon, ω_p/√3.
            [25.3 -9.2]
        """
        values = {
            "size_parameter": as_spectral("size_parameter", size_parameter),
            "frequency": as_spectral("frequency", frequency),
            "plasma_frequency": as_positive("plasma_frequency", plasma_frequency),
            "background": as_finite("background", background),
        }
        if damping is not None:
            values["damping"] = as_non_negative("damping", damping)
        common_shape(**values)
        inv_alpha = drude_inv_alpha(*values.values())
        return cls(inv_alpha, jnp.inf, size_parameter=values["size_parameter"])

    def with_loss(self, loss: RealArray, magnetic_loss: RealArray | None = None) -> "Particle":
        """The same particle with absorption added: a becomes a − i·`loss`.

        Args:
            loss: In the units of a, where radiation damping is 2/3. So a loss of 2/3 makes a lone
                particle absorb as much as it scatters.
            magnetic_loss: The loss of the magnetic dipole, if it differs from the electric one's.

        Returns:
            A `Particle` with complex values.

        Example:
            >>> print(dc.Particle(1.5, 0.5).with_loss(0.01).inv_alpha)
            [1.5-0.01j 0.5-0.01j]
        """
        electric = as_non_negative("loss", loss)
        magnetic = (
            electric if magnetic_loss is None else as_non_negative("magnetic_loss", magnetic_loss)
        )
        common_shape(particle=self, loss=electric, magnetic_loss=magnetic)
        a_e, a_m, electric, magnetic = jnp.broadcast_arrays(
            self.inv_alpha_e, self.inv_alpha_m, electric, magnetic
        )
        return Particle(
            a_e - 1j * electric, a_m - 1j * magnetic, size_parameter=self.size_parameter
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of particles: () for a single one."""
        return jnp.broadcast_shapes(self.inv_alpha_e.shape, self.inv_alpha_m.shape)

    @property
    def lossless(self) -> bool:
        """Whether the particle is known not to absorb: its values are real."""
        return not (jnp.iscomplexobj(self.inv_alpha_e) or jnp.iscomplexobj(self.inv_alpha_m))

    @property
    def inv_alpha(self) -> Inexact[Array, "... 2"]:
        """The inverse polarizabilities (a_e, a_m), on the last axis."""
        return jnp.stack(jnp.broadcast_arrays(self.inv_alpha_e, self.inv_alpha_m), axis=-1)

    @property
    def polarizability(self) -> Complex[Array, "... 2"]:
        """1/(a − 2i/3), the dipoles that a unit local field induces; 0 where a is infinite."""
        absent = jnp.isinf(self.inv_alpha)
        large = float(jnp.finfo(self.inv_alpha.dtype).max) ** 0.2  # As in `quotient`.
        (inv_alpha,) = broadcast_apart(jnp.where(absent, large, self.inv_alpha))
        return jnp.where(absent, 0, 1 / (inv_alpha - RADIATION_DAMPING))


def _as_inv_alpha(name: str, value: NumberArray) -> Inexact[Array, "..."]:
    array = as_inexact(name, value)
    check(array, lambda a: ~np.isnan(a), f"`{name}` is NaN. To switch a dipole off, use infinity.")
    return array


def _has_gain(inv_alpha: Inexact[Array, "..."]) -> bool:
    values = known(inv_alpha) if jnp.iscomplexobj(inv_alpha) else None
    if values is None:
        return False
    # A lossless particle that was computed in complex numbers keeps some rounding in Im a.
    return bool(np.any(values.imag > 1e3 * np.finfo(values.dtype).eps * (1 + np.abs(values))))
