"""`reflection` beside the fastest finite chain and one dense solve, and in a batch of designs."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from fitted import ABSORBED, BARE, CANCELLED, LENGTHS, FiniteChains, Layout
from harness import Row, Timing, at_least, duration, measure, reported

import diffchain as dc
from diffchain.design.wave_fit import GuidedWaves


def _paper_chain(delta):
    return dc.Chain(dc.Particle.imbalanced(-800 / 3, delta), 0.2)


def _source(point):
    drive = jnp.zeros((21, 2), complex).at[20].set(point[1:3] + 1j * point[3:])
    response = dc.semi_infinite_response(_paper_chain(point[0]), drive)
    return response.power.sum() / response.delivered


def _silicon_chain(radius_nm):
    k = 2 * np.pi / 1550
    return dc.Chain(dc.Particle.sphere(k * radius_nm, 3.48), k * 450)


def _reflected(chain_at):
    return lambda variable: dc.reflection(chain_at(variable)).power[0, 0]


CHAINS = {"imbalance": _paper_chain, "silicon radius": _silicon_chain}
# Each objective, its variables, and its value by another program.
STARTS = {
    "imbalance": (_reflected(_paper_chain), 200 / 3, 0.4533486697),
    "source weights": (_source, np.array([200 / 3, 1, 0, 0, 0]), 0.3459274257),
    "silicon radius": (_reflected(_silicon_chain), 207.0, 0.0997039032),
}


def finite_chain() -> Iterator[Row]:
    for name, chain_at in CHAINS.items():
        _, start, known = STARTS[name]
        search = measure(functools.partial(_waves_and_slopes, chain_at), start, repeats=30)
        waves, slopes, count = jax.device_get(search.result)
        if count != 2:
            raise AssertionError(f"The fit needs one mode each way, and there are {count} in all.")
        chains = FiniteChains(jax.jit(chain_at)(start), waves, known)
        for accuracy in (1e-4, 1e-8):
            yield from _contest(name, chains, slopes, search, accuracy)


def dense_solve() -> Iterator[Row]:
    drive = np.outer(np.arange(1000) == 500, [1, 1j])
    dense = measure(
        lambda chain, drive: dc.finite_response(chain, drive, solver="dense").dipoles,
        _paper_chain(200 / 3),
        drive,
    )
    for name in STARTS:
        ours = _ours(name, gradient=True)
        yield at_least(
            f"Reflection and its gradient ({name}), speed over a dense solve of 1,000 sites",
            dense.seconds / ours.seconds,
            10,
            compile_seconds=ours.compile_seconds,
            detail=f"{duration(ours.seconds)} and {duration(dense.seconds)}",
        )


def many_starts() -> Iterator[Row]:
    """A design's step: starts side by side, on the shared half chains of a band."""
    k, starts = 2 * np.pi / np.linspace(1520, 1580, 9), 12

    def half_at(k):
        return dc.half_chain(dc.Chain(dc.TMatrix.sphere(k * 193.19, 3.48, 4), k * 450))

    def residuals(variables, mixing, halves):
        radii, gaps = jnp.split(mixing @ variables, 2)

        def merit(case):
            end = dc.TMatrix.sphere(case[0] * (180 + 10 * radii), 3.48, 4)
            return dc.reflected_power(case[1], end, gaps=1.1 + 0.1 * gaps, residuals=True)

        found = dc.over_cases(merit, (k, halves)).residuals
        return found, found

    halves = jax.tree.map(lambda *each: jnp.stack(each), *map(half_at, k))

    def timed(function, count):
        random = np.random.default_rng(0)
        points, mixing = (random.uniform(-1, 1, (rows, count)) for rows in (starts, 8))
        timing = measure(jax.vmap(function, (0, None, None)), points, mixing / count, halves)
        if not all(np.isfinite(part).all() for part in timing.result):
            raise AssertionError("A start has failed.")
        return timing

    value, members = timed(residuals, 8), starts * len(k)
    for count in (8, 48):
        both = timed(jax.jacfwd(residuals, has_aux=True), count)
        megabytes = both.compiled.memory_analysis().temp_size_in_bytes / members / 1e6
        yield reported(
            f"An end of 4 spheres at lmax 4, {starts} starts by {len(k)} wavelengths: "
            f"the residuals with their Jacobian in {count} variables, over the residuals alone",
            both.seconds / value.seconds,
            compile_seconds=both.compile_seconds,
            detail=f"{duration(both.seconds / members)} and {megabytes:.1f} MB a member",
        )


