"""The device of a run, to scale and in its field: before and after, if it was designed."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffchain.batch import take
from diffchain.design.long_chain import LongChainFit
from diffchain.fields.beam import beam_for
from diffchain.jobs.plots.figures import amount
from diffchain.jobs.resonance_model import Cavity
from diffchain.jobs.resonance_search import Ringing
from diffchain.plot._layout import sheet
from diffchain.plot._style import Look, style
from diffchain.plot.field import FIELDS, Drawing, draw_devices, half_height
from diffchain.spec.goals import Goal
from diffchain.spec.keys import Values
from diffchain.spec.layout import Row, chain_row, junction_row, periodic_row
from diffchain.spec.model import Model

# In periods: the free space shown beyond an end, the uniform chain shown beside what was changed,
# and the longest picture, in which a particle is still some pixels wide.
_SPACE, _UNIFORM, _LONGEST = 5, 16, 160
_LONGEST_FADE = 1024
_FED = {"beam": "beam →", "emitter": 'the emitter\'s waves of polarization "{}"'}
_INCHES, _TICKS = 5.4, (0, 0.01, 0.1, 0.5, 1)


@style()
def of_an_end(
    model: Model, stages: Mapping[str, Values], fits: Sequence[LongChainFit], goal: Goal
) -> Figure:
    """Draw each titled design on its long chain, under the goal's feed or the first mode."""
    devices, spans, marks = {}, [], []
    source = goal.site if goal.feed == "source" else None
    for (title, values), fit in zip(stages.items(), fits, strict=True):
        title = title.replace("\n", " ") + _where(model, values)
        kind, values = type(model.shape), model.followed(values)
        # A chain that begins before 0 is endless.
        row = (periodic_row if fit.positions[0] < 0 else chain_row)(
            kind, values, len(fit.positions)
        )
        device = _device(model, values, fit.dipoles[0], row, fit.positions[0])
        if goal.feed == "beam":
            aim = model.beam(values)
            given = aim["polarization"], aim["waist"], aim["focus"]
            device = device._replace(beam=beam_for(model.chain(values), model.block, *given))
        first, driven = model.count * int((fit.positions < 0).sum()), np.zeros(0)
        if source is not None:
            driven = device.positions[first + model.count * source :]
            driven = driven[: np.size(values["source_electric"])]
        changed = len(values.get("end_gap", []))
        last = max([device.positions[first + model.count * changed], *driven])
        # A wavelength may be many periods, and the picture should hold one.
        more = max(1, math.tau / device.kd.real / _UNIFORM)
        space = _UNIFORM if fit.positions[0] < 0 else _SPACE
        low, high = _in_reach(fit, -space * more, last + _UNIFORM * more, last)
        spans.append((max(low, high - _LONGEST), high))
        devices[title] = device
        marks.append(driven)
    figure = _figure(*_faded(devices, fits, spans))
    for ax, device, driven in zip(figure.axes, devices.values(), marks, strict=False):
        if goal.feed is None:
            _note(ax, f"← {_incident(fits[0])}", 0.99, "right")
        elif source is None:
            _note(ax, _FED[goal.feed].format(model.polarization), 0.01, "left")
        else:
            arrow = {"arrowstyle": "->", "color": "white", "linewidth": 0.7}
            z, top = driven.mean() * device.period, ax.get_ylim()[1]
            ax.annotate(
                "source",
                (z, 0.2 * top),
                (z, 0.75 * top),
                color="white",
                ha="center",
                arrowprops=arrow,
            )
    return figure


@style()
def of_a_junction(model: Model, stages: Mapping[str, tuple[Values, LongChainFit]]) -> Figure:
    """Draw each titled junction under the first mode of the left chain, which ends at z = 0."""
    devices, spans, planes = {}, [], []
    for title, (values, fit) in stages.items():
        left, middle = int((fit.positions <= 0).sum()), len(values["middle_gap"]) - 1
        sides = left // model.count, (len(fit.positions) - left - middle) // model.count
        row = junction_row(type(model.shape), values, *sides)
        right = values | {"period": values["right_period"]}
        title = f"{title}transmission {np.sum(fit.power):.4g}{_where(model, values)}"
        devices[title] = _device(model, right, fit.dipoles[0], row, fit.positions[model.count - 1])
        last = fit.positions[left + middle]
        spans.append(_in_reach(fit, -_UNIFORM / 2, last + _UNIFORM / 2, last))
        planes.append(
            devices[title].period * devices[title].positions[left - 1 : left + middle + 1]
        )
    figure = _figure(*_faded(devices, [fit for _, fit in stages.values()], spans))
    for ax, places in zip(figure.axes, planes, strict=False):
        _note(ax, f"{_incident(fit)} →", 0.01, "left")
        _mark_junction(ax, places)
    return figure


