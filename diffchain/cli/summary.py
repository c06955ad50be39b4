"""A run's summary in words."""

import math
from collections.abc import Callable, Iterator

from diffchain._base.aliases import JsonObject
from diffchain._base.digits import apart, digits_apart
from diffchain.cli import feeds, resonances
from diffchain.io.results import FRACTIONS
from diffchain.jobs.truncation import times_over
from diffchain.jobs.waves import DIPOLES, other_waves, waves_name
from diffchain.jobs.words import direction_in_words, quality_in_words
from diffchain.spec.goals import GOALS
from diffchain.spec.units import AREAS, PHOTON_UNITS, Units

Printable = complex | list["Printable"] | JsonObject | None
_LISTED = 12


def describe(summary: JsonObject) -> Iterator[str]:
    """The lines to print."""
    command = {
        "design": _design,
        "dispersion": _dispersion,
        "response": _response,
        "junction": _junction_with_errors,
        "resonances": resonances.listing,
    }
    if summary.get("title"):
        yield summary["title"]
    yield from command[summary["command"]](summary)
    if summary["dipole_model"] not in (None, *summary["warnings"]):
        yield summary["dipole_model"]
    if "mesh" in summary:
        yield _mesh(summary["mesh"])
    for key, reading in summary.get("materials", {}).items():
        yield f"The {key.replace('_', ' ')} was read as {reading}{_index(summary, key)}"
    for warning in summary["warnings"]:
        yield f"Warning: {warning}"


def _index(summary: JsonObject, key: str) -> str:
    """A further sentence on the index that a material has at the chain's own wavelength."""
    if key not in (found := summary.get("refractive_index", {})):
        return ""
    place = Units.of_summary(summary).spectral.format(found["wavelength_nm"])
    return f" At {place} its index is {number(found[key], 5).removesuffix('+0i')}."


def _mesh(entry: JsonObject) -> str:
    """How exact the T-matrices of a run's bodies are."""
    line = (
        f"By a second mesh, each {entry['shape']}'s T-matrix is off by at most "
        f"{number(entry['error'], 1)} of its largest entry."
    )
    if entry["solves"] is None:
        return f"{line} Too much varies to interpolate, so every body was solved."
    if entry["solves"] == 1:
        return line
    error = number(entry["interpolation_error"], 1)
    return f"{line} It is interpolated from {entry['solves']} solves, and checked to {error}."


def _headline(summary: JsonObject, digits: int) -> Iterator[str]:
    """What the design reached. A higher order's figure comes first if it is the one to quote."""
    name, over, target = objective_name(summary["objective"]), summary["over"], summary["target"]
    cases = [f"{over['band_points']} points of the band"] if over["band_points"] else []
    cases += [f"{over['samples']} samples of the errors"] if over["samples"] else []
    if cases:
        name = f"{over['statistic']} {name} over {' and '.join(cases)}"
    if target is not None and summary["stop_reason"] != "target_reached":
        digits = digits_apart(summary["final_objective"], target, least=digits)
    first, last = (number(summary[f"{stage}_objective"], digits) for stage in ("initial", "final"))
    starts = f", the best of {len(summary['starts'])} starts" if summary["starts"][1:] else ""
    course = f"went from {first} to {last} in {_steps(summary)}{starts}."
    quoted, (*earlier, own) = summary["quoted"], summary["orders"]
    if _quotes_higher(summary):
        value = "infinite" if quoted["objective"] is None else number(quoted["objective"], digits)
        yield (
            f"The design's {name} is {value} at lmax = {quoted['lmax']}. Quote that figure: it "
            f"differs {times_over(quoted['factor'])} from the one at lmax = {own['lmax']}."
        )
        yield f"At lmax = {own['lmax']}, where the design and its check ran, it {course}"
    else:
        yield f"The {name} {course}"
    if earlier:
        rounds = ", ".join(f"{_steps(each)} at lmax = {each['lmax']}" for each in earlier)
        yield (
            f"It took {rounds}, and went on for {_steps(own)} at lmax = {own['lmax']}, since each "
            "earlier result changed at the next order."
        )


