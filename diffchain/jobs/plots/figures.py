"""The figures of a run, from its labelled arrays."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import DataArray, Dataset

from diffchain import plot
from diffchain._base.aliases import JsonObject
from diffchain.coupling.block import DIPOLES, Block, MirrorBlock, overlap
from diffchain.coupling.pairs import PAIR_INDICES
from diffchain.design import Design
from diffchain.jobs.beam import Beam, Curve
from diffchain.jobs.words import direction_in_words, quality_in_words
from diffchain.plot._layout import legend_on_top, sheet
from diffchain.plot._style import BLUE, GREY, LOOKS, ORANGE, RED, SHADE, Look, log_y
from diffchain.plot.design import plot_convergence, plot_reflection_map
from diffchain.plot.dipoles import COMPONENTS
from diffchain.spec import parameters
from diffchain.spec.goals import Goal
from diffchain.spec.layout import along_z
from diffchain.spec.model import Model
from diffchain.spec.tables import Tables
from diffchain.spec.units import AREAS, Units

# The start is wide and light, and the result thin and dark: it shows within the other.
STAGE_LOOKS: tuple[Look, ...] = (
    {"color": ORANGE, "linewidth": 2.4},
    {"color": BLUE, "linewidth": 1.2},
)
_PANEL = [3.3], [2.2]
_MOST_SITES, _MARKED_SITES, _NARROW_DEGREES, _MARKED_POINTS = 20000, 20, 5, 201
# A resonance that is narrower than this share of its band gets a close view.
_NARROW_SHARE = 0.005
# The phase of a smaller amplitude, as between modes that do not couple, is noise.
_CLEAR_OF_ROUNDING = 1e-8
_FLOOR_DB = -100


def components(block: Block, count: int) -> list[str]:
    """The names of a site's components, which has `count` particles."""
    names = _waves(block)
    return names if count == 1 else [f"{name} of {p}" for p in range(count) for name in names]


def _waves(block: Block) -> list[str]:
    """The dipoles by their names, and other waves by their kind, degree l and order m."""
    kinds = np.array(["electric", "magnetic"])[block.magnetic]
    names = [f"{kind} l={degree}" for kind, degree in zip(kinds, block.degree, strict=True)]
    if isinstance(block, MirrorBlock):
        dipoles = abs(overlap(DIPOLES, block))[:, block.degree == 1].argmax(axis=0)
        names = [f"{x} |m|={m}" for x, m in zip(names, block.components.order, strict=True)]
        return [COMPONENTS[i] for i in dipoles] + names[len(dipoles) :]
    if "m" in block.options:
        return [f"{name} m={block.name}" for name in names]
    if not block.whole:
        return [COMPONENTS[i] for i in PAIR_INDICES[str(block.name)]] + names[2:]
    if block == DIPOLES:
        return list(COMPONENTS)
    return [f"{name} m={order}" for name, order in zip(names, block.waves.order, strict=True)]


@plot.style()
def convergence(
    design: Design, goal: type[Goal], tables: Tables, entries: JsonObject | None = None
) -> Figure:
    """Plot the objective by step, and each row of varied numbers before and after.

    `entries` are the summary's `orders` and `quoted`.
    """
    rows = {k: v for k, v in design.path.items() if v[0].size > 1 and not np.iscomplexobj(v)}
    figure, (ax, *beside) = sheet([2.5] * (1 + len(rows)) if rows else [3.3], [2.2], share_y=False)
    units = parameters.units_of(tables)
    for panel, (name, path) in zip(beside, rows.items(), strict=True):
        key = parameters.label(tables, name)
        in_space = name.endswith("positions") and tables.cell and np.ndim(tables.cell.positions) > 1
        ends = along_z(path[[0, -1]], bool(in_space)).reshape(2, -1)
        for stage, row, look in zip(("initial", "final"), ends, STAGE_LOOKS, strict=True):
            panel.plot(units.value(key, row), label=stage, **_marked(look, len(row)))
        words = _words(axis_label(key, units)) + " (periods)" * key.endswith(("gap", "positions"))
        each = "gap" if name.endswith("gap") else "particle" if tables.cell else "site"
        panel.set(xlabel=each, ylabel=words)
        panel.locator_params("x", integer=True)
    plot_convergence(design, ax=ax, label=goal.caption)
    if entries:
        _mark_orders(ax, entries["orders"], entries["quoted"])
    if legend := ax.get_legend():
        legend.remove()
    legend_on_top(figure)
    return figure


