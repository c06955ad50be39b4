"""The solution of the `Equations`, and its implicit derivatives.

The `Surroundings` reduce the equations to those of the free particles alone. A derivative takes
only the change of the residual on the solution's few columns. For the guided amplitudes, one
adjoint solve then turns that change into theirs, however many variables there are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from diffchain._base.batching import changing, sparse_jvp, with_derivative
from diffchain._base.linalg import Factors, lu_factor, lu_solve
from diffchain.coupling.cutoff import excess_between
from diffchain.coupling.response import wave_scale
from diffchain.semi_infinite.discretization import factors_of
from diffchain.semi_infinite.equations import (
    Dipoles,
    Equations,
    Frames,
    Outgoing,
    Setup,
    equations_of,
    frames_of,
    taps_at,
)
from diffchain.semi_infinite.scattering import Arm, Excited, Solved, Tree, incoming
from diffchain.semi_infinite.surroundings import Surroundings, leaving, surround

Readings = Complex[Array, "readings cases"]


class Answer(NamedTuple):
    """A solution. The derivatives of the last two fields cost next to nothing for each variable."""

    dipoles: Dipoles  # Of the free particles.
    sides: list[Solved]
    outgoing: Complex[Array, "modes cases"]  # The `Solved.outgoing` of each side in turn.
    delivered: Float[Array, " cases"]  # By the drive.


class _Reduced(NamedTuple):
    """The surroundings, and the factors of the free particles' equations within them."""

    around: Surroundings
    factors: Factors
    scale: Float[Array, "rows 1"]

    def respond(self, induced: Dipoles, lit: bool) -> tuple[Dipoles, list[Outgoing]]:
        """The multipoles for this right side, and their waves; if `lit`, with the modes' own."""
        flat = lu_solve(self.factors, self.scale * jax.lax.collapse(induced, 0, 2), False)
        cases = self.around.amplitudes[0].shape[1]
        weights = jnp.pad(flat, ((cases, 0), (0, 0)))
        if lit:
            weights += jnp.eye(len(weights), cases, dtype=flat.dtype)
        waves = [jnp.tensordot(y, weights, 1) for y in self.around.waves]
        return flat.reshape(induced.shape), waves


def solve(setup: Setup, around: Surroundings | None = None) -> Answer:
    """Solve a setup on one rule. Pass its surroundings if they are known."""
    state, readings = _solve(setup, around) if len(setup.polarizability) else _plain_end(setup)
    if setup.drive is None:
        readings = jnp.pad(readings, ((0, 1), (0, 0)))
    return Answer(state.dipoles, setup.refined(state), readings[:-1], readings[-1].imag)


def outgoing(setup: Setup) -> Complex[Array, "modes cases"]:
    """The `Answer.outgoing` of a setup, quicker to differentiate. A drive adds a last row."""
    return _readings(setup, None) if len(setup.polarizability) else _plain_end(setup)[1]


def _plain_end(setup: Setup) -> tuple[Excited, Readings]:
    """Solve an end that has no free particles, and so only the half chain's equation."""
    (side,), (rule,), (amplitudes,) = setup.scene.sides, setup.rules, setup.amplitudes
    waves = rule.solve(incoming(side, rule, amplitudes))
    none = jnp.zeros_like(waves, shape=(*setup.polarizability.shape[:2], waves.shape[2]))
    state = Excited(none, (Arm(waves, None, None),))
    return state, _read(setup, state)


def _read(setup: Setup, state: Excited) -> Readings:
    """The outgoing amplitudes and, under a drive F, the sum F†Π. All are linear in the state."""
    readings = [side.outgoing() for side in setup.solved(state)]
    if setup.drive is not None:
        readings.append(jnp.tensordot(setup.drive.conj(), state.dipoles, 2)[None])
    return jnp.concatenate(readings)


