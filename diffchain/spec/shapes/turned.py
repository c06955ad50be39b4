"""Cylinders, cones and spheroids, whose T-matrices come from a table of finite-element solves."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain._base.jit import jit
from diffchain.particles import TMatrix
from diffchain.particles.outline import AXES, Outline
from diffchain.particles.revolution import bodies, upright
from diffchain.particles.revolution.table import Box, Table, tabulate
from diffchain.particles.tmatrix import lowered
from diffchain.spec import values as read
from diffchain.spec.keys import SUBSTRATE_GAP, SUBSTRATE_INDEX, Values
from diffchain.spec.shapes.shape import FileData, Lengths
from diffchain.spec.shapes.solids import DIELECTRIC, Number, Solid
from diffchain.spec.values import Value


class Turned(Solid):
    """A body of revolution.

    Attributes:
        table: The table for the ranges that it is `covering`. Without one each body is solved.
        degree: The highest degree that counts, which is below `lmax` once it is `lowered`.
    """

    family: ClassVar[bodies.Family]
    readers: ClassVar = DIELECTRIC | {
        "axis": read.choice(*AXES),
        "refinement": read.whole_number(0, bodies.MAX_REFINEMENT),
    }
    default_lmax = 4
    takes_lmax = meshed = True
    isotropic = magnetic = False

    refinement: int = eqx.field(static=True, default=0)
    table: Table | None = None
    degree: Int[np.ndarray, ""] | None = None

    @classmethod
    def of(cls, given: Mapping[str, Value], data: dict[str, FileData] | None = None) -> Self:
        shape = super().of(given, data)
        return dataclasses.replace(
            shape,
            symmetry=cls.family.standing if given.get("axis") == "x" else None,
            refinement=given.get("refinement", 0),
            degree=np.array(shape.lmax),
        )

    @property
    def axis(self) -> str:
        return "x" if self.stands else "z"

    def particle(self, values: Values) -> TMatrix:
        arguments = self._lengths(values), self._permittivity(values), self.lmax or 1
        gap = self.size(values, SUBSTRATE_GAP) if SUBSTRATE_GAP in values else 0.0
        with warnings.catch_warnings():  # The summary says it.
            warnings.filterwarnings("ignore", "The T-matrix of the .* is inaccurate")
            body = TMatrix._of_permittivity(
                self.family, *arguments, self.refinement, self.axis, self.table, gap
            )
        return body if self.degree is None else _up_to(body, self.degree)

    def at_order(self, lmax: int) -> Self:
        shape = dataclasses.replace(self, lmax=lmax, degree=np.array(lmax))
        if self.table and lmax != self.lmax:
            return shape._tabulated(self.table.box, self.table.ground)
        return shape

    def lowered(self, degree: int) -> Self:
        return dataclasses.replace(self, degree=np.array(degree))

    @property
    def order(self) -> tuple[int, int]:
        return self.lmax or 1, int(np.asarray(self.degree))

    def covering(self, ranges: Values) -> Self:
        values = _combined(ranges)
        # A material is known only so far, and no solver goes beyond.
        size = abs(values["wavelength"])
        within = np.clip(size, *np.multiply(self.known_wavelengths, [1 + 1e-12, 1 - 1e-12]))
        permittivity = self._permittivity(
            values | {"wavelength": values["wavelength"] * within / size}
        )
        lengths, ground = self._lengths(values), self._ground(values)
        if ground:
            lengths += (self.size(values, SUBSTRATE_GAP),) * ground.raised
            upright.check_ranges(self.lmax or 1, lengths, permittivity, ground)
        return self._tabulated(Box.around(lengths, permittivity), ground)

    def check_sizes(self, ranges: Values) -> None:
        bodies.check_lengths(self.family, self._lengths(_combined(ranges)))

    @property
    def rougher(self) -> Self | None:
        return dataclasses.replace(self, table=self.table.rougher) if self.table else None

    def half_extents(self, sites: Values, in_space: bool) -> Float[ArrayLike, "..."]:
        if in_space:
            return self.radii(sites)
        *radii, height = (sites[key] for key in self.sizes)
        return array_module(radii).maximum(radii[0], radii[-1]) if self.stands else height / 2

    def reach_down(self, sites: Values) -> Float[ArrayLike, "..."]:
        *radii, height = (sites[key] for key in self.sizes)
        return height / 2 if self.stands else array_module(radii).maximum(radii[0], radii[-1])

    @property
    def solved_with_substrate(self) -> bool:
        return self.stands and self.family is bodies.CYLINDER

    def radii(self, sites: Values) -> Float[JaxOrNumPy, "..."]:
        return self.family.size(tuple(sites[key] for key in self.sizes))

    @property
    def needed_room(self) -> str:
        return "the room that they need"

    def outlines(self, sizes: Mapping[str, Lengths]) -> tuple[Lengths, list[Outline]]:
        lengths = tuple(sizes[key] for key in self.sizes)
        return np.asarray(self.radii(dict(sizes))), [self.family.outline(lengths, self.axis)]

    def _lengths(self, values: Values) -> tuple[Number, ...]:
        return tuple(self.size(values, key) for key in self.sizes)

    def _permittivity(self, values: Values) -> Number:
        """ε relative to the host."""
        return (self.magnetodielectric(values) or [self.index(values) ** 2])[0]

    def _ground(self, values: Values) -> upright.Ground | None:
        """The substrate that the table must hold, if it can cut the sphere around a cylinder."""
        if SUBSTRATE_GAP not in values or not self.solved_with_substrate:
            return None
        gap, index = values[SUBSTRATE_GAP], (values[SUBSTRATE_INDEX] / self.host_index(values))[0]
        if (self.radii(values) <= self.reach_down(values) + gap).all():
            return None
        return upright.Ground(index.item() if index.imag else float(index.real), bool(gap.any()))

    def _tabulated(self, box: Box, ground: upright.Ground | None) -> Self:
        mesh = bodies.refined(upright.MESH if ground else self.family.mesh, self.refinement)
        table = tabulate(ground or self.family.shape, mesh, self.lmax, box)
        return dataclasses.replace(self, table=table)


def _combined(ranges: Values) -> Values:
    """Every combination of the values of each key."""
    return dict(zip(ranges, map(np.ravel, np.meshgrid(*ranges.values())), strict=True))


@jit
def _up_to(body: TMatrix, degree: Int[JaxOrNumPy, ""]) -> TMatrix:
    return jax.lax.cond(degree < body.lmax, lowered, lambda body, _: body, body, degree)


class Cylinder(Turned):
    name, family, sizes = "cylinder", bodies.CYLINDER, bodies.CYLINDER.lengths
    not_etched = 'lies along the chain with axis = "z", which is the default'

    def etched(self, sites: Values) -> tuple[Lengths, Lengths]:
        return (sites["radius"], sites["height"]) if self.stands else super().etched(sites)

    def binding_sizes(
        self, values: Values, kd: float, polarization: str
    ) -> dict[str, tuple[float, float]]:
        # The spheres around neighbours must stay apart.
        widest = float(np.sqrt(max(values["period"] ** 2 - values["height"] ** 2, 0))) / 2.000001
        return {"radius": (widest / 2, widest)} if self.stands and widest else {}


class Cone(Turned):
    name, family, sizes = "cone", bodies.CONE, bodies.CONE.lengths


class Spheroid(Turned):
    name, family, sizes = "spheroid", bodies.SPHEROID, bodies.SPHEROID.lengths
