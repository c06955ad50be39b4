"""All particles of the device that a spec designs, with one site for each chain without end."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffchain.spec.keys import Values
from diffchain.spec.layout import chain_row, junction_row, unfolded
from diffchain.spec.parameters import followed, is_junction, own_parameters, parameters, shape_of
from diffchain.spec.resonances import is_for_cavity
from diffchain.spec.tables import Tables


class Run(NamedTuple):
    """One part of a device: a run of sites.

    Attributes:
        ways: The directions along z, ±1, in which its one site repeats without end.
        period: The step of that repetition.
    """

    name: str
    sites: int
    ways: tuple[int, ...] = ()
    period: float = 0.0

    def sites_within(self, length: float) -> int:
        """The number of whole periods in this length, or the sites of a run that is finite."""
        return math.floor(length / self.period * (1 + 1e-12)) if self.ways else self.sites


class Placed(NamedTuple):
    """A device's particles along z. Lengths are in nm, or in periods if the chain has a kd.

    Site 0 is at the origin: the first site or, in a junction, the left chain's last.

    Attributes:
        run: The index in `runs` of each particle's part.
        values: Each key in which a particle can differ from the chain's, with a value for each.
    """

    runs: tuple[Run, ...]
    run: Int[np.ndarray, " particles"]
    site: Int[np.ndarray, " particles"]
    centres: Float[np.ndarray, "particles 3"]
    values: Values

    @classmethod
    def of(cls, tables: Tables, variables: Values) -> "Placed":
        """The device whose parameters are the spec's, but for these `variables`."""
        shape, changed = shape_of(tables), {k: np.asarray(v) for k, v in variables.items()}
        values = followed(shape, parameters(tables) | changed, own_parameters(tables))
        runs = _runs(tables, values)
        counts, mirrored = [run.sites for run in runs], runs[-1].name == "far_end"
        if is_junction(tables):
            row = junction_row(shape, values, 1, 1)
        else:
            row = chain_row(shape, unfolded(values) if mirrored else values, sum(counts), mirrored)
        places = np.asarray(row.places, float)
        centres = places if places.ndim == 2 else np.pad(places[:, None], ((0, 0), (2, 0)))
        run = np.repeat(np.arange(len(runs)), counts)[row.site]
        return cls(runs, run, row.site, centres, row.values)

    def over(self, length: float) -> "Placed":
        """The finite device in which each chain without end has the periods within this length."""
        rows, steps = [], []
        for index, run in enumerate(self.runs):
            own = np.flatnonzero(self.run == index)
            count = run.sites_within(length) if run.ways else 1
            rows.append(np.tile(own, count))
            steps.append(np.repeat(np.arange(count) - (count - 1) * (run.ways == (-1,)), len(own)))
        row, step = np.concatenate(rows), np.concatenate(steps)
        centres = self.centres[row]
        centres[:, 2] += step * np.array([run.period for run in self.runs])[self.run[row]]
        runs = tuple(Run(run.name, run.sites_within(length)) for run in self.runs)
        values = {key: value[row] for key, value in self.values.items()}
        return Placed(runs, self.run[row], self.site[row] + step, centres, values)


def _runs(tables: Tables, values: Values) -> tuple[Run, ...]:
    period, end = float(values.get("period", 1)), tables.end.sites if tables.end else 0
    if is_junction(tables):
        runs = [
            Run("left", 1, (-1,), period),
            Run("middle", len(values["middle_gap"]) - 1),
            Run("right", 1, (1,), float(values["right_period"])),
        ]
    elif is_for_cavity(tables) and (table := tables.resonances) and table.sites:
        far = end * (table.ends == "both")
        runs = [Run("end", end), Run("chain", table.sites - end - far), Run("far_end", far)]
    else:
        ways = (-1, 1) if tables.design and tables.design.goal.endless else (1,)
        runs = [Run("end", end), Run("chain", 1, ways, period)]
    return tuple(run for run in runs if run.sites)
