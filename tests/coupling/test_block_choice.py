"""A block in place of `polarization` means what its keywords do."""

import numpy as np
import pytest

import diffchain as dc
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import block_of, block_of_width, is_named

SPHERE = dc.TMatrix.sphere(0.8, 3.48, 2)
PARTICLES = [dc.Particle(1.0, 2.0), SPHERE, dc.TensorParticle(1j * np.eye(6))]
BLOCKS = [Block(name, 2) for name in ("x", "y", "z", 0, -1, 2, WHOLE)]


def outcome(function, **keywords):
    try:
        return function(**{"polarization": None, "m": None} | keywords)
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: str(block.name))
@pytest.mark.parametrize("particle", PARTICLES, ids=["pair", "sphere", "tensor"])
def test_a_block_is_chosen_or_refused_as_its_keywords_are(particle, block):
    width = Block(WHOLE, particle.lmax).size
    for choose in (
        is_named,
        lambda **named: block_of(particle, **named),
        lambda **named: block_of(particle, **named, strict=False),
        lambda **named: block_of_width("drive", width, particle, **named, mixed=False),
    ):
        assert outcome(choose, polarization=block) == outcome(choose, **block.options)


@pytest.mark.parametrize("block", [Block("y", 2), Block(-1, 2), Block(WHOLE, 2)])
def test_a_public_call_takes_a_block(block):
    def drive(**named):
        return dc.point_source("huygens", 0, 2, lmax=2, **named)

    np.testing.assert_array_equal(drive(polarization=block), drive(**block.options))


@pytest.mark.parametrize("name", ["x", 1])
def test_a_block_and_an_order_are_refused_together(name):
    with pytest.raises(ValueError, match="not both"):
        block_of(SPHERE, Block(name, 2), 1)
