"""The width and the excitation of the guided modes, along both branches."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.types import RealNumber
from diffchain.coupling.chain import Chain
from diffchain.fields import mode_field
from diffchain.modes import guided_modes
from diffchain.modes.guided import GuidedModes
from diffchain.particles import Particle
from diffchain.plot._layout import legend_above
from diffchain.plot._style import LOOKS, axes_or_new, inv_alpha_scale, style
from diffchain.plot.dispersion import (
    BRANCH_LABELS,
    LEFT_HANDED,
    RIGHT_HANDED,
    branch_axis_label,
    sample_branches,
)
from diffchain.status import SolverError, Status

_HANDS = {1: "right-handed, ", 0: "", -1: "left-handed, "}


@style()
def plot_mode_widths(
    kd: RealNumber, delta: RealNumber = 0.0, *, ax: Axes | None = None, normalization: str = "4pi"
) -> Axes:
    """Draw the width 1/√(β² − k²) of the transverse guided modes, in periods.

    Args:
        kd: The host's wavenumber times the period, below π.
        delta: The real imbalance δ = a_m − a_e.
        ax: Where to draw; a new figure by default.
        normalization: The units of the axis and of `delta`: "4pi" or "6pi".

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> figure, ax = plot.new_figure()
        >>> plot.plot_mode_widths(0.2, ax=ax).get_yscale()
        'log'
    """
    ax = _along_branches(lambda modes: modes.width, kd, delta, ax, normalization, "inv_alpha")
    narrowest = 1 / np.sqrt(np.pi**2 - np.asarray(kd) ** 2)
    ax.set(ylabel=r"width $\zeta^{-1}/d$", ylim=(0.8 * narrowest, 400 * narrowest))
    return ax


@style()
def plot_mode_profiles(chain: Chain, *, ax: Axes | None = None, reach: float = 8.0) -> Axes:
    """Draw the length of (E, η₀H) along y, over its value at y = d, for each mode of (p_x, m_y).

    Args:
        chain: A uniform chain.
        ax: Where to draw; a new figure by default.
        reach: The largest distance from the axis, in periods.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> chain = dc.Chain(dc.Particle.imbalanced(-400.0, 0.0, "6pi"), 0.2)
        >>> plot.plot_mode_profiles(chain, reach=5, ax=plot.new_figure()[1]).get_xlabel()
        '$y/d$'
    """
    if not reach > 1:
        raise ValueError(f"`reach` must be more than one period, not {reach}.")
    modes = jax.device_get(guided_modes(chain))
    # An offset below the smallest float leaves a plane wave, with no profile to draw.
    slots = np.flatnonzero(modes.found & (modes.direction > 0) & (modes.light_line_offset != 0))
    if not len(slots):
        raise SolverError(Status.NO_GUIDED_MODE.message if modes.ok else modes.message)
    distances = np.linspace(1, reach, 100)
    points = np.outer(distances, [0, 1, 0])
    ax = axes_or_new(ax)
    for slot in slots:
        beta_d, offset = modes.beta_d[slot], modes.light_line_offset[slot]
        field = mode_field(chain, beta_d, modes.vector[slot], points, light_line_offset=offset)
        strength = np.linalg.norm(np.hstack([field.electric, field.magnetic]), axis=1)
        look = LEFT_HANDED if modes.handedness[slot] < 0 else RIGHT_HANDED
        label = rf"{_HANDS[modes.handedness[slot]]}$|\beta d| = {abs(beta_d.real):.2f}$"
        if abs(offset) < 0.01 * chain.kd:
            look, label = LOOKS[2], "light-line mode"
        ax.semilogy(distances, strength / strength[0], label=label, **look)
    ax.set(xlabel="$y/d$", ylabel="field, relative to $y = d$", xlim=(1, reach))
    legend_above(ax)
    return ax


@style()
def plot_residues(
    kd: RealNumber,
    delta: RealNumber = 0.0,
    *,
    ax: Axes | None = None,
    normalization: str = "4pi",
    against: str = "inv_alpha",
) -> Axes:
    """Draw how strongly a point source excites each guided mode: the paper's |R^±| = 1/(kd·|flux|).

    Args:
        kd: The host's wavenumber times the period, below π.
        delta: The real imbalance δ = a_m − a_e.
        ax: Where to draw; a new figure by default.
        normalization: The units of the horizontal axis and of `delta`: "4pi" or "6pi".
        against: The horizontal axis: "inv_alpha", or "light_line_offset" for βd − kd.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> figure, ax = plot.new_figure()
        >>> plot.plot_residues(0.2, against="light_line_offset", ax=ax).get_xscale()
        'log'
    """
    ax = _along_branches(
        lambda modes: 1 / (np.asarray(kd) * np.abs(modes.flux)),
        kd,
        delta,
        ax,
        normalization,
        against,
    )
    # Residues diverge at turning points and vanish along the light line: frame the rest.
    typical = np.median(np.asarray(ax.lines[-1].get_ydata()))
    ax.set(ylabel=r"residue $|R^\pm|$", ylim=(2e-4 * typical, 25 * typical))
    return ax


def _along_branches(
    quantity: Callable[[GuidedModes], JaxOrNumPy],
    kd: RealNumber,
    delta: RealNumber,
    ax: Axes | None,
    normalization: str,
    against: str,
) -> Axes:
    if against not in ("inv_alpha", "light_line_offset"):
        raise ValueError(f'`against` must be "inv_alpha" or "light_line_offset", not {against!r}.')
    # Values taken from the branches themselves crowd where the curves turn.
    _, plus, minus = sample_branches(kd, delta, "x", normalization)
    levels, scale = np.concatenate([plus[1:], minus[1:]]), inv_alpha_scale(normalization)
    modes = jax.device_get(_modes_at_levels(levels / scale, delta / scale, float(np.asarray(kd))))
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
        ax.set_xlabel(branch_axis_label(normalization, delta))
    else:
        ax.set(xscale="log", xlim=(1e-6, np.pi), xlabel=r"$\beta d - kd$")
    legend_above(ax)
    return ax


@jax.jit
def _modes_at_levels(
    inv_alpha: Float[JaxOrNumPy, " levels"], delta: RealNumber, kd: RealNumber
) -> GuidedModes:
    return jax.vmap(lambda a: guided_modes(Chain(Particle.imbalanced(a, delta), kd)))(inv_alpha)
