"""The half chain n ≥ 0 on one set of nodes t.

The coupling between the half chain and all that lies before it is carried by the medium's
`Planes`, which fall by λ = exp(i·kd − t) in each period. The half chain acts as the
infinite chain with the field of its outgoing waves y cancelled on the missing sites, which gives

    (1 + emit·K·receive)·y = emit·u,        K(λ, λ′) = Σ G_(m + k + 1)·λᵐ·λ′ᵏ  over m, k ≥ 0.

Here u is Σ λᵐ·Πₘ for the infinite chain's own multipoles, and K is a divided difference. The
nodes are uniform in log t, so a pole that pinches the contour costs nothing more.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain._base.batching import in_turn
from diffchain._base.jit import jit
from diffchain._base.linalg import Factors, eliminate, lu_factor, solve
from diffchain._base.products import each_product, thin_product
from diffchain.coupling.planes import Nodes
from diffchain.infinite.expansion import Waves, geometric_sums
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.special.elementary import exp

Rates = Inexact[Array, " nodes"]
# The rates t, and for each wave of G the phase of its series and the factor of its first term.
Series = tuple[Rates, Complex[Array, " waves"], Complex[Array, " waves"]]

_PARTS = 4  # Of the nodes, in `_sums_in_parts`.


class Equation(NamedTuple):
    """The matrix 1 + emit·K·receive, kept as two products and their divided difference."""

    left: Complex[Array, "2 nodes rank n"]
    right: Complex[Array, "2 nodes n rank"]
    limit: Complex[Array, "nodes rank rank"]  # Where λ = λ′.
    ratio: Inexact[Array, "nodes nodes"]  # λ′/(λ − λ′), with λ′ first.

    def matrix(self, product: Callable = jnp.matmul) -> Complex[Array, "rows rows"]:
        """Assemble the matrix, column by column as LAPACK takes it."""
        nodes, rank, _ = self.limit.shape
        left, right = (jax.lax.collapse(part, 1, 3) for part in (self.left, self.right.mT))
        own, other = (product(right[k], left[k].T).reshape(2 * (nodes, rank)) for k in (0, 1))
        kernel = own + (own - other) * self.ratio[:, None, :, None]
        limit = (self.limit + jnp.eye(rank, dtype=kernel.dtype)[None]).mT[:, :, None]
        diagonal = jnp.eye(nodes, dtype=bool)[:, None, :, None]
        return jnp.where(diagonal, limit, kernel).reshape(nodes * rank, -1).T


class Discretization(NamedTuple):
    """The half chain's equation and its parts, with `factors` only if it is solved often."""

    nodes: Nodes
    leaving: Complex[Array, "nodes rank n"]  # The waves that the first site makes,
    missing: Complex[Array, "nodes n rank"]  # and their field at the first missing site.
    entering: Complex[Array, "nodes n rank"]  # The first site's field of the waves that arrive.
    push: Float[
        Array, ""
    ]  # ±1: the way in which rounding is taken to have moved the poles' weights.
    forward: Complex[Array, "nodes rank n"]  # `leaving` times Σ Gₘ·λᵐ over m ≥ 0.
    backward: Complex[Array, "nodes n n"]  # Σ G₋ₘ·λᵐ over m ≥ 1.
    equation: Equation
    factors: Factors | None = None

    def solve(self, right: Complex[Array, "nodes rank k"]) -> Complex[Array, "nodes rank k"]:
        """The outgoing waves."""
        flat = jax.lax.collapse(right, 0, 2)
        if self.factors is None:
            return _solve_once(self.equation, flat).reshape(right.shape)
        return solve(self.equation.matrix(), flat, self.factors).reshape(right.shape)


class Illumination(NamedTuple):
    """How a field Σ λ′ᵐ·F(λ′) on the sites m ≥ 0 enters the right side of a half chain's equation.

    The field has its own nodes λ′, the `others`.
    """

    leaving: Complex[Array, "nodes rank n"]
    forward: Complex[Array, "nodes rank n"]
    backward: Complex[Array, "others n n"]
    t: Rates
    phases: Complex[Array, " others"]  # 2·kd + i·t′.

    @property
    def pairs(self) -> Complex[Array, "nodes others"]:
        """Σ (λ·λ′)ᵐ over m ≥ 0."""
        return geometric_sums(self.t, self.phases)

    def of(self, field: Complex[Array, "others n k"]) -> Complex[Array, "nodes rank k"]:
        """The right side for this field at the first site."""
        pairs = self.pairs
        ahead, behind = (
            jnp.tensordot(pairs, x, 1) for x in (field, each_product(self.backward, field))
        )
        return each_product(self.forward, ahead) + each_product(self.leaving, behind)

    def matrix(
        self, fields: Complex[Array, "others n rank"], product: Callable = jnp.matmul
    ) -> Complex[Array, "rows columns"]:
        """The right side `of` each wave (λ′, σ) alone, given the `fields` of those waves."""
        left = jnp.concatenate([self.forward, self.leaving], axis=2)
        right = jnp.concatenate([fields, each_product(self.backward, fields)], axis=1)
        whole = product(jax.lax.collapse(right.mT, 0, 2), jax.lax.collapse(left, 0, 2).T)
        weighed = whole.reshape(len(fields), -1, *left.shape[:2]) * self.pairs.T[:, None, :, None]
        return weighed.reshape(whole.shape).T


