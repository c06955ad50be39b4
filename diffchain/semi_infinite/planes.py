"""What a half chain adds to its medium's `Planes`, and how many waves those have."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from diffchain.coupling.block import Block
from diffchain.coupling.planes import SMALLEST, AxialPlanes, Nodes, SpatialPlanes
from diffchain.coupling.site import Site, as_site
from diffchain.special.elementary import log
from diffchain.special.series import geometric_tail


def around_poles(
    step: float, nodes: Nodes, poles: Complex[Array, " k"], found: Bool[Array, " k"]
) -> Nodes:
    """Put a close pair of nodes in front, at each of the two `poles` in t nearest to the nodes.

    A strongly absorbed wave has such a pole. A pair's opposite weights see only its residue, and
    add what the trapezoid rule misses of it.
    """
    found &= (poles.real > 0) & (jnp.abs(poles) > SMALLEST[64])
    nearest = jnp.argsort(jnp.where(found, jnp.abs(jnp.angle(poles)), jnp.inf))[:2]
    poles = jnp.where(found[nearest], poles[nearest], jnp.array([1 + 1j, 1 + 2j], poles.dtype))
    way = jnp.where(poles.imag > 0, 2j * math.pi, -2j * math.pi)
    missed = -way * geometric_tail(way * log(poles / nodes.t[0]) / step)
    apart = jnp.finfo(poles.dtype).eps ** (1 / 3) * jnp.concatenate([poles, -poles])
    t, weight = jnp.tile(poles, 2) + apart, jnp.tile(found[nearest] * missed, 2) * apart / 2
    return Nodes(jnp.concatenate([t, nodes.t]), jnp.concatenate([weight, nodes.weight]))


def unknowns(waves: Site | Block, dtype: np.dtype) -> int:
    """The number of waves of a half chain in the host, for an estimate of its memory."""
    site = as_site(waves)
    return (AxialPlanes if site.offsets.ndim == 1 else SpatialPlanes)(site).unknowns(dtype)
