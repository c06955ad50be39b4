"""A chain drawn to scale, with the field around it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.image import AxesImage

from diffchain._base.types import SitePositions, SiteVectors
from diffchain.batch import take
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.block_choice import X
from diffchain.coupling.cell import contents
from diffchain.coupling.chain import Chain
from diffchain.coupling.substrate.interface import Substrate
from diffchain.fields.arguments import as_finite_chain
from diffchain.fields.beam_field import beam_terms
from diffchain.fields.gaussian import GaussianBeam
from diffchain.particles.outline import Outline
from diffchain.plot._field_grid import field_strength, pixel_centres
from diffchain.plot._style import axes_or_new, style

FIELDS = {"electric": "|E|, relative", "magnetic": "|H|, relative"}
# Pixels along the picture, and the most in a period. Interpolation does the rest.
_PIXELS, _FINEST = 340, 14
# Over a substrate each row of pixels costs some 150 integrals.
_FINEST_INTEGRATED = 9
# The picture's length over its height, and the margin beside a finite chain, in periods.
_SHAPE, _MARGIN = 4.4, 3
# Beside a point dipole the field has no bound, so none is drawn within this many periods.
_TOO_NEAR = 0.3
# Where no field is drawn. No strength has this colour.
_BLANK = "#4d6670"
_CORNERS = 96

Sites = Float[np.ndarray, " sites"]


class Drawing(NamedTuple):
    """Particles along z with their multipoles. Lengths are in periods.

    Attributes:
        radii: Of the spheres outside which the multipoles give the field; 0 for points.
        outlines: Each surface, outermost first. Without any, the particles' shapes are not known.
        period: In the `unit` of the axes.
    """

    kd: complex
    block: Block
    dipoles: Complex[np.ndarray, "sites n"]
    positions: Sites
    radii: Sites
    outlines: Sequence[Outline]
    period: float
    unit: str
    substrate: Substrate | None = None
    beam: GaussianBeam | None = None  # One that lights the particles, and is drawn too.


@style()
def plot_field(
    chain: Chain,
    dipoles: SiteVectors,
    *,
    positions: SitePositions | None = None,
    span: tuple[float, float] | None = None,
    field: str = "electric",
    period: float = 1.0,
    unit: str = "periods",
    ax: Axes | None = None,
    polarization: str = X,
    m: int | None = None,
) -> Axes:
    """Draw a finite chain to scale, in the field that its multipoles make in the plane y = 0.

    The colour is the length of E or H of `near_field`, which leaves out the incident field. Each
    particle is the disc of its `size_parameter`, with no field inside, or a dot in a small disc.
    A cylinder, a cone or a spheroid has its outline in that disc. A line marks a substrate's
    surface. The scale ends at the strongest field that is drawn.

    Args:
        chain: The chain, for its kd and the size of its particles.
        dipoles: [N, n], as `finite_response` returns them.
        positions: [N] along z, in periods; 0 to N − 1 by default.
        span: The range of z to show, in periods; the whole chain by default.
        field: "electric" or "magnetic".
        period: The period in the `unit`, for the axes.
        unit: The name of that unit, such as "nm".
        ax: Where to draw; a new figure by default.
        polarization: The one that the multipoles stand for, if they are not all.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        The axes.

    Example:
        >>> from diffchain import plot
        >>> chain = dc.Chain(dc.Particle.sphere(0.8, 3.48), 1.8)
        >>> dipoles = dc.finite_response(chain, dc.point_source("electric", 0, 12)).dipoles
        >>> ax = plot.plot_field(chain, dipoles, period=450, unit="nm", ax=plot.new_figure()[1])
        >>> ax.get_xlabel()
        'z (nm)'
    """
    if field not in FIELDS:
        raise ValueError(f'`field` must be "electric" or "magnetic", not {field!r}.')
    chain, moments, places, block = as_finite_chain(
        chain, dipoles, positions, polarization, m, real=False
    )
    along = np.arange(len(moments), dtype=float) if places is None else np.asarray(places)
    if along.ndim != 1:
        raise ValueError("`positions` must lie along z. For a cluster in space, draw `near_field`.")
    low, high = (along.min() - _MARGIN, along.max() + _MARGIN) if span is None else span
    if not (0 < high - low <= _PIXELS and period > 0):
        raise ValueError(
            f"`period` must be positive, and `span` a rising range of at most {_PIXELS} periods, "
            f"not {period:g} and ({low:g}, {high:g})."
        )
    kd, size = complex(chain.kd), contents(chain.particle)[0].size_parameter
    radii = np.broadcast_to(0.0 if size is None else (np.asarray(size) / kd).real, along.shape)
    outlines = [Outline.of(radii, radii, radii)] * (chain.particle.symmetry == "spherical")
    if body := getattr(contents(chain.particle)[0], "_body", ()):
        lengths, axis, rounded = (np.asarray(field) for field in body.outline)
        lengths, axis = np.broadcast_arrays(lengths * radii[:, None], axis)
        outlines = [Outline(lengths, axis, rounded + 0 * radii)]
    scale = period, unit
    device = Drawing(
        kd, block, np.asarray(moments), along, radii, outlines, *scale, chain.substrate
    )
    ax = axes_or_new(ax, inches=(6.4, 2.0))
    (image,) = draw_devices([ax], [device], (low * period, high * period), field)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.025, 1)), label=FIELDS[field])
    return ax


def half_height(devices: Sequence[Drawing], span: tuple[float, float]) -> float:
    """Half the picture's height, in the unit of the axes."""
    return max((span[1] - span[0]) / (2 * _SHAPE), *(1.5 * each.period for each in devices))


