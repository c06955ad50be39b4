"""The figures of Mazor and Steinberg's paper, arXiv:1609.01151, in its 6π numbers."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffchain.chain import Chain
from diffchain.particles import Particle
from diffchain.plot._style import new_figure, save_figure, style
from diffchain.plot.dispersion import plot_channel_dispersion, plot_dispersion
from diffchain.plot.modes import plot_mode_widths, plot_residues
from diffchain.plot.response import plot_finite_response, plot_infinite_response
from diffchain.plot.z_plane import plot_z_plane
from diffchain.semi_infinite import reflection

__all__ = ["draw_figures"]

KD, INV_ALPHA, DELTA = 0.2, -400.0, 100.0
_FORMATS = ("png", "pdf")


def draw_figures(out_dir: str | Path, *, overwrite: bool = False) -> list[Path]:
    """Draw the paper's eight figures, each as a PNG and a PDF. Needs float64.

    Args:
        out_dir: The folder to write to, which is made if need be.
        overwrite: Replace figures that are already there.

    Returns:
        The files written.

    Raises:
        FileExistsError: If one of the files exists. Nothing is written then.
    """
    folder = Path(out_dir)
    paths = {name: [folder / f"{name}.{suffix}" for suffix in _FORMATS] for name in _FIGURES}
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


def _chain(delta: float = 0.0) -> Chain:
    return Chain(Particle.imbalanced(INV_ALPHA, delta, "6pi"), KD)


def _zoom(ax: Axes, title: str, xlim: tuple[float, float], ylim: tuple[float, float]) -> None:
    ax.set(title=title, xlim=xlim, ylim=ylim)
    if legend := ax.get_legend():
        legend.remove()


def _branches(delta: float, near_light_line: tuple[float, float]) -> Figure:
    figure, axes = new_figure(1, 2)
    for ax in axes:
        plot_dispersion(KD, delta, ax=ax, normalization="6pi")
    axes[0].set_title(rf"(a) $kd = {KD}$, $\delta = {delta:g}$")
    _zoom(axes[1], "(b) near the light line", (0.17, 0.45), near_light_line)
    return figure


def _along_branches(plot: Callable[..., Axes]) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    plot(KD, ax=left, normalization="6pi").set_title(f"(a) $kd = {KD}$")
    plot(KD, ax=right, against="light_line_offset").set_title("(b) towards the light line")
    return figure


def _channels() -> Figure:
    figure, axes = new_figure(1, 2)
    for channel, letter, ax in zip((1, 2), "ab", axes, strict=True):
        plot_channel_dispersion(KD, channel, ax=ax, normalization="6pi", inv_alpha=INV_ALPHA)
        ax.set_title(f"({letter}) $q = {channel}$")
    return figure


def _huygens() -> Figure:
    figure, (left, right) = new_figure(1, 2)
    plot_infinite_response(_chain(), ax=left, part="real")
    plot_infinite_response(_chain(), ax=right, log=True)
    left.set_title(rf"(a) source (1, 1), $(k^3\alpha)^{{-1}} = {INV_ALPHA:g}$")
    right.set_title("(b) the energy goes to $n > 0$")
    return figure


def _terminations() -> Figure:
    figure, axes = new_figure(1, 2)
    for delta, letter, ax in zip((0.0, DELTA), "ab", axes, strict=True):
        plot_finite_response(_chain(delta), ax=ax).set_ylim(bottom=0)
        reflected = float(reflection(_chain(delta)).power[0, 0])
        ax.set_title(rf"({letter}) $\delta = {delta:g}$: each end reflects {reflected:.1%}")
    return figure


def _z_plane() -> Figure:
    figure, axes = new_figure(1, 2)
    for ax in axes:
        plot_z_plane(_chain(), ax=ax)
    axes[0].set_title(rf"(a) $(k^3\alpha)^{{-1}} = {INV_ALPHA:g}$")
    _zoom(axes[1], "(b) near $Z = 1$", (0.25, 1.6), (-0.62, 0.62))
    return figure


_FIGURES: dict[str, Callable[[], Figure]] = {
    "dispersion": lambda: _branches(0.0, (-480, -280)),
    "mode-widths": lambda: _along_branches(plot_mode_widths),
    "channels": _channels,
    "unbalanced-dispersion": lambda: _branches(DELTA, (-540, -300)),
    "residues": lambda: _along_branches(plot_residues),
    "huygens-response": _huygens,
    "terminations": _terminations,
    "z-plane": _z_plane,
}
