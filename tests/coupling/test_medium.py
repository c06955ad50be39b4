"""Each form in which a medium gives its coupling agrees with the coupling between two places."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import exhaustive

import diffchain as dc
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.block_choice import site_block
from diffchain.coupling.density import joined_blocks
from diffchain.coupling.medium import HostInSpace, HostOnAxis, medium_of

KD, PARTICLE = jnp.array(1.3), dc.Particle(1.0, 2.0)
SITES = {
    "lone": (PARTICLE, Block("x", 2)),
    "dimer": (dc.Cell(PARTICLE, [0.1, 0.5]), Block(0, 2)),
    "zigzag": (dc.Cell(PARTICLE, [[0, 0, 0], [0.3, 0.1, 0.5]]), DIPOLES),
}


def medium_and_site(name):
    particle, block = SITES[name]
    return medium_of(dc.Chain(particle, KD)), site_block(particle, block)


@jax.jit
def between_sites(medium, site, z):
    """The field at the site z periods ahead of the one at the origin."""
    own, distinct = jnp.asarray(site.offsets, float), np.ones((site.count,) * 2, bool)
    moved = own + medium.places(jnp.array([z]))
    return joined_blocks(medium.coupling(site.block, KD, moved, own, distinct))


def test_cells_or_positions_in_space_choose_the_medium():
    on_axis, in_space = (dc.Chain(SITES[name][0], KD) for name in ("dimer", "zigzag"))
    assert medium_of(on_axis) == medium_of(on_axis, jnp.arange(3.0)) == HostOnAxis()
    assert medium_of(in_space) == medium_of(on_axis, jnp.eye(3)) == HostInSpace()


def test_the_two_hosts_agree_on_the_axis():
    def coupling(medium):
        return medium.mutual_coupling(Block("all", 2), KD, medium.places(jnp.array([0, 1.4, -2])))

    both = [jax.jit(coupling)(medium) for medium in (HostOnAxis(), HostInSpace())]
    np.testing.assert_allclose(*both, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["lone", "zigzag"])
def test_the_coupling_along_the_chain(name):
    medium, site = medium_and_site(name)
    _, *ways = jax.jit(
        lambda: medium.along_chain(site, KD, jnp.array([3.0]), lambda x: x.transpose(1, 2, 0))
    )()
    for found, z in zip(ways, (3.0, -3.0), strict=True):
        np.testing.assert_allclose(found[..., 0], between_sites(medium, site, z), atol=1e-13)


@exhaustive
def test_a_substrate_couples_alike_by_its_waves_and_by_sommerfelds_integrals():
    cell = dc.Cell(dc.TMatrix.sphere(0.2, 3.48, 2), [0.1, 0.5])
    chain = dc.Chain(cell, KD, dc.Substrate(1.45, 0.2))
    bloch, plain = dc.half_chain(chain).bloch, medium_of(chain)
    site, planes, nodes = bloch.site, bloch.planes, bloch.planes.fine_nodes()
    before = jnp.asarray(site.offsets) - 1
    backward = planes.seen_at(KD, nodes, before).dense() @ planes.leaving(KD, nodes)
    forward = planes.entering(KD, nodes) @ planes.sent_from(KD, nodes, before).dense().mT
    for periods in 1.0, 4.0, 3000.0:
        decay = jnp.exp((1j * bloch.line - nodes.t) * (periods - 1))
        for waves, z in (forward, periods), (backward, -periods):
            exact = between_sites(plain, site, z)
            for found in jnp.tensordot(decay, waves, 1), between_sites(bloch.medium, site, z):
                # The path's rule has an absolute error, which shows thousands of periods away.
                allowed = 1e-10 * abs(exact).max() + 5e-11
                np.testing.assert_allclose(found, exact, rtol=0, atol=allowed)


@pytest.mark.parametrize("name", SITES)
def test_the_planes_carry_the_coupling_both_ways(name):
    medium, site = medium_and_site(name)
    planes, dtype = medium.planes(site), np.dtype(float)

    @jax.jit
    def summed(periods):
        nodes = jax.tree.map(lambda both: both[0], planes.interleaved_nodes(dtype))
        before = jnp.asarray(site.offsets, float) - medium.places(jnp.ones(1))
        decay = jnp.exp((1j * KD - nodes.t) * (periods - 1))
        backward = planes.seen_at(KD, nodes, before).dense() @ planes.leaving(KD, nodes)
        forward = planes.entering(KD, nodes) @ planes.sent_from(KD, nodes, before).dense().mT
        return [jnp.tensordot(decay, x, 1) for x in (forward, backward)]

    for periods in 1.0, 4.0, 30.0:
        for found, z in zip(summed(periods), (periods, -periods), strict=True):
            exact = between_sites(medium, site, z)
            np.testing.assert_allclose(found, exact, rtol=0, atol=1e-8 * abs(exact).max())
    assert planes.unknowns(dtype) == planes.interleaved_nodes(dtype).t.shape[1] * planes.rank
