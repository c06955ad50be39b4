"""The resonances job: every complex frequency in a band or a disc, at two orders."""

import functools
import itertools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray

from diffchain._base.aliases import JsonObject
from diffchain._base.files import atomic
from diffchain.io.results import Result
from diffchain.jobs.output import BANDS, RESONANCES, Output
from diffchain.jobs.plots import field_figure, figures
from diffchain.jobs.resonance_bands import band_ends, follow_bands
from diffchain.jobs.resonance_model import Setup, load_setup
from diffchain.jobs.resonance_search import (
    DOUBT,
    LIGHT_LINE_GAP,
    Ringing,
    Search,
    counterparts,
    search,
)
from diffchain.jobs.truncation import Figure, Headline, other_order, truncation, with_chosen_order
from diffchain.jobs.validity import validity
from diffchain.jobs.watch import Watch
from diffchain.jobs.waves import waves_of
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.spec.resonances import limits_nm
from diffchain.spec.units import Unit
from diffchain.status import Status

# A Q whose own relative error is larger is not held against another order's.
_RESOLVED = 1e-4
_CAUSES = {
    Status.TOO_MANY: "they lie too densely there",
    Status.COUNT_MISMATCH: "the roots found there do not add up to their count",
    Status.INACCURATE: "rounding spoils their frequencies there",
}


class Orders:
    """The search of a spec's own chain at each order that is asked for, each done once."""

    def __init__(self, setup: Setup, watch: Watch) -> None:
        self.setup, self.watch = setup, watch
        self.searches: dict[tuple[int, int], Search] = {}

    def __call__(self, model: Model) -> Search:
        if (order := model.shape.order) not in self.searches:
            cavity, values = self.setup.cavity.at_order_of(model), self.setup.values
            self.searches[order] = search(cavity, values, self.setup.region, self.watch)
        return self.searches[order]

    def comparison(self) -> Callable[[Model], Headline]:
        """A function that measures a model. Each resonance keeps its name between calls."""
        before: list[tuple[Search, list[int]]] = []
        fresh = itertools.count()

        def measure(model: Model) -> Headline:
            result, kept = self(model), {}
            for last, names in before[-1:]:
                kept = {j: names[i] for i, j in counterparts(*last[:2], result).items()}
            names = [kept[j] if j in kept else next(fresh) for j in range(len(result.found))]
            lmax, degree = model.shape.order
            before.extend([(result, names)] * (degree == lmax))
            found = {"count": Figure("number of resonances", len(names), False)}
            best = max((each.quality for each in result.found), default=0)
            for name, each in zip(names, result.found, strict=True):
                caption = f"row {names.index(name) + 1}'s"
                found |= figures_of(self.setup, each, str(name + 1), caption, each.quality == best)
            return Headline(found, {}, failure(self.setup, result))

        return measure


def figures_of(
    setup: Setup, one: Ringing, name: str, caption: str, shown: bool
) -> dict[str, Figure]:
    """The figures of one resonance that are compared with another order's."""
    unit = setup.model.units.spectral
    place = float(unit.from_nm(setup.values["wavelength"] / one.frequency.real))
    found = {f"{unit.key}_{name}": Figure(f"{caption} {unit.quantity}", place, False, shown)}
    if one.quality_error < _RESOLVED:
        found[f"quality_{name}"] = Figure(f"{caption} Q", one.quality, False, shown)
    return found


def failure(setup: Setup, result: Search) -> str:
    """A message on where the search is incomplete and why, or "" if it is complete."""
    if not result.failed:
        return ""
    tiles, statuses = zip(*result.failed, strict=True)
    ends = min(tile.left for tile in tiles), max(tile.right for tile in tiles)
    span = setup.model.units.spectral.span(setup.values["wavelength"] / np.array(ends))
    highest = max(tile.right / (2 * tile.top) if tile.top else math.inf for tile in tiles)
    kind = f" with Q below {highest:.3g}" if math.isfinite(highest) else ""
    cause = _CAUSES.get(statuses[0], "the chain has no finite response there")
    return (
        f"Resonances{kind} may be missing {span}: {cause}. Narrow [resonances]"
        f"{', or raise its `min_quality`' if kind and setup.region.min_quality else ''}."
    )


def entry(values: Values, kd: float, one: Ringing) -> JsonObject:
    """The summary's entry on one resonance."""
    return {
        "wavelength_nm": float(values["wavelength"] / one.frequency.real),
        "quality": one.quality,
        "quality_error": one.quality_error + 2 * abs(one.quality) * one.fit_error,
        "kd": kd * one.frequency,
        "error": one.error + one.fit_error,
    }


def described(
    setup: Setup, model: Model, values: Values, compared: JsonObject | None
) -> JsonObject:
    """The summary's entries on what was searched, and on how far the particle's model holds."""
    table, limits = setup.table, limits_nm(setup.table)
    fitted = setup.cavity.at_order_of(model).model
    fits = fitted.shape.fits
    entries = validity(
        fitted if fitted.shape.rougher or fitted.shape.meshed else model,
        values,
        np.array(limits),
        compared,
    )
    entries["warnings"] += [
        f"The fit of the {key.replace('_', ' ')} misses its tolerance. Search a narrower range, or "
        "take other data."
        for key, fit in fits.items()
        if not fit["ok"]
    ]
    return entries | {
        "units": model.units.entry,
        "materials": model.readings,
        "fits": fits,
        "search": {
            "wavelength_nm": limits,
            "min_quality": setup.region.min_quality,
            "sites": table.sites,
            "beta_d": None if table.beta_d is None else table.phases[0],
            "lmax": model.block.lmax,
            "polarization": None,
            "m": None,
            **waves_of(model.block),
        },
    }


