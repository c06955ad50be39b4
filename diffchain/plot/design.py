"""Plots of a design run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from diffchain._base.types import RealArray, RealList
from diffchain.design.outcome import Design
from diffchain.plot._layout import legend_above
from diffchain.plot._style import BLUE, SHADE, Look, axes_or_new, inv_alpha_label, log_y, style

__all__ = ["plot_convergence", "plot_reflection_map"]

_DECADES_ON_A_MAP = 6


@style()
def plot_convergence(design: Design, *, ax: Axes | None = None, label: str = "objective") -> Axes:
    """The objective against the step, with the other starts in grey.

    Args:
        design: The result of `optimize`.
        ax: The axes to draw on; by default, those of a new figure.
        label: The name of the objective.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> variables = {"x": dc.Variable(1.0, -2, 2)}
        >>> design = dc.optimize(lambda p: p["x"] ** 4, variables, max_steps=5, progress=False)
        >>> plot.plot_convergence(design, ax=plot.new_figure()[1]).get_yscale()
        'log'
    """
    ax = axes_or_new(ax)
    for index, start in enumerate(design.starts):
        ax.plot(start.history, color="0.7", linewidth=0.8, label="_" * (index > 0) + "other starts")
    history, name = design.history, "best start" if design.starts else None
    ax.plot(history, color=BLUE, marker="o" if len(history) <= 40 else "", label=name)
    if history.min() >= 0 and history.max() > 10 * history.min():
        log_y(ax)
    if design.starts:
        legend_above(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel=label)
    return ax


@style()
def plot_reflection_map(
    inv_alpha: RealList,
    delta: RealList,
    power: RealArray,
    *,
    path: tuple[RealArray, RealArray] | None = None,
    ax: Axes | None = None,
    normalization: str = "4pi",
) -> Axes:
    """The reflected power over (inv_alpha, δ), grey where there is no bound mode.

    Args:
        inv_alpha: The horizontal axis, [A].
        delta: The vertical axis, [D].
        power: The `.value` of `reflection_map`, [A, D].
        path: The optimizer's values of (inv_alpha, δ), step by step.
        ax: The axes to draw on; by default, those of a new figure.
        normalization: The units that all these numbers are in, for the labels.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> inv_alpha, delta = jnp.linspace(-290, -250, 3), jnp.linspace(-20, 60, 2)
        >>> power = jnp.full((3, 2), 0.1)  # In place of the `.value` of `reflection_map`.
        >>> figure, ax = plot.new_figure()
        >>> plot.plot_reflection_map(inv_alpha, delta, power, ax=ax).get_ylabel()
        'imbalance δ'
    """
    ax = axes_or_new(ax)
    inv_alpha, delta, power = np.asarray(inv_alpha), np.asarray(delta), np.asarray(power)
    if power.shape != (len(inv_alpha), len(delta)):
        raise ValueError(
            f"`power` must have shape {(len(inv_alpha), len(delta))}, but has {power.shape}."
        )
    top = np.nanmax(power, initial=1e-12)
    floor = top * 10.0**-_DECADES_ON_A_MAP
    ax.set_facecolor(SHADE)
    mesh = ax.pcolormesh(
        inv_alpha, delta, np.maximum(power, floor).T, norm=LogNorm(floor, top), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="reflected power", extend="min")
    if path is not None:
        x, y = np.broadcast_arrays(*map(np.asarray, path))
        # White with a black rim shows on every colour of the map, and to every eye.
        rim = [withStroke(linewidth=2.2, foreground="k")]
        ax.plot(x, y, color="white", linewidth=1, marker=".", path_effects=rim, label="path")
        look: Look = {"color": "k", "markerfacecolor": "white", "markeredgewidth": 0.7}
        ax.plot(x[0], y[0], "o", markersize=6, label="start", **look)
        ax.plot(x[-1], y[-1], "*", markersize=10, label="end", **look)
    if np.isnan(power).any():
        ax.fill([], [], facecolor=SHADE, edgecolor="0.6", label="no bound mode")
    legend_above(ax)
    ax.set(xlabel=inv_alpha_label(normalization, r"\alpha_e"), ylabel="imbalance δ")
    return ax
