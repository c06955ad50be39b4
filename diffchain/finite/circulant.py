"""Chains with one period: FFT products, and a circulant preconditioner for GMRES."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain._base.chunks import map_in_chunks
from diffchain.coupling.site import Site
from diffchain.finite import exponentials
from diffchain.finite.fourier import Multipliers, convolution, fast_length, fixed_convolution
from diffchain.finite.gmres import basis_length
from diffchain.finite.system import (
    LinearMap,
    Method,
    System,
    inverse_of_one_minus,
    times_polarizability,
)

# Odd, so that the median is one site's value, and well over twice the changed sites of GMRES.
SAMPLES = 63
_CACHED = 2**15  # Entries that are inverted together, so that they stay in a CPU's cache.


def sample(sites: int) -> Int[np.ndarray, " samples"]:
    """Pick sites by the golden ratio, which cannot fall in line with a periodic pattern."""
    return (np.arange(SAMPLES) * 0.6180339887 % 1 * sites).astype(np.int32)


def _typical(values: Inexact[Array, "*entry sites"]) -> Inexact[Array, "*entry 1"]:
    """The value that most sites share, as the median of a sample."""
    if values.shape[-1] == 1:
        return values
    return jnp.sort(values[..., sample(values.shape[-1])])[..., SAMPLES // 2, None]


def _multipliers(system: System) -> Multipliers:
    """The coupling, embedded in a ring so long that the ends do not meet."""
    return _on_ring(system, system.sites, fast_length(2 * system.sites - 1, system.site.size), None)


def _inverse(system: System) -> LinearMap:
    """Invert T. Chan's circulant (1988), which is passive with the chain, so never singular."""
    length = fast_length(system.sites, system.site.size)
    forward = _on_ring(
        system, length, length, 1 - jnp.arange(length, dtype=system.kd.dtype) / length
    )
    if system.excess is not None:
        turns = jnp.exp(-2j * jnp.pi / length * jnp.arange(length, dtype=system.kd.dtype))
        ways = (1 - 1 / length) * jnp.stack([turns, turns.conj()])
        forward -= (_typical(system.excess) * ways[:, None, None]).sum(axis=0)
    scattering = times_polarizability(forward, _typical(system.polarizability))
    if len(scattering) == 2:
        (a, b), (c, d) = jnp.eye(2, dtype=forward.dtype)[..., None] - scattering
        return fixed_convolution(jnp.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))[None, None])
    scale = None if system.scale is None else _typical(system.scale)[:, 0]
    chunk = max(1, _CACHED // len(scattering) ** 2)
    invert = functools.partial(inverse_of_one_minus, scale=scale)
    inverse = map_in_chunks(invert, scattering.transpose(2, 0, 1), chunk)
    return fixed_convolution(inverse.transpose(1, 2, 0))


def _on_ring(
    system: System, reach: int, length: int, taper: Float[Array, " reach"] | None
) -> Multipliers:
    """The Fourier transform of the coupling over fewer than `reach` periods, towards +z and −z."""
    periods = jnp.arange(1, reach, dtype=system.kd.dtype)
    if system.positions is not None and system.sites > 1:
        periods = periods * _typical(jnp.diff(system.positions))

    def transformed(kernel: Complex[Array, "periods n n"]) -> Multipliers:
        kernel = jnp.pad(kernel.transpose(1, 2, 0), ((0, 0), (0, 0), (1, 0)))
        return jnp.fft.fft(kernel if taper is None else taper[None, None] * kernel, length)

    own, forward, backward = system.along_chain(periods, transformed)
    return own + forward + jnp.roll(backward[..., ::-1], 1, axis=-1)


def _memory(sites: int, site: Site) -> int:
    n = site.size
    return 16 * sites * n * (basis_length(sites * n) + 16 + 6 * n)


KRYLOV = Method(
    lambda system: convolution(_multipliers(system)),
    _inverse,
    _memory,
    iterative=True,
    fixed_coupling=lambda system: fixed_convolution(_multipliers(system)),
)


def _displaced(group: int | None) -> Method:
    """With positions the FFT product no longer applies, but the circulant still preconditions."""
    product = functools.partial(exponentials.memory, stored=True, group=group)
    return KRYLOV._replace(
        coupling=functools.partial(exponentials.coupling, stored=True, group=group),
        fixed_coupling=None,
        memory=lambda sites, site: _memory(sites, site) + product(sites, site.block),
        in_groups=_displaced,
    )


DISPLACED_KRYLOV = _displaced(None)
