"""The dispersion job: a map of the determinant, and the guided modes across it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Bool, Float

from diffchain._base.aliases import Dataset, JaxOrNumPy, JsonObject
from diffchain.batch import take
from diffchain.coupling.chain import Chain, check_periodic
from diffchain.design.guards import is_bound, light_line
from diffchain.io.results import Result
from diffchain.jobs.cases import rows_of
from diffchain.jobs.loading import check_endless, covered, load_model
from diffchain.jobs.memory import check_dispersion_memory
from diffchain.jobs.mode_table import (
    check_found,
    forward_modes,
    mode_table,
    modes_of,
    no_mode_message,
)
from diffchain.jobs.output import SWEEP, Output
from diffchain.jobs.plots import band_figure
from diffchain.jobs.ranges import ranges
from diffchain.jobs.truncation import (
    Figure,
    Headline,
    other_order,
    spread,
    truncation,
    with_chosen_order,
)
from diffchain.jobs.validity import strongest_quadrupole, validity
from diffchain.jobs.watch import Watch
from diffchain.jobs.waves import waves_of
from diffchain.modes import determinant, zak_phase
from diffchain.modes.guided import GuidedModes
from diffchain.parallel import sweep
from diffchain.spec.keys import Values
from diffchain.spec.load import blaming
from diffchain.spec.model import Model
from diffchain.spec.parameters import label
from diffchain.spec.tables import DISPERSION_AXES, DispersionTable, Tables
from diffchain.spec.units import Unit
from diffchain.status import SolverError

# The whole map stays on disk; arrays.nc and the plot hold at most this many rows and columns.
_MOST_SHOWN = 800
# At most so many rows are computed again at another order.
_MOST_COMPARED = 17
_MAP = "log10_abs_determinant"


def run_dispersion(output: Output, watch: Watch) -> Result | None:
    """Run the spec's [dispersion] table. Of several processes, only the first has a result."""
    spec, table = output.spec, output.spec.tables.dispersion
    model, values = load_model(spec, "dispersion")
    check_endless(spec, model, values)
    model = model.periodic  # The infinite chain has no end.
    values = {key: value for key, value in values.items() if not key.startswith("end_")}
    name, limits = _axis(table, model, values)
    model = covered(spec, model, values, limits={name: limits}, key=f"dispersion.{name}")
    axis = label(spec.tables, name)
    unit = model.units.of(axis) or Unit()
    rows = unit.grid(limits, table.points)
    with blaming(spec, f"dispersion.{name}"):
        for limit in limits:
            check_periodic(model.chain(values | {name: np.float64(limit)}))
    wavelengths = rows if name == "wavelength" else np.zeros(0)
    compared = spread(len(rows), _MOST_COMPARED)
    if name == "wavelength" and (peak := strongest_quadrupole(model, values, rows)[1]):
        compared = np.union1d(compared, np.abs(rows - peak).argmin())
    measure = functools.partial(_measured, spec.tables, values, name, rows[compared])
    model = with_chosen_order(model, spec.tables.particle, measure, watch)
    shown = rows[spread(len(rows), _MOST_SHOWN)]
    check_dispersion_memory(model, values, len(shown))

    watch.stage("Finding the guided modes")
    arrays = _modes(*_modes_along(model, values, name, shown), axis, shown)
    modes, other = mode_table(model, values), None
    watch.stage("Following the bands")
    diagram = band_figure.map_bands(arrays, name, values, model)
    between = np.clip(unit.to_nm(diagram.band_ends), *limits)
    spans = _spans(model, values, name, arrays, shown, between)
    if other_order(model):
        closest = values | ({name: min(values[name], *limits)} if name == "period" else {})
        other = truncation(model, spec.tables.particle, closest, measure(model), measure, watch)
    entries = validity(model, values, wavelengths, other)
    warnings = entries.pop("warnings") + ([] if modes else [no_mode_message(model, values)])
    if failed := int(np.count_nonzero(arrays["status"])):
        warnings.append(
            f"The modes of {failed} rows could not be found; see `status` in the arrays."
        )
    has_zak = model.cell and not model.support
    summary = {
        "command": "dispersion",
        "materials": model.readings,
        "status": "finished",
        "polarization": None,
        **waves_of(model.block),
        "m": model.m,
        "units": model.units.entry,
        "own_value": values[name],
        "axis": axis,
        "range": limits,
        "points": table.points * table.beta_d_points,
        **spans,
        **({"zak_phases": _zak_phases(model, values, name, spans)} if has_zak else {}),
        "modes": modes,
        **entries,
        "warnings": warnings,
    }

    # With βd as the last axis, the particle and the terms of its Bloch sum are made once a row.
    def at_point(**point: jax.Array) -> dict[str, jax.Array]:
        chain = model.chain(values | {name: point[axis]})
        size = jnp.abs(determinant(chain, point["beta_d"], polarization=model.block))
        return {_MAP: jnp.log10(size).astype(jnp.float32)}

    # The map comes last, since only the first process goes on after it.
    output.clear()
    resumed = (output.folder / SWEEP).exists()
    watch.stage("Mapping the determinant" + ", from what is already on disk" * resumed)
    output.begin()
    grid = {axis: rows, "beta_d": np.linspace(*table.beta_d, table.beta_d_points)}
    if (stored := sweep(at_point, grid, out=output.folder / SWEEP, progress=watch.count)) is None:
        return None
    watch.stage("Drawing")
    arrays[_MAP] = _shrunk(stored[_MAP])
    output.plot("dispersion", band_figure.determinant_map(arrays, diagram, name, values, model))
    return output.finish(summary, arrays)


