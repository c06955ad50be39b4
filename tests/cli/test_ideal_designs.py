"""The shipped designs of ideal particles, and what protects a run's results."""

import numpy as np
import pytest
from support import REFERENCE

import diffchain as dc
from diffchain.cli import watch
from diffchain.spec.goals import ReflectedPower


def finished(out):
    result = dc.load_result(out)
    assert result.summary["check"]["agrees"] and not result.summary["warnings"]
    assert result.summary["truncation"] is None  # An ideal particle has no higher order.
    assert sorted(path.name for path in out.iterdir()) == result.summary["files"]
    return result.summary, result.arrays


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_imbalance(run, out, specs):
    printed = run("design", specs / "imbalance.toml").stdout
    summary, arrays = finished(out)
    assert summary["initial_objective"] == pytest.approx(REFERENCE["reflection"][3]["power"][0][0])
    assert summary["final_objective"] < 1e-12 and abs(summary["parameters"]["delta"]) < 1e-6
    assert "from 0.4533 to" in printed and "They agree" in printed
    assert summary["spec"] == (specs / "imbalance.toml").read_text()
    assert summary["seed"] == 0 and summary["versions"]["diffchain"] == dc.__version__
    assert arrays.objective[-1] == summary["final_objective"]
    # The standing wave's ratio is (1 + r)/(1 − r), which is 5.1. What is left of it is radiation.
    far = np.abs(arrays.dipoles.sel(component="m_y", site=slice(15, None)))
    before, after = (far.max("site") / far.min("site")).values
    assert before == pytest.approx(5.1, rel=0.1) and after < 1.7


@pytest.mark.slow
@pytest.mark.exhaustive
def test_source_weights(run, out, specs):
    run("design", specs / "source-weights.toml")
    summary, arrays = finished(out)
    expected = REFERENCE["source_design"]
    assert summary["initial_objective"] == pytest.approx(expected["returned_fraction"][0]["value"])
    assert summary["final_objective"] < 1e-12
    ratio = complex(**summary["source_ratio_m_over_e"])
    assert ratio == pytest.approx(complex(expected["null_ratio_m_over_e"]), abs=1e-8)
    assert arrays.path_source_magnetic[-1] / arrays.path_source_electric[-1] == pytest.approx(ratio)


@pytest.mark.parametrize("name", ["matched-end", "matched-end-gaps"])
def test_matched_end(run, out, specs, name):
    assert "a sum over 2 or more" in run("design", specs / f"{name}.toml").stdout
    summary, _ = finished(out)
    found = summary["parameters"]
    assert np.abs([found["end_detuning_e"], found["end_detuning_m"]]).max() <= 2000
    assert summary["final_objective"] < 1e-10 and summary["check"]["independent_objective"] < 1e-10
    if name == "matched-end":
        # Two modes, each as in `reflection` of the reference file.
        assert summary["initial_objective"] == pytest.approx(2 * 0.9940492318)
    else:
        assert np.ptp(found["end_gap"]) > 0.001


@pytest.mark.slow
def test_one_way_launch(run, out, specs):
    run("design", specs / "one-way-launch.toml")
    summary, arrays = finished(out)
    assert summary["initial_objective"] < 0.5 and 0.9999 <= summary["final_objective"] <= 1
    size = np.abs(arrays.dipoles.sel(stage="final", component="m_y"))
    assert size.sel(site=-30) < 0.02 * size.sel(site=30)


@pytest.mark.slow
def test_ctrl_c_then_resume_is_the_unbroken_run(run, out, specs, monkeypatch):
    spec = specs / "imbalance.toml"
    run("design", spec)
    unbroken = dc.load_result(out)

    def interrupt(self, step, *_):
        if step == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(watch._Terminal, "step", interrupt)
        assert "--resume" in run("design", spec, "--overwrite", code=130).stderr
    with pytest.raises(FileNotFoundError, match="no run has finished"):
        dc.load_result(out)
    assert "--resume" in run("design", spec, code=2).stderr
    other = spec.read_text().replace("100]", "90]")
    assert "another spec" in run("design", other, "--resume", code=2).stderr
    assert run("design", spec, "--resume").stderr.split("reflected power")[1].split()[0] == "3"
    resumed = dc.load_result(out)
    assert resumed.summary == unbroken.summary and resumed.arrays.identical(unbroken.arrays)


def test_results_are_replaced_only_when_asked_and_only_by_a_sound_run(run, out, specs):
    text = (specs / "imbalance.toml").read_text()
    stopped = run("design", text + "max_steps = 1", "--quiet")
    assert stopped.stderr == "" and dc.load_result(out).summary["status"] == "stopped"
    assert "The design did not converge." in stopped.stdout
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    for command in ("design", "dispersion", "response"):
        assert "--overwrite" in run(command, text, code=2).stderr
    assert "--overwrite" in run("demo", None, code=2).stderr
    assert "only one" in run("design", text, "--overwrite", "--resume", code=2).stderr
    run("design", text.replace("-266.666666666667", "-4000"), "--overwrite", code=2)
    assert contents(out) == before

    run("design", text + "max_steps = 50", "--resume")
    assert dc.load_result(out).summary["final_objective"] < 1e-12
    run("dispersion", text, "--overwrite")
    assert (out / "notes.txt").read_text() == "mine" and not (out / "convergence.png").exists()


