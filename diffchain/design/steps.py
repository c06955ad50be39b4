"""One start of an optimization, as a state that consumes one evaluation at a time.

The objective stays outside the optimizer's code, so it compiles once and not again inside a line
search; and under `vmap` no start waits for the line search of another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from diffchain.batch.rows import Tree
from diffchain.design.optimizers import OfAngles, Optax

NOT_FINITE, DROPPED = -1, -2  # Faults beside the positive codes of `Status`.

# A long memory costs little beside the objective, and with few variables it is nearly full BFGS.
_LBFGS = optax.scale_by_lbfgs(memory_size=40)
_FIRST_STEP, _LONGEST_STEP = 0.2, 0.8  # In radians; the bounds are π apart.
# The usual Wolfe constants of quasi-Newton methods (Nocedal and Wright, Numerical Optimization).
_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
# After the first number any sufficient decrease will do. The second halves a step to rounding.
_PATIENT_TRIALS, _MOST_TRIALS = 8, 60
# One small gain proves nothing: in a curved valley or at a kink, L-BFGS creeps and then goes on.
QUIET_STEPS = 8


class Point(NamedTuple):
    """One evaluation of the objective. `fault` is 0, a `Status` code or `NOT_FINITE`."""

    angles: Float[Array, "*starts n"]
    value: Float[Array, "*starts"]
    gradient: Float[Array, "*starts n"]
    fault: Int[Array, "*starts"]

    def over(self, scale: Float[np.ndarray, ""]) -> "Point":
        return self._replace(value=self.value / scale, gradient=self.gradient / scale)


class LineSearch(NamedTuple):
    """A line search in progress: the step `length` is on trial, within (`short`, `long`)."""

    memory: optax.ScaleByLBFGSState
    direction: Float[Array, "*starts n"]
    length: Float[Array, "*starts"]
    short: Float[Array, "*starts"]
    long: Float[Array, "*starts"]
    trials: Int[Array, "*starts"]


class State(NamedTuple):
    """The optimizer's state for one start. `fault` is what limited its last step."""

    point: Point
    best: Point
    trial: Float[Array, "*starts n"]
    optimizer: PyTree
    steps: Int[Array, "*starts"]
    quiet: Int[Array, "*starts"]
    stalled: Bool[Array, "*starts"]
    fault: Int[Array, "*starts"]


def select(condition: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def begin(point: Point, optimizer: Optax | None) -> State:
    """The state after the first evaluation. An optax optimizer has yet to `advance` on it.

    Its update, which may hold the objective, is then compiled in one program only.
    """
    zero = jnp.zeros((), jnp.int32)
    if optimizer is not None:
        # A weak type would give the second step another signature than the first.
        inner = jax.tree.map(_strongly_typed, optimizer.init(point.angles))
        return State(point, point, point.angles, inner, zero - 1, zero - 1, zero > 0, point.fault)
    inner = _new_search(point, _LBFGS.init(point.angles))
    trial = point.angles + inner.length * inner.direction
    stalled = (point.fault != 0) | jnp.all(point.gradient == 0)
    return State(point, point, trial, inner, zero, zero, stalled, point.fault)


def _strongly_typed(leaf: ArrayLike) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def advance(
    state: State,
    new: Point,
    optimizer: Optax | None,
    objective: OfAngles | None,
    tolerance: Float[Array, ""],
) -> State:
    """The state after the evaluation `new` of its trial."""
    if optimizer is None:
        accept, failed, fault, inner = _judge_trial(state, new)
        point = select(accept, new, state.point)
        trial = point.angles + inner.length * inner.direction
    else:
        assert objective is not None
        accept, failed, fault = new.fault == 0, new.fault != 0, new.fault
        point = select(accept, new, state.point)
        trial, inner = optimizer.step(*point[:3], state.optimizer, objective)
    unchanged = jnp.abs(new.value - state.point.value) <= tolerance * jnp.abs(new.value)
    quiet = jnp.where(accept, jnp.where(unchanged, state.quiet + 1, 0), state.quiet)
    stationary = jnp.all(point.gradient == 0)
    return State(
        point=point,
        best=select(point.value < state.best.value, point, state.best),
        trial=trial,
        optimizer=inner,
        steps=jnp.maximum(state.steps + accept, 0),
        quiet=quiet,
        stalled=failed | stationary | (quiet >= QUIET_STEPS),
        fault=jnp.where(stationary & (point.fault == 0), 0, fault),
    )


def _new_search(point: Point, memory: optax.ScaleByLBFGSState) -> LineSearch:
    ascent, memory = _LBFGS.update(point.gradient, memory, point.angles)
    reach = jnp.maximum(jnp.max(jnp.abs(ascent)), jnp.finfo(ascent.dtype).tiny)
    # Without a memory of the curvature, the size of the direction means nothing.
    length = jnp.where(
        _is_fresh(memory), _FIRST_STEP / reach, jnp.minimum(1, _LONGEST_STEP / reach)
    )
    zero = jnp.zeros_like(length)
    return LineSearch(memory, -ascent, length, zero, zero + jnp.inf, jnp.zeros((), jnp.int32))


def _is_fresh(memory: optax.ScaleByLBFGSState) -> Bool[Array, ""]:
    return memory.count == 1


def _judge_trial(
    state: State, new: Point
) -> tuple[Bool[Array, ""], Bool[Array, ""], Int[Array, ""], LineSearch]:
    """One trial of a bracketing line search: (accepted, failed for good, fault, next search).

    The weak Wolfe conditions can be met at a kink too, so L-BFGS also minimizes a worst case.
    """
    old, search = state.point, state.optimizer
    length, reach = search.length, jnp.max(jnp.abs(search.direction))
    slope, new_slope = old.gradient @ search.direction, new.gradient @ search.direction
    rise = new.value - old.value
    lower = (new.fault == 0) & (rise < 0) & (rise <= _SUFFICIENT_DECREASE * length * slope)
    at_limit = (length * reach >= 0.999 * _LONGEST_STEP) | (search.trials >= _PATIENT_TRIALS)
    accept = lower & ((new_slope >= _CURVATURE * slope) | at_limit)

    short, long = jnp.where(lower, length, search.short), jnp.where(lower, search.long, length)
    parabola = jnp.clip(-slope * length / (2 * (rise - slope * length)), 0.1, 0.5) * length
    inside = jnp.where((short == 0) & jnp.isfinite(parabola), parabola, (short + long) / 2)
    length = jnp.where(jnp.isinf(long), jnp.minimum(3 * length, _LONGEST_STEP / reach), inside)
    vanished = length * reach < 16 * jnp.finfo(length.dtype).eps
    exhausted = ~accept & (vanished | (search.trials >= _MOST_TRIALS))

    # A step without positive curvature, or a search that found nothing, clears the memory.
    keep = accept & (new_slope > slope)
    memory = select(keep, search.memory, _LBFGS.init(old.angles))
    following = select(
        accept | exhausted,
        _new_search(select(accept, new, old), memory),
        LineSearch(search.memory, search.direction, length, short, long, search.trials + 1),
    )
    fault = jnp.where(lower, jnp.where(search.trials > 0, state.fault, 0), new.fault)
    return accept, exhausted & _is_fresh(search.memory), fault, following
