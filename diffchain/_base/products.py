"""Products of complex matrices, for the shapes at which XLA's own is slow on a CPU."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

# Up to so many multiplications for each entry, a call for each matrix costs more than its work.
_SHORT = 2
# Up to so many, a GPU multiplies faster than it stores the product.
_FUSED = 16


def thin_product(
    left: Complex[Array, "rows k"], right: Complex[Array, "k columns"]
) -> Complex[Array, "rows columns"]:
    """The product of complex matrices with one short side and two long ones.

    Two real products take a third of the time of the complex one.
    """
    blocks = (right.real, -right.imag), (right.imag, right.real)
    if left.shape[1] <= right.shape[1]:  # The parts are joined along the short side.
        parts = jnp.hstack([left.real, left.imag])
        return jax.lax.complex(*(parts @ jnp.vstack(pair) for pair in blocks))
    of_real, of_imag = (jnp.hstack(pair) for pair in zip(*blocks, strict=True))
    return jax.lax.complex(*jnp.hsplit(left.real @ of_real + left.imag @ of_imag, 2))


def fused_product(
    left: Complex[Array, "rows k"], right: Complex[Array, "k columns"]
) -> Complex[Array, "rows columns"]:
    """The product of two matrices. For a short k it is a formula, which XLA need not store."""
    if len(right) > _FUSED:
        return left @ right
    terms = [left[:, k, None] * right[None, k] for k in range(len(right))]
    return sum(terms[1:], terms[0])


def each_product(
    left: Complex[Array, "stack rows k"], right: Complex[Array, "stack k columns"]
) -> Complex[Array, "stack rows columns"]:
    """The product of each pair in two stacks of small matrices."""
    if left.shape[-1] > _SHORT:
        return left @ right
    return (left[..., None] * right[:, None]).sum(axis=2)