def _steps(run: JsonObject) -> str:
    return f"{run['steps']} step{'' if run['steps'] == 1 else 's'}"


def _quotes_higher(summary: JsonObject) -> bool:
    return bool(summary["quoted"]["lmax"] > summary["orders"][-1]["lmax"])


def _missed_target(summary: JsonObject, digits: int) -> Iterator[str]:
    target, compared = summary["target"], summary["truncation"] or {}
    if target is None:
        return
    if summary["stop_reason"] != "target_reached":
        yield f"The target of {apart(summary['final_objective'], target)[1]} was not reached."
    elif "objective" in compared and compared["other_lmax"] > compared["lmax"]:
        value, sign = (
            compared["objective"]["other"],
            -1 if GOALS[summary["objective"]].maximize else 1,
        )
        if value is not None and sign * value > sign * target:
            found, wanted = apart(value, target, least=digits)
            yield f"At lmax = {compared['other_lmax']} it is {found}, short of the target {wanted}."


def _design(summary: JsonObject) -> Iterator[str]:
    units, over = Units.of_summary(summary), summary["over"]
    digits = GOALS[summary["objective"]].digits
    yield from _headline(summary, digits)
    # Where two orders are in play, each figure names its own.
    own, higher = (
        f"at lmax = {each['lmax']}, " * _quotes_higher(summary)
        for each in (summary["orders"][-1], summary["quoted"])
    )
    if summary["objective"] == "reflection" and over["modes"] > 1:
        yield f"That is a sum over {over['modes']} or more arriving modes, each of unit power."
    unfinished = "" if summary["status"] == "converged" else "The design did not converge. "
    yield unfinished + summary["message"]
    yield from _missed_target(summary, digits)
    for key, value in summary["parameters"].items():
        bound = "  (on a bound)" if key in summary["on_bounds"] else ""
        yield f"  {_with_unit(units, key, value, ' = ')}{bound}"
    for key in {"least_gap", "least_gap_nm"} & summary.keys():
        gap, limit = (units.format(key, summary[k]) for k in (key, key.replace("least", "min")))
        words = "which is `design.min_gap`" if gap == limit else f"and `design.min_gap` is {limit}"
        yield f"The closest surfaces are {gap}{' periods' * (key == 'least_gap')} apart, {words}."
    if "source_ratio_m_over_e" in summary:
        yield f"  magnetic / electric = {number(summary['source_ratio_m_over_e'], 6)}"
    if "resonance" in summary:
        yield from resonances.followed(summary)
    if "junction" in summary:
        yield from _junction(summary, own)
    elif summary.get("check", {}).get("independent_objective") is not None:
        yield _check(summary, digits)
    if "junction" not in summary:
        yield from _radiated(summary)
    subject = f"{own}the final design's directivity"
    yield from _pattern_peak(summary, subject[0].upper() + subject[1:])
    yield from feeds.describe(summary, "the final chain", own)
    if band := summary["quoted"].get("band", summary.get("band")):
        line = f"On {band['points']} points across the band, {higher}"
        line += "without errors, " if over["samples"] else ""
        line += f"the {band['statistic']} value is {number(band['final'])}"
        if band.get("plain_end") and band["final"]:
            change = 10 * math.log10(band["final"] / band["plain_end"])
            line += f": {change:+.1f} dB from the plain end's {number(band['plain_end'])}"
        yield line + "."
    yield from _errors(summary, over["statistic"] if over["band_points"] else "", own)
    yield from _alternatives(summary, digits)


