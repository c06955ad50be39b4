import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import K, dimer, lossless, silicon
from support import central_difference

import diffchain as dc

slow = pytest.mark.slow
GAPS = np.array([1.1, 0.93, 1.2])


def dipoles(radius, period=450.0):
    return dc.Chain(dc.Particle.sphere(K * radius, 3.48), K * period)


LEFT, RIGHT = dipoles(190.0, 430.0), dipoles(205.0)
MIDDLE = dc.Particle.sphere(K * np.array([170.0, 200.0]), 3.48 + 0.03j)


def test_equal_chains_transmit_everything():
    result = dc.junction(RIGHT, RIGHT, dc.Particle.sphere(K * np.full(2, 205.0), 3.48 + 0j))
    phase = np.exp(3j * result.outgoing[1].beta_d[0])
    np.testing.assert_allclose(result.amplitude[..., 0, 0], [[0, phase], [phase, 0]], atol=1e-11)
    assert result.incident[0].direction[0] == 1 and result.incident[1].direction[0] == -1
    np.testing.assert_allclose(result.incident[0].vector, result.outgoing[1].vector, atol=1e-14)


def test_a_junction_is_reciprocal_and_an_open_one_gives_the_same():
    result = dc.junction(LEFT, RIGHT, MIDDLE, gaps=GAPS)
    assert result.ok and 0.5 < result.power[1, 0, 0, 0] < 0.99
    np.testing.assert_allclose(result.amplitude[1, 0], result.amplitude[0, 1].T, atol=1e-11)
    opened = dc.open_junction(dc.half_chain(LEFT), dc.half_chain(RIGHT), GAPS)
    np.testing.assert_allclose(dc.junction(opened, middle=MIDDLE).power, result.power, atol=1e-13)


def test_a_side_that_guides_nothing_or_only_a_beam_gets_a_status():
    assert dc.junction(dipoles(214.0), RIGHT, MIDDLE).status == dc.Status.NO_GUIDED_MODE
    beam = dc.junction(dipoles(90.0), RIGHT, MIDDLE)
    assert beam.status == dc.Status.TOO_WIDE and np.isnan(beam.power).all()


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((LEFT,), {}, "`right`"),
        ((LEFT, RIGHT, MIDDLE), {"gaps": [1, 0.7, 1]}, "overlap"),
        ((LEFT, RIGHT, MIDDLE), {"gaps": [1, -1, 1]}, "positive"),
        ((LEFT, RIGHT, dc.Particle([1.0], [1.0])), {"gaps": GAPS}, "needs 2 `gaps`"),
        ((LEFT, RIGHT, dc.TMatrix.sphere([0.5, 0.5], 3.48, 2)), {}, "truncated"),
    ],
)
def test_bad_arguments_are_named(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        dc.junction(*arguments, **options)


@slow
def test_known_junctions():
    """The powers are from an independent NumPy code."""
    step = dc.junction(silicon(3, 195.0), silicon(3, 205.0)).power[..., 0, 0]
    known = [[0.036754545953, 0.873575969318], [0.873575969318, 0.058321963365]]
    np.testing.assert_allclose(step, known, rtol=0, atol=1e-11)
    half = dc.half_chain(silicon(3, 200.0))
    defect = dc.junction(half, half, dc.TMatrix.sphere([K * 170], 3.48, 3)).power[:, 0, 0, 0]
    np.testing.assert_allclose(defect, [0.049284212283, 0.841097195019], rtol=0, atol=1e-11)
    with pytest.raises(ValueError, match="same lmax"):
        dc.junction(half, RIGHT)


@slow
@pytest.mark.parametrize("port", [0, 1])
def test_the_shares_add_up_with_the_radiation_from_the_far_field(port):
    opened = dc.open_junction(LEFT, RIGHT, GAPS)
    result = dc.junction(opened, middle=MIDDLE)
    far = dc.junction_far_field(opened, middle=MIDDLE, polar=[0, 1.0, np.pi], port=port)
    assert min(result.absorbed[port, 0], far.radiated) > 0.01
    np.testing.assert_allclose(far.radiated, result.radiated[port, 0], rtol=0, atol=1e-9)
    assert far.intensity[0] == far.intensity[2] == 0 < far.intensity[1]


@slow
def test_the_waves_against_a_long_chain_with_absorbing_ends():
    count, ramp, period = 1500, 700, 430 / 450
    z = np.concatenate(
        [-period * np.arange(count)[::-1], np.cumsum(GAPS)[:2], GAPS.sum() + np.arange(count)]
    )
    depth = np.clip(np.abs(np.arange(len(z)) - count - 0.5) - (count - ramp), 0, None) / ramp
    radii = np.concatenate([np.full(count, 190.0), [170.0, 200.0], np.full(count, 205.0)])
    index = 3.48 + 0.3j * depth**6 + 0.03j * np.isin(np.arange(len(z)), [count, count + 1])
    chain = dc.Chain(dc.Particle.sphere(K * radii, index), RIGHT.kd)
    n = np.arange(len(z)) - (count - 1)
    beta_d = dc.junction(LEFT, RIGHT, MIDDLE, gaps=GAPS).incident[0].beta_d[0]
    drive = np.outer(np.exp(-(((n + 450) / 60) ** 2) + 1j * beta_d * n), [1, 1])
    direct = np.asarray(dc.finite_response(chain, drive, z).dipoles)

    sites = np.array([0, 1, 7, 60])
    ours = dc.junction_response(LEFT, RIGHT, MIDDLE, gaps=GAPS, sites=sites)
    found = np.concatenate([ours.left, ours.middle, ours.right])
    expected = direct[np.concatenate([count - 1 - sites, [count, count + 1], count + 2 + sites])]
    np.testing.assert_allclose(found / found[0, 0], expected / expected[0, 0], rtol=0, atol=1e-6)


@slow
def test_a_left_chain_that_is_not_its_own_image():
    chain = dc.Chain(dc.TMatrix(lossless(dimer(2))), 1.8)
    result = dc.junction(chain, chain)
    phase = np.exp(1j * result.outgoing[1].beta_d[0])
    np.testing.assert_allclose(result.amplitude[..., 0, 0], [[0, phase], [phase, 0]], atol=1e-10)
    with pytest.raises(ValueError, match="direction=-1"):
        dc.junction(dc.half_chain(chain), chain)


@slow
@pytest.mark.exhaustive
def test_the_gradient_in_everything():
    def power(step):
        middle = dc.Particle.sphere(K * (jnp.array([170.0, 200.0]) + step), 3.48 + 0.01j * step)
        left, right = dipoles(190 + step, 430 - 2 * step), dipoles(205 - step, 450 + step)
        result = dc.junction(left, right, middle, gaps=GAPS + 0.01 * step)
        return result.amplitude[1, 0, 0, 0].imag + result.radiated[1, 0]

    both = jax.jit(jax.value_and_grad(power))
    expected = central_difference(lambda step: both(step)[0], 1.0, 1e-2)
    np.testing.assert_allclose(both(1.0)[1], expected, rtol=1e-7)
