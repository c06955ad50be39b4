"""Cylinders, cones and spheroids: their arguments, their meshes, and the verdict on the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module, known, warn_if_float32
from diffchain._base.jit import jit_static
from diffchain._base.types import NumberArray
from diffchain.particles.arguments import (
    broadcast_apart,
    common_shape,
    warn_at_caller,
    warn_of_gain,
)
from diffchain.particles.multipoles import Symmetry, as_lmax
from diffchain.particles.outline import AXES, Outline
from diffchain.particles.revolution import shapes
from diffchain.particles.revolution.reactance import axial_entries, reactance, transition
from diffchain.particles.revolution.shapes import Mesh, Shape
from diffchain.particles.revolution.table import Table
from diffchain.particles.revolution.waves import LARGEST_SIZE
from diffchain.particles.storage import LEAST_CUT_ORDER, Body, Footing, Recipe
from diffchain.status import nan_unless

Lengths = tuple[Inexact[JaxOrNumPy, "..."], ...]

# An error above the first gets a warning, and one above the second is refused.
DOUBTFUL, UNCONVERGED = 1e-3, 3e-2
MAX_REFINEMENT = 2
# The error over the change from the second mesh to the first, unless an edge makes it more.
_SAFETY = 3.0
# The most that a cone's radii may differ by, as a factor.
_TAPER = 4.0
# A ratio at a limit may be beyond it by rounding.
_SLACK = 1 + 1e-5


class Family(NamedTuple):
    """A kind of body.

    Attributes:
        name: Its name, for messages.
        lengths: The names of its radii and then of its height.
        shape: Its grids.
        mesh: The default mesh.
        aspect: The greatest ratio of height to diameter, or of diameter to height.
        sharp: Whether it has edges.
    """

    name: str
    lengths: tuple[str, ...]
    shape: Shape
    mesh: Mesh
    aspect: float
    sharp: bool

    @property
    def standing(self) -> Symmetry:
        """The symmetry of such a body whose axis lies along x."""
        return "orthorhombic" if self.shape.mirrored is None else "mirror"

    def size(self, lengths: Lengths) -> Inexact[JaxOrNumPy, "..."]:
        """The radius of the least sphere about the centre that holds the body."""
        xp, half = array_module(lengths), lengths[-1] / 2

        def larger(one: JaxOrNumPy, other: JaxOrNumPy) -> JaxOrNumPy:
            return xp.where(one.real >= other.real, one, other)

        radius = larger(lengths[0], lengths[-2])
        return half * xp.sqrt(1 + (radius / half) ** 2) if self.sharp else larger(radius, half)

    def outline(self, lengths: Lengths, axis: str = "z") -> Outline:
        """The outline of the bodies with these real lengths, which have one shape."""
        top, bottom, height = lengths[0], lengths[-2], lengths[-1]
        return Outline.of(top, bottom, height / 2, axis=axis, rounded=not self.sharp)


_EDGED = Mesh(8, inside=1, outside=1, along=1, layers=1, smallest=0.28, harmonics=16, bend=0.85)
_SMOOTH = Mesh(8, inside=1, outside=1, along=3, layers=1, smallest=2.0, harmonics=20, bend=0.0)
CYLINDER = Family("cylinder", ("radius", "height"), shapes.CYLINDER, _EDGED, 10, True)
CONE = Family("cone", ("top_radius", "bottom_radius", "height"), shapes.CONE, _EDGED, 5, True)
SPHEROID = Family("spheroid", ("radius", "height"), shapes.SPHEROID, _SMOOTH, 10, False)
FAMILIES = {family.name: family for family in (CYLINDER, CONE, SPHEROID)}


class Solved(NamedTuple):
    """The axial T-matrices of bodies, what else is known of them, and k times their radii."""

    coefficients: Complex[Array, "... entries"]
    body: Body
    size: Inexact[Array, "..."]


def solve_bodies(
    family: Family,
    lengths: Lengths,
    permittivity: Inexact[Array, "..."],
    lmax: int,
    refinement: int,
    table: Table | None = None,
    gap: NumberArray = 0.0,
) -> Solved:
    """Compute the bodies with these positive lengths. A fault raises, or under `jit` gives NaN."""
    lmax, mesh = as_lmax(lmax), refined(family.mesh, refinement)
    common_shape(**dict(zip(family.lengths, lengths, strict=True)), refractive_index=permittivity)
    check_lengths(family, lengths)
    eps = None if any(map(jnp.iscomplexobj, lengths)) else known(permittivity)
    if eps is not None and (eps.imag < -1e3 * np.finfo(eps.dtype).eps * abs(eps)).any():
        warn_of_gain("its permittivity has a negative imaginary part")
    warn_if_float32(f"TMatrix.{family.name}", *lengths, permittivity)
    gaps = (jnp.asarray(gap),) if table and table.ground and table.ground.raised else ()
    solved = _solved(family, mesh, lmax, lengths, permittivity, table, gaps)
    if (error := known(solved.body.error)) is not None and error.size:
        if np.isinf(error).any():
            raise ValueError(f"This {family.name} lies outside the ranges of its table.")
        advice = f" Try refinement={refinement + 1}." * (refinement < MAX_REFINEMENT)
        judge(family, known(permittivity), error, advice)
    return solved


def check_axis(axis: object) -> None:
    """Raise unless this names a direction in which a body can lie."""
    if not isinstance(axis, str) or axis not in AXES:
        raise ValueError(
            f'`axis` must be "z", along the chain, or "x", across it, not {axis!r}. For any '
            "other direction, use `TMatrix.rotated`."
        )


def check_lengths(family: Family, lengths: Lengths) -> None:
    """Raise if these lengths, times k, are known and are not those of such a body."""
    values = [np.atleast_1d(value) for value in map(known, lengths) if value is not None]
    if len(values) == len(lengths):
        for holds, message in _conditions(family, tuple(np.broadcast_arrays(*values))):
            if not holds.all():
                raise ValueError(message)


def refined(mesh: Mesh, refinement: object) -> Mesh:
    """The mesh after so many steps of refinement."""
    steps = int(refinement) if isinstance(refinement, int | np.integer) else -1
    if isinstance(refinement, bool) or not 0 <= steps <= MAX_REFINEMENT:
        raise ValueError(
            f"`refinement` must be a Python integer from 0 to {MAX_REFINEMENT}, not {refinement!r}."
        )
    return mesh._replace(
        inside=mesh.inside * (steps + 1),
        outside=mesh.outside * (steps + 1),
        along=mesh.along * (steps + 1),
        layers=mesh.layers + steps,
        smallest=mesh.smallest * (0.15 if mesh.bend else 0.5) ** steps,
        harmonics=mesh.harmonics + 6 * steps,
    )


def _conditions(family: Family, lengths: Lengths) -> list[tuple[Bool[JaxOrNumPy, "..."], str]]:
    """What the lengths must keep to, each with the message for when they do not."""
    xp = array_module(lengths)

    def within(ratio: JaxOrNumPy, most: float) -> JaxOrNumPy:
        return (xp.abs(ratio) <= most * _SLACK) & (xp.abs(ratio) * most * _SLACK >= 1)

    first, last = lengths[0] / lengths[-1], lengths[-2] / lengths[-1]
    width = "diameter" if len(lengths) == 2 else "mean diameter"
    return [
        (
            xp.abs(first.imag) + xp.abs(last.imag) <= (_SLACK - 1) * xp.abs(first + last),
            f"The lengths of a {family.name} differ in their complex phase. At a complex "
            "frequency, multiply every one by the same wavenumber.",
        ),
        (
            within(first + last, family.aspect),
            f"The height of a {family.name} must be from {1 / family.aspect:g} to "
            f"{family.aspect:g} times its {width}: its mesh is not known to hold beyond that.",
        ),
        (
            within(first / last, _TAPER),
            f"The radii of a cone may differ by a factor of {_TAPER:g} at most: its mesh is not "
            "known to hold beyond that.",
        ),
        (
            xp.abs(family.size(lengths)) <= LARGEST_SIZE,
            f"The {family.name} is too many wavelengths across: k times its circumscribing radius "
            f"may be {LARGEST_SIZE:g} at most. `TMatrix.{family.name}` takes k times each length, "
            f"and `Host.{family.name}` takes lengths in the unit of the wavelength.",
        ),
    ]


def _slowness(lengths: Inexact[Array, " _"], eps: Inexact[Array, ""]) -> Float[Array, ""]:
    """How many times less the meshes differ, for the same error, than at a dielectric's edge.

    At an edge of angle α the potential goes as distance^ν. For a right angle, and roughly for
    others, cos(νπ/2) = ±(1 − α/π)(ε − 1)/(ε + 1). A dielectric has ν > 2/3, and a metal less. Where
    Re ν nears 0 the edge holds plasmons of every size, and two meshes agree only by chance.
    """
    outside = 0.5 + jnp.arctan(abs((lengths[0] - lengths[-2]) / lengths[-1])) / np.pi
    above, below = outside * (eps - 1), eps + 1
    cosine = abs(abs(above + below) - abs(above - below)) / (2 * abs(below))  # That of Re ν.
    exponent = 2 / np.pi * jnp.arccos(jnp.minimum(cosine, 1))
    return jnp.maximum(2 / 3 / jnp.maximum(exponent, 0.01), 1) ** 3


def widened(value: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The value in float64 where JAX has it, which the elements use for float32 arguments too."""
    return value.astype(complex if jnp.iscomplexobj(value) else float)


