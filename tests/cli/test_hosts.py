"""How a launch is joined. JAX's call and the name service are stand-ins, except for SIGTERM."""

import os
import signal
import socket
import subprocess
import sys
from unittest import mock

import pytest

from diffchain.jobs.process import hosts

NAMES = {"debian": "127.0.1.1", "node1": "192.0.2.7", "localhost": "127.0.0.1"}
NAMES |= {address: address for address in ("127.0.0.1", "::1")}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"}
MPICH = {"PMI_SIZE": "4", "PMI_RANK": "3"}
SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}
DAEMONS = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}


@pytest.fixture
def initialize(monkeypatch):
    def resolve(name, port):
        if name not in NAMES:
            raise socket.gaierror
        return [(0, 0, 0, "", (NAMES[name], 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(hosts, "jax", mock.Mock())
    with mock.patch.dict(os.environ, clear=True):
        yield hosts.jax.distributed.initialize


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(((bad, 2, 0), "must be HOST:PORT") for bad in ("node1", "node1:", ":80", "a:b", "::1")),
        (("node1:70000", 2, 1), "must be HOST:PORT"),
        (("nowhere:29500", 2, 0), "unknown here"),
        (("node1:29500", 2, 2), "counts from 0"),
        (("node1:29500", None, None), "Give all of"),
        ((None, 2, 0), "Give all of"),
    ],
)
def test_bad_options_are_named_before_any_connection(initialize, arguments, words):
    with pytest.raises(ValueError, match=words):
        hosts.join_hosts(*arguments)
    initialize.assert_not_called()


@pytest.mark.parametrize("host", ["debian", "node1", "localhost", "127.0.0.1", "[::1]"])
def test_it_listens_everywhere_only_if_the_name_hides_the_address(initialize, host):
    hosts.join_hosts(f"{host}:29500", 2, 0)
    expected = "[::]" if host == "debian" else host
    assert initialize.call_args.kwargs["coordinator_bind_address"] == f"{expected}:29500"


@pytest.mark.parametrize("variables", [OPEN_MPI, MPICH, SRUN, MPICH | DAEMONS])
def test_the_launcher_gives_the_ranks(initialize, variables):
    os.environ.update(variables)
    hosts.join_hosts("node1:29500", None, None)
    assert initialize.call_args.args == ("node1:29500", 4, 3)


@pytest.mark.parametrize("variables", [OPEN_MPI, MPICH, OPEN_MPI | DAEMONS])
def test_an_mpi_that_gives_no_address_is_asked_for_one(initialize, variables):
    os.environ.update(variables)
    with pytest.raises(ValueError, match="Add --coordinator"):
        hosts.join_hosts(None, None, None)


@pytest.mark.parametrize(
    "variables", [SRUN, SRUN | MPICH, OPEN_MPI | {"OMPI_MCA_orte_hnp_uri": ""}]
)
def test_a_launch_that_jax_knows_is_left_to_it(initialize, variables):
    os.environ.update(variables)
    hosts.join_hosts(None, None, None)
    initialize.assert_called_once_with()


def test_no_launch_at_all(initialize):
    initialize.side_effect = ValueError("coordinator_address should be defined.")
    with pytest.raises(ValueError, match="Start the command with srun"):
        hosts.join_hosts(None, None, None)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to catch")
def test_sigterm_ends_a_process_that_has_joined():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = (
        "import signal; from diffchain.jobs.process.hosts import join_hosts; "
        f"join_hosts({address!r}, 1, 0); signal.raise_signal(signal.SIGTERM)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == -signal.SIGTERM
