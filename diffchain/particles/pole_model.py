"""A permittivity that is a sum of poles, and so has a value at a complex frequency."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.checks import as_inexact, known
from diffchain._base.jit import jit
from diffchain._base.pytree import Pytree
from diffchain._base.table import Outcome, Printed, View, rows_where
from diffchain._base.types import NumberArray, RealNumber
from diffchain.particles.oscillators import Oscillators, evaluate

NM_PER_UM = 1000.0


class PoleModel(Printed, Pytree):
    """A material's permittivity as passive oscillators, from `Material.fit`.

    With ν = 1/λ in 1/µm, a centre c, a damping γ and strengths a and b for each pole,

        ε = background + Σ (a + b·(c² − iγν)) / (c² − ν² − iγν).

    None of these numbers is negative, so Im ε ≥ 0 at every real frequency, in the range or not.

    Attributes:
        background: ε at infinite frequency.
        centre: Each pole's c, in 1/µm. A Drude term's is nearly zero.
        damping: Each pole's γ, in 1/µm. All are zero if the data hold no loss.
        strength: Each pole's a and b.
        name: That of the material.
        wavelength_range_nm: The vacuum wavelengths that were fitted.
        error: The largest |ε − the material's| / |ε| in that range.
        loss_error: The largest relative error of Im ε there, and so about that of a Q which
            absorption limits. Where Im ε is below 1e-6·|ε|, it is relative to 1e-6·|ε|.
        ok: Whether both are within their tolerances.

    Example:
        >>> gold = dc.load_material("main/Au/Johnson").fit((600, 1000))
        >>> bool(gold.permittivity(800 + 40j).real < -20)
        True
    """

    background: Float[Array, ""]
    centre: Float[Array, " poles"]
    damping: Float[Array, " poles"]
    strength: Float[Array, "poles 2"]
    name: str = eqx.field(static=True)
    wavelength_range_nm: tuple[float, float] = eqx.field(static=True)
    error: float = eqx.field(static=True)
    loss_error: float = eqx.field(static=True)
    ok: bool = eqx.field(static=True)
    _real: bool = eqx.field(static=True, repr=False)

    @property
    def poles_nm(self) -> Complex[Array, " poles"]:
        """The complex wavelength of each pole. Resonances pile up about one, so avoid them.

        Each has a twin at −λ* or, if it is overdamped, further along the imaginary axis.
        """
        half = self.damping / 2
        # As ν₊·ν₋ = −c², this does not cancel for a Drude term.
        return NM_PER_UM * (jnp.sqrt(self.centre**2 - half**2 + 0j) + 1j * half) / self.centre**2

    def permittivity(self, wavelength_nm: NumberArray) -> Inexact[Array, "..."]:
        """The relative permittivity. It is real at a real wavelength if the data hold no loss.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, real or complex, of any shape. That
                of a decaying resonance has a positive imaginary part.

        Returns:
            ε, in the shape of `wavelength_nm`.

        Raises:
            ValueError: If the modulus of one is outside the fitted range. Under `jit` or `vmap`
                such a wavelength gives NaN.

        Example:
            >>> silicon = dc.load_material("main/Si/Li-293K")
            >>> print(f"{silicon.fit((1300, 1800)).permittivity(1550.0):.2f}")
            12.08
        """
        wavelength = as_inexact("wavelength_nm", wavelength_nm)
        numbers = Oscillators(self.background, self.centre, self.damping, self.strength)
        value, inside = _evaluate(numbers, self.wavelength_range_nm, wavelength)
        if (holds := known(inside)) is not None and not holds.all():
            culprit = np.asarray(known(wavelength))[~holds].flat[0]
            raise ValueError(
                "{}: {:.10g} nm is outside the fit, and nothing is extrapolated: it was fitted "
                "from {:.7g} to {:.7g} nm. Fit a wider range.".format(
                    self.name, culprit, *self.wavelength_range_nm
                )
            )
        return value.real if self._real and not jnp.iscomplexobj(wavelength) else value

    def refractive_index(self, wavelength_nm: NumberArray) -> Inexact[Array, "..."]:
        """The root of `permittivity` that continues n + ik from the real wavelengths.

        A metal's n turns negative where the frequency decays faster than its electrons do.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, real or complex, as for `permittivity`.

        Returns:
            The index, in the shape of `wavelength_nm`.

        Example:
            >>> silicon = dc.load_material("main/Si/Li-293K")
            >>> print(f"{silicon.fit((1300, 1800)).refractive_index(1550 + 20j):.3f}")
            3.476-0.002j
        """
        permittivity = self.permittivity(wavelength_nm)
        index = jnp.sqrt(permittivity)
        # The cut lies along the negative imaginary axis, since metals cross the real one.
        return jnp.where((permittivity.real < 0) & (index.imag < 0), -index, index)

    def _outcome(self) -> Outcome:
        return (
            Outcome("OK") if self.ok else Outcome(notes=["Failed. The fit misses its tolerance."])
        )

    def _view(self) -> View:
        figures = self._values("name", "wavelength_range_nm", "error", "loss_error", "background")
        columns = self._values("centre", "damping", "strength")
        return View(figures, rows_where(np.ones(len(self.centre), bool), "pole", **columns))


@jit
def _evaluate(
    numbers: Oscillators,
    range_nm: tuple[RealNumber, RealNumber],
    wavelength: Inexact[Array, "*shape"],
) -> tuple[Complex[Array, "*shape"], Bool[Array, "*shape"]]:
    # The modulus keeps a disc that spans the range inside it, in frequency as in wavelength.
    size, slack = jnp.abs(wavelength), 1 + 8 * jnp.finfo(wavelength.dtype).eps
    inside = (wavelength.real > 0) & (size * slack >= range_nm[0]) & (size <= range_nm[1] * slack)
    value = evaluate(numbers, NM_PER_UM / jnp.where(inside, wavelength, range_nm[0]))
    return jnp.where(inside, value, jnp.nan), inside
