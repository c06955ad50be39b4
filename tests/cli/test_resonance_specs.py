import csv
from types import SimpleNamespace

import numpy as np
import pytest

import diffchain as dc
from diffchain.jobs import resonance_search
from diffchain.jobs.resonance_model import load_setup
from diffchain.jobs.watch import Watch
from diffchain.spec.load import SpecError, load_spec, parse_spec
from diffchain.spec.use import ignored

CHAIN = """
[chain]
period = "10 mm"
m = 0
[particle]
radius = "4.5 mm"
refractive_index = 3.48
"""
BAND = '[resonances]\nfrequency = ["9.6 GHz", "10 GHz"]\n'
FINITE = CHAIN + BAND + "sites = 10\n"
MIRRORED = FINITE + 'ends = "both"\n[end]\nsites = 5\n'
DESIGN = '[design]\nmaximize = "quality_factor"\nvary.end_radius = ["4 mm", "4.75 mm"]\n'
# c / (2π · 1 cm), in GHz.
GHZ_PER_KD = 29.9792458 / (2 * np.pi)
# Of ten such spheres, from a NumPy prototype that agrees with treams.
DIPOLES, FOURTH = 2.053975744982 - 0.000384972859j, 2.051599925106 - 0.000484139744j


def setup_of(tmp_path, text):
    (tmp_path / "spec.toml").write_text(text)
    return load_setup(load_spec(tmp_path / "spec.toml"))


@pytest.mark.slow
def test_a_finite_chain_rings_at_the_known_frequency_at_both_orders(run, out):
    printed = run("resonances", FINITE + "min_quality = 1000").stdout
    result = dc.load_result(out)
    assert (
        "Found 1 resonance of order m = 0 on a chain of 10 particles, from 9.6 to 10 GHz" in printed
    )
    assert result.arrays["kd"].item() == pytest.approx(DIPOLES, abs=1e-11)
    with (out / "resonances.csv").open() as file:
        (row,) = csv.DictReader(file)
    for prefix, kd in (("", DIPOLES), ("other_", FOURTH)):
        assert float(row[f"{prefix}frequency_GHz"]) == pytest.approx(kd.real * GHZ_PER_KD, 1e-11)
        assert float(row[f"{prefix}quality"]) == pytest.approx(kd.real / -kd.imag / 2, 1e-8)
        assert f"{kd.real * GHZ_PER_KD:.9g}" in printed
    assert float(row["linewidth_GHz"]) == pytest.approx(-2 * DIPOLES.imag * GHZ_PER_KD, 1e-8)
    assert result.summary["truncation"]["verdict"] == "not_converged"
    assert (out / "resonances.png").exists()

    assert (
        "Found no resonances"
        in run("resonances", FINITE + "min_quality = 1e4", "--overwrite").stdout
    )


def with_roots(monkeypatch, roots, broken=lambda centre, radius: False):
    """Put a list of roots in place of the solver, which holds at most four."""
    discs = []

    def in_disc(cavity, values, centre, radius):
        discs.append((centre, radius))
        inside = roots[np.abs(roots - centre) <= radius]
        status = dc.Status.TOO_MANY * (len(inside) > 4)
        return SimpleNamespace(
            status=dc.Status.COUNT_MISMATCH if broken(centre, radius) else status,
            found=np.ones(len(inside), bool),
            frequency=inside,
            quality=inside.real / (-2 * inside.imag),
            error=1e-14,
            vector=np.ones((len(inside), cavity.sites or 1, 2)),
        )

    def in_discs(cavity, values, tiles):
        return SimpleNamespace(rows=[in_disc(cavity, values, t.centre, t.radius) for t in tiles])

    monkeypatch.setattr(resonance_search, "_in_discs", in_discs)
    monkeypatch.setattr(resonance_search, "take", lambda discs, row: discs.rows[row])
    return discs


def scattered_roots(count):
    random = np.random.default_rng(0)
    return random.uniform(0.5, 1.6, count) * (1 - 0.5j / 10 ** random.uniform(0, 4, count))


@pytest.mark.parametrize(
    ("region", "holds"),
    [
        (
            'frequency = ["8 GHz", "12 GHz"]\nmin_quality = 3',
            lambda ghz: (abs(ghz.real - 10) <= 2) & (ghz.real >= -6 * ghz.imag),
        ),
        ('centre = "10 GHz"\nradius = "3 GHz"', lambda ghz: abs(ghz - 10) <= 3),
        ('centre = "3 cm"\nradius = "8 mm"', lambda ghz: abs(29.9792458 / ghz - 3) <= 0.8),
    ],
)
def test_the_tiles_list_each_root_of_the_region_once(tmp_path, monkeypatch, region, holds):
    setup, roots = (
        setup_of(tmp_path, f"{CHAIN}[resonances]\nsites = 2\n{region}"),
        scattered_roots(300),
    )
    with_roots(monkeypatch, roots)
    result = resonance_search.search(setup.cavity, setup.values, setup.region, Watch())
    expected = roots[holds(roots * 299792458 / setup.values["wavelength"])]
    assert len(expected) > 50 and not result.failed
    assert np.array_equal(np.sort([each.frequency for each in result.found]), np.sort(expected))