def _alternatives(summary: JsonObject, digits: int) -> Iterator[str]:
    """What became of the other starts. They ran at the first order only."""
    units, others = Units.of_summary(summary), summary["alternatives"]
    first, last = (summary["orders"][end] for end in (0, -1))
    if dropped := sum(start["stop_reason"] == "dropped" for start in summary["starts"]):
        yield f"{dropped} of the {len(summary['starts'])} starts fell behind, and were dropped."
    if others:
        order = f" at lmax = {first['lmax']}" * (first["lmax"] < summary["quoted"]["lmax"])
        best = number(first["final_objective"], digits)
        yield f"Other starts reached these distinct designs{order}, where the best has {best}:"
    for each in others:
        line = f"  {number(each['final_objective'], digits)}"
        line += ", not converged" * (each["stop_reason"] == "max_steps")
        if errors := each.get("errors"):
            order = f" at lmax = {last['lmax']}" * (first["lmax"] < last["lmax"])
            line += f"; with the same errors{order}, a median of {number(errors['median'])}"
            line += f" and at worst {number(errors['worst'])}"
        yield f"{line}.{_refused(errors) if errors else ''}"
        yield from (f"    {_with_unit(units, k, v, ' = ')}" for k, v in each["parameters"].items())


def _errors(summary: JsonObject, statistic: str, order: str = "") -> Iterator[str]:
    """The spread under fabrication errors, of the `statistic` over a band if there is one."""
    units = Units.of_summary(summary)
    if errors := summary.get("errors"):
        # A spread in wavelength is a length, whatever the band is given in.
        if units.spectral.reciprocal:
            units = Units(units.length, units.length)
        sigma = " and ".join(_with_unit(units, k, v, " by ") for k, v in errors["sigma"].items())
        each = f" Each is the {statistic} value over the band." * bool(statistic)
        each += (
            f" The best is {number(errors['best'])}."
            if "resonance" in summary and errors["best"]
            else ""
        )
        yield (
            f"With random errors ({sigma}), {order}{errors['samples']} samples give a median of "
            f"{number(errors['median'])} and at worst {number(errors['worst'])}.{each}"
            f"{_refused(errors)}"
        )
        if plain := errors.get("plain_end"):
            yield (
                f"With the same errors, the plain end gives a median of {number(plain['median'])} "
                f"and at worst {number(plain['worst'])}.{_refused(plain)}"
            )


def _junction_with_errors(summary: JsonObject) -> Iterator[str]:
    yield from _junction(summary)
    yield from _errors(summary, "worst" * (summary["junction"]["points"] > 1))


def _junction(summary: JsonObject, order: str = "") -> Iterator[str]:
    found, units = summary["junction"], Units.of_summary(summary)
    band, (low, high), unit = found["wavelength_nm"], found["transmission"], units.spectral
    comma = "," * bool(order)
    if found["points"] == 1:
        yield f"At {unit.format(band[0])}{comma} {order}the transmission is {low:.6g}."
    else:
        where = f"On {found['points']} points {unit.span(band)}"
        yield f"{where}{comma} {order}the transmission lies between {low:.6g} and {high:.6g}."
    if "left1" in found["ports"]:
        yield "That is a sum over the left chain's modes, each of unit power."
    if refined := found.get("refined"):
        fine = "{:.6g} and {:.6g}".format(*refined["transmission"])
        if fine != f"{low:.6g} and {high:.6g}":
            yield f"With {_added(refined)} between those, it lies between {fine}."
        yield from _narrow(
            summary,
            refined,
            "wavelength_nm",
            lambda each: f"transmission {each['transmission']:.4g}",
        )
    if line := summary.get("filter"):
        name = "notch" if line["kind"] == "notch" else "pass band"
        if line["width_nm"] is None:
            yield f"No {name} lies within the band: it does not get to half height on both sides."
        else:
            edges = [
                unit.from_nm(line["centre_nm"] + side * line["width_nm"]) for side in (-0.5, 0.5)
            ]
            yield (
                f"The {name} is centred on {sum(edges) / 2:.6g} {unit.name}, is "
                f"{abs(edges[1] - edges[0]):.3g} {unit.name} "
                f"wide at half height, and reaches {line['extreme']:.4g} "
                f"on the {found['points']} points."
            )
    yield (
        f"The ports are {', '.join(found['ports'])}. The reference planes are "
        f"{found['reference_planes']}, {units.length.format(found['length_nm'])} apart."
    )
    if summary["check"]["independent_objective"] is not None:
        yield _check(summary, 6)
    yield from _radiated(summary)


