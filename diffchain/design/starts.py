"""Many starts of one design: dropping those that fall behind, and telling the best apart."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from diffchain.design.steps import DROPPED, State

# Two designs are the same if no variable differs by more than a twentieth of its range.
_SAME = 0.1


def thinned(state: State, evaluations: int, patience: int, finalists: int) -> State:
    """Stop the worse half of the starts at intervals, until only the `finalists` are left.

    The first start is the user's own, and is never dropped: more starts never give a worse design.
    """
    halvings, rest = divmod(evaluations - patience, patience)
    values, stalled, fault = jax.device_get((state.best.value, state.stalled, state.fault))
    if rest or halvings < 1 or len(values) <= finalists:
        return state
    # A start that has run into a guard owes its value to a false optimum.
    ranks = np.where(stalled & (fault != 0), np.inf, values).argsort(kind="stable").argsort()
    behind = ~stalled & (ranks >= max(finalists, math.ceil(len(values) * 0.5**halvings)))
    behind[0] = False
    return state._replace(stalled=stalled | behind, fault=np.where(behind, DROPPED, fault))


def distinct(ranked: Sequence[int], places: Float[np.ndarray, "starts n"]) -> list[int]:
    """Those of the `ranked` starts that differ from every better one. The bounds are at ±1."""
    kept: list[int] = []
    for start in ranked:
        if (np.abs(places[kept] - places[start]).max(axis=1) > _SAME).all():
            kept.append(start)
    return kept
