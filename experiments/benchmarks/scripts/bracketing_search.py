"""Guided modes the usual way: sample the determinant, then call Brent's method in each bracket."""

import numpy as np
from exchange import best_time, inputs, reply
from scipy.optimize import brentq
from treams_sums import dipole_sums, spherical_sums

SAMPLES = 64


def modes(kd, inv_alpha_e, inv_alpha_m):
    def determinant(beta_d):
        own, _, cross = dipole_sums(spherical_sums(kd, np.atleast_1d(beta_d))).real
        return (inv_alpha_e - own) * (inv_alpha_m - own) - cross**2

    grid = kd + (np.pi - kd) * np.linspace(1e-3, 1, SAMPLES) ** 2
    cells = np.flatnonzero(np.diff(np.sign(determinant(grid))))
    found = [brentq(lambda at: determinant(at)[0], grid[i], grid[i + 1], xtol=1e-12) for i in cells]
    return found + [np.nan] * (4 - len(found))


chains = inputs()["chains"]
seconds, result = best_time(lambda: [modes(*chain) for chain in chains], 3)
reply(seconds=seconds, beta_d=np.array(result))
