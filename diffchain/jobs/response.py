"""The response job: the dipoles that a source excites, where its power goes, and the spectrum."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray
from jaxtyping import Array, Complex

from diffchain import fields
from diffchain._base.aliases import JsonObject
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.chain import check_periodic
from diffchain.fields.pattern import FarField
from diffchain.fields.power import Power
from diffchain.finite import finite_response
from diffchain.infinite import infinite_response
from diffchain.io.results import FRACTIONS, Result
from diffchain.jobs.beam import Grid, Source, batched, find_beam
from diffchain.jobs.feeds import FEED_JOBS
from diffchain.jobs.loading import band_limits, check_endless, covered, load_model
from diffchain.jobs.memory import check_response_memory
from diffchain.jobs.mode_table import forward_modes, mode_table, no_mode_message
from diffchain.jobs.output import Output, Part
from diffchain.jobs.plots import figures
from diffchain.jobs.spectrum import Spectrum
from diffchain.jobs.truncation import Figure, Headline, truncation, with_chosen_order
from diffchain.jobs.validity import validity
from diffchain.jobs.watch import Watch
from diffchain.semi_infinite import half_chain, semi_infinite_response
from diffchain.spec.keys import Values
from diffchain.spec.load import Spec, SpecError
from diffchain.spec.model import Model
from diffchain.spec.parameters import feed_of, geometry_of, has_single_response, has_spectrum
from diffchain.status import Solution, SolverError

Solved = TypeVar("Solved", bound=Solution)


class _Solved(NamedTuple):
    """A solved response. `far_field` takes θ and φ, and `length` is what radiates, in periods."""

    dipoles: Callable[[], Complex[Array, "sites n"]]
    power: Power
    far_field: Callable[[Grid, Grid], FarField]
    length: float


def run_response(output: Output, watch: Watch) -> Result:
    """Run the spec's [response] table: at the chain's own wavelength, along its band, or both."""
    spec, tables = output.spec, output.spec.tables
    model, values = load_model(spec)
    single, illuminated = has_single_response(tables), tables.source.plane_wave_degrees is not None
    geometry = geometry_of(tables)
    if geometry != "finite":
        check_endless(spec, model, values)
    study = FEED_JOBS.get(feed_of(tables), Spectrum if has_spectrum(tables) else None)
    band = band_limits(tables) if study else {}
    model = covered(spec, model, values, limits=band, key="band")
    if (illuminated or not single) and not tables.beam:
        model = dataclasses.replace(model, m=None)
    site = tables.response.sites // 2 if tables.source.site is None else tables.source.site
    _check(spec, len(model.drive(values, 0)), site)
    spectrum = None if study is None else study(spec, model, values, watch)

    def solve(model: Model) -> _Solved:
        check_response_memory(model, values, tables, illuminated=illuminated)
        solvers = {"finite": _finite, "semi_infinite": _semi_infinite, "infinite": _infinite}
        return solvers[geometry](spec, model, values, site)

    def measure(model: Model, solved: _Solved | None = None) -> Headline:
        found = Headline({}, {})
        if single:
            found = _headline((solved or solve(model)).power, _modes(model, values) or [])
        return found._replace(
            figures=found.figures | (spectrum.headline(model) if spectrum else {})
        )

    while True:
        if spectrum:
            spectrum.run(model)
        tried, model = model, with_chosen_order(model, tables.particle, measure, watch)
        if not spectrum or model.lmax == tried.lmax:
            break  # Otherwise the peak has moved, and the order must hold there too.
    watch.stage("Solving")
    solved = solve(model) if single else None
    summary: JsonObject = {
        "command": "response",
        "materials": model.readings,
        "status": "finished",
        "geometry": geometry,
        "sites": tables.response.sites,
        "source_site": site if single and not illuminated else None,
    }
    parts = [] if solved is None else [_single(model, values, solved, summary["source_site"])]
    if spectrum:
        parts.append(spectrum.report())
        summary["own_value"] = values[spectrum.name] if single else None
    other = truncation(model, tables.particle, values, measure(model, solved), measure, watch)
    summary |= validity(model, values, spectrum.band if spectrum else np.zeros(0), other)
    watch.stage("Drawing")
    output.clear()
    output.begin()
    for part in parts:
        summary |= part.summary | {"warnings": summary["warnings"] + part.summary["warnings"]}
        part.write(output)
    return output.finish(summary, xarray.merge([part.arrays for part in parts]))


def _check(spec: Spec, driven: int, site: int) -> None:
    table, end = spec.tables.response, spec.tables.end
    for wrong, message in (
        (site + driven > table.sites, "`source.site` lies beyond"),
        (end is not None and end.sites >= table.sites, "`end.sites` must be less than"),
    ):
        if wrong:
            raise SpecError(f"{spec.path}: {message} `response.sites`, which is {table.sites}.")
    illuminated = spec.tables.source.plane_wave_degrees is not None
    if illuminated and table.geometry != "finite" and not has_spectrum(spec.tables):
        raise SpecError(
            f'{spec.path}: `source.plane_wave_degrees` needs geometry = "finite", or "infinite" '
            "with a [band]."
        )
    if table.geometry == "infinite" and spec.tables.substrate and has_spectrum(spec.tables):
        raise SpecError(
            f"{spec.path}: the spectrum of an infinite chain is not available on a substrate. Use "
            'geometry = "finite".'
        )
    if table.geometry == "infinite" and end is not None:
        raise SpecError(f'{spec.path}: geometry = "infinite" has no end. Remove the table [end].')


def _modes(model: Model, values: Values) -> list[JsonObject] | None:
    """The table of modes, or None over a substrate that only a finite chain may lie on."""
    try:
        check_periodic(model.chain(values))
    except (ValueError, NotImplementedError):
        return None
    return mode_table(model, values)


def _single(model: Model, values: Values, solved: _Solved, site: int | None) -> Part:
    """The results at one wavelength. Without a source's `site`, a plane wave lights the chain."""
    find_dipoles, power, far_field, length = solved
    source = Source.of(model, values, length)
    sample = batched(lambda *at: np.asarray(_solved(far_field(*at)).directivity), source.size)
    beam = find_beam(sample, source, bool(model.support))
    dipoles, cut, modes = np.asarray(find_dipoles()), beam.first, _modes(model, values)
    block = Block(WHOLE, model.block.lmax) if site is None else model.block
    arrays = xarray.Dataset(
        {
            "dipoles": (("site", "component"), dipoles),
            "directivity": ("polar_degrees", cut.pattern),
            "cut_directivity": beam.array,
        },
        {
            "site": range(len(dipoles)),
            "component": figures.components(block, model.count),
            "polar_degrees": np.degrees(cut.angles),
        },
    )

    def write(output: Output) -> None:
        output.plot("dipoles", figures.dipoles(arrays["dipoles"], block, ("",), site))
        output.plot("pattern", figures.pattern(beam, bool(model.support)))

    summary = {
        "delivered": power.delivered,
        "fractions": _fractions(power),
        "power_imbalance": power.error,
        "directivity": cut.peak,
        "beam_degrees": math.degrees(cut.angle),
        "beam_width_degrees": math.degrees(cut.width),
        "pattern_peak": beam.entry,
        "modes": modes or [],
        "warnings": [no_mode_message(model, values)] if modes == [] else [],
    }
    if power.substrate is not None:
        below, whole = (float(x / power.delivered) for x in (power.substrate, power.radiated))
        summary["radiated"] = {"host": whole - below, "substrate": below}
    return Part(summary, arrays, write)


