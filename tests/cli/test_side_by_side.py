"""Each command with its batches under `vmap`, as on a GPU, gives what its members give in turn."""

import numpy as np
import pytest

import diffchain as dc
from diffchain.batch import solves
from diffchain.jobs import half_chains

SILICON = """
[particle]
radius = "195 nm"
refractive_index = 3.48
[chain]
wavelength = "1550 nm"
period = "450 nm"
"""
BAND = '[band]\nwavelength = ["1530 nm", "1570 nm"]\npoints = 11\n'
ERRORS = '[errors]\nsigma.{}_radius = "2 nm"\nsamples = 3\n'
VARY = 'vary.end_radius = ["150 nm", "205 nm"]\nstarts = 3\nmax_steps = 2\n' + ERRORS.format("end")
IDEAL = "[particle]\ninv_alpha = 1\nloss = 0.1\n[chain]\nkd = 1\n"
RUNS = {
    "response": IDEAL + "[band]\nkd = [1, 3]\npoints = 11\n[response]\nsites = 4",
    "dispersion": SILICON + "[dispersion]\npoints = 11\nbeta_d_points = 9",
    "junction": SILICON + BAND + '[right]\nradius = "200 nm"\n' + ERRORS.format("right"),
    "design of an end": SILICON
    + BAND
    + '[end]\nsites = 2\n[design]\nminimize = "reflection"\n'
    + VARY,
    "design for Q": SILICON
    + '[resonances]\nwavelength = ["1400 nm", "1600 nm"]\nsites = 4\n[end]\nsites = 1\n'
    + '[design]\nmaximize = "quality_factor"\n'
    + VARY,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.exhaustive] * (name != "response")) for name in RUNS],
)
def test_a_command_gives_the_same_arrays(run, out, monkeypatch, name):
    monkeypatch.setattr(solves, "_ACCELERATOR_POINTS", 6)
    results = []
    for in_turn in (False, True):
        monkeypatch.setattr(solves, "_takes_turns", lambda device, in_turn=in_turn: in_turn)
        monkeypatch.setattr(half_chains, "_recent", {})
        run(name.split()[0], RUNS[name], "--overwrite")
        results.append(dc.load_result(out))
    ours, expected = (result.arrays for result in results)
    assert set(ours) == set(expected) and len(expected) > 3
    for key in expected:
        np.testing.assert_allclose(ours[key], expected[key], rtol=1e-6, atol=1e-8, err_msg=key)
