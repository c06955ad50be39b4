"""Every command on cylinders, cones and spheroids, against the library without any table."""

import numpy as np
import pytest
from scipy.optimize import newton
from support import treams
from validation import null_field

import diffchain as dc

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]

AIR = dc.Host()
DISKS = """
[chain]
wavelength = "1550 nm"
period = "370 nm"
[particle]
radius = "246.69 nm"
height = "246.69 nm"
refractive_index = 3.48
"""


def test_the_shipped_end_holds_at_the_highest_order(run, specs, out):
    printed = run("design", specs / "silicon-pillars.toml").output
    summary = dc.load_result(out).summary
    assert summary["check"]["agrees"] and summary["quoted"]["objective"] < 1e-5
    assert "each cylinder's T-matrix is off by at most" in printed
    radii, gaps = (np.array(summary["parameters"][f"end_{key}_nm"]) for key in ("radius", "gap"))
    pillar, end = (AIR.cylinder(each, 370, 1550, 3.48, 12, axis="x") for each in (185, radii))
    chain = dc.Chain(pillar, AIR.kd(555, 1550))
    assert dc.reflection(chain, end, gaps=gaps / 555, polarization="y", m=1).power[0, 0] < 1e-6


def by_the_null_field(beta_d, guess, degrees=6):
    """The shipped disks' frequency in GHz, from the null-field method and the sums of treams."""
    magnetic = treams.SphericalWaveBasis([(degree, 0, 0) for degree in range(1, degrees + 1)])

    def determinant(frequency):
        k = 2 * np.pi * frequency / 299.792458
        index = (40 * (1 + 2.5e-4j)) ** 0.5
        t = null_field.cylinder(5.1 * k, 10.1 * k, index, 0, 2 * degrees)[1::2, 1::2]
        sums = treams.expandlattice(
            treams.Lattice(15.1),
            beta_d / 15.1,
            basis=magnetic,
            k0=1,
            material=k**2,
            poltype="parity",
        )
        return np.linalg.det(np.linalg.inv(t[:degrees, :degrees]) - np.asarray(sums))

    return newton(determinant, guess, x1=guess * 1.0001, tol=1e-9)


def test_the_shipped_bound_state_is_that_of_the_null_field_method(run, specs, out, drawn):
    printed = run("resonances", specs / "ceramic-bound-state.toml").output
    assert "on 41 points from beta_d = 0 to 1" in printed and "resonance-bands" in drawn
    rows = np.genfromtxt(out / "resonance-bands.csv", delimiter=",", names=True)
    for row in rows[[0, 12, 40]]:
        expected = by_the_null_field(row["beta_d"], 5.65 - 0.002j)
        assert row["frequency_GHz"] == pytest.approx(expected.real, 2e-4)
        assert row["quality"] == pytest.approx(expected.real / (-2 * expected.imag), 5e-3)


def test_a_false_pole_of_the_rougher_table_leaves_each_q_its_digits(run, out):
    printed = run(
        "resonances",
        """
        chain = { period = "15.1 mm", m = 0, frequency = "2.45 GHz" }
        resonances = { frequency = ["2.2 GHz", "2.7 GHz"], sites = 8, min_quality = 20 }
        [particle]
        radius = "10.2 mm"
        height = "10.1 mm"
        permittivity = 40
        loss_tangent = 1e-4
        lmax = 6
        """,
    ).output
    rows = np.genfromtxt(out / "resonances.csv", delimiter=",", names=True)
    assert rows["quality_error"].max() < 1e-3 and "does not resolve" not in printed


def test_a_map_of_flat_disks_bounds_its_error(run, out):
    table = '[dispersion]\nwavelength = ["1550 nm", "1650 nm"]\npoints = 20\nbeta_d_points = 20'
    printed = run("dispersion", DISKS + table).output
    summary = dc.load_result(out).summary
    assert "The orders 2 to 3 bound the error" in printed
    # The limit is that of finite elements in one periodic cell.
    error = abs(summary["modes"][0]["beta_d"] / 2.304872 - 1)
    assert 4e-3 < error < 7e-3 < summary["truncation"]["cutoff"]["error"]


@pytest.mark.filterwarnings("ignore:The T-matrix of the cone is inaccurate")
def test_a_spectrum_of_cells_of_standing_gold_cones(run, specs, out):
    gold = specs / "gold-johnson-christy.csv"
    run(
        "response",
        f"""
        chain = {{ period = "420 nm", host_index = 1.33 }}
        cell = {{ positions = ["0 nm", "150 nm"] }}
        response = {{ sites = 3 }}
        band = {{ wavelength = ["740 nm", "780 nm"], points = 9 }}
        [particle]
        axis = "x"
        top_radius = "35 nm"
        bottom_radius = "50 nm"
        height = "40 nm"
        material = '{gold}'
        lmax = 2
        """,
    )
    water, found = dc.Host(1.33), dc.load_result(out).arrays["extinction_nm2"]
    cone = water.cone(35, 50, 40, 755, dc.load_material(gold), 2, axis="x")
    chain = dc.Chain(dc.Cell(cone, [0, 150 / 420]), water.kd(420, 755))
    expected = dc.cross_sections(chain, range(3), np.pi / 2).extinction * (420 / chain.kd) ** 2
    assert found.sel(wavelength_nm=755) == pytest.approx(expected, 1e-5)


def test_a_junction_of_flat_disks_with_errors(run, out):
    tables = '[right]\nradius = "240 nm"\n[middle]\nsites = 1\n'
    run("junction", DISKS + tables + '[errors]\nsigma.middle_radius = "1 nm"\nsamples = 4')
    summary = dc.load_result(out).summary
    left, middle, right = (AIR.cylinder(r, 246.69, 1550, 3.48) for r in (246.69, [243.345], 240))
    kd = AIR.kd(370, 1550)
    expected = dc.junction(dc.Chain(left, kd), dc.Chain(right, kd), middle).power[1, 0, 0, 0]
    assert summary["junction"]["transmission"][0] == pytest.approx(expected, 1e-6)
    assert summary["check"]["agrees"] and not summary["errors"]["failed"]


def test_a_cavity_of_spheroids_gains_in_q(run, out):
    run(
        "design",
        """
        chain = { period = "700 nm", m = 0 }
        end = { sites = 1 }
        resonances = { wavelength = ["1300 nm", "1800 nm"], sites = 5, min_quality = 30 }
        [design]
        maximize = "quality_factor"
        vary.end_radius = ["200 nm", "250 nm"]
        max_steps = 4
        [particle]
        shape = "spheroid"
        radius = "240 nm"
        height = "400 nm"
        refractive_index = 3.48
        lmax = 2
        """,
    )
    summary = dc.load_result(out).summary
    assert summary["final_objective"] > summary["initial_objective"] and summary["check"]["agrees"]
