"""The dipoles along a chain."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from diffchain._base.types import RealList, SiteVectors
from diffchain.coupling.pairs import PAIR_INDICES, check_polarization
from diffchain.plot._layout import legend_above
from diffchain.plot._style import LOOKS, Look, axes_or_new, log_y, style

COMPONENTS = ("p_x", "p_y", "p_z", "m_x", "m_y", "m_z")
_PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "abs": (np.abs, "$|{}|$"),
    "real": (np.real, "Re ${}$"),
    "imag": (np.imag, "Im ${}$"),
}


@style()
def plot_dipoles(
    dipoles: SiteVectors,
    sites: RealList | None = None,
    *,
    ax: Axes | None = None,
    polarization: str = "x",
    part: str = "abs",
    log: bool = False,
    labels: Sequence[str] | None = None,
    **line_options: Any,
) -> Axes:
    """Draw each component of the dipoles against the site: each in a line of its own.

    Args:
        dipoles: [N, 2] or [N, 6].
        sites: [N] site numbers or positions in periods; 0 to N − 1 by default.
        ax: Where to draw; a new figure by default.
        polarization: The pair that [N, 2] dipoles stand for, which names the curves.
        part: "abs", "real" or "imag".
        log: Use a logarithmic axis. Needs `part="abs"`.
        labels: One legend entry for each component, in place of its name.
        **line_options: Passed to `Axes.plot`, such as `color`.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> chain = dc.Chain(dc.Particle.imbalanced(-400.0, 0.0, "6pi"), 0.2)
        >>> dipoles = dc.finite_response(chain, dc.point_source("huygens", 40, 140)).dipoles
        >>> ax = plot.plot_dipoles(dipoles, ax=plot.new_figure()[1])
        >>> ax.get_legend_handles_labels()[1]
        ['$|p_x|$', '$|m_y|$']
    """
    check_polarization(polarization)
    dipoles = np.asarray(dipoles)
    if dipoles.ndim != 2 or dipoles.shape[1] not in (2, 6):
        raise ValueError(f"`dipoles` must have shape [N, 2] or [N, 6], not {dipoles.shape}.")
    if np.isnan(dipoles).all():
        raise ValueError("`dipoles` is all NaN: the solve failed. Read its `.message`.")
    if part not in _PARTS or (log and part != "abs"):
        raise ValueError(f'`part` must be "abs" or, without `log`, "real" or "imag": {part!r}.')
    take, template = _PARTS[part]
    indices = PAIR_INDICES[polarization] if dipoles.shape[1] == 2 else range(6)
    if labels is None:
        labels = [template.format(COMPONENTS[index]) for index in indices]
    sites = np.arange(len(dipoles)) if sites is None else np.asarray(sites)

    ax = axes_or_new(ax)
    for values, label in zip(take(dipoles).T, labels, strict=True):
        look: Look = LOOKS[len(ax.lines) % len(LOOKS)] | {"label": label}
        ax.plot(sites, values, **(look | normalize_kwargs(line_options, Line2D)))
    if log:
        log_y(ax)
    ax.margins(x=0)
    ax.set(xlabel="site $n$", ylabel="dipole " + template.format(r"\Pi_n"))
    legend_above(ax)
    return ax
