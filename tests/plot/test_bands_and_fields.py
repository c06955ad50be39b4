"""The lines and fields of the pictures, against known modes and the library's fields."""

import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from support import REFERENCE

import diffchain as dc
from diffchain import plot
from diffchain.batch import stack
from diffchain.coupling.block import Block
from diffchain.modes import ModeKind
from diffchain.modes.nearby import poles_near
from diffchain.plot._band_lines import trace_bands
from diffchain.plot._field_grid import field_strength, pixel_centres

PAIR = Block("x", 1)


def balanced(inv_alpha):
    return dc.Chain(dc.Particle.imbalanced(np.float64(inv_alpha)), 0.2)


def traced(chain_at, limits, block=PAIR, **options):
    def chains_at(places):
        return stack([chain_at(place) for place in places])

    return trace_bands(chains_at, block, limits, **{"even": True, "known": {}} | options)


def crossings(diagram, place):
    found = [(band.beta_d[band.places == place], band.leaky) for band in diagram.bands]
    return {leaky: beta_d[0] for beta_d, leaky in found if beta_d.size}


def test_the_lines_pass_through_the_reference_s_guided_and_leaky_modes():
    level = -400 / 1.5
    found = crossings(traced(balanced, (-400, 300), known={level: []}), level)
    guided = REFERENCE["guided_modes"][0]["modes"][0]
    assert found[False] == pytest.approx(guided["beta_d"], abs=1e-6)
    assert found[True] == pytest.approx(complex(REFERENCE["leaky_pole"]["beta_d"]), abs=1e-8)


@pytest.mark.parametrize("steepness", [1e3, 1e6])
def test_a_flat_band_is_as_whole_as_a_steep_one(steepness):
    """The steeper resonance holds its band within a hundredth of the first rows' spacing."""
    diagram = traced(lambda x: balanced(steepness * (x - 0.51)), (0, 1))
    guided = [band.beta_d.real for band in diagram.bands if not band.leaky]
    widest = max(guided, key=np.ptp)
    assert widest.min() < 0.6 and widest.max() > 2.7 and abs(np.diff(widest)).max() < 0.3


def test_a_mode_that_rounds_to_the_light_line_goes_on_along_it():
    diagram = traced(balanced, (1e3, 2e3))
    modes = dc.guided_modes(dc.Chain(dc.Particle.imbalanced(2e3), 0.2))
    assert modes.found.sum() == 2 and modes.light_line_offset[0] < 1e-20
    (band,) = (band for band in diagram.bands if not band.leaky)
    assert list(band.places[[0, -1]]) == [1e3, 2e3] and abs(band.beta_d - 0.2).max() < 1e-8
    assert not traced(balanced, (1e3, 2e3), Block("z", 1)).bands


def test_absorption_leaves_a_wave_guided_and_a_stop_band_does_not():
    for inv_alpha, guess, kind in (-400 / 1.5, 0.5, "LOSSY"), (300, 3.1 + 0.4j, "EVANESCENT"):
        chain = dc.Chain(dc.Particle.imbalanced(np.complex128(inv_alpha - 1j)), 0.2)
        (beta_d,), (found,) = poles_near(chain, PAIR, np.array([guess + 0j]))
        assert found == ModeKind[kind] and abs(beta_d.imag) > 1e-3
        assert abs(dc.determinant(chain, beta_d)) < 1e-8 * abs(dc.determinant(chain, beta_d + 0.1))


def test_modes_of_two_polarizations_in_one_place_make_one_band():
    def whole(inv_alpha):
        return dc.Chain(dc.TensorParticle.isotropic(balanced(inv_alpha).particle), 0.2)

    # "x" and "y" each have the reference's mode.
    level = -400 / 1.5
    diagram = traced(whole, (level - 1, level + 1), Block("all", 1), known={level: []})
    there = [band.beta_d[band.places == level][0] for band in diagram.bands if not band.leaky]
    assert sum(abs(beta_d - 0.532304) < 1e-6 for beta_d in there) == 1


@pytest.mark.parametrize(("name", "lmax"), [("y", 1), ("all", 2)])
def test_the_picture_s_field_is_near_field_s(name, lmax):
    block, positions = Block(name, lmax), np.array([0, 1.37, 2.37, 4, 40])
    dipoles = np.random.default_rng(0).normal(size=(5, block.size, 2)) @ [1, 1j]
    x, z = np.meshgrid(pixel_centres(-1, 1, 3), pixel_centres(-2, 5, 3), indexing="ij")
    chain = dc.Chain(dc.TMatrix(np.zeros((2 * lmax * (lmax + 2),) * 2)), 1.3)
    points = np.stack([x, 0 * x, z], axis=-1)
    field = dc.near_field(chain, dipoles, points, positions=positions, **block.options)
    for magnetic, expected in enumerate([field.electric, field.magnetic]):
        found = field_strength(1.3, block, dipoles, positions, (-2, 5), 1, 3, magnetic)
        np.testing.assert_allclose(found, np.linalg.norm(expected, axis=-1), rtol=1e-5)


def test_spheres_have_their_size_and_place_and_hold_no_field():
    chain = dc.Chain(dc.Particle(1.0, 1.0, size_parameter=np.array([0.4, 0.8])), 2.0)
    ax = plot.new_figure()[1]
    plot.plot_field(chain, np.ones((2, 2)), positions=[0, 1.5], period=500, unit="nm", ax=ax)
    (discs,) = (each for each in ax.collections if isinstance(each, PolyCollection))
    boxes = [path.get_extents().bounds for path in discs.get_paths()]
    # The diameters are 2·size·period/kd.
    np.testing.assert_allclose(boxes, [[-100, -100, 200, 200], [550, -200, 400, 400]])
    assert ax.get_aspect() == 1 and ax.get_xlabel() == "z (nm)" and discs.get_facecolor()[0, 3] == 1
    # The scale ends at the field on a surface. At a centre it is a hundred times as strong.
    image = ax.images[0].get_array()
    assert image.max() == ax.images[0].norm.vmax and (image > 0.1).sum() > 20
    with pytest.raises(ValueError, match="along z"):
        plot.plot_field(chain, np.ones((2, 6)), positions=np.eye(2, 3), ax=ax)
    with pytest.raises(ValueError, match="`span`"):
        plot.plot_field(chain, np.ones((2, 2)), span=(3, 1), ax=ax)
