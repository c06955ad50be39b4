"""Bands as unbroken lines: rows are added wherever a mode moves fast, begins or ends."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from diffchain.coupling.block import Block
from diffchain.modes import ModeKind
from diffchain.plot._band_roots import Points, Responses, determinant_signs, roots

Places = Float[np.ndarray, " rows"]
_Point = tuple[float, complex]

# A wave with a larger |Im βd| dies within a period, and is part of the near field.
MOST_ATTENUATION = 1.0
# The first rows, and how often the space between two is halved: to a pixel, and at the most.
_ROWS, _TO_A_PIXEL, _HALVINGS, _MOST_ROWS = 25, 5, 15, 1500
# In βd: the longest piece of a line, the largest step that is still one mode, and the same mode.
_PIECE, _JUMP, _SAME = 0.12, 0.3, 1e-6


class Band(NamedTuple):
    """One mode along the axis of the diagram, for as long as it is guided, or is leaky."""

    places: Places
    beta_d: Complex[np.ndarray, " rows"]
    leaky: bool


class Diagram(NamedTuple):
    """The bands, and kd on every row."""

    bands: list[Band]
    places: Places
    kd: Float[np.ndarray, " rows"]


class _Row(NamedTuple):
    alpha: Complex[np.ndarray, "n n"]
    kd: float
    signs: Complex[np.ndarray, " n+1"]  # Of the determinant at βd = π, and of α's diagonal.
    beta_d: list[complex]
    kinds: list[int]

    def shown(self, index: int) -> bool:
        return (
            self.kinds[index] != ModeKind.EVANESCENT
            and abs(self.beta_d[index].imag) < MOST_ATTENUATION
        )


def trace_bands(
    responses: Callable[[Places], Responses],
    block: Block,
    limits: tuple[float, float],
    *,
    even: bool,
    known: Mapping[float, Points],
) -> Diagram:
    """The guided and the leaky bands between these limits.

    Args:
        responses: The chains at any places on the axis.
        block: Their waves.
        limits: The ends of the axis.
        even: Whether each mode has an image at −βd. Only those with Re βd ≥ 0 are then listed.
        known: Places that must be rows, each with any modes that are known there.
    """
    search = _BandSearch(responses, block, even)
    first = {float(place): np.zeros(0, complex) for place in np.linspace(*limits, _ROWS)}
    search.add(first | dict(known), fresh=first.keys() | known.keys())
    for halving in range(_HALVINGS):
        seeds, fresh = {}, set()
        for (low, one), (high, other) in search.neighbours():
            # A flat band can lie whole between two rows, but a change of sign tells of it.
            turns = abs(np.angle(one.signs * other.signs.conj() + 1e-3)) > 1
            smooth = search.is_smooth(one, other)
            ended = not smooth and halving >= _TO_A_PIXEL and search.barely_moves(one, other)
            if (smooth and not turns.any()) or (ended and not turns[1:].any()):
                continue
            seeds[(low + high) / 2] = np.array(one.beta_d + other.beta_d, complex)
            fresh |= {(low + high) / 2} if smooth or ended else set()
        if not seeds or len(search.rows) + len(seeds) > _MOST_ROWS:
            break
        search.add(seeds, fresh)
    places = np.array(sorted(search.rows))
    return Diagram(search.bands(), places, np.array([search.rows[place].kd for place in places]))


class _BandSearch:
    def __init__(self, responses: Callable[[Places], Responses], block: Block, even: bool) -> None:
        self.responses, self.block, self.even = responses, block, even
        self.rows: dict[float, _Row] = {}
        self.sides = np.array([1] if even else [1, -1])

    def neighbours(self) -> list[tuple[tuple[float, _Row], tuple[float, _Row]]]:
        return list(itertools.pairwise(sorted(self.rows.items())))

    def add(self, seeds: dict[float, Points], fresh: set[float]) -> None:
        """New rows. Those that are `fresh` are searched all over, and not only from their seeds."""
        places = np.array(list(seeds))
        alpha, kd = self.responses(places)
        sound = np.isfinite(alpha).all((1, 2)) & (kd > 0)
        chains = Responses(alpha[sound], kd[sound])
        signs = [determinant_signs(self.block, chains, np.full(len(chains.kd), math.pi + 0j))]
        # Two bands in one place would undo each other's change, but not that of their resonance.
        own = np.diagonal(chains.alpha, axis1=1, axis2=2)
        signs += list((np.sign(own) * (abs(own) > 1e-4 * abs(own).max(1, keepdims=True))).T)
        tries = {}
        for place, *fields in zip(
            places[sound].tolist(), *chains, np.transpose(signs), strict=True
        ):
            self.rows[place] = row = _Row(fields[0], fields[1], fields[2], [], [])
            tries[place] = np.append(seeds[place], self._anywhere(row.kd) if place in fresh else [])
        # A mode that one row has found is then sought in the next, until none is new.
        while found := self._solve(tries):
            tries = {}
            for pair in self.neighbours():
                for (source, _), (place, row) in (pair, pair[::-1]):
                    new = [b for b in found.get(source, []) if self._nearest(b, row)[1] > _PIECE]
                    if new:
                        tries[place] = np.append(tries.get(place, []), new)

    def _anywhere(self, kd: float) -> Points:
        line = abs(math.remainder(kd, math.tau))
        outside = line + (math.pi - line) * np.array([1e-4, 0.2, 0.55, 0.9])
        off_axis = np.add.outer(np.array([0.5, 1.5, 2.6]), [0.4j, -0.4j]).ravel()
        return np.outer(self.sides, np.append(outside, off_axis)).ravel()

    def _solve(self, tries: dict[float, Points]) -> dict[float, list[complex]]:
        """Add to each row what its seeds lead to, and return those modes that are new."""
        if not tries:
            return {}
        places, rows = list(tries), [self.rows[place] for place in tries]
        chains = Responses(
            np.array([row.alpha for row in rows]), np.array([row.kd for row in rows])
        )
        which: Int[np.ndarray, " points"] = np.repeat(
            range(len(rows)), list(map(len, tries.values()))
        )
        beta_d, kinds = roots(self.block, chains, which, np.concatenate(list(tries.values())))
        if self.even:
            beta_d = np.where(beta_d.real < 0, -beta_d, beta_d)
        found: dict[float, list[complex]] = {}
        for index, root, kind in zip(
            *(x[kinds > 0].tolist() for x in (which, beta_d, kinds)), strict=True
        ):
            if self._nearest(root, rows[index])[1] > _SAME:
                rows[index].beta_d.append(root)
                rows[index].kinds.append(kind)
                found.setdefault(places[index], []).append(root)
        return found

    def _nearest(self, root: complex, row: _Row) -> tuple[int, float]:
        """The row's mode that lies nearest, and its distance."""
        best = -1, math.inf
        for index, other in enumerate(row.beta_d):
            for apart in (root - other, root + other)[: 1 + self.even]:
                distance = math.hypot(math.remainder(apart.real, math.tau), apart.imag)
                best = (index, distance) if distance < best[1] else best
        return best

    def _links(self, one: _Row, other: _Row, reach: float) -> dict[int, int]:
        """The modes of two rows that are each other's nearest, and are drawn alike."""
        links = {}
        for index in filter(one.shown, range(len(one.beta_d))):
            match, distance = self._nearest(one.beta_d[index], other)
            alike = (
                distance < reach and other.shown(match) and one.kinds[index] == other.kinds[match]
            )
            if alike and self._nearest(other.beta_d[match], one)[0] == index:
                links[index] = match
        return links

    def is_smooth(self, one: _Row, other: _Row) -> bool:
        counts = {sum(map(row.shown, range(len(row.beta_d)))) for row in (one, other)}
        return counts == {len(self._links(one, other, _PIECE))}

    def barely_moves(self, one: _Row, other: _Row) -> bool:
        """Whether a band that ends between these rows does so where it was last seen."""
        return all(
            min(self._nearest(root, beside)[1], abs(abs(root) - row.kd)) < _PIECE / 4
            for row, beside in ((one, other), (other, one))
            for index, root in enumerate(row.beta_d)
            if row.shown(index)
        )

    def _tip(self, place: float, root: complex, towards: float, row: _Row) -> list[_Point]:
        """Where a band turns back, which is the real part of the evanescent wave beyond it."""
        index, distance = self._nearest(root, row)
        if distance > _PIECE or row.kinds[index] != ModeKind.EVANESCENT:
            return []
        real = root.real + math.remainder(
            math.copysign(row.beta_d[index].real, root.real) - root.real, math.tau
        )
        return [(math.nextafter(place, towards), complex(real, root.imag))]

    def bands(self) -> list[Band]:
        lines: list[tuple[list[_Point], bool]] = []
        ends: dict[int, list[_Point]] = {}
        before = None
        for (low, one), (high, other) in self.neighbours():
            going_on = {}
            for index, match in self._links(one, other, _JUMP).items():
                if not (line := ends.pop(index, [])):
                    line += self._tip(low, one.beta_d[index], *before) if before else []
                    line.append((low, one.beta_d[index]))
                    lines.append((line, one.kinds[index] == ModeKind.LEAKY))
                line.append((high, other.beta_d[match]))
                going_on[match] = line
            for line in ends.values():
                line += self._tip(*line[-1], high, other)
            ends, before = going_on, (low, one)
        return [
            Band(np.array([p for p, _ in line]), np.array([b for _, b in line]), leaky)
            for line, leaky in lines
        ]
