"""A device of standing cylinders as lithography draws it: the rules, the ports and the file.

The wafer is seen from above, from +x, so the layout's X is z and its Y is −y.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from diffchain._base.aliases import JsonObject
from diffchain.io import gds
from diffchain.spec import keys
from diffchain.spec.keys import SUBSTRATE_GAP, need
from diffchain.spec.parameters import PARTS, bare_shape, extremes, label, parameters, units_of
from diffchain.spec.placed import Placed
from diffchain.spec.shapes.shape import Lengths
from diffchain.spec.tables import Tables
from diffchain.spec.units import Unit
from diffchain.spec.values import keyword

FORMAT_VERSION = 1
# In place of a length, for a device that is finite.
WHOLE = "whole"
_MOST_CYLINDERS = 10**6

Result = TypeVar("Result")


@dataclass(frozen=True)
class Layout:
    """The layout that a run is asked for.

    Attributes:
        length: That of each chain without end, in nm, or 0 for a finite device.
        grid: The database unit, in nm.
    """

    tables: Tables
    length: float
    grid: float

    @classmethod
    def asked(cls, tables: Tables, length: str | None, grid: str | None) -> "Layout | None":
        """The layout that the flags ask for. It is refused unless any design could be drawn."""
        if length is None:
            need(grid is None, "--layout-grid is the grid of a layout. Add --layout LENGTH.")
            return None
        nm = 0.0 if keyword(length) == WHOLE else _of_flag("--layout", lambda: keys.size(length))
        step = 1.0 if grid is None else _of_flag("--layout-grid", lambda: keys.size(grid))
        layout = cls(tables, nm, step)
        _of_flag("--layout", layout._check)
        return layout

    def write(self, path: Path, summary: JsonObject) -> JsonObject:
        """Draw the device that this summary reports, and return the entries to add to it."""
        if summary["status"] == "failed":
            path.unlink(missing_ok=True)  # Of the run that this one has resumed.
            warning = "No layout was written, since the design failed."
            return {"layout": None, "warnings": [*summary["warnings"], warning]}
        start, reached = parameters(self.tables), summary.get("parameters", {})
        values = {name: reached.get(label(self.tables, name), start[name]) for name in start}
        listed = Placed.of(self.tables, values)
        placed, grid = listed.over(self.length), self.grid
        radii, heights = self._etched(placed)
        exact = placed.centres[:, [2, 1]] * [1, -1] / grid
        centres = np.rint(exact).astype(np.int64)
        sizes, which = np.unique(radii, return_inverse=True)
        circles = [gds.circle(size / grid) for size in sizes]
        half_width = math.ceil((abs(centres[:, 1]) + radii / grid).max())
        names = summary["junction"]["ports"] if "junction" in summary else []
        markers = [
            gds.Marker(_numbered(name, names), round(z / grid), way, half_width)
            for name, z, way in _ports(listed, placed, radii)
        ]
        gds.write_gds(path, grid, circles, which, centres, markers)

        vertices, gap = [len(each.vertices) for each in circles], _least_gap(centres * grid, radii)
        rounding = {
            "centre": np.linalg.norm(centres - exact, axis=1).max(),
            "radius": max(each.radius_error for each in circles),
            "outline": max(each.outline_error for each in circles),
        }
        entry = {
            "format_version": FORMAT_VERSION,
            "grid_nm": grid,
            "top_cell": gds.TOP_CELL,
            "layers": {"cylinders": gds.CYLINDER_LAYER, "ports": gds.PORT_LAYER},
            "cylinders": len(radii),
            "parts": [
                {
                    "name": run.name,
                    "sites": drawn.sites,
                    "length_nm": drawn.sites * run.period or None,
                }
                for run, drawn in zip(listed.runs, placed.runs, strict=True)
            ],
            "extent_nm": [(each + radii).max() - (each - radii).min() for each in grid * exact.T],
            "ports": [{"label": each.label, "z_nm": each.x * grid} for each in markers],
            "thickness_nm": heights[0],
            "host_index": values.get("host_index", 1.0),
            "substrate_gap_nm": values.get(SUBSTRATE_GAP),
            "smallest_gap_nm": gap,
            "smallest_diameter_nm": 2 * sizes[0],
            "vertices": [min(vertices), max(vertices)],
            "rounding_nm": {key: grid * steps for key, steps in rounding.items()},
        }
        merging = "The closest cylinders may touch in the layout. Give a finer --layout-grid."
        warnings = [merging] * bool(gap <= 2 * grid * rounding["outline"])
        return {"layout": entry, "warnings": summary["warnings"] + warnings}

    def _etched(self, placed: Placed) -> tuple[Lengths, Lengths]:
        return bare_shape(self.tables).etched(placed.values)

    def _check(self) -> None:
        tables, start = self.tables, parameters(self.tables)
        need(
            tables.chain.kd is None,
            "a spec with `chain.kd` has no lengths to draw. Give `chain.wavelength`, "
            '`chain.period`, and a [particle] of shape = "cylinder" with axis = "x".',
        )
        own, vary = Placed.of(tables, {}), tables.design.vary if tables.design else {}
        self._check_film(own, "")
        for name in sorted(vary.keys() & {f"{part}_height" for part in PARTS}):
            raise ValueError(
                f"`design.vary.{name}` gives the cylinders different heights, and all are etched "
                "from one film. Remove it, or vary the one `height`."
            )
        endless = any(run.ways for run in own.runs)
        need(
            endless or not self.length,
            f"a cavity is finite, and `resonances.sites` sets its length. Write --layout {WHOLE}.",
        )
        need(
            self.length or not endless,
            'this device has a chain without end. Give its length, as in --layout "50 um".',
        )
        self._check_sizes(own, "")
        ranges = {name: extremes(name, limits, start) for name, limits in vary.items()}
        for side in (0, 1):
            corner = Placed.of(tables, {name: both[side] for name, both in ranges.items()})
            for check in self._check_film, self._check_sizes:
                check(corner, " within the ranges of `design.vary`")
        gds.require_gdstk()

    def _check_film(self, placed: Placed, where: str) -> None:
        unit, (_, heights) = units_of(self.tables).length, self._etched(placed)
        need(
            not np.ptp(heights),
            f"the cylinders' heights run {unit.span((heights.min(), heights.max()))}{where}, and "
            "all are etched from one film. Give only `particle.height`.",
        )
        x = placed.centres[:, 0]
        need(
            not np.ptp(x),
            f"the cylinders' centres lie at x {unit.span((x.min(), x.max()))}, and all are etched "
            "from one film, in the plane y-z. Give all `positions` the x of 0.",
        )

    def _check_sizes(self, placed: Placed, where: str) -> None:
        unit, (radii, _) = units_of(self.tables).length, self._etched(placed)
        chains = [run for run in placed.runs if run.ways]
        for run in chains:
            need(
                run.sites_within(self.length),
                f"{unit.format(self.length)} is shorter than a period, which "
                f"{'can be' if where else 'is'} {unit.format(run.period)}{where}.",
            )
        count = sum(
            int((placed.run == index).sum()) * run.sites_within(self.length) // run.sites
            for index, run in enumerate(placed.runs)
        )
        need(
            count <= _MOST_CYLINDERS,
            f"the layout would hold {count:,} cylinders{where}, and the limit is "
            f"{_MOST_CYLINDERS:,}. Check the length's unit.",
        )
        _, y, z = placed.centres.T
        # At each end a cylinder and a marker reach out, by at most half the device's width each.
        span = np.ptp(np.append(z, 0)) + len(chains) * self.length + 4 * (abs(y) + radii).max()
        if span / self.grid > gds.MOST_STEPS:
            grid = 10.0 ** math.ceil(math.log10(span) - math.log10(gds.MOST_STEPS))
            raise ValueError(
                f"the layout would span {unit.format(span, 3)}{where}, and GDSII's coordinates end "
                f"at {gds.MOST_STEPS:,} steps of {Unit().format(self.grid)}. Shorten it, or give "
                f'--layout-grid "{Unit().format(grid)}".'
            )
        need(
            radii.min() >= gds.LEAST_RADIUS * self.grid,
            f"a grid of {Unit().format(self.grid)} is too coarse for the radius of "
            f"{unit.format(radii.min())}{where}. Give a --layout-grid of at most "
            f"{Unit().format(radii.min() / gds.LEAST_RADIUS)}.",
        )


def _of_flag(flag: str, action: Callable[[], Result]) -> Result:
    """The action's result. Its complaint is reported as one about this flag."""
    try:
        return action()
    except (ValueError, ImportError) as error:
        raise ValueError(f"{flag}: {error}") from None


