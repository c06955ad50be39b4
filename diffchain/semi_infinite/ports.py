"""What a junction does to the guided modes of its two chains."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_sites, known, require
from diffchain._base.jit import jit, jit_static
from diffchain._base.table import View
from diffchain._base.types import RealArray, RealList, RealNumber
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import Single
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import absorption, loss_matrix
from diffchain.modes.guided import Modes, describe
from diffchain.modes.poles import Poles
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.half import HalfChain
from diffchain.semi_infinite.junctions import Filled, OpenJunction, filled
from diffchain.semi_infinite.passivity import at_a_port, warn_unless_passive
from diffchain.semi_infinite.reflected import amplitude_error, tolerance_for, verdict
from diffchain.semi_infinite.response import relative
from diffchain.semi_infinite.scattering import Scene, on_both_rules, phase_error
from diffchain.semi_infinite.surroundings import Surroundings
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, first_failure, nan_unless


class Junction(Solution):
    """The scattering matrix. `error` bounds the absolute error of `amplitude` and of `power`.

    Port 0 is the left chain and port 1 the right. Unused slots are 0.

    Attributes:
        power: [out port, in port, out mode, in mode]: the share of an incident mode's power.
        amplitude: The complex coefficients, normalized as in `Reflection`. Their phases are taken
            at the left chain's last site and at the right chain's first.
        absorbed: [in port, in mode]: the share that the middle absorbs.
        radiated: The share that is left over. Between lossless chains all of it is radiated.
            Between lossy ones it holds to about `overlap`, and so can be negative.
        incident: For each port, the modes that come in, the most tightly bound first.
        outgoing: For each port, those that leave.
    """

    power: Float[Array, "... 2 2 slots slots"]
    amplitude: Complex[Array, "... 2 2 slots slots"]
    absorbed: Float[Array, "... 2 slots"]
    radiated: Float[Array, "... 2 slots"]
    incident: tuple[Modes, Modes]
    outgoing: tuple[Modes, Modes]
    _overlaps: Complex[Array, "... 2 2 slots 2 slots"]  # Of the power that enters each port.

    @property
    def overlap(self) -> Float[Array, "..."]:
        """How far the modes are from orthogonal in power, and so `power` from a true share.

        It is the most power that two modes of unit amplitude carry together, over what one would
        carry. Between lossless chains it is 0.
        """
        return abs(self._overlaps).max(axis=(-5, -4, -3, -2, -1))

    def _view(self) -> View:
        def ports(sides: tuple[Modes, Modes]) -> dict[str, tuple[int, int]]:
            return {
                f"{name} {slot}": (port, int(slot))
                for port, name in enumerate(("left", "right"))
                for slot in np.flatnonzero(sides[port].found)
            }

        rows = []
        for source, (port, slot) in ports(self.incident).items():
            for target, (to_port, to_slot) in ports(self.outgoing).items():
                at = to_port, port, to_slot, slot
                entry = {"power": self.power[at], "amplitude": self.amplitude[at]}
                rows.append({"from": source, "to": target} | entry)
            for fate, share in self._values("radiated", "absorbed").items():
                rows.append({"from": source, "to": fate, "power": share[port, slot]})
        return View({"overlap": self.overlap} if self._overlaps.any() else {}, rows)


class JunctionResponse(Solution):
    """The multipoles under one incident mode. `error` is relative to the largest of them.

    Attributes:
        left: At the sites asked for, counted from the left chain's last towards −z.
        middle: Of the middle's particles.
        right: At the same sites, counted from the right chain's first towards +z.
    """

    left: Complex[Array, "... n_left"]
    middle: Complex[Array, "... k n"]
    right: Complex[Array, "... n_right"]


def junction(
    left: Chain | HalfChain | OpenJunction,
    right: Chain | HalfChain | None = None,
    middle: Single | None = None,
    *,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> Junction:
    """The scattering matrix among the guided modes of two semi-infinite chains.

    The chains lie in one host at one frequency, so their periods are as their kd. If either guides
    nothing, the result is NaN with the status NO_GUIDED_MODE. A mode within about 1e-7 of the
    light line is thousands of periods wide, and is no port: what it takes counts as radiated.

    Lossy modes are not orthogonal in power, so the matrix of a passive junction between them can
    have a singular value above 1. Outside `jit` and `vmap`, a warning then says by how much.

    Args:
        left: The chain that runs to −z, its `half_chain`, or an `open_junction`.
        right: The chain that runs to +z, or its `half_chain`. It needs the same lmax.
        middle: Particles with fields [K], on the axis between them.
        gaps: [K + 1] distances along z, from the left chain's last particle to the right chain's
            first, in the right chain's periods; 1 by default.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error estimate to accept; 1e-8 by default, or 1e-7 on a substrate.

    Returns:
        `.power` and `.amplitude` as [out port, in port, out mode, in mode], where port 0 is the
        left chain. `.absorbed` and `.radiated` are the other shares, as [in port, in mode], and
        `.incident` and `.outgoing` hold each port's `Modes`. The shares hold to about `.overlap`.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> other = dc.Chain(dc.Particle.sphere(0.8, 3.48), kd=1.8)
        >>> power = dc.junction(chain, other).power[:, 0, 0, 0]
        >>> print(power.round(4))  # Reflected and transmitted.
        [0.1303 0.811 ]
    """
    joined = filled(left, right, middle, gaps, polarization, m)
    result = _junction(
        joined, tolerance_for("junction", tolerance, joined.opened.scene.sides[1].half)
    )
    amplitude, mixed = known(result.amplitude), known(result._overlaps)
    if amplitude is not None and mixed is not None:
        s = amplitude.swapaxes(1, 2).reshape(2 * amplitude.shape[-1], -1)
        warn_unless_passive(s, result.error, np.abs(mixed).max(), result.radiated)
    return result


def junction_response(
    left: Chain | HalfChain | OpenJunction,
    right: Chain | HalfChain | None = None,
    middle: Single | None = None,
    *,
    sites: RealArray,
    port: int = 0,
    mode: int = 0,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> JunctionResponse:
    """The waves along both chains of a junction, under one incident mode of unit amplitude.

    Args:
        left: The chain that runs to −z, its `half_chain`, or an `open_junction`.
        right: The chain that runs to +z, or its `half_chain`.
        middle: Particles with fields [K], on the axis between them.
        sites: How far into each chain, in its own sites: 0 is the one next to the middle.
        port: The side that the mode comes from: 0 for the left, 1 for the right.
        mode: Its slot in that port's `incident` modes.
        gaps: [K + 1] distances from the left chain to the right, as for `junction`.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error estimate to accept; 1e-8 by default, or 1e-7 on a substrate.

    Returns:
        The multipoles `.left` and `.right` at those sites of each chain, and those of the
        `.middle`. `.error` is relative to the largest of them.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> other = dc.Chain(dc.Particle.sphere(0.8, 3.48), kd=1.8)
        >>> waves = dc.junction_response(chain, other, sites=[0, 100])
        >>> print(abs(waves.right[:, 0]).round(4))
        [0.4151 0.354 ]
    """
    joined = filled(left, right, middle, gaps, polarization, m)
    sites = as_sites(sites)
    tolerance = tolerance_for("junction_response", tolerance, joined.opened.scene.sides[1].half)
    valid = require(sites >= 0, "`sites` must be 0 or more: they count into each chain.")
    check_mode(joined.opened.scene, port, mode)
    return _response(joined._replace(valid=joined.valid & valid), sites, tolerance, port, mode)


def check_mode(scene: Scene, port: int, mode: int) -> None:
    """Raise unless these name a slot of incident modes."""
    if not isinstance(port, int | np.integer) or port not in (0, 1):
        raise ValueError(f"`port` must be 0 for the left chain or 1 for the right, not {port!r}.")
    slots = scene.sides[port].half.incident.side.size
    if not isinstance(mode, int | np.integer) or not 0 <= mode < slots:
        raise ValueError(f"`mode` must be a Python integer from 0 to {slots - 1}, not {mode!r}.")


def as_seen(half: HalfChain, poles: Poles) -> tuple[Modes, Float[Array, " slots"]]:
    """A half chain's modes as users see them, and the sign that each vector gains on the way."""
    if not half.inverted:
        return describe(half.bloch, poles), jnp.ones(poles.side.shape, half.bloch.kd.dtype)
    roots = half.bloch.mirror(poles.roots._replace(partner=None), jnp.ones_like(poles.found))
    turned = poles.roots.vector * half.bloch.site.parity.astype(np.int8)[None]
    sign = jnp.where((roots.vector.conj() * turned).sum(-1).real < 0, -1, 1)
    image = poles._replace(side=-poles.side, direction=-poles.direction, roots=roots)
    return describe(half.bloch, image), sign.astype(half.bloch.kd.dtype)


