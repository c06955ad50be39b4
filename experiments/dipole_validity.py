"""How far higher multipoles move the guided mode and the end reflection of the silicon demo.

Run: python experiments/dipole_validity.py   (needs treams; exits 1 if the method fails its check)

Everything but the first row of each table comes from treams. An axial chain conserves the order m,
so only the waves with m = 1 are kept. βd is the zero of det(T⁻¹ − C), with C the lattice sums. The
reflection is measured on a finite chain. A smooth drive at −βd launches the mode and no radiation,
an absorbing taper stands for the rest of the half chain, and a windowed Fourier sum near the end
separates the two guided waves. At lmax = 1 this must reproduce diffchain.
"""

import sys
import warnings

import jax
import numpy as np
import treams
from scipy.optimize import brentq, minimize_scalar

import diffchain as dc

WAVELENGTH, PERIOD, INDEX = 1550.0, 450.0, 3.48
RADII = 207.0, 194.495859294678
KD = 2 * np.pi * PERIOD / WAVELENGTH
# The sites that are measured, driven and made lossy, from the end inward.
MEASURED, DRIVEN, ABSORBING = 120, 100, 100


def waves(lmax):
    """The degree and the parity of each wave."""
    return np.repeat(np.arange(1, lmax + 1), 2), np.tile([1, 0], lmax)


def inverse_t(radius, lmax):
    t = treams.TMatrix.sphere(lmax, KD, radius / PERIOD, [INDEX**2, 1], poltype="parity")
    return 1 / np.asarray(t).diagonal()[t.basis.m == 1]


def guided_beta_d(radius, lmax):
    degree, parity = waves(lmax)
    basis, inverse = (degree, 1 + 0 * degree, parity), inverse_t(radius, lmax)

    def determinant(beta_d):
        sums = treams.sw.translate_periodic(KD, beta_d, 1.0, [0, 0, 0], basis, poltype="parity")
        return np.linalg.det(1j * (np.diag(inverse) - sums) / np.abs(inverse)).real

    grid = np.linspace(KD + 1e-2, np.pi, 40)
    changes = np.flatnonzero(np.diff(np.sign([determinant(x) for x in grid])))
    if len(changes) != 1:
        raise RuntimeError(f"{len(changes)} modes at {radius} nm, where the method needs one.")
    return brentq(determinant, *grid[changes[0] :][:2], xtol=1e-13)


def reflected_power(radius, lmax, beta_d):
    degree, parity = waves(lmax)
    inverse, count = inverse_t(radius, lmax), MEASURED + DRIVEN + ABSORBING
    sites, steps = np.arange(count), np.arange(1 - count, count)[:, None, None]
    blocks = treams.sw.translate(
        *(degree[:, None], 1, parity[:, None]),
        *(degree, 1, parity),
        *(KD * np.maximum(np.abs(steps), 1), np.pi * (steps < 0), 0),
        poltype="parity",
    )
    blocks[count - 1] = -np.diag(inverse)
    matrix = -blocks[count - 1 + sites[:, None] - sites].swapaxes(1, 2)
    for dipole in (0, 1):
        depth = np.maximum(sites - MEASURED - DRIVEN, 0) / ABSORBING
        matrix[sites, dipole, sites, dipole] -= depth**3

    drive = np.zeros((count, 2 * lmax), complex)
    drive[MEASURED : MEASURED + DRIVEN, 0] = np.kaiser(DRIVEN, 10)
    drive *= np.exp(-1j * beta_d * sites)[:, None]
    # The rows of high degree are large, so each wave is scaled by the root of its own response.
    scale = np.tile(np.abs(inverse) ** -0.5, count)
    scaled = scale[:, None] * matrix.reshape(drive.size, -1) * scale
    electric = np.linalg.solve(scaled, scale * drive.ravel())[:: 2 * lmax][:MEASURED]
    # The two waves are mirror images, so their powers are as their squared electric dipoles.
    phases = np.exp(1j * beta_d * np.outer([1, -1], sites[:MEASURED]))
    incident, reflected = phases @ (np.kaiser(MEASURED, 10) * electric)
    return abs(reflected / incident) ** 2


def by_treams(radius, lmax):
    beta_d = guided_beta_d(radius, lmax)
    return beta_d, reflected_power(radius, lmax, beta_d)


def by_diffchain(radius):
    result = dc.reflection(dc.Chain(dc.Host().sphere(radius, WAVELENGTH, INDEX), KD))
    return float(result.reflected.beta_d[0]), float(result.power[0, 0])


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", message=".*sph_harm")
    agrees = True
    for radius in RADII:
        validity = dc.dipole_validity(KD * radius / PERIOD, INDEX, KD)
        print(f"\nRadius {radius:.3f} nm. {validity.message}")
        rows = {"diffchain": by_diffchain(radius)}
        rows |= {f"lmax = {lmax}": by_treams(radius, lmax) for lmax in (1, 2, 3, 5)}
        for name, (beta_d, power) in rows.items():
            print(f"  {name:10}  beta_d = {beta_d:.9f}  reflected power = {power:.5e}")
        agrees &= np.allclose(rows["lmax = 1"], rows["diffchain"], rtol=0, atol=1e-6)
    best = minimize_scalar(
        lambda radius: by_treams(radius, 3)[1], bounds=(190, 200), options={"xatol": 0.01}
    )
    print(f"\nAt lmax = 3 the least reflected power is {best.fun:.1e}, at {best.x:.2f} nm.")
    return int(not agrees)


if __name__ == "__main__":
    sys.exit(main())
