"""Spheres over a substrate, in NumPy and with no code of the library.

Waves are those of treams, with p = T·a. The pattern of each is a polynomial in the direction, and
every integral is over the s and p waves themselves, with Fresnel's coefficients as in a textbook.
"""

import math

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import Legendre
from scipy.special import spherical_jn, spherical_yn

Matrix = Complex[np.ndarray, "n n"]
_STEP = 0.04


def _waves(lmax: int) -> list[tuple[int, int, int]]:
    return [(n, m, kind) for n in range(1, lmax + 1) for m in range(-n, n + 1) for kind in (0, 1)]


def mie(size: float, index: complex, lmax: int) -> Complex[np.ndarray, " n"]:
    """The diagonal of a sphere's T-matrix."""
    degree, _, magnetic = np.array(_waves(lmax)).T

    def riccati(function, x):
        return np.array(
            [x * function(degree, x), function(degree, x) + x * function(degree, x, True)]
        )

    regular, inside = riccati(spherical_jn, size), riccati(spherical_jn, index * size + 0j)
    outgoing = regular + 1j * riccati(spherical_yn, size)
    slope = inside[1] / inside[0] * np.where(magnetic, index, 1 / index)
    return (slope * regular[0] - regular[1]) / (outgoing[1] - slope * outgoing[0])


def _patterns(lmax: int, k: Complex[np.ndarray, "3 points"]) -> Complex[np.ndarray, "points 3 n"]:
    def harmonic(n: int, m: int) -> np.ndarray:
        if abs(m) > n:
            return 0 * k[0]
        norm = math.sqrt((2 * n + 1) / (4 * math.pi * math.perm(n + abs(m), 2 * abs(m))))
        around = -k[0] - 1j * k[1] if m > 0 else k[0] - 1j * k[1]
        return norm * around ** abs(m) * Legendre.basis(n).deriv(abs(m))(k[2])

    columns = []
    for n, m, _ in _waves(lmax)[::2]:
        raised = math.sqrt((n - m) * (n + m + 1)) * harmonic(n, m + 1)
        lowered = math.sqrt((n + m) * (n - m + 1)) * harmonic(n, m - 1)
        momentum = np.array([raised + lowered, 1j * (lowered - raised), 2 * m * harmonic(n, m)])
        magnetic = momentum * (-1j) ** n / (2 * math.sqrt(n * (n + 1)))
        columns += [1j * np.cross(k, magnetic, axis=0), magnetic]
    return np.array(columns).transpose(2, 1, 0)


class SurfaceModel:
    """The lattice sums of one parity, for the period `kd` at k·height = `depth` over an index."""

    def __init__(self, lmax: int, kd: float, depth: float, index: float, polarization: str) -> None:
        self.lmax, self.kd, self.depth, self.index = lmax, kd, depth, index
        waves, sign = _waves(lmax), {"x": 1, "y": -1}[polarization]
        columns = np.eye(len(waves))
        for column, (n, m, magnetic) in enumerate(waves):
            columns[waves.index((n, -m, magnetic)), column] += sign * (-1) ** (m + magnetic)
        self.rows = np.flatnonzero(columns.any(axis=0) & (np.array(waves)[:, 1] >= 0))
        self.basis = columns[:, self.rows] / np.linalg.norm(columns[:, self.rows], axis=0)

        # The host's coupling, as an integral over the waves with k_z = ±(1 + it).
        self.t = np.exp(np.arange(math.log(90 / kd), -45, -2 * _STEP))
        same = np.equal.outer(*[np.array(waves)[:, 1]] * 2)
        self.densities = []
        for way in (1, -1):
            k = np.array([np.sqrt(self.t * (self.t - 2j)), 0 * self.t, way * (1 + 1j * self.t)])
            both = _patterns(lmax, k.conj()).conj().swapaxes(1, 2) @ _patterns(lmax, k) * same
            weights = -8j * math.pi * _STEP * self.t[:, None, None]
            self.densities.append(weights * (self.basis.T @ both @ self.basis))

    def sums(self, beta_d: complex) -> Matrix:
        """The field at a site from a Bloch wave, for |Im βd| up to about 0.1."""
        total = sum(
            np.tensordot(1 / np.expm1(self.t * self.kd - 1j * (self.kd - way * beta_d)), density, 1)
            for way, density in zip((1, -1), self.densities, strict=True)
        )
        top = (20 + 3 * self.lmax) / self.depth + self.index + 1
        count = int(top * self.kd / math.tau) + 2
        k_y, k_z, weights = [], [], []
        for order in range(-count, count + 1):
            along = (beta_d + math.tau * order) / self.kd
            nearest = min(abs(1 - along**2), abs(self.index**2 - along**2), self.depth**-2) ** 0.5
            step = _STEP * (1 if abs(order) < 2 else 2)
            u = step * (np.arange(int(np.arcsinh(4 * top / nearest) / step)) + 0.5)
            ray = nearest / 2 * np.exp(-1j * math.pi * (0.25 if abs(along) < 2 + self.index else 0))
            k_y, k_z = [*k_y, ray * np.sinh(u)], [*k_z, along + 0 * u]
            weights.append(2 * step * ray * np.cosh(u))  # The parity doubles the half line.
        k_y, k_z, weights = map(np.concatenate, (k_y, k_z, weights))
        square, eps = k_y**2 + k_z**2, self.index**2
        a, b = (np.sqrt(1j) * np.sqrt(-1j * (value - square)) for value in (1, eps))
        up, down = np.array([a, k_y, k_z]), np.array([-a, k_y, k_z])
        s = np.array([0 * a, -k_z, k_y]) / np.sqrt(square)
        received = (_patterns(self.lmax, up.conj()) @ self.basis).conj()
        emitted = _patterns(self.lmax, down) @ self.basis
        weights = weights * 2 * math.tau / self.kd * np.exp(2j * a * self.depth) / a
        for fresnel, leaving, arriving in (
            ((a - b) / (a + b), s, s),
            ((eps * a - b) / (eps * a + b), np.cross(s, down, axis=0), np.cross(s, up, axis=0)),
        ):
            left = np.einsum("cp,pcn->np", arriving * fresnel * weights, received)
            total = total + left @ np.einsum("cp,pcn->pn", leaving, emitted)
        return total

    def matrix(self, diagonal: Complex[np.ndarray, " n"], sums: Matrix) -> Matrix:
        """The mode matrix of spheres, scaled. It is Hermitian where nothing is lost."""
        own = diagonal[self.rows]
        scale = np.sqrt(abs(own))
        return 1j * (np.diag(1 / own) - sums) * np.outer(scale, scale)

    def negative(self, diagonal: Complex[np.ndarray, " n"], sums: Matrix) -> int:
        """The number of negative eigenvalues, which changes by one at each guided mode."""
        return int((np.linalg.eigvalsh(self.matrix(diagonal, sums)) < 0).sum())

    def distance(
        self, diagonal: Complex[np.ndarray, " n"], beta_d: complex
    ) -> Float[np.ndarray, ""]:
        """How far βd lies from a zero of the determinant, by one step of the secant method."""
        step = 1e-4 * min(
            abs(abs(beta_d.real) + 1j * beta_d.imag - n * self.kd) for n in (1, self.index)
        )
        here, there = (
            np.linalg.det(self.matrix(diagonal, self.sums(beta_d + x))) for x in (0, step)
        )
        return abs(step * here / (there - here))
