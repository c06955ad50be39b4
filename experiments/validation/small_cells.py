"""Seeded cells of two spheres at a small kd, where the sums of high degree are enormous."""

import numpy as np
from jaxtyping import Float

import diffchain as dc
from validation.compare import Verdict, agreement, mode_distance, verdict
from validation.real_axis import counted_modes, eigenvalues

# A seed picks an lmax in turn: for the solvers on the axis, and for the entries in space.
_SOLVED, _IN_SPACE = (*[8, 5, 5, 5] * 12, 5, 12), (4, 8, 12)
_SITES = np.arange(-2, 3)


def _guiding(
    rng: np.random.Generator, sizes: Float[np.ndarray, " 2"], z: float, kd: float, lmax: int
) -> Float[np.ndarray, " 2"]:
    """The permittivities at which two metal or dielectric spheres about guide a random βd."""
    metal, offset = rng.random() < 0.7, (np.pi - kd) * rng.uniform(0.02, 0.98)

    def permittivity(share: float) -> Float[np.ndarray, " 2"]:
        if metal:
            return -2.7 + share - 2.4 * sizes**2
        return ((np.pi + 0.3 * (share - 0.5)) / sizes) ** 2

    def negative(share: float) -> int:
        spheres = dc.TMatrix.magnetodielectric_sphere(sizes, permittivity(share), 1.0, lmax)
        return (eigenvalues(np.asarray(spheres.matrix), [0, z], kd, [1])(1, offset) < 0).sum()

    near, far = rng.permutation([0.0, 1.0])
    first = negative(near)
    for _ in range(14):
        middle = (near + far) / 2
        near, far = (middle, far) if negative(middle) == first else (near, middle)
    return permittivity(near)


def _chain(
    sizes: np.ndarray, permittivity: np.ndarray, at: np.ndarray, kd: float, lmax: int
) -> dc.Chain:
    spheres = dc.TMatrix.magnetodielectric_sphere(sizes, permittivity, 1.0, lmax)
    return dc.Chain(dc.Cell(spheres, at), kd)


def _low_degrees(chain: dc.Chain, beta_d: np.ndarray) -> Verdict:
    """The change of the entries of lmax 2 at the chain's lmax, over the size of their rows."""
    cut = dc.TMatrix(np.asarray(chain.particle.particles.matrix)[:, :16, :16])
    low = dc.Chain(dc.Cell(cut, chain.particle.positions), chain.kd)
    small, large = (np.asarray(dc.mode_matrix(each, beta_d)) for each in (low, chain))
    own = np.arange(small.shape[-1] // 2)
    rows = np.append(own, own + large.shape[-1] // 2)
    change = np.abs(large[:, rows[:, None], rows] - small) / np.abs(small).max(-1, keepdims=True)
    return Verdict("OK", change.max(), 1e-10, 1e-10)


def small_cell(seed: int) -> dict[str, Verdict]:
    """The cell (A, B) makes the same infinite chain as (B, A), with other rounding."""
    rng, lmax = np.random.default_rng([seed, 12]), _SOLVED[seed % len(_SOLVED)]
    kd, z = np.exp(rng.uniform(*np.log([0.02, 0.6]))), rng.uniform(0.3, 0.5)
    sizes = kd * z * rng.uniform(0.25, 0.45) * rng.uniform(0.9, 1, 2)
    permittivity = _guiding(rng, sizes, z, kd, lmax)
    beta_d = np.array([rng.uniform(-np.pi, np.pi), rng.uniform(-3, 3) + 1j * rng.normal()])
    in_space = np.array([[0, 0, 0], [*rng.uniform(z, 1.5) * np.array([0.8, -0.6]), rng.random()]])
    verdicts = {
        f"low degrees, {name} the axis": _low_degrees(
            _chain(sizes, permittivity, at, kd, top), beta_d
        )
        for name, at, top in [
            ("on", np.array([0, z]), lmax),
            ("off", in_space, _IN_SPACE[seed % len(_IN_SPACE)]),
        ]
    }

    chain = _chain(sizes, permittivity, np.array([0, z]), kd, lmax)
    shifted = _chain(sizes[::-1], permittivity[::-1], np.array([0, 1 - z]), kd, lmax)
    modes = dc.guided_modes(chain)
    verdicts["guided_modes"] = counted_modes(
        modes, chain.particle.particles.matrix, [0, z], kd, [1]
    )

    # The dipoles of B, which stands second in one cell and first in the other.
    greens = dc.green_parts(chain, _SITES), dc.green_parts(shifted, _SITES)
    first, second = (
        np.asarray(green.total)[:, at : at + 2, at : at + 2]
        for green, at in zip(greens, (2 * lmax, 0), strict=True)
    )
    apart = mode_distance(*(green.modes for green in greens))
    verdicts["green, its poles"] = agreement(*greens, apart, 1e-8)
    verdicts["green"] = agreement(*greens, np.abs(first - second).max() / np.abs(first).max(), 2e-9)

    half = dc.half_chain(chain)
    result = dc.reflection(half)
    far = dc.end_far_field(half, np.pi)
    lost = far.radiated + result.power[:, 0].sum() - 1 if result.ok and far.ok else 0
    verdicts["reflection"] = verdict(result, abs(lost), 1e-8)
    if far.ok or abs(result.incident.light_line_offset[0]) > 1e-3:  # A wider mode may be refused.
        verdicts["end_far_field"] = verdict(far, abs(lost), 1e-8)
    return verdicts