def test_the_discs_keep_off_a_light_line_and_miss_only_what_is_stated(tmp_path, monkeypatch):
    setup = setup_of(tmp_path, CHAIN + BAND + f"beta_d = {2 * np.pi - 2.05}")
    line = 2.05 * GHZ_PER_KD * setup.values["wavelength"] / 299792458
    offsets = np.geomspace(2e-5, 0.01, 12)
    roots = (line + np.append(offsets, -offsets)[:, None] - 1j * offsets[None, ::2]).ravel()
    discs = with_roots(monkeypatch, roots)
    result = resonance_search.search(setup.cavity, setup.values, setup.region, Watch())
    assert result.light_lines == pytest.approx([line]) and not result.failed
    assert all(abs(centre.real - line) > 1.12 * radius for centre, radius in discs)
    owed = roots[abs(roots.real - line) > np.maximum(-2 * roots.imag, 1e-4 * line)]
    assert len(owed) > 40 and set(owed) <= {each.frequency for each in result.found}


def test_a_failed_search_says_where_and_keeps_the_rest(run, out, monkeypatch):
    with_roots(monkeypatch, np.array([1.01 - 1e-4j]), lambda c, r: abs(c - (0.99 - 0.05j)) < r)
    printed = run("resonances", FINITE, code=1).stdout
    summary = dc.load_result(out).summary
    assert summary["status"] == "failed" and len(summary["resonances"]) == 1
    assert "FAILED in part. Resonances with Q below" in printed and "missing from 9." in printed
    assert (
        "search for the start failed"
        in run("design", MIRRORED + DESIGN, "--overwrite", code=1).stderr
    )


@pytest.mark.parametrize(
    ("sites", "ends", "radii", "gaps"),
    [
        (4, "both", [4, 4.2, 4.2, 4], [1.1, 1.2, 1.1]),
        (6, "both", [4, 4.2, 4.5, 4.5, 4.2, 4], [1.1, 1.2, 1, 1.2, 1.1]),
        (4, "one", [4, 4.2, 4.5, 4.5], [1.1, 1.2, 1]),
    ],
)
def test_the_ends_are_laid_out_as_documented(tmp_path, sites, ends, radii, gaps):
    end = '[end]\nsites = 2\nradius = ["4 mm", "4.2 mm"]\ngap = ["11 mm", "12 mm"]'
    _, _, cavity, values, _ = setup_of(
        tmp_path, f'{CHAIN}{BAND}sites = {sites}\nends = "{ends}"\n{end}'
    )
    values = cavity.unfolded(values)
    chain = cavity.chain(1.0, values)
    np.testing.assert_allclose(10 * chain.particle.size_parameter / chain.kd, radii)
    np.testing.assert_allclose(np.diff(cavity.positions(values)), gaps)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CHAIN + BAND, "either `resonances.sites`"),
        (FINITE + "beta_d = 1", "either `resonances.sites`"),
        (FINITE + 'centre = "9 GHz"\nradius = "1 GHz"', "either a range"),
        (CHAIN + '[resonances]\ncentre = "9 GHz"', "either a range"),
        (CHAIN + '[resonances]\ncentre = "9 GHz"\nradius = "1 mm"', "both be lengths"),
        (CHAIN + '[resonances]\ncentre = "9 GHz"\nradius = "9 GHz"', "less than"),
        (FINITE + "min_quality = 0.1", "at least 1"),
        (FINITE + 'ends = "both"', r"needs the table \[end\]"),
        (FINITE.replace("3.48", '"3.48-0.1i"'), "has gain"),
        ("[chain]\nkd = 1\n[particle]\ninv_alpha = 0\n" + BAND, "complex frequencies"),
        (MIRRORED.replace("sites = 5", "sites = 6"), "at least 12"),
        (
            MIRRORED + 'radius = "4.9 mm"\ngap = ["1 cm", "1 cm", "1 cm", "1 cm", "9.5 mm"]',
            "4 and 5 of .end. overlap",
        ),
        (CHAIN + BAND + "beta_d = 0\n[end]\nsites = 1", "has no end"),
        (
            MIRRORED + DESIGN + 'vary.radius = ["4 mm", "4.6 mm"]',
            "`design.vary.radius` has no effect",
        ),
        (
            MIRRORED + DESIGN + 'vary.frequency = ["9 GHz", "11 GHz"]',
            "vary.frequency` has no effect",
        ),
    ],
)
def test_a_wrong_spec_is_told_why(text, words):
    with pytest.raises(SpecError, match=words):
        parse_spec(text)


