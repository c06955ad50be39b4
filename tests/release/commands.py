"""The commands, run as a user runs them, and what a script may read from their results."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from release.calls import STORED, pattern

import diffchain as dc

# The command that runs each stored spec. `demo` and `figures` have none.
RUNS = {
    "dipole-demo": "design",
    "band": "design",
    "dispersion": "dispersion",
    "response": "response",
    "junction": "junction",
    "resonances": "resonances",
    "gauss-newton": "design",
    "filter": "design",
    "quality": "design",
    "spectrum": "response",
    "multipole-dispersion": "dispersion",
    "beam": "design",
    "source": "design",
    "map": "design",
    "bloch-resonances": "resonances",
    "lattice-spectrum": "response",
    "half-response": "response",
    "demo": "demo",
    "figures": "figures",
}


def run(name, out, *options, spec=None):
    specs = [] if name in ("demo", "figures") else [spec or STORED / f"{name}.toml"]
    command = ["-P", "-m", "diffchain", RUNS[name], *specs, "--out", out, "--quiet", *options]
    variables = os.environ | {"PYTHONPATH": str(Path(dc.__file__).parents[1])}
    done = subprocess.run([sys.executable, *command], env=variables, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    return Path(out)


def flattened(entry, path):
    if isinstance(entry, list) and entry and isinstance(entry[0], dict):
        entry = dict(enumerate(entry)) | {"length": len(entry)}
    if not isinstance(entry, dict):
        return {path: entry}
    return {
        k: v for key, part in entry.items() for k, v in flattened(part, f"{path}.{key}").items()
    }


def digest(values, path):
    """The shape and size of an array, and a mean that changes with its order, signs and phases."""
    values = np.where(np.isnan(values), 0, values)
    size = float(np.abs(values).sum())
    finite = np.where(np.isinf(values), 0, values) * 1.0
    mean = (pattern(*values.shape) * finite).sum() / (np.abs(finite).sum() or 1)
    return {
        f"{path}.shape": list(values.shape),
        f"{path}.sum_of_sizes": size,
        f"{path}.weighted_mean": [float(mean.real), float(mean.imag)],
    }


def of_arrays(arrays, label):
    found = {}
    for name, array in arrays.variables.items():
        path = f"{label}.{name}"
        found[f"{path}.dims"] = list(array.dims)
        if array.dtype.kind in "OU":
            found[f"{path}.labels"] = array.values.tolist()
            continue
        found[f"{path}.kind"] = array.dtype.kind
        if not {"step", "polar_degrees"} & set(array.dims):  # These axes may change in length.
            # A resonance's vector has no phase of its own.
            found |= digest(np.abs(array.values) if name == "vector" else array.values, path)
    return found


def of_table(file):
    """The header and columns of a CSV or Touchstone file. The latter's comments are wording."""
    header, *rows = (line for line in file.read_text("utf-8").splitlines() if line[:1] != "!")
    found = {f"{file.name}.header": header}
    if file.suffix == ".csv":
        columns = zip(header.split(","), np.genfromtxt(rows, delimiter=",", ndmin=2).T, strict=True)
    else:
        ports = int(file.suffix[2:-1])
        table = np.array(" ".join(rows).split(), float).reshape(-1, 1 + 2 * ports**2)
        columns = ("frequency", table[:, 0]), ("s", table[:, 1:])
    for name, column in columns:
        found |= digest(column, f"{file.name}.{name}")
    return found


def readable(folder):
    """A run's files, each summary key with its value, and a digest of each array and table."""
    found = {"files": sorted(file.name for file in folder.iterdir())}
    if "summary.json" not in found["files"]:
        return found
    result = dc.load_result(folder)
    inputs = {Path(path).name: digest for path, digest in result.summary["inputs"].items()}
    found |= flattened(result.summary | {"inputs": inputs}, "summary")
    found |= of_arrays(result.arrays, "arrays")
    for name in found["files"]:
        if re.search(r"\.(csv|s\d+p)$", name):
            found |= of_table(folder / name)
        elif (folder / name).is_dir():
            found |= of_arrays(dc.load_sweep(folder / name), name)
    return found
