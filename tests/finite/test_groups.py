"""The sweep as a GPU takes it, in groups that are joined in a tree, run here against LU."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finite import equations
from finite.equations import distance, random_complex
from support import central_difference

import diffchain as dc
from diffchain._base.linalg import invert_in_few_steps
from diffchain.coupling.block import Block
from diffchain.finite import choice, exponentials

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive

SITES = 211  # Seven runs: three groups of three, which fill neither the last group nor the tree.
RANDOM = np.random.default_rng(0)
LINE, NOISE = np.arange(SITES, dtype=float), RANDOM.uniform(-1, 1, (3, SITES))
DRIVES = random_complex(RANDOM, 2, SITES, 2)


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setattr(choice, "default_device", lambda: SimpleNamespace(platform="gpu"))


@pytest.fixture
def short_groups(on_gpu, monkeypatch):
    monkeypatch.setattr(choice, "GROUP", 3)
    assert workload(SITES, 1).group("sweep") == 3


def workload(sites, lmax, max_memory=np.inf):
    chain, uneven = dc.Chain(dc.TMatrix.sphere(0.7, 4.0, lmax), 1.6), np.arange(sites) ** 1.1
    return choice.plan_solvers(chain, Block("x", lmax), sites, uneven, max_memory=max_memory).work


def respond(a_e, a_m, kd, positions, drives=DRIVES, solver="sweep", **options):
    pair = (jnp.broadcast_to(a + 0j, positions.shape) for a in (a_e, a_m))
    chain = dc.Chain(dc.Particle(*pair), kd)
    return dc.finite_response(chain, drives, positions, solver=solver, **options)


CHAINS = {
    "guiding": (-266.67 + 5 * NOISE[0], -200 + 5 * NOISE[1], 0.2, LINE + 0.01 * NOISE[2]),
    "localized": (200 * NOISE[0], 200 * NOISE[1], 0.2, LINE + 0.3 * NOISE[2]),
    "lossy": (NOISE[0] - 0.5j, NOISE[1] - 0.1j, 1.8, RANDOM.permutation(LINE**1.3)),
    "parted": (-266.67, -200, 0.25, LINE + 1e7 * (LINE > 95)),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_groups_give_the_dense_solution(short_groups, name):
    expected = equations.dipoles(*CHAINS[name], DRIVES)
    assert distance(respond(*CHAINS[name]).dipoles, expected) < 1e-9
    # This tolerance ends the refinement after one pass, so that it cannot mend the factors.
    assert distance(respond(*CHAINS[name], tolerance=0.5).dipoles, expected) < 1e-6


def test_a_lossless_resonance_that_spans_all_groups(short_groups):
    positions = LINE + 1e-6 * NOISE[2]
    values = np.linalg.eigvals(-equations.matrix(0, 0, 0.1, positions)[::2, ::2])
    value = values[values.real.argmax()]
    quality = abs(value.real / value.imag)
    assert quality > 1e9
    result = respond(value.real, np.inf, 0.1, positions)
    expected = equations.dipoles(value.real, np.inf, 0.1, positions, DRIVES)
    for found, exact, estimate in zip(result.dipoles, expected, result.error, strict=True):
        assert distance(found, exact) < estimate < 10 * np.finfo(float).eps * quality


def test_a_gpus_inverse_of_a_run(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    matrix = random_complex(RANDOM, 64, 64)
    np.testing.assert_allclose(invert_in_few_steps(matrix), np.linalg.inv(matrix), atol=1e-12)


def test_a_cpu_takes_no_groups(monkeypatch):
    monkeypatch.setattr(choice, "default_device", lambda: SimpleNamespace(platform="cpu"))
    assert workload(10**4, 1).group("sweep") is None


def test_groups_give_way_where_memory_is_short(on_gpu):
    least = workload(10**5, 4).memory("sweep")
    groups = []
    for limit in np.inf, 4 * least, least:
        work = workload(10**5, 4, limit)
        groups.append(work.group("sweep"))
        assert work.solvers("auto") == ["sweep"] and work.memory("sweep", groups[-1]) <= limit
    assert groups[0] < groups[1] < 1000 and groups[2] is None


@slow
def test_no_loop_runs_over_the_sites(on_gpu):
    def stored(a_e, positions, drive):
        dipoles = respond(a_e, -200.0, 0.2, positions, drive, max_memory=8e10).dipoles
        return jnp.abs(dipoles).sum()

    traced = jax.jit(jax.grad(stored, (0, 1))).trace(1.0, np.ones(10**5), np.ones((10**5, 2)))
    # The longest is a CPU's inversion, with a step for each of the 140 waves.
    assert max(map(int, re.findall(r"length=(\d+)", str(traced.jaxpr)))) <= 140
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "getrf" in text and "lapack" not in text
    # XLA turns a scatter of complex128 into a loop.
    assert not re.search(r'"stablehlo.scatter".*\n.*complex<f64>', text)


@slow
@pytest.mark.parametrize("solver", ["sweep", pytest.param("krylov", marks=exhaustive)])
def test_a_batch_of_gradients(short_groups, solver):
    shift = NOISE if solver == "sweep" else np.where(LINE < 3, NOISE, 0)

    def chain(t):
        return -266.67 + 20 * t * shift[0], -200.0, 0.2 + 0.001 * t, LINE + 0.02 * t * shift[2]

    def stored(t):
        return jnp.sum(jnp.abs(respond(*chain(t), solver=solver).dipoles) ** 2)

    def exact(t):
        return np.sum(np.abs(equations.dipoles(*chain(t), DRIVES)) ** 2)

    places = np.array([0.5, 1.0])
    expected = [central_difference(exact, t, 1e-5) for t in places]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(stored)))(places), expected, rtol=1e-6)


@slow
@exhaustive
def test_float32(short_groups):
    a_e, a_m, kd, positions = (np.float32(x) for x in CHAINS["localized"])
    chain = dc.Chain(dc.Particle(a_e, a_m), kd)
    with pytest.warns(dc.PrecisionWarning):
        result = dc.finite_response(chain, np.complex64(DRIVES), positions, solver="sweep")
    expected = equations.dipoles(*(np.float64(x) for x in (a_e, a_m, kd, positions)), DRIVES)
    assert result.dipoles.dtype == np.complex64 and distance(result.dipoles, expected) < 1e-3


@slow
@exhaustive
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_close_metal_spheres_at_a_high_degree(platform, monkeypatch):
    """There are 21 runs, the last half empty. Tables are made in chunks, as for a long chain."""
    monkeypatch.setattr(choice, "default_device", lambda: SimpleNamespace(platform=platform))
    monkeypatch.setattr(choice, "GROUP", 2)
    monkeypatch.setattr(exponentials, "_STORED", 0)
    monkeypatch.setattr(exponentials, "_CHUNK", 0)
    positions, kd = LINE[:41] + 0.01 * NOISE[2, :41], 1e-3
    chain = dc.Chain(dc.TMatrix.sphere(kd * (0.47 + 0.005 * NOISE[0, :41]), 1.7j, 12), kd)
    drive = dc.point_source("electric", 3, 41, lmax=12)
    found, expected = (
        dc.finite_response(chain, drive, positions, solver=solver).dipoles[:, :2]
        for solver in ("sweep", "dense")
    )
    assert distance(found, expected) < 1e-10


@slow
@exhaustive
@pytest.mark.parametrize(("sites", "whole"), [(10**5, False), (5000, True)])
def test_the_estimate_bounds_the_memory(on_gpu, sites, whole):
    tensor = dc.TensorParticle(np.linalg.inv(np.ones((6, 6)) - 1j * np.eye(6)))

    def chain(values):
        return dc.Chain(tensor if whole else dc.Particle(values, values), 0.2)

    def dipoles(positions, drive):
        return dc.finite_response(chain(positions), drive, positions, max_memory=8e10).dipoles

    block, positions = Block("all" if whole else "x", 1), np.arange(sites) ** 1.1
    work = choice.plan_solvers(chain(positions), block, sites, positions, max_memory=8e10).work
    compiled = jax.jit(dipoles).lower(positions, np.ones((sites, block.size))).compile()
    used = compiled.memory_analysis().temp_size_in_bytes
    assert work.memory("sweep") < used < work.memory("sweep", work.group("sweep")) < 2 * used
