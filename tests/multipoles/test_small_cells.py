"""Cells at a small kd and a high lmax, whose lattice sums span forty powers of ten."""

import numpy as np
import pytest

import diffchain as dc

slow = pytest.mark.slow
KD, LMAX = 0.07, 8


def metal(kd, permittivity=-2.0):
    return dc.TMatrix.sphere(0.15 * kd, np.sqrt(permittivity + 0j), LMAX)


@pytest.fixture(scope="module")
def twins():
    """One chain, as cells of two spheres and as single ones."""
    sphere = metal(KD, -2.1)
    return dc.Chain(dc.Cell(sphere, [0, 0.5]), KD), dc.Chain(sphere, KD / 2)


@slow
@pytest.mark.parametrize(
    ("kd", "permittivity", "by_treams"),
    [(0.2, -2, 2.891654255), (0.1, -2, 2.928686), (0.07, -2, 2.93546453), (0.07, -2.1, 2.217781)],
)
def test_the_mode_of_a_dimer_chain(kd, permittivity, by_treams):
    modes = dc.guided_modes(dc.Chain(dc.Cell(metal(kd, permittivity), [0, 0.47]), kd))
    assert modes.ok and abs(modes.beta_d[0]) == pytest.approx(by_treams, abs=3e-7)


@slow
@pytest.mark.parametrize("positions", [[0, 0.47], [[0, 0, 0], [1.2, 0, 0.2]]])
def test_the_entries_of_the_dipoles_do_not_depend_on_lmax(positions):
    def dipoles(lmax):
        cell = dc.Cell(dc.TMatrix.sphere(0.02, 3.5, lmax), positions)
        matrix = np.asarray(dc.mode_matrix(dc.Chain(cell, 0.1), 2.5))
        rows = np.add.outer([0, len(matrix) // 2], range(2)).ravel()
        return matrix[np.ix_(rows, rows)]

    np.testing.assert_allclose(dipoles(LMAX), dipoles(2), rtol=0, atol=1e-13)


@slow
@pytest.mark.exhaustive
def test_the_green_s_function_is_the_plain_chain_s(twins):
    cells, plain = (dc.green_parts(chain, np.arange(4)) for chain in twins)
    np.testing.assert_allclose(cells.total[:2, :2, :2], plain.total[::2, :2, :2], 0, 3e-14)


@slow
@pytest.mark.exhaustive
def test_the_end_is_the_plain_chain_s(twins):
    ours, theirs = map(dc.reflection, twins)
    assert ours.power[0, 0] == pytest.approx(float(theirs.power[0, 0]), abs=1e-8)


@slow
@pytest.mark.exhaustive
def test_a_junction_with_the_plain_chain_reflects_nothing(twins):
    np.testing.assert_allclose(dc.junction(*twins).power[:, 0, 0, 0], [0, 1], atol=1e-8)


@slow
@pytest.mark.exhaustive
def test_a_bloch_resonance_lies_where_the_mode_does():
    def chain_at(kd):
        return dc.Chain(dc.Cell(metal(kd), [0, 0.47]), kd)

    found = dc.resonances(chain_at, 0.101, 0.01, beta_d=2.928686)  # By treams, at kd = 0.1.
    assert found.count == 1 and found.frequency[0] == pytest.approx(0.1, abs=1e-6)
