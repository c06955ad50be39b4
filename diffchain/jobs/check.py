"""A spec's criterion computed again, on a long finite chain."""

import math
from typing import NamedTuple

import numpy as np

from diffchain._base.aliases import JsonObject
from diffchain.design.long_chain import LongChainFit, fading
from diffchain.fields import far_field
from diffchain.jobs.beam import Curve
from diffchain.jobs.objective import Criterion
from diffchain.spec.keys import Values

# A fit's amplitudes are good to some 1e-6 at worst. The faded chain of a pattern lacks the
# radiation that creeps back along the chain.
_AMPLITUDE_SLACK, _PATTERN_SLACK = 1e-5, 0.02
# An error estimate counts tenfold. If that is more than this share of the value, and more than a
# power that nobody would miss, the check could not have seen a fault.
_SAFETY, _USEFUL, _NEGLIGIBLE = 10, 0.05, 1e-9
# The change under a shorter fade estimates the check's own error.
_SHORTER_FADE = 0.75
WARNINGS = {
    "disagrees": "The independent check disagrees: do not rely on this.",
    "unresolved": (
        "The independent check cannot resolve this case, so it says nothing for or against the "
        "result. It needs a mode that drifts out of phase with free light before it decays."
    ),
}


class Check(NamedTuple):
    """The criterion's value on a long chain, and the directivity if it is wanted.

    `error` is how far the value moves with the fit, and `slack` is what the method always lacks.
    """

    value: float
    error: float
    slack: float
    fit: LongChainFit
    pattern: Curve | None = None

    @property
    def tolerance(self) -> float:
        return _SAFETY * self.error + self.slack

    @property
    def resolved(self) -> bool:
        return _SAFETY * self.error <= _USEFUL * abs(self.value) + _NEGLIGIBLE

    def verdict(self, expected: float) -> str:
        if not self.resolved:
            return "unresolved"
        return "agrees" if abs(self.value - expected) <= self.tolerance else "disagrees"

    def entries(self, expected: float) -> JsonObject:
        """The summary's entries on this check."""
        return {
            "independent_objective": self.value,
            "difference": abs(self.value - expected),
            "tolerance": self.tolerance,
            "verdict": self.verdict(expected),
            "sites": self.fit.sites,
        }


def of_a_power(fit: LongChainFit) -> Check:
    value = float(np.sum(fit.power))
    slack = _AMPLITUDE_SLACK * (math.sqrt(abs(value)) + _AMPLITUDE_SLACK)
    return Check(value, fit.error, slack, fit)


def of_a_beam(criterion: Criterion, values: Values, fit: LongChainFit, angles: Curve) -> Check:
    """The check of a directivity, with its pattern at the `angles`."""
    model = criterion.model
    chain = model.chain(values)

    def beam(share: float) -> tuple[float, Curve]:
        far = far_field(
            chain,
            fading(fit, share)[0],
            np.append(angles, criterion.options["polar"]),
            positions=fit.positions,
            polarization=model.block,
        )
        pattern = np.asarray(far.directivity)
        # The incident wave of the fit carries the power 1/2.
        return float(
            pattern[-1] * (2 * far.radiated if criterion.goal.per_incident_mode else 1)
        ), pattern

    (value, pattern), (other, _) = beam(1), beam(_SHORTER_FADE)
    return Check(value, abs(value - other), _PATTERN_SLACK * value, fit, pattern[:-1])
