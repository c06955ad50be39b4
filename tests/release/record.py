"""Write a release's folder in tests/release/stored, from that release's own code.

git worktree add --detach ../release 41b30f2
PYTHONPATH=../release:tests python -P -m release.record surface junctions quality ...

The names are `surface`, `sweep`, and the keys of `calls.GROUPS` and `commands.RUNS`. With none, it
writes again all that the folder holds.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from release import calls, commands, surface

import diffchain as dc

COMMITS = {"0.1.0": "f5f5564", "0.2.0": "41b30f2"}
# These runs are stored too, but for their figures, to be opened and resumed.
KEPT = {"band", "junction", "resonances", "gauss-newton", "filter", "quality", "dispersion"}


def imported_release():
    """The release whose source is, file for file, that of the imported package."""

    def git(*words):
        return subprocess.check_output(["git", *words], cwd=calls.STORED, text=True).splitlines()

    source = sorted(git("hash-object", *Path(dc.__file__).parent.rglob("*.py")))
    for release, commit in COMMITS.items():
        listed = git("ls-tree", "-r", "--full-tree", commit, "diffchain")
        if source == sorted(line.split()[2] for line in listed if line.endswith(".py")):
            return release
    sys.exit(f"{dc.__file__} is none of the releases {COMMITS}.\n\n{__doc__}")


def write_json(path, entries):
    """One entry on each line. A sentence that names an input file loses the file's folder."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    path.write_text(text.replace(f"{calls.STORED}/", ""), "utf-8")


def record_surface(folder):
    names = {
        f"{label}.{name}": surface.describe(getattr(module, name))
        for label, module in surface.MODULES.items()
        for name in module.__all__
    }
    write_json(folder / "names.json", names)
    flags = {command: surface.flags(command) for command in ("", *commands.RUNS.values())}
    write_json(folder / "flags.json", {command: own for command, own in flags.items() if own})
    write_json(folder / "spec-keys.json", surface.spec_keys())


def record_values(folder, group):
    arrays = {}
    for name, call in calls.GROUPS[group]().items():
        arrays |= calls.leaves(call(), name)
    np.savez_compressed(folder / f"{group}.npz", **arrays)


def record_run(folder, name):
    with tempfile.TemporaryDirectory() as out:
        write_json(folder / f"{name}.json", commands.readable(commands.run(name, out)))
        if name in KEPT:
            shutil.rmtree(folder / name, ignore_errors=True)
            shutil.copytree(out, folder / name, ignore=shutil.ignore_patterns("*.png", "*.lock"))


def record_sweep(folder):
    def stop(done, total):
        if done >= 8:
            raise KeyboardInterrupt

    shutil.rmtree(folder / "sweep", ignore_errors=True)
    with contextlib.suppress(KeyboardInterrupt):
        calls.sweep(folder / "sweep", stop)
    (folder / "sweep" / "sweep.lock").unlink(missing_ok=True)


def record(folder, name):
    if name in calls.GROUPS:
        record_values(folder, name)
    elif name in commands.RUNS:
        record_run(folder, name)
    else:
        {"surface": record_surface, "sweep": record_sweep}[name](folder)


if __name__ == "__main__":
    folder = calls.STORED / imported_release()
    folder.mkdir(exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    held = {path.stem for path in folder.iterdir()} & {*calls.GROUPS, *commands.RUNS}
    for name in sys.argv[1:] or ["surface", "sweep", *sorted(held)]:
        record(folder, name)
        print("Wrote", name, flush=True)
