"""A search for the resonances that fall between a spectrum's points.

The forward scattering amplitude is analytic in frequency, and a resonance is one of its poles. Far
from a narrow one, its tail is too faint to see but far above rounding, so a rational fit of the
points finds it. A fit can also invent poles, so each counts only once the chain has been solved on
it and agrees.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.interpolate import AAA

Frequencies = Float[np.ndarray, " points"]
Amplitudes = Complex[np.ndarray, " points"]
Solve = Callable[[Frequencies], Amplitudes]

# With this many steps across its width, the points miss a Lorentzian's top by up to a tenth.
STEPS = 3
# Shares of the highest extinction: of a pole worth a solve, of a resonance worth a warning, and of
# any other departure from the straight lines between the points.
_SUSPECT, _VISIBLE, _DEPARTURE = 1e-4, 0.01, 0.1
# A fit takes a window of rows, and the band holds two windows at least. The last two bound the
# solves: rounds of fits, and suspected lines to try in each.
_FEWEST_STEPS, _WINDOW, _ROUNDS, _TRIALS = 64, 32, 4, 6
# Relative. Closer to a Rayleigh anomaly the solver may refuse, with ON_LIGHT_LINE.
_NEAREST_ANOMALY = 1e-6


class Missed(NamedTuple):
    """A solved point off the curve. `width` is the resonance's, and NaN if none was made out.

    `suggested` is the extinction on the straight line between the band's points, a `step` apart.
    """

    frequency: float
    extinction: float
    width: float
    suggested: float
    step: float


# It yields the places that it wants solved, is sent their amplitudes, and returns what it found.
Search = Generator[Frequencies, Amplitudes, list[Missed]]


def missed(
    solve: Solve, band: Frequencies, amplitudes: Amplitudes, anomalies: Frequencies
) -> list[Missed]:
    """The resonances that the rising `band` is too coarse for, or else its worst departure.

    `solve` gives the amplitudes, whose imaginary part is the extinction, or NaN. They have branch
    points at the `anomalies`.
    """
    curve = _Curve(solve, band, amplitudes)
    curve.solve(_further_points(band, anomalies))
    places, values = curve.solved()
    searches = [
        _resonances(curve, places[piece][window], values[piece][window], owned)
        for piece in np.split(np.arange(len(places)), np.searchsorted(places, anomalies))
        for window, owned in _windows(places[piece])
    ]
    found: list[Missed] = []
    for new in itertools.chain.from_iterable(_side_by_side(searches, curve.solve)):
        if all(abs(new.frequency - old.frequency) > new.width / 4 for old in found):
            found.append(new)
    return sorted(found) or _worst_departure(curve, anomalies)


def _side_by_side(searches: list[Search], solve: Solve) -> list[list[Missed]]:
    """Run the searches in step, so that one batch solves what all of them ask for."""
    found: dict[Search, list[Missed]] = {search: [] for search in searches}
    answers: dict[Search, Amplitudes | None] = dict.fromkeys(searches)
    while True:
        asked = {}
        for search, answer in answers.items():
            try:
                asked[search] = next(search) if answer is None else search.send(answer)
            except StopIteration as end:
                found[search] = end.value
        if not asked:
            return list(found.values())
        solved = solve(np.concatenate(list(asked.values())))
        parts = np.split(solved, np.cumsum(list(map(len, asked.values())))[:-1])
        answers = dict(zip(asked, parts, strict=True))


class _Curve:
    """The band's own points, and all that were solved besides."""

    def __init__(self, solve: Solve, band: Frequencies, amplitudes: Amplitudes) -> None:
        finite = np.isfinite(amplitudes)
        self._solve, self._steps = solve, (band[1:], np.diff(band))
        self._solved = [(band, amplitudes)]
        self.band, self.extinction = band[finite], amplitudes[finite].imag
        self.highest = np.abs(self.extinction).max()

    def solve(self, places: Frequencies) -> Amplitudes:
        self._solved.append((places, self._solve(places) if places.size else places + 0j))
        return self._solved[-1][1]

    def solved(self) -> tuple[Frequencies, Amplitudes]:
        return _in_order(*map(np.concatenate, zip(*self._solved, strict=True)))

    def step(self, places: Frequencies) -> Frequencies:
        return np.interp(places, *self._steps)

    def departure(self, places: Frequencies, values: Amplitudes) -> Float[np.ndarray, " points"]:
        return np.abs(values.imag - np.interp(places, self.band, self.extinction))

    def missed(self, place: float, value: complex, width: float) -> Missed:
        line, step = np.interp(place, self.band, self.extinction), np.interp(place, *self._steps)
        return Missed(place, value.imag, width, float(line), float(step))


