"""One look for every figure, applied without touching matplotlib's global settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffchain.particles.particle import NORMALIZATIONS

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = COLORS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, SHADE = "0.4", "0.91"
PANEL_INCHES = (3.6, 2.8)

_SETTINGS: dict[Any, Any] = {
    "axes.labelsize": 10,
    "axes.linewidth": 0.7,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLORS),
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.dpi": 130,
    "figure.figsize": PANEL_INCHES,
    "font.family": "STIXGeneral",
    "font.size": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.labelsize": 9 for axis in "xy"},
    "xtick.top": True,
    "ytick.right": True,
}


@contextmanager
def style() -> Iterator[None]:
    """The publication style, as a context manager or, written `@style()`, a decorator."""
    # `rc_context` would also undo the settings of a backend that starts inside it, after which a
    # notebook shows no more figures.
    before = {key: matplotlib.rcParams[key] for key in _SETTINGS}
    matplotlib.rcParams.update(_SETTINGS)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


@style()
def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure for saving, which pyplot does not track, and its axes.

    Args:
        rows: Rows of panels, each as wide as a journal's column.
        columns: Columns of panels.
        **options: Passed to `Figure.subplots`, such as `sharey=True`.
    """
    figure = Figure(figsize=(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows))
    return figure, figure.subplots(rows, columns, **options)


@style()
def save_figure(figure: Figure, path: str | Path) -> Path:
    """Write `figure` at 300 dpi, in the format that the suffix names, and return the path."""
    figure.savefig(path)
    return Path(path)


def axes_or_new(ax: Axes | None, **subplot_options: Any) -> Axes:
    """`ax`, or the axes of a new pyplot figure, which a notebook or `plt.show()` displays."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(subplot_kw=subplot_options)[1]


def inv_alpha_scale(normalization: str) -> float:
    """The factor from the library's inverse polarizability to the one on an axis."""
    if normalization not in NORMALIZATIONS:
        raise ValueError(f'`normalization` must be "4pi" or "6pi", not {normalization!r}.')
    return NORMALIZATIONS[normalization]


def inv_alpha_label(normalization: str, symbol: str = r"\alpha") -> str:
    """The axis label for the inverse polarizability."""
    return rf"$(k^3{symbol})^{{-1}}${units_note(normalization)}"


def units_note(normalization: str) -> str:
    """What an axis label says of its normalization."""
    return r"  ($6\pi$ units)" if normalization == "6pi" else ""
