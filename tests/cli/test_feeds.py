"""A beam and an emitter in a spec."""

import gdstk
import numpy as np
import pytest
from support import exhaustive

import diffchain as dc
from diffchain.design.long_feeds import long_chain_emitter
from diffchain.spec.keys import SpecError
from diffchain.spec.load import parse_spec
from diffchain.spec.parameters import geometry_of, parameters
from diffchain.spec.use import ignored

SPHERES = """
[chain]
wavelength = "1550 nm"
period = "450 nm"
[particle]
radius = "200 nm"
refractive_index = 3.48
lmax = 2
"""
IDEAL = "[chain]\nkd = 1.8\n[particle]\ninv_alpha = 0.7\ndelta = -0.3\n"
BEAM = '[beam]\nwaist = "1.5 um"\n'
EMITTER = '[emitter]\nposition = ["300 nm", 0, 0]\nmoment = "x"\n'
COUPLING = '[design]\nmaximize = "coupling"\n'
GLASS = "[substrate]\nrefractive_index = 1.45\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[beam]\nwaist = "0 nm"', "`beam.waist`: it must be positive"),
        ('[beam]\nwaist = "-2 um"', "`beam.waist`: it must be positive"),
        ("[beam]\nwaist = 2500", 'a length needs a unit. Did you mean "2500 nm"'),
        ('[beam]\nwaist = "2500 mm"', "`beam.waist`, 2500 mm, is 1,612,904 wavelengths"),
        ('[beam]\nwaist = "1 nm"', "`beam.waist` is 0.00065 wavelengths"),
        (BEAM + 'mfd = "2 um"', "Did you mean `beam.waist`, which is half of it"),
        ('[beam]\nfocus = "1 um"', "`beam.waist` is missing"),
        (COUPLING + 'vary.radius = ["190 nm", "210 nm"]', r'"coupling" needs the table \[beam\]'),
        (BEAM + COUPLING + 'vary.waist = ["-1 um", "2 um"]', "must stay positive"),
        (BEAM + COUPLING + 'vary.emitter_x = ["0 um", "2 um"]', r"needs the table \[emitter\]"),
        (
            BEAM + '[design]\nminimize = "reflection"\nvary.focus = ["-1 um", "2 um"]',
            '`design.vary.beam_focus` has no effect on "reflection"',
        ),
        (
            '[emitter]\nposition = "3 nm"\nmoment = "x"',
            r"`emitter.position`: \[x, y, z\] is needed",
        ),
        ('[emitter]\nposition = [300, 0, 0]\nmoment = "x"', "a length needs a unit"),
        (EMITTER.replace('"x"', "[0, 0, 0]"), "not all zero"),
        (EMITTER.replace('"x"', "[1, 0]"), "six numbers"),
        (
            EMITTER
            + GLASS
            + '[design]\nmaximize = "guided_share"\nvary.radius = ["1 nm", "201 nm"]',
            "not available on a substrate",
        ),
    ],
)
def test_a_bad_beam_or_emitter_is_named(text, message):
    with pytest.raises(SpecError, match=message):
        parse_spec(SPHERES + text)


def test_a_beam_needs_a_transverse_mode():
    with pytest.raises(SpecError, match="does not couple to these modes"):
        parse_spec(SPHERES.replace("[particle]", 'polarization = "z"\n[particle]') + BEAM)


def test_the_focus_and_its_offset_can_vary_under_their_short_names():
    vary = 'vary.focus = ["-1 um", "2 um"]\nvary.beam.offset = ["-1 um", "1 um"]'
    values = parameters(parse_spec(SPHERES + BEAM + COUPLING + vary))
    assert [values[f"beam_{key}"] for key in ("waist", "focus", "offset")] == [1500, 0, 0]
    assert "beam_offset" not in parameters(parse_spec(SPHERES + BEAM))


