"""Chains with one period: FFT products, and a circulant preconditioner for GMRES."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from diffchain.coupling.axial import axial_coupling
from diffchain.finite import exponentials
from diffchain.finite.gmres import basis_length
from diffchain.finite.system import (
    LinearMap,
    Method,
    System,
    Vectors,
    multiply,
    times_polarizability,
)

SAMPLES = 63


def sample(sites: int) -> np.ndarray:
    """Sites spread by the golden ratio, which cannot fall in line with a periodic pattern."""
    return (np.arange(SAMPLES) * 0.6180339887 % 1 * sites).astype(np.int32)


def _typical(values: Inexact[Array, "*entry sites"]) -> Inexact[Array, "*entry 1"]:
    """The value that most sites share, as the median of a sample."""
    if values.shape[-1] == 1:
        return values
    return jnp.sort(values[..., sample(values.shape[-1])])[..., SAMPLES // 2, None]


def _coupling(system: System) -> LinearMap:
    sites, length = system.sites, _fast_length(2 * system.sites - 1)
    forward = jnp.fft.fft(_kernel(system), length)
    spectrum = forward + _mirrored(forward)
    return lambda dipoles: _convolve(spectrum, dipoles)[..., :sites]


def _inverse(system: System) -> LinearMap:
    """T. Chan's circulant. It is passive where the chain is, so it is never singular."""
    taper = 1 - jnp.arange(system.sites, dtype=system.kd.dtype) / system.sites
    forward = jnp.fft.fft(taper[None, None] * _kernel(system))
    scattering = times_polarizability(forward + _mirrored(forward), _typical(system.polarizability))
    inverse = _invert(jnp.eye(len(forward), dtype=forward.dtype)[..., None] - scattering)
    return lambda drive: _convolve(inverse, drive)


def _kernel(system: System) -> Complex[Array, "n n sites"]:
    """The coupling over 0, 1, 2, ... periods towards +z."""
    step = system.kd
    if system.positions is not None and system.sites > 1:
        step = step * _typical(jnp.diff(system.positions))
    u = step * jnp.arange(system.sites, dtype=step.dtype)
    return axial_coupling(u, system.components).transpose(1, 2, 0)


def _mirrored(spectrum: Complex[Array, "n n length"]) -> Complex[Array, "n n length"]:
    """The spectrum of the coupling towards −z, whose electric-magnetic entries change sign."""
    sign = np.repeat(np.array([1, -1], np.int8), len(spectrum) // 2)
    return jnp.roll(spectrum[..., ::-1], 1, axis=-1) * np.outer(sign, sign)[..., None]


def _convolve(spectrum: Complex[Array, "n n length"], vectors: Vectors) -> Vectors:
    return jnp.fft.ifft(multiply(spectrum, jnp.fft.fft(vectors, spectrum.shape[-1])))


def _invert(matrices: Complex[Array, "n n sites"]) -> Complex[Array, "n n sites"]:
    if len(matrices) != 2:
        return jnp.linalg.inv(matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
    (a, b), (c, d) = matrices
    return jnp.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))[None, None]


def _fast_length(least: int) -> int:
    """The shortest length from `least` on with no prime factor above 5."""
    odd = (3**i * 5**j for i in range(16) for j in range(11))
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)


def _memory(sites: int, n: int) -> int:
    return 16 * sites * n * (basis_length(sites * n) + 16 + 6 * n)


KRYLOV = Method(_coupling, _inverse, _memory, iterative=True)
# With positions the FFT product no longer applies, but the circulant still preconditions.
DISPLACED_KRYLOV = KRYLOV._replace(
    coupling=exponentials.coupling,
    memory=lambda sites, n: _memory(sites, n) + exponentials.memory(sites, n),
)