def _radiated(summary: JsonObject) -> Iterator[str]:
    """How the radiation of an end, a junction or a response divides at a substrate."""
    if (shares := summary.get("radiated")) is None:
        return
    where = ""
    if "wavelength_nm" in shares:
        where = f" at {Units.of_summary(summary).spectral.format(shares['wavelength_nm'])}"
    yield (
        f"Of the power{where}, {100 * shares['host']:.4g}% is radiated into the host and "
        f"{100 * shares['substrate']:.4g}% into the substrate."
    )


def _check(summary: JsonObject, digits: int) -> str:
    units, check = Units.of_summary(summary), summary["check"]
    # A junction's middle has no cells, so its chain is counted in particles.
    sites = resonances.counted({} if "junction" in summary else summary, check["sites"])
    case = "".join(f", {_with_unit(units, k, v, ' ')}" for k, v in check["case"].items())
    chain = f"a chain of {sites}{case}"
    chain += ", driven at real frequencies" * (check["method"] == "line at real frequencies")
    if check["verdict"] == "unresolved":
        return f"Not checked: on {chain}, the fit is uncertain by {number(check['tolerance'], 2)}."
    values = check["independent_objective"], check["objective"]
    verdict = f"They agree: the difference is {number(check['difference'], 2)}."
    if not check["agrees"] and check["difference"] is not None:
        digits = digits_apart(*values, least=digits)
        difference, allowed = apart(check["difference"], check["tolerance"], least=2)
        verdict = f"They do NOT agree: the difference is {difference}, and {allowed} is allowed."
    elif not check["agrees"]:
        verdict = "They do NOT agree."
    found, expected = (number(value, digits) for value in values)
    return f"Checked on {chain}: {found}, against {expected}. {verdict}"


def _refused(samples: JsonObject) -> str:
    count = samples["failed"]
    return f" That leaves out {count} that a guard or solver refused." if count else ""


def _dispersion(summary: JsonObject) -> Iterator[str]:
    axis, units = summary["axis"], Units.of_summary(summary)

    def spans(ranges: list[list[float]]) -> str:
        rising = sorted(ranges, key=lambda limits: units.value(axis, limits[0]))
        return " and ".join(units.span(axis, limits, 5) for limits in rising)

    name, waves = units.name(axis), waves_name(summary)
    yield f"Mapped {summary['points']:,} points{waves}, for {name} {spans([summary['range']])}."
    guided, bound = summary["guided_ranges"], summary["bound_ranges"]
    if guided:
        yield f"Guided modes{waves} lie at {name} {spans(guided)}."
    if summary["unguided_ranges"]:
        where = spans(summary["unguided_ranges"]) + waves_name(summary, " in the ")
        yield f"Nothing is guided {where}.{other_waves(summary, 'be guided there')}"
    if bound != guided:
        where = f"A mode{waves} is less than a wavelength wide {spans(bound)}."
        yield where if bound else f"Every mode{waves} is more than a wavelength wide."
    forward = [mode for mode in summary["modes"] if mode["direction"] > 0]
    if forward:
        own = _with_unit(units, axis, summary["own_value"], " of ")
        yield f"At the spec's own {own}, these modes{waves} carry energy to +z:"
    for mode in forward:
        hand = {1: "right-handed", -1: "left-handed", 0: "no handedness"}[mode["handedness"]]
        width = number(mode["width_in_wavelengths"], 3)
        loss = f", decaying by {mode['attenuation']:.3g} a period" if mode["attenuation"] else ""
        label = f", with the dipoles {DIPOLES[*mode['parity']]}" if "parity" in mode else ""
        yield f"  beta_d = {mode['beta_d']:.6g}{label}, {hand}, {width} wavelengths wide{loss}"
    yield from _zak_phases(summary)


