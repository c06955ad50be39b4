"""`lmax` in a spec, and the error of the truncation that every run reports."""

import h5py
import numpy as np
import pytest
from support import treams

import diffchain as dc
from diffchain._base import memory as _memory
from diffchain.jobs.truncation import Figure, Headline, truncation, with_chosen_order
from diffchain.jobs.watch import Watch
from diffchain.spec.model import Model
from diffchain.spec.shapes.solids import Sphere
from diffchain.spec.tables import ParticleTable
from diffchain.status import SolverError

CHAIN = '[chain]\nwavelength = "1550 nm"\nperiod = "450 nm"\n'
SILICON = CHAIN + '[particle]\nradius = "207 nm"\nrefractive_index = 3.48\n'
MAP = '[dispersion]\nwavelength = ["1550 nm", "1600 nm"]\npoints = 3\nbeta_d_points = 40\n'
DESIGN = '[design]\nminimize = "reflection"\nvary.radius = ["190 nm", "208 nm"]\n'
# Of that chain, from an independent NumPy code.
BETA_D = {2: 2.709377956996, 4: 2.718494447828}
SPHERES = Model(Sphere())


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("dispersion", SILICON + "lmax = 13", "limit of 12"),
        ("dispersion", SILICON + "lmax = 2.5", '"auto" or a whole number'),
        ("dispersion", SILICON.replace("207", "226") + "lmax = 4", "overlap"),
        ("dispersion", "[chain]\nkd = 1\n[particle]\ninv_alpha = 0\nlmax = 2", "does not apply"),
        ("design", SILICON + "lmax = 2\n" + DESIGN + "[map]", "map of dipoles"),
        ("design", SILICON + "lmax = 2\n" + DESIGN + "vary.lmax = [1, 3]", "not a parameter"),
        ("response", SILICON + "lmax = 2\n[response]\nsites = 10_000_000", "`response.sites`"),
        (
            "design",
            SILICON + "lmax = 2\n" + DESIGN + "[errors]\nsigma.radius = '1 nm'\nsamples = 4000\n"
            "use = 'design'",
            "lower `particle.lmax`",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_cause(run, out, monkeypatch, command, text, words):
    monkeypatch.setattr(_memory, "_device_memory", lambda: 4e9)
    assert words in run(command, text, code=2).stderr and not out.exists()


def series(model):
    """A figure whose error falls tenfold with each degree."""
    return Headline({"power": Figure("power", 0.5 + 0.1**model.block.lmax, True)}, {"here": 1})


@pytest.mark.parametrize(("tolerance", "lmax"), [(0.02, 2), (None, 4), (1e-6, 8), (1e-13, 12)])
def test_auto_takes_the_first_order_that_the_next_confirms(tolerance, lmax):
    table = ParticleTable(lmax="Auto", **({"lmax_tolerance": tolerance} if tolerance else {}))
    model = with_chosen_order(SPHERES.at_order(2), table, series, Watch())
    entry = truncation(model, table, {}, series(model), series, Watch())
    assert (entry["lmax"], entry["other_lmax"]) == (lmax, {2: 4, 4: 8, 8: 12, 12: 10}[lmax])
    assert entry["verdict"] == ("converged" if lmax < 12 else "not_converged")


def test_a_change_just_above_the_tolerance_is_printed_above_it():
    def measure(model):
        return Headline({"power": Figure("power", 0.5 + 1.02e-3 * bool(model.lmax), True)}, {})

    entry = truncation(SPHERES, ParticleTable(), {}, measure(SPHERES), measure, Watch())
    assert "is 0.00102, above the tolerance of 0.001." in entry["message"]


def test_a_higher_order_that_fails_or_guides_other_modes_is_reported():
    def fails(model):
        raise SolverError("It is too sharp.")

    def exhausts(model):
        return np.ones(2**57, np.int8)

    def splits(model):
        return series(SPHERES)._replace(modes={"here": 2})

    for measure, verdict, words in (
        (fails, "failed", "The check failed at lmax = 4. It is too sharp."),
        (exhausts, "failed", "The check failed at lmax = 4. The run is out of memory"),
        (splits, "other_modes", '"x" to +z is 2 at lmax = 4, but 1 with dipoles here.'),
    ):
        entry = truncation(SPHERES, ParticleTable(), {}, series(SPHERES), measure, Watch())
        assert entry["verdict"] == verdict and words in entry["message"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_dispersion_of_multipoles(run, out):
    printed = run("dispersion", SILICON + "lmax = 2\n" + MAP).stdout
    result = dc.load_result(out)
    assert result.arrays.beta_d[0, 0] == pytest.approx(BETA_D[2], abs=1e-8)
    assert result.summary["truncation"]["figures"]["beta_d"] == pytest.approx(
        {"value": BETA_D[2], "other": BETA_D[4]}, abs=1e-8
    )
    assert "beta_d 2.71849 against 2.70938" in printed and "Set lmax = 4" in printed


@pytest.mark.slow
def test_a_plane_wave_on_multipoles(run, out):
    text = SILICON.replace(CHAIN, CHAIN + 'polarization = "y"\n') + "lmax = 3\n"
    text += f"[source]\nplane_wave_degrees = {np.degrees(0.6)}\n[response]\nsites = 8"
    run("response", text)
    result = dc.load_result(out)
    # k² times the extinction, from treams.
    assert 4 * np.pi * result.summary["delivered"] == pytest.approx(122.089608824)
    assert result.arrays.component[-1] == "magnetic l=3 m=3"


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["finite", "semi_infinite"])
@pytest.mark.exhaustive
def test_auto_in_the_response_of_coated_spheres_with_an_end(run, out, geometry):
    # The core is of the shell's material.
    text = SILICON + 'core_radius = "90 nm"\ncore_refractive_index = 3.48\nlmax = "auto"\n'
    text += 'lmax_tolerance = 0.3\n[end]\nsites = 1\nradius = "190 nm"\n[source]\nsite = 3\n'
    printed = run("response", text + f"[response]\nsites = 8\ngeometry = '{geometry}'").stdout
    summary = dc.load_result(out).summary
    assert "lmax = 2 was chosen" in printed and not summary["warnings"]
    assert summary["modes"][0]["beta_d"] == pytest.approx(BETA_D[2], abs=1e-8)
    assert 1e-4 < summary["truncation"]["change"] < 0.3 and summary["power_imbalance"] < 1e-8


def write_spheres(path, wavelengths, lmax, chirality=0):
    materials = [treams.Material(3.48**2, 1, chirality), treams.Material(1)]
    spheres = [treams.TMatrix.sphere(lmax, 2 * np.pi / w, [207.0], materials) for w in wavelengths]
    with h5py.File(path / "sphere.tmat.h5", "w") as file:
        treams.io.save_hdf5(file, spheres, lunit="nm")
    return CHAIN + '[particle]\nfile = "sphere.tmat.h5"\n'


@pytest.mark.slow
def test_a_t_matrix_file_is_interpolated_to_any_of_its_orders(run, out, tmp_path):
    text = write_spheres(tmp_path, np.arange(1531.0, 1620, 4), 4)
    run("dispersion", text + "lmax = 2\n" + MAP)
    assert dc.load_result(out).summary["truncation"]["figures"]["beta_d"] == pytest.approx(
        {"value": BETA_D[2], "other": BETA_D[4]}, abs=1e-5
    )
    text = write_spheres(tmp_path, [1400.0, 1520.0, 1700.0], 4)
    assert "may be off by" in run("dispersion", text + "lmax = 2\n" + MAP, "--overwrite").stdout


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_chiral_t_matrix_is_solved_with_both_polarizations(run, out, tmp_path):
    text = write_spheres(tmp_path, [1550.0], 1, chirality=1e-4) + "lmax = 1\n"
    printed = run("dispersion", text + "[dispersion]\npoints = 3\nbeta_d_points = 40").stdout
    beta_d = [mode["beta_d"] for mode in dc.load_result(out).summary["modes"]]
    assert "couples the polarizations" in printed
    # The number is that of the silicon chain in the reference file.
    assert np.isclose(beta_d, 2.657914, atol=0.01).sum() == 2  # The dipoles' mode, split in two.
