"""Lossy modes are not orthogonal in power. Their matrices say so, and their files are passive."""

import warnings

import jax
import numpy as np
import pytest
from support import central_difference
from validation.passivity import read_touchstone

import diffchain as dc

slow = pytest.mark.slow
# Silicon at 954 nm (Green, 2008), where this chain is just inside its band.
SILICON = 3.5894 + 0.0011146512j


def spheres(radius, index=SILICON, wavelength=954.0):
    return dc.Particle.sphere(2 * np.pi * radius / wavelength, index)


def chain(radius=125.0, index=SILICON, wavelength=954.0):
    return dc.Chain(spheres(radius, index, wavelength), 2 * np.pi * 280 / wavelength)


def step(wavelength, index=SILICON, right=124.0):
    return dc.junction(chain(125.0, index, wavelength), chain(right, index, wavelength))


def largest(s):
    return np.linalg.norm(s, 2, axis=(-2, -1)).max()


def test_each_route_says_once_by_how_much_and_the_file_is_passive():
    for route in (
        lambda: step(954.0),
        lambda: dc.sax_junction(step)(wl=0.954),
        lambda: dc.s_parameters(step, [954.0, 955.0]),
    ):
        # The excess and the overlap are regression values, here and below.
        with pytest.warns(dc.PassivityWarning, match="exceeds 1 by 0.035.*overlap by 0.13") as said:
            found = route()
        assert [warning.filename for warning in said] == [__file__]
    assert largest(found.s) == pytest.approx(1.035, abs=5e-4)
    assert "not passive" in str(found)


def test_the_file_holds_power_waves_that_are_passive_and_reciprocal(tmp_path):
    with pytest.warns(dc.PassivityWarning):
        found = dc.s_parameters(step, [954.0, 957.0, 960.0])
    file = pytest.importorskip("skrf").Network(found.write_touchstone(tmp_path / "step"))
    assert 0.98 < largest(file.s) <= 1 and file.is_reciprocal()
    assert (abs(file.s[::-1].conj() - found.s).max(axis=(1, 2)) < found.overlap).all()
    assert "exceeds 1 by 0.035" in " ".join(file.comments.split())


def test_a_passive_matrix_is_written_as_it_is():
    with warnings.catch_warnings():
        warnings.simplefilter("error", dc.PassivityWarning)
        found = dc.s_parameters(lambda wavelength: step(wavelength, right=125.0), [954.0])
    s, said = read_touchstone(found)
    through = np.exp(1j * found.beta_d[0, 1])
    np.testing.assert_allclose(s.conj(), [[0, through], [through, 0]], atol=1e-9)
    assert "not orthogonal" in said and "not passive" not in said


def test_a_file_that_cannot_be_passive_says_so():
    s = np.array([[[0, 1.25], [1.25, 0]]], complex)
    found = dc.SParameters(np.array([954.0]), ("left0", "right0"), s, s[:, 0], np.zeros(1))
    written, said = read_touchstone(found)
    np.testing.assert_array_equal(written, s[0])
    assert "exceeds 1 by 0.25" in said and "gain" in said and "not passive either" in said


def test_the_overlap_vanishes_with_the_loss():
    overlaps = [step(960.0, SILICON.real + 1j * loss).overlap for loss in (1e-4, 1e-5)]
    assert overlaps[0] == pytest.approx(10 * overlaps[1], rel=1e-3) and overlaps[1] > 0


@slow
def test_an_end_that_reflects_more_than_all_says_so():
    mirror = spheres(np.full(3, 130.0), SILICON.real + 0j)
    with pytest.warns(dc.PassivityWarning) as said:
        result = dc.reflection(chain(), mirror)
    size, growth = abs(result.amplitude[0, 0]), np.exp(6 * result.reflected.beta_d[0].imag)
    assert 1 < size < growth * (1 + result.overlap) and "overlap" in str(result)
    assert f"exceeds 1 by {size - 1:.2g}." in str(said[0].message)
    assert f"up to {100 * (growth - 1):.3g}%" in str(said[0].message)


def poynting_form(chain):
    """The flux of E × H* of each pair of modes, as the mean of the planes z = ±1/2."""
    modes = dc.guided_modes(chain)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    edges = np.array([0, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.7, 3.5, 4.5, 6]) ** 2
    radius = np.sqrt(edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    area = np.outer(np.diff(edges), weights).ravel()
    # The flux goes as cos² and sin² of the azimuth, so two directions give its mean.
    points = [[(r, 0, z), (0, r, z)] for r in radius for z in (-0.5, 0.5)]
    fields = []
    for slot in np.flatnonzero(modes.found):
        vector = modes.vector[slot] / np.sqrt(modes.direction[slot] * modes.flux[slot] + 0j)
        fields.append(dc.mode_field(chain, modes.beta_d[slot], vector, np.array(points), terms=128))

    def flux(one, other):
        density = np.cross(np.conj(one.electric), np.asarray(other.magnetic))[..., 2]
        return area @ density.reshape(len(area), -1).sum(1)

    form = np.array([[flux(one, other) for other in fields] for one in fields])
    return form + form.conj().T


@slow
def test_the_overlap_is_that_of_the_poynting_flux():
    unit = poynting_form(chain(124.0, SILICON.real + 0j))[0, 0]
    expected = abs(poynting_form(chain()) / unit - np.diag([1, -1])).max()
    assert dc.reflection(chain()).overlap == pytest.approx(expected, rel=1e-4)


@slow
def test_the_overlap_has_a_gradient():
    def overlap(radius):
        return dc.reflection(chain(radius)).overlap

    expected = central_difference(overlap, 124.0, 1e-3)
    np.testing.assert_allclose(jax.grad(overlap)(124.0), expected, 1e-5)


def unlike_pair():
    inverse = np.array([9.0 - 0.05j, 7.2]), np.array([3.0, 4.2 - 0.01j])
    return dc.Cell(dc.Particle(*inverse), np.array([0, 0.4])), 1.8


def not_reciprocal():
    coupling = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [0.15, 0.15j]
    inverse = np.diag([-1.5, -0.6, 2.0, 0.4, 1.1, -3.0]) + coupling + coupling.conj().T
    return dc.TensorParticle.from_inv_alpha(inverse - 1e-3j * (coupling @ coupling.conj().T)), 0.9


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("parts", [unlike_pair, not_reciprocal])
def test_a_chain_without_a_mirror_has_one_overlap_on_either_side(parts):
    line = dc.Chain(*parts())
    expected = dc.reflection(line).overlap
    assert 0 < expected < 0.05
    np.testing.assert_allclose(dc.junction(line, line).overlap, expected, 1e-6)
