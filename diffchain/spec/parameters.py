"""The numbers of a spec that a design can vary, under the flat names that `vary` uses."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Inexact

from diffchain.coupling.geometry import heights
from diffchain.spec.keys import (
    EMITTER_MOMENT,
    EMITTER_PLACE,
    FEEDS,
    SUBSTRATE_GAP,
    SUBSTRATE_INDEX,
    Values,
)
from diffchain.spec.shapes import SHAPES, Shape
from diffchain.spec.tables import AUTO, ORDER_KEYS, SIZES, DesignTable, Tables
from diffchain.spec.units import BandMiddle, Units, unit_of
from diffchain.spec.values import Value

# The tables whose particles may differ from the chain's. Their parameters begin with these names.
PARTS = ("cell", "end", "right", "middle")
POSITIONS = "positions"
BROADSIDE = 90.0
SOURCE_WEIGHTS = ("source_electric", "source_magnetic")


def shape_of(tables: Tables) -> type[Shape]:
    """The particle's shape: the one named, or else the one whose keys are given."""
    if tables.particle.shape:
        return SHAPES[tables.particle.shape]
    given = particle_keys(tables).keys()
    return max(SHAPES.values(), key=lambda shape: len(given & set(shape.own_keys())))


def bare_shape(tables: Tables) -> Shape:
    """The particle's shape as [particle] describes it, before any file is read."""
    return shape_of(tables).of(tables.particle.given())


def particle_keys(tables: Tables) -> dict[str, Value]:
    """The keys of [particle]. The largest size of [cell] stands in for one that is left out."""
    cell = tables.cell.given() if tables.cell else {}
    return {k: float(np.max(v)) for k, v in cell.items() if k in SIZES} | tables.particle.given()


def is_junction(tables: Tables) -> bool:
    return tables.right is not None or tables.middle is not None


def is_length(tables: Tables, name: str) -> bool:
    part, _, key = name.partition("_")
    key = key if part in PARTS else name
    if (
        key in ("gap", "min_gap", "least_gap", SUBSTRATE_GAP, POSITIONS, *EMITTER_PLACE)
        or part == "beam"
    ):
        return tables.chain.period is not None
    return key in ("wavelength", "period", *SIZES)


def label(tables: Tables, name: str) -> str:
    """The parameter's name in results, which carries its unit."""
    return f"{name}_nm" if is_length(tables, name) else name


def units_of(tables: Tables, table: str = "band") -> Units:
    """Lengths as the period is given, and the spectrum as in `table` or else in [chain]."""
    wavelength = getattr(getattr(tables, table, None), "wavelength", None)
    return Units(unit_of(tables.chain.period), unit_of(wavelength or tables.chain.wavelength))


def band_points(tables: Tables, points: int | None = None) -> dict[str, np.ndarray]:
    """The band's wavelengths or kd by name, evenly spaced in the unit that it is given in."""
    if (band := tables.band) is None:
        return {}
    name = "kd" if band.wavelength is None else "wavelength"
    return {name: unit_of(band.wavelength).grid(getattr(band, name), points or band.points)}


def feed_of(tables: Tables) -> str:
    """The table of what feeds the chain in a `response`."""
    return "beam" if tables.beam else "emitter" if tables.emitter else "source"


def geometry_of(tables: Tables) -> str:
    """The chain of a `response`. A beam needs an end, and an emitter's guided shares need none."""
    given = tables.response.model_fields_set
    if "geometry" in given or feed_of(tables) == "source":
        return tables.response.geometry
    if tables.beam:
        return "semi_infinite"
    return "finite" if tables.end or tables.substrate or "sites" in given else "infinite"


def feed_with(name: str) -> str | None:
    """The one of the `FEEDS` that a parameter belongs to, if any."""
    return part if (part := name.partition("_")[0]) in FEEDS else None


