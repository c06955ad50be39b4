"""The share of a Gaussian beam that enters a chain through its end."""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.checks import known
from diffchain._base.chunks import sum_where
from diffchain._base.jit import jit
from diffchain._base.table import View, rows_where
from diffchain._base.types import Point, RealList, RealNumber
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.block_choice import describe as describe_block
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain, check_is_chain
from diffchain.coupling.geometry import heights
from diffchain.coupling.medium import medium_of
from diffchain.fields.arguments import as_coordinates, is_physical
from diffchain.fields.gaussian import GaussianBeam
from diffchain.fields.quadrature import nodes, weights_of
from diffchain.infinite.absorption import carried_power, loss_if_any
from diffchain.infinite.expansion import geometric_sums, offsets, scaled
from diffchain.modes.double_poles import unfolded
from diffchain.modes.guided import Modes, describe
from diffchain.particles.arguments import as_positive, warn_at_caller
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.half import HalfChain, as_half_chain, periodic
from diffchain.semi_infinite.plane_waves import Lighting, launched_by, lighting, lit_places
from diffchain.semi_infinite.reflected import amplitude_error, tolerance_for, verdict
from diffchain.semi_infinite.scattering import advance, on_both_rules
from diffchain.semi_infinite.termination import Termination, checked_termination, free_sites
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, frozen_unless, nan_unless

Named = TypeVar("Named", bound=Polarization | None)

# In wavelengths. A waist beyond this range is more likely a length in nanometres or in metres.
_USUAL_WAISTS = 0.01, 100
_JONES = {"x": (1, 0), "y": (0, 1), 1: (1, 1j), -1: (1, -1j)}


class BeamCoupling(Solution):
    """What each guided mode takes of a beam. `error` bounds the absolute error of all three.

    Attributes:
        power: The share of the beam's power in each of the `modes`. Unused slots are 0. With
            loss it is the square of a wave that is continued back to site 0, as in `reflection`.
        amplitude: Its root, with the mode's phase at site 0 for a beam whose E is real at the
            focus. The modes are those of `reflection`.
        past_end: The share that each mode carries into the first site beyond the end. It is
            `power` unless the chain has loss, and then it is the one to quote.
        modes: The modes that carry energy to +z, the most tightly bound first.
    """

    power: Float[Array, "... slots"]
    amplitude: Complex[Array, "... slots"]
    past_end: Float[Array, "... slots"]
    modes: Modes

    def _view(self) -> View:
        modes = self.modes
        return View(
            {},
            rows_where(
                modes.found, beta_d=modes.beta_d, power=self.power, amplitude=self.amplitude
            ),
        )


