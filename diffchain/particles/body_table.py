"""A cylinder, cone or spheroid over ranges of its lengths and the wavelength, by interpolation."""

from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from diffchain._base.checks import as_inexact, as_real, known
from diffchain._base.pytree import Pytree
from diffchain._base.types import NumberArray
from diffchain.particles.host import Host
from diffchain.particles.material import Material
from diffchain.particles.multipoles import as_lmax
from diffchain.particles.revolution import bodies, upright
from diffchain.particles.revolution.table import MOST_SOLVES, SAMPLES, Box, Table, tabulate
from diffchain.particles.tmatrix import TMatrix

Quantity: TypeAlias = NumberArray  # One number, or the two ends of a range.

# A permittivity does not change in a straight line along these, so their ends are not enough.
_CURVED = "wavelength", "refractive_index"


class BodyTable(Pytree):
    """A cylinder, cone or spheroid that is solved on a grid once, and then interpolated.

    Give each quantity one number, or a range (low, high). The table is then a function of those
    with a range, which gives what `Host.cylinder` would, in microseconds, under any transform. The
    grid is refined until the table is good to about 1e-6, which takes some 20 solves for one range
    and 100 for two. Make it outside `jit`, `vmap` and `grad`.

    Args:
        shape: "cylinder", "cone" or "spheroid".
        wavelength: The wavelength in vacuum. For `resonances`, give the ends of its range the
            largest imaginary part that is needed.
        refractive_index: The body's own n + iκ, or a `Material`.
        lmax: The highest degree.
        axis: "z" lays the body along the chain, and "x" stands it across.
        host: The `Host`; by default vacuum.
        refinement: 1 or 2 for a finer mesh.
        substrate_index: For cylinders with axis="x" that stand on a substrate: its own real
            index, or `jnp.inf` for a mirror. A `Chain` then places them without any solve, and
            only over that substrate. They have no derivative in its index or in the gap.
        gap: The distance between such a cylinder and the substrate.
        **lengths: The lengths, by their names in `Host`, in the unit of the wavelength.

    Raises:
        ValueError: If a corner of the ranges is no such body, or if they need over 1,500 solves.

    Example:
        >>> disks = dc.BodyTable(
        ...     "cylinder", radius=(180, 190), height=330, wavelength=1550, refractive_index=3.48
        ... )
        >>> print(disks(radius=[182.0, 187.0]).shape, disks.error < 1e-6)
        (2,) True
    """

    _host: Host
    _fixed: dict[str, Inexact[Array, ""] | Material]
    _gap: Float[Array, ""] | None
    _table: Table = eqx.field(repr=False)
    _ranges: tuple[str, ...] = eqx.field(static=True)
    _form: tuple[str, int, str, int] = eqx.field(static=True)

    def __init__(
        self,
        shape: Literal["cylinder", "cone", "spheroid"] | str,
        *,
        wavelength: Quantity,
        refractive_index: Quantity | Material,
        lmax: int = 4,
        axis: Literal["x", "z"] | str = "z",
        host: Host | None = None,
        refinement: int = 0,
        substrate_index: float | None = None,
        gap: float = 0,
        **lengths: Quantity,
    ) -> None:
        if not isinstance(shape, str) or shape not in bodies.FAMILIES:
            raise ValueError(f'`shape` must be "cylinder", "cone" or "spheroid", not {shape!r}.')
        family, self._host = bodies.FAMILIES[shape], Host() if host is None else host
        if set(lengths) != set(family.lengths):
            raise TypeError(
                f"A {shape} has the lengths {', '.join(family.lengths)}, not {list(lengths)}."
            )
        if not isinstance(self._host, Host) or self._host.refractive_index.shape:
            raise TypeError(f"`host` must be one Host, such as dc.Host(1.33), not {host!r}.")
        bodies.check_axis(axis)
        given = {name: lengths[name] for name in family.lengths} | {"wavelength": wavelength}
        self._fixed = {}
        if isinstance(refractive_index, Material):
            self._fixed["refractive_index"] = refractive_index
        else:
            given["refractive_index"] = refractive_index
        ends = {name: _as_ends(name, value) for name, value in given.items()}
        self._ranges = tuple(name for name, value in ends.items() if value.ndim)
        self._fixed |= {name: jnp.asarray(value) for name, value in ends.items() if not value.ndim}
        self._form = shape, as_lmax(lmax), axis, refinement

        counts = {name: SAMPLES if name in _CURVED else 2 for name in self._ranges}
        spans = [np.linspace(ends[name][0], ends[name][1], count) for name, count in counts.items()]
        corners = dict(zip(self._ranges, map(np.ravel, np.meshgrid(*spans)), strict=True))
        sizes, index = self._host._in_units_of_k(family, *self._arguments(corners))
        bodies.check_lengths(family, sizes)
        ground = _ground(shape, axis, self._host, substrate_index, gap)
        self._gap = as_real("gap", gap) if ground and ground.raised else None
        if self._gap is not None:
            sizes += (self._host._size("gap", self._gap, self._arguments(corners)[1]),)
        if ground:
            upright.check_ranges(int(lmax), sizes, index**2, ground)
        mesh = bodies.refined(upright.MESH if ground else family.mesh, refinement)
        box = Box.around(sizes, index**2)
        if (table := tabulate(ground or family.shape, mesh, int(lmax), box)) is None:
            raise ValueError(
                f"These ranges cannot be interpolated from {MOST_SOLVES:,} solves. Narrow them or "
                f"give fewer. `Host.{shape}` solves each body, and says if it does not converge."
            )
        self._table = jax.device_put(table)

    def __call__(self, **values: NumberArray) -> TMatrix:
        """The bodies with these values of the quantities that have a range.

        Args:
            **values: An array for each of them, by its name. They broadcast.

        Returns:
            A `TMatrix`, whose `error` holds that of the mesh and that of the table. Outside the
            ranges it raises a `ValueError` or, under `jit` or `vmap`, is NaN.
        """
        if set(values) != set(self._ranges):
            raise TypeError(f"This table takes {list(self._ranges)}, not {list(values)}.")
        shape, lmax, axis, refinement = self._form
        arguments = *self._arguments(values), lmax, axis, refinement, self._table, self._gap
        return self._host._revolved(bodies.FAMILIES[shape], *arguments)

    @property
    def error(self) -> Float[Array, ""]:
        """The largest difference from the elements off the grid, over the largest entry."""
        return jnp.asarray(self._table.error)

    @property
    def solves(self) -> Float[Array, ""]:
        """How many bodies were solved to make and to check the table."""
        return jnp.asarray(self._table.solves)

    def _arguments(self, values: dict) -> tuple[tuple, NumberArray, NumberArray | Material]:
        """The lengths, the wavelength and the index."""
        every: dict = self._fixed | values
        lengths = tuple(every[name] for name in bodies.FAMILIES[self._form[0]].lengths)
        return lengths, every["wavelength"], every["refractive_index"]


