"""The end's behaviour, measured on a long finite chain: a check that shares no contour integral.

Drives half way along send guided waves to the end, and cancel those that go on, so the far end
sees none. Any particle that the solvers take will do. This is eager NumPy code, not differentiable.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from diffchain._base.table import Printed, View
from diffchain._base.types import RealList, SiteVectors
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import X, block_of, check_drive, site_block
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import response
from diffchain.design.guards import MAX_WIDTH, is_bound
from diffchain.design.wave_fit import KAISER, Dipoles, GuidedWaves, Stretch
from diffchain.finite import finite_response
from diffchain.modes.guided import GuidedModes, guided_modes
from diffchain.particles.multipoles import SYMMETRIES, pack
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.particles.tmatrix import Stored, TMatrix
from diffchain.semi_infinite.half import HalfChain, as_half_chain, its_modes, names_block
from diffchain.semi_infinite.termination import warn_of_dipoles, warn_of_lengths
from diffchain.status import SolverError

# The floor lets well-bound chains share one compiled solve, and the ceiling bounds its time.
_FEWEST_SITES, _MOST_SITES = 1024, 32768
# As fractions of the sites in use: where the fit ends and the drives begin, and where they end.
_FIT, _DRIVES = 0.45, 0.8
# With loss, only the sites over which a wave decays by exp(−_DECAY) are in use: any further, the
# reflected wave would sink below the incident one's rounding.
_DECAY, _FEWEST_IN_USE = 24, 48
# The sites left for the end's near field to die, and the length of the layout that gives `error`.
_MARGIN, _SHORTER = 4, 0.75
# The residual at which an iterative solve is as good as a direct one, to the fit.
_EXACT = 1e-11


@dataclass(frozen=True, repr=False)
class LongChainFit(Printed):
    """What a long chain gave.

    Attributes:
        power: Of a reflection, [out, in] over the bound modes. Of a source, the fraction of the
            delivered power that bound modes carry to +z.
        error: How far `power` moves when the fit and its drives are moved. Where it is not small
            beside `power`, as for a mode that decays within a few sites, the check cannot tell.
            It leaves out the radiation that the far end returns, which reaches some 1e-6 if the
            chain also guides a very wide mode. Compare two lengths to see that.
        dipoles: [in, sites, components] under each unit incident wave, or under the source.
        positions: Those sites' z, in periods.
        sites: The length of the whole chain.
    """

    power: Float[np.ndarray, "leaving arriving"] | float
    error: float
    dipoles: Dipoles
    positions: Float[np.ndarray, " sites"]
    sites: int

    def _view(self) -> View:
        return View(self._values("power", "error", "sites"))


def long_chain_reflection(
    chain: Chain | HalfChain,
    end: AnyParticle | None = None,
    *,
    gaps: RealList | None = None,
    sites: int | None = None,
    max_width: float = MAX_WIDTH,
    polarization: str = X,
    m: int | None = None,
) -> LongChainFit:
    """The reflection of the bound modes, fitted on a long finite chain: a check of `reflection`.

    Call it outside `jit`, `vmap` and `grad`.

    Args:
        chain: One particle and one real kd, or its `half_chain`, of which only the modes are used.
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        sites: The chain's length. By default it is enough to tell the modes from the light line.
        max_width: Only the modes that are at most this many wavelengths wide are fitted.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        `.power` as [out, in] over the bound modes; `.error`, which is how far it moves when the fit
        is moved; and the chain's `.dipoles`, `.positions` and number of `.sites`.

    Raises:
        SolverError: If no mode is bound, or the finite chain cannot be solved.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(f"{dc.long_chain_reflection(chain).power[0, 0]:.4f}")
        0.1129
    """
    changed = _changed_sites(end, gaps)
    if sites is not None and sites < 8 * max(changed, 16):
        raise ValueError(f"`sites` must be at least {8 * max(changed, 16)} for this end.")
    chain, block, modes = _opened(chain, polarization, m)
    _warn_of_mismatch(end, gaps, block)
    plan = _plan(chain, changed, sites, max_width, block, modes)
    arriving, leaving = plan.waves.direction < 0, plan.waves.direction > 0
    arms = [_Arm(plan, share) for share in (1, _SHORTER)]
    drives = np.concatenate([arm.launchers() for arm in arms])
    responses, positions = _respond(chain, end, gaps, drives, block, plan.decays)

    powers, fields = [], []
    for arm, dipoles in zip(arms, np.split(responses, 2), strict=True):
        wanted = np.eye(len(arriving))[:, arriving & plan.bound]
        weights = np.linalg.solve(arm.unwanted(dipoles), wanted)
        fields.append(np.einsum("dsc,di->isc", dipoles, weights))
        amplitudes = arm.near.amplitudes(plan.waves, fields[-1])
        powers.append(np.abs(amplitudes[leaving & plan.bound]) ** 2)
    error, last = float(np.abs(powers[0] - powers[1]).max()), arms[0].last
    return LongChainFit(powers[0], error, fields[0][:, :last], positions[:last], plan.sites)


def long_chain_source(
    chain: Chain | HalfChain,
    drive: SiteVectors,
    end: AnyParticle | None = None,
    *,
    gaps: RealList | None = None,
    endless: bool = False,
    max_width: float = MAX_WIDTH,
    polarization: str = X,
    m: int | None = None,
) -> LongChainFit:
    """The fraction of a source's power that bound modes carry to +z, on a long finite chain.

    It checks `returned_power` or, with `endless`, `launch_efficiency`.

    Args:
        chain: One particle and one real kd, or its `half_chain`, of which only the modes are used.
        drive: The incident field on sites 0 to K − 1, [K, components].
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        endless: Let the chain go on towards −z too.
        max_width: Only the modes that are at most this many wavelengths wide are fitted.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        The fields of `long_chain_reflection`, with that fraction as `.power`.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> print(f"{dc.long_chain_source(chain, drive).power:.4f}")
        0.5366
    """
    if endless and (end is not None or gaps is not None):
        raise ValueError("An `endless` chain has no `end` or `gaps`.")
    drive = np.asarray(drive)
    changed = max(_changed_sites(end, gaps), len(drive))
    named = names_block(chain, polarization, m)
    chain, block, modes = _opened(chain, polarization, m)
    _warn_of_mismatch(end, gaps, block)
    site = site_block(chain.particle, block)
    if drive.ndim != 2 or drive.shape[1] != site.size:
        raise ValueError(f"`drive` must have the shape [K, {site.size}], not {list(drive.shape)}.")
    check_drive(site.size, site, named)
    plan = _plan(chain, changed, None, max_width, block, modes)
    before = plan.sites if endless else 0
    source = np.pad(drive + 0j, ((before, plan.sites - len(drive)), (0, 0)))
    # Each side is its plan and its sites, counted outwards.
    sides = [(plan, np.arange(plan.sites) + before)]
    if endless:
        sides.append((plan._replace(waves=plan.waves.mirrored()), np.arange(before)[::-1]))
    layouts = [[(_Arm(side, share), sites) for side, sites in sides] for share in (1, _SHORTER)]
    drives = [source[None]]
    for arm, sites in (each for layout in layouts for each in layout):
        drives.append(np.zeros((len(plan.bound), *source.shape), complex))
        drives[-1][:, sites] = arm.launchers()
    responses, positions = _respond(
        chain, end, gaps, np.concatenate(drives), block, plan.decays, before
    )

    leaving = (plan.waves.direction > 0) & plan.bound
    # With loss the wave counts where it leaves the end and the source, as in the objectives.
    past = max(changed, 0 if gaps is None else np.asarray(gaps).size + 1)
    left = np.exp(-2 * past * plan.waves.beta_d.imag[leaving])
    fractions, fields = [], []
    for layout, launched in zip(layouts, np.split(responses[1:], 2), strict=True):
        dipoles = np.concatenate([responses[:1], launched])
        unwanted = np.concatenate([arm.unwanted(dipoles[:, sites]) for arm, sites in layout])
        weights = np.append(1, np.linalg.solve(unwanted[:, 1:], -unwanted[:, 0]))
        fields.append(np.tensordot(weights, dipoles, 1)[None])
        amplitudes = layout[0][0].near.amplitudes(plan.waves, fields[-1][:, before:])[leaving, 0]
        fractions.append(left @ np.abs(amplitudes) ** 2 / 2 / np.vdot(source, fields[-1]).imag)
    error, last = float(abs(fractions[0] - fractions[1])), layouts[0][0][0].last
    kept = slice(before - last if endless else 0, before + last)
    return LongChainFit(
        fractions[0], error, fields[0][:, kept], positions[kept], before + plan.sites
    )


def long_chain_junction(
    left: Chain, right: Chain, middle: Any, gaps: Any, max_width: float, block: Block
) -> LongChainFit:
    """The power [out, in] that a junction transmits to the right, among the bound modes.

    The chains and the middle must be of one kind of particle.
    """
    plans = [_plan(chain, 0, None, max_width, block) for chain in (left, right)]
    plans[0] = plans[0]._replace(waves=plans[0].waves.mirrored())
    before, after = (plan.sites for plan in plans)
    steps = np.hstack([np.full(before - 1, left.kd / right.kd), gaps, np.ones(after - 1)])
    count = len(steps) + 1
    parts = with_end(left, None, before), with_end(right, middle, count - before)
    whole = jax.tree.map(lambda *fields: np.concatenate(fields), *(p.particle for p in parts))
    outwards = np.arange(before)[::-1], np.arange(count - after, count)
    layouts = [[_Arm(plan, share) for plan in plans] for share in (1, _SHORTER)]
    drives = []
    for layout in layouts:
        for arm, sites in zip(layout, outwards, strict=True):
            drives.append(np.zeros((len(arm.plan.bound), count, block.size), complex))
            drives[-1][:, sites] = arm.launchers()
    decays = any(plan.decays for plan in plans)
    responses, positions = _respond(right, whole, steps, np.concatenate(drives), block, decays)

    arriving = np.flatnonzero((plans[0].waves.direction < 0) & plans[0].bound)
    leaving = (plans[1].waves.direction > 0) & plans[1].bound
    powers, fields = [], []
    for layout, dipoles in zip(layouts, np.split(responses, 2), strict=True):
        unwanted = [arm.unwanted(dipoles[:, s]) for arm, s in zip(layout, outwards, strict=True)]
        weights = np.linalg.inv(np.concatenate(unwanted))[:, arriving]
        fields.append(np.tensordot(weights.T, dipoles, 1))
        amplitudes = layout[1].near.amplitudes(plans[1].waves, fields[-1][:, outwards[1]])
        powers.append(np.abs(amplitudes[leaving]) ** 2)
    error = float(np.abs(powers[0] - powers[1]).max())
    kept = slice(before - layouts[0][0].last, count - after + layouts[0][1].last)
    positions = positions[kept] - positions[before - 1]  # The left chain ends at 0.
    return LongChainFit(powers[0], error, fields[0][:, kept], positions, count)


def fading(fit: LongChainFit, share: float = 1.0) -> Dipoles:
    """The dipoles faded out over a `share` of the sites, so that only the end radiates."""
    count = int(share * len(fit.positions))
    ramp = np.cumsum(np.kaiser(count - count // 3, KAISER))
    fade = np.concatenate([np.ones(count // 3), 1 - ramp / ramp[-1]])
    return fit.dipoles * np.pad(fade, (0, len(fit.positions) - count))[:, None]


def with_end(chain: Chain, end: Any, sites: int) -> Chain:
    """The finite chain with one particle for each site, of which the first are the `end`."""
    particle, count = chain.particle, _changed_sites(end, None)
    first = particle if end is None else end
    if _layout(first) != _layout(particle):
        particle, first = _as_tmatrices(particle, first)

    def joined(*fields: Any) -> Any:
        # A size that is not known is zero, which overlaps nothing.
        xp: Any = jnp if any(isinstance(field, jax.core.Tracer) for field in fields) else np
        rest, first = (xp.asarray(0.0 if field is None else field) for field in fields)
        parts = (first, count), (rest, sites - count)
        return xp.concatenate([xp.broadcast_to(part, (n, *rest.shape)) for part, n in parts])

    return Chain(jax.tree.map(joined, particle, first, is_leaf=_is_unknown), chain.kd)


def _as_tmatrices(particle: Any, end: Any) -> list[TMatrix]:
    """Both in one layout: with the chain's degrees, and the lower symmetry of the two."""
    if end.symmetry == "none" and particle.symmetry != "none":
        raise TypeError(
            "An `end` that mixes the polarizations needs a chain of them too: convert its particle "
            'with TensorParticle.isotropic, or with TMatrix(particle.matrix, symmetry="none").'
        )
    if end.lmax > (lmax := particle.lmax):
        raise ValueError(
            f"The `end` has multipoles up to degree {end.lmax}, and the chain only up to {lmax}. "
            f"Raise the chain's lmax, or use end.truncated({lmax})."
        )
    block = Block(WHOLE, lmax)
    symmetry = max(particle.symmetry, end.symmetry, key=SYMMETRIES.index)

    def converted(each: Any) -> TMatrix:
        left = block.as_waves(RADIATION_DAMPING * response(each, block).mT).mT
        entries = pack(block.as_waves(left.conj()).conj(), lmax, symmetry)
        return TMatrix(Stored(entries, lmax, symmetry, False), size_parameter=each.size_parameter)

    return [converted(particle), converted(end)]


