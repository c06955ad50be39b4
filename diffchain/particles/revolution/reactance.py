"""The reactance matrix K′ of a body in a uniform host, and the T-matrix that it gives.

The scattered field of each regular wave Ψ continues beyond the grid's sphere in standing waves, so
a lossless body has real equations. With f = ∫ (ε − 1) Ψ · E dV and G = ∫ (ε − 1) Ψ · Ψ dV,

    K′ = G + fᵀA⁻¹f,    K = Φ*K′Φ,    T = iK(1 − iK)⁻¹,

where Φ is i for an electric wave and 1 for a magnetic one. K′ is symmetric, and meromorphic in the
lengths and in ε. Its entries do not depend on lmax, and any cut of a real K′ gives a lossless T.
"""

import functools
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
    expand,
    schur,
    stationary_form,
)
from diffchain.particles.revolution.shapes import Half, Lengths, Mesh, Shape

Blocks = Inexact[Array, "orders waves waves"]
Number = Inexact[Array, ""]


class _Equations(NamedTuple):
    """The equations of a body. A first axis holds its upper half and, if it differs, its lower."""

    problem: Problem
    overlap: Inexact[Array, "*halves orders waves waves"]
    closure: Inexact[Array, "*halves h"]


def _half_equations(half: Half, permittivity: Number, mesh: Mesh, lmax: int) -> _Equations:
    grid = elements.mapped_grid(half.place, half.s_breaks, half.t_breaks, mesh.degree)
    rows, filled = grid.points.shape[2], half.filled
    body = elements.Grid(*(part[:, :, :filled] for part in grid))
    regular = waves.regular_waves(lmax, body.points)
    current = (permittivity - 1) * regular
    sources = jax.vmap(jax.vmap(functools.partial(elements.source_weights, body)))(current)
    volume = body.points[0] * body.jacobian * body.rule
    overlap = jnp.einsum("mackrst,mbckrst->mab", current * volume, regular)
    weights = elements.form_weights(grid, jnp.where(np.arange(rows) < filled, permittivity, 1)[None])
    sources = jnp.pad(sources, [(0, (rows - filled) * (axis == 3)) for axis in range(7)])
    rim, closure = _standing_waves(half, mesh, lmax + 1)
    return _Equations(Problem(weights, sources, rim), overlap, closure)


def _standing_waves(half: Half, mesh: Mesh, orders: int) -> tuple[Array, Array]:
    """The closure on the sphere: the coupling of each standing wave to the rim, and to itself.

    Eliminating a wave adds b²/g·B to the form if it is electric and −b²·g/B if it is magnetic. Here
    b is the field's share of it, B the radius, and g = (B·y_l)′/y_l.
    """
    count = mesh.degree + mesh.harmonics  # The elements' own rule would alias the high degrees.
    t, dt = elements.gauss_points(half.t_breaks, count)
    on_sphere = jnp.full((1, 1), 2, half.s_breaks.dtype)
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


def _equations(
    shape: Shape, mesh: Mesh, lmax: int, lengths: Lengths, permittivity: Number
) -> _Equations:
    both = lengths[None] if shape.mirrored is None else jnp.stack([lengths, shape.mirrored(lengths)])
    return jax.vmap(lambda own: _half_equations(shape.half(own, mesh), permittivity, mesh, lmax))(
        both
    )


def _joined(halves: Inexact[Array, "halves orders k k"], signs: np.ndarray) -> Array:
    """The sum of the upper half's matrix and the lower half's, whose unknowns take these signs."""
    return halves[0] + halves[-1] * (signs[:, :, None] * signs[:, None])


def _solve(
    shape: Shape, mesh: Mesh, lmax: int, slopes: bool, lengths: Lengths, permittivity: Number
) -> Blocks | tuple[Blocks, Inexact[Array, "parameters orders waves waves"]]:
    """K′ and, with `slopes`, its derivatives in each length and in ε."""
    with jax.numpy_rank_promotion("allow"):
        equations = functools.partial(_equations, shape, mesh, lmax)
        if slopes:
            own, change = jax.linearize(equations, lengths, permittivity)
        else:
            own = equations(lengths, permittivity)
        halves, eliminated = jax.vmap(condense)(own.problem)
        of_waves, of_closure = (waves.parities(lmax + 1, n) for n in (lmax, mesh.harmonics))
        count = halves.shape[-1] - 2 * lmax
        edge = count - 2 * mesh.harmonics
        signs = np.hstack([np.ones((lmax + 1, edge)), of_closure, of_waves])
        whole = _joined(halves, signs)
        corner, solved = jax.vmap(schur)(
            whole[:, :count, :count] + jnp.diag(jnp.pad(own.closure[0], (edge, 0))),
            whole[:, :count, count:],
            whole[:, count:, count:],
        )
        value = _joined(own.overlap, of_waves) - corner
        value = (value + value.mT) / 2
        if not slopes:
            return value

        values = jnp.stack([-solved, -solved * (signs[:, :count, None] * of_waves[:, None])])
        fields = jax.vmap(expand)(own.problem, eliminated, values[: len(halves)])

        def slope(of_lengths: Lengths, of_permittivity: Number) -> Blocks:
            changed = change(of_lengths, of_permittivity)
            parts = changed.overlap - jax.vmap(stationary_form)(changed.problem, fields)
            standing = solved[:, edge:]
            return _joined(parts, of_waves) - (standing.mT * changed.closure[0]) @ standing

        unit = np.eye(len(lengths) + 1)
        steps = unit[:, :-1].astype(lengths.dtype), unit[:, -1].astype(permittivity.dtype)
        return value, jax.lax.map(lambda step: slope(*step), steps)


@functools.cache
def _solver(shape: Shape, mesh: Mesh, lmax: int, slopes: bool):
    """`_solve` of (lengths, ε), for which a batch on a CPU needs the memory of one body."""
    return in_turn(lambda arguments: _solve(shape, mesh, lmax, slopes, *arguments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def reactance(shape: Shape, mesh: Mesh, lmax: int, lengths: Lengths, permittivity: Number) -> Blocks:
    """K′ of one body for m = 0 … `lmax`, among the waves of `regular_waves`."""
    return _solver(shape, mesh, lmax, False)((lengths, permittivity))


@reactance.defjvp
@exact
def _reactance_jvp(
    shape: Shape,
    mesh: Mesh,
    lmax: int,
    primals: tuple[Lengths, Number],
    tangents: tuple[Lengths, Number],
) -> tuple[Blocks, Blocks]:
    # With so few parameters all slopes are cheap, and a gradient then has to keep nothing else.
    value, slopes = _solver(shape, mesh, lmax, True)(primals)
    return value, jnp.tensordot(jnp.append(*tangents).astype(slopes.dtype), slopes, 1)


def transition(reactance: Blocks) -> Complex[Array, " entries"]:
    """The coefficients of the axial T-matrix that belongs to K′."""
    count = reactance.shape[-1]
    phase = np.tile([1j, 1], count // 2)
    i_k = reactance * (1j * np.outer(phase.conj(), phase))[None]
    blocks = jax.vmap(solve)(np.eye(count)[None] - i_k, i_k)
    degree, order, magnetic = multipoles(count // 2)
    rows, columns = np.nonzero(slots(count // 2, "axial") >= 0)
    wave = 2 * (degree - 1) + magnetic
    # The order −m is the mirror image of m, in which electric and magnetic waves differ by a sign.
    signs = np.where((order[rows] < 0) & (magnetic[rows] != magnetic[columns]), -1, 1)
    return blocks[abs(order[rows]), wave[rows], wave[columns]] * signs
