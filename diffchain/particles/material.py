"""A refractive index, and any permeability, as a function of the vacuum wavelength."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from diffchain._base.checks import as_inexact, known
from diffchain._base.jit import jit
from diffchain._base.pytree import Pytree
from diffchain._base.table import Printed
from diffchain._base.types import RealArray, RealList
from diffchain.particles.arguments import warn_at_caller
from diffchain.particles.curves import Formula, SampledCurve
from diffchain.particles.oscillators import Data, fit_oscillators
from diffchain.particles.pole_model import NM_PER_UM, PoleModel

# A fit is held to the material at so many wavelengths, besides its rows.
_SAMPLES = 256


class Material(Printed, Pytree):
    """Optical constants over a range of wavelengths, as `load_material` returns them.

    Attributes:
        name: The file or database entry that the data came from.
        wavelength_range_nm: The first and last vacuum wavelength at which the index is known.
        reading: How the file was understood, in words: its columns, its unit, and what says so.
    """

    _n: SampledCurve | Formula = eqx.field(repr=False)
    _k: SampledCurve | None = eqx.field(repr=False)
    _mu: tuple[SampledCurve, SampledCurve | None] | None = eqx.field(repr=False)
    _coverage: str = eqx.field(static=True, repr=False)
    name: str = eqx.field(static=True)
    wavelength_range_nm: tuple[float, float] = eqx.field(static=True)
    reading: str = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        n: SampledCurve | Formula,
        k: SampledCurve | None = None,
        *,
        reading: str = "",
        permeability: tuple[SampledCurve, SampledCurve | None] | None = None,
    ) -> None:
        # n + ik is the root of ε alone, so it is the index only where μ = 1.
        self.name, self._n, self._k, self.reading = name, n, k, reading
        self._mu = permeability
        n_range, k_range = n.range_nm.tolist(), (k or n).range_nm.tolist()
        mu_ranges = [part.range_nm.tolist() for part in self._mu or () if part]
        firsts, lasts = zip(n_range, k_range, *mu_ranges, strict=True)
        self.wavelength_range_nm = max(firsts), min(lasts)
        self._coverage = "n is given from {:.7g} to {:.7g} nm".format(*n_range) + (
            "."
            if k_range == n_range
            else " and k from {:.7g} to {:.7g} nm. To leave k out, load the material with "
            "lossless=True.".format(*k_range)
        )
        if self._mu:
            self._coverage = "ε and μ are given from {:.7g} to {:.7g} nm.".format(
                *self.wavelength_range_nm
            )
        if self.wavelength_range_nm[0] > self.wavelength_range_nm[1]:
            cause = f"n and k share no wavelength: {self._coverage}"
            raise ValueError("ε and μ share no wavelength." if self._mu else cause)

    @property
    def magnetic(self) -> bool:
        """Whether the data give a permeability other than 1."""
        return self._mu is not None

    def refractive_index(self, wavelength_nm: RealArray) -> Inexact[Array, "..."]:
        """The index n + ik, with k > 0 for loss. It is real if the data hold no loss.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, of any shape.

        Returns:
            The index, in the shape of `wavelength_nm`. It is differentiable.

        Raises:
            ValueError: Where the data do not give the index. Nothing is extrapolated. Under `jit`
                or `vmap` such a wavelength gives NaN.
            TypeError: If a wavelength is complex. The model from `fit` takes one.

        Warns:
            UserWarning: If the material is `magnetic`. Its index, √ε·√μ, does not describe it.

        Example:
            >>> silicon = dc.load_material("main/Si/Li-293K")
            >>> print(f"{silicon.refractive_index(1550.0):.4f}")
            3.4757
            >>> print(f"{jax.grad(silicon.refractive_index)(1550.0):.1e}")  # For each nanometre.
            -8.0e-05
        """
        root = self._at(self._n, self._k, wavelength_nm)
        if not self.magnetic:
            return root
        warn_at_caller(
            f"{self.name} has a permeability, which a particle made from its index alone would "
            "lack. Give `Host.sphere` the material itself, or use `permittivity` and "
            "`permeability`."
        )
        return root * jnp.sqrt(self.permeability(wavelength_nm) + 0j)

    def _at(
        self, real: SampledCurve | Formula, imaginary: SampledCurve | None, wavelength_nm: RealArray
    ) -> Inexact[Array, "..."]:
        wavelength = as_inexact("wavelength_nm", wavelength_nm)
        if jnp.iscomplexobj(wavelength):
            raise TypeError(
                f"`wavelength_nm` must be real here: {self.name} is known only at real ones. For "
                "a complex frequency, use the pole model from `material.fit((shortest, longest))`."
            )
        index, defined = _evaluate(real, imaginary, wavelength)
        causes = (
            f"is outside the data, and nothing is extrapolated: {self._coverage}",
            "is at or next to a wavelength that the table lists twice, with different values. "
            "Delete one of the two rows.",
            "gets no real, finite n from the file's formula. Check its coefficients and range.",
        )
        for holds, cause in zip(map(known, defined), causes, strict=True):
            if holds is not None and not holds.all():
                culprit = np.asarray(known(wavelength))[~holds].flat[0]
                raise ValueError(f"{self.name}: {culprit:.10g} nm {cause}")
        return index

    def permittivity(self, wavelength_nm: RealArray) -> Inexact[Array, "..."]:
        """The relative permittivity ε, which is (n + ik)² unless the material is `magnetic`.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, of any shape.

        Returns:
            ε, in the shape of `wavelength_nm`. Outside the data it fails as `refractive_index`
            does.

        Example:
            >>> gold = dc.load_material("main/Au/Johnson")
            >>> print(f"{gold.permittivity(800):.2f}")
            -24.07+1.51j
        """
        return self._at(self._n, self._k, wavelength_nm) ** 2

    def permeability(self, wavelength_nm: RealArray) -> Inexact[Array, "..."]:
        """The relative permeability μ, with Im μ > 0 for loss. It is 1 if the data give none.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, of any shape.

        Returns:
            μ, in the shape of `wavelength_nm`. Outside the data it fails as `refractive_index`
            does.

        Example:
            >>> gold = dc.load_material("main/Au/Johnson")
            >>> print(gold.magnetic, gold.permeability(800))
            False 1.0
        """
        if self._mu is None:
            return 1 + 0 * self._at(self._n, self._k, wavelength_nm).real
        return self._at(*self._mu, wavelength_nm)

    def fit(
        self,
        range_nm: RealList | None = None,
        *,
        tolerance: float = 0.02,
        loss_tolerance: float = 0.2,
        max_poles: int = 10,
    ) -> PoleModel:
        """A passive pole model of the permittivity, which takes a complex wavelength.

        Poles are added until the tolerances are met, and then for as long as each divides the
        errors by three. The fit runs in NumPy and has no derivative.

        Args:
            range_nm: The shortest and longest vacuum wavelength; by default all of the data.
                A narrower range fits better.
            tolerance: The largest relative error of ε, at the table's rows and between them.
            loss_tolerance: That of Im ε.
            max_poles: The most poles to use.

        Returns:
            A `PoleModel`, with its `error` and `loss_error`. If it misses a tolerance, it is the
            nearest that was found, `ok` is false, and there is a warning.

        Raises:
            ValueError: If the material is `magnetic`, since the model has no permeability.

        Example:
            >>> silicon = dc.load_material("main/Si/Li-293K")
            >>> model = silicon.fit((1300, 1800))
            >>> print(model.ok, model.error < 1e-4)
            True True
        """
        if self.magnetic:
            raise ValueError(
                f"{self.name} has a permeability, and a fit for complex frequencies holds only a "
                "permittivity. Give the sphere a constant `permittivity` and `permeability`."
            )
        ends = _as_range(self.wavelength_range_nm if range_nm is None else range_nm)
        if not (0 < tolerance < np.inf and 0 < loss_tolerance < np.inf):
            raise ValueError("`tolerance` and `loss_tolerance` must be positive and finite.")
        if not isinstance(max_poles, int | np.integer) or max_poles < 0:
            raise ValueError(f"`max_poles` must be a whole number, 0 or more, not {max_poles!r}.")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            raise TypeError("`fit` runs in NumPy. Call it outside `jit`, and pass its model in.")
        wavelength, resolution = self._samples(*ends)
        with jax.ensure_compile_time_eval():
            index = np.asarray(self.refractive_index(wavelength), complex)
        data = Data(NM_PER_UM / wavelength, index**2, resolution, (tolerance, loss_tolerance))
        numbers = fit_oscillators(data, max_poles)
        error, loss_error = data.errors(numbers).max(1).tolist()
        if not (ok := error <= tolerance and loss_error <= loss_tolerance):
            worst = wavelength[data.excess(numbers).max(0).argmax()]
            warn_at_caller(
                f"The fit of {self.name} from {ends[0]:.6g} to {ends[1]:.6g} nm misses its "
                f"tolerance, most at {worst:.6g} nm: ε is off by up to {error:.2g} (`tolerance` is "
                f"{tolerance:g}) and Im ε by {loss_error:.2g} (`loss_tolerance` is "
                f"{loss_tolerance:g}). Fit a narrower range, or other data: no passive model "
                "follows noise or gain."
            )
        background, centre, damping, strength = (jnp.asarray(array, float) for array in numbers)
        facts = self.name, ends, error, loss_error, ok, not index.imag.any()
        return PoleModel(background, centre, damping, strength, *facts)

    def _samples(
        self, shortest: float, longest: float
    ) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
        """Falling wavelengths for a fit, and the distance between the rows at each, in 1/µm."""
        even = np.geomspace(shortest, longest, _SAMPLES)
        tables = [curve for curve in (self._n, self._k) if isinstance(curve, SampledCurve)]
        rows = np.unique(
            np.concatenate([np.asarray(t.knots_nm) for t in tables] or [even]).astype(float)
        )
        wavelength = np.union1d(even, rows[(rows > shortest) & (rows < longest)])[::-1]
        gaps = np.interp(wavelength, (rows[1:] + rows[:-1]) / 2, np.diff(np.log(rows)))
        span = np.log(longest / shortest)
        return wavelength, np.clip(gaps, span / _SAMPLES, span / 4) * NM_PER_UM / wavelength


def _as_range(range_nm: Any) -> tuple[float, float]:
    try:
        shortest, longest = sorted(map(float, range_nm))
    except (TypeError, ValueError):
        shortest = longest = np.nan
    if not 0 < shortest < longest < np.inf:
        raise ValueError(
            f"`range_nm` must be two different wavelengths, such as (600, 900), not {range_nm!r}."
        )
    return shortest, longest


@jit
def _evaluate(
    n: SampledCurve | Formula, k: SampledCurve | None, wavelength: Float[Array, "*shape"]
) -> tuple[Inexact[Array, "*shape"], tuple[Bool[Array, "*shape"], ...]]:
    # A change of unit can round the first or last wavelength to just outside the data.
    slack = 8 * max(jnp.finfo(x.dtype).eps for x in (wavelength, n.range_nm)) * wavelength
    below, above = wavelength - slack, wavelength + slack
    inside = clear = jnp.isfinite(wavelength)
    for curve in (n, k or n):
        inside &= (above >= curve.range_nm[0]) & (below <= curve.range_nm[1])
        if isinstance(curve, SampledCurve):
            clear &= ~curve.is_disputed(below, above)
    wavelength = jnp.where(inside, wavelength, n.range_nm[0])
    index = n(wavelength) if k is None else n(wavelength) + 1j * k(wavelength)
    return jnp.where(inside & clear, index, jnp.nan), (inside, clear, jnp.isfinite(index))
