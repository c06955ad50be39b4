"""An end that is valid, but hardly the one that was meant."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest

import diffchain as dc

pytestmark = pytest.mark.unwrapped
AIR = dc.Host()
CHAIN = dc.Chain(AIR.sphere(200, 1550, 3.48, lmax=2), AIR.kd(450, 1550))
RADII, DRIVE = np.full(3, 200.0), np.ones((1, 4))
SPHERES, DIPOLES = AIR.sphere(RADII, 1550, 3.48, lmax=2), AIR.sphere(RADII, 1550, 3.48)
WITH_AN_END = [
    dc.reflection,
    dc.reflected_power,
    dc.end_directivity,
    dc.long_chain_reflection,
    partial(dc.long_chain_source, drive=DRIVE),
    partial(dc.returned_power, drive=DRIVE),
    partial(dc.semi_infinite_response, drive=DRIVE, sites=[0]),
    partial(dc.semi_infinite_power, drive=DRIVE),
    partial(dc.end_far_field, polar=1.0),
]


@pytest.fixture(autouse=True)
def stop_at_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.fixture(scope="module")
def half():
    return dc.half_chain(CHAIN)


@pytest.mark.slow
@pytest.mark.parametrize("call", WITH_AN_END)
def test_every_call_warns_of_lengths_and_of_missing_multipoles(call, half):
    for gap in (450, 450e-9):
        with pytest.raises(UserWarning, match="`gaps` are in periods"):
            call(half, end=SPHERES, gaps=np.full(3, gap))
    with pytest.raises(UserWarning, match=r"`end` has only dipoles.*lmax=2"):
        call(half, end=DIPOLES)


@pytest.mark.slow
def test_a_junction_warns_of_both(half):
    with pytest.raises(UserWarning, match="`gaps` are in periods"):
        dc.junction(CHAIN, half, SPHERES, gaps=np.full(4, 450))
    with pytest.raises(UserWarning, match="`middle` has only dipoles"):
        jax.eval_shape(lambda: dc.junction(CHAIN, half, DIPOLES))


@pytest.mark.slow
def test_what_is_plainly_meant_passes_in_silence(half):
    meant = dc.reflection(half, dc.TMatrix.from_dipoles(DIPOLES), gaps=[1, 30, 1])
    points = dc.Particle(*DIPOLES.inv_alpha.T)
    unsized = dc.reflection(half, points, gaps=[1, 30, 1])
    assert unsized.power[0, 0] == pytest.approx(float(meant.power[0, 0]), 1e-9)
    traced = jax.eval_shape(lambda gaps: dc.reflection(half, points, gaps=gaps), np.full(3, 450.0))
    assert traced.power.shape == meant.power.shape
