"""Results as short tables, in a terminal and in a notebook."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool

# Limits that keep a result on one screen: rows of a table, rows for each member of a batch, numbers
# that stand for an array, and characters in a line of prose.
_ROWS, _MEMBER_ROWS, _ENTRIES, _WIDTH = 12, 4, 6, 100
_GAP = "..."

# Any field of a result can be shown: text, a number, an array, or a tuple of those.
Entry: TypeAlias = Any
Row = Mapping[str, Entry]
Item = TypeVar("Item")


class View(NamedTuple):
    """What one result shows: named figures, and rows with the same keys or a sentence for none."""

    figures: Row
    rows: Sequence[Row] = ()
    empty: str = ""


class Outcome(NamedTuple):
    """How a result, or each of a batch, came out. Where it `failed` no number is shown."""

    summary: str = ""
    notes: Sequence[str] = ()
    failed: Bool[ArrayLike, "..."] = False


class _Page(NamedTuple):
    title: str
    notes: list[str]
    figures: list[list[str]]
    table: list[list[str]]  # The first row is the header.


class Printed:
    """The base of every result, which prints the result as a short table.

    The methods that a subclass overrides see the result with NumPy arrays for leaves.
    """

    def _batch(self) -> tuple[int, ...]:
        """The leading axes that hold separate results, as from `vmap`."""
        return ()

    def _outcome(self) -> Outcome:
        return Outcome()

    def _view(self) -> View:
        """What to show of one result that has not failed."""
        return View(self._values())

    def _values(self, *names: str) -> dict[str, Entry]:
        """The named fields, or else all public ones, without those that are None."""
        every = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        fields = {name: getattr(self, name) for name in names or every if name[0] != "_"}
        return {name: value for name, value in fields.items() if value is not None}

    def __repr__(self) -> str:
        if (page := _page(self)) is None:
            return eqx.tree_pformat(self)
        lines = [line for note in page.notes for line in textwrap.wrap(note, _WIDTH)]
        lines += _aligned(page.figures, str.ljust) + _aligned(page.table, str.rjust)
        return "\n  ".join([page.title, *lines])

    def _repr_html_(self) -> str:
        if (page := _page(self)) is None:
            return f"<pre>{html.escape(repr(self))}</pre>"
        parts = [_tag("p", _tag("strong", html.escape(page.title)))]
        parts += [_tag("p", html.escape(note)) for note in page.notes]
        figures = [_cells("th", row[:1]) + _cells("td", row[1:]) for row in page.figures]
        table = [_cells("td" if i else "th", row) for i, row in enumerate(page.table)]
        for rows in filter(None, (figures, table)):
            parts.append(_tag("table", "".join(_tag("tr", row) for row in rows)))
        return _tag("div", "".join(parts))


def rows_where(found: Bool[ArrayLike, "..."], index: str = "slot", **columns: Entry) -> list[Row]:
    """A table row for each place where `found` is true, or one row if the columns are scalars."""
    if np.ndim(found) == 0:
        return [columns] if found else []
    return [
        {index: slot} | {name: column[slot] for name, column in columns.items()}
        for slot in np.flatnonzero(found)
    ]


def _page(result: Printed) -> _Page | None:
    """The text that shows a result, or None if its leaves are not a result's arrays.

    JAX's transformations can put anything in the place of the leaves.
    """
    if isinstance(result, eqx.Module):
        leaves = jax.tree.leaves(result)
        if not all(eqx.is_array(x) and not isinstance(x, jax.core.Tracer) for x in leaves):
            return None
    try:
        result = jax.tree.map(np.asarray, result) if isinstance(result, eqx.Module) else result
        batch, outcome = result._batch(), result._outcome()
        figures, rows, empty = _view_of_batch(result, batch) if batch else _view_of_one(result)
        name = type(result).__name__ + (f" {list(batch)}" if batch else "")
        return _Page(
            ": ".join(filter(None, (name, outcome.summary))),
            [*outcome.notes, *([empty] if empty and not rows else [])],
            [[name, _format(value)] for name, value in figures.items()],
            _table(rows),
        )
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
        # Arrays that are no result: a derivative of one, a part of each leaf, or deleted buffers.
        return None


def _view_of_one(result: Printed) -> View:
    return View({}) if result._outcome().failed else result._view()


def _view_of_batch(result: Printed, batch: tuple[int, ...]) -> View:
    """The rows of the first and last members, and the range of what those leave out."""
    failed = np.broadcast_to(result._outcome().failed, batch)
    rows: list[Row | None] = []
    names: dict[str, bool] = {}  # Of the members' figures, and whether each fits a column.
    for place in _ends(range(math.prod(batch)), _ROWS):
        if place is None:
            rows.append(None)
            continue
        index = np.unravel_index(place, batch)
        member = jax.tree.map(lambda leaf, index=index: leaf[index], result)
        figures, own, _ = _view_of_one(member)
        names |= {name: np.size(value) == 1 for name, value in figures.items()}
        first = {"at": ",".join(map(str, index))}
        if failed.any():
            first["status"] = member._outcome().summary.partition(" ")[0]
        first |= {name: value for name, value in figures.items() if names[name]}
        rows += [row and first | dict(row) for row in _ends(own, _MEMBER_ROWS)] or [first]
    rows = _ends(rows, _ROWS)
    ranges = {
        name: _extent(value[~failed])
        for name, value in result._values().items()
        if name in names and eqx.is_inexact_array(value) and (None in rows or not names[name])
    }
    return View(ranges, [row or {"at": _GAP} for row in rows])


def _ends(items: Sequence[Item], most: int) -> list[Item | None]:
    """The items or, if they are too many, the first and the last with None between."""
    if len(items) <= most:
        return list(items)
    last = most // 3
    return [*items[: most - last - 1], None, *items[-last:]]


def _table(rows: Sequence[Row]) -> list[list[str]]:
    kept = _ends(rows, _ROWS)
    names = list(dict.fromkeys(name for row in kept for name in row or ()))
    body = [[_format((row or {names[0]: _GAP}).get(name, "")) for name in names] for row in kept]
    return [names, *body] if body else []


def _format(value: object) -> str:
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.size > _ENTRIES // (1 + np.iscomplexobj(array)) and array.dtype.kind in "iufc":
        return f"shape {list(array.shape)}, {_extent(array)}"
    if array.ndim:
        return f"[{', '.join(map(_format, array))}]"
    number = array.item()
    if isinstance(number, complex):
        return f"{number.real + 0:.6g}{number.imag + 0:+.6g}j"
    return f"{number + 0:.6g}" if isinstance(number, float) else str(number)


def _extent(array: np.ndarray) -> str:
    """The range of the numbers, or of their sizes, and how many are NaN."""
    values = np.abs(array) if np.iscomplexobj(array) else array
    known = values[~np.isnan(values)]
    if not known.size:
        return "all NaN"
    text = "sizes " * np.iscomplexobj(array) + f"{known.min():.6g} to {known.max():.6g}"
    return text + f", and {values.size - known.size} NaN" * (known.size < values.size)


def _aligned(rows: list[list[str]], justify: Callable[[str, int], str]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in rows]


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(_tag(tag, html.escape(text)) for text in texts)


def _tag(name: str, content: str) -> str:
    return f"<{name}>{content}</{name}>"
