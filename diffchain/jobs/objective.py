"""A spec's goal in each of its cases, and as the objective of a design."""

import dataclasses
import functools
from collections.abc import Collection

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffchain.batch import solve_each, stack
from diffchain.coupling.chain import check_chain
from diffchain.design import Merit, over_cases
from diffchain.jobs.cases import Cases, changes_chain, perturbed
from diffchain.jobs.half_chains import recent_half_chains
from diffchain.semi_infinite import HalfChain
from diffchain.spec.goals import Fixed, Goal
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.status import Status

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

    def fixed(self, rows: Values, varied: Collection[str] = _GAPS) -> Fixed:
        """Each row's solved parts, which cases share that differ only in the `varied` names."""
        factorize = functools.partial(recent_half_chains, block=self.model.block)
        return self.goal.fixed(self.model, rows, varied, factorize)

    def with_fixed(self, rows: Values) -> tuple[Values, Fixed]:
        return rows, self.fixed(rows)

    def check_chains(self, values: Values) -> None:
        """Raise the error that names what a batch only gives the status INVALID_INPUT."""
        for chain in self.goal.chains(self.model, values):
            check_chain(chain)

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
        fixed = criterion.fixed(cases.rows(values), {*varied, *cases.errors})
        for part in jax.tree.leaves(fixed, is_leaf=lambda part: isinstance(part, HalfChain)):
            if isinstance(part, HalfChain) and (bad := part.status == Status.INVALID_INPUT).any():
                criterion.check_chains(cases.values(values, int(bad.argmax())))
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
    # The designs of a row come one after another, since they may share its half chains.
    rows = stack([cases.rows(values) for values in designs])
    rows = {name: np.concatenate(leaf.swapaxes(0, 1)) for name, leaf in rows.items()}
    merits = solve_each(
        _merit, (criterion,), rows, cases.columns, prepare=criterion.with_fixed, resumable=True
    )
    shape = cases.shape[0], len(designs), cases.shape[1]
    table, status = (np.reshape(x, shape).swapaxes(0, 1) for x in (merits.value, merits.status))
    for index, values in enumerate(designs):
        if refusals is not None and status[index].any():
            row = int(np.flatnonzero(status[index].any(axis=1))[-1])
            refusals[index] = Status(status[index, row].max()).message
            try:
                criterion.check_chains(cases.values(values, row))
            except ValueError as error:  # As when an error has made the particles overlap.
                refusals[index] = str(error)
    return table


def _merit(criterion: Criterion, row: tuple[Values, Fixed], errors: Values | None = None) -> Merit:
    merit = criterion(perturbed(row[0], errors or {}), row[1])
    return Merit(merit.status, merit.error, merit.value)