def assessed(
    family: Family,
    both: Complex[Array, "2 orders waves waves"],
    misfit: Float[Array, ""] | float,
    lengths: Inexact[Array, " _"],
    eps: Inexact[Array, ""],
    wanted: DTypeLike,
) -> tuple[Complex[Array, " entries"], Float[Array, ""]]:
    """The axial coefficients and their error, from T′ on both meshes and a table's `misfit`."""
    first, second = jax.lax.stop_gradient(both)
    # Only near a pole, at a complex frequency or with gain, can an entry exceed 1. The error is
    # then that of 1/T, which stays finite there.
    scale = abs(first).max() * jnp.maximum(1, abs(second).max())
    scale = jnp.where(scale == 0, 1, scale)
    slowness = _slowness(*jax.lax.stop_gradient((lengths, eps))) if family.sharp else 1
    error = (_SAFETY * slowness * abs(first - second).max() + misfit) / scale
    error = jnp.minimum(error + 100 * jnp.finfo(wanted).eps, 1)
    error = jnp.where(misfit == jnp.inf, jnp.inf, error)
    kept = nan_unless(error <= UNCONVERGED, axial_entries(both[0]))
    return kept.astype(wanted), error.astype(jnp.finfo(wanted).dtype)


@jit_static("family", "mesh", "lmax")
def _solved(
    family: Family,
    mesh: Mesh,
    lmax: int,
    lengths: Lengths,
    permittivity: Inexact[Array, "..."],
    table: Table | None,
    gaps: Lengths,
) -> Solved:
    own = tuple(jnp.broadcast_arrays(*lengths))
    valid = jnp.stack([holds for holds, _ in _conditions(family, own)]).all(0)
    *every, eps = broadcast_apart(*nan_unless(valid, own), *gaps, permittivity)
    sizes, wanted = every[: len(own)], jnp.result_type(*every, eps, 1j)

    def one(lengths: Array, eps: Array) -> tuple[Array, Array]:
        if table is None:
            both = transition(reactance(family.shape, mesh, lmax, widened(lengths), widened(eps)))
            misfit = jnp.asarray(0.0)
        else:
            both, misfit = table(widened(lengths), widened(eps))
        return assessed(family, both, misfit, lengths[: len(own)], eps, wanted)

    each = jnp.vectorize(one, signature="(k),()->(n),()")
    coefficients, error = each(jnp.stack(every, axis=-1), eps)
    size = jnp.asarray(family.size(tuple(sizes)))
    outline = family.outline(tuple(jax.lax.stop_gradient(x / size).real for x in sizes))
    outline = jax.tree.map(lambda x: jnp.asarray(x, error.dtype), outline)
    degree = jnp.full_like(error, lmax * (lmax >= LEAST_CUT_ORDER))
    recipe = Recipe(sizes[0], sizes[-1], eps, jnp.full_like(error, lmax))
    recipe = recipe if family == CYLINDER else Recipe(*[jnp.zeros_like(error)] * 4)
    body = Body(error, outline, degree, recipe)
    if table and table.ground:
        index = jnp.full_like(error, table.ground.refractive_index)
        body = body._replace(footing=Footing(index, sum(every[2:], sizes[1] / 2)))
    return Solved(coefficients, body, size)


