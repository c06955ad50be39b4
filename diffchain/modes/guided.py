"""The guided modes of an infinite chain."""

import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from diffchain._base.checks import warn_if_float32
from diffchain._base.jit import jit
from diffchain._base.table import Printed, View, rows_where
from diffchain.coupling.block import DIPOLES, MirrorBlock
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.coupling.pairs import PAIR_ORDER
from diffchain.coupling.site import Site
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.brackets import real_zeros
from diffchain.modes.lower_orders import cutoff_error
from diffchain.modes.matrix import checked_bloch_matrix
from diffchain.modes.pair import PairBlochMatrix
from diffchain.modes.poles import Poles, classify, find_poles, joined, with_mirror_images
from diffchain.special.elementary import exp, sqrt, square_size
from diffchain.status import Solution, Status, first_failure, nan_unless


class Modes(Printed, eqx.Module):
    """A list of guided modes, of fixed length. Unused slots hold zeros.

    The numbers are complex unless the particle is known to be lossless, and `vector` is complex
    for any but a `Particle`.

    Attributes:
        beta_d: The Bloch wavenumber times the period, with its real part in (−π, π].
        found: Which slots hold a mode.
        direction: +1 if the energy goes to +z and −1 if to −z, whatever the sign of βd.
        light_line_offset: |βd| − kd, exact even where `beta_d` rounds to the light line. Over a
            substrate, kd stands here and in `width` for the outer of the two light lines.
        log_light_line_offset: Its logarithm, for offsets smaller than any float.
        vector: The dipoles (p, m), or all multipoles of the block, as a unit vector with the first
            nonzero one positive.
        flux: dM/dβd between the left and the right null vector. The mode `vector`/√|flux| carries
            the power 1/2.
        handedness: +1 if p × m points the way the phase runs, −1 if against it, and 0 if it
            has no axial part.
        width: The distance from the axis over which the field falls by e, in periods.
        parity: For a particle that stands across the chain, the sign that E takes in the mirror
            planes x = 0 and y = 0, or 0 for a plane that the particle lacks. (−1, 1) has p_x and
            m_y, (1, −1) p_y and m_x, (1, 1) p_z, and (−1, −1) m_z. None for any other particle.
    """

    beta_d: Inexact[Array, "... slots"]
    found: Bool[Array, "... slots"]
    direction: Int[Array, "... slots"]
    light_line_offset: Inexact[Array, "... slots"]
    log_light_line_offset: Inexact[Array, "... slots"]
    vector: Inexact[Array, "... slots n"]
    flux: Inexact[Array, "... slots"]
    handedness: Int[Array, "... slots"]
    width: Float[Array, "... slots"]
    parity: Int[Array, "... slots 2"] | None = eqx.field(default=None, kw_only=True)

    def _batch(self) -> tuple[int, ...]:
        return self.found.shape[:-1]

    def _view(self) -> View:
        columns = self._values("beta_d", "direction", "handedness", "width")
        if self.parity is not None:
            columns |= {"parity in x": self.parity[:, 0], "parity in y": self.parity[:, 1]}
        return View({}, rows_where(self.found, **columns), "No mode is guided.")


class GuidedModes(Modes, Solution):
    """`Modes` with a `status`, and in `error` a bound on the rounding error of `beta_d`.

    Between bodies whose circumscribing spheres overlap, `error` is the `truncation_error` too.
    The first half of the slots goes to +z, most tightly bound first, and the second half to −z.
    For a `Particle` or a sphere, the second half mirrors the first slot by slot.
    """


def guided_modes(
    chain: Chain, *, polarization: Polarization = X, m: int | None = None
) -> GuidedModes:
    """Every guided mode of an infinite chain, with no starting guess.

    A lossy chain has attenuated modes: the poles outside the light cone whose decay is due to
    absorption. A chain that guides nothing has the status OK and no slot `found`.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        `Modes` with a `.status`, and in `.error` a bound on the rounding error of `.beta_d`. The
        first half of the slots goes to +z, most tightly bound first, and the second half to −z.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> modes = dc.guided_modes(chain)
        >>> print(modes.beta_d[modes.found].round(4))
        [ 2.6786 -2.6786]
    """
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    if not bloch.real:
        warn_if_float32("guided_modes", bloch.kd)
    return _guided_modes(bloch, valid)


@jit
def _guided_modes(bloch: BlochMatrix, valid: Bool[Array, ""]) -> GuidedModes:
    has_room = bloch.guides
    if bloch.real:
        bloch = eqx.tree_at(lambda s: s.kd, bloch, jnp.where(has_room, bloch.kd, 1))
        poles, status = _real_poles(cast(PairBlochMatrix, bloch))
    else:
        poles, _, status = find_poles(bloch)
        ways, fit = guided_ones(bloch, poles.both_ways(poles.found))
        poles = joined(ways)
        status = first_failure((status == Status.OK, status), (fit, Status.UNRESOLVED))
    status = first_failure(
        (valid, Status.INVALID_INPUT), (~has_room | (status == Status.OK), status)
    )
    return judged_modes(bloch, poles._replace(direction=poles.direction * has_room), status)


