"""A silicon cylinder that stands across the chain, and so mixes the orders m.

`cylinder.npz` is its T-matrix at lmax 4 from finite elements, with its axis along z.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from validation.real_axis import counted_modes

import diffchain as dc

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.fixture(scope="module")
def upright():
    matrix = np.load(Path(__file__).with_name("cylinder.npz"))["matrix"]
    return dc.TMatrix(matrix).rotated(Rotation.from_euler("y", 90, degrees=True))


def test_its_modes_are_those_from_the_lattice_sums_of_treams(upright):
    modes = dc.guided_modes(dc.Chain(upright, 2.25))
    forward = np.sort(np.abs(modes.beta_d[modes.direction > 0]))
    np.testing.assert_allclose(forward, [2.866229, 2.915437], rtol=0, atol=3e-6)


@pytest.mark.parametrize("kd", [1.845, 1.95, 2.05, 2.15])
def test_no_mode_is_missed_at_a_shorter_period(upright, kd):
    modes = dc.guided_modes(dc.Chain(upright, kd))
    verdict = counted_modes(modes, [upright.matrix], [0], kd, range(-4, 5))
    assert modes.ok and modes.found.any() and not verdict.wrong, verdict
