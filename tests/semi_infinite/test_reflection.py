import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE, central_difference, chain_of, direct_dipoles, pair_matrices

import diffchain as dc
from diffchain import Status

CASES = REFERENCE["reflection"] + REFERENCE["silicon_chain"]["radii"]
END = dc.Particle(np.array([300.0, -80, 20]), np.array([np.inf, 40, -500]))
GAPS = np.array([1.4, 0.7, 1.1])


def reflect(inv_alpha, delta=0.0, kd=0.2, **options):
    return dc.reflection(dc.Chain(dc.Particle(inv_alpha, inv_alpha + delta), kd), **options)


def slots(modes, beta_d):
    return [int(np.abs(modes.beta_d - value).argmin()) for value in beta_d]


@pytest.mark.parametrize("entry", CASES, ids=lambda e: f"{e['inv_alpha_e']},{e['inv_alpha_m']}")
def test_reference_values(entry):
    result = dc.reflection(chain_of(entry))
    into, out = (
        slots(result.incident, entry["incident_beta_d"]),
        slots(result.reflected, entry["reflected_beta_d"]),
    )
    assert result.ok and result.error < 1e-9
    np.testing.assert_allclose(
        result.incident.beta_d[np.array(into)], entry["incident_beta_d"], 1e-11
    )
    np.testing.assert_allclose(result.power[np.ix_(out, into)], entry["power"], atol=1e-10)
    assert (result.power[~result.reflected.found] == 0).all()
    assert (result.power[:, ~result.incident.found] == 0).all()


@given(st.floats(0.05, 3), st.floats(0.01, 0.98), st.floats(-1, 1), st.booleans(), st.booleans())
def test_reciprocal_and_passive(kd, share, imbalance, upper, with_end):
    branches = dc.dispersion_branches(kd, kd + share * (np.pi - kd), imbalance / kd**3)
    options = {"end": END, "gaps": GAPS} if with_end else {}
    result = reflect(
        float(branches.plus if upper else branches.minus), imbalance / kd**3, kd, **options
    )
    assert result.ok
    np.testing.assert_allclose(result.power, result.power.T, atol=1e-9)
    assert np.linalg.norm(result.amplitude, 2) <= 1 + 1e-9


def test_a_fit_on_a_long_chain_with_a_changed_end():
    count, result = 1000, reflect(0.0, 60.0, end=END, gaps=GAPS)
    electric, magnetic = np.zeros(count), np.full(count, 60.0)
    electric[:3], magnetic[:3] = END.inv_alpha_e, np.nan_to_num(END.inv_alpha_m, posinf=1e30)
    positions = np.r_[3 - np.cumsum(GAPS[::-1])[::-1], 3:count]
    drive = np.outer(np.arange(count) == 900, [1, 0.3])
    dipoles = direct_dipoles(pair_matrices(electric, magnetic, count), 0.2, drive, positions)

    sites = np.arange(100, 500)
    waves = [
        np.outer(np.exp(1j * modes.beta_d[j] * sites), modes.vector[j]) / abs(modes.flux[j]) ** 0.5
        for modes in (result.incident, result.reflected)
        for j in (0, 1)
    ]
    fitted = np.linalg.lstsq(np.reshape(waves, (4, -1)).T, dipoles[sites].ravel())[0]
    misfit = result.amplitude[:2, :2] @ fitted[:2] - fitted[2:]
    assert np.abs(misfit).max() < 1e-4 * np.abs(fitted).max()


def test_an_end_equal_to_the_chain_changes_nothing_and_an_empty_one_shifts_the_phase():
    plain = reflect(-266.0, 66.0)
    same = reflect(
        -266.0, 66.0, end=dc.Particle(np.full(3, -266.0), np.full(3, -200.0)), gaps=np.ones(3)
    )
    empty = reflect(
        -266.0, 66.0, end=dc.Particle(np.full(3, np.inf), np.full(3, np.inf)), gaps=GAPS
    )
    np.testing.assert_allclose(same.amplitude, plain.amplitude, atol=1e-10)
    shift = np.exp(6j * plain.incident.beta_d[0])
    assert abs(empty.amplitude[0, 0] - plain.amplitude[0, 0] * shift) < 1e-10


