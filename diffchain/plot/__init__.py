"""Figures. Each `plot_*` function takes `ax` and returns it, and changes no global setting."""

from diffchain.plot._style import new_figure, save_figure, style
from diffchain.plot.design import plot_convergence, plot_reflection_map
from diffchain.plot.dipoles import plot_dipoles
from diffchain.plot.pattern import plot_pattern

__all__ = [
    "new_figure",
    "plot_convergence",
    "plot_dipoles",
    "plot_pattern",
    "plot_reflection_map",
    "save_figure",
    "style",
]
