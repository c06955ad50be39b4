"""The matrix A(ω) that is singular at a resonance, for a finite chain or a Bloch wave.

1 − αG has a pole wherever a lone particle resonates, and α⁻¹ − G one wherever it is transparent.
Resonances lie close to the first kind, so both are avoided by

    A = (1 − iα)⁻¹·(1 − αG),

with α scaled to about 1. Its poles are those of a particle with a heavy loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain._base.linalg import invert
from diffchain.coupling.block import Block
from diffchain.coupling.cell import Single
from diffchain.coupling.cutoff import hull_of, mutual_excess
from diffchain.coupling.geometry import Positions
from diffchain.coupling.medium import Medium
from diffchain.coupling.response import outer, response, wave_scale
from diffchain.coupling.site import Site

Frequency = Complex[Array, "..."]


class Setting(NamedTuple):
    """A chain at one frequency. `places` holds all particles, or with `beta_d` one cell's."""

    particles: Single
    kd: Complex[Array, ""]
    places: Positions | None
    beta_d: Float[Array, ""] | None
    medium: Medium


class Frame(NamedTuple):
    """The unknowns: each particle's multipoles in `block`, times `scale`."""

    block: Block
    scale: Float[Array, "count n"]


def frame_of(setting: Setting, block: Block) -> Frame:
    """Choose units in which the response of every particle and degree is about 1."""
    alpha = response(setting.particles, block).reshape(-1, block.size, block.size)
    scale = wave_scale(alpha, block, setting.kd).astype(setting.kd.real.dtype)
    size = jnp.abs(alpha * outer(scale)).max((1, 2))[:, None]
    scale /= jnp.sqrt(jnp.where(size > 0, size, 1))
    return Frame(block, jnp.broadcast_to(scale, (Site(block, setting.places).count, block.size)))


def damped(frame: Frame, setting: Setting) -> Complex[Array, "#count n n"]:
    """The damped response (1 − iα)⁻¹·α of each particle, or just one if all are the same."""
    n = frame.block.size
    alpha = response(setting.particles, frame.block).reshape(-1, n, n)
    alpha = (alpha * outer(frame.scale[: len(alpha)])).astype(setting.kd.dtype)
    identity = jnp.eye(n, dtype=alpha.dtype)[None]
    if setting.particles.symmetry == "spherical":
        # A lone particle resonates at a pole of α, where the slope of the plain quotient cancels.
        inverse = 1 / (1 - 1j * alpha)
        return jnp.where(jnp.abs(alpha) > 1, 1j * (1 - inverse), alpha * inverse)
    return 1j * (identity - invert(identity - 1j * alpha))


def by_particle(
    matrices: Complex[Array, "#count n n"], columns: Complex[Array, "size k"]
) -> Complex[Array, "size k"]:
    """Multiply each particle's rows by that particle's matrix."""
    rows = columns.reshape(-1, matrices.shape[-1], columns.shape[1])
    return (matrices @ rows).reshape(columns.shape)


def matrix(frame: Frame, setting: Setting) -> Complex[Array, "size size"]:
    """The matrix A, written as 1 − (1 − iα)⁻¹·α·(G − i)."""
    coupling = _coupling(frame.block, setting) / outer(frame.scale.ravel())
    identity = jnp.eye(len(coupling), dtype=coupling.dtype)
    return identity - by_particle(damped(frame, setting), coupling - 1j * identity)


def with_rate(
    frame: Frame, setting: Setting, rate: Setting
) -> tuple[Complex[Array, "size size"], Complex[Array, "size size"]]:
    """The matrices A and dA/dω, from the setting and the setting's derivative."""
    return jax.jvp(lambda setting: matrix(frame, setting), (setting,), (rate,))


def settings_at(at: Callable[[Array], Setting], frequency: Frequency) -> tuple[Setting, Setting]:
    """The settings and their derivatives by ω, for a search that is not differentiated."""
    return jax.lax.stop_gradient(jax.jvp(at, (frequency,), (jnp.ones_like(frequency),)))


def _coupling(block: Block, setting: Setting) -> Complex[Array, "size size"]:
    particles, kd, places, beta_d, medium = setting
    hull, count = hull_of(particles) if medium.on_axis else None, Site(block, places).count
    hull = jax.tree.map(lambda field: jnp.broadcast_to(field, (count,)), hull)
    if beta_d is None:
        assert places is not None
        plain = medium.mutual_coupling(block, kd, places)
        return plain if hull is None else plain - mutual_excess(block.axial, kd, places, hull)
    site = Site(block, places, hull)
    lattice = medium.bloch_sum(site, kd, jnp.ones(site.size, kd.real.dtype))
    framed = lattice.at(beta_d.astype(kd.dtype))
    return lattice.frame @ framed @ lattice.frame.conj().T