def test_one_factorization_serves_any_end():
    half = dc.half_chain(dc.Chain(dc.Particle(0.0, 60.0), 0.2))
    direct = reflect(0.0, 60.0, end=END, gaps=GAPS)
    np.testing.assert_allclose(dc.reflection(half, END, gaps=GAPS).power, direct.power, rtol=1e-12)
    with pytest.raises(ValueError, match="made for the polarization 'x'"):
        dc.reflection(half, polarization="z")


@pytest.mark.parametrize("kd", [0.05, 1.0, 3.0])
def test_nothing_comes_back_in_the_window(kd):
    window = dc.one_way_window(kd)
    assert reflect(float(window.lower + window.upper) / 2, kd=kd).power.max() < 1e-24


def test_no_mode_is_never_zero_reflection():
    for result in (reflect(-400.0), reflect(1.0, kd=4.0)):
        assert result.status == Status.NO_GUIDED_MODE and np.isnan(result.power).all()
    assert 'normalization="6pi"' in result.message


def test_on_a_turning_point_it_says_so():
    result = reflect(float(dc.one_way_window(0.2).upper) + 1e-12)
    assert not result.ok and np.isnan(result.power).all()


def reflected_power(point):
    result = reflect(point[0], point[1], point[2])
    return result.power[0, 0], result


@pytest.mark.slow
def test_gradients_in_a_batch_with_failed_members():
    def total(shift, points):
        power, result = jax.vmap(reflected_power)(points + shift[None])
        return jnp.where(result.ok, power, 0).sum(), result.status

    good = np.array([-266.0, 66, 0.2])
    points = np.array([good, [-266, 0, 0.2], [-400, 0, 0.2], [-266, 66, -1], [np.nan, 0, 0.2]])
    gradient, status = jax.jit(jax.grad(total, has_aux=True))(np.zeros(3), points)
    assert status.tolist() == [0, 0, Status.NO_GUIDED_MODE] + [Status.INVALID_INPUT] * 2
    for way in np.diag([1, 1, 1e-3]):
        # The balanced member is at its minimum, and adds nothing.
        exact = central_difference(lambda s, v=way: reflected_power(good + s * v)[0], 0.0, 1e-2)
        assert gradient @ way == pytest.approx(exact, rel=1e-7)


@pytest.mark.slow
def test_the_hessian_at_the_optimum():
    def power(delta):
        return reflect(-266.0, delta).power[0, 0]

    exact = (
        2 * abs(central_difference(lambda d: reflect(-266.0, d).amplitude[0, 0], 0.0, 0.01)) ** 2
    )
    assert jax.jit(jax.hessian(power))(0.0) == pytest.approx(exact, rel=1e-7)


def test_gradients_with_respect_to_the_end():
    half = dc.half_chain(dc.Chain(dc.Particle(0.0, 60.0), 0.2))

    def power(shift):
        end = dc.Particle(END.inv_alpha_e + 100 * shift[0], END.inv_alpha_m + 100 * shift[1])
        return dc.reflection(half, end, gaps=GAPS + shift[2]).power[0, 0]

    gradient = jax.jit(jax.grad(power))(np.zeros(3))
    exact = [central_difference(lambda s, v=way: power(s * v), 0.0, 1e-4) for way in np.eye(3)]
    np.testing.assert_allclose(gradient, exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": dc.Particle(1.0, 1.0)}, r"shape \[K\]"),
        ({"end": END, "gaps": [1, 1]}, "`gaps` must have the shape"),
        ({"end": END, "gaps": [1, 0, 1]}, "share a position"),
        ({"end": dc.Particle.sphere(np.full(3, 0.09), 3.5), "gaps": GAPS}, "overlap"),
        ({"gaps": np.ones(10**5)}, "GB"),
    ],
)
def test_a_bad_end_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        reflect(0.0, **options)