def _zak_phases(summary: JsonObject) -> Iterator[str]:
    units, entries = Units.of_summary(summary), summary.get("zak_phases", [])
    if entries:
        yield "The Zak phase of each mode's band, which depends on where the cell is cut:"
    for each in entries:
        phase = f"none. {each['message']}"
        if each["phase"] is not None:
            phase = f"{round(each['phase'] / math.pi, 4) + 0:.4f} pi"
        place = units.place(summary["axis"], each["place"])
        yield f"  {place}, beta_d = {each['beta_d']:.6g}: {phase}"


def _response(summary: JsonObject) -> Iterator[str]:
    geometry = summary["geometry"].replace("_", "-")
    length = f" of {resonances.counted(summary, summary['sites'])}" if geometry == "finite" else ""
    if "spectrum" in summary:
        yield from _spectrum(summary, f"the {geometry} chain{length}")
    yield from feeds.describe(summary, f"the {geometry} chain{length}")
    if "delivered" in summary:
        yield from _single_response(summary, f"the {geometry} chain{length}")


def _spectrum(summary: JsonObject, chain: str) -> Iterator[str]:
    found, units = summary["spectrum"], Units.of_summary(summary)
    axis, degrees, refined = found["axis"], found["plane_wave_degrees"], found["refined"]
    in_plane = {0: "along x", 90: "along z"}.get(degrees % 180, "in the plane y = 0")
    field = "along y" if found["wave"] == "TE" else in_plane
    side = ""
    if "substrate_share" in found:
        side = f" from the {'host' if degrees % 360 < 180 else 'substrate'}"
    yield f"A plane wave at {degrees:g} degrees from +z, with E {field}, lights {chain}{side}."
    peak, each = refined["peak"], " per period" * (summary["geometry"] == "infinite")
    keys = [next(key for key in peak if key.startswith(area)) for area in AREAS]
    extinction, *parts = (peak[key] for key in keys)
    edge = ", an end of the band" * (peak[axis] in found["range"])
    added = f", and {_added(refined)} between them" * bool(refined["added_points"])
    on = [
        x for x in refined["resonances"] if abs(x[axis] / peak[axis] - 1) * x["quality_factor"] < 5
    ]
    yield (
        f"On {found['points']:,} points {'of kd ' * (axis == 'kd')}"
        f"{units.span(axis, found['range'])}{added}, the extinction{each} is highest "
        f"{units.at(axis, peak[axis], max(map(_digits, on), default=6))}{edge}: "
        f"{units.format_area(axis, extinction)}."
    )
    shares = [
        f"{100 * part / extinction:.4g}% {fate}"
        for part, fate in zip(parts, ("scattered", "absorbed"), strict=True)
        if abs(part) > 1e-12 * abs(extinction) > 0
    ]
    if shares:
        error = f"The solver's largest relative error is about {refined['error']:.1g}."
        yield f"Of that: {', '.join(shares)}. {error}"
    if side:
        yield f"{100 * refined['substrate_share']:.4g}% of it is scattered into the substrate."
    if (own := found["peak"][keys[0]]) < 0.99 * extinction:
        yield f"The band's own points reach only {units.format_area(axis, own)}."
    yield from _narrow(
        summary,
        refined,
        axis,
        lambda each: f"extinction {units.format_area(axis, each[keys[0]], 4)}",
    )
    if anomalies := sorted(found["rayleigh_anomalies"], key=lambda x: units.value(axis, x)):
        places = " and ".join(units.at(axis, each) for each in anomalies)
        yield f"A diffraction cone closes on the axis (a Rayleigh anomaly) {places}."


def _added(refined: JsonObject) -> str:
    return f"{refined['added_points']:,} added point{'s' * (refined['added_points'] > 1)}"


def _digits(resonance: JsonObject) -> int:
    """The digits that give a place to a hundredth of this resonance's width."""
    return max(6, math.ceil(math.log10(resonance["quality_factor"])) + 3)


