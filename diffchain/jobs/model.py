"""From a spec's named numbers to the chain, its end and its source."""

import dataclasses
import hashlib
import math
import re
import warnings
from pathlib import Path
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.coupling.door import keeps_to
from diffchain.design.long_chain import with_end
from diffchain.io import load_material, load_tmatrix
from diffchain.io.material import is_file_name
from diffchain.io.tmatrix import UNKNOWN_SIZE
from diffchain.jobs.tmatrix_file import check_file
from diffchain.particles import Material, Particle, TabulatedParticle, TensorParticle, TMatrix
from diffchain.particles.arguments import GainWarning
from diffchain.particles.multipoles import MAX_LMAX, polarizability_of
from diffchain.particles.particle import NORMALIZATIONS
from diffchain.particles.tabulated import SAME_WAVELENGTH
from diffchain.particles.tmatrix import Stored
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.parameters import (
    SOURCE_WEIGHTS,
    end_parameters_in_use,
    parameters,
    shape_of,
    units_of,
)
from diffchain.spec.tables import AUTO
from diffchain.spec.units import Units

Values = dict[str, Any]
_DATA_KEYS = ("material", "core_material", "file")
# The lowest order that goes beyond dipoles.
_FIRST_AUTO_ORDER = 2


class Model(eqx.Module):
    """What a spec says besides its numbers. The methods take the numbers, and are differentiable.

    `data` holds what was read from files, under the key of [particle] that named each. `lmax`
    is None for dipoles. A `whole` particle couples all polarizations, and `symmetry` is the one
    that the spec states for a T-matrix. With an order `m`, `polarization` is the pair of dipoles
    that has the same dispersion, if any has. `units` are those to answer in.
    """

    data: dict[str, Any]
    shape: str = eqx.field(static=True)
    normalization: str = eqx.field(static=True)
    polarization: str = eqx.field(static=True)
    end_names: tuple[str, ...] = eqx.field(static=True)
    lmax: int | None = eqx.field(static=True, default=None)
    whole: bool = eqx.field(static=True, default=False)
    symmetry: str | None = eqx.field(static=True, default=None)
    m: int | None = eqx.field(static=True, default=None)
    units: Units = eqx.field(static=True, default=Units())

    @property
    def block(self) -> Block:
        """The waves that are solved for. Its `options` name it to a solver."""
        return Block(WHOLE if self.whole else self._waves, self.lmax or 1)

    @property
    def _waves(self) -> str | int:
        return self.polarization if self.m is None else self.m

    @property
    def lowest_lmax(self) -> int:
        return max(1, abs(self.m or 0))

    @property
    def highest_lmax(self) -> int:
        return self.data["file"].lmax if self.shape == "tmatrix" else MAX_LMAX

    def at_order(self, lmax: int) -> "Model":
        """With multipoles up to this degree. A sphere's dipoles keep their faster closed form."""
        return dataclasses.replace(self, lmax=None if lmax == 1 and self.is_isotropic else lmax)

    @property
    def scale(self) -> float:
        """The spec's inverse polarizabilities over the library's."""
        return NORMALIZATIONS[self.normalization]

    @property
    def is_isotropic(self) -> bool:
        return self.shape not in ("ellipsoid", "tmatrix")

    @property
    def readings(self) -> dict[str, str]:
        """How each material's file was understood."""
        return {key: data.reading for key, data in self.data.items() if key != "file"}

    def nearby_wavelengths(self, values: Values) -> tuple[float, float]:
        """The range within 15% of the chain's wavelength that every file holds."""
        spans = [values["wavelength"] * np.array([0.85, 1.15])]
        for key, data in self.data.items():
            listed = np.asarray(data.wavelength_nm if key == "file" else data.wavelength_range_nm)
            spans.append(np.array([listed.min(), listed.max()]))
        lows, highs = np.array(spans).T
        return lows.max(), highs.min()

    def chain(self, values: Values) -> Chain:
        kd = values["kd"] if "kd" in values else self.wavenumber(values) * values["period"]
        return Chain(self.particle(values), kd)

    def inv_alpha(self, values: Values) -> Float[np.ndarray, " 2"]:
        """Re (a_e, a_m) of an isotropic particle, in the spec's normalization."""
        return self.scale * np.asarray(cast(Particle, self.particle(values)).inv_alpha).real

    def end(self, values: Values) -> AnyParticle | None:
        changes = {name.removeprefix("end_"): values[name] for name in self.end_names}
        changes.pop("gap", None)
        if not changes:
            return None
        if self.shape == "ideal":
            electric, magnetic = changes.get("detuning_e", 0), changes.get("detuning_m", 0)
            changes = {
                "inv_alpha": values["inv_alpha"] + electric,
                "delta": values["delta"] + magnetic - electric,
            }
        return self.particle(values | changes)

    def gaps(self, values: Values) -> Array | None:
        return values["end_gap"] / values.get("period", 1) if "end_gap" in self.end_names else None

    def end_length(self, values: Values) -> float:
        """From the first site to the first that is the chain's own, in periods."""
        gaps = self.gaps(values)
        return np.size(values.get("end_gap", [])) if gaps is None else float(np.sum(gaps))

    def finite_chain(self, values: Values, sites: int) -> Chain:
        """So many particles, of which the first are the end's."""
        chain, end = self.chain(values), self.end(values)
        return chain if end is None else with_end(chain, end, sites)

    def positions(self, values: Values, sites: int) -> Any:
        """Their places in periods, or None if they lie a period apart."""
        if (gaps := self.gaps(values)) is None:
            return None
        return np.cumsum(np.concatenate([[0], gaps, np.ones(sites - 1 - len(gaps))]))

    @property
    def amplitudes(self) -> tuple[int, int]:
        """Of a plane wave in the plane y = 0: the one with E along y is TE, and the other TM."""
        return (0, 1) if self.polarization == "y" else (1, 0)

    def drive(self, values: Values, site: int) -> Array:
        """The source's weights from `site` on, with zeros before them."""
        weights = jnp.stack([jnp.atleast_1d(values[name]) for name in SOURCE_WEIGHTS], axis=1)
        lowest = Block(self._waves, self.lowest_lmax)
        return jnp.pad(lowest.converted(weights, self.block), ((site, 0), (0, 0)))

    def index(self, values: Values, prefix: str = "") -> Any:
        """The refractive index relative to the host."""
        material = self.data.get(f"{prefix}material")
        if material is None:
            return values[f"{prefix}refractive_index"] / values.get("host_index", 1)
        return material.refractive_index(values["wavelength"]) / values.get("host_index", 1)

    def size(self, values: Values, name: str = "radius") -> Any:
        return self.wavenumber(values) * values[name]

    def magnetodielectric(self, values: Values) -> tuple[Any, Any] | None:
        """ε and μ relative to the host, unless an index describes the particle."""
        host = values.get("host_index", 1)
        if isinstance(material := self.data.get("material"), Material) and material.magnetic:
            wavelength = values["wavelength"]
            return material.permittivity(wavelength) / host**2, material.permeability(wavelength)
        if "permittivity" not in values:
            return None
        relative = values["permittivity"] / host**2
        if "loss_tangent" in values:
            relative = relative + 1j * abs(relative * values["loss_tangent"])
        return relative, values["permeability"]

    def wavenumber(self, values: Values) -> Any:
        """In the host, per nanometre. A T-matrix holds for the host that its file names."""
        host = values.get("host_index", 1)
        if self.shape == "tmatrix":
            host = self.data["file"].host(self._file_wavelength(values)).refractive_index
        return 2 * math.pi * host / values["wavelength"]

    def particle(self, values: Values) -> AnyParticle:
        if self.shape == "ideal":
            lossless = Particle.imbalanced(values["inv_alpha"], values["delta"], self.normalization)
            return lossless.with_loss(values["loss"] / self.scale) if "loss" in values else lossless
        if self.shape == "tmatrix":
            return self._from_file(values)
        if self.shape == "ellipsoid":
            sizes = jnp.broadcast_arrays(*(self.size(values, f"radius_{axis}") for axis in "xyz"))
            constants = self.magnetodielectric(values) or (self.index(values) ** 2, 1.0)
            return TensorParticle.ellipsoid(jnp.stack(sizes, axis=-1), *constants)
        kind: Any = Particle if self.lmax is None else TMatrix
        size, order = self.size(values), () if self.lmax is None else (self.lmax,)
        if self.shape == "core_shell":
            core, indices = self.size(values, "core_radius"), ("core_", "")
            return kind.core_shell(core, size, *(self.index(values, i) for i in indices), *order)
        if eps_and_mu := self.magnetodielectric(values):
            return kind.magnetodielectric_sphere(size, *eps_and_mu, *order)
        return kind.sphere(size, self.index(values), *order)

    def _file_wavelength(self, values: Values) -> Any:
        return values["wavelength"] if len(self.data["file"].wavelength_nm) > 1 else None

    def _from_file(self, values: Values) -> AnyParticle:
        table, wavelength = self.data["file"], values["wavelength"]
        with warnings.catch_warnings():  # The summary says it, of the wavelengths in use.
            warnings.filterwarnings("ignore", "The file's wavelengths lie too far apart")
            particle = table.tmatrix(self._file_wavelength(values), self.lmax or 1)
        if self.lmax is None:
            # A listed row keeps its stored digits, and takes only its slope from the others.
            row = jnp.abs(table.wavelength_nm - wavelength).argmin()
            listed = jnp.abs(table.wavelength_nm[row] - wavelength) <= SAME_WAVELENGTH * wavelength
            alpha = polarizability_of(particle.matrix)
            stored = table.polarizability[row] + (alpha - jax.lax.stop_gradient(alpha))
            with warnings.catch_warnings():  # `tmatrix` has warned of any gain.
                warnings.simplefilter("ignore", GainWarning)
                return TensorParticle(jnp.where(listed, stored, alpha))
        size = particle.size_parameter
        if self.symmetry is not None:
            particle = TMatrix(particle.matrix, size_parameter=size, symmetry=self.symmetry)
            # Under `jit` the lack of loss cannot be seen, and both must give one kind of particle.
            stored = Stored(particle.coefficients, self.lmax, particle.symmetry, False)
            particle = TMatrix(stored, size_parameter=size)
        if self.whole:
            stored = Stored(particle.matrix, self.lmax, "none", particle.lossless)
            particle = TMatrix(stored, size_parameter=size)
        return particle


