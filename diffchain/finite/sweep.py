"""Any particles at any axial positions: a block LU sweep in O(N).

Seen from a run's left edge, all runs before it act as a mirror that turns the exponential waves
going to −z into waves going to +z. Eliminating one run updates that mirror. A CPU sweeps the whole
chain. A GPU sweeps short groups of runs side by side, and joins the groups as two-ports.

The indices are those of `exponentials`, and e and f count the waves of one node.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain.coupling.site import Site
from diffchain.finite import exponentials
from diffchain.finite.exponentials import (
    expand,
    from_groups,
    from_runs,
    node_count,
    run_count,
    run_length,
    times_real,
    to_groups,
    to_runs,
)
from diffchain.finite.system import (
    LinearMap,
    Method,
    System,
    Vectors,
    inverse_of_one_minus,
    less_excess,
    multiply,
    times_polarizability,
)
from diffchain.finite.two_ports import TwoPorts, join

Waves = Complex[Array, "drives states"]
Fields = Complex[Array, "runs #drives n length"]

# The factors use every second node, as their cost goes with the square of that number, and not
# the faintest two. The residual uses all, so it measures their error, and refinement removes it.
_KEPT = slice(4, None, 2)
_MATRICES = 12  # Each group's share of the tree and of its work space.


class _Runs(NamedTuple):
    """The runs of one sweep. From its row of `places`, the sweep's `tables` give a run's own."""

    places: tuple
    across: Complex[Array, "runs nodes"]
    polarizability: Complex[Array, "runs n n length"]
    scale: Float[Array, "runs size"] | None


class _Tables(NamedTuple):
    """A run's `SiteRun` on the nodes that are kept, and the ports of those nodes."""

    near: Complex[Array, "n length n length"]
    phase: Complex[Array, "2 length"]
    decay: Float[Array, "2 length nodes"]
    into: Complex[Array, "2 n rank nodes"]
    out_of: Complex[Array, "2 rank n nodes"]

    @property
    def to_left_edge(self) -> Complex[Array, "s q"]:
        return self.phase[0, :, None] * self.decay[0]


class _Factors(NamedTuple):
    """Each run in front of its mirror: its own solution, and its exchange with the right edge."""

    inverse: Complex[Array, "runs size size"]
    emit: Complex[Array, "runs states size"]
    receive: Complex[Array, "runs size states"]


