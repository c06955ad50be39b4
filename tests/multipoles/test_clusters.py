"""Finite chains and clusters of multipoles, their sources and their fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import K, dimer, scattered_by_treams, silicon
from support import assert_lowers_for_cuda, central_difference

import diffchain as dc

CHAIN = silicon(3)
KD = float(CHAIN.kd)
POINTS = np.array([[0.7, 0.2, 1.3], [0, 0, -1.1], [-3.0, 4.0, 9.0]])
WAVE = 0.6, 0.9, (0.3 - 0.5j, 1.0)


def lit(chain, positions, **options):
    drive = dc.plane_wave(chain, positions, *WAVE[:2], amplitudes=WAVE[2])
    return drive, dc.finite_response(chain, drive, positions, **options)


def assert_fields_match_treams(chain, positions, solved):
    centres = np.pad(positions[:, None], ((0, 0), (2, 0))) if positions.ndim == 1 else positions
    matrices = np.broadcast_to(chain.particle.matrix, (len(centres), 30, 30))
    theirs = scattered_by_treams(matrices, KD * centres, *WAVE)
    ours = dc.near_field(chain, solved.dipoles, POINTS, positions=positions)
    np.testing.assert_allclose(ours.electric, theirs.efield(KD * POINTS), rtol=0, atol=1e-10)
    np.testing.assert_allclose(ours.magnetic, theirs.hfield(KD * POINTS), rtol=0, atol=1e-10)
    return theirs


def test_eight_spheres_have_the_known_cross_section():
    drive = dc.plane_wave(CHAIN, range(8), 0.6, amplitudes=(0, 1))
    dipoles = dc.finite_response(CHAIN, drive).dipoles
    power = dc.finite_power(CHAIN, drive, dipoles)
    # The cross section is from treams.
    np.testing.assert_allclose(4 * np.pi * power.delivered, 122.089608824, rtol=1e-10)
    np.testing.assert_allclose(4 * np.pi * power.radiated, 122.089608824, rtol=1e-10)
    assert power.absorbed == 0


def test_the_field_of_a_chain_against_treams():
    positions = np.arange(8.0)
    _, solved = lit(CHAIN, positions)
    theirs = assert_fields_match_treams(CHAIN, positions, solved)
    # The manual's conversion to the coefficients of the outgoing waves.
    coefficients = 2j / 3 * -1j * np.sqrt(6 * np.pi) * np.ravel(solved.dipoles)
    np.testing.assert_allclose(coefficients, np.asarray(theirs), rtol=0, atol=1e-10)


def test_a_point_or_an_emitter_inside_a_sphere_is_refused():
    dipoles = lit(CHAIN, np.arange(8.0))[1].dipoles
    points = POINTS * [[0], [1], [1]] + [[0.3, 0, 2.2], [0, 0, 0], [0, 0, 0]]
    field = dc.near_field(CHAIN, dipoles, points, positions=np.arange(8.0))
    assert field.status.tolist() == [dc.Status.ON_PARTICLE, 0, 0]
    with pytest.raises(ValueError, match="inside a particle"):
        dc.dipole_source(CHAIN, range(8), points[0], np.ones(6))


def test_a_source_for_another_lmax_is_refused():
    with pytest.raises(ValueError, match="lmax=3"):
        dc.finite_response(CHAIN, dc.plane_wave(KD, range(8), 0.6))
    with pytest.raises(ValueError, match="lmax=3"):
        dc.finite_response(CHAIN, dc.point_source("electric", 0, 8))
    with pytest.raises(ValueError, match="not both"):
        dc.finite_response(CHAIN, np.ones((8, 6)), polarization="x", m=1)
    with pytest.raises(ValueError, match="degree 4"):
        dc.guided_modes(CHAIN, m=4)
    with pytest.raises(ValueError, match="overlap"):
        silicon(3, radius=230.0)
    with pytest.raises(ValueError, match="memory"):
        dc.finite_response(CHAIN, np.ones((20_000, 30)), solver="dense", max_memory=8e9)


@pytest.mark.slow
def test_a_lossy_cluster_of_mixed_particles_against_treams():
    gold = dc.TMatrix.sphere(0.6, 0.2 + 3.3j, 3).matrix
    matrices = np.stack([CHAIN.particle.matrix, dimer(3, 0.7), gold, dimer(3)])
    chain = dc.Chain(dc.TMatrix(matrices), KD)
    positions = np.array([[0, 0, 0], [0.9, -0.6, 0.1], [0, 0, 2.2], [-1.0, 0.5, 0.7]])
    drive, solved = lit(chain, positions)
    assert_fields_match_treams(chain, positions, solved)
    power = dc.finite_power(chain, drive, solved.dipoles, positions=positions, tolerance=1e-11)
    assert power.ok and power.absorbed > 1e-3 * power.delivered

    far = 1e7 * np.array([np.sin(2) * np.cos(1), np.sin(2) * np.sin(1), np.cos(2)])
    near = dc.near_field(chain, solved.dipoles, far, positions=positions).electric
    pattern = dc.far_field(chain, solved.dipoles, 2.0, 1.0, positions=positions).amplitude
    along_phi = near @ np.array([-np.sin(1), np.cos(1), 0]) * KD * 1e7 * np.exp(-1j * KD * 1e7)
    np.testing.assert_allclose(pattern[1], along_phi, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "krylov", "sweep"])
def test_each_solver_on_particles_that_are_round_about_the_axis(solver):
    matrices = np.tile(dimer(3), (25, 1, 1))
    matrices[3], matrices[11] = CHAIN.particle.matrix, 0
    chain = dc.Chain(dc.TMatrix(matrices), KD)
    assert chain.particle.symmetry == "axial"
    positions = 2 + np.cumsum(np.random.default_rng(0).uniform(1.0, 1.1, 25))
    solved = lit(chain, positions, solver=solver)[1]
    assert solved.ok and solved.residual < 1e-10
    assert_fields_match_treams(chain, positions, solved)


@pytest.mark.slow
def test_an_emitter_is_reciprocal_and_its_orders_add_up():
    def field_at(point, location, moment, **block):
        drive = dc.dipole_source(CHAIN, range(8), location, moment, **block)
        dipoles = dc.finite_response(CHAIN, drive, **block).dipoles
        return dc.near_field(CHAIN, dipoles, point, **block).electric

    first, second = np.array([0.3, 1, -0.4, 0, 0, 0]), np.array([1, 0.2j, 0.5, 0, 0, 0])
    there = field_at(POINTS[2], POINTS[0], first)
    back = field_at(POINTS[0], POINTS[2], second)
    np.testing.assert_allclose(there @ second[:3], back @ first[:3], rtol=1e-11)
    blocks = [{"polarization": p} for p in "xyz"] + [{"m": m} for m in (2, -2, 3, -3)]
    parts = [field_at(POINTS[2], POINTS[0], first, **block) for block in blocks]
    np.testing.assert_allclose(sum(parts), there, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "krylov", "sweep"])
@pytest.mark.exhaustive
def test_gradients_of_the_extinction(solver):
    def extinction(step):
        radii = (200 + step) * (1 - 0.1 * (jnp.arange(30) == 4))
        chain = dc.Chain(dc.TMatrix.sphere(K * radii, 3.48 + 0.01j * (2 + step), 2), KD + step / 99)
        positions = jnp.arange(30) + 0.01 * step * jnp.sin(jnp.arange(30))
        drive, solved = lit(chain, positions, solver=solver)
        return jnp.vdot(drive, solved.dipoles).imag

    both = jax.jit(jax.value_and_grad(extinction))
    expected = central_difference(lambda step: both(step)[0], 0.5, 1e-3)
    np.testing.assert_allclose(both(0.5)[1], expected, rtol=1e-7)
    assert_lowers_for_cuda(jax.grad(extinction), 0.5)
