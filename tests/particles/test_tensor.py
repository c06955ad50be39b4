import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.special import elliprd

import diffchain as dc


def hermitian(seed):
    matrix = np.random.default_rng(seed).normal(size=(6, 6, 2)) @ [1, 1j]
    return matrix + matrix.conj().T


def test_isotropic_tensor():
    tensor = dc.TensorParticle.isotropic(dc.Particle([1.0, 2.0], np.inf, size_parameter=0.3))
    assert (tensor.shape, tensor.size_parameter) == ((2,), 0.3)
    np.testing.assert_allclose(tensor.polarizability[1], np.diag([1, 1, 1, 0, 0, 0]) / (2 - 2j / 3))


def test_infinite_diagonal_switches_a_component_off():
    matrix = hermitian(0)
    expected = np.pad(np.linalg.inv(matrix[:5, :5] - 2j / 3 * np.eye(5)), (0, 1))
    matrix[5, 5] = np.inf
    np.testing.assert_allclose(dc.TensorParticle.from_inv_alpha(matrix).polarizability, expected)


@given(st.integers(0, 10**6))
def test_lossless_tensor_has_a_unitary_scattering_matrix_in_any_orientation(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("error", dc.GainWarning)
        particle = dc.TensorParticle.from_inv_alpha(hermitian(seed))
        particle = particle.rotated(Rotation.random(rng=seed))
    scattering = np.eye(6) + 4j / 3 * np.asarray(particle.polarizability)
    np.testing.assert_allclose(scattering @ scattering.conj().T, np.eye(6), atol=1e-13)


def test_mirror_image_has_the_other_chirality():
    def chiral(kappa):
        return dc.TensorParticle.from_inv_alpha(
            np.kron([[2, 1j * kappa], [-1j * kappa, 3]], np.eye(3))
        )

    mirrored = chiral(0.5).rotated(np.diag([1, -1, 1]))
    np.testing.assert_allclose(mirrored.polarizability, chiral(-0.5).polarizability, atol=1e-15)


@given(st.tuples(*[st.floats(-6, -1)] * 3))
def test_ellipsoid_against_scipys_elliptic_integral(exponents):
    axes = 10.0 ** np.array(exponents)
    factors = axes.prod() / 3 * elliprd(np.roll(axes, 1) ** 2, np.roll(axes, 2) ** 2, axes**2)
    static = np.concatenate([axes.prod() / 3 / (1 / (m - 1) + factors) for m in (-9 + 1j, 2)])
    particle = dc.TensorParticle.ellipsoid(axes, -9 + 1j, 2)
    np.testing.assert_allclose(particle.polarizability, np.diag(1 / (1 / static - 2j / 3)), 1e-11)


def test_small_round_ellipsoid_is_a_mie_sphere():
    expected = dc.TensorParticle.isotropic(dc.Particle.magnetodielectric_sphere(1e-3, -9 + 1j, 2))
    particle = dc.TensorParticle.ellipsoid([1e-3] * 3, -9 + 1j, 2)
    np.testing.assert_allclose(particle.polarizability, expected.polarizability, rtol=1e-5)


def test_rotation_takes_the_long_axis_along():
    turn = Rotation.from_euler("y", [[30], [90]], degrees=True)
    rods = dc.TensorParticle.ellipsoid([0.1, 0.1, 0.3], 9, rotation=turn)
    strongest = np.linalg.svd(np.asarray(rods.polarizability[0]))[0][:3, 0]
    np.testing.assert_allclose(strongest / strongest[2], [np.tan(np.pi / 6), 0, 1], atol=1e-12)
    assert rods.size_parameter[1] == pytest.approx(0.1)  # A short semi-axis now lies along z.


def test_host_scales_an_ellipsoid():
    particle = dc.Host(1.5).ellipsoid([10, 20, 30], [800, 900], 9.0)
    # k = 2π·1.5/900, and ε = 9/1.5² relative to the host.
    expected = dc.TensorParticle.ellipsoid(np.array([10, 20, 30]) * 3 * np.pi / 900, 4.0)
    np.testing.assert_allclose(particle.polarizability[1], expected.polarizability)


def test_polarizability_without_radiation_damping_warns():
    with pytest.warns(dc.GainWarning, match="radiation damping"):
        dc.TensorParticle(0.1 * np.eye(6))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dc.TensorParticle(np.eye(3)), r"\[\.\.\., 6, 6\], not \(3, 3\)"),
        (lambda: dc.TensorParticle(np.full((6, 6), np.nan)), "must be finite"),
        (lambda: dc.TensorParticle.from_inv_alpha(np.full((6, 6), np.inf)), "only on its diagonal"),
        (lambda: dc.TensorParticle.isotropic(1.0), "must be a Particle"),
        (lambda: dc.TensorParticle.ellipsoid([1, 2], 4), r"`semi_axes` must have shape"),
        (lambda: dc.Host().ellipsoid(10, 900, 4), r"`semi_axes` must have shape"),
        (lambda: dc.TensorParticle.ellipsoid([1, 2, 0], 4), "`semi_axes` must be positive"),
        (lambda: dc.TensorParticle(np.zeros((6, 6))).rotated(2 * np.eye(3)), "orthogonal"),
    ],
)
def test_bad_arguments_are_named(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()
