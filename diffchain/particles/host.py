"""The homogeneous medium around the particles."""

from collections.abc import Callable
from typing import Literal, overload

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from diffchain._base.checks import as_inexact
from diffchain._base.pytree import Pytree
from diffchain._base.types import NumberArray, Points, RealArray, Rotation
from diffchain.particles.arguments import (
    as_finite,
    as_non_negative,
    as_positive,
    as_spectral,
    broadcast_apart,
    common_shape,
)
from diffchain.particles.material import Material
from diffchain.particles.particle import Particle
from diffchain.particles.revolution import bodies
from diffchain.particles.revolution.table import Table
from diffchain.particles.tensor import TensorParticle
from diffchain.particles.tmatrix import TMatrix


class Host(Pytree):
    """A lossless, non-magnetic medium, which turns lengths and indices into the model's units.

    Lengths are in any one unit, and `wavelength` is always the wavelength in vacuum. It may be
    complex, for `resonances`.

    Args:
        refractive_index: The host's real index; 1 is vacuum.

    Example:
        >>> water = dc.Host(1.33)
        >>> print(f"{water.kd(450, 1550):.4f}")
        2.4261
    """

    refractive_index: Float[Array, "..."]

    def __init__(self, refractive_index: RealArray = 1.0) -> None:
        if jnp.iscomplexobj(as_inexact("refractive_index", refractive_index)):
            raise TypeError(
                "The host's `refractive_index` must be real: power is not defined far away in an "
                "absorbing host. Load its material with lossless=True, or take the real part."
            )
        self.refractive_index = as_positive("refractive_index", refractive_index)

    def kd(self, period: RealArray, wavelength: NumberArray) -> Inexact[Array, "..."]:
        """The `kd` of a `Chain` in this host: 2π · index · period / wavelength.

        Args:
            period: The period, in any unit of length.
            wavelength: The wavelength in vacuum, in the same unit.

        Returns:
            kd, in the shape that the arguments and the host's index broadcast to.

        Example:
            >>> print(f"{dc.Host().kd(450, 1550):.4f}")
            1.8242
        """
        return self._size("period", period, wavelength)

    @overload
    def sphere(
        self,
        radius: RealArray,
        wavelength: NumberArray,
        refractive_index: NumberArray | Material,
        *,
        lmax: None = None,
    ) -> Particle: ...
    @overload
    def sphere(
        self,
        radius: RealArray,
        wavelength: NumberArray,
        refractive_index: NumberArray | Material,
        *,
        lmax: int,
    ) -> TMatrix: ...
    def sphere(
        self,
        radius: RealArray,
        wavelength: NumberArray,
        refractive_index: NumberArray | Material,
        *,
        lmax: int | None = None,
    ) -> Particle | TMatrix:
        """A non-magnetic sphere or one of a `Material`: a `Particle` or, with `lmax`, a `TMatrix`.

        Args:
            radius: The radius, in any unit of length.
            wavelength: The wavelength in vacuum, in the same unit.
            refractive_index: The sphere's own n + iκ, with κ > 0 for loss. Or a `Material`, whose
                permeability is used too; lengths must then be in nanometres.
            lmax: The highest degree of a `TMatrix`. Without it the result is a `Particle`.

        Returns:
            A `Particle` or a `TMatrix`, which knows its size.

        Example:
            >>> sphere = dc.Host(1.45).sphere(200, 1550, 3.48, lmax=4)
            >>> print(sphere.lmax, f"{sphere.size_parameter:.4f}")
            4 1.1756
        """
        if isinstance(material := refractive_index, Material):
            eps, mu = material.permittivity(wavelength), material.permeability(wavelength)
            make: Callable[..., Particle | TMatrix] = self.magnetodielectric_sphere
            return make(radius, wavelength, eps, mu, lmax=lmax)
        index = self._relative("refractive_index", refractive_index, 1)
        values = self._size("radius", radius, wavelength), index
        return Particle.sphere(*values) if lmax is None else TMatrix.sphere(*values, lmax)

    @overload
    def magnetodielectric_sphere(
        self,
        radius: RealArray,
        wavelength: NumberArray,
        permittivity: NumberArray,
        permeability: NumberArray = 1.0,
        *,
        lmax: None = None,
    ) -> Particle: ...
    @overload
    def magnetodielectric_sphere(
        self,
        radius: RealArray,
        wavelength: NumberArray,
        permittivity: NumberArray,
        permeability: NumberArray = 1.0,
        *,
        lmax: int,
    ) -> TMatrix: ...
    def magnetodielectric_sphere(
        self,
        radius: RealArray,
        wavelength: NumberArray,
        permittivity: NumberArray,
        permeability: NumberArray = 1.0,
        *,
        lmax: int | None = None,
    ) -> Particle | TMatrix:
        """A sphere with ε and μ relative to vacuum: a `Particle` or, with `lmax`, a `TMatrix`.

        Args:
            radius: The radius, in any unit of length.
            wavelength: The wavelength in vacuum, in the same unit.
            permittivity: ε relative to vacuum.
            permeability: μ relative to vacuum.
            lmax: The highest degree of a `TMatrix`. Without it the result is a `Particle`.

        Returns:
            A `Particle` or a `TMatrix`, which knows its size.

        Example:
            >>> sphere = dc.Host().magnetodielectric_sphere(200, 1550, 3.0, 3.0)
            >>> print(sphere.inv_alpha.round(4))  # With ε = μ it is balanced.
            [2.511 2.511]
        """
        size = self._size("radius", radius, wavelength)
        eps = self._relative("permittivity", permittivity, 2)
        if lmax is None:
            return Particle.magnetodielectric_sphere(size, eps, permeability)
        return TMatrix.magnetodielectric_sphere(size, eps, permeability, lmax)

    @overload
    def core_shell(
        self,
        core_radius: RealArray,
        radius: RealArray,
        wavelength: NumberArray,
        core_index: NumberArray,
        shell_index: NumberArray,
        *,
        lmax: None = None,
    ) -> Particle: ...
    @overload
    def core_shell(
        self,
        core_radius: RealArray,
        radius: RealArray,
        wavelength: NumberArray,
        core_index: NumberArray,
        shell_index: NumberArray,
        *,
        lmax: int,
    ) -> TMatrix: ...
    def core_shell(
        self,
        core_radius: RealArray,
        radius: RealArray,
        wavelength: NumberArray,
        core_index: NumberArray,
        shell_index: NumberArray,
        *,
        lmax: int | None = None,
    ) -> Particle | TMatrix:
        """A coated sphere of outer `radius`: a `Particle` or, with `lmax`, a `TMatrix`.

        Args:
            core_radius: The core's radius, in any unit of length.
            radius: The outer radius, in the same unit.
            wavelength: The wavelength in vacuum, in the same unit.
            core_index: The core's own refractive index.
            shell_index: The shell's own refractive index.
            lmax: The highest degree of a `TMatrix`. Without it the result is a `Particle`.

        Returns:
            A `Particle` or a `TMatrix`, which knows its size.

        Example:
            >>> coated = dc.Host().core_shell(180, 200, 1550, 3.48, 1.45)
            >>> print(coated.inv_alpha.round(4))
            [2.0534 4.1508]
        """
        values = (
            self._size("core_radius", core_radius, wavelength),
            self._size("radius", radius, wavelength),
            self._relative("core_index", core_index, 1),
            self._relative("shell_index", shell_index, 1),
        )
        return Particle.core_shell(*values) if lmax is None else TMatrix.core_shell(*values, lmax)

    def cylinder(
        self,
        radius: RealArray,
        height: RealArray,
        wavelength: NumberArray,
        refractive_index: NumberArray | Material,
        lmax: int = 4,
        *,
        axis: Literal["x", "z"] | str = "z",
        refinement: int = 0,
    ) -> TMatrix:
        """`TMatrix.cylinder` in this host, along the chain or across it.

        Args:
            radius: The radius, in any unit of length.
            height: The height, in the same unit.
            wavelength: The wavelength in vacuum, in the same unit.
            refractive_index: The cylinder's own n + iκ, with κ > 0 for loss. Or a `Material` that
                is not magnetic; lengths must then be in nanometres.
            lmax: The highest degree.
            axis: "z" lays it along the chain, and "x" stands it across, with its top towards +x.
                Such a cylinder may stand on a `Substrate`, over which a `Chain` solves it again.
            refinement: 1 or 2 for a finer mesh. For one on a substrate, use a `BodyTable`.

        Returns:
            A `TMatrix`, which knows its size and its `error`.

        Example:
            >>> disk = dc.Host().cylinder(187, 330, 1550, 3.48 + 0.001j, lmax=2, axis="x")
            >>> print(disk.symmetry, f"{disk.size_parameter:.4f}")
            orthorhombic 1.0109
        """
        lengths = radius, height
        return self._revolved(
            bodies.CYLINDER, lengths, wavelength, refractive_index, lmax, axis, refinement
        )

    def cone(
        self,
        top_radius: RealArray,
        bottom_radius: RealArray,
        height: RealArray,
        wavelength: NumberArray,
        refractive_index: NumberArray | Material,
        lmax: int = 4,
        *,
        axis: Literal["x", "z"] | str = "z",
        refinement: int = 0,
    ) -> TMatrix:
        """`TMatrix.cone` in this host, along the chain or across it.

        Args:
            top_radius: The radius at the top, in any unit of length.
            bottom_radius: The radius at the bottom, in the same unit.
            height: The height, in the same unit.
            wavelength: The wavelength in vacuum, in the same unit.
            refractive_index: The cone's own n + iκ, with κ > 0 for loss. Or a `Material` that
                is not magnetic; lengths must then be in nanometres.
            lmax: The highest degree.
            axis: "z" lays it along the chain, and "x" stands it across, with its top towards +x.
            refinement: 1 or 2 for a finer mesh.

        Returns:
            A `TMatrix`, which knows its size and its `error`.

        Example:
            >>> cone = dc.Host().cone(170, 200, 330, 1550, 3.48 + 0.001j, lmax=2)
            >>> print(cone.symmetry, f"{cone.size_parameter:.4f}")
            axial 1.0510
        """
        lengths = top_radius, bottom_radius, height
        return self._revolved(
            bodies.CONE, lengths, wavelength, refractive_index, lmax, axis, refinement
        )

    def spheroid(
        self,
        radius: RealArray,
        height: RealArray,
        wavelength: NumberArray,
        refractive_index: NumberArray | Material,
        lmax: int = 4,
        *,
        axis: Literal["x", "z"] | str = "z",
        refinement: int = 0,
    ) -> TMatrix:
        """`TMatrix.spheroid` in this host, along the chain or across it.

        Args:
            radius: The radius of the equator, in any unit of length.
            height: The whole axis, in the same unit.
            wavelength: The wavelength in vacuum, in the same unit.
            refractive_index: The spheroid's own n + iκ, with κ > 0 for loss. Or a `Material` that
                is not magnetic; lengths must then be in nanometres.
            lmax: The highest degree.
            axis: "z" lays it along the chain, and "x" stands it across, with its top towards +x.
            refinement: 1 or 2 for a finer mesh.

        Returns:
            A `TMatrix`, which knows its size and its `error`.

        Example:
            >>> rod = dc.Host(1.33).spheroid(20, 80, 650, 0.16 + 3.56j, lmax=2)  # Gold in water.
            >>> print(f"{rod.size_parameter:.4f}", rod.error < 1e-6)
            0.5143 True
        """
        lengths = radius, height
        return self._revolved(
            bodies.SPHEROID, lengths, wavelength, refractive_index, lmax, axis, refinement
        )

    def ellipsoid(
        self,
        semi_axes: Points,
        wavelength: NumberArray,
        permittivity: NumberArray,
        permeability: NumberArray = 1.0,
        *,
        rotation: Rotation | None = None,
    ) -> TensorParticle:
        """`TensorParticle.ellipsoid` in this host, with ε and μ relative to vacuum.

        Args:
            semi_axes: The semi-axes along x, y and z, [..., 3], in any unit of length.
            wavelength: The wavelength in vacuum, in the same unit.
            permittivity: ε relative to vacuum.
            permeability: μ relative to vacuum.
            rotation: Turns the ellipsoid, as in `TensorParticle.rotated`.

        Returns:
            A `TensorParticle`.

        Example:
            >>> alpha = dc.Host().ellipsoid([10, 10, 30], 1550, 12.0).polarizability
            >>> print(f"{abs(alpha[2, 2] / alpha[0, 0]):.3f}")  # It responds most along its length.
            2.688
        """
        axes, k = as_positive("semi_axes", semi_axes), self._size("unit", 1.0, wavelength)
        common_shape(semi_axes=axes.shape[:-1], wavelength=k)
        axes = jnp.multiply(*broadcast_apart(axes, k[..., None]))
        eps = self._relative("permittivity", permittivity, 2)
        return TensorParticle.ellipsoid(axes, eps, permeability, rotation=rotation)

    def _revolved(
        self,
        family: bodies.Family,
        lengths: tuple[RealArray, ...],
        wavelength: NumberArray,
        index: NumberArray | Material,
        lmax: int,
        axis: str,
        refinement: int,
        table: Table | None = None,
        gap: RealArray | None = None,
    ) -> TMatrix:
        bodies.check_axis(axis)
        sizes, relative = self._in_units_of_k(family, lengths, wavelength, index)
        under = 0.0 if gap is None else self._size("gap", gap, wavelength)
        return TMatrix._revolved(family, sizes, relative, lmax, refinement, axis, table, under)

    def _in_units_of_k(
        self,
        family: bodies.Family,
        lengths: tuple[RealArray, ...],
        wavelength: NumberArray,
        index: NumberArray | Material,
    ) -> tuple[tuple[Inexact[Array, "..."], ...], Inexact[Array, "..."]]:
        """A body's lengths times k, and its index relative to the host."""
        sizes = [
            self._size(name, as_positive(name, length), wavelength)
            for name, length in zip(family.lengths, lengths, strict=True)
        ]
        if isinstance(index, Material):
            if index.magnetic:
                raise ValueError(
                    f"{index.name} has a permeability, and a {family.name} cannot be magnetic."
                )
            index = index.refractive_index(wavelength)
        return tuple(sizes), self._relative("refractive_index", index, 1)

    def _size(self, name: str, length: RealArray, wavelength: NumberArray) -> Inexact[Array, "..."]:
        values = {
            name: as_non_negative(name, length),
            "wavelength": as_spectral("wavelength", wavelength),
            "host": self.refractive_index,
        }
        common_shape(**values)
        lengths, wavelengths, index = broadcast_apart(*values.values())
        return 2 * jnp.pi * index * lengths / wavelengths

    def _relative(self, name: str, value: object, power: int) -> Inexact[Array, "..."]:
        array = as_finite(name, value)
        common_shape(**{name: array}, host=self.refractive_index)
        return jnp.divide(*broadcast_apart(array, self.refractive_index**power))
