import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc
from support import assert_lowers_for_cuda, central_difference

import diffchain as dc
from diffchain.coupling.dyad import dyad

VECTOR = np.array([1, 0.3j, -0.6, 0.2, 0.9 - 0.4j, 0.5j])
POINTS = np.array([[0, 3, 0], [0.12, 0.05, 0.4], [-0.8, 0.6, -2.3], [1, 0, 0.5]])


def chain(kd, **options):
    return dc.Chain(dc.Particle(1.0, 1.0, **options), kd)


def six(field):
    return np.concatenate([field.electric, field.magnetic], axis=-1)


def direct_sum(kd, beta_d, width):
    """The sum over sites under a smooth window, which converges even for a growing wave."""
    sites = np.arange(-14 * width, 14 * width + 1)
    weights = np.exp(1j * beta_d * sites) * erfc(np.abs(sites) / width - 7) / 2
    dyads = dyad(kd * (POINTS[:, None] - np.outer(sites, [0, 0, 1])))
    return np.einsum("pnij,n,j->pi", dyads, weights, VECTOR)


@pytest.mark.parametrize(
    ("kd", "beta_d"),
    [
        (0.2, 0.9),
        (0.2, -2.9),
        (0.2, 0.9 + 4 * np.pi),
        (1.8, 0.7),
        (4.0, 1.0),
        (1.8, 2.6 + 0.02j),
        (1.8, -2.6 + 0.02j),
        (1.8, 0.7 + 0.02j),
        (1.8, 0.7 - 0.02j),
        (1.8, -0.7 - 0.02j),
    ],
)
def test_the_series_matches_the_sum_over_sites(kd, beta_d):
    field = dc.mode_field(chain(kd), complex(beta_d), VECTOR, POINTS)
    expected = direct_sum(kd, beta_d, 20)
    scale = np.abs(expected).sum(1, keepdims=True)
    assert field.ok.all()
    np.testing.assert_allclose(six(field) / scale, expected / scale, atol=1e-9)


def test_the_error_estimate_bounds_the_truncation_closely():
    field = dc.mode_field(chain(0.2), 0.9, VECTOR, POINTS, terms=6, tolerance=np.inf)
    expected = direct_sum(0.2, 0.9, 20)
    actual = np.abs(six(field) - expected).sum(1) / np.abs(expected).sum(1)
    assert 1e-3 < actual[1] < field.error[1] < 10 * actual[1]


def test_a_light_line_mode_grows_as_the_logarithm_of_its_offset():
    def field(offset, sign):
        beta_d, vector = sign * (0.2 + offset), np.array([1, 0, 0, 0, sign, 0]) + 0j
        return dc.mode_field(chain(0.2), beta_d, vector, POINTS, light_line_offset=offset)

    for sign in (1, -1):
        gained = field(1e-21, sign).electric[:, 0] - field(1e-12, sign).electric[:, 0]
        plane_wave = np.exp(0.2j * sign * POINTS[:, 2])
        np.testing.assert_allclose(gained, 2 / 0.2 * np.log(1e9) * plane_wave, rtol=1e-8)
    with_offset = dc.mode_field(chain(0.2), -0.9, VECTOR, POINTS, light_line_offset=0.7)
    np.testing.assert_allclose(six(with_offset), direct_sum(0.2, -0.9, 20), rtol=1e-8)


@pytest.mark.parametrize("offset", [0, 1e-12])
def test_a_light_line_mode_without_its_offset_is_refused(offset):
    field = dc.mode_field(chain(0.2), 0.2 + offset + 0j, VECTOR, POINTS)
    assert (field.status == dc.Status.INACCURATE).all() and np.isnan(field.electric).all()


def test_an_offset_from_another_mode_is_an_error():
    with pytest.raises(ValueError, match="same slot"):
        dc.mode_field(chain(0.2), 0.9, VECTOR, POINTS, light_line_offset=1e-12)


def test_points_on_particles_and_near_the_axis_get_a_status():
    points = [[0.2, 0, 1001.1], [0, 0, 0.5], [0.01, 0, 0.5], [0.2, 0, 0.5]]
    field = dc.mode_field(chain(0.2, size_parameter=0.05), 0.9, VECTOR, points)
    names = [dc.Status(code).name for code in field.status.tolist()]
    assert names == ["ON_PARTICLE", "TOO_FEW_TERMS", "TOO_FEW_TERMS", "OK"]
    assert np.isnan(field.electric[:3]).all()


def test_second_derivatives_batching_and_lowering():
    points = np.vstack([POINTS[2:], [0, 0, 1]])

    def observe(t):
        field = dc.mode_field(chain(t), 2 * t + 0.1j * t, t * VECTOR, t * points, terms=8)
        return jnp.where(field.ok, field.electric[:, 0].real + field.magnetic[:, 2].imag, 0).sum()

    derivatives = jax.jit(jax.vmap(lambda t: jax.jvp(jax.value_and_grad(observe), (t,), (1.0,))))
    (_, slope), (_, curvature) = derivatives(t := np.array([0.9, 1.0]))
    expected = central_difference(lambda t: np.array(derivatives(t)[0]), t, 1e-4)
    np.testing.assert_allclose([slope, curvature], expected, rtol=1e-8)
    assert_lowers_for_cuda(derivatives, t)
