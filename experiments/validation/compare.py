"""One chain through diffchain and through the independent methods."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Int

import diffchain as dc
from validation import contour
from validation.model import Model, wrap
from validation.poles import Poles, certified_poles

SITES = np.array([-5, -1, 0, 1, 2, 6])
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


def _verdict(result: Any, error: float, allowed: float | None = None) -> Verdict:
    estimate = float(result.error)
    name = dc.Status(int(result.status)).name
    return Verdict(name, float(error), estimate, estimate if allowed is None else allowed)


def _match(modes: Any, poles: Poles, direction: int) -> tuple[float, Int[np.ndarray, " poles"]]:
    """The largest error of βd among the modes that go one way, and each pole's slot."""
    slots = np.flatnonzero(np.asarray(modes.found) & (np.asarray(modes.direction) == direction))
    if slots.size != poles.beta_d.size:
        return np.inf, slots
    apart = np.abs(wrap(direction * poles.beta_d[:, None] - np.asarray(modes.beta_d)[slots]))
    rows, columns = scipy.optimize.linear_sum_assignment(apart.astype(float))
    # The offset from the light line must hold too, where βd cannot show it.
    at = np.asarray(modes.log_light_line_offset)[slots[columns]]
    hidden = (poles.at.real < -10) & (np.abs(at - poles.at) > 1e-7 * np.abs(poles.at))
    return np.inf if hidden.any() else apart[rows, columns].max(initial=0), slots[columns]


def compare(model: Model, order: int = 18) -> dict[str, Verdict]:
    """A verdict on each of the four solvers."""
    chain = dc.Chain(dc.Particle(model.inv_alpha_e, model.inv_alpha_m), model.kd)
    options = {"polarization": "z" if model.longitudinal else "x"}
    modes, poles = dc.guided_modes(chain, **options), dc.complex_modes(chain, **options)
    green, reflection = dc.green_parts(chain, SITES, **options), dc.reflection(chain, **options)

    hints = np.asarray(poles.log_light_line_offset)[np.asarray(poles.direction) > 0]
    true = certified_poles(model, hints)
    guided = Poles(*(field[true.guided] for field in true))
    path = contour.contour(model, true, order)
    exact = contour.green(path, SITES)
    green_error = np.abs(np.asarray(green.total) - exact).max() / np.abs(exact[SITES == 0]).max()

    misfit, slots = _match(reflection.reflected, guided, 1)
    if guided.at.size and np.isfinite(misfit) and reflection.ok:
        ours = np.asarray(reflection.amplitude)[np.ix_(slots, slots)]
        exact = contour.reflection(path, true)
        misfit = np.minimum(np.abs(ours - exact), np.abs(ours + exact)).max()
    else:
        misfit = np.inf if guided.at.size or reflection.ok else 0
    return {
        "guided_modes": _verdict(modes, max(_match(modes, guided, way)[0] for way in (1, -1))),
        "complex_modes": _verdict(poles, max(_match(poles, true, way)[0] for way in (1, -1))),
        "green": _verdict(green, green_error, STATED["green"]),
        "reflection": _verdict(reflection, misfit, STATED["reflection"]),
    }
