"""Cylinders, cones and spheroids: the time of their T-matrices and chains, and their accuracy.

To compare with plain NumPy elements, set DIFFCHAIN_NUMPY_ELEMENTS to a folder whose `fem.tmatrix`
takes a profile from `revolution.cylinder`.
"""

import functools
import importlib
import itertools
import os
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, at_least, at_most, duration, measure, reported, skipped
from scripts.exchange import best_time

import diffchain as dc
from diffchain.coupling.cutoff import hull_of, least_distance
from diffchain.particles.orders import estimate, lower_orders
from diffchain.particles.revolution.table import tabulate
from diffchain.particles.tmatrix import lowered

# (k·radius, k·height, index): two of silicon and two of a microwave ceramic.
CYLINDERS = (1.0, 1.0, 3.48), (0.75, 1.5, 3.48), (0.58, 0.58, 40**0.5), (0.606, 1.2, 40**0.5)


def _distance(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _cylinder(radius, height, index, lmax=4, refinement=0):
    return dc.TMatrix.cylinder(radius, height, index, lmax, refinement=refinement)


def _extinction(*arguments):
    return -2 * np.pi * jnp.trace(_cylinder(*arguments).matrix).real


def speed() -> Iterator[Row]:
    value = measure(_cylinder, *CYLINDERS[0], repeats=10)
    work = "One cylinder at lmax 4, with its error"
    yield reported(work, 1e3 * value.seconds, "ms", compile_seconds=value.compile_seconds)
    both = measure(jax.value_and_grad(_extinction, (0, 1, 2)), *CYLINDERS[0], repeats=10)
    yield at_most(
        "With its gradient in radius, height and index, over the value",
        both.seconds / value.seconds,
        2,
        compile_seconds=both.compile_seconds,
        detail=duration(both.seconds),
    )
    work = "One cylinder over NumPy elements at the same accuracy"
    if not (folder := os.environ.get("DIFFCHAIN_NUMPY_ELEMENTS")):
        yield skipped(work, "DIFFCHAIN_NUMPY_ELEMENTS is not set")
        return
    exact = [np.asarray(_cylinder(*each, refinement=1).matrix) for each in CYLINDERS]
    ours = max(map(_distance, (value.compiled(*each).matrix for each in CYLINDERS), exact))
    seconds, theirs, mesh = _baseline(folder, exact, 1.5 * ours)
    detail = f"error {ours:.0e}, against {theirs:.0e} in {duration(seconds)} with {mesh}"
    yield at_most(work, value.seconds / seconds, 0.3, detail=detail)


def _baseline(folder: str, exact: list[np.ndarray], allowed: float) -> tuple[float, float, dict]:
    """The time, the worst error and the mesh of the first that meets `allowed`, cheapest first."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, folder)
    fem, revolution = map(importlib.import_module, ("fem", "revolution"))
    sizes = sorted(
        itertools.product((4, 5, 6), (2, 3, 4), (2, 3)),
        key=lambda each: each[0] ** 3 * (2 + each[1]) * (3 * each[2] + 4 * each[1]),
    )
    for degree, layers, bulk in sizes:
        mesh = {"p": degree, "layers": layers, "bulk": bulk, "ratio": 0.25}

        def solve(radius, height, index, mesh=mesh):
            return fem.tmatrix(revolution.cylinder(radius, height), index, 4, **mesh)

        errors = (_distance(solve(*each), own) for each, own in zip(CYLINDERS, exact, strict=True))
        met = list(itertools.takewhile(lambda error: error <= allowed, errors))
        if len(met) == len(CYLINDERS):
            return best_time(lambda: solve(*CYLINDERS[0]), 3)[0], max(met), mesh
    raise RuntimeError("No mesh of the baseline is accurate enough.")


def others() -> Iterator[Row]:
    for work, function, arguments in [
        ("A cylinder at lmax 12", lambda *x: _cylinder(*x, 12), CYLINDERS[0]),
        ("A gold cylinder at lmax 4", _cylinder, (1.0, 0.6, 0.18 + 3.4j)),
        ("A cone at lmax 4", lambda *x: dc.TMatrix.cone(*x, 4), (0.7, 1.0, 1.2, 3.48)),
        ("A spheroid at lmax 4", lambda *x: dc.TMatrix.spheroid(*x, 4), (1.2, 1.2, 3.48)),
    ]:
        timing = measure(function, *arguments, repeats=3)
        yield reported(work, 1e3 * timing.seconds, "ms", compile_seconds=timing.compile_seconds)


def _lengths(shape: str, size: float, aspect: float, taper: float) -> np.ndarray:
    """The lengths of a body with this circumscribing radius."""
    radii = 2 * np.array([taper, 1]) / (1 + taper) if shape == "cone" else np.ones(1)
    reach = max(1, aspect) if shape == "spheroid" else np.hypot(radii.max(), aspect)
    return np.append(radii, 2 * aspect) * size / reach


def accuracy() -> Iterator[Row]:
    """Seeded dielectric bodies of every aspect, with n·kR from 1 to 8, against a finer mesh."""
    random = np.random.default_rng(0)

    def between(low: float, high: float) -> float:
        return np.exp(random.uniform(np.log(low), np.log(high)))

    for shape, count, aspect, target in (
        ("cylinder", 30, 10, 1e-4),
        ("cone", 15, 5, 1e-3),
        ("spheroid", 15, 10, 1e-6),
    ):
        make, errors, shares = getattr(dc.TMatrix, shape), [], []
        for _ in range(count):
            index = between(1.4, 7)
            sizes = random.uniform(1, 8) / index, between(1 / aspect, aspect), between(1 / 4, 4)
            own, finer = (make(*_lengths(shape, *sizes), index, 3, refinement=r) for r in (0, 1))
            errors.append(_distance(own.coefficients, finer.coefficients))
            shares.append(errors[-1] / own.error.item())
        detail = f"median {np.median(errors):.0e}"
        yield at_most(
            f"The worst error of {count} {shape}s", max(errors), target, "", detail=detail
        )
        detail = f"median {np.median(shares):.2f}"
        yield at_most("Their worst error over `error`", max(shares), 1, detail=detail)


def degrees() -> Iterator[Row]:
    """Each entry's error over the response of its own two degrees, against a finer mesh."""
    degree = np.repeat(np.arange(12), 4 * np.arange(1, 13) + 2)
    for size in (1e-3, 1.0):
        own, finer = (np.asarray(_cylinder(size, size, 3.48, 12, r).matrix) for r in (0, 1))
        root = np.sqrt([abs(np.diag(finer))[degree == n].max() for n in range(12)])[degree]
        relative = abs(own - finer) / np.outer(root, root)
        each = [relative[np.ix_(degree < n, degree < n)].max() for n in (4, 8, 12)]
        detail = f"{each[0]:.0e} up to degree 4, and {each[1]:.0e} up to 8"
        yield reported(f"A cylinder of ka = {size:g}, up to degree 12", each[2], "", detail=detail)


def _tabulated(**given) -> tuple[dc.BodyTable, float]:
    """A table of silicon cylinders, and the time to make it once its code is compiled."""

    def make() -> dc.BodyTable:
        tabulate.cache_clear()
        return dc.BodyTable("cylinder", refractive_index=3.48, **given)

    make()
    seconds, table = best_time(make, 2)
    return table, seconds


def spectrum() -> Iterator[Row]:
    """The cylinders' time includes that of making their table."""
    air, band = dc.Host(), np.linspace(1400, 1700, 500)

    def extinctions(particle_at):
        def at(wavelength):
            chain = dc.Chain(particle_at(wavelength=wavelength), air.kd(600, wavelength))
            return dc.cross_sections(chain, range(20), 1.0, max_size=64).extinction

        return measure(lambda band: jax.lax.map(at, band), band, repeats=2)

    table, making = _tabulated(radius=247, height=247, wavelength=(1400, 1700))
    cylinders = extinctions(table)
    spheres = extinctions(functools.partial(air.sphere, 225, refractive_index=3.48, lmax=4))
    assert np.isfinite([cylinders.result, spheres.result]).all()
    yield at_most(
        "A 500-point spectrum of 20 coaxial cylinders at lmax 4, over that of spheres",
        (making + cylinders.seconds) / spheres.seconds,
        3,
        compile_seconds=cylinders.compile_seconds,
        detail=f"{duration(making)} for {table.solves:.0f} solves and "
        f"{duration(cylinders.seconds)}, against {duration(spheres.seconds)}",
    )


def step() -> Iterator[Row]:
    """The reflection and its gradient. With fixed T-matrices only the gaps vary."""
    radii, gaps = np.linspace(170, 184, 8), np.linspace(1.1, 1, 8)
    for axis, waves in ("z", {"m": 1}), ("x", {"polarization": "y", "m": 1}):
        table, making = _tabulated(radius=(120, 200), height=370, wavelength=1550, axis=axis)
        half = dc.half_chain(dc.Chain(table(radius=185), 2.25), **waves)

        def power(half, end, gaps):
            return dc.reflected_power(half, end, gaps=gaps, max_width=10).value

        def sized(half, radii, gaps, table=table):
            return power(half, table(radius=radii), gaps)

        fixed = measure(jax.value_and_grad(power, 2), half, table(radius=radii), gaps, repeats=10)
        free = measure(jax.value_and_grad(sized, (1, 2)), half, radii, gaps, repeats=10)
        assert np.isfinite(free.result[0]) and np.isclose(free.result[0], fixed.result[0])
        yield at_most(
            f"A design step with 8 cylinders along {axis}, over that with fixed T-matrices",
            free.seconds / fixed.seconds,
            3,
            compile_seconds=free.compile_seconds,
            detail=f"{duration(free.seconds)}, after {duration(making)} for the table",
        )


def parities() -> Iterator[Row]:
    """Standing cylinders at lmax 4, against the same T-matrix with no stated symmetry."""
    pillar = dc.Host().cylinder(0.75, 1.5, 2 * np.pi, 3.48, axis="x")
    whole = dc.Chain(dc.TMatrix(pillar.matrix, symmetry="none"), 2.25)
    for work, solver in ("modes", dc.guided_modes), ("end", dc.reflection):
        base = measure(solver, whole, repeats=2)
        half, quarter = (
            measure(functools.partial(solver, polarization="y", m=m), dc.Chain(pillar, 2.25))
            for m in (None, 1)
        )
        other = measure(functools.partial(solver, polarization="x"), dc.Chain(pillar, 2.25))
        yield at_least(
            f'The {work} of standing cylinders, for "x" and "y" together, against the whole',
            base.seconds / (half.seconds + other.seconds),
            4,
            compile_seconds=half.compile_seconds,
            detail=f'{duration(base.seconds)} whole, {duration(half.seconds)} for "y", and '
            f"{duration(quarter.seconds)} with m = 1",
        )


@functools.partial(jax.jit, static_argnames="waves")
def _determinants(particle, kd, beta_d, waves):
    return dc.determinant(dc.Chain(particle, kd), beta_d, **dict(waves))


def _roots(particle: dc.TMatrix, kd: float, waves: tuple) -> np.ndarray:
    """The real zeros of the determinant, whose phase is constant outside the light cone."""

    def crossings(low: float, high: float) -> list[tuple[float, float]]:
        grid = np.linspace(low, high, 40)
        values = np.asarray(_determinants(particle, kd, grid, waves))
        signs = np.sign((values / values[0]).real)
        return [(grid[i], grid[i + 1]) for i in np.flatnonzero(np.diff(signs))]

    spans = crossings(kd + 0.02, np.pi - 0.01)
    for _ in range(3):
        spans = [crossings(*span)[0] for span in spans]
    return np.array([np.mean(span) for span in spans])


def cutoff() -> Iterator[Row]:
    """Seeded silicon chains close to the limits of the truncated coupling, against lmax 12."""
    random, air = np.random.default_rng(0), dc.Host()
    for shape, axis, radii, aspects in [
        ("cylinder", "z", (0.85, 1.3), (0.6, 1.2)),
        ("cone", "z", (0.85, 1.3), (0.6, 1.2)),
        ("spheroid", "z", (0.85, 1.3), (0.6, 1.2)),
        ("cylinder", "x", (0.5, 0.75), (1.8, 4.2)),
        ("cone", "x", (0.5, 0.75), (1.8, 4.2)),
        ("spheroid", "x", (0.55, 0.8), (2.8, 4.6)),
    ]:
        changes, shares = [], []
        while len(changes) < 8:
            radius = random.uniform(*radii)
            top = [radius * random.uniform(0.7, 0.95)] * (shape == "cone")
            lengths = *top, radius, radius * random.uniform(*aspects)
            body = getattr(air, shape)(*lengths, 2 * np.pi, 3.48, 12, axis=axis)
            size, behind, ahead, *_ = map(float, hull_of(body))
            least = least_distance((size, size), size * (behind + ahead))
            kd = least + (2 * size - least) * random.uniform(0, 0.4)
            waves = {"m": 1} if axis == "z" else {"polarization": "xy"[len(changes) % 2]}
            waves = tuple((waves | {"m": None if (shape, axis) == ("cone", "x") else 1}).items())
            if kd > 3 or not len(best := _roots(body, kd, waves)):
                continue
            found = [_roots(lowered(body, degree), kd, waves) for degree in (*lower_orders(8), 8)]
            if all(map(len, found)):
                *lower, own = (each[abs(each - best[-1]).argmin()] for each in found)
                changes.append(abs(own - best[-1]))
                shares.append(changes[-1] / float(estimate(np.array(lower) - own)))
        detail = f"median {np.median(changes):.0e}; at most {max(shares):.2f} of the estimate"
        work = f"βd of 8 close {shape}s along {axis}: the worst change from lmax 8 to 12"
        yield reported(work, max(changes), "", detail=detail)


SECTIONS = speed, others, accuracy, degrees, spectrum, step, parities, cutoff
