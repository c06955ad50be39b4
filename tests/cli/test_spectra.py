"""`diffchain response` with a [band]."""

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.constants import c as NM_GHZ
from support import treams

import diffchain as dc
from diffchain._base import jit as _jit
from diffchain.batch import chunks, solves
from diffchain.compiled import programs
from diffchain.jobs import runner, spectrum
from diffchain.jobs.loading import load_model
from diffchain.jobs.watch import Watch
from diffchain.spec.load import load_spec, parse_spec
from diffchain.spec.model import Model
from diffchain.spec.shapes.solids import Sphere
from diffchain.spec.use import ignored

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
AREAS = ["extinction_nm2", "scattering_nm2", "absorption_nm2"]
CERAMIC = """
[particle]
radius = "2.5 mm"
permittivity = 40
loss_tangent = 1e-4
[chain]
period = "8 mm"
polarization = "y"
[band]
frequency = ["8.5 GHz", "10 GHz"]
"""
IDEAL = "[particle]\ninv_alpha = 1\nloss = 0.1\n[chain]\nkd = 1\n[band]\n"
ENDLESS = "[source]\nplane_wave_degrees = 90\n[response]\ngeometry = 'infinite'\n"


def from_treams(wavelength, radii, places, permittivity, lmax, degrees, host=1.0, period=None):
    """The three cross sections under a wave with E along y, or the extinction of one period."""
    k0, polar = 2 * np.pi / wavelength, np.radians(degrees)
    media = [treams.Material(permittivity), treams.Material(host**2)]
    spheres = [treams.TMatrix.sphere(lmax, k0, [radius], media) for radius in radii]
    cluster = treams.TMatrix.cluster(spheres, np.outer(places, [0, 0, 1]))
    direction = k0 * host * np.array([np.sin(polar), 0, np.cos(polar)])
    wave = treams.plane_wave(direction, [0, 1, 0], k0=k0, material=media[1])
    if period is None:
        scattering, extinction = cluster.interaction.solve().xs(wave)
        return extinction, scattering, extinction - scattering
    incident = np.asarray(wave.expand(cluster.basis))
    solved = cluster.latticeinteraction.solve(treams.Lattice(period), direction[2])
    return -np.vdot(incident, np.asarray(solved) @ incident).real / (k0 * host) ** 2


def areas_at(result, row):
    return [float(result.arrays[key][row]) for key in AREAS]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CERAMIC + ENDLESS.replace("90", "180"), "along its axis"),
        (CERAMIC + ENDLESS.replace("'inf", "'semi_inf"), '"infinite" with a [band]'),
        (CERAMIC + ENDLESS + "[end]\nsites = 1", "has no end"),
    ],
)
def test_a_spectrum_that_has_no_meaning_is_refused(run, out, text, words):
    assert words in run("response", text, code=2).stderr and not out.exists()


@pytest.mark.parametrize("geometry", ["finite", "infinite"])
def test_edited_numbers_ask_for_the_same_kept_program(run, monkeypatch, geometry):
    names = []

    def keeper(function, arguments, keywords, static):
        if function.__name__ != "evaluate_chunk":
            return function(*arguments, **keywords)
        names.append(programs._Call.of(function, arguments, keywords, static).name())
        raise KeyboardInterrupt

    monkeypatch.setattr(_jit, "keeper", keeper)
    text = CERAMIC + ENDLESS.replace("infinite", geometry)
    for old, new in ("", ""), ("8 mm", "8.1 mm"), ("10 GHz", "10.2 GHz"), ("90", "60"):
        run("response", text.replace(old, new), code=130)
    run("response", text.replace("[source]", "points = 300\n[source]"), code=130)
    assert names[0] and names == names[:1] * 5


def test_what_a_spectrum_does_not_read_is_named():
    text = CERAMIC.replace('polarization = "y"', "m = 1") + ENDLESS + "sites = 9"
    assert list(ignored(parse_spec(text), "response")) == ["response.sites", "chain.m"]


