"""The reactance matrix K′ of a body in a uniform host, and the T-matrix that it gives.

The scattered field of each regular wave Ψ continues beyond the grid's sphere in standing waves, so
a lossless body has real equations. With f = ∫ (ε − 1) Ψ · E dV and G = ∫ (ε − 1) Ψ · Ψ dV,

    K′ = G + fᵀA⁻¹f,    K = Φ*K′Φ,    T = iK(1 − iK)⁻¹,

where Φ is i for an electric wave and 1 for a magnetic one. K′ is symmetric, and meromorphic in the
lengths and in ε. Its entries do not depend on lmax, and any cut of a real K′ gives a lossless T.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from diffchain._base.batching import in_turn
from diffchain._base.jit import exact
from diffchain._base.linalg import solve
from diffchain.particles.multipoles import multipoles, slots
from diffchain.particles.revolution import elements, waves
from diffchain.particles.revolution.elimination import (
    Problem,
    condense,
    edge_size,
    expand,
    schur,
    stationary_form,
)
from diffchain.particles.revolution.shapes import Half, Lengths, Mesh, Shape

Blocks = Inexact[Array, "orders waves waves"]
Number = Inexact[Array, ""]


# The second mesh is a degree lower, has so many harmonics fewer, and at an edge has this times
# the bend, which is too much. Each source of error is then larger on it. Wider elements at an edge
# would not do: they leave the others smaller, and the two errors can cancel.
_FEWER, OVERBENT = 2, 1.17
# Each step squares the defect of unitarity.
_BALANCING_STEPS = 3


class _Equations(NamedTuple):
    """The equations of half a body: those of its elements, G, and the closure's own diagonal."""

    problem: Problem
    overlap: Inexact[Array, "*each orders waves waves"]
    closure: Inexact[Array, "*each h"]


def _half_equations(
    shape: Shape, mesh: Mesh, lmax: int, lengths: Lengths, permittivity: Number, second: Array
) -> _Equations:
    half = shape.half(lengths, mesh._replace(bend=jnp.where(second, OVERBENT, 1) * mesh.bend))
    grid = elements.mapped_grid(half.place, half.rows, half.columns, mesh.degree)
    rows, filled = grid.points.shape[2], half.filled
    body = elements.Grid(*(part[:, :, :filled] for part in grid))
    regular = waves.regular_waves(lmax, body.points)
    current = (permittivity - 1) * regular
    sources = jax.vmap(jax.vmap(functools.partial(elements.source_weights, body)))(current)
    volume = body.points[0] * body.jacobian * body.rule
    overlap = jnp.einsum("mackrst,mbckrst->mab", current * volume, regular)
    weights = elements.form_weights(
        grid, jnp.where(np.arange(rows) < filled, permittivity, 1)[None]
    )
    sources = jnp.pad(sources, [(0, (rows - filled) * (axis == 3)) for axis in range(7)])
    rim, closure = _standing_waves(half, mesh, lmax + 1)
    left_out = second & (np.arange(len(closure)) >= len(closure) - 2 * _FEWER)
    rim = jnp.where(left_out[:, None, None, None], 0, rim)
    return _Equations(Problem(weights, sources, rim), overlap, closure)


