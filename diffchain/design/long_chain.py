"""The end's behaviour, measured on a long finite chain: a check that shares no contour integral.

Drives half way along send guided waves to the end, and cancel those that go on, so the far end
sees none. Any particle that the solvers take will do. This is eager NumPy code, not differentiable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from diffchain._base.table import Printed, View
from diffchain._base.types import RealList, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, X, block_of, check_drive, site_block
from diffchain.coupling.cell import AnyParticle, Cell, Single, one_by_one
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import heights
from diffchain.coupling.medium import medium_of
from diffchain.design.guards import MAX_WIDTH, is_bound, light_lines
from diffchain.design.runs import solve_runs
from diffchain.design.wave_fit import KAISER, Dipoles, GuidedWaves, Stretch
from diffchain.design.with_end import changed_sites, with_end
from diffchain.finite import FiniteResponse, finite_response
from diffchain.finite.choice import first_accepted, solvers_for_fit
from diffchain.infinite.absorption import Loss
from diffchain.modes.guided import GuidedModes, guided_modes
from diffchain.semi_infinite.half import HalfChain, as_half_chain, its_modes, names_block
from diffchain.semi_infinite.termination import free_sites, warn_of_dipoles, warn_of_lengths
from diffchain.status import SolverError

# The floor lets well-bound chains share one compiled solve, and the ceiling bounds its time.
_FEWEST_SITES, _MOST_SITES = 1024, 32768
# Cells in space with an end of their own are solved densely, which allows only a short chain.
_MOST_DENSE_ROWS, _FEWEST_DENSE_SITES = 4096, 64
# On a substrate: the most sites whose pairs are all integrated, and the entries of all `runs`.
_MOST_INTEGRATED, _MOST_ENTRIES = 256, 2**25
# As fractions of the sites in use: where the fit ends and the drives begin, and where they end.
_FIT, _DRIVES = 0.45, 0.8
# With loss, only the sites over which a wave decays by exp(−_DECAY) are in use: any further, the
# reflected wave would sink below the incident one's rounding.
_DECAY, _FEWEST_IN_USE = 24, 48
# The sites left for the end's near field to die, and the length of the layout that gives `error`.
_MARGIN, _SHORTER = 4, 0.75
# The residual at which an iterative solve is as good as a direct one, to the fit.
_EXACT = 1e-11
# Below this Im βd, the heat of a wave is lost in rounding and its square is as good.
_LEAST_DECAY = 1e-8


@dataclass(frozen=True, repr=False)
class LongChainFit(Printed):
    """The power and the dipoles that were fitted on a long finite chain.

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
    polarization: Polarization = X,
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
    changed = changed_sites(end, gaps)
    if sites is not None and sites < 8 * max(changed, 16):
        raise ValueError(f"`sites` must be at least {8 * max(changed, 16)} for this end.")
    chain, block, modes = open_chain(chain, polarization, m)
    _warn_of_mismatch(end, gaps, block)
    plan = plan_side(chain, block, modes, changed, max_width, sites)
    arriving, leaving = plan.waves.direction < 0, plan.waves.direction > 0
    arms = [_Arm(plan, share) for share in (1, _SHORTER)]
    drives = np.concatenate([arm.launchers() for arm in arms])
    responses = respond(chain, end, gaps, drives, block, plan.decays)

    powers, fields = [], []
    for arm, dipoles in zip(arms, np.split(responses, 2), strict=True):
        wanted = np.eye(len(arriving))[:, arriving & plan.bound]
        weights = np.linalg.solve(arm.unwanted(dipoles), wanted)
        fields.append(np.einsum("dsc,di->isc", dipoles, weights))
        amplitudes = arm.near.amplitudes(plan.waves, fields[-1])
        powers.append(np.abs(amplitudes[leaving & plan.bound]) ** 2)
    error, last = float(np.abs(powers[0] - powers[1]).max()), arms[0].last
    return LongChainFit(powers[0], error, fields[0][:, :last], _origins(last, gaps), plan.sites)


