"""Optical constants from a file or from the refractiveindex.info database."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from diffchain.io.material_numbers import Column
from diffchain.io.material_table import read_table
from diffchain.io.text import read_text
from diffchain.io.wavelength import find_unit
from diffchain.particles import Material
from diffchain.particles.arguments import warn_of_gain
from diffchain.particles.curves import Formula, Table

MAX_BYTES = 2**24

_YAML_SUFFIXES = (".yml", ".yaml")
_FILE_SUFFIXES = (*_YAML_SUFFIXES, ".csv", ".tsv", ".txt", ".dat", ".nk")


def load_material(
    source: Any,
    *,
    wavelength_unit: str | None = None,
    interpolation: str = "cubic",
    lossless: bool = False,
) -> Material:
    """Read a material's refractive index.

    Args:
        source: The path of a refractiveindex.info YAML file or of a plain table of wavelength, n
            and k. With the `refractiveindex` extra it may also be a name from that database, as
            "shelf/book/page": "main/Si/Li-293K". No network is used.
        wavelength_unit: The unit of a table whose header states none: "nm", "um", "eV" and so on.
        interpolation: "cubic" has a continuous slope and never overshoots the data, so k keeps
            its sign. "linear" gives the values that refractiveindex.info shows between the rows.
        lossless: Leave k out, so that the index is real.

    Returns:
        A pytree whose `refractive_index(wavelength_nm)` is differentiable in the wavelength.

    Raises:
        OSError: If there is no such file or name.
        ValueError: If the content is incomplete or ambiguous. The message names the cause.
    """
    if interpolation not in ("cubic", "linear"):
        raise ValueError(f'`interpolation` must be "cubic" or "linear", not {interpolation!r}.')
    unit = None if wavelength_unit is None else find_unit(str(wavelength_unit))
    if wavelength_unit is not None and unit is None:
        raise ValueError(
            f"`wavelength_unit` {wavelength_unit!r} is not known. "
            'Use "nm", "um", "mm", "m", "angstrom", "eV", "THz" or "1/cm".'
        )
    name, path = _locate(source)
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        curves = _read_curves(text, path, unit)
        if "n" not in curves:
            held = "only the extinction coefficient k" if curves else "no values"
            raise ValueError(f"the file holds {held}: the refractive index n is missing.")
        cubic = interpolation == "cubic"
        n, k, loss = curves["n"], curves.get("k"), None
        if isinstance(k, Column) and k.values.any() and not lossless:
            loss = Table(*k, cubic=cubic)
            if k.values.max() <= 0:
                warn_of_gain(f"k is negative in {name}")
        return Material(name, n if isinstance(n, Formula) else Table(*n, cubic=cubic), loss)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _locate(source: Any) -> tuple[str, Path]:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`source` must be a path or a name, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    is_file = path.is_absolute() or path.suffix.lower() in _FILE_SUFFIXES or os.path.exists(path)
    if is_file or not isinstance(source, str):
        return str(source), path
    from diffchain.io.material_database import find_material

    return find_material(source)


def _read_curves(text: str, path: Path, unit: str | None) -> Mapping[str, Column | Formula]:
    if path.suffix.lower() not in _YAML_SUFFIXES and not re.search(r"^DATA: *\n *-", text, re.M):
        return read_table(text, unit)
    if unit not in (None, "um"):
        raise ValueError(f"this format is always in µm, but `wavelength_unit` says {unit}.")
    from diffchain.io.material_yaml import read_yaml

    return read_yaml(text)
