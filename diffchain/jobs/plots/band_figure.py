"""Band diagrams along a quantity of the spec, in its own unit."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffchain.coupling.chain import Chain
from diffchain.jobs.cases import rows_of, same_chain
from diffchain.jobs.plots.figures import STAGE_LOOKS, amount, axis_label, ideal_label
from diffchain.plot._band_lines import Diagram, Places, Points, trace_bands
from diffchain.plot._layout import legend_on_top, sheet
from diffchain.plot._style import BLUE, GREY, RED, SHADE, Keyword, Look, style
from diffchain.spec.keys import FEEDS, SUBSTRATE_GAP, Values
from diffchain.spec.model import Model

_MOST_KNOWN, _NO_DECAY = 25, 1e-7
_LEAKY, _PALE = (0, (3, 1.5)), "#e3eff7"
_TICKS = {-2: "−π", -1: "−π/2", 0: "0", 1: "π/2", 2: "π"}


def default_axis(model: Model, values: Values) -> tuple[str, tuple[float, float]]:
    """The quantity to show a chain's bands along, and a range about the chain's own value."""
    shape = model.shape
    if not shape.physical:
        return str(shape.tuned), model.tuned_range(values)
    low, high = np.clip(values["wavelength"] * np.array([0.85, 1.15]), *shape.known_wavelengths)
    if low < high and shape.is_smooth:
        return "wavelength", (low, high)
    return "period", (float(values["period"]), 1.5 * float(values["period"]))


@style()
def before_and_after(stages: Mapping[str, Values], model: Model) -> Figure:
    """The bands of each stage's chain on the same axes, with the operating point."""
    chains = list(stages.values())
    name = default_axis(model, chains[-1])[0]
    reach = [(*default_axis(model, values)[1], float(values[name])) for values in chains]
    axis = _Axis(model, name, (np.min(reach), np.max(reach)))
    if same_chain(*chains):
        stages = {"guided": chains[-1]}
    owns = {stage: axis.shown(values[name]) for stage, values in stages.items()}
    diagrams = {}
    for stage, values in stages.items():
        own = {key: value for key, value in values.items() if not key.startswith("end_")}
        wide = model.periodic.covering(*(own | {name: np.array(end)} for end in axis.stored))
        diagrams[stage] = _Axis(wide, name, axis.stored).diagram(
            own, {owns[stage]: np.zeros(0, complex)}
        )
    figure, ax, decay = _panels(list(diagrams.values()))
    moves = len(set(owns.values())) > 1
    for (stage, values), look in zip(stages.items(), STAGE_LOOKS[-len(stages) :], strict=True):
        diagram = diagrams[stage]
        _draw(ax, decay, diagram, [1], folded=True, **look)
        ax.plot([], [], label=stage + _changes(model, values, chains, name), **look)
        there = [abs(b.beta_d[b.places == owns[stage]].real) for b in diagram.bands if not b.leaky]
        _operating_point(
            ax,
            decay,
            axis,
            values,
            np.concatenate([[], *there]),
            look["color"],
            stage * moves,
            moves or values is chains[-1],
        )
    _light_cones(ax, diagrams)
    ax.set(xlabel="|Re βd|", xlim=(0, math.pi))
    _frame(ax, decay, axis)
    if any(band.leaky for each in diagrams.values() for band in each.bands):
        ax.plot([], [], color=GREY, linestyle=_LEAKY, label="leaky")
    legend_on_top(figure)
    return figure