def _mark_orders(ax: Axes, orders: list[JsonObject], quoted: JsonObject) -> None:
    steps = np.cumsum([each["steps"] for each in orders])
    for step, order, line in zip(steps, orders[1:], itertools.cycle([":", "--", "-."])):
        name = f"lmax {order['lmax']} from here"
        ax.axvline(step, color=GREY, linewidth=0.8, linestyle=line, zorder=1, label=name)
    if quoted["lmax"] > orders[-1]["lmax"]:
        name = f"{quoted['objective']:.3g} at lmax {quoted['lmax']}"
        ax.plot(steps[-1], quoted["objective"], "D", color=RED, label=name)


@plot.style()
def dipoles(
    array: DataArray, block: Block, titles: Sequence[str] = ("",), source: int | None = None
) -> Figure:
    """Plot the dipoles by site, in a panel for each stage. The higher degrees share one curve.

    The particles of a cell are spread evenly over their site.
    """
    lowest = DIPOLES if block.mixes else Block(block.name, int(block.degree.min()))
    kind = "dipole" if lowest.lmax == 1 else f"multipole, l = {lowest.lmax}"
    names = [f"electric {kind}", f"magnetic {kind}"]
    if block.mixes:
        names = [f"{name} along {axis}" for name in names for axis in "xyz"]
    stages = [array] if array.ndim == 2 else list(array)
    figure, axes = sheet([4.6], [1.3 if stages[1:] else 2.2] * len(stages), titled=any(titles))
    top = 0
    for ax, stage, title in zip(axes, stages, titles, strict=True):
        # The largest of each run of sites, since a stride could skip the source.
        each, count = stage.values.reshape(-1, block.size), stage.shape[1] // block.size
        length, size = 1 + len(each) // _MOST_SITES, np.abs(each).max(axis=1)
        runs = np.pad(size, (0, -len(size) % length)).reshape(-1, length)
        kept = np.arange(0, len(size), length) + runs.argmax(axis=1)
        shown, sites = each[kept], stage.site.values[0] + kept / count
        curves = dict(zip(names, np.abs(overlap(lowest, block) @ shown.T), strict=True))
        looks = dict(zip(names, LOOKS, strict=False))
        if block.mixes:  # Symmetry leaves most components at zero.
            curves = {k: v for k, v in curves.items() if v.max() > _CLEAR_OF_ROUNDING * size.max()}
        if block.lmax > lowest.lmax:
            higher = shown[:, block.degree > lowest.lmax]
            curves["higher multipoles"] = np.linalg.norm(higher, axis=1)
        for name, curve in curves.items():
            look = looks.get(name, {"color": GREY, "linewidth": 0.8})
            ax.plot(sites, curve, label=name, **_marked(look, len(curve)))
            top = max(top, curve.max())
        if source is not None:
            ax.axvline(source, color=GREY, linewidth=0.6, linestyle=":", zorder=1, label="source")
        ax.set_title(title.replace("\n", " "), y=1)
        ax.set_ylabel("amplitude")
    ax.set(xlabel="site", ylim=(0, 1.08 * top or 1))
    ax.locator_params("x", integer=True)
    legend_on_top(figure)
    return figure


