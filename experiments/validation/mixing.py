"""Seeded chains of particles that mix the orders m: cylinders at any tilt, and deformed spheres.

`cylinders.npz` holds the K-matrices, at lmax 4, of four dielectric cylinders and a truncated cone,
from finite elements, with their radii and heights times k. They are inputs, not expected values.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Complex
from scipy.spatial.transform import Rotation

import diffchain as dc
from diffchain.semi_infinite.half import its_modes
from validation.compare import Verdict, agreement, mode_distance
from validation.real_axis import counted_modes

Matrix = Complex[np.ndarray, "n n"]

CYLINDERS = dict(np.load(Path(__file__).with_name("cylinders.npz")))
# A seed picks one in turn: the lmax, and whether the particle absorbs.
_GROUPS = [*[(2, False), (2, True)] * 24, (2, False), (4, False)]


def cylinder(number: int, lmax: int) -> tuple[Matrix, float]:
    """The K-matrix of a stored cylinder along z, and k times its circumscribing radius."""
    size, radius = 2 * lmax * (lmax + 2), max(CYLINDERS[end][number] for end in ("top", "bottom"))
    return CYLINDERS["reactance"][number, :size, :size], np.hypot(
        radius, CYLINDERS["height"][number] / 2
    )


def from_reactance(reactance: Matrix, size: float, loss: float = 0) -> dc.TMatrix:
    """The particle with the K-matrix K + i·`loss`·K², which absorbs."""
    reactance = reactance + 1j * loss * reactance @ reactance
    matrix = np.linalg.solve(np.eye(len(reactance)) - 1j * reactance, 1j * reactance)
    return dc.TMatrix(matrix, size_parameter=size)


def _deformed_sphere(rng: np.random.Generator, lmax: int) -> tuple[Matrix, float]:
    """A sphere whose waves are all coupled, without reciprocity."""
    size = rng.uniform(0.4, 1.1)
    own = np.asarray(dc.TMatrix.sphere(size, rng.uniform(2.6, 2.97) / size, lmax).matrix).diagonal()
    own = (-1j * own / (1 + own)).real
    change = rng.normal(size=(own.size, own.size, 2)) @ [1, 1j] * 10 ** rng.uniform(-4, -1.5)
    return np.diag(own) + (change + change.conj().T) * np.sqrt(np.abs(np.outer(own, own))), size


def mixing_chain(seed: int) -> dict[str, Verdict]:
    """A particle that is turned about the chain's axis has the same modes and reflects as much."""
    rng, (lmax, lossy) = np.random.default_rng([seed, 14]), _GROUPS[seed % len(_GROUPS)]
    kind = rng.choice(["upright", "tilted", "deformed"], p=[0.5, 0.3, 0.2])
    reactance, size = cylinder(rng.integers(len(CYLINDERS["top"])), lmax)
    if kind == "deformed":
        reactance, size = _deformed_sphere(rng, lmax)
    kd = rng.uniform(2.002 * size, min(3 * size, 2.9))
    tilt = np.pi / 2 if kind == "upright" else rng.uniform(0.01, np.pi / 2)
    particle = from_reactance(reactance, size, lossy * 10 ** rng.uniform(-9, -1.5))
    chains = [
        dc.Chain(particle.rotated(Rotation.from_euler("yz", [tilt, turn])), kd)
        for turn in (0, rng.uniform(0, 2 * np.pi))
    ]

    halves = [dc.half_chain(chain) for chain in chains]
    modes = [its_modes(half) for half in halves]
    verdicts = {"guided_modes, turned": agreement(*modes, mode_distance(*modes), 1e-9)}
    if not lossy:
        matrix = [chains[0].particle.matrix]
        verdicts["guided_modes"] = counted_modes(modes[0], matrix, [0], kd, range(-lmax, lmax + 1))
    ends = [dc.reflection(half) for half in halves]
    totals = [float(end.power.sum()) if end.ok else 0 for end in ends]
    verdicts["reflection, turned"] = agreement(*ends, abs(totals[0] - totals[1]), 2e-8)
    return verdicts