def _modes_along(
    model: Model, values: Values, name: str, places: Float[np.ndarray, " rows"]
) -> tuple[GuidedModes, Chain]:
    """The guided modes and the chains at these values of one parameter."""
    chains = model.chains(rows_of(values, len(places), {name: places}))
    return modes_of(chains, model.block), chains


def _measured(
    tables: Tables, values: Values, name: str, rows: Float[np.ndarray, " rows"], model: Model
) -> Headline:
    """βd of the most tightly bound mode, at the spec's own value and on these rows."""
    found, counts, failure = {}, {}, ""
    places = np.append(values[name], rows)
    table = _modes_along(model, values, name, places)[0]
    for index, value in enumerate(places):
        where = f"at {model.units.place(label(tables, name), value)}"
        try:
            check_found(modes := take(table, index))
        except SolverError as error:
            failure = failure or f"{where[0].upper()}{where[1:]}: {error}"
            continue
        forward = modes.beta_d[modes.direction > 0].real
        counts[where] = len(forward)
        if forward.size:
            key = f"beta_d_at_{value:.6g}" if index else "beta_d"
            found[key] = Figure(f"{where}, beta_d", float(forward[0]), False, shown=not index)
    return Headline(found, counts, failure)


def _axis(table: DispersionTable, model: Model, values: Values) -> tuple[str, tuple[float, float]]:
    for name in DISPERSION_AXES:
        if getattr(table, name) is not None:
            return name, getattr(table, name)
    return band_figure.default_axis(model, values)


def _modes(
    modes: GuidedModes, chains: Chain, axis: str, rows: Float[np.ndarray, " rows"]
) -> Dataset:
    """Label the guided modes of each row's chain, with NaN where a slot is unused."""
    fields: dict[str, tuple[tuple[str, str], JaxOrNumPy]] = {
        name: ((axis, "mode"), np.where(modes.found, getattr(modes, name), np.nan))
        for name in ("beta_d", "direction", "handedness", "light_line_offset", "width")
    }
    if modes.parity is not None:
        fields["parity_in_x"] = (axis, "mode"), np.where(modes.found, modes.parity[..., 0], np.nan)
    kd = np.asarray(chains.kd)
    extras = {"light_line": (axis, kd), "status": (axis, modes.status)}
    if chains.substrate is not None:
        extras["substrate_light_line"] = axis, kd * np.real(chains.substrate.refractive_index)
    fields["bound"] = (axis, "mode"), is_bound(modes, np.asarray(light_line(chains))[:, None])
    return xarray.Dataset(fields | extras, {axis: rows})


def _spans(
    model: Model,
    values: Values,
    name: str,
    arrays: Dataset,
    rows: Float[np.ndarray, " rows"],
    between: Float[np.ndarray, " more"],
) -> JsonObject:
    """The summary's entries on where modes lie. Where the solver failed, nothing is claimed.

    A band or a gap that falls between two `rows` is found from the further places `between`.
    """

    def kinds(found: Dataset) -> Bool[np.ndarray, "rows 3"]:
        guided = np.isfinite(found["beta_d"].values).any(axis=1)
        unguided = ~guided & (found["status"].values == 0)
        return np.column_stack([guided, found["bound"].values.any(axis=1), unguided])

    known = dict(zip(rows, kinds(arrays), strict=True))

    def holds(column: int, places: Float[np.ndarray, " places"]) -> Bool[np.ndarray, " places"]:
        if (new := np.setdiff1d(places, list(known))).size:
            found = _modes(*_modes_along(model, values, name, new), name, new)
            known.update(zip(new, kinds(found), strict=True))
        return np.array([known[place][column] for place in places])

    entries: JsonObject = {}
    grid = np.union1d(rows, between)
    for column, kind in enumerate(("guided", "bound", "unguided")):
        if kind != "unguided":
            on_rows = holds(column, rows)
            listed = np.sort(rows[on_rows]) if on_rows.any() else grid[holds(column, grid)]
            entries[f"{kind}_range"] = listed[[0, -1]] if listed.size else None
        spans = ranges(functools.partial(holds, column), grid, rough=bool(model.support))
        entries[f"{kind}_ranges"] = sorted(map(sorted, spans))
    return entries


def _zak_phases(model: Model, values: Values, name: str, spans: JsonObject) -> list[JsonObject]:
    """The Zak phase of each mode's band, at the spec's own value and amid each other range."""
    own, entries = float(values[name]), []
    others = [np.mean(span) for span in spans["guided_ranges"] if not span[0] <= own <= span[1]]
    for place in own, *others:
        there = values | {name: np.asarray(place)}
        for mode in forward_modes(mode_table(model, there)):
            found = zak_phase(
                model.chain(there), np.float64(mode["beta_d"]), polarization=model.block
            )
            entry = {"place": place, "beta_d": mode["beta_d"], "phase": found.phase}
            entries.append(entry | {"error": found.error, "message": found.message})
    return entries


def _shrunk(array: xarray.DataArray) -> xarray.DataArray:
    """The least value of each block of points, which keeps the zeros that a stride would skip."""
    starts = [np.arange(0, size, -(-size // _MOST_SHOWN)) for size in array.shape]
    stored = array.data
    blocks = [
        np.fmin.reduceat(np.fmin.reduce(stored[first:last]), starts[1])
        for first, last in zip(starts[0], [*starts[0][1:], None], strict=True)
    ]
    centres = {
        f"map_{name}": np.add.reduceat(array[name].values, first)
        / np.diff([*first, array.sizes[name]])
        for name, first in zip(array.dims, starts, strict=True)
    }
    return xarray.DataArray(np.stack(blocks), centres, tuple(centres))
