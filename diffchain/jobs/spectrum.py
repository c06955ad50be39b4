"""The cross sections of a chain under a plane wave, along the spec's band."""

import math
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, Float, Int

from diffchain._base.aliases import JsonObject
from diffchain._base.types import RealNumber
from diffchain.batch import solve_each
from diffchain.batch.rows import replaced, take
from diffchain.design.guards import light_line
from diffchain.fields import cross_sections
from diffchain.fields.far import rounded_up
from diffchain.jobs.memory import check_response_memory
from diffchain.jobs.output import REFINED, SPECTRUM, Output, Part
from diffchain.jobs.plots import figures
from diffchain.jobs.refined import refined_arrays, write_columns
from diffchain.jobs.sampling import Refined, Response, refine
from diffchain.jobs.truncation import Figure, compared_points
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import Values
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.model import Model
from diffchain.spec.parameters import BROADSIDE, band_points, label
from diffchain.spec.units import AREAS, Units
from diffchain.status import SolverError, Status

_COMPARED_POINTS, _FEWEST_STEPS = 17, 64
Points = Float[np.ndarray, " points"]
Place = TypeVar("Place", float, np.ndarray)
Column = TypeVar("Column", Array, np.ndarray)


class _Rows(NamedTuple, Generic[Column]):
    """Solved points. `areas` and `forward` are in nm², or times k² if the spec has no lengths.

    `substrate` is the part of the scattering that enters one.
    """

    areas: Column
    substrate: Column
    forward: Column
    kd: Column
    error: Column
    status: Column


