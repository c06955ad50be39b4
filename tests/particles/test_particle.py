import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import treams

import diffchain as dc


def test_imbalance_and_both_normalizations():
    np.testing.assert_array_equal(dc.Particle.imbalanced(-300, 60).inv_alpha, [-300, -240])
    np.testing.assert_allclose(dc.Particle.imbalanced(-300, 60, "6pi").inv_alpha, [-200, -160])


def test_ints_lists_and_numpy_arrays():
    expected = dc.Particle.sphere(jnp.array([1.0, 2.0]), jnp.array(3.0)).inv_alpha
    for sizes in ([1, 2], (1, 2.0), np.array([1, 2])):
        np.testing.assert_array_equal(dc.Particle.sphere(sizes, 3).inv_alpha, expected)
    assert dc.Particle([[1], [2]], [1, 2, 3]).shape == (2, 3)
    assert dc.Particle(1, 2).inv_alpha.dtype == np.float64


def test_lossless_particle_scatters_what_it_extinguishes():
    alpha = np.asarray(dc.Particle(-3.0, 0.5).polarizability)
    np.testing.assert_allclose(alpha.imag, 2 / 3 * np.abs(alpha) ** 2)


def test_loss_of_two_thirds_absorbs_as_much_as_it_scatters():
    alpha = np.asarray(dc.Particle(-3.0, 0.5).with_loss(2 / 3, 0).polarizability)
    np.testing.assert_allclose(alpha.imag / (2 / 3 * np.abs(alpha) ** 2), [2, 1])


def test_purely_electric_particle():
    def alpha(a):
        return dc.Particle.imbalanced(a - 0.5j, np.inf, "6pi").with_loss(0.1).polarizability

    expected = 1 / (2 - 1.1j)  # 1/(a − 2i/3), with a = (3 − 0.5i)/1.5 − 0.1i.
    np.testing.assert_allclose(alpha(3.0), [expected, 0])
    slope = jax.grad(lambda a: alpha(a).real.sum())(3.0)
    assert slope == pytest.approx(-(expected**2).real / 1.5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dc.Particle.sphere(0.9, 1.41 - 0.008j),
        lambda: dc.Host(1.2).sphere(1, 1000, 1.41 - 0.008j),
        lambda: dc.Particle(1 + 0.1j, 1),
        lambda: dc.TensorParticle.ellipsoid([0.1, 0.1, 0.2], (1.41 - 0.008j) ** 2),
        lambda: dc.TensorParticle.ellipsoid([1e-3, 1e-3, 2e-3], (1.41 - 0.008j) ** 2),
    ],
)
@pytest.mark.unwrapped
def test_other_time_convention_warns_at_the_callers_line(build):
    with pytest.warns(dc.GainWarning, match=r"write 1\.41 \+ 0\.008j") as caught:
        build()
    assert caught[0].filename == __file__


def test_loss_and_rounding_do_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sizes = np.geomspace(1e-3, 10, 41)
        for index in (1.41 + 0.008j, 3.48 + 0j, 4j):
            assert dc.Particle.sphere(sizes, index).shape == (41,)
            assert dc.Particle.core_shell(sizes * 0.7, sizes, 1.5 + 0j, index).shape == (41,)


def test_lorentz_line():
    omega, centre, strength, damping = 1.9, 2.0, 0.03, 0.01
    particle = dc.Particle.lorentz(omega, magnetic=dc.Resonance(centre, strength, damping))
    static = strength / centre**3  # With c = 1, k is ω.
    alpha = static * centre**2 / (centre**2 - omega**2 - 1j * damping * omega)
    assert particle.inv_alpha_m == pytest.approx(1 / (omega**3 * alpha))
    assert particle.polarizability[0] == 0


