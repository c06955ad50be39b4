"""The free-space dyad and its lattice sums."""
