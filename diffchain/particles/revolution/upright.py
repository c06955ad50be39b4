"""The T-matrix of a cylinder that stands on a substrate, with the substrate inside the elements.

The elements give T_d = i(G + fᵀA⁻¹f), which holds all that the surface reflects back to the body.
Of that reflection only the part H that radiates is taken out again:

    T̃⁻¹ = T_d⁻¹ + H,    T̃ = iK(1 − iK)⁻¹.

K is real for a lossless body, so T̃ can be cut to any degree as a free body's T can. All matrices
are the symmetric ones of `reactance`, for each order m about the surface's normal.

The grid's rows run upwards and its columns outwards. Outside the cylinder and its gap they turn
into the complex plane, where every outgoing wave decays.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.batching import in_turn
from diffchain._base.checks import array_module
from diffchain._base.jit import exact
from diffchain._base.linalg import solve
from diffchain.particles.revolution import elements, waves
from diffchain.particles.revolution.elements import Line
from diffchain.particles.revolution.elimination import (
    Problem,
    condense,
    edge_size,
    expand,
    schur,
    stationary_form,
)
from diffchain.particles.revolution.reactance import OVERBENT, Blocks, Number, balanced
from diffchain.particles.revolution.shapes import Mesh, graded, smooth_max

# The radius, the height and the gap, all times k, then ε, and the substrate's index.
Setting = Complex[Array, " 5"]
Both = Complex[Array, "2 orders waves waves"]

MESH = Mesh(6, inside=1, outside=2, along=1, layers=1, smallest=0.28, harmonics=0, bend=0.85)

# The gap's rows are thicker than the gap by this share of the height, so they never vanish.
_FILM = 1e-6
# In rows of this ε the field vanishes, so their top is a conducting wall.
_CONDUCTOR = -1e16
# The grid ends so far from the body, and a little sooner on the second mesh.
_FAR, _SOONER = 3.0 + 7.0j, 0.85
# The near elements outside a body of size 1 end here, and those of a smaller one sooner.
_NEAR, _SHRINKING = 1.3 + 0.65j, 0.4
# Waves up to this degree carry power away, so K needs them whatever is kept of it.
_RADIATING = 12
_NODES = 96

# The ranges that have been checked: of the substrate's index, of the height over the diameter,
# and of k times the circumscribing radius, with the k of the host and of the substrate.
INDICES, ASPECTS, SIZES = (0.7, 4.0), (0.1, 5.0), (3.0, 4.5)
# The most by which the reflection between the highest degrees may exceed what the body returns.
# From about five times this, the finite solver cannot reach its tolerance.
_MOST_CANCELLED = 1e6


class Ground(NamedTuple):
    """The substrate of a table of cylinders: its index, and whether they have a gap under them."""

    refractive_index: float
    raised: bool


def conditions(
    lmax: int,
    radius: Inexact[JaxOrNumPy, "..."],
    height: Inexact[JaxOrNumPy, "..."],
    depth: Inexact[JaxOrNumPy, "..."],
    eps: Inexact[JaxOrNumPy, "..."],
    index: Inexact[JaxOrNumPy, "..."],
) -> list[tuple[Bool[JaxOrNumPy, "..."], str]]:
    """What a cylinder whose centre is so high above a substrate must keep to, with the messages."""
    xp, slack = array_module((radius, height, depth, eps, index)), 1 + 1e-5
    size, aspect = xp.hypot(abs(radius), xp.abs(height) / 2), xp.abs(height / radius) / 2
    cylinder = "A cylinder that stands on a substrate, or so near it that the surface cuts the "
    cylinder += "sphere around it,"
    flattest = _MOST_CANCELLED ** (0.5 / lmax)
    return [
        (
            (index.imag == 0)
            & (xp.isinf(index) | ((index.real >= INDICES[0]) & (index.real <= INDICES[1]))),
            f"{cylinder} needs a real index of the substrate from {INDICES[0]:g} to "
            f"{INDICES[1]:g} times the host's, or a mirror (jnp.inf). Over an absorbing substrate "
            "or a metal it has not been validated.",
        ),
        (
            eps.real > 0,
            f"{cylinder} must be a dielectric: a metal's edge on the surface has not been "
            "validated.",
        ),
        (
            xp.abs((depth / height).imag) <= (slack - 1) * xp.abs(depth / height),
            f"{cylinder} must be made at the chain's own frequency. Its lengths and kd differ in "
            "their complex phase.",
        ),
        (
            (aspect * slack >= ASPECTS[0]) & (aspect <= ASPECTS[1] * slack),
            f"{cylinder} must have a height from {ASPECTS[0]:g} to {ASPECTS[1]:g} times its "
            "diameter: its mesh is not known to hold beyond that.",
        ),
        (
            (size <= SIZES[0] * slack)
            & (size * xp.where(xp.isinf(index), 1, index.real) <= SIZES[1] * slack),
            f"{cylinder} is too many wavelengths across: k times its circumscribing radius may be "
            f"{SIZES[0]:g} at most, and {SIZES[1]:g} with the substrate's k.",
        ),
        (
            size <= flattest * xp.abs(depth),
            f"{cylinder} is too flat for lmax = {lmax}: rounding would spoil its highest degrees. "
            f"Its circumscribing radius may be at most {flattest:.3g} times the height of its "
            "centre. Lower lmax.",
        ),
    ]


def check_ranges(lmax: int, lengths: Sequence[ArrayLike], eps: ArrayLike, ground: Ground) -> None:
    """Raise unless a table can hold the cylinders with these radii, heights and any gaps."""
    radius, height, *gaps = map(np.asarray, lengths)
    given = radius, height, sum(gaps, height / 2), eps, ground.refractive_index
    for holds, message in conditions(lmax, *np.broadcast_arrays(*given)):
        if not holds.all():
            raise ValueError(message)


def _outward(mesh: Mesh, size: Number, far: Number) -> Line:
    """Elements that lead away from a body's face, ever larger and ever more absorbing."""
    start = _NEAR * size**_SHRINKING
    near = graded(1, mesh, mesh.smallest * size ** (1 - _SHRINKING) / _NEAR.real)
    steps = np.arange(1, mesh.outside) / (mesh.outside - 1)
    breaks = jnp.concatenate([start * near.breaks, start * (far / start) ** steps])
    return Line(breaks, jnp.concatenate([near.bends, np.full(len(steps), 0.5 / len(steps))]))


