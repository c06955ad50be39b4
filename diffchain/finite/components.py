"""From a chain and its drives to the smallest systems that do not couple to each other."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from diffchain.coupling.axial import Axial, axial_tables
from diffchain.coupling.block import Block, MirrorBlock, overlap
from diffchain.coupling.block_choice import symmetry_of
from diffchain.coupling.cell import AnyParticle, contents, count_of
from diffchain.coupling.chain import Chain
from diffchain.coupling.cutoff import Hull, excess, hull_of
from diffchain.coupling.medium import HostOnAxis, Medium
from diffchain.coupling.response import response, wave_scale
from diffchain.coupling.site import Site
from diffchain.finite.circulant import KRYLOV
from diffchain.finite.dense import DENSE
from diffchain.finite.fourier import fast_length
from diffchain.finite.solve import Tolerances, Verdict, solve
from diffchain.finite.system import Method, Positions, System, Vectors
from diffchain.particles.multipoles import MIRRORED, Multipoles


def mixes_orders(particle: AnyParticle, medium: Medium) -> bool:
    """Whether all components couple. On the axis, a symmetry keeps orders or parities apart."""
    return not medium.on_axis or particle.symmetry == "none"


def coupled_site(particle: AnyParticle, site: Site, medium: Medium) -> Site:
    """The largest part of a site's waves that is solved at once."""
    if not site.block.whole or mixes_orders(particle, medium):
        return site
    lmax, standing = site.block.lmax, symmetry_of(particle, medium.surface) in MIRRORED
    return Site(MirrorBlock("x", lmax) if standing else Block(1, lmax), site.positions)


def solve_components(
    method: Method,
    chain: Chain,
    positions: Positions | None,
    drives: Vectors,
    site: Site,
    medium: Medium,
    tolerances: Tolerances,
) -> tuple[Vectors, Verdict]:
    """Solve for the multipoles, in the precision of the drives."""
    real, sites = drives.real.dtype, drives.shape[-1]
    kd, coupled, order = chain.kd.astype(real), coupled_site(chain.particle, site, medium), None
    hull = hull_of(contents(chain.particle)[0]) if medium.on_axis and sites > 1 else None
    if positions is not None:
        positions = positions.astype(real)
        if method is not DENSE or hull is not None:
            order = jnp.argsort(positions)
            positions, drives = positions[order], drives[..., order]

    known = _known(medium, site, kd, positions, max(sites, fast_length(sites, coupled.size)))

    def solve_one(
        alpha: Array, medium: Medium, known: Array | None, drives: Vectors
    ) -> tuple[Vectors, Verdict]:
        alpha = alpha.reshape(-1, coupled.size, coupled.size).astype(drives.dtype)
        alpha = alpha if order is None or len(alpha) == 1 else alpha[order]
        scale = None if site.block.lmax == 1 else wave_scale(alpha, coupled.block, kd).T
        taken = hull and _excess(medium, coupled.block, kd, positions, hull, order)
        given = alpha.transpose(1, 2, 0), scale, kd, positions, sites, coupled, medium, taken
        return solve(method, System(*given, known), drives, tolerances)

    if coupled is site:
        dipoles, verdict = solve_one(response(chain.particle, site.block), medium, known, drives)
    else:
        dipoles, verdict = _by_orders(solve_one, chain.particle, medium, known, drives)
    if order is not None:
        # A gather, since a GPU has no atomic write of 128 bits and may scatter site by site.
        dipoles = dipoles[
            ..., jnp.zeros_like(order).at[order].set(jnp.arange(sites, dtype=order.dtype))
        ]
    return dipoles, verdict


def coupled_field(
    medium: Medium,
    block: Block,
    kd: Float[Array, ""],
    positions: Positions | None,
    dipoles: Complex[Array, "sites n"],
) -> Complex[Array, "sites n"]:
    """The field that given multipoles make at their own places."""
    none, site = jnp.zeros((block.size, block.size, 1), dipoles.dtype), Site(block)
    system = System(none, None, kd, positions, len(dipoles), site, medium)
    return (KRYLOV if positions is None else DENSE).coupling(system)(dipoles.T[None])[0].T


def _known(
    medium: Medium, site: Site, kd: Float[Array, ""], positions: Positions | None, reach: int
) -> Complex[Array, "..."] | None:
    """A substrate's `System.known`: between all places, or over 0, 1, … periods to +z and to −z."""
    if medium.surface is None:
        return None
    if positions is not None:
        return medium.coupling(
            site.block, kd, positions, positions, ~np.eye(len(positions), dtype=bool)
        )
    periods = jnp.arange(1, reach, dtype=kd.dtype)
    own, *ways = medium.along_chain(site, kd, periods, lambda coupling: coupling)
    return jnp.stack([jnp.concatenate([jnp.moveaxis(own, -1, 0), way]) for way in ways])


