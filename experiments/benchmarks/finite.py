"""The finite solvers: against the peers, as the chain grows, and with a gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from harness import at_least, at_most, duration, measure, reported, skipped
from peers import Unavailable, named, run_script
from scripts.long_chain import arguments, respond

import diffchain as dc

SPHERES = {"wavelength": 1550.0, "radius": 200.0, "index": 3.48, "polar": 0.6}
AMPLITUDES, PERIOD = (0.6, 0.8), 450.0
# Each peer's script, and how closely it can agree: TorchGDM works in float32.
PEERS = {"treams-rs": ("spheres_treams_rs.py", 1e-9), "torchgdm": ("spheres_torchgdm.py", 1e-2)}


def spheres(sites=1000):
    """Silicon spheres that guide light, from their radius to their dipoles."""
    k = 2 * np.pi / SPHERES["wavelength"]

    def solve(size, index, kd, polar):
        chain = dc.Chain(dc.Particle.sphere(size, index), kd)
        drive = dc.plane_wave(kd, np.arange(sites), polar, amplitudes=AMPLITUDES)
        return chain, dc.finite_response(chain, drive).dipoles

    values = k * SPHERES["radius"], SPHERES["index"], k * PERIOD, SPHERES["polar"]
    ours = measure(solve, *values, repeats=20)
    centres = np.outer(np.arange(sites), [0, 0, 1.0])
    probes = centres + [0.5, 0.6, 0.2]
    field = np.asarray(dc.near_field(*ours.result, probes).electric)

    work, seconds = f"{sites:,} Mie spheres, six components", {}
    for peer, (script, bound) in PEERS.items():
        geometry = {"centres": PERIOD * centres, "probes": PERIOD * probes}
        try:
            answer = run_script(
                peer, script, **SPHERES, **geometry, amplitudes=AMPLITUDES, repeats=1
            )
        except Unavailable as reason:
            yield skipped(f"{work}, against {peer}", reason)
            continue
        seconds[named(peer)] = answer["seconds"]
        difference = np.linalg.norm(answer["field"] - field) / np.linalg.norm(field)
        yield at_most(f"{work}: near field's difference from {peer}", difference, bound, "")
    if seconds:
        times = {"diffchain": ours.seconds, **seconds}
        yield at_least(
            f"{work}: speed against the faster peer",
            min(seconds.values()) / ours.seconds,
            300,
            compile_seconds=ours.compile_seconds,
            detail=", ".join(f"{name} {duration(time)}" for name, time in times.items()),
        )


def uniform(sites=10**5):
    yield from growth("Uniform chain", sites, False, factor=15, gigabytes=3, residual=1e-9)


def disordered(sites=10**4):
    yield from growth("Disordered chain", sites, True, factor=13, gigabytes=4, residual=1e-8)


def disordered_time(sites=10**5):
    """The target is that of an H100 or H200, so a CPU only reports its time."""
    ours = measure(functools.partial(respond, solver="sweep"), *arguments(sites, True), repeats=3)
    if not ours.result.ok:
        raise ArithmeticError(ours.result.message)
    work, more = (
        f"Disordered chain, {sites:,} sites: time",
        {"compile_seconds": ours.compile_seconds},
    )
    if jax.default_backend() == "cpu":
        yield reported(work, ours.seconds, "s", **more)
    else:
        yield at_most(work, ours.seconds, 0.2, "s", **more)


def against_dense(sites=4096):
    sweep = run_script(None, "long_chain.py", sites=sites, disorder=True, solver="auto", repeats=3)
    dense = run_script(None, "long_chain.py", sites=sites, disorder=True, solver="dense", repeats=1)
    yield at_least(
        f"Disordered chain, {sites:,} sites: speed against the dense solver",
        dense["seconds"] / sweep["seconds"],
        10,
        compile_seconds=sweep["compile_seconds"],
        detail=f"{duration(sweep['seconds'])} and {duration(dense['seconds'])}",
    )


def growth(work, sites, disorder, factor, gigabytes, residual, lmax=1):
    """Ten times the sites. Each size runs in a process of its own, whose peak memory counts."""
    short, long = (
        run_script(
            None, "long_chain.py", sites=n, disorder=disorder, solver="auto", repeats=3, lmax=lmax
        )
        for n in (sites, 10 * sites)
    )
    yield at_most(
        f"{work}, {sites:,} → {10 * sites:,} sites: time",
        long["seconds"] / short["seconds"],
        factor,
        compile_seconds=long["compile_seconds"],
        detail=f"{duration(short['seconds'])} → {duration(long['seconds'])}, by {long['solver']}; "
        f"the shorter chain compiles in {duration(short['compile_seconds'])}",
    )
    work = f"{work}, {10 * sites:,} sites"
    yield at_most(f"{work}: peak memory", long["peak_bytes"] / 1e9, gigabytes, "GB")
    yield at_most(
        f"{work}: relative residual",
        np.max([long["residual"], long["sampled_residual"]]),
        residual,
        "",
        detail=f"reported {long['residual']:.1e}; "
        f"from direct sums at sampled sites {long['sampled_residual']:.1e}",
    )


def gradients():
    """The gradient is with respect to the particles, kd, the drive and any positions."""
    for solver, sites in (("dense", 500), ("krylov", 100_000), ("sweep", 10_000)):
        point = arguments(sites, disorder=solver != "krylov")
        stored = functools.partial(_stored, solver=solver)
        value = measure(stored, *point, repeats=3)
        both = measure(jax.value_and_grad(stored, range(len(point))), *point, repeats=3)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both.result)):
            raise ArithmeticError(f"The {solver} solver failed.")
        yield at_most(
            f"Value and gradient against the value: {solver}, {sites:,} sites",
            both.seconds / value.seconds,
            3,
            compile_seconds=both.compile_seconds,
            detail=f"{duration(both.seconds)} and {duration(value.seconds)}",
        )


def _stored(*point, solver):
    dipoles = respond(*point, solver=solver).dipoles
    return jnp.sum(dipoles.real**2 + dipoles.imag**2)


SECTIONS = spheres, uniform, disordered, disordered_time, against_dense, gradients
