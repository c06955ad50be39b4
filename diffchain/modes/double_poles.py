"""Derivatives through a double pole, such as the two polarizations of a round particle.

A change that splits the pair picks its own basis, so no list of simple poles is differentiable
there. Any wave f of the pair is a function of its 2 × 2 matrix of positions, though, whose
off-diagonal entries enter through f′ and f″. Those are taken as finite differences, by extra poles
around the pair that have no weight until it is disturbed. The solvers treat them like any others.
"""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from diffchain.modes.poles import Poles


def unfolded(poles: Poles, factor: Literal["vector", "dual"]) -> Poles:
    """Append to the poles the copies that carry a double pole's derivatives; see `folded`.

    `factor` is the one that the caller uses: "vector" for a mode that comes in, "dual" for one
    that is excited. A sum of residues is the same with either.
    """
    roots, partner = poles.roots, poles.roots.partner
    if partner is None:
        return poles
    eps = float(jnp.finfo(roots.slope.dtype).eps)
    # The short step is well below the usual one, as f varies faster with each period travelled.
    short, long = 0.02 * eps ** (1 / 3), eps ** (1 / 4)
    stencil = [
        [short, -short, long, -long, 0],
        np.array([1, -1, 0, 0, 0]) / (2 * short),
        np.array([0, 0, 1, 1, -2]) / (2 * long**2),
    ]
    shift, first, second = jnp.asarray(np.array(stencil), roots.slope.dtype)[..., None, None]
    own, other = getattr(roots, factor), getattr(partner, factor)
    places = (roots.log_offset + partner.midpoint)[None] + shift[..., 0]
    weights = first * other[None] + second * (partner.round_trip[:, None] * own)[None]

    copies = jax.tree.map(lambda field: jnp.concatenate([field] * (1 + len(shift))), poles)
    changed = {
        "log_offset": jnp.concatenate([roots.log_offset, *places]),
        factor: jnp.concatenate([own, *weights]),
    }
    return copies._replace(roots=copies.roots._replace(partner=None, **changed))


def folded(values: Shaped[Array, "unfolded ..."], poles: Poles) -> Shaped[Array, "slots ..."]:
    """Sum the values of the `unfolded` poles into the slots of `poles`."""
    return values.reshape(-1, poles.side.size, *values.shape[1:]).sum(axis=0)
