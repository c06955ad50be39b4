import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import central_difference

import diffchain as dc

TEN = {"positions": range(10), "m": 0}
# From an independent NumPy code, whose resonances agree with treams to 1e-12.
BAND_EDGE = 2.051599925106 - 0.000484139744j


def longest(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


def spheres(lmax=4, radius=0.45, index=3.48):
    return lambda kd: dc.Chain(dc.TMatrix.sphere(radius * kd, index, lmax), kd)


def listed(result):
    assert result.ok, result.message
    assert result.found.sum() == result.count
    return np.asarray(result.frequency)[np.asarray(result.found)]


def mie_denominator(degree, magnetic, x, index):
    """Zero at a lone sphere's resonance."""

    def riccati(function, z):
        value, below = (mpmath.sqrt(z) * function(degree + s, z) for s in (0.5, -0.5))
        return value, below - degree * value / z

    (psi, psi_slope), (xi, xi_slope) = (
        riccati(mpmath.besselj, index * x),
        riccati(mpmath.hankel1, x),
    )
    return psi * xi_slope - (index if magnetic else 1 / index) * xi * psi_slope


def mie_pole(degree, magnetic, index, near):
    with mpmath.workdps(30):
        return complex(mpmath.findroot(lambda x: mie_denominator(degree, magnetic, x, index), near))


def test_the_known_resonance_is_found_from_any_disc_about_it():
    rng = np.random.default_rng(0)
    everything = listed(dc.resonances(spheres(), 2.0, 0.5, **TEN))
    # The count is a regression value.
    assert len(everything) == 14 and np.all(np.diff(everything.real) > 0)
    assert np.abs(everything - BAND_EDGE).min() < 1e-12
    for radius in [1e-7, *rng.uniform(0.01, 0.2, 4)]:
        centre = BAND_EDGE + 0.9 * radius * np.exp(2j * np.pi * rng.random())
        expected = everything[np.abs(everything - centre) < radius]
        found = listed(dc.resonances(spheres(), centre, radius, **TEN))
        np.testing.assert_allclose(found, expected, 1e-13)


@pytest.mark.parametrize("margin", [1e-7, -1e-7])
def test_a_root_on_the_rim_is_on_the_right_side_of_it(margin):
    result = dc.resonances(spheres(), BAND_EDGE + 0.01, 0.01 * (1 + margin), **TEN)
    assert len(listed(result)) == (margin > 0)
    # This Q is Re/(−2·Im) of BAND_EDGE.
    assert result.quality[0] == pytest.approx(2118.8096 * (margin > 0))


def test_a_disc_that_cannot_be_listed_says_so():
    crowded = dc.resonances(spheres(), 3.2, 0.7, **TEN)
    assert crowded.status == dc.Status.TOO_MANY and crowded.count > 16
    assert np.isnan(crowded.frequency).all() and not crowded.found.any()
    assert dc.resonances(spheres(), 1.0, 0.95, **TEN).status == dc.Status.BRANCH_POINT

    def partly_defined(kd):
        return spheres()(kd * jnp.where(kd.imag < -0.05, jnp.nan, 1))

    assert dc.resonances(partly_defined, 2.0, 0.1, **TEN).status == dc.Status.INVALID_INPUT
    # About the light line, and across the cut below it.
    for centre in (1.25, 1.2 - 0.5j):
        assert (
            dc.resonances(spheres(), centre, 0.1, beta_d=1.2, m=0).status == dc.Status.BRANCH_POINT
        )


def test_a_band_stops_radiating_where_symmetry_says():
    """At βd = 0 a mode that is odd in z cannot reach the one open cone."""
    result = dc.resonances(spheres(4, 0.4, 15**0.5), 3.6, 0.08, beta_d=0.0, m=0)
    assert np.isinf(result.quality).sum() == 1 and len(listed(result)) == 2
    odd = result.vector[result.quality.argmax()].reshape(4, 2)
    assert np.abs(odd[::2]).max() < 1e-12 < np.abs(odd[1::2]).max()


@longest
def test_the_gradient_is_that_of_the_root():
    def figures(t):
        stretched = {"positions": np.arange(10) * t**0.3, "m": 0}
        result = dc.resonances(spheres(4, 0.45 * t, 3.48), 2.05, 0.01, **stretched)
        return result.frequency[0].real + 1e-3 * result.quality[0] + result.vector[0, 3, 1].real

    assert jax.grad(figures)(1.0) == pytest.approx(central_difference(figures, 1.0, 1e-4), 1e-7)


@pytest.mark.parametrize(
    ("chain_at", "options", "error", "words"),
    [
        (spheres(), {"m": 0}, ValueError, "either `positions`"),
        (spheres(), TEN | {"beta_d": 1.0}, ValueError, "either `positions`"),
        (spheres(4, 0.55), TEN, ValueError, "overlap"),
        (spheres(), {"positions": np.eye(3), "m": 0}, ValueError, "three dimensions"),
        (spheres(), {"positions": 10}, ValueError, r"range\(N\)"),
        (lambda kd: spheres()(4 / kd), TEN, ValueError, "not a wavelength"),
        (lambda kd: spheres()(kd.conj()), TEN, ValueError, "analytic"),
        (lambda kd: kd, TEN, TypeError, "must return a Chain"),
    ],
)
def test_bad_arguments_are_named(chain_at, options, error, words):
    with pytest.raises(error, match=words):
        dc.resonances(chain_at, 2.0, 0.1, **options)


@pytest.mark.slow
def test_a_lone_sphere_rings_at_mie_s_poles_with_any_q():
    for index, centre, radius in [(3.48, 1.5, 1.0), (17.0, 0.41, 0.03)]:

        def chain_at(x, index=index):
            return dc.Chain(dc.TMatrix.sphere(x, index, 4), 3 * x)

        result = dc.resonances(chain_at, centre, radius, positions=[0.0], m=0)
        for frequency, quality, vector in zip(
            listed(result), result.quality, result.vector, strict=False
        ):
            degree, magnetic = divmod(int(np.abs(vector).argmax()) + 2, 2)
            exact = mie_pole(degree, magnetic, index, complex(frequency))
            assert abs(frequency - exact) <= max(result.error, 1e-15) * abs(exact)
            assert quality == pytest.approx(exact.real / (-2 * exact.imag), 1e-5)
    assert result.quality.max() > 1e8


@longest
@pytest.mark.parametrize(
    ("lmax", "count", "m", "expected"),
    [
        (1, 10, 0, 2.053975744982 - 0.000384972859j),
        (4, 20, 0, 2.056847655043 - 0.000067391039j),
        (4, 10, 1, 1.853707800236 - 0.013678249102j),
    ],
)
def test_the_other_known_resonances(lmax, count, m, expected):
    """These have the same source as BAND_EDGE."""
    found = listed(dc.resonances(spheres(lmax), expected.real, 0.03, positions=range(count), m=m))
    assert np.abs(found - expected).min() < 1e-12


@longest
def test_the_band_edge_s_q_grows_as_the_cube_of_the_length():
    def chain_at(kd):
        return dc.Chain(dc.Particle.sphere(0.45 * kd, 3.48), kd)

    edge = listed(dc.resonances(chain_at, 2.06, 0.02, beta_d=np.pi, m=0))[0].real
    best = [
        dc.resonances(chain_at, edge, 5 / count**2, positions=range(count), m=0).quality.max()
        for count in (80, 160)
    ]
    assert np.log2(best[1] / best[0]) == pytest.approx(3, abs=0.05)


@longest
def test_a_cluster_lists_each_order_and_each_of_a_degenerate_pair():
    z = np.array([0, 1.0, 2.1])
    tilted = np.outer(z, [0.48, 0.6, 0.64])
    whole = dc.resonances(spheres(2), 1.9 - 0.05j, 0.25, positions=tilted)
    apart = [listed(dc.resonances(spheres(2), 1.9 - 0.05j, 0.25, positions=z, m=m)) for m in (0, 1)]
    expected = np.sort_complex(np.concatenate([*apart, apart[1]]))
    np.testing.assert_allclose(listed(whole), expected, 1e-12)
    assert np.linalg.matrix_rank(whole.vector.reshape(16, -1), 1e-3) == len(expected) >= 9


@longest
def test_a_cell_of_two_has_the_folded_resonances():
    def doubled(kd):
        return dc.Chain(dc.Cell(dc.TMatrix.sphere(0.45 * kd, 3.48, 2), [0, 0.5]), 2 * kd)

    folded = listed(dc.resonances(doubled, 2.0, 0.3, beta_d=1.0, m=0))
    plain = [dc.resonances(spheres(2), 2.0, 0.3, beta_d=b, m=0) for b in (0.5, 0.5 - np.pi)]
    np.testing.assert_allclose(
        folded, np.sort_complex(np.concatenate([*map(listed, plain)])), 1e-11
    )
    assert len(folded) >= 2
    finite = dc.resonances(doubled, 2.0, 0.1, positions=range(5), m=0)
    np.testing.assert_allclose(
        listed(finite), listed(dc.resonances(spheres(2), 2.0, 0.1, **TEN)), 1e-12
    )
    assert finite.vector.shape == (16, 5, 8)


@longest
@pytest.mark.parametrize("shape", ["drude", "lorentz", "ellipsoid", "core_shell"])
def test_each_particle_model_takes_a_complex_frequency(shape):
    """Near its pole, the response at real frequencies has the line that the pole predicts."""

    def chain_at(w):
        eps = 1 - 9 / (w * (w + 0.002j))
        particle = {
            "drude": lambda: dc.Particle.drude(0.05 * w, w, 3.0, 0.002),
            "lorentz": lambda: dc.Particle.lorentz(w, electric=dc.Resonance(1.7, 0.002, 0.002)),
            "ellipsoid": lambda: dc.Host().ellipsoid([0.05, 0.05, 0.052], 2 * np.pi / w, eps),
            "core_shell": lambda: dc.Host().core_shell(
                0.01, 0.05, 2 * np.pi / w, 1.5, jnp.sqrt(eps)
            ),
        }[shape]()
        return dc.Chain(particle, 0.2 * w)

    options = {} if shape == "ellipsoid" else {"m": 0}
    result = dc.resonances(chain_at, 1.7, 0.09, positions=range(2), **options)
    pole, vector = listed(result)[0], result.vector[0]
    near = pole.real + abs(pole.imag) * np.linspace(-1, 1, 5)
    driven = [dc.finite_response(chain_at(w), vector, **options).dipoles for w in near]
    inverse = [1 / np.sum(vector * dipoles) for dipoles in driven]
    assert (
        np.abs(np.roots(np.polyfit(near - pole.real, inverse, 3)) + pole.real - pole).min() < 1e-7
    )


@longest
def test_a_mode_s_field_obeys_maxwell_at_its_complex_frequency():
    point, chain_at = np.array([0.7, 0.4, 0.3]), spheres()
    for where in ({"positions": range(10)}, {"beta_d": 0.7}):
        result = dc.resonances(chain_at, 1.9 - 0.1j, 0.2, m=0, **where)
        kd, vector = listed(result)[0], result.vector[0]

        def field(point, kd=kd, vector=vector, where=where):
            if "beta_d" in where:
                return dc.mode_field(chain_at(kd), 0.7, vector, point, m=0)
            return dc.near_field(chain_at(kd), vector, point, m=0)

        rates = jax.jacfwd(lambda point: field(point).electric)(point)  # noqa: B023
        curl = np.array([rates[i - 1, i - 2] - rates[i - 2, i - 1] for i in range(3)])
        assert kd.imag < -0.01 and np.abs(curl).max() > 0.01
        np.testing.assert_allclose(curl, 1j * kd * field(point).magnetic, 0, 1e-10)


@longest
def test_second_derivatives_and_a_batch_with_a_failure():
    def quality(radius):
        return dc.resonances(spheres(1, radius), 2.054, 0.008, **TEN).quality[0]

    slope = jax.grad(quality)
    assert jax.hessian(quality)(0.45) == pytest.approx(central_difference(slope, 0.45, 1e-4), 1e-6)
    total = jax.grad(lambda t: jnp.nansum(jax.vmap(quality)(t * np.array([0.45, 0.6, -0.1]))))
    assert total(1.0) == pytest.approx(0.45 * slope(0.45))
