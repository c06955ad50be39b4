"""The width and the excitation of the guided modes, along both branches."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from diffchain.chain import Chain
from diffchain.infinite import guided_modes
from diffchain.particles import Particle
from diffchain.plot._style import axes_or_new, inv_alpha_label, inv_alpha_scale, style
from diffchain.plot.dispersion import BRANCH_LABELS, LEFT_HANDED, RIGHT_HANDED, sample_branches


@style()
def plot_mode_widths(
    kd: Any,
    delta: Any = 0.0,
    *,
    ax: Axes | None = None,
    normalization: str = "4pi",
    against: str = "inv_alpha",
) -> Axes:
    """Draw the width 1/√(β² − k²) of the transverse guided modes, in periods.

    Args:
        kd: The host's wavenumber times the period, below π.
        delta: The real imbalance δ = a_m − a_e.
        ax: Where to draw; a new figure by default.
        normalization: The units of the axis and of `delta`: "4pi" or "6pi".
        against: The horizontal axis: "inv_alpha", or "light_line_offset" for βd − kd.

    Returns:
        The axes.
    """
    ax = _along_branches(lambda modes: modes.width, kd, delta, ax, normalization, against)
    ax.set_ylabel(r"width $\zeta^{-1}/d$")
    if against == "inv_alpha":
        narrowest = min(np.min(line.get_ydata()) for line in ax.lines[-2:])
        ax.set_ylim(0.8 * narrowest, 300 * narrowest)
    return ax


@style()
def plot_residues(
    kd: Any,
    delta: Any = 0.0,
    *,
    ax: Axes | None = None,
    normalization: str = "4pi",
    against: str = "inv_alpha",
) -> Axes:
    """Draw how strongly a point source excites each guided mode: |R^±| = 1/(kd·|flux|).

    The arguments are those of `plot_mode_widths`.

    Returns:
        The axes.
    """
    ax = _along_branches(
        lambda modes: 1 / (float(kd) * np.abs(modes.flux)), kd, delta, ax, normalization, against
    )
    ax.set_ylabel(r"residue $|R^\pm|$")
    # Residues diverge at turning points and vanish along the light line: frame the rest.
    typical = np.median(ax.lines[-1].get_ydata())
    ax.set_ylim(1e-4 * typical, 100 * typical)
    return ax


def _along_branches(
    quantity: Callable[[Any], Any],
    kd: Any,
    delta: Any,
    ax: Axes | None,
    normalization: str,
    against: str,
) -> Axes:
    if against not in ("inv_alpha", "light_line_offset"):
        raise ValueError(f'`against` must be "inv_alpha" or "light_line_offset", not {against!r}.')
    # Values taken from the branches themselves crowd where the curves turn.
    _, plus, minus = sample_branches(kd, delta, "x", normalization)
    levels, scale = np.concatenate([plus[1:], minus[1:]]), inv_alpha_scale(normalization)
    modes = jax.device_get(_sweep(levels / scale, delta / scale, float(kd)))
    found = modes.found & modes.ok[:, None] & (modes.direction > 0)
    levels = np.broadcast_to(levels[:, None], found.shape)[found]
    modes = jax.tree.map(lambda leaf: leaf[found] if leaf.ndim > 1 else leaf, modes)

    ax = axes_or_new(ax)
    order = np.argsort(modes.light_line_offset)
    across = levels if against == "inv_alpha" else modes.light_line_offset
    for sign, look, label in zip((1, -1), (RIGHT_HANDED, LEFT_HANDED), BRANCH_LABELS, strict=True):
        branch = order[sign * modes.handedness[order] > 0]
        ax.plot(across[branch], quantity(modes)[branch], label=label, **look)
    ax.set_yscale("log")
    if against == "inv_alpha":
        ax.set_xlabel(inv_alpha_label(normalization, r"\alpha_e" if delta else r"\alpha"))
    else:
        ax.set(xscale="log", xlim=(1e-6, np.pi), xlabel=r"$\beta d - kd$")
    ax.legend()
    return ax


@jax.jit
def _sweep(inv_alpha: Any, delta: Any, kd: Any) -> Any:
    return jax.vmap(lambda a: guided_modes(Chain(Particle.imbalanced(a, delta), kd)))(inv_alpha)