def one_mode(joined: Filled, port: int, mode: int) -> tuple[Surroundings, Bool[Array, ""]]:
    """The surroundings with this incident mode alone, and whether the mode exists."""
    scene, around = joined.opened.scene, joined.opened.around
    half = scene.sides[port].half
    column = port * scene.sides[0].half.incident.side.size + mode
    sign, cases = as_seen(half, half.incident)[1][mode], around.amplitudes[0].shape[-1]

    def kept(each: Array) -> Array:
        return jnp.concatenate([sign * each[..., column, None], each[..., cases:]], axis=-1)

    amplitudes, field, waves = jax.tree.map(kept, around[:3])
    return Surroundings(amplitudes, field, waves, around.factors), half.incident.found[mode]


@jit
def _junction(joined: Filled, tolerance: Float[Array, ""]) -> Junction:
    opened = joined.opened
    scene, half_chains = opened.scene, [side.half for side in opened.scene.sides]

    def scatter(rules: Sequence[Discretization], around: Surroundings) -> tuple[Array, Array]:
        answer = joined.solve(rules, around)
        return answer.outgoing, answer.dipoles[opened.middle]

    (amplitude, dipoles), (spread, _) = on_both_rules(scene, scatter, opened.around)
    error = amplitude_error(scene, amplitude, spread)
    status = verdict(scene, joined.valid, error, tolerance, needs_mode=True)
    incident, into = zip(*(as_seen(half, half.incident) for half in half_chains), strict=True)
    outgoing, out_of = zip(*(as_seen(half, half.outgoing) for half in half_chains), strict=True)
    amplitude *= jnp.outer(jnp.concatenate(out_of), jnp.concatenate(into))

    absorbed = jnp.zeros_like(amplitude[0].real)
    if joined.middle is not None:  # A mode of unit amplitude carries the power 1/2.
        loss = loss_matrix(joined.middle, opened.block)[None]
        absorbed = 2 * absorption(loss, jnp.moveaxis(dipoles, -1, 0)).sum(-1)
    power = square_size(amplitude)
    radiated = jnp.concatenate([modes.found for modes in incident]) - power.sum(0) - absorbed

    slots = [len(modes.found) for modes in incident]
    index = np.arange(max(slots))
    place = np.where(index < np.array(slots)[:, None], index + np.array([[0], [slots[0]]]), -1)
    entries = place[:, None, :, None], place[None, :, None, :]
    matrices = [jnp.pad(matrix, (0, 1))[entries] for matrix in (power, amplitude)]
    shares = [jnp.pad(share, (0, 1))[place] for share in (absorbed, radiated)]
    mixed = jnp.zeros((2, 2, len(index), 2, len(index)), amplitude.dtype)
    for port, (half, count) in enumerate(zip(half_chains, slots, strict=True)):
        entering = (1 - 2 * port) * at_a_port(half, incident[port], outgoing[port])
        mixed = mixed.at[port, :, :count, :, :count].set(entering)
    *figures, mixed = nan_unless(status == Status.OK, [*matrices, *shares, mixed])
    power, amplitude, absorbed, radiated = figures
    return Junction(status, error, power, amplitude, absorbed, radiated, incident, outgoing, mixed)