def _ground(
    shape: str, axis: str, host: Host, index: float | None, gap: float
) -> upright.Ground | None:
    """The substrate that a table's bodies stand on, if any."""
    under = _as_one("gap", gap)
    if index is None:
        if under != 0:
            raise ValueError("`gap` is the distance from a substrate: give `substrate_index` too.")
        return None
    if (shape, axis) != ("cylinder", "x"):
        raise ValueError(
            'Only a "cylinder" with axis="x" can stand on a substrate. Any other body must lie '
            "with the sphere around it clear of the surface, and needs no `substrate_index`."
        )
    if under.imag or not 0 <= under.real < np.inf:
        raise ValueError(f"`gap` must be a length of 0 or more, not {gap!r}.")
    if (own := _as_one("substrate_index", index)).imag:
        raise ValueError(
            "`substrate_index` must be real: over an absorbing substrate or a metal, a standing "
            "cylinder has not been validated."
        )
    return upright.Ground(own.real / float(host.refractive_index), under.real > 0)


def _as_one(name: str, value: float) -> complex:
    if (number := _as_ends(name, value)).ndim:
        raise ValueError(f"`{name}` must be one number, and cannot have a range.")
    return complex(number)


def _as_ends(name: str, value: Quantity) -> Inexact[np.ndarray, "..."]:
    ends = known(array := as_inexact(name, value))
    if ends is None or isinstance(array, jax.core.Tracer):
        raise TypeError(
            f"`{name}` must be a plain number or a range: make a table outside `jit`, `vmap` and "
            "`grad`. It has derivatives only in the quantities that have a range."
        )
    if ends.shape not in ((), (2,)) or (ends.ndim and ends[0] == ends[1]):
        raise ValueError(f"`{name}` must be one number or a range (low, high), not {value!r}.")
    return ends
