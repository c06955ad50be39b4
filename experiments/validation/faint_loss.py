"""Seeded chains whose loss falls from 1e-3 to 1e-15: every result must near the lossless one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Inexact

import diffchain as dc
from validation.compare import Verdict, verdict

Found = dict[str, tuple[Any, Inexact[np.ndarray, " values"]]]

_LOSSES = 10.0 ** -np.arange(3, 16, 3)
# A seed picks a kind of chain in turn, and a slow solver to add to the quick ones.
_KINDS = "dipoles", "spheres", "dipoles", "ellipsoids", "dipoles", "spheres", "dimers"
_SLOW = "infinite_power", "semi_infinite_power", "junction", "infinite_power", "purcell_factor"


def _maker(rng: np.random.Generator, kind: str) -> Callable[[float], dc.Chain]:
    """The chain as a function of Im ε/|ε|, of a metal or a dielectric near its first resonance."""
    metal, count = rng.random() < 0.35 or kind == "ellipsoids", 2 if kind == "dimers" else 1
    kd = np.exp(rng.uniform(*np.log([0.1, 1]))) if metal else rng.uniform(0.8, 2.8)
    size = kd / count * rng.uniform(0.33, 0.44 if count == 2 else 0.495)
    permittivity = -2 - 2.4 * size**2 + rng.uniform(-0.3, 0.2) if metal else 0
    permittivity = permittivity or (rng.uniform(2.6, 2.97) / size) ** 2
    axes, z = size * rng.uniform(0.93, 1, 3), rng.uniform(0.45, 0.5)

    def chain(loss: float) -> dc.Chain:
        lossy = permittivity + 1j * loss * abs(permittivity)
        if kind == "ellipsoids":
            return dc.Chain(dc.TensorParticle.ellipsoid(axes, lossy), kd)
        if kind == "spheres":
            return dc.Chain(dc.TMatrix.magnetodielectric_sphere(size, lossy, 1.0, 4), kd)
        particle = dc.Particle.magnetodielectric_sphere(size, lossy, 1.0)
        return dc.Chain(dc.Cell(particle, [0, z]) if kind == "dimers" else particle, kd)

    return chain


def _shares(result: Any, whole: Any) -> tuple[Any, Inexact[np.ndarray, " 5"]]:
    return result, np.array([whole, *result.guided, result.radiated, result.absorbed])


def _results(chain: dc.Chain, slow: str, rng: np.random.Generator) -> Found:
    """Each solver's result, with the numbers that must be continuous."""
    modes, half = dc.guided_modes(chain), dc.half_chain(chain)
    size = modes.vector.shape[-1]
    drive = rng.normal(size=(2, size, 2)) @ [1, 1j] * (np.arange(size) < (2 if size == 8 else 6))
    green, end = dc.green_parts(chain, np.arange(-2, 3)), dc.reflection(half)
    # A mode that hugs the light line is no longer guided once any loss turns its offset.
    bound = np.asarray(modes.found) & (np.abs(modes.light_line_offset) > 1e-3)
    kept = np.abs(end.incident.light_line_offset) > 1e-3
    found = {
        "guided_modes": (modes, np.array([np.sum(np.cos(modes.beta_d[bound])), bound.sum() + 1])),
        "green": (green, np.ravel(green.total)),
        "reflection": (end, np.array([np.sum(end.power[kept][:, kept]), 1])),
    }
    if slow == "junction":
        result = dc.junction(half, half, gaps=[rng.uniform(1, 1.5)])
        shares = *result.power[:, 0, 0, 0], result.radiated[0, 0], result.absorbed[0, 0], 1
        return found | {slow: (result, np.array(shares))}
    if slow == "purcell_factor":
        place = [*rng.uniform(0.4, 0.8, 2), rng.random()]
        result = dc.purcell_factor(chain, place, rng.normal(size=(6, 2)) @ [1, 1j])
        return found | {slow: _shares(result, result.total)}
    result = getattr(dc, slow)(chain if slow == "infinite_power" else half, drive)
    return found | {slow: _shares(result, result.delivered)}


def faint_loss_chain(seed: int) -> dict[str, Verdict]:
    """A thousandth of the loss must leave at most a tenth of the change, or less than 1e-8."""
    kind, slow = _KINDS[seed % len(_KINDS)], _SLOW[seed % len(_SLOW)]
    if kind != "dipoles" and "power" not in slow:
        slow = "infinite_power"
    chain = _maker(np.random.default_rng([seed, 15]), kind)
    found = [
        _results(chain(loss), slow, np.random.default_rng([seed, 16])) for loss in (*_LOSSES, 0)
    ]
    verdicts = {}
    for name in found[0]:
        results, values = zip(*(each[name] for each in found), strict=True)
        values = np.nan_to_num(values)  # Where nothing is guided.
        change = np.abs(values[:-1] - values[-1]).max(axis=1) / np.abs(values[-1]).max()
        left = max(0, (change[1:] - change[:-1] / 10).max())
        each = [verdict(result, left, 1e-8) for result in results]
        verdicts[name] = min(each, key=lambda one: one.good)
    return verdicts
