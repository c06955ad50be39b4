"""The shipped designs of silicon spheres, and specs that name files."""

import hashlib
import re

import h5py
import numpy as np
import pytest
from support import REFERENCE, treams

import diffchain as dc


def assert_no_overlap(found, radius):
    radii = np.append(found["end_radius_nm"], radius)
    assert np.all(radii[:-1] + radii[1:] < found["end_gap_nm"])


def from_the_optimum(specs, name, radii, gaps):
    """A shipped spec, started where the manual says it ends. The whole descent takes minutes."""
    lists = (str([f"{value} nm" for value in values]) for values in (radii, gaps))
    text = (specs / f"silicon-{name}.toml").read_text()
    text = text.replace("sites = 4", "sites = 4\nradius = {}\ngap = {}".format(*lists))
    text = text.replace('"silicon-li-293K.csv"', f"'{specs / 'silicon-li-293K.csv'}'")
    text = re.sub(r"\n(starts|max_steps) = .*", "", text).replace('"auto"', "8")
    return text.replace("[design]", "[design]\nmax_steps = 1")


def assert_converged_optimum(summary):
    assert summary["final_objective"] == pytest.approx(summary["initial_objective"], rel=0.01)
    assert summary["check"]["agrees"] and summary["check"]["objective"] > 1e-9
    assert summary["truncation"]["other_lmax"] == 12 and summary["truncation"]["change"] < 2e-7
    assert summary["errors"]["failed"] == 0 and not summary["warnings"]
    assert_no_overlap(summary["parameters"], 193.19)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_broadband_and_the_robust_end_beat_the_best_plain_one(run, out, specs):
    """In one test, because the two share what they compile."""
    radii = [150.0, 188.192152, 185.798066, 191.755457]
    gaps = [567.471261, 586.392065, 527.582608, 425.0]
    printed = run("design", from_the_optimum(specs, "broadband", radii, gaps)).stdout
    result = dc.load_result(out)
    summary, spectrum = result.summary, result.arrays.spectrum
    assert_converged_optimum(summary)
    real = summary["truncation"]["figures"]["final_objective"]["other"]
    # Regression values, here and for the robust end below.
    assert [f"{x:.1e}" for x in (summary["band"]["final"], real)] == ["6.4e-09", "5.2e-09"]
    assert list(spectrum.wavelength_nm[[0, -1]]) == [1520, 1580] and spectrum.shape[1] >= 25
    assert summary["band"]["final"] < 0.01 * summary["band"]["plain_end"] and " dB " in printed
    assert result.arrays.final_with_errors.size == 64
    assert summary["errors"]["median"] > 10 * summary["band"]["final"]
    table = (specs / "silicon-li-293K.csv").read_bytes()
    assert list(summary["inputs"].values()) == [hashlib.sha256(table).hexdigest()]
    # The best radius for a plain end makes the band's two edges equally bad.
    plain = spectrum.sel(design="plain_end").values
    assert plain[0] == pytest.approx(plain[-1], rel=0.01) and plain.argmax() in (0, len(plain) - 1)

    radii, gaps = [188.719, 150, 170.741, 182.281], [430, 600, 443.107, 514.406]
    run("design", from_the_optimum(specs, "robust", radii, gaps), "--overwrite")
    summary = dc.load_result(out).summary
    assert_converged_optimum(summary)
    figures = summary["band"]["final"], summary["errors"]["median"]
    assert [f"{figure:.1e}" for figure in figures] == ["4.3e-05", "8.3e-05"]
    assert summary["errors"]["median"] < 0.1 * summary["errors"]["plain_end"]["median"]


@pytest.mark.slow
def test_the_dipole_design_says_what_the_real_spheres_reflect(run, out, specs, drawn):
    printed = run("design", specs / "silicon-radius.toml").stdout
    summary, known = dc.load_result(out).summary, REFERENCE["silicon_chain"]
    assert summary["final_objective"] < 1e-12 and summary["check"]["agrees"]
    radius = summary["parameters"]["radius_nm"]
    assert radius == pytest.approx(known["zero_reflection_radius_nm"], abs=1e-6)
    initial, final = summary["truncation"]["figures"].values()
    assert initial["value"] == pytest.approx(known["radii"][-1]["power"][0][0])
    # From an independent NumPy code.
    assert initial["other"] == pytest.approx(0.132450451278, abs=1e-8)
    # A regression value: the figure at a converged lmax.
    assert final["other"] == pytest.approx(3.0e-6, rel=0.15)
    assert "Warning: At lmax = 4" in printed and "0.1325 against 0.0997" in printed
    assert printed.index(f"is {final['other']:.4g} at lmax = 4.") < printed.index("went from")
    assert f"{final['other']:.3g} at lmax 4" in drawn["field"].axes[1].get_title("left")
    assert f"{final['other']:.3g} at lmax 4" in drawn["convergence"].axes[0].lines[-1].get_label()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_towards_an_unbound_mode_fails_and_says_why(run, out, specs):
    text = (specs / "silicon-radius.toml").read_text()
    printed = run("design", text.replace("207", "181").replace("187", "150"), code=1).stdout
    summary = dc.load_result(out).summary
    assert (summary["status"], summary["stop_reason"]) == ("failed", "blocked")
    assert "not an optimum" in printed and "max_width" in printed
    assert summary["modes"][0]["width_in_wavelengths"] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_beam_of_an_end(run, out, specs):
    run("design", specs / "end-beam.toml")
    result = dc.load_result(out)
    assert result.summary["final_objective"] > 1.8 * result.summary["initial_objective"]
    check = result.summary["check"]
    assert check["independent_objective"] == pytest.approx(check["objective"], rel=1e-3)
    assert abs(result.arrays.directivity.sel(stage="final").idxmax()) == pytest.approx(180)
    # The cuts are those of the end itself, and `directivity` is that of the long chain.
    on_axis = result.arrays.directivity[:, -1]
    np.testing.assert_allclose(result.arrays.cut_directivity[:, 1, -1], on_axis, rtol=0.02)
    assert result.summary["pattern_peak"]["directivity"] == pytest.approx(on_axis[1], rel=0.02)


