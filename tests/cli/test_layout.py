"""Layouts and tables of particles, read back and compared with the spec's numbers."""

import csv
import struct
import sys

import gdstk
import numpy as np
import pytest
from support import exhaustive

import diffchain as dc
from diffchain.cli.layout import describe_layout
from diffchain.io import gds
from diffchain.jobs.layout import Layout
from diffchain.jobs.output import Output, claim
from diffchain.jobs.particle_table import write_particles
from diffchain.spec.load import load_spec, parse_spec

CHAIN = '[chain]\nwavelength = "1550 nm"\nperiod = "555.3 nm"\n'
BODY = '[particle]\nrefractive_index = 3.48\nradius = "185 nm"\n'
STANDING = BODY + 'shape = "cylinder"\nheight = "370 nm"\naxis = "x"\nlmax = 2\n'
PILLARS = CHAIN + STANDING
DESIGN = '[design]\nminimize = "reflection"\nvary.end_radius = ["100 nm", "190 nm"]\n'
SHAPED = '[end]\nsites = 2\nradius = ["120 nm", "150.4 nm"]\ngap = ["600 nm", "580.2 nm"]\n'
END = PILLARS + SHAPED + DESIGN
JUNCTION = (
    PILLARS + '[right]\nradius = "179 nm"\nperiod = "540 nm"\n'
    '[middle]\nsites = 2\ngap = ["550 nm", "560 nm", "570 nm"]\n'
)
CAVITY = (
    PILLARS + SHAPED + '[resonances]\nwavelength = ["1.4 um", "1.6 um"]\nsites = 6\nends = "both"\n'
    '[design]\nmaximize = "quality_factor"\nvary.end_gap = ["540 nm", "700 nm"]\n'
)
LAUNCH = '[design]\nmaximize = "launch_efficiency"\nvary.source_magnetic = [-2, 2]\n'
PARALLEL = (
    '[cell]\npositions = [[0, 0, 0], [0, "600 nm", "100 nm"]]\nradius = ["185 nm", "150 nm"]\n'
)
MICROWAVES = """
chain = { frequency = "2.45 GHz", period = "15.1 mm" }
particle = { shape = "cylinder", axis = "x", radius = "5 mm", height = "6 mm", permittivity = 40 }
design = { minimize = "reflection", vary = { radius = ["4 mm", "6 mm"] } }
"""


@pytest.fixture
def draw(tmp_path):
    """Write a spec's layout as if a run had ended with these entries, and return its summary."""

    def write(text, length, grid=None, **entries):
        summary = {"status": "converged", "warnings": []} | entries
        layout = Layout.asked(parse_spec(text), length, grid)
        return summary | layout.write(tmp_path / "layout.gds", summary)

    return write


def read_back(folder):
    """Each cylinder's X, Y and the radius of its area, and each label's place, all in nm."""
    (top,) = gdstk.read_gds(folder / "layout.gds", unit=1e-9).top_level()
    polygons = top.get_polygons(layer=1, datatype=0)
    rows = [(*each.points.mean(axis=0), np.sqrt(each.area() / np.pi)) for each in polygons]
    markers = top.get_polygons(layer=2, datatype=0)
    assert len(markers) == len(top.labels) and top.name == "DEVICE"
    for label, marker in zip(top.labels, markers, strict=True):
        assert label.layer == 2 and marker.contain(label.origin)
        assert not gdstk.boolean(marker, polygons[:2] + polygons[-2:], "and", precision=1)
    labels = {each.text: tuple(np.round(each.origin, 3)) for each in top.labels}
    return np.array(sorted(rows)).T, labels


def records(folder):
    """The file's records as their type and content, decoded without gdstk."""
    data, found = (folder / "layout.gds").read_bytes(), []
    while data:
        size, kind = struct.unpack(">HB", data[:3])
        found.append((kind, data[4:size]))
        data = data[size:]
    return found


def stated_units(folder):
    """The database unit in user units and in metres. A real is a fraction times a power of 16."""
    content = dict(records(folder))[0x03]
    reals = content[:8], content[8:]
    return [int.from_bytes(each[1:]) / 2**56 * 16.0 ** (each[0] - 64) for each in reals]


