"""Whether numbers that no header names can be n and k against the wavelength."""

import numpy as np
from jaxtyping import Complex, Float

# Below this wavelength every material has an index close to 1.
_X_RAYS_NM = 20.0
# Moss's rule: what is transparent at shorter wavelengths than this has a smaller index than that.
_NEAR_INFRARED_NM, _HIGHEST_INDEX = 2500.0, 6.5
# Below this, a table without k is not taken to be transparent.
_BLUE_NM = 450.0


def like_permittivity(
    wavelength_nm: Float[np.ndarray, " rows"], values: Complex[np.ndarray, " rows"]
) -> str | None:
    """A reason why the values look like a permittivity, or None. Unknown wavelengths are NaN."""
    n, k = values.real, np.abs(values.imag)
    if n.min() < -1:
        return f"falls to {n.min():.4g}, and only a metamaterial's index is negative"
    # A table without k cannot show its absorption, and silicon has n = 6.9 at 370 nm.
    clear = k < 0.05 * n if k.any() else wavelength_nm > _BLUE_NM
    high = (wavelength_nm < _NEAR_INFRARED_NM) & (n > _HIGHEST_INDEX) & clear
    if high.any() and n.max() < 100:
        return f"is {n[high][0]:.4g} at {wavelength_nm[high][0]:.6g} nm, too high for an index"
    return None


def unlike_index(
    wavelength_nm: Float[np.ndarray, " rows"], values: Complex[np.ndarray, " rows"]
) -> str | None:
    """A reason why the values cannot be n + ik, besides `like_permittivity`'s, or None."""
    order = np.argsort(wavelength_nm)
    n, k = values.real[order], np.abs(values.imag[order])
    if n.min() < 0 or np.hypot(n, k).min() < 1e-3:
        return f"n would be {n.min():.4g}. The column may hold a permittivity, n - 1 or k."
    if ((n > 100) & (k < 0.05 * n) & (wavelength_nm[order] < _NEAR_INFRARED_NM)).any():
        return f"n would reach {n.max():.4g}. The spectral axis may not be the first column."
    if np.mean((n < 0.8) & (k < 0.1 * n + 0.01)) > 0.5:
        return "n would be far below 1 with little loss. The column may hold n - 1 or k."
    # Kramers and Kronig: where light is reflected and hardly absorbed, k rises with the wavelength.
    metallic = (k > 3 * n) & (k > 1)
    steps = np.diff(k)[metallic[1:] & metallic[:-1]]
    falls, rises = -steps[steps < 0].sum(), steps[steps > 0].sum()
    if falls > 5 * rises and (falls > 0.2 * k[metallic].max() or (n < 0.02 * k).mean() > 0.5):
        return (
            "they would be a metal whose k falls with the wavelength. The axis may be in another "
            "unit, such as eV, or k may stand before n."
        )
    return None


def unlike_x_rays(
    wavelength_nm: Float[np.ndarray, " rows"], values: Complex[np.ndarray, " rows"]
) -> bool:
    """Whether the table lies among the X-rays, with an index that no material has there."""
    return bool(wavelength_nm.max() < _X_RAYS_NM and np.median(np.abs(values - 1)) > 0.3)


def disperses_backwards(
    wavelength_nm: Float[np.ndarray, " rows"], values: Complex[np.ndarray, " rows"]
) -> bool:
    """Whether n rises with the wavelength where nothing is absorbed, as causality forbids."""
    values = values[np.argsort(wavelength_nm)]
    clear = np.abs(values.imag) < 0.01
    steps = np.diff(values.real)[clear[1:] & clear[:-1]]
    return bool(len(steps) > 2 and (steps >= 0).all() and steps.sum() > 0.005)