def has_spectrum(tables: Tables) -> bool:
    """Whether `response` computes cross sections along a band."""
    local = tables.source.given().keys() - {"plane_wave_degrees"}
    lit = not local and feed_of(tables) == "source"
    return tables.band is not None and lit and tables.response.geometry != "semi_infinite"


def has_single_response(tables: Tables) -> bool:
    """Whether `response` computes the dipoles at the wavelength of [chain]."""
    illuminated = tables.source.plane_wave_degrees is not None
    endless = illuminated and tables.response.geometry == "infinite"
    return feed_of(tables) == "source" and not (
        has_spectrum(tables) and (endless or isinstance(tables.chain.wavelength, BandMiddle))
    )


def chain_parameters(tables: Tables) -> Values:
    """The numbers of [chain], [particle] and [substrate]."""
    values = tables.chain.given() | particle_keys(tables)
    if (substrate := tables.substrate) is not None:
        values[SUBSTRATE_GAP] = substrate.gap
        if substrate.refractive_index is not None:
            values[SUBSTRATE_INDEX] = substrate.refractive_index
    values |= {k: v for k, v in shape_of(tables).defaults(values).items() if k not in values}
    return {
        name: value
        for name, value in values.items()
        if name not in (*ORDER_KEYS, "m") and not isinstance(value, str)
    }


def chain_only(values: Values) -> Values:
    """The values without those of an end or a junction."""
    return {k: v for k, v in values.items() if not k.startswith(("end_", "middle_", "right_"))}


def chain_site(shape: type[Shape], values: Values) -> Values:
    """The keys in which a site can differ from the chain's, as the chain's own sites have them."""
    if "cell_positions" not in values:
        return shape.plain_site(values)
    return {key: values[f"cell_{key}"] for key in (*shape.site_readers(), POSITIONS)}


def followed(shape: type[Shape], values: Values, own: Collection[str]) -> Values:
    """The values, with each parameter of the `PARTS` that is not its `own` made plain.

    A plain cell has the one particle, and a plain end or right chain is as the chain. A plain
    middle goes on from the right chain backwards, and its sizes taper linearly to the left's.
    """
    values, has_cell = dict(values), "cell_positions" in values

    def follow(part: str, plain: Values) -> None:
        values.update({name: v for key, v in plain.items() if (name := f"{part}_{key}") not in own})

    def repeated(site: Values, count: int) -> Values:
        each = {key: value[None] if np.ndim(value) else value for key, value in site.items()}
        return {key: each[key] * np.ones((count, *np.shape(site[key]))) for key in site}

    if has_cell:
        follow("cell", repeated(shape.plain_site(values), len(values["cell_positions"])))
    site = chain_site(shape, values)
    if "end_gap" in values:
        follow("end", repeated(site | {"gap": values.get("period", 1)}, len(values["end_gap"])))
    if "middle_gap" in values:
        follow("right", site | {"period": values["period"]})
        steps = np.arange(1, gaps := len(values["middle_gap"]))
        sides = {key: (site[key], values[f"right_{key}"]) for key in shape.site_readers()}
        spacing = values["right_period"] * np.ones(gaps)
        if has_cell:
            z = heights(values["right_positions"])
            which = np.arange(1 - gaps, 1) % len(z)
            sides = {
                key: (left[which[:-1]], right[which[:-1]]) for key, (left, right) in sides.items()
            }
            spacing = spacing * (which == 0) + z[which] - z[which - 1]
        taper = {
            key: left + steps * ((right - left) / gaps) for key, (left, right) in sides.items()
        }
        follow("middle", taper | {"gap": spacing})
    return values


def plain_parts(tables: Tables) -> Values:
    """The parameters of the chain, and of its end or junction if the spec set none of those."""
    values = chain_parameters(tables)
    if tables.cell is not None:
        values["cell_positions"] = np.array(tables.cell.positions, float)
    if tables.end is not None:
        values["end_gap"] = np.ones(tables.end.sites)
    if is_junction(tables):
        values["middle_gap"] = np.ones(1 + (tables.middle.sites if tables.middle else 0))
    return followed(shape_of(tables), values, ())


