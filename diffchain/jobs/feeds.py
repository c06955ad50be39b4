"""What a spec's beam or emitter gives to the chain, at its wavelength or along its band."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, Float, Int, PyTree

from diffchain._base.aliases import JsonObject
from diffchain.batch import solve_each
from diffchain.design.guards import MAX_WIDTH, light_line
from diffchain.fields import dipole_source, purcell_factor
from diffchain.fields.far import rounded_up
from diffchain.jobs.alignment import alignment, coupled
from diffchain.jobs.memory import check_response_memory
from diffchain.jobs.output import COUPLING, EMISSION, Output, Part
from diffchain.jobs.plots import feed_figures
from diffchain.jobs.refined import write_columns
from diffchain.jobs.truncation import Figure, compared_points
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import SpecError, Values
from diffchain.spec.load import Spec, blaming
from diffchain.spec.model import Model
from diffchain.spec.parameters import band_points, geometry_of, label
from diffchain.status import SolverError, Status

Points = Float[np.ndarray, " points"]

_COMPARED_POINTS = 9
# A share of a beam that is worth a warning.
_NOTABLE = 1e-4
# Of an emitter's power, by the names of their arrays.
SHARES = {
    "guided_forward": "guided to +z",
    "guided_backward": "guided to -z",
    "radiated": "radiated",
    "absorbed": "absorbed",
}


class Solved(NamedTuple):
    """The figures at one point or at each, by name."""

    figures: dict[str, Float[Array | np.ndarray, "..."]]
    error: Float[Array | np.ndarray, "..."]
    status: Int[Array | np.ndarray, "..."]


class Feed(abc.ABC):
    """The figures of one feed. `run` solves one order, and the other methods report on that.

    Attributes:
        entry: The name of its entry in the summary, and of its plot.
        captions: The words for each figure. The first is the one whose peak is sought.
    """

    entry: ClassVar[str]
    table: ClassVar[str]
    captions: ClassVar[dict[str, str]]

    def __init__(self, spec: Spec, model: Model, values: Values, watch: Watch) -> None:
        self.spec, self.model, self.values, self.watch = spec, model, values, watch
        self.geometry, own = geometry_of(spec.tables), "kd" if "kd" in values else "wavelength"
        band = band_points(spec.tables) or {own: np.atleast_1d(values[own])}
        ((self.name, self.band),) = band.items()
        self.axis, self.main = label(spec.tables, self.name), next(iter(self.captions))
        with blaming(spec, f"band.{self.name}" if spec.tables.band else "particle"):
            ends = [model.chain(values | {self.name: np.asarray(x)}) for x in self.band[[0, -1]]]
        self.largest = max(float(light_line(chain)) for chain in ends)

    @abc.abstractmethod
    def solver(self, model: Model) -> tuple[Callable[..., Solved], tuple[PyTree, ...]]:
        """The function of one point, with its arguments before the point's values."""

    def more(self) -> Part:
        """Any further study, at the chain's own wavelength."""
        return Part({"warnings": []}, xarray.Dataset(), lambda _: None)

    def solve(self, model: Model, places: Points) -> Solved:
        """The figures at these places of the band."""
        function, shared = self.solver(model)
        return solve_each(function, (*shared, self.values), {self.name: places}, resumable=True)

    def run(self, model: Model) -> None:
        self.watch.stage(f"Solving for the {self.entry} at lmax = {model.block.lmax}")
        self.model, self.rows = model, self.solve(model, self.band)
        solved, curve = np.flatnonzero(self.rows.status == Status.OK), self.rows.figures[self.main]
        if not solved.size:
            raise SolverError(self._failure(self.band, self.rows))
        self.peak = int(np.nanargmax(curve))
        self.compared = solved[compared_points(np.asarray(curve[solved]), _COMPARED_POINTS)]
        own = {name: each[self.compared] for name, each in self.rows.figures.items()}
        self._known = {model.shape.order: own}

    def headline(self, model: Model) -> dict[str, Figure]:
        """The figures at the compared points. Those of the peak are shown."""
        places = self.band[self.compared]
        if model.shape.order not in self._known:
            if (rows := self.solve(model, places)).status.any():
                raise SolverError(self._failure(places, rows))
            self._known[model.shape.order] = rows.figures
        found = {}
        for name, caption in self.captions.items():
            for row, value in zip(
                self.compared, self._known[model.shape.order].get(name, ()), strict=False
            ):
                words, shown = f"{caption} {self._at(self.band[row])}", row == self.peak
                is_share = name != "purcell_factor"
                found[f"{name}_{row}"] = Figure(
                    words, float(value), is_share, shown and value > 1e-9
                )
        return found

    def report(self) -> Part:
        """The results: the summary's entry, the arrays, the table and the plot."""
        rows, more, failed = self.rows, self.more(), self.rows.status != Status.OK
        figures = {name: rows.figures[name] for name in self.captions if name in rows.figures}
        entry = {
            "axis": self.axis,
            "range": np.sort(self.band[[0, -1]]),
            "points": len(self.band),
            "peak": self._row(self.peak),
            "lowest": self._row(int(np.nanargmin(figures[self.main]))),
            "error": rows.error[~failed].max(),
            "failed": int(failed.sum()),
        }
        if "guided_forward" in figures:
            guided = figures["guided_forward"] + figures["guided_backward"]
            entry["most_guided"] = self._row(int(np.nanargmax(guided)))
        warnings = [self._failure(self.band, rows)] if failed.any() else []
        columns = figures | {f"{self.entry}_error": rows.error}
        arrays = xarray.Dataset(
            {k: (self.axis, v) for k, v in columns.items()}, {self.axis: self.band}
        )
        summary = more.summary | {"status": "failed" if warnings else "finished", self.entry: entry}
        summary["warnings"] = warnings + more.summary["warnings"]
        arrays = arrays.merge(more.arrays)
        return Part(summary, arrays, functools.partial(self._write, arrays[list(figures)], more))

    def _write(self, curves: xarray.Dataset, more: Part, output: Output) -> None:
        units, columns = self.model.units, {self.axis: self.band}
        if self.name != "kd":
            columns = {units.spectral.key: units.spectral.tidy(self.band)} | columns
        columns |= {str(name): curve.values for name, curve in curves.items()}
        write_columns(output.folder / self.table, columns)
        if len(self.band) > 1:
            output.plot(self.entry, feed_figures.along_band(curves, self.captions, units))
        more.write(output)

    def _row(self, row: int) -> JsonObject:
        return {self.axis: self.band[row]} | {k: v[row] for k, v in self.rows.figures.items()}

    def _at(self, place: float) -> str:
        return self.model.units.at(self.axis, place)

    def _failure(self, places: Points, rows: Solved) -> str:
        failed = np.flatnonzero(rows.status)
        count = f"on {len(failed):,} of {len(places):,} points, first " * (len(places) > 1)
        return (
            f"The {self.captions[self.main]} could not be computed {count}"
            f"{self._at(places[failed[0]])}. {Status(int(rows.status[failed[0]])).message}"
        )


