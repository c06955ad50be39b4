"""The table [substrate]: where it puts the surface, and what it refuses."""

import numpy as np
import pytest

from diffchain.jobs.loading import load_model
from diffchain.spec.keys import SpecError
from diffchain.spec.load import load_spec, parse_spec

SPHERES = """
[chain]
wavelength = "1550 nm"
period = "450 nm"
[particle]
radius = "205 nm"
refractive_index = 3.48
[substrate]
refractive_index = 1.45
"""
CYLINDERS = SPHERES.replace("450", "500").replace(
    'radius = "205 nm"', 'shape = "cylinder"\naxis = "x"\nradius = "187 nm"\nheight = "330 nm"'
)
END = '[end]\nsites = 1\n[design]\nminimize = "reflection"\n'


def loaded(text, folder):
    (folder / "spec.toml").write_text(text)
    return load_model(load_spec(folder / "spec.toml"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SPHERES + '[end]\nsites = 1\nradius = "208 nm"', "cuts the substrate.*by 3 nm"),
        (SPHERES + '[right]\nradius = "210 nm"', r"\[right\] cuts the substrate"),
        (SPHERES + END + 'vary.end_radius = ["190 nm", "207 nm"]', "can cut.*by 2 nm"),
        (
            SPHERES + END + 'vary.radius = ["200 nm", "206 nm"]\n'
            'vary.end_radius = ["190 nm", "205 nm"]',
            "can cut.*by 5 nm",
        ),
        (SPHERES + "gap = 10", "needs a unit"),
        (SPHERES + 'gap = "-1 nm"', "substrate.gap"),
        (SPHERES + 'material = "glass.csv"', "only one of"),
        (SPHERES.replace("1.45", '"1.45-0.1i"'), "k >= 0"),
        (SPHERES.replace("[particle]", "m = 1\n[particle]"), "mixes the orders"),
        (SPHERES + "[source]\nplane_wave_degrees = 180", "graze"),
        (CYLINDERS.replace('"x"', '"z"'), "the sphere around a particle"),
        (CYLINDERS.replace("500", "490"), "spheres around them may not overlap"),
        (CYLINDERS + '[end]\nsites = 1\nheight = "300 nm"', "the one `particle.height`"),
        (CYLINDERS + END + 'vary.substrate_gap = ["1 nm", "9 nm"]', "cannot vary"),
        ("[chain]\nkd = 1\n[particle]\ninv_alpha = 1\n[substrate]\nrefractive_index = 2", "point"),
    ],
)
def test_a_fault_is_named_before_any_work(text, words):
    with pytest.raises(SpecError, match=words):
        parse_spec(text)


def test_an_end_that_follows_the_chain_rises_with_it():
    parse_spec(SPHERES + END + 'vary.radius = ["190 nm", "210 nm"]')


@pytest.mark.slow
def test_both_chains_of_a_junction_lie_over_one_surface(tmp_path):
    text = SPHERES.replace("[particle]", "host_index = 1.25\n[particle]")
    model, values = loaded(text + 'gap = "15 nm"\n[right]\nperiod = "440 nm"', tmp_path)
    left, right = (side.substrate for side in model.sides(values))
    np.testing.assert_allclose([left.height, right.height], [220 / 450, 0.5])
    assert left.refractive_index == right.refractive_index == pytest.approx(1.16)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "kept"), [(1e-7, 0), (1e-2, 1e-2)])
def test_only_a_faint_absorption_is_left_out_and_that_is_said(tmp_path, loss, kept):
    (tmp_path / "glass.csv").write_text(f"wavelength_nm,n,k\n1500,1.4,{loss}\n1600,1.5,{loss}\n")
    text = SPHERES.replace("refractive_index = 1.45", 'material = "glass.csv"')
    model, values = loaded(text, tmp_path)
    assert model.chain(values).substrate.refractive_index == pytest.approx(1.45 + 1j * kept)
    assert ("k = 1e-07 at most, was left out" in model.readings["substrate"]) == (not kept)
