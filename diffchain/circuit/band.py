"""A junction's S-parameters along a band."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from diffchain._base.aliases import Dataset, JaxOrNumPy
from diffchain._base.files import atomic
from diffchain._base.table import Outcome, Printed, View, rows_where
from diffchain._base.types import RealArray
from diffchain.batch import stack, take
from diffchain.circuit.ports import SIDES, bound_modes, follow, port_names
from diffchain.circuit.touchstone import touchstone
from diffchain.design.guards import MAX_WIDTH
from diffchain.semi_infinite import passivity
from diffchain.semi_infinite.ports import Junction
from diffchain.status import SolverError, Status

PLANES = "the left chain's last site and the right chain's first"


class Passivity(NamedTuple):
    """Whether a band's S-parameters are passive, and the matrices that its Touchstone file holds.

    Attributes:
        excess: How far the largest singular value among the modes exceeds 1; 0 if it does not.
        wavelength_nm: Where that is, or None.
        overlap: The largest overlap in power of the ports' modes.
        power_waves: The matrices among power waves, if only those are passive.
    """

    excess: float
    wavelength_nm: float | None
    overlap: float
    power_waves: Complex[np.ndarray, "points ports ports"] | None

    def sentences(self, place: Callable[[float], str] = "{:.6g} nm".format) -> list[str]:
        """Sentences on any fault of the modes' matrix, and on what the file then holds."""
        if self.wavelength_nm is None:
            return [passivity.not_orthogonal(self.overlap)] * (self.overlap > passivity.NOTABLE)
        held = (
            "The Touchstone file holds that matrix, and is not passive either."
            if self.power_waves is None
            else "The Touchstone file is passive. It holds the matrix among power waves, the "
            "nearest mixtures of the modes that are orthogonal in power. Among those a uniform "
            "length of chain reflects too, by up to about the overlap."
        )
        where = f"at {place(self.wavelength_nm)} "
        return [passivity.not_passive(self.excess, self.overlap, where), held]


