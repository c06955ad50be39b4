"""`dispersion`, `figures`, and what every command does with bad input."""

import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import REFERENCE
from typer.testing import CliRunner

import diffchain as dc
from diffchain._base import memory as _memory
from diffchain.cli.commands import _command, app
from diffchain.jobs.process import runtime
from diffchain.spec.load import load_spec

IDEAL = "[chain]\nkd = 0.2\n[particle]\ninv_alpha = 0\n"
SPHERE = '[chain]\nwavelength = "1550 nm"\nperiod = "450 nm"\n[particle]\nradius = "200 nm"\n'


def test_dispersion(run, out):
    table = (
        "[dispersion]\ninv_alpha = [-400, 0]\npoints = 4\nbeta_d = [0.1, 0.7]\nbeta_d_points = 2"
    )
    printed = run("dispersion", IDEAL + table).stdout
    result = dc.load_result(out)
    assert "beta_d = -1.65268, left-handed" in printed  # From `guided_modes` of the reference file.
    assert result.summary["guided_range"] == pytest.approx([-800 / 3, 0])
    found = result.arrays.beta_d.values
    assert np.isnan(found[0]).all()
    assert np.nanmax(found[1]) == pytest.approx(REFERENCE["guided_modes"][0]["modes"][0]["beta_d"])
    sums = REFERENCE["lattice_sums"][0]
    determinant = (-400 - 2j / 3 - complex(sums["A_T"])) ** 2 - complex(sums["B"]) ** 2
    stored = dc.load_sweep(out / "determinant-map")["log10_abs_determinant"]
    assert stored.sel(inv_alpha=-400, beta_d=0.7) == pytest.approx(np.log10(abs(determinant)))


def test_figures_in_another_format_are_guarded_and_replaced(run, out):
    text = IDEAL + "[dispersion]\ninv_alpha = [-400, 0]\npoints = 4\nbeta_d_points = 2"
    out.mkdir()
    (out / "field.svg").write_text("earlier")
    assert "field.svg" in run("dispersion", text, code=2).stderr
    for suffix, start in (("pdf", b"%PDF"), ("svg", b"<?xml")):
        run("dispersion", text, "--overwrite", "--plot-format", suffix)
        (path,) = (p for p in out.iterdir() if p.suffix in (".png", ".pdf", ".svg"))
        assert path.name == f"dispersion.{suffix}" and path.read_bytes().startswith(start)
        assert path.name in dc.load_result(out).summary["files"]
    run("dispersion", text, "--overwrite", "--plot-format", "jpg", code=2)


def test_a_map_larger_than_the_picture_keeps_its_zeros(run, out):
    run("dispersion", IDEAL + "[dispersion]\npoints = 3\nbeta_d_points = 5001")
    shown = dc.load_result(out).arrays.log10_abs_determinant
    whole = dc.load_sweep(out / "determinant-map").log10_abs_determinant
    assert shown.shape[1] <= 800
    np.testing.assert_array_equal(shown.min("map_beta_d"), whole.min("beta_d"))


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("design", IDEAL, "[design] is missing"),
        ("design", IDEAL.replace("kd", "kdd"), "`chain.kd`?"),
        ("response", SPHERE.replace('"450 nm"', "450"), '"450 nm"?'),
        ("response", IDEAL + "[source]\nsite = 200", "`source.site`"),
        ("response", IDEAL + "[end]\nsites = 2\n[response]\ngeometry = 'infinite'", "no end"),
        ("dispersion", SPHERE + 'material = "missing.csv"', "`particle.material`"),
        ("dispersion", SPHERE + 'material = "main/Si/Li-293"', "Li-293K"),
        ("dispersion", SPHERE.replace("1550", "900") + 'material = "main/Si/Li-293K"', "900"),
        ("dispersion", SPHERE.replace('radius = "200 nm"', 'file = "given.toml"'), "HDF5"),
        ("design", "", "empty"),
    ],
)
def test_a_bad_spec_is_named_and_writes_nothing(run, out, command, text, words):
    result = run(command, text, code=2)
    assert words in result.stderr and result.stdout == "" and not out.exists()


SPEC_COMMANDS = ["design", "dispersion", "response", "junction", "resonances"]
SILICON = SPHERE + "refractive_index = 3.48\n"
BAND = '[band]\nwavelength = ["1500 nm", "1600 nm"]\n'


@pytest.mark.parametrize("command", SPEC_COMMANDS)
@pytest.mark.parametrize(("period", "band"), [("450 mm", ""), ("450 m", ""), ("450 mm", BAND)])
def test_a_period_in_the_wrong_unit_is_refused(run, out, command, period, band):
    words = run(command, SILICON.replace("450 nm", period) + band, code=2).stderr
    assert f"`chain.period`, {period}, is" in words and not out.exists()


