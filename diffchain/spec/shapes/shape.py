"""The base class of the kinds of particle, with all that the commands know of one."""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffchain._base.aliases import JaxOrNumPy, JsonObject
from diffchain.coupling.cell import Single
from diffchain.particles.multipoles import MAX_LMAX, MIRRORED
from diffchain.particles.outline import Outline
from diffchain.particles.particle import NORMALIZATIONS
from diffchain.spec import keys
from diffchain.spec.keys import Values
from diffchain.spec.units import Unit
from diffchain.spec.values import Reader, Value

Lengths = Float[np.ndarray, " n"]
# What a file of [particle] holds: a material, a table of T-matrices, or a fit of either.
FileData: TypeAlias = Any

# The lowest order that goes beyond dipoles.
_FIRST_AUTO_ORDER = 2

SHAPES: dict[str, type["Shape"]] = {}


class Shape(eqx.Module):
    """A kind of particle, with what its files hold. A subclass with a `name` is registered.

    Attributes:
        data: What each file holds, under the key of [particle] that names it.
        lmax: The highest degree, or None for dipoles.
        mixes: Whether the particle couples all polarizations.
        normalization: That of the spec's inverse polarizabilities.
        symmetry: The one that the spec states, or that a standing body has.
    """

    name: ClassVar[str]
    # The lengths that [particle] must give. An end, a middle or a right chain may have its own.
    sizes: ClassVar[tuple[str, ...]] = ()
    # The size that is half the length along the chain, and pairs of an inner and an outer size.
    half_length: ClassVar[str | None] = None
    nested: ClassVar[tuple[tuple[str, str], ...]] = ()
    # The other keys of [particle] with their readers, and those of them that must be given.
    readers: ClassVar[dict[str, Reader]] = {}
    needed: ClassVar[tuple[str, ...]] = ()
    # The key to scan for values that guide, when nothing is guided.
    tuned: ClassVar[str | None] = None

    isotropic: ClassVar[bool] = True
    takes_lmax: ClassVar[bool] = False
    # The order if the spec gives none, and the first that "auto" tries.
    default_lmax: ClassVar[int | None] = None
    # Whether it is computed by finite elements, and so has an error and needs `covering`.
    meshed: ClassVar[bool] = False
    # Whether its higher multipoles are known even if the spec asks for dipoles.
    has_multipoles: ClassVar[bool] = False
    # Whether it is known at complex frequencies, in any host, and with a permeability.
    analytic: ClassVar[bool] = False
    takes_host: ClassVar[bool] = True
    magnetic: ClassVar[bool] = True
    # A particle that is not physical is a point dipole, and its chain may be given by kd alone.
    physical: ClassVar[bool] = True
    # Why lithography cannot make it, as the rest of a sentence that begins with its name.
    not_etched: ClassVar[str] = "has no vertical walls"

    data: dict[str, FileData] = eqx.field(default_factory=dict)
    lmax: int | None = eqx.field(static=True, default=None)
    mixes: bool = eqx.field(static=True, default=False)
    normalization: str = eqx.field(static=True, default="4pi")
    symmetry: str | None = eqx.field(static=True, default=None)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            SHAPES[cls.name] = cls

    @classmethod
    def of(cls, given: Mapping[str, Value], data: dict[str, FileData] | None = None) -> Self:
        """The shape that these keys of [particle] describe, with its files if they are read."""
        asked = given.get("lmax", cls.default_lmax)
        lmax = (cls.default_lmax or _FIRST_AUTO_ORDER) if isinstance(asked, str) else asked
        mixes, normalization = not cls.isotropic and lmax is None, given.get("normalization", "4pi")
        return cls(data or {}, lmax, mixes, normalization, given.get("symmetry"))

    @classmethod
    def own_keys(cls) -> tuple[str, ...]:
        """Every key that [particle] takes for this shape."""
        return *cls.sizes, *cls.readers, *("lmax", "lmax_tolerance") * cls.takes_lmax

    @classmethod
    def check(cls, given: Mapping[str, Value]) -> None:
        """Raise `SpecError` unless the `given` keys of [particle] make sense together."""

    @classmethod
    def defaults(cls, given: Mapping[str, Value]) -> dict[str, float]:
        """The numbers that a design can vary although [particle] leaves them out."""
        return {}

    @classmethod
    def site_readers(cls) -> dict[str, Reader]:
        """The keys in which one site can differ from the chain."""
        return dict.fromkeys(cls.sizes, keys.size)

    @classmethod
    def plain_site(cls, values: Values) -> Values:
        """The value of each key of `site_readers` on a site that is the chain's own."""
        return {key: values[key] for key in cls.sizes}

    def changed(self, values: Values, site: Values) -> Values:
        """The values that describe a site which has its own values for some of its keys."""
        return values | site

    @abc.abstractmethod
    def particle(self, values: Values) -> Single:
        """The particle at `values["wavelength"]`, differentiably. Arrays of sizes give several."""

    def at_order(self, lmax: int) -> Self:
        """The shape with multipoles up to this degree. Dipoles keep their closed form."""
        return dataclasses.replace(self, lmax=None if lmax == 1 and self.isotropic else lmax)

    def lowered(self, degree: int) -> Self:
        """The shape at a lower order. A meshed one keeps its arrays' shapes."""
        return self.at_order(degree)

    @property
    def order(self) -> tuple[int, int]:
        """The degrees that the arrays have room for, and those that count."""
        return (self.lmax or 1,) * 2

    def covering(self, ranges: Values) -> Self:
        """The shape made ready for all the values of each key, in any combination."""
        return self

    def check_sizes(self, ranges: Values) -> None:
        """Raise `ValueError` if a combination of these values gives no such particle."""

    @property
    def stands(self) -> bool:
        """Whether it mixes the orders m, but keeps the mirror plane y = 0."""
        return self.symmetry in MIRRORED

    @property
    def reciprocal(self) -> bool:
        """Whether each of its chain's modes is known to have an image at −βd."""
        return self.isotropic or self.meshed

    def host_index(self, values: Values) -> Float[Array, ""]:
        return values.get("host_index", 1)

    def wavenumber(self, values: Values) -> Float[Array, ""]:
        """The wavenumber in the host, per nanometre."""
        return 2 * math.pi * self.host_index(values) / values["wavelength"]

    @property
    def highest_lmax(self) -> int:
        return MAX_LMAX

    @property
    def scale(self) -> float:
        """The spec's inverse polarizabilities over the library's."""
        return NORMALIZATIONS[self.normalization]

    @property
    def is_smooth(self) -> bool:
        """Whether it is worth solving between the wavelengths that a spec names."""
        return True

    @property
    def readings(self) -> dict[str, str]:
        """For each material, a sentence on how its file was read."""
        return {}

    @property
    def known_wavelengths(self) -> tuple[float, float]:
        """The range that every file holds, in nm."""
        return 0.0, math.inf

    def continued(self, range_nm: tuple[float, float]) -> Self:
        """The shape with its files fitted over this range, so that it takes complex wavelengths."""
        return self

    @property
    def rougher(self) -> Self | None:
        """The `continued` shape by a second fit, if the fit's error is to be measured by one."""
        return None

    @property
    def fits(self) -> dict[str, JsonObject]:
        """A summary's entry on each fit of the `continued` shape."""
        return {}

    @property
    def singularities_nm(self) -> list[complex]:
        """The complex wavelengths about which the `continued` shape's resonances pile up."""
        return []

    def check_wavelengths(self, wavelengths: Lengths) -> None:
        """Raise `ValueError` for a wavelength that `particle` would not refuse by itself."""

    def half_extents(self, sites: Values, in_space: bool) -> Float[ArrayLike, "..."]:
        """How far each site's particle reaches along the chain or, `in_space`, any way."""
        if self.half_length is None:
            return 0.0
        if not in_space or self.isotropic:
            return sites[self.half_length]
        sizes = (sites[key] for key in self.sizes)
        return functools.reduce(lambda a, b: (a + b + abs(a - b)) / 2, sizes)  # The largest.

    def reach_down(self, sites: Values) -> Float[ArrayLike, "..."]:
        """How far each site's particle reaches towards a substrate."""
        return self.half_extents(sites, True)

    @property
    def solved_with_substrate(self) -> bool:
        """Whether a substrate may cut the sphere around it, since its T-matrix then holds both."""
        return False

    def radii(self, sites: Values) -> Float[JaxOrNumPy, "..."] | None:
        """The radius of the sphere around each site's body, if such spheres can overlap."""
        return None

    @property
    def needed_room(self) -> str:
        """The words, in a message, for the sum of two particles' `half_extents`."""
        return "the sum of their radii"

    def outlines(self, sizes: Mapping[str, Lengths]) -> tuple[Lengths | float, list[Outline]]:
        """The radius of the sphere around each site, and what to draw, from its `sizes` in nm."""
        return np.max([*sizes.values()], axis=0) if sizes else 0.0, []

    def etched(self, sites: Values) -> tuple[Lengths, Lengths]:
        """The radius and the height of each site's pillar. `ValueError` if it is no pillar."""
        raise ValueError(
            f'shape = "{self.name}" {self.not_etched}, so it has no layout. Lithography etches '
            'standing cylinders from a film: shape = "cylinder" with axis = "x".'
        )

    def tuned_range(self, values: Values, kd: float, polarization: str) -> tuple[float, float]:
        """A range of the `tuned` key that holds every bound mode."""
        return max((values[inner] for inner, _ in self.nested), default=0), values["period"] / 2

    def binding_sizes(
        self, values: Values, kd: float, polarization: str
    ) -> dict[str, tuple[float, float]]:
        """The key and the range to scan for a mode that is bound over a substrate, if any."""
        if self.tuned is None:
            return {}
        low, high = self.tuned_range(values, kd, polarization)
        # A particle of half the largest size has an eighth of the volume, and binds nothing here.
        return {self.tuned: (max(low, high / 2) if self.physical else low, high)}

    def hints(self, values: Values, kd: float, polarization: str) -> Iterator[str]:
        """Further sentences for a chain that guides nothing."""
        return iter(())

    def listed_quadrupole(self, wavelengths: Lengths) -> tuple[float, float] | None:
        """The largest quadrupole-to-dipole ratio that a file gives there, and its wavelength."""
        return None

    def warnings(self, wavelengths: Lengths, unit: Unit) -> Iterator[str]:
        """The warnings that a summary must give of the particle at these wavelengths."""
        return iter(())