class Spectrum:
    """A band's cross sections. `run` solves one order, and the other methods report on that."""

    def __init__(self, spec: Spec, model: Model, values: Values, watch: Watch) -> None:
        self.tables, self.model, self.values, self.watch = spec.tables, model, values, watch
        ((self.name, self.band),) = band_points(spec.tables).items()
        self.axis = label(spec.tables, self.name)
        given = spec.tables.source.plane_wave_degrees
        self.degrees = BROADSIDE if given is None else given
        self.infinite = spec.tables.response.geometry == "infinite"
        if self.infinite and self.degrees % 180 == 0:
            raise SpecError(
                f"{spec.path}: an infinite chain takes nothing out of a plane wave along its axis. "
                'Give another `source.plane_wave_degrees`, or geometry = "finite".'
            )
        with blaming(spec, f"band.{self.name}"):
            ends = [model.chain(values | {self.name: np.asarray(x)}) for x in self.band[[0, -1]]]
        self.kd_range = sorted(float(chain.kd) for chain in ends)
        self.largest = max(float(light_line(chain)) for chain in ends)
        self.depth = max(float(c.substrate.height) if c.substrate else 0 for c in ends)
        self.keys = [f"{area}_{'k2' if self.name == 'kd' else 'nm2'}" for area in AREAS]
        self.compared = np.zeros(0, int)

    def run(self, model: Model) -> None:
        self.watch.stage(f"Solving the band at lmax = {model.block.lmax}")
        self._check_memory(model)
        self.model, self.rows = model, self._solve(model, self.band)
        solved = np.flatnonzero(self.rows.status == Status.OK)
        if not solved.size:
            raise SolverError(self._failure(self.band, self.rows.status))
        self.peak = int(np.nanargmax(self.rows.areas[:, 0]))
        self.compared = solved[compared_points(self.rows.areas[solved, 0], _COMPARED_POINTS)]
        self._known = {model.shape.order: self.rows.areas[self.compared]}

    def headline(self, model: Model) -> dict[str, Figure]:
        """The extinction at the compared points, and the absorption at the peak."""
        places = self.band[self.compared]
        if model.shape.order not in self._known:
            self._check_memory(model)
            rows = self._solve(model, places)
            if (rows.status != Status.OK).any():
                raise SolverError(self._failure(places, rows.status))
            self._known[model.shape.order] = rows.areas
        found, units = {}, model.units
        for row, areas in zip(self.compared, self._known[model.shape.order], strict=True):
            named = dict(zip(AREAS, areas, strict=True))
            absorbs = row == self.peak and named["absorption"] > 1e-9 * named["extinction"]
            for area in ("extinction", *["absorption"] * bool(absorbs)):
                found[f"{area}_{row}"] = Figure(
                    f"{area} in {units.area_name(self.axis)} {self._at(self.band[row])}",
                    float(units.area(self.axis, named[area])),
                    False,
                    row == self.peak,
                )
        return found

    def report(self) -> Part:
        """The spectrum's results, on the band's own points and on the refined band."""
        rows, frequency = self.rows, self._flipped(self.band)
        order = frequency.argsort()
        anomalies = np.interp(self._anomalies(), rows.kd[order], frequency[order])
        refined = self._refined(anomalies)
        places, fine = self._flipped(refined.frequencies), refined.rows
        places[~refined.added] = self.band[order]  # Two divisions would round them.
        resonances = [
            {self.axis: places[row], self.keys[0]: fine.areas[row, 0], "quality_factor": quality}
            for row, quality in refined.resonances.items()
        ]
        top = int(np.nanargmax(fine.areas[:, 0]))
        on_anomaly = (rows.status == Status.ON_LIGHT_LINE) & self.infinite
        failed = (rows.status != Status.OK) & ~on_anomaly
        entry = {
            "axis": self.axis,
            "range": np.sort(self.band[[0, -1]]),
            "points": len(self.band),
            "plane_wave_degrees": self.degrees,
            "wave": "TE" if self.model.polarization == "y" else "TM",
            **self._peak(self.band[self.peak], take(rows, self.peak)),
            "error": rows.error[rows.status == Status.OK].max(),
            "rayleigh_anomalies": np.sort(self._flipped(anomalies)),
            "unresolved": resonances,
            "failed": int(failed.sum()),
            "refined": {
                "added_points": int(refined.added.sum()),
                **self._peak(places[top], take(fine, top)),
                "error": fine.error[fine.status == Status.OK].max(),
                "resonances": resonances,
                "doubts": self._flipped(refined.doubts),
            },
        }
        warnings = refined.warnings(lambda place: self._at(self._flipped(place)))
        status = np.where(fine.status == Status.ON_LIGHT_LINE, Status.OK, fine.status)
        if (status[refined.added] != Status.OK).any():
            failure = self._failure(places[refined.added], status[refined.added])
            warnings.append(f"Of the points added to the band, t{failure[1:]}")
        if on_anomaly.any():
            where = " and ".join(map(self._at, self.band[on_anomaly]))
            warnings.append(
                f"The cross sections are NaN {where}: the lattice sum diverges on a Rayleigh "
                "anomaly."
            )
        if failed.any():
            warnings.append(self._failure(self.band, np.where(failed, rows.status, Status.OK)))
        arrays = {key: (self.axis, column) for key, column in self._columns(rows).items()}
        # The refined band runs the same way as the band itself.
        way = slice(None, None, 1 if order[0] == 0 else -1)
        places, fine, added = take((places, fine, refined.added), way)

        def write(output: Output) -> None:
            units = self.model.units
            figure = figures.spectrum(places, fine.areas, added, entry, self.infinite, units)
            output.plot("spectrum", figure)
            write_columns(output.folder / SPECTRUM, self._table(self.band, rows))
            write_columns(output.folder / REFINED, self._table(places, fine) | {"added": added})

        return Part(
            {
                "status": "failed" if failed.any() else "finished",
                "spectrum": entry,
                "warnings": warnings,
            },
            xarray.Dataset(arrays, {self.axis: self.band}).merge(
                refined_arrays(self.axis, places, added, self._columns(fine))
            ),
            write,
        )

    def _refined(self, anomalies: Points) -> Refined[_Rows[np.ndarray]]:
        self.watch.stage("Refining the band")
        response = Response(
            lambda frequencies: self._solve(self.model, self._flipped(frequencies)),
            lambda _, rows: rows.forward[:, None] / (np.nanmax(np.abs(rows.areas[:, 0])) or 1),
            np.imag,
        )
        return refine(response, self._flipped(self.band), self.rows, _FEWEST_STEPS, anomalies)

    def _peak(self, place: float, row: _Rows[np.ndarray]) -> JsonObject:
        """The summary's entries on the point with the highest extinction."""
        peak = {self.axis: place} | dict(zip(self.keys, row.areas, strict=True))
        below = {"substrate_share": row.substrate / row.areas[0]} if self.model.support else {}
        return {"peak": peak} | below

    def _columns(self, rows: _Rows[np.ndarray]) -> dict[str, Points]:
        columns = dict(zip(self.keys, rows.areas.T, strict=True))
        columns["cross_section_error"] = rows.error
        if self.model.support:
            columns[self.keys[1].replace("scattering", "substrate")] = rows.substrate
        return columns

    def _table(self, places: Points, rows: _Rows[np.ndarray]) -> dict[str, Points]:
        """The columns of a CSV file: in the user's units, and then in those of the arrays."""
        columns = {self.axis: places} | dict(zip(self.keys, rows.areas.T, strict=True))
        if self.name == "kd":
            return columns
        return _in_units(self.model.units, places, rows.areas) | columns

    def _check_memory(self, model: Model) -> None:
        highest = {self.name: self.band[self._flipped(self.band).argmax()]}
        check_response_memory(model, self.values | highest, self.tables, illuminated=True)

    def _solve(self, model: Model, places: Points) -> _Rows[np.ndarray]:
        sites = None if self.infinite else self.tables.response.sites
        positions = None if sites is None else model.positions(self.values, sites)
        length = (sites or 1) if positions is None else float(positions[-1])
        # The bound is part of the program, and so would a Python number be.
        # A material's index may peak within the band.
        size = (1.2 if model.support else 1.001) * self.largest * (length + 2 * self.depth)
        options = np.radians(self.degrees), sites, rounded_up(size)

        def solved(positions: Points | None, places: Points) -> _Rows[np.ndarray]:
            shared = model, self.values, positions, *options
            rows = solve_each(_cross_sections, shared, {self.name: places}, resumable=True)
            return _Rows(*map(np.asarray, rows))

        rows = solved(positions, places)
        if sites and positions is None and (stalled := rows.status == Status.NOT_CONVERGED).any():
            # With its sites written out, the chain gets a direct solver.
            rows = replaced(rows, stalled, solved(np.arange(float(sites)), places[stalled]))
        return rows

    def _flipped(self, places: Place) -> Place:
        """Convert places on the band's axis to a multiple of the frequency, or back."""
        return places if self.name == "kd" else 1 / places

    def _anomalies(self) -> Points:
        """The kd in the band at which a diffraction cone closes on the axis."""
        if not self.infinite:
            return np.zeros(0)
        (low, high), cosine = self.kd_range, math.cos(math.radians(self.degrees))
        phases = 2 * math.pi * np.arange(1, high / math.pi + 1)
        sides = [side for side in {1 + round(cosine, 15), 1 - round(cosine, 15)} if side]
        kd = np.unique([phases / side for side in sides])
        return kd[(low * (1 - 1e-12) <= kd) & (kd <= high * (1 + 1e-12))]

    def _at(self, place: float, digits: int = 6) -> str:
        return self.model.units.at(self.axis, place, digits)

    def _failure(self, places: Points, status: Int[np.ndarray, " points"]) -> str:
        failed = np.flatnonzero(status != Status.OK)
        return (
            f"The cross sections could not be computed on {len(failed):,} of {len(places):,} "
            f"points, first {self._at(places[failed[0]])}. {Status(status[failed[0]]).message}"
        )


def _in_units(
    units: Units, band: Points, areas: Float[np.ndarray, "points 3"]
) -> dict[str, Points]:
    scaled = units.area("wavelength_nm", areas)
    names = [f"{area}_{units.length.name}2" for area in AREAS]
    return {units.spectral.key: units.spectral.tidy(band)} | dict(zip(names, scaled.T, strict=True))


def _cross_sections(
    model: Model,
    values: Values,
    positions: Float[Array, " sites"] | Points | None,
    polar: RealNumber,
    sites: int | None,
    max_size: int,
    place: Values,
) -> _Rows[Array]:
    values = values | place
    chain = model.chain(values) if sites is None else model.finite_chain(values, sites)
    places = range(sites) if sites and positions is None else positions
    found = cross_sections(
        chain, places, polar, model.azimuth, amplitudes=model.amplitudes, max_size=max_size
    )
    scale = (values["period"] / chain.kd) ** 2 if "period" in values else 1
    areas = jnp.stack([getattr(found, area) for area in AREAS])
    below = jnp.zeros(()) if found.substrate is None else found.substrate
    return _Rows(
        scale * areas, scale * below, scale * found.forward, chain.kd, found.error, found.status
    )
