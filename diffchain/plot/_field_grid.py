"""The strength of the field on a grid of pixels in the plane y = 0, in NumPy.

It is the sum of `near_field`, arranged for a picture. Sites that lie whole periods apart see the
same pixels, so their waves are computed once and convolved with the multipoles.
"""

import numpy as np
from jaxtyping import Complex, Float, Int

from diffchain.coupling.angular import wigner_samples
from diffchain.coupling.block import Block
from diffchain.coupling.translation import dipole_field_table

_SHIFTS_AT_ONCE = 32


def pixel_centres(first: int, stop: int, per_period: int) -> Float[np.ndarray, " pixels"]:
    """The centres of the pixels between two whole periods. None lies on a particle's axis."""
    return (np.arange(first * per_period, stop * per_period) + 0.5) / per_period


def field_strength(
    kd: complex,
    block: Block,
    dipoles: Complex[np.ndarray, "sites n"],
    positions: Float[np.ndarray, " sites"],
    span: tuple[int, int],
    height: int,
    per_period: int,
    magnetic: bool,
) -> Float[np.ndarray, "x z"]:
    """The length of E or of η₀H over |x| < `height` and the `span` of z, both in periods."""
    table = dipole_field_table(block)[:, :, 3 * magnetic :][:, :, :3]
    degrees, orders = np.nonzero(abs(table).max((2, 3)) > 1e-12)
    weights = np.einsum("wcn,sn->swc", table[degrees, orders], dipoles)
    if block.mixes:  # Any other block is as strong at −x as at x.
        weights = np.concatenate([weights, weights * (-1.0) ** orders[:, None]], axis=2)
    x, within = pixel_centres(0, height, per_period), pixel_centres(0, 1, per_period)
    cells = np.arange(*span)
    total = np.zeros((len(x) * per_period, len(cells) * weights.shape[2]), complex)
    whole, fractions = np.divmod(np.round(positions * 2**20).astype(int), 2**20)
    for fraction in np.unique(fractions):
        sites = whole[fractions == fraction]
        # With a row of zeros at each end, which stands for every place without a site.
        dense = np.zeros((np.ptp(sites) + 3, *weights.shape[1:]), complex)
        dense[sites - sites.min() + 1] = weights[fractions == fraction]
        every = np.arange(cells[0] - sites.max(), cells[-1] - sites.min() + 1)
        for shifts in np.array_split(every, 1 + len(every) // _SHIFTS_AT_ONCE):
            z = shifts[:, None, None] + within - fraction / 2**20
            waves = _outgoing(kd, degrees, orders, *np.broadcast_arrays(x[:, None], z))
            sources = dense.take(cells - shifts[:, None] - sites.min() + 1, axis=0, mode="clip")
            total += waves.reshape(-1, len(total)).T @ sources.transpose(2, 0, 1, 3).reshape(
                -1, total.shape[1]
            )
    size = np.linalg.norm(total.reshape(len(x), per_period, len(cells), -1, 3), axis=-1)
    halves = size.transpose(3, 0, 2, 1).reshape(-1, len(x), len(cells) * per_period)
    return np.concatenate([halves[-1, ::-1], halves[0]])


def _outgoing(
    kd: complex,
    degrees: Int[np.ndarray, " waves"],
    orders: Int[np.ndarray, " waves"],
    x: Float[np.ndarray, "*points"],
    z: Float[np.ndarray, "*points"],
) -> Complex[np.ndarray, "waves points"]:
    """The outgoing scalar waves h_p·y_pq, at points with x > 0."""
    distance = np.hypot(x, z).ravel()
    top, each = int(degrees.max()), np.arange(orders.max() + 1)
    angular = wigner_samples(each, 0 * each, top, z.ravel() / distance)
    inverse = 1 / (kd * distance)
    below = np.exp(1j * kd * distance) * inverse
    hankel = [below, -1j * below]
    for p in range(top):
        hankel.append((2 * p + 1) * inverse * hankel[-1] - hankel[-2])
    return np.array([hankel[p + 1] * angular[p, q] for p, q in zip(degrees, orders, strict=True)])
