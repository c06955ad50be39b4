"""A site of a chain, as the solvers see it. A lone particle is a cell of one."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from diffchain.coupling.block import Block
from diffchain.coupling.cutoff import Hull
from diffchain.coupling.geometry import Positions


class Site(eqx.Module):
    """The waves of `block` on each particle of a cell in turn.

    A lone particle has no `positions`, so that its place is a constant of the compiled code.
    Bodies on the axis have a `hull`, by which the coupling between close neighbours is cut off.
    """

    block: Block
    positions: Positions | None = None
    hull: Hull | None = None

    @property
    def lone(self) -> bool:
        """Whether the site is one particle that stays at the origin."""
        return self.positions is None

    @property
    def offsets(self) -> Float[Array | np.ndarray, "count ..."]:
        """The particles' places in the site, along z or in space."""
        return np.zeros(1, np.float32) if self.positions is None else self.positions

    @property
    def count(self) -> int:
        return len(self.offsets)

    @property
    def size(self) -> int:
        return self.count * self.block.size

    @property
    def degree(self) -> Int[np.ndarray, " size"]:
        return np.tile(self.block.degree, self.count)

    @property
    def magnetic(self) -> Int[np.ndarray, " size"]:
        return np.tile(self.block.magnetic, self.count)

    @property
    def parity(self) -> Float[np.ndarray, " size"]:
        return np.tile(self.block.parity, self.count)

    def inverted(self) -> "Site":
        """The site's image in the origin."""
        return (
            self if self.positions is None else dataclasses.replace(self, positions=-self.positions)
        )
