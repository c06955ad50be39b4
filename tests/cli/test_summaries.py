"""Each sentence of a summary holds for the whole run."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

import diffchain as dc
from diffchain._base.digits import apart
from diffchain.cli.summary import describe
from diffchain.coupling.block import Block
from diffchain.jobs.check import Check
from diffchain.jobs.validity import strongest_quadrupole
from diffchain.spec.load import parse_spec
from diffchain.spec.model import Model
from diffchain.spec.shapes.solids import Sphere
from diffchain.spec.tables import Tables
from diffchain.spec.use import READERS, ignored

SPECS = Path(__file__).parent / "specs"
IDEAL = "[chain]\nkd = 0.2\n[particle]\ninv_alpha = 0\n"
REFLECTION = "[design]\nminimize = 'reflection'\nvary.delta = [-1, 1]\n"
NOTHING_GUIDED = {
    "command": "dispersion",
    "axis": "kd",
    "points": 4,
    "range": [1, 2],
    "unguided_ranges": [[1, 2]],
    "dipole_model": None,
    **{key: [] for key in ("guided_ranges", "bound_ranges", "modes", "warnings")},
}


@pytest.mark.parametrize(
    ("command", "text", "names"),
    [
        ("response", IDEAL + "[band]\nkd = [0.1, 0.3]\n" + REFLECTION, ["[design]"]),
        ("response", IDEAL + "[band]\nkd = [0.1, 0.3]\n[source]\nsite = 3", ["[band]"]),
        ("dispersion", IDEAL + "[end]\nsites = 1\n[response]\nsites = 3", ["[end]", "[response]"]),
        ("design", IDEAL + REFLECTION + "[source]\nsite = 3\n[map]", ["[source]"]),
        ("design", IDEAL + REFLECTION + "[end]\nsites = 2", ["[end]"]),
        ("design", IDEAL + REFLECTION + "vary.end_gap = [0.5, 2]\n[end]\nsites = 2", []),
        ("design", IDEAL + REFLECTION + "seed = 1", ["design.seed"]),
        ("design", IDEAL + REFLECTION + "statistic = 'mean'", ["design.statistic"]),
        ("design", IDEAL + REFLECTION + "statistic = 'mean'\n[band]\nkd = [0.1, 0.3]", []),
        (
            "design",
            IDEAL + REFLECTION + "[errors]\nsigma.source_electric = 1",
            ["errors.sigma.source_electric"],
        ),
        (
            "design",
            IDEAL + "[source]\nsite = 3\n[design]\nmaximize = 'launch_efficiency'\n"
            "vary.delta = [-1, 1]",
            ["source.site"],
        ),
        (
            "dispersion",
            '[chain]\nwavelength = "1 um"\nperiod = "0.3 um"\npolarization = "z"\n'
            '[particle]\nfile = "a.tmat.h5"',
            ["chain.polarization"],
        ),
    ],
)
def test_what_a_command_does_not_read_is_named(command, text, names):
    assert list(ignored(parse_spec(text), command)) == names


@pytest.mark.parametrize(
    ("key", "name"),
    [
        ('polarization = "x"', 'polarization "x"'),
        ('polarization = "z"', 'polarization "z"'),
        ("m = 0", "order m = 0"),
        ("m = -1", "order m = -1"),
    ],
)
def test_what_is_not_guided_is_named_with_a_key_that_gives_other_waves(key, name):
    def block(key):
        chain = parse_spec(IDEAL.replace("[particle]", f"{key}\n[particle]")).chain
        return Block(chain.polarization if chain.m is None else chain.m, 1)

    summary = NOTHING_GUIDED | block(key).options
    (line,) = (line for line in describe(summary) if line.startswith("Nothing"))
    assert line.startswith(f"Nothing is guided from 1 to 2 in the {name}. Other")
    other = block(re.search(r'try (\w+ = ("."|\d))', line)[1])
    assert abs(other.orders[0]) != abs(block(key).orders[0])
    assert "Nothing is guided from 1 to 2." in describe(NOTHING_GUIDED)  # Of all waves.


@pytest.mark.parametrize(
    ("numbers", "printed"),
    [
        ((0.0010249, 1e-3), ("0.00102", "0.001")),
        ((0.0009996, 1e-3), ("0.0009996", "0.001")),
        ((0.0123, 0.00125), ("0.012", "0.00125")),
        ((1 / 3, 1 / 3), ("0.33", "0.33")),
        ((1 + 2**-52, 0.0, 1.0), ("1.0000000000000002", "0", "1")),
        ((math.nan, 1 / 3), ("nan", "0.33")),
    ],
)
def test_compared_numbers_keep_their_order_in_print(numbers, printed):
    assert apart(*numbers, least=2) == printed


def test_every_table_has_its_readers():
    assert set(Tables.model_fields) - set(READERS) == {
        "format_version",
        "title",
        "chain",
        "particle",
        "substrate",
        "cell",
    }


@pytest.mark.parametrize(
    ("found", "error", "verdict"),
    [(0.1 + 1e-7, 1e-8, "agrees"), (0.11, 1e-8, "disagrees"), (0.1, 0.01, "unresolved")],
)
def test_a_check_that_could_not_see_a_fault_neither_agrees_nor_disagrees(found, error, verdict):
    assert Check(found, error, 1e-6, None).verdict(0.1) == verdict


@pytest.mark.slow
def test_the_quadrupole_ratio_counts_a_resonance_between_a_band_s_points():
    model = Model(Sphere())
    values = {"wavelength": 1550.0, "period": 800.0, "radius": 200.0, "refractive_index": 3.48}
    ratio, wavelength = strongest_quadrupole(model, values, [900.0, 1550.0])
    # A lossless sphere's b₂ reaches 1, near where j₂(mx) = 0, and no dipole exceeds 1.
    assert ratio >= 1 and 950 < wavelength < 1050


@pytest.mark.slow
def test_a_narrow_beam(run, out):
    # Regression values.
    assert "peaks at 466.7, 60.5 degrees" in run("response", SPECS / "narrow-beam.toml").stdout
    assert dc.load_result(out).arrays.directivity.max() == pytest.approx(466.7, abs=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_polarization_that_a_gap_points_to_is_guided_there(run, out):
    text = """
    [particle]
    radius = "70 nm"
    permittivity = 16
    [dispersion]
    wavelength = ["500 nm", "580 nm"]
    points = 5
    [chain]
    period = "140 nm"
    wavelength = "550 nm"
    """
    printed = run("dispersion", text).stdout
    assert 'Nothing is guided from 500 to 580 nm in the polarization "x".' in printed
    step = re.search(r'try (polarization = ".")', printed)[1]
    run("dispersion", text + step, "--overwrite")
    found = [mode["beta_d"] for mode in dc.load_result(out).summary["modes"]]
    assert max(found) == pytest.approx(2.128, abs=5e-4)  # A regression value.


@pytest.mark.slow
def test_a_band_gap(run, out):
    printed = run("dispersion", SPECS / "band-gap.toml").stdout
    summary = dc.load_result(out).summary
    # Regression values.
    np.testing.assert_allclose(summary["guided_ranges"], [[820, 878], [988, 1250]], atol=1.5)
    assert "Nothing is guided from 750 to" in printed and len(summary["unguided_ranges"]) == 2
    assert 'nm in the polarization "x". Other polarizations' in printed


@pytest.mark.slow
def test_the_quadrupole_of_the_whole_range(run, out):
    printed = run("dispersion", SPECS / "quadrupole-in-range.toml").stdout
    summary = dc.load_result(out).summary
    # Regression values.
    assert summary["quadrupole_ratio"] == pytest.approx(0.24, abs=0.005)
    assert summary["quadrupole_wavelength_nm"] == pytest.approx(386, abs=1)
    assert summary["truncation"]["verdict"] != "converged" and "Warning: At lmax = 4" in printed
    assert "No guided mode exists at a wavelength of 420" in printed


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_check_of_a_lossy_design(run, out):
    printed = run("design", SPECS / "lossy-check.toml").stdout
    check = dc.load_result(out).summary["check"]
    # Regression values.
    assert check["initial"]["independent_objective"] == pytest.approx(0.359584, abs=2e-6)
    assert check["independent_objective"] == pytest.approx(0.080911, abs=2e-6)
    assert check["verdict"] == "agrees" and f"difference is {check['difference']:.2g}." in printed


@pytest.mark.slow
def test_a_mode_that_decays_too_soon_for_the_check(run, out):
    text = (SPECS / "lossy-check.toml").read_text().replace("420", "430").replace("= 15", "= 0")
    printed = run("design", text).stdout
    assert dc.load_result(out).summary["check"]["verdict"] == "unresolved"
    assert "cannot resolve" in printed and "agree" not in printed


@pytest.mark.slow
@pytest.mark.exhaustive
def test_power_that_a_lossy_mode_takes_is_guided_and_has_its_decay_length(run, out):
    printed = run("response", SPECS / "lossy-guide.toml").stdout
    result = dc.load_result(out)
    shares = result.summary["fractions"]
    # A regression value.
    assert shares["guided_to_plus_z"] + shares["guided_to_minus_z"] == pytest.approx(0.73, abs=0.01)
    assert abs(shares["absorbed"]) < 0.01
    heat = (abs(result.arrays.dipoles) ** 2).sum("component").values[-60:]
    length = float(printed.split("a factor of e in ")[1].split()[0])
    assert length == pytest.approx(-1 / np.polyfit(range(60), np.log(heat), 1)[0], rel=0.05)
