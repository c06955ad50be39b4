"""The infinite chain's response to a source: the Green's function and its convolution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_inexact, as_sites, known, require, resolve_tolerance
from diffchain._base.jit import jit
from diffchain._base.table import View
from diffchain._base.types import RealArray, RealNumber, SiteVectors
from diffchain.coupling.block_choice import Polarization, X, check_drive, describe, is_named
from diffchain.coupling.chain import Chain
from diffchain.coupling.site import Site
from diffchain.infinite.expansion import (
    Expansion,
    Waves,
    bloch_phase,
    expand_green,
    scaled,
    superpose,
)
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.complex_plane import PoleList, list_poles
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.matrix import checked_bloch_matrix
from diffchain.status import Solution, SolverError, Status, first_failure, nan_unless

# Far above the rule's own error, so that only a chain at a cut-off or a band edge is refused.
TOLERANCE = 1e-9
# Past this many sites the tolerance grows in proportion, as the rounding of n·βd does.
_FAR = 1e5


class GreenParts(Solution):
    """The Green's function and the waves that make it up.

    `error` bounds the error of any entry, relative to the largest entry at the source's site.
    Multipoles of higher degree are weighed so that all respond alike.

    Attributes:
        total: The Green's function at each site.
        poles: Each pole's wave; zero on the side that it does not go to. Site 0 counts as n > 0.
        branch_cut: The rest: the continuous spectrum, and any pole with |Im βd| > 8.
        modes: The poles, in the order of `poles`.
    """

    total: Complex[Array, "... n n"]
    poles: Complex[Array, "... slots n n"]
    branch_cut: Complex[Array, "... n n"]
    modes: PoleList

    def _view(self) -> View:
        return self.modes._view()._replace(figures=self._values("total", "poles", "branch_cut"))


class InfiniteResponse(Solution):
    """The `dipoles` at each site. `error` is relative to the largest entry of G₀ times Σ|drive|."""

    dipoles: Complex[Array, "... n"]


def green(
    chain: Chain,
    sites: RealArray,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> Complex[Array, "... n n"]:
    """The Green's function Gₙ: the dipoles at `sites` are Gₙ·F for a drive F at site 0.

    No loss is added, and the cost does not depend on the distance. If the tolerance cannot be
    met it raises `SolverError` or, under `jit` and `vmap`, gives NaN; `green_parts` has a status.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        sites: Whole numbers of any shape.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error to accept, relative to the largest entry of G₀; 1e-9 by
            default. It is multiplied by 1 + |n|/10⁵, since the rounding of n·βd grows with n.

    Returns:
        An n × n matrix at each site, where n is 2 for a pair of dipoles.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> far = dc.green(chain, [1000, 1_000_000])
        >>> print(abs(far[:, 0, 0]).round(3))  # The guided wave does not decay.
        [0.152 0.152]
    """
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    tolerance = resolve_tolerance("green", tolerance, TOLERANCE, bloch.kd)
    total, status = _green(bloch, valid, as_sites(sites), tolerance)
    code = known(status)
    if code is not None and code != Status.OK:
        raise SolverError(f"`green` failed. {Status(int(code)).message}")
    return total


def green_parts(
    chain: Chain,
    sites: RealArray,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> GreenParts:
    """As `green`, with a status, each pole's wave and the branch cut's wave.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        sites: Whole numbers of any shape.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: As for `green`.

    Returns:
        The `.total`, which is the sum of the waves of the `.poles` and of the `.branch_cut`.
        `.modes` lists those poles, as `complex_modes` does.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> parts = dc.green_parts(chain, [10, 100])
        >>> near, far = abs(parts.branch_cut[:, 0, 0])  # The part that radiates away.
        >>> print(f"{near:.1e} {far:.1e}")
        1.8e-03 7.8e-05
    """
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    tolerance = resolve_tolerance("green_parts", tolerance, TOLERANCE, bloch.kd)
    return _green_parts(bloch, valid, as_sites(sites), tolerance)


def infinite_response(
    chain: Chain,
    drive: SiteVectors,
    sites: RealArray | None = None,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> InfiniteResponse:
    """The dipoles of an infinite chain under any drive: its convolution with `green`.

    The cost is linear in the drive's length plus the number of sites.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        drive: The incident field (E, η₀H) on sites 0 to K − 1: [K, 2] for a pair of dipoles, and
            [K, n] for n multipoles.
        sites: Where the dipoles are wanted; by default the driven sites.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: As for `green`.

    Returns:
        The `.dipoles` at each of the sites. `.error` is relative to the largest entry of G₀ times
        Σ|drive|.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> response = dc.infinite_response(chain, drive, [0, 100])
        >>> print(abs(response.dipoles[:, 0]).round(4))
        [0.3898 0.152 ]
    """
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    tolerance = resolve_tolerance("infinite_response", tolerance, TOLERANCE, bloch.kd)
    drive, finite = checked_drive(bloch.site, drive, is_named(polarization, m))
    sites = jnp.arange(len(drive)) if sites is None else as_sites(sites)
    return _infinite_response(bloch, valid & finite, drive, sites, tolerance)


def checked_drive(
    site: Site, drive: SiteVectors, named: bool
) -> tuple[Complex[Array, "k n"], Bool[Array, ""]]:
    """The drive as a complex array, and whether it is finite. If not, it is zero."""
    drive, width = as_inexact("drive", drive) + 0j, site.size
    if drive.ndim != 2 or drive.shape[1] != width or len(drive) == 0:
        raise ValueError(
            f"`drive` must have the shape [K, {width}], one row for each of the sites 0 to K − 1, "
            f"not {list(drive.shape)}. The chain is solved for {describe(site.block)}."
        )
    check_drive(width, site, named)
    finite = require(jnp.isfinite(drive), "`drive` holds a NaN or an infinity.")
    return jnp.where(finite, drive, 0), finite


@jit
def _green(
    bloch: BlochMatrix,
    valid: Bool[Array, ""],
    sites: Int[Array, "..."],
    tolerance: Float[Array, ""],
) -> tuple[Complex[Array, "... n n"], Int[Array, ""]]:
    parts = _green_parts(bloch, valid, sites, tolerance)
    return parts.total, parts.status


@jit
def _green_parts(
    bloch: BlochMatrix,
    valid: Bool[Array, ""],
    sites: Int[Array, "..."],
    tolerance: Float[Array, ""],
) -> GreenParts:
    return parts_of(bloch, expand_green(bloch), valid, sites, tolerance)


def parts_of(
    bloch: BlochMatrix,
    expansion: Expansion,
    valid: Bool[Array, ""],
    sites: Int[Array, "..."],
    tolerance: Float[Array, ""],
) -> GreenParts:
    """Compute `green_parts` from a known expansion."""
    flat = sites.ravel()
    forward, backward = (
        superpose(bloch_phase(bloch.line, waves.ahead), waves.weight, jnp.abs(flat))
        for waves in (expansion.forward, expansion.backward)
    )
    total = jnp.where(flat[:, None, None] >= 0, forward, backward)

    modes, every = (
        list_poles(bloch.line, poles)
        for poles in (expansion.poles, unfolded(expansion.poles, "dual"))
    )
    reaches = every.direction[:, None] == jnp.where(flat >= 0, 1, -1)[None]
    factor = reaches * jnp.exp(1j * every.beta_d[:, None] * (reaches * flat[None]))
    poles = folded(factor[..., None, None] * every.residue[:, None], expansion.poles).swapaxes(0, 1)

    status, error = _verdict(bloch, expansion, valid, jnp.abs(flat).max(initial=0), tolerance)
    total, poles, cut = (
        part.reshape(sites.shape + part.shape[1:]) for part in (total, poles, total - poles.sum(1))
    )
    return GreenParts(status, error, *nan_unless(status == Status.OK, (total, poles, cut, modes)))


def along_drive(
    kd: Float[Array, ""], waves: Waves, drive: Complex[Array, "k n"]
) -> tuple[Complex[Array, "k n"], Complex[Array, "waves n"]]:
    """The dipoles at each driven site due to the sites behind, and each wave one site beyond."""
    hop = jnp.exp(1j * bloch_phase(kd, waves.ahead))[:, None]

    def step(carried: Array, field: Array) -> tuple[Array, Array]:
        return hop * (carried + field[None]), jnp.einsum("qij,qj->i", waves.weight, carried)

    carried, within = jax.lax.scan(step, jnp.zeros_like(waves.weight[:, 0]), drive)
    return within, jnp.einsum("qij,qj->qi", waves.weight, carried)


@jit
def _infinite_response(
    bloch: BlochMatrix,
    valid: Bool[Array, ""],
    drive: Complex[Array, "k n"],
    sites: Int[Array, "..."],
    tolerance: Float[Array, ""],
) -> InfiniteResponse:
    expansion, flat, last = expand_green(bloch), sites.ravel(), len(drive) - 1
    drive = drive.astype(expansion.forward.weight.dtype)

    def from_behind(waves: Waves, drive: Array, places: Array) -> Array:
        """The dipoles at `places` due to the driven sites strictly behind them."""
        within, amplitudes = along_drive(bloch.line, waves, drive)
        phase = bloch_phase(bloch.line, waves.ahead)
        beyond = superpose(phase, amplitudes, jnp.maximum(places - last - 1, 0))
        return jnp.where(places[:, None] > last, beyond, within[jnp.clip(places, 0, last)])

    own = drive[jnp.clip(flat, 0, last)] @ expansion.forward.weight.sum(axis=0).T
    dipoles = jnp.where(((flat >= 0) & (flat <= last))[:, None], own, 0)
    dipoles += from_behind(expansion.forward, drive, flat) + from_behind(
        expansion.backward, drive[::-1], last - flat
    )
    farthest = jnp.maximum(flat, last - flat).max(initial=0)
    status, error = _verdict(bloch, expansion, valid, farthest, tolerance)
    dipoles = dipoles.reshape(sites.shape + drive.shape[1:])
    return InfiniteResponse(status, error, nan_unless(status == Status.OK, dipoles))


def _verdict(
    bloch: BlochMatrix,
    expansion: Expansion,
    valid: Bool[Array, ""],
    farthest: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The status and the error, up to `farthest` sites from the source."""

    def from_poles(waves: Waves) -> Array:
        # A decaying wave's phase error n·drift·|Z|ⁿ is largest at its decay length.
        reach = jnp.minimum(farthest, 1 / jnp.abs(waves.ahead.imag))
        size = jnp.abs(scaled(bloch, waves).weight).max(axis=(1, 2))
        return size @ (waves.uncertainty + reach * waves.drift)

    expansion = jax.lax.stop_gradient(expansion)
    rounding = jnp.maximum(from_poles(expansion.forward), from_poles(expansion.backward))
    error = expansion.error + rounding / expansion.scale
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (expansion.status == Status.OK, expansion.status),
        (error <= tolerance * (1 + farthest / _FAR), Status.INACCURATE),
    )
    return status, error
