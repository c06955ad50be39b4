"""Cells and the least gap in a spec: where the particles stand, and what is refused."""

import numpy as np
import pytest

import diffchain as dc
from diffchain.spec.keys import SpecError
from diffchain.spec.layout import chain_row, junction_row, unfolded
from diffchain.spec.load import parse_spec
from diffchain.spec.parameters import parameters, shape_of
from diffchain.spec.room import Room
from diffchain.spec.use import ignored

CHAIN = '[chain]\nwavelength = "1550 nm"\nperiod = "500 nm"\n[particle]\npermittivity = 40\n'
DIMER = CHAIN + '[cell]\npositions = [0, "230 nm"]\nradius = ["100 nm", "110 nm"]\n'
ZIGZAG = DIMER.replace('[0, "230 nm"]', '[[0, 0, 0], ["180 nm", 0, "240 nm"]]')
DESIGN = '[design]\nminimize = "reflection"\n'
END = "[end]\nsites = 2\n"


def laid_out(text, row, *sizes, **options):
    tables = parse_spec(text)
    values = unfolded(parameters(tables)) if options else parameters(tables)
    found = row(shape_of(tables), values, *sizes, **options)
    return found.places.tolist(), found.values["radius"].tolist()


def test_an_end_of_cells_takes_a_size_for_each_cell_or_for_each_particle():
    text = DIMER + END + 'gap = ["520 nm", "510 nm"]\nradius = '
    places, radii = laid_out(text + '["90 nm", "95 nm"]', chain_row, 3)
    assert places == [0, 230, 520, 750, 1030, 1260] and radii == [90, 90, 95, 95, 100, 110]
    radii = laid_out(text + '[["90 nm", "91 nm"], ["92 nm", "93 nm"]]', chain_row, 3)[1]
    assert radii == [90, 91, 92, 93, 100, 110]


def test_a_far_end_is_the_mirror_image_of_the_near_one():
    text = DIMER + '[end]\nsites = 1\ngap = "520 nm"\npositions = [0, "220 nm"]\n'
    places, radii = laid_out(text, chain_row, 3, mirrored=True)
    assert np.diff(places).tolist() == [220, 300, 230, 300, 220]
    assert radii == [100, 110, 100, 110, 110, 100]


@pytest.mark.parametrize("sites", [0, 2, 4])
def test_a_plain_middle_of_whole_cells_leaves_no_seam(sites):
    places, radii = laid_out(DIMER + f"[middle]\nsites = {sites}", junction_row, 2, 2)
    cells = 4 + sites // 2
    assert np.diff(places).tolist() == ([230, 270] * cells)[:-1] and radii == [100, 110] * cells


def test_the_least_gap_is_that_of_the_closest_surfaces():
    def least(text, **variables):
        tables = parse_spec(text)
        return Room.of(tables, shape_of(tables)()).least_gap(variables)

    assert least(DIMER) == 230 - 210
    assert least(DIMER, period=460.0, cell_positions=np.array([0, 245.0])) == 215 - 210
    assert least(ZIGZAG) == 300 - 210  # 180, 240 and 300 make a right triangle.
    assert least(DIMER + '[right]\nradius = "113 nm"\nperiod = "600 nm"') == 230 - 226


def test_a_least_gap_lets_ranges_overlap():
    text = DIMER + DESIGN + 'vary.cell_radius = ["80 nm", "140 nm"]\n'
    with pytest.raises(SpecError, match=r"can overlap within.*set `design.min_gap`"):
        parse_spec(text)
    assert parse_spec(text + 'min_gap = "20 nm"').design.min_gap == 20


def test_a_size_that_the_cell_replaces_is_said_to_be_ignored():
    tables = parse_spec(DIMER.replace("[cell]", 'radius = "90 nm"\n[cell]'))
    assert list(ignored(tables, "dispersion")) == ["particle.radius"]


VARY = DESIGN + 'vary.cell_positions = ["215 nm", "260 nm"]\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DIMER.replace('"230 nm"', '"200 nm"'), "0 and 1 of .chain. overlap.*200 nm.*210 nm"),
        (DIMER.replace('"230 nm"', '"300 nm"'), "1 and 2 of .chain. overlap"),
        (DIMER.replace('"230 nm"', '"-230 nm"'), "must rise along z"),
        (DIMER.replace('"230 nm"', '"730 nm"'), "span less than"),
        (DIMER.replace('"230 nm"', "230"), "needs a unit"),
        (DIMER.replace('[0, "230 nm"]', '"230 nm"'), "is a list of lengths"),
        (DIMER.replace('[0, "230 nm"]', '[[0, 0], [0, "230 nm"]]'), r"or of \[x, y, z\]"),
        (DIMER.replace('[0, "230 nm"]', '[0, [0, 0, "230 nm"]]'), "of one length"),
        (DIMER.replace('"110 nm"', '"110 nm", "1 nm"'), "has 3 values. You need 2, since a cell"),
        (DIMER + END + 'radius = [["1 nm"], ["1 nm"]]', "has 2 × 1 values. You need 2 × 2"),
        (DIMER + "detuning_e = 1", "`cell.detuning_e` does not apply"),
        (DIMER + "[map]", "one particle a period"),
        (ZIGZAG.replace("[particle]", "m = 1\n[particle]"), "couple all orders"),
        (CHAIN + 'radius = "99 nm"\n' + END + "positions = [0]", "needs the table .cell."),
        (CHAIN + 'radius = "99 nm"\n' + VARY, "needs the table .cell."),
        (DIMER + DESIGN + 'vary.radius = ["90 nm", "112 nm"]', "Use `design.vary.cell_radius`"),
        (DIMER + VARY.replace("215", "235"), "leaves out the start, 230 nm"),
        (DIMER + VARY + 'min_gap = "25 nm"', "are 20 apart at the start.*is 25 nm"),
        (DIMER + VARY + "min_gap = 5", "`design.min_gap`: a length needs a unit"),
        (DIMER + VARY + 'min_gap = "-5 nm"', "zero or positive"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(SpecError, match=words):
        parse_spec(text)


@pytest.mark.parametrize("radius", [200.0, 201.1, 202.2, 203.3, 204.4, 205.5])
def test_a_design_may_start_exactly_at_its_least_gap(radius):
    text = f'{CHAIN}radius = "{radius} nm"\n{DESIGN}vary.radius = ["187 nm", "260 nm"]\n'
    tables = parse_spec(f'{text}min_gap = "{500 - 2 * radius:.1f} nm"')
    limit = {"clearances": Room.of(tables, shape_of(tables)()), "min_gap": tables.design.min_gap}
    variables = {"radius": dc.Variable(radius, 187, 260)}
    design = dc.optimize(lambda values: -values["radius"], variables, progress=False, **limit)
    assert design.parameters["radius"] == pytest.approx(radius, abs=1e-6)
