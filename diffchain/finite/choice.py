"""The choice of a finite solver: which ones to try, in what order, and whether they fit in memory.

`plan_solvers` makes the usual choice, and `first_accepted` tries a list.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool

from diffchain._base.checks import known
from diffchain._base.memory import default_device, format_bytes
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import site_block
from diffchain.coupling.cell import AnyParticle, Cell, count_of, offsets_of
from diffchain.coupling.chain import Chain, particle_by_particle
from diffchain.coupling.geometry import Places, equal_spacing
from diffchain.coupling.medium import Medium, medium_of
from diffchain.coupling.site import Site
from diffchain.finite.circulant import DISPLACED_KRYLOV, KRYLOV, sample
from diffchain.finite.components import coupled_site
from diffchain.finite.dense import DENSE
from diffchain.finite.exponentials import run_count
from diffchain.finite.sweep import SWEEP
from diffchain.finite.system import Method

Result = TypeVar("Result")

METHODS = {"dense": DENSE, "krylov": KRYLOV, "sweep": SWEEP}

# LU costs rows³, so it suits short chains. The last, 1 GB of matrix, is for those that only it is
# sure to solve.
MAX_DENSE_SITES, MAX_DENSE_ROWS, MAX_DISORDERED_ROWS = 128, 768, 8192
# Each changed site adds up to one GMRES step for each of its components.
MAX_CHANGED_SITES, MAX_CHANGED_ROWS = 16, 96
# GMRES starts again for each drive, while the sweep keeps its factors.
MAX_KRYLOV_DRIVES = 8
# Up to either size the dense solver is as fast as GMRES, and compiles alone.
_FEW_SITES, _FEW_ROWS = 16, 128
# A GPU sweeps groups of about so many runs side by side. More groups than the most would only take
# memory, as these keep it busy.
GROUP, _MOST_GROUPS = 16, 512
# The share of the spare memory that groups may take. The rest is for a gradient or a batch.
_SPARE_SHARE = 0.25


def method_for(solver: str, placed: bool, group: int | None = None) -> Method:
    """The method behind a solver's name, with or without explicit positions and groups of runs."""
    method = DISPLACED_KRYLOV if solver == "krylov" and placed else METHODS[solver]
    return method if group is None or method.in_groups is None else method.in_groups(group)


