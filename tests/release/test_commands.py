"""Each release's specs give the same summary keys, arrays and files. Its runs open and resume."""

import json
import re
import shutil

import numpy as np
import pytest
from release import commands
from release.calls import STORED, records

import diffchain as dc

# Only the type of these is held: they are wording, estimates, or the method's own choices.
FREE = re.compile(
    r"summary\.(warnings|dipole_model|versions|steps|evaluations|power_imbalance|materials)"
    r"|summary\.check\.(method|tolerance|sites|difference)|.*\.message$"
    r"|.*[._]error(\.sum_of_sizes|\.weighted_mean)?$"
)
# A long chain's fit is approximate.
TOLERANCES = {
    "summary.check.independent_objective": {"abs": 1e-6},
    "summary.check.initial.independent_objective": {"abs": 1e-6},
}
# 0.1.0 took the quadrupole ratio from a part of the run, and read a beam off a grid of one degree.
FIRST_TOLERANCES = {
    "summary.quadrupole_ratio": {"abs": np.inf},
    "summary.directivity": {"rel": 1e-2},
    "summary.beam_degrees": {"abs": 1},
}
# Every other run is exhaustive.
USUAL = {"dipole-demo", "dispersion", "response", "junction", "resonances"}


def case(path):
    marks = [pytest.mark.slow] + [pytest.mark.exhaustive] * (path.stem not in USUAL)
    return pytest.param(path, id=f"{path.parent.name}-{path.stem}", marks=marks)


def folders_with(name):
    return [path.parent for path in records(f"*/{name}")]


def released(run):
    return json.loads(run.with_suffix(".json").read_text("utf-8"))


def changes(before, current, tolerances=TOLERANCES):
    """The paths of `commands.readable` that are gone or differ. Additions are allowed."""

    def same(path, old, new):
        if path in ("files", "summary.files"):
            return set(old) <= set(new) <= set(current["files"])
        if FREE.match(path):
            return old is None or isinstance(new, type(old))
        if np.asarray(old).dtype.kind != "f":
            return new == old
        if path == "summary.beam_degrees":  # The pattern is even.
            old, new = abs(old), abs(new)
        usual = {"abs": 1e-5} if path.endswith("weighted_mean") else {"rel": 1e-5, "abs": 1e-10}
        return np.ravel(new) == pytest.approx(np.ravel(old), **tolerances.get(path, usual))

    return {
        path: (old, current.get(path, "gone"))
        for path, old in before.items()
        if path not in current or not same(path, old, current[path])
    }


@pytest.mark.parametrize(
    "record", [case(file) for name in commands.RUNS for file in records(f"{name}.json")]
)
def test_a_released_spec_gives_the_same_result(record, tmp_path):
    before, first, spec = released(record), record.parent.name == "0.1.0", None
    if first and record.stem == "band":
        # It stops after two steps, so its numbers hold only with that release's optimizer.
        before["summary.spec"] = before["summary.spec"].replace(
            "max_steps = 2\n", 'max_steps = 2\noptimizer = "lbfgs"\n'
        )
        (spec := tmp_path / "spec.toml").write_text(before["summary.spec"], "utf-8")
    if record.stem == "demo":  # Corrected: its figure changes many times over at the next order.
        before["summary.truncation.verdict"] = "not_converged"
    current = commands.readable(commands.run(record.stem, tmp_path / "out", spec=spec))
    if record.stem == "spectrum":  # Corrected: 0.2.0 listed only one of two that overlap.
        listed, kinds = "summary.spectrum.unresolved.", ("wavelength_nm", "extinction_nm2")
        old, new = (
            [
                [each.pop(f"{listed}{row}.{kind}") for kind in (*kinds, "quality_factor")]
                for row in range(each.pop(f"{listed}length"))
            ]
            for each in (before, current)
        )
        assert old and all(pytest.approx(resonance, rel=1e-5) in new for resonance in old)
    assert not changes(before, current, TOLERANCES | (FIRST_TOLERANCES if first else {}))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_released_band_keeps_its_keys_and_ends_no_higher_with_the_default_optimizer(tmp_path):
    current = commands.readable(commands.run("band", tmp_path))
    before = released(STORED / "0.1.0" / "band")
    assert set(before) <= set(current)
    assert current["summary.final_objective"] <= before["summary.final_objective"]


@pytest.mark.parametrize("run", folders_with("summary.json"), ids=lambda run: run.name)
def test_a_stored_run_opens(run):
    before, current = released(run), commands.readable(run)
    # Its figures are not stored.
    assert changes(before, current).keys() == {"files", "summary.files"}


def test_the_comparison_sees_a_changed_key_array_or_file(tmp_path):
    run = shutil.copytree(STORED / "0.2.0" / "junction", tmp_path / "run")
    before = commands.readable(run)
    before["summary.files"] = []

    summary = json.loads((run / "summary.json").read_text("utf-8"))
    summary["junction"]["length"] = summary["junction"].pop("length_nm")
    summary |= {"files": [], "status": "failed"}
    (run / "summary.json").write_text(json.dumps(summary), "utf-8")
    (run / "spec.toml").unlink()
    arrays = dc.load_result(run).arrays
    arrays["s"] = arrays["s"].conj()
    s, ports = arrays["s"].values, tuple(arrays["in_port"].values)
    band = dc.SParameters(arrays["wavelength_nm"].values, ports, s, s[:, 0], np.zeros(3))
    band.write_touchstone(run / "s-parameters.s2p", overwrite=True)

    assert changes(
        before, commands.readable(run) | commands.of_arrays(arrays, "arrays")
    ).keys() == {
        *("files", "summary.status", "summary.junction.length_nm"),
        *("arrays.s.weighted_mean", "s-parameters.s2p.s.weighted_mean"),
    }


@pytest.mark.parametrize("run", [case(run) for run in folders_with("checkpoint.npz")])
def test_a_design_that_a_release_stopped_resumes(run, tmp_path):
    out, longer = tmp_path / "out", tmp_path / "longer.toml"
    out.mkdir()
    with np.load(run / "checkpoint.npz") as file:  # A new run would not count so many.
        np.savez(out / "checkpoint.npz", **dict(file) | {"run.evaluations": np.array([1000])})
    text = shutil.copy(STORED / f"{run.name}.toml", out / "spec.toml").read_text("utf-8")
    longer.write_text(text.replace("max_steps = 2", "max_steps = 4"), "utf-8")
    result = dc.load_result(commands.run(run.name, out, "--resume", spec=longer))
    history, before = result.arrays["objective"].values, released(run)
    ends = [before[f"summary.{key}_objective"] for key in ("initial", "final")]
    np.testing.assert_allclose(history[[0, 2]], ends, rtol=1e-9)
    assert len(history) == 5 and (history[4] - history[2]) * (history[2] - history[0]) > 0
    assert result.summary["evaluations"] > 1000


@pytest.mark.parametrize("run", [case(run) for run in folders_with("determinant-map")])
def test_a_map_that_a_release_stopped_resumes(run, tmp_path):
    out = shutil.copytree(run, tmp_path / "out", ignore=shutil.ignore_patterns("summary.json"))
    manifest = out / "determinant-map" / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"done": 10}))
    stored = np.load(out / "determinant-map" / "data-0.npy", mmap_mode="r+")
    stored.reshape(-1)[10:] = 0
    stored.flush()
    assert not changes(released(run), commands.readable(commands.run(run.name, out, "--resume")))
