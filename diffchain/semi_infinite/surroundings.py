"""What the half chains send back to the free particles, whatever those particles are.

Every multipole of a free particle is one more right side of the half chains' equations. Nothing
here is differentiated: it only serves to solve the `Equations`, which have the derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain._base.batching import in_turn
from diffchain._base.linalg import Factors, lu_factor, lu_solve
from diffchain._base.products import each_product, fused_product, thin_product
from diffchain.semi_infinite.equations import Equations, Outgoing, Terms

Columns = Complex[Array, "_waves cases"]


class Facing(NamedTuple):
    """The factors of two half chains that light each other, with the first one eliminated."""

    first: Factors
    returned: Complex[Array, "first second"]  # The first's waves under each of the second's.
    lighting: Complex[Array, "second first"]  # The second's right side under each of the first's.
    second: Factors  # Of the Schur complement.

    def solve(self, first: Columns, second: Columns) -> list[Columns]:
        """The waves that leave each, for these right sides."""
        alone = lu_solve(self.first, first, False)
        second = lu_solve(self.second, second + _product(self.lighting, alone), False)
        return [alone + _product(self.returned, second), second]


class Surroundings(NamedTuple):
    """The response to each case of incident modes, and then to each free particle's multipoles."""

    amplitudes: tuple[Complex[Array, "_modes cases"], ...]  # Of each side's incident modes.
    field: Complex[Array, "rows columns"]  # At the free particles.
    waves: tuple[Complex[Array, "_nodes _rank columns"], ...]  # That leave each half chain.
    factors: Facing | Factors | None  # None for a half chain that is solved only once.


def surround(equations: Equations) -> Surroundings:
    """Solve the half chains of these equations, which must have no derivative."""
    return _seen(equations, *_excite(equations.sides))


def surround_in_turn(both: Equations) -> Surroundings:
    """`surround` on both rules, which take turns so as to halve the work space."""
    return jax.vmap(_seen)(both, *jax.lax.map(in_turn(_excite), both.sides))


def leaving(factors: Facing | Factors, rights: Sequence[Outgoing]) -> list[Outgoing]:
    """The waves that leave the half chains, for these right sides of their equations."""
    flat = [jax.lax.collapse(right, 0, 2) for right in rights]
    if isinstance(factors, Facing):
        waves = factors.solve(*flat)
    else:
        waves = [lu_solve(factors, flat[0], False)]
    return [each.reshape(right.shape) for each, right in zip(waves, rights, strict=True)]


def _excite(sides: tuple[Terms, ...]) -> tuple[list[Outgoing], Facing | Factors | None]:
    """The `waves` and the `factors` of the surroundings."""
    rule = sides[0].rule
    rights = [jnp.concatenate([t.incoming, _lit_by_particles(t)], axis=2) for t in sides]
    factors = _facing(*sides) if len(sides) > 1 else rule.factors
    return [rule.solve(rights[0])] if factors is None else leaving(factors, rights), factors


def _seen(
    equations: Equations, waves: list[Outgoing], factors: Facing | Factors | None
) -> Surroundings:
    """The surroundings with these waves, whose field the free particles see."""
    amplitudes = tuple(terms.amplitudes for terms in equations.sides)
    field = jnp.pad(equations.direct, ((0, 0), (amplitudes[0].shape[1], 0)))
    for terms, y in zip(equations.sides, waves, strict=True):
        field += _by_row(terms.seen.dense()) @ jax.lax.collapse(y, 0, 2)
    return Surroundings(amplitudes, field, tuple(waves), factors)


def _lit_by_particles(terms: Terms) -> Complex[Array, "nodes rank rows"]:
    """The half chain's right side under each multipole of the free particles."""
    entering, sent = terms.rule.entering, terms.sent.dense()
    _, size, rank = entering.shape
    if rank**2 >= 2 * size:  # The waves then cost as much as their fields, or more.
        return terms.by_particles.of(each_product(entering, sent.mT))
    matrix = terms.by_particles.matrix(entering, _product)
    return _product(_by_row(sent), matrix.T).T.reshape(len(entering), rank, -1)


def _by_row(taps: Complex[Array, "nodes rows rank"]) -> Complex[Array, "rows waves"]:
    return jax.lax.collapse(taps.swapaxes(0, 1), 1)


def _facing(first: Terms, second: Terms) -> Facing:
    def lighting(terms: Terms) -> Complex[Array, "rows columns"]:
        assert terms.by_other is not None and terms.link is not None
        if terms.link.ndim == 4:
            return jax.lax.collapse(terms.by_other.of(jax.lax.collapse(terms.link, 2)), 0, 2)
        return terms.by_other.matrix(terms.link, _product)

    factors = first.rule.factors or lu_factor(first.rule.equation.matrix(_product))
    returned, back = lu_solve(factors, lighting(first), False), lighting(second)
    complement = second.rule.equation.matrix(_product) - _product(returned.T, back.T).T
    return Facing(factors, returned, back, lu_factor(complement))


def _product(
    left: Complex[Array, "rows k"], right: Complex[Array, "k columns"]
) -> Complex[Array, "rows columns"]:
    return jax.lax.platform_dependent(left, right, cpu=thin_product, default=fused_product)