def _is_unknown(field: Any) -> bool:
    return field is None


def _layout(particle: Any) -> Any:
    """Particles of one layout can be joined field by field."""
    return jax.tree.structure(particle, is_leaf=_is_unknown)


class _Plan(NamedTuple):
    """The waves to fit, those of them to report, and how many sites there are of each kind."""

    waves: GuidedWaves
    bound: Bool[np.ndarray, " modes"]
    kd: float
    changed: int
    in_use: int
    sites: int

    @property
    def decays(self) -> bool:
        """Whether a wave falls by more than e along the chain."""
        return bool(np.abs(self.waves.beta_d.imag).max() * self.sites > 1)


class _Arm:
    """From the end outwards: a stretch to fit, one to drive, and one that no wave should reach."""

    def __init__(self, plan: _Plan, share: float) -> None:
        self.plan, start, length = plan, plan.changed, share * (plan.in_use - plan.changed)
        self.last = int(share * (_FIT * plan.in_use - start)) + start
        driven, stop = start + int(_DRIVES * length), start + int(length)
        self.near = Stretch(plan.kd, start, start + _MARGIN, self.last, self.last)
        self.driven = Stretch(plan.kd, start, self.last, driven, plan.sites)
        self.far = Stretch(plan.kd, start, driven, stop, plan.sites)

    def launchers(self) -> Dipoles:
        return self.driven.launchers(self.plan.waves, self.plan.sites)

    def unwanted(self, dipoles: Dipoles) -> Complex[np.ndarray, "modes drives"]:
        """The waves that would meet an end: those that arrive at ours, and leave for the other."""
        waves = self.plan.waves
        near, far = (stretch.amplitudes(waves, dipoles) for stretch in (self.near, self.far))
        far *= np.exp(1j * waves.beta_d * self.far.sites[0])[:, None]
        return np.where(waves.direction[:, None] < 0, near, far)


