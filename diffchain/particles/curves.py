"""One optical constant against the vacuum wavelength: a table, or a dispersion formula."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# Rows at one wavelength that differ by less than this fraction are the same measurement, rounded.
REPEAT_TOLERANCE = 1e-3

# How many coefficients leave no term incomplete, for each formula of refractiveindex.info.
_PAIRS = tuple(range(3, 18, 2))
_COUNTS = {
    1: _PAIRS,
    2: _PAIRS,
    3: _PAIRS,
    4: (5, 9, 11, 13, 15, 17),
    5: _PAIRS,
    6: _PAIRS,
    7: (3, 4, 5, 6),
    8: (4,),
    9: (6,),
}


class SampledCurve(eqx.Module):
    """Tabulated values in any order, joined by cubics that never overshoot them, or by lines."""

    knots_nm: Float[Array, "knots"]
    powers: Float[Array, "4 knots"]
    disputed: Bool[Array, "knots"]
    range_nm: Float[Array, "2"]

    def __init__(
        self,
        wavelength_nm: Float[np.ndarray, " rows"],
        values: Float[np.ndarray, " rows"],
        *,
        cubic: bool,
    ) -> None:
        order = np.argsort(wavelength_nm, kind="stable")
        values = values[order]
        knots, starts, counts = np.unique(
            wavelength_nm[order], return_index=True, return_counts=True
        )
        spread = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
        values = np.add.reduceat(values, starts) / counts
        disputed = spread > REPEAT_TOLERANCE * np.abs(values)
        powers = _pieces(knots, values, cubic=False)
        if cubic:  # Each run of sound rows is joined alone, so no slope rests on a disputed one.
            edges = np.flatnonzero(np.diff(disputed, prepend=True, append=True))
            for start, stop in edges.reshape(-1, 2):
                if stop - start > 2:
                    powers[:, start:stop] = _pieces(knots[start:stop], values[start:stop], cubic)
        if not np.isfinite(powers).all():
            raise ValueError("the table's numbers are too large or too small to be physical.")
        # Repeating the last row up to a power of four lets materials share compiled code.
        rows = np.minimum(np.arange(4 ** ((len(knots).bit_length() + 1) // 2)), len(knots) - 1)
        self.knots_nm, self.powers = jnp.asarray(knots[rows]), jnp.asarray(powers[:, rows])
        self.disputed = jnp.asarray(disputed[rows])
        self.range_nm = jnp.asarray(knots[[0, -1]])

    def __call__(self, wavelength_nm: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        piece = self._search(wavelength_nm)
        offset = wavelength_nm - self.knots_nm[piece]
        value, slope, second, third = self.powers[:, piece]
        return value + offset * (slope + offset * (second + offset * third))

    def is_disputed(
        self, below: Float[Array, "*shape"], above: Float[Array, "*shape"]
    ) -> Bool[Array, "*shape"]:
        """Whether a wavelength between `below` and `above` depends on rows that contradict."""
        left = self._search(above)
        right = jnp.minimum(left + (self.knots_nm[left] < below), len(self.knots_nm) - 1)
        return self.disputed[left] | self.disputed[right]

    def _search(self, wavelength_nm: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The last knot at or below each wavelength."""
        return jnp.maximum(jnp.searchsorted(self.knots_nm, wavelength_nm, side="right") - 1, 0)


