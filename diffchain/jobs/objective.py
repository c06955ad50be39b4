"""A spec's objective, over its band and its fabrication errors."""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffchain._jit import filter_jit
from diffchain.design import Merit, fabrication_errors, objectives, over_cases
from diffchain.jobs.half_chains import recent_half_chain
from diffchain.jobs.memory import ends_bytes
from diffchain.jobs.mode_table import mode_table
from diffchain.jobs.model import Model, Values
from diffchain.semi_infinite.half import HalfChain, its_modes
from diffchain.spec.parameters import band_points
from diffchain.spec.tables import Tables
from diffchain.spec.units import unit_of
from diffchain.status import Status

# Cases in one `vmap`, which bounds its memory.
_MOST_AT_ONCE, _BATCH_BYTES = 32, 10**9
_CAPTIONS = {
    "reflection": "reflected power",
    "returned_power": "returned fraction",
}


class Criterion(eqx.Module):
    """One figure of merit of one case. `options` are keywords of the functions in `objectives`.

    `factorizes` says that the run compiles `half_chain` apart from its objective.
    """

    model: Model
    options: dict[str, Any]
    name: str = eqx.field(static=True)
    site: int = eqx.field(static=True)
    factorizes: bool = eqx.field(static=True, default=False)

    def with_model(self, model: Model) -> "Criterion":
        """For `each_case`, at any order."""
        return dataclasses.replace(self, model=model, factorizes=True)

    def __call__(self, values: Values, half: Any = None) -> Merit:
        model = self.model
        chain = model.chain(values) if half is None else half
        options = dict(self.options)
        if half is None:
            options |= model.block.options
        if self.name == "launch_efficiency":
            return objectives.launch_efficiency(chain, model.drive(values, 0), **options)
        options |= {"end": model.end(values), "gaps": model.gaps(values)}
        if self.name == "reflection":
            return objectives.reflected_power(chain, residuals=True, **options)
        if self.name == "returned_power":
            drive = model.drive(values, self.site)
            return objectives.returned_power(chain, drive, residuals=True, **options)
        return objectives.end_directivity(chain, realized=self.name == "realized_gain", **options)


@dataclasses.dataclass(frozen=True)
class Cases:
    """Variations of a design. Each row has its own chain, and its columns differ in the end only.

    Attributes:
        band: The wavelength or kd of each row, by name; empty without a band.
        errors: What to add to each parameter; under "frequency", to 1 / wavelength.
    """

    band: dict[str, Float[np.ndarray, " rows"]]
    errors: dict[str, Float[np.ndarray, "rows columns ..."]]
    shape: tuple[int, int]

    def values(self, values: Values, row: int, column: int = 0) -> Values:
        band = {name: array[row] for name, array in self.band.items()}
        errors = {name: array[row, column] for name, array in self.errors.items()}
        return _varied(values | band, errors)


def make_cases(
    tables: Tables, values: Values, *, seed: int | None = None, points: int | None = None
) -> Cases:
    """The spec's band, at `points` points; with a `seed`, times its fabrication errors."""
    band, columns = band_points(tables, points), 1
    rows = max(map(len, band.values()), default=1)
    if seed is None or tables.errors is None:
        return Cases(band, {}, (rows, columns))
    columns = tables.errors.samples
    sigma = {k: np.full(values[k].shape, v) for k, v in tables.errors.sigma.items()}
    if unit_of(tables.errors.sigma.get("wavelength")).reciprocal:
        sigma["frequency"] = 1 / sigma.pop("wavelength")
    drawn = fabrication_errors(sigma, samples=columns, seed=seed)
    errors = {k: np.broadcast_to(v, (rows, *v.shape)) for k, v in drawn.items()}
    if not changes_chain(errors):
        return Cases(band, errors, (rows, columns))
    band = {name: np.repeat(array, columns) for name, array in band.items()}
    errors = {k: v.reshape(rows * columns, 1, *v.shape[2:]) for k, v in errors.items()}
    return Cases(band, errors, (rows * columns, 1))


class SpecObjective(eqx.Module):
    """The criterion's worst or mean value over the cases, as a function of the variables."""

    criterion: Criterion
    fixed: Values
    rows: dict[str, Any]
    statistic: str = eqx.field(static=True)

    def __call__(self, variables: Values) -> Merit:
        def of_row(row: dict[str, Any]) -> Merit:
            values = self.fixed | variables | row["band"]

            def of_case(case: dict[str, Any]) -> Merit:
                return self.criterion(_varied(values, case["errors"]), row["half"])

            columns = {"errors": row["errors"], "column": row["column"]}
            return over_cases(of_case, columns, statistic=self.statistic)

        return over_cases(of_row, self.rows, statistic=self.statistic)


