"""Seeded random chains, a third of them beside a cut-off, turning point or band edge."""

import numpy as np
import scipy.optimize
from jaxtyping import Float

from validation.model import Model

Real = Float[np.ndarray, "..."]


def _branch(kd: float, delta: float, sign: int, at: Real) -> Real:
    """The inv_alpha_e at which βd = kd + exp(`at`) is guided on D+ or D−."""
    plus, minus = (part.real for part in Model(kd, 0, 0).channels(at))
    return ((plus + minus - delta + sign * np.hypot(plus - minus, delta)) / 2).astype(float)


def critical_values(kd: float, delta: float) -> dict[str, list[float]]:
    """The values of inv_alpha_e at which the number of guided modes changes."""
    edge = np.log(np.pi - kd)
    grid = edge - np.geomspace(1e-3, 25, 150)
    turns = []
    for sign in (1, -1):
        slopes = np.sign(np.diff(_branch(kd, delta, sign, grid)))
        for i in np.flatnonzero(slopes[1:] * slopes[:-1] < 0):
            found = scipy.optimize.minimize_scalar(
                lambda at, sign=sign, up=slopes[i]: (
                    -up * _branch(kd, delta, sign, np.array([at]))[0]
                ),
                bounds=(grid[i + 2], grid[i]),
            )
            turns.append(float(-slopes[i] * found.fun))
    on_light_line = float(Model(kd, 0, 0).channels(np.array([-100.0]))[1].real[0])
    return {
        "cut-off": [on_light_line - delta / 2],
        "band edge": [float(_branch(kd, delta, sign, np.array([edge]))[0]) for sign in (1, -1)],
        "turning point": turns,
    }


def random_chain(seed: int) -> tuple[Model, str]:
    """A chain, and the kind of point that it lies beside, if any."""
    rng = np.random.default_rng(seed)
    kd = float(rng.choice([rng.uniform(0.02, 3.1), np.exp(rng.uniform(*np.log([0.02, 3.1])))]))
    scale = 1 / kd**3 + 1 / kd
    delta = 0.0 if rng.random() < 0.4 else scale * rng.normal() * 10 ** rng.uniform(-3, 0)
    loss = scale * 10 ** (rng.uniform(-8, -1) + rng.uniform(-0.3, 0.3, 2)) * (rng.random() < 0.5)
    if delta == 0:
        loss[1] = loss[0]

    kind = "ordinary"
    if seed % 3 == 0:
        values = {name: found for name, found in critical_values(kd, delta).items() if found}
        kind = str(rng.choice(list(values)))
        inv_alpha = rng.choice(values[kind]) * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, -2))
    elif rng.random() < 0.8:
        at = np.log([(np.pi - kd) * rng.random()])
        inv_alpha = _branch(kd, delta, rng.choice([-1, 1]), at)[0]
    else:
        inv_alpha = 3 * scale * rng.normal()
    pair = inv_alpha + np.array([0, delta])
    return Model(kd, *(pair - 1j * loss if loss.any() else pair).tolist()), kind
