"""T-matrices at a list of wavelengths, joined smoothly and without false absorption."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from diffchain._base.jit import jit, jit_static
from diffchain.particles import multipoles
from diffchain.particles.multipoles import SYMMETRIES, Symmetry
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.particles.tensor import has_gain, relative_gain

# The rows that one interval rests on: five for the slope at each end.
_WINDOW = 6
# Enough to restore a singular value of the scattering matrix from 0.5 to 1.
_BALANCING_STEPS = 8


class Interpolant(eqx.Module):
    """Cubics between the rows, whose slopes are those of the quartic through five of them.

    Args:
        wavelength_nm: Distinct wavelengths, in any order.
        host_index: The host's index at each.
        matrices: The T-matrix at each, with the rows of `TMatrix`.
        tolerance: For the symmetry and for losslessness, as in `multipoles.rounding`.

    Attributes:
        weights: For each interval, what each row of its window adds to the value at either end, and
            to the slope at either end times the interval's length.
        slope_error: How far those slopes move when only four rows give them, over the top entry.
        gain: The largest `relative_gain` and its wavelength, if some row has gain.
        passive: Whether no row is far from passive, so that its power can be balanced.
        coarsest: The largest estimated error, and the two wavelengths that it lies between.
    """

    knots_nm: Float[Array, "rows"]
    host_index: Float[Array, "rows"]
    coefficients: Complex[Array, "rows ..."]
    weights: Float[Array, "intervals 4 window"]
    slope_error: Float[Array, "intervals 2"]
    lmax: int = eqx.field(static=True)
    symmetry: Symmetry = eqx.field(static=True)
    lossless: bool = eqx.field(static=True)
    gain: tuple[float, float] | None = eqx.field(static=True)
    passive: bool = eqx.field(static=True)
    range_nm: tuple[float, float] = eqx.field(static=True)
    coarsest: tuple[float, float, float] = eqx.field(static=True)

    def __init__(
        self,
        wavelength_nm: Float[np.ndarray, " rows"],
        host_index: Float[np.ndarray, " rows"],
        matrices: Complex[np.ndarray, "rows n n"],
        tolerance: float,
    ) -> None:
        self.lmax = lmax = int(np.sqrt(matrices.shape[-1] / 2 + 1)) - 1
        parts = np.array_split(matrices, min(len(matrices), 1 + matrices.size // 2**18))
        with np.errstate(all="ignore"):
            found = (multipoles.symmetry_of(part, lmax, tolerance) for part in parts)
            self.symmetry = max(found, key=SYMMETRIES.index)
            self.lossless = all(multipoles.is_unitary(part, lmax, tolerance) for part in parts)
            self.gain = None
            if not self.lossless and any(has_gain(x / RADIATION_DAMPING) for x in parts):
                gains = np.concatenate([relative_gain(x / RADIATION_DAMPING) for x in parts])
                self.gain = float(gains.max()), float(wavelength_nm[gains.argmax()])
            self.passive = not (
                self.gain and any(has_gain(x / RADIATION_DAMPING, 0.5) for x in parts)
            )
            order = np.argsort(wavelength_nm)
            knots, rows = (
                wavelength_nm[order],
                multipoles.pack(matrices, lmax, self.symmetry)[order],
            )
            weights, slope_error = _pieces(knots, rows.reshape(len(rows), -1))
        worst = int(slope_error.sum(1).argmax())
        ends = knots[worst], knots[min(worst + 1, len(knots) - 1)]
        self.coarsest = float(slope_error[worst].sum() / 8), float(ends[0]), float(ends[1])
        self.range_nm = float(knots[0]), float(knots[-1])
        self.knots_nm, self.host_index, self.coefficients, self.weights, self.slope_error = map(
            jnp.asarray, (knots, host_index[order], rows, weights, slope_error)
        )

    def is_lossless(self, lmax: int) -> bool:
        """Whether the particle conserves power without the degrees above `lmax`."""
        return self.lossless and (lmax == self.lmax or self.symmetry == "spherical")


def _pieces(
    knots: Float[np.ndarray, " rows"], values: Complex[np.ndarray, "rows entries"]
) -> tuple[Float[np.ndarray, "intervals 4 window"], Float[np.ndarray, "intervals 2"]]:
    """The `weights` and the `slope_error` of an `Interpolant`."""
    count, left = len(knots), np.arange(len(knots) - 1)
    if count == 1:
        return np.eye(4, 1)[None], np.zeros((1, 2))
    width, fine = min(_WINDOW, count), min(_WINDOW - 1, count)
    window = np.clip(left - 2, 0, count - width)[:, None] + np.arange(width)
    places = (knots[window] - knots[left, None]) / np.diff(knots)[:, None]

    def slope(node: np.ndarray, first: np.ndarray, size: int) -> np.ndarray:
        first = np.clip(first, 0, count - size)[:, None]
        used = (window >= first) & (window < first + size)
        return _slope_weights(places, used, window == node[:, None]) * (size > 1)

    ends = left, left + 1
    slopes = np.stack([slope(end, end - 2, fine) for end in ends], 1)
    rougher = np.stack([slope(end, left - (fine == 5), fine - 1) for end in ends], 1)
    largest = np.maximum(abs(values).max(1), np.finfo(float).tiny)
    slope_error = [
        abs(change @ values[rows[0] : rows[-1] + 1]).max(1) / largest[i : i + 2].max()
        for i, (change, rows) in enumerate(zip(slopes - rougher, window, strict=True))
    ]
    at_ends = np.stack([window == end[:, None] for end in ends], 1)
    return np.concatenate([at_ends, slopes], 1), np.array(slope_error)


def _slope_weights(places: np.ndarray, used: np.ndarray, node: np.ndarray) -> np.ndarray:
    """The weight of each `used` place in their polynomial's slope at the `node`, row by row."""
    others = used[:, None] & ~np.eye(places.shape[1], dtype=bool)
    products = np.where(others, places[..., None] - places[:, None], 1).prod(-1)
    distance = np.where(node, 1, places[node][:, None] - places)
    weights = np.where(used & ~node, products[node][:, None] / (products * distance), 0)
    return weights - node * weights.sum(1, keepdims=True)


