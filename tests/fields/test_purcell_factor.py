"""An emitter beside a finite or an infinite chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import dimer
from scipy.special import spherical_jn, spherical_yn
from support import central_difference, treams

import diffchain as dc

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
MOMENT, BESIDE = np.array([1, 0.3j, 0.5j, 0.2, -0.4, 0.1j]), np.array([0.6, 0.1, 0.3])
ZIGZAG = np.array([[0, 0, 0], [0.3, 0.1, 0.45]])


def silicon(kd=1.8, index=3.48):
    return dc.Chain(dc.Particle.sphere(0.45 * kd, index), kd)


def shares(result):
    return jnp.stack([result.total, *result.guided, result.radiated, result.absorbed])


def lone_sphere(size, index, lmax, x, radial, magnetic):
    """The total and the radiated rate at k·r = x, from Mie's series. The free part runs on."""
    n = np.arange(1, 30)
    matrix = treams.TMatrix.sphere(lmax, 1.0, size, [index**2, 1.0], poltype="parity")
    b, a = (
        np.pad(
            -np.diagonal(np.asarray(matrix))[(matrix.basis.m == 0) & (matrix.basis.pol == kind)],
            (0, 29 - lmax),
        )
        for kind in ((1, 0) if magnetic else (0, 1))
    )
    j, dj = spherical_jn(n, x), spherical_jn(n, x, True)
    h, dh = j + 1j * spherical_yn(n, x), dj + 1j * spherical_yn(n, x, True)
    terms = [(0.75, a, dj + j / x, dh + h / x), (0.75, b, j, h)]
    if radial:
        terms = [(1.5 * n * (n + 1), a, j / x, h / x)]
    total = 1 - sum(w * (2 * n + 1) * (c * out**2).real for w, c, _, out in terms).sum()
    return total, sum(w * (2 * n + 1) * abs(own - c * out) ** 2 for w, c, own, out in terms).sum()


@pytest.mark.parametrize("lmax", [2, pytest.param(10, marks=[slow, exhaustive])])
def test_a_lone_sphere_has_its_closed_form(lmax):
    outwards, across = np.array([2, 1, 2]) / 3, np.array([1, -2, 0])
    for index in (0.2 + 3j, 3.48 + 0.01j):
        chain = dc.Chain(dc.TMatrix.sphere(0.9, index, lmax), 2.0)
        for radial, magnetic in np.ndindex(2, 2):
            moment = np.roll(np.pad(outwards if radial else across, (0, 3)), 3 * magnetic)
            result = dc.purcell_factor(chain, 0.7 * outwards, 1e-30j * moment, range(1))
            total, radiated = lone_sphere(0.9, index, lmax, 1.4, radial, magnetic)
            expected = total, 0, 0, radiated, total - radiated
            np.testing.assert_allclose(shares(result), expected, rtol=1e-10)


def test_bad_arguments_are_named():
    for location, moment, positions, words in [
        (BESIDE, (1, 0, 0), None, "p_x"),
        (BESIDE, np.zeros(6), None, "must not be 0"),
        ((0.1, 0, 7.1), MOMENT, None, "inside a particle"),
        ((0.1, 0, 3.1), MOMENT, range(5), "inside a particle"),
        (BESIDE, MOMENT, 5, r"range\(N\)"),
    ]:
        with pytest.raises(ValueError, match=words):
            dc.purcell_factor(silicon(), location, moment, positions)


@slow
def test_the_infinite_chain_s_shares_add_up_and_turn_with_the_emitter():
    for kd, location in [(1.8, BESIDE), (1.8, (0, 0, 0.5)), (2.2, (0.1, 0.1, -7.5))]:
        result = dc.purcell_factor(silicon(kd), location, MOMENT)
        total, *parts = shares(result)
        assert abs(sum(parts) / total - 1) < 1e-12 and result.absorbed == 0
        assert result.guided.min() > 1e-5 and abs(np.log(result.guided[0] / result.guided[1])) > 0.1
    image = dc.purcell_factor(silicon(2.2), (0.1, 0.1, 0.5), MOMENT * [1, 1, -1, -1, -1, 1])
    np.testing.assert_allclose(image.guided[::-1], result.guided, rtol=1e-11)


@slow
@exhaustive
def test_each_way_s_guided_share_follows_from_the_mode_s_field_by_reciprocity():
    chain, location = silicon(), (0.6, 0, 0.3)
    moment, modes = np.array([1, 0, 0.5j, 0, 0.3, 0]), dc.guided_modes(chain)
    expected = np.zeros(2)
    for slot in np.flatnonzero(modes.found):
        field = dc.mode_field(chain, modes.beta_d[slot], modes.vector[slot], location)
        overlap = np.vdot(moment, np.append(field.electric, field.magnetic))
        expected[int(modes.flux[slot] < 0)] += 0.75 * abs(overlap**2 / modes.flux[slot])
    guided = dc.purcell_factor(chain, location, moment).guided
    np.testing.assert_allclose(guided * np.vdot(moment, moment).real, expected, rtol=1e-10)


