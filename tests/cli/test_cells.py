"""A [cell] in every command. A chain without a cell, or the library, gives each value."""

import numpy as np
import pytest

import diffchain as dc

pytestmark = pytest.mark.slow
K = 2 * np.pi / 1500
CHAIN = '[chain]\nwavelength = "1500 nm"\nperiod = "500 nm"\n[particle]\n'
CERAMIC = CHAIN + "permittivity = 40\n"
DIMER = CERAMIC + '[cell]\npositions = [0, "240 nm"]\nradius = ["110 nm", "111 nm"]\n'
# Point dipoles have no higher order to compile.
POINTS = CHAIN + 'inv_alpha = 3.4\n[cell]\npositions = [0, "{} nm"]\n'
POINT = dc.Particle(3.4, 3.4)


def spheres(radius, k=K):
    return dc.Particle.sphere(k * np.asarray(radius, float), 40**0.5)


def dimers(radius, second, k=K):
    return dc.Chain(dc.Cell(spheres(radius, k), [0, second / 500]), k * 500)


def summary_of(out):
    return dc.load_result(out).summary


@pytest.mark.exhaustive
def test_two_cuts_of_one_dimer_chain_have_one_band_and_zak_phases_pi_apart(run, out):
    found = []
    for second in 225, 275:
        text = POINTS.format(second).replace("[particle]", "m = 0\n[particle]\ndelta = inf")
        text += '[dispersion]\nwavelength = ["1400 nm", "1600 nm"]\npoints = 3\nbeta_d_points = 4'
        printed = run("dispersion", text.replace("3.4", "0.6"), "--overwrite").stdout
        (band,) = summary_of(out)["zak_phases"]
        found.append((band["beta_d"], abs(band["phase"])))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-10)
    assert sorted(phase for _, phase in found) == pytest.approx([0, np.pi], abs=1e-6)
    assert "The Zak phase" in printed and ".0000 pi" in printed


@pytest.mark.exhaustive
@pytest.mark.parametrize("geometry", ["finite", "semi_infinite", "infinite"])
def test_an_even_dimer_responds_as_the_chain_of_half_the_period(run, out, geometry):
    def solved(text, site, weights, sites):
        text += f"[source]\nsite = {site}\nelectric = {weights}\n"
        text += f'[response]\ngeometry = "{geometry}"\nsites = {sites}'
        run("response", text, "--overwrite")
        result = dc.load_result(out)
        return result.summary, result.arrays.dipoles.values.reshape(-1, 2)

    cells, dipoles = solved(POINTS.format(250), 2, [0, 1], 10)
    plain, expected = solved(CHAIN.replace('"500', '"250') + "inv_alpha = 3.4\n", 5, 1, 20)
    np.testing.assert_allclose(dipoles, expected, atol=1e-7)
    assert cells["fractions"] == pytest.approx(plain["fractions"], abs=1e-7)
    assert cells["directivity"] == pytest.approx(plain["directivity"], rel=1e-6)


@pytest.mark.exhaustive
def test_a_design_varies_a_cell_and_its_end(run, out):
    text = """
    [end]
    sites = 1
    [design]
    minimize = "reflection"
    vary.cell_positions = ["150 nm", "350 nm"]
    vary.end_detuning_e = [-1, 1]
    vary.end_positions = ["100 nm", "400 nm"]
    min_gap = "200 nm"
    max_steps = 12
    """
    run("design", POINTS.format(230).replace("3.4", "2.8\ndelta = 1.2") + text)
    summary = summary_of(out)
    found = summary["parameters"]
    chain = dc.Chain(
        dc.Cell(dc.Particle(2.8, 4.0), np.array(found["cell_positions_nm"]) / 500), K * 500
    )
    detuned = dc.Particle(2.8 + np.array(found["end_detuning_e"]), 4.0)
    end = dc.Cell(detuned, np.array(found["end_positions_nm"][0]) / 500)
    assert summary["final_objective"] == pytest.approx(
        dc.reflected_power(chain, end).value, abs=1e-9
    )
    assert summary["final_objective"] < summary["initial_objective"] / 2
    assert found["cell_positions_nm"][0] == 0 and summary["least_gap_nm"] >= 200
    assert summary["check"]["agrees"]


