import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_for_cuda, central_difference, treams

import diffchain as dc

POINTS = np.random.default_rng(1).normal(size=(5, 3))


@pytest.mark.parametrize(
    ("name", "polarization", "weights"),
    [
        ("electric", "x", (1, 0)),
        ("magnetic", "y", (0, 1)),
        ("magnetic", "z", (0, 1)),
        ("huygens", "x", (1, 1)),
        ("huygens", "y", (1, -1)),
        ("huygens_backward", "x", (1, -1)),
        ([0.3, 2j], "x", (0.3, 2j)),
    ],
)
def test_a_point_source_drives_one_site(name, polarization, weights):
    expected = np.zeros((5, 2), complex)
    expected[3] = weights
    np.testing.assert_array_equal(dc.point_source(name, 3, 5, polarization=polarization), expected)


def test_a_traced_site_outside_the_chain_gives_nan():
    drives = jax.vmap(lambda site: dc.point_source("electric", site, 5))(np.array([4, 5, -1]))
    assert np.isnan(drives).all(axis=(1, 2)).tolist() == [False, True, True]


def test_an_oblique_plane_wave_matches_treams():
    kd, polar, azimuth = 1.3, 0.7, 2.1
    field = dc.plane_wave(kd, POINTS, polar, azimuth, amplitudes=(0.6, 0.8j))
    along = np.array(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    )
    phi = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    electric = 0.6 * np.cross(phi, along) + 0.8j * phi
    wave = treams.plane_wave(kd * along, list(electric), k0=kd, material=1, poltype="parity")
    np.testing.assert_allclose(field[:, :3], np.asarray(wave.efield(POINTS)), atol=1e-13)
    np.testing.assert_allclose(field[:, 3:], np.asarray(wave.hfield(POINTS)), atol=1e-13)


@pytest.mark.parametrize(("polarization", "amplitudes"), [("x", (1, 0)), ("y", (0, 1))])
def test_a_wave_along_the_axis_is_all_in_the_first_channel(polarization, amplitudes):
    drive = dc.plane_wave(0.4, range(5), 0, amplitudes=amplitudes, polarization=polarization)
    channels = dc.to_channels(drive, polarization=polarization)
    expected = np.sqrt(2) * np.exp(0.4j * np.arange(5))
    np.testing.assert_allclose(channels, np.stack([expected, 0 * expected], 1), atol=1e-15)
    np.testing.assert_allclose(dc.from_channels(channels, polarization=polarization), drive)


def test_a_dipole_off_the_axis_has_the_textbook_field():
    kd, location, p = 0.9, np.array([0.4, -1.1, 2.3]), np.array([1, 2j, -0.5])
    u = kd * (np.outer(np.arange(5), [0, 0, 1]) - location[None])
    r = np.linalg.norm(u, axis=1, keepdims=True)
    n, wave = u / r, np.exp(1j * r) / r
    near = (3 * n * (n @ p)[:, None] - p) * (1 / r**2 - 1j / r)
    electric = wave * (np.cross(np.cross(n, p), n) + near)
    magnetic = wave * np.cross(n, p) * (1 + 1j / r)
    field = dc.dipole_source(kd, range(5), location, [*p, 0, 0, 0])
    np.testing.assert_allclose(field, np.hstack([electric, magnetic]), atol=1e-14)
    pair = dc.dipole_source(kd, range(5), location, [*p, 0, 0, 0], polarization="z")
    np.testing.assert_array_equal(pair, np.asarray(field)[:, [2, 5]])


def test_gradients_and_lowering():
    def overlap(t):
        wave = dc.plane_wave(t, POINTS, 2 * t, t, amplitudes=(t, 1j))
        emitter = dc.dipole_source(t, POINTS, jnp.array([t, 3, 0]), t * np.arange(6))
        source = dc.to_channels(dc.point_source(jnp.array([t, 1j]), 2, 5))
        return jnp.vdot(wave, emitter).real + (source**2).real.sum()

    value_and_grad = jax.jit(jax.value_and_grad(overlap))
    expected = central_difference(lambda t: value_and_grad(t)[0], 0.7, 1e-4)
    np.testing.assert_allclose(value_and_grad(0.7)[1], expected, rtol=1e-9)
    assert_lowers_for_cuda(value_and_grad, 0.7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dc.point_source("hugens", 0, 3), "huygens"),
        (lambda: dc.point_source("huygens", 0, 3, polarization="z"), "longitudinal"),
        (lambda: dc.point_source("electric", 3, 3), "from 0 to 2"),
        (lambda: dc.point_source("electric", 1.5, 3), "integer"),
        (lambda: dc.point_source([1, 0, 0], 0, 3), r"\(3,\)"),
        (lambda: dc.plane_wave(0.2, 10, 0), r"range\(N\)"),
        (lambda: dc.plane_wave(0.2, range(5), 45), "radians"),
        (lambda: dc.plane_wave(-0.2, range(5), 0), "kd"),
        (lambda: dc.dipole_source(0.2, range(5), [0, 0, 2], np.ones(6)), "lies on a site"),
        (lambda: dc.to_channels(np.ones((4, 6))), r"\(4, 6\)"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