class Coupling(Feed):
    """The share of a Gaussian beam that a semi-infinite chain guides."""

    entry, table, captions = "coupling", COUPLING, {"coupling": "coupling"}

    def __init__(self, spec: Spec, model: Model, values: Values, watch: Watch) -> None:
        super().__init__(spec, model, values, watch)
        if self.geometry != "semi_infinite":
            raise SpecError(
                f'{spec.path}: a [beam] enters by the end of a "semi_infinite" chain. Remove '
                "`response.geometry`."
            )

    def solver(self, model: Model) -> tuple[Callable[..., Solved], tuple[PyTree, ...]]:
        check_response_memory(model, self.values, self.spec.tables, illuminated=False)
        return _coupling, (model, np.array(MAX_WIDTH))

    def more(self) -> Part:
        self.watch.stage("Moving the focus")
        best = self.values | {self.name: np.asarray(self.band[self.peak])}
        part, wide = alignment(self.model, best, MAX_WIDTH), self.rows.figures["wide_modes"]
        if wide[row := int(np.nanargmax(wide))] > _NOTABLE:
            part.summary["warnings"].append(
                "The coupling leaves out modes that are more than a wavelength "
                f"wide. They take {wide[row]:.4g} of the beam {self._at(self.band[row])}."
            )
        return part


