"""The interface of a device that can be designed, and what ends and junctions share."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, Generic

import numpy as np
from jaxtyping import Array, Float

from diffchain._base.aliases import JsonObject
from diffchain.batch import solve_each
from diffchain.coupling.cell import AnyParticle
from diffchain.design.guards import MAX_LOSS, MAX_WIDTH, loss_ratio
from diffchain.jobs.cases import changes_chain, make_cases
from diffchain.jobs.holding import Kept, Optimize, Round
from diffchain.jobs.loading import band_limits, check_endless, covered, load_model
from diffchain.jobs.memory import check_design_memory, design_passes
from diffchain.jobs.objective import Criterion, SpecObjective, each_case, spec_objective
from diffchain.jobs.output import Output
from diffchain.jobs.report import Report, Samples
from diffchain.jobs.truncation import Headline, with_chosen_order
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import Values
from diffchain.spec.load import blaming
from diffchain.spec.model import Model
from diffchain.spec.tables import DesignTable, ErrorsTable

Designs = dict[str, Values]
Parts = tuple[AnyParticle | None, ...]

DEVICES: dict[str, type["Device"]] = {}
# For the figures alone: enough for a smooth curve, and fewer where a point is dear.
_SPECTRUM_INTERVALS, _ON_A_SUBSTRATE = 24, 8


class Device(abc.ABC, Generic[Kept]):
    """The device that a design changes. A subclass with a `name` is registered for its goals.

    Its constructor sets the `model`, at the spec's order or the first to try, and the `start`.
    """

    name: ClassVar[str]
    model: Model
    start: Values

    def __init__(self, output: Output, watch: Watch, table: DesignTable) -> None:
        self.output, self.watch, self.table = output, watch, table
        self.spec, self.tables = output.spec, output.spec.tables

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            DEVICES[cls.name] = cls

    @abc.abstractmethod
    def at_the_start(self, model: Model) -> Headline:
        """The figures of the start at the model's order, which choose lmax = "auto"."""

    @abc.abstractmethod
    def at_order(self, model: Model, table: DesignTable, optimize: Optimize) -> Round[Kept]:
        """Hand the objective to `optimize`, and compare its result with another order's."""

    @abc.abstractmethod
    def examine(self, last: Round[Kept], report: Report) -> None:
        """Check the design a second way, and add its arrays and plots."""

    @abc.abstractmethod
    def with_errors(
        self, last: Round[Kept], designs: Designs, errors: ErrorsTable
    ) -> dict[str, Samples]:
        """The objective of each design in each sample, and that of any other to compare with."""

    def chosen_model(self) -> Model:
        return with_chosen_order(self.model, self.tables.particle, self.at_the_start, self.watch)

    @property
    def over(self) -> JsonObject:
        """The summary's entry on the cases that the objective sums up."""
        return {"statistic": self.table.statistic, "band_points": None, "samples": None}


class Driven(Device[Kept]):
    """A device that is solved at real frequencies, over a band and fabrication errors."""

    def __init__(self, output: Output, watch: Watch, table: DesignTable) -> None:
        super().__init__(output, watch, table)
        model, self.start = load_model(self.spec)
        check_endless(self.spec, model, self.start)
        limits, key = band_limits(self.tables) | table.vary, "design.vary" if table.vary else "band"
        self.model = covered(
            self.spec, model, self.start, limits=limits, errors=self.tables.errors, key=key
        )
        self.robust = self.tables.errors is not None and self.tables.errors.use == "design"
        self.cases = make_cases(self.tables, self.start, seed=table.seed if self.robust else None)
        self.goal = table.goal(0 if table.goal.endless else self.source_site)
        self.max_width = table.max_width or MAX_WIDTH
        self.statistic = "mean" if table.statistic == "mean" else "min" if table.maximize else "max"

    @staticmethod
    @abc.abstractmethod
    def particles(model: Model, values: Values) -> Parts:
        """The particles of each of the device's parts."""

    @property
    def source_site(self) -> int:
        return (self.tables.source.site or 0) * (self.table.goal.feed == "source")

    @property
    def over(self) -> JsonObject:
        return super().over | {
            "band_points": self.tables.band and self.tables.band.points,
            "samples": self.tables.errors.samples if self.tables.errors and self.robust else None,
        }

    def check_memory(self, model: Model, table: DesignTable, gaps: str, sides: int) -> None:
        """Refuse a design that cannot fit. `sides` counts its half chains; `gaps` is a key."""
        passes, rows = design_passes(self.tables, table, self.start), self.cases.shape[0]
        ends = sides * math.prod(self.cases.shape)
        check_design_memory(
            model,
            max(np.size(self.start.get(gaps, [])), self.goal.site),
            f"`{gaps.replace('_gap', '.sites')}`",
            chains=sides * rows * (passes if changes_chain(table.vary) else 1),
            layouts=ends if gaps in self.cases.errors else sides * rows,
            ends=ends,
            passes=passes,
        )

    def criterion(self, model: Model) -> Criterion:
        """The goal, with guards that ask for one bound mode and allow the start's loss."""
        band, table = make_cases(self.tables, self.start), self.table
        with blaming(self.spec, "band" if self.tables.band else "particle"):
            # Built one by one, the band's ends name what is wrong with a material or a size.
            ends = (band.values(self.start, row) for row in {0, band.shape[0] - 1})
            loss = max(float(_loss(self.particles, model, each)) for each in ends)
        if band.shape[0] > 2:
            loss = float(solve_each(_loss, (self.particles, model), band.rows(self.start)).max())
        max_loss = MAX_LOSS + 2 * loss if table.max_loss is None else table.max_loss
        options = {"modes": 1, "max_width": self.max_width, "max_loss": max_loss}
        if self.goal.beam:
            options["polar"] = math.radians(
                180 if table.beam_degrees is None else table.beam_degrees
            )
        factorizes = bool(self.tables.band or self.tables.errors or not changes_chain(table.vary))
        return Criterion(model, self.goal, {}, factorizes).with_options(**options)

    def objective(self, criterion: Criterion) -> SpecObjective:
        self.watch.stage("Compiling the objective (the next run reuses it)")
        with blaming(self.spec, "errors.sigma" if self.robust else "design"):
            return spec_objective(
                criterion, self.start, self.table.vary, self.cases, self.statistic
            )

    def sampled(
        self, criterion: Criterion, designs: Designs, errors: ErrorsTable
    ) -> dict[str, Samples]:
        """Each design's statistic over the band, under the same errors."""
        # Another seed, so that a design is not judged on the errors that it was fitted to.
        cases = make_cases(self.tables, self.start, seed=self.table.seed + 1)
        tables = each_case(criterion, designs.values(), cases)
        each = (self.over_band(table.reshape(-1, errors.samples)) for table in tables)
        return dict(zip(designs, each, strict=True))

    def over_band(self, table: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "..."]:
        return getattr(np, self.statistic)(table, axis=0)


def _loss(
    particles: Callable[[Model, Values], Parts], model: Model, values: Values
) -> Float[Array, ""]:
    return loss_ratio(*particles(model, values))


def finer(points: int, model: Model) -> int:
    """The size of a grid that holds these points of a band, and more between them."""
    intervals = _ON_A_SUBSTRATE if model.support else _SPECTRUM_INTERVALS
    return (points - 1) * max(2, math.ceil(intervals / (points - 1))) + 1