class _Sweep(NamedTuple):
    """The sweeps over consecutive runs, which have `rank` waves at each node."""

    tables: Callable[..., _Tables]
    rank: int

    def factorize(self, runs: _Runs) -> tuple[Complex[Array, "e q f r"], _Factors]:
        """The mirror that all these runs make, and their factors."""
        tables, rank = self
        n, nodes = runs.polarizability.shape[1], runs.across.shape[1]
        size, states = n * runs.polarizability.shape[-1], rank * nodes

        def eliminate(mirror: Complex[Array, "e q f r"], run: _Runs) -> tuple[Array, _Factors]:
            near, phase, decay, into, out_of = tables(run.places)
            across, alpha = run.across, run.polarizability
            right = phase[1, :, None] * decay[1]
            on_rows, on_columns = phase[0, None, :, None, None], phase[0, None, None, None, :]

            def from_sites(waves: Array) -> Array:
                """Turn a map of the waves that leave the left edge into a map of the multipoles."""
                waves = multiply(out_of[1].swapaxes(0, 1), waves)
                return on_columns * times_real("aqbr,tr->aqbt", waves, decay[0])

            each = [into[0, :, e, :, None, None] * mirror[None, e] for e in range(rank)]
            seen = on_rows * times_real("aqfr,sq->asfr", sum(each[1:], each[0]), decay[0])
            rows, columns = across[None, :, None, None], across[None, None, None, :]
            receive = seen * columns + into[1][:, None] * right[None, :, None]
            direct = out_of[0].swapaxes(1, 2)[..., None] * right.T[None, :, None]
            emit = times_polarizability(rows * from_sites(mirror) + direct, alpha)
            emit = emit.reshape(states, size)
            scattering = times_polarizability(near + from_sites(seen), alpha).reshape(size, size)
            inverse = inverse_of_one_minus(scattering, run.scale)
            receive = _matmul(inverse, receive.reshape(size, states))
            mirror = rows * mirror * columns + _matmul(emit, receive).reshape(mirror.shape)
            return mirror, _Factors(inverse, emit, receive)

        return jax.lax.scan(eliminate, jnp.zeros((rank, nodes) * 2, runs.across.dtype), runs)

    def forward(
        self, runs: _Runs, factors: _Factors, drive: Fields, from_left: Waves
    ) -> tuple[Waves, Fields]:
        """The waves that leave to +z, and the field of each run without the runs after it."""

        def step(state: Array, each: tuple[_Runs, _Factors, Array]) -> tuple[Array, Array]:
            run, (inverse, emit, _), drive = each
            own = self.tables(run.places)
            drive = drive + multiply(own.into[0], state) @ own.to_left_edge.T
            field = drive.reshape(len(state), -1) @ inverse.T
            state = run.across[None, None] * state + (field @ emit.T).reshape(state.shape)
            return state, field.reshape(drive.shape)

        state, field = jax.lax.scan(step, self._by_node(from_left), (runs, factors, drive))
        return state.reshape(from_left.shape), field

    def backward(
        self, runs: _Runs, factors: _Factors, field: Fields, from_right: Waves
    ) -> tuple[Waves, Fields]:
        """The waves that leave to −z, and the whole field, from the field that `forward` gave."""

        def step(state: Array, each: tuple[_Runs, _Factors, Array]) -> tuple[Array, Array]:
            run, (_, _, receive), field = each
            field += (state.reshape(len(state), -1) @ receive.T).reshape(-1, *field.shape[1:])
            own = self.tables(run.places)
            moments = multiply(run.polarizability, field) @ own.to_left_edge
            return run.across[None, None] * state + multiply(own.out_of[1], moments), field

        start = self._by_node(from_right)
        state, field = jax.lax.scan(step, start, (runs, factors, field), reverse=True)
        return state.reshape(from_right.shape), field

    def respond(
        self, runs: _Runs, factors: _Factors, drive: Fields, from_left: Waves
    ) -> tuple[Waves, Waves, Fields]:
        """The waves that leave to +z and to −z, and the field, with nothing from the right."""
        rightward, field = self.forward(runs, factors, drive, from_left)
        return rightward, *self.backward(runs, factors, field, jnp.zeros_like(from_left))

    def two_port(self, runs: _Runs) -> tuple[TwoPorts, _Factors]:
        """The scattering matrices of these runs together, and their factors."""
        mirror, factors = self.factorize(runs)
        each_wave = jnp.eye(factors.emit.shape[1], dtype=mirror.dtype)
        no_drive = jnp.zeros_like(runs.polarizability[:, :1])
        forward, left, _ = self.respond(runs, factors, no_drive, each_wave)
        backward, _ = self.backward(runs, factors, no_drive, each_wave)
        return TwoPorts(forward, backward, left, mirror.reshape(left.shape).T), factors

    def _by_node(self, waves: Waves) -> Complex[Array, "drives rank nodes"]:
        return waves.reshape(len(waves), self.rank, -1)