def judged_modes(bloch: BlochMatrix, poles: Poles, status: Int[Array, ""]) -> GuidedModes:
    """The result of a search that found these guided poles, and ended with this `status`."""
    error, (truncation, kept) = poles.rounding.max(), cutoff_error(bloch, poles)
    status = first_failure(
        (status == Status.OK, status),
        # Two modes that merge are uncertain by the root of the rounding error.
        (error < jnp.finfo(error.dtype).eps ** 0.5, Status.INACCURATE),
        (kept, Status.ORDER_TOO_LOW),
    )
    ok = status == Status.OK
    modes = nan_unless(ok, describe(bloch, poles._replace(direction=poles.direction * ok)))
    return GuidedModes(status=status, error=error + truncation, **vars(modes))


def mode_slots(site: Site) -> int:
    """The number of slots for the guided modes that go one way."""
    block = site.block
    single = 4 if block.lmax == 1 else 6
    if block.mixes:
        single = min(2 * block.rank, 20 if block.whole else 10)
    return single + 2 * (site.count - 1)


def guided_ones(bloch: BlochMatrix, ways: Poles) -> tuple[Poles, Bool[Array, ""]]:
    """The guided poles, which head the lists of `both_ways`, and whether they fit their slots."""
    slots = mode_slots(bloch.site)
    first = jax.tree.map(lambda field: field[:, :slots], ways.only(ways.guided))
    return first, ~ways.guided[:, slots:].any()


def _real_poles(bloch: PairBlochMatrix) -> tuple[Poles, Int[Array, ""]]:
    """The guided poles of a Bloch matrix with a real determinant, without leaving the real axis."""

    def solve(bloch: PairBlochMatrix, slots: int) -> tuple[Poles, Bool[Array, ""]]:
        fixed, side = jax.lax.stop_gradient(bloch), jnp.ones(slots, int)
        zeros, found, fit = real_zeros(
            fixed.determinant, fixed.kd, slots, diverges=not fixed.splits
        )
        harmless = jnp.log((math.pi - fixed.kd) / 2)
        roots = bloch.roots(side, jnp.where(found, zeros, harmless), found)
        return classify(bloch, side, roots, found), fit

    slots = mode_slots(bloch.site)
    if bloch.splits:
        poles, fit = jax.vmap(lambda one: solve(one, slots // 2))(bloch.electric_and_magnetic())
        poles = joined(poles)
        poles = poles.select(poles.found, slots)
    else:
        poles, fit = solve(bloch, slots)
    return with_mirror_images(bloch, poles), first_failure((fit.all(), Status.UNRESOLVED))


def describe(bloch: BlochMatrix, poles: Poles) -> Modes:
    """What users see of guided poles."""
    if bloch.lossless:
        real = jax.tree.map(jnp.real, poles.roots)
        vector = real.vector if bloch.real else poles.roots.vector
        poles = poles._replace(roots=real._replace(vector=vector))
    found, vector = poles.found, poles.roots.vector
    log_offset = poles.roots.log_offset
    # The flux and width of a light-line mode can pass the largest float. They become infinite
    # only at the end, so that the other modes' gradients stay finite.
    floor = 0.9 * math.log(jnp.finfo(bloch.kd.dtype).tiny)
    overflows = log_offset.real < floor
    capped = jnp.where(overflows | ~found, 0, log_offset)
    flux = poles.side * poles.roots.slope * exp(-capped)
    decay = sqrt(2 * bloch.line + exp(capped)) * exp(capped / 2)

    dipoles = bloch.site.block.converted(vector.reshape(len(found), bloch.site.count, -1), DIPOLES)
    spin = (
        dipoles[..., 0] * dipoles[..., 4].conj() - dipoles[..., 1] * dipoles[..., 3].conj()
    ).sum(1)
    mixed = jnp.abs(spin.real) > 1e3 * jnp.finfo(bloch.kd.dtype).eps
    modes = Modes(
        beta_d=poles.beta_d(bloch.line),
        found=found,
        direction=poles.direction,
        light_line_offset=poles.offset,
        log_light_line_offset=log_offset,
        vector=vector,
        flux=jnp.where(overflows, jnp.where(poles.direction > 0, jnp.inf, -jnp.inf), flux),
        handedness=poles.side * jnp.where(spin.real > 0, 1, -1) * mixed,
        width=jnp.where(overflows, jnp.inf, 1 / jnp.where(found, decay.real, 1)),
        parity=_parity(bloch.site, vector),
    )
    return jax.tree.map(
        lambda field: jnp.where(
            found[:, None] if field.ndim == 2 else found, field, jnp.zeros_like(field)
        ),
        modes,
    )


def _parity(site: Site, vector: Inexact[Array, "slots n"]) -> Int[Array, "slots 2"] | None:
    """Each mode's signs in the two mirror planes, whose product is that of a half turn about z."""
    if not isinstance(block := site.block, MirrorBlock):
        return None
    signs = np.tile(1 - 2 * (block.components.order % 2), site.count).astype(np.int8)
    turn = (square_size(jax.lax.stop_gradient(vector)) * signs[None]).sum(axis=1)
    turn = jnp.where(abs(turn) > 1 - 100 * jnp.finfo(turn.dtype).eps ** 0.75, jnp.sign(turn), 0)
    return PAIR_ORDER[str(block.name)] * jnp.stack([turn, jnp.ones_like(turn)], 1).astype(int)