def _joined(start: Number, *pieces: tuple[Line, int]) -> Line:
    """One line from pieces that each start at 0, and are laid forwards (1) or backwards (−1)."""
    widths = jnp.concatenate([jnp.diff(line.breaks)[::way] for line, way in pieces])
    bends = jnp.concatenate([way * line.bends[::way] for line, way in pieces])
    return Line(start + jnp.append(0, jnp.cumsum(widths)), bends)


def _equations(
    mesh: Mesh, lmax: int, setting: Setting, mirror: Array, second: Array
) -> tuple[Problem, Blocks]:
    """The elements' equations, and G."""
    radius, height, gap, eps, index = setting
    half, gap = height / 2, gap + _FILM * height
    mesh = mesh._replace(bend=jnp.where(second, OVERBENT, 1) * mesh.bend)
    least = 1 / smooth_max(1 / radius, 1 / half, power=2)
    smallest = mesh.smallest * least

    def across(large: int, length: Number, thinnest: Number) -> Line:
        line = graded(large, mesh, thinnest)
        return line._replace(breaks=length * line.breaks)

    far = jnp.where(second, _SOONER, 1) * _FAR
    above, below = _outward(mesh, least, far), _outward(mesh, least * index, far)
    below = below._replace(breaks=below.breaks / index)
    film, side = (
        across(1, gap, smallest / (gap + smallest)),
        across(mesh.along, half, smallest / half),
    )
    face = across(mesh.inside, radius, smallest / radius)
    bottom = -half - gap - below.breaks[-1]
    rows = _joined(bottom, (below, -1), (film, -1), (side, 1), (side, -1), (above, 1))
    columns = _joined(0 * radius, (face, -1), (above, 1))
    grid = elements.mapped_grid(
        lambda z, rho: jnp.stack(jnp.broadcast_arrays(rho, z)), rows, columns, mesh.degree
    )

    sunk, wide, tall = len(below.bends), len(face.bends), 2 * len(side.bends)
    first = sunk + len(film.bends)
    padding = (0, len(above.bends)), (first, len(above.bends))
    body = elements.Grid(*(part[:, :wide, first : first + tall] for part in grid))
    regular = waves.regular_waves(max(lmax, _RADIATING), body.points)[: lmax + 1]
    current = (eps - 1) * regular
    sources = jax.vmap(jax.vmap(functools.partial(elements.source_weights, body)))(current)
    sources = jnp.pad(sources, [(0, 0)] * 2 + [*padding] + [(0, 0)] * 3)
    volume = body.points[0] * body.jacobian * body.rule
    overlap = jnp.einsum("mackrst,mbckrst->mab", current * volume, regular)

    under = jnp.where(mirror, _CONDUCTOR, index**2)
    around = jnp.where(np.arange(len(rows.bends)) < sunk, under, 1)
    filling = jnp.where(np.pad(np.ones((wide, tall), bool), padding), eps, around)
    rim = jnp.zeros((lmax + 1, 0, len(columns.bends), 3, mesh.degree + 1), setting.dtype)
    return Problem(elements.form_weights(grid, filling), sources, rim), overlap


