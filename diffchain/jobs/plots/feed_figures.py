"""The figures of a chain that a beam or an emitter feeds."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from diffchain.jobs.plots.figures import axis_label
from diffchain.plot._layout import legend_on_top, sheet
from diffchain.plot._style import GREY, LOOKS, log_y, style
from diffchain.spec.units import Units

_MARKED_POINTS = 41


@style()
def along_band(curves: Dataset, captions: Mapping[str, str], units: Units) -> Figure:
    """Plot the first curve along the band, and beside it the others, which are shares."""
    (main, first), *shares = curves.items()
    figure, axes = sheet([2.9, 2.9] if shares else [3.3], [2.2], share_y=False)
    axis = str(first.dims[0])
    places, marker = units.value(axis, first[axis]), "." * (first.size <= _MARKED_POINTS)
    axes[0].plot(places, first, marker=marker, color="k")
    if first.max() > 30 * first.min() > 0:
        log_y(axes[0])
    else:
        axes[0].set_ylim(bottom=0)
    axes[0].set_ylabel(captions[str(main)])
    for (name, share), look in zip(shares, LOOKS, strict=False):
        words = captions[str(name)].removeprefix("share ").replace("-z", "−z")
        axes[1].plot(places, share, marker=marker, label=words, **look)
        axes[1].set(ylabel="share of the emitter's power", ylim=(-0.02, 1.02))
    for ax in axes:
        ax.set(xlabel=axis_label(axis, units), xlim=np.sort(np.asarray(places)[[0, -1]]))
        ax.locator_params("x", nbins=5)
    legend_on_top(figure)
    return figure


@style()
def alignment(arrays: Dataset, level: float, units: Units) -> Figure:
    """Plot the coupling against a shift of the focus, across the axis and along it."""
    figure, (across, along) = sheet([2.9, 2.9], [2.2])
    for axis, ax, look in zip("xyz", (across, across, along), LOOKS, strict=False):
        curve = arrays[f"coupling_along_{axis}"]
        key = str(curve.dims[0])
        ax.plot(units.value(key, curve[key]), curve, label=f"along {axis}", **look)
    unit = units.of(key)
    for ax, words in (across, "across"), (along, "along"):
        name = "1 dB less" if ax is along else None
        ax.axhline(level * float(curve[curve.size // 2]), color=GREY, linewidth=0.6, label=name)
        ax.set_xlabel(f"focus moved {words} the axis ({unit.symbol if unit else 'periods'})")
        ax.set_xmargin(0)
        ax.locator_params("x", nbins=5)
    across.set(ylabel="coupling", ylim=(0, None))
    legend_on_top(figure)
    return figure
