"""Four devices, two processes and a killed run all give the result of one device."""

import ipaddress
import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import diffchain as dc

WORKER = Path(__file__).parent / "worker.py"


@pytest.fixture(scope="module")
def one_device():
    worker = runpy.run_path(str(WORKER))
    return dc.sweep(worker["at_point"], worker["GRID"], progress=False)


def run(*commands, devices=1, program=(WORKER,)):
    """Run workers side by side, and return the exit status and the last line of each."""
    # gRPC would send even a connection to the loopback address through a proxy.
    env = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    processes = [
        subprocess.Popen(
            [sys.executable, *program, *map(str, command)],
            env=env,
            stdout=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        printed = [process.communicate(timeout=900)[0].splitlines()[-1:] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [(process.returncode, *last) for process, last in zip(processes, printed, strict=True)]


def assert_same(folder, expected):
    result = dc.load_sweep(folder)
    np.testing.assert_array_equal(result["steps"], expected["steps"])
    np.testing.assert_allclose(result["coupling"], expected["coupling"], rtol=1e-13, atol=1e-13)


def test_killed_on_one_device_and_resumed_on_four(tmp_path, one_device):
    assert run([tmp_path, "kill"]) == [(-signal.SIGKILL,)]
    with pytest.raises(ValueError, match="unfinished, at [1-9]"):
        dc.load_sweep(tmp_path)
    assert run([tmp_path], devices=4) == [(0, "4 True")]
    assert_same(tmp_path, one_device)


def host_is_loopback():
    try:
        addresses = [info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)]
    except OSError:
        return False
    return all(ipaddress.ip_address(address).is_loopback for address in addresses)


@pytest.fixture
def port():
    if not host_is_loopback():
        pytest.skip("JAX's CPU collectives listen on the host name's address, here not loopback.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_two_processes(tmp_path, one_device, port):
    outcomes = run([tmp_path, port, 0], [tmp_path, port, 1], devices=2)
    assert outcomes == [(0, "4 True"), (0, "4 False")]
    assert_same(tmp_path, one_device)


DESIGN = """
[chain]
kd = 0.2
[particle]
inv_alpha = -266.67
delta = 66.67
[end]
sites = 2
[band]
kd = [0.198, 0.202]
points = 3
[design]
minimize = "reflection"
vary.end_gap = [0.7, 1.5]
starts = 5
max_steps = 3
[errors]
sigma.end_gap = 0.01
samples = 3
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_design_on_two_hosts_is_that_of_one(tmp_path, port):
    (spec := tmp_path / "spec.toml").write_text(DESIGN)
    command = "-m", "diffchain", "design", spec, "--out"
    shared = tmp_path / "two", "--coordinator", f"127.0.0.1:{port}", "--processes", 2
    first, second = run(*([*shared, "--process-id", rank] for rank in (0, 1)), program=command)
    assert first[0] == second[0] == 0 and "Wrote" in first[1] and "Wrote" not in str(second)
    assert run([tmp_path / "one"], program=command)[0][0] == 0
    one, two = (dc.load_result(tmp_path / name) for name in ("one", "two"))
    assert one.summary["files"] == two.summary["files"]
    assert one.summary["steps"] == 3
    for name in ("objective", "spectrum", "final_with_errors"):
        np.testing.assert_allclose(two.arrays[name], one.arrays[name], rtol=1e-7)
