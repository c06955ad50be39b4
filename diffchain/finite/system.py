"""The equations of N coupled particles, and what a solver must supply for them.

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

from diffchain._base.linalg import invert_in_few_steps
from diffchain.coupling.geometry import Positions
from diffchain.coupling.medium import Medium, Transform
from diffchain.coupling.site import Site

Vectors = Complex[Array, "_drives _n _sites"]
LinearMap = Callable[[Vectors], Vectors]

# Written out, a product's code grows with the matrix, so a larger one is left to the library.
_UNROLLED = 16


class System(eqx.Module):
    """The particles and their places. `positions` None means one at every period.

    `scale` is the particles' `wave_scale`, or None for dipoles. With `excess` the sites are in
    order, and it is what a cutoff takes from the coupling across each gap, to +z and to −z.
    `known` is the coupling of a medium in which it is dear, computed once.
    """

    polarizability: Complex[Array, "n n #sites"]
    scale: Float[Array, "n #sites"] | None
    kd: Float[Array, ""]
    positions: Positions | None
    sites: int = eqx.field(static=True)
    site: Site
    medium: Medium
    excess: Complex[Array, "2 n n #gaps"] | None = None
    known: Complex[Array, "..."] | None = None

    def along_chain(self, periods: Float[Array, " periods"], transform: Transform) -> tuple:
        """The medium's `along_chain`. With no `positions`, the periods must be 1, 2, and so on."""
        if self.known is None:
            return self.medium.along_chain(self.site, self.kd, periods, transform)
        forward, backward = (transform(way[1 : 1 + len(periods)]) for way in self.known)
        return self.known[0, 0, ..., None], forward, backward

    def places(self) -> Positions:
        """The positions, written out."""
        default = jnp.arange(self.sites, dtype=self.kd.dtype)
        return default if self.positions is None else self.positions

    def induced(self, field: Vectors) -> Vectors:
        """The dipoles αE."""
        return multiply(self.polarizability, field)

    def cut_off(self, coupling: LinearMap) -> LinearMap:
        """The product with the coupling, less the `excess`."""
        if (excess := self.excess) is None:
            return coupling

        def less(field: Vectors, dipoles: Vectors) -> Vectors:
            field = field.at[..., 1:].subtract(multiply(excess[0], dipoles[..., :-1]))
            return field.at[..., :-1].subtract(multiply(excess[1], dipoles[..., 1:]))

        close = (excess != 0).any()  # Bodies whose spheres are apart skip the work.
        return lambda each: jax.lax.cond(close, less, lambda field, _: field, coupling(each), each)


class Method(NamedTuple):
    """One way to solve a system.

    Attributes:
        coupling: Builds the product Π → GΠ, exact to rounding and differentiable.
        inverse: Builds an approximation of (1 − Gα)⁻¹, which is never differentiated.
        memory: The bytes for one drive in float64, from the number of sites and their form.
        iterative: Whether the inverse is only a preconditioner, which needs GMRES around it.
        fixed_coupling: Builds a faster product, if there is one, which is never differentiated.
        in_groups: Gives the method in a form for a GPU, which takes groups of so many runs of
            sites side by side. It is None if the method has no loop over the sites.
    """

    coupling: Callable[[System], LinearMap]
    inverse: Callable[[System], LinearMap]
    memory: Callable[[int, Site], int]
    iterative: bool = False
    fixed_coupling: Callable[[System], LinearMap] | None = None
    in_groups: Callable[[int], "Method"] | None = None


def multiply(
    matrices: Complex[Array, "k n #sites"], vectors: Complex[Array, "*batch n sites"]
) -> Complex[Array, "*batch k sites"]:
    """Multiply each site's vector by a small matrix, written out so that XLA fuses the product."""
    if vectors.shape[-2] > _UNROLLED:
        if matrices.shape[-1] == 1:
            return jnp.einsum("kn,...ns->...ks", matrices[..., 0], vectors)
        return jnp.einsum("kns,...ns->...ks", matrices, vectors)
    matrices = matrices[(None,) * (vectors.ndim - 2)]
    columns = [matrices[..., j, :] * vectors[..., j, None, :] for j in range(vectors.shape[-2])]
    return sum(columns[1:], columns[0])


def less_excess(
    coupling: Complex[Array, "n sites n sites"], excess: Complex[Array, "2 n n #gaps"]
) -> Complex[Array, "n sites n sites"]:
    """The coupling among consecutive sites, less the `System.excess` of their gaps."""
    n, sites = coupling.shape[:2]
    each = jnp.pad(jnp.broadcast_to(excess, (2, n, n, sites - 1)), [(0, 0)] * 3 + [(0, 1)])
    below = jnp.eye(sites, k=-1, dtype=bool)[None, :, None]
    coupling -= jnp.where(below, each[0][:, None], 0)
    return coupling - jnp.where(below.swapaxes(1, 3), each[1].swapaxes(1, 2)[..., None], 0)


def times_polarizability(
    coupling: Complex[Array, "*rows n sites"], polarizability: Complex[Array, "n n #sites"]
) -> Complex[Array, "*rows n sites"]:
    """The matrix Gα."""
    return multiply(polarizability.swapaxes(0, 1), coupling)


def inverse_of_one_minus(
    scattering: Complex[Array, "... n n"], scale: Float[Array, " n"] | None
) -> Complex[Array, "... n n"]:
    """Invert 1 − Gα for small matrices, with pivots that allow for the scale of each row."""
    axes = (None,) * (scattering.ndim - 2)
    matrix = jnp.eye(scattering.shape[-1], dtype=scattering.dtype)[axes] - scattering
    if scale is None:
        return invert_in_few_steps(matrix)
    return invert_in_few_steps(matrix / scale[axes][..., None]) / scale[axes][..., None, :]


def transposed(linear: LinearMap) -> LinearMap:
    """The transpose of a linear map, without conjugation."""
    return lambda vectors: jax.vjp(linear, jnp.zeros_like(vectors))[1](vectors)[0]
