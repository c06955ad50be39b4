"""Chains of silicon spheres on glass: the mode matrix, an end, a cross section, and long chains.

DIFFCHAIN_NUMPY_SUBSTRATE names a file of plain NumPy whose `Chain(T, d, h, n, parity)` has `matrix`
and `reflection`. DIFFCHAIN_SMUTHI names a Python that has smuthi, which needs 3.10 and gfortran.
"""

import functools
import os
import resource
import runpy
import subprocess
from collections.abc import Iterator

import jax
import numpy as np
from harness import Row, at_least, at_most, duration, measure, reported
from peers import Unavailable, ask
from scripts.exchange import best_time

import diffchain as dc

AIR, RADIUS, PERIOD, WAVELENGTH = dc.Host(), 205.0, 450.0, 1550.0


def _chain(lmax, radius=RADIUS, index=1.45):
    spheres = AIR.sphere(radius, WAVELENGTH, 3.48, lmax=lmax)
    return dc.Chain(spheres, AIR.kd(PERIOD, WAVELENGTH), dc.Substrate(index, radius / PERIOD))


def _setting(name: str) -> str:
    if not (value := os.environ.get(name)):
        raise Unavailable(f"{name} is not set")
    return value


def _numpy_chain():
    module, k = runpy.run_path(_setting("DIFFCHAIN_NUMPY_SUBSTRATE")), 2 * np.pi / WAVELENGTH
    return module["Chain"](module["sphere"](k * RADIUS, 3.48, 4), k * PERIOD, k * RADIUS, 1.45, 1)


def matrix() -> Iterator[Row]:
    """Both sides prepare the chain once. A single βd includes that work on ours."""
    beta_d, chain = np.linspace(2.7, 3.1, 64), _chain(4)
    many, one = (measure(dc.mode_matrix, chain, x, repeats=20) for x in (beta_d, beta_d[0]))
    yield reported(
        "M(βd) at lmax 4, for each of 64",
        1e3 * many.seconds / 64,
        "ms",
        compile_seconds=many.compile_seconds,
    )
    theirs = best_time(functools.partial(_numpy_chain().matrix, 2.8), 10)[0]
    for work, seconds in ("That", many.seconds / 64), ("One βd with its preparation", one.seconds):
        yield at_most(
            f"{work}, over NumPy's",
            seconds / theirs,
            0.1,
            detail=f"{duration(seconds)} and {duration(theirs)}",
        )


def end() -> Iterator[Row]:
    """The NumPy model is given the mode. Ours also finds it, and estimates its own error."""

    def power(radius, index):
        return dc.reflection(_chain(4, radius, index)).power[0, 0]

    alone, both = (measure(f, RADIUS, 1.45) for f in (power, jax.value_and_grad(power, (0, 1))))
    yield reported("An end at lmax 4", alone.seconds, "s", compile_seconds=alone.compile_seconds)
    theirs, expected = best_time(functools.partial(_numpy_chain().reflection, [2.811515218145]), 2)
    apart = abs(both.result[0] - expected[0, 0])
    detail = f"{duration(both.seconds)} and {duration(theirs)}; they differ by {apart:.0e}"
    work = "With its gradient in the radius and the substrate's index, over NumPy's value"
    yield at_most(
        work, both.seconds / theirs, 0.2, compile_seconds=both.compile_seconds, detail=detail
    )


def extinction(count: int = 50) -> Iterator[Row]:
    def areas(radius):
        return dc.cross_sections(
            _chain(3, radius), range(count), np.pi / 2, np.pi, amplitudes=(0, 1)
        )

    def alone(radius):
        chain = _chain(3, radius)
        drive = dc.plane_wave(
            chain, range(count), np.pi / 2, np.pi, amplitudes=(0, 1), polarization="y"
        )
        return (
            4
            * np.pi
            * (drive.conj() * dc.finite_response(chain, drive, polarization="y").dipoles).imag.sum()
        )

    whole, ours = measure(areas, RADIUS), measure(alone, RADIUS, repeats=10)
    assert abs(whole.result.extinction / ours.result - 1) < 1e-9
    yield reported(
        f"All cross sections of {count} spheres at lmax 3",
        1e3 * whole.seconds,
        "ms",
        compile_seconds=whole.compile_seconds,
    )
    python = _setting("DIFFCHAIN_SMUTHI")
    theirs = ask(
        lambda *words: subprocess.run([python, *words], capture_output=True, text=True),
        "spheres_smuthi.py",
        **{"count": count, "lmax": 3, "radius": RADIUS, "period": PERIOD, "wavelength": WAVELENGTH},
        **{"index": 3.48, "substrate": 1.45, "dip": 0.03, "top": 12, "resolution": 1e-2},
    )
    apart = abs(theirs["extinction"] / ours.result - 1)
    detail = f"{duration(ours.seconds)} and {duration(theirs['seconds'])}; {apart:.0e} apart"
    work = "Their extinction alone: speed over smuthi"
    yield at_least(
        work,
        theirs["seconds"] / ours.seconds,
        100,
        compile_seconds=ours.compile_seconds,
        detail=detail,
    )


def long_chain() -> Iterator[Row]:
    def solved(sites):
        chain = _chain(2)
        drive = dc.plane_wave(chain, range(sites), np.pi / 2, np.pi, amplitudes=(1, 1))
        timing = measure(dc.finite_response, chain, drive, repeats=3)
        assert timing.result.ok
        return timing

    short, long = solved(1000), solved(10_000)
    detail = f"{duration(long.seconds)} and {duration(short.seconds)}"
    work = "1e4 over 1e3 uniform sites at lmax 2, with both parities"
    yield at_most(
        work, long.seconds / short.seconds, 15, compile_seconds=long.compile_seconds, detail=detail
    )
    yield at_most(
        "The peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 4, "GB"
    )


SECTIONS = long_chain, matrix, end, extinction
