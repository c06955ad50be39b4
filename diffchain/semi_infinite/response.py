"""The dipoles along a semi-infinite chain, and the guided waves from a source near its end."""

from collections.abc import Sequence, Sized
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_inexact, as_sites, require
from diffchain._base.jit import jit
from diffchain._base.table import View, rows_where
from diffchain._base.types import NumberList, RealArray, RealList, RealNumber, SiteVectors
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.infinite.response import checked_drive
from diffchain.modes.guided import Modes, describe
from diffchain.semi_infinite import scattering
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.half import HalfChain, as_half_chain, names_block
from diffchain.semi_infinite.reflected import tolerance_for, verdict
from diffchain.semi_infinite.solver import solve
from diffchain.semi_infinite.termination import Termination, checked_termination
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, nan_unless


class SemiInfiniteResponse(Solution):
    """The response of a semi-infinite chain. `error` is relative to its largest dipole.

    Attributes:
        dipoles: The dipoles at the sites asked for.
        amplitude: The guided waves that leave for +z, normalized as in `Reflection`.
        power: What each carries past the end and the driven sites: |amplitude|²/2 without loss.
        delivered: The power that the drive gives to the dipoles, Im F†Π.
        modes: The modes that `amplitude` and `power` refer to, the most tightly bound first.
    """

    dipoles: Complex[Array, "... n"]
    amplitude: Complex[Array, "... slots"]
    power: Float[Array, "... slots"]
    delivered: Float[Array, "..."]
    modes: Modes

    def _view(self) -> View:
        columns: dict[str, Any] = {"beta_d": self.modes.beta_d} | self._values("power", "amplitude")
        rows = rows_where(self.modes.found, **columns)
        return View(self._values("dipoles", "delivered"), rows, "No mode is guided.")


def semi_infinite_response(
    chain: Chain | HalfChain,
    drive: SiteVectors | None = None,
    sites: RealArray | None = None,
    *,
    incident: NumberList | None = None,
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> SemiInfiniteResponse:
    """The chain on the sites n ≥ 0, under a drive near its end or an incident guided wave.

    Args:
        chain: One particle and one real kd, or its `half_chain`; use `jax.vmap` for more.
        drive: The incident field (E, η₀H) on sites 0 to K − 1, as for `infinite_response`. It
            costs K³.
        sites: Where the dipoles are wanted, at any distance; by default the driven sites.
        incident: The amplitudes of the first few modes of `reflection(chain).incident`, as [1]
            for the most tightly bound one.
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error estimate to accept; 1e-8 by default, or 1e-7 on a substrate.

    Returns:
        The `.dipoles` at the sites, the power `.delivered` by the drive, and the `.amplitude` and
        `.power` of each of the guided `.modes` that leave for +z.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> response = dc.semi_infinite_response(chain, drive)
        >>> print(f"{response.power[0] / response.delivered:.4f}")  # The guided share.
        0.5366
    """
    half = as_half_chain(chain, polarization, m)
    tolerance = tolerance_for("semi_infinite_response", tolerance, half)
    if drive is None and incident is None:
        raise ValueError("Nothing excites the chain: give a `drive` or `incident` amplitudes.")
    if drive is None and sites is None:
        raise ValueError("With no `drive`, give the `sites` where the dipoles are wanted.")
    named = names_block(chain, polarization, m)
    termination, padded = driven_termination(half, end, gaps, drive, named)
    sites = jnp.arange(len(cast(Sized, drive))) if sites is None else as_sites(sites)
    valid = require(sites >= 0, "`sites` must be 0 or more: the chain ends at site 0.")

    slots = half.incident.side.size
    amplitudes = as_inexact("incident", [0] if incident is None else incident)
    if amplitudes.ndim != 1 or amplitudes.size > slots:
        raise ValueError(
            f"`incident` must list at most {slots} amplitudes, not {amplitudes.shape}."
        )
    valid &= require(jnp.isfinite(amplitudes), "`incident` holds a NaN or an infinity.")
    amplitudes = jnp.pad(jnp.where(valid, amplitudes, 0), (0, slots - amplitudes.size))
    termination = termination._replace(valid=termination.valid & valid)
    return _response(termination, amplitudes + 0j, padded, sites, tolerance)


def driven_termination(
    half: HalfChain,
    end: AnyParticle | None,
    gaps: RealList | None,
    drive: SiteVectors | None,
    named: bool = True,
) -> tuple[Termination, Complex[Array, "k n"]]:
    """The termination that spans the drive too, and the drive on each of its sites."""
    if drive is None:
        termination = checked_termination(half, end, gaps)
        return termination, jnp.zeros(
            (termination.sites, half.bloch.site.size), termination.polarizability.dtype
        )
    drive, finite = checked_drive(half.bloch.site, drive, named)
    termination = checked_termination(half, end, gaps, len(drive))
    drive = jnp.pad(drive, ((0, termination.sites - len(drive)), (0, 0)))
    return termination._replace(valid=termination.valid & finite), drive


def relative(spread: Float[Array, "..."], values: Complex[Array, "..."]) -> Float[Array, ""]:
    """The largest spread over the largest value; 0 if all are 0."""
    size = jnp.abs(jax.lax.stop_gradient(values)).max(initial=jnp.finfo(spread.dtype).tiny)
    return spread.max(initial=0) / size


@jit
def _response(
    end: Termination,
    incident: Complex[Array, " slots"],
    drive: Complex[Array, "k n"],
    sites: Int[Array, "..."],
    tolerance: Float[Array, ""],
) -> SemiInfiniteResponse:
    half, count = end.scene.sides[0].half, len(drive)
    # The termination's sites and the next are always solved for: they set the scale of the error.
    every = jnp.concatenate([jnp.arange(count + 1), sites.ravel()])

    def respond(rules: Sequence[Discretization]) -> tuple[Array, Array, Array]:
        answer = solve(end.setup(rules, incident[:, None], drive))
        dipoles = answer.sides[0].dipoles(jnp.maximum(every - count, 0))[..., 0]
        if count:
            near = answer.dipoles.reshape(drive.shape)[jnp.clip(every, 0, count - 1)]
            dipoles = jnp.where(every[:, None] < count, near, dipoles)
        return dipoles, answer.outgoing[:, 0], answer.delivered[0]

    (dipoles, amplitude, delivered), (spread, _, _) = scattering.on_both_rules(end.scene, respond)
    error = relative(spread, dipoles) + half.error + scattering.phase_error(half, every.max())
    status = verdict(end.scene, end.valid, error, tolerance, needs_mode=False)
    exists: Bool[Array, ""] = (half.incident.found | (incident == 0)).all()
    status = jnp.where((status == Status.OK) & ~exists, jnp.int32(Status.NO_GUIDED_MODE), status)

    leaving = amplitude * scattering.advance(half, half.outgoing, count)
    results = (
        dipoles[count + 1 :].reshape(sites.shape + drive.shape[1:]),
        amplitude,
        square_size(leaving) / 2,
        delivered,
    )
    modes = describe(half.bloch, half.outgoing)
    return SemiInfiniteResponse(status, error, *nan_unless(status == Status.OK, results), modes)