@plot.style()
def pattern(
    beam: Beam, substrate: bool = False, initial: Float[np.ndarray, "cuts angles"] | None = None
) -> Figure:
    """Plot each cut on one scale, and a close view of a beam that is only a line there.

    A design's `initial` pattern is given on the same cuts.
    """
    best, peak = beam.best, beam.entry
    width, centre = np.degrees([best.width, best.angle])
    panels = len(beam.cuts) + int(width <= _NARROW_DEGREES)
    figure = Figure(figsize=(max(2.9 * panels, 3.6), 3.5))
    top = 1.05 * max(best.peak, 0 if initial is None else initial.max())
    for index, cut in enumerate(beam.cuts):
        curves = {"_": cut.pattern}
        if initial is not None:
            curves = {"initial": initial[index], "final": cut.pattern}
        axes = [figure.add_subplot(1, panels, index + 1, projection="polar")]
        if cut.azimuth == best.azimuth and panels > len(beam.cuts):
            axes.append(figure.add_subplot(1, panels, panels))
        for ax in axes:
            # The close view may straddle ±180°.
            turns = [0] if ax is axes[0] else [-2 * np.pi, 0, 2 * np.pi]
            angles = np.add.outer(turns, cut.angles).ravel()
            for (name, curve), look in zip(
                curves.items(), STAGE_LOOKS[-len(curves) :], strict=True
            ):
                plot.plot_pattern(angles, np.tile(curve, len(turns)), ax=ax, ls="-", **look)
                ax.lines[-1].set_label(name)
            ax.set_ylim(0, top or 1)
            ax.set_title(_plane(cut.azimuth), loc="center")
        _name_directions(axes[0], cut.azimuth, substrate)
        if cut.azimuth == best.azimuth:
            words = f"{'final ' * (initial is not None)}peak, {best.peak:.4g} at "
            words += direction_in_words(peak, "θ = {}°", ", φ = {}°").replace("-", "−")
            axes[0].plot(best.angle, best.peak, "o", color=RED, clip_on=False, label=words)
        for close in axes[1:]:
            close.set(xlim=(centre - 5 * width, centre + 5 * width))
            close.locator_params("x", nbins=4)
            close.ticklabel_format(axis="x", useOffset=False)
    entries = {
        name: handle
        for ax in figure.axes
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=2 * panels - 1)
    return figure


def _plane(azimuth: float) -> str:
    named = {0.0: "plane y = 0", np.pi / 2: "plane x = 0"}
    return named.get(azimuth, f"plane φ = {np.degrees(azimuth):.1f}°".replace("-", "−"))


def _name_directions(ax: Axes, azimuth: float, substrate: bool) -> None:
    """Name the two sides of a cut, and shade the directions that lead into any substrate."""
    names = [each.get_text() for each in ax.get_xticklabels()]
    degrees = np.degrees([azimuth, azimuth - np.copysign(np.pi, azimuth)])
    sides = [f"φ = {each:.1f}°".replace("-", "−") for each in degrees]
    sides = {0.0: ["+x", "−x"], np.pi / 2: ["+y", "−y"]}.get(azimuth, sides)
    names[2], names[6] = f"90° ({sides[0]})", f"−90° ({sides[1]})"
    ax.set_xticks(ax.get_xticks(), names)
    ax.set_xlabel("directivity against the angle θ from +z")
    if substrate:
        limits, below = ax.get_ylim(), np.linspace(-np.pi, 0, 91)
        ax.fill_between(below, *limits, color=SHADE, linewidth=0, zorder=0, label="substrate")
        ax.set_ylim(limits)


@plot.style()
def band(array: DataArray, quantity: str, units: Units) -> Figure:
    figure, (ax,) = sheet(*_PANEL)
    axis = str(array.dims[1])
    for spectrum, look in zip(array, (*STAGE_LOOKS, LOOKS[2]), strict=False):
        name = _words(spectrum.design.item())
        ax.plot(units.value(axis, array[axis]), spectrum, label=name, **look)
    if array.max() > 30 * array.min():
        log_y(ax)
    ax.set(xlabel=axis_label(axis, units), ylabel=quantity, xmargin=0)
    ax.locator_params("x", nbins=5)
    legend_on_top(figure)
    return figure


