from unittest import mock

import jax
import pytest

from diffchain._base import memory as _memory
from diffchain._base.memory import host_memory

JOB = "system.slice/slurmstepd.scope/job_7"
TREES = {
    "a job under version 2": (
        f"0::/{JOB}/step_0/user/task_0\n",
        {
            "system.slice/memory.max": "9000000\n",
            f"{JOB}/memory.max": "4000000\n",
            f"{JOB}/step_0/user/task_0/memory.max": "max\n",
            "system.slice/slurmstepd.scope/job_8/memory.max": "1000\n",
        },
    ),
    "a job under version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
        {
            "memory/slurm/job_7/memory.limit_in_bytes": "4000000\n",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712\n",
            "memory/other/memory.limit_in_bytes": "1000\n",
        },
    ),
    "a container that sees only its own group": (
        "4:memory:/docker/0123\n",
        {"memory/memory.limit_in_bytes": "4000000\n"},
    ),
    "no list of groups": (None, {"memory.max": "4000000\n"}),
}


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_enclosing_control_group_is_the_limit(tmp_path, name):
    groups, limits = TREES[name]
    files = {f"sys/fs/cgroup/{path}": text for path, text in limits.items()}
    for path, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert host_memory(tmp_path) == 4e6


def test_without_control_groups_the_machine_is_the_limit(tmp_path, monkeypatch):
    pages = {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 1000}
    monkeypatch.setattr("os.sysconf", pages.get, raising=False)
    assert host_memory(tmp_path) == 4096000


def test_the_limit_is_that_of_the_default_device(monkeypatch):
    first, second, host = (
        mock.Mock(**{"memory_stats.return_value": statistics})
        for statistics in ({"bytes_limit": 1e9}, {"bytes_limit": 2e9}, None)
    )
    machine = mock.Mock(
        local_devices=lambda backend: [host] if backend == "cpu" else [first, second]
    )
    monkeypatch.setattr(_memory, "jax", machine)
    for chosen, limit in ((None, 1e9), (second, 2e9), ("cpu", host_memory()), (None, 1e9)):
        machine.default_device.value = chosen
        assert _memory.memory_limit(None) == limit


@pytest.mark.parametrize("chosen", ["cpu", jax.local_devices(backend="cpu")[-1]])
def test_jax_names_the_default_device_in_both_ways(chosen):
    with jax.default_device(chosen):
        assert jax.numpy.zeros(1).devices() == {_memory.default_device()}