def _in_order(places: Frequencies, values: Amplitudes) -> tuple[Frequencies, Amplitudes]:
    finite = np.isfinite(values)
    places, rows = np.unique(places[finite], return_index=True)
    return places, values[finite][rows]


def _further_points(band: Frequencies, anomalies: Frequencies) -> Frequencies:
    """More frequencies to solve at: enough for a fit, and a geometric series to each anomaly."""
    parts = math.ceil(_FEWEST_STEPS / (len(band) - 1))
    steps = np.diff(band)
    points = [(band[:-1, None] + steps[:, None] * np.arange(1, parts)[None] / parts).ravel()]
    for anomaly in anomalies:
        rungs = steps.max() / parts / 2.0 ** np.arange(1, 21)
        rungs = rungs[rungs > _NEAREST_ANOMALY * anomaly]
        points += [anomaly - rungs, anomaly + rungs]
    joined = np.concatenate(points)
    return joined[(band[0] < joined) & (joined < band[-1])]


def _windows(places: Frequencies) -> Iterator[tuple[slice, tuple[float, float]]]:
    """The rows to fit at once, and the range in their middle that the fit answers for."""
    half = _WINDOW // 2
    if len(places) < half // 2:
        return
    for first, last in itertools.pairwise([*range(0, len(places) - 1, half), len(places) - 1]):
        start = max(0, min(first - half // 2, len(places) - _WINDOW))
        yield slice(start, start + _WINDOW), (places[first], places[last])


def _resonances(
    curve: _Curve, places: Frequencies, values: Amplitudes, owned: tuple[float, float]
) -> Search:
    """Solve on each narrow pole and half a width to each side, and fit again, until they agree."""
    origin, unit = places[0], places[-1] - places[0]
    settled: list[complex] = []
    found = []
    for _ in range(_ROUNDS):
        with warnings.catch_warnings():  # A fit that falls short is caught by the solves.
            warnings.simplefilter("ignore", RuntimeWarning)
            fit = AAA((places - origin) / unit, values, rtol=1e-13, max_terms=len(places) // 2)
            poles, heights = origin + unit * fit.poles(), np.abs(fit.residues() / fit.poles().imag)
        suspect = (owned[0] <= poles.real) & (poles.real <= owned[1])
        suspect &= 2 * np.abs(poles.imag) < STEPS * curve.step(poles.real)
        suspect &= heights > _SUSPECT * curve.highest
        for old in settled:
            suspect &= np.abs(poles - old) > abs(old.imag) / 2
        doubtful = suspect.sum() > _TRIALS
        if not (rows := sorted(np.flatnonzero(suspect), key=lambda row: -heights[row])[:_TRIALS]):
            break
        poles, heights = poles[rows], heights[rows]
        trials = poles.real[:, None] + np.outer(poles.imag, np.arange(-1, 2))
        trials = np.clip(trials, *curve.band[[0, -1]])
        solved = np.reshape((yield trials.ravel()), trials.shape)
        for pole, height, trial, there in zip(poles, heights, trials, solved, strict=True):
            places, values = _in_order(np.append(places, trial), np.append(values, there))
            if not np.abs(there - fit((trial - origin) / unit)).max() < height / 10:
                doubtful = True
                continue
            settled.append(pole)
            seen = min(height, curve.departure(trial, there).max())
            if pole.imag < 0 and seen > _VISIBLE * curve.highest:
                found.append(curve.missed(pole.real, there[1], -2 * pole.imag))
        if not doubtful:
            break
    return found


def _worst_departure(curve: _Curve, anomalies: Frequencies) -> list[Missed]:
    places, values = curve.solved()
    departure = curve.departure(places, values)
    # No number of points resolves an anomaly's own dip. Only a peak beside it counts.
    for anomaly in anomalies:
        step = curve.step(np.array([anomaly]))[0]
        near, own = (np.abs(x - anomaly) < 2 * step for x in (places, curve.band))
        departure[near] = values[near].imag - curve.extinction[own].max(initial=0)
    row = departure.argmax()
    if departure[row] <= _DEPARTURE * curve.highest:
        return []
    return [curve.missed(places[row], values[row], math.nan)]