@slow
def test_a_coarse_band_in_gigahertz_with_lmax_auto(run, out, monkeypatch):
    text = CERAMIC.replace("[chain]", 'lmax = "auto"\nlmax_tolerance = 0.02\n[chain]')
    traced, solver = [], spectrum._cross_sections
    monkeypatch.setattr(spectrum, "_cross_sections", lambda *a: traced.append(1) or solver(*a))
    monkeypatch.setattr(runner, "_digest", lambda problem: "none")  # A closure has none.
    printed = run("response", text + "points = 16\n[response]\nsites = 8").stdout
    assert len(traced) == 2  # Once for each order.
    result = dc.load_result(out)
    assert "lmax = 2 was chosen" in printed and " nm" not in printed
    # Both frequencies are regression values.
    assert "highest at 9.114" in printed and "at 9.4832" in printed
    assert result.summary["spectrum"]["peak"]["wavelength_nm"] == pytest.approx(NM_GHZ / 9.1)

    def expected(wavelength, lmax=2):
        return from_treams(wavelength, [2.5e6] * 8, 8e6 * np.arange(8), 40 + 4e-3j, lmax, 90)

    np.testing.assert_allclose(areas_at(result, 6), expected(NM_GHZ / 9.1), rtol=1e-8)
    other = result.summary["truncation"]["figures"]["extinction_6"]["other"]
    assert other == pytest.approx(expected(NM_GHZ / 9.1, 4)[0] / 1e12)
    hidden = max(result.summary["spectrum"]["unresolved"], key=lambda x: x["quality_factor"])
    assert hidden["extinction_nm2"] == pytest.approx(expected(hidden["wavelength_nm"])[0])
    table = np.genfromtxt(out / "spectrum.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["frequency_GHz"], np.linspace(8.5, 10, 16))
    np.testing.assert_allclose(table["absorption_mm2"] * 1e12, result.arrays.absorption_nm2)
    assert (out / "spectrum.png").exists() and "dipoles" not in result.arrays
    fine = np.genfromtxt(out / "spectrum-refined.csv", delimiter=",", names=True)
    assert fine[list(table.dtype.names)][fine["added"] == 0].tolist() == table.tolist()
    np.testing.assert_allclose(fine["extinction_nm2"], result.arrays.refined_extinction_nm2)


@slow
@exhaustive
def test_two_points_refine_to_the_resonances_and_to_a_dense_band(run, out, drawn):
    text = CERAMIC.replace("40\nloss_tangent = 1e-4", "400").replace("8.5 G", "2.5 G")
    text = text.replace("10 G", "3.5 G") + "points = 2\n[response]\nsites = 4\n"
    text += "[source]\nplane_wave_degrees = 70"
    assert "too coarse for 8 resonances" in run("response", text).stdout
    result = dc.load_result(out)
    refined, arrays = result.summary["spectrum"]["refined"], result.arrays.load()
    assert not refined["doubts"] and len(drawn["spectrum"].axes) == 2

    # The search for complex frequencies solves no driven chain.
    search = text[: text.index("[band]")] + '[resonances]\nfrequency = ["2.5 GHz", "3.5 GHz"]\n'
    poles = []
    for polarization in '"y"', '"z"':
        run("resonances", search.replace('"y"', polarization) + "sites = 4", "--overwrite")
        rung = dc.load_result(out).arrays
        poles += zip(rung.wavelength_nm.values, rung.quality.values, strict=True)
    found = [(each["wavelength_nm"], each["quality_factor"]) for each in refined["resonances"]]
    for (place, quality), expected in zip(sorted(found), sorted(poles), strict=True):
        assert place == pytest.approx(expected[0], rel=1e-4 / quality)
        assert quality == pytest.approx(expected[1], rel=1e-4)
    assert max(quality for _, quality in found) > 1e5

    text = text.replace("2.5 G", "2.9 G").replace("3.5 G", "3.05 G")
    run("response", text.replace("points = 2", "points = 3001"), "--overwrite")
    dense = dc.load_result(out).arrays.extinction_nm2
    lines = arrays.refined_extinction_nm2.interp(refined_wavelength_nm=dense.wavelength_nm.values)
    peak = refined["peak"]["extinction_nm2"]
    assert np.abs(lines.values - dense.values).max() < 0.005 * peak and dense.max() <= peak


@slow
@exhaustive
def test_the_known_q_of_ten_spheres_is_found_between_five_points(run, out):
    text = '[chain]\nperiod = "1 m"\npolarization = "y"\n[particle]\nradius = "45 cm"\nlmax = 4\n'
    text += 'refractive_index = 3.48\n[band]\nfrequency = ["97 MHz", "99 MHz"]\npoints = 5\n'
    run("response", text + "[response]\nsites = 10\n[source]\nplane_wave_degrees = 60")
    (found,) = dc.load_result(out).summary["spectrum"]["unresolved"]
    # From an independent NumPy code.
    assert 2e9 * np.pi / found["wavelength_nm"] == pytest.approx(2.051599925106, rel=1e-8)
    assert found["quality_factor"] == pytest.approx(2118.81, rel=1e-4)


@slow
@exhaustive
@pytest.mark.parametrize(
    ("name", "radius", "period", "host", "degrees"),
    [
        ("ceramic-spectrum", 2.5e6, 8e6, 1, 90),
        ("silicon-spectrum", 200, 500, 1, 35),
        ("gold-lattice-resonance", 50, 420, 1.5, 90),
    ],
)
def test_a_shipped_spectrum_against_treams(run, out, specs, name, radius, period, host, degrees):
    run("response", specs / f"{name}.toml")
    result = dc.load_result(out)
    assert not result.summary["warnings"]
    row = int(result.arrays.extinction_nm2.argmax("wavelength_nm"))
    wavelength = float(result.arrays.wavelength_nm[row])
    material = load_model(load_spec(specs / f"{name}.toml"))[0].shape.data.get("material")
    eps = complex(material.refractive_index(wavelength)) ** 2 if material else 40 + 4e-3j
    rest = eps, result.summary["truncation"]["lmax"], degrees, host
    found = areas_at(result, row)
    if result.summary["geometry"] == "infinite":
        found, expected = found[:1], [from_treams(wavelength, [radius], [0], *rest, period)]
    else:
        expected = from_treams(wavelength, [radius] * 8, period * np.arange(8), *rest)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * found[0])


