"""A pattern in the plane y = 0, sampled finely enough to show its beam and to find its peak."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Curve = Float[np.ndarray, " angles"]

_WHOLE_DEGREES = np.linspace(-math.pi, math.pi, 361)
# The angles in one call, which bounds its memory, and the finest pattern that is kept.
_MOST_AT_ONCE, _MOST_PER_DEGREE = 2**20, 20
# So many of the highest lobes are searched, until the step is this fraction of the first.
_LOBES, _FINEST, _MOST_PER_ZOOM = 8, 1e-4, 128


class Beam(NamedTuple):
    """The samples to keep, and the peak: its angle, height, and width at half that height."""

    angles: Curve
    pattern: Curve
    angle: float
    peak: float
    width: float


def pattern_angles(size: float) -> Curve:
    """A pattern's angles: whole degrees or finer, four from a peak to a null at k·L = `size`."""
    parts = max(1, math.ceil(4 * size / 360))
    angles = np.linspace(-math.pi, math.pi, 360 * parts + 1)
    angles[::parts] = _WHOLE_DEGREES
    return angles


def find_beam(directivity: Callable[[Curve], Curve], size: float) -> Beam:
    """The beam of a source of this `size`. Every call has one shape, and so one compilation."""
    angles = pattern_angles(size)
    # Each call integrates the power on `size` angles anyway, so no fewer are asked for at once.
    calls = math.ceil(len(angles) / max(_MOST_AT_ONCE, size))
    count = -(-len(angles) // calls)

    def sample(wanted: Curve) -> Curve:
        rows = np.resize(wanted, (-(-len(wanted) // count), count))
        return np.concatenate([directivity(row) for row in rows])[: len(wanted)]

    pattern = sample(angles)
    ring = pattern[:-1]
    tops = np.flatnonzero((ring >= np.roll(ring, 1)) & (ring >= np.roll(ring, -1)))
    centres = angles[tops[np.argsort(-ring[tops], kind="stable")[:_LOBES]]]
    # A leaky wave's beam can be narrower than the source's size suggests, so zoom in on each lobe.
    step = coarse = angles[1] - angles[0]
    offsets = np.linspace(-1, 1, 2 * min(count // (2 * _LOBES) - 1, _MOST_PER_ZOOM) + 1)
    near, heights = [], []
    while step > _FINEST * coarse:
        near.append(_wrapped(centres[:, None] + step * offsets))
        heights.append(sample(near[-1].ravel()).reshape(near[-1].shape))
        centres = near[-1][np.arange(len(centres)), heights[-1].argmax(axis=1)]
        step *= offsets[1] - offsets[0]
    best = heights[-1].max(axis=1).argmax()
    angle, peak = centres[best], heights[-1][best].max()
    if peak <= pattern.max() * (1 + 1e-12):  # As on the axis: the rest is rounding.
        angle, peak = angles[pattern.argmax()], pattern.max()

    kept = _outline(pattern)
    if len(angles) > len(_WHOLE_DEGREES) or peak > 1.01 * pattern.max():
        around = np.flatnonzero(np.abs(_wrapped(angles - angle)) < 100 * coarse)
        kept = np.union1d(kept, around)
        angles, order = np.unique(
            np.concatenate([angles[kept], *(each[best] for each in near)]), return_index=True
        )
        pattern = np.concatenate([pattern[kept], *(each[best] for each in heights)])[order]
    width = sum(_reach(side * (angles - angle), pattern / peak) for side in (1, -1))
    return Beam(angles, pattern, float(angle), float(peak), min(width, 2 * math.pi))


def _reach(offsets: Curve, heights: Curve) -> float:
    """The least positive offset, round the circle, at which the heights have fallen to 1/2."""
    offsets = np.append(0, offsets % (2 * math.pi))
    order = np.argsort(offsets, kind="stable")
    offsets, heights = offsets[order], np.append(1, heights)[order]
    if heights.min() >= 0.5:
        return 2 * math.pi
    pair = np.argmax(heights < 0.5) - np.arange(2)
    return float(np.interp(0.5, heights[pair], offsets[pair]))


def _outline(pattern: Curve) -> Int[np.ndarray, " kept"]:
    """The samples to keep: all, or the whole degrees and the highest and lowest of each block."""
    parts = (len(pattern) - 1) // 360
    if parts <= _MOST_PER_DEGREE:
        return np.arange(len(pattern))
    length = 2 * parts // _MOST_PER_DEGREE
    starts = np.arange(0, len(pattern) - length + 1, length)
    blocks = pattern[: len(starts) * length].reshape(-1, length)
    extremes = starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)
    return np.union1d(np.arange(0, len(pattern), parts), np.concatenate(extremes))


def _wrapped(angles: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return np.where(np.abs(angles) > math.pi, angles - np.copysign(2 * math.pi, angles), angles)
