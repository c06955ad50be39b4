"""The singularities of the Green's function in the plane of Z = exp(iβd)."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Real
from matplotlib.axes import Axes

from diffchain.coupling.chain import Chain
from diffchain.design.guards import light_lines
from diffchain.modes import ModeKind, complex_modes
from diffchain.modes.winding import wrap
from diffchain.plot._style import BLUE, GREY, RED, Look, axes_or_new, style
from diffchain.status import SolverError

_DETOUR, _REACH = 0.07, 1.5
_KINDS = {
    ModeKind.GUIDED: ("guided", "x"),
    ModeKind.LIGHT_LINE: ("light-line", "s"),
    ModeKind.LEAKY: ("leaky", "+"),
    ModeKind.EVANESCENT: ("evanescent", "D"),
    ModeKind.LOSSY: ("lossy", "^"),
}


@style()
def plot_z_plane(
    chain: Chain, *, ax: Axes | None = None, polarization: str = "x", **search_options: Any
) -> Axes:
    """Draw the poles, the branch cuts and a contour for the inverse Z transform.

    The contour is the unit circle, bent to enclose all that contributes to n > 0 and nothing else.

    Args:
        chain: A uniform chain.
        ax: Where to draw; a new figure by default.
        polarization: "x", "y" or "z".
        **search_options: Passed to `complex_modes`, such as `max_imag`.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> chain = dc.Chain(dc.Particle.imbalanced(-400.0, 0.0, "6pi"), 0.2)
        >>> plot.plot_z_plane(chain, ax=plot.new_figure()[1]).get_xlabel()
        'Re $Z$'
    """
    modes = complex_modes(chain, polarization=polarization, **search_options)
    if not modes.ok:
        raise SolverError(modes.message)
    lines, found = np.array(light_lines(chain)), np.asarray(modes.found)
    fields = modes.beta_d, modes.direction, modes.kind
    poles, sides, kinds = (np.asarray(field)[found] for field in fields)

    ax = axes_or_new(ax, inches=(5.2, 2.8))
    circle = np.exp(1j * np.linspace(-np.pi, np.pi, 400))
    ax.plot(circle.real, circle.imag, color=GREY, linewidth=0.6, linestyle=":")
    ways = np.append(sides, np.repeat([1, -1], len(lines)))
    contour = np.exp(1j * _contour(np.concatenate([poles, lines, -lines]), ways))
    ax.plot(contour.real, contour.imag, color="k", linewidth=0.9, label=r"contour $\Gamma$")
    tip = 3 * len(contour) // 4
    head, tail = ((z.real, z.imag) for z in contour[[tip, tip - 5]])
    ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": "k", "shrinkA": 0})

    for side, color, radius in ((1, BLUE, 0), (-1, RED, 2 * _REACH)):
        half = f"$n {'>' if side > 0 else '<'} 0$"
        for kind in np.unique(kinds[sides == side]):
            z = np.exp(1j * poles[(sides == side) & (kinds == kind)])
            name, marker = _KINDS[ModeKind(kind)]
            look: Look = {"color": color, "markersize": 5.5, "mew": 1.2, "mfc": "none"}
            ax.plot(z.real, z.imag, marker, label=f"{name} pole, {half}", **look)
        along = np.linspace(1, radius, 2000)
        cut = np.outer(along + 0.01j * np.sin(70 * (along - 1)), np.exp(1j * side * lines))
        look = {"color": color, "linewidth": 0.8, "marker": "o", "markevery": [0], "markersize": 3}
        ax.plot(cut.real, cut.imag, **look)[0].set_label(f"branch cut, {half}")
    ax.set(xlim=(-1.2, _REACH), ylim=(-1.2, 1.2), aspect="equal", xlabel="Re $Z$", ylabel="Im $Z$")
    ax.legend(
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        handlelength=1.5,
        prop=ax.xaxis.label.get_fontproperties(),
    )
    return ax


def _contour(
    singular: Complex[np.ndarray, " count"], sides: Real[np.ndarray, " count"]
) -> Complex[np.ndarray, " samples"]:
    """Real βd, with a half circle below each singularity bound for +z and above the others."""
    beta_d = np.linspace(-np.pi, np.pi, 6001)
    below, above = np.zeros((2, len(beta_d)))
    for point, side in zip(singular, sides, strict=True):
        radius = min(_DETOUR, 0.45 * np.abs(wrap(singular[sides != side] - point)).min())
        arc = np.sqrt(np.maximum(radius**2 - wrap(beta_d - point.real) ** 2, 0))
        depth = np.where(arc > 0, arc - side * point.imag, 0)
        np.maximum(below if side > 0 else above, depth, out=below if side > 0 else above)
    return beta_d + 1j * (above - below)
