"""What `dc.setup()` saves: a whole script's second run over its first, with a new cache folder."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Row, at_most, duration, reported
from sides import REPOSITORY, Cost

LATER_RUNS = 3  # The best one counts, since a short run feels every other process.


def plain() -> Iterator[Row]:
    yield _second_over_first("A script of plain calls at lmax 4", "plain_calls.py", 0.2)


def gradient() -> Iterator[Row]:
    yield _second_over_first("A script's own `jit(grad)` at lmax 4", "own_gradient.py", 0.5)


def eager() -> Iterator[Row]:
    """What finding a kept program adds to each call of a loop."""
    with tempfile.TemporaryDirectory() as cache:
        times = json.loads(_run(cache, _script("eager_calls.py")).printed)
    for name, (kept, jitted) in times.items():
        detail = f"{duration(kept)} and {duration(jitted)} a call"
        yield reported(f"A kept program over plain `jit`: {name}", kept / jitted, detail=detail)


def _second_over_first(work: str, script: str, bound: float) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        # Or the first run would pay for reading the libraries from disk, and for their bytecode.
        _run(cache, "-c", "import diffchain._api, scipy.linalg")
        first, *later = (_run(cache, _script(script)) for _ in range(1 + LATER_RUNS))
    numbers = [float(word) for word in first.printed.split()]
    if not all(map(math.isfinite, numbers)) or any(run.printed != first.printed for run in later):
        raise RuntimeError(f"The runs of {script} print {[run.printed for run in (first, *later)]}")
    second = min(later, key=lambda run: run.seconds)
    detail = (
        f"{duration(first.seconds)} → {duration(second.seconds)}; in CPU time "
        f"{duration(first.cpu_seconds)} → {duration(second.cpu_seconds)}"
    )
    return at_most(f"{work}, second run", second.seconds / first.seconds, bound, detail=detail)


def _script(name: str) -> str:
    return str(Path(__file__).with_name("scripts") / name)


def _run(cache: str, *words: str) -> Cost:
    """Time Python with these arguments, and with none of the caller's settings for JAX."""
    variables = {
        name: value
        for name, value in os.environ.items()
        if name == "JAX_PLATFORMS" or not name.startswith(("JAX_", "XLA_FLAGS", "PYTHON"))
    }
    variables |= {"PYTHONPATH": str(REPOSITORY), "DIFFCHAIN_CACHE_DIR": cache}
    start, cpu_start = time.perf_counter(), _cpu_seconds()
    command = [sys.executable, *words]
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    return Cost(time.perf_counter() - start, _cpu_seconds() - cpu_start, done.stdout)


def _cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


SECTIONS = (plain, gradient, eager)
