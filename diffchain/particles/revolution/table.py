"""A body's T-matrix over a box of sizes and permittivities, from the elements on a grid.

The box's axes are the logarithm of k times one length, those of the others over that length, and
ε. Each is a segment of the complex plane. The table holds a little way off it too, as it must for
a complex frequency. An axis along which nothing varies has one node.

A table may hold cylinders on a substrate. A gap under them is then a third length.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain._base.jit import exact
from diffchain.batch import solve_each
from diffchain.particles.revolution import fraction
from diffchain.particles.revolution.reactance import Blocks, balanced, reactance, transition
from diffchain.particles.revolution.shapes import Mesh, Shape
from diffchain.particles.revolution.upright import Ground, upright_transition

Both = Complex[JaxOrNumPy, "... 2 orders waves waves"]  # T′ on the two meshes.

# The largest error at the checks, over the largest entry. A narrow resonance between them can be
# 20 times worse, which is still far below a mesh's error. The tail overstates both.
_TOLERANCE, _LARGEST_TAIL = 1e-7, 1e-5
MOST_SOLVES, _MOST_NODES, _CHECKS = 1500, 65, 3
# So many wavelengths of a range show which permittivities a material takes there.
SAMPLES = 33
# A segment is so many times as long as its points lie off it, and a little longer than they reach.
_DEPTH, _MARGIN = 2.0, 1.001
# A loss up to this share of ε is reached from real nodes, at which no false loss can arise.
_FAINT = 1e-3
# A segment shorter than the first is a point, and no other is shorter than the second.
_POINT, _SHORTEST = 1e-12, 1e-5


class Box(NamedTuple):
    """The segments centre ± half of each axis. `reference` is the length that k multiplies."""

    reference: int
    centre: tuple[complex, ...]
    half: tuple[complex, ...]

    @classmethod
    def around(cls, sizes: Sequence[ArrayLike], permittivities: ArrayLike) -> "Box":
        """The box with the fewest axes that holds these lengths, times k, and these ε."""
        lengths = np.column_stack([x.ravel() + np.float64(0) for x in np.broadcast_arrays(*sizes)])
        of_eps = _segment(np.ravel(permittivities) + np.float64(0))

        def about(reference: int) -> "Box":
            segments = [*map(_real_segment, _logarithms(reference, lengths).T), of_eps]
            return cls(reference, *zip(*segments, strict=True))

        def cost(box: "Box") -> tuple[int, float]:
            return sum(map(bool, box.half)), math.prod(abs(half) or 1 for half in box.half)

        return min(map(about, range(lengths.shape[1])), key=cost)

    @property
    def lossless(self) -> bool:
        """Whether ε is real on the nodes."""
        return not (self.centre[-1].imag or self.half[-1].imag)

    def bodies(
        self, places: Float[np.ndarray, "points axes"]
    ) -> tuple[Float[np.ndarray, "points lengths"], Inexact[np.ndarray, " points"]]:
        """The lengths and ε at these places, each from −1 to 1."""
        coordinates = np.array(self.centre)[None] + np.array(self.half)[None] * places
        logs, eps = coordinates[:, :-1].real, coordinates[:, -1]
        others = np.arange(logs.shape[1]) != self.reference
        return np.exp(logs + others * logs[:, [self.reference]]), eps.real if self.lossless else eps


def _logarithms(
    reference: int, lengths: Inexact[JaxOrNumPy, "... lengths"]
) -> Inexact[JaxOrNumPy, "... lengths"]:
    xp, others = array_module(lengths), np.arange(lengths.shape[-1]) != reference
    return xp.log(lengths / xp.where(others, lengths[..., reference, None], 1))


def _real_segment(points: Inexact[np.ndarray, " points"]) -> tuple[complex, complex]:
    """The centre and the half length of a real segment for these points."""
    centre = (points.real.min() + points.real.max()) / 2
    half = max(np.ptp(points.real) / 2, _DEPTH * abs(points.imag).max()) / max(1, abs(centre))
    half = _MARGIN * max(half, _SHORTEST) * max(1, abs(centre)) * (half > _POINT)
    return complex(centre), complex(half)


def _segment(points: Inexact[np.ndarray, " points"]) -> tuple[complex, complex]:
    """A segment for these permittivities, which is real if they lie near enough to that axis."""
    if abs(points.imag).max() <= max(_FAINT * abs(points).min(), np.ptp(points.real) / 4):
        return _real_segment(points)
    mean = points.mean()
    way = np.exp(0.5j * np.angle(((points - mean) ** 2).sum()))
    centre, half = _real_segment((points - mean) / (way * abs(mean)))
    return complex(mean + way * abs(mean) * centre), complex(way * abs(mean) * half)


def _growth(
    lengths: Inexact[JaxOrNumPy, "... lengths"], waves: int, ground: Ground | None
) -> Inexact[JaxOrNumPy, "..."]:
    """The factor size^(l + l′ + 1) by which each entry of a small body grows."""
    xp, degree = array_module(lengths), np.arange(waves) // 2 + 1
    lengths = lengths if ground is None else lengths[..., :2]
    size = xp.log(lengths[..., 0] * lengths[..., -2] + lengths[..., -1] ** 2 / 4) / 2
    return xp.exp(size[..., None, None, None, None] * (degree[:, None] + degree + 1))


class Table(eqx.Module):
    """The T′ of each order on both meshes, as Chebyshev series for a numerator and a denominator.

    Attributes:
        error: The largest error at the places where it was checked, over the largest entry.
        tail: The weight of the highest terms. At 0 the table is rougher, by about its own error.
        solves: How often the elements were solved for it.
        ground: The substrate, if the bodies are cylinders that stand on one.
    """

    numerators: Complex[JaxOrNumPy, "terms 2 orders waves waves"]
    denominators: Complex[JaxOrNumPy, "terms 2 orders"]
    centre: Complex[JaxOrNumPy, " axes"]
    half: Complex[JaxOrNumPy, " axes"]
    error: Float[JaxOrNumPy, ""]
    tail: Float[JaxOrNumPy, ""]
    solves: Float[JaxOrNumPy, ""]
    counts: tuple[int, ...] = eqx.field(static=True)
    reference: int = eqx.field(static=True)
    lossless: bool = eqx.field(static=True)
    ground: Ground | None = eqx.field(static=True, default=None)

    def __call__(
        self, lengths: Inexact[Array, " lengths"], eps: Inexact[Array, ""]
    ) -> tuple[Complex[Array, "2 orders waves waves"], Float[Array, ""]]:
        """T′ on both meshes, and the estimated error of the fit, which is infinite off the box."""
        with jax.numpy_rank_promotion("allow"):
            both, misfit = self._fitted(lengths, eps)
            if self.lossless and not jnp.iscomplexobj(lengths):
                # What restores the balance without loss also takes the false part out of a loss.
                plain = self._fitted(lengths, eps.real)[0][0] if jnp.iscomplexobj(eps) else both[0]
                both = both.at[0].add(balanced(plain) - plain)
        return both, misfit

    def _fitted(self, lengths: Array, eps: Array) -> tuple[Array, Array]:
        offset = jnp.append(_logarithms(self.reference, lengths), eps) - self.centre
        varies = np.array(self.counts) > 1
        place = offset / jnp.where(varies, self.half, 1)
        slack = 1e3 * jnp.finfo(place.dtype).eps * (1 + jnp.abs(self.centre))
        reach = jnp.where(varies, 1, 0) + slack / jnp.where(varies, jnp.abs(self.half), 1)
        outside = (jnp.maximum(abs(place.real), abs(place.imag)) > reach).any()
        each = map(_chebyshev, jnp.where(outside, 0, place), self.counts)
        terms = functools.reduce(jnp.kron, each)
        tail = fraction.tails(self.counts).any(axis=0)
        weights = jnp.stack([jnp.where(tail, self.tail, 1) * terms, tail * terms])
        below = jnp.tensordot(terms, self.denominators, 1)[..., None, None]
        both, added = jnp.tensordot(weights, self.numerators, 1) * (
            _growth(lengths, self.numerators.shape[-1], self.ground) / below
        )
        misfit = jax.lax.stop_gradient(abs(added[0]).max())
        return both, jnp.where(outside, jnp.inf, misfit)

    @property
    def box(self) -> Box:
        return Box(self.reference, tuple(self.centre.tolist()), tuple(self.half.tolist()))

    @property
    def rougher(self) -> "Table":
        return dataclasses.replace(self, tail=0 * self.tail)


def _chebyshev(x: Complex[Array, ""], count: int) -> Complex[Array, " count"]:
    """T₀ … T_(count − 1), by doubling: T_(n + k) = 2·T_n·T_k − T_(n − k)."""
    values = jnp.stack([jnp.ones_like(x), x])
    while len(values) < count:
        values = jnp.concatenate([values, 2 * values[-1] * values[1:] - values[-2::-1]])
    return values[:count]


@functools.lru_cache(maxsize=8)
def tabulate(shape: Shape | Ground, mesh: Mesh, lmax: int, box: Box) -> Table | None:
    """The table of a box, or None if it would take more than `MOST_SOLVES`.

    The axis with the largest tail gets twice the nodes, until the table passes its check. With
    a `Ground` for the shape, it is that of standing cylinders, and takes a mesh of `upright`.
    """
    ground = shape if isinstance(shape, Ground) else None
    # As an array, the index of another substrate needs no new program.
    solver, first = (_solve_upright, np.array(ground[0])) if ground else (_solve, shape)
    solved: dict[bytes, Both] = {}

    def elements(places: Float[np.ndarray, "points axes"]) -> Both:
        keys = [(place.round(12) + 0).tobytes() for place in places]
        if new := [row for row, key in enumerate(keys) if key not in solved]:
            given = (first, mesh, lmax), box.bodies(places[new])
            solved.update(zip((keys[row] for row in new), solve_each(solver, *given), strict=True))
        return np.stack([solved[key] for key in keys])

    varies = np.array(box.half) != 0
    counts = np.where(varies, 3, 1)
    # The plastic number's powers lie on no grid.
    checks = np.outer(np.arange(1, _CHECKS + 1), 1.3247179572 ** -np.arange(1.0, len(counts) + 1))
    checks = np.cos(math.pi * (checks % 1)) * varies
    while math.prod(counts) <= MOST_SOLVES and counts.max() <= _MOST_NODES:
        table, misfits = _fit(box, tuple(counts.tolist()), elements, ground)
        if not np.isfinite(misfits).all():
            break
        if misfits.max() <= _LARGEST_TAIL:
            error = _checked(table, box.bodies(checks), elements(checks))
            if error <= _TOLERANCE:
                solves = np.array(float(len(solved)))
                return dataclasses.replace(table, error=np.array(error), solves=solves)
        if not varies.any():
            break
        counts[misfits.argmax()] += counts[misfits.argmax()] - 1
    return None


@exact
def _solve(
    shape: Shape, mesh: Mesh, lmax: int, body: tuple[Float[Array, " lengths"], Inexact[Array, ""]]
) -> Both:
    return transition(reactance(shape, mesh, lmax, *body))


@exact
def _solve_upright(
    index: Float[Array, ""],
    mesh: Mesh,
    lmax: int,
    body: tuple[Float[Array, " lengths"], Inexact[Array, ""]],
) -> Both:
    lengths, eps = body
    return upright_transition(mesh, lmax, jnp.pad(lengths, (0, 3 - len(lengths))), eps, index)


def _fit(
    box: Box,
    counts: tuple[int, ...],
    elements: Callable[[np.ndarray], Both],
    ground: Ground | None,
) -> tuple[Table, Float[np.ndarray, " axes"]]:
    """The table on this grid, and the size of each axis's tail."""
    places, fitter = fraction.grid(counts), fraction.Fitter(counts)
    data = np.nan_to_num(values := elements(places))
    data /= _growth(box.bodies(places)[0], data.shape[-1], ground)
    # Each entry counts beside the response of its own two degrees.
    own = abs(np.diagonal(data, axis1=-2, axis2=-1)).max(axis=(1, 2)).reshape(len(data), -1, 2)
    own = np.sqrt(np.median(own.max(axis=2), axis=0)).repeat(2)
    rows, columns = np.triu_indices(len(own))
    scaled = data[..., rows, columns] / np.maximum(own[rows] * own[columns], 1e-300)
    below, misfits = np.ones(data.shape[:3], complex), np.zeros(len(counts))
    for mesh, order in np.ndindex(data.shape[1:3]):
        below[:, mesh, order] = found = fitter.denominator(scaled[:, mesh, order])
        if mesh == 0:
            misfits = np.maximum(misfits, fitter.misfits(scaled[:, mesh, order], found))
    top, bottom = (
        np.tensordot(fitter.coefficients, x, 1) for x in (below[..., None, None] * data, below)
    )
    centre, half, zero, one = map(np.array, (box.centre, box.half, 0.0, 1.0))
    form = counts, box.reference, box.lossless, ground
    table = Table(top, bottom, centre, half, zero, one, zero, *form)
    return table, np.where(np.isfinite(values).all(), misfits, np.nan)


def _checked(table: Table, bodies: tuple[np.ndarray, np.ndarray], solved: Both) -> float:
    """The table's largest error on these bodies, as a fraction of each one's largest entry."""
    fitted = np.asarray(solve_each(_evaluate, (table,), bodies))
    missed, size = (abs(x).max(axis=(1, 2, 3)) for x in (fitted - solved[:, 0], solved[:, 0]))
    return float((missed / np.where(size > 0, size, 1)).max())


@exact
def _evaluate(table: Table, body: tuple[Array, Array]) -> Blocks:
    return table(*body)[0][0]
