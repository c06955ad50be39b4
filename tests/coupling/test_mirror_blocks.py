"""The blocks of a particle that mixes the orders m but keeps mirror planes."""

import math

import numpy as np
import pytest

import diffchain as dc
from diffchain.coupling.block import DIPOLES, WHOLE, Block, MirrorBlock, overlap
from diffchain.coupling.block_choice import block_of
from diffchain.particles.multipoles import pack

LMAX = 3
WAVES = Block(WHOLE, LMAX)
QUARTERS = [MirrorBlock(name, LMAX, m) for name in "xy" for m in (1, 0)]
HALVES = [MirrorBlock(name, LMAX) for name in "xy"]


@pytest.mark.parametrize("blocks", [HALVES, QUARTERS])
def test_together_they_are_a_basis_of_all_waves(blocks):
    basis = np.concatenate([overlap(block, WAVES) for block in blocks])
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(WAVES.size), atol=1e-14)
    assert len(basis) == WAVES.size and sum(block.rank for block in blocks) == WAVES.rank


@pytest.mark.parametrize("block", HALVES + QUARTERS, ids=str)
def test_the_coupling_of_all_waves_keeps_to_each(block):
    into, own = overlap(block, WAVES), block.axial
    np.testing.assert_allclose(own.series @ into, into @ WAVES.axial.series, atol=1e-9)
    np.testing.assert_allclose(own.parity[:, None] * into, into * WAVES.mirror_signs, atol=1e-14)
    for power, term in enumerate(own.series):  # ∫ tˢ·exp(−t) dt is s!.
        product = sum(own.receive[j] @ own.emit[power - j] for j in range(power + 1))
        np.testing.assert_allclose(math.factorial(power) * product, term, atol=1e-9)


def test_the_first_components_are_the_cartesian_dipoles():
    for block, dipoles in zip(HALVES, ([0, 4, 2], [1, 3, 5]), strict=True):
        np.testing.assert_allclose(overlap(DIPOLES, block)[:, :3], np.eye(6)[:, dipoles])


@pytest.mark.parametrize(("symmetry", "blocks"), [("mirror", HALVES), ("orthorhombic", QUARTERS)])
def test_a_stated_symmetry_leaves_what_lies_within_the_blocks(symmetry, blocks):
    matrix = np.random.default_rng(0).normal(size=(WAVES.size, WAVES.size)) + 0j
    parts = [overlap(WAVES, block) @ overlap(block, WAVES) for block in blocks]
    expected = sum(part @ matrix @ part for part in parts)
    if symmetry == "orthorhombic":  # The plane z = 0 too, and so the inversion.
        expected *= np.equal.outer(WAVES.parity, WAVES.parity)
    np.testing.assert_allclose(pack(matrix, LMAX, symmetry), expected, atol=1e-14)
    with pytest.raises(ValueError, match=f"not {symmetry}"):
        dc.TMatrix(matrix, symmetry=symmetry)


def test_a_symmetry_counts_only_if_it_is_stated():
    matrix = -0.1 * pack(np.diag(np.linspace(0.1, 1, WAVES.size)) + 0j, LMAX, "orthorhombic")
    matrix[0, 4] = matrix[4, 0] = 0.01
    assert block_of(dc.TMatrix(matrix), "x", None) == WAVES
    stated = dc.TMatrix(matrix, symmetry="orthorhombic")
    assert block_of(stated, None, None) == HALVES[0] and block_of(stated, "y", 0) == QUARTERS[3]
    assert block_of(dc.Cell(stated, [0, 0.5]), "y", None) == HALVES[1]
    assert block_of(dc.Cell(stated, [[0, 0, 0], [0, 1, 0.5]]), None, None) == WAVES
    for particle, keywords, message in [
        (stated, ("z", None), 'is "x", with p_x, m_y and p_z'),
        (stated, ("x", 2), "1 for the odd orders"),
        (dc.TMatrix(matrix, symmetry="mirror"), ("x", 1), "standing cone"),
    ]:
        with pytest.raises(ValueError, match=message):
            block_of(particle, *keywords)
