import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import REFERENCE, exact_sums

import diffchain as dc


def sums(kd, beta_d):
    result = dc.lattice_sums(kd, beta_d)
    return np.array([result.transverse, result.longitudinal, result.coupling])


def worst_error(kd, beta_d):
    """The largest error against mpmath, over the largest term."""
    with mpmath.workdps(25):
        exact = np.array([exact_sums(*v) for v in zip(kd.tolist(), beta_d.tolist(), strict=True)])
    exact = exact.astype(complex).T
    return (np.abs(sums(kd, beta_d) - exact[:3]) / exact[3].real).max()


def random_points(count):
    rng = np.random.default_rng(1)
    kd = 10 ** rng.uniform(-2, 1, count)
    beside_light_line = kd * (1 + rng.normal(size=count) * 10 ** rng.uniform(-6, -1, count))
    return rng, kd, np.where(rng.random(count) < 0.3, beside_light_line, rng.uniform(-9, 9, count))


@pytest.mark.parametrize(
    "entry", REFERENCE["lattice_sums"], ids=lambda e: f"{e['kd']},{e['beta_d']}"
)
def test_reference_values(entry):
    arguments = (complex(v) if isinstance(v, str) else v for v in (entry["kd"], entry["beta_d"]))
    exact = np.array([complex(entry[name]) for name in ("A_T", "A_L", "B")])
    assert np.abs(sums(*arguments) - exact).max() < 1e-12 * np.abs(exact).max()


def test_real_arguments_against_mpmath():
    assert worst_error(*random_points(60)[1:]) < 1e-14


def test_complex_arguments_against_mpmath():
    rng, kd, beta_d = random_points(60)
    height = rng.normal(size=60) * 10 ** rng.uniform(-6, 1, 60)
    assert worst_error(kd * (1 + 0.1j * rng.normal(size=60)), beta_d + 1j * height) < 1e-13


def test_float32_holds_five_digits():
    rng, kd, beta_d = random_points(60)
    kd, beta_d = kd.astype(np.float32), beta_d.astype(np.float32)
    assert dc.lattice_sums(kd, beta_d).coupling.dtype == jnp.complex64
    assert worst_error(kd, beta_d) < 2e-6
    assert worst_error(kd, (beta_d + 1j * rng.normal(size=60)).astype(np.complex64)) < 1e-5


@pytest.mark.parametrize("beta_d", [0.0, 1e-8, 1e-100])
def test_smooth_through_the_zone_centre_at_complex_kd(beta_d):
    entry = REFERENCE["lattice_sums"][-1]
    exact = [complex(entry["A_T"]), complex(entry["A_L"]), complex(entry["B"]) * 1e100 * beta_d]
    np.testing.assert_allclose(sums(3.4 + 0.255j, beta_d), exact, atol=1e-14, rtol=0)


@given(st.floats(0.02, 9), st.floats(-3.1, 3.1), st.floats(-3, 3), st.integers(-3, 3))
def test_periodic_with_even_and_odd_parts(kd, real, imag, turns):
    assume(abs(np.cos(kd) - np.cos(real)) > 1e-4)
    for beta_d in (real, complex(real, imag)):
        value = sums(kd, beta_d)
        slack = 1e-9 * (np.abs(value).max() + 1)
        np.testing.assert_allclose(sums(kd, beta_d + 2 * np.pi * turns), value, atol=slack)
        np.testing.assert_allclose(sums(kd, -beta_d), value * [1, 1, -1], atol=1e-4 * slack)


@given(st.floats(0.02, 3.1), st.floats(0.001, 1))
def test_nothing_radiates_outside_the_light_cone(kd, share):
    value = sums(kd, kd + share * (np.pi - kd))
    np.testing.assert_allclose(value.imag, [-2 / 3, -2 / 3, 0], atol=1e-15)


@pytest.mark.parametrize("kind", [float, complex])
def test_only_the_transverse_sums_diverge_on_a_light_line(kind):
    with mpmath.workdps(40):
        along = complex(exact_sums(0.2, mpmath.mpf(0.2) + mpmath.mpf("1e-30"))[1])
    for beta_d, sign in ((0.2, 1), (-0.2, -1), (2 * np.pi - 0.2, -1)):
        transverse, longitudinal, coupling = sums(0.2, kind(beta_d))
        assert transverse.real == np.inf and coupling.real == sign * np.inf
        assert longitudinal == pytest.approx(along, rel=1e-13)


def test_kd_equal_to_pi_diverges_only_at_the_zone_edge():
    np.testing.assert_allclose(sums(np.pi, 1.0), np.array(exact_sums(np.pi, 1)[:3], complex), 1e-13)
    transverse, longitudinal, coupling = sums(np.pi, np.pi)
    assert np.isinf(transverse) and np.isfinite(longitudinal) and abs(coupling.real) < 1e-14


@pytest.mark.parametrize("height", [None, 0.3])
def test_gradient_and_hessian_against_mpmath(height):
    weights = (1, 0.3 + 0.5j, -2j)

    def mix(values):
        return sum(w * v for w, v in zip(weights, values, strict=False)).real

    def ours(point):
        beta_d = point[1] if height is None else point[1] + 1j * height
        return mix(jax.tree.leaves(dc.lattice_sums(point[0], beta_d)))

    def exact(kd, beta_d):
        return mix(exact_sums(kd, beta_d + 1j * (height or 0)))

    derivatives = jax.jit(lambda point: (jax.grad(ours)(point), jax.hessian(ours)(point)))
    for point in ((0.7, 1.9), (1.3, 0.0)):
        gradient, hessian = derivatives(np.array(point))
        orders = [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        with mpmath.workdps(30):
            expected = [float(mpmath.diff(exact, point, n, h=1e-7, addprec=0)) for n in orders]
        np.testing.assert_allclose([*gradient, *hessian[np.triu_indices(2)]], expected, 1e-9, 1e-9)


def test_integers_lists_and_broadcasting():
    grid = sums([[1], [2]], np.array([0, 3, 5]))
    assert grid.shape == (3, 2, 3)
    np.testing.assert_allclose(grid[:, 1, 1], sums(jnp.array(2.0), jnp.array(3.0)), rtol=1e-14)


@pytest.mark.parametrize("kd", [0, -0.2, np.nan])
def test_kd_must_be_positive(kd):
    with pytest.raises(ValueError, match="`kd` must be positive"):
        dc.lattice_sums(kd, 1.0)
    assert np.isnan(jax.jit(dc.lattice_sums)(float(kd), 1.0).transverse)
