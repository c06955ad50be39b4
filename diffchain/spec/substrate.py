"""The substrate of a spec: its index, how far it lies under the axis, and its rules."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from diffchain._base.checks import array_module
from diffchain.coupling.substrate.interface import Substrate
from diffchain.particles import Material
from diffchain.spec.keys import SUBSTRATE_GAP, SUBSTRATE_INDEX, SpecError, Values, need, one_of
from diffchain.spec.parameters import (
    POSITIONS,
    bare_shape,
    chain_site,
    own_parameters,
)
from diffchain.spec.shapes import Shape
from diffchain.spec.tables import Tables


class Support(eqx.Module):
    """A spec's substrate, without its numbers.

    Attributes:
        material: It gives the index wherever the values hold none.
        clear: Whether that material's absorption is so faint that it is left out.
        reading: The sentences on how the material was read, and on what was left out.
    """

    material: Material | None = None
    clear: bool = eqx.field(static=True, default=False)
    reading: str = eqx.field(static=True, default="")

    def under(self, shape: Shape, values: Values, period: Float[ArrayLike, ""]) -> Substrate:
        """The substrate under a chain of this period, from `followed` values."""
        index = values.get(SUBSTRATE_INDEX)
        if index is None:
            assert self.material is not None
            index = self.material.refractive_index(values["wavelength"])
            index = index.real if self.clear else index
        return Substrate(index / shape.host_index(values), axis_height(shape, values) / period)


def axis_height(shape: Shape, values: Values) -> Float[np.ndarray, ""]:
    """The height of the axis over the surface, above which the chain's lowest point has its gap."""
    site = chain_site(type(shape), values)
    return values[SUBSTRATE_GAP] + array_module(values).max(shape.reach_down(site) - level(site))


def level(site: Values, in_space: bool | None = None) -> Float[np.ndarray, "..."]:
    """The x of each particle of these sites. The chain's own show whether they are `in_space`."""
    in_space = np.ndim(site.get(POSITIONS, 0)) == 2 if in_space is None else in_space
    return site[POSITIONS][..., 0] if in_space else np.zeros(())


def check_substrate(tables: Tables) -> None:
    """Raise `SpecError` unless [substrate] makes sense with the other tables."""
    if (table := tables.substrate) is None:
        return
    given, shape = table.given(), bare_shape(tables)
    one_of("substrate", given, "refractive_index", "material")
    for key in sorted(given.keys() & {"columns", "wavelength_unit"}):
        need(table.material, f"`substrate.{key}` describes a `material`, which is not given.")
    need(
        not table.material or tables.chain.kd is None,
        "`substrate.material` needs a wavelength. With `chain.kd`, give "
        "`substrate.refractive_index`, relative to the host.",
    )
    need(
        shape.physical or table.gap,
        "an ideal particle is a point, so `substrate.gap` must give its height above the surface.",
    )
    need(
        tables.map is None, "[map] is a map of chains in a uniform host. Remove it or [substrate]."
    )
    need(
        tables.chain.m is None and tables.chain.polarization != "z",
        'a substrate mixes the orders m, so `chain.m` and polarization = "z" do not apply. Use '
        '"x", with p_x, m_y and p_z, or "y", with p_y, m_x and m_z.',
    )
    degrees = tables.source.plane_wave_degrees
    need(
        degrees is None or degrees % 180,
        "a plane wave cannot graze the substrate. `source.plane_wave_degrees` from 0 to 180 comes "
        "from the host, and from -180 to 0 from the substrate, without those ends.",
    )
    if not shape.solved_with_substrate:
        return
    changed = {*(tables.design.vary if tables.design else ())}
    changed |= {*(tables.errors.sigma if tables.errors else ())}
    for name in sorted(changed & {SUBSTRATE_GAP, SUBSTRATE_INDEX, "host_index"}):
        raise SpecError(
            f"`{name}` cannot vary or have an error: standing cylinders are tabulated for one "
            "substrate, one gap and one host."
        )
    for name in sorted(own_parameters(tables)):
        need(
            not name.endswith("_height"),
            f"`{name.replace('_', '.')}` does not apply: on a substrate all standing cylinders "
            "have the one `particle.height`, since their centres lie on the axis.",
        )
    if tables.cell is not None and np.ndim(tables.cell.positions) == 2:
        need(
            not np.ptp(np.array(tables.cell.positions, float)[:, 0]),
            "standing cylinders on a substrate need the same x in all `cell.positions`.",
        )
