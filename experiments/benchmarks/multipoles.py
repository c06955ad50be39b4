"""Real spheres: reflection, lattice sums and finite chains, beside the dipoles and treams-rs."""

import functools

import jax
import numpy as np
from finite import AMPLITUDES, PERIOD, SPHERES, growth
from harness import at_least, at_most, duration, measure, reported
from peers import named, run_script

import diffchain as dc

K = 2 * np.pi / SPHERES["wavelength"]
# The power that the chain of radius 207 nm reflects, by another program.
KNOWN = {None: 0.0997039032, 2: 0.1328436895, 4: 0.1324504513, 8: 0.1321223661}


def _reflected(radius, lmax):
    sphere = dc.Host().sphere(radius, SPHERES["wavelength"], SPHERES["index"], lmax=lmax)
    return dc.reflection(dc.Chain(sphere, K * PERIOD)).power[0, 0]


def reflections():
    timings = {}
    for lmax, known in KNOWN.items():
        jax.clear_caches()
        both = jax.value_and_grad(functools.partial(_reflected, lmax=lmax))
        timings[lmax] = measure(both, 207.0, repeats=30)
        if not abs(timings[lmax].result[0] - known) < 1e-8:
            raise AssertionError(f"At lmax {lmax} it reflects {timings[lmax].result[0]}.")
    dipoles = timings.pop(None)
    for lmax, ours in timings.items():
        work = f"Reflection and its gradient at lmax {lmax}, over the dipole call"
        ratio = ours.seconds / dipoles.seconds
        more = {
            "compile_seconds": ours.compile_seconds,
            "detail": f"{duration(ours.seconds)} and {duration(dipoles.seconds)}; the dipoles "
            f"compile in {duration(dipoles.compile_seconds)}",
        }
        yield at_most(work, ratio, 5, **more) if lmax == 4 else reported(work, ratio, **more)


def uniform(sites=10**4):
    yield from growth("Uniform chain at lmax 4", sites, False, 15, 3, 1e-8, lmax=4)


def disordered(sites=10**4):
    yield from growth("Disordered chain at lmax 4", sites, True, 13, 6, 1e-8, lmax=4)


def determinants(points=10**6):
    """The target is that of an H100 or H200, so a CPU only reports its time."""
    chain, beta_d = dc.Chain(dc.TMatrix.sphere(0.72, 4.0, 4), 1.6), np.linspace(1.7, 3.1, points)
    ours, step = measure(dc.determinant, chain, beta_d, repeats=5), 1 + points // 100
    expected = np.linalg.det(dc.mode_matrix(chain, beta_d[::step]))
    np.testing.assert_allclose(ours.result[::step], expected, rtol=1e-9)
    work, each = f"Determinant at lmax 4, each of {points:,} points", 1e9 * ours.seconds / points
    if jax.default_backend() == "cpu":
        yield reported(work, each, "ns", compile_seconds=ours.compile_seconds)
    else:
        yield at_most(work, each, 5, "ns", compile_seconds=ours.compile_seconds)


def sums(points=500_000, sample=5_000):
    rng = np.random.default_rng(0)
    kd, beta_d = rng.uniform(0.05, 3, points), rng.uniform(-np.pi, np.pi, points)
    ours = measure(lambda *at: dc.lattice_sums(*at, lmax=4).spherical, kd, beta_d, repeats=15)
    theirs = run_script(
        "treams-rs", "treams_sums.py", kd=kd[:sample], beta_d=beta_d[:sample], lmax=4
    )
    expected = np.asarray(ours.result[:sample]).T
    # A sum of odd degree vanishes at βd = 0, so each is judged beside its neighbour.
    size = np.maximum(np.abs(expected), np.abs(expected[[1, 0, 1, 2, 3, 4, 5, 6, 7]]))
    apart = (np.abs(theirs["spherical"] - expected) / size).max()
    if not apart < 1e-6:
        raise AssertionError(f"treams-rs gives other sums: they differ by {apart:.1e}.")
    each = ours.seconds / points, theirs["seconds"] / sample
    yield at_least(
        "Lattice sums of degrees 0 to 8, speed over treams-rs",
        each[1] / each[0],
        150,
        compile_seconds=ours.compile_seconds,
        detail=f"{duration(each[0])} and {duration(each[1])} a point; they agree to {apart:.0e}",
    )


def spheres(sites=200, lmax=3):
    """Silicon spheres that guide light, from their radius to their multipoles."""

    def solve(size, index, kd, polar):
        chain = dc.Chain(dc.TMatrix.sphere(size, index, lmax), kd)
        drive = dc.plane_wave(chain, np.arange(sites), polar, amplitudes=AMPLITUDES)
        return chain, dc.finite_response(chain, drive).dipoles

    values = K * SPHERES["radius"], SPHERES["index"], K * PERIOD, SPHERES["polar"]
    ours = measure(solve, *values, repeats=20)
    centres = np.outer(np.arange(sites), [0, 0, 1.0])
    probes = centres + [0.5, 0.6, 0.2]
    field = np.asarray(dc.near_field(*ours.result, probes).electric)
    given = SPHERES | {"centres": PERIOD * centres, "probes": PERIOD * probes, "lmax": lmax}
    for by_order, repeats in ((False, 1), (True, 3)):
        options = {"amplitudes": AMPLITUDES, "by_order": by_order, "repeats": repeats}
        theirs = run_script("treams-rs", "spheres_treams_rs.py", **given, **options)
        apart = np.linalg.norm(theirs["field"] - field) / np.linalg.norm(field)
        if not apart < 1e-9:
            raise AssertionError(f"treams-rs gives another field: it differs by {apart:.1e}.")
        work = f"{sites} spheres at lmax {lmax}, every m: speed over {named('treams-rs')}"
        ratio = theirs["seconds"] / ours.seconds
        more = {
            "compile_seconds": ours.compile_seconds,
            "detail": f"{duration(ours.seconds)} and {duration(theirs['seconds'])}; "
            f"the near fields agree to {apart:.0e}",
        }
        if by_order:
            yield reported(f"{work}, given one m at a time", ratio, **more)
        else:
            yield at_least(work, ratio, 200, **more)


SECTIONS = reflections, uniform, disordered, determinants, sums, spheres