@plot.style()
def spectrum(
    band: Float[np.ndarray, " points"],
    areas: Float[np.ndarray, "points 3"],
    added: Bool[np.ndarray, " points"],
    entry: JsonObject,
    per_period: bool,
    units: Units,
) -> Figure:
    """Plot the cross sections on a refined band, and a close view of a very narrow resonance."""
    axis = entry["axis"]
    places, areas = units.value(axis, band), units.area(axis, areas)
    centre, width = 0.0, np.inf
    if resonances := entry["refined"]["resonances"]:
        sharpest = max(resonances, key=lambda each: each["quality_factor"])
        centre = units.value(axis, sharpest[axis])
        width = centre / sharpest["quality_factor"]
    narrow = width < _NARROW_SHARE * np.ptp(places)
    figure, (ax, *beside) = sheet([4.6, 1.8][: 1 + narrow], [2.6], share_y=False, titled=narrow)
    for name, area, look in zip(AREAS, areas.T, LOOKS, strict=False):
        ax.plot(places, area, label=name, **look)
    _mark_own(ax, places[~added], areas[~added, 0])
    for index, anomaly in enumerate(units.value(axis, entry["rayleigh_anomalies"])):
        name = "_" * (index > 0) + "Rayleigh anomaly"
        ax.axvline(anomaly, color=GREY, linewidth=0.6, zorder=1, label=name)
    name = "cross section" + " per period" * per_period
    name += " · k²" if axis == "kd" else f" ({units.length.symbol}²)"
    ax.set(xlabel=axis_label(axis, units), ylabel=name, xlim=np.sort(places[[0, -1]]))
    ax.ticklabel_format(axis="y", useMathText=True)
    ax.set_ylim(bottom=0 if np.nanmin(areas) > -1e-9 * np.nanmax(areas) else None)
    for close in beside:
        near = np.convolve(np.abs(places - centre) < 5 * width, np.ones(3), "same") > 0
        close.plot((places[near] - centre) / width, areas[near, 0], **LOOKS[0])
        close.ticklabel_format(axis="y", useMathText=True, useOffset=False)
        there = "kd = " * (axis == "kd") + amount(axis, sharpest[axis], units)
        close.set(xlim=(-5, 5), xlabel=f"line widths from {there}", ylabel="extinction")
        close.set_title(f"Q = {quality_in_words(sharpest)}", loc="right", y=1)
    legend_on_top(figure)
    return figure


def _mark_own(ax: Axes, places: Curve, heights: Curve) -> None:
    """Mark the points of the spec's own band, unless they are so many as to hide the curve."""
    if len(places) <= _MARKED_POINTS:
        look: Look = {"color": "k", "markersize": 3, "markeredgewidth": 0, "zorder": 3}
        ax.plot(places, heights, "o", label="the band's own points", **look)


@plot.style()
def s_parameters(arrays: Dataset, units: Units) -> Figure:
    """Plot what leaves each port under the left chain's first mode: its power in dB, and phase."""
    figure, axes = sheet([2.0] * 3, [2.2], share_y=False)
    through, back, phase = axes
    band = units.spectral.from_nm(arrays["wavelength_nm"].values)
    aims = {"initial": STAGE_LOOKS[0], "target": {"color": "0.8", "linewidth": 4, "zorder": 1}}
    for name, look in aims.items():
        if (key := f"{name}_transmission") in arrays:
            _in_decibels(through, band, arrays[key].values, _words(key), look)
    prefix = "refined_" * ("refined_s" in arrays)
    own, band = band, units.spectral.from_nm(arrays[f"{prefix}wavelength_nm"].values)
    others = itertools.cycle([*LOOKS[1:3], *LOOKS[4:], LOOKS[0]])
    for wave in arrays[f"{prefix}s"].sel(in_port="left0").T:
        port = wave.out_port.item()
        look = STAGE_LOOKS[1] if port == "right0" else next(others)
        ax = back if port.startswith("left") else through
        _in_decibels(ax, band, np.abs(wave.values) ** 2, f"left0 to {port}", look)
        if prefix and port in ("left0", "right0"):
            _mark_own(ax, own, np.asarray(ax.lines[-1].get_ydata())[~arrays["refined_added"]])
        angle = np.full(len(band), np.nan)
        known = np.abs(wave.values) > _CLEAR_OF_ROUNDING
        angle[known] = np.degrees(np.unwrap(np.angle(wave.values[known])))
        phase.plot(band, angle, **look)
    if "left1" in arrays["in_port"]:
        whole = arrays[f"{prefix}transmission"].values
        _in_decibels(through, band, whole, "transmission of all modes", LOOKS[3])
    for ax, name in (through, "transmission"), (back, "reflection"):
        levels = np.concatenate([line.get_ydata() for line in ax.lines])
        seen = levels[levels > _FLOOR_DB] if levels.max() > _FLOOR_DB else np.array([_FLOOR_DB, 0])
        margin = max(0.05 * np.ptp(seen), 1e-3)
        ax.set(ylabel=f"{name} |S|² (dB)", ylim=(seen.min() - margin, seen.max() + margin))
    phase.set(ylabel="phase for exp(−iωt) (degrees)")
    for ax in axes:
        ax.set(xlabel=axis_label("wavelength_nm", units), xmargin=0)
        ax.locator_params("x", nbins=4)
        ax.ticklabel_format(useOffset=False)
    legend_on_top(figure)
    return figure


