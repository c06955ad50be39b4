"""Legends that lie outside the data, and figures that need no pass of a layout engine."""

import functools
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

# In inches, at the style's font size: room for the ticks and label of an axis, and for a title.
_LEFT, _BOTTOM, _EDGE, _TITLE, _GAP = 0.76, 0.45, 0.2, 0.27, 0.14
_SPACER = "over the legend"


def legend_above(ax: Axes) -> None:
    """Put the legend between the axes and their title, where no curve can be."""
    handles, labels = ax.get_legend_handles_labels()
    base = 1.1 if ax.name == "polar" else 1  # Clear of the angle's label.
    room = ax.get_position(original=True).width * ax.figure.bbox.width
    if (slot := ax.get_subplotspec()) is not None:
        # A layout engine has yet to widen the axes to their share of the figure.
        share = len(slot.colspan) / slot.get_gridspec().ncols
        room = max(room, share * ax.figure.bbox.width - _LEFT * ax.figure.dpi)
    for columns in _column_counts(len(labels)):
        legend = ax.legend(
            handles,
            labels,
            ncols=columns,
            loc="lower center",
            bbox_to_anchor=(0.5, base),
            borderaxespad=0.1,
            prop=ax.xaxis.label.get_fontproperties(),
        )
        if legend.get_window_extent().width <= 1.05 * room:
            break
    if not any(child.get_label() == _SPACER for child in ax.child_axes):  # type: ignore[attr-defined]
        # A title rises above inset axes, though not above a legend.
        spacer = ax.inset_axes((0, 0, 1, 1), label=_SPACER, in_layout=False, navigate=False)
        spacer.set_axes_locator(functools.partial(_legend_box, ax))
        spacer.set_axis_off()
        spacer.xaxis.set_visible(False)


def _legend_box(ax: Axes, _: Axes, renderer: RendererBase) -> Bbox:
    box = (ax.get_legend() or ax).get_window_extent(renderer)
    return box.transformed(ax.figure.transSubfigure.inverted())


def _column_counts(entries: int) -> list[int]:
    """The numbers of columns that put a legend's entries in one row, two rows, and so on."""
    return sorted({-(-entries // rows) for rows in range(1, entries + 1)}, reverse=True)


def sheet(
    widths: Sequence[float],
    heights: Sequence[float],
    *,
    titled: bool = False,
    share_y: bool = True,
    right: float = _EDGE,
) -> tuple[Figure, list[Axes]]:
    """A figure with a row or a column of panels of these sizes in inches, and fixed margins.

    A column shares its horizontal axis. The panels share the vertical one if `share_y`.
    """
    between, above = 2 * _GAP if share_y else _LEFT + _GAP, _TITLE if titled else _GAP
    width = _LEFT + sum(widths) + between * (len(widths) - 1) + right
    height = _BOTTOM + sum(heights) + above * len(heights)
    figure = Figure(figsize=(width, height), layout="none")  # type: ignore[arg-type]
    axes: list[Axes] = []
    for row, tall in enumerate(heights):
        for column, wide in enumerate(widths):
            x = _LEFT + sum(widths[:column]) + between * column
            y = _BOTTOM + sum(each + above for each in heights[row + 1 :])
            box = x / width, y / height, wide / width, tall / height
            first = axes[0] if axes else None
            ax = figure.add_axes(
                box, sharex=first if row else None, sharey=first if share_y else None
            )
            ax.tick_params(labelbottom=row == len(heights) - 1, labelleft=not (column and share_y))
            # Fixed places spare matplotlib from measuring every tick label, twice.
            ax.set_title("", y=1)
            ax.xaxis.set_label_coords(0.5, -0.24 / tall)
            axes.append(ax)
    return figure, axes


def legend_on_top(figure: Figure, more: Sequence[Artist] = ()) -> Legend | None:
    """One legend for all the panels of a `sheet`, in a strip that is added above them."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = entries | {k: v for k, v in zip(labels, handles, strict=True) if k not in entries}
    entries |= {str(each.get_label()): each for each in more}
    legend = None
    for columns in _column_counts(len(entries)):
        if legend is not None:
            legend.remove()
        legend = figure.legend(
            entries.values(), entries, loc="upper center", ncols=columns, borderaxespad=0.3
        )
        if (box := legend.get_window_extent()).width <= 0.96 * figure.bbox.width:
            break
    if legend is not None:
        before = figure.get_figheight()
        figure.set_figheight(after := before + (figure.bbox.y1 - box.y0) / figure.dpi)
        for ax in figure.axes:
            x, y, wide, tall = ax.get_position(original=True).bounds
            ax.set_position((x, y * before / after, wide, tall * before / after))
    return legend
