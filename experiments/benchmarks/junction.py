"""A design step on an open junction, beside the whole call, and a band of junctions."""

import jax
import numpy as np
from harness import at_most, duration, measure

import diffchain as dc


def _spheres(radius):
    return dc.Host().sphere(radius, 1550.0, 3.48, lmax=3)


def _chains(radii):
    return [dc.Chain(_spheres(radius), 2 * np.pi * 450 / 1550) for radius in radii]


def _transmitted(middle, *sides):
    return dc.junction(*sides, middle=_spheres(middle)).power[1, 0, 0, 0]


def rows():
    leads, taper = np.array([195.0, 205.0]), np.linspace(195, 205, 10)[1:-1]
    both = jax.value_and_grad(_transmitted)
    whole = measure(lambda middle, leads: both(middle, *_chains(leads)), taper, leads, repeats=20)
    step = measure(both, taper, dc.open_junction(*_chains(leads), np.ones(9)), repeats=20)
    if not abs(step.result[0] - whole.result[0]) < 1e-10:
        raise AssertionError(f"The two calls give {step.result[0]} and {whole.result[0]}.")
    yield at_most(
        "A taper of 8 spheres at lmax 3, value and gradient: an open junction over the whole call",
        step.seconds / whole.seconds,
        0.2,
        compile_seconds=step.compile_seconds,
        detail=f"{duration(step.seconds)} and {duration(whole.seconds)}",
    )


def band():
    def transmitted(k):
        radii = 195, 200, np.linspace(195, 200, 8)
        left, right, middle = (dc.TMatrix.sphere(k * radius, 3.48, 3) for radius in radii)
        return dc.junction(dc.Chain(left, k * 450), dc.Chain(right, k * 450), middle).power

    k = 2 * np.pi / np.linspace(1530, 1570, 401)
    timing = measure(jax.vmap(transmitted), k, repeats=1)
    if not np.isfinite(timing.result).all():
        raise AssertionError("A junction of the band has failed.")
    yield at_most(
        f"A band of {len(k)} such tapers under `vmap`: the work space of each",
        timing.compiled.memory_analysis().temp_size_in_bytes / len(k) / 1e6,
        8,
        "MB",
        compile_seconds=timing.compile_seconds,
        detail=f"{duration(timing.seconds / len(k))} each",
    )


SECTIONS = rows, band
