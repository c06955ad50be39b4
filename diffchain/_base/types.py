"""The types of public parameters. They describe; the calls themselves check, and name the fault.

An array may be JAX's or NumPy's, or else a list, a tuple or a range, nested to the same shape.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

from jaxtyping import ArrayLike, Num, PyTree, Real, Shaped

NestedList: TypeAlias = Sequence[Any]
"""Numbers in lists, tuples or ranges, nested to any depth."""
RealNumber: TypeAlias = Real[ArrayLike, ""]
"""One real number."""
Number: TypeAlias = Num[ArrayLike, ""]
"""One real or complex number."""
RealArray: TypeAlias = Real[ArrayLike, "..."] | NestedList
"""Real numbers of any shape, or one."""
NumberArray: TypeAlias = Num[ArrayLike, "..."] | NestedList
"""Real or complex numbers of any shape, or one."""
RealList: TypeAlias = Real[ArrayLike, " _"] | Sequence[RealNumber]
"""Real numbers on one axis."""
NumberList: TypeAlias = Num[ArrayLike, " _"] | Sequence[Number]
"""Real or complex numbers on one axis."""
Indices: TypeAlias = Shaped[ArrayLike, " k"] | Sequence[int]
"""k known integers."""

SitePositions: TypeAlias = Real[ArrayLike, " sites"] | Real[ArrayLike, "sites 3"] | NestedList
"""The z of each site, such as `range(N)`, or its (x, y, z)."""
SiteVectors: TypeAlias = Num[ArrayLike, "sites n"] | NestedList
"""A drive or multipoles: n components at each site."""
Point: TypeAlias = Real[ArrayLike, " 3"] | Sequence[RealNumber]
"""One (x, y, z)."""
Points: TypeAlias = Real[ArrayLike, "... 3"] | NestedList
"""(x, y, z) on the last axis."""
Vectors: TypeAlias = Num[ArrayLike, "... 3"] | NestedList
"""Three real or complex components on the last axis."""
Moment: TypeAlias = Num[ArrayLike, " 6"] | Sequence[Number]
"""One dipole's (p_x, p_y, p_z, m_x, m_y, m_z)."""
Pair: TypeAlias = Num[ArrayLike, " 2"] | Sequence[Number]
"""Two real or complex numbers."""
Pairs: TypeAlias = Num[ArrayLike, "... 2"] | NestedList
"""Two real or complex numbers on the last axis."""
Tensors: TypeAlias = Num[ArrayLike, "... 6 6"] | NestedList
"""Matrices on (p_x, p_y, p_z, m_x, m_y, m_z), on the last two axes."""

ArrayTree: TypeAlias = PyTree[Shaped[ArrayLike, "..."] | range]
"""An array, or a dict, a tuple or any other pytree of arrays."""
PathLike: TypeAlias = str | os.PathLike[str]
"""A file or a folder."""


@runtime_checkable
class RotationObject(Protocol):
    """A `Rotation` of SciPy or JAX."""

    def as_matrix(self) -> Real[ArrayLike, "... 3 3"]: ...


Rotation: TypeAlias = Real[ArrayLike, "... 3 3"] | NestedList | RotationObject
"""Orthogonal matrices, or a `Rotation` of SciPy or JAX."""


@runtime_checkable
class Optimizer(Protocol):
    """An optimizer of optax, such as `optax.adam(0.05)`."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...