def load_model(spec: Spec, table: str = "band") -> tuple[Model, Values]:
    """The model with its files read, and the numbers at the start.

    With lmax = "auto" it has the first order to try. Its units are those of `table`.
    """
    tables = spec.tables
    data: dict[str, Any] = {}
    for key, source in _sources(spec).items():
        with blaming(spec, f"particle.{key}"):
            data[key] = _tmatrices(source) if key == "file" else _material(spec, key, source)
    shape, lmax = shape_of(tables), tables.particle.lmax
    model = Model(
        data,
        shape,
        tables.particle.normalization or "4pi",
        "z" if tables.chain.m == 0 else tables.chain.polarization,
        tuple(sorted(end_parameters_in_use(tables))),
        whole=shape in ("ellipsoid", "tmatrix") and lmax is None,
        symmetry=tables.particle.symmetry,
        m=tables.chain.m,
        units=units_of(tables, table),
    )
    if model.lowest_lmax > model.highest_lmax:
        raise SpecError(
            f"{spec.path}: `chain.m` is {model.m}, but the file ends at degree "
            f"{model.highest_lmax}."
        )
    if lmax is not None:
        first = min(max(_FIRST_AUTO_ORDER, model.lowest_lmax), model.highest_lmax)
        model = model.at_order(first if lmax == AUTO else int(lmax))
    values = parameters(tables)
    if shape == "tmatrix":
        check_file(spec, data["file"], values)
    with blaming(spec, "particle"):
        model.chain(values)
        if shape == "tmatrix" and lmax is not None:
            model = dataclasses.replace(model, whole=_mixes_polarizations(model, values))
    if model.whole and model.m is not None:
        raise SpecError(
            f"{spec.path}: `chain.m` does not apply, since this T-matrix mixes the orders m. If "
            'it is round about z but for noise, set symmetry = "axial" under [particle].'
        )
    return model, values


