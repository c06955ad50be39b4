"""The power budget of a dipole beside an infinite chain, as integrals over βd.

The emitter drives the chain with the transform F(βd), and reads the field R(βd)·Π back. Both are
Bloch sums between it and the particles. Its work is the integral of R·M⁻¹·F along a complex path.
Radiation and loss are integrals along the real axis, and the guided shares come from the poles.
Outside the light cone the work is all loss, so there the loss takes a complex path too: on the axis
a faint loss peaks more narrowly than rounding allows.

The zone is two mirrored halves, each between multiples of π with one light line inside. The
panels' three half turns run from that line inwards, from it outwards, and along the complex path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from diffchain._base.checks import known
from diffchain._base.chunks import map_in_chunks
from diffchain._base.jit import jit, jit_static
from diffchain.coupling.block import DIPOLES, WHOLE, Block
from diffchain.coupling.block_choice import site_block
from diffchain.coupling.cell import AnyParticle, Cell, contents, count_of
from diffchain.coupling.cell_sum import CellSum
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import in_space
from diffchain.coupling.medium import HostInSpace
from diffchain.coupling.response import absorption
from diffchain.coupling.site import Site
from diffchain.coupling.translation import assemble
from diffchain.fields.arguments import is_physical
from diffchain.fields.far import bound_width
from diffchain.fields.pattern import Rows, power_per_polar_angle, squared_length
from diffchain.fields.power import Power, budget
from diffchain.fields.quadrature import Panels, adapted_panels, integrate, nodes
from diffchain.fields.sources import dipole_source
from diffchain.finite.components import split_orders
from diffchain.infinite.absorption import bulk_loss, carried_power, loss_if_any
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.matrix import bloch_matrix_of, checked_bloch_matrix
from diffchain.modes.poles import Poles, find_poles
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.status import Status, first_failure, frozen_unless

Real = Float[Array, "..."]
Vectors = Complex[Array, "points size"]
Parts = Complex[np.ndarray, "copies n size"]

# The power of a unit dipole with no chain beside it.
ALONE = RADIATION_DAMPING.imag

# The distance from the light line goes as this power of the angle, which tames its logarithm.
_CROWDING = 4
# A narrow peak takes about two splits for each halving of its width. Most chains have enough after
# a tenth of these.
_SPLITS, _ENOUGH = 256, 1e-11
# Points that are solved at once, which bounds the memory.
_CHUNK = 128


class _Path(NamedTuple):
    """Points in the chart of a `BlochMatrix`, the same for both sides."""

    log_offset: Complex[Array, "..."]
    slope: Complex[Array, "..."]  # dβd/d(angle), with βd rising.
    around: Bool[Array, "..."]  # On the complex path around the whole zone,
    bound: Bool[Array, "..."]  # or on that outside the light cone.


def power_beside_infinite_chain(
    chain: Chain,
    location: Float[Array, " 3"],
    moment: Inexact[Array, " 6"],
    max_size: float | None,
    tolerance: Float[Array, ""],
) -> Power:
    """The budget of a unit `moment`."""
    cell, origin = chain.particle, jnp.zeros((1, 3), location.dtype)
    places = in_space(cell.positions) if isinstance(cell, Cell) else origin
    turns = jnp.round(jax.lax.stop_gradient(location[2] - places[0, 2]))
    location = location.at[2].add(-turns)
    nearby = dipole_source(chain, np.arange(-2, 3), location, moment)
    places = jnp.concatenate([places, location[None]])

    kd, width = known(chain.kd), bound_width(chain.kd, places, max_size)
    cones = int((max_size or (16 if kd is None else kd)) / math.pi) + 1
    blocks = [block for block, _ in separate_blocks(chain.particle)]
    checked = [checked_bloch_matrix(chain, block) for block in blocks]
    found = [_find_poles(bloch) for bloch, _ in checked]
    return _power(chain, places, moment, nearby, found, checked[0][1], tolerance, width, cones)


_find_poles = jit(find_poles)


def separate_blocks(particle: AnyParticle) -> list[tuple[Block, Parts]]:
    """The blocks that do not couple, each with the parts of a site's waves that it solves for."""
    whole = Block(WHOLE, particle.lmax)
    count, kind = count_of(particle), contents(particle)[0].symmetry
    if particle.symmetry == "none":
        return [(whole, np.eye(count * whole.size, dtype=complex)[None])]
    blocks, _, parts = split_orders(particle.lmax, kind)
    each = np.eye(count)[None]
    return [
        (block, np.kron(each, part[part.any(axis=(1, 2)), -block.size :]))
        for block, part in zip(blocks, parts, strict=True)
    ]


