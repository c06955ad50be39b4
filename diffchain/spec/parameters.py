"""The numbers of a spec that a design can vary, under the flat names that `vary` uses."""

from collections.abc import Collection
from typing import Any

import numpy as np

from diffchain.spec.keys import Values
from diffchain.spec.shapes import SHAPES, Shape
from diffchain.spec.tables import AUTO, ORDER_KEYS, SIZES, DesignTable, Tables
from diffchain.spec.units import BandMiddle, Units, unit_of

# The tables whose particles may differ from the chain's. Their parameters begin with these names.
PARTS = ("end", "right", "middle")
BROADSIDE = 90.0
SOURCE_WEIGHTS = ("source_electric", "source_magnetic")


def shape_of(tables: Tables) -> type[Shape]:
    """The particle's shape: the one named, or else the one whose keys are given."""
    if tables.particle.shape:
        return SHAPES[tables.particle.shape]
    given = tables.particle.given().keys()
    return max(SHAPES.values(), key=lambda shape: len(given & set(shape.own_keys())))


def is_junction(tables: Tables) -> bool:
    return tables.right is not None or tables.middle is not None


def is_length(tables: Tables, name: str) -> bool:
    part, _, key = name.partition("_")
    key = key if part in PARTS else name
    return (
        tables.chain.period is not None if key == "gap" else key in ("wavelength", "period", *SIZES)
    )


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


def has_spectrum(tables: Tables) -> bool:
    """Whether `response` computes cross sections along a band."""
    local = tables.source.given().keys() - {"plane_wave_degrees"}
    return tables.band is not None and not local and tables.response.geometry != "semi_infinite"


def has_single_response(tables: Tables) -> bool:
    """Whether `response` computes the dipoles at the wavelength of [chain]."""
    illuminated = tables.source.plane_wave_degrees is not None
    endless = illuminated and tables.response.geometry == "infinite"
    return not (
        has_spectrum(tables) and (endless or isinstance(tables.chain.wavelength, BandMiddle))
    )


def chain_parameters(tables: Tables) -> dict[str, Any]:
    """The numbers that describe the periodic chain."""
    values = tables.chain.given() | tables.particle.given()
    values |= {k: v for k, v in shape_of(tables).defaults(values).items() if k not in values}
    return {
        name: value
        for name, value in values.items()
        if name not in (*ORDER_KEYS, "m") and not isinstance(value, str)
    }


def followed(shape: type[Shape], values: Values, own: Collection[str]) -> Values:
    """The values, with each parameter of an end or a junction that is not its `own` made plain.

    A plain end or right chain is as the chain, and a plain middle is a linear taper between both.
    """
    values, site = dict(values), shape.plain_site(values)

    def follow(part: str, plain: Values) -> None:
        values.update({name: v for key, v in plain.items() if (name := f"{part}_{key}") not in own})

    if "end_gap" in values:
        ones = np.ones(len(values["end_gap"]))
        follow("end", {k: v * ones for k, v in (site | {"gap": values.get("period", 1)}).items()})
    if "middle_gap" in values:
        follow("right", site | {"period": values["period"]})
        steps = np.arange(1, gaps := len(values["middle_gap"]))
        follow(
            "middle", {k: v + steps * ((values[f"right_{k}"] - v) / gaps) for k, v in site.items()}
        )
        follow("middle", {"gap": values["right_period"] * np.ones(gaps)})
    return values


def plain_parts(tables: Tables) -> Values:
    """The parameters of the chain, and of its end or junction if the spec set none of those."""
    values = chain_parameters(tables)
    if tables.end is not None:
        values["end_gap"] = np.ones(tables.end.sites)
    if is_junction(tables):
        values["middle_gap"] = np.ones(1 + (tables.middle.sites if tables.middle else 0))
    return followed(shape_of(tables), values, ())


def given_parts(tables: Tables) -> Values:
    """The parameters that [end], [right] and [middle] set, as they are written."""
    parts = {part: table.given() for part in PARTS if (table := getattr(tables, part))}
    return {f"{p}_{k}": v for p, given in parts.items() for k, v in given.items() if k != "sites"}


def parameters(tables: Tables) -> dict[str, np.ndarray]:
    """Every parameter at its start. Lengths are in nm."""
    values, given = plain_parts(tables), given_parts(tables)
    values |= {name: np.broadcast_to(v, np.shape(values[name])) for name, v in given.items()}
    values = followed(shape_of(tables), values, given)
    electric, magnetic = tables.source.electric, tables.source.magnetic
    if electric is None:
        electric = 1 if magnetic is None else 0
    weights = np.broadcast_arrays(np.asarray(electric, complex), np.asarray(magnetic or 0, complex))
    values |= dict(zip(SOURCE_WEIGHTS, weights, strict=True))
    return {name: np.array(value) for name, value in values.items()}


def own_parameters(tables: Tables) -> set[str]:
    """Those of an end or a junction that the spec sets, varies or perturbs."""
    names = {*given_parts(tables), *(tables.design.vary if tables.design else ())}
    names |= set(tables.errors.sigma if tables.errors else ())
    return {name for name in names if name.partition("_")[0] in PARTS}


def method_name(tables: Tables, design: DesignTable) -> str | None:
    """The design's optimizer, or None to let `optimize` take Gauss-Newton steps where it can."""
    if design.optimizer != AUTO:
        return design.optimizer
    # The worst of several cases has kinks, along which L-BFGS crawls.
    several = tables.band or (tables.errors and tables.errors.use == "design")
    return None if several and design.minimize else "lbfgs"
