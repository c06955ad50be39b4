"""Where the particles are."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from diffchain._base.checks import known, require
from diffchain._base.jit import jit_static
from diffchain.coupling.cutoff import LEAST_GAP, MOST_OVERLAP, Hull, least_distance
from diffchain.particles.storage import LEAST_CUT_ORDER

Positions = Float[Array, " sites"] | Float[Array, "sites 3"]
Places = Float[Array, " _"] | Float[Array, "_ 3"]  # Positions of any number of particles.

_CLOSE = "The spheres around two bodies overlap, and the truncated coupling does not hold there: "
# What can be wrong between two bodies whose spheres overlap, the worst last.
_CROWDING = (
    f"{_CLOSE}the gap between the bodies must be at least {LEAST_GAP:g} of the larger radius.",
    f"{_CLOSE}the larger diameter may be at most {MOST_OVERLAP:g} times the distance between them.",
    f"{_CLOSE}it needs an lmax of {LEAST_CUT_ORDER} or more, and two cylinders, cones or spheroids "
    "on the axis, which both lie along it or both stand across it.",
    "Two bodies overlap: their outlines need more room along the chain than the distance between "
    "their centres.",
)


def heights(positions: Positions) -> Float[Array, " sites"]:
    """The places along z."""
    return positions if positions.ndim == 1 else positions[:, 2]


def in_space(positions: Float[Array, "..."] | None, count: int = 0) -> Float[Array, "... 3"]:
    """Make points (x, y, z) from positions along z, or from None for `count` sites in a row."""
    if positions is None:
        positions = jnp.arange(count, dtype=float)
    return jnp.pad(positions[:, None], ((0, 0), (2, 0))) if positions.ndim == 1 else positions


def shifted(
    offsets: Float[Array, "sites count ..."], origins: Positions
) -> Float[Array, "sites*count ..."]:
    """The positions of each site's particles in turn. They are in space if either argument is."""
    if offsets.ndim == 2 and origins.ndim == 1:
        return (origins[:, None] + offsets).ravel()
    offsets = jax.vmap(in_space)(offsets)
    return (in_space(origins)[:, None] + offsets).reshape(-1, 3)


def separations(rows: Places, columns: Places) -> Float[Array, "rows columns ..."]:
    """The vectors r − r′ between two groups, which are in space if either group is."""
    if rows.ndim != columns.ndim:
        rows, columns = in_space(rows), in_space(columns)
    return rows[:, None] - columns[None]


def check_geometry(
    kd: Inexact[Array, ""],
    size_parameter: Inexact[Array | np.ndarray, "..."] | None,
    positions: Positions | None,
    sites: int,
    hull: Hull | None = None,
) -> Bool[Array, ""]:
    """Whether the particles are apart, with each row of sizes; raises where values are known."""
    if positions is None and size_parameter is None:
        return jnp.array(True)
    kd, size = jax.tree.map(jnp.real, (kd, size_parameter))
    kd, size, positions, hull = jax.lax.stop_gradient((kd, size, positions, hull))
    check = clearances if jnp.ndim(0 if size is None else size) < 2 else _EACH_ROW
    finite, distinct, apart, crowding = check(kd, size, positions, sites, hull)
    return (
        require(finite, "`positions` must be finite.")
        & require(distinct, "Two particles coincide: `positions` holds the same point twice.")
        & require_room(
            apart,
            crowding,
            "Two particles overlap: the distance between their centres is less than the sum of "
            "their radii (size_parameter / kd, in periods). On a substrate, that holds for the "
            "spheres around any bodies.",
        )
    )


def require_room(
    apart: Bool[Array, "..."], crowding: Int[Array, "..."] | None, message: str
) -> Bool[Array, ""]:
    """Raise unless the particles are `apart`: for bodies with the cause, else with the message."""
    if (codes := None if crowding is None else known(crowding)) is not None and codes.any():
        raise ValueError(_CROWDING[codes.max() - 1])
    return require(apart, message)


