"""Any shape in a junction, with errors and with its chains varied. The library gives each value."""

import h5py
import numpy as np
import pytest
from support import treams

import diffchain as dc

pytestmark = pytest.mark.slow
K = 2 * np.pi / 1550
CHAIN = '[chain]\nwavelength = "1550 nm"\nperiod = "450 nm"\n[particle]\n'
SPHERES = CHAIN + 'radius = "195 nm"\nrefractive_index = 3.48\n'
GAPS = np.array([470.0, 455.0])
MIDDLE = '[middle]\nsites = 1\ngap = ["470 nm", "455 nm"]\n'


def transmission(left, right, middle, gaps=GAPS, period=450.0):
    sides = dc.Chain(left, K * 450), dc.Chain(right, K * period)
    return float(dc.junction(*sides, middle, gaps=gaps / period).power[1, 0].sum())


def sphere(radius):
    return dc.Particle.sphere(K * np.asarray(radius, float), 3.48)


def coated(core):
    return dc.Particle.core_shell(K * np.asarray(core, float), K * 205, 3.6, 3.2)


def ellipsoid(radius_x):
    axes = np.stack(np.broadcast_arrays(radius_x, 210.0, 200.0), axis=-1)
    return dc.TensorParticle.ellipsoid(K * axes, 40.0)


@pytest.mark.parametrize(
    ("text", "particles"),
    [
        (
            "inv_alpha = 0.4\ndelta = 0.3\n[right]\ndetuning_e = 0.1\n",
            lambda: [dc.Particle(a, 0.7 + 0 * a) for a in (0.4, 0.5, np.array([0.45]))],
        ),
        pytest.param(
            'radius = "205 nm"\ncore_radius = "150 nm"\nrefractive_index = 3.2\n'
            'core_refractive_index = 3.6\n[right]\ncore_radius = "160 nm"\n',
            lambda: [coated(core) for core in (150, 160, [155])],
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            'radius_x = "220 nm"\nradius_y = "210 nm"\nradius_z = "200 nm"\n'
            f'refractive_index = {40**0.5}\n[right]\nradius_x = "230 nm"\n'
            "[junction]\nmax_width = 20\n",
            lambda: [ellipsoid(x) for x in (220.0, 230.0, [225.0])],
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["ideal", "core_shell", "ellipsoid"],
)
def test_a_junction_takes_each_shape(run, out, text, particles):
    run("junction", CHAIN + text + MIDDLE)
    summary = dc.load_result(out).summary
    assert summary["junction"]["transmission"][0] == pytest.approx(transmission(*particles()), 1e-8)
    assert summary["check"]["agrees"]


@pytest.mark.exhaustive
def test_a_junction_takes_a_t_matrix_file(run, out, tmp_path):
    with h5py.File(tmp_path / "sphere.tmat.h5", "w") as file:
        treams.io.save_hdf5(file, [treams.TMatrix.sphere(2, K, 195, [3.48**2, 1])], lunit="nm")
    text = 'file = "sphere.tmat.h5"\nlmax = 2\n[right]\nperiod = "460 nm"\n'
    run("junction", CHAIN + text + MIDDLE)
    spheres = [dc.TMatrix.sphere(K * np.array(radius), 3.48, 2) for radius in (195, 195, [195])]
    expected = transmission(*spheres, period=460.0)
    summary = dc.load_result(out).summary
    assert summary["junction"]["transmission"][0] == pytest.approx(expected, 1e-8)
    assert summary["check"]["agrees"]


@pytest.mark.exhaustive
def test_a_junction_is_tried_with_errors(run, out):
    errors = '[errors]\nsamples = 3\nsigma.middle_radius = "4 nm"\n'
    assert "With random errors" in run("junction", SPHERES + MIDDLE + errors).stdout
    drawn = dc.fabrication_errors({"middle_radius": np.full(1, 4.0)}, samples=3, seed=1)
    ends = sphere(195), sphere(195)
    expected = [transmission(*ends, sphere(195 + each)) for each in drawn["middle_radius"]]
    np.testing.assert_allclose(dc.load_result(out).arrays.final_with_errors, expected, 1e-8)


@pytest.mark.exhaustive
def test_a_design_under_errors_makes_the_right_chain_as_the_left(run, out):
    """Only equal chains transmit everything. The middle follows as their mean."""
    text = """
    [right]
    radius = "201 nm"
    [middle]
    sites = 1
    [errors]
    samples = 2
    use = "design"
    sigma.middle_gap = "1e-4 nm"
    [design]
    maximize = "transmission"
    statistic = "mean"
    vary.right_radius = ["185 nm", "205 nm"]
    target = 0.99999999
    """
    run("design", SPHERES + text)
    summary = dc.load_result(out).summary
    start = transmission(sphere(195), sphere(201), sphere([198]), np.full(2, 450.0))
    assert summary["initial_objective"] == pytest.approx(start, abs=1e-6)
    assert summary["parameters"]["right_radius_nm"] == pytest.approx(195, abs=0.02)
    assert summary["check"]["agrees"] and summary["errors"]["worst"] > 0.9999999


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", ["", "lmax = 2\n"], ids=["dipoles", "quadrupoles"])
def test_a_t_matrix_file_rings_as_the_sphere_that_it_holds(run, out, tmp_path, order):
    wavenumbers = 2 * np.pi / np.linspace(1200, 1900, 24)
    with h5py.File(tmp_path / "sphere.tmat.h5", "w") as file:
        rows = [treams.TMatrix.sphere(2, k, 195, [3.48**2, 1]) for k in wavenumbers]
        treams.io.save_hdf5(file, rows, lunit="nm")
    search = '[resonances]\nwavelength = ["1350 nm", "1600 nm"]\nmin_quality = 20\nsites = 4\n'
    printed = run("resonances", CHAIN + 'file = "sphere.tmat.h5"\n' + order + search).stdout
    summary = dc.load_result(out).summary

    def chain_at(kd):
        size = kd * 195 / 450
        return dc.Chain(dc.TMatrix.sphere(size, 3.48, 2 if order else 1), kd)

    assert summary["resonances"] and "The file was fitted with" in printed
    for row in summary["resonances"]:
        kd = complex(*row["kd"].values())
        # The dipoles of a file are those of every polarization.
        near = [dc.resonances(chain_at, kd, 1e-3, positions=range(4), m=m) for m in (0, 1)]
        miss = min(np.abs(each.frequency[each.found] / kd - 1).min(initial=1) for each in near)
        assert miss < 3 * row["error"] < 1e-5
