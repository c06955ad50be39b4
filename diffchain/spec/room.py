"""The room between a spec's particles: the rule that none overlap, and a design's least gap."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffchain._base.digits import apart
from diffchain.coupling.cutoff import LEAST_GAP, MOST_OVERLAP, least_distance
from diffchain.particles.storage import LEAST_CUT_ORDER
from diffchain.spec.keys import SUBSTRATE_GAP, SpecError, Values, need
from diffchain.spec.layout import Row, along_z, chain_row, junction_row, periodic_row, unfolded
from diffchain.spec.parameters import (
    PARTS,
    POSITIONS,
    chain_site,
    extremes,
    followed,
    own_parameters,
    parameters,
    units_of,
)
from diffchain.spec.shapes import Shape
from diffchain.spec.substrate import axis_height, level
from diffchain.spec.tables import Tables

Lengths = Float[np.ndarray | Array, " pairs"]
# The key that holds each row's sites apart.
_SPACING = {"chain": "period", "right": "period", "end": "gap", "middle": "gap"}


class Pairs(NamedTuple):
    """Neighbours in a row: how far apart they are along z and in all, and what room they need.

    Attributes:
        needed: The distance at which their surfaces meet.
        least: The distance that their multipoles need.
        spheres: The distance at which the spheres around two bodies meet.
    """

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    along: Lengths
    distance: Lengths
    needed: Lengths
    least: Lengths
    spheres: Lengths


class Room(eqx.Module):
    """The room between neighbours, as a function of a design's variables.

    Attributes:
        min_gap: The least distance between two surfaces.
        facing: The number of sites of a chain with two ends, and 0 for any other.
    """

    shape: Shape
    start: Values
    min_gap: Float[np.ndarray, ""]
    own: tuple[str, ...] = eqx.field(static=True)
    facing: int = eqx.field(static=True)

    @classmethod
    def of(cls, tables: Tables, shape: Shape) -> "Room":
        table, least = tables.resonances, (tables.design and tables.design.min_gap) or 0
        facing = (table.sites or 0) if table and table.ends == "both" and tables.end else 0
        own = tuple(sorted(own_parameters(tables)))
        return cls(shape, parameters(tables), np.array(float(least)), own, facing)

    def __call__(self, variables: Values) -> Float[Array, " limits"]:
        """What must stay `min_gap` or more: each gap, and that plus any other margin."""
        pairs = self.pairs(variables, variables).values()
        gaps = [each.distance - each.needed for each in pairs]
        gaps += [each.distance - each.least + self.min_gap for each in pairs] * self.shape.meshed
        in_space = np.ndim(self.start.get("cell_positions", 0)) == 2
        return jnp.concatenate(gaps + [each.along + self.min_gap for each in pairs] * in_space)

    def least_gap(self, variables: Values) -> float:
        pairs = self.pairs(variables, variables).values()
        return min(float(np.min(each.distance - each.needed)) for each in pairs)

    def spheres_overlap(self) -> bool:
        """Whether the coupling between some neighbours is cut off, at the start."""
        return any((each.distance < each.spheres).any() for each in self.pairs({}, {}).values())

    def pairs(self, lowest: Values, highest: Values) -> dict[str, Pairs]:
        """By table, the neighbours at their closest while the values stay within these."""
        near, far = (dict(self._rows(each)) for each in (lowest, highest))
        cuts_off = SUBSTRATE_GAP not in self.start
        return {table: _pairs(self.shape, near[table], far[table], cuts_off) for table in near}

    def _rows(self, variables: Values) -> Iterator[tuple[str, Row]]:
        kind = type(self.shape)
        values = followed(kind, self.start | variables, self.own)
        yield "chain", periodic_row(kind, values, 2)
        if "middle_gap" in values:
            yield "right", periodic_row(kind, values, 2, "right_")
            yield "middle", junction_row(kind, values, 1, 1)
        if self.facing and self.facing >= 2 * len(values["end_gap"]):
            sites = min(self.facing, 2 * len(values["end_gap"]) + 1)
            yield "end", chain_row(kind, unfolded(values), sites, mirrored=True)
        elif "end_gap" in values:
            yield "end", chain_row(kind, values, len(values["end_gap"]) + 1)


def _pairs(shape: Shape, near: Row, far: Row, cuts_off: bool) -> Pairs:
    """The neighbours in a row: on the axis the next one, in space all of a site and the next."""
    site, in_space = near.site, near.offsets.ndim == 2
    first, second = np.triu_indices(len(site), 1)
    kept = site[second] - site[first] <= 1 if in_space else second == first + 1
    first, second = first[kept], second[kept]
    step = near.offsets[second] - far.offsets[first]
    gaps = near.gaps[np.minimum(site[first], len(near.gaps) - 1)] * (site[second] - site[first])
    distance = along = along_z(step, in_space) + gaps
    if in_space:
        distance = (step[:, 0] ** 2 + step[:, 1] ** 2 + along**2) ** 0.5
    halves = shape.half_extents(far.values, in_space) * np.ones(len(site))
    least = spheres = needed = halves[first] + halves[second]
    if (radii := shape.radii(far.values)) is not None:
        least = spheres = radii[first] + radii[second]
        if cuts_off and (shape.lmax or 1) >= LEAST_CUT_ORDER and not in_space:
            least = least_distance((radii[first], radii[second]), needed)
    return Pairs(first, second, along, distance, needed, least, spheres)


@np.errstate(over="ignore", invalid="ignore")
def check_room(tables: Tables, shape: Shape) -> None:
    """Raise `SpecError` if particles overlap or a core outgrows its shell, now or in a range."""
    room, design = Room.of(tables, shape), tables.design
    least = design.min_gap if design else None
    need(
        least is None or shape.sizes or not shape.data or shape.half_extents({}, False),
        "`design.min_gap` needs the particle's size, which its file does not give.",
    )
    _check(tables, room, {}, {}, "", least or 0)
    if tables.dispersion.period is not None:
        closest = {"period": tables.dispersion.period[0]}
        alone = tables.model_copy(update=dict.fromkeys(("end", "right", "middle")))
        _check(tables, Room.of(alone, shape), closest, closest, " within `dispersion.period`")
    if design is not None:
        ranges = {name: extremes(name, each, room.start) for name, each in design.vary.items()}
        lowest, highest = ({name: both[i] for name, both in ranges.items()} for i in (0, 1))
        where = " within the ranges of `design.vary`"
        _check(tables, room, lowest, highest, where, 0 if least is None else None)


def _check_surface(tables: Tables, room: Room, low: Values, high: Values, where: str) -> None:
    """Refuse a particle that can reach into the substrate, with these `followed` extremes."""
    shape, in_space = room.shape, np.ndim(low.get("cell_positions", 0)) == 2
    length = units_of(tables).length.format if "period" in low else "{:g} periods".format
    own = chain_site(type(shape), high)
    # The axis rises with the chain's own particles, and those of other parts do not move it.
    parts = {"particle": (own, high | {SUBSTRATE_GAP: low[SUBSTRATE_GAP]})}
    for part in sorted({name.partition("_")[0] for name in room.own} - {"cell"}):
        if any(f"{part}_{key}" in room.own for key in own):
            names = {key: f"{part}_{key}" for key in own}
            parts[part] = {key: high[name] for key, name in names.items() if name in high}, low
    for table, (sites, values) in parts.items():
        x, height = level(sites, in_space and POSITIONS in sites), float(axis_height(shape, values))
        reach = float(np.max(shape.reach_down(sites) - x))
        around = float(np.max(shape.half_extents(sites, True) - x))
        needed = reach if shape.solved_with_substrate else max(reach, around)
        if needed <= height * (1 + 1e-14):
            continue
        what = f"a particle of [{table}]"
        if reach <= height * (1 + 1e-14):
            what = f"the sphere around {what}, outside which its multipoles hold,"
        standing = shape.meshed and not shape.solved_with_substrate
        raise SpecError(
            f"{what} {'can cut' if where else 'cuts'} the substrate{where}: it reaches "
            f"{length(needed)} below the axis, on which all centres lie, and the surface is "
            f"{length(height)} below the axis. Raise `substrate.gap` by "
            f"{length(needed - height)} or more{', or narrow the ranges' * bool(where)}."
            + ' Only shape = "cylinder" with axis = "x" can stand on the surface.'
            * standing
        )


def _limits(tables: Tables, shape: Shape) -> str:
    if tables.substrate is not None:
        return "On a substrate the spheres around them may not overlap."
    if (shape.lmax or 1) < LEAST_CUT_ORDER:
        return f"The spheres around them may overlap only from lmax = {LEAST_CUT_ORDER} on."
    return (
        "Where the spheres around them overlap, the larger diameter may be at most "
        f"{MOST_OVERLAP:g} times that distance, and the gap must be at least {LEAST_GAP:g} of the "
        "larger radius."
    )


def _check(
    tables: Tables,
    room: Room,
    lowest: Values,
    highest: Values,
    where: str,
    least: float | None = 0,
) -> None:
    """Refuse surfaces that can come closer than `least`. With None, the optimizer sees to that."""
    shape = room.shape
    low, high = (followed(type(shape), room.start | each, room.own) for each in (lowest, highest))
    for table, prefix in ({"particle": ""} | {part: f"{part}_" for part in PARTS}).items():
        for inner, outer in shape.nested:
            need(
                prefix + inner not in high or np.all(high[prefix + inner] <= low[prefix + outer]),
                f"`{table}.{inner}` exceeds `{table}.{outer}`{where}.",
            )
    if tables.substrate is not None:
        _check_surface(tables, room, low, high, where)
    if least is None:
        return
    length = units_of(tables).length.format if "period" in low else "{:g} periods".format
    advice = " Narrow the ranges, or set `design.min_gap`." * ("design" in where)
    for table, pairs in room.pairs(lowest, highest).items():
        keys = f"`{table}.{_SPACING[table]}`" + " and the `positions`" * (tables.cell is not None)
        for first, second, along, distance, needed, limit, _ in zip(*pairs, strict=True):
            who = f"particles {first} and {second} of [{table}]"
            if table in ("chain", "right") and tables.cell is None:
                who = "the particles" if table == "chain" else "the right chain's particles"
            need(
                along >= 0 and distance > 0,
                f"{who} {'can be' if where else 'are'} out of order{where}. "
                f"A cell's `positions` must rise along z, and span less than the step to the next "
                f"cell. Check {keys}.{advice}",
            )
            if distance < needed * (1 - 1e-15):
                raise SpecError(
                    f"{who} {'can ' * bool(where)}overlap{where}: by {keys} their centres are "
                    f"{length(distance)} apart, less than {shape.needed_room}, {length(needed)}."
                    + advice
                )
            if distance < limit * (1 - 1e-15):
                raise SpecError(
                    f"{who} {'can be' if where else 'are'} too close for multipoles{where}: by "
                    f"{keys} their centres are {length(distance)} apart, and they need "
                    f"{length(limit)}. {_limits(tables, shape)}{advice}"
                )
            if distance - needed < least - 1e-12 * distance:
                scale = units_of(tables).length.from_nm(1)
                found, wanted = apart(scale * (distance - needed), scale * least)
                raise SpecError(
                    f"the surfaces of {who} are {found} apart at the start, and `design.min_gap` "
                    f"is {wanted} {length(1).split()[1]}. Start from a design that keeps it."
                )