def _path(kd: Float[Array, ""], depth: Float[Array, ""], angle: Real) -> _Path:
    line = kd % math.pi
    inwards, around, along = angle < math.pi, angle >= math.tau, angle % math.pi
    bound, share = ~inwards & ~around & (kd < math.pi), (along / math.pi) ** _CROWDING
    distance, dip = jnp.where(inwards, line, math.pi - line) * share, jnp.where(bound, depth, 0)
    turned = jnp.log(distance * (1 - 1j * dip * jnp.sinc(share))) - 1j * math.pi * inwards
    slope = _CROWDING * distance / along * (1 - 1j * dip * jnp.cos(math.pi * share))
    return _Path(
        jnp.where(around, jnp.log(along - line - 1j * depth * jnp.sin(along)), turned),
        jnp.where(around, 1 - 1j * depth * jnp.cos(along), slope),
        around,
        bound,
    )


def _panels(
    chain: Chain, nearby: Complex[Array, "sites size"], depth: Float[Array, ""], width: int
) -> Panels:
    """Adapt the panels to M⁻¹, which is cheap, with each degree weighed by the emitter's field."""
    degree = site_block(chain.particle, Block(WHOLE, chain.particle.lmax)).degree
    strength = squared_length(nearby.T)[None]
    strength = jnp.where(np.unique(degree)[:, None] == degree, strength, 0).max(-1)
    bloch_matrices = [bloch_matrix_of(chain, block) for block, _ in separate_blocks(chain.particle)]

    def of_block(bloch: BlochMatrix, path: _Path) -> Real:
        side = jnp.array([1] if bloch.reciprocal else [1, -1])[:, None, None]
        inverse = bloch.inverse(side, path.log_offset[None])
        weight = strength[bloch.site.degree - 1]
        work = (jnp.diagonal(inverse, axis1=-2, axis2=-1) @ weight * path.slope[None]).imag
        return jnp.where(path.bound[None] & bloch.lossless, 0, work).mean(0)

    def density(angle: Real) -> Real:
        path = _path(chain.kd, depth, angle)
        return jnp.stack([of_block(bloch, path) for bloch in bloch_matrices]).sum(0)

    return adapted_panels(density, 3, width // 4, _SPLITS, chain.kd.dtype, _ENOUGH)


def _where_used(
    function: Callable[..., tuple], used: Bool[Array, " points"], *points: Array
) -> tuple:
    """Evaluate `function(*points)` in chunks, with zeros for a chunk that has no used point."""

    def nothing(*points: Array) -> tuple:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *points))

    def chunk(rows: tuple[Array, ...]) -> tuple:
        return jax.lax.cond(rows[0].any(), function, nothing, *rows[1:])

    return map_in_chunks(chunk, (used, *points), _CHUNK)


