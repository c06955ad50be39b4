"""What a user waits for, over what it took in the release. Each side starts with an empty cache.

The sides take turns, and each one's best counts: a shared core's speed drifts within a minute.
"""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import Row, at_least, at_most, duration
from peers import ask
from sides import Side, both

# The paper's unbalanced chain: a_e, a_m and kd.
CHAIN = np.array([-800 / 3, -200.0, 0.2])
TURNS = 3


def demo_first() -> Iterator[Row]:
    """Each side runs its own demo: today's has multipoles, and the release's has dipoles."""
    times = _best(lambda side, turn: _first_demo(side, turn)[1])
    yield _over("`diffchain demo`, first run", times, 0.75)


def demo_second() -> Iterator[Row]:
    times = _best(lambda side, turn: _demo(side, _first_demo(side, turn)[0]))
    yield _over("`diffchain demo`, second run", times, 0.4)


def first_gradient() -> Iterator[Row]:
    """Tracing, compiling and one call, with JAX's default flags. The imports are not timed."""
    ours, theirs = _reflections(CHAIN)
    apart = _agreement("gradients", ours["gradient"] / theirs["gradient"] - 1, 1e-7)
    times = [ours["seconds"], theirs["seconds"]]
    yield _over("The first `jit(grad)` of a dipole `reflection`", times, 0.5, apart)


def vmap(count: int = 256) -> Iterator[Row]:
    """Every chain has its own particle and its own kd."""
    rng = np.random.default_rng(0)
    kd, delta = rng.uniform(0.19, 0.21, count), rng.uniform(0, 80, count)
    scale = (CHAIN[2] / kd) ** 3
    ours, theirs = _reflections(np.stack([CHAIN[0] * scale, (CHAIN[0] + delta) * scale, kd], -1))
    if ours["status"].any() or theirs["status"].any():
        raise AssertionError("A reflection failed.")
    apart = _agreement("reflections", ours["power"] - theirs["power"], 1e-9)
    yield at_least(
        f"{count} dipole reflections under `vmap`, compiled: speed over the release",
        theirs["seconds"] / ours["seconds"],
        3,
        compile_seconds=ours["compile_seconds"],
        detail=f"{duration(ours['seconds'])} and {duration(theirs['seconds'])}; {apart}; the error "
        f"estimates reach {ours['error'].max():.0e} and {theirs['error'].max():.0e}",
    )


def broadband() -> Iterator[Row]:
    """The whole command on both sides, on the release's spec file."""
    spec = both()[1].root / "experiments" / "specs" / "silicon-broadband.toml"

    def design(side: Side, _: int) -> tuple[float, dict[str, Any]]:
        out = side.new_folder()
        return side.command("design", spec, "--out", out).cpu_seconds, _checked_summary(side, out)

    times, summaries = map(list, zip(*_best(design, lambda run: run[0]), strict=True))
    ours, theirs = summaries
    _agreement("first objectives", ours["initial_objective"] - theirs["initial_objective"], 1e-9)
    # The check's objective is the worst case over the band, whatever the optimizer followed.
    reached = [summary["check"]["objective"] for summary in summaries]
    detail = " and ".join(
        f"{value:.3e} ({summary['status']}, {summary['steps']} steps)"
        for value, summary in zip(reached, summaries, strict=True)
    )
    row = _over("The release's broadband spec, CPU time", times, 0.25, f"objectives {detail}")
    if not reached[0] <= reached[1] * (1 + 1e-6):  # One design gives both, to the solver's error.
        row.verdict, row.detail = "MISSED", f"{row.detail}: ours is not as low"
    yield row


def help_text(repeats: int = 5) -> Iterator[Row]:
    costs = [[side.command("--help") for side in both()] for _ in range(repeats)]
    if not all("dispersion" in cost.printed for cost in costs[0]):
        raise AssertionError("--help does not list the commands.")
    times = np.min([[cost.seconds for cost in pair] for pair in costs], axis=0)
    yield _over("`diffchain --help`", list(times), 0.5)


def _best(run: Callable[[Side, int], Any], seconds: Callable[[Any], float] = float) -> list[Any]:
    """Each side's quickest run."""
    turns = [[run(side, turn) for side in both()] for turn in range(TURNS)]
    return [min(runs, key=seconds) for runs in zip(*turns, strict=True)]


@functools.cache
def _first_demo(side: Side, _turn: int) -> tuple[Path, float]:
    """The cache that it leaves, and its time."""
    cache = side.new_folder()
    return cache, _demo(side, cache)


def _demo(side: Side, cache: Path) -> float:
    out = side.new_folder()
    seconds = side.command("demo", "--out", out, cache=cache).seconds
    summary = _checked_summary(side, out)
    if not (summary["status"] == "converged" and summary["final_objective"] < 1e-8):
        raise AssertionError(f"The demo of {side.name} ends at {summary['final_objective']}.")
    if not any(path.is_file() for path in cache.rglob("*")):
        raise AssertionError(f"The demo of {side.name} did not use the cache that it was given.")
    return seconds


def _checked_summary(side: Side, out: Path) -> dict[str, Any]:
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    if not summary["check"]["agrees"]:
        raise AssertionError(f"The design of {side.name} fails its independent check.")
    return summary


def _reflections(chains: np.ndarray) -> list[dict[str, Any]]:
    return _best(
        lambda side, _: ask(side.launch, "dipole_reflection.py", chains=chains),
        lambda reply: reply["seconds"],
    )


def _agreement(name: str, difference: Any, bound: float) -> str:
    apart = np.abs(difference).max()
    if not apart < bound:
        raise AssertionError(f"The release gives other {name}: they differ by {apart:.1e}.")
    return f"they agree to {apart:.0e}"


def _over(work: str, times: list[float], bound: float, *notes: str) -> Row:
    detail = "; ".join([" and ".join(map(duration, times)), *notes])
    return at_most(f"{work}, over the release", times[0] / times[1], bound, detail=detail)


SECTIONS = demo_first, demo_second, first_gradient, vmap, broadband, help_text
