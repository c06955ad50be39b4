"""The strength of the field on a grid of pixels in the plane y = 0, in NumPy.

It is the sum of `near_field`, arranged for a picture. Sites that lie whole periods apart see the
same pixels, so their waves are computed once and convolved with the multipoles.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain._base.jit import jit
from diffchain.coupling.angular import wigner_samples
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.substrate.interface import Substrate, Surface
from diffchain.coupling.substrate.points import with_surface
from diffchain.coupling.translation import dipole_field_table, translation

_SHIFTS_AT_ONCE, _POINTS_AT_ONCE = 32, 256
# Over a substrate the waves are interpolated along z. In periods: the first step and the longest.
# In between, a step is a share of the distance, or a phase between the waves of the two media.
_FIRST_STEP, _LONGEST_STEP, _GROWTH, _BEAT = 0.08, 3.0, 0.12, 0.8

Waves = Callable[[np.ndarray, np.ndarray], np.ndarray]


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
    substrate: Substrate | None = None,
    incident: Complex[np.ndarray, "x z 3"] | None = None,
) -> Float[np.ndarray, "x z"]:
    """The length of E or of η₀H over |x| < `height` and the `span` of z, both in periods.

    It includes any `incident` field, which is given on the same pixels.
    """
    x = pixel_centres(0 if substrate is None else -height, height, per_period)
    outgoing: Waves
    if substrate is None:
        table = dipole_field_table(block)[:, :, 3 * magnetic :][:, :, :3]
        degrees, orders = np.nonzero(abs(table).max((2, 3)) > 1e-12)
        weights = np.einsum("wcn,sn->swc", table[degrees, orders], dipoles)
        if block.mixes or incident is not None:  # Any other field is as strong at −x as at x.
            weights = np.concatenate([weights, weights * (-1.0) ** orders[:, None]], axis=2)
        outgoing, each = functools.partial(_outgoing, kd, degrees, orders), 1
    else:  # Each wave then has its own three components at every pixel.
        weights = dipoles[:, :, None]
        reach = span[0] - positions.max() - 2, span[1] - positions.min() + 2
        outgoing, each = _over(substrate, kd, block, magnetic, x, reach), 3
    cells, within = np.arange(*span), pixel_centres(0, 1, per_period)
    total = np.zeros((len(x) * per_period * each, len(cells) * weights.shape[2]), complex)
    whole, fractions = np.divmod(np.round(positions * 2**20).astype(int), 2**20)
    for fraction in np.unique(fractions):
        sites = whole[fractions == fraction]
        # With a row of zeros at each end, which stands for every place without a site.
        dense = np.zeros((np.ptp(sites) + 3, *weights.shape[1:]), complex)
        dense[sites - sites.min() + 1] = weights[fractions == fraction]
        every = np.arange(cells[0] - sites.max(), cells[-1] - sites.min() + 1)
        for shifts in np.array_split(every, 1 + len(every) // _SHIFTS_AT_ONCE):
            z = shifts[:, None, None] + within - fraction / 2**20
            waves = outgoing(*np.broadcast_arrays(x[:, None], z))
            sources = dense.take(cells - shifts[:, None] - sites.min() + 1, axis=0, mode="clip")
            total += waves.reshape(-1, len(total)).T @ sources.transpose(2, 0, 1, 3).reshape(
                -1, total.shape[1]
            )
    if substrate is not None:
        field = total.reshape(len(x), per_period, 3, -1).transpose(0, 3, 1, 2)
    else:
        halves = total.reshape(len(x), per_period, len(cells), -1, 3).transpose(3, 0, 2, 1, 4)
        field = np.concatenate([halves[-1, ::-1], halves[0]])
    pixels = field.reshape(len(field), -1, 3)
    return np.linalg.norm(pixels if incident is None else pixels + incident, axis=-1)


def _over(
    substrate: Substrate,
    kd: complex,
    block: Block,
    magnetic: bool,
    x: Float[np.ndarray, " rows"],
    reach: tuple[float, float],
) -> Waves:
    """The E or η₀H of each wave of a particle at the origin, on rows at both sides of the surface.

    The function that is returned takes points [shifts, rows, pixels], with z within `reach`.
    """
    from scipy.interpolate import make_interp_spline

    wavenumber = jnp.asarray(np.real_if_close(kd))
    surface = Surface(substrate.refractive_index, wavenumber * substrate.height)
    index = float(surface.index.real)
    longest = _BEAT / max(abs(kd * (index - 1)) / 2, _BEAT / _LONGEST_STEP)
    along = [_FIRST_STEP / 2]
    while along[-1] < max(map(abs, reach)):
        along.append(along[-1] + np.clip(_GROWTH * along[-1], _FIRST_STEP, longest))
    nodes = np.append(-np.array(along[::-1]), along)
    nodes = nodes[(nodes > min(reach[0], 0) - longest) & (nodes < max(reach[1], 0) + longest)]

    def envelope(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The waves' common phase and their rise at the particle, without which they are smooth."""
        r = np.hypot(x, z)
        phase = np.exp(0.5j * kd * (1 + index) * np.sqrt(r**2 + 1))
        return (phase * (1 + r**-2) ** (block.lmax / 2 + 1))[..., None, None]

    points = np.stack(np.broadcast_arrays(x, 0.0, nodes[:, None]), axis=-1)
    count = len(nodes) * len(x)
    chunks = np.resize(points, (-(-count // _POINTS_AT_ONCE), _POINTS_AT_ONCE, 3))
    fields = np.concatenate([_fields(block, surface, wavenumber, chunk) for chunk in chunks])
    fields = fields[:count, 3 * magnetic :][:, :3].reshape(len(nodes), len(x), 3, -1)
    spline = make_interp_spline(nodes, fields / envelope(x, nodes[:, None]), 5)
    return lambda x, z: np.moveaxis(spline(z[:, 0]).swapaxes(1, 2) * envelope(x, z), -1, 0)


@jit
def _fields(
    block: Block, surface: Surface, kd: Inexact[Array, ""], points: Float[Array, "points 3"]
) -> Complex[Array, "points 6 n"]:
    direct = translation(DIPOLES, block, kd, points)
    return with_surface(direct, block, surface, kd, points, 0 * points)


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
