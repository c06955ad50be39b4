import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support import REFERENCE, figure_faults

import diffchain as dc
from diffchain import plot

WINDOW = dc.Chain(dc.Particle.imbalanced(-400.0, 0.0, "6pi"), 0.2)
BELOW_THE_BANDS = dc.Chain(dc.Particle.imbalanced(-400.0), 0.2)
# The guided mode of WINDOW, and the rate at which its field falls away from the axis.
MODE = REFERENCE["guided_modes"][0]["modes"][0]
DECAY = (MODE["beta_d"] ** 2 - 0.2**2) ** 0.5


@pytest.fixture
def ax():
    return plot.new_figure()[1]


def curves(ax):
    return {line.get_label(): np.asarray(line.get_xydata()).T for line in ax.lines}


@pytest.mark.slow
def test_all_figures_are_written_and_none_is_overwritten_unasked(tmp_path):
    settings = matplotlib.rcParams.copy()
    paths = plot.draw_figures(tmp_path / "new")
    # Eight figures, each as a PNG and a PDF.
    assert sorted(paths) == sorted((tmp_path / "new").iterdir()) and len(paths) == 16
    assert {path.read_bytes()[:4] for path in paths} == {b"\x89PNG", b"%PDF"}
    assert dict.items(matplotlib.rcParams) == dict.items(settings)

    kept = tmp_path / paths[-1].name
    kept.write_text("mine")
    with pytest.raises(FileExistsError, match="z-plane"):
        plot.draw_figures(tmp_path)
    assert kept.read_text() == "mine" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("normalization", "scale"), [("4pi", 1), ("6pi", 1.5)])
def test_the_branches_pass_through_the_reference_modes(ax, normalization, scale):
    entry = REFERENCE["reflection"][5]
    delta = scale * entry["inv_alpha_m"]
    assert plot.plot_dispersion(0.2, delta, ax=ax, normalization=normalization) is ax
    for beta_d, curve in zip(entry["incident_beta_d"], curves(ax).values(), strict=True):
        assert np.interp(beta_d, *curve) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("channel", "sign"), [(1, -1), (2, 1)])
def test_a_channel_holds_the_left_handed_mode_on_one_side(ax, channel, sign):
    plot.plot_channel_dispersion(0.2, channel, ax=ax, normalization="6pi")
    beta_d, level = curves(ax)["left-handed"]
    assert np.interp(-400, level, beta_d) == pytest.approx(sign * MODE["beta_d"], abs=1e-3)


@pytest.mark.parametrize(
    ("draw", "expected"),
    [(plot.plot_mode_widths, 1 / DECAY), (plot.plot_residues, 1 / abs(0.2 * MODE["flux"]))],
)
def test_widths_and_residues_match_the_reference_mode(ax, draw, expected):
    draw(0.2, ax=ax, normalization="6pi")
    assert np.interp(-400, *curves(ax)["$D^-$, left-handed"]) == pytest.approx(expected, rel=1e-3)


def test_a_profile_decays_at_the_mode_s_rate(ax):
    ((y, field),) = curves(plot.plot_mode_profiles(WINDOW, ax=ax, reach=200)).values()
    rate = -np.gradient(np.log(field * np.sqrt(y)), y)[-2]
    assert rate == pytest.approx(DECAY, rel=1e-3)


def test_the_response_in_six_pi_units_is_two_thirds_of_the_green_s_function(ax):
    plot.plot_infinite_response(WINDOW, "electric", ax=ax, normalization="6pi", part="real")
    expected = complex(REFERENCE["green"][0]["matrices"][3][1][0]).real / 1.5
    assert np.interp(20, *curves(ax)["Re $m_y$"]) == pytest.approx(expected, rel=1e-8)


def test_the_contour_encloses_exactly_what_goes_to_positive_n(ax):
    lines = curves(plot.plot_z_plane(WINDOW, ax=ax))
    contour = matplotlib.path.Path(lines[r"contour $\Gamma$"].T)
    marks = {label: xy[:, 0] for label, xy in lines.items() if "$n" in label}
    assert len(marks) == 6
    for label, point in marks.items():
        assert contour.contains_point(point) == (">" in label), label
    leaky = np.exp(1j * complex(REFERENCE["leaky_pole"]["beta_d"]))
    np.testing.assert_allclose(marks["leaky pole, $n < 0$"], [leaky.real, leaky.imag])


def test_a_pattern_goes_on_polar_axes_or_in_degrees(ax):
    from matplotlib import pyplot

    polar = np.linspace(0, np.pi, 5)
    assert curves(plot.plot_pattern(polar, polar, ax=ax, label="D"))["D"][0, -1] == 180
    made = plot.plot_pattern(polar, polar)
    plot.plot_pattern(polar, 2 * polar, ax=made)
    pyplot.close(made.figure)
    assert made.name == "polar" and made.get_ylim()[1] > 2 * np.pi


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda ax: plot.plot_dispersion(3.5, ax=ax), "between 0 and π"),
        (lambda ax: plot.plot_dispersion(0.2, 1j, ax=ax), "`delta`"),
        (lambda ax: plot.plot_dispersion(0.2, ax=ax, normalization="2pi"), "6pi"),
        (lambda ax: plot.plot_channel_dispersion(0.2, 0, ax=ax), "1 or 2"),
        (lambda ax: plot.plot_mode_profiles(BELOW_THE_BANDS, ax=ax), "No guided mode"),
        (lambda ax: plot.plot_dipoles(np.full((3, 2), np.nan), ax=ax), "failed"),
        (lambda ax: plot.draw_figures("unused", formats="pdf"), "`formats`"),
        (lambda ax: plot.plot_pattern([0, 1], [1], ax=ax), "shape"),
    ],
)
def test_what_cannot_be_drawn_is_an_error(ax, call, words):
    with pytest.raises((ValueError, dc.SolverError), match=words):
        call(ax)


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plot.plot_dispersion(0.2, inv_alpha=-267, ax=ax),
        lambda ax: plot.plot_dipoles(np.ones((9, 6)), ax=ax),
        lambda ax: plot.plot_reflection_map([1, 2], [3, 4], np.eye(2), path=(1, [4, 3]), ax=ax),
    ],
)
def test_a_legend_meets_neither_the_data_nor_a_title_that_comes_later(ax, draw):
    with plot.style():
        draw(ax).set_title("A title as wide as the axes, or very nearly")
        ax.figure.draw_without_rendering()
        assert ax.get_legend() and not figure_faults(ax.figure)
        ax.legend(loc="center", fontsize=20)
    assert len(figure_faults(ax.figure)) >= 2


def test_curves_that_coincide_are_both_seen(ax):
    canvas = FigureCanvasAgg(plot.plot_dipoles(np.ones((9, 2)), ax=ax).figure)
    ax.get_legend().remove()
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3] / 255
    for line in ax.lines:
        assert (abs(pixels - matplotlib.colors.to_rgb(line.get_color())).max(-1) < 0.02).sum() > 100


def test_the_style_undoes_its_own_settings_and_no_others():
    with matplotlib.rc_context({"font.size": 17}):
        with plot.style():
            matplotlib.interactive(True)  # As a notebook's backend does at the first figure.
        assert matplotlib.is_interactive() and matplotlib.rcParams["font.size"] == 17
