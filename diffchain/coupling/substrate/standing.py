"""Particles on a substrate: whether they clear its surface."""

import jax.numpy as jnp

from diffchain._base.checks import require


def placed_on(site, surface, kd):  # type: ignore[no-untyped-def]
    """The particles or cells as they respond over this surface, with their sites on the axis."""
    return site


def check_clear(particles, surface, level=0.0):  # type: ignore[no-untyped-def]
    """Whether particles whose centres are at k·x = `level` stay out of the substrate."""
    if surface is None or particles.size_parameter is None:
        return jnp.array(True)
    clear = particles.size_parameter.real <= (surface.depth + level).real * (1 + 1e-14)
    return require(clear, "A particle cuts the substrate's surface.")
