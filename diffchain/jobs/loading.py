"""A spec's model, with its files read and checked against it."""

import dataclasses
import hashlib
import itertools
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from diffchain.coupling.block_choice import keeps_to
from diffchain.coupling.chain import check_periodic
from diffchain.io import load_material, load_tmatrix
from diffchain.io.material import is_file_name
from diffchain.io.tmatrix import UNKNOWN_SIZE
from diffchain.particles import Material, TabulatedParticle
from diffchain.spec.keys import SUBSTRATE_INDEX, SpecError, Values
from diffchain.spec.load import Spec, blaming
from diffchain.spec.model import Model
from diffchain.spec.parameters import (
    chain_only,
    extremes,
    own_parameters,
    parameters,
    shape_of,
    units_of,
)
from diffchain.spec.resonances import limits_nm
from diffchain.spec.room import check_room
from diffchain.spec.shapes import Shape
from diffchain.spec.substrate import Support
from diffchain.spec.tables import AUTO, ErrorsTable, Tables
from diffchain.spec.units import unit_of
from diffchain.spec.values import Value

# A sample's errors stay within so many standard deviations, and leave this share of a size.
_DEVIATIONS, _LEAST_SHARE = 5.5, 0.3
# A substrate's material with at most this extinction coefficient counts as clear.
_FAINT = 1e-4


def load_model(spec: Spec, table: str = "band") -> tuple[Model, Values]:
    """The model with its files read, and the numbers at the start.

    With lmax = "auto" it has the first order to try. Its units are those of `table`. A meshed
    shape is ready for the chain at the start alone: a command has it `covered` for the rest.
    """
    tables, kind, data = spec.tables, shape_of(spec.tables), {}
    for key, source in _sources(spec).items():
        with blaming(spec, f"particle.{key}"):
            data[key] = _tmatrices(source) if key == "file" else _material(spec, key, source)
    shape, lmax = kind.of(tables.particle.given(), data), tables.particle.lmax
    model = Model(
        shape,
        "z" if tables.chain.m == 0 and not shape.stands else tables.chain.polarization,
        tuple(sorted(own_parameters(tables))),
        tables.chain.m,
        units_of(tables, table),
        np.shape(tables.cell.positions) if tables.cell else (),
    )
    if model.lowest_lmax > (highest := model.shape.highest_lmax):
        raise SpecError(
            f"{spec.path}: `chain.m` is {model.m}, but the file ends at degree {highest}."
        )
    if lmax is not None:
        first = min(max(shape.lmax or 1, model.lowest_lmax), highest)
        model = model.at_order(first if lmax == AUTO else int(lmax))
    values = parameters(tables)
    if tables.substrate is not None:
        model = dataclasses.replace(model, support=_support(spec, model, values, table))
    if "wavelength" in values:
        _check_light(spec, model.shape, values)
        _check_room(spec, model.shape)
    with blaming(spec, "particle"):
        if kind.meshed:
            model.shape.check_sizes(model.ranges(values))
            ready = model.periodic.covering(chain_only(values))
            model = dataclasses.replace(model, shape=ready.shape)
        model.chain(values)
        if "file" in data and not shape.mixes:
            model = model.with_shape(mixes=_mixes_polarizations(model, values))
    if model.shape.mixes and model.m is not None:
        raise SpecError(
            f"{spec.path}: `chain.m` does not apply, since this T-matrix mixes the orders m. If "
            'it is round about z but for noise, set symmetry = "axial" under [particle].'
        )
    return model, values


def check_endless(spec: Spec, model: Model, values: Values) -> None:
    """Raise `SpecError` unless a chain without end can be solved over the spec's substrate."""
    if model.support:
        with blaming(spec, "substrate"):
            check_periodic(model.chain(values))


def _support(spec: Spec, model: Model, values: Values, place: str) -> Support:
    """The substrate, with its material read. Where one index must serve, the `values` get it."""
    tables, table, unit = spec.tables, spec.tables.substrate, model.units.spectral
    if table is None or table.material is None:
        return Support()
    searched = tables.resonances if place == "resonances" else None
    own = float(np.mean(limits_nm(searched)) if searched else values["wavelength"])
    ranged = (
        limits_nm(searched) if searched else getattr(getattr(tables, place), "wavelength", None)
    )
    low, high = ranged or (own, own)
    wavelengths = np.append(own, np.linspace(low, high, 65))
    with blaming(spec, "substrate.material"):
        material = load_material(
            _source(spec, table.material),
            wavelength_unit=table.wavelength_unit,
            columns=table.columns,
        )
        if material.magnetic:
            raise ValueError(f"{material.name} has a permeability, which a substrate cannot have.")
        index = np.asarray(material.refractive_index(wavelengths))
    reading, loss = material.reading, abs(index.imag).max()
    if (clear := bool(loss <= _FAINT)) and loss:
        reading += (
            f" Its absorption, k = {loss:.2g} at most, was left out: modes need a real index."
        )
    index = index.real if clear else index
    if searched or model.shape.solved_with_substrate:
        values[SUBSTRATE_INDEX] = np.array(index[0])
        reading += f" Its index was held at {index[0]:.6g}, that of {unit.format(own)}"
        change = abs(index - index[0]).max()
        reading += f", from which it differs by up to {change:.2g}." if change else "."
    return Support(material, clear, reading)