def spec_objective(
    criterion: Criterion, values: Values, varied: Any, cases: Cases, statistic: str
) -> SpecObjective:
    """If the variables leave the chain alone, each row's chain is factorized here, once."""
    half = None
    if not changes_chain(varied):
        halves = [_factorize(criterion, cases.values(values, row)) for row in range(cases.shape[0])]
        half = jax.tree.map(lambda *leaves: np.stack(leaves), *halves)
    rows = {
        "band": cases.band,
        "errors": cases.errors,
        "column": np.zeros(cases.shape),
        "half": half,
    }
    return SpecObjective(criterion, jax.device_put(values), jax.device_put(rows), statistic)


def each_case(
    criterion: Criterion,
    designs: Collection[Values],
    cases: Cases,
    refusals: dict[int, str] | None = None,
) -> Float[np.ndarray, "designs rows columns"]:
    """The criterion of each design in every case; NaN where it is refused.

    `refusals` gets the reason for each design that has such a case.
    """
    table = np.full((len(designs), *cases.shape), np.nan)
    refusals = {} if refusals is None else refusals
    for row in range(cases.shape[0]):
        factorized = half = None
        for index, values in enumerate(designs):
            if factorized is None or not same_chain(factorized, values):
                try:
                    half, factorized = _factorize(criterion, cases.values(values, row)), values
                except ValueError as error:  # As when an error has made the particles overlap.
                    refusals[index] = str(error)
                    continue
            table[index, row], status = _evaluate_row(criterion, values, half, cases, row)
            if status.any():
                refusals[index] = Status(status.max()).message
    return table


def known_half(criterion: Criterion, values: Values) -> HalfChain | None:
    """A sound half chain, if the run compiles one anyway. Its modes spare compiling a search."""
    half = _factorize(criterion, values) if criterion.factorizes else None
    return None if half is None or int(half.status) else half


def modes_table(criterion: Criterion, values: Values) -> list[dict[str, Any]]:
    """The `mode_table`, under the criterion's limit on the width."""
    half, width = known_half(criterion, values), float(criterion.options["max_width"])
    return mode_table(criterion.model, values, width, None if half is None else its_modes(half))


def caption(name: str) -> str:
    """An objective's name in a figure or a sentence."""
    return _CAPTIONS.get(name, name.replace("_", " "))


def same_chain(one: Values, other: Values) -> bool:
    return not changes_chain(name for name in one if not np.array_equal(one[name], other[name]))


def changes_chain(names: Any) -> bool:
    return any(not name.startswith(("end_", "source_")) for name in names)


def _varied(values: Values, errors: Values) -> Values:
    varied = {name: values[name] + error for name, error in errors.items() if name != "frequency"}
    if "frequency" in errors:
        varied["wavelength"] = 1 / (1 / values["wavelength"] + errors["frequency"])
    return values | varied


def _factorize(criterion: Criterion, values: Values) -> Any:
    if criterion.name == "launch_efficiency":
        return None
    return recent_half_chain(criterion.model.chain(values), criterion.model.block)


def _evaluate_row(
    criterion: Criterion, values: Values, half: Any, cases: Cases, row: int
) -> tuple[Any, Any]:
    """The value and the status in each column. Several go in batches of one length."""
    columns = cases.shape[1]
    if columns == 1:
        merit = _call(criterion, jax.tree.map(jnp.asarray, cases.values(values, row)), half)
        return merit.value, np.asarray(merit.status)
    sites = max(criterion.site, np.size(values.get("end_gap", [])))
    size = int(
        np.clip(_BATCH_BYTES // ends_bytes(criterion.model.block, sites, 1, 1), 1, _MOST_AT_ONCE)
    )
    values = values | {name: array[row] for name, array in cases.band.items()}
    merits = []
    for batch in np.resize(np.arange(columns), (-(-columns // size), size)):
        errors = {name: array[row, batch] for name, array in cases.errors.items()}
        merits.append(_call_each(criterion, jax.tree.map(jnp.asarray, values), errors, half))
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[:columns], *merits)
    return joined.value, joined.status


_call = filter_jit(Criterion.__call__)


@filter_jit
def _call_each(criterion: Criterion, values: Values, errors: Values, half: Any) -> Merit:
    return jax.vmap(lambda error: criterion(_varied(values, error), half))(errors)
