"""The mode matrix in extended precision, from NumPy and mpmath alone."""

from dataclasses import dataclass

import mpmath
import numpy as np
from jaxtyping import Complex

Values = Complex[np.ndarray, "..."]

EXTENDED = np.finfo(np.longdouble).eps < 1e-18
PI = np.longdouble("3.14159265358979323846264338328")

_ORDERS = np.arange(1, 4)
with mpmath.workdps(30):
    _ZETA = np.array(
        [
            [str(mpmath.zeta(s - k) / mpmath.factorial(k) if k != s - 1 else 0) for s in (1, 2, 3)]
            for k in range(100)
        ],
        np.longdouble,
    )


def wrap(angle: Values) -> Values:
    """The same angle with its real part in [−π, π]."""
    return angle - 2 * PI * np.round(angle.real / (2 * PI))


def _power_series(z: Values, coefficients: np.ndarray) -> Values:
    powers = np.vander(z, len(coefficients), increasing=True)
    return powers.real @ coefficients + 1j * (powers.imag @ coefficients)


def _polylogs(mu: Values, log_minus_mu: Values) -> Complex[np.ndarray, "... 3"]:
    """Li₁, Li₂ and Li₃ of exp μ, on the sheet that `log_minus_mu` names."""
    result, near = np.empty((*mu.shape, 3), mu.dtype), np.abs(mu.real) < 2.5
    m, log = mu[near], log_minus_mu[near]
    singular = np.stack([-log, m * (1 - log), m**2 / 2 * (1.5 - log)], axis=-1)
    result[near] = singular + _power_series(m, _ZETA)

    m, outside = mu[~near], mu[~near].real > 0
    z = np.exp(np.where(outside, -m, m))
    series = z[:, None] * _power_series(
        z, np.arange(1, 19, dtype=np.longdouble)[:, None] ** -_ORDERS
    )
    log = m + 1j * PI * np.where(log_minus_mu[~near].imag > 0, 1, -1)
    jump = np.stack([log, log**2 / 2 + PI**2 / 6, log**3 / 6 + PI**2 * log / 6], axis=-1)
    result[~near] = np.where(outside[:, None], [1, -1, 1] * series - jump, series)
    return result


@dataclass(frozen=True)
class Model:
    """A chain, at βd = kd + exp(`at`). The principal sheet is −3π/2 ≤ Im `at` ≤ π/2."""

    kd: float
    inv_alpha_e: complex
    inv_alpha_m: complex
    longitudinal: bool = False

    def channels(self, at: Values) -> tuple[Values, Values]:
        """A + B and A − B, with the radiation damping."""
        at, x = np.asarray(at, np.clongdouble), np.longdouble(self.kd)
        offset = np.exp(at)
        mu = 1j * wrap(2 * x + offset)
        both = _polylogs(np.stack([-1j * offset, mu]), np.stack([at + 0.5j * PI, np.log(-mu)]))
        behind, ahead = np.moveaxis(both / x**_ORDERS, -1, 1)
        damping = 2j / np.longdouble(3)
        if self.longitudinal:
            return (2 * (behind[2] + ahead[2] - 1j * (behind[1] + ahead[1])) + damping,) * 2
        shared = damping - behind[2] - ahead[2]
        return 2 * (behind[0] + 1j * behind[1]) + shared, 2 * (ahead[0] + 1j * ahead[1]) + shared

    def determinant(self, at: Values) -> Values:
        plus, minus = self.channels(at)
        mean = (np.clongdouble(self.inv_alpha_e) + self.inv_alpha_m) / 2
        return (mean - plus) * (mean - minus) - (mean - self.inv_alpha_e) ** 2

    def adjugate(self, at: Values, side: np.ndarray | int = 1) -> Complex[np.ndarray, "... 2 2"]:
        """det M · M⁻¹ at `side`·βd."""
        plus, minus = self.channels(at)
        own, cross = (plus + minus) / 2, side * (plus - minus) / 2
        entries = [self.inv_alpha_m - own, cross, cross, self.inv_alpha_e - own]
        return np.stack(entries, axis=-1).reshape(*own.shape, 2, 2)

    def slope(self, at: Values) -> Values:
        """The determinant's derivative, from four points on a small circle."""
        ring = np.multiply.outer(1e-4 * (1 + np.abs(at) / 100), [1, 1j, -1, -1j])
        return (self.determinant(at[..., None] + ring) / ring).mean(axis=-1)

    def chart(self, beta_d: Values) -> tuple[np.ndarray, Values]:
        """The side and the `at` of a point on the principal sheet."""
        side = np.where(wrap(beta_d).real >= 0, 1, -1)
        return side, np.log(1j * wrap(side * beta_d - self.kd)) - 0.5j * PI

    def inverse(self, beta_d: Values) -> Complex[np.ndarray, "... 2 2"]:
        side, at = self.chart(beta_d)
        return self.adjugate(at, side) / self.determinant(at)[..., None, None]