def map_bands(arrays: xarray.Dataset, name: str, values: Values, model: Model) -> Diagram:
    """The guided and the leaky bands across a map, with their places in the spec's unit."""
    stored = arrays[arrays["beta_d"].dims[0]].values
    axis = _Axis(model, name, (stored.min(), stored.max()))
    # The stored modes come from a search that misses none, so the lines start from those.
    modes, known = arrays["beta_d"].values, {}
    if stored.min() <= values[name] <= stored.max():
        known[axis.shown(values[name])] = np.zeros(0, complex)
    guided = np.flatnonzero(np.isfinite(modes).any(axis=1))
    for row in guided[:: 1 + len(guided) // _MOST_KNOWN]:
        known[axis.shown(stored[row])] = modes[row][np.isfinite(modes[row])]
    return axis.diagram(values, known)


@style()
def determinant_map(
    arrays: xarray.Dataset, diagram: Diagram, name: str, values: Values, model: Model
) -> Figure:
    """The map of the determinant, with the bands and the light lines on top."""
    image, stored = arrays["log10_abs_determinant"], arrays[arrays["beta_d"].dims[0]].values
    axis = _Axis(model, name, (stored.min(), stored.max()))
    figure, ax, decay = _panels([diagram], right=0.9)
    beta_d, rows = (
        image["map_beta_d"].values,
        model.units.value(axis.key, image[image.dims[0]].values),
    )
    low, high = np.percentile(image.values[np.isfinite(image.values)], [0.5, 99])
    # Pale, so that the lines stand out on it.
    mesh = ax.pcolormesh(
        beta_d,
        rows,
        image.values,
        cmap="gray",
        vmin=low - 0.8 * (high - low),
        vmax=high,
        rasterized=True,
    )
    box = (decay or ax).get_position()
    beside = figure.add_axes((box.x1 + 0.02, box.y0, 0.02, box.height))
    bar = figure.colorbar(mesh, cax=beside, label="log₁₀ |det M|")
    bar.ax.set_ylim(low, high)
    signs = [1, -1] if model.shape.reciprocal else [1]
    turns = math.tau * np.arange(round(beta_d.min() / math.tau), round(beta_d.max() / math.tau) + 1)
    light_lines = (diagram.lines.T + math.pi) % math.tau - math.pi
    for turn in turns:
        for (line, words, dashes), sign in itertools.product(
            zip(light_lines, _names(diagram, "line"), (":", "-."), strict=False), (1, -1)
        ):
            across = _broken(sign * line + turn, diagram.places)
            ax.plot(*across, dashes, color="k", linewidth=0.8, label=words)
        _draw(ax, decay, diagram, signs, turn=turn, color=BLUE, leaky_color=RED)
    if not all(band.leaky for band in diagram.bands):
        ax.plot([], [], color=BLUE, label="guided")
    if any(band.leaky for band in diagram.bands):
        ax.plot([], [], color=RED, linestyle=_LEAKY, label="leaky")
    if (failed := stored[arrays["status"].values != 0]).size:
        edge = np.full(failed.size, beta_d.max())
        ax.plot(
            edge, model.units.value(axis.key, failed), "kx", clip_on=False, label="not resolved"
        )
    if (own := axis.shown(values[name])) in diagram.places:
        there = np.concatenate(
            [[], *(b.beta_d[b.places == own].real for b in diagram.bands if not b.leaky)]
        )
        _operating_point(
            ax, decay, axis, values, np.add.outer(turns, np.outer(signs, there)).ravel(), BLUE
        )
    ax.set(xlabel="Re βd", xlim=(beta_d.min(), beta_d.max()))
    _frame(ax, decay, axis)
    legend_on_top(figure)
    return figure


class _Axis:
    """A diagram's vertical axis. Its places are in the spec's unit, and the model's in nm."""

    def __init__(self, model: Model, name: str, stored: tuple[float, float]) -> None:
        self.model, self.name, self.stored = model, name, stored
        self.key = f"{name}_nm" if name in ("wavelength", "period") else name
        low, high = sorted(map(self.shown, stored))
        self.limits = low, high

    def shown(self, stored: float) -> float:
        return float(self.model.units.value(self.key, stored))

    def diagram(self, values: Values, known: Mapping[float, Points]) -> Diagram:
        model, unit = self.model, self.model.units.of(self.key)

        def chains_at(places: Places) -> Chain:
            # Rounding must not step past the end of a material's table.
            stored = np.clip(unit.to_nm(places) if unit else places, *self.stored)
            return model.chains(rows_of(values, len(places), {self.name: stored}))

        even = model.shape.reciprocal
        return trace_bands(chains_at, model.block, self.limits, even=even, known=known)


def _light_cones(ax: Axes, diagrams: Mapping[str, Diagram]) -> None:
    """Shade where every stage radiates. If the period has changed, draw each light line too."""
    places = next(iter(diagrams.values())).places
    for index, name in enumerate(_names(next(iter(diagrams.values())), "cone")):
        lines = [np.interp(places, each.places, each.lines[:, index]) for each in diagrams.values()]
        shade: Look = {"color": (SHADE, _PALE)[index], "linewidth": 0, "zorder": -index}
        ax.fill_betweenx(places, 0, np.min(lines, axis=0), label=name, **shade)
        if not np.allclose(lines[0], lines[-1], rtol=2e-3):
            for stage, line, look in zip(diagrams, lines, STAGE_LOOKS, strict=True):
                label = "_" * index + f"{stage} light line"
                ax.plot(line, places, ":", color=look["color"], linewidth=1, label=label)
        if index:  # Either medium may be the denser, whose cone hides the other's edge.
            ax.plot(lines[-1], places, "-.", color=GREY, linewidth=0.6)


def _names(diagram: Diagram, what: str) -> list[str]:
    """The names of a diagram's light lines or cones."""
    owners = ["host's ", "substrate's "] if diagram.lines.shape[1] > 1 else [""]
    return [f"{owner}light {what}" for owner in owners]


def _panels(diagrams: Sequence[Diagram], **margins: Keyword) -> tuple[Figure, Axes, Axes | None]:
    """A figure with a panel for Re βd and, if any band leaks or is absorbed, one for Im βd."""
    decays = any(abs(b.beta_d.imag).max() > _NO_DECAY for each in diagrams for b in each.bands)
    figure, axes = sheet([3.6, 1.2][: 1 + decays], [2.9], **margins)
    return figure, axes[0], axes[1] if decays else None


def _draw(
    ax: Axes,
    decay: Axes | None,
    diagram: Diagram,
    signs: Sequence[int],
    *,
    folded: bool = False,
    turn: float = 0.0,
    leaky_color: str | None = None,
    **look: Keyword,
) -> None:
    for band in diagram.bands:
        own: Look = look | (
            {"linestyle": _LEAKY, "color": leaky_color or look["color"]} if band.leaky else {}
        )
        for sign in signs:
            across = abs(band.beta_d.real) if folded else sign * band.beta_d.real + turn
            ax.plot(*_broken(across, band.places), marker="." * (len(across) == 1), **own)
        if decay and not turn:
            decay.plot(abs(band.beta_d.imag), band.places, **own)


def _broken(across: Places, places: Places) -> tuple[Places, Places]:
    """The line, with a NaN wherever it leaves the Brillouin zone and returns on the other side."""
    jumps = np.flatnonzero(abs(np.diff(across)) > math.pi) + 1
    return np.insert(across, jumps, np.nan), np.insert(places, jumps, np.nan)


def _operating_point(
    ax: Axes,
    decay: Axes | None,
    axis: _Axis,
    values: Values,
    modes: Places,
    colour: str,
    stage: str = "",
    level: bool = True,
) -> None:
    own = axis.shown(values[axis.name])
    ax.plot(
        modes,
        np.full(len(modes), own),
        "o",
        color=colour,
        markeredgecolor="k",
        markeredgewidth=0.5,
        markersize=5,
        zorder=4,
    )
    if level:
        words = amount(axis.key, values[axis.name], axis.model.units, 5)
        look: Look = {"color": colour if stage else "k", "linewidth": 0.6, "zorder": 1}
        for panel in filter(None, (ax, decay)):
            panel.axhline(own, label=f"{stage} operating point, {words}".strip(), **look)


def _changes(model: Model, values: Values, chains: Sequence[Values], axis: str) -> str:
    """The first two numbers in which the chains differ, for the legend."""
    words = []
    for name, value in values.items():
        if np.ndim(value) or name == axis or chains[0][name] == chains[-1][name]:
            continue
        if name.startswith(FEEDS):
            continue
        length = name in ("period", "wavelength", *model.shape.sizes)
        length |= name == SUBSTRATE_GAP and "period" in values
        key = name + "_nm" * length
        words.append(
            f"{model.units.name(key)} {amount(key, value, model.units, 4)}".replace("_", " ")
        )
    return f": {', '.join(words[:2])}" * bool(words)


def _frame(ax: Axes, decay: Axes | None, axis: _Axis) -> None:
    low, high = ax.get_xlim()
    if 3 < high - low < 6.5 and max(-low, high) < 3.3:
        ticks = {
            k * math.pi / 2: v
            for k, v in _TICKS.items()
            if low - 0.02 <= k * math.pi / 2 <= high + 0.02
        }
        ax.set_xticks(list(ticks), list(ticks.values()))
    label = axis_label(axis.key, axis.model.units)
    if axis.name == "inv_alpha":
        label = ideal_label(axis.name, axis.model)
    ax.set(ylabel=label, ylim=axis.limits)
    if decay:
        decay.set_xlabel("decay |Im βd|")
        decay.locator_params("x", nbins=2)
