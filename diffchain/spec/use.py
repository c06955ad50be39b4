"""The tables and keys that a command ignores. One spec may serve several, so none is an error."""

from collections.abc import Iterator

import numpy as np

from diffchain.spec.keys import FEEDS
from diffchain.spec.parameters import (
    BROADSIDE,
    bare_shape,
    feed_of,
    feed_with,
    geometry_of,
    has_single_response,
    has_spectrum,
    own_parameters,
)
from diffchain.spec.resonances import is_for_cavity
from diffchain.spec.tables import DesignTable, Tables

# The commands that read each table besides [chain], [particle], [substrate] and [cell].
READERS = {
    "end": ("design", "response", "resonances"),
    "source": ("design", "response"),
    "beam": ("design", "response"),
    "emitter": ("design", "response"),
    "design": ("design",),
    "band": ("design", "junction", "response"),
    "right": ("design", "junction"),
    "middle": ("design", "junction"),
    "junction": ("design", "junction"),
    "target": ("design",),
    "errors": ("design", "junction"),
    "map": ("design",),
    "dispersion": ("dispersion",),
    "response": ("response",),
    "resonances": ("resonances",),
}


def ignored(tables: Tables, command: str) -> dict[str, str]:
    """Each table or key that is given and has no effect on `command`, with a sentence on why."""
    reasons = {
        f"[{name}]": f"it is for {' and '.join(f'`diffchain {each}`' for each in readers)}"
        for name, readers in READERS.items()
        if name in tables.model_fields_set and command not in readers
    }
    driven = command == "response"
    if driven:
        reasons |= dict(_in_a_response(tables))
    if command == "resonances" and tables.resonances and tables.resonances.follow:
        reasons["resonances.follow"] = "it is for `diffchain design`"
    table = tables.resonances
    counted = table and "points" in table.model_fields_set and len(table.phases) < 2
    if command == "resonances" and counted:
        reasons["resonances.points"] = "it is for a range of `resonances.beta_d`"
    if command == "design" and tables.design is not None and is_for_cavity(tables):
        del reasons["[resonances]"]
        reasons |= dict(_for_quality(tables, tables.design))
    elif command == "design" and tables.design is not None:
        driven = tables.design.goal.feed in ("source", "beam")
        reasons |= dict(_in_a_design(tables, tables.design))
    shaped = any(name.startswith("end_") for name in own_parameters(tables))
    if tables.end is not None and "[end]" not in reasons and not shaped:
        reasons["[end]"] = "none of its keys is set, varied or given an error"
    reasons |= dict(_in_the_chain(tables, command, driven))
    return {
        name: f"{name if name.startswith('[') else f'`{name}`'} was ignored: {reason}."
        for name, reason in reasons.items()
    }


def _in_the_chain(tables: Tables, command: str, driven: bool) -> Iterator[tuple[str, str]]:
    particle = tables.particle
    if particle.wavelength_unit and not (particle.material or particle.core_material):
        yield "particle.wavelength_unit", "it is the unit of a `material` table, and none is named"
    cell = tables.cell.given() if tables.cell else {}
    for key in sorted(cell.keys() & particle.given().keys()):
        yield f"particle.{key}", f"`cell.{key}` takes its place"
    tensor = bare_shape(tables).mixes
    tensor |= np.ndim(cell.get("positions", 0)) == 2
    if tensor and not driven and "polarization" in tables.chain.model_fields_set:
        yield "chain.polarization", "this chain couples all polarizations, so all are counted"


def _in_a_response(tables: Tables) -> Iterator[tuple[str, str]]:
    if (feed := feed_of(tables)) != "source":
        for name in sorted(tables.model_fields_set & set(FEEDS) - {feed}):
            yield f"[{name}]", f"the chain is fed by the [{feed}]"
        if "sites" in tables.response.model_fields_set and geometry_of(tables) != "finite":
            yield "response.sites", f"this chain has no far end, and the [{feed}] lights all of it"
        if feed == "emitter":
            for key in sorted(tables.chain.model_fields_set & {"polarization", "m"}):
                yield f"chain.{key}", "an emitter drives every polarization and order m"
        return
    degrees, single = tables.source.plane_wave_degrees, has_single_response(tables)
    if tables.band is not None and not has_spectrum(tables):
        yield "[band]", "a spectrum is that of a finite or infinite chain under a plane wave"
    counted = "sites" in tables.response.model_fields_set
    if counted and not single and tables.response.geometry == "infinite":
        yield "response.sites", "the spectrum is that of one period of the infinite chain"
    if single and degrees is None:
        return
    if tables.chain.polarization == "z" and degrees not in (None, BROADSIDE):
        yield "chain.polarization", 'the plane wave has E in the plane y = 0, as it has for "x"'
    if tables.chain.m is not None:
        yield "chain.m", "a plane wave drives every order m"


def _for_quality(tables: Tables, design: DesignTable) -> Iterator[tuple[str, str]]:
    reason = "it has no bearing on a resonance's Q"
    for name in sorted(tables.model_fields_set & {*FEEDS, "band", "map"}):
        yield f"[{name}]", reason
    for key in sorted(design.model_fields_set & {"statistic", "max_width", "max_loss"}):
        yield f"design.{key}", reason
    yield from _of_several_starts(tables, design)


def _of_several_starts(tables: Tables, design: DesignTable) -> Iterator[tuple[str, str]]:
    if design.starts == 1 and tables.errors is None and "seed" in design.model_fields_set:
        yield "design.seed", "with one start and no [errors], nothing is random"
    if design.starts == 1 and "finalists" in design.model_fields_set:
        yield "design.finalists", "with one start, none can be dropped"


def _in_a_design(tables: Tables, design: DesignTable) -> Iterator[tuple[str, str]]:
    goal, errors = design.goal, tables.errors
    for feed in (each for each in FEEDS if each != goal.feed):
        own = f"the [{goal.feed}]" if goal.feed else "a guided mode"
        fed = f'"{goal.name}" is fed by {own}, not by {"an" if feed == "emitter" else "a"} {feed}'
        if feed in tables.model_fields_set:
            yield f"[{feed}]", fed
        for name in errors.sigma if errors else ():
            if feed_with(name) == feed:
                yield f"errors.sigma.{name}", fed
    if goal.endless and goal.feed == "source" and tables.source.site is not None:
        yield "source.site", "all sites of an infinite chain are alike"
    one_case = tables.band is None and (errors is None or errors.use != "design")
    if one_case and "statistic" in design.model_fields_set:
        yield "design.statistic", 'without a [band] or `errors.use` = "design" there is one case'
    yield from _of_several_starts(tables, design)
