"""Figures of merit, each guarded against its false optima."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import as_inexact, as_real
from diffchain._base.jit import jit_static
from diffchain._base.types import Moment, Point, RealList, RealNumber, SiteVectors
from diffchain.coupling.block_choice import (
    Polarization,
    X,
    block_of,
    check_drive,
    is_named,
    site_block,
)
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.design.guards import (
    MAX_LOSS,
    MAX_WIDTH,
    is_bound,
    is_bound_pole,
    light_line,
    loss_ratio,
)
from diffchain.design.merit import Guard, Merit, guarded, with_residuals
from diffchain.fields import beam_coupling, end_far_field, purcell_factor
from diffchain.fields.arguments import as_kd
from diffchain.infinite.launch import launch
from diffchain.modes.guided import describe, guided_modes
from diffchain.particles import Particle
from diffchain.semi_infinite import HalfChain, reflection, semi_infinite_response
from diffchain.semi_infinite.half import as_half_chain, periodic
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status


def reflected_power(
    chain: Chain | HalfChain,
    end: AnyParticle | None = None,
    *,
    gaps: RealList | None = None,
    modes: RealNumber = 1,
    max_width: RealNumber = MAX_WIDTH,
    max_loss: RealNumber = MAX_LOSS,
    polarization: Polarization | None = None,
    m: int | None = None,
    residuals: bool = False,
) -> Merit:
    """The power that the end reflects among the bound modes, summed over unit incident waves.

    Reflection also falls when a mode is lost or spreads out, or when loss is added. Such a design
    gets NaN and a status that says so, never a low value. On a lossy chain the value is a share of
    power to about the `overlap` of `reflection`.

    Args:
        chain: The chain, or its `half_chain` when only the end varies.
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances between the first sites, in periods.
        modes: How many bound modes must arrive. With fewer the status is `WEAKLY_BOUND`.
        max_width: A mode is bound if its field falls by e within this many wavelengths, in the
            denser medium if there is a substrate.
        max_loss: The most that any particle may absorb or gain, as a fraction of what it
            scatters. Beyond it the status is `TOO_LOSSY`.
        polarization: "x", "y" or "z"; by default that of the half chain, or "x".
        m: The azimuthal order, in place of `polarization`.
        residuals: Keep the amplitudes too, so that `optimize` can take Gauss-Newton steps.

    Returns:
        A `Merit`, whose `.value` is that power.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(f"{dc.reflected_power(chain).value:.4f}")
        0.1129
        >>> print(dc.Status(dc.reflected_power(chain, modes=2).status).name)
        WEAKLY_BOUND
    """
    result = reflection(chain, end, gaps=gaps, polarization=polarization, m=m)
    bulk = periodic(chain)
    arriving = is_bound(result.incident, light_line(bulk), max_width)
    leaving = is_bound(result.reflected, light_line(bulk), max_width)
    counted = leaving[:, None] & arriving[None]
    value = jnp.sum(jnp.where(counted, result.power, 0))
    merit = guarded(value, result.error, *_guards(result, bulk, end, arriving, modes, max_loss))
    return with_residuals(merit, jnp.where(counted, result.amplitude, 0)) if residuals else merit


def returned_power(
    chain: Chain | HalfChain,
    drive: SiteVectors,
    *,
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    modes: RealNumber = 1,
    max_width: RealNumber = MAX_WIDTH,
    max_loss: RealNumber = MAX_LOSS,
    polarization: Polarization | None = None,
    m: int | None = None,
    residuals: bool = False,
) -> Merit:
    """The fraction of a source's delivered power that bound modes carry away from the end.

    It does not depend on the source's strength, and a zero source has the status `NO_SOURCE`.

    Args:
        chain: The chain, or its `half_chain` when only the end varies.
        drive: The incident field on sites 0 to K − 1, [K, n].
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        modes: How many bound modes there must be, as for `reflected_power`.
        max_width: The widest mode that counts as bound, in wavelengths, as for `reflected_power`.
        max_loss: The most that a particle may absorb or gain, as for `reflected_power`.
        polarization: "x", "y" or "z"; by default that of the half chain, or "x".
        m: The azimuthal order, in place of `polarization`.
        residuals: Keep the amplitudes too, so that `optimize` can take Gauss-Newton steps.

    Returns:
        A `Merit`, whose `.value` is that fraction.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> print(f"{dc.returned_power(chain, drive).value:.4f}")
        0.5366
    """
    result = semi_infinite_response(
        chain, drive, end=end, gaps=gaps, polarization=polarization, m=m
    )
    bulk = periodic(chain)
    leaving = is_bound(result.modes, light_line(bulk), max_width)
    guards = _guards(result, bulk, end, leaving, modes, max_loss)
    merit = _fraction(jnp.where(leaving, result.power, 0).sum(), result.delivered, result, guards)
    if not residuals:
        return merit
    # A mode's power is |amplitude|² times a weight, which is 1/2 unless the chain is lossy.
    squared = square_size(result.amplitude)
    known = leaving & (result.power > 0)
    weight = jnp.where(known, result.power, 0.5) / jnp.where(known, squared, 1) / result.delivered
    return with_residuals(merit, jnp.where(leaving, result.amplitude, 0) * jnp.sqrt(weight))


def launch_efficiency(
    chain: Chain,
    drive: SiteVectors,
    *,
    modes: RealNumber = 1,
    max_width: RealNumber = MAX_WIDTH,
    max_loss: RealNumber = MAX_LOSS,
    polarization: Polarization = X,
    m: int | None = None,
) -> Merit:
    """The fraction of a source's delivered power that an infinite chain guides towards +z.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        drive: The incident field on consecutive sites, [K, n].
        modes: How many bound modes there must be, as for `reflected_power`.
        max_width: The widest mode that counts as bound, in wavelengths, as for `reflected_power`.
        max_loss: The most that a particle may absorb or gain, as for `reflected_power`.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        A `Merit`, whose `.value` is that fraction.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> for name in ("electric", "huygens"):
        ...     print(f"{dc.launch_efficiency(chain, dc.point_source(name, 0, 1)).value:.4f}")
        0.3510
        0.6930
    """
    drive = as_inexact("drive", drive)
    block = block_of(chain.particle, polarization, m, chain.substrate)
    site = site_block(chain.particle, block)
    width = site.size
    if drive.ndim != 2 or drive.shape[1] != width or len(drive) == 0:
        raise ValueError(f"`drive` must have the shape [K, {width}], not {list(drive.shape)}.")
    check_drive(width, site, is_named(polarization, m))
    result = launch(chain, drive, block)
    leaving = is_bound_pole(result.modes, light_line(chain), max_width) & (
        result.modes.direction > 0
    )
    guards = _guards(result, chain, None, leaving, modes, max_loss)
    return _fraction(jnp.where(leaving, result.power, 0).sum(), result.delivered, result, guards)


def coupled_power(
    chain: Chain | HalfChain,
    waist: RealNumber,
    focus: RealNumber | Point,
    *,
    end: AnyParticle | None,
    gaps: RealList | None,
    polarization: Polarization,
    modes: RealNumber,
    max_width: RealNumber,
    max_loss: RealNumber,
) -> Merit:
    """The share of a Gaussian beam that bound modes carry past the end."""
    result = beam_coupling(chain, waist, focus, end=end, gaps=gaps, polarization=polarization)
    bulk = periodic(chain)
    leaving = is_bound(result.modes, light_line(bulk), max_width)
    value = jnp.where(leaving, result.past_end, 0).sum()
    return guarded(value, result.error, *_guards(result, bulk, end, leaving, modes, max_loss))


def guided_share(
    chain: Chain,
    location: Point,
    moment: Moment,
    *,
    backward: bool,
    polarization: Polarization,
    modes: RealNumber,
    max_width: RealNumber,
    max_loss: RealNumber,
) -> Merit:
    """The share of an emitter's power that is guided to +z, and to −z too if `backward`.

    Every mode counts, but those of the `polarization` must stay bound.
    """
    result = purcell_factor(chain, location, moment)
    found = guided_modes(jax.lax.stop_gradient(chain), polarization=polarization)
    leaving = is_bound(found, light_line(chain), max_width) & (found.direction > 0)
    guards = _guards(result, chain, None, leaving, modes, max_loss)
    return _fraction(result.guided[: 1 + backward].sum(), result.total, result, guards)


def end_directivity(
    chain: Chain | HalfChain,
    end: AnyParticle | None = None,
    *,
    gaps: RealList | None = None,
    polar: RealNumber = math.pi,
    realized: bool = False,
    modes: RealNumber = 1,
    max_width: RealNumber = MAX_WIDTH,
    max_loss: RealNumber = MAX_LOSS,
    polarization: Polarization | None = None,
    m: int | None = None,
) -> Merit:
    """The directivity of the beam that the end radiates when the most tightly bound mode arrives.

    Args:
        chain: The chain, or its `half_chain` when only the end varies.
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        polar: The beam's angle from +z in the plane y = 0, in radians; π is straight off the end.
        realized: Give the realized gain: the directivity times the radiated fraction of the
            incident power. Directivity alone can be high for an end that reflects nearly all.
        modes: How many bound modes there must be, as for `reflected_power`.
        max_width: The widest mode that counts as bound, in wavelengths, as for `reflected_power`.
        max_loss: The most that a particle may absorb or gain, as for `reflected_power`.
        polarization: "x", "y" or "z"; by default that of the half chain, or "x".
        m: The azimuthal order, in place of `polarization`.

    Returns:
        A `Merit`, whose `.value` is the directivity or the gain, as a ratio and not in dB.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(f"{dc.end_directivity(chain).value:.3f}")
        7.081
    """
    half = as_half_chain(chain, polarization, m)
    result = end_far_field(half, polar, end=end, gaps=gaps)
    bulk = periodic(chain)
    arriving = is_bound(describe(half.bloch, half.incident), light_line(bulk), max_width)
    value = 4 * math.pi * result.intensity if realized else result.directivity
    return guarded(value, result.error, *_guards(result, bulk, end, arriving, modes, max_loss))


def reflection_map(
    kd: RealNumber,
    inv_alpha: RealList,
    delta: RealList,
    *,
    max_width: RealNumber = MAX_WIDTH,
    polarization: Polarization = "x",
) -> Merit:
    """`reflected_power` of a plain, lossless end on a grid. It is NaN where no mode is bound.

    Args:
        kd: The host's wavenumber times the period.
        inv_alpha: The values of a_e, [A].
        delta: The values of the imbalance δ, [D].
        max_width: As for `reflected_power`.
        polarization: "x", "y" or "z".

    Returns:
        A `Merit` whose fields are [A, D].

    Example:
        >>> merit = dc.reflection_map(1.8, [1.5], [-1.0, -0.5])
        >>> print(merit.value.round(4))
        [[0.1104 0.0059]]
    """
    inv_alpha, delta = as_real("inv_alpha", inv_alpha), as_real("delta", delta)
    if inv_alpha.ndim != 1 or delta.ndim != 1:
        raise ValueError(
            "`inv_alpha` and `delta` must each have one axis, not the shapes "
            f"{inv_alpha.shape} and {delta.shape}."
        )
    grid = Particle.imbalanced(inv_alpha[:, None], delta[None])
    return _reflection_map(grid, as_kd(kd), as_real("max_width", max_width), polarization)


@jit_static("polarization")
def _reflection_map(
    grid: Particle, kd: Float[Array, ""], max_width: Float[Array, ""], polarization: Polarization
) -> Merit:
    def at(inv_alpha: Array) -> Merit:
        chain = Chain(Particle(inv_alpha[0], inv_alpha[1]), kd)
        return reflected_power(chain, max_width=max_width, polarization=polarization)

    # One point at a time: the memory does not grow with the map.
    merits = jax.lax.map(at, grid.inv_alpha.reshape(-1, 2))
    return jax.tree.map(lambda leaf: leaf.reshape(grid.shape), merits)


def _guards(
    result: Solution,
    chain: Chain,
    end: AnyParticle | None,
    bound: Bool[JaxOrNumPy, " slots"],
    modes: RealNumber,
    max_loss: RealNumber,
) -> list[Guard]:
    return [
        (result.ok, result.status),
        (bound.sum() >= jnp.maximum(modes, 1), Status.WEAKLY_BOUND),
        (loss_ratio(chain.particle, end) <= max_loss, Status.TOO_LOSSY),
    ]


def _fraction(part: Array, delivered: Array, result: Solution, guards: list[Guard]) -> Merit:
    delivers = delivered > 0
    value = part / jnp.where(delivers, delivered, 1)
    return guarded(value, result.error, *guards, (delivers, Status.NO_SOURCE))
