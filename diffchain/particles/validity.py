"""Rules of thumb for whether two dipoles describe a sphere in a chain."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from diffchain._base.table import Outcome, Printed
from diffchain._base.types import NumberArray, RealArray
from diffchain.particles.arguments import (
    as_finite,
    as_index,
    as_non_negative,
    as_positive,
    broadcast_apart,
    check,
    common_shape,
    within_sphere,
)
from diffchain.particles.mie import mie_coefficients

# Rules of thumb: a quadrupole of a few percent, and the usual period of three radii or more.
MAX_QUADRUPOLE_RATIO = 0.05
MIN_GAP_RATIO = 1.0


class DipoleValidity(Printed, eqx.Module):
    """Two signs that higher multipoles matter. They are rules of thumb, not error bounds.

    Attributes:
        quadrupole_ratio: max(|a₂|, |b₂|) / max(|a₁|, |b₁|) of a lone sphere.
        gap_ratio: The gap between neighbours' surfaces, over the radius. Across a small gap the
            near field drives multipoles that a plane wave hardly does.
    """

    quadrupole_ratio: Float[Array, "..."]
    gap_ratio: Float[Array, "..."]

    @property
    def trusted(self) -> Bool[Array, "..."]:
        """Whether the quadrupole ratio is at most 0.05 and the gap at least one radius."""
        return (self.quadrupole_ratio <= MAX_QUADRUPOLE_RATIO) & self._has_room

    @property
    def _has_room(self) -> Bool[Array, "..."]:
        # A period of three radii is a gap of one, however k·radius and k·period were rounded.
        return self.gap_ratio >= MIN_GAP_RATIO - 64 * jnp.finfo(self.gap_ratio.dtype).eps

    @property
    def message(self) -> str:
        """The verdict in words, for the worst of several spheres. Not for use under `jit`."""
        ratio, gap = np.max(np.asarray(self.quadrupole_ratio)), np.min(np.asarray(self.gap_ratio))
        doubts = []
        if strong := not ratio <= MAX_QUADRUPOLE_RATIO:
            doubts.append(f"the quadrupole matters (ratio above {MAX_QUADRUPOLE_RATIO})")
        if close := not np.all(self._has_room):
            doubts.append("the spheres are too close (gap below one radius)")
        radii = _figure(gap, MIN_GAP_RATIO, close)
        figures = (
            f"The quadrupole-to-dipole ratio is {_figure(ratio, MAX_QUADRUPOLE_RATIO, strong)} "
            f"and the gap is {radii} {'radius' if radii == '1' else 'radii'}"
        )
        if not doubts:
            return f"{figures}: the dipole model should hold."
        return f"{figures}: {' and '.join(doubts)}. Check the result with a multipole code."

    def _batch(self) -> tuple[int, ...]:
        return self.gap_ratio.shape

    def _outcome(self) -> Outcome:
        return Outcome("trusted" if self.trusted.all() else "NOT trusted", [self.message])


def _figure(value: float, limit: float, beyond: bool) -> str:
    """Format a value with two digits, or with as many as show that it is `beyond` its limit."""
    texts = (f"{value:.{digits}g}" for digits in range(2, 18))
    return next(text for text in texts if not beyond or float(text) != limit)


def dipole_validity(
    size_parameter: RealArray,
    refractive_index: NumberArray,
    kd: RealArray,
    *,
    permeability: NumberArray = 1.0,
    core_size: RealArray | None = None,
    core_index: NumberArray | None = None,
) -> DipoleValidity:
    """Whether the dipole model can be trusted for a chain of spheres. The arguments broadcast.

    Args:
        size_parameter: The host's wavenumber k times the (outer) radius.
        refractive_index: √(εμ) of the sphere or its shell, relative to the host.
        kd: k times the distance to the nearest neighbour's centre.
        permeability: μ of the sphere or its shell, relative to the host.
        core_size: k times the radius of a non-magnetic core, if there is one.
        core_index: That core's index, relative to the host.

    Returns:
        A `DipoleValidity`: the two ratios, whether the model is `.trusted`, and a `.message`.

    Example:
        >>> validity = dc.dipole_validity(0.84, 3.48, kd=1.8)
        >>> print(validity.trusted, f"{validity.quadrupole_ratio:.3f} {validity.gap_ratio:.3f}")
        False 0.014 0.143
    """
    if (core_size is None) != (core_index is None):
        raise ValueError("Give both `core_size` and `core_index`, or neither.")
    values = {
        "size_parameter": as_positive("size_parameter", size_parameter),
        "refractive_index": as_finite("refractive_index", refractive_index),
        "kd": as_positive("kd", kd),
        "permeability": as_finite("permeability", permeability),
    }
    check(values["permeability"], lambda mu: mu != 0, "`permeability` must not be zero.")
    if core_size is not None:
        values["core_size"] = as_non_negative("core_size", core_size)
        values["core_index"] = as_index("core_index", core_index)
    common_shape(**values)
    if core_size is not None:
        values["core_size"] = within_sphere(values["core_size"], values["size_parameter"])
    return _validity(*values.values())


@jax.jit
def _validity(*values: Inexact[Array, "..."]) -> DipoleValidity:
    size, index, kd, mu, *inner = broadcast_apart(*values)
    core = (inner[0], inner[1] ** 2, 1.0) if inner else None
    strongest = jnp.abs(mie_coefficients(2, size, (index**2 / mu, mu), core)).max(-1)
    dipole = strongest[..., 0]
    return DipoleValidity(strongest[..., 1] / jnp.where(dipole == 0, 1, dipole), kd / size - 2)
