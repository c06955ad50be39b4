"""The reflected coupling as a sum of scalar integrals with constant matrices.

A plane wave leaves a multipole downwards, is reflected, and meets another. Between multipoles
about the surface's normal whose orders differ by ν, it gives a polynomial in a times q^|ν|·exp(iνφ)
for each of the two terms of `Surface.reflection`. So all that is integrated are the scalars

    (i/2π) ∬ (term/a) · aʲ · q^ν · (cos νφ, i·sin νφ) · exp(i·k·r) d²q,

where r runs from the source's image to the receiver, and φ turns from +z towards −y.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from diffchain.coupling.angular import HELICITIES, strengths, tabulated, wigner_samples
from diffchain.coupling.block import Block, MirrorBlock
from diffchain.particles.multipoles import Multipoles, mirror_images, multipoles

# The last axis has the cosines for ν = 0, 1, … and then, unless they all vanish, the sines.
Scalars = Complex[Array, "... terms j channels"]


def span_of(rows: Block, columns: Block) -> int:
    """The highest ν between two blocks. The powers j run two further."""
    return rows.lmax + columns.lmax


def reflected(rows: Block, columns: Block, scalars: Scalars) -> Complex[Array, "... k n"]:
    """The coupling that these scalars stand for."""
    left, right = (turn(block).astype(scalars.dtype) for block in (rows, columns))
    return jnp.einsum("ir,...rc,jc->...ij", left, upright(rows, columns, scalars), right.conj())


def upright(rows: Block, columns: Block, scalars: Scalars) -> Complex[Array, "... r c"]:
    """The same coupling among the waves about the surface's normal."""
    *batch, terms, powers, channels = scalars.shape
    table, places = _table(rows, columns, channels)
    flat = scalars.reshape(-1, terms * powers, channels)
    # In real arithmetic, which XLA runs several times as fast on a CPU.
    parts = jnp.einsum(
        "xbpc,cep->xbce", jnp.stack([flat.real, flat.imag]), table.astype(flat.real.dtype)
    )
    entries = jax.lax.complex(*parts).reshape(len(flat), -1)[:, places].sum(axis=1)
    return entries.reshape(*batch, *entries.shape[1:])


def turn(block: Block) -> Complex[np.ndarray, "n r"]:
    """The block's components in each of its waves about the normal."""
    return _upright(block).turn


class _Upright(NamedTuple):
    """A block's waves about the surface's normal, each of which combines the orders m and −m.

    Attributes:
        own: The row of m among all waves,
        image: and that of −m.
        weights: Their two coefficients.
        odd: Whether the combination is odd in the mirror plane y = 0.
        turn: The block's components in each combination.
    """

    own: Int[np.ndarray, " r"]
    image: Int[np.ndarray, " r"]
    weights: Float[np.ndarray, "2 r"]
    odd: Int[np.ndarray, " r"]
    turn: Complex[np.ndarray, "n r"]


@functools.cache
def _upright(block: Block) -> _Upright:
    degree, order, magnetic = waves = multipoles(block.lmax)
    images, signs = mirror_images(waves)
    parities = {"x": [1], "y": [-1]}[str(block.name)] if isinstance(block, MirrorBlock) else [1, -1]
    parity, own = np.repeat(parities, len(order)), np.tile(np.arange(len(order)), len(parities))
    kept = (order[own] > 0) | ((order[own] == 0) & (signs[own] == parity))
    parity, own = parity[kept], own[kept]
    weights = np.stack([np.ones(len(own)), parity * signs[own]]) * np.where(
        order[own], 0.5**0.5, 0.5
    )

    # The half turn that swaps x and z. It takes the phases i^(l − 1) too, so the tables are real.
    pairs = np.meshgrid(*[np.arange(-block.lmax, block.lmax + 1)] * 2, indexing="ij")
    wigner = wigner_samples(pairs[0].ravel(), pairs[1].ravel(), block.lmax, np.zeros(1))
    wigner = wigner.reshape(-1, *pairs[0].shape)
    rows = block.waves
    turn = wigner[degree[None], rows.order[:, None] + block.lmax, order[None] + block.lmax]
    turn = turn * np.equal.outer(2 * rows.degree + rows.magnetic, 2 * degree + magnetic)
    turn = turn * (-1.0) ** order * 1j ** ((degree - 1) % 4)
    turn = turn[:, own] * weights[0] + turn[:, images[own]] * weights[1]
    turn = turn if block.embedding is None else block.embedding.conj().T @ turn
    return _Upright(own, images[own], weights, parity < 0, turn)