def _in_decibels(ax: Axes, band: Curve, power: Curve, name: str, look: Look) -> None:
    """Draw a share of power. What lies under the floor leaves the axes, and sets no scale."""
    levels = 10 * np.log10(np.maximum(power, _CLEAR_OF_ROUNDING**2))
    name += f", below −{-_FLOOR_DB} dB" * bool(levels.max() <= _FLOOR_DB)
    ax.plot(band, levels, label=name, **look)


@plot.style()
def resonances(arrays: Dataset, summary: JsonObject, units: Units, count: int) -> Figure:
    """Plot Q along the band and, for a finite chain, the shape of the mode with the highest Q."""
    unit, searched, quality = units.spectral, summary["search"], arrays["quality"].values
    shaped = arrays.sizes["site"] > 1 and quality.size > 0
    figure, axes = sheet([2.9] * (1 + shaped), [2.2], share_y=False, titled=shaped)
    ax, both = axes[0], np.append(quality, arrays["other_quality"])
    finite = both[np.isfinite(both) & (both > 0)]
    top = 10 * finite.max(initial=10)
    marks: list[tuple[str, str, Look]] = [("", f"lmax = {searched['lmax']}", {"color": BLUE})]
    if np.isfinite(arrays[f"other_{unit.key}"]).any():
        hollow = {"color": RED, "markerfacecolor": "none", "markersize": 7}
        marks.append(("other_", f"lmax = {summary['truncation']['other_lmax']}", hollow))
    for prefix, name, look in marks:
        place, height = arrays[prefix + unit.key].values, arrays[f"{prefix}quality"].values
        ax.plot(place, np.where(np.isinf(height), np.nan, height), "o", label=name, **look)
        if (bound := place[np.isinf(height)]).size:
            ax.plot(bound, np.full(bound.size, top), "^", label=None if prefix else "Q = ∞", **look)
    for line in searched["light_lines_nm"]:
        ax.axvline(unit.from_nm(line), linestyle="--", color=GREY, linewidth=1, label="light line")
    bottom = searched["min_quality"] or finite.min(initial=10) / 2
    ax.set(ylim=(bottom, 2 * max(top, bottom)), ylabel="quality factor Q")
    log_y(ax)
    ax.set_xlabel(axis_label("wavelength_nm", units))
    ax.set_xlim(*sorted(map(unit.from_nm, searched["wavelength_nm"])))
    ax.locator_params("x", nbins=5)
    ax.ticklabel_format(axis="x", useOffset=False)
    if not quality.size:
        ax.text(0.5, 0.5, "none found", ha="center", transform=ax.transAxes)
    if shaped:
        best = arrays.isel(resonance=quality.argmax())
        axes[1].set_title(
            resonance_title(best.wavelength_nm.item(), best.quality.item(), units), y=1
        )
        _draw_shapes(axes[1], {"": best["vector"].values}, count)
    legend_on_top(figure)
    return figure