def draw_devices(
    axes: Sequence[Axes], devices: Sequence[Drawing], span: tuple[float, float], field: str
) -> list[AxesImage]:
    """Draw each device on its axes, all with one scale of length and one of colour."""
    height = half_height(devices, span)
    pictures = [_picture(device, span, height, field == "magnetic") for device in devices]
    top = max(strength.max() for strength, _ in pictures) or 1
    # The root keeps both a tightly bound wave and the weak radiation in sight. Near points
    # the field falls faster still.
    norm, images = PowerNorm(1 / 2 if devices[0].radii.any() else 1 / 4, 0, 1), []
    for ax, device, (strength, extent) in zip(axes, devices, pictures, strict=True):
        look = {"cmap": "magma", "interpolation": "bilinear", "interpolation_stage": "data"}
        images.append(ax.imshow(strength / top, origin="lower", extent=extent, norm=norm, **look))  # type: ignore[arg-type]
        _draw_particles(ax, device, span)
        if device.substrate is not None:
            surface = -float(device.substrate.height) * device.period
            ax.axhline(surface, color="#7fc8f0", linewidth=0.7)
        ax.set(
            xlim=span,
            ylim=(-height, height),
            xlabel=f"z ({device.unit})",
            ylabel=f"x ({device.unit})",
        )
        ax.tick_params(direction="out", top=False, right=False)
    return images


def _picture(
    device: Drawing, span: tuple[float, float], height: float, magnetic: bool
) -> tuple[Float[np.ndarray, "x z"], tuple[float, ...]]:
    """The field's strength and its extent."""
    period = device.period
    cells, rows = (
        (math.floor(span[0] / period), math.ceil(span[1] / period)),
        math.ceil(height / period),
    )
    finest = _FINEST if device.substrate is None else _FINEST_INTEGRATED
    per_period = int(np.clip(_PIXELS // (cells[1] - cells[0]), 2, finest))
    x, z = pixel_centres(-rows, rows, per_period), pixel_centres(*cells, per_period)
    incident = None
    if device.beam is not None:
        weights, rings = beam_terms(device.beam, DIPOLES, jnp.outer(x, np.eye(3)[0]), z)
        incident = weights.T @ rings[..., 3 * magnetic :][..., :3].swapaxes(0, 1)
    grid = cells, rows, per_period
    strength = field_strength(*device[:4], *grid, magnetic, device.substrate, incident)
    seen = (device.positions > cells[0] - 1) & (device.positions < cells[1] + 1)
    across = _blank_radii(device)[seen] ** 2 - (z[:, None] - device.positions[seen]) ** 2
    within = x[:, None] ** 2 < across.max(axis=1, initial=0)
    # The series diverges inside a particle. Those pixels are covered, but would bleed into their
    # neighbours, so they repeat the nearest value outside.
    depth, middle = within.sum(axis=0) // 2, len(x) // 2
    index = np.arange(len(x))[:, None]
    index = np.where(
        index < middle, np.minimum(index, middle - 1 - depth), np.maximum(index, middle + depth)
    )
    strength = np.take_along_axis(strength, index.clip(0, len(x) - 1), axis=0)
    return strength, tuple(period * edge for edge in (*cells, -rows, rows))


def _blank_radii(device: Drawing) -> Sites:
    return np.where(device.radii > 0, device.radii, _TOO_NEAR)


def _draw_particles(ax: Axes, device: Drawing, span: tuple[float, float]) -> None:
    z, radii = device.period * device.positions, _blank_radii(device)
    seen = (z + device.period * radii > span[0]) & (z - device.period * radii < span[1])
    if (points := seen & (device.radii == 0)).any():
        ax.plot(z[points], 0 * z[points], "o", color="white", markersize=1.2, markeredgewidth=0)
    # Between a shape and the sphere about it no field is known, so that stays blank.
    shapes = Outline.of(radii, radii, radii), *device.outlines
    around, *inner = (_silhouettes(take(each, seen)) for each in shapes)
    surfaces = [] if inner and np.allclose(inner[0], around) else [(around, _BLANK, 0.0)]
    surfaces += [(each, grey, 0.3) for each, grey in zip(inner, ("0.75", "0.55"), strict=False)]
    for corners, colour, line in surfaces:
        drawn = PolyCollection(device.period * corners + np.outer(z[seen], [1, 0])[:, None])
        drawn.set(facecolor=colour, edgecolor="0.25", linewidth=line)
        ax.add_collection(drawn, autolim=False)


def _silhouettes(outline: Outline) -> Float[np.ndarray, "sites corners 2"]:
    """The points (z, x) around each body, seen along y."""
    angles = np.linspace(0, math.tau, _CORNERS, endpoint=False)
    directions = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    return np.stack([outline.farthest(each) for each in directions], axis=1)[..., ::-2]
