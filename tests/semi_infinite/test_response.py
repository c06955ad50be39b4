import jax
import numpy as np
import pytest
from support import REFERENCE, central_difference, chain_of, direct_dipoles, pair_matrices

import diffchain as dc
from diffchain.semi_infinite.transform import end_transform

SOURCE = REFERENCE["source_design"]
LOSSY = dc.Chain(dc.Particle(-20 - 40j, 60 - 30j), 0.2)
DRIVE = np.array([[1, 0], [0, 0], [0.5j, -1], [0, 2]])
SITES = np.array([0, 1, 3, 4, 5, 30])


def at_source(weights):
    return dc.semi_infinite_response(chain_of(SOURCE), np.outer(np.arange(21) == 20, weights))


@pytest.mark.parametrize("entry", SOURCE["returned_fraction"], ids=lambda e: str(e["weights"]))
def test_the_share_of_a_source_that_goes_back_into_the_chain(entry):
    response = at_source(entry["weights"])
    assert response.power.sum() / response.delivered == pytest.approx(entry["value"], abs=1e-9)


def test_the_source_that_sends_nothing_back():
    response = at_source([1, complex(SOURCE["null_ratio_m_over_e"])])
    assert response.power.sum() / response.delivered < 1e-18


@pytest.mark.parametrize(("polarization", "components"), [("x", (0, 4)), ("z", (2, 5))])
def test_dipoles_match_a_long_lossy_chain(polarization, components):
    count, gaps = 500, np.array([1.5, 0.8])
    end = dc.Particle(np.array([100, -50.0]), np.array([0, 30.0]))
    electric, magnetic = np.full(count, -20 - 40j), np.full(count, 60 - 30j)
    electric[:2], magnetic[:2] = end.inv_alpha_e, end.inv_alpha_m
    alpha, drive = pair_matrices(electric, magnetic, count), np.pad(DRIVE, ((0, count - 4), (0, 0)))
    exact = direct_dipoles(alpha, 0.2, drive, np.r_[-0.3, 1.2, 2:count], components)
    response = dc.semi_infinite_response(
        LOSSY, DRIVE, SITES, end=end, gaps=gaps, polarization=polarization
    )
    # The finite chain's far end echoes at about (kd·count)⁻⁴.
    assert np.abs(response.dipoles - exact[SITES]).max() < 1e-7 * np.abs(exact).max()
    assert response.delivered == pytest.approx(np.vdot(drive, exact).imag, rel=1e-7)


def test_far_from_the_end_only_the_guided_waves_remain():
    chain, sites = chain_of(SOURCE), np.array([10**5, 10**5 + 1])
    result = dc.reflection(chain)
    exact = sum(
        strength * np.outer(np.exp(1j * modes.beta_d[0] * sites), modes.vector[0])
        for strength, modes in ((1, result.incident), (result.amplitude[0, 0], result.reflected))
    )
    response = dc.semi_infinite_response(chain, sites=sites, incident=[1])
    np.testing.assert_allclose(
        response.dipoles * abs(result.incident.flux[0]) ** 0.5, exact, atol=1e-5
    )
    # The reflected power is that of reference-values.json.
    assert response.power[0] == pytest.approx(0.4533486697 / 2, abs=1e-10)
    missing = dc.semi_infinite_response(chain, sites=sites, incident=[0, 1])
    assert missing.status == dc.Status.NO_GUIDED_MODE


def test_the_transform_is_the_sum_over_the_dipoles():
    sites, beta_d = np.arange(4000), np.array([-0.2, -0.1, 0.1, 1.0, 1.0 + 2 * np.pi])
    dipoles = dc.semi_infinite_response(LOSSY, DRIVE, sites).dipoles
    # A smooth cut-off sums the slowly falling space wave.
    exact = np.exp(-1j * np.outer(beta_d, sites) - (sites / 2000) ** 8) @ np.asarray(dipoles)
    ours = end_transform(LOSSY, beta_d, drive=DRIVE)
    assert np.abs(ours.value - exact).max() < 1e-8 * np.abs(exact).max()


def test_gradients_with_respect_to_the_drive():
    half = dc.half_chain(LOSSY)

    def summary(weight):
        drive = DRIVE + weight * DRIVE[::-1]
        response = dc.semi_infinite_response(half, drive, SITES)
        beam = end_transform(half, [-0.1 + weight / 100], drive=drive).value
        return response.power.sum() + response.delivered + abs(response.dipoles[5, 0] + beam[0, 1])

    exact = central_difference(jax.jit(summary), 0.3, 1e-3)
    assert jax.jit(jax.grad(summary))(0.3) == pytest.approx(exact, rel=1e-8)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="Nothing excites"):
        dc.semi_infinite_response(LOSSY)
    with pytest.raises(ValueError, match="ends at site 0"):
        dc.semi_infinite_response(LOSSY, DRIVE, [-1])
