"""Coaxial disks whose circumscribing spheres overlap.

The values of each order come from separate elements in NumPy with a quadrature of the truncated
coupling. The limits come from finite elements in one periodic cell, which have no multipoles.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference

import diffchain as dc
from diffchain.coupling.block import Block
from diffchain.design.long_chain import long_chain_junction
from diffchain.finite import choice

pytestmark = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

KD = 1.5
K = 2 * np.pi * 2.45 / 299.792458  # At 2.45 GHz, for lengths in mm.
# The cylinder, kd, m, βd at lmax 4, 8 and 12, and its limit.
KNOWN = {
    "silicon": ((1.0, 1.0, 3.48), KD, 1, (2.317690, 2.305501, 2.305047), 2.304872),
    "ceramic": (
        (10.2 * K, 10.1 * K, 40**0.5),
        15.1 * K,
        0,
        (1.702114, 1.711787, 1.711641),
        1.711681,
    ),
}
RADII, GAPS = np.array([0.9, 1.02, 0.97]), np.array([1.2, 1.47, 1.05])


@pytest.fixture(scope="module")
def table():
    given = {"height": 1.0, "wavelength": 2 * np.pi, "refractive_index": 3.48}
    return dc.BodyTable("cylinder", radius=(0.85, 1.05), **given)


@pytest.fixture(scope="module")
def chain(table):
    return dc.Chain(table(radius=1.0), KD)


def test_a_shaped_end_reflects_as_a_long_chain_does(table, chain):
    half = dc.half_chain(chain, m=1)
    found = dc.reflection(half, table(radius=RADII), gaps=GAPS)
    assert found.reflected.beta_d[0] == pytest.approx(KNOWN["silicon"][3][0], abs=3e-5)
    fit = dc.long_chain_reflection(half, table(radius=RADII), gaps=GAPS)
    assert found.power[0, 0] == pytest.approx(fit.power[0, 0], abs=1e-9)


@exhaustive
@pytest.mark.parametrize("name", KNOWN)
def test_the_modes_converge_and_their_error_bounds_the_rest(name):
    arguments, kd, m, values, limit = KNOWN[name]
    top = dc.TMatrix.cylinder(*arguments, 12)
    for lmax, value in zip((4, 8, 12), values, strict=True):
        chain = dc.Chain(top.truncated(lmax), kd)
        modes = dc.guided_modes(chain, m=m)
        found = abs(modes.beta_d[0])
        assert found == pytest.approx(value, abs=1e-4)
        assert abs(found - limit) < min(modes.error, 1e-3 if lmax > 4 else 0.02)
        if lmax == 8:  # By whole searches, where the modes' own estimate follows one root.
            error = dc.truncation_error(lambda each: dc.guided_modes(each, m=m).beta_d[0], chain)
            assert error == pytest.approx(modes.error, 1e-5)
            lowest = dc.guided_modes(dc.Chain(top.truncated(4), kd), m=m).beta_d[0]
            assert error >= 3 * abs(lowest - modes.beta_d[0]) * (1 - 1e-6)
            assert dc.reflection(chain, m=m).ok


@exhaustive
def test_a_mode_that_a_lower_order_loses_is_refused():
    wide = dc.BodyTable(
        "cylinder", radius=1, height=1, wavelength=(5.2, 6.3), refractive_index=3.48
    )

    def at(wavelength):
        return dc.Chain(wide(wavelength=wavelength), 2 * np.pi * KD / wavelength)

    modes = jax.lax.map(lambda x: dc.guided_modes(at(x), m=1), np.linspace(5.3, 6.3, 101))
    refused = modes.status == dc.Status.ORDER_TOO_LOW
    assert set(modes.status.tolist()) == {dc.Status.OK, dc.Status.ORDER_TOO_LOW}
    assert refused.mean() < 0.3 and np.isnan(modes.beta_d[refused]).all()


@exhaustive
def test_a_cell_of_two_equal_disks_has_the_folded_mode_and_the_same_end():
    # Small disks of a high index, so that the cell's period is still below half a wavelength.
    disk, kd = dc.TMatrix.cylinder(0.5, 0.5, 6.5, 4), 0.75
    plain, cells = dc.Chain(disk, kd), dc.Chain(dc.Cell(disk, [0, 0.5]), 2 * kd)
    one, two = (dc.reflection(each, m=1) for each in (plain, cells))
    assert np.cos(2 * one.reflected.beta_d[0]) == pytest.approx(np.cos(two.reflected.beta_d[0]))
    assert one.power[0, 0] == pytest.approx(two.power[0, 0], abs=1e-8)


@exhaustive
def test_every_finite_solver_agrees_and_conserves_power(table, monkeypatch):
    random = np.random.default_rng(0)
    sites, drive = 43, random.normal(size=(43, 8))
    chain = dc.Chain(table(radius=random.uniform(0.95, 1.03, sites)), KD)
    positions = random.permutation(np.cumsum(random.uniform(1.03, 1.6, sites)))
    for each, places in (chain, positions), (dc.Chain(table(radius=1.0), KD), None):
        dense = dc.finite_response(each, drive, places, m=1, solver="dense")
        assert dc.finite_power(each, drive, dense.dipoles, positions=places, m=1).error < 1e-9
        for solver in ("sweep", "krylov") if places is None else ("sweep",):
            found = dc.finite_response(each, drive, places, m=1, solver=solver)
            np.testing.assert_allclose(found.dipoles, dense.dipoles, atol=1e-8)
    monkeypatch.setattr(choice.Workload, "group", lambda self, solver: 2)
    grouped = dc.finite_response(each, drive, m=1, solver="sweep")
    np.testing.assert_allclose(grouped.dipoles, dense.dipoles, atol=1e-8)
    assert dc.cross_sections(chain, positions, 1.0).error < 1e-8


@exhaustive
@pytest.mark.parametrize("solver", ["dense", "krylov", "sweep"])
def test_the_gradient_of_a_finite_chain_holds_with_and_without_overlap(table, solver):
    @jax.jit
    @jax.value_and_grad
    def intensity(t, kd):
        chain = dc.Chain(table(radius=0.97 * t), kd * t**2)
        dipoles = dc.finite_response(chain, jnp.ones((24, 8)), m=1, solver=solver).dipoles
        return jnp.sum(abs(dipoles[:, :2]) ** 2)

    for kd in KD, 2.14, 2.6:  # With the whole cutoff, in its onset, and with none.
        expected = central_difference(lambda t, kd=kd: intensity(t, kd)[0], 1.0, 1e-6)
        assert intensity(1.0, kd)[1] == pytest.approx(expected, 1e-6)


@exhaustive
def test_the_gradient_of_an_end_crosses_the_onset_of_the_cutoff(table):
    def power(t):
        chain = dc.Chain(table(radius=t), KD * t**2)
        return dc.reflection(chain, table(radius=RADII / t), gaps=GAPS * t, m=1).power[0, 0]

    value, slope = jax.jit(jax.value_and_grad(power))(1.0)
    assert value == pytest.approx(power(1.0))
    assert slope == pytest.approx(central_difference(power, 1.0, 1e-4), 1e-6)


@exhaustive
def test_a_junction_is_transparent_if_uniform_and_otherwise_that_of_a_long_chain(table, chain):
    same = dc.junction(chain, chain, table(radius=np.ones(3)), m=1)
    assert same.power[1, 0, 0, 0] == pytest.approx(1, abs=1e-8)
    other, gaps = dc.Chain(table(radius=0.96), 1.55), np.append(GAPS, 1.0)
    found = dc.junction(chain, other, table(radius=RADII), gaps=gaps, m=1)
    fit = long_chain_junction(chain, other, table(radius=RADII), gaps, 1.0, Block(1, 4))
    assert found.power[1, 0, 0, 0] == pytest.approx(fit.power[0, 0], abs=1e-7)


@exhaustive
def test_resonances_lie_on_the_band_and_are_poles_of_the_finite_response():
    given = {"radius": 1, "height": 1, "refractive_index": 3.48}
    disks = dc.BodyTable("cylinder", wavelength=(5.5 + 0.4j, 7.2 + 0.4j), **given)

    def at(k):
        return dc.Chain(disks(wavelength=2 * np.pi / k), KD * k)

    bloch = dc.resonances(at, 1.01, 0.03, beta_d=KNOWN["silicon"][3][0], m=1)
    assert bloch.frequency[bloch.found] == pytest.approx([1], abs=1e-5)
    found = dc.resonances(at, 1.03, 0.04, positions=range(12), m=1)
    best = found.quality.argmax()
    pole, shape = complex(found.frequency[best]), found.vector[best]
    x = np.linspace(-1, 1, 15)
    line = [
        jnp.vdot(shape, dc.finite_response(at(k), shape, m=1).dipoles)
        for k in pole.real + pole.imag * x
    ]
    fitted = np.linalg.lstsq(np.column_stack([line, np.vander(x, 7)]), x * np.array(line))[0][0]
    assert fitted == pytest.approx(1j, abs=1e-3)


@exhaustive
def test_ends_and_clusters_beyond_the_limits_are_refused(table, chain):
    end = table(radius=RADII)
    with pytest.raises(ValueError, match="at most 1.55 times"):
        dc.reflection(chain, end, gaps=[1.0, 0.95, 1.0], m=1)
    with pytest.raises(ValueError, match="their outlines"):
        dc.reflection(chain, end, gaps=[0.6, 1.0, 1.0], m=1)
    with pytest.raises(ValueError, match="lmax of 4 or more"):
        dc.reflection(chain, dc.TMatrix.sphere([0.5], 3.48, 4), m=1)
    with pytest.raises(ValueError, match="on the axis"):
        dc.finite_response(chain, np.ones((2, 48)), [[0, 0, 0], [0, 0.1, 1.0]])
    with pytest.raises(ValueError, match="lmax of 4 or more"):
        dc.Chain(chain.particle.truncated(3), KD)
    refused = jax.jit(lambda gaps: dc.reflection(chain, end, gaps=gaps, m=1))(jnp.full(3, 0.9))
    assert refused.status == dc.Status.INVALID_INPUT