def _mark_junction(ax: Axes, places: Float[np.ndarray, " particles"]) -> None:
    """Mark the reference planes, at the first and last of these places, and the middle between."""
    below: Look = {"color": "white", "va": "bottom", "transform": ax.get_xaxis_transform()}
    for z, words, side in (places[0], "{} ", "right"), (places[-1], " {}", "left"):
        ax.axvline(z, color="white", linewidth=0.7, linestyle=(0, (4, 2)))
        ax.text(z, 0.04, words.format("reference plane"), ha=side, **below)
    if len(places) > 2:
        edges = (places[[0, -2]] + places[[1, -1]]) / 2
        ax.plot(
            edges.repeat(2), [0.72, 0.77, 0.77, 0.72], "w", lw=0.7, transform=below["transform"]
        )
        ax.text(edges.mean(), 0.79, "middle", ha="center", **below)


@style()
def of_a_cavity(cavity: Cavity, stages: Mapping[str, tuple[Values, Ringing]]) -> Figure:
    """Draw each titled finite chain in its resonance, whose multipoles have the length 1."""
    devices, model = {}, cavity.model
    for title, (values, mode) in stages.items():
        device = _device(model, values, mode.vector, cavity.row(cavity.unfolded(values)), 0)
        devices[title] = device._replace(kd=device.kd * mode.frequency)
    end = max(
        each.period * min(each.positions[-1] + _SPACE / 2, _LONGEST) for each in devices.values()
    )
    return _figure(devices, ((device.positions[0] - _SPACE / 2) * device.period, end))


def _incident(fit: LongChainFit) -> str:
    return "incident mode" + f" 1 of {len(fit.dipoles)}" * (len(fit.dipoles) > 1)


def _where(model: Model, values: Values) -> str:
    if "wavelength" not in values:
        return f" at kd = {values['kd']:.4g}"
    return f" at {amount('wavelength_nm', values['wavelength'], model.units)}"


def _device(
    model: Model, values: Values, dipoles: Complex[np.ndarray, "sites n"], row: Row, origin: float
) -> Drawing:
    """The drawing of a row of particles, with its first site at `origin`, in periods."""
    period, kd = float(values.get("period", 1)), float(model.kd(values))
    dipoles, z = dipoles.reshape(-1, model.block.size), origin + np.asarray(row.places) / period
    substrate = model.substrate(values)
    if "period" not in values:  # Ideal particles are points.
        return Drawing(kd, model.block, dipoles, z, 0 * z, [], 1.0, "periods", substrate)
    radii, outlines = model.shape.outlines({key: row.values[key] for key in model.shape.sizes})
    outlines = [each._replace(lengths=each.lengths / period) for each in outlines]
    unit, radii = model.units.length, radii / period + 0 * z
    scale = unit.from_nm(period), unit.symbol
    return Drawing(kd, model.block, dipoles, z, radii, outlines, *scale, substrate)


def _in_reach(fit: LongChainFit, low: float, high: float, last: float) -> tuple[float, float]:
    """The span, cut to half of the known sites. A lossy chain has few, and the rest must fade."""
    first = fit.positions[0] / 2 if fit.positions[0] < 0 else low
    return max(low, first), min(high, (last + fit.positions[-1]) / 2)


def _faded(
    devices: dict[str, Drawing], fits: Sequence[LongChainFit], spans: list[tuple[float, float]]
) -> tuple[dict[str, Drawing], tuple[float, float]]:
    """The chains faded out beyond a span that suits all, since a cut would radiate into it."""
    lows, highs = (np.array(spans) * [[each.period] for each in devices.values()]).T
    span, faded = (lows.max(), highs.min()), {}
    for (title, device), fit in zip(devices.items(), fits, strict=True):
        # The long chain has at least 100 / |βd − kd| sites, so this is two beats with free light.
        length, z = min(fit.sites / 8, _LONGEST_FADE), device.positions
        share = np.zeros(len(z))
        for beyond in (span[0] / device.period - z, z - span[1] / device.period):
            share = np.maximum(share, beyond / np.clip(beyond.max(), 1, length))
        kept = share < 1
        faded[title] = device._replace(
            dipoles=(device.dipoles * np.cos(np.pi / 2 * share[:, None]) ** 2)[kept],
            positions=z[kept],
            radii=device.radii[kept],
            outlines=take(device.outlines, kept),
        )
    return faded, span


def _figure(devices: dict[str, Drawing], span: tuple[float, float]) -> Figure:
    listed = list(devices.values())
    tall = _INCHES * 2 * half_height(listed, span) / (span[1] - span[0])
    figure, axes = sheet([_INCHES], [tall] * len(listed), titled=True, right=0.8)
    # Under "x", H is normal to the picture: one component, whose standing waves have clear nodes.
    field = "magnetic" if listed[0].block.name == "x" else "electric"
    images = draw_devices(axes, listed, span, field)
    for ax, title in zip(axes, devices, strict=True):
        ax.set_title(title, y=1)
        ax.set_xlabel(ax.get_xlabel() * (ax is axes[-1]))
        ax.locator_params("y", nbins=4, prune="both")
    top, bottom = axes[0].get_position(), axes[-1].get_position()
    bar = figure.add_axes((top.x1 + 0.015, bottom.y0, 0.016, top.y1 - bottom.y0))
    figure.colorbar(images[0], cax=bar, label=FIELDS[field], ticks=_TICKS, format="%g")
    return figure


def _note(ax: Axes, words: str, x: float, side: str) -> None:
    ax.text(x, 0.95, words, color="white", ha=side, va="top", transform=ax.transAxes)
