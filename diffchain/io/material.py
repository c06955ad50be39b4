"""Optical constants from a file or from the refractiveindex.info database."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from diffchain._base.types import PathLike
from diffchain.io.material_names import Name, parse_columns
from diffchain.io.material_numbers import Column
from diffchain.io.material_table import read_table
from diffchain.io.text import read_text
from diffchain.io.wavelength import find_unit
from diffchain.particles import Material
from diffchain.particles.arguments import warn_of_gain
from diffchain.particles.curves import Formula, SampledCurve

# Far beyond any table of optical constants, so that a wrong file is refused and not parsed.
MAX_BYTES = 2**24

_YAML_SUFFIXES = (".yml", ".yaml")
_FILE_SUFFIXES = (*_YAML_SUFFIXES, ".csv", ".tsv", ".txt", ".dat", ".nk", ".lnk", ".mat", ".tab")
# A k below this is no noise about zero.
_CLEAR_GAIN = -0.1


def load_material(
    source: PathLike,
    *,
    wavelength_unit: str | None = None,
    columns: str | Sequence[str] | None = None,
    interpolation: str = "cubic",
    lossless: bool = False,
) -> Material:
    """Read a material's refractive index, or its permittivity and permeability.

    Args:
        source: The path of a refractiveindex.info YAML file or of a plain table of the index or
            the permittivity. With the `refractiveindex` extra it may also be a name from that
            database, as "shelf/book/page": "main/Si/Li-293K". No network is used.
        wavelength_unit: The unit of a table whose header states none: "nm", "um", "eV", "THz",
            "GHz", "1/cm" and so on.
        columns: What each column of a table holds, where the file leaves that in doubt, as in
            "eV, eps1, eps2". The spectral axis is named by its unit, and the others are "n", "k",
            "n-1", "eps1", "eps2", "loss tangent", "mu1", "mu2" or "skip".
        interpolation: "cubic" has a continuous slope and never overshoots the data, so k keeps
            its sign. "linear" gives the values that refractiveindex.info shows between the rows.
        lossless: Leave k and Im μ out, so that the index is real.

    Returns:
        A pytree whose `refractive_index(wavelength_nm)` is differentiable in the wavelength.
        Its `reading` says how the file was understood.

    Raises:
        OSError: If there is no such file or name.
        ValueError: If the content is incomplete or ambiguous. The message names the cause.

    Example:
        >>> silicon = dc.load_material("main/Si/Li-293K")
        >>> print(f"{silicon.refractive_index(1550):.4f}")
        3.4757
    """
    if interpolation not in ("cubic", "linear"):
        raise ValueError(f'`interpolation` must be "cubic" or "linear", not {interpolation!r}.')
    unit = None if wavelength_unit is None else find_unit(str(wavelength_unit))
    if wavelength_unit is not None and unit is None:
        raise ValueError(
            f"`wavelength_unit` {wavelength_unit!r} is not known. "
            'Use "nm", "um", "mm", "m", "angstrom", "eV", "THz", "GHz" or "1/cm".'
        )
    names = None if columns is None else parse_columns(columns)
    name, path = _locate(source)
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        curves, reading = _read_curves(text, path, unit, names)
        if "n" not in curves:
            held = "only the extinction coefficient k" if "k" in curves else "no real part"
            raise ValueError(f"the file holds {held}: the refractive index n is missing.")
        reading += " k is left out." * (lossless and bool(curves.keys() & {"k", "mu2"}))
        tables: dict[str, SampledCurve] = {}
        for role, curve in curves.items():
            if isinstance(curve, Formula):  # Only n can be one.
                continue
            if role in ("k", "mu2"):
                if lossless or not curve.values.any():
                    continue
                if curve.values.max() <= 0 or curve.values.min() < _CLEAR_GAIN:
                    warn_of_gain(f"{role} is negative in {name}")
            tables[role] = SampledCurve(*curve, cubic=interpolation == "cubic")
        n = curves["n"] if isinstance(curves["n"], Formula) else tables["n"]
        mu = (tables["mu1"], tables.get("mu2")) if "mu1" in tables else None
        return Material(name, n, tables.get("k"), reading=reading, permeability=mu)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def is_file_name(name: str) -> bool:
    """Whether a name is that of a file, even a missing one, and not of the database."""
    path = Path(os.path.expanduser(name))
    return path.is_absolute() or path.suffix.lower() in _FILE_SUFFIXES or name.startswith(".")


def _locate(source: PathLike) -> tuple[str, Path]:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`source` must be a path or a name, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    if not isinstance(source, str) or is_file_name(source) or os.path.exists(path):
        return str(source), path
    from diffchain.io.material_database import find_material

    return find_material(source)


def _read_curves(
    text: str, path: Path, unit: str | None, names: list[Name] | None
) -> tuple[Mapping[str, Column | Formula], str]:
    if path.suffix.lower() not in _YAML_SUFFIXES and not re.search(r"^DATA: *\n *-", text, re.M):
        return read_table(text, unit, names, "um" if path.suffix.lower() == ".lnk" else None)
    if names is not None:
        raise ValueError("this format names its own columns. Leave `columns` out.")
    if unit not in (None, "um"):
        raise ValueError(f"this format is always in µm, not {unit}. Leave `wavelength_unit` out.")
    from diffchain.io.material_yaml import read_yaml

    curves = read_yaml(text)
    parts = (
        f"{name} by formula {curve.number}"
        if isinstance(curve, Formula)
        else f"{name} from {len(curve.values):,} row{'s' * (len(curve.values) > 1)}"
        for name, curve in curves.items()
    )
    return curves, f"{' and '.join(parts)}, in the format of refractiveindex.info."
