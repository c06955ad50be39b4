"""Seeded chains of spheres on substrates: their modes by another model, and their ends by laws."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

import diffchain as dc
from diffchain.coupling.medium import medium_of
from diffchain.coupling.response import response
from validation.compare import Verdict, verdict
from validation.surface_model import SurfaceModel, mie

MODES, ENDS = 1e-8, 1e-7
# The equations are checked on the first sites, with a window over all the others.
_CHECKED, _SITES = 4, 1500
# The lmax and the polarization of each seed in turn. Each pair compiles every solver.
_KINDS = (2, "x"), (2, "y"), (2, "x"), (2, "y"), (2, "x"), (2, "y"), (4, "x")


def _drawn(seed: int) -> tuple[SurfaceModel, float, complex, str]:
    """A chain that is tuned to guide a random βd, or to leak beside the host's light line."""
    rng = np.random.default_rng([seed, 22])
    lmax, polarization = _KINDS[seed % len(_KINDS)]
    index = rng.choice([1.45, 1.45, 1.45, 1.1, 2.0, 3.48, 0.75, 0.92])
    line = np.pi * rng.uniform(0.25, 0.97) if seed % 5 else np.exp(rng.uniform(*np.log([0.05, 1])))
    kd = line / max(index, 1)
    size = kd * rng.uniform(0.33, 0.5)
    depth = size * rng.choice([1, 1, 1, 1.1, 2, 6])
    model = SurfaceModel(lmax, kd, depth, index, polarization)

    near = rng.random() < 0.35
    offset = (np.pi - line) * (10 ** rng.uniform(-5, -1.5) if near else rng.uniform(0.03, 0.97))
    if rng.random() < 0.1 and index > 1:  # The substrate is then far, so that the leak is weak.
        model = SurfaceModel(lmax, kd, 5 * kd, index, polarization)
        tuner, target = (
            SurfaceModel(lmax, kd, 5 * kd, 1.0, polarization),
            kd * rng.uniform(1.003, 1.03),
        )
    else:
        tuner, target = model, line + offset
    # Metals guide at a small kd, and dielectrics from their first resonance on.
    metal = seed % 5 == 0
    values = 1j * np.linspace(2.3, 1.1, 200) if metal else np.linspace(2.4, 5.2, 200) / size
    sums = tuner.sums(target)
    counts = np.array([tuner.negative(mie(size, value, lmax), sums) for value in values])
    low = values[0]
    for cell in rng.permutation(np.flatnonzero(np.diff(counts))):
        low, high = values[cell : cell + 2]
        for _ in range(40):
            middle = (low + high) / 2
            same = tuner.negative(mie(size, middle, lmax), sums) == counts[cell]
            low, high = (middle, high) if same else (low, middle)
        # The count also changes where a multipole is transparent.
        if abs(np.linalg.eigvalsh(tuner.matrix(mie(size, low, lmax), sums))).min() < 1e-6:
            break
    loss = rng.choice([0, 0, 0, 1e-9, 1e-4, 1e-2]) * min(1, 10 * offset)
    return model, size, low + loss * (1 if metal else 1j), polarization


def _guided(modes: dc.Modes, model: SurfaceModel, diagonal: np.ndarray, lossless: bool) -> Verdict:
    """Each mode must be a zero. Without loss, the eigenvalues must show no other."""
    beta_d = np.asarray(modes.beta_d)[np.asarray(modes.found) & (np.asarray(modes.direction) > 0)]
    error = max((model.distance(diagonal, complex(each)) for each in beta_d), default=0)
    if lossless and modes.ok:
        line, own = max(model.index, 1) * model.kd, np.sort(abs(beta_d.real))
        shares = np.concatenate([np.geomspace(1e-9, 0.03, 10), np.linspace(0.06, 1, 20)])
        grid = np.sort(np.append(line + (np.pi - line) * shares, (own[1:] + own[:-1]) / 2))
        counts = [model.negative(diagonal, model.sums(each)) for each in grid]
        if (abs(np.diff(counts)) != np.histogram(own, grid)[0]).any():
            error = np.inf
    return verdict(modes, error, MODES)


