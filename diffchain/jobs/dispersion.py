"""The dispersion job: a map of the determinant, and the guided modes across it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffchain._base.aliases import Dataset, JaxOrNumPy, JsonObject
from diffchain.coupling.chain import Chain
from diffchain.design.guards import is_bound
from diffchain.io.results import Result
from diffchain.jobs.loading import load_model
from diffchain.jobs.memory import check_dispersion_memory
from diffchain.jobs.mode_table import forward_modes, mode_table, no_mode_message
from diffchain.jobs.output import SWEEP, Output
from diffchain.jobs.plots import band_figure
from diffchain.jobs.ranges import ranges
from diffchain.jobs.truncation import Figure, Headline, other_order, truncation, with_chosen_order
from diffchain.jobs.validity import strongest_quadrupole, validity
from diffchain.jobs.watch import Watch
from diffchain.modes import determinant, guided_modes, zak_phase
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


def run_dispersion(output: Output, *, progress: bool = True) -> Result | None:
    """Run the spec's [dispersion] table. Of several processes, only the first has a result."""
    spec, table = output.spec, output.spec.tables.dispersion
    model, values = load_model(spec, "dispersion")
    model = model.periodic  # The infinite chain has no end.
    values = {key: value for key, value in values.items() if not key.startswith("end_")}
    name, limits = _axis(table, model, values)
    axis = label(spec.tables, name)
    unit = model.units.of(axis) or Unit()
    rows = unit.grid(limits, table.points)
    with blaming(spec, f"dispersion.{name}"):
        for limit in limits:
            model.chain(values | {name: np.float64(limit)})
    wavelengths = rows if name == "wavelength" else np.zeros(0)
    compared = _spread(rows, _MOST_COMPARED)
    if name == "wavelength" and (peak := strongest_quadrupole(model, values, rows)[1]):
        compared = np.union1d(compared, np.abs(rows - peak).argmin())
    measure = functools.partial(_measured, spec.tables, values, name, rows[compared])
    model = with_chosen_order(model, spec.tables.particle, measure, Watch())
    shown = _spread(rows, _MOST_SHOWN)
    check_dispersion_memory(model, values, len(shown))

    def chain_at(value: Float[Array | np.ndarray, ""]) -> Chain:
        return model.chain(values | {name: value})

    chains = jax.device_get(jax.jit(jax.vmap(chain_at))(rows[shown]))

    # With βd as the last axis, the particle and the terms of its Bloch sum are made once a row.
    def at_point(**point: jax.Array) -> dict[str, jax.Array]:
        chain = chain_at(point[axis])
        size = jnp.abs(determinant(chain, point["beta_d"], polarization=model.block))
        return {_MAP: jnp.log10(size).astype(jnp.float32)}

    if jax.process_index() == 0:
        output.clear()
        output.begin()
    grid = {axis: rows, "beta_d": np.linspace(*table.beta_d, table.beta_d_points)}
    stored = sweep(at_point, grid, out=output.folder / SWEEP, progress=progress)
    if stored is None:
        return None

    arrays = _modes(model, chains, axis, rows[shown])
    arrays[_MAP] = _shrunk(stored[_MAP])
    diagram = band_figure.map_bands(arrays, name, values, model)
    output.plot("dispersion", band_figure.determinant_map(arrays, diagram, name, values, model))

    modes, other = mode_table(model, values), None
    if other_order(model):
        other = truncation(model, spec.tables.particle, measure(model), measure, Watch())
    entries = validity(model, values, wavelengths, other)
    between = np.clip(unit.to_nm(diagram.band_ends), *limits)
    spans = _spans(model, chain_at, arrays, rows[shown], between)
    warnings = entries.pop("warnings") + ([] if modes else [no_mode_message(model, values)])
    if failed := int(np.count_nonzero(arrays["status"])):
        warnings.append(
            f"The modes of {failed} rows could not be found; see `status` in the arrays."
        )
    summary = {
        "command": "dispersion",
        "materials": model.shape.readings,
        "status": "finished",
        "polarization": model.block.options.get("polarization"),
        "m": model.m,
        "units": model.units.entry,
        "own_value": values[name],
        "axis": axis,
        "range": limits,
        "points": table.points * table.beta_d_points,
        **spans,
        **({"zak_phases": _zak_phases(model, values, name, spans)} if model.cell else {}),
        "modes": modes,
        **entries,
        "warnings": warnings,
    }
    return output.finish(summary, arrays)


