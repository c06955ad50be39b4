"""Every model under jit, vmap and both modes of differentiation, in every parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_for_cuda, central_difference

import diffchain as dc


def turn(angle):
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


# Each model, and a point at which a negative first parameter is unphysical.
MODELS = {
    "imbalanced": (
        lambda p: dc.Particle.imbalanced(p[1], p[2], "6pi").with_loss(p[0], p[3]),
        [0.1, -2, 0, 0.3],
    ),
    "sphere": (
        lambda p: dc.Host(p[4]).sphere(p[0], p[1], p[2] + 1j * p[3]),
        [0.2, 1.5, 3.5, 0.1, 1.3],
    ),
    "magnetodielectric": (
        lambda p: dc.Particle.magnetodielectric_sphere(*p),
        [1.0, 2.0, 2.0],  # Balanced, and at the seam between the series and the closed form.
    ),
    "core_shell": (
        lambda p: dc.Particle.core_shell(p[1], p[0], p[2], p[3] + 1j * p[4]),
        [0.9, 0.7, 1.45, 0.2, 4.0],
    ),
    "lorentz": (
        lambda p: dc.Particle.lorentz(p[0], electric=dc.Resonance(*p[1:])),
        [1.0, 1.1, 0.2, 0.05],
    ),
    "drude": (lambda p: dc.Particle.drude(*p[:4], background=p[4]), [0.3, 1.0, 2.2, 0.1, 2.0]),
    "ellipsoid": (
        lambda p: dc.Host(p[6]).ellipsoid(p[:3], 9.0, p[3], p[4], rotation=turn(p[5])),
        [0.3, 0.3, 0.5, 6.0, 2.0, 0.4, 1.2],  # Two equal axes.
    ),
    "gyrotropic": (
        lambda p: dc.TensorParticle.from_inv_alpha(
            p[1] * jnp.eye(6) + 1j * p[2] * (jnp.eye(6, k=1) - jnp.eye(6, k=-1))
        ).rotated(turn(p[3]) * jnp.where(p[0] > 0, 1, 2)),
        [1.0, -2.0, 0.5, 0.4],
    ),
}


def scalar_of(name):
    def scalar(parameters):
        alpha = MODELS[name][0](parameters).polarizability.ravel()
        return (alpha @ np.exp(1j * np.arange(alpha.size))).real

    return scalar


@pytest.mark.parametrize("name", MODELS)
def test_gradient_in_every_parameter_beside_a_failed_member(name):
    scalar, point = scalar_of(name), np.array(MODELS[name][1], float)

    def batch(parameters):
        values = jax.vmap(lambda sign: scalar(parameters.at[0].multiply(sign)))(np.array([1, -1]))
        return values[0], values[1]

    both = jax.jit(jax.value_and_grad(batch, has_aux=True))
    (_, failed), gradient = both(point)
    expected = [
        central_difference(lambda t, axis=axis: both(point + t * axis)[0][0], 0.0, 1e-4)
        for axis in np.eye(len(point))
    ]
    assert np.isnan(failed)
    np.testing.assert_allclose(gradient, expected, rtol=1e-7, atol=1e-10)
    assert_lowers_for_cuda(both, point)


@pytest.mark.parametrize("name", ["magnetodielectric", "ellipsoid"])
def test_hessian(name):
    point = np.array(MODELS[name][1], float)

    def along(t):
        return scalar_of(name)(point + t * np.linspace(0.1, 0.3, len(point)))

    both = jax.jit(lambda t: jax.jvp(jax.grad(along), (t,), (1.0,)))
    expected = central_difference(lambda t: both(t)[0], 0.0, 1e-4)
    np.testing.assert_allclose(both(0.0)[1], expected, rtol=1e-7)


def test_a_bad_argument_is_named_under_grad_alone():
    with pytest.raises(ValueError, match="size_parameter"):
        jax.grad(lambda size: dc.Particle.sphere(size, 2.0).inv_alpha_e)(-1.0)
