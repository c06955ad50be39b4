"""A particle that another code has computed at a list of wavelengths."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import known
from diffchain._base.pytree import Pytree
from diffchain._base.table import Printed, View
from diffchain._base.types import RealArray
from diffchain.particles.arguments import as_positive, checked, warn_at_caller
from diffchain.particles.host import Host
from diffchain.particles.interpolant import Interpolant, host_and_error, interpolate
from diffchain.particles.multipoles import as_lmax
from diffchain.particles.storage import SIGN_QUESTION, Stored
from diffchain.particles.tensor import TensorParticle, warn_of_excess
from diffchain.particles.tmatrix import TMatrix

# Loose enough for a wavelength stored in single precision or as a frequency.
SAME_WAVELENGTH = 1e-6
# The estimated error of interpolation, over the largest entry, that gets a warning.
COARSE = 1e-3
# What a wrong unit multiplies the wavelengths by.
_MISLABELLED = {
    1e9: 'nanometres labelled "m"',
    1e6: 'micrometres labelled "m"',
    1e3: 'nanometres labelled "um"',
    1e-3: 'micrometres labelled "nm"',
    1e-9: 'metres labelled "nm"',
}


class TabulatedParticle(Printed, Pytree):
    """A T-matrix file, as `load_tmatrix` returns it.

    Attributes:
        wavelength_nm: The vacuum wavelengths, in the file's order.
        host_index: The host's refractive index at each. The chain must lie in that same host.
        polarizability: The 6 × 6 polarizability at each, as in `TensorParticle`.
        quadrupole_ratio: The largest quadrupole response over the largest dipole response (ratio
            of 2-norms), as in `dipole_validity`. None if the file has no quadrupoles.
        radius_nm: The radius of the circumscribed sphere, if the file describes one centred sphere,
            spheroid, ellipsoid, cylinder or cone.
    """

    wavelength_nm: Float[Array, "wavelengths"]
    host_index: Float[Array, "wavelengths"]
    polarizability: Complex[Array, "wavelengths 6 6"]
    quadrupole_ratio: Float[Array, "wavelengths"] | None
    radius_nm: float | None = eqx.field(default=None, static=True)
    _spectrum: Interpolant | None = eqx.field(default=None, repr=False)
    _shortfall: str = eqx.field(default="", static=True, repr=False)
    _thickness_nm: float | None = eqx.field(default=None, static=True, repr=False)
    _inner_radius_nm: float | None = eqx.field(default=None, static=True, repr=False)

    @property
    def lmax(self) -> int:
        """The highest degree that `tmatrix` can give."""
        return self._whole().lmax

    def tmatrix(self, wavelength_nm: RealArray | None = None, lmax: int | None = None) -> TMatrix:
        """The particle with its multipoles, interpolated between the file's wavelengths.

        It is differentiable in the wavelength. Its `symmetry` and `lossless` are those that the
        file has at every wavelength, to 1e-9 of the response of each entry's two degrees (1e-6 if
        it is stored in single precision).

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, of any shape. A file with only one
                needs none.
            lmax: The highest degree to keep. By default all are kept.

        Returns:
            A `TMatrix` in the shape of `wavelength_nm`, which knows its size if the file does.

        Raises:
            ValueError: Outside the file's wavelengths. Under `jit` or `vmap` that gives NaN.

        Warns:
            UserWarning: If `interpolation_error` exceeds 1e-3. A wavelength that `jit` or `vmap`
                traces is taken to be the worst one in the file's range.
            GainWarning: If the particle amplifies at any of the file's wavelengths.

        Example:
            >>> table = dc.load_tmatrix("sphere.tmat.h5")  # Silicon, of radius 200 nm.
            >>> sphere = table.tmatrix(1555, lmax=1)
            >>> print(sphere.symmetry, abs(sphere.coefficients[0]).round(3))  # |a₁| and |b₁|.
            spherical [0.357 0.459]
        """
        spectrum = self._whole()
        if self._shortfall if lmax is None else as_lmax(lmax) > spectrum.lmax:
            cause = self._shortfall or "It has no higher ones."
            raise ValueError(
                f"The file can give degrees up to {spectrum.lmax}. {cause} "
                f"Ask for lmax = {spectrum.lmax} or less."
            )
        lmax = spectrum.lmax if lmax is None else int(lmax)
        wavelength = self._within_range(wavelength_nm)
        with jax.ensure_compile_time_eval():
            index, error = host_and_error(spectrum, wavelength)
        _warn_if_coarse(spectrum, known(wavelength), known(error))
        if spectrum.gain:
            gain, worst = spectrum.gain
            warn_of_excess(gain, SIGN_QUESTION, f"at {worst:.8g} nm, the worst in its file, ")
        coefficients = interpolate(spectrum, wavelength, lmax)
        return TMatrix(
            Stored(coefficients, lmax, spectrum.symmetry, spectrum.is_lossless(lmax)),
            size_parameter=self.radius_nm and 2 * math.pi * self.radius_nm * index / wavelength,
        )

    def host(self, wavelength_nm: RealArray | None = None) -> Host:
        """The file's host at these vacuum wavelengths, interpolated as in `tmatrix`.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres. A file with only one needs none.

        Returns:
            A `Host`, whose index has the shape of `wavelength_nm`.

        Example:
            >>> table = dc.load_tmatrix("sphere.tmat.h5")  # Silicon, of radius 200 nm.
            >>> print(f"{table.host(1555).kd(450, 1555):.4f}")
            1.8183
        """
        return Host(host_and_error(self._whole(), self._within_range(wavelength_nm))[0])

    def interpolation_error(self, wavelength_nm: RealArray) -> Float[Array, "..."]:
        """An estimate of the largest error in `tmatrix`, as a fraction of its largest entry.

        It is the change from interpolating with one row fewer, and 0 at the file's wavelengths. It
        cannot see a resonance so narrow that it leaves no trace in the rows.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres, of any shape.

        Returns:
            That fraction at each wavelength.

        Example:
            >>> table = dc.load_tmatrix("sphere.tmat.h5")  # Silicon, of radius 200 nm.
            >>> print(table.interpolation_error(1555) < 1e-4)
            True
        """
        return host_and_error(self._whole(), self._within_range(wavelength_nm))[1]

    def particle(self, wavelength_nm: RealArray | None = None) -> TensorParticle:
        """The dipole part at one of the file's wavelengths, or an array of them at several.

        Nothing is interpolated here. So call this outside `jit`, `vmap` and `grad`, and pass the
        particle in.

        Args:
            wavelength_nm: Vacuum wavelengths in nanometres. A file with only one needs none.

        Returns:
            A `TensorParticle` in the shape of `wavelength_nm`. If the file gives its size,
            `size_parameter` is k times the radius of the largest sphere inside it.

        Example:
            >>> table = dc.load_tmatrix("sphere.tmat.h5")  # Silicon, of radius 200 nm.
            >>> print(f"{table.particle(1550).polarizability[0, 0]:.4f}")
            0.5052+0.1957j
        """
        listed = np.asarray(self.wavelength_nm)
        wanted = self._named(wavelength_nm, (listed.min(), listed.max()))
        if isinstance(wanted, jax.core.Tracer):
            raise TypeError("`wavelength_nm` picks a row of the file, so it cannot be traced.")
        values = np.asarray(wanted)
        rows = np.asarray(np.abs(listed - values[..., None]).argmin(-1))
        missed = np.abs(listed[rows] - values) > SAME_WAVELENGTH * values
        if missed.any():
            raise ValueError(
                f"The file has no T-matrix at {values[missed].flat[0]:.8g} nm, and none is "
                f"interpolated. The nearest is at {listed[rows[missed]][0]:.8g} nm."
                + _unit_hint(values[missed].flat[0], listed.min(), listed.max())
            )
        wavenumber = 2 * math.pi * self.host_index[rows] / listed[rows]
        # A larger sphere would refuse rods that stand side by side, and an emitter beside one.
        size = self._inner_radius_nm and wavenumber * self._inner_radius_nm
        return TensorParticle(self.polarizability[rows], size_parameter=size)

    def _whole(self) -> Interpolant:
        if self._spectrum is None:
            raise ValueError("This table holds only dipoles. Use `particle`, or `load_tmatrix`.")
        return self._spectrum

    def _held(self, ends: tuple[float, float]) -> str:
        if (count := len(self.wavelength_nm)) == 1:
            return f"The file has one wavelength, {ends[0]:.8g} nm"
        return f"The file has {count} wavelengths from {ends[0]:.8g} to {ends[1]:.8g} nm"

    def _named(
        self, wavelength_nm: RealArray | None, ends: tuple[float, float]
    ) -> Float[Array, "..."]:
        if wavelength_nm is None and len(self.wavelength_nm) > 1:
            raise ValueError(f"{self._held(ends)}. Name one as `wavelength_nm`.")
        with jax.ensure_compile_time_eval():  # A constant stays known inside `jit`.
            return as_positive("wavelength_nm", ends[0] if wavelength_nm is None else wavelength_nm)

    def _within_range(self, wavelength_nm: RealArray | None) -> Float[Array, "..."]:
        first, last = ends = self._whole().range_nm
        wavelength = self._named(wavelength_nm, ends)
        if first == last and isinstance(wavelength, jax.core.Tracer):
            raise TypeError(
                f"{self._held(ends)}, so `wavelength_nm` cannot be traced. Leave it out."
            )

        def inside(x: JaxOrNumPy) -> Bool[JaxOrNumPy, "..."] | np.bool_:
            return (x >= first * (1 - SAME_WAVELENGTH)) & (x <= last * (1 + SAME_WAVELENGTH))

        message = ""
        if (values := known(wavelength)) is not None and not inside(values).all():
            culprit = values[~inside(values)].flat[0]
            message = f"{self._held(ends)}, and nothing is extrapolated to {culprit:.8g} nm."
            message += _unit_hint(culprit, *ends)
        return checked(wavelength, inside, message)

    def _view(self) -> View:
        degrees = {} if self._spectrum is None else {"lmax": self.lmax}
        return View(
            degrees | self._values("wavelength_nm", "host_index", "quadrupole_ratio", "radius_nm")
        )


def _unit_hint(wanted: float, first: float, last: float) -> str:
    """A sentence on the wrong unit that would put the file so far from this wavelength."""
    for factor, mistake in _MISLABELLED.items():
        if first / 3 < wanted * factor < last * 3 and not first / 3 < wanted < last * 3:
            return (
                " Ask in nanometres. If you did, the file's numbers may be "
                f"{mistake}: correct the attribute `unit` of its wavelength or wavenumber."
            )
    return ""


def _warn_if_coarse(
    spectrum: Interpolant, wavelength: np.ndarray | None, error: np.ndarray | None
) -> None:
    worst, below, above = spectrum.coarsest
    place = f"between {below:.8g} and {above:.8g} nm, its worst place"
    if wavelength is not None and error is not None:
        worst = error.max(initial=0)
        place = f"at {wavelength.flat[error.argmax()]:.8g} nm" if error.size else ""
    if worst > COARSE:
        warn_at_caller(
            f"The file's wavelengths lie too far apart: {place}, the interpolated T-matrix may be "
            f"off by {worst:.2g} of its largest entry. Use one of the file's own wavelengths, or "
            "compute the file with more."
        )
