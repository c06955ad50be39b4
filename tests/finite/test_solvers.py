"""The three solvers on one pair. The tests share their shapes, and so their compiled code."""

import functools

import numpy as np
import pytest
from finite import equations
from finite.equations import distance, random_complex
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE, as_complex

from diffchain.coupling.chain import Chain
from diffchain.finite import finite_response
from diffchain.particles import Particle
from diffchain.status import Status

SITES = 211  # A prime, and no whole number of the sweep's blocks.
LINE = np.arange(SITES, dtype=float)
DRIVES = random_complex(np.random.default_rng(0), 3, SITES, 2)
each_solver = pytest.mark.parametrize("solver", ["dense", "krylov", "sweep"])
seeds = st.integers(0, 2**32 - 1)


def respond(a_e, a_m, kd, drives=DRIVES, positions=None, **options):
    particle = Particle(np.full(SITES, a_e, complex), np.full(SITES, a_m, complex))
    if positions is None and options.get("solver") in ("dense", "sweep"):
        positions = LINE[::-1]  # With the drives reversed too, this is the same chain.
        particle = Particle(particle.inv_alpha_e[::-1], particle.inv_alpha_m[::-1])
        result = finite_response(Chain(particle, kd), drives[:, ::-1], positions, **options)
        return result, np.asarray(result.dipoles)[:, ::-1]
    result = finite_response(Chain(particle, kd), drives, positions, **options)
    return result, np.asarray(result.dipoles)


def random_chain(seed, changed=SITES):
    """Passive particles near their guided band, of which `changed` differ from the rest."""
    random = np.random.default_rng(seed)
    kd = np.exp(random.uniform(np.log(0.02), np.log(8)))
    scale, loss = 1 + kd**-3, random.choice([0, 0.5])
    values = np.tile(random.uniform(-2, 2, (2, 1)) * scale - 1j * loss, SITES)
    values[:, random.choice(SITES, changed, False)] += random.normal(size=(2, changed)) * scale
    return *values, kd


def random_positions(seed):
    """Gaps from 0.1 to 30 periods, in no order."""
    random = np.random.default_rng(seed)
    return random.permutation(np.cumsum(10 ** random.uniform(-1, 1.5, SITES)))


@each_solver
def test_reference_chain_among_missing_particles(solver):
    case = REFERENCE["finite_chain"]
    present = slice(90, 102)
    values, drives = np.full((2, SITES), np.inf), np.zeros_like(DRIVES)
    values[:, present] = [[case["inv_alpha_e"]], [case["inv_alpha_m"]]]
    drives[:, present] = as_complex(case["drive"])
    result, dipoles = respond(*values, case["kd"], drives, solver=solver)
    assert result.solver == solver
    assert distance(dipoles[0, present], as_complex(case["dipoles"])) < 1e-11
    assert not dipoles[:, np.isinf(values[0])].any()


@settings(max_examples=12)
@given(seeds, st.sampled_from([0, 1, 8]))
def test_the_solvers_agree_on_nearly_uniform_chains(seed, changed):
    chain = random_chain(seed, changed)
    expected = equations.dipoles(*chain, LINE, DRIVES)
    for solver in ("dense", "krylov", "sweep"):
        result, dipoles = respond(*chain, solver=solver)
        assert result.ok.all()
        assert distance(dipoles, expected) < 1e-9


@settings(max_examples=12)
@given(seeds)
def test_the_direct_solvers_agree_on_any_chain(seed):
    chain, positions = random_chain(seed), random_positions(seed)
    expected = equations.dipoles(*chain, positions, DRIVES)
    for solver in ("dense", "sweep"):
        result, dipoles = respond(*chain, positions=positions, solver=solver)
        assert result.ok.all()
        assert distance(dipoles, expected) < 1e-9


@given(seeds)
def test_reciprocity_and_passivity(seed):
    a_e, a_m, kd = random_chain(seed)
    _, dipoles = respond(a_e, a_m, kd, positions=random_positions(seed), solver="sweep")
    reaction = np.einsum("isa,a,jsa->ij", DRIVES, [1, -1], dipoles)
    assert distance(reaction.T, reaction) < 1e-9
    delivered = np.sum(DRIVES.conj() * dipoles, axis=(1, 2)).imag
    absorbed = -np.sum(np.stack([a_e, a_m], -1).imag * np.abs(dipoles) ** 2, axis=(1, 2))
    assert (delivered > absorbed).all()


def test_krylov_with_a_few_displaced_sites():
    positions = LINE + np.pad([-0.3, 0.2, -0.1], (0, SITES - 3))
    _, dipoles = respond(-266.67, -200, 0.2, positions=positions, solver="krylov")
    assert distance(dipoles, equations.dipoles(-266.67, -200, 0.2, positions, DRIVES)) < 1e-10


def test_the_sweep_across_a_wide_gap():
    positions = LINE + 1e7 * (LINE > 100)
    _, dipoles = respond(-266.67, -200, 0.25, positions=positions, solver="sweep")
    assert distance(dipoles, equations.dipoles(-266.67, -200, 0.25, positions, DRIVES)) < 1e-9


