import numpy as np
import pytest
from scipy.optimize import curve_fit

import diffchain as dc
from diffchain.jobs.devices.junction import filter_line
from diffchain.spec.junction import wanted
from diffchain.spec.load import parse_spec
from diffchain.spec.parameters import parameters

CHAIN = """
[chain]
wavelength = "1550 nm"
period = "450 nm"
[particle]
radius = "195 nm"
refractive_index = 3.48
"""
MIDDLE = "[middle]\nsites = 2\n"
BAND = '[band]\nwavelength = ["1540 nm", "1560 nm"]\npoints = 5\n'
VARY = 'vary.middle_radius = ["150 nm", "220 nm"]\n'
DESIGN = f'[design]\nmaximize = "transmission"\n{VARY}'
FIT = f'{MIDDLE}{BAND}[design]\nminimize = "spectrum_error"\n{VARY}[target]\n'
NOTCH = 'filter = "notch"\ncentre = "1550 nm"\nwidth = "10 nm"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[design]\nmaximize = "transmission"\nvary.radius = ["150 nm", "220 nm"]', "a junction"),
        (MIDDLE + 'gap = ["450 nm", "450 nm"]', "`middle.gap` has 2 values.* need 3"),
        (MIDDLE + 'radius = ["190 nm"]\n' + DESIGN, "`middle.radius` has 1 values"),
        (MIDDLE + 'gap = "380 nm"', "0 and 1 of .middle. overlap.*380 nm"),
        ('[right]\nradius = "230 nm"', "right chain's particles overlap"),
        (MIDDLE + DESIGN.replace("220", "230"), "1 and 2 of .middle. can overlap"),
        (MIDDLE + DESIGN.replace("middle_", "right_").replace("220", "230"), "right chain's.*can"),
        (MIDDLE + 'radius_x = "9 nm"', "`middle.radius_x` does not apply.*use gap, radius"),
        ("[right]\n" + DESIGN, "needs a .middle."),
        (MIDDLE + "[end]\nsites = 1", "end. does not apply"),
        (MIDDLE + DESIGN + "[target]\ntransmission = 1", "need each other"),
        (FIT + "transmission = [0, 1]", "each of the 5"),
        ("[junction]\nmax_width = 2", "junction. needs the table"),
        (MIDDLE + DESIGN + "max_width = 2\n[junction]\nmax_width = 3", "only one of `junction"),
        (FIT + "transmission = 2", "from 0 to 1"),
        (FIT + NOTCH.replace('"10', '"4'), "`band.points` to 11"),
        (FIT + NOTCH.replace("1550", "1558"), "must reach beyond"),
        (FIT + 'filter = "notch"', "`target.centre` is missing"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(ValueError, match=words):
        parse_spec(CHAIN + text)


def test_the_middle_is_by_default_a_linear_taper():
    values = parameters(parse_spec(f'{CHAIN}{MIDDLE}[right]\nradius = "204 nm"\nperiod = "460 nm"'))
    np.testing.assert_allclose(values["middle_radius"], [198, 201])
    np.testing.assert_allclose(values["middle_gap"], [460] * 3)


@pytest.mark.parametrize("kind", ["notch", "band_pass"])
def test_a_target_has_its_centre_and_width(kind):
    band = np.linspace(1050, 2050, 4001)
    target = parse_spec(CHAIN + FIT + NOTCH.replace("notch", kind)).target
    line = filter_line(band, wanted(target, band), kind)
    assert (line["centre_nm"], line["width_nm"]) == pytest.approx((1550, 10), abs=1e-2)
    assert filter_line(band[:2000], wanted(target, band[:2000]), kind)["width_nm"] is None


@pytest.mark.slow
@pytest.mark.exhaustive
def test_s_parameters_from_a_spec(run, out):
    text = CHAIN + MIDDLE + 'gap = ["470 nm", "430 nm", "500 nm"]\n' + BAND
    text += '[right]\nradius = "204 nm"\nperiod = "460 nm"\n'
    assert "They agree" in run("junction", text).output
    arrays = dc.load_result(out).arrays

    k = 2 * np.pi / 1545
    left, right, middle = (
        dc.Particle.sphere(k * np.array(r), 3.48) for r in (195, 204, [198, 201])
    )
    gaps = np.array([470, 430, 500]) / 460
    direct = dc.junction(dc.Chain(left, k * 450), dc.Chain(right, k * 460), middle, gaps=gaps)
    np.testing.assert_allclose(arrays.s.sel(wavelength_nm=1545), direct.amplitude[..., 0, 0], 1e-9)

    assert "cut off at" in run("junction", text.replace("204", "215"), "--overwrite", code=1).output
    assert (out / "s-parameters.png").exists()
    network = pytest.importorskip("skrf").Network(out / "s-parameters.s2p")
    np.testing.assert_array_equal(network.s[::-1].conj(), arrays.s)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_pass_band_between_three_points_is_resolved(run, out):
    mirror = [f"{radius} nm" for radius in (205, 208, 211, 212, 211, 208, 205, 203)]
    text = CHAIN.replace("195", "200") + f"[middle]\nsites = 16\nradius = {mirror + mirror[::-1]}\n"
    text += '[band]\nfrequency = ["190 THz", "196 THz"]\npoints = 3'
    assert "too coarse for this resonance" in run("junction", text).stdout
    result = dc.load_result(out)
    refined, arrays = result.summary["junction"]["refined"], result.arrays.load()
    np.testing.assert_array_equal(arrays.refined_s[~arrays.refined_added], arrays.s)
    table = np.genfromtxt(out / "spectrum-refined.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["left0_to_right0_imag"], arrays.refined_s[:, 1, 0].imag)
    assert len(np.loadtxt(out / "s-parameters.s2p", comments=("!", "#"))) == 3

    text = text.replace("190 T", "191.3 T").replace("196 T", "192.7 T")
    run("junction", text.replace("points = 3", "points = 71"), "--overwrite")
    dense = dc.load_result(out).arrays.transmission
    lines = arrays.refined_transmission.interp(refined_wavelength_nm=dense.wavelength_nm.values)
    np.testing.assert_allclose(lines, dense, atol=0.005)
    assert 0 <= refined["transmission"][1] - dense.max() < 0.005

    def fano(x, centre, quality, *numerator):
        detuning = 2 * quality * (centre / x - 1)
        return np.polyval(numerator, detuning) / (1 + detuning**2)

    (found,), start = refined["resonances"], [1561, 400, 0, 0, 0, 0, 1]
    centre, quality, *_ = curve_fit(fano, dense.wavelength_nm.values, dense.values, start)[0]
    assert found["wavelength_nm"] == pytest.approx(centre, abs=0.02)
    assert found["quality_factor"] == pytest.approx(quality, rel=0.01)


@pytest.mark.slow
def test_the_taper(run, out, specs, drawn):
    run("design", specs / "silicon-taper.toml")
    summary = dc.load_result(out).summary
    # Regression values, as docs/gallery.md quotes them.
    assert summary["initial_objective"] == pytest.approx(0.9921, abs=1e-4)
    assert summary["check"]["agrees"] and summary["check"]["independent_objective"] > 0.994
    assert not summary["warnings"]
    # The two reference planes, and the bracket over the eight particles between them.
    marks = [line.get_xdata() for line in drawn["field"].axes[1].lines]
    np.testing.assert_allclose(np.unique(np.hstack(marks)) / 450, [0, 0.5, 8.5, 9], atol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_wide_mode_is_a_port_if_the_spec_says_so(run, out):
    text = CHAIN.replace("195", "160") + MIDDLE + '[right]\nradius = "205 nm"\n'
    assert "Raise `junction.max_width`" in run("junction", text, code=1).stderr
    run("junction", text + "[junction]\nmax_width = 20")
    assert dc.load_result(out).summary["check"]["agrees"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_lossy_modes_a_side_are_each_fitted_to_the_target_and_resumed(run, out):
    text = f"""
    [chain]
    period = "450 nm"
    m = 0
    [particle]
    radius = "200 nm"
    permittivity = 4
    permeability = 3.9
    loss_tangent = 1e-3
    [right]
    radius = "203 nm"
    {FIT.replace("1540", "1330").replace("1560", "1345")}transmission = 1
    """
    run("design", text.replace(VARY, VARY + "max_steps = 2\n"))
    run("design", text.replace(VARY, VARY + "max_steps = 4\n"), "--resume")
    result = dc.load_result(out)
    assert result.summary["steps"] == 4 and result.summary["check"]["agrees"]
    assert result.summary["junction"]["ports"] == ["left0", "left1", "right0", "right1"]
    power = result.arrays["transmission"].values
    assert 1 < result.arrays["initial_transmission"].values.min() < power.min() <= power.max() < 2


BESIDE_THE_EDGE = """
[chain]
wavelength = "954 nm"
period = "280 nm"
[particle]
radius = "125 nm"
material = "main/Si/Green-2008"
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_lossy_silicon_beside_its_band_edge_gets_a_passive_file(run, out):
    band = '[band]\nwavelength = ["954 nm", "960 nm"]\npoints = 3\n'
    said = run("junction", f'{BESIDE_THE_EDGE}[right]\nradius = "124 nm"\n{band}').output
    result, file = (
        dc.load_result(out),
        pytest.importorskip("skrf").Network(out / "s-parameters.s2p"),
    )
    excess = np.linalg.norm(result.arrays.s.values, 2, axis=(1, 2)).max() - 1
    assert result.summary["junction"]["singular_value_excess"] == pytest.approx(excess)
    assert result.summary["junction"]["touchstone_waves"] == "power" and file.is_passive()
    assert " ".join(said.split()).count("exceeds 1 by 0.035") == 1  # A regression value.


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_design_of_a_lossy_end_says_how_far_its_shares_hold(run, out):
    design = 'minimize = "reflection"\nvary.end_radius = ["110 nm", "130 nm"]\nmax_steps = 1\n'
    run("design", f"{BESIDE_THE_EDGE}[end]\nsites = 1\n[design]\n{design}")
    host, index = dc.Host(), dc.load_material("main/Si/Green-2008").refractive_index(954.0)
    overlap = dc.reflection(dc.Chain(host.sphere(125, 954, index), host.kd(280, 954))).overlap
    summary = dc.load_result(out).summary
    assert summary["modes"][0]["overlap"] == pytest.approx(overlap)
    assert any(f"overlap by {overlap:.2g}" in warning for warning in summary["warnings"])
