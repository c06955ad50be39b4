"""What a design takes from its start: its variables, and the guards of its criterion."""

import dataclasses
import math

import jax
import numpy as np

from diffchain.design import Variable
from diffchain.design.guards import MAX_LOSS, MAX_WIDTH, loss_ratio
from diffchain.jobs.mode_table import count_bound, no_mode_message
from diffchain.jobs.model import Model, Values
from diffchain.jobs.objective import (
    Criterion,
    changes_chain,
    make_cases,
    modes_table,
)
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.rules import SOURCE_OBJECTIVES
from diffchain.spec.spectral import as_written
from diffchain.spec.tables import DesignTable


def variables(table: DesignTable, start: Values) -> dict[str, Variable]:
    return {name: Variable(start[name], *bounds) for name, bounds in table.vary.items()}


def relaxed_criterion(spec: Spec, table: DesignTable, model: Model, start: Values) -> Criterion:
    """The criterion, with guards that ask for one bound mode and allow the start's loss."""
    tables, name = spec.tables, str(table.minimize or table.maximize)
    band = make_cases(tables, start)
    with blaming(spec, "band" if tables.band else "particle"):
        rows = (band.values(start, row) for row in range(band.shape[0]))
        loss = max(float(loss_ratio(model.chain(each).particle, model.end(each))) for each in rows)
    options = {
        "modes": 1,
        "max_width": table.max_width or MAX_WIDTH,
        "max_loss": MAX_LOSS + 2 * loss if table.max_loss is None else table.max_loss,
    }
    if name in ("directivity", "realized_gain"):
        options["polar"] = math.radians(180 if table.beam_degrees is None else table.beam_degrees)
    arrays = {key: jax.device_put(np.float64(value)) for key, value in options.items()}
    site = tables.source.site if name == "returned_power" else None
    factorizes = bool(tables.band or tables.errors or not changes_chain(table.vary))
    return Criterion(model, arrays, name, site or 0, factorizes)


def with_modes(spec: Spec, criterion: Criterion, start: Values) -> Criterion:
    """The criterion that asks for as many bound modes as the start has all along the band."""
    band, counts = make_cases(spec.tables, start), []
    direction = 1 if criterion.name in SOURCE_OBJECTIVES else -1
    for row in range(band.shape[0]):
        values = band.values(start, row)
        counts.append(count_bound(modes_table(criterion, values), direction))
        if not counts[-1]:
            place = as_written(spec.tables, "".join(f"within `band.{key}`: " for key in band.band))
            why = no_mode_message(criterion.model, values, float(criterion.options["max_width"]))
            raise SpecError(f"{spec.path}: {place}{why}")
    options = criterion.options | {"modes": jax.device_put(np.float64(min(counts)))}
    return dataclasses.replace(criterion, options=options)