@jit_static("port", "mode")
def _response(
    joined: Filled, sites: Int[Array, "..."], tolerance: Float[Array, ""], port: int, mode: int
) -> JunctionResponse:
    opened, flat = joined.opened, jnp.append(0, sites.ravel())  # Site 0 sets the error's scale.
    scene, (around, exists) = opened.scene, one_mode(joined, port, mode)
    first = slice(opened.middle.start), slice(opened.middle.stop, None)

    def respond(rules: Sequence[Discretization], around: Surroundings) -> tuple[list[Array], Array]:
        dipoles, sides, *_ = joined.solve(rules, around)
        waves = []
        for solved, free in zip(sides, first, strict=True):
            lead, count = solved.side.lead, solved.side.half.bloch.site.count
            far = (
                solved.dipoles(jnp.maximum(flat - lead, 0))[..., 0] * solved.side.signs(count)[None]
            )
            near = dipoles[free].reshape(lead, -1)[jnp.clip(flat, 0, lead - 1)]
            waves.append(jnp.where(flat[:, None] < lead, near, far))
        return waves, dipoles[opened.middle, :, 0]

    (waves, middle), (spreads, _) = on_both_rules(scene, respond, around)
    error = relative(*(jnp.concatenate(parts, axis=1) for parts in (spreads, waves)))
    for side in scene.sides:
        error += side.half.error + phase_error(side.half, flat.max())
    status = verdict(scene, joined.valid, error, tolerance, needs_mode=True)
    status = first_failure((status == Status.OK, status), (exists, Status.NO_GUIDED_MODE))
    left, right = (wave[1:].reshape(*sites.shape, -1) for wave in waves)
    return JunctionResponse(status, error, *nan_unless(status == Status.OK, (left, middle, right)))