def _pieces(
    knots: Float[np.ndarray, " rows"], values: Float[np.ndarray, " rows"], cubic: bool
) -> Float[np.ndarray, "4 rows"]:
    """The Taylor coefficients of the piece that starts at each knot (Fritsch and Butland, 1984)."""
    powers = np.zeros((4, len(knots)))
    powers[0] = values
    if len(knots) == 1:
        return powers
    with np.errstate(all="ignore"):
        step = np.diff(knots)
        secant = np.diff(values) / step
        if not cubic:
            powers[1] = np.append(secant, secant[-1])
            return powers
        before, after = 2 * step[1:] + step[:-1], step[1:] + 2 * step[:-1]
        harmonic = (before + after) / (before / secant[:-1] + after / secant[1:])
        powers[1, 1:-1] = np.where(secant[:-1] * secant[1:] > 0, harmonic, 0)
        for end, inner in ((0, 1), (-1, -2)):
            slope = secant[end] + (secant[end] - secant[inner]) / (1 + step[inner] / step[end])
            powers[1, end] = np.median([0, slope, 3 * secant[end]])
        left, right = powers[1, :-1], powers[1, 1:]
        powers[2, :-1] = (3 * secant - 2 * left - right) / step
        powers[3, :-1] = (left + right - 2 * secant) / step**2
    return powers


class Formula(eqx.Module):
    """The index n by formula 1 to 9 of refractiveindex.info, with coefficients for micrometres."""

    number: int = eqx.field(static=True)
    coefficients: Float[Array, "17"]
    range_nm: Float[Array, "2"]

    def __init__(
        self, number: int, coefficients: Sequence[float], range_nm: Float[np.ndarray, " 2"]
    ) -> None:
        if number not in _COUNTS:
            raise ValueError(f"there is no formula {number}. The formulas are 1 to 9.")
        if (count := len(coefficients)) not in _COUNTS[number]:
            amount = "too many" if count > max(_COUNTS[number]) else "too few"
            raise ValueError(
                f"formula {number} has {amount} coefficients: {count}, where it takes "
                f"{' or '.join(map(str, _COUNTS[number]))}. Complete or remove the last term."
            )
        self.number = number
        self.coefficients = jnp.asarray(np.pad(np.array(coefficients, float), (0, 17 - count)))
        self.range_nm = jnp.asarray(range_nm)

    def __call__(self, wavelength_nm: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.vectorize(self._at)(wavelength_nm / 1000)

    def _at(self, x: Float[Array, ""]) -> Float[Array, ""]:
        c = self.coefficients
        strength, shape = c[1::2], c[2::2]
        match self.number:
            case 1:
                return jnp.sqrt(1 + c[0] + _fractions(strength, x**2, x**2 - shape**2))
            case 2:
                return jnp.sqrt(1 + c[0] + _fractions(strength, x**2, x**2 - shape))
            case 3:
                return jnp.sqrt(c[0] + jnp.sum(strength * x**shape))
            case 4:
                poles = _fractions(c[1:9:4], x ** c[2:9:4], x**2 - c[3:9:4] ** c[4:9:4])
                return jnp.sqrt(c[0] + poles + jnp.sum(strength[4:] * x ** shape[4:]))
            case 5:
                return c[0] + jnp.sum(strength * x**shape)
            case 6:
                return 1 + c[0] + _fractions(strength, x**2, shape * x**2 - 1)
            case 7:
                pole = 1 / (x**2 - 0.028)
                return c[0] + pole * (c[1] + c[2] * pole) + c[3] * x**2 + c[4] * x**4 + c[5] * x**6
            case 8:
                refraction = c[0] + _fractions(c[1], x**2, x**2 - c[2]) + c[3] * x**2
                return jnp.sqrt((1 + 2 * refraction) / (1 - refraction))
            case _:
                line = _fractions(c[3], x - c[4], (x - c[4]) ** 2 + c[5])
                return jnp.sqrt(c[0] + _fractions(c[1], jnp.ones_like(x), x**2 - c[2]) + line)


def _fractions(
    strength: Float[Array, "..."], numerator: Float[Array, "..."], denominator: Float[Array, "..."]
) -> Float[Array, ""]:
    """The sum of strength · numerator / denominator over the terms that have a strength.

    Files fill an unused term with zeros, which in formula 4 would read 0/0 at exactly 1 µm.
    """
    return jnp.sum(strength * numerator / jnp.where(strength == 0, 1, denominator))
