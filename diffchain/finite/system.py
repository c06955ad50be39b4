"""The coupled-dipole equations, and what a solver must supply for them.

The unknown is the local field E, with dipoles Π = αE and E − GαE = F. Unlike the equation for Π,
this one stays regular where a particle is missing or its tensor is singular, and its residual is
that of (α⁻¹ − G)Π = F wherever α⁻¹ exists. Inside the solvers the sites are the last axis, since
loops over a long axis vectorize.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain.coupling.axial import Components

Vectors = Complex[Array, "_drives _n _sites"]
LinearMap = Callable[[Vectors], Vectors]
Positions = Float[Array, " sites"] | Float[Array, "sites 3"]


class System(eqx.Module):
    """The particles and their places. `positions` None means one at every period."""

    polarizability: Complex[Array, "n n #sites"]
    kd: Float[Array, ""]
    positions: Positions | None
    sites: int = eqx.field(static=True)
    components: Components = eqx.field(static=True)

    def places(self) -> Positions:
        """The positions, written out."""
        default = jnp.arange(self.sites, dtype=self.kd.dtype)
        return default if self.positions is None else self.positions

    def induced(self, field: Vectors) -> Vectors:
        """The dipoles αE."""
        return multiply(self.polarizability, field)


class Method(NamedTuple):
    """One way to solve a system.

    Attributes:
        coupling: Builds the product Π → GΠ, exact to rounding and differentiable.
        inverse: Builds an approximation of (1 − Gα)⁻¹, which is never differentiated.
        memory: The bytes for one drive in float64, from the sites and the components of each.
        iterative: Whether the inverse is only a preconditioner, which needs GMRES around it.
        fixed_coupling: Builds a faster product, if there is one, which is never differentiated.
    """

    coupling: Callable[[System], LinearMap]
    inverse: Callable[[System], LinearMap]
    memory: Callable[[int, int], int]
    iterative: bool = False
    fixed_coupling: Callable[[System], LinearMap] | None = None


def multiply(
    matrices: Complex[Array, "n n #sites"], vectors: Complex[Array, "*batch n sites"]
) -> Complex[Array, "*batch n sites"]:
    """A small matrix at each site times a vector, written out so that XLA fuses it."""
    matrices = matrices[(None,) * (vectors.ndim - 2)]
    columns = [matrices[..., j, :] * vectors[..., j, None, :] for j in range(vectors.shape[-2])]
    return sum(columns[1:], columns[0])


def times_polarizability(
    coupling: Complex[Array, "*rows n sites"], polarizability: Complex[Array, "n n #sites"]
) -> Complex[Array, "*rows n sites"]:
    """The matrix Gα."""
    return multiply(polarizability.swapaxes(0, 1), coupling)


def transposed(linear: LinearMap) -> LinearMap:
    """The transpose of a linear map, without conjugation."""
    return lambda vectors: jax.vjp(linear, jnp.zeros_like(vectors))[1](vectors)[0]
