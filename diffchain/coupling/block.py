"""A block: a set of waves that couple only among themselves along the axis.

A public call picks its block once. Below that, solvers see only its waves and an n × n response.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain.coupling.axial import Axial, axial_tables
from diffchain.coupling.pairs import PAIR_INDICES, PAIR_ORDER
from diffchain.particles.multipoles import (
    DIPOLE_FIELDS,
    Multipoles,
    mirror_images,
    multipoles,
    wave_index,
)

WHOLE = "all"


def _constant(method: Any) -> Any:
    """A property that equal blocks share."""
    return property(functools.cache(method))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Block:
    """The waves up to the degree `lmax` that `name` stands for.

    An order m has the components (electric, magnetic) of each degree from max(1, |m|) on. "x",
    "y" and "z" are laid out alike, and combine m = ±1 (or take m = 0) so that degree 1 is that
    pair of dipoles. "all" has the rows of a T-matrix, or at degree 1 the six Cartesian dipoles.
    """

    name: str | int
    lmax: int

    @property
    def whole(self) -> bool:
        return self.name == WHOLE

    @property
    def mixes(self) -> bool:
        """Whether the block holds several values of |m|."""
        return self.whole

    @property
    def orders(self) -> tuple[int, ...]:
        """The orders m whose coupling the block has."""
        if self.whole:
            return tuple(range(-self.lmax, self.lmax + 1))
        return (PAIR_ORDER[self.name] if isinstance(self.name, str) else self.name,)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords by which a user names this block, for summaries and messages."""
        if self.whole:
            return {}
        return {"polarization" if isinstance(self.name, str) else "m": self.name}

    @property
    def size(self) -> int:
        return len(self.degree)

    @property
    def rank(self) -> int:
        """The number of waves that each node t of the axial coupling carries."""
        return 2 * len(self.orders)

    @_constant
    def degree(self) -> Int[np.ndarray, " n"]:
        return self._of_orders(self.orders).degree

    @_constant
    def magnetic(self) -> Int[np.ndarray, " n"]:
        return np.arange(6) // 3 if self == DIPOLES else np.arange(self.size) % 2

    @property
    def parity(self) -> Float[np.ndarray, " n"]:
        return self.axial.parity

    @_constant
    def mirror_signs(self) -> Int[np.ndarray, " n"]:
        """The sign that each component takes in the plane z = 0."""
        signs = (-1) ** sum(self.waves)
        signs = signs if self.embedding is None else signs @ abs(self.embedding) ** 2
        return np.round(signs).astype(np.int8)

    @_constant
    def waves(self) -> Multipoles:
        """The spherical waves that the components are made of."""
        return self._of_orders((-1, 1) if self.name in ("x", "y") else self.orders)

    @_constant
    def embedding(self) -> Complex[np.ndarray, "waves n"] | None:
        """Each component's coefficients in `waves`, or None if the components are those waves."""
        if self == DIPOLES:
            return DIPOLE_FIELDS.conj().T
        if self.whole or not isinstance(self.name, str):
            return None
        waves = self.waves
        rows = DIPOLE_FIELDS.conj().T[wave_index(1, waves.order, waves.magnetic)]
        columns = np.array(PAIR_INDICES[self.name])[self.magnetic]
        return rows[:, columns] * (waves.degree[:, None] == self.degree)

    @_constant
    def axial(self) -> Axial:
        """The coupling at a distance along the axis, and its receive and emit matrices."""
        tables = axial_tables(self._of_orders(self.orders), self.orders)
        if self != DIPOLES:
            return tables
        into, back = DIPOLE_FIELDS, DIPOLE_FIELDS.conj().T
        series = np.round(into @ tables.series @ back, 12)  # Whole numbers.
        parity = 1.0 - 2 * self.magnetic
        return Axial(series, into @ tables.receive, tables.emit @ back, tables.lag, parity)

    def as_waves(self, vectors: Inexact[Array, "... n"]) -> Complex[Array, "... waves"]:
        """The coefficients of `waves` that make up these vectors."""
        return _times(vectors, None if self.embedding is None else self.embedding.T)

    def from_waves(self, vectors: Complex[Array, "... waves"]) -> Complex[Array, "... n"]:
        """The part of such coefficients that lies in this block."""
        return _times(vectors, None if self.embedding is None else self.embedding.conj())

    def converted(self, vectors: Inexact[Array, "... n"], to: "Block") -> Complex[Array, "... k"]:
        """The part of these vectors that lies in another block."""
        return _times(vectors, None if to == self else overlap(to, self).T)

    def _of_orders(self, orders: tuple[int, ...]) -> Multipoles:
        every = multipoles(self.lmax)
        return Multipoles(*(part[np.isin(every.order, orders)] for part in every))


