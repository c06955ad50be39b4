"""The free-space dyad and its lattice sums."""

from diffchain.coupling.lattice import LatticeSums, lattice_sums

__all__ = ["LatticeSums", "lattice_sums"]
