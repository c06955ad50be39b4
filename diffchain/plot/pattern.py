"""Antenna patterns."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from diffchain.plot._style import axes_or_new, style


@style()
def plot_pattern(
    polar: Any, directivity: Any, *, ax: Axes | None = None, **line_options: Any
) -> Axes:
    """Draw the directivity in a plane through the chain's axis, with +z to the right.

    Args:
        polar: [P] angles from +z, in radians. Angles from −π to π cover the whole plane.
        directivity: [P], from `far_field`, `infinite_far_field` or `end_far_field`.
        ax: Where to draw; new polar axes by default. Other axes get the angle in degrees.
        **line_options: Passed to `Axes.plot`, such as `label`.

    Returns:
        The axes.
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
    if isinstance(ax, PolarAxes):
        ax.plot(polar, directivity, **line_options)
        names = ["$+z$", "45°", "90°", "135°", "$-z$", "−135°", "−90°", "−45°"]
        ax.set_xticks(np.arange(8) * np.pi / 4, names)
        ax.set_ylim(0, 1.05 * ax.dataLim.ymax or 1)
        ax.yaxis.set_major_locator(MaxNLocator(4, prune="lower"))
        ax.set_rlabel_position(67)
        ax.grid(linewidth=0.4)
    else:
        ax.plot(np.degrees(polar), directivity, **line_options)
        ax.margins(x=0)
        ax.set(xlabel=r"angle from $+z$ (degrees)", ylabel="directivity")
    if "label" in line_options:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1.1)}
        ax.legend(**(beside if isinstance(ax, PolarAxes) else {}))
    return ax
