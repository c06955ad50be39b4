"""Antenna patterns."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from diffchain._base.types import RealList
from diffchain.plot._layout import legend_above
from diffchain.plot._style import LOOKS, axes_or_new, style


@style()
def plot_pattern(
    polar: RealList, directivity: RealList, *, ax: Axes | None = None, **line_options: Any
) -> Axes:
    """Draw the directivity in a plane through the chain's axis, with +z to the right.

    Args:
        polar: [P] angles from +z, in radians. Angles from −π to π cover the whole plane.
        directivity: [P], from `far_field`, `infinite_far_field` or `end_far_field`.
        ax: Where to draw; new polar axes by default. Other axes get the angle in degrees.
        **line_options: Passed to `Axes.plot`, such as `label`.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> polar = jnp.linspace(-jnp.pi, jnp.pi, 361)
        >>> figure, ax = plot.new_figure(subplot_kw={"projection": "polar"})
        >>> ax = plot.plot_pattern(polar, 1.5 * jnp.cos(polar) ** 2, ax=ax, label="a dipole")
        >>> ax.get_legend_handles_labels()[1]
        ['a dipole']
    """
    polar, directivity = np.asarray(polar), np.asarray(directivity)
    if polar.ndim != 1 or directivity.shape != polar.shape:
        raise ValueError(
            f"`polar` and `directivity` must both have shape [P], not {polar.shape} and "
            f"{directivity.shape}."
        )
    if np.isnan(directivity).all():
        raise ValueError("`directivity` is all NaN: the solve failed. Read its `.message`.")
    ax = axes_or_new(ax, projection="polar")
    line_options = LOOKS[len(ax.lines) % len(LOOKS)] | normalize_kwargs(line_options, Line2D)
    if isinstance(ax, PolarAxes):
        ax.plot(polar, directivity, **line_options)
        names = ["+z", "45°", "90°", "135°", "−z", "−135°", "−90°", "−45°"]
        ax.set_xticks(np.arange(8) * np.pi / 4, names)
        ax.set_ylim(0, 1.05 * ax.dataLim.ymax or 1)
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], prune="lower"))
        ax.tick_params("x", pad=5)
        ax.set_rlabel_position(_quietest_angle(ax))
        ax.set_xlabel("directivity")
        ax.grid(linewidth=0.4)
    else:
        ax.plot(np.degrees(polar), directivity, **line_options)
        ax.margins(x=0)
        ax.set(xlabel="angle from +z (degrees)", ylabel="directivity")
    if "label" in line_options:
        legend_above(ax)
    return ax


def _quietest_angle(ax: Axes) -> float:
    """The angle in degrees, between two spokes, at which no lobe crosses the radial labels."""
    polar, size = np.concatenate([np.asarray(line.get_xydata()) for line in ax.lines]).T
    angles = np.array([67, 112, -67, -112])
    near = np.cos(polar - np.radians(angles)[:, None]) > np.cos(np.radians(20))
    reach = np.where(near, np.nan_to_num(size), 0).max(axis=1)
    return float(angles[np.maximum(reach, 0.15 * np.nanmax(size)).argmin()])
