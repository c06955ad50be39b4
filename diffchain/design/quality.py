"""The quality factor of one resonance, as a guarded figure of merit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain._base.types import ArrayTree, Number, RealNumber, SitePositions
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.design.merit import Merit, guarded
from diffchain.resonance.follow import as_values, follow_resonance
from diffchain.status import Status

# Below it, less than a quarter of the mode's squared length lies in the shape that it began with.
MIN_OVERLAP = 0.5


def quality_factor(
    chain_at: Callable[[Complex[Array, ""], Any], Chain],
    values: ArrayTree,
    start: ArrayTree,
    frequency: Number,
    *,
    positions: SitePositions | Callable[[Any], SitePositions | None] | None = None,
    beta_d: RealNumber | Callable[[Any], RealNumber] | None = None,
    polarization: Polarization = X,
    m: int | None = None,
    min_overlap: RealNumber = MIN_OVERLAP,
) -> Merit:
    """The Q of the resonance into which a known one turns as a design changes.

    Each call follows it from the `start`, so the value does not depend on an optimizer's path.

    Args:
        chain_at: A JAX function from a complex frequency and a design to a `Chain`, as for
            `follow_resonance`.
        values: The design: an array, or a dict of arrays such as `optimize` gives its objective.
        start: The design at which the resonance is known, in the same form.
        frequency: The resonance there, from `resonances`.
        positions: Those of a finite chain, or a function of the design that gives them.
        beta_d: Likewise, the Bloch wavenumber times the period of an infinite chain.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        min_overlap: The least overlap between the mode's unit vector and the start's. Below it,
            the mode has traded its shape for another's, and the status is `MODE_LOST`.

    Returns:
        A `Merit`. Its `error` is that of Q, and a Q that is infinite to rounding is `INACCURATE`.

    Example:
        >>> def chain_at(kd, radius):
        ...     return dc.Chain(dc.Particle.sphere(radius * kd, 3.48), kd)
        >>> merit = dc.quality_factor(chain_at, 0.42, 0.45, 2.054, positions=range(10), m=0)
        >>> print(f"{merit.value:.0f}")
        2297
    """
    start, values = as_values("start", start), as_values("values", values)
    if len({jax.tree.structure(start), jax.tree.structure(values)}) > 1:
        raise ValueError("`start` must hold the same names as `values`.")
    path = jax.tree.map(lambda a, b: jnp.stack([jnp.broadcast_to(a, b.shape), b]), start, values)
    mode = follow_resonance(
        chain_at,
        path,
        frequency,
        positions=positions,
        beta_d=beta_d,
        polarization=polarization,
        m=m,
    )
    first, last = jax.lax.stop_gradient(mode.vector)
    quality = mode.quality[1]
    return guarded(
        quality,
        jax.lax.stop_gradient(2 * quality**2 * mode.error[1]),
        (mode.ok[1], mode.status[1]),
        (jnp.abs((first.conj() * last).sum()) >= min_overlap, Status.MODE_LOST),
        (jnp.isfinite(quality), Status.INACCURATE),
    )
