"""How the processes of one launch find each other, and keep out of each other's files."""

import contextlib
import dataclasses
import hashlib
import ipaddress
import os
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax

from diffchain.jobs.output import BATCHES, CHECKPOINT, LATER_CHECKPOINTS, Output
from diffchain.parallel.sweeps import all_have

# The variables that hold the number of processes, this one's rank, and its rank on its host.
# MPI comes first: under mpirun, Slurm's variables describe the daemons and not the ranks.
_SLURM = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID")
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_LOCAL_RANK"),
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALRANKID"),  # MPICH and Intel MPI
    _SLURM,
)
_NAME_THE_FIRST = "--coordinator HOST:PORT, with the host of process 0 and a free port"


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the other processes of a launch. What is not given, srun or mpirun must say."""
    # That service swallows SIGTERM, so that scancel or kill would not stop the run.
    jax.config.update("jax_enable_preemption_service", False)
    if (coordinator, processes, process_id) == (None, None, None):
        return _join_as_scheduled()
    local = None
    if processes is None and process_id is None:
        processes, process_id, local = _ranks()
    if coordinator is None or processes is None or process_id is None:
        raise ValueError(
            "Give all of --coordinator, --processes and --process-id. "
            "Under srun or mpirun, --coordinator is enough."
        )
    host, _, port = coordinator.rpartition(":")
    bare_ipv6 = ":" in host and not host.endswith("]")
    if not host or bare_ipv6 or not (port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(
            f"--coordinator must be HOST:PORT, such as node1:29500, not {coordinator!r}. "
            "Any free port from 1024 to 65535 will do."
        )
    if process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {processes}.")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=local,
        cluster_detection_method="deactivate",
        coordinator_bind_address=_listening_address(host, port) if process_id == 0 else None,
    )


@contextlib.contextmanager
def own_output(output: Output) -> Iterator[Output]:
    """The folder that this process writes to. All run the same job, and the first one's counts.

    The others work in a temporary copy of what a stopped run has left, so all resume alike.
    """
    if jax.process_count() == 1:
        yield output
        return
    names = [] if output.overwrite else [CHECKPOINT, *LATER_CHECKPOINTS.values()]
    paths = [*(output.folder / name for name in names), *(output.folder / BATCHES).rglob("*")]
    digest = hashlib.sha256()
    with tempfile.TemporaryDirectory() as scratch:
        for path in sorted(filter(Path.is_file, paths)):
            copy = scratch / path.relative_to(output.folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content := path.read_bytes())
            digest.update(content)
        # They meet here, so the first writes nothing until the others have their copies.
        if not all_have(digest.hexdigest(), output.spec.text):
            raise ValueError(
                f"The processes have different specs, or see different files in {output.folder}. "
                "Give --out a new folder, or one that all hosts share."
            )
        yield dataclasses.replace(output, folder=Path(scratch)) if jax.process_index() else output


def _ranks() -> tuple[int | None, int | None, list[int] | None]:
    for size, rank, local in _LAUNCHERS:
        if size in os.environ and rank in os.environ:
            devices = [int(os.environ[local])] if local in os.environ else None
            return int(os.environ[size]), int(os.environ[rank]), devices
    return None, None, None


def _join_as_scheduled() -> None:
    size = _ranks()[0]
    # Of all MPIs, only Open MPI before version 5 publishes an address.
    known = "OMPI_MCA_orte_hnp_uri" in os.environ or os.environ.get(_SLURM[0]) == str(size)
    if size is not None and not known:
        raise ValueError(f"This MPI does not say where process 0 runs. Add {_NAME_THE_FIRST}.")
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise ValueError(
            f"--distributed found no launch to join ({error}) Start the command with srun, or give "
            f"--processes, --process-id and {_NAME_THE_FIRST}."
        ) from None


def _listening_address(host: str, port: str) -> str:
    """The address to listen on: the named interface, or all if others cannot reach that one."""
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return chosen
    name = host.strip("[]")
    try:
        found = {str(entry[4][0]) for entry in socket.getaddrinfo(name, None)}
    except (socket.gaierror, UnicodeError):
        raise ValueError(
            f"--coordinator: the host {host!r} is unknown here. Give its IP address."
        ) from None
    # Debian and Ubuntu map a host's own name to 127.0.1.1, which no other host can reach.
    hidden = all(ipaddress.ip_address(address).is_loopback for address in found)
    meant_locally = name in found or name.lower() == "localhost"
    return f"[::]:{port}" if hidden and not meant_locally else f"{host}:{port}"
