"""The complex modes of an infinite chain."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_real, require, warn_if_float32
from diffchain._base.jit import jit
from diffchain._base.table import Printed, View, rows_where
from diffchain._base.types import RealNumber
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.matrix import checked_bloch_matrix
from diffchain.modes.poles import HEIGHT, ModeKind, Poles, find_poles, joined
from diffchain.status import Solution, Status, first_failure, nan_unless

# A wave beyond falls by 10⁴³ in a period, so it has no meaning on a lattice.
_HIGHEST = 100.0


class PoleList(Printed, eqx.Module):
    """A list of poles of the Green's function, of fixed length. Unused slots hold zeros.

    Attributes:
        beta_d: The complex Bloch wavenumber times the period, with its real part in (−π, π].
        found: Which slots hold a pole.
        kind: Its `ModeKind`, as an integer.
        direction: +1 if its wave is found beyond the source (n > 0), and −1 if before it.
        residue: The matrix R of that wave, R·exp(i·βd·n).
        log_light_line_offset: log(±βd − kd), with the sign of Re βd. It is exact even where
            `beta_d` rounds to the light line.
    """

    beta_d: Complex[Array, "... slots"]
    found: Bool[Array, "... slots"]
    kind: Int[Array, "... slots"]
    direction: Int[Array, "... slots"]
    residue: Complex[Array, "... slots n n"]
    log_light_line_offset: Complex[Array, "... slots"]

    def _batch(self) -> tuple[int, ...]:
        return self.found.shape[:-1]

    def _view(self) -> View:
        kind = np.array([kind.name for kind in ModeKind])[self.kind]
        rows = rows_where(self.found, beta_d=self.beta_d, kind=kind, direction=self.direction)
        return View({}, rows, "No pole lies in the range.")


class ComplexModes(PoleList, Solution):
    """A `PoleList` with a `status`, and in `error` a bound on the rounding error of `beta_d`.

    The first half of the slots goes to +z and the second to −z, each with the guided poles first.

    Attributes:
        count: The number of poles in the range, by the argument principle.
    """

    count: Int[Array, "..."]


def complex_modes(
    chain: Chain,
    *,
    max_imag: RealNumber = HEIGHT,
    polarization: Polarization = X,
    m: int | None = None,
) -> ComplexModes:
    """Every pole on the principal sheet with |Im βd| < `max_imag`, with no starting guess.

    The branch cuts run from βd = kd to +i∞ and from −kd to −i∞. The status is COUNT_MISMATCH
    if the poles found differ from the count by the argument principle, and UNRESOLVED if one lies
    within rounding of the range's edge or of a cut.

    A substrate adds the branch points ±n·kd. The poles are then those in lenses along the real
    axis, from each branch point to the next. A lens is nearly a disc, but at most 1.8 high.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        max_imag: The range of Im βd, at most 100, or 8 for a `Cell`.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        A list of fixed length: `.beta_d`, `.kind` (a `ModeKind`), `.direction` and `.residue` in
        the slots that are `.found`, and their `.count`. The first half of the slots goes to +z,
        with the guided poles first.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> poles = dc.complex_modes(chain)
        >>> print(dc.ModeKind(poles.kind[1]).name, f"{poles.beta_d[1]:.3f}")
        LEAKY -0.414+2.514j
    """
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    warn_if_float32("complex_modes", bloch.kd)
    max_imag = as_real("max_imag", max_imag)
    highest = min(_HIGHEST, bloch.highest)
    valid &= require(
        (max_imag > 0) & (max_imag <= highest) & (max_imag.ndim == 0),
        f"`max_imag` must be one number above 0 and at most {highest:g}.",
    )
    return _complex_modes(bloch, valid, jax.lax.stop_gradient(max_imag))


@jit
def _complex_modes(
    bloch: BlochMatrix, valid: Bool[Array, ""], max_imag: Float[Array, ""]
) -> ComplexModes:
    # The count is taken far from the real axis, where the phase is smooth, and then narrowed.
    poles, count, status = find_poles(
        bloch, jnp.maximum(HEIGHT, jnp.where(valid, 1.1 * max_imag, 0))
    )
    fixed = jax.lax.stop_gradient(poles)
    margin = max_imag - jnp.abs(fixed.offset.imag)
    wanted = poles.found & (margin > 0)
    on_cut = jnp.abs(jnp.abs(fixed.roots.log_offset.imag + jnp.pi / 2) - jnp.pi) < fixed.uncertainty
    on_edge = (jnp.abs(margin) < 2 * poles.rounding) | (wanted & on_cut & (fixed.offset != 0))
    uncertainty = jnp.where(
        wanted & (fixed.offset != 0), fixed.uncertainty * (fixed.sensitivity - 1), 0
    )
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (status == Status.OK, status),
        (~(poles.found & on_edge).any(), Status.UNRESOLVED),
        (uncertainty.max() < 1e-3, Status.INACCURATE),  # Two poles within rounding of each other.
    )
    count -= (poles.found & ~wanted).sum()
    wanted &= status == Status.OK
    listed = list_poles(bloch.line, joined(poles.both_ways(wanted)))
    return ComplexModes(
        status=status,
        error=jnp.where(margin > 0, poles.rounding, 0).max(),
        count=count,
        **vars(nan_unless(status == Status.OK, listed)),
    )


def list_poles(kd: Float[Array, ""], poles: Poles) -> PoleList:
    """What users see of poles."""
    found = poles.found
    return PoleList(
        beta_d=jnp.where(found, poles.beta_d(kd), 0),
        found=found,
        kind=poles.kind * found,
        direction=poles.direction,
        residue=poles.residue,
        log_light_line_offset=jnp.where(found, poles.roots.log_offset, 0),
    )
