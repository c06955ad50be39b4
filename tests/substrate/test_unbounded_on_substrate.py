"""Modes, ends and junctions over a substrate.

The known values come from a NumPy model that solves the end on a contour. Its reflections agree
with long chains to 3e-9.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, exhaustive
from validation.substrates import substrate_chain

import diffchain as dc

AIR = dc.Host()


def spheres(radius=205.0, period=450.0, lmax=2, gap=0.0, index=1.45, wavelength=1550.0):
    particle = AIR.sphere(radius, wavelength, 3.48, lmax=lmax)
    return dc.Chain(
        particle, AIR.kd(period, wavelength), dc.Substrate(index, (radius + gap) / period)
    )


def end_of(*radii):
    return AIR.sphere(jnp.array(radii), 1550.0, 3.48, lmax=2)


BACKWARD = dc.Chain(dc.TMatrix.sphere(0.7, 6.2, 2), 1.5, dc.Substrate(1.45, 0.7 / 1.5))
LONGEST = pytest.mark.slow, pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("chain", "polarization", "beta_d", "power"),
    [
        pytest.param(spheres(), "y", 2.730496196877, 0.0638688214, marks=pytest.mark.slow),
        pytest.param(
            spheres(230.0, 480.0), "y", 2.956230584200, 0.7199000836, marks=pytest.mark.slow
        ),
        pytest.param(BACKWARD, "y", -2.269614797022, 0.9049236742, marks=pytest.mark.slow),
        pytest.param(spheres(), "x", 2.803902704826, 0.0566897184, marks=LONGEST),
        pytest.param(spheres(lmax=4), "x", 2.811515218145, 0.0594178491, marks=LONGEST),
    ],
)
def test_a_known_mode_and_its_reflection(chain, polarization, beta_d, power):
    end = dc.reflection(chain, polarization=polarization)
    assert end.ok and end.reflected.found.sum() == 1
    assert abs(end.reflected.beta_d[0] - beta_d) < 2e-11 and abs(end.power[0, 0] - power) < 1e-9


@exhaustive
def test_too_few_nodes_for_a_backward_mode_are_noticed(monkeypatch):
    monkeypatch.setattr("diffchain.coupling.substrate.waves._NODES", 9)
    chain = dc.Chain(dc.TMatrix.sphere(0.7, 6.2 + 0j, 2), 1.5, BACKWARD.substrate)
    rough = dc.reflection(chain, polarization="y", tolerance=10.0)
    assert rough.error > abs(rough.power[0, 0] - 0.9049236742) > 1e-7
    jax.clear_caches()


@exhaustive
@pytest.mark.parametrize(
    ("gap", "expected"),
    [
        (0.0, 2.46005375 + 0.10671339j),
        (500.0, 2.04602164 + 0.02383825j),
        (1e3, 2.03544092 + 0.00265417j),
    ],
)
def test_the_demo_leaks_on_glass(gap, expected):
    chain = spheres(193.767, lmax=4, gap=gap)
    poles = dc.complex_modes(chain)
    slot = abs(poles.beta_d - expected).argmin()
    assert poles.ok and abs(poles.beta_d[slot] - expected) < 1e-8
    assert poles.kind[slot] == dc.ModeKind.LEAKY and not (poles.kind == dc.ModeKind.GUIDED).any()


@exhaustive
def test_a_mode_is_followed_while_the_gap_grows_and_its_velocity_is_its_slope():
    chains = spheres(193.767, gap=jnp.linspace(0, 500, 6))
    first, last = (
        dc.complex_modes(spheres(193.767, gap=gap), max_imag=0.2) for gap in (0.0, 500.0)
    )
    followed = dc.follow_mode(chains, first.beta_d[0])
    assert followed.ok.all() and abs(last.beta_d - followed.beta_d[-1]).min() < 1e-10

    def beta_d(wavelength):
        return dc.guided_modes(spheres(wavelength=wavelength)).beta_d[0]

    band = dc.bands(lambda wavelength: spheres(wavelength=wavelength), [1550.0])
    slope = central_difference(beta_d, 1550.0, 0.05)
    np.testing.assert_allclose(band.group_velocity[0, 0], -band.kd[0] / 1550 / slope, rtol=1e-7)


@exhaustive
def test_a_resonance_at_a_guided_wavenumber_is_the_frequency_of_the_mode():
    found = dc.resonances(
        lambda x: spheres(wavelength=1550 / x), 1.001, 0.004, beta_d=2.803902704826
    )
    assert found.count == 1 and abs(found.frequency[0] - 1) < 1e-10


@exhaustive
def test_a_cell_of_two_equal_particles_is_the_same_chain():
    """Its period is twice as long, so the mode folds into the first zone."""
    sphere = dc.TMatrix.sphere(0.16, 1.6j, 1)
    lone = dc.reflection(dc.Chain(sphere, 0.4, dc.Substrate(1.45, 0.44)))
    pair = dc.reflection(dc.Chain(dc.Cell(sphere, [0, 0.5]), 0.8, dc.Substrate(1.45, 0.22)))
    assert lone.ok and pair.ok and lone.reflected.found.sum() == pair.reflected.found.sum() > 0
    phases = np.exp(2j * lone.reflected.beta_d[0]), np.exp(1j * np.asarray(pair.reflected.beta_d))
    slot = abs(phases[1] - phases[0]).argmin()
    assert abs(phases[1][slot] - phases[0]) < 1e-10
    assert abs(pair.power[slot, slot] - lone.power[0, 0]) < 1e-8


@exhaustive
def test_an_end_radiates_what_it_does_not_reflect_and_most_of_it_into_the_glass():
    half = dc.half_chain(spheres())
    assert abs(dc.reflection(half, end_of(190.0)).power[0, 0] - 0.1161032811) < 1e-9
    shape = {"end": end_of(190.0, 200.0), "gaps": [1.2, 0.95]}
    pattern = dc.end_far_field(half, [np.pi, 2.0], [0, 3.0], **shape)
    assert abs(pattern.radiated + dc.reflection(half, **shape).power[0, 0] - 1) < 1e-9
    assert 0.5 < pattern.substrate < pattern.radiated and pattern.intensity[0] < 1e-20


def absorbing(chain, lossless, sites):
    """So many spheres, which beyond the first ones absorb more and more."""
    ramp = np.clip((np.arange(sites) - lossless) / (sites - lossless), 0, 1)
    return 3.48 + 0.06j * np.exp(3 - 3 / np.maximum(ramp, 1e-3))


@exhaustive
def test_a_driven_end_is_a_long_finite_chain_that_absorbs_far_away():
    chain, sites = spheres(), 900
    drive = dc.point_source("electric", 1, 3, chain=chain)
    end = end_of(190.0, 200.0)
    exact = dc.semi_infinite_response(chain, drive, np.arange(40), end=end)
    radii = np.append([190.0, 200.0], np.full(sites - 2, 205.0))
    long = dc.Chain(
        AIR.sphere(radii, 1550.0, absorbing(chain, 40, sites), lmax=2), chain.kd, chain.substrate
    )
    found = dc.finite_response(long, np.pad(drive, ((0, sites - 3), (0, 0))), solver="dense")
    assert exact.ok and found.ok
    assert abs(found.dipoles[:40] - exact.dipoles).max() < 1e-7 * abs(exact.dipoles).max()


@exhaustive
def test_a_junction_of_unequal_periods_is_reciprocal_and_keeps_the_power():
    left = dc.half_chain(spheres())
    right = dc.half_chain(spheres(204.0, 430.0, gap=1.0))
    parts = left, right, end_of(195.0, 200.0)
    joined = dc.junction(*parts, gaps=[1.1, 1.0, 1.0])
    through = joined.amplitude[1, 0, 0, 0], joined.amplitude[0, 1, 0, 0]
    assert joined.ok and abs(through[0]) > 0.5 and abs(abs(through[0]) - abs(through[1])) < 1e-9
    pattern = dc.junction_far_field(*parts, gaps=[1.1, 1.0, 1.0], polar=1.0)
    assert abs(pattern.radiated - joined.radiated[0, 0]) < 1e-8 and pattern.substrate > 0.01
    with pytest.raises(ValueError, match="equally high"):
        dc.junction(left, dc.half_chain(spheres(204.0, 430.0)))
    with pytest.raises(ValueError, match="cuts"):
        dc.reflection(left, end_of(206.0))


@exhaustive
def test_the_gradient_of_an_end_in_every_number():
    def power(p):
        chain = spheres(p[0], gap=p[1], index=p[2], wavelength=p[3])
        end = AIR.sphere(jnp.array([p[4], 200.0]), p[3], 3.48, lmax=2)
        return dc.reflection(chain, end, gaps=jnp.array([p[5], 1.0])).power[0, 0]

    at, steps = jnp.array([205, 2, 1.45, 1550, 190, 1.1]), [0.01, 0.01, 1e-4, 0.05, 0.01, 1e-4]
    expected = [
        central_difference(lambda x, k=k: power(at.at[k].set(x)), at[k], step)
        for k, step in enumerate(steps)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(power))(at), expected, rtol=1e-6)


@exhaustive
def test_the_power_of_a_drive_balances_on_half_a_chain_and_on_a_whole_one():
    chain = dc.Chain(
        AIR.sphere(205.0, 1550.0, 3.48 + 1e-3j, lmax=2), spheres().kd, spheres().substrate
    )
    drive = dc.point_source("electric", 1, 3, chain=chain)
    for power in dc.semi_infinite_power(chain, drive), dc.infinite_power(chain, drive):
        assert power.ok and min(power.guided[0], power.absorbed, power.substrate) > 1e-4


@exhaustive
@pytest.mark.parametrize("seed", [0, 4, 7, 9, 39, 49, 60])
def test_a_random_chain_is_marked_good_and_is_right(seed):
    for name, verdict in substrate_chain(seed).items():
        assert verdict.good and not verdict.wrong, (name, verdict)
