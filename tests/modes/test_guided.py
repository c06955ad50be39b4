import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, central_difference, chain_of, exact_sums

import diffchain as dc


def modes_of(inv_alpha_e, inv_alpha_m, kd=0.2, **options):
    return dc.guided_modes(dc.Chain(dc.Particle(inv_alpha_e, inv_alpha_m), kd), **options)


@pytest.mark.parametrize("entry", REFERENCE["guided_modes"], ids=lambda e: str(e["inv_alpha_e"]))
def test_reference_modes(entry):
    modes = dc.guided_modes(chain_of(entry))
    assert modes.ok and (modes.light_line_offset > 1e-3).sum() == len(entry["modes"])
    for mode in entry["modes"]:
        slot = np.abs(modes.beta_d - mode["beta_d"]).argmin()
        assert modes.beta_d[slot] == pytest.approx(mode["beta_d"], abs=1e-11)
        assert modes.flux[slot] == pytest.approx(mode["flux"], rel=1e-9)
        np.testing.assert_allclose(modes.vector[slot], mode["vector"], atol=1e-11)
        assert modes.direction[slot] == np.sign(mode["flux"])
        assert modes.handedness[slot] == np.sign(mode["beta_d"] * np.prod(mode["vector"]))
        assert modes.width[slot] == pytest.approx((mode["beta_d"] ** 2 - 0.04) ** -0.5, rel=1e-9)


@pytest.mark.parametrize("entry", REFERENCE["light_line_offset"], ids=lambda e: str(e["inv_alpha"]))
def test_light_line_modes(entry):
    modes = modes_of(entry["inv_alpha"], entry["inv_alpha"])
    offset = modes.light_line_offset[modes.found].min()
    assert offset == pytest.approx(entry["beta_d_minus_kd"], rel=1e-9, abs=0)


def test_an_offset_smaller_than_any_float_keeps_its_logarithm():
    modes = modes_of(2e4, 2e4)
    # Far out, a = A + B falls by 2/kd for each unit of the logarithm. The offset at a = 200 is
    # that of reference-values.json.
    expected = np.log(2.05498142766e-21) - (2e4 - 200) * 0.1
    assert modes.found.sum() == 2 and modes.light_line_offset[0] == 0
    assert modes.log_light_line_offset[0] == pytest.approx(expected, rel=1e-12)


def test_the_papers_number_in_the_wrong_units_guides_nothing():
    modes = modes_of(-400, -400)
    assert modes.ok and not modes.found.any()
    assert not modes_of(1.0, 1.0, kd=3.5).found.any()


@pytest.mark.parametrize("distance", [1e-3, 1e-7, 1e-10])
def test_a_close_pair_at_the_turning_point(distance):
    bottom = REFERENCE["one_way_window"]["inv_alpha"][1]
    above, below = (modes_of(bottom + step, bottom + step) for step in (distance, -distance))
    assert above.ok and above.found.sum() == 6 and below.found.sum() == 2
    pair = np.abs(above.beta_d[1:3])
    assert 0 < pair[0] - pair[1] < 0.1 * distance**0.5
    assert above.beta_d[1] * above.beta_d[2] < 0  # Their energy runs opposite ways.


@given(st.floats(0.02, 3.1), st.floats(1e-6, 0.999), st.floats(-1, 1), st.booleans())
def test_a_point_on_a_branch_is_found_and_is_a_null_vector(kd, share, imbalance, upper):
    beta_d, delta = kd + share * (np.pi - kd), imbalance / kd**3
    branches = dc.dispersion_branches(kd, beta_d, delta)
    inv_alpha = float(branches.plus if upper else branches.minus)
    chain = dc.Chain(dc.Particle.imbalanced(inv_alpha, delta), kd)
    modes = dc.guided_modes(chain)
    slot = np.abs(modes.beta_d - beta_d).argmin()
    assert modes.ok and abs(modes.beta_d[slot] - beta_d) < 1e-13 + 2 * modes.error
    residual = dc.mode_matrix(chain, beta_d) @ modes.vector[slot]
    assert np.abs(residual).max() < 1e-8 * (1 + kd**-3)


def test_the_other_transverse_pair_reverses_the_magnetic_dipole():
    x, y = modes_of(0.0, 60.0), modes_of(0.0, 60.0, polarization="y")
    np.testing.assert_allclose(y.beta_d, x.beta_d, rtol=1e-14)
    np.testing.assert_allclose(y.vector, x.vector * np.array([[1, -1]]), atol=1e-14)
    np.testing.assert_array_equal(y.handedness, x.handedness)


