"""The axial coupling as a sum of exponentials, which makes a product with it O(N).

Sites, in order along z, are grouped into runs. Within a run the coupling is taken as it is.
Between runs it is an integral over the waves (t, σ), and under a quadrature rule each of those is
emitted by a run at one edge and decays on its way across the others.

Indices: s, t sites; q, r nodes; a, b components; k drives; d the two edges or directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Shaped

from diffchain._base.chunks import map_in_chunks
from diffchain.coupling.axial import largest_rate, widest_step
from diffchain.coupling.block import Block
from diffchain.coupling.medium import HostOnAxis
from diffchain.finite.dense import coupling_matrix
from diffchain.finite.system import LinearMap, System, Vectors, multiply

Waves = Complex[Array, "runs #drives #rank nodes"]

# Tables of more bytes than this are made anew where they are used, this many at a time.
_STORED, _CHUNK = 1e9, 2**25
# Far below rounding, and far above the subnormal numbers, in each precision.
_CUT_OFF = {64: 100, 32: 50}


def run_length(block: Block) -> int:
    """The number of sites in a run, which then has 32 unknowns for each wave of a node."""
    return max(2, 32 * block.rank // block.size)


def run_count(sites: int, block: Block) -> int:
    """The number of runs in a chain."""
    return -(-sites // run_length(block))


def node_count(block: Block) -> int:
    """The number of nodes of the rule. Higher degrees need a finer rule."""
    return 144 + 8 * max(0, block.lmax - 4)


class SiteRun(NamedTuple):
    """The tables of one run. Edge 0 is its left one.

    Attributes:
        near: The coupling within the run.
        phase: exp(i·kd·distance) from each site to either edge.
        decay: exp(−t·distance) over the same distances.
    """

    near: Complex[Array, "n length n length"]
    phase: Complex[Array, "2 length"]
    decay: Float[Array, "2 length nodes"]


class Exponentials(NamedTuple):
    """The coupling in runs. Direction 0 is +z.

    Attributes:
        runs: Arrays with one row for each run, from which `tables` gives its `SiteRun`.
        across: exp((i·kd − t)·width) of each run.
    """

    runs: tuple
    tables: Callable[..., SiteRun]
    across: Complex[Array, "runs nodes"]
    receive: Complex[Array, "2 n rank nodes"]
    emit: Complex[Array, "2 rank n nodes"]


def expand(system: System, stored: bool = False) -> Exponentials:
    """Cut the chain into runs. The last is filled up with copies of the last position."""
    kd, block, medium = system.kd, system.site.block, system.medium
    assert isinstance(medium, HostOnAxis)  # `Workload` refuses any other.
    length, nodes = run_length(block), node_count(block)
    positions = jnp.pad(system.places(), (0, -system.sites % length), "edge").reshape(-1, length)
    # The coupling does not depend on where the edges are, or on the nodes.
    first, last = jax.lax.stop_gradient((positions[:, 0], positions[:, -1]))
    edges = (jnp.append(first[0], last) + jnp.append(first, last[-1])) / 2
    span = jnp.where(last[-1] > first[0], last[-1] - first[0], 1)
    gap = jnp.min(jnp.append(first[1:] - last[:-1], span))

    # The trapezoid rule in s, with t = exp(s − exp(−s))/span. Its ends leave out less than 1e-15.
    step = (jnp.log((largest_rate(block.lmax) + 2) * span / gap) + 3.5) / (nodes - 2)
    # Over too many gaps the rule is too coarse to measure a residual: let the solve fail.
    step = jnp.where(step < widest_step(block.lmax), step, jnp.nan)
    s = step * jnp.arange(nodes, dtype=step.dtype) - 3.5
    rates = jnp.exp(s - jnp.exp(-s)) / span
    ports = medium.axial(block).ports(kd, rates, step * rates * (1 + jnp.exp(-s)))

    def tables(run: tuple[Array, Array, Array, Array]) -> SiteRun:
        z, left, right, count = run
        distance = jnp.stack([z - left, right - z])
        decay = _decay(distance[..., None] * rates[None, None])
        return SiteRun(coupling_matrix(system, z, count), jnp.exp(1j * kd * distance), decay)

    runs = positions, edges[:-1], edges[1:], system.sites - length * jnp.arange(len(positions))
    width = jnp.diff(edges)[:, None]
    across = jnp.exp(1j * kd * width) * _decay(width * rates[None])
    receive, emit = (part.transpose(0, 2, 3, 1) for part in ports)
    if stored or _table_bytes(system.sites, block) <= _STORED:
        return Exponentials(jax.vmap(tables)(runs), lambda run: run, across, receive, emit)
    return Exponentials(runs, tables, across, receive, emit)


def to_runs(
    values: Array, length: int, padding: str = "constant"
) -> Inexact[Array, "runs rows n length"]:
    """Cut the last of three axes into runs, with zeros or another `padding` at the end."""
    widths = (0, 0), (0, 0), (0, -values.shape[-1] % length)
    padded = jnp.pad(values, widths, padding)
    return padded.reshape(*values.shape[:2], -1, length).transpose(2, 0, 1, 3)


def from_runs(runs: Complex[Array, "runs rows n length"], sites: int) -> Vectors:
    """The inverse of `to_runs`."""
    return runs.transpose(1, 2, 0, 3).reshape(*runs.shape[1:3], -1)[..., :sites]


def to_groups(
    runs: Shaped[Array, "runs ..."], group: int, padding: str = "constant"
) -> Shaped[Array, "group groups ..."]:
    """Cut the runs into groups, which lie side by side on the second axis."""
    widths = [(0, -len(runs) % group)] + [(0, 0)] * (runs.ndim - 1)
    return jnp.pad(runs, widths, padding).reshape(-1, group, *runs.shape[1:]).swapaxes(0, 1)


def from_groups(groups: Shaped[Array, "group groups ..."], runs: int) -> Shaped[Array, "runs ..."]:
    """The inverse of `to_groups`."""
    return jax.lax.collapse(groups.swapaxes(0, 1), 0, 2)[:runs]


def coupling(system: System, stored: bool = False, group: int | None = None) -> LinearMap:
    """The product Π → GΠ, whose loops take about `group` steps, or one for each run.

    Its tables are kept if they are small, or if they are to be `stored`.
    """
    runs, tables, across, receive, emit = expand(system, stored)
    length = run_length(system.site.block)
    whole = isinstance(runs, SiteRun)
    chunk = len(across) if whole else _chunk(system.sites, system.site.block, group)

    def leaving(arguments: tuple) -> tuple[Array, Array]:
        run, dipoles = tables(arguments[0]), arguments[1]
        moments = times_real("dkas,dsq->dkaq", run.phase[:, None, None] * dipoles[None], run.decay)
        return multiply(emit[1], moments[0]), multiply(emit[0], moments[1])

    def field(arguments: tuple) -> Array:
        run, dipoles, arriving = tables(arguments[0]), arguments[1], jnp.stack(arguments[2])
        far = times_real("dkaq,dsq->dkas", jax.vmap(multiply)(receive, arriving), run.decay)
        far *= run.phase[:, None, None]
        return far[0] + far[1] + jnp.einsum("asbt,kbt->kas", run.near, dipoles)

    def product(dipoles: Vectors) -> Vectors:
        dipoles = to_runs(dipoles, length)
        emitted = map_in_chunks(jax.vmap(leaving), (runs, dipoles), chunk)
        arriving = [_arriving(across[:, None, None], emitted[1 - d], group, d == 1) for d in (0, 1)]
        fields = map_in_chunks(jax.vmap(field), (runs, dipoles, arriving), chunk)
        return from_runs(fields, system.sites)

    return product


def _arriving(across: Waves, emitted: Waves, group: int | None, leftward: bool) -> Waves:
    """The waves that arrive at each run from the runs on one side of it.

    A group passes waves on and emits its own as a run does, so the groups are taken likewise.
    """

    def cross(state: Array, run: tuple[Array, Array]) -> tuple[Array, Array]:
        return run[0] * state + run[1], state

    def sweep(start: Array, across: Array, emitted: Array) -> tuple[Array, Array]:
        return jax.lax.scan(cross, start, (across, emitted), reverse=leftward)

    runs = len(across)
    if group is None or runs <= group:
        return sweep(jnp.zeros_like(emitted[0]), across, emitted)[1]
    across, emitted = to_groups(across, group), to_groups(emitted, group)
    leaving, _ = sweep(jnp.zeros_like(emitted[0]), across, emitted)
    entering = _arriving(across.prod(axis=0), leaving, group, leftward)
    return from_groups(sweep(entering, across, emitted)[1], runs)


def times_real(
    indices: str, values: Complex[Array, "..."], real: Float[Array, "..."]
) -> Complex[Array, "..."]:
    """An einsum in real arithmetic, which XLA runs several times as fast on a CPU."""
    stacked = jnp.stack([values.real, values.imag])
    return jax.lax.complex(*jnp.einsum("x" + indices.replace("->", "->x"), stacked, real))


def memory(sites: int, block: Block, stored: bool = False, group: int | None = None) -> int:
    """The bytes that the product takes."""
    tables, length = _table_bytes(sites, block), run_length(block)
    if not stored and tables > _STORED:
        tables = 4 * _table_bytes(_chunk(sites, block, group) * length, block)
    copies = 6 if group is None else 9
    return tables + 16 * sites * copies * block.rank * node_count(block) // length


def _chunk(sites: int, block: Block, group: int | None) -> int:
    """The number of runs whose tables are made at once."""
    groups = 1 if group is None else -(-run_count(sites, block) // group)
    return max(groups, _CHUNK // _table_bytes(run_length(block), block))


def _table_bytes(sites: int, block: Block) -> int:
    n, length, nodes = block.size, run_length(block), node_count(block)
    return 16 * sites * (2 * n * n * length + 2 * nodes + 4 * n * nodes // length)


def _decay(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The decay exp(−exponent), cut off before it leads to subnormal numbers, which are slow."""
    return jnp.where(exponent > _CUT_OFF[jnp.finfo(exponent.dtype).bits], 0, jnp.exp(-exponent))