@functools.cache
def _ours(name: str, gradient: bool) -> Timing:
    objective, start, known = STARTS[name]
    timing = measure(jax.value_and_grad(objective) if gradient else objective, start, repeats=30)
    value = timing.result[0] if gradient else timing.result
    if not abs(value - known) < 1e-8:
        raise AssertionError(f"The {name} objective is {value}, not {known}.")
    return timing


def _waves_and_slopes(chain_at, variable):
    def waves(variable):
        modes = dc.guided_modes(chain_at(variable))
        slots = np.array([0, len(modes.found) // 2])
        both = GuidedWaves(*(getattr(modes, field)[slots] for field in GuidedWaves._fields))
        return both[:2], (both, modes.found.sum())

    _, slopes, (both, count) = jax.jvp(waves, (variable,), (1.0,), has_aux=True)
    return both, slopes, count


def _contest(
    name: str, chains: FiniteChains, slopes: tuple, search: Timing, accuracy: float
) -> Iterator[Row]:
    """The finite chain's time includes the search for the mode, as that of `reflection` does."""
    work = f"({name}), speed over the fastest finite chain that reaches {accuracy:.0e}"
    found = (chains.shortest(far_end, accuracy) for far_end in (CANCELLED, ABSORBED, BARE))
    layouts = sorted(filter(None, found), key=lambda layout: layout.sites)
    if not layouts:
        detail = f"none of up to {LENGTHS[-1]} sites does; they reach {chains.least_error():.0e}"
        yield Row(f"Reflection {work}", "", "", "reported", detail=detail)
        return
    # Each solver where it is at its best. Twice the sites would cost more than a second drive.
    uniform = [layout for layout in layouts if layout.far_end != ABSORBED] or layouts
    entries = [(layout, "LU") for layout in layouts if layout.sites < 2 * layouts[0].sites]
    entries += [(uniform[0], "krylov"), (layouts[0], "sweep")]
    start = STARTS[name][1]

    def timed(layout: Layout, solver: str, gradient: bool) -> Timing:
        program = chains.program(layout, solver, accuracy)

        def power(variable, waves, slopes):
            step = variable - jax.lax.stop_gradient(variable)
            moved = (value + step * slope for value, slope in zip(waves, slopes, strict=True))
            return program(CHAINS[name](variable), *moved)

        function = jax.value_and_grad(power) if gradient else power
        return measure(function, start, chains.waves[:2], slopes, repeats=30)

    for gradient in (False, True):
        timings = {entry: timed(*entry, gradient) for entry in entries}
        errors = {e: abs(np.ravel(t.result)[0] - chains.known) for e, t in timings.items()}
        right = [entry for entry in entries if errors[entry] < accuracy]
        if not right:
            raise AssertionError(f"The compiled finite chains miss {accuracy}: {errors}")
        best = min(right, key=lambda entry: timings[entry].seconds)
        ours, theirs = _ours(name, gradient=gradient), timings[best]
        seconds = theirs.seconds + search.seconds
        notes = [f"{duration(ours.seconds)} and {duration(seconds)}", f"error {errors[best]:.0e}"]
        if gradient:
            apart = abs(theirs.result[1] / ours.result[1] - 1)
            if not apart < 1000 * accuracy:
                raise AssertionError(f"The finite chain's gradient differs by {apart:.1e}.")
            notes.append(f"the gradients agree to {apart:.0e}")
        notes.append(f"the mode search takes {duration(search.seconds)}")
        notes += [
            f"{layout.sites} sites with {layout.far_end} by {solver} "
            + (duration(timings[layout, solver].seconds) if (layout, solver) in right else "misses")
            for layout, solver in entries
        ]
        yield reported(
            f"Reflection {'and its gradient ' * gradient}{work}",
            seconds / ours.seconds,
            compile_seconds=ours.compile_seconds,
            detail="; ".join(notes),
        )
        # A gradient costs at least as much as the value, and compiles for longer.
        entries = [entry for entry in right if timings[entry].seconds < 2 * theirs.seconds]


SECTIONS = finite_chain, dense_solve, many_starts
