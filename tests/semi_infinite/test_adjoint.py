"""The implicit derivatives of ends and junctions, and what a batch of them costs in memory."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import K, silicon
from support import central_difference

import diffchain as dc

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
RADII, GAPS = np.array([170.0, 185.0, 190.0, 200.0]), np.array([1.2, 1.05, 0.98, 1.1])
UNITS = np.repeat([10.0, 0.1], 4)


def dipoles(radius, period=450.0):
    return dc.Chain(dc.Particle.sphere(K * radius, 3.48), K * period)


def parts(values):
    return jnp.stack([values.real, values.imag])


def slopes_by_differences(function, point, step=1e-3):
    ways = np.eye(len(point))
    each = [central_difference(lambda s, v=v: function(point + s * v), 0.0, step) for v in ways]
    return np.stack(each, axis=-1)


def assert_slopes(transform, function, point, atol=1e-9):
    expected = slopes_by_differences(jax.jit(function), point)
    assert (np.abs(expected).reshape(-1, len(point)).max(axis=0) > 1e3 * atol).all()
    np.testing.assert_allclose(jax.jit(transform(function))(point), expected, rtol=0, atol=atol)


def amplitudes(variables, half):
    radii, gaps = jnp.split(np.append(RADII, GAPS) + UNITS * variables, 2)
    end = dc.TMatrix.sphere(K * radii, 3.48, half.chain.particle.lmax)
    return parts(dc.reflection(half, end, gaps=gaps).amplitude)


def of_starts(half):
    """The Jacobians of many starts on two shared half chains, and the shapes of its arguments."""
    batched = jax.vmap(jax.jacfwd(jax.vmap(amplitudes, (None, 0))), (0, None))
    both = jax.tree.map(lambda x: jax.ShapeDtypeStruct((3, *x.shape), x.dtype), half)
    return lambda starts: jax.jit(batched).trace(np.zeros((starts, 8)), both)


def temporary_bytes(traced):
    """The work space when XLA orders the kernels to save memory, as it does on a GPU."""
    options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    return traced.lower().compile(options).memory_analysis().temp_size_in_bytes


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Take the branches that a GPU takes, which loop over no batch."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    gpu = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr("diffchain.semi_infinite.half.default_device", lambda: gpu)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_the_jacobian_of_an_end_in_its_sizes_and_gaps():
    half = dc.half_chain(dc.Chain(dc.Particle(0.0, 60.0), 0.2))

    def reflected(shift):
        end = dc.Particle(np.array([-50.0, 20, 5]) + 100 * shift[:3], np.array([10.0, 40, 70]))
        return parts(dc.reflection(half, end, gaps=GAPS[:3] + 0.1 * shift[3:]).amplitude)

    assert_slopes(jax.jacfwd, reflected, np.zeros(6))


@slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_starts_share_their_half_chains(platform):
    half = jax.eval_shape(dc.half_chain, silicon(4, 193.0))
    starts, nodes = 7, half.rules.nodes.t.shape[1]
    text = of_starts(half)(starts).lower(lowering_platforms=(platform,)).as_text()
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<((?:\d+x)*\d+)x", text)}
    own = [shape for shape in shapes if starts in shape]
    # No array of a start is larger than the waves under each column, on both rules and chains.
    assert max(map(np.prod, own)) <= starts * 3 * 2 * 2 * nodes * 8 * 8 * 6
    assert not [shape for shape in own if sum(n in (nodes, 2 * nodes) for n in shape) > 1]
    assert ("lapack" in text) == (platform == "cpu")


@slow
@exhaustive
def test_a_start_takes_two_megabytes_for_each_wavelength(as_on_a_gpu):
    traced = of_starts(jax.eval_shape(dc.half_chain, silicon(4, 193.0)))
    assert (temporary_bytes(traced(32)) - temporary_bytes(traced(16))) / (16 * 3) < 2e6


@slow
@exhaustive
def test_a_junction_takes_eight_megabytes_for_each_wavelength(as_on_a_gpu):
    def power(k):
        left, right = (dc.Chain(dc.TMatrix.sphere(k * r, 3.48, 3), k * 450) for r in (195, 200))
        return dc.junction(left, right, dc.TMatrix.sphere(k * np.full(8, 197), 3.48, 3)).power

    few, many = (jax.jit(jax.vmap(power)).trace(np.full(count, K)) for count in (8, 16))
    assert (temporary_bytes(many) - temporary_bytes(few)) / 8 < 8e6


@slow
@exhaustive
def test_a_batch_of_jacobians_with_multipoles_and_a_failed_start():
    halves = jax.vmap(lambda radius: dc.half_chain(silicon(3, radius)))(np.array([193.0, 200.0]))
    band = jax.jit(jax.vmap(amplitudes, (None, 0)))
    starts = np.array([np.linspace(-0.5, 0.5, 8), np.zeros(8), np.full(8, -5.0)])
    found = jax.jit(jax.vmap(jax.jacfwd(band), (0, None)))(starts, halves)
    for start, jacobian in zip(starts[:2], found, strict=False):
        expected = slopes_by_differences(lambda point: band(point, halves), start)
        np.testing.assert_allclose(jacobian, expected, rtol=0, atol=1e-9)
    assert np.isnan(band(starts[2], halves)).all()


@slow
@exhaustive
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_the_chain_the_end_and_the_source(outer):
    def figure(x):
        end = dc.Particle.sphere(K * (RADII[:2] + 10 * x[1]), 3.48)
        drive = jnp.array([[0, 0], [1, 0.5j + x[3]]])
        gaps = GAPS[:2] + 0.1 * x[2] * np.array([1, -2])
        options = {"end": end, "gaps": gaps, "incident": [x[3]]}
        result = dc.semi_infinite_response(dipoles(205 + x[0]), drive, [0, 5], **options)
        return result.power[0] / result.delivered + jnp.abs(result.dipoles).sum()

    point = np.array([0.0, 0.1, 0.2, 0.3])
    gradient = jax.jit(jax.grad(figure))
    np.testing.assert_allclose(gradient(point), slopes_by_differences(figure, point), rtol=1e-7)
    assert_slopes(outer, gradient, point, atol=1e-7)


@slow
@exhaustive
def test_the_jacobian_of_a_junction_in_its_sizes_and_gaps():
    left, right = dc.half_chain(dipoles(190.0, 430.0)), dc.half_chain(dipoles(205.0))

    def figures(x):
        middle = dc.Particle.sphere(K * (RADII[:2] + 10 * x[:2]), 3.48 + 0.03j)
        result = dc.junction(left, right, middle, gaps=GAPS[:3] + 0.1 * x[2:])
        return jnp.append(parts(result.amplitude), result.absorbed)

    assert_slopes(jax.jacfwd, figures, np.zeros(5))


@slow
@exhaustive
def test_the_gradient_of_an_end_in_space():
    offsets = np.array([[0.1, 0.0, 0.0], [-0.1, 0.05, 0.5]])
    sizes = np.array([0.6, 0.55])
    half = dc.half_chain(dc.Chain(dc.Cell(dc.Particle.sphere(sizes, 4.5), offsets), 2.4))

    def reflected(x):
        places = offsets + 0.1 * jnp.stack([x[:3], -x[:3] / 2])
        end = dc.Cell(dc.Particle.sphere(0.9 * sizes[None], 4.5), places)
        return dc.reflection(half, end, gaps=1.1 + 0.1 * x[3:]).power.sum()

    assert_slopes(jax.grad, reflected, np.zeros(4))
