"""Bands as unbroken lines: rows are added wherever a mode moves fast, begins or ends."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from diffchain.batch import solve_each, stack, take
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import site_block
from diffchain.coupling.chain import Chain
from diffchain.coupling.medium import medium_of
from diffchain.coupling.response import response
from diffchain.modes import ModeKind
from diffchain.modes.nearby import poles_near

Places = Float[np.ndarray, " rows"]
Points = Complex[np.ndarray, " points"]
_Point = tuple[float, complex]

# A wave with a larger |Im βd| dies within a period, and is part of the near field.
MOST_ATTENUATION = 1.0
# The first rows, and how often the space between two is halved: to a pixel, and at the most.
_ROWS, _TO_A_PIXEL, _HALVINGS = 25, 5, 15
# A row costs as its matrix's size cubed, so beyond this size there are fewer than the most.
_MOST_ROWS, _FEWEST_ROWS, _SMALL_MATRIX = 1000, 100, 16
# Each member of a batch takes so many guesses, so that one compiled program serves all.
_GUESSES = 5
# In βd: the longest piece of a line, the largest step that is still one mode, and the same mode.
_PIECE, _JUMP, _SAME = 0.15, 0.4, 1e-6


class Band(NamedTuple):
    """One mode along the axis of the diagram, for as long as it is guided, or is leaky."""

    places: Places
    beta_d: Complex[np.ndarray, " rows"]
    leaky: bool


class Diagram(NamedTuple):
    """The bands, and on every row the βd of the host's light line and of any substrate's."""

    bands: list[Band]
    places: Places
    lines: Float[np.ndarray, "rows lines"]

    @property
    def band_ends(self) -> Places:
        """The pairs of rows between which guiding begins or ends."""
        guided = [place for band in self.bands if not band.leaky for place in band.places]
        changes = np.flatnonzero(np.diff(np.isin(self.places, guided)))
        return self.places[np.union1d(changes, changes + 1)]


class _Row(NamedTuple):
    """One chain, its light lines, the phases of its responses, and the poles known so far."""

    chain: Chain
    lines: list[float]
    phases: Complex[np.ndarray, " n"]
    poles: list[complex]
    kinds: list[int]

    @property
    def shown(self) -> tuple[Points, list[bool]]:
        """The poles to draw, and which of them are leaky."""
        poles, kinds = np.array(self.poles, complex), np.array(self.kinds, int)
        kept = (kinds != ModeKind.EVANESCENT) & (abs(poles.imag) < MOST_ATTENUATION)
        return poles[kept], list(kinds[kept] == ModeKind.LEAKY)


def trace_bands(
    chains_at: Callable[[Places], Chain],
    block: Block,
    limits: tuple[float, float],
    *,
    even: bool,
    known: Mapping[float, Points],
) -> Diagram:
    """The guided and the leaky bands between these limits.

    Args:
        chains_at: The chains at some places on the axis, stacked.
        block: Its waves.
        limits: The ends of the axis.
        even: Whether each mode has an image at −βd. Only those with Re βd ≥ 0 are then listed.
        known: Places that must be rows, each with any modes that are known there.
    """
    first = take(chains_at(np.array(limits[:1])), 0)
    share = (_SMALL_MATRIX / site_block(first.particle, block).size) ** 3
    most = np.clip(_MOST_ROWS * share * medium_of(first).on_axis, _FEWEST_ROWS, _MOST_ROWS)
    rows: dict[float, _Row] = {}
    guesses = {place: np.zeros(0) for place in np.linspace(*limits, _ROWS).tolist()} | dict(known)
    for halving in range(_HALVINGS + 1):
        chains = chains_at(np.array(list(guesses)))
        phases = np.asarray(solve_each(_phases, (block,), chains))
        lines = np.real(medium_of(chains).branch_points(chains.kd)).T.tolist()
        for index, place in enumerate(guesses):
            rows[place] = row = _Row(take(chains, index), lines[index], phases[index], [], [])
            guesses[place] = np.append(guesses[place], _anywhere(row.lines, even))
        rows = dict(sorted(rows.items()))
        _spread(rows, guesses, block, even)
        guesses = {}
        for (low, one), (high, other) in itertools.pairwise(rows.items()):
            # A flat band can lie whole between two rows, but its particle's resonance tells of it.
            rings = (abs(np.angle(one.phases * other.phases.conj() + 1e-3)) > 1).any()
            if rings or _is_rough(one, other, even, halving):
                guesses[(low + high) / 2] = np.array(one.poles + other.poles)
        if not guesses or len(rows) + len(guesses) > most:
            break
    every = np.array([row.lines for row in rows.values()])
    return Diagram(_bands(rows, even), np.array(list(rows)), every)


def _phases(block: Block, chain: Chain) -> Complex[Array, " n"]:
    own = jnp.diagonal(response(chain.particle, block))
    return jnp.sign(own) * (abs(own) > 1e-4 * abs(own).max())


def _anywhere(lines: list[float], even: bool) -> Points:
    """Guesses all over the zone."""
    line = abs(math.remainder(max(lines), math.tau))
    outside = line + (math.pi - line) * np.array(
        [1e-12, 1e-4, 0.03, 0.12, 0.25, 0.4, 0.6, 0.8, 0.95]
    )
    off_axis = np.add.outer(np.array([0.5, 1.5, 2.6]), [0.4j, -0.4j]).ravel()
    if lines[1:]:  # Between two light lines a mode leaks into one medium only.
        off_axis = np.append(off_axis[::2], np.linspace(lines[0], lines[1], 5)[1:-1] + 0.05j)
    return np.outer([1] if even else [1, -1], np.append(outside, off_axis)).ravel()


def _spread(
    rows: dict[float, _Row], guesses: dict[float, Points], block: Block, even: bool
) -> None:
    """Add what the guesses lead to, and seek each new pole in the next rows, until none is new."""
    while found := _added(rows, guesses, block, even):
        guesses = {}
        for pair in itertools.pairwise(rows):
            for source, place in (pair, pair[::-1]):
                if source in found:
                    poles = np.array(found[source])
                    apart = _distances(poles, np.array(rows[place].poles), even)
                    far = poles[apart.min(axis=1, initial=math.inf) > _PIECE]
                    guesses[place] = np.append(guesses.get(place, []), far)


def _added(
    rows: dict[float, _Row], guesses: dict[float, Points], block: Block, even: bool
) -> dict[float, list[complex]]:
    """Add to the rows the poles that their guesses lead to, and return those that are new."""
    members = [
        (place, some)
        for place, own in guesses.items()
        for some in np.resize(own + 0j, (-(-len(own) // _GUESSES), _GUESSES))
    ]
    if not members:
        return {}
    given = stack([(rows[place].chain, some) for place, some in members])
    poles, kinds = map(np.asarray, solve_each(_poles, (block,), given))
    new: dict[float, list[complex]] = {}
    for member, slot in np.argwhere(kinds):
        place, pole = members[member][0], poles[member, slot]
        row = rows[place]
        if _distances(pole[None], np.array(row.poles), even).min(initial=math.inf) > _SAME:
            row.poles.append(-pole if even and pole.real < 0 else pole)
            row.kinds.append(kinds[member, slot])
            new.setdefault(place, []).append(row.poles[-1])
    return new


def _poles(
    block: Block, member: tuple[Chain, Complex[Array, " guesses"]]
) -> tuple[Complex[Array, " poles"], Int[Array, " poles"]]:
    return poles_near(member[0], block, member[1])


def _distances(
    one: Complex[np.ndarray, " a"], other: Complex[np.ndarray, " b"], even: bool
) -> Float[np.ndarray, "a b"]:
    apart = np.array([np.subtract.outer(one, sign * other) for sign in (1, -1)[: 1 + even]])
    return abs(apart - math.tau * np.round(apart.real / math.tau)).min(axis=0)


def _links(one: _Row, other: _Row, even: bool, reach: float) -> dict[int, int]:
    """The modes of two rows that are each other's nearest, and are drawn alike."""
    (mine, leaky), (theirs, also_leaky) = one.shown, other.shown
    apart = _distances(mine, theirs, even)
    return {
        index: int(match)
        for index, match in enumerate(apart.argmin(axis=1) if apart.size else [])
        if apart[index, match] < reach
        and apart[:, match].argmin() == index
        and leaky[index] == also_leaky[match]
    }


