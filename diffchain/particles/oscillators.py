"""The fit of a permittivity by oscillators that are each passive, in NumPy.

The poles are added one at a time and moved by variable projection (Golub and Pereyra), with the
strengths from non-negative least squares. So no two terms cancel, which keeps the continuation
to complex frequencies tame.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy

Values = Inexact[JaxOrNumPy, "..."]
Vector = Float[np.ndarray, " _"]
# The logarithms of each pole's centre and damping.
Places = Float[np.ndarray, "poles 2"]

# A loss tangent below this counts as this in a relative error. It allows a Q of a million.
LOSS_FLOOR = 1e-6
# Beside a band edge the loss falls faster than any pole's tail. A fit that is off by more than
# this has given up on it, and is tried again with these floors, lest ε be spoilt as well.
_HOPELESS = 0.7
_RAISED_FLOORS = 1e-4, 1e-2
# Within the tolerances, a further pole must divide the errors by this.
_WORTHWHILE = 3.0
# Outside them, a fit with fewer poles is preferred unless its errors are larger by this factor.
_SIMPLER = 1.15
# A fit this close is exact, and so is an ε this small: it keeps relative errors finite.
_ROUNDING = 1e-9
# The least squares take only so many, for speed. The errors are judged on all.
_FITTED_POINTS = 300
# How far from the range a pole may go, as ratios. The lowest centre is a Drude term to 1e-10.
_CENTRES = 1e-5, 1e3
_DAMPINGS = 1e-12, 1e3


class Oscillators(NamedTuple):
    """The numbers of `PoleModel`'s formula."""

    background: Float[ArrayLike, ""]
    centre: Float[JaxOrNumPy, " poles"]
    damping: Float[JaxOrNumPy, " poles"]
    strength: Float[JaxOrNumPy, "poles 2"]


def shapes(frequency: Values, centre: Values, damping: Values) -> tuple[Values, Values]:
    """The two passive terms of a pole. Their imaginary parts are γν and γν³, over |D|²."""
    spring = centre**2 - 1j * damping * frequency
    lorentz = 1 / (spring - frequency**2)
    return lorentz, spring * lorentz


def evaluate(model: Oscillators, frequency: Values) -> Values:
    """The model's permittivity at these frequencies, in NumPy or in JAX."""
    each = (None,) * frequency.ndim
    first, second = shapes(frequency[..., None], model.centre[each], model.damping[each])
    terms = model.strength[:, 0][each] * first + model.strength[:, 1][each] * second
    return model.background + terms.sum(-1)


class Data(NamedTuple):
    """What a fit is given: ε at rising frequencies, the rows' spacing there, and tolerances."""

    frequency: Vector
    permittivity: Complex[np.ndarray, " n"]
    resolution: Vector
    tolerances: tuple[float, float]
    floor: float = LOSS_FLOOR

    @property
    def scales(self) -> tuple[Vector, Vector]:
        """The sizes that the errors of ε and of Im ε are divided by."""
        size = np.maximum(np.abs(self.permittivity), _ROUNDING)
        return size, np.maximum(self.permittivity.imag, self.floor * size)

    def errors(self, model: Oscillators) -> Float[np.ndarray, "2 n"]:
        miss = evaluate(model, self.frequency) - self.permittivity
        return np.abs([miss, miss.imag]) / self.scales

    def excess(self, model: Oscillators) -> Float[np.ndarray, "2 n"]:
        return self.errors(model) / np.array(self.tolerances)[:, None]


def fit_oscillators(data: Data, max_poles: int) -> Oscillators:
    """Fit the fewest poles that meet the tolerances, and more while each cuts the error well.

    If no fit meets the tolerances, the result is the nearest one.
    """
    model = _fit(data, max_poles)
    for floor in _RAISED_FLOORS:
        if data.errors(model)[1].max() < max(_HOPELESS, data.tolerances[1]):
            break
        data = data._replace(floor=floor)
        model = _fit(data, max_poles)
    return model


