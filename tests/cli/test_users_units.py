"""Every command answers in the units of the spec, and stores nanometres."""

import numpy as np
import pytest
from scipy.constants import c as NM_GHZ

import diffchain as dc

# Silicon spheres of 195 nm, 450 nm apart, at about 1550 nm: all made 20,000 times larger.
CHAIN = """
[particle]
radius = "3.9 mm"
permittivity = 12.1104
[chain]
period = "9 mm"
frequency = "9.67 GHz"
"""


def chain_at(gigahertz, radius=3.9, tangent=0, lmax=None):
    k, index = 2e6 * np.pi * gigahertz / NM_GHZ, 3.48 * np.sqrt(1 + 1j * tangent)
    if lmax is None:
        return dc.Chain(dc.Particle.sphere(k * radius, index), k * 9)
    return dc.Chain(dc.TMatrix.sphere(k * radius, index, lmax), k * 9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_map_in_gigahertz_with_a_loss_tangent(run, out):
    table = '[dispersion]\nfrequency = ["8 GHz", "12 GHz"]\npoints = 9\nbeta_d_points = 4'
    printed = run("dispersion", CHAIN.replace("[chain]", "loss_tangent = 1e-3\n[chain]") + table)
    assert "for frequency from 8 to 12 GHz" in printed.stdout and " nm" not in printed.stdout
    assert "own frequency of 9.67 GHz" in printed.stdout
    result = dc.load_result(out)
    np.testing.assert_array_equal(result.arrays.frequency_GHz, np.linspace(8, 12, 9))
    assert result.summary["range"] == pytest.approx([NM_GHZ / 12, NM_GHZ / 8])
    assert all(low < high for low, high in result.summary["guided_ranges"])
    stored = dc.load_sweep(out / "determinant-map").log10_abs_determinant
    for row, gigahertz in zip(stored, np.linspace(8, 12, 9), strict=True):
        direct = dc.determinant(chain_at(gigahertz, tangent=1e-3), row.beta_d.values)
        np.testing.assert_allclose(row, np.log10(np.abs(direct)), atol=1e-5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_junction_in_gigahertz(run, out):
    text = (
        CHAIN + '[right]\nradius = "4 mm"\n[band]\nfrequency = ["9.6 GHz", "9.7 GHz"]\npoints = 3'
    )
    printed = run("junction", text).stdout
    assert "from 9.6 to 9.7 GHz" in printed and "9 mm apart" in printed and " nm" not in printed
    direct = dc.junction(chain_at(9.65), chain_at(9.65, 4)).amplitude[..., 0, 0]
    arrays = dc.load_result(out).arrays.swap_dims(wavelength_nm="frequency_GHz")
    np.testing.assert_allclose(abs(arrays.s.sel(frequency_GHz=9.65)), abs(direct), 1e-8)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_design_in_gigahertz_and_millimetres(run, out):
    text = CHAIN + '[end]\nsites = 1\n[band]\nfrequency = ["9.6 GHz", "9.7 GHz"]\npoints = 2\n'
    text += '[errors]\nsigma.frequency = "5 MHz"\nsamples = 2\n[design]\nminimize = "reflection"\n'
    result = run("design", text + 'vary.end_radius = ["3 mm", "4.4 mm"]\nmax_steps = 2')
    summary = dc.load_result(out).summary
    (radius,) = np.array(summary["parameters"]["end_radius_nm"]) / 1e6
    assert f"end_radius = [{radius:.6g}] mm" in result.stdout and " nm" not in result.output
    assert "(frequency by 5 MHz)" in result.stdout
    worst = max(dc.reflection(chain_at(each)).power[0, 0] for each in (9.6, 9.7))
    assert summary["initial_objective"] == pytest.approx(worst)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_source_of_order_two(run, out):
    text = CHAIN.replace("9.67", "14").replace("[chain]", "lmax = 2\n[chain]\nm = 2")
    run("response", text + "[source]\nelectric = 0\nmagnetic = 1\n[response]\nsites = 9")
    dipoles = dc.load_result(out).arrays.dipoles
    assert list(dipoles.component) == ["electric l=2 m=2", "magnetic l=2 m=2"]
    drive = np.zeros((9, 2))
    drive[4, 1] = 1
    direct = dc.finite_response(chain_at(14, lmax=2), drive, m=2).dipoles
    np.testing.assert_allclose(dipoles, direct, atol=1e-10)