def test_a_response_takes_the_chain_that_its_feed_needs_and_names_the_rest():
    texts = BEAM, EMITTER, EMITTER + GLASS, EMITTER + "[response]\nsites = 9", ""
    found = [geometry_of(parse_spec(SPHERES + text)) for text in texts]
    assert found == ["semi_infinite", "infinite", "finite", "finite", "finite"]
    every = parse_spec(SPHERES + BEAM + EMITTER + "[source]\nsite = 1")
    assert set(ignored(every, "response")) == {"[emitter]", "[source]"}
    assert set(ignored(every, "dispersion")) == {"[beam]", "[emitter]", "[source]"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EMITTER.replace("300 nm", "150 nm"), "`emitter.position` must lie outside"),
        (EMITTER + '[response]\ngeometry = "semi_infinite"', 'needs geometry = "finite" or'),
        (BEAM + '[response]\ngeometry = "finite"', "enters by the end"),
    ],
)
def test_a_feed_that_cannot_be_solved_is_refused(run, text, message):
    assert message in " ".join(run("response", SPHERES + text, code=2).output.split())


@exhaustive
def test_a_response_gives_the_known_coupling_and_its_tolerance(run, out, drawn):
    end = '[end]\nsites = 2\nradius = ["160 nm", "180 nm"]\n'
    printed = run("response", SPHERES + BEAM + 'focus = "-900 nm"\n' + end).output
    summary = dc.load_result(out).summary
    assert summary["coupling"]["peak"]["coupling"] == pytest.approx(0.495345, abs=2e-6)
    assert "guides 0.4953 (-3.05 dB) at 1550 nm" in printed and "alignment" in drawn
    air = dc.Host()
    chain = dc.Chain(air.sphere(200, 1550, 3.48, lmax=2), air.kd(450, 1550))
    sites = air.sphere(np.array([160, 180]), 1550, 3.48, lmax=2)
    for axis, way in zip("xyz", np.eye(3), strict=True):
        for shift in summary["alignment"][axis]["shifts"]:
            focus = (shift * way + [0, 0, -900]) / 450
            moved = dc.beam_coupling(chain, 1500 / 450, focus, end=sites).power[0]
            assert 10 * np.log10(moved / 0.495345) == pytest.approx(-1, abs=1e-3)


@exhaustive
def test_a_mode_too_wide_to_count_is_named(run, out):
    printed = run("response", IDEAL.replace("0.7", "6") + "[beam]\nwaist = 8").output
    wide = dc.beam_coupling(dc.Chain(dc.Particle(6.0, 5.7), 1.8), 8.0).power[0]
    assert dc.load_result(out).summary["coupling"]["peak"]["coupling"] == 0 < wide
    assert f"They take {wide:.4g} of the beam" in " ".join(printed.split())


@exhaustive
def test_a_point_without_a_mode_has_no_coupling(run, out):
    band = "[beam]\nwaist = 2\n[band]\nkd = [1.8, 3.3]\npoints = 2"
    assert "could not be computed on 1 of 2" in " ".join(
        run("response", IDEAL + band, code=1).output.split()
    )
    assert np.isnan(dc.load_result(out).arrays["coupling"]).values.tolist() == [False, True]


@exhaustive
def test_an_emitter_beside_a_finite_chain_on_glass(run, out):
    tables = "gap = 0.4\n[emitter]\nposition = [0.3, 0, 1.5]\nmoment = 'y'\n[response]\nsites = 4"
    printed = " ".join(run("response", IDEAL + GLASS + tables).output.split())
    chain = dc.Chain(dc.Particle(0.7, 0.4), 1.8, dc.Substrate(1.45, 0.4))
    found = dc.purcell_factor(chain, (0.3, 0, 1.5), (0, 1, 0, 0, 0, 0), range(4))
    assert f"Purcell factor is {found.total:.6g}" in printed and "no guided share" in printed
    assert f"{100 * found.substrate / found.total:.4g}% sent into the substrate" in printed


@exhaustive
def test_the_shipped_coupler_takes_most_of_the_beam(run, out, specs):
    run("design", specs / "silicon-coupler.toml")
    summary = dc.load_result(out).summary
    assert summary["final_objective"] > 0.71 and summary["check"]["difference"] < 1e-6
    assert summary["plain_end_coupling"] == pytest.approx(0.215, abs=5e-4)
    assert summary["truncation"]["figures"]["final_objective"]["other"] > 0.71
    assert not summary["warnings"]


@exhaustive
def test_the_shipped_coupler_on_glass_goes_from_a_spot_to_a_layout(run, out, specs):
    run("design", specs / "fibre-to-glass.toml", "--layout", "50 um")
    summary = dc.load_result(out).summary
    assert summary["check"]["difference"] < 1e-6 and not summary["warnings"]
    assert summary["final_objective"] > 3 * summary["plain_end_coupling"]
    (top,) = gdstk.read_gds(out / "layout.gds").top_level()
    assert len(top.get_polygons(layer=1, datatype=0)) == 24 + 100


