"""A law that needs no reference: one long step and many short ones end at the same root."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

import diffchain as dc
from validation.compare import Verdict

# The shares of the way.
SHORT = np.linspace(0, 1, 49)
ALLOWED = 1e-8
SITES = 6

Values = dict[str, Float[np.ndarray, "..."]]


def _spread(random: np.random.Generator, low: float, high: float, *shape: int) -> Any:
    return np.exp(random.uniform(np.log(low), np.log(high), shape))


def _ends(random: np.random.Generator, low: float, high: float, factor: float) -> Any:
    """Two values in a range, up to a `factor` apart. A third of the time they are the same."""
    first = _spread(random, low, high)
    last = _spread(random, max(low, first / factor), min(high, first * factor))
    return np.array([first, last if random.random() < 2 / 3 else first])


def _along(ends: Any) -> Any:
    """The straight line between two ends, which are the first axis of every array."""
    return jax.tree.map(
        lambda pair: pair[0] + np.multiply.outer(SHORT, pair[1] - pair[0]), jax.device_get(ends)
    )


def _verdict(long: Any, error: float, estimate: float) -> Verdict:
    """Judge the long step. An end that the short steps do not reach is a wrong one."""
    status, error = dc.Status(int(long.status[1])).name, np.inf if np.isnan(error) else error
    return Verdict(status, float(error), float(long.error[1] + estimate), ALLOWED)


def _chain(frequency: Complex[Array, ""], values: Values, lmax: int) -> dc.Chain:
    """Spheres of a dielectric with free electrons. The speed of light is 1."""
    drude = values["plasma"] ** 2 / (frequency * (frequency + 1j * values["damping"]))
    index = jnp.sqrt((values["index"] + 1j * values["loss"]) ** 2 - drude)
    size = frequency * values["radius"]
    sphere = dc.TMatrix.sphere(size, index, lmax) if lmax > 1 else dc.Particle.sphere(size, index)
    return dc.Chain(sphere, frequency * values["period"])


@functools.partial(jax.jit, static_argnames=("sites", "lmax"))
def _resonances(path: Values, frequency: complex, sites: int | None, lmax: int) -> Any:
    where: dict[str, Any] = (
        {"positions": range(sites)} if sites else {"beta_d": lambda v: v["beta_d"]}
    )
    return dc.follow_resonance(functools.partial(_chain, lmax=lmax), path, frequency, **where)


def _spheres(random: np.random.Generator, shape: tuple[int, ...]) -> tuple[Values, complex]:
    """The two ends of a path, and a guess at a resonance of the first."""
    radius, metal = _ends(random, 0.05, 0.45, 3), random.random() < 0.3
    ends = {
        "index": _ends(random, 1, 3, 2) if metal else _ends(random, 2.5, 25, 2),
        "loss": _ends(random, 1e-6, 0.1, 1e5) * (random.random() < 0.5),
        "plasma": _ends(random, 0.3, 1.5, 2) / radius[0] * metal,
        "damping": _ends(random, 1e-3, 0.05, 50) / radius[0],
        "period": np.maximum(_ends(random, 2.3, 8, 3) * radius[0], 2.3 * radius),
    }
    disorder = random.choice([0, 0.01, 0.1]) * random.uniform(-1, 1, (2, *shape))
    ends["radius"] = (radius * (1 + disorder).T).T
    if metal:  # Fröhlich's condition, and otherwise any of the first few overtones.
        guess = ends["plasma"][0] / np.sqrt(ends["index"][0] ** 2 + 2)
    else:
        guess = random.choice([3.1, 4.4, 5.7, 6.2, 7.7, 9.4]) / (ends["index"][0] * radius[0])
    return ends, complex(guess * random.uniform(0.93, 1.02) * (1 - 0.003j))


def _reached(short: Any) -> int:
    """The last value that short steps reach, or 0 for an early end. A root may leave by a cut."""
    last = int(short.ok.sum()) - 1
    return last if last >= len(SHORT) // 4 else 0


def _at_once(path: Any, last: int) -> Any:
    """One step to the `last` value. It is padded to the path's length, which has compiled."""
    return jax.tree.map(lambda field: field[np.where(SHORT > 0, last, 0)], path)