@pytest.mark.parametrize(
    "text",
    [
        SILICON.replace("450 nm", "450 um"),
        SILICON.replace('wavelength = "1550 nm"', "") + BAND.replace("1500 nm", "1500 pm"),
    ],
)
def test_a_far_field_that_cannot_fit_is_refused(run, out, monkeypatch, text):
    monkeypatch.setattr(_memory, "_device_memory", lambda: 4e9)
    words = run("response", text + "[response]\nsites = 50_000", code=2).stderr
    assert "wavelengths long" in words and "`chain.period`" in words and not out.exists()


def fail_while_tuning():
    raise jax.errors.JaxRuntimeError(
        "INTERNAL: Autotuning failed for HLO: fusion\nFailed to profile: Out of memory while trying"
    )


@pytest.mark.parametrize("command", [*SPEC_COMMANDS, "demo", "figures"])
@pytest.mark.parametrize(
    ("allocate", "detail"),
    [
        (lambda: np.ones(2**57, np.int8), "Unable to allocate"),
        (lambda: bytearray(2**57), "out of memory. "),
        (lambda: jnp.ones(2**57, jnp.int8).block_until_ready(), "RESOURCE_EXHAUSTED"),
        (fail_while_tuning, "(Failed to profile"),
    ],
)
def test_a_shortage_of_memory_is_a_message(run, monkeypatch, command, allocate, detail):
    monkeypatch.setattr(runtime, "start_jax", lambda brief: allocate())
    words = run(command, IDEAL if command in SPEC_COMMANDS else None, "-q", code=2).stderr
    assert words.startswith("Error: The run is out of memory") and words.count("\n") == 1
    assert detail in words and "fewer sites" in words


def test_another_failure_is_not_called_a_shortage():
    with pytest.raises(jax.errors.JaxRuntimeError), _command():
        raise jax.errors.JaxRuntimeError("INTERNAL: an illegal memory access was encountered")


def test_paths_that_will_not_do(run, out, tmp_path):
    assert "nowhere.toml" in run("design", tmp_path / "nowhere.toml", code=2).stderr
    assert str(tmp_path) in run("design", tmp_path, code=2).stderr
    assert "all of" in run("dispersion", IDEAL, "--processes", "2", code=2).stderr
    out.write_text("mine")
    assert "is a file" in run("dispersion", IDEAL, "--overwrite", code=2).stderr
    assert "is a file" in run("figures", None, "--overwrite", code=2).stderr
    assert out.read_text() == "mine"


@pytest.mark.parametrize("command", ["design", "dispersion", "response", "figures"])
@pytest.mark.parametrize(
    "place", ["file/below", "link", "locked/below", pytest.param("n" * 300, id="long")]
)
def test_an_unwritable_folder_is_refused_before_jax_starts(tmp_path, monkeypatch, command, place):
    (tmp_path / "file").write_text(IDEAL)
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "locked").mkdir(mode=0o500)
    if place == "locked/below" and os.access(tmp_path / "locked", os.W_OK):
        pytest.skip("This user may write anywhere.")
    monkeypatch.setattr(runtime, "start_jax", lambda brief: pytest.fail("JAX was started."))
    spec = [] if command == "figures" else [str(tmp_path / "file")]
    result = CliRunner().invoke(app, [command, *spec, "--out", str(tmp_path / place)])
    assert result.exit_code == 2 and "Give --out" in result.stderr


def test_the_other_time_convention_is_a_warning_in_words(run):
    text = SPHERE + 'refractive_index = "1.41-0.008i"\n[source]\nsite = 500'
    assert "Warning:" in (words := run("response", text, code=2).stderr) and "gain" in words


def test_figures_are_not_overwritten(run, out):
    out.mkdir()
    (out / "dispersion.png").write_text("mine")
    assert "--overwrite" in run("figures", None, code=2).stderr
    assert [path.read_text() for path in out.iterdir()] == ["mine"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_figures(run, out):
    printed = run("figures", None).stdout
    assert len(list(out.glob("*.png"))) >= 8 and all(p.name in printed for p in out.iterdir())


def test_every_shipped_spec_loads(specs):
    assert len([load_spec(path) for path in specs.glob("*.toml")]) >= 10


def test_a_warning_is_shown_once(capsys):
    with _command():
        warnings.simplefilter("always")
        for words in ("One.", "Two.", "One."):
            warnings.warn(words, stacklevel=1)
    assert capsys.readouterr().err == "Warning: One.\nWarning: Two.\n"