def illumination(
    rule: Discretization, kd: Float[Array, ""], t: Rates, backward: Complex[Array, "others n n"]
) -> Illumination:
    """The `Illumination` by a field with the rates `t`, whose `behind_sums` are `backward`."""
    return Illumination(rule.leaving, rule.forward, backward, rule.nodes.t, 2 * kd + 1j * t)


# Storing a batch of factors would take half as long as finding them.
_solve_once = in_turn(
    lambda equation, right: solve(equation.matrix(), right),
    lambda equation, right: eliminate(equation.matrix(thin_product), right),
)


@jit
def factorized(equations: Equation) -> tuple[Complex[Array, "2 rows rows"], Int[Array, "2 rows"]]:
    """The factors of both rules."""
    return jax.vmap(factors_of)(jax.lax.stop_gradient(equations))


@in_turn
def factors_of(equation: Equation) -> Factors:
    """The LU factors of one rule."""
    return lu_factor(equation.matrix())


def make_rules(bloch: BlochMatrix, forward: Waves, backward: Waves, nodes: Nodes) -> Discretization:
    """The rule on each of two sets of `nodes`, for a Green's function with these waves.

    The two push the poles' weights to either side, by their rounding error.
    """
    one = functools.partial(_rule, bloch, forward, backward)
    return jax.vmap(one)(nodes, jnp.array([1, -1], bloch.kd.dtype))


def pushed(waves: Waves, push: Float[Array, ""]) -> Float[Array, " waves"]:
    """The factor of each wave's weight on the rule with this `push`."""
    return 1 + push * waves.uncertainty


def at_missing_site(bloch: BlochMatrix, nodes: Nodes) -> Complex[Array, "nodes n rank"]:
    """The field of the waves that leave a half chain, at the site before its first."""
    step = bloch.medium.places(jnp.ones(1, bloch.kd.dtype))
    before = jnp.asarray(bloch.site.offsets, step.dtype) - step
    return bloch.planes.seen_at(bloch.kd, nodes, before).dense()


def _rule(
    bloch: BlochMatrix, forward: Waves, backward: Waves, nodes: Nodes, push: Float[Array, ""]
) -> Discretization:
    kd, t, planes = bloch.line, nodes.t, bloch.planes
    emit, receive = planes.leaving(bloch.kd, nodes), at_missing_site(bloch, nodes)
    factors = pushed(forward, push)
    first = exp(1j * (forward.behind - kd)) * factors
    sums, slopes = _sums_and_slopes((t, forward.behind, first), forward.weight)
    equation = Equation(
        jnp.stack([each_product(emit, sums), emit]),
        jnp.stack([receive, each_product(sums, receive)]),
        each_product(each_product(emit, slopes), receive),
        1 / jnp.where(np.eye(t.size, dtype=bool), 1, jnp.expm1(t[:, None] - t[None])),
    )
    centre = jnp.tensordot(factors.astype(first.dtype), forward.weight, 1)
    ahead = each_product(emit, exp(1j * kd - t)[:, None, None] * sums + centre[None])
    ports = emit, receive, planes.entering(bloch.kd, nodes)
    return Discretization(nodes, *ports, push, ahead, behind_sums(backward, push, t), equation)


def _sums(
    series: Series, weight: Complex[Array, "waves n n"], product: Callable = jnp.matmul
) -> tuple[Complex[Array, "nodes n n"], ...]:
    """The sum of G_(m + 1)·λᵐ over m ≥ 0, and the derivative of λ times that sum."""
    t, phases, first = series
    whole, terms = geometric_sums(t, phases), first[:, None] * jax.lax.collapse(weight, 1)
    flat = (product(part, terms) for part in (whole, whole * whole))
    return tuple(part.reshape(-1, *weight.shape[1:]) for part in flat)


def _sums_in_parts(
    series: Series, weight: Complex[Array, "waves n n"]
) -> tuple[Complex[Array, "nodes n n"], ...]:
    """`_sums` for a few nodes at a time, as a term for each node and wave would fill the memory."""
    t, phases, first = series
    parts = jnp.resize(t, (_PARTS, -(-t.size // _PARTS)))
    each = jax.lax.map(lambda part: _sums((part, phases, first), weight), parts)
    return tuple(jax.lax.collapse(sums, 0, 2)[: t.size] for sums in each)


_sums_and_slopes = in_turn(_sums, functools.partial(_sums, product=thin_product), _sums_in_parts)


def behind_sums(backward: Waves, push: Float[Array, ""], t: Rates) -> Complex[Array, "nodes n n"]:
    """Sum G₋ₘ·λᵐ over m ≥ 1, at each rate t."""
    first = exp(1j * backward.behind) * pushed(backward, push)
    sums, _ = _sums_and_slopes((t, backward.behind, first), backward.weight)
    return exp(-t)[:, None, None] * sums


def geometric(
    t: Rates, phase: Complex[Array, " k"], tail: bool = True
) -> Complex[Array, "nodes k"]:
    """Sum exp((i·phase − t)·m) over m ≥ 0, at the nodes.

    With a `tail`, the last is the mean over all those beyond, where a light-line mode still varies.
    """
    if not tail:
        return geometric_sums(t, phase)
    count = 2 * t.size if jnp.finfo(t.dtype).bits == 64 else 40
    shrink = (t[-1] / t[-2]).real ** jnp.arange(count, dtype=t.real.dtype)
    values = geometric_sums(jnp.concatenate([t[:-1], t[-1] * shrink]), phase)
    beyond = (shrink / shrink.sum()).astype(values.dtype) @ values[t.size - 1 :]
    return jnp.concatenate([values[: t.size - 1], beyond[None]])
