"""The step that is best for a surrogate, within walls and a trust region, for all starts at once.

It is a primal-dual interior-point method (Nocedal and Wright, Numerical Optimization, chapter 19).
The unknowns are the step and a ceiling on every group's sum of squares. The constraints come in
this order: the groups, the walls, and the region. With one group and no curvature, the result is
Levenberg and Marquardt's step.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffchain.batch import take
from diffchain.design.clearance import Walls
from diffchain.design.surrogate import Steps, Surrogate, along

PerStart = Float[np.ndarray, " starts"]
Lines = Float[np.ndarray, "starts lines n"]
Slacks = Float[np.ndarray, "starts *trials constraints"]

# The barrier's weight: at first, its fall from one level to the next, and the least that is of
# use, as a share of the value that is reached and of the first.
_FIRST_WEIGHT, _FALL, _LEAST_SHARE, _LEAST_WEIGHT = 0.03, 30, 1e-13, 1e-22
# The region's barrier gets no lighter than this. Of equally good steps it then picks the shortest,
# where the walls' barriers would pick one towards the middle of the bounds.
_REGION_WEIGHT = 1e-9
_MOST_ITERATIONS, _MOST_ON_A_LEVEL = 150, 10
# In radii. A design on a wall counts as this far inside it.
_ALLOWANCE = 1e-11
# The shares of Newton's step that are tried, and of the way to a wall that may be gone.
_SHARES, _NEARLY = 0.5 ** np.array([0, 1, 2, 3, 5, 8]), 0.995
# How far a multiplier may be from the barrier's own.
_SPREAD = 10
# The weight falls once Newton's step promises less than so many times that weight.
_SETTLED = 2


class _Problem(NamedTuple):
    """The model, with a first value of 1, in coordinates that `to_radii` turns into the step."""

    model: Surrogate
    walls: Walls
    to_radii: Float[np.ndarray, "starts n n"]


class _Iterate(NamedTuple):
    """A point within the walls, with the barrier's `weight` and the iterations spent on that."""

    place: Steps
    slacks: Slacks
    multipliers: Slacks
    weight: PerStart
    age: PerStart


class _Arcs(NamedTuple):
    """Curves to search along, direction·t + bend·t², and what the barrier should gain on them.

    At about t = `kinks` another group becomes the worst.
    """

    directions: Lines
    bends: Lines
    kinks: Float[np.ndarray, "starts lines"]
    promised: PerStart


def best_steps(model: Surrogate, walls: Walls, radius: PerStart) -> Steps:
    """The step of each start that gives its model the lowest value. None may have the value 0."""
    problem = _scaled(model, walls, radius)
    count, n = problem.to_radii.shape[:2]
    place, weight, steps = np.zeros((count, n)), np.full(count, _FIRST_WEIGHT), np.zeros((count, n))
    live = np.arange(count)
    with np.errstate(all="ignore"):  # A trial that overflows or passes a wall is never chosen.
        slacks = _at_trials(problem, place[:, None], weight)[1][:, 0]
        iterate = _Iterate(
            place, slacks, np.minimum(weight[:, None] / slacks, 1), weight, 0 * weight
        )
        for _ in range(_MOST_ITERATIONS):
            iterate = _improved(problem, iterate)
            steps[live] = along(problem.to_radii, iterate.place)
            if not (going := iterate.weight > 0).any():
                break
            if not going.all():
                live, problem, iterate = take((live, problem, iterate), going)
    return steps * radius[:, None]


def _scaled(model: Surrogate, walls: Walls, radius: PerStart) -> _Problem:
    """Choose the coordinates in which Gauss-Newton's Hessian is about the identity."""
    count, groups, _, n = model.jacobian.shape
    size = np.sqrt(model.value(np.zeros((count, n))))[:, None, None]
    jacobian = model.jacobian * (radius[:, None, None] / size)[..., None]
    rows = jacobian.reshape(count, -1, n) / np.sqrt(groups)
    rows = np.concatenate([rows, np.broadcast_to(np.eye(n), (count, n, n))], axis=1)
    _, strength, axes = np.linalg.svd(rows, full_matrices=False)
    basis = axes.mT / strength[:, None]
    to_steps = (basis * radius[:, None, None])[:, None, None]
    curvature = to_steps.mT @ (model.curvature / size[..., None, None]) @ to_steps
    near = walls.distance < radius[:, None]
    distance = np.where(near, walls.distance / radius[:, None] + _ALLOWANCE, 1)
    return _Problem(
        Surrogate(model.residuals / size, jacobian @ basis[:, None], curvature),
        Walls(distance, np.where(near[..., None], walls.normal, 0) @ basis),
        basis,
    )


