"""The block that a public call means, from its particle and its `polarization` or `m`."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from diffchain._base.checks import require
from diffchain._base.jit import jit
from diffchain.coupling.block import WHOLE, Block, MirrorBlock
from diffchain.coupling.cell import AnyParticle, contents, count_of
from diffchain.coupling.cutoff import hull_of
from diffchain.coupling.pairs import check_polarization
from diffchain.coupling.response import outer, response, wave_scale
from diffchain.coupling.site import Site
from diffchain.particles.multipoles import MIRRORED, ROUND, wave_count


class _Default(str):
    """A string that tells a default from the same value given on purpose."""


X: str = _Default("x")

# Within the package a block may stand for the keywords that name it, whatever its lmax.
Polarization: TypeAlias = str | Block


def _keywords(polarization: Polarization | None, m: int | None) -> tuple[str | None, int | None]:
    """The `polarization` and `m` that a user would give for the same choice."""
    if not isinstance(polarization, Block):
        return polarization, m
    if polarization.whole:
        return None, m
    if isinstance(polarization, MirrorBlock) and m is None:
        return str(polarization.name), polarization.m
    if isinstance(polarization.name, str) or m is not None:
        return str(polarization.name), m
    return None, polarization.name


def is_named(polarization: Polarization | None, m: int | None) -> bool:
    """Whether the caller chose a block."""
    polarization, m = _keywords(polarization, m)
    return m is not None or not (polarization is None or isinstance(polarization, _Default))


def named_block(
    lmax: int, polarization: Polarization | None, m: int | None, symmetry: str = "axial"
) -> Block:
    """The block of one polarization or order, for such a particle; "x" if neither is given."""
    name, m = _keywords(polarization, m)
    if symmetry in MIRRORED or isinstance(polarization, MirrorBlock):
        return _mirror_block(lmax, "".join(X if name is None else name), m, symmetry)
    if m is None:
        name = X if name is None else name
        check_polarization(name)
        return Block("".join(name), lmax)
    if is_named(name, None):
        raise ValueError('Give `polarization` or `m`, not both: "x" and "y" are |m| = 1.')
    if isinstance(m, bool) or not isinstance(m, int | np.integer):
        raise TypeError(f"`m` must be a Python integer (static under jit), not {m!r}.")
    if abs(m := int(m)) > lmax:
        raise ValueError(
            f"The order m = {m} needs multipoles of degree {abs(m)}, but these end at lmax = "
            f"{lmax}. Use a TMatrix with a higher lmax."
        )
    return Block(m, lmax)


def _mirror_block(lmax: int, name: str, m: int | None, symmetry: str) -> MirrorBlock:
    if name not in ("x", "y"):
        raise ValueError(
            "A substrate, or a particle that stands across the chain, mixes the orders m. Its "
            "`polarization` is "
            f'"x", with p_x, m_y and p_z, or "y", with p_y, m_x and m_z, not {name!r}.'
        )
    if m is not None and (isinstance(m, bool) or not isinstance(m, int | np.integer) or m >> 1):
        raise ValueError(
            "For a particle that stands across the chain, `m` is 1 for the odd orders of a "
            f"`polarization`, or 0 for the even ones, not {m!r}."
        )
    if m is not None and symmetry == "mirror":
        raise ValueError(
            "Without a mirror plane x = 0, as in a standing cone or on a substrate, the odd and "
            "the even orders couple: leave `m` out."
        )
    if (lmax, m) == (1, 0):
        raise ValueError("The even orders alone need an lmax of 2 or more: leave `m` out.")
    return MirrorBlock(name, lmax, None if m is None else int(m))


def stays_in(symmetry: str, block: Block) -> bool:
    """Whether a particle of this symmetry may keep to the block. `keeps_to` has the last word."""
    if block.whole or symmetry in ROUND:
        return True
    enough = MIRRORED[:1] if "m" in block.options else MIRRORED
    return block.mixes and symmetry in enough


def symmetry_of(particle: AnyParticle, substrate: object) -> str:
    """The symmetry of a particle with its substrate, or with None, which leaves the plane y = 0."""
    return particle.symmetry if substrate is None or particle.symmetry == "none" else "mirror"


def block_of(
    particle: AnyParticle,
    polarization: Polarization | None,
    m: int | None,
    substrate: object = None,
    *,
    strict: bool = True,
) -> Block:
    """The block of each particle, in which a chain of this particle or cell is solved.

    Unless `strict`, the six dipoles of a tensor may come with any polarization.
    """
    block = named_block(particle.lmax, polarization, m, symmetry_of(particle, substrate))
    if particle.symmetry != "none":
        return block
    if block.options != {"polarization": "x"} and (
        strict or particle.lmax > 1 or isinstance(block.name, int)
    ):
        raise ValueError(
            "A TensorParticle, a TMatrix that mixes the orders m, or a Cell with positions in "
            "space couples all its components: leave `polarization` and `m` out. Give a T-matrix "
            'that is round about z symmetry="axial".'
        )
    return Block(WHOLE, particle.lmax)


def site_block(site: AnyParticle, block: Block) -> Site:
    """The `Site` whose particles each have these waves. Of several cells, the first counts."""
    particles, offsets = contents(site)
    first = (0,) * len(site.shape)
    hull = hull_of(particles) if offsets is None or offsets.ndim == len(first) + 1 else None
    hull = jax.tree.map(lambda field: field[first].reshape(count_of(site)), hull)
    return Site(block, offsets[first] if first and offsets is not None else offsets, hull)


def block_of_width(
    name: str,
    width: int,
    particle: AnyParticle,
    polarization: Polarization | None,
    m: int | None,
    substrate: object = None,
    *,
    mixed: bool,
) -> Block:
    """The block of a finite chain's vectors, which hold one block or all waves.

    Only all waves will do if they are `mixed`.
    """
    block = block_of(particle, polarization, m, substrate, strict=False)
    whole = Block(WHOLE, particle.lmax)
    if width == whole.size and "m" not in block.options:
        return whole
    if mixed or block.whole:
        raise ValueError(
            "A TensorParticle, a TMatrix that mixes m, or `positions` in three dimensions, couples "
            f"all components: `{name}` must have shape [..., N, {whole.size}], not [..., N, "
            f"{width}], and `m` must be left out.{_advice(particle.lmax)}"
        )
    if width != block.size:
        raise ValueError(
            f"`{name}` must have shape [..., N, {block.size}] for {describe(block)} or, without "
            f"`m`, [..., N, {whole.size}] for all components, not [..., N, {width}]."
            + _advice(particle.lmax)
        )
    return block


def check_drive(width: int, site: Site, named: bool) -> None:
    """Refuse a drive that has the width of this site only by accident."""
    block = site.block
    if not (named or block.whole) and width // site.count in map(wave_count, range(1, block.lmax)):
        raise ValueError(
            f"A drive of {width} components could be all the waves of a lower lmax."
            f'{_advice(block.lmax)} If it is meant as one polarization, say polarization="x".'
        )


def describe(block: Block) -> str:
    """The block, for a message."""
    if block.whole:
        return "all components"
    words = {"polarization": "the polarization {!r}", "m": "m = {}"}
    return " with ".join(words[key].format(value) for key, value in block.options.items())


def _advice(lmax: int) -> str:
    return f" Make the source with lmax={lmax}, or with the chain in place of kd." * (lmax > 1)


def keeps_to(particle: AnyParticle, block: Block) -> Bool[Array, ""] | bool:
    """Whether a particle that is round about z scatters "x" and "y" each into itself."""
    particle = contents(particle)[0]
    if particle.symmetry != "axial" or block.name not in ("x", "y"):
        return True
    return require(
        _has_mirror_plane(particle),
        'This particle has no mirror plane through z, so it turns the polarization "x" into "y". '
        "Solve for m=1 and m=-1, which stay apart.",
    )


@jit
def _has_mirror_plane(particle: AnyParticle) -> Bool[Array, ""]:
    block = Block(1, particle.lmax)
    right, left = response(particle, block), response(particle, Block(-1, particle.lmax))
    flip = outer(jnp.asarray(1 - 2 * block.magnetic))[(None,) * (left.ndim - 2)]
    scale = outer(wave_scale(right, block, jnp.ones(())))
    broken, size = (jnp.abs(x * scale).max((-2, -1)) for x in (right - flip * left, right))
    return ~(broken > jnp.finfo(size.dtype).eps ** 0.625 * size).any()