@pytest.mark.parametrize("second", [0.7, 2.0])
def test_longitudinal_modes_even_where_they_coincide(second):
    pair = (float(exact_sums(0.2, beta_d)[1].real) for beta_d in (0.7, second))
    modes = modes_of(*pair, polarization="z")
    assert modes.ok and modes.found.sum() == 4
    np.testing.assert_allclose(modes.beta_d[:2], [second, 0.7], rtol=1e-13)
    np.testing.assert_allclose(np.sort(modes.vector[:2].argmax(axis=1)), [0, 1])
    slope = mpmath.diff(lambda beta_d: exact_sums(0.2, beta_d)[1].real, 0.7)
    assert modes.flux[1] == pytest.approx(-float(slope), rel=1e-12)


def test_a_purely_electric_chain():
    modes = modes_of(float(exact_sums(0.2, 1.5)[0].real), np.inf)
    assert modes.beta_d[0] == pytest.approx(-1.5, rel=1e-13)
    np.testing.assert_array_equal(modes.vector[0], [1, 0])
    assert modes.found.sum() == 4 and modes.handedness[0] == 0


def test_loss_attenuates_each_mode_along_its_energy():
    lossless, lossy = modes_of(0.0, 60.0), modes_of(-1e-3j, 60 - 1e-3j)
    np.testing.assert_array_equal(lossy.direction, lossless.direction)
    for slot in (0, 1, 4, 5):
        assert lossy.beta_d[slot].imag == pytest.approx(1e-3 / float(lossless.flux[slot]), rel=1e-8)


def summary(point):
    modes = modes_of(point[0], point[0] + point[1], point[2])
    return modes.beta_d[0] + modes.vector[0, 0] + 1e-3 * modes.flux[0] + modes.width[0]


@jax.jit
def derivatives(point):
    return jax.grad(summary)(point), jax.hessian(summary)(point)


@pytest.mark.parametrize("point", [(-266.0, 0.0, 0.2), (0.0, 60.0, 0.2), (1.8, -0.3, 1.82)])
def test_gradient_and_hessian_at_balanced_and_unbalanced_points(point):
    point = np.array(point)
    gradient, hessian = derivatives(point)
    for axis, step in enumerate([1e-4 / point[2] ** 3] * 2 + [1e-4 * point[2]]):
        along = np.eye(3)[axis]
        slope = central_difference(lambda s, v=along: summary(point + s * v), 0.0, step)
        bend = central_difference(lambda s, v=along: derivatives(point + s * v)[0], 0.0, step)
        assert gradient[axis] == pytest.approx(slope, rel=1e-7)
        np.testing.assert_allclose(hessian[axis], bend, rtol=1e-6)


def test_a_bad_member_of_a_batch_leaves_the_others_alone():
    def total(inv_alpha, kd):
        modes = jax.vmap(lambda kd: modes_of(inv_alpha, inv_alpha, kd))(kd)
        return jnp.where(modes.ok, modes.beta_d[:, 0], 0).sum(), modes

    kd = np.array([0.2, -1, np.nan, 4])
    slope, modes = jax.jit(jax.grad(total, has_aux=True))(-266.666666666667, kd)
    assert modes.status.tolist() == [0, dc.Status.INVALID_INPUT, dc.Status.INVALID_INPUT, 0]
    assert np.isnan(modes.beta_d[1:3]).all() and not modes.found[1:].any()
    # The slope is −1 over the flux in reference-values.json.
    assert slope == pytest.approx(-1 / 178.365449785879, rel=1e-9)


def test_float32_holds_five_digits():
    for entry in REFERENCE["guided_modes"]:
        modes = modes_of(*np.float32([entry["inv_alpha_e"], entry["inv_alpha_m"], entry["kd"]]))
        assert modes.ok and modes.beta_d.dtype == np.float32
        for mode in entry["modes"]:
            error = np.abs(modes.beta_d - mode["beta_d"]).min()
            assert error * abs(mode["flux"]) < 1e-5 * 1.2 / 0.2**3 and error <= modes.error


def test_a_batch_without_vmap_and_a_complex_kd_are_refused():
    with pytest.raises(ValueError, match="jax.vmap"):
        modes_of([1.0, 2.0], 1.0)
    with pytest.raises(TypeError, match="`kd` must be real"):
        modes_of(1.0, 1.0, 1 + 0.1j)
