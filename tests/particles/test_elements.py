"""The finite elements on grids that no public shape has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import treams

from diffchain.particles.multipoles import unpack
from diffchain.particles.revolution import elements
from diffchain.particles.revolution.elimination import Problem, condense, schur
from diffchain.particles.revolution.reactance import axial_entries, reactance, transition
from diffchain.particles.revolution.shapes import Half, Mesh, Shape

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]


def even(breaks):
    return elements.Line(jnp.asarray(breaks), jnp.zeros(len(breaks) - 1))


def shifted_sphere(lengths, mesh):
    (radius, shift), outer = lengths, 1.6 * lengths[0] + 0.5

    def place(s, t):
        surface = shift * jnp.cos(t) + jnp.sqrt(radius**2 - (shift * jnp.sin(t)) ** 2)
        r = jnp.where(s < 1, s * surface, surface + (s - 1) * (outer - surface))
        return jnp.stack([r * jnp.sin(t), r * jnp.cos(t)])

    return Half(place, even([0, 0.6, 1, 1.35, 2]), even(np.linspace(0, np.pi / 2, 3)), 2, outer)


def test_a_sphere_off_the_centre_is_mie_s_translated():
    shape = Shape(shifted_sphere, lambda lengths: lengths * np.array([1, -1]))
    mesh = Mesh(8, inside=1, outside=1, along=2, layers=1, smallest=1.0, harmonics=16, bend=0.0)
    both = reactance(shape, mesh, 7, jnp.array([0.8, 0.3]), jnp.array(12.0))
    found = unpack(np.asarray(axial_entries(transition(both[0]))), 7, "axial")
    sphere = treams.TMatrix.sphere(7, 1.0, 0.8, [12.0, 1.0], poltype="parity")
    moved = treams.TMatrix.cluster([sphere], [[0, 0, 0.3]])
    expected = np.asarray(moved.expand(treams.SphericalWaveBasis.default(7)))
    assert abs(expected[4, 5]) > 1e-3
    np.testing.assert_allclose(found[:48, :48], expected[:48, :48], 0, 1e-9)


def test_a_rectangular_grid_with_absorbing_layers_holds_a_cylinder_on_glass():
    # Silicon of radius 187 nm and height 330 nm at 1,550 nm, under a plane wave from above. The
    # known extinction is that of separate elements in NumPy, to 2e-5.
    radius, height, glass, degree = *(2 * np.pi / 1550 * np.array([187, 330])), 1.45, 7
    away = np.r_[0.01, 0.08, 0.5, 1.6, 1.6 + (2 + 4j) * np.array([0.25, 0.75, 1.75, 3.5])]
    near = np.array([0.01, 0.08, 0.4])
    z = np.r_[-away[::-1], 0, near, height - near[::-1], height, height + away]
    rho = np.r_[0, radius - near[::-1], radius, radius + away]
    middle = (z[1:] + z[:-1]).real / 2
    filled = np.outer(rho[:-1].real < radius, (middle > 0) & (middle < height))
    background = np.where(middle < 0, glass**2, 1)[None]

    @jax.jit
    def extinction(eps):
        def place(s, t):
            return jnp.stack(jnp.broadcast_arrays(t, s))

        grid = elements.mapped_grid(place, even(z), even(rho), degree)
        above = grid.points[1].real
        incident = jnp.exp(-1j * above) + (1 - glass) / (1 + glass) * jnp.exp(1j * above)
        contrast = (eps - 1) * filled[:, :, None, None]
        currents = [contrast * jnp.stack([e, 0 * e, e]) for e in (incident.conj(), incident)]
        sources = jnp.stack([elements.source_weights(grid, current) for current in currents])
        weights = elements.form_weights(grid, jnp.where(filled, eps, background))
        no_closure = jnp.zeros((2, 0, len(rho) - 1, 3, degree + 1))
        problem = Problem(weights, jnp.stack([sources] * 2), no_closure)
        kept = condense(problem, jnp.array(False))[0][1]
        corner, _ = schur(kept[:-2, :-2], kept[-2:, :-2], kept[-2:, -2:])
        return -corner[0, 1].imag / 2  # The orders ±1 each hold half of the amplitude.

    with jax.numpy_rank_promotion("allow"):
        assert extinction(3.48**2) == pytest.approx(10.38305, 1e-4)
