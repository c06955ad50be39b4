"""Numbers and text from an HDF5 file, as Python, MATLAB, R and Julia write them."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float

if TYPE_CHECKING:
    from h5py import Dataset, File, Group
else:  # Annotations must resolve at run time, and importing diffchain must not load h5py.
    Dataset = File = Group = object

# A string, in any of the forms that `text` reads.
Text = str | bytes | np.ndarray | np.generic

# A small file can declare a huge dataset or a loop of links. The numbers are 256 MB, if complex.
MAX_NUMBERS = 2**24
MAX_TEXTS = 2**16

_MAX_LINKS = 8
_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"))


def find(file: File, path: str, links: int = 0) -> Group | Dataset | None:
    """The group or dataset at `path`, or None. Nothing outside the file is ever opened."""
    import h5py

    node = file
    for name in filter(None, path.split("/")):
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        if isinstance(link, h5py.ExternalLink) or links > _MAX_LINKS:
            raise ValueError(f"`{path}` links to another file or to itself. Store the data here.")
        if isinstance(link, h5py.SoftLink):
            target = link.path if link.path.startswith("/") else f"{node.name}/{link.path}"
            node = find(file, target, links := links + 1)
        else:
            node = node[name]
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise ValueError(f"`{path}` keeps its data in another file. Store the data here.")
    return node


def first_of(file: File, *paths: str) -> Dataset | None:
    """The first of these datasets that the file has, or None."""
    for path in paths:
        if (node := find(file, path)) is not None:
            if getattr(node, "shape", None) is None:
                raise ValueError(f"`{path}` must be an array, but it is a group or is empty.")
            return node
    return None


def numbers(dataset: Dataset, corner: tuple[int, ...] = ()) -> Complex[np.ndarray, "..."]:
    """Read a dataset as finite complex values; with `corner`, only so many on each last axis."""
    count = math.prod(dataset.shape[: dataset.ndim - len(corner)] + corner)
    if max(count, math.prod(dataset.chunks or ()) // 8) > MAX_NUMBERS:
        raise ValueError(f"`{dataset.name}` exceeds the limit of {MAX_NUMBERS:,} numbers to read.")
    fields = list(dataset.dtype.names or ())
    paired = tuple(field.lower() for field in fields) in _COMPLEX_FIELDS
    parts = [dataset.dtype[field] for field in fields] if paired else [dataset.dtype]
    if any(part.kind not in "iufc" for part in parts):
        raise ValueError(f"`{dataset.name}` must hold numbers, not {dataset.dtype}.")
    raw = dataset[(..., *map(slice, corner))]
    values = np.asarray(raw[fields[0]] + 1j * raw[fields[1]] if paired else raw, np.complex128)
    if not np.isfinite(values).all():
        raise ValueError(f"`{dataset.name}` holds a NaN or an infinity.")
    return values


def real_numbers(dataset: Dataset) -> Float[np.ndarray, " values"]:
    """A dataset's real values, in one dimension."""
    values = numbers(dataset).ravel()
    if values.imag.any():
        raise ValueError(f"`{dataset.name}` must be real.")
    return values.real


def texts(dataset: Dataset) -> list[str]:
    """A dataset's strings, in one dimension."""
    if dataset.size > MAX_TEXTS or dataset.dtype.itemsize > 1024:
        raise ValueError(f"`{dataset.name}` exceeds the limit of {MAX_TEXTS:,} short strings.")
    values = np.asarray(dataset[()])
    as_letters = values.ndim == 2 and values.dtype.itemsize == 1
    return [text(item) for item in (values if as_letters else values.ravel())]


def text(value: Text) -> str:
    """Decode one string, stored as text, as bytes, or as an array of strings, letters or codes."""
    items = np.ravel(value).tolist()
    if all(isinstance(item, int) and 0 <= item < 256 for item in items):
        items = [bytes(items)]
    raw = b"".join(
        item if isinstance(item, bytes) else str(item).encode("utf-8", "surrogateescape")
        for item in items
    )
    try:
        return raw.decode().strip(" \0")
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip(" \0")
