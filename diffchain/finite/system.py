"""The coupled-dipole equations, and what a solver must supply for them.

The unknown is the local field E, with dipoles Π = αE and E − GαE = F. Unlike the equation for Π,
this one stays regular where a particle is missing or its tensor is singular, and its residual is
that of (α⁻¹ − G)Π = F wherever α⁻¹ exists.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain.coupling.axial import Components

Vectors = Complex[Array, "drives sites n"]
LinearMap = Callable[[Vectors], Vectors]


class System(eqx.Module):
    """The particles, in order along z if they are on the axis; None is one at every period."""

    polarizability: Complex[Array, "#sites n n"]
    kd: Float[Array, ""]
    positions: Float[Array, " sites"] | Float[Array, "sites 3"] | None
    sites: int = eqx.field(static=True)
    components: Components = eqx.field(static=True)

    def induced(self, field: Vectors) -> Vectors:
        """The dipoles αE."""
        return multiply(self.polarizability[None], field)


class Method(NamedTuple):
    """One way to solve a system.

    Attributes:
        coupling: Builds the product Π → GΠ, exact to rounding and differentiable.
        inverse: Builds an approximation of (1 − Gα)⁻¹, which is never differentiated.
        memory: The peak bytes in float64, from the sites and the components of each.
        iterative: Whether the inverse is only a preconditioner, which needs GMRES around it.
    """

    coupling: Callable[[System], LinearMap]
    inverse: Callable[[System], LinearMap]
    memory: Callable[[int, int], int]
    iterative: bool = False


def multiply(
    matrices: Complex[Array, "... n n"], vectors: Complex[Array, "... n"]
) -> Complex[Array, "... n"]:
    """Small matrices times vectors, written out so that it fuses with its neighbours."""
    columns = [matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1])]
    return sum(columns[1:], columns[0])


def times_polarizability(
    coupling: Complex[Array, "rows n sites n"], polarizability: Complex[Array, "#sites n n"]
) -> Complex[Array, "rows n sites n"]:
    """The matrix Gα."""
    return multiply(polarizability.mT[None, None], coupling)


def transposed(linear: LinearMap, like: Vectors) -> LinearMap:
    """The transpose of a linear map, without conjugation."""
    return lambda vectors: jax.vjp(linear, jnp.zeros_like(like))[1](vectors)[0]