@functools.cache
def _table(
    rows: Block, columns: Block, channels: int
) -> tuple[Float[np.ndarray, "channels entries scalars"], Int[np.ndarray, "2 r c"]]:
    """Each channel's share of the entries that it adds to, and where an entry's two shares are."""
    span, first, second = span_of(rows, columns), _upright(rows), _upright(columns)
    ends = multipoles(rows.lmax), multipoles(columns.lmax)
    sine = np.not_equal.outer(first.odd, second.odd)
    shares, channel = [], []
    for which, other in enumerate((second.own, second.image)):
        one, two = (
            Multipoles(*(x[at] for x in end))
            for end, at in zip(ends, (first.own, other), strict=True)
        )
        change = two.order[None] - one.order[:, None]
        # The mirror image of each pair of waves doubles its cosine or its sine.
        weight = 2 * np.outer(first.weights[0], second.weights[which])
        shares.append(
            _polynomials(one, two, span + 3) * weight * np.where(sine, np.sign(change), 1)
        )
        channel.append(abs(change) + sine * (span + 1))

    flat, share = np.ravel(channel), np.stack(shares, axis=2).reshape(2 * (span + 3), -1)
    used = flat < channels
    slot = np.zeros(flat.size, int)
    for each in range(channels):
        slot[flat == each] = 1 + np.arange((flat == each).sum())  # The slot 0 stays empty.
    table = np.zeros((channels, slot.max() + 1, len(share)))
    table[flat[used], slot[used]] = share.T[used]
    places = np.where(used, flat * table.shape[1] + slot, 0).reshape(2, *sine.shape)
    return table, places.astype(np.int32)


def _polynomials(one: Multipoles, two: Multipoles, powers: int) -> Float[np.ndarray, "2 j r c"]:
    """The coefficients of aʲ in both terms, where `two` emits and `one` receives."""

    def times_a(coefficients: np.ndarray) -> np.ndarray:
        return np.roll(coefficients, 1, axis=-1)

    def reduced(waves: Multipoles, helicity: int) -> Float[np.ndarray, "waves j"]:
        each, unit = np.arange(len(waves.order)), np.eye(powers)[0]
        values = tabulated(waves.order, 0 * each + helicity, int(waves.degree.max()), unit, times_a)
        strength = strengths(waves)[int(helicity < 0)] / 1j ** ((waves.degree - 1) % 4)
        return strength.real[:, None] * values[waves.degree, each]

    change = abs(two.order[None] - one.order[:, None])

    def product(received: int, emitted: int, more: int) -> Float[np.ndarray, "r c j"]:
        """Both waves' amplitudes, times q^(2·more − |ν|)."""
        left, right = reduced(one, received), reduced(two, emitted)
        total = np.zeros((*change.shape, powers))
        for power in range(one.degree.max() + 1):
            total += left[:, None, power, None] * np.roll(right, power, axis=-1)[None]
        # What is left of the half-angle factors are powers of (1 ∓ a)/2.
        for way in (-1, 1):
            halves = np.add.outer(abs(one.order + way * received), abs(two.order + way * emitted))
            count = (halves + 2 * more - change) // 2
            for done in range(count.max()):
                total = np.where(
                    (done < count)[..., None], (total + way * times_a(total)) / 2, total
                )
        return total * 2.0 ** (2 * more - change)[..., None]

    both = sum(product(int(s), int(s), 0) for s in HELICITIES)
    only_s = sum(s * t / 2 * product(int(s), int(t), 1) for s in HELICITIES for t in HELICITIES)
    image = (-1.0) ** (two.degree + two.order + two.magnetic + 1)
    return np.stack([both, -only_s]).transpose(0, 3, 1, 2) * image
