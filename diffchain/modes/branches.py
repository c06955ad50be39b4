"""The dispersion relation solved for the particle: the D+ and D− branches."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffchain._base.checks import as_real
from diffchain._base.jit import jit
from diffchain._base.table import Printed
from diffchain._base.types import RealArray
from diffchain.coupling.lattice import check_kd, sums_at, sums_off_light_line
from diffchain.modes.brackets import derivative, implicit_zero, monotonic_samples
from diffchain.special.clausen import reduce_angle
from diffchain.status import nan_unless

Real = Float[Array, "..."]


class Branches(Printed, eqx.Module):
    """The inv_alpha_e at which a given βd is guided: `plus` on D+ and `minus` on D−."""

    plus: Real
    minus: Real

    def _batch(self) -> tuple[int, ...]:
        return self.plus.shape


class Window(Printed, eqx.Module):
    """The inv_alpha from `lower` to `upper`. Both are NaN unless the window `exists`."""

    lower: Real
    upper: Real
    exists: Bool[Array, "..."]

    def _batch(self) -> tuple[int, ...]:
        return self.exists.shape


def dispersion_branches(kd: RealArray, beta_d: RealArray, delta: RealArray = 0.0) -> Branches:
    """The transverse branches D± = Re A_T − δ/2 ± √(δ²/4 + B²) of a lossless chain.

    For balanced particles D+ is the right-handed mode and D− the left-handed one. Both are even in
    βd, and NaN inside the light cone, where nothing is guided. The arguments broadcast.

    Args:
        kd: The host's wavenumber times the period.
        beta_d: The Bloch wavenumber times the period.
        delta: The imbalance δ = inv_alpha_m − inv_alpha_e.

    Returns:
        `.plus` and `.minus`: the inv_alpha_e at which that βd is guided, on D+ and on D−.

    Example:
        >>> branches = dc.dispersion_branches(1.8, 2.5)
        >>> print(f"{branches.plus:.4f} {branches.minus:.4f}")
        0.9584 -0.1679
    """
    kd, beta_d, delta = as_real("kd", kd), as_real("beta_d", beta_d), as_real("delta", delta)
    check_kd(kd)
    return _branches(*jnp.broadcast_arrays(kd, beta_d, delta))


@jit
def _branches(kd: Real, beta_d: Real, delta: Real) -> Branches:
    beta_d, _ = reduce_angle(beta_d, jnp.zeros_like(beta_d))
    sums = sums_at(kd, jnp.abs(beta_d))
    on_line = jnp.isinf(sums.coupling.real)
    coupling = jnp.where(on_line, 1, sums.coupling.real)
    # √(δ²/4 + B²) − B, in a form that vanishes smoothly at δ = 0 and on the light line.
    square = delta**2 / 4
    crossing = (square == 0) & (coupling <= 0)
    safe = jnp.where(crossing, 1, coupling)
    excess = jnp.where(on_line, 0, square / (jnp.sqrt(square + safe**2) + safe))
    guided = jnp.abs(beta_d) >= kd
    return Branches(
        jnp.where(guided, sums.plus.real - delta / 2 + excess, jnp.nan),
        jnp.where(guided, sums.minus.real - delta / 2 - excess, jnp.nan),
    )


def one_way_window(kd: RealArray) -> Window:
    """The inv_alpha for which a balanced, lossless chain guides the left-handed mode alone.

    There a termination reflects nothing. The window runs from the bottom of D− to the bottom of
    D+. It is closed for kd ≥ π, where nothing is guided.

    Args:
        kd: The host's wavenumber times the period, of any shape.

    Returns:
        The inv_alpha from `.lower` to `.upper`. Both are NaN unless the window `.exists`.

    Example:
        >>> window = dc.one_way_window(0.2)
        >>> print(f"{window.lower:.1f} to {window.upper:.1f}")
        -305.5 to -231.4
    """
    kd = as_real("kd", kd)
    check_kd(kd)
    return _window(kd)


@jit
def _window(kd: Real) -> Window:
    exists = (kd > 0) & (kd < math.pi)
    kd = jnp.where(exists, kd, 1)
    # D− rises all the way from the light line to π.
    lower, upper = sums_at(kd, kd).minus.real, jnp.vectorize(_bottom_of_plus)(kd)
    return Window(*nan_unless(exists, (lower, upper)), exists)


def _bottom_of_plus(kd: Float[Array, ""]) -> Float[Array, ""]:
    def plus(at: Real, kd: Real = kd) -> Real:
        return sums_off_light_line(kd, at).plus

    fixed = jax.lax.stop_gradient(kd)
    grid, values, _ = monotonic_samples(lambda at: plus(at, fixed), fixed)
    lowest = values.argmin()
    turn = implicit_zero(lambda at: jnp.where(lowest > 2, derivative(plus)(at), at), grid[lowest])
    return plus(jnp.where(lowest > 2, turn, jnp.log(math.pi - kd)))