def test_the_figures_set_before_and_after_on_one_scale(run, specs, drawn):
    run("design", specs / "imbalance.toml")
    before, after = drawn["dipoles"].axes
    assert before.get_ylim() == after.get_ylim()
    assert max(line.get_ydata().max() for line in before.lines + after.lines) < after.get_ylim()[1]
    before, after = (ax.images[0] for ax in drawn["field"].axes[:2])
    assert before.norm is after.norm and before.axes.get_xlim() == after.axes.get_xlim()
    # The end reflects at first, so the strength ripples along the chain. Afterwards it does not.
    ripples = [np.ptp(row) / row.mean() for row in map(beside_the_chain, (before, after))]
    assert ripples[0] > 3 * ripples[1]
    names = [text.get_text() for text in drawn["dispersion"].legends[0].get_texts()]
    assert {"initial: delta 66.67", "operating point, −266.67", "leaky"} <= set(names)


def beside_the_chain(image):
    strength = image.get_array()
    return strength[3 * len(strength) // 5, -strength.shape[1] // 5 :]


def test_the_check_can_fail(run, out, specs, monkeypatch):
    honest = ReflectedPower.long_fit

    def shifted(goal, model, values, *rest):
        return honest(goal, model, values | {"delta": values["delta"] + 0.01}, *rest)

    monkeypatch.setattr(ReflectedPower, "long_fit", shifted)
    assert "do NOT agree" in run("design", specs / "imbalance.toml").stdout
    assert dc.load_result(out).summary["warnings"]


def test_the_paper_s_number_in_the_wrong_normalization(run, out):
    text = "[chain]\nkd = 0.2\n[particle]\ninv_alpha = -400\n[design]\nminimize = 'reflection'\n"
    words = run("design", text + "vary.delta = [-50, 50]", code=2).stderr
    assert "No guided mode" in words and 'normalization = "6pi"' in words
    assert 'in the polarization "x"' in words and 'try polarization = "z"' in words
    # The lower edge of `one_way_window` in the reference file.
    assert (
        "guided range of inv_alpha, for a bound mode, is from -305.4" in words and not out.exists()
    )


@pytest.mark.parametrize(
    "geometry",
    ["finite", *(pytest.param(g, marks=pytest.mark.slow) for g in ("semi_infinite", "infinite"))],
)
def test_response(run, out, geometry):
    text = (
        "[chain]\nkd = 0.2\n[particle]\ninv_alpha = -266.666666666667\ndelta = 66.6666666666667\n"
    )
    source = {
        "finite": 'site = 3\nelectric = 1\nmagnetic = "0.5i"',
        "semi_infinite": "site = 20",
        "infinite": "site = 20",
    }[geometry]
    sites = 12 if geometry == "finite" else 41
    run(
        "response",
        f"{text}[source]\n{source}\n[response]\ngeometry = '{geometry}'\nsites = {sites}",
    )
    result = dc.load_result(out)
    fractions, dipoles = result.summary["fractions"], result.arrays.dipoles
    assert sum(fractions.values()) == pytest.approx(1, abs=1e-8)
    if geometry == "finite":
        expected = np.vectorize(complex)(REFERENCE["finite_chain"]["dipoles"])
        np.testing.assert_allclose(dipoles, expected, atol=1e-11)
    elif geometry == "semi_infinite":
        expected = REFERENCE["source_design"]["returned_fraction"][0]["value"]
        assert fractions["guided_to_plus_z"] == pytest.approx(expected)
    else:
        assert fractions["guided_to_plus_z"] == pytest.approx(fractions["guided_to_minus_z"])
        assert dipoles.sel(site=20, component="p_x").imag == pytest.approx(
            result.summary["delivered"]
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_map_shows_the_path_into_the_balanced_valley(run, out, specs):
    run("design", specs / "reflection-map.toml")
    summary, arrays = finished(out)
    assert "reflection-map.png" in summary["files"] and abs(arrays.path_delta[-1]) < 1e-6
    power = arrays.reflection_map
    assert (
        power.sel(inv_alpha=-400, delta=0) < 1e-20 and power.sel(inv_alpha=-500, delta=0).isnull()
    )
    # A δ of 15 in the paper's numbers is the reference's 10; the grid has 12 and 18.
    assert power.sel(inv_alpha=-400, delta=12) < 0.0284649628 < power.sel(inv_alpha=-400, delta=18)


@pytest.mark.slow
def test_several_starts_from_a_spec(run, out, specs):
    run("design", (specs / "source-weights.toml").read_text() + "starts = 3\nseed = 5")
    summary, _ = finished(out)
    assert summary["seed"] == 5 and summary["final_objective"] < 1e-12
    assert len({start["final_objective"] for start in summary["starts"]}) == 3