@functools.cache
def band_edge_resonance(kd):
    """The real inv_alpha of the electric mode at the band edge, that mode, and its Q."""
    values, vectors = np.linalg.eig(-equations.matrix(0, 0, kd, LINE)[::2, ::2])
    sharpest = values.real.argmax()
    value = values[sharpest]
    return value.real, vectors[:, sharpest], abs(value.real / value.imag)


@each_solver
def test_lossless_resonance_at_the_band_edge(solver):
    inv_alpha, mode, quality = band_edge_resonance(0.1)
    assert quality > 1e9
    drives = np.zeros_like(DRIVES)
    drives[0, 0, 0], drives[1, :, 0], drives[2, :, 0] = 1, mode, np.exp(0.1j * LINE)
    for kd in 0.1 + np.spacing(0.1) * np.arange(6):  # Each rounds in its own way, as devices do.
        result, dipoles = respond(inv_alpha, np.inf, kd, drives, solver=solver)
        assert result.ok.all()
        expected = equations.dipoles(inv_alpha, np.inf, kd, LINE, drives)
        for found, exact, estimate in zip(dipoles, expected, result.error, strict=True):
            assert distance(found, exact) < estimate < 10 * np.finfo(float).eps * quality
    # Rounding keeps the residual of the resonant drive above 1e-8, which a caller may refuse.
    strict, _ = respond(inv_alpha, np.inf, 0.1, drives, solver=solver, tolerance=1e-8)
    assert strict.status[1] == Status.INACCURATE
    assert strict.ok[2]


@each_solver
def test_a_resonance_sharper_than_rounding_is_not_passed_off(solver):
    inv_alpha, _, quality = band_edge_resonance(1e-3)
    assert quality > 1e14
    result, dipoles = respond(inv_alpha, np.inf, 1e-3, solver=solver)
    assert not result.ok.any()
    assert np.isnan(dipoles).all()


def test_the_residual_is_the_true_one():
    result, dipoles = respond(-266.67, -200, 0.2, solver="krylov", tolerance=0.1)
    drives = DRIVES.reshape(3, -1)
    left = drives - dipoles.reshape(3, -1) @ equations.matrix(-266.67, -200, 0.2, LINE).T
    expected = np.linalg.norm(left, axis=1) / np.linalg.norm(drives, axis=1)
    assert (expected > 1e-8).all()
    np.testing.assert_allclose(result.residual, expected, rtol=1e-5)


@each_solver
def test_drives_of_any_size(solver):
    sizes = np.array([0, 1e-200, 1e200])[:, None, None]
    result, dipoles = respond(-266.67, -200, 0.2, sizes * DRIVES, solver=solver)
    assert result.ok.all()
    assert not dipoles[0].any()
    expected = equations.dipoles(-266.67, -200, 0.2, LINE, DRIVES[1:])
    assert distance(dipoles[1:] / sizes[1:], expected) < 1e-10


def test_krylov_says_when_disorder_defeats_it():
    positions = LINE + np.random.default_rng(1).uniform(-0.3, 0.3, SITES)
    result, dipoles = respond(0, 0, 0.2, positions=positions, solver="krylov")
    assert (result.status == Status.NOT_CONVERGED).all()
    assert np.isnan(dipoles).all()
    assert (result.residual > 1e-8).all()


@pytest.mark.parametrize(("changed", "solver"), [(0, "krylov"), (8, "krylov"), (SITES, "sweep")])
def test_auto_looks_at_the_particles(changed, solver):
    chain = random_chain(5, changed)
    result, dipoles = respond(*chain)
    assert result.solver == solver
    assert distance(dipoles, equations.dipoles(*chain, LINE, DRIVES)) < 1e-9


def test_auto_falls_back_on_the_sweep(monkeypatch):
    monkeypatch.setattr("diffchain.finite.choice.MAX_CHANGED_SITES", SITES)
    a_e, a_m = np.random.default_rng(2).uniform(-200, 200, (2, SITES))
    assert not respond(a_e, a_m, 0.2, solver="krylov")[0].ok.any()
    result, dipoles = respond(a_e, a_m, 0.2)
    assert result.solver == "sweep"
    assert distance(dipoles, equations.dipoles(a_e, a_m, 0.2, LINE, DRIVES)) < 1e-9


def test_evenly_spaced_positions_count_as_uniform():
    positions = 3 + 0.7 * LINE
    result, dipoles = respond(-500, -400, 0.2, positions=positions)
    assert result.solver == "krylov"
    assert distance(dipoles, equations.dipoles(-500, -400, 0.2, positions, DRIVES)) < 1e-10


def test_a_cluster_in_radii_is_told_what_to_change():
    sphere, in_radii = Particle.sphere(0.5, 1.6 + 0.1j), 3 * LINE + np.sin(LINE) / 2
    with pytest.raises(ValueError, match=r"overlap.*multiply kd by a factor.*divide the positions"):
        Chain(sphere, 0.5)
    result = finite_response(Chain(sphere, 2 * 0.5), DRIVES, in_radii / 2)
    expected = equations.dipoles(*np.asarray(sphere.inv_alpha), 0.5, in_radii, DRIVES)
    assert distance(result.dipoles, expected) < 1e-12
