"""The poles of a matrix function in and about the unit disc, from its values on the circle.

This is the block Hankel method of Asakura et al. (2009) and Beyn (2012). The trapezoid rule weighs
a pole p by exactly 1/(1 + p^NODES), so one close to the circle does no harm.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.linalg import eigenpairs, singular_triplets

# A pole beyond 1.5 radii then falls below the threshold of rank.
NODES = 64
CIRCLE = np.exp(2j * math.pi * (np.arange(NODES) + 0.5) / NODES)


class Estimates(NamedTuple):
    """A list of poles. `strength` is about the residue over the function's size; 0 if unused."""

    place: Complex[Array, " poles"]
    vector: Complex[Array, "poles n"]
    strength: Float[Array, " poles"]

    @property
    def clear(self) -> Bool[Array, "... poles"]:
        """Whether each stands well above the noise."""
        return self.strength > jnp.finfo(self.strength.dtype).eps ** 0.55


def probes(size: int, room: int, dtype: np.dtype) -> Complex[np.ndarray, "size columns"]:
    """Make orthonormal columns that no mode is blind to, the same in every call."""
    parts = np.random.default_rng(0).normal(size=(2, size, min(size, room)))
    return np.linalg.qr(parts[0] + 1j * parts[1])[0].astype(dtype)


def weight(place: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """How much a pole there counts in the rule."""
    inside = jnp.abs(place) < 1
    share = 1 / (1 + jnp.where(inside, place, 1 / place) ** NODES)
    return jnp.where(inside, share, 1 - share)


def integral(values: Complex[Array, "nodes ..."], powers: int) -> Complex[Array, "powers ..."]:
    """The integrals ∮ zᵏ·f dz/(2πi), for k from 0 on."""
    rule = CIRCLE[None] ** np.arange(1, powers + 1)[:, None] / NODES
    return jnp.tensordot(rule.astype(values.dtype), values, 1)


def poles_of(values: Complex[Array, "nodes n columns"], room: int) -> Estimates:
    """The poles of the function whose products with `probes(n, room)` these are."""
    _, n, columns = values.shape
    # More powers tell apart poles that share a vector, but each costs digits.
    depth = min(8, max(2, math.ceil(2 * room / columns)))
    moments = integral(values, 2 * depth)
    seen = jnp.einsum("nc,knd->kcd", probes(n, room, values.dtype).conj(), moments)
    index = np.add.outer(np.arange(depth), np.arange(depth))
    plain, shifted = (seen[index + k].swapaxes(1, 2).reshape(depth * columns, -1) for k in (0, 1))
    left, sizes, right = singular_triplets(plain)
    top = jnp.linalg.norm(values, axis=(1, 2)).max()
    kept = sizes > jnp.finfo(sizes.dtype).eps ** 0.72 * top
    inverse = jnp.where(kept, 1 / sizes, 0)
    back = right.conj().T * inverse[None]
    pencil = jnp.where(kept[:, None] & kept[None], left.conj().T @ shifted @ back, 0)
    far = jnp.where(kept, 0, 1e3 + jnp.arange(len(kept), dtype=sizes.dtype))
    place, mixtures = eigenpairs(pencil + jnp.diag(far))
    vector = moments[:depth].swapaxes(0, 1).reshape(n, -1) @ back @ mixtures
    spread = top * jnp.linalg.norm(inverse[:, None] * mixtures, axis=0)
    return Estimates(place, vector.T, jnp.where((spread > 0) & (jnp.abs(place) < 9), 1 / spread, 0))
