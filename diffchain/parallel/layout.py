"""What a sweep computes: its axes and its variables."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from diffchain._base.aliases import Dataset, JsonObject
from diffchain.parallel.identity import Program, read_program


class ResultArray(NamedTuple):
    """One array of the function's result at a single point."""

    name: str
    shape: tuple[int, ...]
    dtype: str


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of a sweep's result, on any devices and in any chunks."""

    axes: dict[str, Shaped[np.ndarray, " _values"]]
    variables: list[ResultArray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes_per_point(self) -> int:
        return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in self.variables)

    def identity(self) -> JsonObject:
        """A description of the layout in JSON's types, to compare with that of a stored sweep."""
        return {
            "grid": [
                {"name": name, "length": len(values), "sha256": _digest(values.astype(complex))}
                for name, values in self.axes.items()
            ],
            "variables": [{**v._asdict(), "shape": list(v.shape)} for v in self.variables],
        }

    def dataset(self, arrays: Sequence[Shaped[np.ndarray, "..."]]) -> Dataset:
        """Label the arrays, one for each variable, as an `xarray.Dataset`."""
        import xarray

        labelled = {
            v.name: ([*self.axes, *(f"{v.name}_dim{i}" for i in range(len(v.shape)))], array)
            for v, array in zip(self.variables, arrays, strict=True)
        }
        return xarray.Dataset(labelled, coords=self.axes)


def as_axes(grid: object) -> dict[str, Shaped[np.ndarray, " _values"]]:
    """The grid as a dictionary of one-dimensional arrays."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(key, str) for key in grid):
        raise TypeError('`grid` must map the names of arguments to values: {"kd": [0.1, 0.2]}.')
    axes = {}
    for name, values in grid.items():
        _refuse_tracers(values)
        axes[name] = axis = np.array(values)
        if axis.dtype.kind not in "biufc" or axis.ndim != 1 or axis.size == 0:
            raise ValueError(
                f"The axis `{name}` must be a one-dimensional array of at least one number, but it "
                f"has shape {axis.shape} and dtype {axis.dtype}."
            )
        if np.isnan(axis).any():
            raise ValueError(f"The axis `{name}` holds a NaN.")
        narrow = jax.dtypes.canonicalize_dtype(axis.dtype)
        if axis.dtype.kind in "iu" and (axis.astype(narrow) != axis).any():
            raise ValueError(f"The axis `{name}` does not fit {narrow}. Turn on jax_enable_x64.")
    return axes


def trace_layout(
    at_point: Callable[..., PyTree], axes: dict[str, Shaped[np.ndarray, " _values"]]
) -> tuple[Layout, Program]:
    """The layout of a function that takes one scalar for each axis. Nothing is compiled."""
    scalars = [
        jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(x.dtype)) for x in axes.values()
    ]
    jitted = jax.jit(at_point)
    _refuse_tracers(jax.make_jaxpr(jitted)(*scalars).consts)
    traced = jitted.trace(*scalars)
    variables, taken = [], set(axes)
    for path, leaf in jax.tree.leaves_with_path(traced.out_info):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        if name in taken:
            raise ValueError(
                f"`{name}` names both a result and an axis or another result. Rename one."
            )
        if getattr(leaf.dtype, "kind", "V") not in "biufc":
            raise TypeError(
                f"The result `{name}` has dtype {leaf.dtype}, which NumPy cannot store."
            )
        taken.add(name)
        variables.append(ResultArray(name, tuple(leaf.shape), np.dtype(leaf.dtype).name))
    if not variables:
        raise ValueError("`function` returns no array, so there is nothing to keep.")
    return Layout(axes, variables), read_program(traced)


def _refuse_tracers(tree: PyTree) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError("`sweep` cannot run under jit, vmap or grad. Sweep the gradient instead.")


def _digest(values: Shaped[np.ndarray, " values"]) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()