def judge(
    family: Family,
    permittivity: Inexact[np.ndarray, "..."] | None,
    error: Float[np.ndarray, "..."],
    advice: str,
) -> None:
    """Warn or raise if the two meshes disagree, and name the likely cause."""
    if (worst := error.max(initial=0)) <= DOUBTFUL:
        return
    place = np.unravel_index(error.argmax(), error.shape)
    eps = np.nan if permittivity is None else np.broadcast_to(permittivity, error.shape)[place]
    cause = "It may be too many wavelengths across for the mesh, or at a very narrow resonance."
    if family.sharp and -10 < eps.real <= 0:
        cause = (
            "A sharp edge has plasmons of every size for −3 < ε < −1/3, and a slanted one over a "
            "wider range. With little loss no mesh resolves them; a spheroid has no edge."
        )
    elif eps.real <= 0:
        cause = "The mesh may be too coarse for the metal's skin depth or for a narrow plasmon."
    which = f" at index {list(map(int, place))}" * bool(place)
    figure = f"its estimated error is {worst:.1g} of the largest entry. {cause}{advice}"
    if not worst <= UNCONVERGED:
        raise ValueError(f"The T-matrix of the {family.name}{which} did not converge: {figure}")
    warn_at_caller(f"The T-matrix of the {family.name}{which} is inaccurate: {figure}")