def test_an_end_has_its_designed_sizes_and_no_error_adds_up(draw, tmp_path):
    summary = draw(END, "1 mm", parameters={"end_radius_nm": [130.26, 171.5]})
    (x, y, radii), labels = read_back(tmp_path)
    exact = np.append([0, 600], 1180.2 + 555.3 * np.arange(1800))
    assert abs(x - exact).max() == pytest.approx(0.5, abs=1e-5) and abs(y).max() < 1e-6
    errors = abs(radii - [130.26, 171.5, *[185] * 1800])
    assert errors.max() < 0.05
    assert labels == {"free_space": (-130, 0), "chain": (round(exact[-1] + 555.3 / 2), 0)}
    assert stated_units(tmp_path) == pytest.approx([1e-3, 1e-9], rel=1e-14, abs=0)

    entry = summary["layout"]
    assert entry["rounding_nm"]["radius"] == pytest.approx(errors.max(), abs=1e-6)
    assert entry["rounding_nm"]["centre"] == pytest.approx(0.5)
    assert entry["extent_nm"] == pytest.approx([130.26 + exact[-1] + 185, 370])
    assert not summary["warnings"]
    printed = " ".join(describe_layout(summary))
    for words in (
        "1,802 cylinders in 1000.48 um by 0.37 um",
        "2 sites of the end, 1,800 sites of the chain (999.54 um)",
        "grid 1 nm",
        "Layer 1/0 is what remains of a film 370 nm thick",
        "no substrate",
        "diameter is 260.5 nm, and the smallest gap 185 nm",
    ):
        assert words in printed


def test_a_junction_s_ports_have_the_numbers_of_its_touchstone_file(draw, tmp_path):
    draw(JUNCTION, "1620 nm", "0.1 nm", junction={"ports": ["left0", "left1", "right0"]})
    (x, _, radii), labels = read_back(tmp_path)
    np.testing.assert_allclose(x, [-555.3, 0, 550, 1110, 1680, 2220, 2760], atol=1e-6)
    np.testing.assert_allclose(radii, [185, 185, 183, 181, 179, 179, 179], atol=0.005)
    assert labels.keys() == {"1:left0,2:left1", "3:right0"} and labels["3:right0"] == (3030, 0)
    assert labels["1:left0,2:left1"][0] == pytest.approx(-1.5 * 555.3, abs=0.051)
    assert stated_units(tmp_path) == pytest.approx([1e-4, 1e-10], rel=1e-14, abs=0)


def test_a_cavity_is_drawn_whole_with_its_far_end_mirrored(draw, tmp_path):
    summary = draw(CAVITY, "Whole", "0.1 nm", parameters={"end_gap_nm": [610, 570]})
    (x, _, radii), labels = read_back(tmp_path)
    np.testing.assert_allclose(np.diff(x), [610, 570, 555.3, 570, 610], atol=1e-6)
    np.testing.assert_allclose(radii, [120, 150.4, 185, 185, 150.4, 120], atol=0.005)
    assert not labels and "no ports" in " ".join(describe_layout(summary))


def test_parallel_chains_without_end_are_seen_from_above(draw, tmp_path):
    glass = '[substrate]\nrefractive_index = 1.45\ngap = "20 nm"\n'
    text = PILLARS.replace("555.3", "800") + PARALLEL + glass + LAUNCH
    summary = draw(text, "1.6 um")
    found, labels = read_back(tmp_path)
    expected = [[0, 100, 800, 900], [0, -600, 0, -600], [185, 150, 185, 150]]
    np.testing.assert_allclose(found, expected, atol=0.05)
    assert labels == {"left": (-350, 0), "right": (1250, 0)}
    assert summary["layout"]["smallest_gap_nm"] == pytest.approx(np.hypot(600, 100) - 335)
    assert "20 nm above the substrate" in " ".join(describe_layout(summary))


def test_the_smallest_gap_need_not_be_to_the_next_cylinder_along_z(draw):
    summary = draw(CHAIN + STANDING + PARALLEL + LAUNCH, "1.2 um")
    assert summary["layout"]["smallest_gap_nm"] == 555 - 370


def test_a_chain_of_metres_needs_a_coarser_grid_and_does_not_wrap(draw, tmp_path):
    with pytest.raises(ValueError, match='--layout-grid "10 nm"'):
        draw(MICROWAVES, "3 m")
    draw(MICROWAVES, "3 m", "10 nm")
    (x, _, radii), _ = read_back(tmp_path)
    np.testing.assert_allclose(x, 15.1e6 * np.arange(198), atol=1e-3)
    np.testing.assert_allclose(radii, 5e6, atol=0.5)
    # Each point has 8 bytes, and an outline repeats its first.
    assert max(len(content) for kind, content in records(tmp_path) if kind == 0x10) == 8 * 197
    far = np.array([[2**31 - 50, 0]])
    with pytest.raises(ValueError, match="reaches beyond"):
        gds.write_gds(tmp_path / "far.gds", 1.0, [gds.circle(100.0)], np.array([0]), far, [])


