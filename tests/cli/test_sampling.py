"""The refinement of a band, on spectra whose poles are known."""

import numpy as np
import pytest

from diffchain.jobs.sampling import TOLERANCE, Response, refine


def line(x, centre, quality, height=1.0):
    """The amplitude whose imaginary part is a Lorentzian, or with a complex height Fano's shape."""
    half = centre / quality / 2
    return height * half / (centre - x - 1j * half)


def broad(x):
    return line(x, 1.2, 5, 0.9) + line(x, 1.7, 9, 0.6) + 0.1 * np.exp(9j * x) + 0.15j


def refined(amplitude, points, anomalies=(), fewest=64):
    band = np.linspace(1, 2, points)
    response = Response(amplitude, lambda _, rows: rows[:, None], np.imag)
    found = refine(response, band, amplitude(band), fewest, anomalies)
    np.testing.assert_array_equal(found.frequencies[~found.added], band)
    return found


def poles(found):
    return np.array([(found.frequencies[row], q) for row, q in found.resonances.items()])


def miss(found, amplitude, x):
    return np.abs(np.interp(x, found.frequencies, found.rows.imag) - amplitude(x).imag).max()


@pytest.mark.parametrize("points", [2, 7, 101, 400])
@pytest.mark.parametrize("seed", range(2))
def test_random_fano_lines_are_resolved_with_their_q_and_peak(points, seed):
    random = np.random.default_rng([points, seed])
    centres, qualities = random.uniform(1, 2, 4), 10 ** random.uniform(3, 8, 4)
    heights = random.uniform(0.1, 1, 4) * np.exp(2j * np.pi * random.random(4))

    def amplitude(x):
        exact = broad(x) + line(x[:, None], centres, qualities, heights).sum(axis=1)
        return exact * (1 + 1e-13 * random.normal(size=x.shape))

    found = refined(amplitude, points)
    assert not found.doubts.size and found.added.sum() < 500
    for centre, quality in zip(centres, qualities, strict=True):
        place, q = min(poles(found), key=lambda pole: abs(pole[0] - centre))
        assert place == pytest.approx(centre, rel=1e-4 / quality)
        assert q == pytest.approx(quality, rel=1e-4)
    assert (poles(found)[:, 1] > 10).sum() == 4
    dense = centres * (1 + np.sinh(np.linspace(-9, 9, 9001))[:, None] / qualities)
    dense = np.append(dense, np.linspace(1, 2, 9001)).clip(1, 2)
    assert miss(found, amplitude, dense) < 1.5 * TOLERANCE
    assert found.rows.imag.max() > amplitude(dense).imag.max() - 1e-7


def test_two_resonances_in_one_step_are_both_found():
    found = refined(lambda x: broad(x) + line(x, 1.503, 1e5) + line(x, 1.506, 1e6), 101)
    np.testing.assert_allclose(poles(found), [[1.503, 1e5], [1.506, 1e6]], rtol=1e-7)


@pytest.mark.parametrize(
    "extra",
    [
        lambda x: 0,
        lambda x: line(x, 1.5, 1.5 / 0.035),  # Three and a half steps wide.
        lambda x: line(x, 1.503, 1e5, 1e-3),  # Too faint to see.
        lambda x: line(x, 2.003, 1e5),  # Outside.
        lambda x: 0.1j * np.interp(x, np.linspace(1, 2, 14), np.sin(np.arange(14.0) ** 2)),
        lambda x: 1e-8 * np.sin(1e9 * x),
    ],
    ids=["smooth", "resolved", "faint", "outside", "kinks of a table", "noise"],
)
def test_a_band_that_shows_its_spectrum_gets_few_points_and_no_resonance(extra):
    found = refined(lambda x: broad(x) + extra(x), 101)
    assert not found.resonances and not found.doubts.size and found.added.sum() < 120


@pytest.mark.parametrize("points", [7, 21])
def test_a_wave_that_the_points_alias_is_resolved(points):
    def amplitude(x):
        return 0.5j + 0.2 * np.exp(2j * np.pi * (points - 1) * x)

    found = refined(amplitude, points, fewest=20)
    assert not found.resonances and miss(found, amplitude, np.linspace(1, 2, 9001)) < 2 * TOLERANCE


@pytest.mark.parametrize("detuning", [-3, 1, 9])
def test_a_peak_beside_an_anomaly_is_found(detuning):
    """One dipole and the logarithm of its lattice sum: the peak is exp(−detuning) from 1.503."""

    def amplitude(x):
        return 0.5 / (detuning + np.log(1.503 - x - 1e-300j) - 0.5j)

    found = refined(amplitude, 101, [1.503])
    dense = 1.503 + np.outer([-1, 1], np.geomspace(4e-6, 0.49, 5000)).ravel()
    assert not found.doubts.size and miss(found, amplitude, dense) < 2 * TOLERANCE
    if detuning == 9:
        assert 1.503 - found.frequencies[found.rows.imag.argmax()] == pytest.approx(
            np.exp(-9), 1e-3
        )
        pole = 1.503 - np.exp(-9 + 0.5j)
        np.testing.assert_allclose(poles(found), [[pole.real, pole.real / -pole.imag / 2]], 1e-4)


def test_too_many_resonances_stop_at_the_bound_with_a_warning():
    centres = np.linspace(1.01, 1.99, 40)
    found = refined(lambda x: line(x[:, None], centres, 1e3).sum(axis=1), 5, fewest=8)
    assert found.exhausted and 0 <= found.added.sum() - (5 + 32 * 8) <= len(found.resonances)
    assert "still too coarse at 1." in (words := found.warnings("at {}".format)[0])
    assert "Narrow the band" in words


def test_a_resonance_on_which_the_solver_fails_is_named():
    def amplitude(x):
        return np.where(abs(x - 1.503) < 1e-5, np.nan, broad(x) + line(x, 1.503, 1e5))

    found = refined(amplitude, 101)
    assert found.doubts == pytest.approx(1.503, abs=1e-3) and not found.exhausted
    assert "solver fails" in found.warnings(str)[0]
