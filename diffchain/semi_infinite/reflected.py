"""What the end of a semi-infinite chain reflects."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import known, resolve_tolerance
from diffchain._base.jit import jit
from diffchain._base.table import View
from diffchain._base.types import RealList, RealNumber
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.modes.guided import Modes, describe
from diffchain.semi_infinite.half import HalfChain, as_half_chain
from diffchain.semi_infinite.passivity import at_a_port, warn_unless_passive
from diffchain.semi_infinite.scattering import Scene, on_both_rules, phase_error
from diffchain.semi_infinite.solver import outgoing
from diffchain.semi_infinite.termination import Termination, checked_termination
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, first_failure, nan_unless

# Ten times that of the Green's function, on which the half chain is built.
TOLERANCE = 1e-8
# Over a substrate, the rules for the Bloch sum limit a mode beside the light line.
_ON_SUBSTRATE = 1e-7


class Reflection(Solution):
    """The reflection matrix. `error` bounds the absolute error of `amplitude` and of `power`.

    Attributes:
        power: [out, in]: the share of an incident mode's power that each mode takes back.
            Unused slots are 0.
        amplitude: [out, in]: the complex coefficients, for the modes
            `vector`/√(`direction`·`flux`)·exp(i·βd·n).
        incident: The modes that carry energy to −z, the most tightly bound first.
        reflected: Those that carry it to +z. For a `Particle` or a sphere, each mirrors its
            incident mode.
    """

    power: Float[Array, "... slots slots"]
    amplitude: Complex[Array, "... slots slots"]
    incident: Modes
    reflected: Modes
    _overlaps: Complex[Array, "... 2 slots 2 slots"] | None = None

    @property
    def overlap(self) -> Float[Array, "..."]:
        """How far the modes are from orthogonal in power, as in `junction`; 0 without loss."""
        if self._overlaps is None:
            return jnp.zeros_like(self.error)
        return abs(self._overlaps).max(axis=(-4, -3, -2, -1))

    def _view(self) -> View:
        rows = [
            {"in": into, "out": out, "beta_d in": self.incident.beta_d[into]}
            | {"power": self.power[out, into], "amplitude": self.amplitude[out, into]}
            for into in np.flatnonzero(self.incident.found)
            for out in np.flatnonzero(self.reflected.found)
        ]
        return View({"overlap": self.overlap} if self.overlap else {}, rows)


def reflection(
    chain: Chain | HalfChain,
    end: AnyParticle | None = None,
    *,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> Reflection:
    """The power-normalized reflection matrix of the chain on the sites n ≥ 0.

    A chain that guides nothing gets NaN and the status NO_GUIDED_MODE, never a zero. With loss,
    the incident and reflected waves are compared at site 0, and the shares hold to about
    `.overlap`. Outside `jit` and `vmap`, a warning says if either makes the matrix not passive.

    Args:
        chain: One particle and one real kd, or its `half_chain`; use `jax.vmap` for more.
        end: A particle with fields [K] that replaces sites 0 to K − 1. Its `lmax` may be lower
            than the chain's. For a chain of cells, a `Cell` with fields [K, P].
        gaps: [K] distances in periods, gaps[j] from site j to site j + 1. Site K stays at z = K.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error estimate to accept; 1e-8 by default, or 1e-7 on a substrate.

    Returns:
        A `Reflection`. Its `.power[0, 0]` is the share that the most tightly bound mode keeps.

    Warns:
        UserWarning: If known `gaps` average more than 20 periods or less than 0.02, as lengths
            would, or if an `end` of spheres lacks the `lmax` that the chain has.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(f"{dc.reflection(chain).power[0, 0]:.4f}")
        0.1129
        >>> smaller = dc.Particle.sphere([0.827], 3.48)
        >>> print(f"{dc.reflection(chain, smaller).power[0, 0]:.4f}")
        0.0636
    """
    half = as_half_chain(chain, polarization, m)
    tolerance = tolerance_for("reflection", tolerance, half)
    termination = checked_termination(half, end, gaps)
    result = _reflection(termination, tolerance)
    if not half.bloch.lossless and (mixed := known(result._overlaps)) is not None:
        ways = (np.asarray(known(modes.beta_d)) for modes in (result.incident, result.reflected))
        growth = float(np.exp(termination.sites * sum(abs(beta_d.imag).max() for beta_d in ways)))
        warn_unless_passive(result.amplitude, result.error, np.abs(mixed).max(), growth=growth)
    return result


@jit
def _reflection(end: Termination, tolerance: Float[Array, ""]) -> Reflection:
    half = end.scene.sides[0].half
    each = jnp.eye(half.incident.side.size, dtype=end.polarizability.dtype)
    amplitude, spread = on_both_rules(end.scene, lambda rules: outgoing(end.setup(rules, each)))
    error = amplitude_error(end.scene, amplitude, spread)
    status = verdict(end.scene, end.valid, error, tolerance, needs_mode=True)
    incident, reflected = (describe(half.bloch, poles) for poles in (half.incident, half.outgoing))
    figures = square_size(amplitude), amplitude, at_a_port(half, incident, reflected)
    power, amplitude, mixed = nan_unless(status == Status.OK, figures)
    # The modes stay, so that a caller can see why it failed.
    return Reflection(status, error, power, amplitude, incident, reflected, mixed)


def tolerance_for(routine: str, tolerance: RealNumber | None, half: HalfChain) -> Float[Array, ""]:
    """The caller's tolerance for a result on this half chain, or the default."""
    default = TOLERANCE if half.chain.substrate is None else _ON_SUBSTRATE
    return resolve_tolerance(routine, tolerance, default, half.bloch.kd)


def amplitude_error(
    scene: Scene, amplitude: Complex[Array, "..."], spread: Float[Array, "..."]
) -> Float[Array, ""]:
    """A bound on the error of scattering amplitudes, and of their squares."""
    size, error = jnp.abs(jax.lax.stop_gradient(amplitude)).max(), spread.max()
    for side in scene.sides:
        error += side.half.error + size * phase_error(side.half, side.lead)
    return error * jnp.maximum(1, 2 * size)


def verdict(
    scene: Scene,
    valid: Bool[Array, ""],
    error: Float[Array, ""],
    tolerance: Float[Array, ""],
    *,
    needs_mode: bool,
) -> Int[Array, ""]:
    """The status of a result on these half chains."""
    half_chains = [side.half for side in scene.sides]
    return first_failure(
        *(
            (valid & (half.status != Status.INVALID_INPUT), Status.INVALID_INPUT)
            for half in half_chains
        ),
        *(
            check
            for half in half_chains
            for check in (
                (half.bloch.guides | (not needs_mode), Status.NO_GUIDED_MODE),
                (half.status == Status.OK, half.status),
                (half.incident.found.any() | (not needs_mode), Status.NO_GUIDED_MODE),
            )
        ),
        (scene.within_reach, Status.TOO_WIDE),
        (error <= tolerance, Status.INACCURATE),
    )