def test_what_is_not_read_is_named(run):
    tables = parse_spec(MIRRORED + DESIGN + "max_width = 2\n[source]\nsite = 1")
    assert set(ignored(tables, "design")) == {"[source]", "design.max_width"}
    assert set(ignored(tables, "resonances")) == {"[source]", "[design]"}
    alone = CHAIN.replace("m = 0", 'frequency = "9 GHz"')
    assert "[resonances] is missing" in run("resonances", alone, code=2).stderr


GOLD = """
[chain]
period = "500 nm"
host_index = 1.5
[particle]
radius = "50 nm"
material = "main/Au/Johnson"
[resonances]
sites = 1
"""


def test_a_range_beyond_the_data_or_around_a_pole_is_refused(run):
    pytest.importorskip("refractiveindex")
    beyond = run("resonances", GOLD + 'frequency = ["100 THz", "400 THz"]', code=2).stderr
    assert "`particle.material`: the search needs data" in beyond
    around = GOLD + 'wavelength = ["400 nm", "700 nm"]\nmin_quality = 1'
    assert "pile up" in run("resonances", around, code=2).stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_gold_sphere_rings_at_the_pole_of_mies_coefficient(run, out):
    from scipy.special import spherical_jn, spherical_yn

    pytest.importorskip("refractiveindex")
    printed = run("resonances", GOLD + 'energy = ["1.7 eV", "2.2 eV"]\nmin_quality = 2').stdout
    summary = dc.load_result(out).summary
    fit = dc.load_material("main/Au/Johnson").fit(summary["fits"]["material"]["wavelength_nm"])
    assert f"off by up to {100 * fit.error:.2g}%" in printed
    (row,) = summary["resonances"]
    kd = complex(row["kd"]["real"], row["kd"]["imag"])
    x, m = kd / 10, complex(fit.permittivity(2 * np.pi * 750 / kd)) ** 0.5 / 1.5

    def slope(wave, z):
        return 1 / z + wave(1, z, True) / wave(1, z, False)

    def hankel(*arguments):
        return spherical_jn(*arguments) + 1j * spherical_yn(*arguments)

    assert slope(spherical_jn, m * x) == pytest.approx(m * slope(hankel, x), 1e-9)


@pytest.mark.slow
def test_a_short_design_raises_q_checks_it_and_tries_errors(run, out):
    text = MIRRORED.replace("3.48", "3.48\nlmax_tolerance = 0.9") + DESIGN
    run("design", text + 'max_steps = 4\n[errors]\nsigma.end_radius = "1 um"\nsamples = 4')
    result = dc.load_result(out)
    summary, final = result.summary, result.summary["final_objective"]
    assert summary["initial_objective"] == pytest.approx(DIPOLES.real / -DIPOLES.imag / 2, 1e-8)
    assert final > 2 * summary["initial_objective"]
    assert summary["check"]["independent_objective"] == pytest.approx(final, 1e-6)
    assert summary["check"]["agrees"] and summary["resonance"]["converged"]["lmax"] == 4
    samples = result.arrays["final_with_errors"].values
    assert len(set(samples)) == 4 and samples == pytest.approx(np.full(4, final), 0.05)
    assert summary["errors"]["median"] == np.median(samples)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_shipped_design_passes_1e5_and_treams_agrees(run, out, specs):
    treams = pytest.importorskip("treams")
    run("design", specs / "silicon-quality.toml")
    summary = dc.load_result(out).summary
    found, errors = summary["resonance"], summary["errors"]
    assert complex(*found["initial"]["kd"].values()) == pytest.approx(FOURTH, abs=1e-11)
    assert summary["final_objective"] > 1e5 and summary["check"]["agrees"]
    assert found["converged"]["ok"] and found["converged"]["quality"] > 1e5
    assert errors["failed"] == 0 and errors["worst"] < errors["median"] < errors["best"] < 1.4e5

    radii, gaps = (summary["parameters"][f"end_{key}_nm"] for key in ("radius", "gap"))
    places = [[0, 0, z] for z in np.cumsum([0, *gaps, *gaps[-2::-1]])]
    kd = complex(*found["final"]["kd"].values())

    def strength(detuning):
        k, media = (
            (kd.real + detuning * kd.imag) / 500,
            [treams.Material(3.48**2), treams.Material()],
        )
        spheres = [treams.TMatrix.sphere(4, k, r, media) for r in (*radii, *radii[::-1])]
        return np.linalg.norm(
            np.asarray(treams.TMatrix.cluster(spheres, places).interaction.solve()), 2
        )

    # The line falls to half its power at half a linewidth on either side.
    assert (np.array([strength(-1), strength(1)]) / strength(0)) ** 2 == pytest.approx(0.5, 1e-3)