def _exchange(
    kd: Float[Array, ""],
    places: Float[Array, "count 3"],
    moment: Inexact[Array, " 6"],
    lmax: int,
    used: Bool[Array, " points"],
    side: Int[Array, " points"],
    log_offset: Complex[Array, " points"],
) -> tuple[Vectors, Vectors]:
    """The Bloch sums F and R, with the emitter as the last particle of a cell."""
    whole, top = Block(WHOLE, lmax), lmax + 1
    cell = Site(Block(WHOLE, (top + 1) // 2), places)
    lattice, middle = CellSum(cell, kd, jnp.ones(cell.size, kd.dtype)), 2 * cell.block.lmax

    def sums(*points: Array) -> tuple[Vectors, Vectors]:
        scalar = lattice.scalars(*points)[..., : top + 1, middle - top : middle + top + 1]
        scalar = jnp.moveaxis(scalar, -2, 0)
        drive = assemble(whole, DIPOLES, scalar[:, :, :-1, -1]) @ (moment + 0j)
        reading = assemble(DIPOLES, whole, scalar[:, :, -1, :-1]).mT @ (moment.conj() + 0j)
        return drive.reshape(len(drive), -1), reading.reshape(len(drive), -1)

    return _where_used(sums, used, side, log_offset)


def _respond(
    chain: Chain, side: Int[Array, " points"], log_offset: Complex[Array, " points"], drive: Vectors
) -> tuple[Vectors, Float[Array, " points"]]:
    """The multipoles M⁻¹·F, and the power that they lose."""
    dipoles, lost = jnp.zeros_like(drive), jnp.zeros(len(drive), drive.real.dtype)
    for block, parts in separate_blocks(chain.particle):
        parts = parts.astype(drive.dtype)
        inverse = bloch_matrix_of(chain, block).inverse(side, log_offset)
        pieces = jnp.einsum("xij,xcj->xci", inverse, jnp.einsum("cjs,xs->xcj", parts, drive))
        dipoles += jnp.einsum("cis,xci->xs", parts.conj(), pieces)
        lost += absorption(bulk_loss(chain, block), pieces).sum(-1)
    return dipoles, lost


def _radiation(
    kd: Float[Array, ""],
    places: Float[Array, "count 3"],
    rows: Rows,
    cones: int,
    side: Int[Array, " points"],
    offset: Float[Array, " points"],
    sources: Complex[Array, "points count n"],
) -> Float[Array, " points"]:
    """The radiation dP/dβd of the particles and the emitter, over all diffraction cones."""

    def cone(order: Array) -> Real:
        ahead = math.tau * order - offset
        exists = (ahead > 0) & (ahead < 2 * kd)
        ahead = jnp.where(exists, ahead, kd)
        polar = 2 * jnp.arctan(jnp.sqrt(ahead / (2 * kd - ahead)))
        polar = jnp.where(side > 0, polar, math.pi - polar)
        waves = HostInSpace().by_row(side * (kd - ahead), [(sources, places)])
        return exists * power_per_polar_angle(waves, polar, rows) / (kd * jnp.sin(polar))

    def if_present(order: Array) -> Real:
        return jax.lax.cond(order * math.pi < kd, cone, lambda _: jnp.zeros_like(offset), order)

    return jax.lax.map(if_present, jnp.arange(cones, dtype=kd.dtype)).sum(0)


def _passed_poles(
    kd: Float[Array, ""],
    depth: Float[Array, ""],
    poles: Poles,
    drive: Complex[Array, "unfolded copies n"],
    reading: Complex[Array, "unfolded copies n"],
) -> Float[Array, " 2"]:
    """The work that each complex path misses by passing poles on their wrong side."""
    residue = unfolded(poles, "dual").residue
    work = folded(jnp.einsum("pci,pij,pcj->p", reading, residue, drive), poles).imag
    offset, span = poles.offset, math.pi - kd % math.pi
    dips = jnp.sin(span - offset.real), span / math.pi * jnp.sin(math.pi * offset.real / span)
    wrong = (poles.side * poles.direction)[None] * (offset.imag[None] + depth * jnp.stack(dips)) < 0
    passed = jnp.stack([_matters(poles), _matters(poles) & (offset.real > 0) & (kd < math.pi)])
    return jnp.where(wrong & passed, work[None], 0).sum(-1)


def _guided_power(
    chain: Chain,
    block: Block,
    poles: Poles,
    height: Float[Array, ""],
    drive: Complex[Array, "unfolded copies n"],
) -> Float[Array, " 2"]:
    """What the guided modes carry past the planes half a period before and behind the emitter.

    `height` is the emitter's z, from the middle of the particles of site 0.
    """
    poles = poles.only(_matters(poles) & poles.guided)
    every = unfolded(poles, "dual")
    phase = jnp.where(every.found, every.beta_d(chain.kd), 0) * (height + every.direction)
    strength = every.normalization * jnp.exp(1j * phase)
    amplitudes = jnp.einsum("p,pj,pcj->pc", strength, every.roots.dual, drive)
    return carried_power(
        bloch_matrix_of(chain, block), loss_if_any(chain, block), poles, amplitudes
    )


def _matters(poles: Poles) -> Bool[Array, " poles"]:
    """Whether a pole lies within reach of the complex path."""
    return poles.found & (jnp.abs(poles.offset.imag) < 1)


@jit_static("width", "cones")
def _power(
    chain: Chain,
    places: Float[Array, "count 3"],
    moment: Inexact[Array, " 6"],
    nearby: Complex[Array, "sites size"],
    found: list[tuple[Poles, Array, Array]],
    valid: Bool[Array, ""],
    tolerance: Float[Array, ""],
    width: int,
    cones: int,
) -> Power:
    whole, lists = Block(WHOLE, chain.particle.lmax), [poles for poles, _, _ in found]
    spread = jnp.linalg.norm(jnp.ptp(jax.lax.stop_gradient(places[:, :2]), axis=0))
    status = first_failure(
        (valid & is_physical(chain.kd, places, moment), Status.INVALID_INPUT),
        (jnp.isfinite(nearby).all(), Status.ON_PARTICLE),
        ((chain.kd * spread <= width) & (chain.kd < cones * math.pi), Status.TOO_FEW_TERMS),
        *((searched == Status.OK, searched) for _, _, searched in found),
    )
    inputs = chain, places, moment, lists
    chain, places, moment, lists = frozen_unless(status == Status.OK, inputs)
    # Off the real axis a leaky harmonic grows on its way to the emitter and back.
    kd, depth = chain.kd, 1 / (2 + spread)
    panels = _panels(*jax.lax.stop_gradient((chain, nearby)), depth, width)
    # The unused panels lie on the complex path, where no pole does.
    angle = jnp.where(panels[:, 1:] > 0, nodes(panels), 2.5 * math.pi)
    path = _path(kd, depth, jnp.stack([angle] * 2, axis=-1))
    used, side = jnp.repeat(panels[:, 1] > 0, path.slope[0].size), jnp.array([1, -1])
    points = [(used, jnp.tile(side, angle.size), path.log_offset.ravel())]
    for every in (unfolded(poles, "dual") for poles in lists):
        near = _matters(every)
        points.append((near, every.side, jnp.where(near, every.roots.log_offset, -1j)))
    sums = _exchange(
        kd, places, moment, whole.lmax, *map(jnp.concatenate, zip(*points, strict=True))
    )
    drives, readings = (jnp.split(x, np.cumsum([len(at[0]) for at in points[:-1]])) for x in sums)

    rows, own = Rows(whole, kd * places[:, :2], width), DIPOLES.converted(moment, whole)

    def densities(side: Array, log_offset: Array, drive: Vectors, reading: Vectors) -> tuple:
        dipoles, lost = _respond(chain, side, log_offset, drive)
        sources = jnp.concatenate([dipoles, jnp.tile(own[None], (len(side), 1))], axis=1)
        sources, offset = sources.reshape(len(side), len(places), -1), jnp.exp(log_offset).real
        radiated = _radiation(kd, places, rows, cones, side, offset, sources)
        return (reading * dipoles).sum(-1) / math.tau, radiated, lost / math.tau

    values = _where_used(densities, *points[0], drives[0], readings[0])
    work, radiated, absorbed = (x.reshape(path.slope.shape) * path.slope for x in values)
    real = ~path.around & ~path.bound
    counted = (
        (path.around, work.imag),
        (path.bound, work.imag),
        (real, radiated.real),
        (real, absorbed.real),
    )
    work, outside, radiated, absorbed = integrate(
        panels, jnp.stack([jnp.where(*each, 0).sum(-1) for each in counted])
    )[0]

    guided, absorbs = jnp.zeros(2, work.dtype), jnp.asarray(False)
    height = places[-1, 2] - places[:-1, 2].mean()
    at_poles = zip(separate_blocks(chain.particle), lists, drives[1:], readings[1:], strict=True)
    for (block, parts), poles, drive, reading in at_poles:
        parts = parts.astype(drive.dtype)
        drive = jnp.einsum("cis,ps->pci", parts, drive)
        reading = jnp.einsum("cis,ps->pci", parts.conj(), reading)
        passed = _passed_poles(kd, depth, poles, drive, reading)
        work, outside = work + passed[0], outside + passed[1]
        guided += _guided_power(chain, block, poles, height, drive)
        absorbs |= bulk_loss(chain, block).any()
    if not chain.particle.lossless:
        rest = outside - guided.sum()
        absorbed += rest - jnp.where(absorbs, 0, jax.lax.stop_gradient(rest))
    return budget(ALONE + work, guided, radiated, absorbed, status, tolerance)
