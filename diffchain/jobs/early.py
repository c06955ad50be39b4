"""What other threads do for a design while it compiles and optimizes."""

from collections.abc import Callable
from dataclasses import dataclass, field

from diffchain.design import optimize
from diffchain.design.long_chain import LongChainFit
from diffchain.jobs.ahead import ahead
from diffchain.jobs.check import long_fit
from diffchain.jobs.model import Values
from diffchain.jobs.objective import (
    Cases,
    Criterion,
    changes_chain,
    each_case,
    modes_table,
    spec_objective,
)
from diffchain.jobs.start import variables
from diffchain.jobs.truncation import other_order
from diffchain.spec.parameters import method_name
from diffchain.spec.tables import STEP_FINDERS, DesignTable, Tables

_SMALL = 2e8  # The bytes of a design whose checks fit in memory beside it.


@dataclass
class Early:
    """`needed` is the design's memory. `fits` gives its long chains, if they have been begun."""

    criterion: Criterion
    cases: Cases
    needed: float
    fits: list[Callable[[], LongChainFit]] = field(default_factory=list)

    def objective(self, tables: Tables, table: DesignTable, start: Values, statistic: str) -> None:
        """Compile it. The number of modes is an array there, so it may still change."""

        def rehearse() -> None:
            own = table.optimizer in STEP_FINDERS
            optimize(
                spec_objective(self.criterion, start, table.vary, self.cases, statistic),
                variables(table, start),
                maximize=table.maximize is not None,
                optimizer=method_name(tables, table) if own else "lbfgs",
                max_steps=0,
                progress=False,
            )

        # The objective of a fixed chain needs its half chains, which the caller makes next.
        if self._allowed and changes_chain(table.vary):
            ahead(rehearse)

    def checks(self, design: Values) -> None:
        """Begin on the long chain if there is only one case, and on the other order."""
        if not self._allowed:
            return
        model, values = self.criterion.model, self.cases.values(design, 0)
        if self.cases.shape == (1, 1):
            self.fits.append(ahead(long_fit, self.criterion, values))
        if lmax := other_order(model):
            ahead(_rehearse_order, self.criterion.with_model(model.at_order(lmax)), values)

    @property
    def _allowed(self) -> bool:
        # A T-matrix file silences a warning while it is read, which two threads cannot do at once.
        return self.criterion.model.is_isotropic and self.needed < _SMALL


def _rehearse_order(criterion: Criterion, values: Values) -> None:
    each_case(criterion, [values], Cases({}, {}, (1, 1)))
    modes_table(criterion, values)