def _ports(listed: Placed, placed: Placed, radii: Lengths) -> Iterator[tuple[str, float, int]]:
    """The name, the z and the outward direction of each port. A finite device has none.

    A chain's port is half way to its next particle, so a chain that abuts it keeps the period.
    """
    z, ways = placed.centres[:, 2], {way for run in listed.runs for way in run.ways}
    if ways == {1}:
        yield "free_space", (z - radii).min(), -1
    for index, run in enumerate(listed.runs):
        own = z[placed.run == index]
        for way in run.ways:
            name = "chain" if ways == {1} else "left" if way < 0 else "right"
            length = placed.runs[index].sites * run.period
            yield name, (own.min() + own.max() + way * length) / 2, way


def _numbered(name: str, touchstone: list[str]) -> str:
    """A port's label: the number and name of each Touchstone port there, or else its own name."""
    found = [f"{i}:{each}" for i, each in enumerate(touchstone, 1) if each.startswith(name)]
    return ",".join(found) or name


def _least_gap(centres: Float[np.ndarray, "particles 2"], radii: Lengths) -> float:
    """The least distance between two circles, whose centres rise along the first axis."""
    least = math.inf
    for shift in range(1, len(radii)):
        steps = centres[shift:] - centres[:-shift]
        if steps[:, 0].min() - 2 * radii.max() > least:
            break
        least = min(least, (np.hypot(*steps.T) - radii[shift:] - radii[:-shift]).min())
    return least
