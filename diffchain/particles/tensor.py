"""The particle with a full 6 × 6 polarizability."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex, Float

from diffchain._checks import as_inexact, as_real


class TensorParticle(eqx.Module):
    """A particle with dipoles Π = `polarizability` · F, radiation damping included.

    The components are (p_x, p_y, p_z, m_x, m_y, m_z). The matrix may be singular.
    """

    polarizability: Complex[Array, "... 6 6"]
    size_parameter: Float[Array, "..."] | None

    def __init__(self, polarizability: Any, *, size_parameter: Any = None) -> None:
        self.polarizability = as_inexact("polarizability", polarizability) + 0j
        self.size_parameter = (
            None if size_parameter is None else as_real("size_parameter", size_parameter)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of particles: () for a single one."""
        return self.polarizability.shape[:-2]