def _spread(rows: Float[np.ndarray, " rows"], most: int) -> Int[np.ndarray, " kept"]:
    return np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))


def _measured(
    tables: Tables, values: Values, name: str, rows: Float[np.ndarray, " rows"], model: Model
) -> Headline:
    """βd of the most tightly bound mode, at the spec's own value and on these rows."""
    found, counts, failure = {}, {}, ""
    for index, value in enumerate([values[name], *rows]):
        where = f"at {model.units.place(label(tables, name), value)}"
        try:
            modes = forward_modes(mode_table(model, values | {name: np.asarray(value)}))
        except SolverError as error:
            failure = failure or f"{where[0].upper()}{where[1:]}: {error}"
            continue
        counts[where] = len(modes)
        if modes:
            key = f"beta_d_at_{value:.6g}" if index else "beta_d"
            found[key] = Figure(f"{where}, beta_d", modes[0]["beta_d"], False, shown=not index)
    return Headline(found, counts, failure)


def _axis(table: DispersionTable, model: Model, values: Values) -> tuple[str, tuple[float, float]]:
    for name in DISPERSION_AXES:
        if getattr(table, name) is not None:
            return name, getattr(table, name)
    return band_figure.default_axis(model, values)


def _modes(model: Model, chains: Chain, axis: str, rows: Float[np.ndarray, " rows"]) -> Dataset:
    """The guided modes of each row's chain, NaN where a slot is unused."""
    found = [
        guided_modes(jax.tree.map(lambda leaf: leaf[row], chains), polarization=model.block)  # noqa: B023
        for row in range(len(rows))
    ]
    modes = jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(found))
    fields: dict[str, tuple[tuple[str, str], JaxOrNumPy]] = {
        name: ((axis, "mode"), np.where(modes.found, getattr(modes, name), np.nan))
        for name in ("beta_d", "direction", "handedness", "light_line_offset", "width")
    }
    extras = {"light_line": (axis, chains.kd), "status": (axis, modes.status)}
    fields["bound"] = (axis, "mode"), is_bound(modes, chains.kd[:, None])
    return xarray.Dataset(fields | extras, {axis: rows})


def _spans(
    model: Model,
    chain_at: Callable[[np.ndarray], Chain],
    arrays: Dataset,
    rows: Float[np.ndarray, " rows"],
    between: Float[np.ndarray, " more"],
) -> JsonObject:
    """The summary's entries on where modes lie. Where the solver failed, nothing is claimed.

    A band or a gap that falls between two `rows` is found from the further places `between`.
    """

    def kinds(
        found: JaxOrNumPy, bound: JaxOrNumPy, status: JaxOrNumPy
    ) -> dict[str, Bool[ArrayLike, "..."]]:
        guided = found.any(axis=-1)
        return {"guided": guided, "bound": bound.any(axis=-1), "unguided": ~guided & (status == 0)}

    @functools.cache
    def at(value: float) -> dict[str, Bool[ArrayLike, ""]]:
        chain = chain_at(np.array(value))
        modes = jax.device_get(guided_modes(chain, polarization=model.block))
        return kinds(modes.found, is_bound(modes, float(chain.kd)), modes.status)

    on_rows = kinds(np.isfinite(arrays["beta_d"].values), arrays.bound.values, arrays.status.values)
    entries: JsonObject = {}
    grid, order = np.unique(np.append(rows, between), return_index=True)
    for kind in on_rows:
        holds = np.asarray(on_rows[kind])
        inside = np.append(holds, [at(place)[kind] for place in between])[order].astype(bool)
        if kind != "unguided":
            listed = np.sort(rows[holds]) if holds.any() else grid[inside]
            entries[f"{kind}_range"] = listed[[0, -1]] if listed.size else None
        spans = ranges(lambda value: bool(at(value)[kind]), grid, inside)  # noqa: B023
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