def _reduced(setup: Setup, around: Surroundings | None) -> _Reduced:
    """Factorize the free particles' equations. The result has no derivative."""
    setup = jax.lax.stop_gradient(setup)
    around = surround(equations_of(setup)) if around is None else jax.lax.stop_gradient(around)
    alpha, bloch, rows = setup.polarizability, setup.scene.sides[-1].half.bloch, len(around.field)
    field = around.field[:, -rows:]
    if setup.hull is not None:  # It depends on the particles, so the surroundings lack it.
        field -= equations_of(setup).excess
    coupling = (alpha @ field.reshape(*alpha.shape[:2], rows)).reshape(rows, rows)
    scale = wave_scale(alpha, bloch.site.block, bloch.kd).reshape(rows, 1)
    return _Reduced(around, lu_factor(scale * (jnp.eye(rows, dtype=alpha.dtype) - coupling)), scale)


def _direct_state(setup: Setup, reduced: _Reduced) -> Excited:
    """The solution, from the small solve alone."""
    equations, field = equations_of(setup), reduced.around.field
    local = field[:, : -len(field)].reshape(*equations.drive.shape[:2], -1) + equations.drive
    dipoles, waves = reduced.respond(equations.polarizability @ local, True)
    return Excited(dipoles, equations.arms(dipoles, waves))


def _direct_solve(setup: Setup, around: Surroundings | None) -> tuple[Excited, Readings]:
    state = _direct_state(setup, _reduced(setup, around))
    return state, _read(setup, state)


def _substitute(equations: Equations, reduced: _Reduced, right: Excited) -> Excited:
    """The state whose `product` is `right`. JAX can transpose this, but not differentiate it."""
    assert reduced.around.factors is not None
    each = zip(equations.sides, right.arms, strict=True)
    first = leaving(reduced.around.factors, [arm.waves + terms.lit(arm) for terms, arm in each])
    field = equations.field(first).reshape(right.dipoles.shape)
    dipoles, echo = reduced.respond(right.dipoles + equations.polarizability @ field, False)
    made = equations.arms(dipoles, jax.tree.map(jnp.add, first, echo))
    given = tuple(arm._replace(waves=jnp.zeros_like(arm.waves)) for arm in right.arms)
    return Excited(dipoles, jax.tree.map(jnp.add, made, given))


def _inverse(equations: Equations, reduced: _Reduced, right: Excited) -> Excited:
    """`_substitute`, with implicit derivatives."""
    flat, unflatten = ravel_pytree(right)  # JAX cannot transpose a solve in only some leaves.

    def substitute(flat: Array) -> Array:
        return ravel_pytree(_substitute(equations, reduced, unflatten(flat)))[0]

    solution = jax.lax.custom_linear_solve(
        lambda flat: ravel_pytree(equations.product(unflatten(flat)))[0],
        flat,
        solve=lambda _, flat: substitute(flat),
        transpose_solve=lambda _, flat: _transposed(substitute, flat, flat),
    )
    return unflatten(solution)


def _transposed(linear: Callable[[Tree], Array], like: Tree, weights: Array) -> Tree:
    return jax.vjp(linear, like)[1](weights)[0]


def _adjoint_by(inverse: Callable, setup: Setup, reduced: _Reduced, like: Excited) -> Excited:
    """The weight of each equation's residual in each reading. `like` has a case for each."""
    solved = functools.partial(inverse, equations_of(setup), reduced)
    each = jnp.eye(like.dipoles.shape[2], dtype=like.dipoles.dtype)
    return _transposed(lambda right: _read(setup, solved(right)), like, each)


def _state_change(setup: Setup, change: Setup, reduced: _Reduced, state: Excited) -> Excited:
    """The change of the whole solution, which takes a solve for each variable."""
    residual = sparse_jvp(lambda moved: equations_of(moved).residual(state), (setup,), (change,))[1]
    return _inverse(equations_of(setup), reduced, residual)


def _state_rule(primals: tuple, tangents: tuple) -> tuple[Excited, Excited]:
    state = _state(*primals)
    return state, _state_change(primals[0], tangents[0], primals[1], state)


# The rules of these two are traced only for a second derivative.
_state = with_derivative(_direct_state, _state_rule)
_adjoint = with_derivative(
    functools.partial(_adjoint_by, _substitute),
    functools.partial(sparse_jvp, functools.partial(_adjoint_by, _inverse)),
)


