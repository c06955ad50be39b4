"""A band that refines itself, until straight lines between its points show every resonance.

A scattering amplitude is analytic in frequency, and a resonance is one of its poles. Far from a
narrow one, its tail is too faint to see but far above rounding, so a rational fit of the points
finds it. A fit can also invent poles, so it only says where to solve: all that is kept is solved.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.constants import golden_ratio
from scipy.interpolate import AAA

from diffchain.batch.rows import concatenate, take

Frequencies = Float[np.ndarray, " points"]
Amplitudes = Complex[np.ndarray, "points channels"]
Curves = Float[np.ndarray, "points curves"]
Poles = Complex[np.ndarray, " poles"]
Rows = TypeVar("Rows")

# The most by which a straight line between two points may miss a curve.
TOLERANCE = 0.003
# A resonance is narrow if it is under so many steps wide: the points then miss its top by a tenth.
_STEPS = 3
# The heights of a pole that is worth a solve, and of a resonance that is worth a mention.
_SUSPECT, _VISIBLE = 1e-4, 0.01
# A resonance under this height is resolved relative to its own, out to so many half widths.
_FAINT, _REACH = 0.2, 10
# The points in a fit that says where to solve, and in a pair of fits that gives the resonances.
_WINDOW, _WIDE_WINDOW = 32, 128
# Bounds on the rounds of solves, and on the added points for each of the fewest steps.
_ROUNDS, _POINTS_PER_STEP = 40, 32
# Relative. Closer to a Rayleigh anomaly the solver may refuse, and a shorter step is rounding.
_NEAREST_ANOMALY, _SHORTEST_STEP = 1e-6, 1e-13
# A peak is found to this height, and two fits must agree on a pole to this share of its half width.
_PEAK, _AGREEMENT = 1e-9, 0.02
# Where a fit is tried: within each step, in half widths from each pole, and how often on its top.
_WITHIN, _FROM_POLE, _AROUND_PEAK = np.arange(1, 16) / 16, np.sinh(np.arange(-24, 25) / 2), 257


class Response(NamedTuple, Generic[Rows]):
    """What a band's points are solved for.

    Attributes:
        solve: Gives the rows at some frequencies, in one batch.
        amplitudes: Gives analytic functions of order 1 from rising frequencies and their rows, with
            NaN where a solve failed.
        curves: Gives what is to be resolved, from the amplitudes. The first curve's peak is found.
    """

    solve: Callable[[Frequencies], Rows]
    amplitudes: Callable[[Frequencies, Rows], Amplitudes]
    curves: Callable[[Amplitudes], Curves]


class Refined(NamedTuple, Generic[Rows]):
    """The band's own points and the `added` ones, by rising frequency.

    Attributes:
        resonances: The row and the Q of each that the band's own points are too coarse for.
        doubts: Where the curves are still not resolved, with the worst first.
        exhausted: Whether the bound on the added points is why.
    """

    frequencies: Frequencies
    rows: Rows
    added: Bool[np.ndarray, " points"]
    resonances: dict[int, float]
    doubts: Frequencies
    exhausted: bool

    def warnings(self, at: Callable[[float], str]) -> list[str]:
        """A sentence on any doubts. `at` puts a frequency into words."""
        if not self.doubts.size:
            return []
        others = len(self.doubts) - 1
        where = at(self.doubts[0]) + f", and in {others:,} more of its steps" * bool(others)
        why = "The solver fails there, or the curve jumps."
        if self.exhausted:
            why = (
                f"The refinement stops at {self.added.sum():,} points. Narrow the band, or raise "
                "`band.points`."
            )
        return [f"The refined band is still too coarse {where}. {why}"]


def refine(
    response: Response[Rows],
    band: Frequencies,
    rows: Rows,
    fewest: int,
    anomalies: Frequencies | tuple[()] = (),
) -> Refined[Rows]:
    """Add points to a solved `band` where a rational fit departs from the lines between them.

    The band first gets at least the `fewest` steps, which also bound the number of added points.
    The amplitudes have branch points at the `anomalies`.
    """
    points = _Points(response, band, rows, np.asarray(anomalies))
    most = len(band) + _POINTS_PER_STEP * fewest
    points.add(_first_points(points.frequencies, fewest, points.anomalies))
    fresh = points.frequencies
    doubts: dict[float, float] = {}
    for rounds in itertools.count():
        wanted, departures, solvable = points.wanted(fresh)
        order = np.argsort(-departures, kind="stable")
        room = max(most - int(points.added.sum()), 0) * (rounds < _ROUNDS)
        fresh = wanted[order][solvable[order]][:room]
        left = ~np.isin(wanted, fresh) & (departures > TOLERANCE)
        doubts |= dict(zip(wanted[left], departures[left], strict=True))
        if not fresh.size:
            break
        points.add(fresh)
    exhausted = bool(points.added.sum() >= most)
    poles = points.resonances(np.sort(band))
    points.add(poles.real)
    poles = poles[np.isin(poles.real, points.places)]
    worst_first = np.array(sorted(doubts, key=doubts.__getitem__, reverse=True))
    steps = np.searchsorted(points.frequencies, worst_first)
    places = np.searchsorted(points.frequencies, poles.real).tolist()
    return Refined(
        points.frequencies,
        points.rows,
        points.added,
        dict(zip(places, poles.real / -poles.imag / 2, strict=True)),
        worst_first[np.sort(np.unique(steps, return_index=True)[1])],
        exhausted,
    )


def _first_points(band: Frequencies, fewest: int, anomalies: Frequencies) -> Frequencies:
    """Enough frequencies for a fit, and a geometric series to each anomaly."""
    parts, steps = math.ceil(fewest / (len(band) - 1)), np.diff(band)
    points = [(band[:-1, None] + np.outer(steps, np.arange(1, parts) / parts)).ravel()]
    # Even steps can alias a comb of resonances, which multiples of the golden ratio do not.
    points.append(band[0] + np.ptp(band) * (np.arange(1, fewest // 4 + 1) * golden_ratio % 1))
    for anomaly in anomalies:
        rungs = steps.max() / parts / 2.0 ** np.arange(1, 21)
        rungs = rungs[rungs > _NEAREST_ANOMALY * anomaly]
        points += [anomaly - rungs, anomaly + rungs]
    joined = np.concatenate(points)
    return joined[(band[0] < joined) & (joined < band[-1])]


class _Fit:
    """Rational functions through the amplitudes, with their poles and the height of each."""

    def __init__(self, places: Frequencies, values: Amplitudes) -> None:
        self._origin, self._unit = places[0], places[-1] - places[0]
        scaled, terms = (places - self._origin) / self._unit, (len(places) + 1) // 2
        with warnings.catch_warnings():  # A fit that falls short is caught by the solves.
            warnings.simplefilter("ignore", RuntimeWarning)
            self._fits = [AAA(scaled, each, rtol=1e-13, max_terms=terms) for each in values.T]
            poles = np.concatenate([fit.poles() for fit in self._fits])
            heights = np.abs(np.concatenate([fit.residues() for fit in self._fits]) / poles.imag)
        self.poles = self._origin + self._unit * poles[heights > _SUSPECT]
        self.heights = heights[heights > _SUSPECT]

    def __call__(self, places: Frequencies) -> Amplitudes:
        return np.column_stack([fit((places - self._origin) / self._unit) for fit in self._fits])

    def emphasis(self, places: Frequencies) -> Float[np.ndarray, " points"]:
        """The factor on a departure, by which a faint, narrow resonance gets its shape too."""
        reach = -_REACH * self.poles.imag  # A resonance decays, and so lies below the axis.
        near = np.abs(places[:, None] - self.poles.real) < reach
        near &= (reach < self._unit) & (self.heights > _VISIBLE)
        return np.max(near * _FAINT / self.heights, axis=1, initial=1)


class _Points(Generic[Rows]):
    """All that has been solved, by rising frequency. `places` and `values` leave out failures."""

    def __init__(
        self, response: Response[Rows], band: Frequencies, rows: Rows, anomalies: Frequencies
    ) -> None:
        self.response, self.anomalies = response, np.sort(anomalies)
        self._keep(band, rows, np.zeros(len(band), bool))

    def add(self, new: Frequencies) -> None:
        if (new := np.setdiff1d(new, self.frequencies)).size:
            rows = concatenate([self.rows, self.response.solve(new)])
            self._keep(
                np.append(self.frequencies, new),
                rows,
                np.append(self.added, np.ones(len(new), bool)),
            )

    def _keep(self, frequencies: Frequencies, rows: Rows, added: Bool[np.ndarray, " n"]) -> None:
        order = frequencies.argsort()
        self.frequencies, self.rows, self.added = take((frequencies, rows, added), order)
        values = self.response.amplitudes(self.frequencies, self.rows)
        solved = np.isfinite(values).all(axis=1)
        self.places, self.values = self.frequencies[solved], values[solved]
        self.failed, self.curves = self.frequencies[~solved], self.response.curves(self.values)

    def _windows(self, size: int, among: Frequencies) -> Iterator[tuple[slice, Frequencies]]:
        """The rows to fit at once, and the places in their middle that the fit answers for.

        Each holds one `among` these frequencies, and none reaches across an anomaly.
        """
        edges, among = np.searchsorted(self.places, self.anomalies), np.sort(among)
        for low, high in itertools.pairwise([0, *edges, len(self.places)]):
            for first in range(low, high - 1, size // 2) if high - low > 3 else ():
                start = max(low, min(first - size // 4, high - size))
                window = slice(start, min(start + size, high))
                ends = self.places[window][[0, -1]]
                if np.searchsorted(among, ends[0]) < np.searchsorted(among, ends[1], "right"):
                    yield window, self.places[first : min(first + size // 2 + 1, high)]

    def wanted(
        self, fresh: Frequencies
    ) -> tuple[Frequencies, Float[np.ndarray, " points"], Bool[np.ndarray, " points"]]:
        """Where to solve beside the `fresh` points, the departure there, and whether it can be."""
        found, highest = [np.zeros((2, 0))], self.curves[:, 0].max()
        for window, own in self._windows(_WINDOW, fresh):
            fit = _Fit(self.places[window], self.values[window])
            poles = fit.poles[(own[0] < fit.poles.real) & (fit.poles.real < own[-1])]
            trials = np.append(
                own[:-1, None] + np.outer(np.diff(own), _WITHIN),
                poles.real[:, None] + np.outer(poles.imag, _FROM_POLE),
            )
            trials = np.union1d(trials[(own[0] < trials) & (trials < own[-1])], own)
            top = np.nan_to_num(self.response.curves(fit(trials)))[:, 0].argmax()
            low, high = trials.take([top - 1, top + 1], mode="clip")
            trials = np.setdiff1d(np.append(trials, np.linspace(low, high, _AROUND_PEAK)), own)
            if not trials.size:  # The steps are down to rounding.
                continue
            curves = np.nan_to_num(self.response.curves(fit(trials)))
            lines = [np.interp(trials, self.places[window], x) for x in self.curves[window].T]
            departure, step = np.abs(curves.T - lines).max(axis=0), np.searchsorted(own, trials)
            departure *= fit.emphasis(trials)
            worst = np.lexsort((departure, step))[np.diff(step, append=len(own)) > 0]
            chosen = np.zeros(len(trials), bool)
            chosen[worst] = departure[worst] > TOLERANCE
            # The height of a pole is a guess until a point lies within its width.
            unseen = np.abs(poles.real[:, None] - own).min(axis=1) > 2 * np.abs(poles.imag)
            chosen |= np.isin(trials, poles.real[unseen])
            chosen[curves[:, 0].argmax()] |= curves[:, 0].max() > highest + _PEAK
            found.append(np.array([trials[chosen], departure[chosen]]))
        wanted, departures = np.hstack(found)
        step = np.searchsorted(self.places, wanted)
        nearest = np.minimum(self.places[step] - wanted, wanted - self.places[step - 1])
        has_failed = np.isin(step, np.searchsorted(self.places, self.failed))
        return wanted, departures, (nearest > _SHORTEST_STEP * wanted) & ~has_failed

    def resonances(self, band: Frequencies) -> Poles:
        """The poles that this band is too coarse for, if the even and the odd points agree."""
        found: list[complex] = []
        own_curve = self.curves[np.isin(self.places, band), 0]
        band, steps = band[np.isin(band, self.places)], (band[1:], np.diff(band))
        for window, own in self._windows(_WIDE_WINDOW, self.frequencies[self.added]):
            places, values = self.places[window], self.values[window]
            even, odd = (_Fit(places[half::2], values[half::2]) for half in (0, 1))
            for pole in even.poles[even.heights > _VISIBLE]:
                half = -pole.imag
                near = np.abs(places - pole.real) < 2 * half
                line = np.interp(places[near], band, own_curve)
                if (
                    max(own[0] - half, band[0]) <= pole.real <= min(own[-1] + half, band[-1])
                    and 2 * half < _STEPS * np.interp(pole.real, *steps)
                    and np.abs(odd.poles - pole).min(initial=np.inf) < _AGREEMENT * half
                    and np.abs(self.curves[window][near, 0] - line).max(initial=0) > _VISIBLE
                    and all(abs(pole - old) > half / 4 for old in found)
                ):
                    found.append(pole)
        return np.sort(np.array(found, complex))
