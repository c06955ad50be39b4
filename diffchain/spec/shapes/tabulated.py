"""A particle from a file of T-matrices."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffchain._base.aliases import JsonObject
from diffchain.io.tmatrix import UNKNOWN_SIZE
from diffchain.particles import TabulatedParticle, TensorParticle, TMatrix
from diffchain.particles.arguments import GainWarning
from diffchain.particles.multipoles import SYMMETRIES, polarizability_of
from diffchain.particles.outline import Outline
from diffchain.particles.rational import fit_tmatrices
from diffchain.particles.storage import Stored
from diffchain.particles.tabulated import COARSE, SAME_WAVELENGTH
from diffchain.spec import keys
from diffchain.spec import values as read
from diffchain.spec.keys import Values, need
from diffchain.spec.shapes.shape import Lengths, Shape
from diffchain.spec.units import Unit
from diffchain.spec.values import Value


class Tabulated(Shape):
    """A particle whose `data` are its file and, once it is `continued`, two fits of that."""

    name = "tmatrix"
    readers: ClassVar = {"file": keys.text, "symmetry": read.choice(*SYMMETRIES[:-1])}
    needed = ("file",)
    takes_lmax = analytic = True
    isotropic = takes_host = False
    not_etched = "gives how a particle scatters, and not its outline"

    @classmethod
    def check(cls, given: Mapping[str, Value]) -> None:
        for key in ("symmetry", "lmax_tolerance"):
            need(
                key not in given or "lmax" in given,
                f"`particle.{key}` needs `particle.lmax`: without it only the file's dipoles are "
                "kept.",
            )

    @property
    def table(self) -> TabulatedParticle:
        return self.data["file"]

    @property
    def highest_lmax(self) -> int:
        return self.table.lmax

    @property
    def is_smooth(self) -> bool:
        return self.lmax is not None

    @property
    def known_wavelengths(self) -> tuple[float, float]:
        if "fit" in self.data:
            return self.data["fit"].wavelength_range_nm
        listed = np.asarray(self.table.wavelength_nm)
        return listed.min(), listed.max()

    def continued(self, range_nm: tuple[float, float]) -> Self:
        table = self.table
        radius = table.radius_nm if self.lmax else None
        fit, rough = fit_tmatrices(table._whole(), range_nm, self.lmax or 1, radius)
        return dataclasses.replace(self, data=self.data | {"fit": fit, "rough": rough})

    @property
    def rougher(self) -> Self:
        return dataclasses.replace(self, data=self.data | {"fit": self.data["rough"]})

    @property
    def fits(self) -> dict[str, JsonObject]:
        fit = self.data["fit"]
        entry = {"wavelength_nm": fit.wavelength_range_nm, "poles": int(fit.count)}
        return {"file": entry | {"error": float(fit.error), "ok": bool(fit.error <= COARSE)}}

    def check_wavelengths(self, wavelengths: Lengths) -> None:
        self.table.host(wavelengths)

    def half_extents(self, sites: Values, in_space: bool) -> float:
        if not self.data:
            return 0.0
        if self.lmax is None and not in_space:
            return (self.table._thickness_nm or 0.0) / 2
        return self.table.radius_nm or 0.0

    @property
    def needed_room(self) -> str:
        if self.lmax is None:
            return "their extent"
        return "the diameter of the spheres around them, within which multipoles do not converge"

    def host_index(self, values: Values) -> Float[Array, ""]:
        if "fit" in self.data:
            return self.data["fit"].host_index(values["wavelength"])
        return jnp.asarray(self.table.host(self._wavelength(values)).refractive_index)

    def particle(self, values: Values) -> TensorParticle | TMatrix:
        table, wavelength, fit = self.table, values["wavelength"], self.data.get("fit")
        with warnings.catch_warnings():  # The summary says it, of the wavelengths in use.
            warnings.filterwarnings("ignore", "The file's wavelengths lie too far apart")
            if fit is None:
                particle = table.tmatrix(self._wavelength(values), self.lmax or 1)
            else:
                particle = fit.tmatrix(wavelength)
        if self.lmax is None:
            alpha = polarizability_of(particle.matrix)
            if fit is None:
                # A listed row keeps its stored digits, and takes only its slope from the others.
                away = jnp.abs(table.wavelength_nm - wavelength)
                stored = table.polarizability[away.argmin()] + (
                    alpha - jax.lax.stop_gradient(alpha)
                )
                alpha = jnp.where(away.min() <= SAME_WAVELENGTH * wavelength, stored, alpha)
            with warnings.catch_warnings():  # `tmatrix` has warned of any gain.
                warnings.simplefilter("ignore", GainWarning)
                return TensorParticle(alpha)
        size = particle.size_parameter
        if self.symmetry is not None:
            particle = TMatrix(particle.matrix, size_parameter=size, symmetry=self.symmetry)
            # Under `jit` the lack of loss cannot be seen, and both must give one kind of particle.
            round_one = Stored(particle.coefficients, self.lmax, particle.symmetry, False)
            particle = TMatrix(round_one, size_parameter=size)
        if self.mixes:
            whole = Stored(particle.matrix, self.lmax, "none", particle.lossless)
            particle = TMatrix(whole, size_parameter=size)
        return particle

    def outlines(self, sizes: Mapping[str, Lengths]) -> tuple[float, list[Outline]]:
        return (self.lmax and self.table.radius_nm) or 0.0, []

    def listed_quadrupole(self, wavelengths: Lengths) -> tuple[float, float] | None:
        if self.table.quadrupole_ratio is None:
            return None
        listed, ratios = map(np.asarray, (self.table.wavelength_nm, self.table.quadrupole_ratio))
        rows = np.abs(listed - wavelengths[:, None]).argmin(axis=1)
        row = int(rows[ratios[rows].argmax()])
        return float(ratios[row]), float(listed[row])

    def warnings(self, wavelengths: Lengths, unit: Unit) -> Iterator[str]:
        if not self.half_extents({}, False):
            yield UNKNOWN_SIZE
        errors = np.asarray(self.table.interpolation_error(wavelengths))
        if errors.max() > COARSE and "fit" not in self.data:
            yield (
                f"At {unit.format(wavelengths[errors.argmax()])} the interpolated T-matrix may be "
                f"off by {errors.max():.2g} of its largest entry. Compute the file at more "
                "wavelengths."
            )
        if self.mixes and self.lmax is not None:
            advice = (
                ' If it is round about z but for noise, set symmetry = "axial" under [particle].'
            )
            yield (
                "This T-matrix couples the polarizations, so the modes of all are counted."
                + advice * (self.symmetry is None)
            )

    def _wavelength(self, values: Values) -> Float[Array, ""] | None:
        return values["wavelength"] if len(self.table.wavelength_nm) > 1 else None
