"""The search for a pattern's peak, and the figures of patterns and junctions."""

import math

import numpy as np
import pytest
import xarray
from scipy.optimize import minimize_scalar
from support import figure_faults

import diffchain as dc
from diffchain.jobs.beam import Source, batched, find_beam
from diffchain.jobs.plots import figures
from diffchain.spec.units import Units


def beam_of(pattern, source, substrate=False):
    return find_beam(batched(pattern, source.size), source, substrate)


def towards(polar, azimuth):
    return np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)


def line_source(size, z, degrees):
    return np.sinc(size * (z - math.cos(math.radians(degrees))) / (2 * np.pi)) ** 2


@pytest.mark.parametrize(("size", "degrees"), [(3, 0), (800, 60.5), (2e4, -133.3), (3e5, 90.01)])
def test_the_peak_and_width_of_a_line_source(size, degrees):
    def pattern(*angles):
        x, _, z = towards(*angles)
        return line_source(size, z, degrees) * (x * degrees >= 0)

    beam = beam_of(pattern, Source(size))
    cut = beam.first
    assert beam.best is cut and beam.entry["azimuth_degrees"] == 180 * (degrees < 0)
    assert cut.peak == pytest.approx(1, abs=1e-8) and cut.pattern.max() == cut.peak
    assert math.degrees(cut.angle) == pytest.approx(degrees, abs=1e-4)
    assert len(cut.angles) < 10_000 and np.isin(np.linspace(-np.pi, np.pi, 361), cut.angles).all()
    if degrees:
        # The full width of sinc² at half height.
        width = 0.886 * 2 * np.pi / (size * abs(math.sin(math.radians(degrees))))
        assert cut.width == pytest.approx(width, rel=0.02)


def test_a_leaky_wave_s_beam_beside_a_lobe_that_looks_higher():
    cut = beam_of(
        lambda polar, _: np.sin(polar) ** 2 + 50 / (1 + ((polar - 0.2) / 2e-4) ** 2), Source(1)
    ).best
    assert cut.peak == pytest.approx(50 + math.sin(0.2) ** 2, rel=1e-4)
    assert cut.width == pytest.approx(4e-4, rel=0.1)  # The Lorentzian's full width.


@pytest.mark.parametrize(
    ("size", "degrees", "azimuth"), [(20, 70, 90), (20, 112.3, -141.7), (3e4, 41.27, 45)]
)
def test_a_beam_of_which_the_plane_y_0_holds_nothing(size, degrees, azimuth):
    """Beside a lower beam all round the axis. At 45° the plane x = 0 holds nothing of it either."""
    samples = []

    def pattern(polar, around):
        samples.append(polar.size)
        x, y, z = towards(polar, around)
        across = np.maximum(np.cos(2 * np.minimum(abs(np.angle((x + 1j * y) / turn)), 1)), 0)
        return 2 * line_source(size, z, degrees) * across**2 + np.exp(-(((z + 1) / 0.05) ** 2))

    turn = np.exp(1j * math.radians(azimuth))
    beam = beam_of(pattern, Source(size, 4))
    assert beam.first.peak < 1.02 and len(set(samples)) == 1 and sum(samples) < 3e4 + 40 * size
    assert list(beam.entry.values())[:3] == pytest.approx([2, degrees, azimuth], rel=1e-4)
    width = 0.886 * 360 / (size * math.sin(math.radians(degrees)))
    assert beam.entry["width_degrees"] == pytest.approx(width, rel=0.02)
    assert beam.array.max() == beam.best.peak and len(beam.cuts) == 2 + (azimuth != 90)
    figure = figures.pattern(beam)
    figure.draw_without_rendering()
    titles = [ax.get_title() for ax in figure.axes]
    assert titles[:2] == ["plane y = 0", "plane x = 0"] and not figure_faults(figure)
    assert titles[-1] == {90: "plane x = 0", 45: "plane φ = 45.0°"}.get(azimuth, "plane φ = 38.3°")


def test_a_peak_on_the_ridge_of_a_critical_angle():
    critical = math.sqrt(1 - 1.45**-2)

    def pattern(*angles):
        x, y, z = towards(*angles)
        return np.exp(-3 * np.sqrt(abs(x + critical))) * (1 + y**2 + 0.3 * z)

    # On the ridge y² = 1 − critical² − z², so the top lies at z = 0.15.
    beam = beam_of(pattern, Source(5, 10, critical), substrate=True)
    assert beam.best.peak == pytest.approx(2 - critical**2 + 0.15**2, rel=1e-6)
    assert math.cos(beam.best.angle) == pytest.approx(0.15, abs=1e-4)
    assert beam.first.peak == pytest.approx(1 + 0.3 / 1.45, rel=1e-6) and len(beam.cuts) == 2


@pytest.mark.slow
def test_a_response_names_a_peak_outside_the_plane_y_0(run, out, drawn):
    text = "[chain]\nkd = 2\n[particle]\ninv_alpha = 9\ndelta = 1e9\n[response]\nsites = 12\n"
    printed = run("response", text + "[source]\nplane_wave_degrees = 90").stdout
    # Electric dipoles along z radiate alike all round, so there the first plane is named.
    assert "90 degrees from +z at an azimuth of 0 degrees" in printed and "only" not in printed
    printed = run(
        "response", text + "[source]\nsite = 4\nelectric = [1, 1, 1, 1]", "--overwrite"
    ).stdout
    result = dc.load_result(out)
    moments = result.arrays.dipoles.values[:, 0]

    def across(polar):
        """Dipoles along x radiate into the plane x = 0 as a bare array factor."""
        return abs(np.exp(-2j * np.multiply.outer(np.cos(polar), np.arange(12))) @ moments) ** 2

    cuts, peak = result.arrays.cut_directivity, result.summary["pattern_peak"]
    polar = np.radians(cuts.cut_polar_degrees.values)
    scale = float(cuts[0, -1]) / across(np.pi)
    expected = scale * across(polar) * [np.cos(polar) ** 2, 1 + 0 * polar]
    np.testing.assert_allclose(cuts, expected, atol=1e-6)
    near = abs(polar[across(polar).argmax()]) + np.array([-0.02, 0.02])
    best = minimize_scalar(lambda angle: -across(angle), bounds=near)
    assert peak["directivity"] == pytest.approx(-scale * best.fun, rel=1e-5)
    assert peak["polar_degrees"] == pytest.approx(np.degrees(best.x), abs=0.01)
    assert "at an azimuth of 90 degrees" in printed and "y = 0 it reaches only" in printed


def test_s_parameters_are_drawn_in_decibels_and_a_zero_sets_no_scale():
    ports, s = ["left0", "left1", "right0"], np.zeros((3, 3, 3))
    s[:, 0, 0], s[:, 2, 0] = [0.1, 0.01, 0], [0.9, 1, 0.9]
    arrays = xarray.Dataset(
        {
            "s": (("wavelength_nm", "out_port", "in_port"), s),
            "transmission": ("wavelength_nm", s[:, 2, 0] ** 2),
            "target_transmission": ("wavelength_nm", [0.5, 0, 0.5]),
        },
        {"wavelength_nm": [1540, 1550, 1560], "out_port": ports, "in_port": ports},
    )
    through, back, _ = figures.s_parameters(arrays, Units()).axes
    assert back.get_ylim() == pytest.approx((-41, -19)) and -3.5 < through.get_ylim()[0] < -3.01
    assert back.lines[1].get_label() == "left0 to left1, below −100 dB"