def long_chain_source(
    chain: Chain | HalfChain,
    drive: SiteVectors,
    end: AnyParticle | None = None,
    *,
    gaps: RealList | None = None,
    endless: bool = False,
    max_width: float = MAX_WIDTH,
    polarization: Polarization = X,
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
    named = names_block(chain, polarization, m)
    chain, block, modes = open_chain(chain, polarization, m)
    _warn_of_mismatch(end, gaps, block)
    site = site_block(chain.particle, block)
    if drive.ndim != 2 or drive.shape[1] != site.size:
        raise ValueError(f"`drive` must have the shape [K, {site.size}], not {list(drive.shape)}.")
    check_drive(site.size, site, named)
    plan = plan_side(chain, block, modes, changed_sites(end, gaps), max_width, driven=len(drive))

    def source(origins: Float[np.ndarray, " sites"]) -> Complex[np.ndarray, "sites n"]:
        return np.pad(drive + 0j, ((len(origins) - plan.sites, plan.sites - len(drive)), (0, 0)))

    found = launched_waves(chain, block, plan, source, end, gaps, endless)
    delivered = [np.vdot(source(found.positions), each).imag for each in found.dipoles]
    # With loss the wave counts where it leaves the end and the source, as in the objectives.
    return found.fit(found.power(free_sites(chain.particle, end, gaps, len(drive))) / delivered)


class Launched(NamedTuple):
    """The bound waves that leave a driven chain, in two layouts of the fit.

    Attributes:
        amplitudes: On each side, at its first site. The side of −z begins with site −1.
        last: The fit holds up to this site, on each side.
    """

    waves: list[GuidedWaves]
    amplitudes: Complex[np.ndarray, "2 sides modes"]
    dipoles: Dipoles
    positions: Float[np.ndarray, " sites"]
    last: int

    def power(
        self, site: float, side: int = 0, loss: Loss | None = None
    ) -> Float[np.ndarray, " 2"]:
        """What the waves of one side carry at this site, counted outwards.

        That is half their squares or, given a site's `loss`, all the heat that they go on to make.
        """
        beta_d, vector, flux, _ = self.waves[side]
        there = self.amplitudes[:, side] * np.exp(1j * beta_d * site)
        if loss is None or abs(beta_d.imag).min() < _LEAST_DECAY:
            return (abs(there) ** 2).sum(1) / 2
        each = vector / np.sqrt(abs(flux))[:, None]
        heat = each.conj() @ np.asarray(loss) @ each.T
        heat /= -np.expm1(1j * (beta_d[None] - beta_d.conj()[:, None]))
        return np.einsum("ai,ij,aj->a", there.conj(), heat, there).real

    def fit(self, shares: Float[np.ndarray, " 2"]) -> LongChainFit:
        """The result that has these shares in the two layouts."""
        before = int((self.positions < 0).sum())
        kept = slice(max(before - self.last, 0), before + self.last)
        error, shown = float(abs(shares[0] - shares[1])), self.dipoles[:1, kept]
        return LongChainFit(shares[0], error, shown, self.positions[kept], len(self.positions))


def launched_waves(
    chain: Chain,
    block: Block,
    plan: "Plan",
    drive: Callable[[Float[np.ndarray, " sites"]], Complex[np.ndarray, "sites n"]],
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    endless: bool = False,
) -> Launched:
    """Solve a long chain that returns no guided wave, under the `drive` at its sites' places."""
    before = plan.sites if endless else 0
    positions = _origins(before + plan.sites, gaps) - before
    source = drive(positions)
    # Each side is its plan and its sites, counted outwards.
    sides = [(plan, np.arange(plan.sites) + before)]
    if endless:
        sides.append((plan._replace(waves=plan.waves.mirrored()), np.arange(before)[::-1]))
    layouts = [[(_Arm(side, share), sites) for side, sites in sides] for share in (1, _SHORTER)]
    drives = [source[None]]
    for arm, sites in (each for layout in layouts for each in layout):
        drives.append(np.zeros((len(plan.bound), *source.shape), complex))
        drives[-1][:, sites] = arm.launchers()
    responses = respond(chain, end, gaps, np.concatenate(drives), block, plan.decays)

    fields, amplitudes = [], []
    for layout, launched in zip(layouts, np.split(responses[1:], 2), strict=True):
        dipoles = np.concatenate([responses[:1], launched])
        unwanted = np.concatenate([arm.unwanted(dipoles[:, sites]) for arm, sites in layout])
        weights = np.append(1, np.linalg.solve(unwanted[:, 1:], -unwanted[:, 0]))
        fields.append(np.tensordot(weights, dipoles, 1))
        amplitudes.append([arm.leaving(fields[-1][None, sites])[:, 0] for arm, sites in layout])
    waves, last = [side.waves for side, _ in sides], layouts[0][0][0].last
    return Launched(waves, np.array(amplitudes), np.array(fields), positions, last)


def long_chain_junction(
    left: Chain,
    right: Chain,
    middle: Single | None,
    gaps: RealList,
    max_width: float,
    block: Block,
) -> LongChainFit:
    """The power [out, in] that a junction transmits to the right, among the bound modes.

    The chains and the middle must be of one kind of particle. The result lists particles.
    """
    between = 0 if middle is None else middle.shape[0]
    in_runs = _in_runs(right) and bool(np.isclose(left.kd, right.kd, rtol=1e-13, atol=0))
    plans = []
    for c in left, right:
        most = None if in_runs else _dense_sites(c, block, 1, sides=2, dense=True)
        plans.append(plan_side(c, block, None, 0, max_width, most, others=between + 2))
    plans[0] = plans[0]._replace(waves=plans[0].waves.mirrored())
    counts = [plan.sites for plan in plans]
    # A run needs only one particle of its kind.
    (first, behind), (last, ahead) = (
        jax.device_get(one_by_one(with_end(c, None, n).particle, jnp.arange(float(n)), n))
        for c, n in zip((left, right), [1, 1] if in_runs else counts, strict=True)
    )
    if in_runs:
        behind, ahead = (np.arange(float(count)) for count in counts)
    along = np.cumsum(np.asarray(gaps))
    axis = np.ones(()) if behind.ndim == 1 else np.array([0, 0, 1])
    # The left chain ends at 0.
    behind = float(left.kd / right.kd) * (behind - axis * heights(behind).max())
    ahead = ahead + axis * (along[-1] - heights(ahead).min())
    positions = np.concatenate([behind, np.multiply.outer(along[:-1], axis), ahead])
    parts, shared = [first, last], (right.kd, right.substrate)
    if between:  # Beside one of the chain's particles, the middle's take the same layout.
        one = Chain(jax.tree.map(lambda field: field[0], last), *shared)
        parts.insert(1, jax.tree.map(lambda x: x[:-1], with_end(one, middle, between + 1).particle))
    whole = Chain(jax.tree.map(lambda *fields: np.concatenate(fields), *parts), *shared)
    every, z = np.arange(len(positions)), positions.reshape(len(positions), -1)[:, -1]
    # Each chain's particles, as [sites from the junction outwards, particles of a site].
    outwards = [
        every[: len(behind)].reshape(plans[0].sites, -1)[::-1],
        every[-len(ahead) :].reshape(plans[1].sites, -1),
    ]
    layouts = [[_Arm(plan, share) for plan in plans] for share in (1, _SHORTER)]
    drives = []
    for layout in layouts:
        for arm, sites in zip(layout, outwards, strict=True):
            drives.append(np.zeros((len(arm.plan.bound), len(every), block.size), complex))
            drives[-1][:, sites] = arm.launchers().reshape(-1, *sites.shape, block.size)
    decays = any(plan.decays for plan in plans)
    if in_runs:
        which = np.clip(every - counts[0] + 1, 0, between + 1)
        responses = solve_runs(whole, which, positions, np.concatenate(drives), block)
    else:
        responses = _solved(whole, np.concatenate(drives), positions, block, decays)

    def on_side(dipoles: Dipoles, side: int) -> Dipoles:
        return dipoles[:, outwards[side]].reshape(len(dipoles), plans[side].sites, -1)

    arriving = np.flatnonzero((plans[0].waves.direction < 0) & plans[0].bound)
    leaving = (plans[1].waves.direction > 0) & plans[1].bound
    powers, fields = [], []
    for layout, dipoles in zip(layouts, np.split(responses, 2), strict=True):
        unwanted = [arm.unwanted(on_side(dipoles, side)) for side, arm in enumerate(layout)]
        weights = np.linalg.inv(np.concatenate(unwanted))[:, arriving]
        fields.append(np.tensordot(weights.T, dipoles, 1))
        amplitudes = layout[1].near.amplitudes(plans[1].waves, on_side(fields[-1], 1))
        powers.append(np.abs(amplitudes[leaving]) ** 2)
    error = float(np.abs(powers[0] - powers[1]).max())
    edges = [sites[arm.last - 1] for arm, sites in zip(layouts[0], outwards, strict=True)]
    kept = slice(edges[0][0], edges[1][-1] + 1)
    return LongChainFit(powers[0], error, fields[0][:, kept], z[kept], len(every))


def fading(fit: LongChainFit, share: float = 1.0) -> Dipoles:
    """The dipoles faded out over a `share` of the sites, so that only the end radiates."""
    count = int(share * len(fit.positions))
    return fit.dipoles * np.pad(fade(count), (0, len(fit.positions) - count))[:, None]


def fade(sites: int) -> Float[np.ndarray, " sites"]:
    """A window that is 1 on the first third of the sites, and then falls smoothly to 0."""
    ramp = np.cumsum(np.kaiser(sites - sites // 3, KAISER))
    return np.concatenate([np.ones(sites // 3), 1 - ramp / ramp[-1]])


class Plan(NamedTuple):
    """The waves to fit, those of them to report, and how many sites there are of each kind."""

    waves: GuidedWaves
    bound: Bool[np.ndarray, " modes"]
    lines: list[float]
    changed: int
    in_use: int
    sites: int

    @property
    def decays(self) -> bool:
        """Whether a wave falls by more than e along the chain."""
        return bool(np.abs(self.waves.beta_d.imag).max() * self.sites > 1)


class _Arm:
    """The stretches of one side, outwards: one to fit, one to drive, and one to keep free."""

    def __init__(self, plan: Plan, share: float) -> None:
        self.plan, start, length = plan, plan.changed, share * (plan.in_use - plan.changed)
        self.last = int(share * (_FIT * plan.in_use - start)) + start
        driven, stop = start + int(_DRIVES * length), start + int(length)
        self.near = Stretch(plan.lines, start, start + _MARGIN, self.last, self.last)
        self.driven = Stretch(plan.lines, start, self.last, driven, plan.sites)
        self.far = Stretch(plan.lines, start, driven, stop, plan.sites)

    def launchers(self) -> Dipoles:
        return self.driven.launchers(self.plan.waves, self.plan.sites)

    def leaving(self, dipoles: Dipoles) -> Complex[np.ndarray, "modes drives"]:
        """The amplitudes of the bound waves that run outwards, and 0 for the others."""
        waves = self.plan.waves
        outwards = self.plan.bound & (waves.direction > 0)
        return outwards[:, None] * self.near.amplitudes(waves, dipoles)

    def unwanted(self, dipoles: Dipoles) -> Complex[np.ndarray, "modes drives"]:
        """The waves that would meet an end: those that arrive at ours, and leave for the other."""
        waves = self.plan.waves
        near, far = (stretch.amplitudes(waves, dipoles) for stretch in (self.near, self.far))
        far *= np.exp(1j * waves.beta_d * self.far.sites[0])[:, None]
        return np.where(waves.direction[:, None] < 0, near, far)


def open_chain(
    chain: Chain | HalfChain, polarization: Polarization, m: int | None
) -> tuple[Chain, Block, GuidedModes | None]:
    """The chain, its block, and its modes if a half chain holds them."""
    if not isinstance(chain, HalfChain):
        return chain, block_of(chain.particle, polarization, m, chain.substrate), None
    half = as_half_chain(chain, polarization, m)
    return half.chain, half.bloch.site.block, its_modes(half)


def _warn_of_mismatch(end: AnyParticle | None, gaps: RealList | None, block: Block) -> None:
    warn_of_lengths(gaps)
    if end is not None:
        warn_of_dipoles("end", end, block)


def _in_runs(chain: Chain) -> bool:
    """Whether a long chain of these sites is solved by `solve_runs`."""
    return chain.substrate is not None and not isinstance(chain.particle, Cell)


def _dense_sites(
    chain: Chain, block: Block, changed: int, sides: int = 1, dense: bool = False
) -> int | None:
    """How long a chain can be that must be solved densely, or None if this one need not be.

    On a substrate that holds for cells, and for any chain that is `dense`.
    """
    grounded = chain.substrate is not None and (dense or not _in_runs(chain))
    if (medium_of(chain).on_axis and not grounded) or not changed:
        return None
    site = site_block(chain.particle, block)
    sites = _MOST_DENSE_ROWS // (sides * site.size)
    if grounded:
        sites = min(sites, _MOST_INTEGRATED // (sides * site.count))
    if sites < max(_FEWEST_DENSE_SITES, 8 * changed):
        what = "on a substrate" if grounded else "of these cells in space"
        raise SolverError(f"A long enough chain {what} is too large to solve.")
    return sites


def plan_side(
    chain: Chain,
    block: Block,
    found: GuidedModes | None,
    changed: int,
    max_width: float,
    sites: int | None = None,
    driven: int = 0,
    others: int = 0,
) -> Plan:
    """Plan one side, whose first sites are `changed` or `driven`.

    It is solved together with so many `others` that are runs of their own.
    """
    sites, changed = sites or _dense_sites(chain, block, changed), max(changed, driven)
    modes = jax.device_get(guided_modes(chain, polarization=block) if found is None else found)
    lines = light_lines(chain)
    bound = np.asarray(is_bound(modes, max(lines), max_width))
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
        if _in_runs(chain):
            fitting = _MOST_ENTRIES // ((changed + others + 3) * block.size**2)
            sites = max(min(sites, fitting), 8 * changed, 2 * _FEWEST_DENSE_SITES)
    reach = max(_FEWEST_IN_USE, _DECAY / max(np.abs(modes.beta_d.imag[bound]).max(), 1e-9))
    in_use = min(sites, int(changed / _FIT + reach))
    # A wider mode is fitted too if it can be told from radiation, or the far end would return it.
    fitted = bound | (modes.found & (offsets * (in_use - changed) > 20))
    waves = GuidedWaves(*(getattr(modes, field)[fitted] for field in GuidedWaves._fields))
    return Plan(waves, bound[fitted], lines, changed, in_use, sites)


def _origins(sites: int, gaps: RealList | None) -> Float[np.ndarray, " sites"]:
    """The places of a chain's first sites, from the first."""
    steps = np.append(np.asarray([] if gaps is None else gaps), np.ones(sites))
    return np.append(0, np.cumsum(steps[: sites - 1]))


def respond(
    chain: Chain,
    end: AnyParticle | None,
    gaps: RealList | None,
    drives: Dipoles,
    block: Block,
    decays: bool,
) -> Dipoles:
    """The dipoles of the finite chain with this end, under each of the drives."""
    positions = _origins(drives.shape[1], gaps)
    if _in_runs(chain):
        count = changed_sites(end, None)
        which = np.minimum(np.arange(len(positions)), count)
        kinds = with_end(chain, end, count + 1)
        return solve_runs(kinds, which, positions, drives, block)
    finite = with_end(chain, end, len(positions))
    return _solved(finite, drives, None if gaps is None else positions, block, decays)


def _solved(
    chain: Chain,
    drives: Dipoles,
    positions: Float[np.ndarray, "sites ..."] | None,
    block: Block,
    decays: bool,
) -> Dipoles:
    def solve(solver: str) -> FiniteResponse:
        exact = _EXACT if solver == "krylov" else None
        return finite_response(
            chain, drives, positions, solver=solver, tolerance=exact, polarization=block
        )

    placed = positions is not None or isinstance(chain.particle, Cell)
    solvers = solvers_for_fit(block, placed=placed, decays=decays)
    medium = medium_of(chain)
    if medium.surface or not (medium.on_axis and (positions is None or positions.ndim == 1)):
        solvers = ["auto"]
    solved = first_accepted(solvers, solve, lambda found: not np.any(np.asarray(found.status)))
    if np.any(np.asarray(solved.status)):
        raise SolverError(solved.message)
    return np.asarray(solved.dipoles)