def _linearized(
    setup: Setup, around: Surroundings | None, change: Setup
) -> tuple[Readings, Readings, _Reduced, Excited]:
    """The readings and their change, with what the state's own change needs."""
    rule = setup.rules[0]
    if around is None and rule.factors is None:  # The adjoint needs them too.
        rule = rule._replace(factors=factors_of(jax.lax.stop_gradient(rule.equation)))
    reduced = _reduced(setup._replace(rules=(rule, *setup.rules[1:])), around)
    state = _state(setup, reduced)
    readings = _read(setup, state)
    like = jax.tree.map(lambda x: jnp.zeros((*x.shape[:2], len(readings)), x.dtype), state)
    adjoint = _adjoint(setup, reduced, like)
    return readings, _readings_change(setup, change, state, adjoint), reduced, state


def _solve_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (setup, around), change = primals, tangents[0]
    readings, moved, reduced, state = _linearized(setup, around, change)
    return (state, readings), (_state_change(setup, change, reduced, state), moved)


_solve = with_derivative(_direct_solve, _solve_rule)
_readings = with_derivative(
    lambda setup, around: _direct_solve(setup, around)[1],
    lambda primals, tangents: _linearized(primals[0], primals[1], tangents[0])[:2],
)


def _readings_change(setup: Setup, change: Setup, state: Excited, adjoint: Excited) -> Readings:
    """The change of the readings: their own, and that of the residual weighed by the adjoint."""
    frames, shifts = sparse_jvp(frames_of, (setup.scene,), (change.scene,))

    def corrected(moved: Setup) -> Readings:
        residual = equations_of(moved, frames).residual(state)
        parts = jax.tree.map(lambda w, r: jnp.einsum("abr,abc->rc", w, r), adjoint, residual)
        return sum(jax.tree.leaves(parts), _read(moved, state))

    total = sparse_jvp(corrected, (setup,), (change,))[1]
    if not changing([change.scene.positions, [(s.origin, s.period) for s in change.scene.sides]]):
        return total
    slopes = _place_slopes(setup, frames, state, adjoint)
    return total + jnp.tensordot(shifts.ravel().astype(total.dtype), slopes, 1)


def _place_slopes(
    setup: Setup, frames: Frames, state: Excited, adjoint: Excited
) -> Complex[Array, "coordinates readings cases"]:
    """The derivative of the readings in each entry of `frames`.

    A particle that moves feels another field, and sends other waves. Neither change depends on
    where the rest move, so one pass for each axis gives the slopes of all particles.
    """
    bloch, dipoles, fixed = setup.scene.sides[-1].half.bloch, state.dipoles, frames[0]
    block, distinct = bloch.site.block, ~np.eye(len(fixed), dtype=bool)

    def between(rows: Array, columns: Array) -> Complex[Array, "k k n n"]:
        plain = bloch.medium.coupling(block, bloch.kd, rows, columns, distinct)
        if setup.hull is None:
            return plain
        return plain - excess_between(block.axial, bloch.kd, rows, columns, setup.hull)

    weights = setup.polarizability.mT @ adjoint.dipoles  # Those of the field at each particle.

    def shares(moved: Frames) -> Complex[Array, "frames k readings cases"]:
        felt = [jnp.einsum("klij,ljc->kic", between(moved[0], fixed), dipoles)]
        made = [jnp.einsum("lkij,lir->kjr", between(fixed, moved[0]), weights)]
        for index, (side, rule) in enumerate(zip(setup.scene.sides, setup.rules, strict=True)):
            seen, sent = taps_at(side, rule, moved[1 + index])
            felt.append(seen.gather(state.arms[index].waves).reshape(dipoles.shape))
            wanted = adjoint.arms[index].sent
            assert wanted is not None
            made.append(sent.gather(wanted).reshape(weights.shape))
        feeling = jnp.einsum("kir,fkic->fkrc", weights, jnp.stack(felt))
        return feeling + jnp.einsum("fkir,kic->fkrc", jnp.stack(made), dipoles)

    def along(axis: Float[Array, " axes"]) -> Complex[Array, "frames k readings cases"]:
        return jax.jvp(shares, (frames,), (jnp.resize(axis, frames.shape),))[1]

    slopes = jax.vmap(along, out_axes=2)(jnp.eye(fixed[0].size, dtype=frames.dtype))
    return jax.lax.collapse(slopes, 0, 3)