@slow
@exhaustive
def test_an_end_with_its_own_radii_and_gaps(run, out):
    text = CERAMIC + 'points = 3\n[response]\nsites = 4\n[end]\nsites = 2\ngap = ["6 mm", "9 mm"]\n'
    text += 'radius = ["2.4 mm", "2 mm"]\n[source]\nplane_wave_degrees = 30'
    run("response", text)
    radii, places = 1e6 * np.array([[2.4, 2, 2.5, 2.5], [0, 6, 15, 23]])
    expected = from_treams(NM_GHZ / 9.25, radii, places, 40 + 4e-3j, 1, 30)
    np.testing.assert_allclose(areas_at(dc.load_result(out), 1), expected, rtol=1e-8)


@slow
@exhaustive
def test_a_chain_with_a_wavelength_of_its_own_keeps_its_dipoles_too(run, out):
    text = (Path(__file__).parent / "specs" / "silver-spectrum.toml").read_text()
    printed = run("response", text.replace("points = 50", "points = 51")).stdout
    result = dc.load_result(out)
    assert "particles at 430 nm." in printed and result.arrays.dipoles.shape == (20, 6)
    k = 2 * np.pi * 1.5 / 430
    assert float(result.arrays.extinction_nm2.sel(wavelength_nm=430)) == pytest.approx(
        4 * np.pi * result.summary["delivered"] / k**2
    )


@slow
@exhaustive
def test_a_point_on_a_rayleigh_anomaly_is_nan_and_named(run, out):
    text = IDEAL + f"kd = [{np.pi!r}, {3 * np.pi!r}]\npoints = 5\n" + ENDLESS
    printed = run("response", text.replace("kd = 1", "kd = 1\npolarization = 'y'")).stdout
    result = dc.load_result(out)
    assert np.isnan(result.arrays.extinction_k2).values.tolist() == [0, 0, 1, 0, 0]
    assert "NaN at kd = 6.28319" in printed and result.summary["status"] == "finished"


def stand_in(model, values, positions, polar, sites, max_size, place):
    """It fails at kd = 2, and at kd = 3 only the direct solver succeeds."""
    kd = place["kd"]
    status = 3 * (kd == 2) + dc.Status.NOT_CONVERGED * (kd == 3) * (positions is None)
    value = jnp.where(status == 0, kd, jnp.nan)
    return spectrum._Rows(value * jnp.ones(3), 0 * value, value * 1j, kd, 0 * kd, status)


def test_a_failed_point_fails_the_run_and_leaves_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(spectrum, "_cross_sections", stand_in)
    (tmp_path / "spec.toml").write_text(IDEAL + "kd = [1, 3]\npoints = 3")
    spec = load_spec(tmp_path / "spec.toml")
    model, values = load_model(spec)
    band = spectrum.Spectrum(spec, model, values, Watch())
    band.run(model)
    summary = band.report().summary
    np.testing.assert_array_equal(band.rows.areas[:, 0], [1, np.nan, 3])
    assert summary["status"] == "failed"
    assert "on 1 of 3 points, first at kd = 2." in summary["warnings"][0]


