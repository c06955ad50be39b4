"""A pattern's peak over the whole sphere, and cuts that are fine enough to show its beam."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from xarray import DataArray

from diffchain._base.aliases import JsonObject
from diffchain.design.guards import light_line
from diffchain.spec.keys import Values
from diffchain.spec.model import Model

Curve = Float[np.ndarray, " angles"]
Grid = Float[np.ndarray, "..."]
# The directivity at polar angles and azimuths.
Directivity = Callable[[Grid, Grid], Grid]

_WHOLE_DEGREES = np.linspace(-math.pi, math.pi, 361)
# The angles in one call, which bounds its memory, and the finest pattern that is kept.
_FEWEST_AT_ONCE, _MOST_AT_ONCE, _MOST_PER_DEGREE = 2**10, 2**20, 20
# So many of the highest lobes are searched, until the step is this fraction of the first.
_LOBES, _FINEST, _MOST_PER_ZOOM = 8, 1e-4, 128
# Of a long source, the brightest ring about the axis in each of so many zones is sampled all round,
# with so many neighbours to each side.
_ZONES, _BESIDE = 45, 8
# Two peaks within this ratio count as equal.
_EQUAL = 1 - 1e-6


class Source(NamedTuple):
    """What sets the detail of a pattern.

    Attributes:
        size: k times the length along z.
        order: The highest harmonic of the pattern around the axis.
        critical: The −x component of the directions at a substrate's critical angle, along which
            the pattern has a sharp ridge; NaN if there is none.
    """

    size: float
    order: float = 2
    critical: float = math.nan

    @classmethod
    def of(cls, model: Model, values: Values, periods: float) -> "Source":
        """The source that so many periods of a spec's chain are."""
        chain = model.chain(values)
        kd, index = float(light_line(chain)), float(light_line(chain) / chain.kd)
        across = 2 * float(chain.substrate.height) if chain.substrate else 0
        if model.in_space:
            positions = values["cell_positions"] / values.get("period", 1)
            across += math.hypot(*np.ptp(positions[:, :2], axis=0))
        critical = math.sqrt(1 - index**-2) if index > 1 else math.nan
        return cls(periods * kd, 2 * model.block.lmax + kd * across, critical)


class Cut(NamedTuple):
    """A pattern in the plane through the axis at this `azimuth`, which lies within ±90°.

    Negative angles lie at the opposite azimuth. The highest point is at `angle`, and its lobe has
    this `width` at half its height.
    """

    azimuth: float
    angles: Curve
    pattern: Curve
    angle: float
    peak: float
    width: float


class Beam(NamedTuple):
    """The `cuts` of a pattern, on one set of angles, and the `best`, which holds the peak.

    `first` is the plane y = 0 with its own peak, on the angles that it alone needs.
    """

    first: Cut
    cuts: list[Cut]
    best: Cut

    @property
    def array(self) -> DataArray:
        labels = {
            "cut_azimuth_degrees": np.degrees([cut.azimuth for cut in self.cuts]),
            "cut_polar_degrees": np.degrees(self.cuts[0].angles),
        }
        return DataArray([cut.pattern for cut in self.cuts], labels, list(labels))

    @property
    def entry(self) -> JsonObject:
        """The peak, as the summary holds it. The azimuth is from +x, and 0 on the axis."""
        polar, azimuth = math.degrees(self.best.angle), math.degrees(self.best.azimuth)
        if -180 < polar < 0:
            azimuth += 180 if azimuth <= 0 else -180
        return {
            "directivity": self.best.peak,
            "polar_degrees": abs(polar),
            "azimuth_degrees": azimuth,
            "width_degrees": math.degrees(self.best.width),
        }


def pattern_angles(size: float) -> Curve:
    """A pattern's angles: whole degrees or finer, four from a peak to a null at k·L = `size`."""
    parts = max(1, math.ceil(4 * size / 360))
    angles = np.linspace(-math.pi, math.pi, 360 * parts + 1)
    angles[::parts] = _WHOLE_DEGREES
    return angles