def _solve(
    mesh: Mesh, lmax: int, slopes: bool, setting: Setting, mirror: Array
) -> tuple[Both, Complex[Array, "5 orders waves waves"] | None]:
    """G + fᵀA⁻¹f on both meshes and, with `slopes`, the first's derivatives in the setting."""
    equations = functools.partial(_equations, mesh, lmax, mirror=mirror)

    def on_mesh(second: Array) -> tuple[Blocks, tuple]:
        problem, overlap = equations(setting, second=second)
        kept, eliminated = condense(problem, second)
        edge = edge_size(mesh.degree, problem.weights.shape[1])
        corner, solved = jax.vmap(schur)(
            kept[:, :edge, :edge], kept[:, edge:, :edge], kept[:, edge:, edge:]
        )
        value = overlap - corner
        return (value + value.mT) / 2, (eliminated, -solved) if slopes else ()

    values, solutions = jax.lax.map(on_mesh, jnp.array([False, True]))
    if not slopes:
        return values, None
    fields = expand(mesh.degree, *jax.tree.map(lambda both: both[0], solutions))

    def slope(step: Setting) -> Blocks:
        first = functools.partial(equations, second=jnp.array(False))
        problem, overlap = jax.jvp(first, (setting,), (step,))[1]
        return overlap - stationary_form(problem, fields)

    return values, jax.lax.map(slope, jnp.eye(len(setting), dtype=setting.dtype))


@functools.cache
def _solver(mesh: Mesh, lmax: int, slopes: bool) -> Callable:
    def one(arguments: tuple[Setting, Array]) -> tuple[Array, Array | None]:
        with jax.numpy_rank_promotion("allow"):
            return _solve(mesh, lmax, slopes, *arguments)

    return in_turn(one)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _dressed(mesh: Mesh, lmax: int, setting: Setting, mirror: Array) -> Both:
    """T_d over i, on the mesh and on a coarser one, which must not be differentiated."""
    return _solver(mesh, lmax, False)((setting, mirror))[0]


