"""A least gap between surfaces, which every design that an optimizer tries must keep.

A trial that would come too close moves to the nearest design that does not. While the objective
presses against the limit, trials slide along it, and the optimizer sees the gradient along it:
Rosen's gradient projection. This work is small and runs in NumPy.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.digits import apart
from diffchain._base.types import RealArray
from diffchain.batch import solve_each, take
from diffchain.design.steps import Point
from diffchain.design.variables import OFF_THE_BOUND, Box, Variable

Clearances = Callable[[dict[str, Inexact[Array, "..."]]], RealArray]
Vector = Float[JaxOrNumPy, " n"]
Vectors = Float[np.ndarray, "starts n"]

# Gaps that are linear in the variables need one round, and curved ones a few.
_ROUNDS = 20
# In units of the margin: a design this near to a wall touches it.
_TOUCHING = 16


class Walls(NamedTuple):
    """The limits near a design, as planes in the sines: distance + normal · step ≥ 0."""

    distance: Float[np.ndarray, "*starts walls"]
    normal: Float[np.ndarray, "*starts walls n"]


class Clearance:
    """The designs whose `clearances` are all `min_gap` or more. The start must be one."""

    def __init__(
        self,
        clearances: Clearances,
        min_gap: float,
        box: Box,
        variables: Mapping[str, Variable],
        starts: int,
    ) -> None:
        self.clearances, self.min_gap, self.box, self.starts = clearances, min_gap, box, starts
        self.eps = float(np.finfo(box.lower.dtype).eps)
        # How far inside a wall a design is put, so that rounding leaves it there.
        self.margin = self.eps ** (2 / 3)
        self.start = np.arcsin(box.sines(variables))
        self.at_start = gaps = self._gaps(np.sin(self.start))[0]
        if not np.isfinite(gaps).all():
            raise ValueError("`clearances` must be finite at the start.")
        if gaps.min() < min_gap - self.margin * np.abs(gaps).max():
            found, wanted = apart(gaps.min(), min_gap)
            raise ValueError(
                f"At the start, entry {gaps.argmin()} of `clearances` is {found}, less than the "
                f"`min_gap` of {wanted}. Start from a design that keeps it."
            )

    def walls(self, sines: Vector | Vectors) -> Walls:
        """The limits at these sines. A gap that no variable changes is infinitely far."""
        gaps, slopes = self._gaps(sines)
        size = np.linalg.norm(slopes, axis=-1)
        size[fixed := size == 0] = 1
        fixed &= gaps >= np.minimum(self.at_start, self.min_gap)
        distance = np.where(fixed, np.inf, (gaps - self.min_gap) / size)
        return Walls(distance, slopes / size[..., None])

    def kept(self, angles: Vectors, origins: Point | None = None) -> Vectors:
        """The nearest angles that keep the gap, and stay on the walls that hold `origins` back."""
        angles, affected = angles.copy(), self._at_a_wall(angles)
        if origins is not None:
            affected |= self._at_a_wall(np.asarray(origins.angles))
        for start in np.flatnonzero(affected):
            angles[start] = self._projected(angles[start], take(origins, start))
        return angles

    def along(self, points: Point) -> Point:
        """The points with only that part of each gradient which no wall holds back."""
        from scipy.optimize import nnls

        angles, gradients = np.asarray(points.angles), np.array(points.gradient)
        for start in np.flatnonzero(self._at_a_wall(angles) & (np.asarray(points.fault) == 0)):
            if len(normals := self._touching(angles[start])[1]):
                gradient = gradients[start].astype(float)
                rest = gradient - nnls(normals.T, gradient)[0] @ normals
                rest *= np.linalg.norm(rest) > 64 * self.eps * np.linalg.norm(gradient)
                gradients[start] = rest
        return Point._make((angles, points.value, gradients, points.fault))

    def _at_a_wall(self, angles: Vectors) -> Bool[np.ndarray, " starts"]:
        """Which designs touch a wall or lie beyond one. The others need no work of their own."""
        return ~(self.walls(np.sin(angles)).distance >= _TOUCHING * self.margin).all(axis=1)

    def _projected(self, angles: Vector, origin: Point | None) -> Vector:
        pressed = False if origin is None else self._pressed(origin)
        given, moved = np.sin(angles).astype(float), angles
        for _ in range(_ROUNDS):
            sines = np.sin(moved).astype(float)
            walls = self.walls(sines)
            off = pressed & np.isfinite(walls.distance) & (walls.distance > 4 * self.margin)
            if (walls.distance >= 0).all() and not off.any():
                return moved
            step = self._step(walls, sines, np.cos(moved), pressed & np.isfinite(walls.distance))
            if step is None:
                break
            turn = np.arcsin(np.clip(sines + step, -1, 1)) - np.arcsin(given)
            moved = (angles + np.copysign(1, np.cos(angles)) * turn).astype(angles.dtype)
            if (self.walls(np.sin(moved)).distance >= 0).all() and np.abs(step).max() < self.margin:
                return moved  # A bound keeps it from a wall that it pressed on.
        return (self.start if origin is None else origin.angles).astype(angles.dtype)

    def _gaps(self, sines: Vector | Vectors) -> tuple[np.ndarray, np.ndarray]:
        """The gaps of one design or of several, and their slopes."""
        rows = np.atleast_2d(np.asarray(sines, self.box.lower.dtype))
        found = solve_each(_linearized, (self.clearances, self.box), rows, most=self.starts)
        gaps, slopes = (np.array(x if sines.ndim == 2 else x[0], float) for x in found)
        return gaps, slopes

    def _touching(self, angles: Vector) -> tuple[Bool[np.ndarray, " walls"], np.ndarray]:
        """Which walls the design touches, and their unit normals in the angles."""
        distance, normal = self.walls(np.sin(angles))
        touching = distance < _TOUCHING * self.margin
        return touching, _unit_rows(normal[touching] * np.cos(angles))[0]

    def _pressed(self, point: Point) -> Bool[np.ndarray, " walls"]:
        """Which walls a step down the gradient from `along` would not leave."""
        pressed, normals = self._touching(point.angles)
        slack = self.eps ** (1 / 3) * np.linalg.norm(point.gradient)
        pressed[pressed.copy()] = normals @ point.gradient >= -slack
        return pressed

    def _step(
        self, walls: Walls, sines: Vector, cosines: Vector, pressed: Bool[np.ndarray, " walls"]
    ) -> Vector | None:
        """The change of the sines that is shortest in the angles, if the planes leave any room."""
        weight, identity = np.maximum(np.abs(cosines), OFF_THE_BOUND), np.eye(len(sines))
        near = np.isfinite(walls.distance)
        # On a bound itself the gradient is zero, and a variable would never leave.
        for reach in np.maximum(np.abs(sines), np.cos(OFF_THE_BOUND)), 1:
            rows, size = _unit_rows(np.vstack([walls.normal[near], identity, -identity]) * weight)
            room = np.concatenate(
                [walls.distance[near] - self.margin, reach + sines, reach - sines]
            )
            held = np.flatnonzero(pressed[near])
            # From well beyond a wall, the nearest point lies on it.
            beyond = -10 * np.abs(room / size)[held].max(initial=0) * rows[held].sum(axis=0)
            if (back := _shortest(rows, -room / size - rows @ beyond)) is not None:
                return weight * (beyond + back)
        return None


def _linearized(
    clearances: Clearances, box: Box, sines: Vector
) -> tuple[Float[Array, " walls"], Float[Array, "walls n"]]:
    def listed(sines: Float[Array, " n"]) -> tuple[Array, Array]:
        gaps = jnp.asarray(clearances(box.parameters(sines))).ravel()
        if jnp.iscomplexobj(gaps) or not gaps.size:
            raise TypeError("`clearances` must return one or more real numbers.")
        return (gaps.astype(sines.dtype),) * 2

    return jax.jacfwd(listed, has_aux=True)(sines)[::-1]


def _unit_rows(rows: Float[np.ndarray, "m n"]) -> tuple[np.ndarray, Float[np.ndarray, " m"]]:
    size = np.maximum(np.linalg.norm(rows, axis=1), np.finfo(float).tiny)
    return rows / size[:, None], size


def _shortest(rows: Float[np.ndarray, "m n"], least: Float[np.ndarray, " m"]) -> Vector | None:
    """The shortest x with rows · x ≥ least, by Lawson and Hanson's least-distance programming."""
    from scipy.optimize import nnls

    if not (np.isfinite(rows).all() and np.isfinite(least).all()):
        return None
    if (scale := least.max()) <= 0:
        return np.zeros(rows.shape[1])
    matrix, last = np.vstack([rows.T, least / scale]), np.eye(rows.shape[1] + 1)[-1]
    miss = matrix @ nnls(matrix, last, maxiter=10 * len(rows))[0] - last
    return -scale * miss[:-1] / miss[-1] if -miss[-1] > 1e-14 else None
