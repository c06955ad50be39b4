"""Every resonance in a region, which is cut into tiles until each one's disc can be solved."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain.batch import solve_each, take
from diffchain.coupling.block import Block, overlap
from diffchain.jobs.resonance_model import Cavity, Region
from diffchain.jobs.watch import Watch
from diffchain.resonance import resonances
from diffchain.resonance.disc import CLEARANCE, Resonances
from diffchain.spec.keys import Values
from diffchain.status import Status

# How near a light line the search goes, relative to its frequency.
LIGHT_LINE_GAP = 1e-4
# Relative to the frequency: the least width of a first tile, and of one that is still cut.
_FIRST_WIDTH, _SMALLEST = 0.05, 1e-7
# Backstops, so that the search ends where resonances pile up or the model fails.
_MOST_DISCS, _MOST_FAULTS = 1000, 40
# A full batch of these solves costs an accelerator more than the few that are mostly asked for.
MOST_SIDE_BY_SIDE = 16
# A resonance that another fit moves by this share of its linewidth has no known Q.
DOUBT = 0.05
# Modes of two orders count as one if their vectors overlap by so much.
_ALIKE = 0.7


class Ringing(NamedTuple):
    """One resonance. The solver's `error` and the `fit_error` are its frequency's, and relative."""

    frequency: complex
    quality: float
    error: float
    vector: Complex[np.ndarray, "particles n"]
    fit_error: float = 0.0

    @property
    def quality_error(self) -> float:
        return 2 * abs(self.quality) * self.error


class Tile(NamedTuple):
    """A rectangle of frequencies. `top` and `bottom` are depths below the real axis."""

    left: float
    right: float
    top: float
    bottom: float

    @property
    def centre(self) -> complex:
        return complex(self.left + self.right, -self.top - self.bottom) / 2

    @property
    def radius(self) -> float:
        return 0.52 * math.hypot(self.right - self.left, self.bottom - self.top)

    def holds(self, frequency: complex) -> bool:
        depth = max(0, -frequency.imag)  # That of a bound mode is rounding, of either sign.
        return self.left <= frequency.real < self.right and self.top <= depth < self.bottom

    def about(self, frequency: complex) -> "Tile":
        """A small tile around a frequency of this one, whose disc lies in this one's."""
        real, depth, half = frequency.real, -frequency.imag, self.radius / 40
        return Tile(real - half, real + half, depth - half, depth + half)

    def halves(self) -> tuple["Tile", "Tile"]:
        if self.right - self.left >= self.bottom - self.top:
            return self._replace(right=self.centre.real), self._replace(left=self.centre.real)
        return self._replace(bottom=-self.centre.imag), self._replace(top=-self.centre.imag)


class Search(NamedTuple):
    """A search's resonances, the light lines that it kept clear of, and the tiles that failed."""

    found: list[Ringing]
    block: Block
    light_lines: list[float]
    failed: list[tuple[Tile, Status]]


def search(cavity: Cavity, values: Values, region: Region, watch: Watch) -> Search:
    lines, (lowest, highest) = _light_lines(cavity, values, region), cavity.known_range(values)
    values, tiles = cavity.unfolded(values), _first_tiles(region)
    result, discs, faults = Search([], cavity.model.block, [], []), 0, 0

    def solvable(tiles: list[Tile]) -> list[Tile]:
        """Cut the tiles until each one's disc keeps clear of the light lines and the fits' ends."""
        ready = []
        while tiles:
            tile = tiles.pop(0)
            centre, radius = tile.centre, tile.radius
            if tile.top > region.depth(tile.left, tile.right):
                continue
            if beside := [line for line in lines if _is_beside(tile, line)]:
                result.light_lines.extend(set(beside) - set(result.light_lines))
                continue
            clear = all(abs(centre.real - line) > 1.01 * CLEARANCE * radius for line in (0, *lines))
            if clear and lowest < abs(centre) - 1.01 * radius < highest - 2.02 * radius:
                ready.append(tile)
            else:
                tiles.extend(tile.halves())
        return ready

    watch.stage(f"Searching at lmax = {result.block.lmax}")
    while batch := solvable(tiles):
        solved = _in_discs(cavity, values, batch)
        for row, tile in enumerate(batch):
            disc = take(solved, row)
            status, discs = Status(int(disc.status)), discs + 1
            faults += status not in (Status.OK, Status.TOO_MANY)
            if status == Status.OK:
                result.found.extend(_owned(cavity, values, region, tile, disc))
            elif tile.radius > _SMALLEST and discs < _MOST_DISCS and faults < _MOST_FAULTS:
                tiles.extend(tile.halves())
            else:
                result.failed.append((tile, status))
        watch.detail(f"{len(result.found)} found in {discs} discs")
    sign = 1 if cavity.model.units.spectral.reciprocal else -1
    result.found.sort(key=lambda each: sign * each.frequency.real)
    result.light_lines.sort()
    return result


