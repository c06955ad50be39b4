"""The substrate, and what its surface does to one plane wave."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.checks import as_inexact
from diffchain._base.pytree import Pytree
from diffchain._base.types import NumberArray, RealArray
from diffchain.particles.arguments import as_positive, checked, common_shape
from diffchain.special.elementary import reciprocal, sqrt

Values = Inexact[Array, "..."]


class Substrate(Pytree):
    """A non-magnetic half space under a chain, which fills x < −`height`.

    Args:
        refractive_index: n + iκ relative to the host, with κ > 0 for loss. `jnp.inf` is a perfect
            mirror. Modes, ends and junctions need a real, finite index.
        height: The distance from the chain's axis down to the surface, in periods. A sphere that
            rests on the surface has its radius there, and a standing cylinder half its height.

    Example:
        >>> host, glass = dc.Host(), dc.Substrate(1.45, height=205 / 450)
        >>> chain = dc.Chain(host.sphere(205, 1550, 3.48, lmax=2), host.kd(450, 1550), glass)
        >>> print(f"{dc.cross_sections(chain, [0], jnp.pi / 2, jnp.pi).extinction:.4f}")
        12.3936
    """

    refractive_index: Inexact[Array, "..."]
    height: Float[Array, "..."]

    def __init__(self, refractive_index: NumberArray, height: RealArray) -> None:
        self.refractive_index = checked(
            as_inexact("refractive_index", refractive_index),
            lambda n: (n.real + n.imag > 0) & (abs(n.imag) < math.inf),
            "The `refractive_index` of a substrate must be n + iκ with n > 0, or jnp.inf for a "
            "mirror. Time goes as exp(-iωt), so loss has κ > 0.",
        )
        self.height = as_positive("height", height)
        common_shape(refractive_index=self.refractive_index, height=self.height)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of substrates: () for a single one."""
        return jnp.broadcast_shapes(self.refractive_index.shape, self.height.shape)


class Surface(NamedTuple):
    """A substrate as the solvers see it. `depth` is k times its distance from the axis."""

    given_index: Inexact[Array, "..."]
    depth: Inexact[Array, "..."]

    @property
    def mirror(self) -> Bool[Array, "..."]:
        return jnp.isinf(self.given_index)

    @property
    def index(self) -> Values:  # type: ignore[override]
        """The refractive index, with 1 in place of a mirror's, which lets no wave in."""
        return jnp.where(self.mirror, 1, self.given_index)

    @property
    def transparent(self) -> Bool[Array, "..."]:
        """Whether waves in the substrate reach infinity."""
        return ~self.mirror & (self.given_index.imag == 0)

    @property
    def singularities(self) -> Complex[Array, " 3"]:
        """The q of both branch points, and that of Brewster's angle or of a surface plasmon."""
        n = self.index + 0j
        pole = n / sqrt(n * n + 1 + jnp.finfo(n.dtype).eps)
        return jnp.stack([jnp.ones_like(n), n, jnp.where(pole.real + pole.imag < 0, -pole, pole)])

    def reflection(self, a: Values, b: Values) -> Complex[Array, "2 ..."]:
        """Fresnel's r_p, and (r_s + r_p)/q², which has no singularity at q = 0."""
        eps = self.index**2
        over = reciprocal(eps * a + b)
        r_p = jnp.where(self.mirror, 1, (eps * a - b) * over)
        return jnp.stack([r_p, 2 * (1 - eps) * over * reciprocal(a + b)])


def surface_of(substrate: Substrate | None, kd: Values) -> Surface | None:
    """The `Surface` of a chain's substrate, if it has one."""
    if substrate is None:
        return None
    return Surface(
        substrate.refractive_index, jnp.multiply(*jnp.broadcast_arrays(kd, substrate.height))
    )


def across(wavenumber: Values | float, q: Values) -> Complex[Array, "..."]:
    """The root √(wavenumber² − q²), whose cuts run up from `wavenumber` and down from minus it."""
    return 1j * sqrt(-1j * (wavenumber - q)) * sqrt(-1j * (wavenumber + q))
