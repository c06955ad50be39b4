"""The infinite chain: its mode matrix, modes and Green's function."""

from diffchain.infinite.matrix import determinant, mode_matrix

__all__ = ["determinant", "mode_matrix"]