def _coupling(model: Model, max_width: Float[Array, ""], values: Values, place: Values) -> Solved:
    values = values | place
    share, found = coupled(model.chain(values), model.beam(values), max_width)
    wide = found.past_end.sum() - share
    return Solved({"coupling": share, "wide_modes": wide}, found.error, found.status)


class Emission(Feed):
    """The Purcell factor of an emitter, and where its power goes."""

    entry, table = "emission", EMISSION
    captions = (
        {"purcell_factor": "Purcell factor"}
        | {name: f"share {words}" for name, words in SHARES.items()}
        | {"into_substrate": "share sent into the substrate"}
    )

    def __init__(self, spec: Spec, model: Model, values: Values, watch: Watch) -> None:
        super().__init__(spec, model, values, watch)
        self.sites = spec.tables.response.sites if self.geometry == "finite" else None
        if self.geometry == "semi_infinite" or (model.support and not self.sites):
            allowed = '"finite"' + ' or "infinite"' * (model.support is None)
            where = " on a substrate" * (model.support is not None)
            raise SpecError(f"{spec.path}: an [emitter]{where} needs geometry = {allowed}.")
        check_emitter(spec, model, values, self.sites)

    def solver(self, model: Model) -> tuple[Callable[..., Solved], tuple[PyTree, ...]]:
        values, sites = self.values, self.sites
        check_response_memory(model, values, self.spec.tables, illuminated=True)
        positions = None if sites is None else model.positions(values, sites)
        place, chain = np.asarray(model.emitter(values)[0]), model.chain(values)
        cell = np.ptp(values["cell_positions"]) / values.get("period", 1) if model.in_space else 0
        depth = chain.substrate.height if chain.substrate else 0
        reach = np.hypot(*place[:2]) + 2 * (cell + depth)
        if sites is not None:
            reach += np.ptp([0, sites if positions is None else positions[-1] + 1, place[2]])
        # The bound is part of the program. A material's index may peak within the band.
        return emission, (model, positions, sites, rounded_up(1.2 * self.largest * max(reach, 1)))


def check_emitter(spec: Spec, model: Model, values: Values, sites: int | None = None) -> None:
    """Raise `SpecError` if the emitter lies where the multipoles do not give its field."""
    place, moment = model.emitter(values)
    chain, positions = model.chain(values), np.round(place[2]) + np.arange(-2.0, 3)
    if sites is not None:
        chain, own = model.finite_chain(values, sites), model.positions(values, sites)
        positions = np.arange(float(sites)) if own is None else own
    try:
        dipole_source(chain, positions, place, moment)
    except ValueError:
        raise SpecError(
            f"{spec.path}: `emitter.position` must lie outside the sphere around each particle"
            + ", and above the substrate within some wavelengths" * (model.support is not None)
            + ". The first particle's centre is at [0, 0, 0], and the chain runs along z."
        ) from None


def emission(
    model: Model,
    positions: Float[Array, " sites"] | None,
    sites: int | None,
    max_size: int | None,
    values: Values,
    place: Values,
) -> Solved:
    """The figures of `Emission` at one place of the band, on so many sites or on endless ones."""
    values = values | place
    chain = model.chain(values) if sites is None else model.finite_chain(values, sites)
    places = range(sites) if sites and positions is None else positions
    found = purcell_factor(chain, *model.emitter(values), places, max_size=max_size)
    parts = dict(
        zip(SHARES, (*jnp.unstack(found.guided), found.radiated, found.absorbed), strict=True)
    )
    if sites is not None:  # Its modes radiate from its ends.
        parts = {name: part for name, part in parts.items() if not name.startswith("guided")}
    if found.substrate is not None:
        parts["into_substrate"] = found.substrate
    shares = {name: part / found.total for name, part in parts.items()}
    return Solved({"purcell_factor": found.total, **shares}, found.error, found.status)


FEED_JOBS: dict[str, type[Feed]] = {"beam": Coupling, "emitter": Emission}
