"""From a spec's numbers to its junction, and to the objective of its design."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from diffchain._memory import require_memory
from diffchain.circuit import SParameters, s_parameters
from diffchain.coupling.chain import Chain
from diffchain.design import Merit, over_cases, squared_error, transmitted_power
from diffchain.design.guards import MAX_LOSS, loss_ratio
from diffchain.jobs.memory import ends_bytes
from diffchain.jobs.model import Model, Values
from diffchain.semi_infinite import half_chain, junction, open_junction
from diffchain.semi_infinite.passivity import unwarned
from diffchain.spec.tables import DesignTable, TargetTable
from diffchain.spec.units import unit_of
from diffchain.status import SolverError

AlongBand = Float[np.ndarray, " points"]


def chains(model: Model, values: Values) -> tuple[Chain, Chain]:
    right = {"radius": values["right_radius"], "period": values["right_period"]}
    return model.chain(values), model.chain(values | right)


def middle(model: Model, values: Values) -> Any:
    radii = values["middle_radius"]
    return model.particle(values | {"radius": radii}) if len(radii) else None


def gaps(values: Values) -> Any:
    return values["middle_gap"] / values["right_period"]


def at(values: Values, wavelength: Any) -> Values:
    return values | {"wavelength": np.asarray(wavelength)}


def along(model: Model, values: Values, band: AlongBand, max_width: float) -> SParameters:
    def solve(wavelength: float) -> Any:
        there, options = at(values, wavelength), model.block.options
        return junction(*chains(model, there), middle(model, there), gaps=gaps(there), **options)

    try:
        with unwarned():  # The summary says it, of the final design.
            return s_parameters(solve, band, max_width=max_width)
    except SolverError as error:
        message = str(error).replace("`max_width`", "`junction.max_width`")
        raise SolverError(model.units.spectral.reworded(message)) from None


def on_the_left(found: SParameters) -> int:
    """The number of the left chain's ports, which come first."""
    return found.ports.index("right0")


def transmission(found: SParameters) -> AlongBand:
    """What `transmitted_power` gives, at each wavelength."""
    left = on_the_left(found)
    return (np.abs(found.s[:, left:, :left]) ** 2).sum(axis=(1, 2))


def wanted(target: TargetTable, band: AlongBand) -> AlongBand:
    """A filter is a Lorentzian in its centre's unit. Listed values lie evenly across the band."""
    if target.transmission is not None:
        listed = np.atleast_1d(target.transmission)
        return np.interp(np.linspace(0, 1, len(band)), np.linspace(0, 1, len(listed)), listed)
    points, centre, width = map(unit_of(target.centre).from_nm, (band, target.centre, target.width))
    line = 1 / (1 + (2 * (points - centre) / width) ** 2)
    return (target.peak or 1) * (line if target.filter == "band_pass" else 1 - line)


class JunctionObjective(eqx.Module):
    """The transmission or its squared error over the band. Each row holds what does not vary."""

    model: Model
    fixed: Values
    rows: dict[str, Any]
    guards: dict[str, Any]
    statistic: str = eqx.field(static=True)

    def __call__(self, variables: Values) -> Merit:
        def of_row(row: dict[str, Any]) -> Merit:
            values = self.fixed | variables | {"wavelength": row["wavelength"]}
            merit = transmitted_power(
                row["sides"][0],
                row["sides"][1],
                middle(self.model, values),
                gaps=gaps(values) if "middle_gap" in variables else None,
                **self.guards,
            )
            return merit if row["target"] is None else squared_error(merit, row["target"])

        return over_cases(of_row, self.rows, statistic=self.statistic)


def junction_objective(
    model: Model,
    start: Values,
    table: DesignTable,
    band: AlongBand,
    target: AlongBand | None,
    max_width: float,
) -> JunctionObjective:
    """With guards set so that the start's loss is allowed."""
    sides, losses = [], []
    for wavelength in band:
        values = at(start, wavelength)
        both = chains(model, values)
        halves = [half_chain(chain, **model.block.options) for chain in both]
        sides.append(
            halves
            if "middle_gap" in table.vary
            else [open_junction(halves[0], halves[1], gaps(values)), None]
        )
        losses.append(loss_ratio(both[0].particle, both[1].particle, middle(model, values)))
    rows = {
        "wavelength": band,
        "sides": jax.tree.map(lambda *leaves: np.stack(leaves), *sides),
        "target": target,
    }
    max_loss = MAX_LOSS + 2 * max(losses) if table.max_loss is None else table.max_loss
    guards = {"max_width": np.float64(max_width), "max_loss": np.float64(max_loss)}
    statistic = "mean" if table.statistic == "mean" else "min" if table.maximize else "max"
    start, rows, guards = jax.device_put((start, rows, guards))
    return JunctionObjective(model, start, rows, guards, statistic)


def check_memory(model: Model, start: Values, table: DesignTable, passes: int, points: int) -> None:
    layouts = points * (passes if "middle_gap" in table.vary else 1)
    require_memory(
        2 * ends_bytes(model.block, len(start["middle_gap"]), layouts, points * passes),
        "This design",
        "Use fewer `band.points` or `middle.sites`, or a lower `particle.lmax`.",
    )