@pytest.mark.parametrize("radius", [10.0, 37.3, 184.1, 185.5, 2000.7])
def test_a_polygon_has_the_circle_s_area_and_states_how_far_it_strays(radius):
    circle = gds.circle(radius)
    assert np.sqrt(gdstk.Polygon(circle.vertices).area() / np.pi) == pytest.approx(radius, abs=0.06)
    share = np.linspace(0, 1, 2001)[:, None, None]
    outline = share * circle.vertices + (1 - share) * np.roll(circle.vertices, 1, axis=0)
    strays = abs(np.linalg.norm(outline, axis=-1) - radius).max()
    assert strays <= circle.outline_error + 1e-9 < min(strays + 0.05, 1.2)


def test_a_layout_has_the_same_bytes_on_any_day(draw, tmp_path):
    draw(END, "5 um")
    dates = {content for kind, content in records(tmp_path) if kind in (0x01, 0x05)}
    # The year may count from 1900.
    assert dates in [{struct.pack(">6h", year, 1, 1, 0, 0, 0) * 2} for year in (100, 2000)]


def test_a_failed_design_has_no_layout(draw, tmp_path):
    draw(END, "5 um")
    summary = draw(END, "5 um", status="failed")
    assert not list(tmp_path.iterdir()) and not list(describe_layout(summary))
    assert summary["warnings"] == ["No layout was written, since the design failed."]


def test_a_gap_that_the_grid_may_close_is_warned_of(draw):
    thin = CHAIN.replace("555.3", "374") + STANDING.replace("370", "40") + LAUNCH
    assert not draw(thin, "2 um")["warnings"]
    assert "may touch" in draw(thin, "2 um", "10 nm")["warnings"][0]


def with_particle(keys):
    return f"{CHAIN}[particle]\n{keys}\n{LAUNCH}"


SILICON = 'refractive_index = 3.48\naxis = "x"\nheight = "300 nm"\n'
REFUSED = {
    '"sphere" has no vertical walls': CHAIN + BODY + LAUNCH,
    '"cone" has no vertical walls': with_particle(
        SILICON + 'top_radius = "150 nm"\nbottom_radius = "180 nm"'
    ),
    '"spheroid" has no vertical': with_particle(SILICON + 'shape = "spheroid"\nradius = "99 nm"'),
    "lies along the chain": END.replace('axis = "x"\n', ""),
    "is a point": with_particle("inv_alpha = -1"),
    "not its outline": with_particle('file = "t.h5"'),
    "`chain.kd` has no lengths": "chain.kd = 1\nparticle.inv_alpha = -1\n" + LAUNCH,
    "heights run from 300 to 370 nm, and": END.replace("[design]", 'height = "300 nm"\n[design]'),
    "`design.vary.end_height`": END + 'vary.end_height = ["300 nm", "380 nm"]',
    "heights run from 300 to 370 nm within": END.replace("[design]", 'height = "370 nm"\n[design]')
    + 'vary.height = ["300 nm", "380 nm"]',
    "x from 0 to 50 nm": PILLARS + PARALLEL.replace('[0, "600', '["50 nm", "600') + LAUNCH,
    "--layout whole": CAVITY,
    "period, which can be 6000 nm": END + 'vary.period = ["550 nm", "6 um"]',
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_lithography_cannot_make_is_refused_at_once(run, out, words):
    assert words in run("design", REFUSED[words], "--layout", "5 um", code=2).stderr
    assert not out.exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--layout", "50"], "needs a unit"),
        (["--layout", "0 um"], "positive"),
        (["--layout", "-5 um"], "positive"),
        (["--layout", "555 nm"], "shorter than a period, which is 555.3 nm"),
        (["--layout", "whole"], "Give its length"),
        (["--layout", "1 m"], "1,800,830 cylinders"),
        (["--layout", "5 um", "--layout-grid", "0 nm"], "--layout-grid: "),
        (["--layout", "5 um", "--layout-grid", "11 nm"], "too coarse for the radius of 100 nm"),
        (["--layout-grid", "1 nm"], "Add --layout"),
    ],
)
def test_a_bad_length_or_grid_is_refused_at_once(run, out, options, words):
    assert words in run("design", END, *options, code=2).stderr
    assert not out.exists()


