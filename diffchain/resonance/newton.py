"""One resonance, by Newton's method on A(ω)·x = 0 with x's length held, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.jit import jit, jit_static
from diffchain._base.linalg import Factors, lu_factor, lu_solve
from diffchain.modes.bloch_matrix import first_that_matters, unit_scale
from diffchain.resonance.equations import Frame, Frequency, Setting, matrix, settings_at, with_rate
from diffchain.status import Solution, Status, frozen_unless, nan_unless

# The relative error of Q is 2·Q times this, so a Q of a million still has nearly three digits.
ACCURACY = 1e-9


class Root(NamedTuple):
    """A unit vector in the frame's units. `step` and `rounding` are relative to the frequency."""

    frequency: Frequency
    vector: Complex[Array, "... size"]
    step: Float[Array, "..."]
    rounding: Float[Array, "..."]

    @property
    def error(self) -> Float[Array, "..."]:
        return self.step + self.rounding


class Resonant(Solution):
    """Resonances. `error` estimates the relative error of the frequency.

    Attributes:
        frequency: In the unit of `chain_at`. Its imaginary part is negative if the mode decays.
        quality: Q = Re ω/(−2·Im ω), with a relative error of 2·Q·`error`. It is infinite where the
            decay is below that error.
        vector: The multipoles as a unit vector: [N, n] for a finite chain, and those of site 0 for
            an infinite one. `near_field` and `mode_field` give their field.
    """

    frequency: Complex[Array, "..."]
    quality: Float[Array, "..."]
    vector: Complex[Array, "..."]


def first_guess(frequency: Frequency, vector: Complex[Array, "... size"]) -> Root:
    """A root of which nothing is known yet."""
    unknown = jnp.full_like(frequency.real, jnp.inf)
    return Root(frequency, _unit(vector), unknown, jnp.zeros_like(unknown))


def beside(frequency: Frequency) -> Frequency:
    """Where A is taken: off the root, which may be double, or a pole of the particle's response."""
    return frequency * (1 + jnp.finfo(frequency.dtype).eps ** 0.7)


@jit
def newton_step(frame: Frame, setting: Setting, rate: Setting, root: Root) -> Root:
    """The next estimate of a root, from the setting at the frequency `beside` the root."""
    a, factors = _bordered(frame, setting, rate, root.vector)
    residual = jnp.append(a @ root.vector, 0)[:, None]
    change = lu_solve(factors, residual, False)[:, 0]
    left = lu_solve(factors, jnp.zeros_like(residual).at[-1].set(1), True)[:-1, 0]
    frequency, size = beside(root.frequency) - change[-1], jnp.abs(root.vector)
    noise = jnp.abs(left) @ (jnp.abs(a) @ size + size) / jnp.abs(frequency)
    step = jnp.abs(frequency - root.frequency) / jnp.abs(frequency)
    rounding = 8 * jnp.finfo(step.dtype).eps * (1 + noise)
    return Root(frequency, _unit(root.vector - change[:-1]), step, rounding)


def with_derivatives(
    at: Callable[[Frequency], Setting], frame: Frame, roots: Root, good: Bool[Array, " roots"]
) -> Root:
    """Give implicit derivatives to these roots of the settings `at` each root's frequency.

    Those that are not `good` add nothing to a gradient, whatever they hold.
    """
    fixed = jax.lax.stop_gradient(roots)
    frequency = beside(fixed.frequency)
    known = frame, *settings_at(at, frequency), fixed.vector, good

    def defect(unknowns: Complex[Array, "roots bordered"]) -> Complex[Array, "roots bordered"]:
        settings = jax.vmap(frozen_unless)(good, at(unknowns[:, -1]))
        return _defects(frame, settings, unknowns, fixed.vector, good)

    unknowns = jax.lax.custom_root(
        defect,
        jnp.column_stack([fixed.vector, frequency]),
        lambda _, unknowns: unknowns,
        lambda linear, right: jax.lax.custom_linear_solve(
            linear,
            right,
            lambda _, right: _solutions(*known, right, False),
            lambda _, right: _solutions(*known, right, True),
        ),
    )
    moved = unknowns[:, -1] - frequency
    return fixed._replace(frequency=fixed.frequency + moved, vector=unknowns[:, :-1])


@jit_static("shape")
def describe(frame: Frame, roots: Root, status: Array, shape: tuple[int, ...]) -> Resonant:
    """What users see of a list of roots, each with its status."""
    ok = status == Status.OK
    frequency = jnp.where(ok, roots.frequency, 1)
    vector = jnp.where(ok[:, None], roots.vector, 1)
    size = jax.lax.stop_gradient(jnp.abs(vector))
    vector /= frame.scale.reshape(1, -1)
    vector *= unit_scale(vector, first_that_matters(size, 1e-3))[:, None]
    bound = jnp.abs(frequency.imag) <= jnp.where(ok, roots.error, 1) * jnp.abs(frequency)
    quality = jnp.where(bound, jnp.inf, frequency.real / jnp.where(bound, 1, -2 * frequency.imag))
    figures = frequency, quality, vector.reshape(len(vector), *shape)
    return Resonant(status, roots.error, *jax.vmap(nan_unless)(ok, figures))


def _unit(vector: Complex[Array, "... size"]) -> Complex[Array, "... size"]:
    return vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)


def _bordered(
    frame: Frame, setting: Setting, rate: Setting, vector: Complex[Array, " size"]
) -> tuple[Complex[Array, "size size"], Factors]:
    """The matrix A, and the factors of the Jacobian by (x, ω)."""
    a, slope = with_rate(frame, setting, rate)
    top = jnp.column_stack([a, slope @ vector])
    return a, lu_factor(jnp.vstack([top, jnp.append(vector.conj(), 0)]))


@jit
def _defects(frame: Frame, settings: Setting, unknowns: Array, fixed: Array, good: Array) -> Array:
    def one(each: tuple) -> Complex[Array, " bordered"]:
        setting, vector, fixed = each
        return jnp.append(matrix(frame, setting) @ vector, jnp.vdot(fixed, vector) - 1)

    vectors = frozen_unless(good[:, None], unknowns[:, :-1])
    values = jax.lax.map(jax.checkpoint(one, prevent_cse=False), (settings, vectors, fixed))
    return jnp.where(good[:, None], values, unknowns)


@jit_static("transpose")
def _solutions(
    frame: Frame,
    settings: Setting,
    rates: Setting,
    vectors: Array,
    good: Array,
    right: Array,
    transpose: bool,
) -> Complex[Array, "roots bordered"]:
    def solve(each: list, right: Array) -> Array:
        return lu_solve(_bordered(frame, *each)[1], right[:, None], transpose)[:, 0]

    def one(arguments: tuple) -> Array:
        good, right, *each = arguments
        return jax.lax.cond(good, solve, lambda _, right: right, each, right)

    return jax.lax.map(one, (good, right, settings, rates, vectors))