def _fit(data: Data, max_poles: int) -> Oscillators:
    models: list[Oscillators] = []
    scores: list[float] = []
    for model in _LeastSquares(data).fits(max_poles):
        score = data.excess(model).max()
        if scores and scores[-1] <= 1 and score * _WORTHWHILE > scores[-1]:
            break
        models.append(model)
        scores.append(score)
        if score <= 1 and data.errors(model).max() < _ROUNDING:
            break
    if scores[-1] <= 1:
        return models[-1]
    return models[np.flatnonzero(scores <= _SIMPLER * np.min(scores))[0]]


class _LeastSquares:
    """The weighted least squares, on some of the data's points."""

    def __init__(self, data: Data) -> None:
        kept = np.unique(np.linspace(0, len(data.frequency) - 1, _FITTED_POINTS).round())
        columns = (column[kept.astype(int)] for column in data[:3])
        self.data = data = data._replace(**dict(zip(data._fields, columns, strict=False)))
        self.low, self.high = data.frequency[[0, -1]]
        self.lossless = not data.permittivity.imag.any()
        whole, loss = (1 / (t * s) for t, s in zip(data.tolerances, data.scales, strict=True))
        self.weights = np.concatenate([whole, np.maximum(whole, loss)])[:, None]
        self.target = self._rows(data.permittivity[:, None])[:, 0]

    def fits(self, max_poles: int) -> Iterator[Oscillators]:
        """Yield the best model with no pole, then with one, two and so on."""
        places = np.zeros((0, 2))
        yield self._levelled(places)
        for _ in range(max_poles):
            trials = [self._moved(np.vstack([places, new]), 6) for new in self._additions(places)]
            if not trials:
                return
            places = self._moved(min(trials, key=lambda trial: trial[1])[0], 30)[0]
            places = places[self._solve(places)[1][1:].reshape(2, -1).any(0)]
            yield self._levelled(places)

    def _rows(self, values: Complex[np.ndarray, "n k"]) -> Float[np.ndarray, "rows k"]:
        return np.concatenate([values.real, values.imag]) * self.weights

    def _poles(self, places: Places) -> tuple[Vector, Vector]:
        """The centre and the damping of each pole, from their logarithms.

        A pole near the range gets so much damping that it cannot hide between two rows.
        """
        centre, damping = np.exp(places).T
        outside = np.maximum(np.maximum(self.low - centre, centre - self.high), 0)
        least = np.interp(centre, self.data.frequency, self.data.resolution) - outside
        return centre, (damping + 2 * np.maximum(least, 0)) * (not self.lossless)

    def _matrix(self, places: Places) -> Float[np.ndarray, "rows terms"]:
        """The weighted columns of the fit: the background, the poles' first terms, their second."""
        frequency = self.data.frequency[:, None]
        first, second = shapes(frequency, *self._poles(places))
        return self._rows(np.hstack([np.ones_like(frequency), first, second * (not self.lossless)]))

    def _solve(self, places: Places) -> tuple[Float[np.ndarray, "rows terms"], Vector]:
        matrix = self._matrix(places)
        return matrix, _non_negative(matrix, self.target)

    def _bounds(self, places: Places) -> tuple[Vector, Vector]:
        ends = np.array([self.low, self.high])
        limits = np.multiply([_CENTRES, _DAMPINGS], ends)
        lower, upper = (np.tile(limit, (len(places), 1)) for limit in limits.T)
        if self.lossless:  # An undamped pole stays on its side of the range.
            below = places[:, 0] < np.log(self.low)
            upper[below, 0] = self.low / (1 + self.data.resolution[0] / self.low)
            lower[~below, 0] = self.high + self.data.resolution[-1]
        return np.log(lower).ravel(), np.log(upper).ravel()

    def _additions(self, places: Places) -> Iterator[Float[np.ndarray, " 2"]]:
        """The most promising new pole below the range, in it, and above it."""
        matrix, strengths = self._solve(places)
        residual = self.target - matrix @ strengths
        basis = np.linalg.qr(matrix[:, strengths > 0])[0]
        span = np.log(self.high / self.low)
        away = np.exp(np.geomspace(min(span / 8, 0.5), 4, 8))
        inside = np.geomspace(self.low, self.high, 0 if self.lossless else 16)
        widths = [1e-6] if self.lossless else [1e-6, 1e-3, min(span, 1) / 8, min(span, 1) / 2, 2]
        for centres in (self.low / away, inside, self.high * away):
            grid = np.log([(c, w * max(c, self.low)) for c in centres for w in widths])
            if not grid.size:
                continue
            columns = self._matrix(grid)[:, 1:]
            size = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
            gain = residual @ columns / np.where(size > 0, size, np.inf)
            if gain.max() > 0:
                yield grid[gain.argmax() % len(grid)]

    def _moved(self, places: Places, steps: int) -> tuple[Places, float]:
        """Improve the poles for at most `steps` evaluations; return them and the cost there."""
        from scipy.optimize import least_squares

        solved: dict[bytes, tuple[Float[np.ndarray, "rows terms"], Vector]] = {}

        def residual(flat: Vector) -> Vector:
            matrix, strengths = solved[flat.tobytes()] = self._solve(flat.reshape(-1, 2))
            return matrix @ strengths - self.target

        def jacobian(flat: Vector) -> Float[np.ndarray, "rows n"]:
            # Kaufman's. A column depends on one pole, so two differences give all slopes.
            matrix, strengths = solved[flat.tobytes()]
            step, rows = 1e-7, len(matrix)
            changes = [self._matrix(flat.reshape(-1, 2) + d) - matrix for d in step * np.eye(2)]
            parts = [(c * strengths)[:, 1:].reshape(rows, 2, -1).sum(1) / step for c in changes]
            slopes = np.stack(parts, -1).reshape(rows, -1)
            basis = np.linalg.qr(matrix[:, strengths > 0])[0]
            return slopes - basis @ (basis.T @ slopes)

        bounds = self._bounds(places)
        start = np.clip(places.ravel(), *bounds)
        with np.errstate(all="ignore"):  # A pole without strength makes the Jacobian singular.
            found = least_squares(
                residual, start, jacobian, bounds, ftol=1e-3, gtol=None, max_nfev=steps
            )
        return found.x.reshape(-1, 2), found.cost

    def _levelled(self, places: Places) -> Oscillators:
        """The model with these poles whose largest error is least, by Lawson's reweighting."""
        matrix, weights, tried = self._matrix(places), np.ones(len(self.target)), []
        for _ in range(8):
            root = np.sqrt(weights)
            strengths = _non_negative(matrix * root[:, None], self.target * root)
            model = Oscillators(strengths[0], *self._poles(places), strengths[1:].reshape(2, -1).T)
            excess = self.data.excess(model)
            tried.append((excess.max(), model))
            weights = weights * (np.concatenate([excess[0], excess.max(0)]) + _ROUNDING)
            weights /= weights.max()
        return min(tried, key=lambda entry: entry[0])[1]


def _non_negative(matrix: Float[np.ndarray, "rows terms"], target: Vector) -> Vector:
    from scipy.optimize import lsq_linear, nnls

    size = np.linalg.norm(matrix, axis=0)
    used = size > 0
    square: Any = np.linalg.qr(np.column_stack([matrix[:, used] / size[used], target]), mode="r")
    system = square[:, :-1], square[:, -1]
    strengths = np.zeros(len(size))
    try:
        strengths[used] = nnls(*system)[0] / size[used]
    except (RuntimeError, np.linalg.LinAlgError):  # Nearly equal columns can make it cycle.
        strengths[used] = np.maximum(lsq_linear(*system, (0, np.inf), "bvls").x, 0) / size[used]
    return strengths
