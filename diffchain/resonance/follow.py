"""One resonance through a sweep, never taken for another."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Complex

from diffchain._base.checks import as_inexact, resolve_tolerance
from diffchain._base.jit import exact
from diffchain._base.types import ArrayTree, Number, RealNumber, SitePositions
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.resonance.model import Resonator, as_frequency
from diffchain.resonance.newton import ACCURACY, Resonant, Root, describe, with_derivatives
from diffchain.resonance.trail import Trail, advance, begin
from diffchain.status import Status, first_failure


@exact
def follow_resonance(
    chain_at: Callable[[Complex[Array, ""], Any], Chain],
    values: ArrayTree,
    frequency: Number,
    *,
    positions: SitePositions | Callable[[Any], SitePositions | None] | None = None,
    beta_d: RealNumber | Callable[[Any], RealNumber] | None = None,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> Resonant:
    """One resonance at each value of a sweep, without swapping it for another.

    It goes in a straight line from each value to the next, however far, in steps that are checked
    for a change of branch. It passes through a crossing, and turns with an avoided one unless that
    is a thousand times narrower than the step. An infinite chain's band ends at a light line, and
    goes on only if a like one begins within 2%. Each call compiles anew: put `jit` around one that
    you repeat.

    Args:
        chain_at: As for `resonances`, but of the frequency and one value.
        values: An array, or a dict or tuple of arrays, whose first axis is the sweep.
        frequency: The resonance at the first value, as `resonances` gives it. From a rougher
            guess it takes one close by.
        positions: As for `resonances`, or a function of the value that gives them.
        beta_d: Likewise. With `lambda value: value` the sweep is a band.
        polarization: "x", "y" or "z", as for `resonances`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest relative error of a frequency that counts as OK; 1e-9 by default.

    Returns:
        `.frequency`, `.quality`, `.vector` and `.status` at each value. From where the resonance
        cannot be followed, the status is `MODE_LOST`.

    Example:
        >>> def chain_at(kd, radius):
        ...     return dc.Chain(dc.Particle.sphere(radius * kd, 3.48), kd)
        >>> mode = dc.follow_resonance(chain_at, [0.45, 0.42], 2.054, positions=range(10), m=0)
        >>> print(mode.quality.round())
        [2668. 2297.]
    """
    values = as_values("values", values)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("Every array in `values` needs the sweep as its first axis.")
    model, frequency = Resonator(chain_at, positions, beta_d), as_frequency("frequency", frequency)
    tolerance = resolve_tolerance("follow_resonance", tolerance, ACCURACY, frequency.real)
    fixed = jax.lax.stop_gradient(values)
    first = jax.tree.map(lambda leaf: leaf[0], fixed)
    frame, shape, valid = model.checked(frequency, first, polarization, m)

    def visit(trail: Trail, value: ArrayTree) -> tuple[Trail, tuple[Root, Array]]:
        physical = valid & model.is_valid(trail.root.frequency.real + 0j, value)
        trail = advance(model, frame, trail._replace(alive=trail.alive & physical), value)
        status = first_failure(
            (physical, Status.INVALID_INPUT),
            (trail.alive, Status.MODE_LOST),
            (trail.root.error <= tolerance, Status.INACCURATE),
        )
        return trail, (trail.root, status)

    roots, status = jax.lax.scan(visit, begin(frame, frequency, first), fixed)[1]
    good = status == Status.OK
    roots = with_derivatives(lambda at: jax.vmap(model)(at, values), frame, roots, good)
    return describe(frame, roots, status, shape)


def as_values(name: str, values: object) -> ArrayTree:
    """Turn the values into arrays of floats, in the same dicts and tuples."""
    return jax.tree.map(
        lambda leaf: as_inexact(name, leaf), values, is_leaf=lambda x: isinstance(x, list | range)
    )
