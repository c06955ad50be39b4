"""A refined band as a run stores it: beside the band's own points, which it holds too."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray
from jaxtyping import Bool, Float, Shaped

from diffchain._base.files import atomic


def refined_arrays(
    axis: str,
    places: Float[np.ndarray, " points"],
    added: Bool[np.ndarray, " points"],
    columns: Mapping[str, Shaped[np.ndarray, " points"]],
) -> xarray.Dataset:
    """The columns along the band's `axis`, with "refined_" before every name."""
    axis = f"refined_{axis}"
    arrays = {f"refined_{key}": (axis, each) for key, each in {**columns, "added": added}.items()}
    return xarray.Dataset(arrays, {axis: places})


def write_columns(path: Path, columns: Mapping[str, Shaped[np.ndarray, " points"]]) -> None:
    """Write a CSV file with one line of names."""
    with atomic(path) as partial:
        table, header = np.column_stack(list(columns.values())), ",".join(columns)
        np.savetxt(partial, table, "%.15g", ",", header=header, comments="", encoding="utf-8")
