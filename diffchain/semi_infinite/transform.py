"""The Fourier transform of the multipoles of half chains, from which their far field follows."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain._base.checks import as_real, require
from diffchain._base.jit import jit_static
from diffchain._base.types import RealArray, RealList, RealNumber, SiteVectors
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.infinite.absorption import Loss
from diffchain.modes.bloch_matrix import light_line_offsets
from diffchain.modes.guided import Modes, describe
from diffchain.semi_infinite import scattering
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.half import HalfChain, as_half_chain
from diffchain.semi_infinite.reflected import tolerance_for, verdict
from diffchain.semi_infinite.response import driven_termination, relative
from diffchain.semi_infinite.scattering import Scene, Solved
from diffchain.semi_infinite.solver import solve
from diffchain.semi_infinite.termination import Termination
from diffchain.status import Solution, Status, nan_unless


class EndTransform(Solution):
    """The sums Σ Πₙ·exp(−i·βd·zₙ) of `Medium.by_row`. `error` is relative to the largest.

    Under a drive the shape is [..., n]. Otherwise it is [..., slots, n], for each of the
    `incident` modes at unit amplitude.

    Attributes:
        guided: Under a drive, the power that the guided modes carry past the end and the drive.
        absorbed: The rest of the heat on the sites beyond them.
        across: Where the rows of `value` lie, as `rows_of` gives it.
    """

    value: Complex[Array, "... rows"]
    guided: Float[Array, ""]
    absorbed: Float[Array, ""]
    incident: Modes
    across: Float[Array, "_ 2"] | None


def end_transform(
    chain: Chain | HalfChain,
    beta_d: RealArray,
    *,
    drive: SiteVectors | None = None,
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    loss: Loss | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> EndTransform:
    """The transform of all the multipoles on n ≥ 0, guided waves included, at real βd.

    At βd = kd·cos(angle) it is the multipole that radiates at that angle from +z. On the light line
    itself, which it nears only as 1/log, it takes the value one rounding error inside the cone.
    `guided` and `absorbed` hold for a chain that absorbs only if its `loss` is given. The other
    arguments are those of `semi_infinite_response`.
    """
    half = as_half_chain(chain, polarization, m)
    tolerance = tolerance_for("end_transform", tolerance, half)
    termination, padded = driven_termination(half, end, gaps, drive)
    beta_d = as_real("beta_d", beta_d)
    finite = require(jnp.isfinite(beta_d), "`beta_d` holds a NaN or an infinity.")
    termination = termination._replace(valid=termination.valid & finite)
    return _transform(termination, padded, beta_d, loss, tolerance, drive is not None)


def rows_of(scene: Scene, kd: Float[Array, ""]) -> Float[Array, "rows 2"] | None:
    """Where the rows of `whole_transform` lie, as `Medium.across` gives it."""
    places = [scene.positions, *(side.first_cell() for side in scene.sides)]
    return scene.medium.across(kd, jnp.concatenate(places))


def bulk_transform(
    solved: Solved, beta_d: Float[Array, " points"]
) -> Complex[Array, "points n cases"]:
    """The transform over one half chain's sites, in its own frame."""
    bloch = solved.side.half.bloch
    ahead, behind = light_line_offsets(bloch.line, beta_d)
    return bloch.resolvent(beta_d) @ solved.equivalent_drive(ahead + 0j, behind + 0j)


def whole_transform(
    scene: Scene,
    dipoles: Complex[Array, "k n cases"],
    bulks: Sequence[Complex[Array, "points _size cases"]],
    beta_d: Float[Array, " points"],
) -> Complex[Array, "points rows cases"]:
    """The transform of the free particles and the half chains, from their `bulk_transform`s."""
    groups = [(dipoles[None], scene.positions)] if len(dipoles) else []
    for side, bulk in zip(scene.sides, bulks, strict=True):
        places = side.first_cell()
        bulk = bulk * side.signs(len(places))[None, :, None]
        groups.append((bulk.reshape(len(bulk), len(places), -1, bulk.shape[-1]), places))
    return scene.medium.by_row(beta_d, groups)


@jit_static("driven")
def _transform(
    end: Termination,
    drive: Complex[Array, "k n"],
    beta_d: Float[Array, "..."],
    loss: Loss | None,
    tolerance: Float[Array, ""],
    driven: bool,
) -> EndTransform:
    half = end.scene.sides[0].half
    flat = beta_d.ravel().astype(half.bloch.kd.dtype)
    each = jnp.eye(half.incident.side.size, dtype=end.polarizability.dtype)

    def transform(rules: Sequence[Discretization]) -> tuple[Array, tuple[Array, Array]]:
        excitation = (0 * each[:, :1], drive) if driven else (each, None)
        dipoles, (solved,), *_ = solve(end.setup(rules, *excitation))
        value = whole_transform(end.scene, dipoles, [bulk_transform(solved, flat)], flat)
        return value, solved.power(loss) if driven else (jnp.zeros_like(tolerance),) * 2

    (value, power), (spread, _) = scattering.on_both_rules(end.scene, transform)
    error = relative(spread, value) + half.error + scattering.phase_error(half, len(drive))
    status = verdict(end.scene, end.valid, error, tolerance, needs_mode=not driven)
    value = value[..., 0] if driven else value.swapaxes(1, 2)
    results = value.reshape(beta_d.shape + value.shape[1:]), *power
    modes, across = describe(half.bloch, half.incident), rows_of(end.scene, half.bloch.kd)
    return EndTransform(status, error, *nan_unless(status == Status.OK, results), modes, across)
