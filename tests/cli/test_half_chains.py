"""The half chains that a run keeps."""

import numpy as np
import pytest

import diffchain as dc
from diffchain.batch import stack
from diffchain.coupling.block import Block
from diffchain.jobs import half_chains
from diffchain.semi_infinite.half import its_modes


def test_a_half_chain_is_kept_for_its_own_chain_and_block_only(monkeypatch):
    monkeypatch.setattr(half_chains, "_recent", {})

    made, solve_each = [], half_chains.solve_each

    def counted(function, shared, chains):
        made.extend(chains.kd)
        return solve_each(function, shared, chains)

    def halves(*kd, a_m=60.0, name="x"):
        chains = stack([dc.Chain(dc.Particle(0.0, a_m), each) for each in kd])
        return half_chains.recent_half_chains(chains, block=Block(name, 1))

    monkeypatch.setattr(half_chains, "solve_each", counted)
    halves(0.2)
    assert list(halves(0.21, 0.2, 0.21).chain.kd) == [0.21, 0.2, 0.21] and made == [0.2, 0.21]
    halves(0.2, a_m=np.nextafter(60, 61)), halves(0.2, name="y")
    assert len(made) == 4
    monkeypatch.setattr(half_chains, "_MOST_BYTES", 1)
    assert halves(0.22).chain.kd == 0.22 and not half_chains._recent


@pytest.mark.parametrize("a_e, a_m", [(0.0, 60.0), (-266.0, -200.0), (-900.0, -900.0)])
def test_a_half_chain_holds_the_modes_that_the_real_axis_gives(a_e, a_m):
    chain = dc.Chain(dc.Particle(a_e, a_m), 0.2)
    ours, theirs = its_modes(dc.half_chain(chain)), dc.guided_modes(chain)
    for name in ("status", "found", "direction", "handedness", "beta_d", "vector", "flux"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, 1e-12)