def _weights(weight: PerStart, constraints: int) -> Float[np.ndarray, "starts constraints"]:
    return np.maximum(weight[:, None], np.append(np.zeros(constraints - 1), _REGION_WEIGHT))


def _improved(problem: _Problem, iterate: _Iterate) -> _Iterate:
    """Take one step of Newton's method. The weight falls once that gains little, at last to 0."""
    place, slacks, multipliers, weight, age = iterate
    weights, each = _weights(weight, slacks.shape[1]), np.arange(len(place))
    directions, bends, kinks, promised = _arcs(problem, iterate, weights)
    longest = np.minimum(1, _NEARLY * _room(problem, place, directions))[..., None]
    lengths = np.dstack([longest * _SHARES, np.minimum(longest, _NEARLY * kinks[..., None])])
    lengths = lengths[..., None]
    moves = lengths * (directions[:, :, None] + lengths * bends[:, :, None])
    trials = place[:, None] + np.insert(moves.reshape(len(place), -1, place.shape[1]), 0, 0, axis=1)
    ceilings, tried = _at_trials(problem, trials, weight)
    merits = np.nan_to_num(ceilings - along(np.log(tried), weights), nan=np.inf, posinf=np.inf)
    best = merits.argmin(axis=1)
    reached = tried[each, best]
    multipliers = (weights - multipliers * (reached - slacks)) / slacks
    multipliers = np.clip(multipliers, weights / reached / _SPREAD, weights / reached * _SPREAD)

    settled = ~(promised > _SETTLED * weight) | (age + 1 >= _MOST_ON_A_LEVEL)
    useful = weight > np.maximum(_LEAST_SHARE * ceilings[each, best], _LEAST_WEIGHT)
    weight = np.where(settled, useful * weight / _FALL, weight)
    return _Iterate(trials[each, best], reached, multipliers, weight, ~settled * (age + 1))


def _arcs(
    problem: _Problem, iterate: _Iterate, weights: Float[np.ndarray, "starts constraints"]
) -> _Arcs:
    """Newton's direction without the residuals' curvature, which is always downhill, and with.

    Each comes with the bend that keeps it in a curved valley, or on the edge of the region.
    """
    model, walls, to_radii = problem
    place, slacks, multipliers = iterate[:3]
    (count, n), groups = place.shape, model.residuals.shape[1]
    residuals, jacobian = model.at(place)
    metric, stiffness = to_radii.mT @ to_radii, multipliers / slacks
    slopes = -2 * np.sum(residuals[..., None] * jacobian, axis=2)
    # Eliminating the ceiling leaves each group's slope less their weighted mean.
    shares = stiffness[:, :groups] / stiffness[:, :groups].sum(axis=1, keepdims=True)
    mean = along(slopes.mT, shares)
    rows = [slopes - mean[:, None], walls.normal, -2 * along(metric, place)[:, None]]
    slopes = np.concatenate(rows, axis=1)
    pulls = 2 * multipliers[:, :groups, None]
    # Deep inside the region its multiplier falls with the weight, and on its edge it stays.
    inside = slacks[:, -1]
    damping = multipliers[:, -1] ** (1 - inside) * (weights[:, -1] / inside) ** inside
    straight = (slopes.mT * stiffness[:, None]) @ slopes + 2 * damping[:, None, None] * metric
    flat = (np.sqrt(pulls)[..., None] * jacobian).reshape(count, -1, n)
    straight += flat.mT @ flat
    bent = (pulls * residuals).reshape(count, 1, -1) @ model.curvature.reshape(count, -1, n * n)
    hessians = np.stack([straight, straight + bent.reshape(count, n, n)], axis=1)
    hessians *= 1 + 4 * np.finfo(float).eps * np.eye(n)
    downhill = mean + along(slopes.mT, weights / slacks)
    directions = _solved(hessians, downhill[:, None])
    lift = ((weights / slacks)[:, :groups].sum(axis=1) - 1) / stiffness[:, :groups].sum(axis=1)
    closing = -(lift[:, None, None] + directions @ slopes[:, :groups].mT) / slacks[:, None, :groups]

    # What the residuals and the slacks do to second order along each direction.
    rise = (directions @ jacobian.reshape(count, -1, n).mT).reshape(count, 2, groups, -1)
    bend = _bend(model, directions)
    missed = np.zeros((count, 2, slacks.shape[1]))
    missed[..., :groups] = np.sum(rise**2 + 2 * residuals[:, None] * bend, axis=-1)
    missed[..., -1] = np.sum(directions @ metric * directions, axis=-1)
    pushed = (pulls[:, None] * bend).reshape(count, 2, -1) @ jacobian.reshape(count, -1, n)
    bends = _solved(hessians, (missed * stiffness[:, None]) @ slopes - pushed)
    promised = np.sum(downhill * directions[:, 0], axis=1)
    return _Arcs(directions, bends, 1 / np.maximum(closing.max(axis=-1), _NEARLY), promised)


