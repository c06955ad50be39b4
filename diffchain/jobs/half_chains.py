"""The half chains of a run, which its objective, checks and tables all ask for."""

from collections.abc import Hashable

import jax
import numpy as np

from diffchain.batch import count_rows, solve_each, stack, take
from diffchain.batch.rows import count_bytes
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.semi_infinite import HalfChain, half_chain

_MOST_BYTES = 10**8  # Roughly. It holds a band at two orders.
# On a substrate a half chain takes ten times the memory, and far longer to make again.
_MOST_ON_A_SUBSTRATE = 15 * 10**8

_recent: dict[Hashable, HalfChain] = {}


def recent_half_chains(chains: Chain, direction: int = 1, *, block: Block) -> HalfChain:
    """The `half_chain` of each row's chain, which is made again only if it has been crowded out."""
    leaves, structure = jax.tree.flatten(chains)
    kind = block, direction, structure, *((x.dtype, x.shape[1:]) for x in leaves)
    keys = [(kind, *(x[row].tobytes() for x in leaves)) for row in range(count_rows(chains))]
    if missing := {key: row for row, key in enumerate(keys) if key not in _recent}:
        made = solve_each(_half_chain, (block, direction), take(chains, [*missing.values()]))
        for row, key in enumerate(missing):
            _recent[key] = jax.tree.map(np.array, take(made, row))  # A view would hold all rows.
    halves = stack([_recent[key] for key in keys])
    most = _MOST_BYTES if chains.substrate is None else _MOST_ON_A_SUBSTRATE
    while len(_recent) * count_bytes(halves) > most * len(keys):
        del _recent[next(iter(_recent))]
    return halves


def _half_chain(block: Block, direction: int, chain: Chain) -> HalfChain:
    return half_chain(chain, polarization=block, direction=direction)