CHAIN = '[chain]\nwavelength = "1550 nm"\nperiod = "450 nm"\n'
SPHERE = CHAIN + '[particle]\nradius = "200 nm"\n'


@pytest.mark.slow
def test_a_database_material_a_file_and_an_index_give_the_same_modes(run, out, specs, tmp_path):
    (tmp_path / "bare.csv").write_text("1500;3,4799\n1550;3,4757\n1600;3,4719\n")
    found = []
    for line in (
        "refractive_index = 3.4757",
        'material = "main/Si/Li-293K"',
        'material = "bare.csv"\nwavelength_unit = "nm"',
    ):
        run("dispersion", SPHERE + line + "\n[dispersion]\npoints = 9", "--overwrite")
        found.append(dc.load_result(out).summary)
    beta_d = [summary["modes"][0]["beta_d"] for summary in found]
    np.testing.assert_allclose(beta_d[1:], beta_d[0], rtol=1e-10)

    def ratio(wavelength):
        sphere = [2 * np.pi * 200 / wavelength], [3.4757**2, 1], [1, 1], [0, 0]
        mie = [np.abs(treams.coeffs.mie(n, *sphere) @ [[1, 1], [1, -1]]).max() for n in (1, 2)]
        return mie[1] / mie[0]

    worst = found[0]["quadrupole_ratio"]
    assert worst == pytest.approx(ratio(found[0]["quadrupole_wavelength_nm"]))
    assert worst >= max(map(ratio, np.linspace(*found[0]["range"], 50))) * (1 - 1e-9)


@pytest.fixture
def tmatrix(tmp_path):
    """The spec's lines for a sphere in a host of index 1.05, as treams writes it."""
    materials = [treams.Material(13.0), treams.Material(1.05**2)]
    spheres = [treams.TMatrix.sphere(2, 2 * np.pi / w, [200.0], materials) for w in (1550, 1600)]
    with h5py.File(tmp_path / "sphere.tmat.h5", "w") as file:
        treams.io.save_hdf5(file, spheres, lunit="nm")
    return '[particle]\nfile = "sphere.tmat.h5"\n'


SAME_SPHERE = CHAIN + 'host_index = 1.05\n[particle]\nradius = "200 nm"\npermittivity = 13\n'


def test_a_t_matrix_must_match_the_spec(run, tmatrix):
    wrong = {
        CHAIN + "host_index = 1\n" + tmatrix: "host of index 1.05",
        CHAIN.replace("1550", "1540") + tmatrix: "`chain.wavelength`",
        CHAIN + tmatrix + '[band]\nwavelength = ["1550 nm", "1601 nm"]': "`band`",
        CHAIN + tmatrix + '[dispersion]\nwavelength = ["1500 nm", "1600 nm"]': "extrapolated",
        CHAIN + tmatrix + "lmax = 3": "degrees up to 2",
        CHAIN + tmatrix + "symmetry = 'axial'": "needs `particle.lmax`",
    }
    for text, words in wrong.items():
        assert words in run("dispersion", text, code=2).stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_t_matrix_designs_as_its_sphere_does(run, out, tmatrix):
    job = '[end]\nsites = 2\n[design]\nminimize = "reflection"\nmax_steps = 2\n'
    job += 'vary.end_gap = ["420 nm", "600 nm"]'
    summaries = []
    for text in (CHAIN + tmatrix, SAME_SPHERE):
        run("design", text + job, "--overwrite")
        summaries.append(dc.load_result(out).summary)
    tensor, sphere = summaries
    # The tensor chain carries both transverse pairs.
    assert tensor["final_objective"] == pytest.approx(2 * sphere["final_objective"], rel=1e-5)
    assert tensor["quadrupole_ratio"] == pytest.approx(sphere["quadrupole_ratio"])
    assert tensor["check"]["agrees"]