def test_lorentz_quality_factor():
    line, quality = dc.Resonance(1.0, 1e-4), 1.5e4  # Q = 3/(2·strength).
    half_power = dc.Particle.lorentz(1 + 0.5 / quality, electric=line).polarizability[0]
    # A lossless dipole peaks at 3/2.
    assert abs(half_power / 1.5) ** 2 == pytest.approx(0.5, rel=1e-3)


def test_drude_sphere_is_the_small_limit_of_mie():
    eps = 4 - 9.0**2 / (2.5 * (2.5 + 0.07j))
    expected = -treams.TMatrix.sphere(1, 1.0, 1e-3, [eps, 1], poltype="parity")[0, 0]
    particle = dc.Particle.drude(1e-3, 2.5, 9.0, 0.07, background=4)
    assert particle.polarizability[0] * -2j / 3 == pytest.approx(complex(expected), rel=1e-5, abs=0)


def test_drude_sphere_at_resonance_and_where_it_matches_the_host():
    # At ω = ω_p/√3, ε = −2 and a = 0, which leaves 1/(−2i/3).
    assert dc.Particle.drude(0.1, 1.0, np.sqrt(3)).polarizability[0] == pytest.approx(1.5j)
    assert dc.Particle.drude(0.1, 1.0, 1.0, 0.0, background=2).polarizability[0] == 0


def test_host_against_treams():
    host, k0 = dc.Host(1.33), 2 * np.pi / 900
    cases = [
        (host.sphere(120, 900, 3.6), [120], [3.6**2]),
        (host.magnetodielectric_sphere(120, 900, 6.0, 2.0), [120], [(6.0, 2.0)]),
        (host.core_shell(50, 120, 900, 1.45, 3.6), [50, 120], [1.45**2, 3.6**2]),
    ]
    for particle, radii, materials in cases:
        t = treams.TMatrix.sphere(1, k0, radii, [*materials, 1.33**2], poltype="parity")
        np.testing.assert_allclose(
            particle.polarizability * 2j / 3, np.array(t).diagonal()[:2], rtol=1e-10
        )
    assert host.kd(300, 900) == pytest.approx(1.33 * k0 * 300)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dc.Particle(np.nan, 1), "`inv_alpha_e` is NaN"),
        (lambda: dc.Particle("big", 1), "`inv_alpha_e` must be a number"),
        (lambda: dc.Particle(1, None), "`inv_alpha_m` must be a number"),
        (lambda: dc.Particle([1, 2], [1, 2, 3]), r"`inv_alpha_m` has shape \(3,\)"),
        (lambda: dc.Particle.imbalanced(1, normalization="6π"), '"4pi" or "6pi"'),
        (lambda: dc.Particle.sphere(-1, 2), "`size_parameter` must be finite and not negative"),
        (
            lambda: dc.Chain(dc.Particle.sphere(2 + 0.1j, 1), 5),
            "`size_parameter` of `particle` must be real",
        ),
        (lambda: dc.Particle.sphere(1, -2), "magnetodielectric_sphere"),
        (lambda: dc.Particle.sphere(1, np.inf), "`refractive_index` must be finite"),
        (lambda: dc.Particle.core_shell(2, 1, 2, 3), "core is larger"),
        (lambda: dc.Particle.lorentz(1), "Give a Resonance"),
        (lambda: dc.Particle.lorentz(1, electric=(1, 2)), "`electric` must be Resonance"),
        (lambda: dc.Particle.lorentz(1, electric=dc.Resonance(1, 0)), "`electric.strength`"),
        (lambda: dc.Particle.drude(0.1, 1, 2, -0.1), "`damping`"),
        (lambda: dc.Particle(1, 1).with_loss(-1), "`loss`"),
        (lambda: dc.Host(1.5 + 0.1j), "lossless=True"),
        (lambda: dc.Host().sphere(100, 0, 2), "`wavelength` must be positive"),
        (lambda: dc.Chain(dc.Particle.sphere(0.9, 3.5), 1.7), "overlap"),
    ],
)
def test_bad_arguments_are_named(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()
