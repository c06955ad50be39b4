"""The infinite chain: its mode matrix, modes and Green's function."""

from diffchain.infinite.branches import dispersion_branches, one_way_window
from diffchain.infinite.complex_plane import complex_modes
from diffchain.infinite.dispersive import bands
from diffchain.infinite.follow import follow_mode
from diffchain.infinite.matrix import determinant, mode_matrix
from diffchain.infinite.modes import Modes, guided_modes
from diffchain.infinite.poles import ModeKind
from diffchain.infinite.response import green, green_parts, infinite_response

__all__ = [
    "ModeKind",
    "Modes",
    "bands",
    "complex_modes",
    "determinant",
    "dispersion_branches",
    "follow_mode",
    "green",
    "green_parts",
    "guided_modes",
    "infinite_response",
    "mode_matrix",
    "one_way_window",
]
