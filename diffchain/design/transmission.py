"""What a junction transmits, as a guarded figure of merit, and the fit of a merit to a target."""

import jax.numpy as jnp
from jaxtyping import Bool

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import as_real
from diffchain._base.types import RealList, RealNumber
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import Single
from diffchain.coupling.chain import Chain
from diffchain.design.guards import MAX_LOSS, MAX_WIDTH, is_bound, loss_ratio
from diffchain.design.merit import Merit, as_merit, guarded, with_residuals
from diffchain.modes.guided import Modes
from diffchain.semi_infinite import HalfChain, junction
from diffchain.semi_infinite.junctions import OpenJunction
from diffchain.status import Status


def transmitted_power(
    left: Chain | HalfChain | OpenJunction,
    right: Chain | HalfChain | None = None,
    middle: Single | None = None,
    *,
    gaps: RealList | None = None,
    modes: RealNumber = 1,
    max_width: RealNumber = MAX_WIDTH,
    max_loss: RealNumber = MAX_LOSS,
    polarization: Polarization | None = None,
    m: int | None = None,
) -> Merit:
    """The power that a junction carries from the left chain's bound modes into the right's.

    It is summed over unit incident waves. The guards are those of `reflected_power`. Between lossy
    chains it is a share of power to about the `overlap` of `junction`.

    Args:
        left: The chain that runs to −z, its `half_chain`, or an `open_junction`.
        right: The chain that runs to +z, or its `half_chain`.
        middle: Particles with fields [K], on the axis between them.
        gaps: [K + 1] distances from the left chain to the right, as for `junction`.
        modes: How many bound modes each chain needs.
        max_width: The widest mode that counts as bound, in wavelengths, as for `reflected_power`.
        max_loss: The most that a particle may absorb or gain, as for `reflected_power`.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        A `Merit`, whose `.value` is that power.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> other = dc.Chain(dc.Particle.sphere(0.8, 3.48), kd=1.8)
        >>> print(f"{dc.transmitted_power(chain, other).value:.4f}")
        0.8110
    """
    result = junction(left, right, middle, gaps=gaps, polarization=polarization, m=m)
    if isinstance(left, OpenJunction):
        sides: list[Chain | HalfChain] = [side.half for side in left.scene.sides]
    else:
        sides = [side for side in (left, right) if side is not None]
    particles = [(side.chain if isinstance(side, HalfChain) else side).particle for side in sides]
    arriving = bound_ports(result.incident[0], max_width)
    leaving = bound_ports(result.outgoing[1], max_width)
    power = result.power[1, 0, : len(leaving), : len(arriving)]
    return guarded(
        jnp.sum(jnp.where(leaving[:, None] & arriving[None], power, 0)),
        result.error,
        (result.ok, result.status),
        (jnp.minimum(arriving.sum(), leaving.sum()) >= jnp.maximum(modes, 1), Status.WEAKLY_BOUND),
        (loss_ratio(*particles, middle) <= max_loss, Status.TOO_LOSSY),
    )


def squared_error(merit: Merit | RealNumber, target: RealNumber) -> Merit:
    """(merit − target)², which keeps the merit's status.

    Its "mean" or "max" by `over_cases` fits a spectrum, and `optimize` takes Gauss-Newton steps.

    Args:
        merit: One real number, or a `Merit` of one.
        target: The value that it should have.

    Returns:
        A `Merit`, with merit − target as its residual.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(f"{dc.squared_error(dc.reflected_power(chain), 0.5).value:.4f}")
        0.1498
    """
    merit, target = as_merit(merit), as_real("target", target)
    if target.ndim:
        raise ValueError("`target` must be one number. For a spectrum, use `over_cases`.")
    miss = merit.value - target
    error = merit.error * (2 * jnp.abs(miss) + merit.error)
    return with_residuals(Merit(merit.status, error, miss**2), miss)


def bound_ports(modes: Modes, max_width: RealNumber) -> Bool[JaxOrNumPy, "*rows slots"]:
    """Which slots hold a bound mode. Each chain has its own kd, which is read off its modes."""
    return is_bound(modes, abs(modes.beta_d.real) - modes.light_line_offset.real, max_width)
