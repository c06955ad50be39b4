"""A spec's goal computed again, on a long finite chain."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffchain.design.long_chain import (
    LongChainFit,
    fading,
    long_chain_reflection,
    long_chain_source,
)
from diffchain.fields import far_field
from diffchain.jobs.model import Values
from diffchain.jobs.objective import Goal

PATTERN_ANGLES = np.linspace(-math.pi, math.pi, 361)
# A fit's amplitudes are good to some 1e-6 at worst. The faded chain of a pattern lacks the
# radiation that creeps back along the chain.
_AMPLITUDE_SLACK, _PATTERN_SLACK = 1e-5, 0.02


class Check(NamedTuple):
    """The goal's value on a long chain, how far off it may be, and the directivity if wanted."""

    value: float
    tolerance: float
    fit: LongChainFit
    pattern: Float[np.ndarray, " angles"] | None = None


def on_a_long_chain(goal: Goal, values: Values) -> Check:
    model = goal.model
    chain, end = model.chain(values), model.end(values)
    options: dict[str, Any] = {
        "gaps": model.gaps(values),
        "max_width": float(goal.options["max_width"]),
        "polarization": model.polarization,
    }
    if goal.name == "launch_efficiency":
        fit = long_chain_source(chain, model.drive(values, 0), endless=True, **options)
    elif goal.name == "returned_power":
        fit = long_chain_source(chain, model.drive(values, goal.site), end, **options)
    else:
        fit = long_chain_reflection(chain, end, **options)
    if "polar" not in goal.options:
        value = float(np.sum(fit.power))
        slack = _AMPLITUDE_SLACK * (math.sqrt(value) + _AMPLITUDE_SLACK)
        return Check(value, 10 * fit.error + slack, fit)
    angles = np.append(PATTERN_ANGLES, goal.options["polar"])
    far = far_field(
        chain, fading(fit)[0], angles, positions=fit.positions, polarization=model.polarization
    )
    pattern = np.asarray(far.directivity)
    # The incident wave of the fit carries the power 1/2.
    value = float(pattern[-1] * (2 * far.radiated if goal.name == "realized_gain" else 1))
    return Check(value, _PATTERN_SLACK * value, fit, pattern[:-1])
