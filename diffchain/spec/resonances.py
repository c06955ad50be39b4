"""The rules of a spec that has the table [resonances]."""

from collections.abc import Iterator

from diffchain.spec.keys import SpecError
from diffchain.spec.parameters import (
    changed_parameters,
    feed_with,
    is_junction,
    own_parameters,
    shape_of,
)
from diffchain.spec.tables import DesignTable, ResonancesTable, Tables
from diffchain.spec.units import unit_of


def check_resonances(tables: Tables) -> None:
    """Raise `SpecError` for the first fault. The other rules have passed."""
    for fault in _faults(tables):
        raise SpecError(fault)


def is_for_cavity(tables: Tables) -> bool:
    return tables.design is not None and tables.design.goal.device == "cavity"


def limits_nm(table: ResonancesTable) -> tuple[float, float]:
    """The ends of the band, or of the disc's diameter. A disc in λ is a disc in 1/λ too."""
    if table.wavelength is not None:
        return table.wavelength
    unit = unit_of(table.centre)
    centre, radius = unit.from_nm(table.centre), unit.from_nm(table.radius)
    shortest, longest = sorted(unit.to_nm(centre + side * radius) for side in (-1, 1))
    return shortest, longest


def _faults(tables: Tables) -> Iterator[str]:
    if (table := tables.resonances) is None:
        if tables.design is not None and is_for_cavity(tables):
            yield f'"{tables.design.goal.name}" needs the table [resonances] to start from.'
        return
    if not (shape := shape_of(tables)).analytic:
        yield (
            f"[resonances] needs a particle that is known at complex frequencies, which shape = "
            f'"{shape.name}" is not. Use a particle of a material, or a T-matrix file.'
        )
    if is_junction(tables):
        yield "[resonances] does not apply to a junction. Remove it, or [middle] and [right]."
    for key, value in tables.particle.given().items():
        if isinstance(value, complex) and (value.imag < 0 or ("index" in key and value.real < 0)):
            yield f"`particle.{key}` has gain, but [resonances] seeks only modes that decay."
    yield from _region(table)
    yield from _geometry(tables, table)
    if tables.design is not None and is_for_cavity(tables):
        yield from _design(tables, table, tables.design)


def _region(table: ResonancesTable) -> Iterator[str]:
    disc = [value is not None for value in (table.centre, table.radius)]
    if any(disc) == (table.wavelength is not None) or any(disc) != all(disc):
        yield (
            "[resonances] needs either a range of `wavelength`, `frequency` or `energy`, or the "
            "`centre` and `radius` of a disc."
        )
    if all(disc):
        unit = unit_of(table.centre)
        if unit.reciprocal != unit_of(table.radius).reciprocal:
            yield "`resonances.centre` and `resonances.radius` must both be lengths, or neither."
        if unit.from_nm(table.radius) >= unit.from_nm(table.centre):
            yield "`resonances.radius` must be less than `resonances.centre`."
        if "min_quality" in table.model_fields_set:
            yield "`resonances.min_quality` is for a range. A disc's radius sets its lowest Q."
    if table.min_quality < 1:
        yield "`resonances.min_quality` must be at least 1."


def _geometry(tables: Tables, table: ResonancesTable) -> Iterator[str]:
    if (table.sites is None) == (table.beta_d is None):
        yield (
            "give either `resonances.sites`, for a finite chain, or `resonances.beta_d`, for an "
            "infinite one."
        )
    if tables.end is None:
        if table.ends == "both":
            yield '`resonances.ends` = "both" needs the table [end].'
    elif table.sites is None:
        yield "an infinite chain has no end. Remove `resonances.beta_d` or the table [end]."
    elif table.sites < (
        least := tables.end.sites + (tables.end.sites if table.ends == "both" else 1)
    ):
        yield (
            f"`resonances.sites` must be at least {least}, since `end.sites` is {tables.end.sites} "
            f'and `resonances.ends` is "{table.ends}".'
        )


def _ends_meet(tables: Tables, table: ResonancesTable) -> bool:
    return tables.end is not None and table.ends == "both" and table.sites == 2 * tables.end.sites


def _design(tables: Tables, table: ResonancesTable, design: DesignTable) -> Iterator[str]:
    if table.sites is None:
        yield f'"{design.goal.name}" needs a finite chain: give `resonances.sites`, not `beta_d`.'
    if tables.errors is not None and tables.errors.use == "design":
        yield f'`errors.use` = "design" does not apply to "{design.goal.name}". Remove the line.'
    idle = {"wavelength", *filter(feed_with, changed_parameters(tables))}
    if _ends_meet(tables, table):  # No particle is then the chain's own.
        keys = [name[4:] for name in own_parameters(tables) if name.startswith("end_")]
        idle |= {"period" if key == "gap" else key for key in keys} | {f"cell_{k}" for k in keys}
    sigma = tables.errors.sigma if tables.errors else {}
    for place, names in (("design.vary", design.vary), ("errors.sigma", sigma)):
        for name in sorted(idle.intersection(names)):
            yield f"`{place}.{name}` has no effect on this chain's resonances."
