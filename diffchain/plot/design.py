"""Plots of a design run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from diffchain.design.outcome import Design
from diffchain.plot._style import BLUE, RED, SHADE, axes_or_new, inv_alpha_label, style

__all__ = ["plot_convergence", "plot_reflection_map"]

_DECADES_ON_A_MAP = 6


@style()
def plot_convergence(design: Design, *, ax: Axes | None = None, label: str = "objective") -> Axes:
    """The objective against the step, with the other starts in grey.

    Args:
        design: The result of `optimize`.
        ax: The axes to draw on; by default, those of a new figure.
        label: The name of the objective.
    """
    ax = axes_or_new(ax)
    for start in design.starts:
        ax.plot(start.history, color="0.75", linewidth=0.8)
    history = design.history
    ax.plot(history, color=BLUE, marker="o" if len(history) <= 40 else "")
    if history.min() >= 0 and history.max() > 10 * history.min():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel=label)
    return ax


@style()
def plot_reflection_map(
    inv_alpha: Any,
    delta: Any,
    power: Any,
    *,
    path: tuple[Any, Any] | None = None,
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
    """
    ax = axes_or_new(ax)
    power = np.asarray(power)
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
        x, y = np.broadcast_arrays(*path)
        ax.plot(x, y, color=RED, marker=".", label="path")
        ax.plot(x[0], y[0], "o", color=RED, markerfacecolor="white", markersize=6, label="start")
        ax.plot(x[-1], y[-1], "*", color=RED, markerfacecolor="white", markersize=10, label="end")
        ax.legend(frameon=True)
    ax.set(xlabel=inv_alpha_label(normalization, r"\alpha_e"), ylabel=r"imbalance $\delta$")
    return ax
