"""The coupled-dipole equations of one pair, written out in NumPy."""

import numpy as np


def matrix(a_e, a_m, kd, positions, polarization="x"):
    """α⁻¹ − G, of shape [2N, 2N], with the two components of a site side by side."""
    u = kd * np.subtract.outer(positions, positions)
    r = np.where(u == 0, 1, np.abs(u))
    wave = np.where(u == 0, 0, np.exp(1j * r))
    g, h = wave * (1 / r + 1j / r**2 - 1 / r**3), np.sign(u) * wave * (1 / r + 1j / r**2)
    if polarization == "y":
        h = -h
    if polarization == "z":
        g, h = 2 * wave * (1 / r**3 - 1j / r**2), 0 * h
    own = np.stack(np.broadcast_arrays(a_e, a_m, positions)[:2], axis=-1).ravel() - 2j / 3
    return np.diag(own) - np.kron(g, np.eye(2)) - np.kron(h, [[0, 1], [1, 0]])


def dipoles(a_e, a_m, kd, positions, drive, polarization="x"):
    """The solution for drives [..., N, 2]. Dipoles that are switched off are left out."""
    system = matrix(a_e, a_m, kd, positions, polarization)
    kept = np.isfinite(np.diag(system))
    drives = np.reshape(drive, (-1, len(system)))
    solution = np.zeros(drives.shape, complex)
    solution[:, kept] = np.linalg.solve(system[np.ix_(kept, kept)], drives[:, kept].T).T
    return solution.reshape(np.shape(drive))


def distance(found, expected):
    """The relative error in the Euclidean norm."""
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def random_complex(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)