@plot.style()
def resonance_bands(bands: Dataset, units: Units) -> Figure:
    """Plot the place and the Q of each resonance against βd. An infinite Q leaves a gap."""
    figure, (place, quality) = sheet([2.6, 2.6], [2.2], share_y=False)
    for row, look in zip(bands["resonance"].values, itertools.cycle(LOOKS)):
        band = bands.sel(resonance=row)
        label = f"row {row}" if bands.sizes["resonance"] <= len(LOOKS) else None
        place.plot(band["beta_d"], band[f"band_{units.spectral.key}"], label=label, **look)
        heights = band["band_quality"].where(np.isfinite(band["band_quality"]))
        quality.plot(band["beta_d"], heights, **_marked(look, heights.size))
    place.set(xlabel="βd", ylabel=axis_label("wavelength_nm", units))
    place.ticklabel_format(axis="y", useOffset=False)
    quality.set(xlabel="βd", ylabel="quality factor Q")
    log_y(quality)
    if bands.sizes["resonance"] > 1:
        legend_on_top(figure)
    return figure


def resonance_title(wavelength_nm: float, quality: float, units: Units) -> str:
    digits = f"{float(quality):,.0f}" if 100 <= quality < 1e7 else f"{float(quality):.3g}"
    return f"Q = {digits} at {amount('wavelength_nm', float(wavelength_nm), units)}"


@plot.style()
def mode_shapes(vectors: Mapping[str, Complex[np.ndarray, "sites n"]], count: int) -> Figure:
    """Plot a resonance's amplitude on each site, before and after its design."""
    figure, (ax,) = sheet(*_PANEL)
    _draw_shapes(ax, vectors, count)
    legend_on_top(figure)
    return figure


def _draw_shapes(
    ax: Axes, vectors: Mapping[str, Complex[np.ndarray, "sites n"]], count: int
) -> None:
    for (name, vector), look in zip(vectors.items(), STAGE_LOOKS[-len(vectors) :], strict=True):
        each = np.linalg.norm(vector.reshape(len(vector) * count, -1), axis=1)
        ax.plot(np.arange(len(each)) / count, each, label=name, **_marked(look, len(each)))
    ax.set(xlabel="site", ylabel="amplitude of the multipoles", ylim=(0, None))
    ax.locator_params("x", integer=True)


@plot.style()
def reflection_map(
    array: DataArray, path: dict[str, Float[np.ndarray, " steps"]], model: Model
) -> Figure:
    figure, ax = plot.new_figure()
    plot_reflection_map(
        array.inv_alpha.values,
        array.delta.values,
        array.values,
        path=(path["inv_alpha"], path["delta"]),
        ax=ax,
        normalization=model.shape.normalization,
    )
    ax.set(xlabel=ideal_label("inv_alpha", model), ylabel=ideal_label("delta", model))
    return figure


def _marked(look: Look, sites: int) -> Look:
    """The look, with a dot on each site if there are few. A wider line gets larger dots."""
    return look | {
        "marker": "o" * (sites <= _MARKED_SITES),
        "markersize": 2 + 1.5 * look["linewidth"],
    }


def _words(name: str) -> str:
    return name.replace("_", " ")


def amount(key: str, stored: float, units: Units, digits: int = 6) -> str:
    """A stored value as text for a plot, with its unit, such as "1.55 µm"."""
    unit, number = units.of(key), f"{units.value(key, stored):.{digits}g}".replace("-", "−")
    return number if unit is None else f"{number} {unit.symbol}"


def ideal_label(key: str, model: Model) -> str:
    return f"{key} ({model.shape.normalization.replace('pi', 'π')} units)"


def axis_label(key: str, units: Units) -> str:
    unit = units.of(key)
    return _words(key) if unit is None else f"{units.name(key)} ({unit.symbol})"
