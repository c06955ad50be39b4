"""Refusing a run that cannot fit in memory, before anything is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from diffchain._base.memory import require_memory
from diffchain.batch.rows import count_bytes
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.medium import HostInSpace, HostOnAxis
from diffchain.coupling.planes import Planes
from diffchain.coupling.site import Site
from diffchain.design.gauss_newton import MOST_VARIABLES
from diffchain.fields.far import rounded_up
from diffchain.finite.choice import plan_solvers
from diffchain.modes.guided import mode_slots
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.spec.parameters import geometry_of, method_name
from diffchain.spec.spectral import as_written
from diffchain.spec.tables import DesignTable, Tables

_COMPLEX = 16
# The arrays of each size that are alive at once. The first two are as `half_chain` and
# `reflection` count them, and the third is measured.
_HALF_CHAIN_COPIES, _END_COPIES, _ECHO_COPIES = 12, 8, 8
# Of a site's multipoles, for each radian of a chain's length. The compiler counts 4.1 to 6.
_PATTERN_COPIES = 4


def design_passes(tables: Tables, table: DesignTable, start: Values) -> int:
    """How many copies of the objective's arrays its derivatives keep alive."""
    variables, name = sum(start[key].size for key in table.vary), method_name(tables, table)
    linearizes = name == "gauss_newton" or (name is None and variables <= MOST_VARIABLES)
    return 1 + variables if linearizes else 2  # The starts come in chunks that fit.


def check_design_memory(
    model: Model, sites: int, key: str, *, chains: int, layouts: int, ends: int, passes: int
) -> None:
    """Refuse a design whose half chains, sets of gaps and ends would not fit in memory."""
    needed = chains * _half_chain_bytes(model)
    needed += passes * _ends_bytes(model, sites, layouts, ends)
    _require(model, needed, "This design", f"fewer `band.points`, `errors.samples` or {key}")


def _ends_bytes(model: Model, sites: int, layouts: int, ends: int) -> int:
    """The bytes that these ends need. Ends with one layout share the half chain's echo."""
    planes = _planes(model)
    site, rows = planes.site, (sites + 1) * planes.site.size
    echo = _ECHO_COPIES * planes.node_count(np.dtype(float)) * site.size
    echo *= layouts * rows + ends * mode_slots(site)
    return _COMPLEX * (echo + ends * _END_COPIES * rows**2)


def check_dispersion_memory(model: Model, values: Values, points: int) -> None:
    """Refuse a map that would not fit in memory. Each of its rows keeps its particle."""
    size = count_bytes(model.chain(values))
    _require(model, 2 * size * points, "This map", "fewer `dispersion.points`")


def check_response_memory(
    model: Model, values: Values, tables: Tables, *, illuminated: bool
) -> None:
    """Refuse a response that no solver fits. An `illuminated` chain has all its waves."""
    sites, block = tables.response.sites, model.block
    if (geometry := geometry_of(tables)) != "finite":
        needed = _COMPLEX * sites * model.count * block.size
        needed += _half_chain_bytes(model) * (geometry == "semi_infinite")
    else:
        block, chain = Block(WHOLE, block.lmax) if illuminated else block, model.chain(values)
        positions = jax.device_put(model.positions(values, sites))
        needed = plan_solvers(chain, block, sites, positions).least_memory
        width = model.count * block.size
        size = float(chain.kd) * (sites - 1 - np.size(values.get("end_gap", [])))
        size += float(chain.kd) * model.end_length(values)
        if (pattern := _PATTERN_COPIES * _COMPLEX * width * rounded_up(size)) > needed:
            keys = "`chain.period` and `chain.wavelength`" if "period" in values else "`chain.kd`"
            require_memory(
                pattern,
                f"The far field of a chain that is {size / math.tau:,.0f} wavelengths long",
                as_written(tables, f"Check {keys}, or use fewer `response.sites`."),
            )
    _require(model, needed, "This response", "fewer `response.sites`")


def _planes(model: Model) -> Planes:
    site = Site(model.block, jnp.zeros(model.cell) if model.cell else None)
    return (HostInSpace() if model.in_space else HostOnAxis()).planes(site)


def _half_chain_bytes(model: Model) -> int:
    return _HALF_CHAIN_COPIES * _COMPLEX * _planes(model).unknowns(np.dtype(float)) ** 2


def _require(model: Model, needed: float, what: str, fewer: str) -> None:
    if model.block.lmax > 1:
        what, fewer = f"{what} at lmax = {model.lmax}", f"a lower `particle.lmax` or {fewer}"
        if model.shape.mixes:
            what += ", with a T-matrix that couples the polarizations,"
    require_memory(needed, what, f"Use {fewer}.")
