"""The long chain's fit, where loss or the kind of particle makes it hard."""

import numpy as np
import pytest

import diffchain as dc
from diffchain.design.wave_fit import GuidedWaves, Stretch
from diffchain.design.with_end import with_end


@pytest.mark.parametrize("components", [1, 2, 7])
def test_decaying_waves_are_told_from_radiation_and_launched_without_it(components):
    random, kd, n = np.random.default_rng(components), 1.7, np.arange(400)
    vectors = random.normal(size=(4, components)) + 1j * random.normal(size=(4, components))
    beta_d = np.array([1, -1]) * (2.0 + 0.08j)
    waves = GuidedWaves(beta_d, vectors[:2], np.array([4.0, -4.0]), np.array([1, -1]))
    amplitudes = np.array([0.3 - 0.4j, 1])
    profiles = [
        *(amplitudes[:, None] / 2 * np.exp(1j * np.outer(beta_d, n))),
        np.exp(1j * kd * n) / (1 + n),
        np.exp(-1j * kd * n) / (401 - n),
    ]
    dipoles = np.einsum("ws,wc->sc", profiles, vectors)[None]
    found = Stretch(kd, 0, 4, 120, 120).amplitudes(waves, dipoles)
    np.testing.assert_allclose(found[:, 0], amplitudes, atol=1e-5)

    drive = Stretch(kd, 0, 60, 200, 400).launchers(waves, len(n))[1, :, 0]
    assert abs(drive @ profiles[2]) < 1e-5 * abs(drive @ np.exp(-1j * beta_d[1] * n))


def test_an_end_joins_a_chain_of_its_own_kind_or_a_richer_one():
    plain, end = dc.Particle(3.0, np.inf, size_parameter=0.1), dc.Particle([1.0, 2.0], 5.0)
    joined = with_end(dc.Chain(plain, 1.0), end, 4).particle
    np.testing.assert_array_equal(joined.inv_alpha.T, [[1, 2, 3, 3], [5, 5, np.inf, np.inf]])
    tensors = with_end(dc.Chain(dc.TensorParticle.isotropic(plain), 1.0), end, 4).particle
    np.testing.assert_allclose(
        tensors.dipoles().polarizability[:, 0, 0], 1 / (np.r_[1:4, 3] - 2j / 3)
    )
    single = with_end(dc.Chain(plain, 1.0), dc.Particle(1.0, 5.0), 3).particle
    np.testing.assert_array_equal(single.inv_alpha_e, [1, 3, 3])
    with pytest.raises(TypeError, match="needs a chain that is solved whole"):
        with_end(dc.Chain(plain, 1.0), dc.TensorParticle.isotropic(end), 4)


def test_an_end_of_another_order_symmetry_or_kind_joins_a_chain_of_multipoles():
    sphere = dc.TMatrix.sphere(0.8, 3.48, lmax=2)
    disk = dc.TMatrix(np.diag(np.r_[-0.1, -0.2, -0.3, -0.4, -0.1, -0.2])[None])
    dipoles = dc.Particle.sphere([0.7], 3.48)
    for end, block in ((disk, disk.matrix), (dipoles, dc.TMatrix.sphere([0.7], 3.48, 1).matrix)):
        joined = with_end(dc.Chain(sphere, 2.0), end, 3).particle
        assert (joined.lmax, joined.symmetry) == (2, end.symmetry)
        np.testing.assert_allclose(joined.matrix[0], np.pad(block[0], (0, 10)), atol=1e-14)
        np.testing.assert_allclose(joined.matrix[2], sphere.matrix, atol=1e-14)
    np.testing.assert_allclose(joined.size_parameter, [0.7, 0.8, 0.8])
    with pytest.raises(ValueError, match="up to degree 2"):
        with_end(dc.Chain(sphere.truncated(1), 2.0), sphere, 3)


@pytest.mark.slow
def test_the_order_m_of_a_chain_of_multipoles():
    fit = dc.long_chain_reflection(dc.Chain(dc.TMatrix.sphere(0.9, 3.48, lmax=4), 2.0), m=0)
    assert fit.power[0, 0] == pytest.approx(0.460428174182, abs=1e-6)  # From a NumPy code.


@pytest.mark.slow
def test_over_lossy_chains_the_fit_is_right_or_its_error_says_otherwise():
    random, errors = np.random.default_rng(0), []
    for _ in range(12):
        a, delta, loss = random.uniform(-280, 0), random.uniform(0, 70), 60 ** random.uniform(0, 1)
        chain = dc.Chain(dc.Particle.imbalanced(a, delta).with_loss(loss), 0.2)
        end = dc.Particle.imbalanced(a + random.normal(0, 40, 2), delta).with_loss(loss)
        if not (exact := dc.reflection(chain, end)).ok:
            continue
        fit = dc.long_chain_reflection(chain, end)
        count = len(fit.power)
        np.testing.assert_allclose(
            fit.power, exact.power[:count, :count], atol=10 * fit.error + 1e-6
        )
        errors.append(fit.error)
    assert len(errors) >= 9 and np.median(errors) < 1e-6


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_plain_end_on_a_tensor_chain():
    particle, end = dc.Particle(1.502, 0.516), dc.Particle([1.9, 1.6], [0.9, 0.7])
    fit = dc.long_chain_reflection(dc.Chain(dc.TensorParticle.isotropic(particle), 1.824), end)
    pair = float(dc.reflection(dc.Chain(particle, 1.824), end).power[0, 0])
    # The two transverse pairs are degenerate, so only their sum is fixed.
    assert fit.power[:2, :2].sum() == pytest.approx(2 * pair, abs=1e-6)


def test_a_half_chain_lends_its_modes_and_its_block():
    chain = dc.Chain(dc.Particle(-266.0, -200.0), 0.2)
    half, drive = dc.half_chain(chain, polarization="y"), np.array([[1.0, 0.5]])
    power = dc.long_chain_reflection(half).power
    assert power[0, 0] == pytest.approx(float(dc.reflection(half).power[0, 0]), abs=1e-6)
    expected = dc.long_chain_source(chain, drive, polarization="y").power
    assert dc.long_chain_source(half, drive).power == pytest.approx(expected, abs=1e-10)
    with pytest.raises(ValueError, match="made for the polarization 'y'"):
        dc.long_chain_reflection(half, polarization="z")


def test_cells_of_point_dipoles_are_joined_with_a_size_for_each_particle():
    cell = dc.Cell(dc.Particle(1.0, 2.0), [0, 0.4])
    end = dc.Cell(dc.Particle(np.array([[3.0, 4.0]]), 2.0), [0, 0.3])
    joined = with_end(dc.Chain(cell, 1.0), end, 3).particle
    assert joined.particles.size_parameter.shape == (3, 2)
    np.testing.assert_array_equal(joined.positions[:, 1], [0.3, 0.4, 0.4])
    np.testing.assert_array_equal(joined.particles.inv_alpha_e.real, [[3, 4], [1, 1], [1, 1]])