@dataclass(frozen=True, repr=False)
class SParameters(Printed):
    """A junction along a band, from `s_parameters`.

    The reference planes are the left chain's last site and the right chain's first.

    Attributes:
        wavelength_nm: The vacuum wavelengths.
        ports: One name for each bound mode: "left0", "left1", ..., "right0", ... At the first
            wavelength, mode 0 is the most tightly bound.
        s: [wavelength, out port, in port], among the modes and for exp(−iωt). Its squared size is a
            share of power, to within about `overlap`.
        beta_d: [wavelength, port]: that of the mode which leaves there.
        error: A bound on the absolute error of `s`, at each wavelength.
    """

    wavelength_nm: Float[np.ndarray, " points"]
    ports: tuple[str, ...]
    s: Complex[np.ndarray, "points ports ports"]
    beta_d: Complex[np.ndarray, "points ports"]
    error: Float[np.ndarray, " points"]
    _overlaps: Complex[np.ndarray, "points waves waves"] | None = None

    @property
    def overlap(self) -> Float[np.ndarray, " points"]:
        """The largest overlap in power of the ports' modes, as in `junction`; 0 without loss."""
        if self._overlaps is None:
            return np.zeros(len(self.s))
        return np.abs(self._overlaps).max(axis=(1, 2))

    def to_xarray(self) -> Dataset:
        """The S-parameters as an `xarray.Dataset`.

        Returns:
            A dataset with `s`, `beta_d`, `s_error` and `overlap`, labelled by the wavelength and
            the ports' names.

        Example:
            >>> def junction_at(wavelength):
            ...     host = dc.Host()
            ...     left, right = (host.sphere(radius, wavelength, 3.48) for radius in (207, 197))
            ...     kd = host.kd(450, wavelength)
            ...     return dc.junction(dc.Chain(left, kd), dc.Chain(right, kd))
            >>> data = dc.s_parameters(junction_at, [1550, 1560]).to_xarray()
            >>> print(abs(data.s.sel(out_port="right0", in_port="left0").values).round(4))
            [0.9061 0.9337]
        """
        import xarray

        axis, ports = "wavelength_nm", list(self.ports)
        notes = {"time_convention": "exp(-iwt)", "reference_planes": PLANES}
        arrays = {
            "s": ((axis, "out_port", "in_port"), self.s, notes),
            "beta_d": ((axis, "out_port"), self.beta_d),
            "s_error": (axis, self.error),
            "overlap": (axis, self.overlap),
        }
        labels = {axis: self.wavelength_nm, "out_port": ports, "in_port": ports}
        return xarray.Dataset(arrays, labels)

    def write_touchstone(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a Touchstone file. It holds the conjugates, for exp(+jωt).

        If lossy modes make `s` not passive, the file holds the matrices among power waves, which
        are orthogonal in power, provided that those are passive. Its comments say which it holds,
        and by how much `s` is not passive.

        Args:
            path: The file. The suffix, as ".s2p" for two ports, is added if it has none.
            overwrite: Replace a file that exists.

        Returns:
            The path of the file.

        Example:
            >>> def junction_at(wavelength):
            ...     host = dc.Host()
            ...     left, right = (host.sphere(radius, wavelength, 3.48) for radius in (207, 197))
            ...     kd = host.kd(450, wavelength)
            ...     return dc.junction(dc.Chain(left, kd), dc.Chain(right, kd))
            >>> print(dc.s_parameters(junction_at, [1550, 1560]).write_touchstone("step"))
            step.s2p
        """
        path, suffix = Path(path).expanduser(), f".s{len(self.ports)}p"
        if not path.suffix:
            path = path.with_suffix(suffix)
        if path.suffix.lower() != suffix:
            raise ValueError(f"Readers count the ports by the suffix, so end {path} in {suffix}.")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Name another file, or pass overwrite=True.")
        judged, waves = passivity_of(self), "Waves are normalized to power."
        if judged.overlap > passivity.ROUNDING:
            waves = passivity.not_orthogonal(judged.overlap)
        notes = [f"The reference planes are {PLANES}.", *(judged.sentences() or [waves])]
        s = self.s if judged.power_waves is None else judged.power_waves
        with atomic(path) as partial:
            partial.write_text(touchstone(self.wavelength_nm, s, self.ports, notes), "ascii")
        return path

    def _outcome(self) -> Outcome:
        notes = passivity_of(self).sentences()[:1]
        return Outcome(notes=["The table gives the shares of power, |s|².", *notes])

    def _view(self) -> View:
        fed = self.ports if len(self.ports) == 2 else self.ports[:1]  # More would not fit a line.
        power = {
            f"{source} to {target}": np.abs(self.s[:, row, column]) ** 2
            for column, source in enumerate(fed)
            for row, target in enumerate(self.ports)
        }
        rows = rows_where(self.wavelength_nm > 0, "at", wavelength_nm=self.wavelength_nm, **power)
        figures = {"ports": self.ports, "error": self.error.max()}
        return View(figures, rows)


def s_parameters(
    junction_at: Callable[[float], Junction],
    wavelength_nm: RealArray,
    *,
    max_width: float = MAX_WIDTH,
) -> SParameters:
    """The S-parameters of a junction along a band, with each bound mode as a named port.

    A port keeps its mode where two modes cross, and the mode keeps its sign. This is a Python
    loop: call it outside `jit` and `grad`, or use `sax_junction`. If lossy modes make the matrix
    not passive, a warning says by how much.

    Args:
        junction_at: Maps one vacuum wavelength in nm to the result of `junction`.
        wavelength_nm: The wavelengths, rising or falling.
        max_width: A mode is a port if its field falls by e within this many wavelengths.

    Returns:
        `SParameters`, whose `.s` is [wavelength, out port, in port].

    Raises:
        SolverError: If the junction fails at a wavelength, if a mode is cut off inside the band,
            or if the steps are too long to follow the modes.

    Example:
        >>> def junction_at(wavelength):
        ...     host = dc.Host()
        ...     left, right = (host.sphere(radius, wavelength, 3.48) for radius in (207, 197))
        ...     kd = host.kd(450, wavelength)
        ...     return dc.junction(dc.Chain(left, kd), dc.Chain(right, kd))
        >>> band = dc.s_parameters(junction_at, [1550, 1560])
        >>> print(band.ports, (abs(band.s[:, 1, 0]) ** 2).round(4))
        ('left0', 'right0') [0.8211 0.8718]
    """
    wavelengths = np.atleast_1d(np.asarray(wavelength_nm, float))
    steps = np.diff(wavelengths)
    ordered = wavelengths.ndim == 1 and ((steps > 0).all() or (steps < 0).all())
    if not (ordered and wavelengths.size and (np.isfinite(wavelengths) & (wavelengths > 0)).all()):
        raise ValueError("`wavelength_nm` must be a list of positive numbers that rise or fall.")
    band = []
    for wavelength in wavelengths:
        with passivity.unwarned():
            band.append(result := jax.device_get(checked(junction_at(wavelength))))
        _check_solved(result, wavelength)
    found = s_parameters_of(stack(band), wavelengths, max_width)
    passivity.warn_unless_passive(found.s, found.error, found.overlap)
    return found


def s_parameters_of(
    band: Junction,
    wavelengths: Float[np.ndarray, " points"],
    max_width: float,
    *,
    followed: bool = True,
) -> SParameters:
    """The S-parameters of junctions that are stacked along a band.

    Unless the modes are `followed`, the wavelengths may lie far apart, and a port's mode and its
    sign may change from one to the next.
    """
    first = np.argmax(band.status != Status.OK)
    _check_solved(take(band, first), wavelengths[first])
    into, out_of = (
        [
            (follow if followed else bound_modes)(modes, wavelengths, side, max_width)
            for modes, side in zip(way, SIDES, strict=True)
        ]
        for way in (band.incident, band.outgoing)
    )
    counts = [track.slot.shape[1] for track in into]
    if counts != [track.slot.shape[1] for track in out_of]:
        raise SolverError(
            "A chain binds more modes one way than the other, so they do not pair into ports. "
            "Use the amplitudes of `junction`."
        )
    (column, sign_in, _), (row, sign_out, beta_d) = (
        map(np.hstack, zip(*tracks, strict=True)) for tracks in (into, out_of)
    )
    side, points = np.repeat([0, 1], counts), np.arange(len(row))[:, None, None]
    s = np.asarray(band.amplitude)[points, side[:, None], side, row[:, :, None], column[:, None]]
    s, signs = s * sign_out[:, :, None] * sign_in[:, None], np.hstack([sign_in, sign_out])
    overlaps = (
        np.asarray(port_overlaps(band, side, column, row)) * signs[:, :, None] * signs[:, None]
    )
    return SParameters(wavelengths, port_names(counts), s, beta_d, np.asarray(band.error), overlaps)


def port_overlaps(
    result: Junction,
    side: Int[np.ndarray, " ports"],
    incident: Int[np.ndarray, "*points ports"],
    outgoing: Int[np.ndarray, "*points ports"],
) -> Complex[JaxOrNumPy, "*points waves waves"]:
    """The overlaps of the incident modes in these slots of these sides, and then the outgoing."""
    side, way = np.tile(side, 2), np.repeat([0, 1], len(side))
    slot = np.concatenate([incident, outgoing], axis=-1)
    points = (np.arange(count)[:, None, None] for count in slot.shape[:-1])
    at = *points, side[:, None], way[:, None], slot[..., None], way, slot[..., None, :]
    return result._overlaps[at] * (side[:, None] == side)


def passivity_of(found: SParameters) -> Passivity:
    """Judge whether a band is passive as a whole, so that one file holds one kind of wave."""
    above, overlap = passivity.excess(found.s, found.error), float(found.overlap.max())
    if not above.any():
        return Passivity(0.0, None, overlap, None)
    mixed = None
    if found._overlaps is not None and overlap > passivity.ROUNDING:
        mixed = np.array(list(map(passivity.among_power_waves, found.s, found._overlaps)))
        if not np.isfinite(mixed).all() or passivity.excess(mixed, found.error).any():
            mixed = None
    return Passivity(float(above.max()), float(found.wavelength_nm[above.argmax()]), overlap, mixed)


def checked(result: object) -> Junction:
    if not isinstance(result, Junction) or result.status.shape != ():
        raise TypeError("`junction_at` must return the result of one call of `junction`.")
    return result


def _check_solved(result: Junction, wavelength: float) -> None:
    empty = [s for s, modes in zip(SIDES, result.incident, strict=True) if not modes.found.any()]
    if empty and result.status in (Status.NO_GUIDED_MODE, Status.TOO_WIDE):
        raise SolverError(
            f"The {empty[0]} chain is cut off at {wavelength:.6g} nm: it has no mode that could be "
            "a port. Keep to wavelengths that it guides."
        )
    if result.status != Status.OK:
        raise SolverError(f"The junction fails at {wavelength:.6g} nm. {result.message}")
