import flint
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import diffchain as dc
from diffchain.special.clausen import polylogs_on_circle
from diffchain.special.polylogarithm import log_of_negative, polylogs_of_exp


def plane():
    """Points at every scale, crowded where the method changes: near |z| = 1 and z = 1."""
    rng = np.random.default_rng(0)
    radii = np.concatenate([rng.uniform(-30, 30, 150), rng.uniform(-1.5, 1.5, 250), np.zeros(50)])
    near_one = 1 + 10 ** rng.uniform(-12, 0, 100) * np.exp(2j * np.pi * rng.random(100))
    return np.concatenate([np.exp(radii + 2j * np.pi * rng.random(radii.size)), near_one])


@pytest.mark.parametrize(
    "s", [0, 1, 2, 3, 25, *(pytest.param(s, marks=pytest.mark.slow) for s in (8, 32))]
)
def test_agrees_with_ball_arithmetic(s):
    z = plane()[:: 1 if s < 4 else 7]
    with flint.ctx.workprec(200 + 20 * s):
        exact = np.array([complex(flint.acb(v).polylog(s)) for v in z])
    # Within rounding of the unit circle, z counts as on it.
    off_circle = np.abs(np.abs(z) - 1) > 1e-15
    tolerance = np.where(off_circle, 0, 4e-16 / np.abs(1 - z)) + (1e-14 if s < 4 else 1e-13)
    assert (np.abs(dc.polylog(s, z) - exact) <= tolerance * np.abs(exact)).all()


def test_a_tiny_angle_on_the_unit_circle():
    value = dc.polylog(1, np.exp(1e-8j))
    # Li₁(exp iφ) = −log(2·sin(φ/2)) + i(π − φ)/2.
    assert value == pytest.approx(18.4206807439524 + 1.5707963217949j, abs=1e-12)


def test_the_two_sides_of_the_cut_and_the_cut_itself():
    # Li₂(2 ± i0) = π²/4 ± iπ·log 2.
    above, below = 2.46740110027 + 2.17758609030j, 2.46740110027 - 2.17758609030j
    values = dc.polylog(2, [2 + 1e-10j, 2 - 1e-10j, 2, complex(2, -0.0)])
    np.testing.assert_allclose(values, [above, below, below, below], atol=1e-9)


def test_special_points():
    np.testing.assert_allclose(
        dc.polylog(2, [0, 1, -1, 0j]), np.pi**2 / np.array([np.inf, 6, -12, np.inf])
    )
    assert np.isinf(dc.polylog(0, 1)) and np.isinf(dc.polylog(1, 1))
    assert dc.polylog(3, 1) == pytest.approx(float(mpmath.zeta(3)), rel=1e-15)


def test_first_and_second_derivatives_lower_the_order():
    def both(z):
        slope = jax.grad(lambda z: dc.polylog(3, z), holomorphic=True)
        return slope(z), jax.jacfwd(slope, holomorphic=True)(z)

    z = np.array([0.3 + 0.1j, np.exp(0.4j), -40 + 3j, 1.02 - 0.01j, 2e-3, 0])
    first, second = jax.jit(jax.vmap(both))(z)
    li_1, li_2 = (np.array([complex(mpmath.polylog(s, v)) for v in z[:-1]]) for s in (1, 2))
    # At z = 0 the derivatives are those of the series z + z²/8 + …
    np.testing.assert_allclose(first, [*(li_2 / z[:-1]), 1], rtol=1e-13)
    np.testing.assert_allclose(second, [*((li_1 - li_2) / z[:-1] ** 2), 0.25], rtol=1e-10)


@pytest.mark.parametrize("s", [-1, 33, 1.5, "2"])
def test_an_order_out_of_range_is_refused(s):
    with pytest.raises(ValueError, match="`s` must be"):
        dc.polylog(s, 0.5)


def exact_orders(mu, orders):
    with flint.ctx.workprec(300):
        return np.array([[complex(flint.acb(v).exp().polylog(s)) for v in mu] for s in orders])


def with_two_derivatives(function, x):
    def slope(x):
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, first), (_, second) = jax.jit(lambda x: jax.jvp(slope, (x,), (jnp.ones_like(x),)))(x)
    return np.stack([value, first, second])


def test_all_orders_at_once_with_two_derivatives():
    mu = np.array([0.01j, 0.3 - 3.1j, -1.24 + 3j, -1.26 + 3j, 1.26 - 1j, 9 + 0.1j, -40 + 1j])
    values = with_two_derivatives(lambda mu: polylogs_of_exp(mu, log_of_negative(mu), 25), mu)
    exact = exact_orders(mu, range(-2, 26))
    np.testing.assert_allclose(values, [exact[2:], exact[1:-1], exact[:-2]], rtol=1e-11)
    np.testing.assert_allclose(values[0], exact[2:], rtol=1e-13)


def test_an_offset_below_any_float_leaves_the_gradient_finite():
    def first(log):
        return polylogs_of_exp(-jnp.exp(log + 0j), log + 0j)[1:].real.sum()

    value, slope = jax.jit(jax.value_and_grad(first))(-2000.0)
    # Li₁ tends to −log(−μ), and Li₂ and Li₃ to ζ(2) and ζ(3).
    assert (value, slope) == pytest.approx((2000 + float(mpmath.zeta(2) + mpmath.zeta(3)), -1))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-14), ("f4", 3e-6)])
def test_on_the_circle_with_two_derivatives(dtype, tolerance):
    angle = np.append(np.linspace(-3.1415926, 3.1415926, 40), [1e-9, -1e-4]).astype(dtype)
    values = with_two_derivatives(lambda a: polylogs_on_circle(a, jnp.log(abs(a)), 25), angle)
    assert values.real.dtype == dtype
    exact = exact_orders(1j * angle.astype(float), range(-1, 26))
    np.testing.assert_allclose(values[0], exact[2:], rtol=tolerance)
    np.testing.assert_allclose(values[1:], [1j * exact[1:-1], -exact[:-2]], rtol=1e3 * tolerance)


def test_on_the_circle_at_one():
    values = polylogs_on_circle(jnp.array([0.0, -0.0]), jnp.array([-np.inf, -2000]), 3)
    zetas = [[float(mpmath.zeta(s))] * 2 for s in (2, 3)]
    np.testing.assert_allclose(values, [[np.inf, 2000 - 0.5j * np.pi], *zetas], atol=1e-15)