@_dressed.defjvp
@exact
def _dressed_jvp(
    mesh: Mesh, lmax: int, primals: tuple[Setting, Array], tangents: tuple[Setting, Array]
) -> tuple[Both, Both]:
    values, slopes = _solver(mesh, lmax, True)(primals)
    change = jnp.tensordot(tangents[0], slopes, 1)
    return values, jnp.stack([change, jnp.zeros_like(change)])


def radiating(
    orders: int, degrees: int, depth: Number, index: Float[Array, ""], mirror: Array
) -> Complex[Array, "orders waves waves"]:
    """H: the real part of what the surface reflects back to a centre so high above it.

    It is an integral over the cosine c of a plane wave's angle. Waves that decay on both sides of
    the surface add nothing to it, so the path runs straight from c = 1 to c = i·`index`.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    way = (1 - 1j * index) / 2
    c = 1 - way * (nodes + 1)
    eps, b = index**2, jnp.sqrt(index**2 - 1 + c**2)
    fresnel = jnp.stack([(eps * c - b) / (eps * c + b), (c - b) / (c + b)])
    fresnel = jnp.where(mirror, np.array([[1], [-1]]), fresnel) * (4 * np.pi * way * weights)
    _, tau, pi = waves.angular(orders, degrees, -1j * jnp.log(c + 1j * jnp.sqrt(1 - c**2)))
    pattern = jnp.stack([jnp.stack([tau, pi], axis=2), jnp.stack([pi, tau], axis=2)])
    pattern = pattern.reshape(2, orders, 2 * degrees, _NODES)
    phase = (1j ** np.arange(degrees)[:, None] * np.array([1, -1j])).ravel()
    # On its way down, a wave is the mirror image of one that goes up.
    signs = np.outer(phase, phase.conj()) * waves.parities(orders, degrees)[:, None]

    def reflected(depth: Number) -> Array:
        terms = fresnel * np.array([[-1], [1]]) * jnp.exp(2j * c * depth)
        return jnp.einsum("pmac,pc,pmbc->mab", pattern, terms, pattern) * signs

    return (reflected(depth) + reflected(depth.conj()).conj()) / 2


def upright_transition(
    mesh: Mesh, lmax: int, lengths: Inexact[Array, " 3"], eps: Number, index: Float[Array, ""]
) -> Both:
    """T̃ on both meshes, from k times the radius, the height and the gap. A mirror's index is ∞."""
    mirror = jnp.isinf(index)
    index = jnp.where(mirror, 1, index)
    setting = jnp.concatenate([lengths, eps[None], index[None]]) + 0j
    size = 2 * max(lmax, _RADIATING)

    def without_radiation(setting: Setting) -> Both:
        dressed = 1j * _dressed(mesh, lmax, setting, mirror)
        depth = setting[1] * (0.5 + _FILM) + setting[2]
        taken = dressed @ radiating(lmax + 1, size // 2, depth, index, mirror)
        return _solve_each(np.eye(size) + taken, dressed)

    with jax.numpy_rank_promotion("allow"):
        # The grid's ends absorb a little too much or too little, which would pass for the body's
        # own loss or gain. The body that runs backwards in time shows how much.
        if jnp.iscomplexobj(lengths) or jnp.iscomplexobj(eps):
            both, reverse = jax.lax.map(without_radiation, jnp.stack([setting, setting.conj()]))
        else:
            both = reverse = without_radiation(setting)
        both = both.at[0].set(balanced(both[0], reverse[0].conj()))
        if size == 2 * lmax:
            return both
        # As 1 + T is the inverse of 1 − iK, a cut of K is a Schur complement of 1 + T.
        low, high = slice(2 * lmax), slice(2 * lmax, None)
        above = np.eye(size - 2 * lmax) + both[..., high, high]
        return both[..., low, low] - both[..., low, high] @ _solve_each(above, both[..., high, low])


_solve_each = jnp.vectorize(solve, signature="(n,n),(n,k)->(n,k)")
