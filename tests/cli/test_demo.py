"""The command in a process of its own."""

import json
import re
import signal
import socket
import time

import numpy as np
import pytest

import diffchain as dc
from diffchain.spec.load import load_spec


def finish(process, code=0):
    printed, shown = process.communicate(timeout=600)
    assert process.returncode == code and "Traceback" not in shown, shown
    return printed, shown


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_demo_s_end_reflects_nothing_on_real_spheres(launch, out):
    printed, shown = finish(launch("demo", "--out", out))
    summary = dc.load_result(out).summary
    assert summary["status"] == "converged"
    assert summary["warnings"] == [summary["truncation"]["message"]]
    # The known answers are those of an independent NumPy code.
    assert summary["initial_objective"] == pytest.approx(0.132450451278, abs=1e-8)
    assert summary["parameters"] == {
        "radius_nm": pytest.approx(193.767, abs=1e-3),
        "end_radius_nm": [pytest.approx(194.074, abs=1e-3)],
    }
    assert summary["check"]["agrees"] and summary["check"]["independent_objective"] < 1e-12
    figures = summary["truncation"]["figures"]
    assert figures["initial_objective"]["other"] == pytest.approx(0.132122366146, abs=1e-8)
    # A regression value.
    assert figures["final_objective"]["other"] == pytest.approx(4.9e-9, rel=0.02)
    assert re.match(r"The design's reflected power is 4\.\d+e-09 at lmax = 8\.", printed)
    assert "within the tolerance" not in printed and "radius = 193.767 nm" in printed
    assert re.search(r"0 +207 nm +207 nm +1\.325e-01", shown)
    assert {"convergence.png", "dipoles.png", "dispersion.png"} < {p.name for p in out.iterdir()}
    assert load_spec(out / "spec.toml").tables.particle.lmax == 4


@pytest.mark.slow
def test_a_second_run_compiles_no_solver(launch, out, specs):
    _, shown = finish(launch("design", specs / "imbalance.toml", "--out", out))
    summary = dc.load_result(out).summary
    assert (summary["format_version"], summary["status"]) == (1, "converged")
    # The start is the paper's δ = 100, whose reflection is in the reference file.
    assert summary["final_objective"] < 1e-12 and re.search(r"0 +66\.66667 +4\.533e-01", shown)

    _, shown = finish(launch("design", out / "spec.toml", "-o", "second", JAX_LOG_COMPILES="1"))
    # Only JAX's own single operations are left. Those that ran beside a compiler were not stored.
    compiled = set(re.findall(r"Finished XLA compilation of jit\((\w+)\)", shown))
    assert compiled and "cache hit" in shown
    assert not [name for name in compiled if name.startswith("kept_")]
    assert list((out.parent / "cache" / "jax").glob("evaluate_chunk-*")) and "evaluate" not in shown
    assert dc.load_result(out.parent / "second").summary == summary


def test_help_loads_no_plotting_library(launch):
    printed, shown = finish(launch("--help", PYTHONPROFILEIMPORTTIME="1"))
    assert all(name in printed for name in ("demo", "design", "dispersion", "response", "figures"))
    assert "typer" in shown and not re.search(r"\| +matplotlib$", shown, re.MULTILINE)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("blow", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_design_resumes_after_a_signal(launch, out, specs, tmp_path, blow, code):
    text = (specs / "matched-end.toml").read_text().replace("target = 1e-12", "")
    text = text.replace("gauss_newton", "adam") + "learning_rate = 1e-5\nmax_steps = 3000\n"
    (tmp_path / "slow.toml").write_text(text)
    stopped = launch("design", "slow.toml", "--out", out)
    wait_for(stopped, (out / "checkpoint.npz").exists)
    stopped.send_signal(blow)
    finish(stopped, code)
    assert not (out / "summary.json").exists()
    _, shown = finish(launch("design", "slow.toml", "--out", out, "--resume"))
    assert int(re.search(r"^ *(\d+) ", shown, re.MULTILINE)[1]) > 0
    finish(launch("design", "slow.toml", "--out", "unbroken"))
    resumed, unbroken = dc.load_result(out), dc.load_result(tmp_path / "unbroken")
    assert resumed.summary == unbroken.summary and resumed.arrays.identical(unbroken.arrays)


MAP = (
    "[chain]\nkd = 0.2\n[particle]\ninv_alpha = 0\n[dispersion]\npoints = {0}\nbeta_d_points = {0}"
)


def assert_same_map(one, other):
    maps = [dc.load_sweep(path / "determinant-map") for path in (one, other)]
    np.testing.assert_array_equal(*(stored["log10_abs_determinant"] for stored in maps))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_map_resumes_after_a_kill(launch, out, tmp_path):
    (tmp_path / "map.toml").write_text(MAP.format(8000))
    record = out / "determinant-map" / "sweep.json"
    killed = launch("dispersion", "map.toml", "--out", out)
    wait_for(killed, lambda: record.exists() and json.loads(record.read_text())["done"])
    killed.kill()
    finish(killed, -9)
    assert json.loads(record.read_text())["done"] < 8000**2
    assert "--resume" in finish(launch("dispersion", "map.toml", "--out", out), 2)[1]
    assert "already" in finish(launch("dispersion", "map.toml", "--out", out, "--resume"))[1]
    finish(launch("dispersion", "map.toml", "--out", "unbroken"))
    assert_same_map(out, tmp_path / "unbroken")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_share_a_map(launch, out, tmp_path):
    (tmp_path / "map.toml").write_text(MAP.format(100))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    pair = [launch("dispersion", "map.toml", "-o", out, *shared, "--process-id", i) for i in (0, 1)]
    assert ["Mapped" in finish(process)[0] for process in pair] == [True, False]
    finish(launch("dispersion", "map.toml", "--out", "alone"))
    assert_same_map(out, tmp_path / "alone")
