"""Spheres against miepython, treams and Mie's formulas in 60 digits."""

import jax
import miepython
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, treams

import diffchain as dc

SIZES = np.geomspace(1e-3, 10, 41)
# Dielectrics, silicon in the visible, then gold and silver near 500, 800 and 1550 nm and a metal
# in the far infrared.
INDICES = [1.05, 1.5, 3.48, 0.75, 4.3 + 0.07j, 0.97 + 1.87j, 0.15 + 4.9j, 0.5 + 10.7j, 12 + 55j]


def coefficients(particle):
    """Mie's (a₁, b₁)."""
    return np.asarray(particle.polarizability) * -2j / 3


def exact(sizes, permittivities, permeabilities):
    """(a₁, b₁) of a layered sphere, by matching Riccati-Bessel functions at each interface."""

    def waves(z):
        sin, cos = mpmath.sin(z), mpmath.cos(z)
        psi, chi = sin / z - cos, cos / z + sin
        return psi, chi, sin - psi / z, cos - chi / z

    result = []
    with mpmath.workdps(60 + int(abs(np.sqrt(np.array(permittivities) + 0j)).max() * sizes[-1])):
        eps, mu = ([*map(mpmath.mpc, values), 1] for values in (permittivities, permeabilities))
        index = [mpmath.sqrt(e * m) for e, m in zip(eps, mu, strict=True)]
        for material in (eps, mu):
            share = 0  # The radial function is ψ + share · χ.
            for i, size in enumerate(map(mpmath.mpf, sizes)):
                psi, chi, d_psi, d_chi = waves(index[i] * size)
                ratio = (d_psi + share * d_chi) / (psi + share * chi)
                ratio *= index[i] * material[i + 1] / (index[i + 1] * material[i])
                psi, chi, d_psi, d_chi = waves(index[i + 1] * size)
                share = (ratio * psi - d_psi) / (d_chi - ratio * chi)
            result.append(complex(share / (share + 1j)))
    return result


def by_treams(sizes, permittivities, permeabilities):
    layers = np.array([*permittivities, 1], complex), np.array([*permeabilities, 1], complex)
    helical = treams.coeffs.mie(1, np.array(sizes), *layers, np.zeros(len(sizes) + 1))
    return -helical[0, 0] - helical[0, 1], -helical[0, 0] + helical[0, 1]


def assert_close(particle, expected, of_larger=False):
    expected = np.array(expected)
    scale = np.abs(expected).max(-1, keepdims=True) if of_larger else np.abs(expected)
    assert np.max(np.abs(coefficients(particle) - expected) / scale) < 1e-10


@pytest.mark.parametrize("index", INDICES)
def test_sphere(index):
    particle = dc.Particle.sphere(SIZES, index)
    assert_close(particle, [exact([x], [index**2], [1]) for x in SIZES])
    # Both peers lose digits in the b₁ of a small sphere, which is size² below its a₁.
    if abs(index) < 50:  # Beyond that, treams overflows.
        assert_close(particle, [by_treams([x], [index**2], [1]) for x in SIZES], of_larger=True)
    peer = [np.ravel(miepython.coefficients(np.conj(index), x, n_pole=1)) for x in SIZES]
    assert_close(particle, peer, of_larger=True)


@pytest.mark.parametrize(
    ("eps", "mu"),
    [(4.0, 4.0), (12.0, 0.5), (-5.0, 2.0), (-3.0, -1.5), (-9 + 1j, 2), (-9 + 1j, 2 + 1j)],
)
def test_magnetodielectric_sphere(eps, mu):
    particle = dc.Particle.magnetodielectric_sphere(SIZES, eps, mu)
    assert_close(particle, [exact([x], [eps], [mu]) for x in SIZES])
    if np.angle(eps) + np.angle(mu) <= np.pi:  # Beyond that, treams takes the wrong root of εμ.
        assert_close(particle, [by_treams([x], [eps], [mu]) for x in SIZES], of_larger=True)
    assert np.iscomplexobj(particle.inv_alpha_e) == isinstance(eps, complex)


