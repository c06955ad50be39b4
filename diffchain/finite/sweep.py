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
from jaxtyping import Array, Complex, Float

from diffchain.coupling.site import Site
from diffchain.finite import exponentials
from diffchain.finite.exponentials import (
    SiteRun,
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


class _Factors(NamedTuple):
    """Each run in front of its mirror: its own solution, and its exchange with the right edge."""

    inverse: Complex[Array, "runs size size"]
    emit: Complex[Array, "runs states size"]
    receive: Complex[Array, "runs size states"]


class _Sweep(NamedTuple):
    """The sweeps over consecutive runs, with the tables that all runs share."""

    tables: Callable[..., SiteRun]
    into: Complex[Array, "2 n rank nodes"]
    out_of: Complex[Array, "2 rank n nodes"]

    def factorize(self, runs: _Runs) -> tuple[Complex[Array, "e q f r"], _Factors]:
        """The mirror that all these runs make, and their factors."""
        tables, into, out_of = self
        _, n, rank, nodes = into.shape
        size, states = n * runs.polarizability.shape[-1], rank * nodes

        def eliminate(mirror: Complex[Array, "e q f r"], run: _Runs) -> tuple[Array, _Factors]:
            (near, phase, decay), across, alpha = tables(run.places), run.across, run.polarizability
            decay = decay[..., _KEPT]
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

        return jax.lax.scan(eliminate, jnp.zeros((rank, nodes, rank, nodes), into.dtype), runs)

    def forward(
        self, runs: _Runs, factors: _Factors, drive: Fields, from_left: Waves
    ) -> tuple[Waves, Fields]:
        """The waves that leave to +z, and the field of each run without the runs after it."""

        def step(state: Array, each: tuple[_Runs, _Factors, Array]) -> tuple[Array, Array]:
            run, (inverse, emit, _), drive = each
            drive = drive + multiply(self.into[0], state) @ self._to_left_edge(run).T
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
            moments = multiply(run.polarizability, field) @ self._to_left_edge(run)
            return run.across[None, None] * state + multiply(self.out_of[1], moments), field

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
        return waves.reshape(len(waves), *self.into.shape[2:])

    def _to_left_edge(self, run: _Runs) -> Complex[Array, "s q"]:
        _, phase, decay = self.tables(run.places)
        return phase[0, :, None] * decay[0, :, _KEPT]


def _inverse(system: System, group: int | None) -> LinearMap:
    sites, n, length = system.sites, system.site.size, run_length(system.site.block)
    places, tables, across, into, out_of = expand(system)
    sweep = _Sweep(tables, into[..., _KEPT], 2 * out_of[..., _KEPT])
    polarizability = to_runs(jnp.broadcast_to(system.polarizability, (n, n, sites)), length)
    scale = system.scale
    if scale is not None:  # An empty site in the last run needs a true scale too, for its pivots.
        scale = to_runs(jnp.broadcast_to(scale, (1, n, sites)), length, "edge")
        scale = scale.reshape(-1, n * length)
    runs = _Runs(places, across[:, _KEPT], polarizability, scale)
    solve = _in_one_sweep(sweep, runs) if group is None else _in_groups(sweep, runs, group)

    def inverse(drive: Vectors) -> Vectors:
        no_waves = jnp.zeros((len(drive), sweep.into[0, 0].size), drive.dtype)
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
