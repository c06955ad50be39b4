"""The arguments of each kind of sphere, checked and in the form that Mie theory takes."""

from typing import NamedTuple

from jaxtyping import Array, Inexact

from diffchain._base.types import NumberArray
from diffchain.particles.arguments import (
    as_finite,
    as_index,
    as_spectral,
    common_shape,
    within_sphere,
)
from diffchain.particles.mie import Layer


class MieLayers(NamedTuple):
    """A sphere for Mie theory: k times its radius, its outer (ε, μ), a core's (size, ε, μ)."""

    size: Inexact[Array, "..."]
    material: Layer
    core: Layer | None = None


def plain(size_parameter: NumberArray, refractive_index: NumberArray) -> MieLayers:
    """A non-magnetic sphere."""
    size = as_spectral("size_parameter", size_parameter, zero=True)
    index = as_index("refractive_index", refractive_index, size)
    common_shape(size_parameter=size, refractive_index=index)
    return MieLayers(size, (index**2, 1.0))


def magnetodielectric(
    size_parameter: NumberArray, permittivity: NumberArray, permeability: NumberArray
) -> MieLayers:
    """A sphere with any ε and μ."""
    size = as_spectral("size_parameter", size_parameter, zero=True)
    eps, mu = as_finite("permittivity", permittivity), as_finite("permeability", permeability)
    common_shape(size_parameter=size, permittivity=eps, permeability=mu)
    return MieLayers(size, (eps, mu))


def coated(
    core_size: NumberArray,
    size_parameter: NumberArray,
    core_index: NumberArray,
    shell_index: NumberArray,
) -> MieLayers:
    """A non-magnetic sphere with one concentric shell."""
    inner = as_spectral("core_size", core_size, zero=True)
    size = as_spectral("size_parameter", size_parameter, zero=True)
    core = as_index("core_index", core_index, size)
    shell = as_index("shell_index", shell_index, size)
    common_shape(core_size=inner, size_parameter=size, core_index=core, shell_index=shell)
    return MieLayers(size, (shell**2, 1.0), (within_sphere(inner, size), core**2, 1.0))
