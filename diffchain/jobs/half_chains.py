"""The half chains of a run, which its objective, checks and tables all ask for."""

from collections.abc import Hashable

import jax
import numpy as np

from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.semi_infinite import HalfChain, half_chain

_MOST_BYTES = 10**8  # Roughly. It holds a band at two orders.

_recent: dict[Hashable, HalfChain] = {}


def recent_half_chain(chain: Chain, block: Block) -> HalfChain:
    """`half_chain`, which is made again only if it has been crowded out."""
    leaves, structure = jax.tree.flatten(jax.device_get(chain))
    key = block, structure, *((x.dtype, x.shape, x.tobytes()) for x in map(np.asarray, leaves))
    if (half := _recent.get(key)) is None:
        half = half_chain(chain, polarization=block)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(half))
        _recent[key] = half
        while len(_recent) * size > _MOST_BYTES:
            del _recent[next(iter(_recent))]
    return half
