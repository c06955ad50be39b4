"""A step of any length keeps to its own resonance or mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import spherical_jn, spherical_yn
from support import central_difference
from validation import long_steps

import diffchain as dc

INDEX = 40**0.5
ALONE = {"positions": range(1), "m": 0}


def sphere(kd, radius):
    return dc.Chain(dc.Particle.sphere(radius * kd, INDEX), kd)


def mie_pole(guess):
    """The k·radius at which the denominator of Mie's b₁ vanishes."""

    def denominator(x):
        j, dj = (spherical_jn(1, INDEX * x, slope) for slope in (False, True))
        h, dh = (spherical_jn(1, x, s) + 1j * spherical_yn(1, x, s) for s in (False, True))
        return j * dh - INDEX * dj * h

    return scipy.optimize.newton(denominator, guess - 0.003j, tol=1e-14)


def test_a_sphere_keeps_its_radial_overtone():
    """All overtones have the same vector, and at twice the radius one takes another's place."""
    follow = jax.jit(lambda radii, start: dc.follow_resonance(sphere, radii, start, **ALONE))
    found = follow(np.array([0.2, 0.405]), 2.43 - 0.01j)
    # Both values are those of the first `mie_pole`.
    assert found.frequency[1].real == pytest.approx(1.2016, abs=5e-5)
    assert found.quality[1] == pytest.approx(49.59, abs=5e-3)
    for overtone in 1, 2, 3:
        pole = mie_pole(0.985 * overtone * np.pi / INDEX)
        for radius in np.linspace(0.05, 0.45, 41):
            found = follow(np.array([0.15, radius]), complex(pole / 0.15))
            assert found.frequency[1] == pytest.approx(pole / radius, 1e-11)


@pytest.mark.slow
def test_the_quality_after_a_long_step_and_its_slope():
    def chain_at(kd, radius):
        return dc.Chain(dc.Particle.sphere(radius * kd, INDEX + 0.01j * radius**2), kd)

    both = jax.jit(
        jax.value_and_grad(lambda r: dc.quality_factor(chain_at, r, 0.2, 2.43, **ALONE).value)
    )
    quality, slope = both(0.405)
    # The loss adds about 2·Im n/Re n to the 1/Q of the first `mie_pole`.
    assert 1 / quality == pytest.approx(1 / 49.59 + 0.02 * 0.405**2 / INDEX, 2e-3)
    assert slope == pytest.approx(central_difference(lambda r: both(r)[0], 0.405, 1e-4), 1e-6)


@pytest.mark.slow
def test_one_step_turns_with_a_narrow_avoided_crossing():
    """A line is tuned across its neighbour's, at 1. The lower of the pair stays the lower."""

    def chain_at(w, value):
        centres, gap = jnp.stack([value["centre"], 1.0]), value["gap"]
        # Dipoles along the axis couple by 2/kd³, which splits the lines by `gap`.
        return dc.Chain(dc.Particle(4 / 0.05**3 / gap * (centres - w), np.inf), 0.05 * w)

    follow = jax.jit(lambda *given: dc.follow_resonance(chain_at, *given, positions=range(2), m=0))
    for gap in 1e-2, 1e-3, 1e-4:
        for end in np.linspace(1.01, 1.05, 9):
            centre = np.array([0.95, end])
            lower = (1 + centre - np.hypot(centre - 1, gap)) / 2
            found = follow({"centre": centre, "gap": np.full(2, gap)}, lower[0])
            np.testing.assert_allclose(found.frequency.real, lower, rtol=0, atol=0.02 * gap)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_band_hops_across_the_light_line():
    def chain_at(kd, _=None):
        return dc.Chain(dc.Particle.sphere(1.5 / 14 * kd, 14.0), kd)

    leaky = dc.resonances(chain_at, 2.07, 0.1, beta_d=1.2).frequency[0]
    path = np.linspace(2.8, 1.2, len(long_steps.SHORT))
    band = jax.jit(lambda path: dc.follow_resonance(chain_at, path, 2.06, beta_d=lambda b: b))
    for steps in path, np.where(path < 2.8, 1.2, 2.8):
        found = band(steps)
        assert np.isinf(found.quality[0])
        assert found.frequency[-1] == pytest.approx(complex(leaky), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [133, 184, 242])
def test_a_long_step_finds_a_very_sharp_resonance_again(seed):
    verdict = long_steps.CALLS["follow_resonance, one sphere"](np.random.default_rng(seed))
    assert verdict.good and not verdict.wrong


@pytest.mark.slow
@pytest.mark.parametrize("seed", [80, 187, 299, 490, 752, 10027])
def test_a_mode_is_not_swapped_where_another_comes_close(seed):
    """On these paths another pole takes the mode's place, or a wide detour would lead to one."""
    verdict = long_steps.CALLS["follow_mode, dipoles"](np.random.default_rng(seed))
    assert verdict.good and not verdict.wrong