def run_resonances(output: Output, watch: Watch) -> Result:
    """Run the spec's [resonances] table."""
    setup, particle = load_setup(output.spec), output.spec.tables.particle
    orders, values = Orders(setup, watch), setup.values
    model = with_chosen_order(setup.model, particle, orders.comparison(), watch)
    measure = orders.comparison()
    own, headline, compared = orders(model), measure(model), None
    if not own.failed:
        compared = truncation(model, particle, values, headline, measure, watch)
    summary = described(setup, model, values, compared)
    if own.failed:  # No other order was tried, so there is nothing to say of the particle.
        summary["warnings"] = [w for w in summary["warnings"] if w != summary["dipole_model"]]
        summary["dipole_model"] = None

    listed = functools.partial(entry, values, setup.cavity.kd(values))
    rows = [listed(each) | {"other": None} for each in own.found]
    if compared and (other := orders.searches.get((other_order(model) or 1,) * 2)):
        pairs = counterparts(own.found, own.block, other)
        for i, j in pairs.items():
            rows[i]["other"] = listed(other.found[j])
        if len(pairs) < max(len(rows), len(other.found)):
            summary["warnings"].append(
                f"Of {len(rows)} found here and {len(other.found)} at lmax = {other.block.lmax}, "
                f"{len(pairs)} are the same. A resonance can need the higher degrees, cross the "
                "edge of the range, or change its shape."
            )
    if doubted := [i + 1 for i, x in enumerate(own.found) if abs(x.quality) * x.fit_error > DOUBT]:
        which = f"does not resolve the Q of row {', '.join(map(str, doubted))}"
        summary["warnings"].append(
            f"The interpolation of the T-matrix {which}, which may be far higher, or infinite."
            if model.shape.meshed
            else f"The fit of the file {which}, or may have made that resonance up. Compute the "
            "file at more wavelengths."
        )
    summary["search"] |= {
        "light_lines_nm": [values["wavelength"] / line for line in own.light_lines],
        "light_line_gap": LIGHT_LINE_GAP,
    }
    summary |= {
        "command": "resonances",
        "status": "failed" if own.failed else "finished",
        "message": headline.failure or None,
        "resonances": rows,
    }
    unit, phases, bands = model.units.spectral, setup.table.phases, None
    if rows and len(phases) > 1:
        watch.stage("Following the resonances along beta_d")
        bands = follow_bands(setup.cavity.at_order_of(model), values, own.found, phases, unit)
        summary["bands"] = {"beta_d": phases[[0, -1]], "points": len(phases)}
        summary["bands"]["ends"] = band_ends(bands)
    watch.stage("Drawing")
    arrays = _arrays(rows, own, unit, setup.table.sites, model.count)
    output.clear()
    output.begin()
    columns = {str(name): array.values for name, array in arrays.items() if array.ndim == 1}
    kd = columns.pop("kd")
    _write_table(output.folder / RESONANCES, columns | {"kd_real": kd.real, "kd_imag": kd.imag})
    if bands is not None:
        flat, arrays = bands.stack(row=["resonance", "beta_d"]), arrays.merge(bands)
        names = "resonance", "beta_d", *map(str, bands.data_vars)
        _write_table(
            output.folder / BANDS, {x.removeprefix("band_"): flat[x].values for x in names}
        )
        output.plot("resonance-bands", figures.resonance_bands(bands, model.units))
    output.plot("resonances", figures.resonances(arrays, summary, model.units, model.count))
    if rows and setup.table.sites and not model.in_space:
        best = max(own.found, key=lambda each: each.quality)
        title = figures.resonance_title(listed(best)["wavelength_nm"], best.quality, model.units)
        cavity = setup.cavity.at_order_of(model)
        output.plot("field", field_figure.of_a_cavity(cavity, {title: (values, best)}))
    return output.finish(summary, arrays)


def _arrays(
    rows: list[JsonObject], own: Search, unit: Unit, sites: int | None, count: int
) -> xarray.Dataset:
    columns = {}
    for prefix, entries in (("", rows), ("other_", [row["other"] or {} for row in rows])):
        wavelength, quality = (
            np.array([each.get(key, np.nan) for each in entries], float)
            for key in ("wavelength_nm", "quality")
        )
        columns[prefix + unit.key] = unit.from_nm(wavelength)
        columns[f"{prefix}quality"] = quality
        if not prefix:
            columns[f"linewidth_{unit.name}"] = columns[unit.key] / quality
            columns["quality_error"] = np.array([row["quality_error"] for row in rows], float)
            columns["wavelength_nm"] = wavelength
            columns["kd"] = np.array([row["kd"] for row in rows], complex)
    arrays = xarray.Dataset(
        {name: ("resonance", column) for name, column in columns.items()},
        {
            "resonance": np.arange(1, len(rows) + 1),
            "site": np.arange(sites or 1),
            "component": figures.components(own.block, count),
        },
    )
    vectors = np.array([each.vector for each in own.found], complex)
    shape = len(rows), sites or 1, count * own.block.size
    return arrays.assign(vector=(("resonance", "site", "component"), vectors.reshape(shape)))


def _write_table(path: Path, columns: dict[str, np.ndarray]) -> None:
    lines = [list(columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]
    with atomic(path) as partial:
        partial.write_text("".join(",".join(map(str, line)) + "\n" for line in lines), "utf-8")
