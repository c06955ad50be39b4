"""Blocks of waves, sites and chains, and the media that couple them."""

from diffchain.coupling.lattice import LatticeSums, lattice_sums

__all__ = ["LatticeSums", "lattice_sums"]
