"""The figures of Mazor and Steinberg's paper, arXiv:1609.01151, in its 6π numbers."""

from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from diffchain._base.files import FORMATS
from diffchain.coupling.chain import Chain
from diffchain.particles import Particle
from diffchain.plot._style import PANEL_INCHES, new_figure, save_figure, style
from diffchain.plot.dispersion import plot_channel_dispersion, plot_dispersion
from diffchain.plot.modes import plot_mode_profiles, plot_mode_widths, plot_residues
from diffchain.plot.response import plot_finite_response, plot_infinite_response
from diffchain.plot.z_plane import plot_z_plane
from diffchain.semi_infinite import reflection

KD, INV_ALPHA, DELTA = 0.2, -400.0, 100.0


def draw_figures(
    out_dir: str | Path, *, overwrite: bool = False, formats: Sequence[str] = ("png", "pdf")
) -> list[Path]:
    """Draw the paper's eight figures. Needs float64.

    Args:
        out_dir: The folder to write to, which is made if need be.
        overwrite: Replace figures that are already there.
        formats: Any of "png", "pdf" and "svg". Each figure is written in each.

    Returns:
        The files written.

    Raises:
        FileExistsError: If one of the files exists. Nothing is written then.

    Example:
        >>> from diffchain import plot
        >>> len(plot.draw_figures("figures", formats=["svg"]))  # doctest: +SKIP
        8
    """
    if not formats or not set(formats) <= set(FORMATS):
        raise ValueError(f"`formats` must be a list of some of {FORMATS}, not {formats!r}.")
    folder = Path(out_dir)
    paths = {name: [folder / f"{name}.{suffix}" for suffix in formats] for name in _FIGURES}
    taken = [path for group in paths.values() for path in group if path.exists()]
    if taken and not overwrite:
        raise FileExistsError(f"{taken[0]} exists. Choose another folder, or ask to overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for name, draw in _FIGURES.items():
        with style():
            figure = draw()
        written += [save_figure(figure, path) for path in paths[name]]
    return written


def _chain(delta: float = 0.0, inv_alpha: float = INV_ALPHA) -> Chain:
    return Chain(Particle.imbalanced(inv_alpha, delta, "6pi"), KD)


def _branches(delta: float, near_light_line: tuple[float, float]) -> Figure:
    figure, axes = new_figure(1, 2)
    for ax in axes:
        plot_dispersion(KD, delta, ax=ax, normalization="6pi")
    axes[0].set_title(rf"(a) $kd = {KD}$, $\delta = {delta:g}$")
    axes[1].set(title="(b) near the light line", xlim=(0.17, 0.45), ylim=near_light_line)
    return figure


def _widths() -> Figure:
    figure, (left, right) = new_figure(1, 2)
    plot_mode_widths(KD, ax=left, normalization="6pi").set_title(f"(a) $kd = {KD}$")
    plot_mode_profiles(_chain(inv_alpha=0.0), ax=right)
    right.set_title(r"(b) the fields at $(k^3\alpha)^{-1} = 0$")
    return figure


def _residues() -> Figure:
    figure, (left, right) = new_figure(1, 2)
    plot_residues(KD, ax=left, normalization="6pi").set_title(f"(a) $kd = {KD}$")
    plot_residues(KD, ax=right, against="light_line_offset").set_title("(b) towards the light line")
    return figure


def _channels() -> Figure:
    figure, axes = new_figure(1, 2)
    for channel, letter, ax in zip((1, 2), "ab", axes, strict=True):
        plot_channel_dispersion(KD, channel, ax=ax, normalization="6pi")
        ax.set_title(f"({letter}) $q = {channel}$")
    return figure


def _huygens() -> Figure:
    figure, (left, right) = new_figure(1, 2)
    plot_infinite_response(_chain(), ax=left, normalization="6pi", part="real")
    plot_infinite_response(_chain(), ax=right, normalization="6pi", log=True)
    left.set_title(rf"(a) source (1, 1), $(k^3\alpha)^{{-1}} = {INV_ALPHA:g}$")
    right.set_title("(b) the energy goes to $n > 0$")
    return figure


def _terminations() -> Figure:
    figure, axes = new_figure(2, 1, sharex=True, sharey=True)
    figure.set_size_inches(2 * PANEL_INCHES[0], 1.5 * PANEL_INCHES[1])
    for delta, letter, ax in zip((0.0, DELTA), "ab", axes, strict=True):
        plot_finite_response(_chain(delta), ax=ax, normalization="6pi")
        reflected = float(reflection(_chain(delta)).power[0, 0])
        ax.set_title(
            rf"({letter}) $\delta = {delta:g}$: an end reflects {reflected:.1%} of the mode"
        )
    axes[0].set(xlabel="", ylim=(0, None))
    axes[1].legend().remove()
    return figure


def _z_plane() -> Figure:
    figure, (left, right) = new_figure(1, 2, width_ratios=(1.6, 1))
    plot_z_plane(_chain(), ax=left).set_title(rf"(a) $(k^3\alpha)^{{-1}} = {INV_ALPHA:g}$")
    left.legend().remove()
    plot_z_plane(_chain(), ax=right)
    right.set(title="(b) near $Z = 1$", xlim=(0.55, 1.45), ylim=(-0.64, 0.64))
    return figure


_FIGURES: dict[str, Callable[[], Figure]] = {
    "dispersion": lambda: _branches(0.0, (-480, -280)),
    "mode-widths": _widths,
    "channels": _channels,
    "unbalanced-dispersion": lambda: _branches(DELTA, (-540, -300)),
    "residues": _residues,
    "huygens-response": _huygens,
    "terminations": _terminations,
    "z-plane": _z_plane,
}