def _standing_waves(half: Half, mesh: Mesh, orders: int) -> tuple[Array, Array]:
    """The closure on the sphere: the coupling of each standing wave to the rim, and to itself.

    Eliminating a wave adds b²/g·B to the form if it is electric and −b²·g/B if it is magnetic. Here
    b is the field's share of it, B the radius, and g = (B·y_l)′/y_l.
    """
    count = mesh.degree + mesh.harmonics  # The elements' own rule would alias the high degrees.
    t, dt = elements.gauss_points(half.columns, count)
    on_sphere = jnp.full((1, 1), 2, half.radius.dtype)
    theta, slope = jax.jvp(lambda t: waves.polar(half.place(on_sphere, t))[1], (t,), (dt,))
    _, tau, pi = waves.angular(orders, mesh.harmonics, theta)
    # Powers of B bring these rows to the size of the elements' own.
    electric, magnetic = half.radius, -1 / half.radius
    rule = 2 * np.pi * np.polynomial.legendre.leggauss(count)[1]
    down = jnp.stack([electric * tau, magnetic * pi], axis=2) * jnp.sin(theta) * rule
    around = jnp.stack([electric * pi, magnetic * tau], axis=2) * slope * rule
    value, derivative, broken = elements.functions(mesh.degree, count).mT
    of_v = around @ value
    of_u = down @ derivative + np.arange(orders).reshape(-1, 1, 1, 1, 1) * of_v
    # A gradient holds no magnetic wave, and must not seem to by rounding.
    rim = jnp.stack([of_u * np.array([1, 0])[:, None, None], of_v, down @ broken], axis=4)
    g = waves.standing_slopes(mesh.harmonics, half.radius)
    closure = jnp.stack([-g * half.radius, 1 / (g * half.radius)], axis=1)
    return rim.reshape(orders, -1, *rim.shape[3:]), closure.ravel()


def _joined(halves: Inexact[Array, "halves orders k k"], signs: np.ndarray) -> Array:
    """The sum of the upper half's matrix and the lower half's, whose unknowns take these signs."""
    return halves[0] + halves[-1] * (signs[:, :, None] * signs[:, None])


def _solve(
    shape: Shape, mesh: Mesh, lmax: int, slopes: bool, lengths: Lengths, permittivity: Number
) -> tuple[Inexact[Array, "2 orders waves waves"], Inexact[Array, "_ orders waves waves"] | None]:
    """K′ on both meshes and, with `slopes`, the first's derivatives in each length and in ε."""
    edge = edge_size(mesh.degree, mesh.inside + mesh.outside + 2 * mesh.layers)
    count, of_waves = edge + 2 * mesh.harmonics, waves.parities(lmax + 1, lmax)
    signs = np.hstack(
        [np.ones((lmax + 1, edge)), waves.parities(lmax + 1, mesh.harmonics), of_waves]
    )

    # The grids are the one or two halves on the first mesh, and then those on the second.
    halves = 1 if shape.mirrored is None else 2
    second = jnp.arange(2 * halves) >= halves

    def equations(lengths: Lengths, permittivity: Number) -> _Equations:
        each = [lengths] if shape.mirrored is None else [lengths, shape.mirrored(lengths)]
        one = functools.partial(_half_equations, shape, mesh, lmax)
        return jax.vmap(one, (0, None, 0))(jnp.stack(each * 2), permittivity, second)

    def close(kept: Array, overlap: Array, closure: Array) -> tuple[Blocks, Array]:
        whole = _joined(kept, signs)
        corner, solved = jax.vmap(schur)(
            whole[:, :count, :count] + jnp.diag(jnp.pad(closure[0], (edge, 0))),
            whole[:, count:, :count],
            whole[:, count:, count:],
        )
        value = _joined(overlap, of_waves) - corner
        return (value + value.mT) / 2, solved

    if slopes:
        unit = np.eye(len(lengths) + 1)
        steps = unit[:, :-1].astype(lengths.dtype), unit[:, -1].astype(permittivity.dtype)
        along = functools.partial(jax.jvp, equations, (lengths, permittivity))
        own, changes = jax.vmap(along, out_axes=(None, 0))(steps)
    else:
        own = equations(lengths, permittivity)
    kept, eliminated = jax.lax.map(lambda each: condense(*each), (own.problem, second))
    by_mesh = (x.reshape(2, halves, *x.shape[1:]) for x in (kept, own.overlap, own.closure))
    values, (solved, _) = jax.vmap(close)(*by_mesh)
    if not slopes:
        return values, None

    first = functools.partial(jax.tree.map, lambda grids: grids[:halves])
    mirrored = solved * (signs[:, :count, None] * of_waves[:, None])
    on_edge = -jnp.stack([solved, mirrored][:halves])
    fields = jax.vmap(functools.partial(expand, mesh.degree))(first(eliminated), on_edge)

    def slope(change: _Equations) -> Blocks:
        change, standing = first(change), solved[:, edge:]
        parts = change.overlap - jax.vmap(stationary_form)(change.problem, fields)
        return _joined(parts, of_waves) - (standing.mT * change.closure[0]) @ standing

    return values, jax.vmap(slope)(changes)


