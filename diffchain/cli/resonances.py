"""The summaries of a search for resonances and of a design for Q, in words."""

import math
from collections.abc import Iterator

from diffchain._base.aliases import JsonObject
from diffchain.jobs.waves import other_waves, waves_name
from diffchain.spec.units import Unit, Units

_MOST_ROWS = 40


def counted(summary: JsonObject, sites: int) -> str:
    """A number of sites in words, such as "20 particles" or "10 cells of 2 particles"."""
    count = summary.get("particles_per_site", 1)
    noun = ("particle" if count == 1 else "cell") + "s" * (sites > 1)
    return f"{sites:,} {noun}" + f" of {count} particles" * (count > 1)


def listing(summary: JsonObject) -> Iterator[str]:
    rows, searched = summary["resonances"], summary["search"]
    unit = Units.of_summary(summary).spectral
    chain = f"the infinite chain at beta_d = {searched['beta_d'] or 0:g}"
    if searched["sites"]:
        chain = f"a chain of {counted(summary, searched['sites'])}"
    region = f"in the disc {unit.span(searched['wavelength_nm'])}"
    if searched["min_quality"]:
        region = (
            f"{unit.span(searched['wavelength_nm'])} with Q of {searched['min_quality']:g} or more"
        )
    waves = waves_name(searched)
    count = f"{len(rows) or 'no'} resonance{'s' * (len(rows) != 1)}"
    yield f"Found {count}{waves} on {chain}, {region}."
    yield from _table(rows, unit, summary["truncation"])
    if any(row["quality"] is None for row in rows):
        yield "An infinite Q is that of a mode whose decay is below the solver's rounding."
    if "bands" in summary:
        yield from _bands(summary["bands"], searched["lmax"], unit)
    if waves:
        yield other_waves(searched, "ring there too").lstrip()
    if lines := searched["light_lines_nm"]:
        yield (
            f"A light line lies at {' and at '.join(map(unit.format, lines))}. Resonances within "
            f"their own linewidth of one, or within {searched['light_line_gap']:.2%}, may be "
            "missing."
        )
    if summary["status"] == "failed":
        yield f"The search FAILED in part. {summary['message']}"
    yield from _fits(summary)


def _bands(bands: JsonObject, lmax: int, unit: Unit) -> Iterator[str]:
    (first, last), points = bands["beta_d"], bands["points"]
    yield f"Followed at lmax = {lmax}, on {points} points from beta_d = {first:g} to {last:g}:"
    for row, end in enumerate(bands["ends"][:_MOST_ROWS], 1):
        line = f"  row {row}"
        if end["points"]:
            quality = "an infinite Q" if end["quality"] is None else f"Q = {end['quality']:.4g}"
            place = unit.format(end["wavelength_nm"])
            line += f" reaches {place} and {quality} at beta_d = {end['beta_d']:.6g}."
        if missing := points - end["points"]:
            subject = " It" * bool(end["points"])
            line += f"{subject} is lost, or its Q is not resolved, at {missing} of the points."
        yield line


def _table(rows: list[JsonObject], unit: Unit, compared: JsonObject | None) -> Iterator[str]:
    def cells(row: JsonObject | None) -> str:
        if row is None:
            return f"{'-':>19}{'-':>12}"
        return f"{unit.from_nm(row['wavelength_nm']):>19.9g}{_quality(row):>12}"

    if not rows:
        return
    other = f"{'at lmax = ' + str(compared['other_lmax']):>19}{'Q':>12}" if compared else ""
    yield f"row{f'{unit.quantity} ({unit.name})':>19}{'Q':>12}{other}"
    ranked = sorted(range(len(rows)), key=lambda i: -(rows[i]["quality"] or math.inf))
    for i in sorted(ranked[:_MOST_ROWS]):
        yield f"{i + 1:3d}{cells(rows[i])}{cells(rows[i]['other']) if compared else ''}"
    if ranked[_MOST_ROWS:]:
        yield f"These are the {_MOST_ROWS} of highest Q. All are in resonances.csv."


def _quality(row: JsonObject) -> str:
    """A resonance's Q as text, with only the digits that its error allows."""
    if row["quality"] is None:
        return "infinite"
    digits = min(6, max(1, int(-math.log10(row["quality_error"]))))
    return f"{row['quality']:.{digits}g}"


def followed(summary: JsonObject) -> Iterator[str]:
    found, unit = summary["resonance"], Units.of_summary(summary).spectral
    first, last = (unit.format(found[stage]["wavelength_nm"], 7) for stage in ("initial", "final"))
    which = f", one of {found['candidates']} in the range," if found["candidates"] > 1 else ""
    yield (
        f"The resonance{which} moved from {first} to {last}. Its shape overlaps the start's by "
        f"{found['overlap']:.3g}."
    )
    if best := found["converged"]:
        yield (
            f"At lmax = {best['lmax']} it has Q = {_quality(best)}, at "
            f"{unit.format(best['wavelength_nm'], 7)}. That is {'' if best['ok'] else 'NOT '}"
            f"converged: the change from lmax = {best['lower_lmax']} is {best['change']:.2g}."
        )
    elif summary["truncation"]:
        yield "Its Q at a converged lmax is not known: a higher order failed."
    yield from _fits(summary)


def _fits(summary: JsonObject) -> Iterator[str]:
    unit = Units.of_summary(summary).spectral
    for key, fit in summary["fits"].items():
        fitted = (
            f"The {key.replace('_', ' ')} was fitted with {fit['poles']} "
            f"pole{'s' * (fit['poles'] != 1)} {unit.span(fit['wavelength_nm'], 5)}."
        )
        if "loss_error" not in fit:
            yield (
                f"{fitted} It is off by about {fit['error']:.2g} of the T-matrix's largest entry. "
                "A resonance's error holds its move under a fit that leaves out every third row."
            )
            continue
        loss = "It has no loss."
        if fit["loss_error"]:
            loss = (
                f"Its imaginary part, and so a Q that absorption limits, is off by up to "
                f"{100 * fit['loss_error']:.3g}%."
            )
        yield (
            f"{fitted} The permittivity is off by up to {100 * fit['error']:.2g}%, and so a "
            f"resonance by up to about half of that. {loss}"
        )
