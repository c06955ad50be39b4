"""The results of a run: summary.json and labelled arrays in netCDF."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from diffchain._base.aliases import Dataset, JsonObject
from diffchain._base.files import atomic
from diffchain._base.table import Outcome, Printed, View
from diffchain.io.text import read_text, regular_file

FORMAT_VERSION = 1
SUMMARY, ARRAYS = "summary.json", "arrays.nc"
# The keys of a response's `fractions`, and each in words.
FRACTIONS = {
    "guided_to_plus_z": "guided to +z",
    "guided_to_minus_z": "guided to -z",
    "radiated": "radiated",
    "absorbed": "absorbed",
}
# netCDF has no complex type, so complex arrays get a last axis of this name.
_PART = "complex_part"


@dataclass(frozen=True, repr=False)
class Result(Printed):
    """The summary and the arrays that `diffchain design`, `dispersion` or `response` wrote.

    Attributes:
        summary: The content of summary.json. It includes the text of the `spec`, the `versions`
            of the packages and the `seed`.
        arrays: An `xarray.Dataset`.
    """

    summary: JsonObject
    arrays: Dataset

    def _outcome(self) -> Outcome:
        notes = [self.summary.get("message"), *self.summary.get("warnings", ())]
        return Outcome(str(self.summary.get("status", "")), [note for note in notes if note])

    def _view(self) -> View:
        brief = {
            key: value
            for key, value in self.summary.items()
            if isinstance(value, float) or key in ("command", "objective")
        }
        return View(brief | {"arrays": ", ".join(map(str, self.arrays.data_vars))})


def save_result(folder: Path, result: Result) -> Result:
    """Write a result to the folder, and return the result as stored.

    The summary is written last, so that it marks a finished run.
    """
    import xarray

    summary = _plain({"format_version": FORMAT_VERSION} | result.summary)
    stored = result.arrays.copy()
    for name, array in result.arrays.data_vars.items():
        if np.iscomplexobj(array):
            stored[name] = xarray.concat([array.real, array.imag], _PART).transpose(..., _PART)
            stored.coords[_PART] = ["real", "imag"]
    stored.attrs = {key: summary[key] for key in ("format_version", "spec", "seed")}
    stored.attrs["versions"] = json.dumps(summary["versions"])
    with atomic(folder / ARRAYS) as partial:
        stored.to_netcdf(partial, engine="h5netcdf")
    with atomic(folder / SUMMARY) as partial:
        partial.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    return Result(summary, result.arrays)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Load what a command wrote to its `--out` folder.

    Args:
        folder: The folder that holds summary.json and arrays.nc.

    Returns:
        A `Result`, with the `.summary` as a dict and the `.arrays` as an `xarray.Dataset`.

    Raises:
        OSError: If a file is missing, as when the run did not finish.
        ValueError: If a file is damaged, or in a newer format.

    Example:
        >>> result = dc.load_result("results/design")  # What `diffchain design` wrote.
        >>> print(result.summary["objective"], result.summary["stop_reason"])
        returned_power converged
    """
    import xarray

    folder = Path(folder).expanduser()
    if not (folder / SUMMARY).is_file():
        raise FileNotFoundError(f"{folder} holds no {SUMMARY}, so no run has finished there.")
    try:
        summary = json.loads(read_text(folder / SUMMARY))
        version = summary["format_version"]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{folder / SUMMARY} is not the summary of a diffchain run.") from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{folder} has result format {version}, and this diffchain reads format "
            f"{FORMAT_VERSION}. Upgrade diffchain."
        )
    try:
        arrays = xarray.load_dataset(regular_file(folder / ARRAYS), engine="h5netcdf")
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, ValueError) as error:
        raise ValueError(f"{folder / ARRAYS} is damaged: {error}") from error
    for name, array in list(arrays.data_vars.items()):
        if _PART in array.dims:
            real, imag = (array.sel({_PART: part}, drop=True) for part in ("real", "imag"))
            arrays[name] = real.astype(complex).assign_attrs(array.attrs)
            arrays[name].values.imag = imag.values  # Arithmetic would spread a NaN to both parts.
    return Result(summary, arrays.drop_vars(_PART, errors="ignore"))


def _plain(value: object) -> Any:
    """Convert to strict JSON: a complex number is {"real", "imag"}, and NaN or infinity null."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, complex):
        return _plain({"real": value.real, "imag": value.imag})
    return None if isinstance(value, float) and not math.isfinite(value) else value
