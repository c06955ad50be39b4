"""A run's progress on standard error: its stage, and a table of the optimizer's steps."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from diffchain.batch.progress import Display, points_done, progress_display
from diffchain.cli.summary import number, objective_name
from diffchain.design.outcome import format_step
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import Values
from diffchain.spec.parameters import units_of
from diffchain.spec.tables import Tables
from diffchain.spec.units import Units

_LONGEST_BAR, _MOST_COLUMNS, _WIDTH = 24, 2, 22
# The only batches before the first stage are those that tabulate a body.
_FIRST = "Computing the particles"


class _Terminal(Watch):
    def __init__(self, display: Display, tables: Tables | None) -> None:
        self.display, self.caption = display, _FIRST
        self.design = tables.design if tables else None
        self.units = units_of(tables) if tables else Units()
        # One case can be nulled to rounding; a band or a set of errors cannot.
        self.decades = 3 if tables and (tables.band or tables.errors) else 24
        self.first = math.nan
        self.listed: int | None = None
        self.unlisted: str | None = None
        self.block = "█" if (sys.stderr.encoding or "").lower().startswith("utf") else "#"

    def stage(self, caption: str) -> None:
        if self.unlisted:
            _say(self.unlisted)
        if self.listed is not None:
            _say("")
        self.listed = self.unlisted = None
        self.caption = caption
        self.display.announce(caption)

    def detail(self, words: str) -> None:
        self.display.update(f"{self.caption}: {words}")

    def count(self, done: int, total: int) -> None:
        if done < total:
            self.display.update(points_done(self.caption, done, total), done, total)

    def step(self, step: int, value: float, parameters: Values) -> None:
        assert self.design is not None
        self.caption = format_step(step, self.design.max_steps, value)
        if sys.stderr.isatty():  # A log has the table.
            self.display.update(self.caption, step, self.design.max_steps)
        scalars = [key for key, entry in parameters.items() if entry.size == 1][:_MOST_COLUMNS]
        widths = {
            key: _WIDTH if parameters[key].dtype.kind == "c" else max(14, len(key))
            for key in scalars
        }
        name = objective_name(self.design.goal.name)
        if self.listed is None:
            columns = "".join(f"{self.units.name(key):>{widths[key]}}" for key in scalars)
            self.first = value
            _say(f"step{columns}   {name}")
        elif step == self.listed:
            return
        row = "".join(f"{self._entry(key, parameters[key]):>{widths[key]}}" for key in scalars)
        self.unlisted = f"{step:4d}{row}   {self._value(value)}"
        # Every step at first, then ever fewer: a long run still fits on a screen or two.
        if self.listed is None or step <= 15 or step >= 1.25 * self.listed:
            _say(self.unlisted)
            self.listed, self.unlisted = step, None

    def _entry(self, key: str, stored: np.ndarray) -> str:
        return number(self.units.value(key, stored).item(), 7) + self.units.suffix(key)

    def _value(self, value: float) -> str:
        if self.design and self.design.maximize:
            return f"{value:.6g}"
        left = 1 + math.log10(value / self.first) / self.decades if value > 0 else 0
        return f"{value:.3e}  {self.block * round(_LONGEST_BAR * left)}".rstrip()


@contextmanager
def watching(shown: bool, tables: Tables | None = None) -> Iterator[Watch]:
    """The `Watch` of a command. A design needs the spec's `tables`."""
    with progress_display(shown, transient=True) as display:
        yield _Terminal(display, tables) if shown else Watch()


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
