"""The error of keeping multipoles only up to `lmax`: a run's headline, at another order."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffchain._base.aliases import JsonObject
from diffchain._base.digits import apart, digits_apart
from diffchain._base.memory import shortage
from diffchain.jobs.watch import Watch
from diffchain.jobs.waves import waves_name, waves_of
from diffchain.particles.orders import estimate, lower_orders
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.spec.room import Room
from diffchain.spec.tables import AUTO, ParticleTable
from diffchain.status import SolverError

# Three digits: a smaller change cannot be seen in a plot.
TOLERANCE = 1e-3
# Quadrupoles alone can still be far from the sphere, so dipoles are held against more.
_LEAST_CHECK = 4
# A design's objective that changes by this factor does not hold, however small it is.
SEVERAL = 2
# No order holds a null to a ratio. This power has an amplitude of 1e-6, which no check resolves.
_ZERO = 1e-12
_LARGEST_FACTOR = 1000
_COMPARED_FLANKS = 4


class Figure(NamedTuple):
    """A number of the summary. A share of a power changes by a difference, any other by a ratio.

    One that is not `shown` is quoted only if it changes most.
    """

    caption: str
    value: float
    is_share: bool
    shown: bool = True


class FinalObjective(NamedTuple):
    """A design's final value. `limit` has words if the value cannot be told from its ideal."""

    caption: str
    value: float
    limit: str = ""

    @classmethod
    def of_a_power(cls, caption: str, value: float) -> "FinalObjective":
        limit = f"below {_ZERO:g}, which counts as zero" if value < _ZERO else ""
        return cls(caption, float(value), limit)


class Headline(NamedTuple):
    """The figures by name, the number of modes to +z at each place, and why a figure is missing."""

    figures: dict[str, Figure]
    modes: dict[str, int]
    failure: str = ""
    objective: FinalObjective | None = None


Measure = Callable[[Model], Headline]


def other_order(model: Model) -> int | None:
    """The order to compare with: twice the model's if there is one, and a lower one at the top."""
    lmax, highest = model.block.lmax, model.shape.highest_lmax
    if model.lmax is None and not model.shape.has_multipoles:
        return None
    step = 1 if model.shape.mixes else max(lmax, _LEAST_CHECK - lmax)  # Solving whole costs lmax⁶.
    step = min(step, 2) if model.shape.stands or model.support else step
    if lmax < highest:
        return min(lmax + step, highest)
    return max(lmax - min(step, 2), model.lowest_lmax) if lmax > model.lowest_lmax else None


def spread(count: int, most: int) -> Int[np.ndarray, " kept"]:
    """At most so many of `count` rows, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def compared_points(curve: Float[np.ndarray, " points"], most: int) -> Int[np.ndarray, " kept"]:
    """The points of a band to solve again at another order, which costs far more.

    They are a spread of `most`, the peak, and the steepest flanks, where the small shift of a
    resonance shows most.
    """
    slope = np.abs(np.diff(curve))
    flanks = np.flatnonzero(np.diff(np.sign(np.diff(slope, prepend=0, append=0))) < 0)
    flanks = flanks[slope[flanks].argsort()[-_COMPARED_FLANKS:]]
    return np.union1d(spread(len(curve), most), [*flanks, curve.argmax()])


def with_chosen_order(model: Model, table: ParticleTable, measure: Measure, watch: Watch) -> Model:
    """The model, with "auto" replaced by the first order that the next one confirms."""
    if table.lmax != AUTO:
        return model
    watch.stage(f"Choosing lmax: trying {model.lmax}")
    lower = _attempt(measure, model)
    while (lmax := other_order(model) or 0) > model.block.lmax:
        watch.stage(f"Choosing lmax: trying {lmax}")
        higher = _attempt(measure, model.at_order(lmax))
        # What fails at the higher order only is reported by the run's own comparison.
        if higher.failure and not lower.failure:
            break
        if not lower.failure and _verdict(lower, higher, _tolerance(table)) == "converged":
            break
        model, hopeless, lower = model.at_order(lmax), higher.failure, higher
        if hopeless:
            break
    return model


def truncation(
    model: Model,
    table: ParticleTable,
    values: Values,
    own: Headline,
    measure: Measure,
    watch: Watch,
) -> JsonObject | None:
    """The summary's comparison with another order, or None if the particle has no other."""
    if (lmax := other_order(model)) is None:
        return None
    cutoff = _cutoff(model, values, own, measure, watch)
    watch.stage(f"Computing the result again at lmax = {lmax}")
    other, tolerance = _attempt(measure, model.at_order(lmax)), _tolerance(table)
    changes = _changes(own, other)
    worst = max(changes, key=lambda name: changes[name], default=None)
    quoted = [name for name in changes if own.figures[name].shown or name == worst]
    entry: JsonObject = {
        "lmax": model.block.lmax,
        "other_lmax": lmax,
        "figures": {
            name: {"value": own.figures[name].value, "other": other.figures[name].value}
            for name in quoted
        },
        "change": None if worst is None else changes[worst],
        "tolerance": tolerance,
        "verdict": _verdict(own, other, tolerance),
    }
    if own.objective and other.objective:
        both = {"value": own.objective.value, "other": other.objective.value}
        entry["objective"] = both | {"holds": _holds(own, other)}
    entry["message"] = _message(entry, own, other, table.lmax, model)
    if cutoff is not None:
        entry["message"] += f" {cutoff.pop('message')}"
        entry["cutoff"] = cutoff
        if cutoff["error"] is None and entry["verdict"] == "converged":
            entry["verdict"] = "failed"
    return entry