@functools.cache
def _solver(shape: Shape, mesh: Mesh, lmax: int, slopes: bool) -> Callable:
    """`_solve` of (lengths, ε), for which a batch on a CPU needs the memory of one body."""

    def one(arguments: tuple[Lengths, Number]) -> tuple[Array, Array | None]:
        with jax.numpy_rank_promotion("allow"):
            return _solve(shape, mesh, lmax, slopes, *arguments)

    return in_turn(one)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def reactance(
    shape: Shape, mesh: Mesh, lmax: int, lengths: Lengths, permittivity: Number
) -> Inexact[Array, "2 orders waves waves"]:
    """K′ of one body for m = 0 … `lmax`, among the waves of `regular_waves`.

    The first is on the mesh. The second is on a coarser one, and must not be differentiated.
    """
    return _solver(shape, mesh, lmax, False)((lengths, permittivity))[0]


@reactance.defjvp
@exact
def _reactance_jvp(
    shape: Shape,
    mesh: Mesh,
    lmax: int,
    primals: tuple[Lengths, Number],
    tangents: tuple[Lengths, Number],
) -> tuple[Array, Array]:
    # With so few parameters all slopes are cheap, and a gradient then has to keep nothing else.
    values, slopes = _solver(shape, mesh, lmax, True)(primals)
    change = jnp.tensordot(jnp.append(*tangents).astype(slopes.dtype), slopes, 1)
    return values, jnp.stack([change, jnp.zeros_like(change)])


def transition(reactance: Inexact[Array, "... waves waves"]) -> Complex[Array, "... waves waves"]:
    """The symmetric T′ = ΦTΦ* = iK′(1 − iK′)⁻¹ of each order."""

    def one(i_k: Array) -> Array:
        return solve(jnp.eye(len(i_k), dtype=i_k.dtype) - i_k, i_k)

    return jnp.vectorize(one, signature="(n,n)->(n,n)")(1j * reactance)


def balanced(blocks: Blocks, adjoint: Blocks | None = None) -> Complex[Array, "orders n n"]:
    """The nearest T for which 1 + 2T is unitary, in a form that keeps the weak entries' digits.

    For a complex frequency or ε, give the `adjoint` of T at their conjugates. The result is then
    the analytic continuation of the unitary one.
    """

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        t, adjoint = pair
        gain = (t + adjoint) / 2 + adjoint @ t
        return (t - gain - 2 * t @ gain, adjoint - gain - 2 * gain @ adjoint), None

    start = blocks, blocks.conj().mT if adjoint is None else adjoint
    return jax.lax.scan(step, start, length=_BALANCING_STEPS)[0][0]


def axial_entries(blocks: Complex[Array, "orders waves waves"]) -> Complex[Array, " entries"]:
    """The coefficients of the axial T-matrix that belongs to T′."""
    lmax = blocks.shape[-1] // 2
    degree, order, magnetic = multipoles(lmax)
    rows, columns = np.nonzero(slots(lmax, "axial") >= 0)
    wave, phase = 2 * (degree - 1) + magnetic, np.where(magnetic, 1, 1j)
    # The order −m is the mirror image of m, in which electric and magnetic waves differ by a sign.
    signs = np.where((order[rows] < 0) & (magnetic[rows] != magnetic[columns]), -1, 1)
    factors = signs * phase[rows].conj() * phase[columns]
    return blocks[abs(order[rows]), wave[rows], wave[columns]] * factors