def covered(
    spec: Spec,
    model: Model,
    values: Values,
    *,
    limits: Mapping[str, Value],
    errors: ErrorsTable | None = None,
    wavelengths: Inexact[np.ndarray, " more"] | None = None,
    key: str = "design.vary",
) -> Model:
    """The model made ready for the parameters within these `limits`, of this key, and errors."""
    if not model.shape.meshed:
        return model
    ends = {name: extremes(name, each, values) for name, each in limits.items()}
    corners = [values, *(values | {name: both[i] for name, both in ends.items()} for i in (0, 1))]
    with blaming(spec, key):
        model.shape.check_sizes(model.ranges(*corners))
    for exact, way in itertools.product([*corners], (-_DEVIATIONS, _DEVIATIONS)):
        moved = dict(exact)
        for name, sigma in (errors.sigma if errors else {}).items():
            if name == "wavelength" and unit_of(sigma).reciprocal:
                moved[name] = 1 / (1 / exact[name] + way / sigma)
            else:
                moved[name] = exact[name] + way * sigma
            if name.endswith(model.shape.sizes):
                moved[name] = np.maximum(moved[name], _LEAST_SHARE * exact[name])
        corners.append(moved)
    with blaming(spec, key):
        return model.covering(*corners, wavelengths=wavelengths)


def band_limits(tables: Tables) -> dict[str, Value]:
    """The range of the spec's band, if that is one of wavelengths."""
    return {"wavelength": tables.band.wavelength} if tables.band and tables.band.wavelength else {}


def _check_light(spec: Spec, shape: Shape, values: Values) -> None:
    """Raise `SpecError` unless the shape is known at the spec's wavelengths, and in its host."""
    tables, own = spec.tables, float(values["wavelength"])
    sigma = tables.errors.sigma.get("wavelength") if tables.errors else None
    unit = unit_of(sigma)
    wanted = {
        "band": tables.band and tables.band.wavelength,
        "chain.wavelength": own,
        "dispersion.wavelength": tables.dispersion.wavelength,
        "design.vary.wavelength": tables.design and tables.design.vary.get("wavelength"),
        "errors.sigma.wavelength": sigma
        and unit.to_nm(unit.from_nm(own) + np.array([-1, 1]) * unit.from_nm(sigma)),
    }
    for key, wavelengths in wanted.items():
        if wavelengths is not None:
            with blaming(spec, key):
                shape.check_wavelengths(np.asarray(wavelengths))
    host = float(shape.host_index(values))
    if not math.isclose(values.get("host_index", host), host, rel_tol=1e-6):
        raise SpecError(
            f"{spec.path}: `chain.host_index` is {values['host_index']:g}, but the T-matrix was "
            f"computed in a host of index {host:.7g}. Remove the key."
        )


def _check_room(spec: Spec, shape: Shape) -> None:
    """Raise `SpecError` unless the particles fit, now that a file may have given their size."""
    try:
        check_room(spec.tables, shape)
    except SpecError as error:
        raise SpecError(f"{spec.path}: {error}") from None


def _mixes_polarizations(model: Model, values: Values) -> bool:
    """Whether the particle does so at any degree, so that every order counts the same modes."""
    model = model.at_order(model.shape.highest_lmax)
    particle = model.shape.particle(values)
    try:
        return particle.symmetry == "none" or not keeps_to(particle, model.block)
    except ValueError:  # It is round, but chiral.
        return True


def input_digests(spec: Spec) -> dict[str, str]:
    """The SHA-256 of each file that the spec names."""
    digests = {}
    under = spec.tables.substrate and spec.tables.substrate.material
    for source in *_sources(spec).values(), under and _source(spec, under):
        if isinstance(source, Path) and source.is_file():
            with source.open("rb") as file:
                digests[str(source.resolve())] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _sources(spec: Spec) -> dict[str, Path | str]:
    """The files and materials of [particle], by their keys."""
    given = spec.tables.particle.given()
    keys = [key for key in given if key == "file" or key.endswith("material")]
    return {key: _source(spec, given[key], key == "file") for key in keys}


def _source(spec: Spec, name: str, is_file: bool = False) -> Path | str:
    """Files lie relative to the spec; a material that is no file is a name in the database."""
    path = spec.path.parent / Path(name).expanduser()
    # As a bare name, a file in the working folder would be read in place of a missing one.
    return path if is_file or is_file_name(name) or path.exists() or Path(name).is_file() else name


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
    if material.magnetic and not shape_of(spec.tables).magnetic:
        raise ValueError(
            f"{material.name} has a permeability, which only a plain sphere or an ellipsoid can "
            f'have. To leave it out, name its columns "skip" in `particle.{option}`.'
        )
    return material
