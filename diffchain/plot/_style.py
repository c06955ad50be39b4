"""One look for every figure, applied without touching matplotlib's global settings."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from diffchain.particles.particle import NORMALIZATIONS

# The value of a keyword that is passed on to matplotlib, and the keywords of one line's look.
Keyword: TypeAlias = Any
Look: TypeAlias = dict[str, Keyword]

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
# Each is thinner than the one before or has other gaps, so curves that coincide all stay in sight.
LOOKS: tuple[Look, ...] = (
    {"color": SKY, "linewidth": 2.2},
    {"color": RED, "linewidth": 1.2, "linestyle": (0, (4, 2))},
    {"color": "k", "linewidth": 1.0, "linestyle": (0, (1, 1.5))},
    {"color": BLUE, "linewidth": 0.9, "linestyle": (0, (7, 2, 1, 2))},
    {"color": ORANGE, "linewidth": 0.9, "linestyle": (0, (2, 5))},
    {"color": PURPLE, "linewidth": 0.6},
)
_POINTS = 8
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_SETTINGS: dict[Keyword, Keyword] = {
    **dict.fromkeys(["font.size", "axes.labelsize", "axes.titlesize", "legend.fontsize"], _POINTS),
    **{f"{axis}tick.labelsize": _POINTS for axis in "xy"},
    "axes.formatter.limits": (-4, 5),
    "axes.linewidth": 0.7,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLORS),
    "axes.titlelocation": "left",
    "figure.constrained_layout.use": True,
    "figure.dpi": 130,
    "figure.figsize": PANEL_INCHES,
    # It comes with matplotlib, and has every Greek letter and exponent, so few labels need TeX.
    "font.family": "DejaVu Sans",
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "mathtext.fontset": "dejavusans",
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    "xtick.top": True,
    "ytick.right": True,
}


@contextmanager
def style() -> Iterator[None]:
    """The publication style, as a context manager or, written `@style()`, a decorator.

    Returns:
        A context manager. On leaving it, matplotlib's settings are as they were.

    Example:
        >>> import matplotlib
        >>> from diffchain import plot
        >>> with plot.style():
        ...     matplotlib.rcParams["font.size"]
        8.0
    """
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

    Returns:
        The figure, and its axes or an array of them.

    Example:
        >>> from diffchain import plot
        >>> figure, (left, right) = plot.new_figure(1, 2, sharey=True)
        >>> figure.get_size_inches()
        array([7.2, 2.8])
    """
    figure = Figure(figsize=(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows))
    return figure, figure.subplots(rows, columns, **options)


@style()
def save_figure(figure: Figure, path: str | Path) -> Path:
    """Write `figure` at 300 dpi, in the format that the suffix names.

    Args:
        figure: Any matplotlib figure.
        path: The file, such as "bands.pdf", "bands.svg" or "bands.png". It is replaced.

    Returns:
        The path.

    Example:
        >>> import tempfile
        >>> from diffchain import plot
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plot.save_figure(plot.new_figure()[0], f"{folder}/empty.svg").name
        'empty.svg'
    """
    figure.savefig(path)
    return Path(path)


def axes_or_new(
    ax: Axes | None, inches: tuple[float, float] = PANEL_INCHES, **subplot_options: Keyword
) -> Axes:
    """`ax`, or the axes of a new pyplot figure, which a notebook or `plt.show()` displays."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=inches, subplot_kw=subplot_options)[1]


def log_y(ax: Axes) -> None:
    """A logarithmic vertical axis whose labels need no TeX, which is slow to start."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high > 20 * low:
        ax.yaxis.set_major_formatter(_power_of_ten)
        ax.yaxis.set_minor_formatter("")
    if high > 1e4 * low:
        ax.yaxis.set_minor_locator(NullLocator())


def _power_of_ten(value: float, _: float) -> str:
    return "10" + str(round(math.log10(value))).translate(_RAISED)


def inv_alpha_scale(normalization: str) -> float:
    """The factor from the library's inverse polarizability to the one on an axis."""
    if normalization not in NORMALIZATIONS:
        raise ValueError(f'`normalization` must be "4pi" or "6pi", not {normalization!r}.')
    return NORMALIZATIONS[normalization]


def inv_alpha_label(normalization: str, symbol: str = r"\alpha") -> str:
    """The axis label for the inverse polarizability."""
    return rf"$(k^3{symbol})^{{-1}}${units_note(normalization)}"


def units_note(normalization: str) -> str:
    """The note on the normalization that follows an axis label, or ""."""
    return r"  ($6\pi$ units)" if normalization == "6pi" else ""
