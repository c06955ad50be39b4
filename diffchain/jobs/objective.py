"""A spec's goal in each of its cases, and as the objective of a design."""

import dataclasses
import functools
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffchain._base.jit import filter_jit
from diffchain.design import Merit, over_cases
from diffchain.jobs.cases import Cases, changes_chain, perturbed, same_chain
from diffchain.jobs.half_chains import recent_half_chain
from diffchain.jobs.memory import ends_bytes
from diffchain.spec.goals import Fixed, Goal
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.status import Status

# Cases in one `vmap`, which bounds its memory.
_MOST_AT_ONCE, _BATCH_BYTES = 32, 10**9
_GAPS = "end_gap", "middle_gap"


class Criterion(eqx.Module):
    """A goal with its model and its guards, which gives the merit of one case.

    `factorizes` says that the run compiles `half_chain` apart from its objective.
    """

    model: Model
    goal: Goal = eqx.field(static=True)
    options: dict[str, Float[Array, ""]]
    factorizes: bool = eqx.field(static=True, default=False)

    def with_model(self, model: Model) -> "Criterion":
        """The criterion at another order, at which `each_case` will factorize its chains."""
        return dataclasses.replace(self, model=model, factorizes=True)

    def with_options(self, **options: float) -> "Criterion":
        # As arrays, they are no part of a compiled program.
        arrays = {key: jax.device_put(np.float64(value)) for key, value in options.items()}
        return dataclasses.replace(self, options=self.options | arrays)

    def fixed(self, values: Values, varied: Collection[str] = _GAPS) -> Fixed:
        """The solved parts that all cases share which differ only in the `varied` names."""
        factorize = functools.partial(recent_half_chain, block=self.model.block)
        return self.goal.fixed(self.model, values, varied, factorize)

    def __call__(self, values: Values, fixed: Fixed = None) -> Merit:
        return self.goal.merit(self.model, values, fixed, self.options)


class SpecObjective(eqx.Module):
    """The criterion's worst or mean value over the cases, as a function of the variables."""

    criterion: Criterion
    start: Values
    rows: dict[str, PyTree]
    statistic: str = eqx.field(static=True)

    def __call__(self, variables: Values) -> Merit:
        def of_row(row: dict[str, PyTree]) -> Merit:
            values = self.start | variables | row["given"]

            def of_case(case: dict[str, PyTree]) -> Merit:
                return self.criterion(perturbed(values, case["errors"]), row["fixed"])

            columns = {"errors": row["errors"], "column": row["column"]}
            return over_cases(of_case, columns, statistic=self.statistic)

        return over_cases(of_row, self.rows, statistic=self.statistic)


def spec_objective(
    criterion: Criterion, values: Values, varied: Collection[str], cases: Cases, statistic: str
) -> SpecObjective:
    """Build the objective. Chains that no variable changes are factorized here, once a row."""
    fixed = None
    if not changes_chain(varied):
        names = {*varied, *cases.errors}
        each = [criterion.fixed(cases.values(values, row), names) for row in range(cases.shape[0])]
        fixed = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    rows = {
        "given": cases.band | cases.target,
        "errors": cases.errors,
        "column": np.zeros(cases.shape),
        "fixed": fixed,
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
        factorized = fixed = None
        for index, values in enumerate(designs):
            if factorized is None or not same_chain(factorized, values):
                try:
                    fixed, factorized = criterion.fixed(cases.values(values, row)), values
                except ValueError as error:  # As when an error has made the particles overlap.
                    refusals[index] = str(error)
                    continue
            table[index, row], status = _evaluate_row(criterion, values, fixed, cases, row)
            if status.any():
                refusals[index] = Status(status.max()).message
    return table


def _evaluate_row(
    criterion: Criterion, values: Values, fixed: Fixed, cases: Cases, row: int
) -> tuple[Float[np.ndarray, " columns"], Int[np.ndarray, " columns"]]:
    """The value and the status in each column. Several go in batches of one length."""
    columns = cases.shape[1]
    if columns == 1:
        merit = _call(criterion, jax.tree.map(jnp.asarray, cases.values(values, row)), fixed)
        return np.asarray(merit.value), np.asarray(merit.status)
    sites = max(criterion.goal.site, *(np.size(values.get(name, [])) for name in _GAPS))
    fitting = _BATCH_BYTES // ends_bytes(criterion.model, sites, 1, 1)
    size, merits = int(np.clip(fitting, 1, _MOST_AT_ONCE)), []
    values = jax.tree.map(jnp.asarray, cases.without_errors(values, row))
    for batch in np.resize(np.arange(columns), (-(-columns // size), size)):
        errors = {name: array[row, batch] for name, array in cases.errors.items()}
        merits.append(_call_each(criterion, values, errors, fixed))
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[:columns], *merits)
    return joined.value, joined.status


_call = filter_jit(Criterion.__call__)


@filter_jit
def _call_each(criterion: Criterion, values: Values, errors: Values, fixed: Fixed) -> Merit:
    return jax.vmap(lambda error: criterion(perturbed(values, error), fixed))(errors)
