"""The rational fit of tabulated T-matrices, against Mie's theory at complex frequencies."""

import numpy as np
import pytest

import diffchain as dc
from diffchain.particles.interpolant import Interpolant
from diffchain.particles.multipoles import unpack
from diffchain.particles.rational import fit_tmatrices


def mie(wavelengths, index):
    host = 1.2 + 30 / wavelengths
    sizes = 2 * np.pi * 200 * host / (wavelengths + 0j)
    return np.asarray(dc.TMatrix.sphere(sizes, index / host + 0j, 2).matrix), host


def fitted(rows, index, noise=0.0):
    wavelengths = np.linspace(1000, 2000, 60)
    matrices, host = mie(wavelengths, index)
    matrices = matrices + noise * np.random.default_rng(0).normal(size=matrices.shape)
    kept = np.linspace(0, 59, rows).round().astype(int)
    table = Interpolant(wavelengths[kept], host[kept], matrices[kept], 1e-9)
    return fit_tmatrices(table, (1300, 1700), 2, 200.0)[0]


@pytest.mark.parametrize("index", [3.48, 3.48 + 0.05j])
@pytest.mark.parametrize(
    ("rows", "noise", "most"), [(60, 0, 1e-8), (20, 0, 1e-3), (60, 3e-5, 3e-3)]
)
def test_the_fit_holds_off_the_real_axis_to_about_its_stated_error(index, rows, noise, most):
    fit, wavelengths = fitted(rows, index, noise), np.linspace(1300, 1700, 60) * (1 + 0.01j)
    expected, host = mie(wavelengths, index)
    found = np.array([fit.tmatrix(each).matrix for each in wavelengths[::7]])
    assert np.abs(found - expected[::7]).max() < 10 * fit.error + 1e-11 and fit.error < most
    assert fit.host_index(wavelengths[0]) == pytest.approx(host[0], abs=10 * fit.error + 1e-9)


def test_only_the_three_magnetic_dipoles_ring_at_their_resonance():
    """Noise gives every residue full rank, and each further rank would be a false resonance."""
    fit = fitted(60, 3.48, 3e-5)
    nearest = np.abs(np.asarray(fit.poles)).argmin()
    residue = unpack(np.asarray(fit.coefficients)[nearest, :-1].reshape(16, 16), 2, "none")
    assert fit.symmetry == "none" and np.linalg.matrix_rank(residue) == 3


def test_too_few_wavelengths_are_refused():
    with pytest.raises(ValueError, match="10 wavelengths or more, and the file has 9"):
        fitted(9, 3.48)
