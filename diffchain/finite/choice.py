"""Which solver to use, and whether it fits in memory."""

import dataclasses

import jax
import numpy as np

from diffchain._base.checks import known
from diffchain._base.memory import format_bytes
from diffchain.coupling.cell import AnyBlock, AnyParticle
from diffchain.finite.circulant import DISPLACED_KRYLOV, KRYLOV, sample
from diffchain.finite.dense import DENSE
from diffchain.finite.sweep import SWEEP
from diffchain.finite.system import Method

METHODS = {"dense": DENSE, "krylov": KRYLOV, "sweep": SWEEP}

# LU costs rows³, so it suits short chains. The last, 1 GB of matrix, is for those that only it is
# sure to solve.
MAX_DENSE_SITES, MAX_DENSE_ROWS, MAX_DISORDERED_ROWS = 128, 768, 8192
# Each changed site adds up to one GMRES step for each of its components.
MAX_CHANGED_SITES, MAX_CHANGED_ROWS = 16, 96
# GMRES starts again for each drive, while the sweep keeps its factors.
MAX_KRYLOV_DRIVES = 8


def method_for(solver: str, placed: bool) -> Method:
    """The method behind a solver's name, with or without explicit positions."""
    return DISPLACED_KRYLOV if solver == "krylov" and placed else METHODS[solver]


@dataclasses.dataclass
class Workload:
    """What the choice of a solver depends on. `coupled` is the block that is solved at once."""

    particle: AnyParticle
    sites: int
    coupled: AnyBlock
    drive_size: int
    drives: int
    placed: bool
    off_axis: bool
    max_memory: float

    def solvers(self, requested: str) -> list[str]:
        """The solvers to try, in order. Raises if none of them fits in memory."""
        if requested != "auto" and requested not in METHODS:
            raise ValueError(
                f'`solver` must be "auto", "dense", "krylov" or "sweep", not {requested!r}.'
            )
        if self.off_axis and requested not in ("auto", "dense"):
            raise ValueError(
                f'The "{requested}" solver needs particles on the axis, with `positions` of shape '
                f'[{self.sites}]. Use solver="dense" for positions in three dimensions, or a '
                "`Cell` with fixed positions that all sites share."
            )
        suited = self._suited()
        wanted = suited if requested == "auto" else [requested]
        if fitting := [name for name in wanted if self.memory(name) <= self.max_memory]:
            return fitting
        others = [name for name in suited if self.memory(name) <= self.max_memory]
        if others:
            advice = f'Use solver="{others[0]}", which needs {format_bytes(self.memory(others[0]))}'
        elif not self.off_axis and self.memory("krylov") <= self.max_memory:
            advice = 'Try solver="krylov", which converges if the chain is nearly uniform'
        else:
            advice = "Use fewer sites or drives" + ", or a lower lmax" * (self.coupled.lmax > 1)
        raise ValueError(
            f'The "{wanted[0]}" solver would need {format_bytes(self.memory(wanted[0]))} of memory '
            f"for {self.sites:,} sites, and the limit is {format_bytes(self.max_memory)}. "
            f"{advice}, or raise `max_memory`."
        )

    def _suited(self) -> list[str]:
        n = self.coupled.size
        if self.off_axis or self.sites <= min(MAX_DENSE_SITES, MAX_DENSE_ROWS // n):
            return ["dense"]
        changed = None if self.placed else self._changed_sites()
        if changed is None:
            # Only the sweep is sure to converge. If it does not fit, GMRES is worth a try.
            return ["sweep"] if self.placed else ["sweep", "krylov"]
        if changed > min(MAX_CHANGED_SITES, MAX_CHANGED_ROWS // n):
            return ["sweep"]
        return ["krylov", "sweep"] if self.drives <= MAX_KRYLOV_DRIVES else ["sweep", "krylov"]

    def _changed_sites(self) -> int | None:
        """How many particles differ from the commonest, or None if their values are traced."""
        if self.particle.shape in ((), (1,)):
            return 0
        leaves = [
            leaf for leaf in jax.tree.leaves(self.particle) if leaf.shape[:1] == (self.sites,)
        ]
        fields: list = [known(leaf) for leaf in leaves]
        if any(field is None for field in fields):
            return None
        values = np.column_stack([field.reshape(self.sites, -1) for field in fields])
        kinds, counts = np.unique(values[sample(self.sites)], axis=0, return_counts=True)
        return int((values != kinds[counts.argmax()]).any(axis=1).sum())

    def memory(self, solver: str) -> int:
        """The bytes that this solver needs."""
        # The exponential product holds about 50 numbers for each one of the drive.
        copies = 64 if self.placed or solver == "sweep" else 12
        method = method_for(solver, self.placed)
        return method.memory(self.sites, self.coupled) + 16 * copies * self.drive_size
