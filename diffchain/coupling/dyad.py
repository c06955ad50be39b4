"""The field of a dipole in any direction."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.checks import as_real
from diffchain._base.jit import jit
from diffchain._base.types import RealArray
from diffchain.coupling.pairs import CROSS, LONGITUDINAL, TRANSVERSE


def dyad(u: RealArray) -> Complex[Array, "... 6 6"]:
    """The free-space dyad: the field (E, η₀H) at r of the dipoles Π at r'.

    Args:
        u: k·(r − r'), with the three Cartesian components on the last axis.

    Returns:
        Matrices that act on (p_x, p_y, p_z, m_x, m_y, m_z). They are not finite at u = 0.
    """
    u = as_real("u", u)
    if u.shape[-1:] != (3,):
        raise ValueError(f"`u` must have shape [..., 3], not {list(u.shape)}.")
    return dyad_at(jnp.ones((), u.dtype), u)


@jit
def dyad_at(kd: Inexact[Array, ""], u: Float[Array, "*points 3"]) -> Complex[Array, "*points 6 6"]:
    """The dyad at the separations `u`, in periods."""
    distance = jnp.sqrt(jnp.sum(u * u, axis=-1))[..., None, None]
    wave, inverse = jnp.exp(1j * kd * distance), 1 / (kd * distance)
    transverse, longitudinal, cross = (
        wave * inverse * (first + inverse * (second + inverse * third))
        for first, second, third in (TRANSVERSE, LONGITUDINAL, CROSS)
    )
    row = u[..., None, :] / distance
    identity = jnp.eye(3, dtype=u.dtype)[(None,) * (u.ndim - 1)]
    like = transverse * identity + (longitudinal - transverse) * (row.mT * row)
    unlike = cross * jnp.cross(identity, row)  # The matrix of v → û × v.
    return jnp.block([[like, -unlike], [unlike, like]])
