"""Figures. Each `plot_*` function takes `ax` and returns it, and changes no global setting."""

from diffchain.plot.dipoles import plot_dipoles
from diffchain.plot._style import new_figure, save_figure, style

__all__ = ["new_figure", "plot_dipoles", "save_figure", "style"]