@pytest.mark.slow
def test_a_design_finds_the_best_focus_over_a_band(run, out):
    text = "[beam]\nwaist = 2\nfocus = -4\n[band]\nkd = [1.79, 1.81]\npoints = 2\n"
    run("design", IDEAL + text + COUPLING + 'statistic = "mean"\nvary.focus = [-5, 5]')
    summary = dc.load_result(out).summary
    halves = [dc.half_chain(dc.Chain(dc.Particle(0.7, 0.4), kd)) for kd in (1.79, 1.81)]
    best = summary["parameters"]["beam_focus"]
    means = [
        np.mean([dc.beam_coupling(half, 2.0, best + shift).power[0] for half in halves])
        for shift in (0, -0.01, 0.01)
    ]
    assert summary["check"]["agrees"] and np.argmax(means) == 0
    assert summary["final_objective"] == pytest.approx(means[0], abs=1e-9)


@exhaustive
def test_an_emitter_beside_gold_along_a_band(run, out, specs, drawn):
    material = (specs / "gold-johnson-christy.csv").as_posix()
    text = f"""
        [chain]\nperiod = "75 nm"\nhost_index = 1.5
        [particle]\nradius = "25 nm"\nmaterial = "{material}"
        [emitter]\nposition = ["45 nm", 0, "10 nm"]\nmoment = [1, 0, "1i"]
        [band]\nenergy = ["1.8 eV", "2.4 eV"]\npoints = 7
    """
    run("response", text)
    table = np.genfromtxt(out / "emission.csv", delimiter=",", names=True)
    assert table["energy_eV"] == pytest.approx(np.linspace(1.8, 2.4, 7)) and "emission" in drawn
    shares = [table[name] for name in ("guided_forward", "guided_backward", "radiated", "absorbed")]
    assert np.sum(shares, axis=0) == pytest.approx(1, abs=1e-8) and table["absorbed"].min() > 0.01
    host, wavelength = dc.Host(1.5), table["wavelength_nm"][3]
    chain = dc.Chain(
        host.sphere(25, wavelength, dc.load_material(material)), host.kd(75, wavelength)
    )
    # Between sites 200 and 201 of a chain that is too lossy for its ends to matter.
    finite = dc.purcell_factor(chain, (0.6, 0, 200 + 10 / 75), (1, 0, 1j, 0, 0, 0), range(401))
    assert table["purcell_factor"][3] == pytest.approx(finite.total, rel=1e-4)


@exhaustive
def test_a_design_sends_an_emitter_s_light_one_way(run, out):
    emitter = "[emitter]\nposition = [0.7, 0, 0.2]\nmoment = [0.5, 0, 0]\n"
    design = '[design]\nmaximize = "forward_share"\nvary.emitter_moment = [-1, 1]\nmax_steps = 20'
    run("design", IDEAL + "loss = 1e-3\n" + emitter + design)
    summary = dc.load_result(out).summary
    shares = summary["emission"]["peak"]
    assert (
        summary["check"]["difference"] < 1e-6 and summary["check"]["initial"]["verdict"] == "agrees"
    )
    assert summary["final_objective"] == pytest.approx(shares["guided_forward"])
    assert shares["guided_forward"] > max(
        1.2 * summary["initial_objective"], shares["guided_backward"]
    )


@exhaustive
def test_the_guided_share_at_a_lossy_band_edge_is_that_of_a_long_chain():
    air, place, moment = dc.Host(), np.array([240, 20, 290]) / 450, (1, 0.2, 1j, 0, 0.1, 0)
    chain = dc.Chain(air.sphere(208.58, 1550, 3.48 + 1e-4j, lmax=2), air.kd(450, 1550))
    found = dc.purcell_factor(chain, place, moment)
    for ways in (1, 2):
        options = {"backward": ways == 2, "polarization": "x", "max_width": 1}
        fit = long_chain_emitter(chain, place, moment, **options)
        assert fit.power == pytest.approx(found.guided[:ways].sum() / found.total, abs=1e-8)
