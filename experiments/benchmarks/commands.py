"""Whole commands on large specs, on a second run: their programs are compiled already.

On a CPU each is timed against the release, some at a smaller size. On a GPU each has a limit.
"""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray
from harness import Row, at_most, duration
from sides import Cost, Side, both

RELEASE = "41b30f2"
SILICON = '[chain]\nperiod = "450 nm"\n{}\n[particle]\nrefractive_index = 3.48\n'


def spectrum() -> Iterator[Row]:
    spec = SILICON.format("") + (
        'radius = "200 nm"\nlmax = 3\n[source]\nplane_wave_degrees = 35\n[response]\nsites = 50\n'
        '[band]\nwavelength = ["1000 nm", "1800 nm"]\npoints = 2000\n'
    )
    yield _timed("A spectrum of 50 spheres, 2,000 points", "response", spec, "extinction_nm2", 1)


def junction() -> Iterator[Row]:
    points = 61 if _on_a_cpu() else 401
    spec = SILICON.format("") + (
        'radius = "195 nm"\nlmax = 3\n[right]\nradius = "200 nm"\n[middle]\nsites = 8\n'
        f'[band]\nwavelength = ["1530 nm", "1570 nm"]\npoints = {points}\n'
    )
    work = f"A junction's band of {points} points"
    yield _timed(work, "junction", spec, "transmission", 0.3, "cpu_seconds")


def dipole_map() -> Iterator[Row]:
    spec = "[chain]\nkd = 0.2\n[particle]\ninv_alpha = 0\n" + _map(20_000, 20_000)
    yield _timed("A map of dipoles, 4e8 points", "dispersion", spec, "beta_d", 1)


def sphere_map() -> Iterator[Row]:
    rows, columns = (800, 1500) if _on_a_cpu() else (4000, 4000)
    spec = SILICON.format('wavelength = "1550 nm"') + 'radius = "200 nm"\nlmax = 4\n'
    work = f"A map of spheres, {rows:,} × {columns:,} points"
    yield _timed(work, "dispersion", spec + _map(rows, columns), "beta_d", 0.3)


def starts() -> Iterator[Row]:
    """The release would take a quarter of an hour, so it is stopped once the ratio is settled."""
    count, (ours, theirs) = 12 if _on_a_cpu() else 256, both(RELEASE)
    spec = SILICON.format("") + (
        'radius = "193.19 nm"\nlmax = 4\n[end]\nsites = 4\n'
        '[band]\nwavelength = ["1520 nm", "1580 nm"]\npoints = 9\n'
        '[design]\nminimize = "reflection"\nvary.end_radius = ["150 nm", "205 nm"]\n'
        f'vary.end_gap = ["425 nm", "600 nm"]\nstarts = {count}\nmax_steps = 40\n'
    )
    cost, out = _second_run(ours, "design", spec, spec)
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    # The release reaches 4.96e-9, from 12 starts and from 256.
    if not (summary["check"]["agrees"] and summary["final_objective"] < 5e-9):
        raise AssertionError(f"The design ends at {summary['final_objective']:.3g}, or is wrong.")
    work, reached = f"A design from {count} starts", f"it reaches {summary['final_objective']:.3g}"
    if not _on_a_cpu():
        yield at_most(work, cost.seconds, 25, "s", detail=reached)
        return
    seconds, note = 4 * cost.seconds, " without finishing"
    try:
        brief = spec.replace("max_steps = 40", "max_steps = 0")
        seconds, note = _second_run(theirs, "design", brief, spec, seconds)[0].seconds, ""
    except subprocess.TimeoutExpired:
        pass
    detail = f"{duration(cost.seconds)}, and {duration(seconds)}{note}; {reached}"
    yield at_most(f"{work}, over the release", cost.seconds / seconds, 0.35, detail=detail)


def _on_a_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _map(rows: int, columns: int) -> str:
    return f"[dispersion]\npoints = {rows}\nbeta_d_points = {columns}\n"


def _second_run(
    side: Side, command: str, first: str, second: str, timeout: float | None = None
) -> tuple[Cost, Path]:
    """Fill a new cache by the `first` spec, and time the `second`."""
    cache, out, path = side.new_folder(), side.new_folder(), side.new_folder() / "spec.toml"
    for text, limit in (first, None), (second, timeout):
        path.write_text(text, "utf-8")
        cost = side.command(command, path, "--out", out, "--overwrite", cache=cache, timeout=limit)
    return cost, out


def _timed(
    work: str, command: str, spec: str, array: str, bound: float, clock: str = "seconds"
) -> Row:
    """The row of one spec. Both sides must give the same `array`."""
    ours, theirs = both(RELEASE)
    if not _on_a_cpu():
        return at_most(work, _second_run(ours, command, spec, spec)[0].seconds, 10, "s")
    costs, folders = zip(
        *(_second_run(s, command, spec, spec) for s in (ours, theirs)), strict=True
    )
    values: list[Any] = [xarray.load_dataset(out / "arrays.nc")[array].values for out in folders]
    np.testing.assert_allclose(*values, rtol=1e-7)
    times = [getattr(cost, clock) for cost in costs]
    work += ", CPU time" * (clock != "seconds")
    detail = " and ".join(map(duration, times))
    return at_most(f"{work}, over the release", times[0] / times[1], bound, detail=detail)


SECTIONS = spectrum, junction, dipole_map, sphere_map, starts
