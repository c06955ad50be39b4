"""The coupling along the chain's axis, which keeps the order m and the helicity σ.

Towards +z it is an integral over the plane waves at cos θ = 1 + it,

    C(r) = Σ_σ ∫₀^∞ receive(t, σ) · emit(t, σ) · exp((i − t)r) dt.

Both factors are polynomials in t, so C is exp(ir) times a polynomial in 1/r. Towards −z each wave
takes its sign under inversion.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain.coupling.angular import HELICITIES, ascending_powers, strengths, tabulated
from diffchain.particles.multipoles import Multipoles
from diffchain.special.series import horner


class Ports(NamedTuple):
    """The waves (t, σ) towards +z and towards −z, on the first axis."""

    receive: Complex[Array, "2 nodes n rank"]
    emit: Complex[Array, "2 nodes rank n"]


class Axial(NamedTuple):
    """The tables of a block's coupling, as arrays, so that one loop can run over several orders.

    Attributes:
        series: The coefficients of exp(ir)/r, exp(ir)/r², and so on.
        receive: The coefficients of t⁰, t¹, and so on.
        emit: The same coefficients of the other factor.
        lag: Half the number of powers by which `emit` outgrows `receive`.
        parity: Each wave's sign under inversion, relative to an electric dipole's.
    """

    series: Complex[ArrayLike, "powers n n"]
    receive: Complex[ArrayLike, "powers n rank"]
    emit: Complex[ArrayLike, "powers rank n"]
    lag: Float[ArrayLike, " rank"]
    parity: Float[ArrayLike, " n"]

    @property
    def signs(self) -> Int[JaxOrNumPy, "n n"]:
        """The factors that turn a coupling towards +z into that towards −z."""
        xp = array_module(self.parity)
        return xp.outer(self.parity, self.parity).astype(np.int8)

    def coupling(
        self,
        kd: Inexact[Array, ""],
        separation: Float[Array, "*pairs"],
        shares: Complex[Array, "*pairs powers"] | None = None,
    ) -> Complex[Array, "*pairs n n"]:
        """The coupling C at the separation z_n − z_m, in periods, which must not be 0.

        With `shares`, it has only that much of each term of the series.
        """
        r, axes = kd * jnp.abs(separation)[..., None, None], (None,) * separation.ndim
        series, parity = jnp.asarray(self.series, jnp.result_type(r, 1j)), jnp.asarray(self.parity)
        odd, inverse = parity[:, None] != parity[None], 1 / r
        if len(series) <= 3 and shares is None:  # Dipoles, in one fused loop.
            total = horner([term[axes] for term in series], inverse) * (jnp.exp(1j * r) * inverse)
        else:  # As a product, so that XLA does not take the exponential again for each entry.
            powers = ascending_powers(inverse[..., 0, 0], len(series))[..., 1:]
            waves = powers * jnp.exp(1j * r[..., 0])
            waves = waves if shares is None else waves * shares
            total = jnp.tensordot(waves, series, 1, precision="highest")
        return jnp.where(odd[axes] & (separation < 0)[..., None, None], -total, total)

    def ports(
        self, kd: Inexact[Array, ""], t: Inexact[Array, " nodes"], weight: Inexact[Array, " nodes"]
    ) -> Ports:
        """The factors of a rule: over m periods C is Σ receive·emit·exp((i·kd − t)m)."""
        dtype = jnp.result_type(kd, 1j)
        receive, emit = jnp.asarray(self.receive, dtype), jnp.asarray(self.emit, dtype)
        parity = jnp.asarray(self.parity, t.real.dtype)
        powers = ascending_powers(t / kd, len(emit) - 1).astype(dtype)
        # Factors of one size keep the pivots of the equations for these waves meaningful.
        balance = (1 + t.real / 2)[:, None] ** jnp.asarray(self.lag, t.real.dtype)[None]
        receive = jnp.tensordot(powers, receive, 1) * balance[:, None]
        emit = jnp.tensordot(powers, emit, 1) * (weight[:, None] / (kd * balance))[..., None]
        return Ports(
            jnp.stack([receive, receive * parity[None, :, None]]),
            jnp.stack([emit, emit * parity[None, None]]),
        )


def widest_step(lmax: int) -> float:
    """The step in log t at which the trapezoid rule holds C to 3e-11.

    Its error is |Γ(2·lmax + 1 + 2πi/step)|/Γ(2·lmax + 1), which this follows up to degree 12.
    """
    return 0.3 * lmax**-0.27


def largest_rate(lmax: int) -> float:
    """The t·r beyond which t^(2·lmax)·exp(−t·r) leaves less than 1e-14 of its integral."""
    return 40.0 + 5 * (lmax - 1)


def axial_tables(waves: Multipoles, orders: tuple[int, ...]) -> Axial:
    """Make the tables for these waves. A wave with a degree below its order couples to nothing."""
    lmax = int(waves.degree.max())
    order, helicity = np.repeat(orders, 2), np.tile(HELICITIES, len(orders))
    one = np.eye(2 * lmax + 1, dtype=complex)[0]

    def times_it(coefficients: np.ndarray) -> np.ndarray:
        return 1j * np.roll(coefficients, 1, axis=-1)

    polynomials = tabulated(order, helicity, lmax, one, lambda f: f + times_it(f))
    strength = np.tile(strengths(waves), (len(orders), 1)).T * (waves.order[:, None] == order)
    receive = strength[..., None] * polynomials[waves.degree]
    emit = strength.conj()[..., None] * polynomials[waves.degree]
    # The squares of both half-angle factors, sin² = −it/2 and cos² = 1 + it/2, go to one side.
    for count in range(lmax + 1):
        emit = np.where((count < abs(order - helicity))[:, None], -times_it(emit) / 2, emit)
        emit = np.where((count < abs(order + helicity))[:, None], emit + times_it(emit) / 2, emit)
    receive, emit = receive.transpose(2, 0, 1), emit.transpose(2, 1, 0)
    series = [
        float(math.factorial(s)) * sum(receive[j] @ emit[s - j] for j in range(s + 1))
        for s in range(len(one))
    ]
    parity = (-1.0) ** (waves.degree + 1 + waves.magnetic)
    return Axial(np.array(series), receive, emit, np.maximum(abs(order), 1.0), parity)
