"""A script with its own `jit(grad)`: the slope of a reflection in the spheres' radius."""

import jax

import diffchain as dc

dc.setup()
air = dc.Host()


def reflected(radius):
    chain = dc.Chain(air.sphere(radius, 1550, 3.48, lmax=4), air.kd(450, 1550))
    return dc.reflection(chain).power[0, 0]


print(jax.jit(jax.grad(reflected))(207.0))
