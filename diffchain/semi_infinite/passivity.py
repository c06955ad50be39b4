"""The power of lossy modes, which is not the sum of their squared amplitudes.

Two lossy modes also carry power together. So a passive device's matrix among them can have a
singular value above 1, most of all beside a band edge, where a mode and its echo are nearly alike.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from diffchain._base.checks import known
from diffchain._base.jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.response import loss_matrix
from diffchain.modes.guided import Modes
from diffchain.particles.arguments import warn_at_caller
from diffchain.semi_infinite.half import HalfChain
from diffchain.special.elementary import exp, sqrt

# Where a product of two modes changes by less in a period, its power would be mostly rounding.
_LEAST_CHANGE = 1e-7
# An overlap or an excess below this is rounding.
ROUNDING = 1e-12
# A summary mentions a larger overlap, whether or not the matrix is passive.
NOTABLE = 0.01
# An overlap moves a singular value by about its own size, and never by this many times that.
_MOST_EXPLAINED = 10
_WARNS = contextvars.ContextVar("warns", default=True)


class PassivityWarning(UserWarning):
    """Among lossy modes, a passive device seems to give out more power than it takes in."""


@jit
def overlaps(particle: AnyParticle, block: Block, modes: Modes) -> Complex[Array, "slots slots"]:
    """The Hermitian form of the power that modes carry to +z, less its lossless diag(direction).

    The flux of a product of two modes falls by the factor q in a period, and by what a site absorbs
    of it. That gives the flux on either side of the site, and this is their mean.
    """
    found, direction = modes.found, modes.direction.astype(np.int8)
    waves = modes.vector / sqrt(jnp.where(found, direction * modes.flux, 1) + 0j)[:, None]
    q = exp(1j * (modes.beta_d[None] - modes.beta_d.conj()[:, None]))
    resolved = found[None] & found[:, None] & (jnp.abs(1 - q) > _LEAST_CHANGE)
    absorbed = waves.conj() @ (loss_matrix(particle, block) + 0j) @ waves.T
    power = absorbed * (1 + q) / jnp.where(resolved, 1 - q, 1)
    return jnp.where(resolved, power - jnp.diag(direction), 0)


def at_a_port(
    half: HalfChain, incident: Modes, outgoing: Modes
) -> Complex[Array, "2 slots 2 slots"]:
    """The `overlaps` of a half chain's modes, as [incident or outgoing, slot] twice."""
    shape = 2 * (2, len(incident.found))
    if half.bloch.lossless:
        return jnp.zeros(shape, incident.vector.dtype) + 0j
    both = jax.tree.map(lambda *ways: jnp.concatenate(ways), incident, outgoing)
    return overlaps(half.chain.particle, half.bloch.site.block, both).reshape(shape)


def among_power_waves(
    s: Complex[np.ndarray, "ports ports"], overlap: Complex[np.ndarray, "waves waves"]
) -> Complex[np.ndarray, "ports ports"]:
    """Rewrite an S-matrix among the mixtures of its modes that are orthogonal in power.

    `overlap` is that of the power which enters, among the incident modes and then the outgoing.
    With J = diag(1, −1), the mixing T = √(1 + J·overlap) has T†JT = J + overlap.
    """
    from scipy.linalg import sqrtm

    way, one = np.repeat([1, -1], len(s)), np.eye(len(s))
    mixing = sqrtm(np.eye(len(way)) + way[:, None] * overlap)
    into, out_of = np.split(mixing @ np.vstack([one, s]), 2)
    mixed = np.linalg.solve(into.T, out_of.T).T
    # The mixing leaves out the unguided waves, which would cost a reciprocal device its symmetry.
    return (mixed + mixed.T) / 2 if np.allclose(s, s.T, rtol=0, atol=1e-7) else mixed


def excess(
    s: Complex[ArrayLike, "... ports ports"], error: Float[ArrayLike, "..."]
) -> Float[np.ndarray, "..."]:
    """How far each matrix's largest singular value exceeds 1, or 0 if its error allows for that."""
    s = np.nan_to_num(np.asarray(s))
    above = np.linalg.norm(s, 2, axis=(-2, -1)) - 1
    return np.where(above > s.shape[-1] * np.asarray(error) + ROUNDING, above, 0)


def warn_unless_passive(
    s: Complex[ArrayLike, "... ports ports"],
    error: Float[ArrayLike, "..."],
    overlap: Float[ArrayLike, "..."],
    left_over: Float[ArrayLike, "..."] = 0.0,
    growth: float = 1.0,
) -> None:
    """Warn of the worst of these matrices, or else of a negative share that is `left_over`.

    `growth` is the most that the place of the reference plane multiplies an amplitude by.
    Nothing is said under `jit` or `vmap`, nor of lossless modes, among which gain is real.
    """
    if not _WARNS.get():
        return
    values = [value for value in map(known, (s, error, overlap, left_over)) if value is not None]
    if len(values) < 4 or not (values[2] > ROUNDING).any():
        return
    s, error, overlap, left_over = values
    above = np.ravel(excess(s, error) * (overlap > ROUNDING))
    if above.any():
        message = not_passive(above.max(), overlap.ravel()[above.argmax()], growth=growth)
    elif (lacking := -left_over.min()) > s.shape[-1] * error.max() + ROUNDING:
        message = f"The shares of power add up to {lacking:.2g} more than 1. "
        message += _cause(lacking, overlap.max())
    else:
        return
    warn_at_caller(message, PassivityWarning)


def not_passive(above: float, overlap: float, where: str = "", growth: float = 1.0) -> str:
    """What every route to S-parameters says of a matrix that is not passive."""
    plane = (
        " The waves are compared at site 0, as if the chain's loss went on through the end, which "
        f"raises an amplitude by up to {100 * (growth - 1):.3g}%."
    )
    return (
        f"The S-matrix among the modes is not passive: {where}its largest singular value exceeds 1 "
        f"by {above:.2g}. {_cause((1 + above) / growth - 1, overlap)}{plane * (growth > 1)}"
    )


def not_orthogonal(overlap: float) -> str:
    """What an overlap means for a share of power."""
    return (
        f"Lossy modes are not orthogonal in power, and these overlap by {overlap:.2g}, so a "
        "squared amplitude is a share of power only to about that much."
    )


def _cause(above: float, overlap: float) -> str:
    if above <= _MOST_EXPLAINED * overlap:
        return not_orthogonal(overlap)
    return f"The modes overlap in power by only {overlap:.2g}, so look for particles with gain."


@contextlib.contextmanager
def unwarned() -> Iterator[None]:
    """Hold back this thread's warnings, for a caller that judges a whole band itself."""
    token = _WARNS.set(False)
    try:
        yield
    finally:
        _WARNS.reset(token)
