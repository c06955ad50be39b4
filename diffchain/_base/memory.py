"""How much memory a computation may take."""

import contextlib
import functools
import numbers
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

_ASSUMED_BYTES = 32e9  # Where the system names no limit.
# XLA's words for a shortage, which it wraps in other statuses while it compiles or dispatches.
_SHORTAGE = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|OUT_OF_MEMORY|ALLOC_FAILED|bad_alloc")


def memory_limit(max_memory: object) -> float:
    """The caller's limit in bytes, or the device's."""
    if max_memory is None:
        return _device_memory()
    if not (isinstance(max_memory, numbers.Real) and float(max_memory) > 0):
        raise ValueError(f"`max_memory` must be a positive number of bytes, not {max_memory!r}.")
    return float(max_memory)


def require_memory(needed: float, what: str, advice: str) -> None:
    """Raise if the device has fewer than `needed` bytes."""
    if needed > (limit := _device_memory()):
        raise ValueError(
            f"{what} would need about {format_bytes(needed)} of memory, and the limit is "
            f"{format_bytes(limit)}. {advice}"
        )


def shortage(error: Exception) -> str | None:
    """A sentence for an error that reports a failed allocation on a host or a device, or None."""
    lines = str(error).splitlines()
    if not isinstance(error, MemoryError) and not (lines := list(filter(_SHORTAGE.search, lines))):
        return None
    detail = f" ({lines[0].strip()[:300]})" if lines else ""
    return f"The run is out of memory{detail}."


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def default_device() -> jax.Device:
    """The device that new arrays go to, which `jax.default_device` may name or give by platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _device_memory() -> float:
    return _memory_of(default_device())


@functools.cache
def _memory_of(device: jax.Device) -> float:
    """The bytes that JAX may take of a GPU's own memory, or else the host's."""
    statistics = device.memory_stats() or {}
    return float(statistics.get("bytes_limit") or host_memory())


def host_memory(root: Path = Path("/")) -> float:
    """The least of the machine's memory and the limits of the control groups around us."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files(root):
        with contextlib.suppress(ValueError, OSError):  # A group without a limit says "max".
            limits.append(int(path.read_text()))
    return float(min((limit for limit in limits if limit > 0), default=_ASSUMED_BYTES))


def _limit_files(root: Path) -> Iterator[Path]:
    """The files that may hold a memory limit for the process's control group or one above.

    A scheduler limits the job's group, and runs the process in a group further down.
    """
    lines = ["0::/"]
    with contextlib.suppress(ValueError, OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2 has one tree for all controllers.
            tree, file = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            tree, file = f"sys/fs/cgroup/{controllers}", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        yield from (root / tree / level / file for level in (group, *group.parents))
