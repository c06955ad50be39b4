"""Bands in frequency, for particles that change with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffchain._base.checks import as_real
from diffchain._base.table import View, rows_where
from diffchain._base.types import RealList
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.modes.guided import GuidedModes, guided_modes
from diffchain.status import nan_unless


class Bands(GuidedModes):
    """`GuidedModes` for each frequency, on the first axis.

    Attributes:
        kd: The host's wavenumber times the period.
        group_velocity: d(kd)/d(Re βd): the velocity in units of that of light in the host.
        propagation_length: The distance over which the power falls by e, in periods.
    """

    kd: Float[Array, "..."]
    group_velocity: Float[Array, "... slots"]
    propagation_length: Float[Array, "... slots"]

    def _view(self) -> View:
        columns = self._values("beta_d", "direction", "group_velocity", "propagation_length")
        return View(self._values("kd"), rows_where(self.found, **columns), "No mode is guided.")


def bands(
    chain_at: Callable[[Array], Chain],
    frequencies: RealList,
    *,
    polarization: Polarization = X,
    m: int | None = None,
) -> Bands:
    """The guided modes at many frequencies, with group velocities and propagation lengths.

    Args:
        chain_at: A JAX function from one frequency to the chain there. A wavelength or any other
            measure that kd varies with will do as well.
        frequencies: A one-dimensional array of them.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        The fields of `guided_modes` with the frequencies as their first axis, and `.kd`,
        `.group_velocity` (over that of light in the host) and `.propagation_length` (in periods).

    Example:
        >>> def chain_at(wavelength, radius=207.0):
        ...     host = dc.Host()
        ...     return dc.Chain(host.sphere(radius, wavelength, 3.48), host.kd(450, wavelength))
        >>> band = dc.bands(chain_at, [1550.0, 1600.0])
        >>> print(band.group_velocity[:, 0].round(3))
        [0.081 0.184]
    """
    frequencies = as_real("frequencies", frequencies)
    if frequencies.ndim != 1:
        raise ValueError(f"`frequencies` must have one axis, not the shape {frequencies.shape}.")

    def solve(frequency: Array) -> tuple[tuple[Array, Array], GuidedModes]:
        chain = chain_at(frequency)
        modes = guided_modes(chain, polarization=polarization, m=m)
        return (chain.kd, modes.beta_d.real), modes

    def band(frequency: Array) -> Bands:
        (kd, _), (d_kd, d_beta), modes = jax.jvp(
            solve, (frequency,), (jnp.ones_like(frequency),), has_aux=True
        )
        velocity = modes.found * d_kd / jnp.where(modes.found, d_beta, 1)
        decay = 2 * modes.direction * modes.beta_d.imag
        length = jnp.where(decay == 0, jnp.inf, 1 / jnp.where(decay == 0, 1, decay))
        velocity, length = nan_unless(modes.ok, (velocity, jnp.where(modes.found, length, 0)))
        return Bands(kd=kd, group_velocity=velocity, propagation_length=length, **vars(modes))

    return jax.vmap(band)(frequencies)