def crowding_of(
    kd: Float[Array, "..."], distance: Float[Array, "..."] | float, first: Hull, second: Hull
) -> Int[Array, "..."]:
    """0 if the second body may lie so far beyond the first, or else the place of the cause."""
    radii = first.size.real / kd, second.size.real / kd
    contact = radii[0] * first.ahead + radii[1] * second.behind
    tilts = jnp.stack(jnp.broadcast_arrays(first.along, second.along))
    parallel = (tilts < 1e-5).all(axis=0) | (tilts > 1 - 1e-10 - 4 * jnp.finfo(kd.dtype).eps).all(0)
    faults = [
        distance < contact,
        ~parallel | (jnp.minimum(first.degree, second.degree) == 0),
        distance * MOST_OVERLAP < 2 * jnp.maximum(*radii),
        distance < least_distance(radii, contact),
    ]
    cause = jnp.select(jnp.broadcast_arrays(*faults), list(range(len(_CROWDING), 0, -1)), 0)
    return cause * (distance < radii[0] + radii[1])


def equal_spacing(positions: Positions) -> float | None:
    """The gap, if the positions are constants that rise along z in equal steps, to rounding."""
    if isinstance(positions, jax.core.Tracer) or positions.ndim != 1 or len(positions) < 2:
        return None
    z = np.asarray(positions)
    if not np.isfinite(z).all():
        return None
    even, gap = np.linspace(z[0], z[-1], len(z), retstep=True, dtype=float)
    rounding = 2 * np.finfo(z.dtype).eps * np.abs(z).max()
    return float(gap) if np.abs(z - even).max() <= rounding < 1e-9 * gap else None


@jit_static("sites")
def clearances(
    kd: Float[Array, ""],
    size_parameter: Float[Array, "..."] | None,
    positions: Positions | None,
    sites: int,
    hull: Hull | None = None,
) -> tuple[Bool[Array, ""], Bool[Array, ""], Bool[Array, ""], Int[Array, ""] | None]:
    """Whether the positions are finite, whether they differ, and whether the particles fit.

    The last is the worst `crowding_of` any two bodies, if they have a `hull`.
    """
    given = kd, size_parameter, positions, hull
    kd, size_parameter, positions, hull = jax.lax.stop_gradient(given)
    radii = jnp.broadcast_to(0 if size_parameter is None else size_parameter / kd, (sites,))
    order: Array | slice = slice(None)
    if positions is None:
        positions = jnp.ones(1, kd.dtype)  # Each gap, which is exact wherever it lies.
        distance, reach, extent = positions, radii[1:] + radii[:-1], positions
    elif positions.ndim == 1:
        # On a line, any overlap implies one between neighbours.
        order = jnp.argsort(positions)
        distance, reach = jnp.diff(positions[order]), radii[order][1:] + radii[order][:-1]
        extent = jnp.abs(positions[order][1:])
    else:
        distance = jnp.linalg.norm(positions[:, None] - positions[None, :], axis=-1)
        distance = jnp.where(jnp.eye(sites, dtype=bool), jnp.inf, distance)
        reach, extent = radii[:, None] + radii[None, :], jnp.abs(positions).max(-1, keepdims=True)
    # Equal positions that are computed under jit may differ by a rounding.
    distinct = distance > jnp.finfo(positions.dtype).eps / 2 * extent
    # Spheres may touch, to within the rounding of their positions.
    slack = 4 * jnp.finfo(positions.dtype).eps * (jnp.max(jnp.abs(positions)) + reach)
    checks, apart = (jnp.isfinite(positions).all(), distinct.all()), distance + slack >= reach
    if hull is None:
        return *checks, apart.all(), None
    if positions.ndim == 2:
        crowding = jnp.where(apart, 0, len(_CROWDING) - 1)
    else:
        hull = Hull(*(jnp.broadcast_to(field, (sites,))[order] for field in hull))
        crowding = crowding_of(kd, distance + slack, hull.at(np.s_[:-1]), hull.at(np.s_[1:]))
    return *checks, (~jnp.isnan(reach)).all() & ~crowding.any(), crowding.max(initial=0)


_EACH_ROW = jax.vmap(clearances, (None, 0, None, None, 0))