def _cutoff(
    model: Model, values: Values, own: Headline, measure: Measure, watch: Watch
) -> JsonObject | None:
    """The entry on the error that lower orders show, if the spheres around two bodies overlap."""
    room = Room(model.shape, values, np.zeros(()), model.own, 0)
    if not (model.shape.meshed and room.spheres_overlap()):
        return None
    orders, changes = lower_orders(model.block.lmax), [0.0]
    entry: JsonObject = {"orders": [orders[0], orders[-1]], "error": None}
    words = "The spheres around the bodies overlap, so their coupling is truncated."
    for degree in orders:
        watch.stage(f"Computing the result again at lmax = {degree}")
        if (lower := _attempt(measure, model.lowered(degree))).failure:
            failure = f"Its error is not known, since lmax = {degree} fails. {lower.failure}"
            return entry | {"message": f"{words} {failure}"}
        changes += _changes(own, lower).values()
    error = float(estimate(np.array(changes)))
    bound = (
        f"The orders {orders[0]} to {orders[-1]} bound the error of these figures by {error:.2g}, "
        "which is often 30 times too much."
    )
    return entry | {"error": error, "message": f"{words} {bound}" if changes[1:] else words}


def factor_between(one: float, other: float) -> float:
    """The larger size over the smaller."""
    low, high = sorted((abs(one), abs(other)))
    return 1.0 if low == high else high / low if low else math.inf


def times_over(factor: float | None) -> str:
    """A factor in words. A summary holds None for an infinite one."""
    if factor is None or factor > _LARGEST_FACTOR:
        return f"more than {_LARGEST_FACTOR:,} times over"
    return f"{factor:.{0 if factor >= 10 else 1}f} times over"


def _factor(own: Headline, other: Headline) -> float:
    both = own.objective, other.objective
    return factor_between(both[0].value, both[1].value) if both[0] and both[1] else 1.0


def _holds(own: Headline, other: Headline) -> bool:
    ideal = all(each.objective and each.objective.limit for each in (own, other))
    return ideal or _factor(own, other) < SEVERAL


def _tolerance(table: ParticleTable) -> float:
    return table.lmax_tolerance or TOLERANCE


def _attempt(measure: Measure, model: Model) -> Headline:
    try:
        return measure(model)
    except Exception as error:
        return Headline({}, {}, cause_of(error))


def cause_of(error: Exception) -> str:
    """Why an order could not be solved. An error that no order or memory explains is raised."""
    if words := shortage(error):
        return words
    if isinstance(error, SolverError | ValueError):
        return str(error)
    raise error


