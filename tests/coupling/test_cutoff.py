"""The truncated coupling between bodies whose spheres overlap, and its limits."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

import diffchain as dc
from diffchain.coupling.block import Block
from diffchain.coupling.cutoff import Hull, excess
from diffchain.particles.outline import Outline
from diffchain.particles.storage import Body


def test_what_is_left_is_the_integral_up_to_the_cutoff():
    axial, kd, size = Block(1, 4).axial, 1.5, 1.1
    hull = Hull.of_spheres(jnp.asarray(size))._replace(degree=jnp.asarray(4.0))
    arguments = jnp.asarray(kd), jnp.ones(())
    found = axial.coupling(*arguments) - excess(axial, *arguments, hull, hull)
    # The plane waves have cos θ = 1 + it, from 1 down to i·(0.45·L + 1.8)/kR.
    x, weights = np.polynomial.legendre.leggauss(40)
    last = 3.6 / size + 1j
    t = last * (x + 1) / 2
    ports = np.einsum("irq,rjq->ijq", polyval(t, axial.receive), polyval(t, axial.emit))
    expected = ports @ (last / 2 * weights * np.exp((1j - t) * kd))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("rounded", [False, True])
def test_no_point_of_an_outline_lies_beyond_its_farthest(rounded):
    random = np.random.default_rng(1)
    top, bottom, half = (0.7, 0.7, 0.4) if rounded else (0.3, 0.9, 0.5)
    outline = Outline.of(*map(np.float64, (top, bottom, half)), axis="x", rounded=rounded)
    along, around = np.meshgrid(np.linspace(0, np.pi, 301), np.linspace(0, 2 * np.pi, 601))
    radius = top * np.sin(along) if rounded else top + (bottom - top) * (1 - np.cos(along)) / 2
    points = np.stack([half * np.cos(along), radius * np.cos(around), radius * np.sin(around)], -1)
    for direction in *np.eye(3), *random.normal(size=(8, 3)):
        direction = direction / np.linalg.norm(direction)
        reach = outline.farthest(direction) @ direction
        assert reach == pytest.approx((points @ direction).max(), abs=1e-4)


def disk(height, axis="z", degree=4.0):
    """A particle of size 1 with the outline of a cylinder. Its entries do not matter here."""
    radius = np.float64(1 - height**2 / 4) ** 0.5
    outline = Outline.of(radius, radius, np.float64(height / 2), axis=axis, rounded=False)
    body = Body(np.zeros(()), outline, np.float64(degree))
    return dc.TMatrix(-0.1 * np.eye(48), size_parameter=1.0, symmetry="axial", error=body)


@pytest.mark.parametrize(
    ("particle", "kd", "message"),
    [
        ((1.6,), 1.5, "Two bodies overlap: their outlines"),
        ((1.0, "x"), 1.7, "Two bodies overlap: their outlines"),
        ((1.4,), 1.6, "gap between the bodies must be at least 0.25"),
        ((0.5,), 1.28, "at most 1.55 times"),
        ((1.0, "z", 0.0), 1.9, "lmax of 4 or more"),
    ],
)
def test_beyond_its_limits_a_chain_is_refused_with_the_cause(particle, kd, message):
    with pytest.raises(ValueError, match=message):
        dc.Chain(disk(*particle), kd)


def test_within_them_it_is_not():
    for particle, kd in (disk(1.4), 1.66), (disk(0.5), 1.3), (disk(1.0, degree=0.0), 2.0):
        assert dc.Chain(particle, kd).kd == kd
