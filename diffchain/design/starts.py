"""Many starts of one design: dropping those that fall behind, and telling the best apart."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from diffchain.design.steps import DROPPED, State
from diffchain.design.variables import Box

# Two designs are the same if no variable differs by more than a twentieth of its range.
_SAME = 0.1


def thinned(state: State, box: Box, evaluations: int, patience: int, finalists: int) -> State:
    """Stop the worse half of the starts at intervals, until only the `finalists` are left.

    The first start is the user's own, and is never dropped: more starts never give a worse design.
    """
    halvings, rest = divmod(evaluations - patience, patience)
    best, stalled, fault = jax.device_get((state.best, state.stalled, state.fault))
    if rest or halvings < 1 or len(stalled) <= finalists:
        return state
    # A start that has run into a guard owes its value to a false optimum.
    ranked = [i for i in best.value.argsort(kind="stable") if not (stalled[i] and fault[i])]
    # One that has met a better start would only repeat its work, so it comes after the others.
    ranked = list(dict.fromkeys(distinct(ranked, box, best.angles) + ranked))
    behind = ~stalled
    behind[[0, *ranked[: max(finalists, math.ceil(len(stalled) * 0.5**halvings))]]] = False
    return state._replace(
        stalled=stalled | behind, fault=fault * ~behind + np.int32(DROPPED) * behind
    )


def distinct(ranked: Sequence[int], box: Box, angles: Float[np.ndarray, "starts n"]) -> list[int]:
    """Those of the `ranked` starts that differ from every better one."""
    places = np.sin(angles) * (np.asarray(box.upper) > np.asarray(box.lower))
    kept: list[int] = []
    for start in ranked:
        if (np.abs(places[kept] - places[start]).max(axis=1) > _SAME).all():
            kept.append(start)
    return kept
