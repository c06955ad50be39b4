"""Infinite and semi-infinite chains of multipoles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import K, dimer, fitted_reflection, lossless, silicon
from support import assert_lowers_for_cuda, central_difference, treams

import diffchain as dc

slow = pytest.mark.slow
exhaustive = [slow, pytest.mark.exhaustive]


def spheres(kd, size, index, lmax):
    return dc.Chain(dc.TMatrix.sphere(size, index, lmax), kd)


@pytest.mark.parametrize(
    ("chain", "block", "beta_d", "power"),
    [
        (silicon(4), {}, 2.718494447828, 0.132450451278),
        pytest.param(silicon(2), {}, 2.709377956996, 0.132843689515, marks=exhaustive),
        pytest.param(silicon(8), {"m": -1}, 2.719347750863, 0.132122366146, marks=slow),
        pytest.param(
            silicon(6, 250.0, 520.0), {}, 2.115409995347, 0.003966505521, marks=exhaustive
        ),
        pytest.param(
            spheres(2.0, 0.9, 3.48, 4), {"m": 0}, 2.298841536262, 0.460428174182, marks=slow
        ),
    ],
)
def test_known_reflections(chain, block, beta_d, power):
    """The values are from an independent NumPy code, whose modes agree with treams to 1e-12."""
    result = dc.reflection(chain, **block)
    slot = np.abs(np.abs(result.reflected.beta_d) - beta_d).argmin()
    assert result.ok and result.error < 1e-9
    np.testing.assert_allclose(abs(result.reflected.beta_d[slot]), beta_d, rtol=0, atol=2e-11)
    np.testing.assert_allclose(result.power[slot, slot], power, rtol=0, atol=2e-11)


@pytest.mark.slow
@pytest.mark.exhaustive
@slow
def test_known_modes_of_order_two_and_their_reciprocal_reflection():
    chain = spheres(2.1, 0.975, 4.5, 4)
    modes, result = dc.guided_modes(chain, m=2), dc.reflection(chain, m=2)
    forward = modes.beta_d[modes.direction > 0]
    # These have the same source as those of `test_known_reflections`.
    np.testing.assert_allclose(forward, [-2.768561141444, 2.479937713393], rtol=0, atol=2e-11)
    np.testing.assert_allclose(result.power, result.power.T, atol=1e-10)
    assert result.power[0, 1] > 1e-3 and (result.power.sum(axis=0) < 1).all()


def test_the_mode_matrix_against_treams():
    chain, beta_d = spheres(1.3, 0.6, 0.3 + 3j, 3), np.array([0.4, -2.2])
    particle = treams.TMatrix(np.asarray(chain.particle.matrix), k0=1.3, poltype="parity")
    ours = dc.mode_matrix(chain, beta_d, m=-1)
    for beta, matrix in zip(beta_d, ours, strict=True):
        theirs = np.asarray(particle.latticeinteraction(treams.Lattice(1.0), beta))
        rows = np.flatnonzero(particle.basis.m == -1)
        np.testing.assert_allclose(matrix, theirs[np.ix_(rows, rows)], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(dc.determinant(chain, beta_d, m=-1), np.linalg.det(ours), rtol=1e-12)


@slow
@pytest.mark.parametrize("polarization", ["y", "z"])
@pytest.mark.exhaustive
def test_degree_one_is_the_dipole_pair(polarization):
    arguments = 0.9, 3.48 + 0.02j
    particles = dc.Particle.sphere(*arguments), dc.TMatrix.sphere(*arguments, 1)
    pair, general = (
        dc.green_parts(dc.Chain(p, 2.0), np.array([-3, 0, 40]), polarization=polarization)
        for p in particles
    )
    assert general.ok and general.modes.found.any()
    np.testing.assert_array_equal(general.modes.kind, pair.modes.kind)
    np.testing.assert_allclose(general.total, pair.total, atol=1e-11)
    np.testing.assert_allclose(general.poles, pair.poles, atol=1e-11)


@pytest.mark.slow
@pytest.mark.exhaustive
@slow
def test_a_shaped_end_against_a_long_finite_chain():
    chain, gaps = silicon(4), np.array([1.3, 0.9])
    end = dc.TMatrix.core_shell(K * 100, K * np.array([150.0, 190.0]), 0.3 + 4j, 3.48, 4)
    result = dc.reflection(chain, end, gaps=gaps)
    fitted = fitted_reflection(chain, float(result.reflected.beta_d[0]), end, gaps)
    np.testing.assert_allclose(result.power[0, 0], fitted, rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="truncated"):
        dc.reflection(chain, dc.TMatrix.sphere([0.5], 3.48, 5))
    with pytest.raises(TypeError, match="solved whole"):
        dc.reflection(chain, dc.TMatrix(dimer(2, 0.5)[None]))


@slow
@pytest.mark.exhaustive
def test_a_lossy_chain_against_the_middle_and_the_end_of_a_finite_one():
    chain, block = spheres(1.4, 0.68, 0.4 + 2.2j, 3), {"m": 1}
    sites, drive = np.arange(5), np.random.default_rng(0).normal(size=(2, 6)) * [1, 1, 2, 2, 9, 9]
    long = np.zeros((2, 40_000, 6))
    long[0, :2] = long[1, 20_000:20_002] = drive
    finite = dc.finite_response(chain, long, **block, tolerance=1e-10).dipoles
    half = dc.semi_infinite_response(chain, drive, sites, **block)
    whole = dc.infinite_response(chain, drive, sites - 2, **block)
    np.testing.assert_allclose(half.dipoles, finite[0, sites], rtol=0, atol=1e-9)
    np.testing.assert_allclose(whole.dipoles, finite[1, 19_998 + sites], rtol=0, atol=1e-9)
    for budget in (dc.infinite_power, dc.semi_infinite_power):
        power = budget(chain, drive, **block)
        assert power.ok and min(power.absorbed, power.radiated) > 0.01 * power.delivered


@slow
def test_what_an_end_does_not_reflect_it_radiates():
    half = dc.half_chain(silicon(4))
    beam = dc.end_far_field(half, np.pi)
    # The reflected power is that of `test_known_reflections`.
    np.testing.assert_allclose(beam.radiated, 1 - 0.132450451278, rtol=0, atol=1e-9)


@slow
def test_the_field_of_a_mode_against_the_sum_over_its_sites():
    chain = silicon(4)
    modes = dc.reflection(chain).reflected
    points, n = np.array([[0.6, 0.3, 0.2], [0.1, -0.3, 0.5]]), np.arange(-2000, 2001)
    taper = np.exp(-((n / 1000.0) ** 8))
    dipoles = np.outer(taper * np.exp(1j * modes.beta_d[0] * n), modes.vector[0])
    summed = dc.near_field(chain, dipoles, points, positions=n)
    series = dc.mode_field(chain, modes.beta_d[0], modes.vector[0], points)
    np.testing.assert_allclose(series.electric, summed.electric, rtol=0, atol=1e-10)
    np.testing.assert_allclose(series.magnetic, summed.magnetic, rtol=0, atol=1e-10)


@slow
@pytest.mark.exhaustive
def test_a_particle_without_a_mirror_plane_across_the_axis_whole_and_by_order():
    matrix = lossless(dimer(2))
    axial, whole = (dc.Chain(dc.TMatrix(matrix, symmetry=s), 1.8) for s in ("axial", "none"))
    one, every = dc.reflection(axial), dc.reflection(whole)
    assert one.ok and every.ok
    beta_d = float(one.reflected.beta_d[0])
    fitted = fitted_reflection(axial, beta_d, sites=16000)  # The mode is 0.011 off the light line.
    np.testing.assert_allclose(one.power[0, 0], fitted, atol=1e-8)
    degenerate = np.abs(every.reflected.beta_d - beta_d) < 1e-9
    assert degenerate.sum() == 2
    back = np.abs(every.incident.beta_d + beta_d) < 1e-9
    np.testing.assert_allclose(every.power[degenerate][:, back].sum(0), one.power[0, 0], atol=1e-9)


def test_a_chiral_particle_needs_an_order_and_not_a_polarization():
    sphere = treams.TMatrix.sphere(2, 1.0, 0.8, [(12.0, 1.0, 0.3), 1.0]).changepoltype("parity")
    chain = dc.Chain(dc.TMatrix(np.asarray(sphere)), 1.8)
    with pytest.raises(ValueError, match="m=1 and m=-1"):
        dc.reflection(chain)


@slow
@pytest.mark.exhaustive
def test_a_mode_is_followed_through_a_band_with_its_group_velocity():
    wavelengths = np.linspace(1540.0, 1640.0, 6)

    def chain_at(wavelength):
        k = 2 * jnp.pi / wavelength
        return dc.Chain(dc.TMatrix.sphere(k * 207, 3.48, 2), k * 450)

    band = dc.bands(chain_at, wavelengths)
    followed = dc.follow_mode(chain_at(wavelengths), band.beta_d[0, 0])
    np.testing.assert_allclose(followed.beta_d, band.beta_d[:, 0], rtol=0, atol=1e-11)
    # On the dispersion curve, the determinant does not change.
    step, kd, beta_d = 1e-5, band.kd[2], band.beta_d[2, 0]
    moves = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) * step
    values = dc.determinant(chain_at(2 * np.pi * 450 / (kd + moves[:, 0])), beta_d + moves[:, 1])
    velocity = -(values[2] - values[3]) / (values[0] - values[1])
    np.testing.assert_allclose(band.group_velocity[2, 0], velocity, rtol=1e-6)


@slow
def test_the_gradient_of_a_reflection():
    def power(step):
        chain = silicon(3, 200 + step, 450 - step, 3.48 + 0.001j * step)
        end = dc.TMatrix.sphere(K * (180 + jnp.array([3 * step])), 3.48, 2)
        result = dc.reflection(chain, end, gaps=jnp.array([1 + 0.01 * step]))
        return result.power[0, 0] + result.amplitude[0, 0].imag

    both = jax.jit(jax.value_and_grad(power))
    expected = central_difference(lambda step: both(step)[0], 1.0, 1e-2)
    np.testing.assert_allclose(both(1.0)[1], expected, rtol=1e-7)
    assert_lowers_for_cuda(jax.grad(power), 1.0)
