"""Turning a particle's response about its centre."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.checks import as_real
from diffchain._base.jit import exact, jit_static
from diffchain._base.types import Rotation
from diffchain.particles.arguments import apart, as_square, checked
from diffchain.particles.multipoles import multipoles
from diffchain.special.wigner import wigner_matrices

# The quarter turn about y, which takes z to x.
STANDING = np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]], np.float32)


def as_rotation(rotation: Rotation) -> Float[Array, "... 3 3"]:
    """Convert matrices, or a `Rotation` of SciPy or JAX, and check that they are orthogonal."""
    matrix = rotation.as_matrix() if hasattr(rotation, "as_matrix") else rotation
    matrix = as_square("rotation", as_real("rotation", matrix), 3)
    identity = np.broadcast_to(np.eye(3), matrix.shape)
    return checked(
        matrix,
        lambda r: abs(exact(operator.matmul)(r, r.mT) - identity) < np.sqrt(np.finfo(r.dtype).eps),
        "`rotation` must be orthogonal to full precision: RᵀR = 1.",
    )


def handedness(rotation: Float[Array, "3 3"]) -> Float[Array, ""]:
    """The determinant's sign: −1 for a reflection, which also reverses the axial m and H."""
    return jnp.sign(rotation[0] @ jnp.cross(rotation[1], rotation[2]))


def keeps_axis(rotation: Float[Array, "... 3 3"]) -> bool:
    """Whether the rotation is known to take z to ±z.

    A traced rotation is not, even under `grad` alone, since a change might tilt the axis.
    """
    if isinstance(rotation, jax.core.Tracer):
        return False
    return bool((abs(np.asarray(rotation)[..., :2, 2]) <= 8 * np.finfo(rotation.dtype).eps).all())


@jit_static("lmax")
def rotate_waves(
    matrix: Complex[Array, "... n n"], rotation: Float[Array, "... 3 3"], lmax: int
) -> Complex[Array, "... n n"]:
    """The T-matrix of the turned particle."""
    degree, order, magnetic = multipoles(lmax)
    mixed = np.equal.outer(degree, degree) & np.equal.outer(magnetic, magnetic)

    def one(matrix: Array, turn: Array) -> Array:
        matrix, turn = apart(matrix, turn)
        # A step toward the nearest orthogonal matrix, so that a lossless particle stays so.
        turn = turn.astype(jnp.result_type(turn, matrix.real))
        turn = 1.5 * turn - 0.5 * turn @ turn.T @ turn
        wigner = wigner_matrices(turn, lmax)
        entries = wigner[degree[:, None] - 1, order[:, None] + lmax, order[None] + lmax]
        waves = jnp.where(mixed, entries, 0) * jnp.where(magnetic, handedness(turn), 1)
        return waves @ matrix @ waves.conj().T

    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(one, signature="(n,n),(3,3)->(n,n)")(matrix, rotation)