def _is_rough(one: _Row, other: _Row, even: bool, halving: int) -> bool:
    """Whether a row is needed between these two."""
    links = _links(one, other, even, _PIECE)
    for row, beside, linked in (one, other, links), (other, one, links.values()):
        poles, lines = row.shown[0], np.array(row.lines)
        for index in set(range(len(poles))) - set(linked):
            # A band ends on a light line, at the zone's edge, or where it turns into another.
            ends = [*lines, *-lines, math.pi, *np.delete(poles, index), *beside.poles]
            root = poles[index : index + 1]
            fades = abs(root.imag[0]) > MOST_ATTENUATION - _PIECE
            ended = fades or _distances(root, np.array(ends), even).min() < _PIECE / 4
            if halving < _TO_A_PIXEL or not ended:
                return True
    return False


def _bands(rows: dict[float, _Row], even: bool) -> list[Band]:
    lines: list[tuple[list[_Point], bool]] = []
    ends: dict[int, list[_Point]] = {}
    before = None
    for place, row in rows.items():
        links: dict[int, int] = {} if before is None else _links(row, before, even, _JUMP)
        poles, leaky = row.shown
        ends = {i: ends[links[i]] if i in links else [] for i in range(len(poles))}
        for index, line in ends.items():
            lines += [] if line else [(line, leaky[index])]
            line.append((place, poles[index]))
        before = row
    return [
        Band(np.array([p for p, _ in line]), np.array([b for _, b in line]), leaky)
        for line, leaky in lines
    ]
