"""Two-level atoms that share one excitation, which obey the equations of electric dipoles."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.checks import require, resolve_tolerance
from diffchain._base.chunks import map_in_chunks
from diffchain._base.jit import exact, jit
from diffchain._base.linalg import eigenpairs, solve
from diffchain._base.memory import require_memory
from diffchain._base.table import View, rows_where
from diffchain._base.types import RealNumber, SitePositions, Vectors
from diffchain.coupling.dyad import dyad_at
from diffchain.coupling.geometry import Positions, check_geometry, in_space
from diffchain.fields.arguments import as_kd, is_physical
from diffchain.fields.chunks import PAIRS
from diffchain.fields.illumination import as_site_positions
from diffchain.fields.pattern import unit
from diffchain.modes.bloch_matrix import first_that_matters, unit_scale
from diffchain.particles.arguments import as_finite
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless

Matrix = Complex[Array, "atoms atoms"]
Pairs = tuple[Complex[Array, " atoms"], Matrix]


class CollectiveModes(Solution):
    """The N modes of N atoms, from the slowest decay to the fastest.

    With one atom's rate Γ and frequency ω₀, a mode has ω = ω₀ + Γ·(`shift` − i·`decay_rate`/2).

    Attributes:
        shift: The change of frequency, over Γ.
        decay_rate: The rate at which the excitation is lost, over Γ.
        vector: Each mode's amplitudes on the atoms, as a row of unit length.
        error: An estimate of the absolute error of any shift or rate. A lower rate is noise.
    """

    shift: Float[Array, "... modes"]
    decay_rate: Float[Array, "... modes"]
    vector: Complex[Array, "... modes atoms"]

    def _view(self) -> View:
        every = np.ones(len(self.shift), bool)
        return View({}, rows_where(every, "mode", **self._values("shift", "decay_rate")))


def collective_modes(
    kd: RealNumber,
    positions: SitePositions,
    orientation: Vectors,
    *,
    tolerance: RealNumber | None = None,
) -> CollectiveModes:
    """The frequency shifts, decay rates and vectors of equal two-level atoms with one excitation.

    The coupling is taken at the atoms' own frequency, which needs their decay to be slow beside
    the time that light takes to cross them. Modes that coincide, as on a ring, have derivatives of
    their own only under changes that keep them together.

    Args:
        kd: The host's wavenumber at the transition, times the unit of `positions`.
        positions: [N] along z, such as `range(N)`, or [N, 3].
        orientation: The transition dipole's direction, [3] or [N, 3], of any length. A circular
            one is complex, such as (1, 1j, 0).
        tolerance: The largest error that counts as OK, over the largest shift or rate; 1e-8 by
            default.

    Returns:
        `.shift` and `.decay_rate` over one atom's rate, by rising rate, and `.vector` [mode, atom].

    Example:
        >>> modes = dc.collective_modes(0.1, range(2), (0, 0, 1))
        >>> [round(float(rate), 3) for rate in modes.decay_rate]
        [0.001, 1.999]
    """
    kd, positions = as_kd(kd), as_site_positions(positions)
    orientation, count = as_finite("orientation", orientation), len(positions)
    if orientation.shape not in ((3,), (count, 3)):
        raise ValueError(
            f"`orientation` must have shape [3] or [{count}, 3], not {list(orientation.shape)}."
        )
    require((orientation != 0).any(-1), "`orientation` must not be 0: (0, 0, 1) is along z.")
    require_memory(16 * 10 * count**2, f"The modes of {count:,} atoms", "Use fewer atoms.")
    tolerance = resolve_tolerance("collective_modes", tolerance, 1e-8, kd)
    apart = check_geometry(kd, None, positions, count)
    return _collective_modes(kd, positions, unit(orientation), apart, tolerance)


@jit
def _collective_modes(
    kd: Float[Array, ""],
    positions: Positions,
    orientation: Inexact[Array, "*each 3"],
    valid: Bool[Array, ""],
    tolerance: Float[Array, ""],
) -> CollectiveModes:
    valid &= is_physical(kd, positions, orientation)
    kd, positions, orientation = frozen_unless(valid, (kd, positions, orientation))
    matrix = jnp.where(valid, _frequencies(kd, in_space(positions), orientation), 0)
    values, vectors = _eigenpairs(matrix)

    fixed, own, right = jax.lax.stop_gradient((matrix, values, vectors))
    size, identity = jnp.abs(own).max() + 1, jnp.eye(len(own), dtype=own.dtype)
    residual = jnp.linalg.norm(fixed @ right - right * own[None], axis=0)
    condition = jnp.linalg.norm(solve(right, identity), axis=1)
    error = 2 * (condition * (residual + jnp.finfo(size.dtype).eps * size)).max()
    status = first_failure(
        (valid, Status.INVALID_INPUT), (error <= tolerance * size, Status.INACCURATE)
    )

    order = jnp.argsort(-own.imag)
    values, rows = values[order], vectors.T[order]
    rows *= unit_scale(rows, first_that_matters(jnp.abs(right.T[order]), 1e-4))[:, None]
    modes = nan_unless(status == Status.OK, (values.real, 1 - 2 * values.imag, rows))
    return CollectiveModes(status, error, *modes)


def _frequencies(
    kd: Float[Array, ""], points: Float[Array, "atoms 3"], orientation: Inexact[Array, "*each 3"]
) -> Matrix:
    """The matrix whose eigenvalues are (ω − ω₀)/Γ + i/2."""
    index = jnp.arange(len(points))
    moments = jnp.broadcast_to(orientation + 0j, points.shape)

    def rows(some: Array) -> Complex[Array, "some atoms"]:
        own = some[:, None] == index[None]
        dyads = dyad_at(kd, jnp.where(own[..., None], 1, points[some, None] - points[None]))
        fields = jnp.einsum("ai,abij,bj->ab", moments[some].conj(), dyads[..., :3, :3], moments)
        return jnp.where(own, 0, fields / (-2 * RADIATION_DAMPING.imag))

    return map_in_chunks(rows, index, max(1, PAIRS // len(points)))


@jax.custom_jvp
def _eigenpairs(matrix: Matrix) -> Pairs:
    return eigenpairs(matrix)


@_eigenpairs.defjvp
@exact
def _eigenpairs_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Pairs, Pairs]:
    """Differentiate by perturbation theory. Vectors whose values coincide are not mixed."""
    values, vectors = _eigenpairs(*primals)
    change = solve(vectors, tangents[0] @ vectors)
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > 1e3 * jnp.finfo(gaps.dtype).eps * jnp.abs(values).max()
    mixing = change * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(change), vectors @ mixing)
