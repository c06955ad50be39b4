"""A solve with its verdict and its implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffchain.finite.refine import ENOUGH, norms, refine, scaled
from diffchain.finite.system import LinearMap, Method, System, Vectors, transposed
from diffchain.status import Status, first_failure

Maps = tuple[LinearMap, LinearMap]

# The roundings in an entry of Gα. They detune a resonance, by up to 2.5 of them in FFT products.
_ENTRY_ROUNDINGS = 4


class Tolerances(NamedTuple):
    """The residual to reach, and the residual to accept where only rounding is in the way."""

    tolerance: Float[Array, ""]
    relaxed: Float[Array, ""]


class Verdict(NamedTuple):
    """How well each drive was solved."""

    residual: Float[Array, " drives"]
    error: Float[Array, " drives"]
    status: Int[Array, " drives"]


def solve(
    method: Method, system: System, drive: Vectors, tolerances: Tolerances
) -> tuple[Vectors, Verdict]:
    """Solve for the dipoles, which are zero for a drive that failed."""
    drive = drive if system.scale is None else drive / system.scale[None]
    fixed, given = jax.lax.stop_gradient((system, drive))
    tolerance = tolerances.tolerance
    inverse = _weighed(fixed, method.inverse(fixed))
    forward = _operator(method.fixed_coupling or method.coupling, fixed), inverse
    backward = transposed(forward[0]), transposed(forward[1])
    field, verdict = _judged_field(method, fixed, forward, given, tolerances)

    def derivative(maps: Maps, right: Vectors) -> Vectors:
        # A derivative has no status, so it fails by NaN. Its right side is often the resonant
        # mode itself, whose residual rounding keeps higher than that of the drive.
        solution, missed, floor = refine(*maps, right, tolerance, method.iterative)
        met = missed <= jnp.clip(floor, 10 * tolerance, 10 * jnp.sqrt(tolerance))
        return jnp.where(met[:, None, None], solution, jnp.nan)

    field = jax.lax.custom_root(
        lambda field: _operator(method.coupling, system)(field) - drive,
        field,
        lambda _, field: field,
        lambda linearized, right: jax.lax.custom_linear_solve(
            linearized,
            right,
            lambda _, right: derivative(forward, right),
            lambda _, right: derivative(backward, right),
        ),
    )
    return system.induced(field if system.scale is None else field * system.scale[None]), verdict


def _judged_field(
    method: Method, system: System, maps: Maps, drive: Vectors, tolerances: Tolerances
) -> tuple[Vectors, Verdict]:
    """The local field. At a resonance a second, rough solve measures how sharp that is."""
    drive, scale = scaled(drive)

    def stage(right: Vectors, tolerance: Array) -> tuple[Vectors, tuple[Array, ...]]:
        solution, residual, floor = refine(*maps, right, tolerance, method.iterative)
        gain = _ratio(norms(solution), norms(right))
        # A wave that merely runs along the chain has a gain of about √N.
        resonant = gain > 10 * system.sites**0.5
        return jnp.where(resonant[:, None, None], solution, 0), (solution, residual, floor, gain)

    rough = jnp.full_like(tolerances.tolerance, 0.1 / ENOUGH)
    _, stages = jax.lax.scan(stage, drive, jnp.stack([tolerances.tolerance, rough]))
    (field, _), (residual, _), (floor, _), (gain, sharpness) = stages

    # Two lower bounds on how far the error exceeds the residual: by the Rayleigh quotient of the
    # dipoles, and by one step of inverse iteration.
    unit = 1 if system.scale is None else system.scale[None]
    dipoles, _ = scaled(unit * system.induced(unit * field))
    overlap = jnp.abs(jnp.sum(drive.conj() * dipoles, axis=(1, 2)))
    excess = jnp.maximum(_ratio(norms(dipoles) * norms(drive), overlap), _ratio(sharpness, gain))
    # The residual is that of the rounded equations, so it cannot show their own error.
    rounding = _ENTRY_ROUNDINGS * jnp.finfo(gain.dtype).eps * jnp.maximum(gain, sharpness)
    error = residual * jnp.maximum(excess, 1) + rounding

    # GMRES stalls on a resonance that it has not resolved, however small the residual by then.
    # So a stall counts as a solution only if it meets a tolerance that the caller chose.
    expected = (
        jnp.where(tolerances.relaxed > tolerances.tolerance, ENOUGH, 1) * tolerances.tolerance
    )
    stalled = method.iterative & (residual > jnp.maximum(expected, floor))
    small = residual <= jnp.clip(floor, tolerances.tolerance, tolerances.relaxed)
    status = first_failure(
        (~stalled, Status.NOT_CONVERGED),
        (small & (error <= jnp.sqrt(tolerances.tolerance)), Status.INACCURATE),
    )
    field = jnp.where((status == Status.OK)[:, None, None], field * scale, 0)
    return field, Verdict(residual, error, status)


def _ratio(
    top: Float[Array, " drives"], bottom: Float[Array, " drives"]
) -> Float[Array, " drives"]:
    return jnp.where(top == 0, 0, top / bottom)


def _operator(build: Callable[[System], LinearMap], system: System) -> LinearMap:
    coupling = system.cut_off(build(system))
    scattered = _weighed(system, lambda field: coupling(system.induced(field)))
    return lambda field: field - scattered(field)


def _weighed(system: System, linear: LinearMap) -> LinearMap:
    """A map of fields, in the units of `scale`, in which all norms are taken."""
    scale = system.scale
    return linear if scale is None else lambda field: linear(field * scale[None]) / scale[None]
