"""The variations of a design: the points of its band, and its fabrication errors."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from diffchain.batch import take
from diffchain.design import fabrication_errors
from diffchain.spec.junction import wanted
from diffchain.spec.keys import FEEDS, Values
from diffchain.spec.parameters import band_points
from diffchain.spec.tables import Tables
from diffchain.spec.units import unit_of

Rows = dict[str, Float[np.ndarray, " rows"]]


@dataclasses.dataclass(frozen=True)
class Cases:
    """A table of cases. Each row has its own chains, and its columns differ in the rest only.

    Attributes:
        band: The wavelength or kd of each row, by name; empty without a band.
        target: The transmission that each row should have, if the spec says.
        errors: What to add to each parameter; under "frequency", to 1 / wavelength.
    """

    band: Rows
    target: Rows
    errors: dict[str, Float[np.ndarray, "rows columns ..."]]
    shape: tuple[int, int]

    def rows(self, values: Values) -> Values:
        """The values in every row, stacked. They have the errors if there is but one column."""
        rows = rows_of(values, self.shape[0], self.band | self.target)
        return perturbed(rows, take(self.errors, np.s_[:, 0])) if self.shape[1] == 1 else rows

    @property
    def columns(self) -> Values | None:
        """The errors of each column, which all rows share, or None if there is but one."""
        return take(self.errors, 0) if self.shape[1] > 1 else None

    def values(self, values: Values, row: int, column: int = 0) -> Values:
        errors = {name: array[row, column] for name, array in self.errors.items()}
        return perturbed(values | take(self.band | self.target, row), errors)


def rows_of(values: Values, count: int, changes: Values) -> Values:
    """So many rows of these values, in which the names of `changes` have a value for each row."""
    same = {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in values.items()}
    return same | changes


def make_cases(
    tables: Tables, values: Values, *, seed: int | None = None, points: int | None = None
) -> Cases:
    """The spec's band, at `points` points; with a `seed`, times its fabrication errors."""
    band, target = band_points(tables, points), {}
    rows = max(map(len, band.values()), default=1)
    if tables.target is not None:
        wavelengths = band.get("wavelength", np.atleast_1d(values["wavelength"]))
        target["target"] = wanted(tables.target, wavelengths)
    if seed is None or tables.errors is None:
        return Cases(band, target, {}, (rows, 1))
    columns = tables.errors.samples
    sigma = {k: np.full(values[k].shape, v) for k, v in tables.errors.sigma.items()}
    if unit_of(tables.errors.sigma.get("wavelength")).reciprocal:
        sigma["frequency"] = 1 / sigma.pop("wavelength")
    drawn = fabrication_errors(sigma, samples=columns, seed=seed)
    errors = {k: np.broadcast_to(v, (rows, *v.shape)) for k, v in drawn.items()}
    if not changes_chain(errors):
        return Cases(band, target, errors, (rows, columns))
    band, target = ({k: np.repeat(v, columns) for k, v in each.items()} for each in (band, target))
    errors = {k: v.reshape(rows * columns, 1, *v.shape[2:]) for k, v in errors.items()}
    return Cases(band, target, errors, (rows * columns, 1))


def perturbed(values: Values, errors: Values) -> Values:
    varied = {name: values[name] + error for name, error in errors.items() if name != "frequency"}
    if "frequency" in errors:
        varied["wavelength"] = 1 / (1 / values["wavelength"] + errors["frequency"])
    return values | varied


def changes_chain(names: Iterable[str]) -> bool:
    """Whether any of these parameters belongs to a periodic chain."""
    return any(not name.startswith(("end_", "middle_", *FEEDS)) for name in names)


def same_chain(one: Values, other: Values) -> bool:
    return not changes_chain(name for name in one if not np.array_equal(one[name], other[name]))