def _solved(hessians: Float[np.ndarray, "starts lines n n"], right: Lines) -> Lines:
    try:
        return np.nan_to_num(np.linalg.solve(hessians, right[..., None])[..., 0])
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(np.nan_to_num(hessians)) @ np.nan_to_num(right)[..., None])[..., 0]


def _bend(model: Surrogate, steps: Lines) -> Float[np.ndarray, "starts lines groups m"]:
    """The quadratic term of each residual, for each of several steps."""
    count, lines, n = steps.shape
    slopes = (steps @ model.curvature.reshape(count, -1, n).mT).reshape(count, lines, -1, n)
    return (slopes @ steps[..., None]).reshape(count, lines, *model.residuals.shape[1:]) / 2


def _room(problem: _Problem, place: Steps, directions: Lines) -> Float[np.ndarray, "starts lines"]:
    """The multiple of each direction that reaches a wall or the edge of the region."""
    _, walls, to_radii = problem
    distance = walls.distance + along(walls.normal, place)
    closing = np.max(-(directions @ walls.normal.mT) / distance[:, None], axis=-1)
    here, towards = along(to_radii, place), directions @ to_radii.mT
    outwards, inside = along(towards, here), 1 - np.sum(here**2, axis=1, keepdims=True)
    leaving = (outwards + np.sqrt(outwards**2 + inside * np.sum(towards**2, axis=-1))) / inside
    return 1 / np.maximum(closing, leaving)


def _at_trials(
    problem: _Problem, places: Lines, weight: PerStart
) -> tuple[Float[np.ndarray, "starts lines"], Slacks]:
    """The ceiling that is best for the barrier at these points, and the slacks under it."""
    model, walls, to_radii = problem
    bend = _bend(model, places)
    rise = places @ model.jacobian.reshape(len(places), -1, places.shape[2]).mT
    residuals = model.residuals[:, None] + rise.reshape(bend.shape) + bend
    squares = np.einsum("...m,...m->...", residuals, residuals)
    # The multipliers weight/slack of the groups add up to 1. Newton's method for that converges
    # from below.
    below, least = squares.max(axis=-1, keepdims=True) - squares, weight[:, None, None]
    above = least
    for _ in range(4 * (squares.shape[-1] > 1)):
        shares = least / (below + above)
        total = shares.sum(axis=-1, keepdims=True)
        above = above + least * total * (total - 1) / np.sum(shares**2, axis=-1, keepdims=True)
    inside = 1 - np.sum((places @ to_radii.mT) ** 2, axis=-1, keepdims=True)
    slacks = [below + above, walls.distance[:, None] + places @ walls.normal.mT, inside]
    return squares.max(axis=-1) + above[..., 0], np.concatenate(slacks, axis=-1)