def given_parts(tables: Tables) -> Values:
    """The parameters that the tables of the `PARTS` set, as they are written."""
    parts = {part: table.given() for part in PARTS if (table := getattr(tables, part))}
    return {f"{p}_{k}": v for p, given in parts.items() for k, v in given.items() if k != "sites"}


def spread(name: str, value: Value, shape: tuple[int, ...]) -> np.ndarray:
    """A key's value in its parameter's shape. A size can serve a site, and positions all sites."""
    given = np.array(value, float)
    known = slice(-given.ndim, None) if name.endswith(POSITIONS) else slice(given.ndim)
    if given.shape != shape[known]:
        raise ValueError(f"{given.shape} does not fit {shape}.")
    if not name.endswith(POSITIONS):
        given = given.reshape(given.shape + (1,) * (len(shape) - given.ndim))
    return np.broadcast_to(given, shape)


def movable(name: str, values: Values) -> Bool[np.ndarray, "..."]:
    """Which entries of a parameter a range applies to: of positions, z beyond a cell's first."""
    free = np.ones(values[name].shape, bool)
    if name.endswith(POSITIONS):
        form = values["cell_positions"].shape
        later = np.arange(form[0]) > 0
        free &= np.outer(later, [False, False, True]) if form[1:] else later
    return free


def extremes(name: str, limits: Value, values: Values) -> list[Inexact[np.ndarray, "..."]]:
    """The lowest and the highest value of each entry of a parameter that has this range."""
    free, start = movable(name, values), values[name]
    # A real limit of a complex source must stay real, since it then holds for both parts.
    return [
        np.where(free, limit, start) if not free.all() else np.full(free.shape, limit)
        for limit in limits
    ]


def parameters(tables: Tables) -> dict[str, np.ndarray]:
    """Every parameter at its start. Lengths are in nm."""
    values, given = plain_parts(tables), given_parts(tables)
    values |= {name: spread(name, v, np.shape(values[name])) for name, v in given.items()}
    values = followed(shape_of(tables), values, given)
    electric, magnetic = tables.source.electric, tables.source.magnetic
    if electric is None:
        electric = 1 if magnetic is None else 0
    weights = np.broadcast_arrays(np.asarray(electric, complex), np.asarray(magnetic or 0, complex))
    values |= dict(zip(SOURCE_WEIGHTS, weights, strict=True))
    if tables.beam is not None:
        # A focus on the axis is quicker to solve for, so it has no offset unless one is wanted.
        aside = {"offset": 0.0} if "beam_offset" in changed_parameters(tables) else {}
        values |= {f"beam_{key}": value for key, value in (aside | tables.beam.given()).items()}
    if tables.emitter is not None:
        values |= dict(zip(EMITTER_PLACE, tables.emitter.position, strict=True))
        values[EMITTER_MOMENT] = np.array(tables.emitter.moment, complex)
    return {name: np.array(value) for name, value in values.items()}


def changed_parameters(tables: Tables) -> set[str]:
    """The parameters that the spec varies or perturbs."""
    varied = tables.design.vary if tables.design else ()
    return {*varied, *(tables.errors.sigma if tables.errors else ())}


def own_parameters(tables: Tables) -> set[str]:
    """The parameters of the `PARTS` that the spec sets, varies or perturbs."""
    names = {*given_parts(tables), *changed_parameters(tables)}
    return {name for name in names if name.partition("_")[0] in PARTS}


def method_name(tables: Tables, design: DesignTable) -> str | None:
    """The design's optimizer, or None to let `optimize` take Gauss-Newton steps where it can."""
    if design.optimizer != AUTO:
        return design.optimizer
    # The worst of several cases has kinks, along which L-BFGS crawls.
    several = tables.band or (tables.errors and tables.errors.use == "design")
    return None if several and design.minimize else "lbfgs"