def _fractions(power: Power) -> dict[str, float]:
    parts = *power.guided, power.radiated, power.absorbed
    return {key: float(part / power.delivered) for key, part in zip(FRACTIONS, parts, strict=True)}


def _headline(power: Power, modes: list[JsonObject]) -> Headline:
    found = {"delivered": Figure("delivered power", float(power.delivered), False)}
    for key, share in _fractions(power).items():
        # A share of nothing or of all is no news.
        found[key] = Figure(f"share {FRACTIONS[key]}", share, True, 1e-9 < share < 1 - 1e-9)
    return Headline(found, {"": len(forward_modes(modes))})


def _finite(spec: Spec, model: Model, values: Values, site: int) -> _Solved:
    sites, angle = spec.tables.response.sites, spec.tables.source.plane_wave_degrees
    chain, positions = model.finite_chain(values, sites), model.positions(values, sites)
    if angle is None:
        drive = np.asarray(model.drive(values, site))
        drive = np.pad(drive, ((0, sites - len(drive)), (0, 0)))
    else:
        along = np.arange(sites) if positions is None else positions
        drive = np.asarray(
            fields.plane_wave(
                chain, along, math.radians(angle), model.azimuth, amplitudes=model.amplitudes
            )
        )
    waves = model.block
    response = _solved(finite_response(chain, drive, positions, polarization=waves))
    dipoles = response.dipoles
    power = fields.finite_power(chain, drive, dipoles, positions=positions, polarization=waves)
    return _Solved(
        lambda: dipoles,
        _solved(power),
        lambda *angles: fields.far_field(
            chain, dipoles, *angles, positions=positions, polarization=waves
        ),
        sites - 1 if positions is None else positions[-1],
    )


def _semi_infinite(spec: Spec, model: Model, values: Values, site: int) -> _Solved:
    half = half_chain(model.chain(values), polarization=model.block)
    drive, sites = model.drive(values, site), np.arange(spec.tables.response.sites)
    options = model.ending(values)
    return _Solved(
        lambda: _solved(semi_infinite_response(half, drive, sites, **options)).dipoles,
        _solved(fields.semi_infinite_power(half, drive, **options)),
        lambda *angles: fields.end_far_field(half, *angles, drive=drive, **options),
        len(drive) + model.end_length(values),
    )


def _infinite(spec: Spec, model: Model, values: Values, site: int) -> _Solved:
    chain, drive = model.chain(values), model.drive(values, 0)
    sites = np.arange(spec.tables.response.sites) - site
    return _Solved(
        lambda: _solved(infinite_response(chain, drive, sites, polarization=model.block)).dipoles,
        _solved(fields.infinite_power(chain, drive, polarization=model.block)),
        lambda *angles: fields.infinite_far_field(chain, drive, *angles, polarization=model.block),
        len(drive),
    )


def _solved(solution: Solved) -> Solved:
    if not solution.ok:
        raise SolverError(f"The response could not be computed. {solution.message}")
    return solution
