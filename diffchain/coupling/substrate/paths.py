"""Paths in the complex plane of a wavenumber along the surface. They have no derivative."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

Real = Float[Array, "..."]


class Path(NamedTuple):
    """The nodes and the weights of a rule."""

    nodes: Complex[Array, " nodes"]
    weights: Complex[Array, " nodes"]


def reach(span: int) -> float:
    """The decay, as a logarithm, beyond which the waves of such multipoles add nothing."""
    return 32 + 2.2 * span


@functools.cache
def _gauss(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def graded(finest: Real, length: Real, count: int, bend: float = 0.0) -> tuple[Real, Real]:
    """Gauss's rule from 0 to `length`, even in the logarithm beyond `finest`, on a new axis.

    With a `bend`, up to 1, the nodes lie closer at the far end.
    """
    finest, length = (x[..., None] for x in jnp.broadcast_arrays(finest, length))
    x, weights = (x.astype(length.dtype)[(None,) * (length.ndim - 1)] for x in _gauss(count))
    top = jnp.arcsinh(length / finest)
    u, steps = top * x * (1 + bend * (1 - x)), top * weights * (1 + bend * (1 - 2 * x))
    return finest * jnp.sinh(u), finest * jnp.cosh(u) * steps


def around(
    points: Complex[Array, " k"], below: Float[Array, " k"], longest: Float[Array, " k"], count: int
) -> Path:
    """A path from left to right that dips under each of these singularities, and rises between.

    A wave exp(iqρ) decays wherever the path is high, so no distance needs more nodes. Each point
    gets two arms at 45°, which start so far `below` it and are cut off at their `longest`.
    """
    points, below, longest = jax.lax.stop_gradient((points, below, longest))
    order = jnp.argsort(points.real)
    x, y, below, longest = (v[order] for v in (points.real, points.imag - below, below, longest))
    y = (y[None] + abs(x[:, None] - x[None])).min(axis=1)
    gap, rise = jnp.diff(x), jnp.diff(y)
    lengths = [jnp.append(longest[0], (gap - rise) / 2), jnp.append((gap + rise) / 2, longest[-1])]
    along, weights = graded(below[None], jnp.clip(jnp.stack(lengths), 0, longest[None]), count)
    ways = np.array([-1 + 1j, 1 + 1j], np.complex64)[:, None, None]
    nodes = jax.lax.complex(x, y)[None, :, None] + ways * along
    return Path(nodes.ravel(), (ways.real * ways * weights).ravel())
