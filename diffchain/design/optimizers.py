"""Optax's optimizers behind one call, and a fingerprint of their settings."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath
from jaxtyping import Array, Float, PyTree

from diffchain._base.types import Optimizer

Angles = Float[Array, " n"]
OfAngles = Callable[[Angles], Array]

# Some optimizers need more than the gradient, and some refuse what they do not need.
_LINE_SEARCH = ("value", "grad", "value_fn")
_EXTRAS = (_LINE_SEARCH, (*_LINE_SEARCH, "obj_fn"), ("grad_fn",), ("obj_fn",), ())
# Three rounds of the fingerprint's 32 sizes of gradient.
_TRIAL_STEPS = 96


@dataclasses.dataclass(frozen=True)
class Optax:
    """An optimizer, the keywords that its `update` takes, and whether it keeps slow weights."""

    initial: Callable[..., PyTree]
    update: Callable[..., PyTree]
    extras: tuple[str, ...]
    looks_ahead: bool

    def init(self, angles: Angles) -> PyTree:
        if self.looks_ahead:
            return self.initial(optax.LookaheadParams(angles, angles)), angles
        return self.initial(angles)

    def step(
        self, angles: Angles, value: Array, gradient: Angles, state: PyTree, objective: OfAngles
    ) -> tuple[Angles, PyTree]:
        """The next angles and state."""
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": lambda angles: objective(angles),
            "obj_fn": lambda angles: objective(angles),
            "grad_fn": lambda angles, _: jax.grad(objective)(angles),
        }
        extras = {name: offered[name] for name in self.extras}
        if not self.looks_ahead:
            updates, state = self.update(gradient, state, angles, **extras)
            return angles + updates, state
        state, slow = state
        updates, state = self.update(gradient, state, optax.LookaheadParams(angles, slow), **extras)
        return angles + updates.fast, (state, slow + updates.slow)


def adapt(optimizer: Optimizer, angles: Angles) -> Optax:
    """Find out on a toy objective how `optimizer` is called, before anything is compiled."""
    errors = []
    for extras in _EXTRAS:
        try:
            state = jax.eval_shape(optimizer.init, angles)
            ahead = isinstance(state, optax.LookaheadState)
            adapted = Optax(optimizer.init, optimizer.update, extras, ahead)
            jax.eval_shape(lambda x: _toy_step(adapted, x, adapted.init(x), 1.0), angles)  # noqa: B023
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
        else:
            return adapted
    raise TypeError(
        f"This optimizer cannot step one real vector from its value and gradient ({errors[0]}). "
        "Use another, such as optax.adam(0.05), or write your own optax loop."
    ) from errors[0]


def probes(optimizer: Optax, angles: Angles) -> bool:
    """Whether the optimizer evaluates the objective by itself, as a line search does."""
    calls: list[None] = []

    def bowl(x: Angles) -> Array:
        calls.append(None)
        return x @ x

    jax.eval_shape(lambda x: optimizer.step(x, x @ x, x, optimizer.init(x), bowl), angles)
    return bool(calls)


def _toy_step(
    optimizer: Optax, angles: Angles, state: PyTree, size: Float[Array, ""] | float
) -> tuple[Angles, PyTree]:
    def bowl(x: Angles) -> Array:
        return size * jnp.sum(jnp.linspace(1, 2, len(x)) * x**2)

    return optimizer.step(angles, *jax.value_and_grad(bowl)(angles), state, bowl)


@eqx.filter_jit
def fingerprint(optimizer: Optax, like: Angles) -> Float[Array, "steps n"]:
    """The steps taken on fixed toy problems. Unlike its code, they outlast a version of optax.

    The gradients run from 1e-8 to 1e2, to show an epsilon or a clip, and the step counters skip
    ahead to a million, to show a schedule.
    """
    places = np.sin(np.arange(1.0, 1 + _TRIAL_STEPS * len(like))).reshape(_TRIAL_STEPS, -1)
    sizes = np.resize(np.logspace(-8, 2, 32), _TRIAL_STEPS)
    skips = np.diff(np.geomspace(1, 1e6, _TRIAL_STEPS + 1)).astype(np.int32)

    def one(state: PyTree, case: tuple[Array, Array, Array]) -> tuple[PyTree, Angles]:
        angles, size, skip = case
        moved, state = _toy_step(optimizer, angles, state, size)

        def skipped(path: KeyPath, leaf: PyTree) -> PyTree:
            counts = jax.tree_util.keystr(path).endswith(".count")
            return leaf + skip.astype(leaf.dtype) if counts else leaf

        return jax.tree.map_with_path(skipped, state), jnp.arcsinh(moved - angles)

    cases = jnp.asarray(places, like.dtype), jnp.asarray(sizes, like.dtype), jnp.asarray(skips)
    # The first step settles the state's types, which a scan must find unchanged.
    state, _ = one(optimizer.init(cases[0][0]), (cases[0][0], cases[1][0], cases[2][0]))
    return jnp.nan_to_num(jax.lax.scan(one, state, cases)[1], posinf=0, neginf=0)