def _locate(
    spectrum: Interpolant, wavelength: Float[Array, ""]
) -> tuple[Int[Array, " window"], Float[Array, " window"], Float[Array, ""]]:
    """The rows that give the value at this wavelength, their weights, and the estimated error."""
    knots, (intervals, _, width) = spectrum.knots_nm, spectrum.weights.shape
    left = jnp.clip(jnp.searchsorted(knots, wavelength, side="right") - 1, 0, intervals - 1)
    t = 0 * wavelength if width == 1 else (wavelength - knots[left]) / jnp.diff(knots)[left]
    rise = t * t * (3 - 2 * t)
    hermite = jnp.stack([1 - rise, rise, t * (1 - t) ** 2, t * t * (t - 1)])
    rows = jnp.clip(left - 2, 0, len(knots) - width) + jnp.arange(width)
    return rows, hermite @ spectrum.weights[left], abs(hermite[2:]) @ spectrum.slope_error[left]


@jit
def host_and_error(
    spectrum: Interpolant, wavelength: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The host's index at these wavelengths, and the estimated error of the T-matrix."""

    def one(wavelength: Array) -> tuple[Array, Array]:
        rows, weights, error = _locate(spectrum, wavelength)
        index = spectrum.host_index[rows]
        return index[0] + weights @ (index - index[0]), error

    return jnp.vectorize(one)(wavelength)


@jit_static("lmax")
def interpolate(
    spectrum: Interpolant, wavelength: Float[Array, "*shape"], lmax: int
) -> Complex[Array, "..."]:
    """The stored entries up to degree `lmax` at these wavelengths."""
    symmetry, waves = spectrum.symmetry, np.arange(multipoles.wave_count(lmax))
    lossless = spectrum.is_lossless(lmax)

    def one(wavelength: Array) -> Array:
        rows, weights, _ = _locate(spectrum, wavelength)
        stored = spectrum.coefficients[rows]
        if symmetry == "spherical":
            return _blend(weights, stored[:, :lmax, :, None, None], lossless, spectrum.passive)
        matrices = multipoles.unpack(stored, spectrum.lmax, symmetry, waves)
        return multipoles.pack(
            _blend(weights, matrices, lossless, spectrum.passive), lmax, symmetry
        )

    # One at a time, because each takes a dozen whole matrices.
    shape = wavelength.shape + multipoles.stored_shape(lmax, symmetry)
    return jax.lax.map(one, wavelength.ravel()).reshape(shape)


def _blend(
    weights: Float[Array, " window"],
    matrices: Complex[Array, "window ... n n"],
    lossless: bool,
    passive: bool,
) -> Complex[Array, "... n n"]:
    """The weighted sum of T-matrices, corrected to absorb the weighted sum of what they absorb.

    A lossless response moves on a circle, so the plain sum cuts inside it and absorbs. The steps
    are Newton and Schulz's. They act from both sides, which keeps a reciprocal particle so.
    """
    blend = jnp.tensordot(weights, matrices, 1)
    if not passive:
        return blend
    target = 0 if lossless else jnp.tensordot(weights, jnp.stack(_gains(matrices), 1), 1)

    def step(_: Array, matrix: Array) -> Array:
        right, left = jnp.stack(_gains(matrix)) - target
        return matrix - (right + left) / 4 - (matrix @ right + left @ matrix) / 2

    return jax.lax.fori_loop(0, _BALANCING_STEPS, step, blend)


def _gains(matrix: Complex[Array, "... n n"]) -> tuple[Array, Array]:
    """(S†S − 1)/2 and (SS† − 1)/2 for S = 1 + 2T, without the 1 that would drown a weak degree."""
    adjoint = matrix.conj().mT
    return matrix + adjoint + 2 * adjoint @ matrix, matrix + adjoint + 2 * matrix @ adjoint