@dataclasses.dataclass
class Workload:
    """What the choice of a solver depends on. `coupled` holds the waves solved at once."""

    particle: AnyParticle
    sites: int
    coupled: Site
    drive_size: int
    drives: int
    placed: bool
    off_axis: bool
    max_memory: float
    grounded: bool = False  # On a substrate, whose coupling is no sum of the sweep's exponentials.

    def solvers(self, requested: str) -> list[str]:
        """The solvers to try, in order. Raises if none of them fits in memory."""
        if requested != "auto" and requested not in METHODS:
            raise ValueError(
                f'`solver` must be "auto", "dense", "krylov" or "sweep", not {requested!r}.'
            )
        if self.grounded and (requested == "sweep" or (requested == "krylov" and self.placed)):
            raise ValueError(
                'On a substrate the solvers are "dense" and, for sites in equal steps, "krylov".'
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
            advice = "Use fewer sites or drives" + ", or a lower lmax" * (
                self.coupled.block.lmax > 1
            )
        raise ValueError(
            f'The "{wanted[0]}" solver would need {format_bytes(self.memory(wanted[0]))} of memory '
            f"for {self.sites:,} sites, and the limit is {format_bytes(self.max_memory)}. "
            f"{advice}, or raise `max_memory`."
        )

    def _suited(self) -> list[str]:
        n = self.coupled.size
        if self.off_axis or _is_short(self.sites, n):
            return ["dense"]
        if not self.coupled.lone:  # Only the FFT products take whole cells.
            return ["krylov"]
        if self.grounded:
            most = MAX_DISORDERED_ROWS * bool(self.particle.shape)
            return ["krylov", "dense"] if self.sites * n <= most else ["krylov"]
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

    def group(self, solver: str) -> int | None:
        """The number of runs that this solver takes one after another, or None for all of them.

        Groups take about three times the work, which only pays on a device that is not a CPU.
        Where its memory is short, they are fewer and longer.
        """
        if default_device().platform == "cpu" or not method_for(solver, self.placed).in_groups:
            return None
        runs, least = run_count(self.sites, self.coupled.block), self.memory(solver)
        groups = min(-(-runs // GROUP), _MOST_GROUPS)
        while groups > 1:
            group = -(-runs // groups)
            if self.memory(solver, group) - least <= _SPARE_SHARE * (self.max_memory - least):
                return group
            groups //= 2
        return None

    def memory(self, solver: str, group: int | None = None) -> int:
        """The bytes that this solver needs. They are the least if it takes no `group`."""
        # The exponential product holds about 50 numbers for each one of the drive.
        copies = 64 if self.placed or solver == "sweep" else 12
        method = method_for(solver, self.placed, group)
        known = self.sites ** (1 + self.placed) * 32 * self.coupled.size**2 * self.grounded
        return (
            method.memory(self.sites, self.coupled)
            + 16 * known // (1 + 3 * self.placed)
            + 16 * copies * self.drive_size
        )


class Plan(NamedTuple):
    """A finite chain as its solvers take it, with a site for each particle or for each whole cell.

    Attributes:
        spacing: The gap between the `positions`, if all gaps are known to be equal.
        solvers: The solvers to try, in order.
    """

    chain: Chain
    positions: Places | None
    spacing: float | None
    site: Site
    solvers: list[str]
    work: Workload

    @property
    def least_memory(self) -> int:
        """The bytes that the leanest of the solvers needs."""
        return min(map(self.work.memory, self.solvers))


def plan_solvers(
    chain: Chain,
    block: Block,
    sites: int,
    positions: Places | None = None,
    *,
    drives: int = 1,
    solver: str = "auto",
    max_memory: float = math.inf,
) -> Plan:
    """Plan the solve of a chain of so many sites, under drives in this block of each particle."""
    medium, count = medium_of(chain, positions), count_of(chain.particle)
    size = drives * sites * count * block.size
    if positions is not None or not _by_whole_cells(chain, medium, size // drives, solver):
        (chain, positions), sites = particle_by_particle(chain, positions, sites), sites * count
    site = site_block(chain.particle, block)
    spacing = None if positions is None else equal_spacing(positions)
    placed, grounded = positions is not None and spacing is None, medium.surface is not None
    coupled, off_axis = (
        coupled_site(chain.particle, site, medium),
        placed and (grounded or not medium.on_axis),
    )
    work = Workload(
        chain.particle, sites, coupled, size, drives, placed, off_axis, max_memory, grounded
    )
    return Plan(chain, positions, spacing, site, work.solvers(solver), work)


def _by_whole_cells(chain: Chain, medium: Medium, rows: int, solver: str) -> bool:
    """Whether cells stay whole, for FFT products: if they share one form, and suit no sweep."""
    offsets, unequal = offsets_of(chain.particle), bool(chain.particle.shape)
    if (medium.on_axis and (medium.surface is None or count_of(chain.particle) == 1)) or (
        unequal and isinstance(offsets, jax.core.Tracer)
    ):
        return False
    if unequal and np.ptp(np.asarray(offsets), axis=0).any():
        return False
    # GMRES is sure to converge only on equal cells, so others stay dense for longer.
    most = MAX_DISORDERED_ROWS if unequal else MAX_DENSE_ROWS
    return solver == "krylov" or (solver == "auto" and rows > most)


def _is_short(sites: int, n: int) -> bool:
    return sites <= min(MAX_DENSE_SITES, MAX_DENSE_ROWS // n)


def solvers_for_spectrum(chain: Chain, sites: int, positions: Places | None) -> list[str]:
    """The solvers for a chain under a source of all waves, which is solved at many frequencies.

    On a short uniform chain "auto" takes the dense solver, which is sure but ten times slower.
    """
    if positions is not None or chain.particle.shape or isinstance(chain.particle, Cell):
        return ["auto"]
    whole = Site(Block(WHOLE, chain.particle.lmax))
    n = coupled_site(chain.particle, whole, medium_of(chain)).size
    pays = _is_short(sites, n) and sites > _FEW_SITES and sites * n > _FEW_ROWS
    return ["krylov", "dense"] if pays else ["auto"]


def solvers_for_fit(block: Block, *, placed: bool, decays: bool) -> list[str]:
    """The solvers for a long chain on the axis, to whose multipoles waves are fitted.

    The sweep is direct, so its error is rounding, which a wave that `decays` needs. For multipoles
    with no gaps of their own, FFT products are five times quicker.
    """
    return ["sweep"] if placed or decays or block.lmax == 1 else ["krylov", "sweep"]


def first_accepted(
    solvers: Sequence[str],
    solve: Callable[[str], Result],
    accepts: Callable[[Result], Bool[Array, ""] | bool],
) -> Result:
    """Try the solvers in turn. The last one's result stands, whether or not it is accepted.

    If `accepts` gives a traced value, the later solvers are compiled too.
    """
    result = solve(solvers[0])
    if len(solvers) == 1:
        return result
    good, others = accepts(result), lambda: first_accepted(solvers[1:], solve, accepts)
    if known(good) is None:
        return jax.lax.cond(good, lambda: result, jax.checkpoint(others))
    return result if good else others()