@slow
def test_silicon_s_own_faint_loss_leaves_the_shares_of_no_loss():
    def found(loss):
        chain = dc.Chain(dc.Host().sphere(168, 1300, 3.503 + 1j * loss), dc.Host().kd(377, 1300))
        return shares(dc.purcell_factor(chain, (0, 0, 0.5), (1, 0, 0, 0, 0, 0)))

    lossless = found(0)
    # A regression value.
    assert 2 * lossless[1] / lossless[0] == pytest.approx(0.945, abs=5e-4)
    for loss in 1e-15, 1e-12, 4.7e-10, 1e-7, 1e-3:
        np.testing.assert_allclose(found(loss), lossless, rtol=0, atol=100 * loss + 1e-11)


@slow
@exhaustive
def test_a_mode_on_the_light_line_takes_the_share_of_its_closed_form():
    """p_x alone has βd − kd = ε with log ε ≈ −kd·a, and takes (3/4)·ε·log²ε/kd."""
    chain = dc.Chain(dc.Particle(300.0, np.inf), 1.0)
    logarithm = np.log(dc.guided_modes(chain).light_line_offset[0])
    guided = dc.purcell_factor(chain, (0, 0, 0.5), (1, 0, 0, 0, 0, 0)).guided
    np.testing.assert_allclose(guided, 0.75 * np.exp(logarithm) * logarithm**2, rtol=0.2)


def tensor():
    return dc.TensorParticle.ellipsoid(np.array([0.4, 0.6, 0.8]), -6 + 1j)


@slow
@exhaustive
@pytest.mark.parametrize(
    ("particle", "kd"),
    [
        (lambda: dc.Particle.sphere(0.9, 0.2 + 3j), 7.0),
        (tensor, 2.2),
        (lambda: dc.TMatrix.sphere(0.9, 3.48 + 0.2j, 2), 2.2),
        (lambda: dc.Cell(dc.Particle.sphere(np.array([0.4, 0.5]), 6 + 0.3j), [0, 0.45]), 2.2),
        (lambda: dc.Cell(dc.Particle.sphere(0.5, 6 + 0.3j), ZIGZAG), 2.2),
    ],
    ids=["cones", "tensor", "spheres", "cell", "zigzag"],
)
def test_a_long_lossy_chain_acts_as_the_infinite_one(particle, kd):
    chain, location = dc.Chain(particle(), kd), np.array([-0.6, 0.1, 0.3])
    short, long = (
        dc.purcell_factor(chain, location + [0, 0, n], MOMENT, range(2 * n)) for n in (15, 60)
    )
    infinite = dc.purcell_factor(chain, location, MOMENT)
    assert infinite.error < 1e-11 and long.error < 1e-10
    np.testing.assert_allclose(long.total, infinite.total, rtol=1e-4)
    # Waves near the light line are absorbed far along the chain, so the shares converge slowly.
    heat = infinite.absorbed + infinite.guided.sum()
    expected = np.array([infinite.total, 0, 0, infinite.radiated, heat])
    gaps = [abs(shares(finite) - expected).max() for finite in (short, long)]
    assert gaps[1] < min(gaps[0], 0.01 * infinite.total)


@slow
@exhaustive
@pytest.mark.parametrize(
    ("particle", "kd"),
    [
        (lambda: dc.TMatrix.sphere(0.975, 4.5, 3), 2.1),
        (lambda: dc.TensorParticle.isotropic(silicon().particle), 1.8),
        (lambda: dc.Cell(dc.Particle.sphere(0.5, 5.9), ZIGZAG), 2.0),
    ],
    ids=["m=2", "double poles", "zigzag"],
)
def test_the_shares_add_up_in_every_kind_of_guide(particle, kd):
    result = dc.purcell_factor(dc.Chain(particle(), kd), (-0.6, 0.1, 0.3), MOMENT)
    assert result.error < 1e-10 and result.guided.min() > 1e-4


@slow
@exhaustive
def test_a_cluster_that_mixes_the_orders_balances():
    chain = dc.Chain(dc.TMatrix(dimer(2, 0.4)), 2.2)
    assert dc.purcell_factor(chain, (9, 1, 0), MOMENT, 3 * ZIGZAG).error < 1e-12


@slow
@exhaustive
@pytest.mark.parametrize(
    ("kd", "index", "positions"),
    [(1.8, 3.48, None), (4.0, 2 + 0.1j, None), (1.8, 3.48 + 0.1j, range(5))],
)
def test_derivatives_and_a_batch_with_a_failed_member(kd, index, positions):
    def weighed(t):
        result = dc.purcell_factor(
            silicon(kd * t**0.1, index * t**0.1), BESIDE * t, MOMENT + t, positions
        )
        return shares(result) @ jnp.array([1, 0.3, -2, 0.7, 3]), result.status

    both = jax.jit(jax.vmap(jax.value_and_grad(weighed, has_aux=True)))
    ((_, failed), status), (slope, blank) = both(jnp.array([1.0, 0.3]))
    assert status.tolist() == [dc.Status.OK, dc.Status.ON_PARTICLE]
    assert np.isnan(failed) and blank == 0
    expected = central_difference(lambda t: weighed(t)[0], 1.0, 1e-4)
    np.testing.assert_allclose(slope, expected, rtol=1e-6)


@slow
@exhaustive
def test_an_emitter_beyond_the_angular_grid_gets_a_status():
    for positions in (None, range(5)):
        result = dc.purcell_factor(silicon(), (20, 0, 0), MOMENT, positions, max_size=16)
        assert result.status == dc.Status.TOO_FEW_TERMS and np.isnan(shares(result)).all()