@pytest.mark.parametrize("damaged", [False, True])
def test_a_stopped_band_resumes_and_spares_the_results_that_it_replaces(
    run, out, monkeypatch, damaged
):
    firsts, run_chunks = [], solves.run_chunks

    def stopping(program, chunking, axes, done, prepare):
        firsts.append(done)
        for index, part in enumerate(run_chunks(program, chunking, axes, done, prepare)):
            if index == 2 and len(firsts) == 1:
                raise KeyboardInterrupt
            yield part

    monkeypatch.setattr(spectrum, "_cross_sections", stand_in)
    monkeypatch.setattr(runner, "_KEPT_AFTER_SECONDS", 0)
    monkeypatch.setattr(chunks, "_CHUNK_SECONDS", 1e9)
    monkeypatch.setattr(solves, "_takes_turns", lambda device: True)
    monkeypatch.setattr(solves, "run_chunks", stopping)
    out.mkdir(), (out / "field.png").write_text("old")
    text = IDEAL + "kd = [1, 1.5]\npoints = 100"
    stopped = run("response", text, "--overwrite", code=130).stderr
    assert stopped.startswith("Reading") and "--resume" in stopped and "Solving the band" in stopped
    assert "--overwrite" in run("response", text.replace("100", "101"), "--resume", code=2).stderr
    assert (out / "field.png").read_text() == "old"
    if damaged:
        next(out.glob("unfinished-batches/*/data-0.npy")).write_bytes(b"cut")
    run("response", text, "--resume", "--quiet")
    assert firsts[:2] == [0, 0 if damaged else 4 + 64]
    np.testing.assert_array_equal(
        dc.load_result(out).arrays.extinction_k2, np.linspace(1, 1.5, 100)
    )
    assert not (out / "field.png").exists() and not (out / "unfinished-batches").exists()


def with_a_line(model, values, positions, polar, sites, max_size, place):
    forward = 1j + 1e-6 / (1.2345 - place["kd"] - 1e-6j)
    zero = 0 * place["kd"]
    return spectrum._Rows(forward.imag * jnp.ones(3), zero, forward, place["kd"], zero, zero > 0)


def test_a_run_that_is_stopped_while_it_refines_solves_nothing_twice(run, out, monkeypatch):
    firsts, run_chunks = [], solves.run_chunks

    def stopping(program, chunking, axes, done, prepare):
        firsts.append(len(axes[0]["kd"]) - done)
        if len(firsts) == 4:
            raise KeyboardInterrupt
        return run_chunks(program, chunking, axes, done, prepare)

    monkeypatch.setattr(spectrum, "_cross_sections", with_a_line)
    monkeypatch.setattr(runner, "_KEPT_AFTER_SECONDS", 0)
    monkeypatch.setattr(solves, "run_chunks", stopping)
    text = IDEAL + "kd = [1, 1.5]\npoints = 3\n" + ENDLESS
    assert "Refining the band" in run("response", text, code=130).stderr
    # The Q is 1.2345 / 2e-6.
    assert "at kd = 1.2345: Q = 617,000, extinction 2 " in run("response", text, "--resume").stdout
    assert firsts[0] == 3 and firsts[4:8] == [0, 0, 0, firsts[3]]


@slow
def test_a_sphere_of_the_host_s_own_index_does_not_resonate_once_compiled():
    values = {"wavelength": 516.600826805001, "period": 500, "radius": 40, "refractive_index": 1}
    model = Model(Sphere())
    values = {key: np.array(value, float) for key, value in values.items()}
    row = eqx.filter_jit(spectrum._cross_sections)(model, values, None, np.pi / 2, 2, 17.0, {})
    assert row.status != 0 or row.areas[0] < 1e-20


@slow
@exhaustive
def test_a_long_chain_against_the_dense_solver(run, out):
    run("response", CERAMIC + "points = 4\n[source]\nplane_wave_degrees = 30")
    k = 2 * np.pi * 9.5 / NM_GHZ
    chain = dc.Chain(dc.Particle.sphere(k * 2.5e6, np.sqrt(40 + 4e-3j)), k * 8e6)
    drive = dc.plane_wave(chain, range(200), np.pi / 6, amplitudes=(0, 1))
    work = np.vdot(drive, dc.finite_response(chain, drive, solver="dense").dipoles).imag
    assert areas_at(dc.load_result(out), 2)[0] == pytest.approx(4 * np.pi * work / k**2, rel=1e-9)