@jax.jit
def _residual(half: dc.HalfChain, dipoles: Complex[jax.Array, "sites n"]) -> jax.Array:
    """How far the multipoles miss their equations, with the coupling by Sommerfeld's integrals."""
    chain, site = half.chain, half.bloch.site
    periods = jnp.arange(1.0, _SITES)
    own, forward, backward = medium_of(chain).along_chain(site, chain.kd, periods, lambda x: x)
    kernel = jnp.concatenate([backward[::-1], own[None, ..., 0], forward])
    window = jax.scipy.special.erfc(12 * (jnp.arange(_SITES) / _SITES - 0.55)) / 2
    steps = np.subtract.outer(np.arange(_CHECKED), np.arange(_SITES)) + _SITES - 1
    field = jnp.einsum("abij,bj->ai", kernel[steps], dipoles * window[:, None])
    missed = field @ response(chain.particle, site.block).T - dipoles[:_CHECKED]
    return abs(missed).max() / abs(dipoles[:_CHECKED]).max()


def substrate_chain(seed: int) -> dict[str, Verdict]:
    """The verdicts on one chain's modes, its end, and its junction with itself."""
    model, size, index, polarization = _drawn(seed)
    lossless, diagonal = (index**2).imag == 0, mie(size, index, model.lmax)

    def spheres(size: float | np.ndarray) -> dc.TMatrix:
        return dc.TMatrix.sphere(size, complex(index), model.lmax)

    chain = dc.Chain(spheres(size), model.kd, dc.Substrate(model.index, model.depth / model.kd))
    modes = dc.guided_modes(chain, polarization=polarization)
    verdicts = {"guided_modes": _guided(modes, model, diagonal, lossless)}
    poles = dc.complex_modes(chain, max_imag=0.1, polarization=polarization)
    beta_d = np.asarray(poles.beta_d)[np.asarray(poles.found) & (np.asarray(poles.direction) > 0)]
    # The other model's cuts lean towards the waves just inside each light line.
    apart = np.min([abs(abs(beta_d.real) - n * model.kd) for n in (1, model.index)], axis=0)
    errors = [model.distance(diagonal, each) for each in beta_d[abs(beta_d.imag) < apart / 2]]
    verdicts["complex_modes"] = verdict(poles, max(errors, default=0), MODES)
    if not (modes.ok and modes.found.any()):
        return verdicts

    half = dc.half_chain(chain, polarization=polarization)
    plain, same = (
        dc.reflection(half),
        dc.reflection(half, spheres(np.full(2, size)), gaps=[1.0, 1.0]),
    )
    change = abs(plain.amplitude - same.amplitude).max()
    verdicts["reflection, with free sites"] = verdict(same if plain.ok else plain, change, ENDS)
    end = {"end": spheres(size * np.array([0.9, 0.97])), "gaps": [1.25, 1.05]}
    shaped = dc.reflection(half, **end)
    power = np.asarray(shaped.power)
    if shaped.incident.found.sum() > 1:
        verdicts["reflection, several modes"] = verdict(shaped, abs(power - power.T).max(), ENDS)
    if lossless and shaped.ok:
        pattern = dc.end_far_field(half, 2.0, **end)
        missed = abs(pattern.radiated + power[:, 0].sum() - 1)
        verdicts["reflection, with the far field"] = verdict(pattern, missed, ENDS)
    # The window tells a wave from the light line only if their phases drift far apart.
    nearest = np.asarray(modes.light_line_offset)[np.asarray(modes.found)].real.min()
    if nearest * _SITES > 130 and abs(modes.beta_d.imag).max() * _SITES < 2:
        waves = dc.semi_infinite_response(half, sites=np.arange(_SITES), incident=[1.0])
        verdicts["semi_infinite_response"] = verdict(waves, _residual(half, waves.dipoles), ENDS)
    joined = dc.junction(half, half)
    verdicts["junction"] = verdict(joined, abs(joined.amplitude[0, 0]).max(), ENDS)
    return verdicts
