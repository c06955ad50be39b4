"""A file's T-matrices as one rational function of frequency, which has a value at complex ones.

The poles are those of the AAA algorithm (Nakatsukasa, Sète and Trefethen, 2018), taken for all
entries at once. The residues, and a polynomial for what lies far away, follow by least squares.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from diffchain._base.types import Number
from diffchain.particles import multipoles
from diffchain.particles.interpolant import Interpolant
from diffchain.particles.multipoles import Symmetry
from diffchain.particles.storage import Stored
from diffchain.particles.tmatrix import TMatrix

Points = Float[np.ndarray, " rows"]
Samples = Complex[np.ndarray, "rows entries"]
Poles = Complex[np.ndarray, " poles"]

# Every fit has room for so many poles and powers, so that all share their compiled programs.
_MOST_POLES, _POWERS = 24, 4
# A narrow range is widened to the second number of rows, which places the poles around it.
FEWEST_ROWS, _USUAL_ROWS = 10, 36
# In half ranges from the middle. A pole that lies nearer is one of the particle's resonances.
_NEAR = 1.5
# The modes that share a resonance have like residues, so a weaker share is the fit's error.
_WEAK = 0.01


class RationalParticle(eqx.Module):
    """T = Σ residue / (x − pole) + a polynomial in x, where x runs from −1 to 1 with frequency.

    Attributes:
        coefficients: Those of the poles and then of the powers, for each stored entry and, last,
            for the host's index less its mean.
        count: The number of poles in use.
        wavelength_range_nm: The vacuum wavelengths that the fit is for.
        span_nm: Those of the first and the last row that it rests on.
        error: How far a fit to two rows in three misses any in that range, over the largest entry.
    """

    poles: Complex[Array, " poles"]
    coefficients: Complex[Array, "terms entries"]
    mean_host: Float[Array, ""]
    error: Float[Array, ""]
    count: Float[Array, ""]
    wavelength_range_nm: tuple[float, float] = eqx.field(static=True)
    span_nm: tuple[float, float] = eqx.field(static=True)
    lmax: int = eqx.field(static=True)
    symmetry: Symmetry = eqx.field(static=True)
    radius_nm: float | None = eqx.field(static=True)

    def host_index(self, wavelength_nm: Number) -> Inexact[Array, ""]:
        index = self.mean_host + self._at(wavelength_nm)[-1]
        return index if jnp.iscomplexobj(wavelength_nm) else index.real

    def tmatrix(self, wavelength_nm: Number) -> TMatrix:
        """The particle at one real or complex wavelength."""
        shape = multipoles.stored_shape(self.lmax, self.symmetry)
        entries = self._at(wavelength_nm)[:-1].reshape(shape)
        wavenumber = 2 * math.pi * self.host_index(wavelength_nm) / wavelength_nm
        size = self.radius_nm and self.radius_nm * wavenumber
        return TMatrix(Stored(entries, self.lmax, self.symmetry, False), size_parameter=size)

    def _at(self, wavelength_nm: Number) -> Complex[Array, " entries"]:
        x = _scaled(wavelength_nm, self.span_nm) + 0j
        powers = jnp.stack([x**0, *(x**k for k in range(1, _POWERS))])
        return jnp.concatenate([1 / (x - self.poles), powers]) @ self.coefficients


class _Fit(NamedTuple):
    poles: Poles
    coefficients: Complex[np.ndarray, "terms entries"]


def fit_tmatrices(
    table: Interpolant, range_nm: tuple[float, float], lmax: int, radius_nm: float | None
) -> tuple[RationalParticle, RationalParticle]:
    """A fit to the rows about this range, and a rougher one that leaves out every third."""
    knots, hosts = np.asarray(table.knots_nm), np.asarray(table.host_index)
    if len(knots) < FEWEST_ROWS:
        raise ValueError(
            f"a fit for complex frequencies needs T-matrices at {FEWEST_ROWS} wavelengths or more, "
            f"and the file has {len(knots)}."
        )
    range_nm = float(range_nm[0]), float(range_nm[1])
    first = max(int(np.searchsorted(knots, range_nm[0], "right")) - 1, 0)
    stop = min(int(np.searchsorted(knots, range_nm[1])) + 1, len(knots))
    # With two more on each side, even a narrow range is judged by rows that a fit left out.
    judged = np.isin(np.arange(len(knots)), np.arange(first - 2, stop + 2))
    while stop - first < min(_USUAL_ROWS, len(knots)):
        first, stop = max(first - 1, 0), min(stop + 1, len(knots))
    knots, hosts, judged = (each[first:stop] for each in (knots, hosts, judged))
    symmetry = table.symmetry
    waves = np.arange(multipoles.wave_count(lmax))
    whole = multipoles.unpack(
        np.asarray(table.coefficients)[first:stop], table.lmax, symmetry, waves
    )
    entries = np.asarray(multipoles.pack(whole, lmax, symmetry)).reshape(len(knots), -1)
    ends, mean = (float(knots[0]), float(knots[-1])), hosts[0] + (hosts - hosts[0]).mean()
    x, values = np.asarray(_scaled(knots, ends)), np.column_stack([entries, hosts - mean])

    left_out = np.arange(len(x)) % 3 == 1
    left_out[-1] = False
    most = min(_MOST_POLES, (~left_out).sum() // 2, (~left_out).sum() - _POWERS - 1)
    tried = [
        _with_poles(x[~left_out], values[~left_out], poles, lmax, symmetry)
        for poles in _aaa_poles(x[~left_out], values[~left_out], most)
    ]

    def miss(fit: _Fit) -> float:
        return np.abs(_basis(x, fit.poles) @ fit.coefficients - values)[judged].max()

    errors = list(map(miss, tried))
    # A further pole that gains little fits the file's noise.
    count = int(np.argmax(np.array(errors) <= 2 * np.nanmin(errors)))
    best = _with_poles(x, values, _aaa_poles(x, values, count)[-1], lmax, symmetry)
    error = max(errors[count], miss(best)) / np.abs(entries[judged]).max()

    def particle(fit: _Fit) -> RationalParticle:
        spare = _MOST_POLES - (used := len(fit.poles))
        poles = np.pad(fit.poles, (0, spare), constant_values=1e3j)
        coefficients = np.insert(fit.coefficients, [used] * spare, 0, axis=0)
        arrays: tuple[Array, Array, Array, Array, Array]
        arrays = jax.device_put((poles, coefficients, mean, error, np.float64(used)))
        return RationalParticle(*arrays, range_nm, ends, lmax, symmetry, radius_nm)

    return particle(best), particle(tried[count])


def _scaled(wavelength_nm: ArrayLike, range_nm: tuple[float, float]) -> ArrayLike:
    high, low = (1 / each for each in range_nm)
    return (2 / wavelength_nm - low - high) / (high - low)


def _basis(x: Points, poles: Poles) -> Complex[np.ndarray, "rows terms"]:
    return np.hstack([1 / (x[:, None] - poles), np.vander(x, _POWERS, increasing=True)])


def _aaa_poles(x: Points, values: Samples, most: int) -> list[Poles]:
    """The poles of the greedy barycentric fits, of each degree from 0 to `most`."""
    from scipy.linalg import eigvals

    shapes, sizes, _ = np.linalg.svd(values, full_matrices=False)
    values, support, found = shapes * sizes, np.zeros(len(x), bool), []
    miss = values - values.mean(axis=0)
    for _ in range(most + 1):
        support[np.flatnonzero(~support)[np.linalg.norm(miss, axis=1).argmax()]] = True
        cauchy = 1 / (x[~support, None] - x[support])
        loewner = (values[~support, :, None] - values[support].T) * cauchy[:, None]
        triangle = np.linalg.qr(loewner.reshape(-1, support.sum()), mode="r")
        weights = np.linalg.svd(triangle)[2][-1].conj()
        miss = values[~support] - (cauchy * weights) @ values[support] / (cauchy @ weights)[:, None]
        pencil = np.diag(np.append(0, x[support]) + 0j)
        pencil[0, 1:], pencil[1:, 0] = weights, 1
        poles = eigvals(pencil, np.diag(np.append(0, np.ones(len(weights)))))
        found.append(poles[np.abs(poles) < 1e6])
    return found


def _with_poles(x: Points, values: Samples, poles: Poles, lmax: int, symmetry: Symmetry) -> _Fit:
    """The least-squares fit in which each near pole has a residue of the least rank.

    Whatever else stayed in a residue would ring, and a chain would list it among its resonances.
    """

    def solved(columns: Samples, rest: Samples) -> Samples:
        size = np.linalg.norm(columns, axis=0)
        return np.linalg.lstsq(columns / size, rest)[0] / size[:, None]

    basis = _basis(x, poles)
    coefficients = solved(basis, values)
    noise = 10 * np.abs(basis @ coefficients - values).max()
    near = np.append(np.abs(poles) < _NEAR, np.zeros(_POWERS, bool))
    waves, shape = np.arange(multipoles.wave_count(lmax)), multipoles.stored_shape(lmax, symmetry)
    for k in np.flatnonzero(near):
        residue = multipoles.unpack(coefficients[k, :-1].reshape(shape), lmax, symmetry, waves)
        left, sizes, right = np.linalg.svd(residue)
        sizes *= (sizes > _WEAK * sizes[0]) & (sizes * np.abs(basis[:, k]).max() > noise)
        coefficients[k] = np.append(multipoles.pack((left * sizes) @ right, lmax, symmetry), 0)
    coefficients[~near] = solved(basis[:, ~near], values - basis[:, near] @ coefficients[near])
    kept = ~near | (np.abs(coefficients).max(axis=1) > 0)
    return _Fit(poles[kept[:-_POWERS]], coefficients[kept])