def _mixes_polarizations(model: Model, values: Values) -> bool:
    """At any degree of the file, so that every order counts the same modes."""
    model = model.at_order(model.highest_lmax)
    particle = model.chain(values).particle
    try:
        return particle.symmetry == "none" or not keeps_to(particle, model.block)
    except ValueError:  # It is round, but chiral.
        return True


def input_digests(spec: Spec) -> dict[str, str]:
    """The SHA-256 of each file that the spec names."""
    digests = {}
    for source in _sources(spec).values():
        if isinstance(source, Path) and source.is_file():
            with source.open("rb") as file:
                digests[str(source.resolve())] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _sources(spec: Spec) -> dict[str, Path | str]:
    """Files lie relative to the spec; a material that is no file is a name in the database."""
    sources: dict[str, Path | str] = {}
    for key in _DATA_KEYS:
        if (name := getattr(spec.tables.particle, key)) is not None:
            path = spec.path.parent / Path(name).expanduser()
            # As a bare name, a file in the working folder would be read in place of a missing one.
            is_file = key == "file" or is_file_name(name) or path.exists() or Path(name).is_file()
            sources[key] = path if is_file else name
    return sources


def _tmatrices(source: Path | str) -> TabulatedParticle:
    with warnings.catch_warnings():  # The summary says it.
        warnings.filterwarnings("ignore", re.escape(UNKNOWN_SIZE))
        return load_tmatrix(source)


def _material(spec: Spec, key: str, source: Path | str) -> Material:
    particle, option = spec.tables.particle, key.replace("material", "columns")
    try:
        material = load_material(
            source, wavelength_unit=particle.wavelength_unit, columns=getattr(particle, option)
        )
    except ValueError as error:
        raise ValueError(re.sub(r"\bcolumns(?=[`=])", option, str(error))) from None
    if material.magnetic and shape_of(spec.tables) == "core_shell":
        raise ValueError(
            f"{material.name} has a permeability, which only a plain sphere or an ellipsoid can "
            f'have. To leave it out, name its columns "skip" in `particle.{option}`.'
        )
    return material