@pytest.mark.exhaustive
def test_a_zigzag_has_an_end(run, out):
    text = POINTS.replace('[0, "{} nm"]', '[[0, 0, 0], ["60 nm", 0, "250 nm"]]')
    text += (
        '[end]\nsites = 1\n[design]\nminimize = "reflection"\nvary.end_gap = ["450 nm", "600 nm"]'
    )
    run("design", text + "\nmax_steps = 1")
    summary = summary_of(out)
    chain = dc.Chain(dc.Cell(POINT, [[0, 0, 0], [0.12, 0, 0.5]]), K * 500)
    assert summary["initial_objective"] == pytest.approx(dc.reflected_power(chain).value, abs=1e-7)
    assert summary["check"]["agrees"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("where", ["sites = 3", "beta_d = 2.9"])
def test_an_even_dimer_rings_as_the_chain_of_half_the_period(run, out, where):
    def found(text, *places):
        rows = []
        for place in places:
            search = f'[resonances]\nwavelength = ["1400 nm", "1470 nm"]\nmin_quality = 30\n{place}'
            run("resonances", text + search, "--overwrite")
            rows += summary_of(out)["resonances"]
        return sorted((row["wavelength_nm"], 1 / (row["quality"] or np.inf)) for row in rows)

    sphere = CERAMIC + 'radius = "110 nm"\n'
    cells = found(sphere + '[cell]\npositions = [0, "250 nm"]\n', where)
    # A cell's Bloch wave is either of the two that fold onto it.
    places = ["sites = 6"] if "sites" in where else ["beta_d = 1.45", f"beta_d = {1.45 - np.pi}"]
    assert len(cells) > 1
    np.testing.assert_allclose(cells, found(sphere.replace('"500', '"250'), *places), 1e-7, 1e-11)


@pytest.mark.exhaustive
def test_a_cavity_of_cells_keeps_its_least_gap(run, out):
    text = """
    [end]
    sites = 1
    [resonances]
    wavelength = ["1400 nm", "1470 nm"]
    min_quality = 30
    sites = 3
    ends = "both"
    [design]
    maximize = "quality_factor"
    vary.end_gap = ["400 nm", "600 nm"]
    vary.end_positions = ["150 nm", "300 nm"]
    min_gap = "15 nm"
    max_steps = 8
    """
    run("design", DIMER + text)
    result = dc.load_result(out)
    inner, gap = result.arrays.path_end_positions_nm[:, 0, 1], result.arrays.path_end_gap_nm[:, 0]
    assert min(inner.min(), (gap - inner).min()) >= 110 + 111 + 15
    assert result.summary["final_objective"] > result.summary["initial_objective"]
    assert result.summary["check"]["agrees"]


@pytest.mark.exhaustive
def test_a_junction_of_dimers_is_designed_over_a_band_with_errors_and_a_least_gap(run, out):
    text = """
    [right]
    positions = [0, "255 nm"]
    radius = ["112 nm", "113 nm"]
    [middle]
    sites = 2
    [band]
    wavelength = ["1495 nm", "1505 nm"]
    points = 2
    [errors]
    sigma.middle_radius = "0.1 nm"
    samples = 2
    [design]
    maximize = "transmission"
    vary.middle_radius = ["100 nm", "125 nm"]
    vary.middle_gap = ["200 nm", "300 nm"]
    min_gap = "18 nm"
    max_steps = 12
    """
    printed = run("design", DIMER + text).stdout
    result = dc.load_result(out)
    summary, path = result.summary, result.arrays
    radii = np.pad(
        path.path_middle_radius_nm, ((0, 0), (1, 1)), constant_values=((0, 0), (111, 112))
    )
    gaps = path.path_middle_gap_nm.values - radii[:, 1:] - radii[:, :-1]
    assert gaps.min() >= 18 and summary["least_gap_nm"] == pytest.approx(min(19, gaps[-1].min()))
    assert gaps.min() < 18.001, "The limit must come into play."

    def transmission(k):
        middle, steps = spheres(radii[-1, 1:-1], k), path.path_middle_gap_nm.values[-1] / 500
        sides = dimers([110, 111], 240, k), dimers([112, 113], 255, k)
        return dc.junction(*sides, middle, gaps=steps).power[1, 0].sum()

    worst = min(transmission(2 * np.pi / wavelength) for wavelength in (1495, 1505))
    assert summary["final_objective"] == pytest.approx(worst, abs=1e-8)
    assert summary["final_objective"] > summary["initial_objective"] and summary["check"]["agrees"]
    assert "The closest surfaces are" in printed and "With random errors" in printed
