"""The status that comes with each solver's result, and its message."""

import enum
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffchain._base.table import Outcome, Printed, View

__all__ = ["SolverError", "Status"]

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """The outcome of a solve. Results hold it as an integer array, so that it passes `vmap`."""

    OK = 0
    INVALID_INPUT = 1
    NO_GUIDED_MODE = 2
    INACCURATE = 3
    NOT_CONVERGED = 4
    COUNT_MISMATCH = 5
    UNRESOLVED = 6
    MODE_LOST = 7
    WEAKLY_BOUND = 8
    TOO_LOSSY = 9
    NO_SOURCE = 10
    ON_PARTICLE = 11
    TOO_FEW_TERMS = 12
    TOO_WIDE = 13
    BANDS_TOUCH = 14
    BRANCH_POINT = 15
    TOO_MANY = 16
    ON_LIGHT_LINE = 17
    ORDER_TOO_LOW = 18

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The result holds to its error estimate.",
    Status.INVALID_INPUT: (
        "An argument is not physical: a NaN, kd <= 0, or particles that coincide or overlap. "
        "Repeat the call outside jit and vmap for an error that names it."
    ),
    Status.NO_GUIDED_MODE: (
        "No guided mode exists for this particle and kd among the waves that were solved for; "
        "another `polarization` or `m` may have one. `dispersion_branches` shows the guided "
        'range. For a value of inv_alpha taken from the paper, use normalization="6pi".'
    ),
    Status.INACCURATE: (
        "The error estimate exceeds the tolerance. The chain is at a cut-off, band edge or "
        "resonance, a beam's focus is far from the end, or JAX runs in float32: move away from "
        "that, use float64, or raise `tolerance`."
    ),
    Status.NOT_CONVERGED: "The iteration did not reach its tolerance. Try another solver.",
    Status.COUNT_MISMATCH: (
        "The poles found do not match the count by the argument principle. "
        "Change the search range or the parameters slightly."
    ),
    Status.UNRESOLVED: (
        "A pole lies on the edge of the search range or on the branch cut, or two branch points "
        "meet (kd a multiple of pi). Change the search range or kd slightly."
    ),
    Status.MODE_LOST: (
        "The mode could not be followed: it left through the branch cut or met another mode. "
        "Use finer steps, or look at `complex_modes` or `resonances` there."
    ),
    Status.WEAKLY_BOUND: (
        "A guided mode is lost or wider than `max_width`, where its reflection falls only because "
        "it is no longer bound. Narrow the bounds, or raise `max_width`."
    ),
    Status.TOO_LOSSY: (
        "A particle absorbs (or amplifies) more than `max_loss` allows, and loss lowers the "
        "reflection without matching anything. Narrow the bounds, or raise `max_loss`."
    ),
    Status.NO_SOURCE: (
        "The source delivers no power, so fractions of it mean nothing. "
        "Give it a weight that is not zero."
    ),
    Status.ON_PARTICLE: (
        "The field point lies on or inside a particle, where its multipoles give no field. "
        "Move it, or mask it with `.ok`."
    ),
    Status.TOO_FEW_TERMS: (
        "The series or the angular grid is too short here. Raise `terms` (mode_field, close to "
        "the axis) or `max_size` (far fields, powers and cross sections under jit)."
    ),
    Status.TOO_WIDE: (
        "A cell's particles lie more than three periods apart across z, or within 0.001 periods of "
        "the next cell; or the only modes of a junction's chain are thousands of periods wide. Use "
        "`finite_response`."
    ),
    Status.BANDS_TOUCH: (
        "The band touches another, so it has no phase of its own. Open the gap further."
    ),
    Status.BRANCH_POINT: (
        "The disc holds or nearly touches kd = 0 or, for an infinite chain, a light line "
        "(kd = ±βd + 2πg) or the cut below it. Move or shrink the disc."
    ),
    Status.TOO_MANY: (
        "The disc holds more resonances than the list; `.count` says about how many. Raise "
        "`max_count`, or shrink the disc."
    ),
    Status.ON_LIGHT_LINE: (
        "A diffraction order runs along the chain to within rounding (a Rayleigh anomaly), where "
        "the lattice sums diverge. Change kd, the angle or beta_d by about one part in a million."
    ),
    Status.ORDER_TOO_LOW: (
        "The spheres around these bodies overlap, and a guided mode is lost at an order from half "
        "of lmax on, so its error is not known. Raise lmax, or move away from the band's edge."
    ),
}


class SolverError(RuntimeError):
    """A solve failed in a call that returns a bare array and so has no status to show."""


class Solution(Printed, eqx.Module):
    """The base of results with a status and an error estimate. A failed one's numbers are NaN."""

    status: Int[Array, "..."]
    error: Float[Array, "..."]

    @property
    def ok(self) -> Bool[Array | np.ndarray, "..."]:
        """Whether the status is `Status.OK`."""
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """The status in words, one line for each status in a batch. Not for use under `jit`."""
        return "\n".join(Status(int(code)).message for code in np.unique(self.status))

    def _batch(self) -> tuple[int, ...]:
        return self.status.shape

    def _outcome(self) -> Outcome:
        return outcome_of(self.status, self.error)

    def _view(self) -> View:
        return View({k: v for k, v in self._values().items() if k not in ("status", "error")})


def outcome_of(status: Int[ArrayLike, "..."], error: Float[ArrayLike, "..."]) -> Outcome:
    """The summary and the notes that a printed result shows for these statuses and errors."""
    status, error = np.asarray(status), np.asarray(error)
    codes, counts = np.unique(status, return_counts=True)
    found = {Status(code): count for code, count in zip(codes, counts, strict=True)}
    names = [f"{count} " * bool(status.ndim) + each.name for each, count in found.items()]
    summary, failed = ", ".join(names), status != Status.OK
    if not failed.all():
        summary += f" (error {'up to ' * bool(status.ndim)}{error[~failed].max():.1e})"
    notes = [f"Failed, {each.name}: {each.message}" for each in found if each != Status.OK]
    return Outcome(summary, notes, failed)


def first_failure(*checks: tuple[ArrayLike, Status | Int[Array, "..."]]) -> Int[Array, "..."]:
    """The status paired with the first condition that is false, or OK.

    The conditions state what must hold, so that a comparison with NaN counts as a failure.
    """
    status = jnp.int32(Status.OK)
    for holds, otherwise in reversed(checks):
        status = jnp.where(holds, status, jnp.asarray(otherwise, jnp.int32))
    return status


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """Replace the floating-point leaves of a failed result by NaN."""

    def blank(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(ok, leaf, complex(np.nan, np.nan) if jnp.iscomplexobj(leaf) else np.nan)

    return jax.tree.map(blank, tree)


def frozen_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """Cut a failed member's inputs off from the gradient, so its NaN cannot reach a batch's."""
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)), tree)