def batched(directivity: Directivity, size: float) -> Directivity:
    """The function for arrays of any shape. It makes calls of one shape, which compile once."""
    count = _at_once(size)

    def sample(polar: Grid, azimuth: Grid) -> Grid:
        both = np.broadcast_arrays(polar, azimuth)
        rows = (np.resize(each, (-(-each.size // count), count)) for each in both)
        found = np.concatenate(list(map(directivity, *rows)))
        return found[: both[0].size].reshape(both[0].shape)

    return sample


def _at_once(size: float) -> int:
    angles = len(pattern_angles(size))
    # Each call integrates the power on `size` angles anyway, so no fewer are asked for at once.
    calls = math.ceil(angles / max(_MOST_AT_ONCE, size))
    return max(-(-angles // calls), _FEWEST_AT_ONCE)


def find_beam(sample: Directivity, source: Source, substrate: bool = False) -> Beam:
    """Find the peak of a `batched` pattern, and cut through it and along the principal planes.

    Over a `substrate` the plane x = 0 is the horizon, where nothing is radiated, and is left out.
    """
    first, rings = _first_cut(sample, source), _bright_rings(sample, source)
    polar, azimuth = _peak(sample, source, rings)
    # Of equal peaks, one in a principal plane is preferred, and then one at y > 0.
    equals = np.array([0, math.pi, math.pi / 2, -math.pi / 2, abs(azimuth), azimuth])
    heights = sample(np.array(polar), equals)
    azimuth = equals[np.argmax(heights >= _EQUAL * heights.max())]
    if abs(azimuth) > math.pi / 2 or azimuth == -math.pi / 2:
        polar, azimuth = -polar, azimuth - math.copysign(math.pi, azimuth)
    planes = dict.fromkeys([0.0, *[math.pi / 2] * (not substrate)])
    elsewhere = first.peak < _EQUAL * heights.max()
    near = np.zeros(0)
    if elsewhere:
        planes[float(azimuth)] = None
        steps = _step(source.size) * np.geomspace(_FINEST, 100, 150)
        near = _wrapped(polar + np.concatenate([-steps, [0], steps]))
    # The lobes lie at the same polar angles in every plane, so those few are sampled again.
    angles = np.unique(np.concatenate([first.angles, rings, -rings, near]))
    cuts = []
    for plane, pattern in zip(planes, sample(angles, np.array([*planes])[:, None]), strict=True):
        angle, peak = angles[pattern.argmax()], pattern.max()
        if elsewhere and plane == azimuth:
            angle, peak = polar, pattern[np.searchsorted(angles, polar)]
        cuts.append(_cut(plane, angles, pattern, angle, peak))
    best = cuts[list(planes).index(azimuth)] if elsewhere else first
    return Beam(first, cuts, best)


def _step(size: float) -> float:
    return math.tau / (len(pattern_angles(size)) - 1)


def _bright_rings(sample: Directivity, source: Source) -> Curve:
    """The polar angles at which the peak may lie: all, or those of a long source's main lobes."""
    polar = pattern_angles(source.size)
    polar = polar[len(polar) // 2 :]
    if len(polar) <= _ZONES * (2 * _BESIDE + 1):
        return polar
    # A spiral, whose azimuth turns by the golden angle, meets each lobe on several sides.
    heights = sample(polar, np.arange(len(polar)) * math.pi * (3 - math.sqrt(5)) % math.tau)
    zones = np.array_split(np.arange(len(polar)), _ZONES)
    tops = np.array([zone[heights[zone].argmax()] for zone in zones])
    return np.unique(polar.take(tops[:, None] + np.arange(-_BESIDE, _BESIDE + 1), mode="clip"))


def _peak(sample: Directivity, source: Source, rings: Curve) -> tuple[float, float]:
    """The polar angle and the azimuth of the highest of the lobes that cross these rings."""

    def sampled(polar: Grid, azimuth: Grid, step: float) -> tuple[Grid, Grid, Grid]:
        """No grid would hit a substrate's ridge, so azimuths within half a step move onto it."""
        polar, azimuth = np.broadcast_arrays(polar.clip(0, math.pi), _wrapped(azimuth))
        with np.errstate(invalid="ignore", divide="ignore"):
            ridge = np.copysign(np.arccos(-source.critical / np.sin(polar)), azimuth)
        azimuth = np.where(np.abs(azimuth - ridge) <= step / 2, ridge, azimuth)
        return polar, azimuth, sample(polar, azimuth)

    count = 4 * math.ceil(source.order + 4)
    turn = math.tau / count
    polar, azimuth, heights = sampled(rings[:, None], turn * np.arange(count), turn)
    beside = np.pad(heights, ((1, 1), (0, 0)))
    neighbours = beside[:-2], beside[2:], np.roll(heights, 1, 1), np.roll(heights, -1, 1)
    tops = np.where(heights >= np.maximum.reduce(neighbours), heights, 0)
    # A ring that is alike all round must not crowd out the other lobes.
    np.put_along_axis(tops, tops.argsort(axis=1)[:, :-2], 0, axis=1)
    highest = np.argsort(-tops, axis=None, kind="stable")[:_LOBES]
    polar, azimuth = polar.flat[highest], azimuth.flat[highest]
    half = (math.isqrt(_at_once(source.size) // _LOBES) - 1) // 2
    offsets, reach = np.arange(-half, half + 1) / half, 1.0
    while reach > 2 * _FINEST:
        grids = sampled(
            polar[:, None, None] + reach * _step(source.size) * offsets[:, None],
            azimuth[:, None, None] + reach * turn * offsets,
            reach * turn / half,
        )
        at = np.arange(_LOBES), grids[2].reshape(_LOBES, -1).argmax(axis=1)
        polar, azimuth, heights = (grid.reshape(_LOBES, -1)[at] for grid in grids)
        reach *= 2 / half
    return float(polar[heights.argmax()]), float(azimuth[heights.argmax()])


def _first_cut(directivity: Directivity, source: Source) -> Cut:
    """The whole of the plane y = 0, with its own peak."""
    angles = pattern_angles(source.size)

    def sample(polar: Grid) -> Grid:
        return directivity(polar, np.zeros(()))

    pattern = sample(angles)
    ring = pattern[:-1]
    tops = np.flatnonzero((ring >= np.roll(ring, 1)) & (ring >= np.roll(ring, -1)))
    centres = angles[tops[np.argsort(-ring[tops], kind="stable")[:_LOBES]]]
    if not math.isnan(source.critical):
        ridge = math.asin(source.critical)
        centres = np.append(centres, [-ridge, ridge - math.pi])
    # A leaky wave's beam can be narrower than the source's size suggests, so zoom in on each lobe.
    step = coarse = angles[1] - angles[0]
    offsets = np.linspace(-1, 1, 2 * min(len(angles) // (2 * _LOBES) - 1, _MOST_PER_ZOOM) + 1)
    near, heights = [], []
    while step > _FINEST * coarse:
        near.append(_wrapped(centres[:, None] + step * offsets))
        heights.append(sample(near[-1]))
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
    return _cut(0.0, angles, pattern, angle, peak)


def _cut(azimuth: float, angles: Curve, pattern: Curve, angle: float, peak: float) -> Cut:
    width = sum(_reach(side * (angles - angle), pattern / (peak or 1)) for side in (1, -1))
    return Cut(azimuth, angles, pattern, float(angle), float(peak), min(width, 2 * math.pi))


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


def _wrapped(angles: Grid) -> Grid:
    return np.where(np.abs(angles) > math.pi, angles - np.copysign(2 * math.pi, angles), angles)
