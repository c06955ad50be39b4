"""The isotropic particle."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._checks import as_inexact, as_real

RADIATION_DAMPING = 2j / 3
NORMALIZATIONS = {"4pi": 1.0, "6pi": 1.5}


class Particle(eqx.Module):
    """An isotropic particle, given by a = 1/(k³α) without radiation damping.

    A lossless particle has real values, and loss makes Im a < 0. An infinite value switches
    that dipole off. `size_parameter` is k times the radius, where known, for the overlap check.
    """

    inv_alpha_e: Inexact[Array, "..."]
    inv_alpha_m: Inexact[Array, "..."]
    size_parameter: Float[Array, "..."] | None

    def __init__(self, inv_alpha_e: Any, inv_alpha_m: Any, *, size_parameter: Any = None) -> None:
        self.inv_alpha_e = as_inexact("inv_alpha_e", inv_alpha_e)
        self.inv_alpha_m = as_inexact("inv_alpha_m", inv_alpha_m)
        self.size_parameter = (
            None if size_parameter is None else as_real("size_parameter", size_parameter)
        )

    @classmethod
    def imbalanced(
        cls, inv_alpha: Any, delta: Any = 0.0, normalization: Literal["4pi", "6pi"] = "4pi"
    ) -> "Particle":
        """The particle with a_e = `inv_alpha` and a_m = a_e + δ."""
        inv_alpha, delta = as_inexact("inv_alpha", inv_alpha), as_inexact("delta", delta)
        scale = NORMALIZATIONS[normalization]
        return cls(inv_alpha / scale, (inv_alpha + delta) / scale)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of particles: () for a single one."""
        return jnp.broadcast_shapes(self.inv_alpha_e.shape, self.inv_alpha_m.shape)

    @property
    def inv_alpha(self) -> Inexact[Array, "... 2"]:
        """(a_e, a_m) on the last axis."""
        return jnp.stack(jnp.broadcast_arrays(self.inv_alpha_e, self.inv_alpha_m), axis=-1)

    @property
    def polarizability(self) -> Complex[Array, "... 2"]:
        """1/(a − 2i/3), the dipoles that a unit local field induces; 0 where a is infinite."""
        absent = jnp.isinf(self.inv_alpha)
        return jnp.where(absent, 0, 1 / (jnp.where(absent, 0, self.inv_alpha) - RADIATION_DAMPING))