def resonance(random: np.random.Generator, sites: int | None, lmax: int = 1) -> Verdict:
    """Compare the two ways for so many spheres or, with None, for an unbounded chain."""
    while True:  # Until a guess has found a resonance to start from.
        ends, guess = _spheres(random, (sites,) if sites else ())
        if not sites:
            ends["beta_d"] = _ends(random, 0.05, np.pi, 60)
        path = _along(ends)
        short = jax.device_get(_resonances(path, guess, sites, lmax))
        # The start sets the equations' units, and an exact one makes a sharp resonance harder.
        if short.ok[0] and random.random() < 0.5:
            guess = complex(short.frequency[0])
            short = jax.device_get(_resonances(path, guess, sites, lmax))
        # A finite chain has no cut, so its resonance must reach the end.
        last = len(SHORT) - 1 if sites else _reached(short)
        if last and short.ok[0] and short.quality[0] > 2:
            break
    long = jax.device_get(_resonances(_at_once(path, last), guess, sites, lmax))
    error = abs(long.frequency[1] - short.frequency[last]) / abs(short.frequency[last])
    return _verdict(long, error, short.error[last])


def _dipoles(random: np.random.Generator) -> dc.Chain:
    """Two chains of point dipoles near their guided band, which may be balanced."""
    kd = _ends(random, 0.1, 3, 2)
    scale = 1 + kd[0] ** -3
    loss = 1j * scale * _ends(random, 1e-6, 0.3, 1e5) * (random.random() < 0.5)
    electric = scale * random.uniform(-3, 3, 2) - loss
    imbalance = scale * random.choice([0, 0.01, 0.3, 3]) * random.uniform(-1, 1, 2)
    return dc.Chain(dc.Particle(electric, electric + imbalance), kd)


def _quadrupoles(random: np.random.Generator) -> dc.Chain:
    """Two chains of spheres, whose T-matrices `follow_mode` joins by a straight line."""
    kd, index = _ends(random, 0.5, 3, 2), _ends(random, 2.5, 6, 2)
    return dc.Chain(dc.TMatrix.sphere(_ends(random, 0.15, 0.49, 3) * kd, index + 0j, 2), kd)


_poles, _modes = jax.jit(dc.complex_modes), jax.jit(dc.follow_mode)


def mode(random: np.random.Generator, draw: Callable[[np.random.Generator], dc.Chain]) -> Verdict:
    """Compare the two ways for a guided or leaky mode of an unbounded chain."""
    while True:  # Until the short steps get somewhere.
        path = _along(draw(random))
        poles = jax.device_get(_poles(jax.tree.map(lambda field: field[0], path)))
        if not poles.found.any():
            continue
        start = random.choice(poles.beta_d[poles.found])
        short = jax.device_get(_modes(path, start))
        if last := _reached(short):
            break
    long = jax.device_get(_modes(_at_once(path, last), start))
    error = abs(np.expm1(1j * (long.beta_d[1] - short.beta_d[last])))
    return _verdict(long, error, short.error[last])


CALLS: dict[str, Callable[[np.random.Generator], Verdict]] = {
    "follow_resonance, one sphere": functools.partial(resonance, sites=1, lmax=3),
    "follow_resonance, finite chain": functools.partial(resonance, sites=SITES),
    "follow_resonance, unbounded chain": functools.partial(resonance, sites=None),
    "follow_mode, dipoles": functools.partial(mode, draw=_dipoles),
    "follow_mode, quadrupoles": functools.partial(mode, draw=_quadrupoles),
}


def long_step(seed: int) -> dict[str, Verdict]:
    """A verdict on the long step of each kind of path."""
    return {name: call(np.random.default_rng(seed)) for name, call in CALLS.items()}