def _sweep_of(system: System) -> tuple[_Sweep, tuple, Complex[Array, "runs nodes"]]:
    """The sweep, and the `places` and `across` of its runs.

    A cutoff adds nodes, whose waves carry the multipoles at a run's edge to the next site alone.
    """
    places, tables, across, receive, emit = expand(system)
    across, into, out_of = across[:, _KEPT], receive[..., _KEPT], 2 * emit[..., _KEPT]
    _, n, rank, _ = into.shape

    def plain(places: tuple) -> _Tables:
        near, phase, decay = tables(places)
        return _Tables(near, phase, decay[..., _KEPT], into, out_of)

    if system.excess is None:
        return _Sweep(plain, rank), places, across
    added, length = -(-n // rank), run_length(system.site.block)
    excess = jnp.broadcast_to(system.excess, (2, n, n, system.sites - 1))
    # The sites' own phases to the edge between them are no part of the excess.
    bare = excess * jnp.exp(-1j * system.kd * jnp.diff(system.places()))[None, None, None]

    def by_run(gaps: Array, before: int) -> Complex[Array, "runs 2 n n length"]:
        padded = jnp.pad(gaps.reshape(2 * n, n, -1), ((0, 0), (0, 0), (before, 1 - before)))
        return to_runs(padded, length).reshape(-1, 2, n, n, length)

    edges = jnp.stack([by_run(bare, 1)[:, 0, ..., 0], by_run(bare, 0)[:, 1, ..., -1]], axis=1)
    carried = np.eye(n, rank * added, dtype=into.dtype).reshape(n, rank, added)
    at_edge = np.eye(length, dtype=system.kd.dtype)[[0, -1], :, None].repeat(added, axis=2)

    def cut(places: tuple) -> _Tables:
        own, (within, edge) = plain(places[0]), places[1:]
        more: tuple = (
            at_edge,
            -jnp.tensordot(edge, carried, 1),
            np.stack([carried.swapaxes(0, 1)] * 2),
        )
        joined = (jnp.concatenate(pair, axis=-1) for pair in zip(own[2:], more, strict=True))
        return _Tables(less_excess(own.near, within), own.phase, *joined)

    places = places, by_run(excess, 0)[..., :-1], edges
    return _Sweep(cut, rank), places, jnp.pad(across, ((0, 0), (0, added)))


def _inverse(system: System, group: int | None) -> LinearMap:
    sites, n, length = system.sites, system.site.size, run_length(system.site.block)
    sweep, places, across = _sweep_of(system)
    polarizability = to_runs(jnp.broadcast_to(system.polarizability, (n, n, sites)), length)
    scale = system.scale
    if scale is not None:  # An empty site in the last run needs a true scale too, for its pivots.
        scale = to_runs(jnp.broadcast_to(scale, (1, n, sites)), length, "edge")
        scale = scale.reshape(-1, n * length)
    runs = _Runs(places, across, polarizability, scale)
    solve = _in_one_sweep(sweep, runs) if group is None else _in_groups(sweep, runs, group)

    def inverse(drive: Vectors) -> Vectors:
        no_waves = jnp.zeros((len(drive), sweep.rank * across.shape[1]), drive.dtype)
        return from_runs(solve(to_runs(drive, length), no_waves), sites)

    return inverse


def _in_one_sweep(sweep: _Sweep, runs: _Runs) -> Callable[[Fields, Waves], Fields]:
    _, factors = sweep.factorize(runs)
    return lambda drive, no_waves: sweep.respond(runs, factors, drive, no_waves)[-1]


def _in_groups(sweep: _Sweep, runs: _Runs, group: int) -> Callable[[Fields, Waves], Fields]:
    """Solve each group alone, find the waves between the groups, and solve each under those."""
    # The last group is filled up with copies of the last run, without its particles.
    polarizability = to_groups(runs.polarizability, group)
    runs = jax.tree.map(lambda rows: to_groups(rows, group, "edge"), runs)
    runs = runs._replace(polarizability=polarizability)
    ports, factors = jax.vmap(sweep.two_port, 1, (0, 1))(runs)
    arriving = join(ports)
    alone = jax.vmap(sweep.respond, (1, 1, 1, None), (0, 0, 1))
    forward, backward = (
        functools.partial(jax.vmap(way, (1, 1, 1, 0), (0, 1)), runs, factors)
        for way in (sweep.forward, sweep.backward)
    )

    def solve(drive: Fields, no_waves: Waves) -> Fields:
        grouped = to_groups(drive, group)
        from_left, from_right = arriving(*alone(runs, factors, grouped, no_waves)[:2])
        return from_groups(backward(forward(grouped, from_left)[1], from_right)[1], len(drive))

    return solve


def _matmul(first: Complex[Array, "i j"], second: Complex[Array, "j k"]) -> Complex[Array, "i k"]:
    both = times_real("ij,jk->ik", first, jnp.concatenate([second.real, second.imag], axis=1))
    real, imaginary = jnp.split(both, 2, axis=1)
    return jax.lax.complex(real.real - imaginary.imag, real.imag + imaginary.real)


def _memory(sites: int, site: Site, group: int | None) -> int:
    block = site.block
    n, nodes = block.size, node_count(block)
    factors = n * (n * (run_length(block) + 2) + block.rank * nodes)
    needed = exponentials.memory(sites, block, group=group) + 16 * sites * factors
    if group is None:
        return needed
    # Groups add each site's field under each wave, a copy of its tables, and the tree.
    states, groups = block.rank * nodes // 2, -(-run_count(sites, block) // group)
    return needed + 16 * (sites * (n * states + factors // 2) + groups * _MATRICES * states**2)


def _method(group: int | None) -> Method:
    return Method(
        functools.partial(exponentials.coupling, group=group),
        functools.partial(_inverse, group=group),
        functools.partial(_memory, group=group),
        in_groups=_method,
    )


SWEEP = _method(None)