DIPOLES = Block(WHOLE, 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MirrorBlock(Block):
    """The waves that are even ("x") or odd ("y") in the mirror plane y = 0.

    Each component combines m and −m. Those of each degree run over |m| = 1, 0, 2, 3 and so on, so
    the first are p_x, m_y and p_z, or p_y, m_x and m_z. With `m`, the block holds only the odd (1)
    or the even (0) orders, which a second mirror plane x = 0 keeps apart.
    """

    m: int | None = None

    @property
    def mixes(self) -> bool:
        return True

    @property
    def orders(self) -> tuple[int, ...]:
        every = range(-self.lmax, self.lmax + 1)
        return tuple(order for order in every if self.m in (None, order % 2))

    @property
    def options(self) -> dict[str, Any]:
        return {"polarization": self.name} | ({} if self.m is None else {"m": self.m})

    @property
    def rank(self) -> int:
        return len(self.orders)

    @_constant
    def components(self) -> Multipoles:
        """The degree, |m| and kind of each component."""
        degree, order, _ = waves = self.waves
        kept = np.flatnonzero((order > 0) | ((order == 0) & (self._signs > 0)))
        kept = kept[np.lexsort((order[kept] != 1, degree[kept]))]
        return Multipoles(*(part[kept] for part in waves))

    @property
    def degree(self) -> Int[np.ndarray, " n"]:
        return self.components.degree

    @property
    def magnetic(self) -> Int[np.ndarray, " n"]:
        return self.components.magnetic

    @_constant
    def waves(self) -> Multipoles:
        return self._of_orders(self.orders)

    @_constant
    def embedding(self) -> Complex[np.ndarray, "waves n"]:
        _, order, magnetic = self.components
        own, rows = wave_index(*self.components), wave_index(*self.waves)[:, None]
        images = mirror_images(self.waves)[0][:, None]
        columns = (rows == own) + self._signs[:, None] * (images == own)
        # These phases make the dipoles Cartesian.
        pairs = np.array([PAIR_INDICES["z"], PAIR_INDICES[str(self.name)]])
        low = np.minimum(order, 1)
        phases = DIPOLE_FIELDS.conj()[pairs[low, magnetic], wave_index(1, low, magnetic)]
        return columns * phases / (abs(phases) * np.linalg.norm(columns, axis=0))

    @_constant
    def axial(self) -> Axial:
        tables, into = axial_tables(self.waves, self.orders), self.embedding.conj().T
        # The waves (t, σ) of −m, and of m = 0 with the other helicity, mirror those that are kept.
        kept, twice = slice(self.rank, None), math.sqrt(2)
        return Axial(
            into @ tables.series @ self.embedding,
            twice * into @ np.asarray(tables.receive)[..., kept],
            twice * np.asarray(tables.emit)[:, kept] @ self.embedding,
            np.asarray(tables.lag)[kept],
            # The image in the plane z = 0 serves as that in the origin, and keeps a substrate too.
            self.mirror_signs.astype(float),
        )

    @property
    def _signs(self) -> Int[np.ndarray, " waves"]:
        """The factor between the coefficients of each wave and of its image."""
        return mirror_images(self.waves)[1] * PAIR_ORDER[str(self.name)]


@functools.cache
def overlap(rows: Block, columns: Block) -> Complex[np.ndarray, "k n"]:
    """The components in `rows` of each component of `columns`."""
    matrix = np.equal.outer(wave_index(*rows.waves), wave_index(*columns.waves)) + 0j
    matrix = matrix if rows.embedding is None else rows.embedding.conj().T @ matrix
    matrix = matrix if columns.embedding is None else matrix @ columns.embedding
    # Components that two blocks share pass unchanged, to the last digit.
    return np.where(abs(matrix - matrix.round()) < 1e-12, matrix.round(), matrix)


def _times(vectors: Inexact[Array, "... n"], matrix: np.ndarray | None) -> Complex[Array, "... k"]:
    vectors = vectors + 0j
    if matrix is None:
        return vectors
    return jnp.tensordot(vectors, matrix.astype(vectors.dtype), 1, precision="highest")
