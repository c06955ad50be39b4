"""What a `TMatrix` holds: the entries that its symmetry leaves, and what it knows of its body."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import known
from diffchain._base.types import NumberArray
from diffchain.particles import multipoles
from diffchain.particles.arguments import as_finite
from diffchain.particles.multipoles import SYMMETRIES, Symmetry, as_lmax, wave_count
from diffchain.particles.outline import Outline
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.particles.tensor import has_gain, relative_gain, warn_of_excess

# The most that a stated symmetry may drop, as a fraction of the largest entry: a mesh's noise.
_NOISE = 1e-3
SIGN_QUESTION = "a sphere's diagonal is −a, not a"
# Below this order the spheres around two bodies may not overlap.
LEAST_CUT_ORDER = 4


class Stored(NamedTuple):
    """A T-matrix in its compact form, which `TMatrix` takes in place of a matrix, unchecked."""

    coefficients: Complex[Array, "..."]
    lmax: int
    symmetry: Symmetry
    lossless: bool


class Recipe(NamedTuple):
    """How a cylinder was made, so that it can be solved again over a substrate.

    Every field is zero for any other body.

    Attributes:
        radius: k times its radius.
        height: k times its height.
        permittivity: ε relative to the host.
        degree: The highest degree that counts, which is below `lmax` once it is `lowered`.
    """

    radius: Inexact[Array, "..."] | float
    height: Inexact[Array, "..."] | float
    permittivity: Inexact[Array, "..."] | float
    degree: Float[Array, "..."] | float


class Footing(NamedTuple):
    """The substrate that a body's matrix holds.

    Such a matrix has the reactive part X of the body's own reflection in it. Its `response` takes
    X out, so that a solver may add the whole reflection, as it does for any other particle.

    Attributes:
        refractive_index: That of the substrate.
        depth: k times the distance from the body's centre to the surface. It is 0, as is X, if the
            body lies clear of the surface and its matrix is the plain one.
        reactive: X among all waves, or () until a chain has placed the body.
    """

    refractive_index: Float[Array, "..."]
    depth: Inexact[Array, "..."]
    reactive: Complex[Array, "... n n"] | tuple[()] = ()

    @property
    def complete(self) -> bool:
        return not isinstance(self.reactive, tuple)


class Body(NamedTuple):
    """What a computed particle knows of itself. Each field starts with the particles' axes.

    Attributes:
        outline: In units of the circumscribing radius.
        degree: The order that sets the cutoff of its coupling, or 0 if it takes no cutoff.
        footing: () unless it lies over a substrate.
    """

    error: Float[Array, "..."]
    outline: Outline
    degree: Float[Array, "..."]
    recipe: Recipe | tuple[()] = ()
    footing: Footing | tuple[()] = ()

    @classmethod
    def shapeless(cls, error: Float[Array, "..."]) -> "Body":
        """A body that may fill the sphere around it."""
        one = np.ones(error.shape, error.dtype)
        fields = Outline.of(one, one, one), 0 * one, Recipe(*[jnp.asarray(0 * one)] * 4)
        return cls(error, *jax.tree.map(jnp.asarray, fields))

    def up_to(self, degree: int | Array) -> "Body":
        """The body whose coupling is cut off as it would be at this order."""
        return self._replace(degree=jnp.minimum(self.degree, degree).astype(self.degree.dtype))

    def lowered(self, degree: int | Array) -> "Body":
        """The body of a matrix that keeps its shape, and is zero above this degree."""
        if not self.recipe:
            return self.up_to(degree)
        kept = jnp.minimum(self.recipe.degree, degree).astype(self.degree.dtype)
        return self.up_to(degree)._replace(recipe=self.recipe._replace(degree=kept))

    def truncated(self, lmax: int) -> "Body":
        """The body of a matrix that ends at this degree."""
        body, low = self.up_to(lmax * (lmax >= LEAST_CUT_ORDER)), slice(wave_count(lmax))
        if not self.footing or isinstance(reactive := self.footing.reactive, tuple):
            return body
        return body._replace(footing=self.footing._replace(reactive=reactive[..., low, low]))


def footing_of(particles: object) -> Footing | tuple[()]:
    """The footing of any particles, or () if they have none."""
    body = getattr(particles, "_body", ())
    return body.footing if isinstance(body, Body) else ()


def store(matrix: NumberArray, symmetry: str | None) -> Stored:
    """Check a user's matrix, warn if it has gain, and put it in the compact form."""
    if symmetry is not None and symmetry not in SYMMETRIES:
        names = ", ".join(f'"{name}"' for name in SYMMETRIES[:-1])
        raise ValueError(f'`symmetry` must be {names} or "none", not {symmetry!r}.')
    # A constant stays known inside `jit`, and so keeps its symmetry there.
    with jax.ensure_compile_time_eval():
        array = as_finite("matrix", matrix) + 0j
    lmax = multipoles.degree_of(array.shape[-1]) if array.ndim else 0
    if lmax < 1 or array.shape[-2:] != (wave_count(lmax),) * 2:
        raise ValueError(
            "`matrix` must have shape [..., n, n] with n = 2·lmax·(lmax + 2), which is 6, 16, 30, "
            f"48 and so on, not {array.shape}."
        )
    stored = compact(array, as_lmax(lmax), symmetry)
    values = None if stored.lossless else known(array)
    if values is not None and has_gain(values / RADIATION_DAMPING):
        warn_of_excess(relative_gain(values / RADIATION_DAMPING).max(), SIGN_QUESTION)
    return stored


def compact(matrix: Complex[JaxOrNumPy, "... n n"], lmax: int, stated: Symmetry | None) -> Stored:
    """Store a matrix with the symmetry that is stated or, if its values are known, that it has."""
    if stated is not None and stated != "none":
        matrix = _unless_broken(matrix, lmax, stated)
    # Even under `grad` alone, a change of the matrix may break the symmetry of its value.
    if isinstance(matrix, jax.core.Tracer):
        symmetry: Symmetry = stated or "none"
        return Stored(multipoles.pack(matrix, lmax, symmetry), lmax, symmetry, False)
    values = np.asarray(matrix)
    symmetry = stated or multipoles.symmetry_of(values, lmax)
    kept = multipoles.pack(values, lmax, symmetry)
    lossless = multipoles.is_unitary(multipoles.unpack(kept, lmax, symmetry), lmax)
    return Stored(jnp.asarray(kept), lmax, symmetry, lossless)


def _unless_broken(
    matrix: Complex[JaxOrNumPy, "... n n"], lmax: int, symmetry: Symmetry
) -> Complex[JaxOrNumPy, "... n n"]:
    """Return the matrix if it has this symmetry up to noise. Else raise, or give NaN if traced."""
    values = known(matrix)
    source: Any = jax.lax.stop_gradient(matrix) if values is None else values
    dropped = multipoles.asymmetry(source, lmax, symmetry).max((-2, -1), keepdims=True)
    largest = abs(source).max((-2, -1), keepdims=True)
    if values is None:
        return jnp.where(dropped <= _NOISE * largest, matrix, jnp.nan)
    if (broken := dropped > _NOISE * largest).any():
        raise ValueError(
            f"The matrix is not {symmetry}: entries that break that symmetry reach "
            f"{(dropped[broken] / largest[broken]).max():.2g} of the largest, and at most "
            f"{_NOISE:g} counts as noise. Leave `symmetry` out."
        )
    return matrix
