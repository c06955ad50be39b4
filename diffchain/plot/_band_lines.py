"""Bands as unbroken lines: rows are added wherever a mode moves fast, begins or ends."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import site_block
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import response
from diffchain.modes import ModeKind, complex_modes, guided_modes

Places = Float[np.ndarray, " rows"]
_Point = tuple[float, complex]

# A wave with a larger |Im βd| dies within a period, and is part of the near field.
MOST_ATTENUATION = 1.0
# The first rows, and how often the space between two is halved: to a pixel, and at the most.
_ROWS, _TO_A_PIXEL, _HALVINGS = 25, 5, 15
# A search costs as its matrix's size cubed, so beyond this size there are fewer than the most rows.
_MOST_ROWS, _SMALL_MATRIX = 1000, 12
# In βd: the longest piece of a line, the largest step that is still one mode, and the same mode.
_PIECE, _JUMP, _SAME = 0.15, 0.4, 1e-6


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
    """One chain's modes, with the phases of its particles' responses."""

    kd: float
    phases: Complex[np.ndarray, " n"]
    beta_d: Complex[np.ndarray, " modes"]
    leaky: list[bool]


def trace_bands(
    chain_at: Callable[[float], Chain],
    block: Block,
    limits: tuple[float, float],
    *,
    even: bool,
    leaky: bool,
    known: Iterable[float] = (),
) -> Diagram:
    """The bands between these limits, from the library's search on each row.

    Args:
        chain_at: The chain at a place on the axis.
        block: Its waves.
        limits: The ends of the axis.
        even: Whether each mode has an image at −βd. Only those with Re βd ≥ 0 are then listed.
        leaky: Whether to seek the leaky modes too, which takes another compiled program.
        known: Places that must be rows.
    """
    size = site_block(chain_at(limits[0]).particle, block).size
    most = max(_ROWS, _MOST_ROWS * min(1, _SMALL_MATRIX / size) ** 3)
    tried: dict[float, _Row | None] = {}
    new = {*np.linspace(*limits, min(_ROWS, int(most) // 2)).tolist(), *known}
    for halving in range(_HALVINGS + 1):
        tried |= {place: _solved(chain_at(place), block, even, leaky) for place in new}
        rows = {place: row for place in sorted(tried) if (row := tried[place]) is not None}
        pairs = itertools.pairwise(rows.items())
        new = {(low + high) / 2 for (low, a), (high, b) in pairs if _is_rough(a, b, even, halving)}
        new -= tried.keys()
        if not new or len(tried) + len(new) > most:
            break
    kd = np.array([row.kd for row in rows.values()])
    return Diagram(_bands(rows, even), np.array(list(rows)), kd)


def _solved(chain: Chain, block: Block, even: bool, leaky: bool) -> _Row | None:
    """The chain's row, or None where the search fails."""
    modes = jax.device_get((complex_modes if leaky else guided_modes)(chain, polarization=block))
    if modes.status:
        return None
    kinds = getattr(modes, "kind", np.full(len(modes.found), ModeKind.GUIDED))
    beta_d = modes.beta_d + 0j
    shown = modes.found & (kinds != ModeKind.EVANESCENT) & (abs(beta_d.imag) < MOST_ATTENUATION)
    beta_d, kinds = beta_d[shown], kinds[shown]
    if even:
        beta_d = np.where(beta_d.real < 0, -beta_d, beta_d)
    first = ~np.tril(_distances(beta_d, beta_d, even) < _SAME, -1).any(axis=1)
    own = np.diagonal(np.asarray(response(chain.particle, block)))
    phases = np.sign(own) * (abs(own) > 1e-4 * abs(own).max())
    return _Row(float(chain.kd), phases, beta_d[first], list(kinds[first] == ModeKind.LEAKY))


def _distances(
    one: Complex[np.ndarray, " a"], other: Complex[np.ndarray, " b"], even: bool
) -> Float[np.ndarray, "a b"]:
    apart = np.array([np.subtract.outer(one, sign * other) for sign in (1, -1)[: 1 + even]])
    return abs(apart - math.tau * np.round(apart.real / math.tau)).min(axis=0)


def _links(one: _Row, other: _Row, even: bool, reach: float) -> dict[int, int]:
    """The modes of two rows that are each other's nearest, and are drawn alike."""
    apart = _distances(one.beta_d, other.beta_d, even)
    return {
        index: int(match)
        for index, match in enumerate(apart.argmin(axis=1) if apart.size else [])
        if apart[index, match] < reach
        and apart[:, match].argmin() == index
        and one.leaky[index] == other.leaky[match]
    }


def _is_rough(one: _Row, other: _Row, even: bool, halving: int) -> bool:
    """Whether a row is needed between these two."""
    # A flat band can lie whole between two rows, but its particle's resonance tells of it.
    if (abs(np.angle(one.phases * other.phases.conj() + 1e-3)) > 1).any():
        return True
    links = _links(one, other, even, _PIECE)
    for row, beside, linked in (one, other, links), (other, one, links.values()):
        for index in set(range(len(row.beta_d))) - set(linked):
            # A band ends on a light line, at the zone's edge, or where it turns into another.
            ends = [row.kd, -row.kd, math.pi, *np.delete(row.beta_d, index), *beside.beta_d]
            root = row.beta_d[index : index + 1]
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
        ends = {i: ends[links[i]] if i in links else [] for i in range(len(row.beta_d))}
        for index, line in ends.items():
            lines += [] if line else [(line, row.leaky[index])]
            line.append((place, row.beta_d[index]))
        before = row
    return [
        Band(np.array([p for p, _ in line]), np.array([b for _, b in line]), leaky)
        for line, leaky in lines
    ]