def _opened(
    chain: Chain | HalfChain, polarization: Any, m: Any
) -> tuple[Chain, Block, GuidedModes | None]:
    """The chain, its block, and its modes if a half chain holds them."""
    if not isinstance(chain, HalfChain):
        return chain, block_of(chain.particle, polarization, m), None
    half = as_half_chain(chain, polarization, m)
    return half.chain, half.bloch.site.block, its_modes(half)


def _warn_of_mismatch(end: AnyParticle | None, gaps: RealList | None, block: Block) -> None:
    warn_of_lengths(gaps)
    if end is not None:
        warn_of_dipoles("end", end, block)


def _changed_sites(end: Any, gaps: Any) -> int:
    if end is not None and len(end.shape) > 1:
        raise ValueError(f"`end` must have fields of the shape [K], not {list(end.shape)}.")
    return max(0 if end is None else math.prod(end.shape), 0 if gaps is None else len(gaps))


def _plan(
    chain: Chain,
    changed: int,
    sites: int | None,
    max_width: float,
    block: Block,
    found: GuidedModes | None = None,
) -> _Plan:
    modes = jax.device_get(guided_modes(chain, **block.options) if found is None else found)
    kd = float(chain.kd)
    bound = np.asarray(is_bound(modes, kd, max_width))
    if modes.status or not bound.any():
        unbound = (
            "The chain has no bound mode to fit among the waves that were solved for. Another "
            "`polarization` or `m` may have one."
        )
        raise SolverError(modes.message if modes.status else unbound)
    offsets = np.abs(modes.light_line_offset)
    if sites is None:
        # A power of two, so that similar chains share compiled code.
        wanted = np.clip(100 / offsets[bound].min(), _FEWEST_SITES, _MOST_SITES)
        sites = 2 ** math.ceil(math.log2(max(wanted, 8 * changed)))
    reach = max(_FEWEST_IN_USE, _DECAY / max(np.abs(modes.beta_d.imag[bound]).max(), 1e-9))
    in_use = min(sites, int(changed / _FIT + reach))
    # A wider mode is fitted too if it can be told from radiation, or the far end would return it.
    fitted = bound | (modes.found & (offsets * (in_use - changed) > 20))
    waves = GuidedWaves(*(getattr(modes, field)[fitted] for field in GuidedWaves._fields))
    return _Plan(waves, bound[fitted], kd, changed, in_use, sites)


def _respond(
    chain: Chain, end: Any, gaps: Any, drives: Dipoles, block: Block, decays: bool, before: int = 0
) -> tuple[Dipoles, Float[np.ndarray, " sites"]]:
    """The dipoles and positions of the chain that has `before` more sites ahead of site 0."""
    steps = np.ones(drives.shape[1] - 1)
    if gaps is not None:
        steps[: len(gaps)] = gaps
    positions = np.append(0, np.cumsum(steps)) - before
    finite = with_end(chain, end, len(positions))
    if gaps is None and not decays and block.lmax > 1:  # FFT products are then five times quicker.
        solved = finite_response(finite, drives, solver="krylov", tolerance=_EXACT, **block.options)
        if not np.any(np.asarray(solved.status)):
            return np.asarray(solved.dipoles), positions
    # The sweep is direct, so its error is rounding, which a decayed wave needs.
    solved = finite_response(finite, drives, positions, solver="sweep", **block.options)
    if np.any(np.asarray(solved.status)):
        raise SolverError(solved.message)
    return np.asarray(solved.dipoles), positions
