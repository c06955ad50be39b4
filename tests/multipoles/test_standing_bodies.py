"""Bodies that stand across the chain: each parity must give what the whole problem does."""

import jax
import numpy as np
import pytest
from support import central_difference

import diffchain as dc
from diffchain import plot
from diffchain.coupling.block import WHOLE, Block, MirrorBlock, overlap

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]

AIR, WAVELENGTH, KD = dc.Host(), 2 * np.pi, 2.25
GAPS = np.array([1.1, 1.05])


def pillar(radius=0.75, lmax=2, index=3.48):
    return AIR.cylinder(radius, 1.5, WAVELENGTH, index, lmax, axis="x")


def cone(radius=0.77):
    return AIR.cone(0.72, radius, 1.5, WAVELENGTH, 3.48 + 1e-3j, 2, axis="x")


def whole(particle):
    return dc.TMatrix(particle.matrix, symmetry="none")


@pytest.mark.parametrize(
    ("lmax", "known"),
    [(2, (2.913591, 2.898349)), (4, (2.915437, 2.866229)), (8, (2.912273, 2.864272))],
)
def test_each_mode_is_the_known_one_and_has_its_label(lmax, known):
    # From separate elements in NumPy, with the lattice sums of treams, at the same lmax.
    chain = dc.Chain(pillar(lmax=lmax), KD)
    for name, value, parity in zip("xy", known, ([-1, 1], [1, -1]), strict=True):
        for m in (None, 1) if lmax == 2 else (1,):
            modes = dc.guided_modes(chain, polarization=name, m=m)
            assert modes.beta_d[0] == pytest.approx(value, abs=5e-5) and modes.error < 1e-12
            assert modes.parity[0].tolist() == parity and modes.found.sum() == 2


def test_the_even_orders_hold_the_modes_of_the_dipoles_along_the_chain():
    chain = dc.Chain(pillar(0.75, index=3.7), KD)
    every, found = dc.guided_modes(dc.Chain(whole(chain.particle), KD)), {}
    for name in "xy":
        modes = dc.guided_modes(chain, polarization=name)
        found |= dict(
            zip(modes.beta_d[modes.found].tolist(), modes.parity[modes.found].tolist(), strict=True)
        )
        even = dc.guided_modes(chain, polarization=name, m=0)
        kept = modes.found & (modes.parity.prod(axis=1) == 1)
        np.testing.assert_allclose(even.beta_d[even.found], modes.beta_d[kept])
    np.testing.assert_allclose(sorted(found), np.sort(every.beta_d[every.found]))
    assert any(x == y for x, y in found.values())


@pytest.mark.parametrize("make", [pillar, cone])
def test_ends_and_their_patterns_are_those_of_the_whole_problem(make):
    particle, end = make(), make(np.array([0.7, 0.74]))
    expected = dc.reflection(dc.Chain(whole(particle), KD), whole(end), gaps=GAPS)
    for name in "xy":
        half = dc.half_chain(dc.Chain(particle, KD), polarization=name)
        found = dc.reflection(half, end, gaps=GAPS)
        slot = abs(expected.incident.beta_d - found.incident.beta_d[0]).argmin()
        assert found.power[0, 0] == pytest.approx(expected.power[slot, slot], abs=1e-9)
        assert found.incident.parity[0, 0] == (0 if make is cone else -found.incident.parity[0, 1])
    drive = dc.point_source("huygens", 0, 1, polarization="y", chain=half.chain)
    assert dc.semi_infinite_power(half, drive, end=end, gaps=GAPS).error < 1e-8
    fit = dc.long_chain_source(half, drive, end, gaps=GAPS)
    returned = dc.returned_power(half, drive, end=end, gaps=GAPS).value
    assert returned == pytest.approx(fit.power, abs=1e-5)


def test_finite_chains_and_their_fields_are_those_of_the_whole_problem():
    chain = dc.Chain(cone(), KD)
    plain, sites = dc.Chain(whole(chain.particle), KD), np.arange(70.0)
    drive = dc.plane_wave(chain, sites, 1.0, 0.4)
    expected = dc.finite_response(plain, drive).dipoles
    np.testing.assert_allclose(dc.finite_response(chain, drive).dipoles, expected, atol=1e-8)
    into = overlap(MirrorBlock("y", 2), Block(WHOLE, 2))
    part = dc.plane_wave(chain, sites, 1.0, 0.4, polarization="y")
    for solver in "dense", "krylov", "sweep":
        found = dc.finite_response(chain, part, polarization="y", solver=solver).dipoles
        np.testing.assert_allclose(found, expected @ into.T, atol=1e-8)
    same, point = found @ into.conj(), [0.8, 0.5, 3.3]
    for own, theirs in [
        (dc.near_field(chain, found, point, polarization="y"), dc.near_field(plain, same, point)),
        (
            dc.far_field(chain, found, 1.0, 2.0, polarization="y"),
            dc.far_field(plain, same, 1.0, 2.0),
        ),
    ]:
        for name in {"electric", "directivity"} & vars(own).keys() | {"status"}:
            np.testing.assert_allclose(getattr(own, name), getattr(theirs, name), 1e-9)
    ax = plot.plot_field(chain, found[:6], polarization="y", ax=plot.new_figure()[1])
    corners = ax.collections[-1].get_paths()[0].vertices * KD
    np.testing.assert_allclose([corners.min(0), corners.max(0)], [[-0.77, -0.75], [0.77, 0.75]])
    assert abs(corners[corners[:, 1] > 0, 0]).max() == pytest.approx(0.72)


def test_an_emitter_sees_both_parities():
    chain, emitter = dc.Chain(pillar(), KD), ([0.3, 0.5, 0.4], [1, 0.5, 0.2, 0, 0, 0])
    found, expected = (
        dc.purcell_factor(x, *emitter) for x in (chain, dc.Chain(whole(pillar()), KD))
    )
    np.testing.assert_allclose(
        [found.total, *found.guided], [expected.total, *expected.guided], 1e-7
    )


def test_close_pillars_take_the_cutoff_in_ends_and_gradients():
    given = {"height": 1.9, "wavelength": WAVELENGTH, "refractive_index": 3.48}
    table = dc.BodyTable("cylinder", radius=(0.55, 0.65), axis="x", **given)
    waves, radii = {"polarization": "y", "m": 1}, np.array([0.57, 0.61])

    def power(t):
        chain = dc.Chain(table(radius=0.6 * t), 1.7)
        return dc.reflection(chain, table(radius=radii / t), gaps=GAPS * t, **waves).power[0, 0]

    chain = dc.Chain(table(radius=0.6), 1.7)
    fit = dc.long_chain_reflection(chain, table(radius=radii), gaps=GAPS, **waves)
    assert power(1.0) == pytest.approx(fit.power[0, 0], abs=1e-7)
    assert jax.grad(power)(1.0) == pytest.approx(central_difference(power, 1.0, 1e-4), 1e-5)


def test_an_end_that_mixes_more_than_the_chain_is_refused():
    spheres = dc.Chain(dc.TMatrix.sphere(0.84, 3.48, 2), 2.0)
    with pytest.raises(TypeError, match='symmetry="orthorhombic"'):
        dc.long_chain_reflection(spheres, pillar(np.array([0.7, 0.74])))
    with pytest.raises(TypeError, match="leave `m` out"):
        dc.reflection(dc.Chain(pillar(), KD), cone(np.array([0.7, 0.74])), m=1)
    with pytest.raises(ValueError, match='m_z under "y"'):
        dc.point_source("magnetic", 0, 1, m=0, chain=dc.Chain(pillar(), KD))