def _changes(own: Headline, other: Headline) -> dict[str, float]:
    changes = {}
    for name, figure in own.figures.items():
        if name in other.figures and math.isfinite(figure.value):
            values = figure.value, other.figures[name].value
            scale = 1 if figure.is_share else max(map(abs, values)) or 1
            changes[name] = abs(values[0] - values[1]) / scale
    return changes


def _other_counts(own: Headline, other: Headline) -> list[str]:
    return [place for place, count in own.modes.items() if other.modes.get(place, count) != count]


def _verdict(own: Headline, other: Headline, tolerance: float) -> str:
    if _other_counts(own, other):
        return "other_modes"
    if own.failure or other.failure:
        return "failed"
    within = all(change <= tolerance for change in _changes(own, other).values())
    return "converged" if within and _holds(own, other) else "not_converged"


def _message(
    entry: JsonObject, own: Headline, other: Headline, asked: int | str | None, model: Model
) -> str:
    lmax, other_lmax = entry["lmax"], entry["other_lmax"]
    run = "dipoles" if lmax == 1 else f"lmax = {lmax}"
    sentences = []
    waves = waves_name(waves_of(model.block))
    if asked == AUTO:
        sentences.append(f"lmax = {lmax} was chosen.")
    if other_lmax < lmax:
        sentences.append(f"No order above {lmax} is available, so a lower one stands in.")
    if pairs := _pairs(entry, own, other):
        sentences.append(f"At lmax = {other_lmax}, against this run's {run}: {'; '.join(pairs)}.")
    several = _factor(own, other) >= SEVERAL
    if entry["figures"] and (entry["change"] > entry["tolerance"] or not several):
        side = "within" if entry["change"] <= entry["tolerance"] else "above"
        change, tolerance = apart(entry["change"], entry["tolerance"], least=2)
        sentences.append(f"The largest change is {change}, {side} the tolerance of {tolerance}.")
    if own.objective and several:
        name, how = own.objective.caption, times_over(_factor(own, other))
        sentences.append(
            f"At both orders the {name} is {own.objective.limit}."
            if _holds(own, other)
            else f"The {name} changes {how}, so it does not hold."
        )
    if places := _other_counts(own, other):
        first = places[0]
        more = f", and at {len(places) - 1} more of the {len(own.modes)} places tried"
        sentences.append(
            f"The number of modes{waves} to +z is {other.modes[first]} at lmax = {other_lmax}, "
            f"but {own.modes[first]} with {run}{first and ' '}{first}{more * (len(places) > 1)}."
        )
    if failure := other.failure or own.failure:
        order = other_lmax if other.failure else lmax
        sentences.append(f"The check failed at lmax = {order}. {failure}")
    elif not (entry["figures"] or places):
        sentences.append(
            f"No mode{waves} is guided at lmax = {other_lmax} either, at the places tried."
        )
    if entry["verdict"] in ("not_converged", "other_modes") and other_lmax > lmax:
        sentences += _advice(asked, other_lmax, own.objective is not None)
    return " ".join(sentences)


def _pairs(entry: JsonObject, own: Headline, other: Headline) -> list[str]:
    pairs, changes = {}, _changes(own, other)
    for name, values in entry["figures"].items():
        figure = own.figures[name]
        digits = 4 if figure.is_share else 6
        if changes[name] > entry["tolerance"]:
            digits = digits_apart(figure.value, values["other"], least=digits)
        pairs[figure.caption] = f"{values['other']:.{digits}g} against {figure.value:.{digits}g}"
    if own.objective and other.objective and _factor(own, other) >= SEVERAL:
        both = f"{other.objective.value:.4g} against {own.objective.value:.4g}"
        pairs.setdefault(own.objective.caption, both)
    return [f"{caption} {both}" for caption, both in pairs.items()]


def _advice(asked: int | str | None, lmax: int, is_design: bool) -> list[str]:
    if asked == AUTO:  # A design takes the step itself.
        return [] if is_design else [f"Set lmax = {lmax} under [particle]."]
    if is_design:
        return [
            f'Set lmax = {lmax} under [particle] to design at that order, or "auto" to go on '
            "until the figure holds."
        ]
    return [f'Set lmax = {lmax}, or "auto", under [particle].']
