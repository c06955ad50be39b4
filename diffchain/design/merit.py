"""An objective's value, with the reason why it may not be used."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from diffchain._base.table import View
from diffchain.status import Solution, Status, first_failure

Objective = Callable[[dict[str, Any]], Any]
# A condition, and the status of a design that breaks it.
Guard = tuple[ArrayLike, Status | Int[Array, ""]]


class Merit(Solution):
    """The value of an objective. Where a solver or a guard fails it is NaN, never a low number.

    Attributes:
        value: The figure of merit.
        status: A `Status`; `.message` gives it in words.
        error: The solver's error estimate.
    """

    value: Float[Array, "..."]

    def _view(self) -> View:
        return View(self._values("value"))


class Squares(Merit):
    """A merit whose value is the largest of the sums of squares of the rows of `residuals`."""

    residuals: Float[Array, "... groups m"]


def with_residuals(merit: Merit, residuals: Inexact[Array, "..."]) -> Squares:
    """`merit`, whose value is Σ|residual|², with those residuals."""
    parts = [residuals.real, residuals.imag] if jnp.iscomplexobj(residuals) else [residuals]
    row = jnp.stack(parts).reshape(1, -1).astype(merit.value.dtype)
    return Squares(merit.status, merit.error, merit.value, jnp.where(merit.ok, row, jnp.nan))


def guarded(value: Float[Array, ""], error: Float[Array, ""], *checks: Guard) -> Merit:
    """The merit of `value`, failed by the first of the conditions that does not hold."""
    status = first_failure(*checks)
    return Merit(status=status, error=error, value=jnp.where(status == Status.OK, value, jnp.nan))


def as_merit(result: object) -> Merit:
    """Check what an objective returned, and give a bare number the status OK."""
    value = jnp.asarray(result.value if isinstance(result, Merit) else result)
    if value.shape != () or jnp.iscomplexobj(value):
        raise TypeError(
            "The objective must return one real number or a Merit of one, but its value has "
            f"shape {value.shape} and dtype {value.dtype}."
        )
    if isinstance(result, Merit):
        return result
    return Merit(status=jnp.int32(Status.OK), error=jnp.zeros(()), value=value.astype(float))
