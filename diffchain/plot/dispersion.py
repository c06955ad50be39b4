"""Dispersion curves: the inverse polarizability that guides each βd."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from diffchain._base.types import Number, RealNumber
from diffchain.coupling.lattice import lattice_sums
from diffchain.coupling.pairs import check_polarization
from diffchain.modes import dispersion_branches, one_way_window
from diffchain.plot._layout import legend_above
from diffchain.plot._style import (
    LOOKS,
    ORANGE,
    SHADE,
    axes_or_new,
    inv_alpha_label,
    inv_alpha_scale,
    style,
)

Curve = Float[np.ndarray, " samples"]

RIGHT_HANDED, LEFT_HANDED = LOOKS[:2]
BRANCH_LABELS = ("$D^+$, right-handed", "$D^-$, left-handed")


@style()
def plot_dispersion(
    kd: RealNumber,
    delta: RealNumber = 0.0,
    *,
    ax: Axes | None = None,
    polarization: str = "x",
    normalization: str = "4pi",
    inv_alpha: Number | None = None,
) -> Axes:
    """Draw the branches D⁺ and D⁻ for βd > 0, the light cone and, for δ = 0, the one-way window.

    Args:
        kd: The host's wavenumber times the period, below π.
        delta: The real imbalance δ = a_m − a_e.
        ax: Where to draw; a new figure by default.
        polarization: "x" or "y", or "z" for the electric and magnetic longitudinal branches.
        normalization: The units of the axis, of `delta` and of `inv_alpha`: "4pi" or "6pi".
        inv_alpha: An a_e to mark as the operating point.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> ax = plot.plot_dispersion(0.2, inv_alpha=-267, ax=plot.new_figure()[1])
        >>> ax.get_legend_handles_labels()[1][2:]
        ['one-way window', 'light cone', 'operating point, −267']
    """
    beta_d, *curves = sample_branches(kd, delta, polarization, normalization)
    labels = ("electric", "magnetic") if polarization == "z" else BRANCH_LABELS
    ax = axes_or_new(ax)
    limits = _limits(beta_d, curves)
    for curve, look, label in zip(curves, (RIGHT_HANDED, LEFT_HANDED), labels, strict=True):
        ax.plot(beta_d, _clipped(curve, limits), label=label, **look)
    if delta == 0 and polarization != "z":
        _shade_window(ax, kd, normalization)
    _frame(ax, kd, inv_alpha, limits, branch_axis_label(normalization, delta))
    ax.set_xlim(0, np.pi)
    legend_above(ax)
    return ax


@style()
def plot_channel_dispersion(
    kd: RealNumber,
    channel: int = 1,
    *,
    ax: Axes | None = None,
    normalization: str = "4pi",
    inv_alpha: Number | None = None,
) -> Axes:
    """Draw the dispersion of one channel of a balanced chain, which is not even in βd.

    Args:
        kd: The host's wavenumber times the period, below π.
        channel: q = 1 or 2.
        ax: Where to draw; a new figure by default.
        normalization: The units of the axis and of `inv_alpha`: "4pi" or "6pi".
        inv_alpha: A value to mark as the operating point.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> ax = plot.plot_channel_dispersion(0.2, 2, ax=plot.new_figure()[1])
        >>> ax.get_legend_handles_labels()[1][:2]
        ['right-handed', 'left-handed']
    """
    if channel not in (1, 2):
        raise ValueError(f"`channel` must be 1 or 2, not {channel!r}.")
    beta_d, plus, minus = sample_branches(kd, 0.0, "x", normalization)
    beta_d = beta_d if channel == 1 else -beta_d
    ax = axes_or_new(ax)
    limits = _limits(beta_d, [plus, minus])
    ax.plot(beta_d, _clipped(plus, limits), label="right-handed", **RIGHT_HANDED)
    ax.plot(-beta_d, minus, label="left-handed", **LEFT_HANDED)
    _shade_window(ax, kd, normalization)
    _frame(ax, kd, inv_alpha, limits, inv_alpha_label(normalization))
    ax.set_xlim(-np.pi, np.pi)
    legend_above(ax)
    return ax


def sample_branches(
    kd: RealNumber, delta: RealNumber, polarization: str, normalization: str
) -> tuple[Curve, Curve, Curve]:
    """βd from the light line to π, dense near the former, and both branches in the axis's units."""
    check_polarization(polarization)
    if np.ndim(kd) or np.iscomplexobj(kd) or not 0 < np.asarray(kd) < np.pi:
        raise ValueError(f"Guided modes need one real `kd` between 0 and π, not {kd}.")
    if np.ndim(delta) or np.iscomplexobj(delta) or not np.isfinite(delta):
        raise ValueError(f"The branches need one real, finite `delta`, not {delta}.")
    scale, kd = inv_alpha_scale(normalization), float(np.asarray(kd))
    fractions = np.concatenate([[0], np.geomspace(1e-13, 0.03, 140), np.linspace(0.032, 1, 260)])
    beta_d = kd + (np.pi - kd) * fractions
    if polarization == "z":
        electric = scale * np.asarray(lattice_sums(kd, beta_d).longitudinal).real
        return beta_d, electric, electric - np.asarray(delta)
    branches = dispersion_branches(kd, beta_d, delta / scale)
    return beta_d, scale * np.asarray(branches.plus), scale * np.asarray(branches.minus)


def branch_axis_label(normalization: str, delta: RealNumber) -> str:
    """The label of the inverse polarizability: the electric one if the two differ."""
    return inv_alpha_label(normalization, r"\alpha_e" if delta else r"\alpha")


def _limits(beta_d: Curve, curves: list[Curve]) -> tuple[float, float]:
    """A range that shows all but the endless rise along the light line."""
    clear = np.abs(beta_d - beta_d[0]) > 1e-2 * np.abs(beta_d[-1] - beta_d[0])
    low, high = np.nanmin(curves), max(curve[clear].max() for curve in curves)
    return float(low - 0.06 * (high - low)), float(high + 0.12 * (high - low))


def _clipped(curve: Curve, limits: tuple[float, float]) -> Curve:
    return np.where(np.isposinf(curve), max(limits[1], np.nanmax(curve[1:])), curve)


def _shade_window(ax: Axes, kd: RealNumber, normalization: str) -> None:
    window, scale = one_way_window(kd), inv_alpha_scale(normalization)
    if window.exists:
        edges = scale * float(window.lower), scale * float(window.upper)
        ax.axhspan(*edges, color=ORANGE, alpha=0.2, linewidth=0, label="one-way window")


def _frame(
    ax: Axes, kd: RealNumber, inv_alpha: Number | None, limits: tuple[float, float], label: str
) -> None:
    edge = float(np.asarray(kd))
    ax.axvspan(-edge, edge, color=SHADE, linewidth=0, zorder=0, label="light cone")
    ax.set(xlabel=r"$\beta d$", ylabel=label, ylim=limits)
    if inv_alpha is not None:
        level, margin = float(np.asarray(inv_alpha).real), 0.05 * (limits[1] - limits[0])
        name = f"operating point, {level:.4g}".replace(" -", " −")
        ax.axhline(level, color="k", linewidth=0.6, label=name)
        ax.set_ylim(min(limits[0], level - margin), max(limits[1], level + margin))
