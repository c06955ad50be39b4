"""Cylinders, cones and spheroids: the time of one T-matrix, and its accuracy.

To compare with plain NumPy elements, set DIFFCHAIN_NUMPY_ELEMENTS to a folder whose `fem.tmatrix`
takes a profile from `revolution.cylinder`.
"""

import importlib
import itertools
import os
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, at_most, duration, measure, reported, skipped
from scripts.exchange import best_time

import diffchain as dc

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


SECTIONS = speed, others, accuracy, degrees