def test_a_missing_gdstk_and_a_command_without_layouts_are_named(run, monkeypatch):
    assert "only" in run("response", END, "--layout", "5 um", code=2).stderr
    monkeypatch.setitem(sys.modules, "gdstk", None)
    assert "diffchain[layout]" in run("design", END, "--layout", "5 um", code=2).stderr


def test_no_run_leaves_a_stale_layout(tmp_path):
    for name in ("layout.gds", "particles.csv", "checkpoint.npz", "spec.toml"):
        (tmp_path / name).write_text(END)
    spec = load_spec(tmp_path / "spec.toml")
    with pytest.raises(FileExistsError, match="Add --layout to draw it again"):
        claim(tmp_path, spec, "design", overwrite=False, resume=True)
    claim(tmp_path, spec, "design", overwrite=True).clear()
    assert [path.name for path in tmp_path.iterdir()] == ["spec.toml"]


TABLES = {
    "junction": (
        JUNCTION,
        {"right_period": 545.0},
        """part,site,repeats,x_nm,y_nm,z_nm,radius_nm,height_nm,period_nm
        left,0,-z,0,0,0,185,370,555.3
        middle,1,no,0,0,550,183,370,0
        middle,2,no,0,0,1110,181,370,0
        right,3,+z,0,0,1680,179,370,545""",
    ),
    "ideal": (
        "chain.kd = 1\nparticle.inv_alpha = -1\nend = { sites = 1, gap = 1.25 }\n"
        'design = { minimize = "reflection", vary = { end_detuning_e = [-1, 1] } }',
        {"end_detuning_e": [0.5]},
        """part,site,repeats,x_periods,y_periods,z_periods,period_periods,detuning_e,detuning_m
        end,0,no,0,0,0,0,0.5,0
        chain,1,+z,0,0,1.25,1,0,0""",
    ),
    "cells-in-um": (
        CHAIN.replace("555.3 nm", "0.9 um") + BODY + PARALLEL + LAUNCH,
        {},
        """part,site,repeats,x_um,y_um,z_um,radius_um,period_um,x_nm,y_nm,z_nm,radius_nm,period_nm
        chain,0,both,0,0,0,0.185,0.9,0,0,0,185,900
        chain,0,both,0,0.6,0.1,0.15,0.9,0,600,100,150,900""",
    ),
    "file": (
        with_particle('file = "t.h5"'),
        {},
        "part,site,repeats,x_nm,y_nm,z_nm,period_nm chain,0,both,0,0,0,555.3",
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_table_of_particles(tmp_path, name):
    text, variables, expected = TABLES[name]
    (tmp_path / "spec.toml").write_text(text)
    write_particles(Output(tmp_path, load_spec(tmp_path / "spec.toml"), False), variables)
    assert (tmp_path / "particles.csv").read_text().split() == expected.split()


GUIDING = CHAIN + 'polarization = "y"\nm = 1\n' + STANDING


@exhaustive
def test_a_finished_design_gets_its_layout_without_another_step(run, out):
    text = GUIDING + "[end]\nsites = 2\n" + DESIGN + "max_steps = 2"
    run("design", text)
    before = dc.load_result(out).summary
    assert "layout" not in before and not (out / "layout.gds").exists()
    assert "11 cylinders" in run("design", text, "--resume", "--layout", "5 um").stdout
    after = dc.load_result(out).summary
    assert all(after[key] == before[key] for key in ("parameters", "steps", "evaluations"))
    assert {"layout.gds", "particles.csv"} <= set(after["files"])
    designed = [*after["parameters"]["end_radius_nm"], 185]
    assert abs(designed[0] - 185) > 0.2
    np.testing.assert_allclose(read_back(out)[0][2, :3], designed, atol=0.05)
    rows = csv.DictReader((out / "particles.csv").read_text().splitlines())
    assert [float(row["radius_nm"]) for row in rows] == pytest.approx(designed, rel=1e-14)


@exhaustive
def test_the_junction_command_labels_the_ports_of_its_touchstone_file(run, out):
    run("junction", GUIDING + '[right]\nradius = "183 nm"\n[middle]\nsites = 1', "--layout", "2 um")
    lines = (out / "s-parameters.s2p").read_text().splitlines()
    ports = {line[7:].replace("] = ", ":") for line in lines if line.startswith("! Port[")}
    (_, _, radii), labels = read_back(out)
    assert labels.keys() == ports and labels["1:left0"] < labels["2:right0"]
    np.testing.assert_allclose(radii, [185] * 3 + [184] + [183] * 3, atol=0.05)
    assert dc.load_result(out).summary["layout"]["cylinders"] == 7