@pytest.mark.parametrize("fraction", [0.01, 0.6, 0.98])
@pytest.mark.parametrize(
    ("core", "shell"),
    [(1.45, 3.48), (1.45 + 0j, 0.15 + 4.9j), (0.5 + 10.7j, 3.48 + 0j), (3.48 + 0j, 12 + 55j)],
)
def test_core_shell(core, shell, fraction):
    particle = dc.Particle.core_shell(fraction * SIZES, SIZES, core, shell)
    layers = [core**2, shell**2], [1, 1]
    assert_close(particle, [exact([fraction * x, x], *layers) for x in SIZES])
    if shell.imag == 0:  # In a thick metal shell treams cancels growing exponentials.
        peer = [by_treams([fraction * x, x], *layers) for x in SIZES]
        assert_close(particle, peer, of_larger=True)


def test_core_that_vanishes_or_fills_the_sphere():
    for core_size, index in ((0 * SIZES, 3.48), (SIZES, 1.45)):
        particle = dc.Particle.core_shell(core_size, SIZES, 1.45, 3.48)
        assert_close(particle, [exact([x], [index**2], [1]) for x in SIZES])


def test_known_sphere():
    # (a₁, b₁) from mpmath, by `exact`.
    expected = [0.26672849 - 0.44224925j, 0.58561701 + 0.49261519j]
    np.testing.assert_allclose(coefficients(dc.Particle.sphere(0.9, 3.5)), expected, atol=1e-8)


def test_silicon_spheres():
    silicon = REFERENCE["silicon_chain"]
    for case in silicon["radii"]:
        particle = dc.Host().sphere(case["radius_nm"], 1550, 3.48)
        expected = case["inv_alpha_e"], case["inv_alpha_m"]
        np.testing.assert_allclose(particle.inv_alpha, expected, rtol=1e-12)
    balanced = dc.Host().sphere(silicon["zero_reflection_radius_nm"], 1550, 3.48)
    assert balanced.inv_alpha_e == pytest.approx(float(balanced.inv_alpha_m), rel=1e-11)


def test_zero_permittivity_has_the_static_limit():
    particle = dc.Particle.magnetodielectric_sphere(SIZES, 0.0, 1.0)
    # The static a_e is (ε + 2)/((ε − 1)·size³).
    assert particle.inv_alpha_e[0] == pytest.approx(-2 / SIZES[0] ** 3, rel=1e-5)


@pytest.mark.parametrize(("size", "index"), [(0.0, 3.5), (0.9, 1.0)])
def test_sphere_that_does_not_scatter(size, index):
    def strength(size, index):
        return dc.Particle.sphere(size, index).polarizability.real.sum()

    value, gradient = jax.value_and_grad(strength, (0, 1))(size, index)
    assert abs(value) < 1e-15
    assert np.isfinite(gradient).all()


def test_float32_stays_float32():
    particle = dc.Particle.sphere(SIZES.astype("f4"), np.float32(1.5))
    assert particle.inv_alpha_e.dtype == np.float32
    expected = [exact([x], [2.25], [1]) for x in SIZES]
    np.testing.assert_allclose(coefficients(particle), expected, rtol=1e-4)


passive = st.builds(complex, st.floats(-50, 50), st.floats(0, 20))


@given(passive, passive)
def test_passive_materials_make_passive_spheres_and_duality_swaps_the_dipoles(eps, mu):
    values = coefficients(dc.Particle.magnetodielectric_sphere(SIZES, eps, mu))
    assert np.all(values.real - np.abs(values) ** 2 >= -1e-12 * np.abs(values))
    dual = coefficients(dc.Particle.magnetodielectric_sphere(SIZES, mu, eps))
    np.testing.assert_allclose(dual[:, ::-1], values, rtol=1e-9, atol=1e-14)
