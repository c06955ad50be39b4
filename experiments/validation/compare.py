"""One chain through diffchain and through the independent methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Complex, Float, Int

import diffchain as dc
from validation import contour
from validation.chains import Case
from validation.ends import HalfChain, unit_vectors
from validation.model import wrap
from validation.poles import Poles, certified_poles

SITES = np.array([-5, -1, 0, 1, 2, 6])
CALLS = "guided_modes", "complex_modes", "green", "reflection", "reflection, shaped"
STATED = {"green": 1e-9, "reflection": 1e-8}


class Verdict(NamedTuple):
    """`error` is infinite where a mode is missing, spurious or misdirected."""

    status: str
    error: float
    estimate: float
    allowed: float

    @property
    def good(self) -> bool:
        """Whether diffchain stood by its answer, which may be that nothing is guided."""
        return self.status in ("OK", "NO_GUIDED_MODE")

    @property
    def wrong(self) -> bool:
        return self.good and not self.error <= self.allowed


def verdict(result: Any, error: float, allowed: float | None = None) -> Verdict:
    """The verdict on a result that has this error. By default its own estimate is allowed."""
    estimate = float(result.error)
    name = dc.Status(int(result.status)).name
    return Verdict(name, float(error), estimate, estimate if allowed is None else allowed)


def agreement(first: Any, second: Any, difference: float, allowed: float) -> Verdict:
    """The verdict on two results that a law makes equal. It is good only if both are."""
    each = [verdict(result, difference, allowed) for result in (first, second)]
    worse = min(each, key=lambda one: one.good)
    error = difference if each[0].status == each[1].status else np.inf
    return worse._replace(error=float(error), estimate=each[0].estimate + each[1].estimate)


def mode_distance(first: Any, second: Any) -> float:
    """The largest difference in βd between two lists of modes; infinite if one lacks any."""
    one, other = (np.asarray(modes.beta_d)[np.asarray(modes.found)] for modes in (first, second))
    if one.size != other.size:
        return np.inf
    apart = np.abs(wrap(one[:, None] - other)).astype(float)
    return apart[scipy.optimize.linear_sum_assignment(apart)].max(initial=0)


def _match(modes: Any, poles: Poles, direction: int) -> tuple[float, Int[np.ndarray, " poles"]]:
    """The largest error of βd among the modes that go one way, and each such pole's slot."""
    poles = poles.where(poles.direction == direction)
    slots = np.flatnonzero(np.asarray(modes.found) & (np.asarray(modes.direction) == direction))
    if slots.size != poles.beta_d.size:
        return np.inf, slots
    apart = np.abs(wrap(poles.beta_d[:, None] - np.asarray(modes.beta_d)[slots])).astype(float)
    # The offset from the light line must hold too, where βd cannot show it.
    at = poles.at[:, None].astype(complex)
    hidden = (at.real < -10) * np.abs(np.asarray(modes.log_light_line_offset)[slots] / at - 1)
    pairs = scipy.optimize.linear_sum_assignment(apart + hidden)
    return np.inf if (hidden[pairs] > 1e-7).any() else apart[pairs].max(initial=0), slots[pairs[1]]


def _coordinates(
    modes: Any, slots: Int[np.ndarray, " poles"], poles: Poles
) -> tuple[Complex[np.ndarray, "poles poles"], Float[np.ndarray, " poles"]]:
    """Each mode in terms of the exact ones of its βd, as a column, and what is left over."""
    # The phase of a lossy mode, `vector`/√(direction·flux), is a convention. Its size is checked.
    flux = np.asarray(modes.flux)[slots]
    phase = np.angle(np.where(poles.direction > 0, flux, -flux))
    vectors = np.asarray(modes.vector)[slots] * np.exp(-0.5j * phase)[:, None]
    exact = unit_vectors(poles)
    apart = np.abs(poles.at[:, None] - poles.at) / (1 + np.abs(poles.at))
    twins = (poles.side[:, None] == poles.side) & (apart < 1e-13)
    coordinates = twins * (exact.conj() @ vectors.T)
    return coordinates, np.linalg.norm(vectors - coordinates.T @ exact, axis=1)


def _reflection(result: Any, half: HalfChain, *end: Any) -> Verdict:
    if not (half.incident.at.size and result.ok):
        misfit = np.inf if half.incident.at.size or result.ok else 0
        return verdict(result, misfit, STATED["reflection"])
    first, columns = _match(result.incident, half.incident, -1)
    second, rows = _match(result.reflected, half.outgoing, 1)
    if not np.isfinite(first + second):
        return verdict(result, np.inf, STATED["reflection"])
    ours = np.asarray(result.amplitude)[np.ix_(rows, columns)]
    into, stray_in = _coordinates(result.incident, columns, half.incident)
    out, stray_out = _coordinates(result.reflected, rows, half.outgoing)
    misfit = np.abs(out @ ours - half.reflection(*end) @ into)
    misfit = np.maximum(misfit, np.abs(ours) * (stray_out[:, None] + stray_in))
    return verdict(result, misfit.max(initial=0), STATED["reflection"])


def compare(case: Case, order: int = 18) -> dict[str, Verdict]:
    """A verdict on each solver."""
    chain, model, m = case.chain, case.model, case.m
    modes, poles = dc.guided_modes(chain, m=m), dc.complex_modes(chain, m=m)
    green, half = dc.green_parts(chain, SITES, m=m), dc.half_chain(chain, m=m)
    plain, shaped = dc.reflection(half), dc.reflection(half, case.end, gaps=case.gaps)
    unchecked = [verdict(result, np.nan) for result in (modes, poles, green, plain, shaped)]
    if not any(each.good for each in unchecked):
        return dict(zip(CALLS, unchecked, strict=True))

    found = np.asarray(poles.found)
    hints = np.asarray(poles.beta_d)[found].real, np.asarray(poles.log_light_line_offset)[found]
    true = certified_poles(model, np.where(hints[0] >= 0, 1, -1), hints[1])
    guided, path = true.where(true.guided), contour.contour(model, true, order)
    exact = contour.green(model, path, SITES)
    green_error = np.abs((np.asarray(green.total) - exact) * case.units).max()
    green_error /= np.abs(exact[SITES == 0] * case.units).max()
    exact_half = HalfChain(model, true, path)
    verdicts = [
        verdict(modes, max(_match(modes, guided, way)[0] for way in (1, -1))),
        verdict(poles, max(_match(poles, true, way)[0] for way in (1, -1))),
        verdict(green, green_error, STATED["green"]),
        _reflection(plain, exact_half),
        _reflection(shaped, exact_half, case.end_inv_alpha, case.gaps),
    ]
    return dict(zip(CALLS, verdicts, strict=True))


def referenced(draw: Callable[[int], Case], seed: int) -> dict[str, Verdict]:
    """`compare` on a seed's chain, with a finer check where the check's error may be the larger."""
    case = draw(seed)
    verdicts = compare(case)
    doubtful = any(v.good and v.error > min(v.estimate, v.allowed) for v in verdicts.values())
    return compare(case, order=26) if doubtful else verdicts
