"""Every command on a substrate.

The cross sections are smuthi's. The other known answers come from an independent code in NumPy,
which agrees with long finite chains to 1e-10.
"""

import re

import numpy as np
import pytest

import diffchain as dc
from diffchain.coupling.block_choice import block_of
from diffchain.design.runs import solve_runs
from diffchain.plot._field_grid import field_strength, pixel_centres

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]

AIR = dc.Host()
KD, GLASS = AIR.kd(450, 1550), dc.Substrate(1.45, 205 / 450)
SPHERES = """
[chain]
wavelength = "1550 nm"
period = "450 nm"
[particle]
radius = "205 nm"
refractive_index = 3.48
lmax = 2
[substrate]
refractive_index = 1.45
"""


def test_runs_give_what_the_dense_solver_does():
    radii, which = np.array([190.0, 200, 205]), np.array([0, 0, 0, 1, 2, 2, 2, 2, 2])
    positions = np.cumsum([0, 1, 1, 1.1, 0.95, 1, 1, 1.3, 1])
    kinds, chain = (
        dc.Chain(AIR.sphere(each, 1550, 3.48, lmax=2), KD, GLASS) for each in (radii, radii[which])
    )
    block = block_of(chain.particle, "y", None, GLASS)
    drives = np.random.default_rng(0).normal(size=(2, len(which), block.size)) + 0j
    dense = dc.finite_response(chain, drives, positions, polarization="y", solver="dense").dipoles
    np.testing.assert_allclose(solve_runs(kinds, which, positions, drives, block), dense, atol=1e-8)


def test_a_picture_holds_the_near_field_on_both_sides():
    chain = dc.Chain(AIR.sphere(205, 1550, 3.48, lmax=2), KD, GLASS)
    block, positions = block_of(chain.particle, "x", None, GLASS), np.array([0, 1.2, 30.2])
    dipoles = np.random.default_rng(0).normal(size=(3, block.size)) + 0j
    drawn = field_strength(complex(KD), block, dipoles, positions, (-2, 3), 2, 3, False, GLASS)
    x, z = np.meshgrid(pixel_centres(-2, 2, 3), pixel_centres(-2, 3, 3), indexing="ij")
    field = dc.near_field(chain, dipoles, np.stack([x, 0 * x, z], -1), positions=positions)
    outside = np.asarray(field.ok)
    wanted = np.linalg.norm(field.electric, axis=-1)
    np.testing.assert_allclose(drawn[outside], wanted[outside], rtol=1e-3)


def test_a_spectrum_is_lit_from_the_host(run, out):
    band = '[band]\nwavelength = ["1550 nm", "1560 nm"]\npoints = 2\n[response]\nsites = 5\n'
    printed = run("response", SPHERES + band + "[source]\nplane_wave_degrees = 90").output
    result, area = dc.load_result(out), (1550 / (2 * np.pi)) ** 2
    assert result.arrays["extinction_nm2"][0] / area == pytest.approx(58.50123493, 1e-7)
    assert 4 * np.pi * result.summary["delivered"] == pytest.approx(58.50123493, 1e-7)
    assert "from the host" in printed and "into the substrate" in printed


def test_an_absorbing_substrate_takes_only_finite_chains(run, out):
    spec = SPHERES.replace("1.45", '"1.45+0.1i"') + "[response]\nsites = 5"
    assert "not validated" in " ".join(run("dispersion", spec, code=2).output.split())
    run("response", spec)
    assert dc.load_result(out).summary["power_imbalance"] < 1e-8


def test_a_chain_that_guides_nothing_says_how_it_leaks(run, out, drawn):
    spec = SPHERES.replace("205", "193.767").replace("lmax = 2", "lmax = 4")
    band = 'wavelength = ["1540 nm", "1560 nm"]\npoints = 3\nbeta_d_points = 20'
    run("dispersion", f"{spec}[dispersion]\n{band}")
    result = dc.load_result(out)
    words = result.summary["warnings"][-1]
    assert "2.4601, leaks 0.93 dB" in words and "2100 nm" in words and "a radius from 20" in words
    assert result.arrays["substrate_light_line"][1] == pytest.approx(1.45 * KD)
    assert "substrate's light line" in drawn["dispersion"].axes[0].get_legend_handles_labels()[1]


def test_an_end_is_checked_and_its_power_balances(run, out):
    design = 'minimize = "reflection"\nvary.end_gap = ["420 nm", "600 nm"]\nmax_steps = 2'
    run("design", f'{SPHERES}[end]\nsites = 1\nradius = "190 nm"\n[design]\n{design}')
    summary = dc.load_result(out).summary
    assert summary["initial_objective"] == pytest.approx(0.1161032811, abs=1e-7)
    assert summary["check"]["agrees"] and summary["check"]["difference"] < 1e-7
    radiated = summary["radiated"]["host"] + summary["radiated"]["substrate"]
    assert radiated + summary["final_objective"] == pytest.approx(1, abs=1e-6)


def test_a_junction_is_checked(run, out):
    middle = '[right]\nradius = "204 nm"\n[middle]\nsites = 1\nradius = "195 nm"\ngap = "470 nm"'
    run("junction", SPHERES + middle)
    result = dc.load_result(out)
    assert result.summary["check"]["agrees"] and result.summary["check"]["difference"] < 1e-6
    guided = (abs(result.arrays["s"].sel(in_port="left0")) ** 2).sum()
    shares = result.summary["radiated"]
    assert guided + shares["host"] + shares["substrate"] == pytest.approx(1, abs=1e-6)


def test_resonances_feel_the_substrate(run, out):
    search = 'wavelength = ["1545 nm", "1555 nm"]\nmin_quality = 100\nbeta_d = 2.803902704826'
    run("resonances", f"{SPHERES}[resonances]\n{search}")
    assert abs(dc.load_result(out).arrays["wavelength_nm"] - 1550).min() < 1e-5


def test_the_shipped_end_holds_at_the_next_order(run, specs, out):
    run("design", specs / "silicon-on-glass.toml")
    result = dc.load_result(out)
    summary, plain = result.summary, result.arrays["spectrum"].sel(design="plain_end")
    assert summary["check"]["agrees"] and summary["truncation"]["verdict"] == "converged"
    assert summary["truncation"]["objective"]["other"] < 1e-3
    assert plain.interp(wavelength_nm=1550) == pytest.approx(0.148, abs=0.01)


def test_cylinders_that_guide_nothing_are_told_the_radii_that_do(run):
    """By `guided_modes` these guide at 156 nm, and neither at 155 nm nor at 157 nm."""
    text = """
        [chain]\nwavelength = "1310 nm"\nperiod = "430 nm"\npolarization = "y"
        [particle]\nshape = "cylinder"\naxis = "x"\nradius = "160 nm"\nheight = "280 nm"
        refractive_index = 3.5178\nlmax = 3
        [substrate]\nrefractive_index = 1.4468
        [beam]\nwaist = "1 um"
        [design]\nmaximize = "coupling"\nvary.focus = ["-1 um", "1 um"]
    """
    printed = " ".join(run("design", text, code=2).output.split())
    low, high = map(
        float, re.search(r"a radius from (\S+) to (\S+) nm would bind", printed).groups()
    )
    assert 155 < low < 156 < high < 157
