"""A chain's response to a source on one site."""

from typing import Any

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes

from diffchain._base.types import NumberArray
from diffchain.coupling.chain import Chain
from diffchain.fields import point_source
from diffchain.finite import FiniteResponse, finite_response
from diffchain.infinite import infinite_response
from diffchain.infinite.response import InfiniteResponse
from diffchain.plot._layout import legend_above
from diffchain.plot._style import GREY, Keyword, inv_alpha_scale, style, units_note
from diffchain.plot.dipoles import plot_dipoles
from diffchain.status import SolverError


@style()
def plot_infinite_response(
    chain: Chain,
    source: str | NumberArray = "huygens",
    *,
    reach: int = 60,
    ax: Axes | None = None,
    polarization: str = "x",
    normalization: str = "4pi",
    **options: Any,
) -> Axes:
    """Draw the dipoles of the infinite chain around a source at site 0.

    Args:
        chain: A uniform chain. Over a substrate, only the pair of its `polarization` is drawn.
        source: The source's name or weights, as for `point_source`.
        reach: How many sites to show on each side.
        ax: Where to draw; a new figure by default.
        polarization: "x", "y" or "z".
        normalization: "4pi", or "6pi" for dipoles 1.5 times smaller.
        **options: Passed to `plot_dipoles`, such as `part` or `log`.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> chain = dc.Chain(dc.Particle.imbalanced(-400.0, 0.0, "6pi"), 0.2)
        >>> ax = plot.plot_infinite_response(chain, log=True, ax=plot.new_figure()[1])
        >>> ax.get_legend_handles_labels()[1]
        ['$|p_x|$', '$|m_y|$', 'source']
    """
    drive = point_source(source, 0, 1, polarization=polarization, chain=_if_wider(chain))
    sites = np.arange(-reach, reach + 1)
    response = infinite_response(chain, drive, sites, polarization=polarization)
    return _draw(
        chain, response, sites, 0, normalization, ax=ax, polarization=polarization, **options
    )


@style()
def plot_finite_response(
    chain: Chain,
    source: str | NumberArray = "huygens",
    *,
    site: int = 40,
    n_sites: int = 140,
    ax: Axes | None = None,
    polarization: str = "x",
    normalization: str = "4pi",
    **options: Any,
) -> Axes:
    """Draw the dipoles of a finite chain with a source on one site. A reflection shows as ripple.

    Args:
        chain: The chain. Over a substrate, only the pair of its `polarization` is drawn.
        source: The source's name or weights, as for `point_source`.
        site: The driven site.
        n_sites: The number of sites.
        ax: Where to draw; a new figure by default.
        polarization: "x", "y" or "z".
        normalization: "4pi", or "6pi" for dipoles 1.5 times smaller.
        **options: Passed to `plot_dipoles`, such as `part` or `log`.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> chain = dc.Chain(dc.Particle.imbalanced(-400.0, 0.0, "6pi"), 0.2)
        >>> ax = plot.plot_finite_response(chain, part="real", ax=plot.new_figure()[1])
        >>> ax.get_legend_handles_labels()[1]
        ['Re $p_x$', 'Re $m_y$', 'source']
    """
    drive = point_source(source, site, n_sites, polarization=polarization, chain=_if_wider(chain))
    response = finite_response(chain, drive, polarization=polarization)
    return _draw(
        chain,
        response,
        np.arange(n_sites),
        site,
        normalization,
        ax=ax,
        polarization=polarization,
        **options,
    )


def _if_wider(chain: Chain) -> Chain | None:
    """The chain, if a substrate gives its blocks more components than a pair has."""
    return chain if getattr(chain, "substrate", None) else None


def _draw(
    chain: Chain,
    response: FiniteResponse | InfiniteResponse,
    sites: Int[np.ndarray, " sites"],
    source_site: int,
    normalization: str,
    **options: Keyword,
) -> Axes:
    if not np.all(response.ok):
        raise SolverError(response.message)
    dipoles = np.asarray(response.dipoles) / inv_alpha_scale(normalization)
    # Over a substrate the pair comes first among the components.
    ax = plot_dipoles(dipoles[..., :2] if _if_wider(chain) else dipoles, sites, **options)
    ax.set_ylabel(ax.get_ylabel() + units_note(normalization))
    ax.axvline(source_site, color=GREY, linewidth=0.6, zorder=1, label="source")
    legend_above(ax)
    return ax