def beam_coupling(
    chain: Chain | HalfChain,
    waist: RealNumber,
    focus: RealNumber | Point = 0.0,
    *,
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> BeamCoupling:
    """The share of a Gaussian beam along +z that each mode of the chain on n ≥ 0 takes.

    The beam lights every site of the endless chain, and need not be paraxial. By reciprocity the
    result is the beam's overlap with the `end_far_field` of each mode. Over a substrate, half of
    the beam comes through the substrate, which has no facet.

    Args:
        chain: One particle and one real kd, or its `half_chain`; use `jax.vmap` for more.
        waist: The radius at which E has fallen by e, in periods: half a fibre's mode-field
            diameter.
        focus: The z of the waist from site 0, in periods, or its (x, y, z).
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        polarization: "x", the default, or "y": that of the modes and of the beam. On a chain that
            mixes the two it is the beam's alone.
        m: The azimuthal order ±1, in place of `polarization`, for a circular beam.
        tolerance: The largest error estimate to accept; 1e-8 by default, or 1e-7 on a substrate.

    Returns:
        A `BeamCoupling`. Its `.power[0]` is the share of the most tightly bound mode. The status
        may be `INACCURATE` for a focus more than twenty Rayleigh lengths from the end, or four
        waists from the axis.

    Warns:
        UserWarning: If a known `waist` is over 100 wavelengths or under 0.01, as a length would be.

    Example:
        >>> air = dc.Host()
        >>> chain = dc.Chain(air.sphere(200, 1550, 3.48, lmax=2), air.kd(450, 1550))
        >>> print(f"{dc.beam_coupling(chain, waist=700 / 450).power[0]:.6f}")
        0.893286
    """
    check_is_chain(bulk := periodic(chain))
    waist, focus = _checked(waist, focus, bulk.kd)
    half = as_half_chain(chain, modes_for(bulk, polarization), m)
    tolerance = tolerance_for("beam_coupling", tolerance, half)
    termination = checked_termination(half, end, gaps, driven=1)
    if gaps is not None:  # It is site K that stays in its place.
        focus += (1 - jnp.asarray(gaps)).sum() * (np.arange(3) == 2 if focus.ndim else 1)
    beam = beam_for(bulk, half.bloch.site.block, polarization, waist, focus)
    return _coupling(termination, beam, free_sites(bulk.particle, end, gaps), tolerance)


def modes_for(chain: Chain, polarization: Named) -> Named | str:
    """The polarization of the modes under such a beam: the default where "x" and "y" mix."""
    return X if chain.particle.symmetry == "none" and polarization == "y" else polarization


def beam_for(
    chain: Chain,
    block: Block,
    polarization: Polarization | None,
    waist: RealNumber,
    focus: RealNumber | Point,
) -> GaussianBeam:
    """The beam that is polarized as the block's modes are or, if they are all, as is named."""
    name = block.name if not block.whole else "y" if polarization == "y" else "x"
    if name not in _JONES or block.options.get("m") == 0:
        raise ValueError(
            f"A beam along the axis does not couple to {describe_block(block)}. Give the "
            'polarization "x" or "y", or m = ±1.'
        )
    kd, jones = jnp.asarray(chain.kd).real, np.append(_JONES[name], 0j)
    waist, focus = (jnp.asarray(x, kd.dtype) for x in (waist, focus))
    field = jnp.asarray(jones / np.linalg.norm(jones), jnp.result_type(kd, 1j))
    return GaussianBeam(medium_of(chain), kd, waist, focus, field)


def _checked(
    waist: RealNumber, focus: RealNumber | Point, kd: Array
) -> tuple[Float[Array, ""], Float[Array, "..."]]:
    """Check a beam's waist and focus, and warn of a waist that seems not to be in periods."""
    waist, focus = as_positive("waist", waist), as_coordinates("focus", focus)
    if waist.shape or focus.shape not in ((), (3,)):
        raise ValueError(
            f"`waist` must be one number and `focus` one number or (x, y, z), not the shapes "
            f"{list(waist.shape)} and {list(focus.shape)}. Use jax.vmap for more."
        )
    periods, wavenumber = known(waist), known(kd)
    if periods is not None and wavenumber is not None:
        size = periods * abs(wavenumber).max() / math.tau
        if size < _USUAL_WAISTS[0] or size > _USUAL_WAISTS[1]:
            warn_at_caller(
                f"`waist` is in periods, and this one is {size:.3g} wavelengths. If it is a "
                "length, divide it by the period."
            )
    return waist, focus


def _response(half: HalfChain, beta_d: Float[Array, " rings"]) -> Complex[Array, " rings"]:
    """A cheap function with the poles and branch points that a plane wave's coupling has."""
    line, backward = half.bloch.line, scaled(half.bloch, half.waves[1])
    t, size = -1j * (beta_d - line), abs(backward.weight).max(axis=(1, 2))
    ahead = jnp.where(half.outgoing.found, offsets(line, half.outgoing, 1)[0], 1)
    guided = geometric_sums(t, -ahead) @ (half.outgoing.normalization / half.bloch.scale.max())
    return 1 + guided + geometric_sums(t, backward.behind) @ (size / size.sum() + 0j)


def _carried(half: HalfChain) -> Float[Array, " slots"]:
    """The power that each mode carries alone, over that of its square: 1 without loss."""
    poles, loss = half.outgoing, loss_if_any(half.chain, half.bloch.site.block)
    each = jnp.eye(len(poles.found), len(unfolded(poles, "dual").found), dtype=complex)
    return 2 * jax.vmap(lambda one: carried_power(half.bloch, loss, poles, one[:, None])[0])(each)


@jit
def _coupling(
    end: Termination, beam: GaussianBeam, changed: Array | int, tolerance: Float[Array, ""]
) -> BeamCoupling:
    half, places = end.scene.sides[0].half, lit_places(end)
    valid = is_physical(beam.waist, beam.focus)
    sizes = frozen_unless(valid, (jnp.where(valid, beam.waist, 1), jnp.where(valid, beam.focus, 0)))
    # The half chain's medium is harmless even where the caller's is not physical.
    beam = GaussianBeam(half.bloch.medium, half.bloch.kd, *sizes, beam.jones)
    span, fixed = jnp.stack([heights(places).min(), heights(places).max()]), jax.lax.stop_gradient
    panels = beam.panels(span, 2 + end.sites // 16, lambda x: _response(fixed(half), x))

    def of_panel(panel: Float[Array, " 2"]) -> Lighting:
        beta_d, fields = beam.rings(half.bloch.site.block, nodes(panel[None])[0], places)
        weights, last = (each[0, :, None, None] for each in weights_of(panel[None]))
        # The two rules differ by the panel's last coefficients too, and so show its error.
        return jax.vmap(
            lambda rule: lighting(end, rule, beta_d, (weights + rule.push * last / 2) * fields)
        )(half.rules)

    def solved(rules: Sequence[Discretization], light: Lighting) -> Complex[Array, " modes"]:
        return launched_by(end, rules, light) / math.sqrt(2)  # A unit mode has the power 1/2.

    light = sum_where(of_panel, fixed(beam).lights(panels), panels)
    amplitude, spread = on_both_rules(end.scene, solved, light)
    error = amplitude_error(end.scene, amplitude, spread) + fixed(beam).missed(panels)
    error = jnp.where(beam.resolves(places), error, jnp.inf)
    status = verdict(end.scene, valid & end.valid, error, tolerance, needs_mode=True)
    left = square_size(amplitude * advance(half, half.outgoing, changed)) * _carried(half)
    figures = nan_unless(status == Status.OK, (square_size(amplitude), amplitude, left))
    return BeamCoupling(status, error, *figures, describe(half.bloch, half.outgoing))