def _owned(
    cavity: Cavity, values: Values, region: Region, tile: Tile, disc: Resonances
) -> list[Ringing]:
    """The resonances of a solved disc that lie in its own tile, and in the region."""
    frequencies, size = np.asarray(disc.frequency), cavity.model.block.size
    kept = [
        slot
        for slot in np.flatnonzero(disc.found)
        if tile.holds(frequencies[slot]) and region.holds(frequencies[slot])
    ]
    return [
        Ringing(
            complex(frequencies[slot]),
            float(disc.quality[slot]),
            float(disc.error),
            np.reshape(disc.vector[slot], (-1, size)),
            move,
        )
        for slot, move in zip(
            kept, _fit_errors(cavity, values, tile, frequencies[kept]), strict=True
        )
    ]


def _fit_errors(
    cavity: Cavity, values: Values, tile: Tile, frequencies: Complex[np.ndarray, " found"]
) -> Float[np.ndarray, " found"]:
    """How far each resonance moves under a rougher fit of the particle, if it has one."""
    if (rougher := cavity.model.shape.rougher) is None or not frequencies.size:
        return np.zeros(len(frequencies))
    cavity = cavity.with_shape(rougher)
    other = _in_discs(cavity, values, [tile])
    if not other.ok.all():  # That fit can have a false pole elsewhere in the disc.
        other = _in_discs(cavity, values, [tile.about(each) for each in frequencies])
    moves = np.abs(frequencies[:, None] - other.frequency[other.found & other.ok[:, None]])
    return moves.min(axis=1, initial=tile.radius) / np.abs(frequencies)


def counterparts(own: Sequence[Ringing], block: Block, other: Search) -> dict[int, int]:
    """For each of `own`, the index of the same mode at another order, if it was found there."""
    from scipy.optimize import linear_sum_assignment

    if not (own and other.found):
        return {}
    mine = np.array([each.vector.ravel() for each in own])
    shared = overlap(block, other.block).T
    theirs = np.array([(each.vector @ shared).ravel() for each in other.found])
    alike = np.abs(mine.conj() @ theirs.T)
    ratios = np.divide.outer(*([each.frequency for each in side] for side in (own, other.found)))
    # One site's multipoles can be alike on two bands, so the frequency has a say.
    pairs = linear_sum_assignment(np.where(alike > _ALIKE, np.abs(ratios - 1) - alike, 9))
    return {int(i): int(j) for i, j in zip(*pairs, strict=True) if alike[i, j] > _ALIKE}


def _first_tiles(region: Region) -> list[Tile]:
    if region.low >= region.high:
        return []
    count = 1
    if region.min_quality is not None:
        width = max(_FIRST_WIDTH, 1 / (2 * region.min_quality))
        count = math.ceil(math.log(region.high / region.low) / width)
    edges = np.geomspace(region.low, region.high, count + 1).tolist()
    return [Tile(*pair, 0, region.depth(*pair)) for pair in itertools.pairwise(edges)]


def _light_lines(cavity: Cavity, values: Values, region: Region) -> list[float]:
    if cavity.beta_d is None:
        return []
    kds, offset = [cavity.kd(values)], float(cavity.beta_d) % math.tau
    if (substrate := cavity.model.substrate(values)) is not None:
        kds.append(kds[0] * float(substrate.refractive_index.real))
    turns = math.tau * np.arange(2 * max(kds) * region.high / math.tau + 2)
    lines = np.unique(np.round([turns + offset, turns - offset], 12))
    return np.unique(np.divide.outer(lines[lines > 0], kds)).tolist()


def _is_beside(tile: Tile, line: float) -> bool:
    """Whether all of a tile's frequencies lie within their linewidth of the line, or the gap."""
    return max(tile.right - line, line - tile.left) < max(2 * tile.top, LIGHT_LINE_GAP * line)


def _in_discs(cavity: Cavity, values: Values, tiles: Sequence[Tile]) -> Resonances:
    discs = np.array([tile.centre for tile in tiles]), np.array([tile.radius for tile in tiles])
    return solve_each(_in_disc, (cavity, values), discs, most=MOST_SIDE_BY_SIDE)


def _in_disc(
    cavity: Cavity, values: Values, disc: tuple[Complex[Array, ""], Float[Array, ""]]
) -> Resonances:
    return resonances(
        lambda frequency: cavity.chain(frequency, values),
        *disc,
        positions=cavity.positions(values),
        beta_d=cavity.beta_d,
        polarization=cavity.model.block,
    )