def _excess(
    medium: Medium,
    block: Block,
    kd: Float[Array, ""],
    positions: Positions | None,
    hull: Hull,
    order: Int[Array, " sites"] | None,
) -> Complex[Array, "2 n n #gaps"]:
    """The `System.excess` of particles at these rising positions, which had that `order`."""
    assert isinstance(medium, HostOnAxis)
    first = second = hull = Hull(*(field.reshape(-1).astype(kd.dtype) for field in hull))
    if len(hull.size) > 1:
        hull = hull if order is None else hull.at(order)
        first, second = hull.at(np.s_[:-1]), hull.at(np.s_[1:])
    gaps = jnp.ones_like(first.size) if positions is None else jnp.diff(positions)
    axial = medium.axial(block)
    forward = excess(axial, kd, gaps, first, second).transpose(1, 2, 0)
    return jnp.stack([forward, forward * axial.signs[..., None]])


class _Orders(NamedTuple):
    """The orders m of a whole vector, each padded to the degrees from 1 on, or its parities."""

    blocks: list[Block]
    axial: Axial
    parts: Complex[np.ndarray, "orders copies n whole"]


@functools.cache
def split_orders(lmax: int, symmetry: str) -> _Orders:
    """Split all waves by order. A sphere's −m, with its magnetic sign flipped, is a drive of m."""
    full, whole, spherical = Block(1, lmax), Block("all", lmax), symmetry == "spherical"
    if symmetry in MIRRORED:
        halves: list[Block] = [MirrorBlock(name, lmax) for name in "xy"]
        parities = np.array([[overlap(half, whole)] for half in halves])
        return _Orders(halves, _stacked([half.axial for half in halves]), parities)
    names: list[tuple] = [(m,) for m in range(-lmax, lmax + 1)]
    if spherical:
        names = [("z",), ("x", "y"), *((m, -m) for m in range(2, lmax + 1))]
    parts = np.zeros((len(names), 1 + spherical, full.size, whole.size), complex)
    for group, part in zip(names, parts, strict=True):
        for copy, block in enumerate(Block(name, lmax) for name in group):
            part[copy, -block.size :] = (
                overlap(block, whole) * (-1) ** (copy * block.magnetic)[:, None]
            )
    blocks = [Block(group[0], lmax) for group in names]
    tables = [
        axial_tables(Multipoles(full.degree, np.full(full.size, m), full.magnetic), (m,))
        for (m,) in (block.orders for block in blocks)
    ]
    return _Orders(blocks, _stacked(tables), parts)


def _stacked(tables: list[Axial]) -> Axial:
    return Axial(*map(np.stack, zip(*tables, strict=True)))


def _by_orders(
    solve_one: Callable[..., tuple[Vectors, Verdict]],
    particle: AnyParticle,
    medium: Medium,
    known: Complex[Array, "..."] | None,
    drives: Vectors,
) -> tuple[Vectors, Verdict]:
    """Solve one order after another, in one compiled loop. The worst verdict stands."""
    spherical = (symmetry := symmetry_of(particle, medium.surface)) == "spherical"
    blocks, axial, parts = split_orders(particle.lmax, symmetry)
    parts = np.kron(np.eye(count_of(particle))[None, None], parts).astype(drives.dtype)
    tables: Axial | Array = axial
    if known is not None:
        tables = jnp.einsum("oiv,...vw,ojw->o...ij", parts[:, 0], known, parts[:, 0].conj())

    def of_order(alpha: Array, tables: Axial | Array, drives: Vectors) -> tuple[Vectors, Verdict]:
        if isinstance(tables, Axial):
            return solve_one(alpha, HostOnAxis(tables), None, drives)
        return solve_one(alpha, medium, tables, drives)

    orders, copies, n, _ = parts.shape
    pieces = jnp.einsum("ocnw,kws->ockns", parts, drives).reshape(orders, -1, n, drives.shape[-1])
    if spherical:
        alpha = response(particle, Block(1, particle.lmax))
        dipoles, verdict = jax.lax.map(lambda each: of_order(alpha, *each), (tables, pieces))
    else:
        alphas = jnp.stack([_padded(response(particle, block), n) for block in blocks])
        dipoles, verdict = jax.lax.map(lambda each: of_order(*each), (alphas, tables, pieces))
    dipoles = dipoles.reshape(orders, copies, len(drives), n, -1)
    worst = jax.tree.map(lambda figure: figure.reshape(-1, len(drives)).max(0), verdict)
    return jnp.einsum("ocnw,ockns->kws", parts.conj(), dipoles), worst


def _padded(alpha: Complex[Array, "... k k"], n: int) -> Complex[Array, "... n n"]:
    return jnp.pad(alpha, [(0, 0)] * (alpha.ndim - 2) + [(n - alpha.shape[-1], 0)] * 2)
