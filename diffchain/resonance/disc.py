"""Every resonance in a disc of the complex frequency plane."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_real, require, resolve_tolerance
from diffchain._base.jit import jit, jit_static
from diffchain._base.linalg import lu_factor, lu_solve
from diffchain._base.table import View, rows_where
from diffchain._base.types import Number, RealNumber, SitePositions
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.resonance.contour import CIRCLE, NODES, integral, poles_of, probes, weight
from diffchain.resonance.equations import (
    Frame,
    Setting,
    by_particle,
    damped,
    settings_at,
    with_rate,
)
from diffchain.resonance.model import Resonator, as_frequency
from diffchain.resonance.newton import (
    ACCURACY,
    Resonant,
    Root,
    beside,
    describe,
    first_guess,
    newton_step,
    with_derivatives,
)
from diffchain.status import Status, first_failure, nan_unless

# From the contour's five digits or more, two steps reach rounding, and the third shows it.
_STEPS = 3
# Slots for estimates that turn out to be noise, or just outside.
_SPARE = 4
# A branch point this many radii from the centre shifts the count by less than 1e-3.
CLEARANCE = 1.12


class Resonances(Resonant):
    """A list of resonances, by rising frequency, with one status. Unused slots hold zeros.

    Attributes:
        found: Which slots hold a resonance. A degenerate one takes a slot for each vector.
        count: Their number by the argument principle.
    """

    found: Bool[Array, "... slots"]
    count: Int[Array, "..."]

    def _view(self) -> View:
        rows = rows_where(self.found, **self._values("frequency", "quality"))
        return View({}, rows, "The disc holds no resonance.")


class _Disc(NamedTuple):
    centre: Complex[Array, ""]
    radius: Float[Array, ""]

    def place(self, frequency: Complex[Array, "..."]) -> Complex[Array, "..."]:
        return (frequency - self.centre) / self.radius


def resonances(
    chain_at: Callable[[Complex[Array, ""]], Chain],
    centre: Number,
    radius: RealNumber,
    *,
    positions: SitePositions | None = None,
    beta_d: RealNumber | None = None,
    polarization: Polarization = X,
    m: int | None = None,
    max_count: int = 16,
    tolerance: RealNumber | None = None,
) -> Resonances:
    """Every complex frequency in a disc at which a chain rings, with no starting guess.

    A contour integral finds them, Newton's method polishes each, and the argument principle checks
    their number. Derivatives, by anything that `chain_at` closes over too, are implicit.

    Args:
        chain_at: A JAX function from a complex frequency, in any unit, to a `Chain`. It must be
            analytic, so a tabulated material needs `Material.fit`.
        centre: The disc's centre, real or complex.
        radius: Its radius, in the same unit.
        positions: For a finite chain: [N] along z, such as `range(N)`, or [N, 3], in periods.
        beta_d: For an infinite chain: the real Bloch wavenumber times the period.
        polarization: "x", "y" or "z". Round particles on the axis ring in each on its own.
        m: The azimuthal order, in place of `polarization`.
        max_count: The length of the list.
        tolerance: The largest relative error of a frequency that counts as OK; 1e-9 by default.

    Returns:
        `Resonances`, with `.frequency`, `.quality`, `.vector` and `.found`. The status is
        `TOO_MANY` if they do not fit the list, and `BRANCH_POINT` if the disc comes within 12% of
        its radius of kd = 0, of an infinite chain's light line, or of the cut below that.

    Example:
        >>> def chain_at(kd):
        ...     return dc.Chain(dc.Particle.sphere(0.45 * kd, 3.48), kd)
        >>> found = dc.resonances(chain_at, 2.05, 0.01, positions=range(10), m=0)
        >>> print(found.count, f"{found.frequency[0].real:.4f} {found.quality[0]:.0f}")
        1 2.0540 2668
    """
    if not callable(chain_at):
        raise TypeError("`chain_at` must be a function from a complex frequency to a Chain.")
    model = Resonator(lambda frequency, _: chain_at(frequency), positions, beta_d)
    centre, radius = as_frequency("centre", centre), as_real("radius", radius)
    if radius.ndim or (slots := operator.index(max_count)) < 1:
        raise ValueError("`radius` must be one number, and `max_count` at least 1.")
    valid = require((radius > 0) & jnp.isfinite(radius), "`radius` must be positive and finite.")
    disc = jax.lax.stop_gradient(_Disc(centre, radius.astype(centre.real.dtype)))
    tolerance = resolve_tolerance("resonances", tolerance, ACCURACY, disc.radius)
    frame, shape, physical = model.checked(centre, None, polarization, m)

    at = jax.vmap(functools.partial(model, value=None))
    nodes = disc.centre + disc.radius * CIRCLE.astype(centre.dtype)
    guesses, wanted, total, clear = _survey(frame, *settings_at(at, nodes), disc, slots)
    clear &= CLEARANCE * disc.radius < disc.centre.real

    def polish(roots: Root) -> Root:
        return _steps(frame, *settings_at(at, beside(roots.frequency)), roots, wanted)

    if isinstance(total, jax.core.Tracer):
        roots = jax.lax.scan(lambda roots, _: (polish(roots), None), guesses, length=_STEPS)[0]
    else:  # A loop over `chain_at` would compile anew at each call.
        roots = functools.reduce(lambda roots, _: polish(roots), range(_STEPS), guesses)
    checks = valid & physical, clear, tolerance
    roots, found, count, status = _verdict(disc, guesses, roots, wanted, total, *checks, slots)
    return _listed(frame, with_derivatives(at, frame, roots, found), found, count, status, shape)


@jit_static("slots")
def _survey(
    frame: Frame, settings: Setting, rates: Setting, disc: _Disc, slots: int
) -> tuple[Root, Bool[Array, " guesses"], Complex[Array, ""], Bool[Array, ""]]:
    """Survey the disc: the guesses, which are in use, their total weight, and `_is_clear`."""
    (count, n), dtype, room = frame.scale.shape, settings.kd.dtype, 2 * slots
    columns = probes(count * n, room, dtype)

    def sample(node: tuple[Setting, Setting]) -> tuple[Array, Array, Array]:
        (a, slope), own = with_rate(frame, *node), damped(frame, node[0])
        right = jnp.concatenate([slope, by_particle(own, jnp.asarray(columns))], axis=1)
        solved = lu_solve(lu_factor(a), right, False)
        return solved[:, len(a) :], jnp.trace(solved), own @ probes(n, room, dtype)[None]

    # The response (1 − αG)⁻¹·α has a pole at each resonance, and no other.
    samples = jax.lax.map(sample, (settings, rates))
    responses, traces, own = jax.tree.map(jnp.nan_to_num, samples)
    estimates = poles_of(responses, room)
    # The phase of det A counts its zeros less its poles, which are the particles' own.
    theirs = jax.vmap(lambda values: poles_of(values, room), 1)(own)
    total = disc.radius * integral(traces, 1)[0]
    total += jnp.where(theirs.clear, weight(theirs.place), 0).sum() * (count // own.shape[1])

    inside = (estimates.strength > 0) & (jnp.abs(estimates.place) < 1.001)
    total -= jnp.where(estimates.clear & ~inside, weight(estimates.place), 0).sum()
    total = jnp.where(jnp.isfinite(samples[1]).all(), total, jnp.nan)
    order = jnp.argsort(-jnp.where(inside, estimates.strength, 0))[: slots + _SPARE]
    wanted = inside[order]
    frequency = disc.centre + disc.radius * jnp.where(wanted, estimates.place[order], 0)
    guesses = first_guess(frequency, jnp.where(wanted[:, None], estimates.vector[order], 1))
    return guesses, wanted, total, _is_clear(settings)


def _is_clear(settings: Setting) -> Bool[Array, ""]:
    """Whether the disc keeps away from the light lines, and from the cuts straight below them."""
    if settings.beta_d is None:
        return jnp.array(True)
    middle = settings.kd.sum() / NODES
    kd = middle + CLEARANCE * (settings.kd - middle)
    cones = settings.medium.open_orders(kd, settings.beta_d)
    return (cones == cones[:, :1]).all() | (kd.imag > 0).all()


@jit
def _steps(frame: Frame, settings: Setting, rates: Setting, roots: Root, wanted: Array) -> Root:
    def one(each: tuple) -> Root:
        return jax.lax.cond(each[0], newton_step, lambda *given: given[-1], frame, *each[1:])

    return jax.lax.map(one, (wanted, settings, rates, roots))


@jit_static("slots")
def _verdict(
    disc: _Disc,
    guesses: Root,
    roots: Root,
    wanted: Bool[Array, " guesses"],
    total: Complex[Array, ""],
    valid: Bool[Array, ""],
    clear: Bool[Array, ""],
    tolerance: Float[Array, ""],
    slots: int,
) -> tuple[Root, Bool[Array, " slots"], Int[Array, ""], Int[Array, ""]]:
    """The distinct roots in the disc, in order, which slots they fill, their count and a status."""
    place, reach = disc.place(roots.frequency), jnp.abs(disc.centre) + disc.radius
    real = wanted & (roots.step <= jnp.maximum(tolerance, 10 * roots.rounding))
    real &= jnp.abs(place - disc.place(guesses.frequency)) < 0.01
    apart = jnp.abs(roots.frequency[:, None] - roots.frequency[None]) / reach
    parallel = jnp.abs(roots.vector.conj() @ roots.vector.T) > 0.9999
    same = real[None] & parallel & (apart <= 10 * (roots.error[:, None] + roots.error[None]))
    real &= ~jnp.tril(same, -1).any(axis=1)

    found = real & (jnp.abs(place) <= 1)
    missing = total - jnp.where(real, weight(place), 0).sum()
    count = found.sum() + jnp.nan_to_num(jnp.round(missing.real)).astype(int)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (clear, Status.BRANCH_POINT),
        (jnp.isfinite(total), Status.INVALID_INPUT),  # The model fails somewhere on the circle.
        (count <= slots, Status.TOO_MANY),
        (jnp.abs(missing) < 0.05, Status.COUNT_MISMATCH),  # A root inside weighs 1/2 or more.
        ((~found | (roots.error <= tolerance)).all(), Status.INACCURATE),
    )
    order = jnp.argsort(jnp.where(found, place.real, jnp.inf))
    order = jnp.pad(order, (0, max(0, slots - len(order))))[:slots]
    found = (jnp.arange(slots) < found.sum()) & (status == Status.OK)
    roots = jax.tree.map(lambda field: field[order], roots)
    frequency = jnp.where(found, roots.frequency, disc.centre)
    vector = jnp.where(found[:, None], roots.vector, 1)
    return roots._replace(frequency=frequency, vector=vector), found, count, status


@jit_static("shape")
def _listed(
    frame: Frame, roots: Root, found: Array, count: Array, status: Array, shape: tuple[int, ...]
) -> Resonances:
    each = describe(frame, roots, jnp.where(found, Status.OK, Status.UNRESOLVED), shape)
    blank = jax.vmap(lambda found, figure: jnp.where(found, figure, 0))
    error, *figures = (
        blank(found, figure) for figure in (each.error, each.frequency, each.quality, each.vector)
    )
    frequency, quality, vector = nan_unless(status == Status.OK, figures)
    error = jnp.where(status == Status.OK, error.max(), jnp.inf)
    return Resonances(status, error, frequency, quality, vector, found, count)