def _narrow(
    summary: JsonObject, refined: JsonObject, axis: str, height: Callable[[JsonObject], str]
) -> Iterator[str]:
    """The resonances that only the refined band resolves, or the sharpest of many."""
    if not (found := sorted(refined["resonances"], key=lambda each: -each["quality_factor"])):
        return
    units = Units.of_summary(summary)
    which = "this resonance" if len(found) == 1 else f"{len(found)} resonances"
    which += f", of which these {_LISTED} are the sharpest" * (len(found) > _LISTED)
    yield f"The band's own points are too coarse for {which}:"
    for each in sorted(found[:_LISTED], key=lambda each: units.value(axis, each[axis])):
        place = units.at(axis, each[axis], _digits(each))
        yield f"  {place}: Q = {quality_in_words(each)}, {height(each)}"
    if compared := summary["truncation"]:
        yield (
            f"Those figures hold at lmax = {compared['lmax']}. Other orders are compared only on "
            "the band's own points."
        )


def _single_response(summary: JsonObject, chain: str) -> Iterator[str]:
    site, where = summary["source_site"], ""
    source = "The plane wave" if site is None else f"The source at site {site}"
    if "spectrum" in summary:
        own = summary["spectrum"]["axis"], summary["own_value"]
        where = f" {Units.of_summary(summary).at(*own)}"
    yield f"{source} delivers the power {summary['delivered']:.6g} to {chain}{where}."
    parts = [
        f"{100 * summary['fractions'][key]:.4g}% {fate}"
        for key, fate in FRACTIONS.items()
        if abs(summary["fractions"][key]) > 1e-12
    ]
    yield f"Of that: {', '.join(parts)}. These balance to {summary['power_imbalance']:.1g}."
    yield from _radiated(summary)
    decays = [mode["attenuation"] for mode in summary["modes"] if mode["bound"]]
    if any(decays) and summary["geometry"] != "finite":
        lengths = dict.fromkeys(f"{1 / (2 * each):.3g}" for each in sorted(decays)[::-1] if each)
        yield (
            "The guided power is absorbed on its way: it falls by a factor of e in "
            f"{' or '.join(lengths)} periods{', by the mode' * (len(lengths) > 1)}."
        )
    yield from _pattern_peak(summary, "The directivity")
    if summary["directivity"] < 0.9995 * summary["pattern_peak"]["directivity"]:
        yield f"In the plane y = 0 it reaches only {summary['directivity']:.4g}."


def _pattern_peak(summary: JsonObject, subject: str) -> Iterator[str]:
    """The highest directivity in any direction."""
    if (peak := summary.get("pattern_peak")) is None:
        return
    where = direction_in_words(peak, "{} degrees from +z", " at an azimuth of {} degrees from +x")
    if "radiated" in summary and peak["polar_degrees"] % 180:
        where += f", in the {'substrate' if abs(peak['azimuth_degrees']) > 90 else 'host'}"
    yield f"{subject} peaks at {peak['directivity']:.4g}, {where}."


def objective_name(key: str) -> str:
    return GOALS[key].long_caption or GOALS[key].caption


def _with_unit(units: Units, key: str, stored: Printable, joint: str) -> str:
    name, _, unit = key.rpartition("_")
    if unit in PHOTON_UNITS:
        return f"{name}{joint}{number(stored, 6)} {unit}"
    value = units.value(key, stored).tolist() if units.of(key) else stored
    return units.name(key) + joint + number(value, 6) + units.suffix(key)


def number(value: Printable, digits: int = 4) -> str:
    if isinstance(value, list):
        return f"[{', '.join(number(entry, digits) for entry in value)}]"
    if isinstance(value, dict):
        value = complex(value["real"], value["imag"])
    if isinstance(value, complex):
        return f"{value.real:.{digits}g}{value.imag:+.{digits}g}i"
    return "not finite" if value is None else f"{value:.{digits}g}"
