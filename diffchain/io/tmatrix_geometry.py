"""The size of the particle in a T-matrix file, where the file states it plainly."""

import math
from typing import NamedTuple

from diffchain.io.tmatrix_hdf5 import File, Text, find, first_of, real_numbers, text
from diffchain.io.wavelength import find_unit, kind_of, to_nanometres

# The last length of each shape lies along z.
LENGTHS = {
    "sphere": ("radius",),
    "spheroid": ("radiusxy", "radiusz"),
    "ellipsoid": ("radiusx", "radiusy", "radiusz"),
    "cylinder": ("radius", "height"),
    "cone": ("radius_top", "radius_bottom", "height"),
}
_SHIFTS = ("position", "expansion_center")


class Size(NamedTuple):
    """A body's lengths in nm: the radii of the spheres around it and in it, and its extent in z."""

    outer_radius: float | None = None
    inner_radius: float | None = None
    thickness: float | None = None


def read_size(file: File) -> Size:
    """Read the size of one centred body of a simple shape. A turned body has no thickness."""
    try:
        geometry = find(file, "scatterer/geometry")
        if geometry is None or sum(name.startswith("scatterer") for name in file) > 1:
            return Size()
        paths = [f"{group}/{name}" for group in ("scatterer/geometry", "modes") for name in _SHIFTS]
        if _any_nonzero(file, *paths, "modes/positions"):
            return Size()
        turned = _any_nonzero(file, "scatterer/geometry/euler_angles")
        shape = text(geometry.attrs.get("shape", "")).lower()
        lengths = [_length(file, name, geometry.attrs.get("unit", "")) for name in LENGTHS[shape]]
    except (KeyError, ValueError):  # The geometry is only a description: it never spoils a file.
        return Size()
    size = size_of(shape, lengths)
    return size._replace(thickness=None) if turned else size


def size_of(shape: str, lengths: list[float]) -> Size:
    """The size of an upright body, from the lengths that the format gives for its shape."""
    if LENGTHS[shape][-1] != "height":
        return Size(max(lengths), min(lengths), 2 * lengths[-1])
    top, bottom, height = lengths[0], lengths[-2], lengths[-1]
    to_side = (top + bottom) / 2 / math.hypot(1, (top - bottom) / height)
    return Size(math.hypot(max(top, bottom), height / 2), min(to_side, height / 2), height)


def _any_nonzero(file: File, *paths: str) -> bool:
    datasets = (first_of(file, path) for path in paths)
    return any(real_numbers(dataset).any() for dataset in datasets if dataset is not None)


def _length(file: File, name: str, shared_unit: Text) -> float:
    dataset = first_of(file, f"scatterer/geometry/{name}")
    unit = None if dataset is None else find_unit(text(dataset.attrs.get("unit", shared_unit)))
    if unit is None or kind_of(unit) != "length":
        raise ValueError(f"`{name}` is not given as a length.")
    # A layered body lists a length for each layer.
    return float(to_nanometres(real_numbers(dataset), unit).max())
