"""Cylinders, cones and spheroids in a spec: their keys, and what is refused before any solve."""

import pytest

from diffchain.jobs.loading import load_model
from diffchain.spec.keys import SpecError
from diffchain.spec.load import load_spec, parse_spec
from diffchain.spec.parameters import bare_shape, parameters
from diffchain.spec.room import Room
from diffchain.spec.use import ignored

DISKS = """
[chain]
wavelength = "1550 nm"
period = "400 nm"
[particle]
refractive_index = 3.48
radius = "240 nm"
height = "240 nm"
"""
STANDING = DISKS.replace("400", "560") + 'axis = "x"\n'
DESIGN = (
    '[end]\nsites = 2\n[design]\nminimize = "reflection"\nvary.end_gap = ["300 nm", "600 nm"]\n'
)


def test_the_keys_decide_the_shape_and_its_order_is_4():
    tables = parse_spec(DISKS + "refinement = 1")
    shape = bare_shape(tables)
    assert (shape.name, shape.lmax, shape.axis, shape.refinement) == ("cylinder", 4, "z", 1)
    assert "refinement" not in parameters(tables)
    cone = STANDING.replace("radius", 'top_radius = "200 nm"\nbottom_radius')
    assert bare_shape(parse_spec(cone)).symmetry == "mirror"
    both = parse_spec(STANDING.replace("[particle]", 'polarization = "y"\nm = 1\n[particle]'))
    assert bare_shape(both).symmetry == "orthorhombic" and not ignored(both, "dispersion")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DISKS.replace('height = "240', 'height = "-240'), "particle.height"),
        (DISKS.replace("400", "230"), "the particles overlap: .* 230 nm apart, .* 240 nm"),
        (STANDING.replace("560", "470"), "the particles overlap: .* 470 nm apart, .* 480 nm"),
        (DISKS.replace("400", "340"), r"too close for multipoles: .* need 346.2.* at most 1.55"),
        (DISKS + "lmax = 3", "need 536.6.* only from lmax = 4 on"),
        (DISKS + DESIGN, "can be too close for multipoles within .* set `design.min_gap`"),
        (DISKS + "[cell]\npositions = [[0, 0, 0]]", "the particles overlap|particles 0 and 1"),
        (DISKS + "permeability = 2", "does not apply to shape"),
        (STANDING.replace("[particle]", 'polarization = "z"\n[particle]'), "p_x, m_y and p_z"),
        (STANDING.replace("[particle]", "m = 2\n[particle]"), "1 for the odd orders"),
        (
            STANDING.replace("[particle]", "m = 0\n[particle]") + "[source]\nmagnetic = 1",
            '"y" of a',
        ),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(SpecError, match=message):
        parse_spec(text)


def test_an_aspect_beyond_the_range_is_refused(tmp_path):
    (path := tmp_path / "flat.toml").write_text(DISKS.replace('height = "240', 'height = "40'))
    with pytest.raises(SpecError, match=r"from 0\.1 to 10 times its diameter"):
        load_model(load_spec(path))


def test_the_least_gap_lies_between_the_faces_and_a_design_keeps_the_limits_too():
    tables = parse_spec(DISKS + DESIGN + 'min_gap = "50 nm"')
    room = Room.of(tables, bare_shape(tables))
    assert room.least_gap({}) == 160 and room.spheres_overlap()
    closest = 2 * (240**2 + 120**2) ** 0.5 / 1.55
    assert room({"end_gap": parameters(tables)["end_gap"] * closest / 400}).min() == pytest.approx(
        50
    )
