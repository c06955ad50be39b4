"""Particles that are made of a material: spheres, coated spheres and ellipsoids."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from diffchain._base.aliases import JsonObject
from diffchain.particles import Material, Particle, TensorParticle, TMatrix
from diffchain.particles.outline import Outline
from diffchain.spec import keys
from diffchain.spec import values as read
from diffchain.spec.keys import Values, need, one_of
from diffchain.spec.shapes.shape import Lengths, Shape
from diffchain.spec.values import Reader, Value

Number = Inexact[Array, "..."]


def material_readers(prefix: str = "") -> dict[str, Reader]:
    """The keys that give one material."""
    own: dict[str, Reader] = {
        "refractive_index": read.complex_number,
        "material": keys.text,
        "columns": read.one_or_more(keys.text),
    }
    return {prefix + key: reader for key, reader in own.items()} | {"wavelength_unit": keys.text}


# The keys of a material that may be given by its permittivity too.
DIELECTRIC: dict[str, Reader] = material_readers() | {
    "permittivity": read.complex_number,
    "loss_tangent": keys.non_negative,
}


class Solid(Shape):
    """A particle whose `data` are its materials."""

    readers: ClassVar = material_readers()
    analytic = True

    @classmethod
    def check(cls, given: Mapping[str, Value]) -> None:
        for prefix in (key.removesuffix("material") for key in cls.readers if "material" in key):
            ways = (prefix + key for key in ("refractive_index", "material", "permittivity"))
            one_of("particle", given, *(key for key in ways if key in cls.readers))
            need(
                f"{prefix}columns" not in given or f"{prefix}material" in given,
                f"`particle.{prefix}columns` describes the table of `particle.{prefix}material`, "
                "which is not given.",
            )
        permittivity = given.get("permittivity")
        for key in ("permeability", "loss_tangent"):
            need(
                key not in given or permittivity is not None,
                f"`particle.{key}` needs `particle.permittivity` in place of an index or material.",
            )
        need(
            "loss_tangent" not in given or (isinstance(permittivity, float) and permittivity > 0),
            "`particle.loss_tangent` needs a real, positive `particle.permittivity`. Give the loss "
            "either as the tangent or as the permittivity's imaginary part.",
        )

    @property
    def readings(self) -> dict[str, str]:
        return {key: material.reading for key, material in self.data.items()}

    @property
    def known_wavelengths(self) -> tuple[float, float]:
        spans = [(0, math.inf), *(material.wavelength_range_nm for material in self.data.values())]
        return float(max(low for low, _ in spans)), float(min(high for _, high in spans))

    def continued(self, range_nm: tuple[float, float]) -> Self:
        with warnings.catch_warnings():  # The summary says it.
            warnings.filterwarnings("ignore", "The fit of ")
            fits = {k: v.fit(range_nm) for k, v in self.data.items() if isinstance(v, Material)}
        return dataclasses.replace(self, data=self.data | fits)

    @property
    def fits(self) -> dict[str, JsonObject]:
        return {
            key: {"wavelength_nm": fit.wavelength_range_nm, "poles": len(fit.centre)}
            | {"error": fit.error, "loss_error": fit.loss_error, "ok": fit.ok}
            for key, fit in self.data.items()
        }

    @property
    def singularities_nm(self) -> list[complex]:
        return [pole for fit in self.data.values() for pole in np.asarray(fit.poles_nm)]

    def size(self, values: Values, key: str = "radius") -> Number:
        """A length times the wavenumber in the host."""
        return self.wavenumber(values) * values[key]

    def index(self, values: Values, prefix: str = "") -> Number:
        """The refractive index relative to the host."""
        if (material := self.data.get(f"{prefix}material")) is None:
            return values[f"{prefix}refractive_index"] / self.host_index(values)
        return material.refractive_index(values["wavelength"]) / self.host_index(values)

    def magnetodielectric(self, values: Values) -> tuple[Number, Number] | None:
        """ε and μ relative to the host, unless an index describes the material."""
        host = self.host_index(values)
        if isinstance(material := self.data.get("material"), Material) and material.magnetic:
            wavelength = values["wavelength"]
            return material.permittivity(wavelength) / host**2, material.permeability(wavelength)
        if "permittivity" not in values:
            return None
        relative = values["permittivity"] / host**2
        if "loss_tangent" in values:
            relative = relative + 1j * abs(relative * values["loss_tangent"])
        return relative, values.get("permeability", 1.0)


class MieSolid(Solid):
    """A particle of concentric spheres. Its dipoles have a closed form, which is faster."""

    half_length = tuned = "radius"
    takes_lmax = has_multipoles = True

    def mie(self, constructor: str, *arguments: Number) -> Particle | TMatrix:
        """The particle from the constructor of this name, at the shape's order."""
        if self.lmax is None:
            return getattr(Particle, constructor)(*arguments)
        return getattr(TMatrix, constructor)(*arguments, self.lmax)

    def outlines(self, sizes: Mapping[str, Lengths]) -> tuple[Lengths, list[Outline]]:
        return sizes["radius"], [Outline.of(each, each, each) for each in sizes.values()]


class Sphere(MieSolid):
    name = "sphere"
    sizes = ("radius",)
    readers: ClassVar = DIELECTRIC | {"permeability": read.complex_number}

    @classmethod
    def defaults(cls, given: Mapping[str, Value]) -> dict[str, float]:
        return {"permeability": 1.0} if "permittivity" in given else {}

    def particle(self, values: Values) -> Particle | TMatrix:
        if constants := self.magnetodielectric(values):
            return self.mie("magnetodielectric_sphere", self.size(values), *constants)
        return self.mie("sphere", self.size(values), self.index(values))


class CoreShell(MieSolid):
    name = "core_shell"
    sizes = ("radius", "core_radius")
    nested = (("core_radius", "radius"),)
    readers: ClassVar = material_readers() | material_readers("core_")
    magnetic = False

    def particle(self, values: Values) -> Particle | TMatrix:
        sizes = self.size(values, "core_radius"), self.size(values)
        return self.mie("core_shell", *sizes, self.index(values, "core_"), self.index(values))


class Ellipsoid(Solid):
    name = "ellipsoid"
    sizes = ("radius_x", "radius_y", "radius_z")
    half_length = "radius_z"
    isotropic = False

    def particle(self, values: Values) -> TensorParticle:
        sizes = jnp.broadcast_arrays(*(self.size(values, key) for key in self.sizes))
        constants = self.magnetodielectric(values) or (self.index(values) ** 2, 1.0)
        return TensorParticle.ellipsoid(jnp.stack(sizes, axis=-1), *constants)

    def reach_down(self, sites: Values) -> Number:
        return sites["radius_x"]

    def outlines(self, sizes: Mapping[str, Lengths]) -> tuple[Lengths | float, list[Outline]]:
        section = Outline.of(sizes["radius_x"], sizes["radius_x"], sizes["radius_z"])
        return super().outlines(sizes)[0], [section]
