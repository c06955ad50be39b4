"""Work in a second thread, and the half chains that a run keeps."""

import threading

import numpy as np
import pytest

import diffchain as dc
from diffchain.coupling.block import Block
from diffchain.jobs import ahead, halves
from diffchain.semi_infinite.half import its_modes


@pytest.mark.parametrize("in_threads", [False, True])
def test_the_result_or_the_error_comes_when_it_is_asked_for(monkeypatch, in_threads):
    monkeypatch.setattr(ahead, "in_threads", in_threads)
    where, failed = ahead.ahead(threading.current_thread), ahead.ahead(int, "one")
    assert (where() is not threading.current_thread()) == in_threads
    with pytest.raises(ValueError, match="invalid literal"):
        failed()


def test_a_half_chain_is_kept_for_its_own_chain_and_block_only(monkeypatch):
    monkeypatch.setattr(halves, "_recent", {})

    def half(a_m=60.0, kd=0.2, name="x"):
        return halves.recent_half_chain(dc.Chain(dc.Particle(0.0, a_m), kd), Block(name, 1))

    first = half()
    assert half() is first
    for other in (half(a_m=np.nextafter(60, 61)), half(kd=0.21), half(name="y")):
        assert other is not first
    monkeypatch.setattr(halves, "_MOST_BYTES", 1)
    assert half(kd=0.22).chain.kd == 0.22 and not halves._recent


@pytest.mark.parametrize("a_e, a_m", [(0.0, 60.0), (-266.0, -200.0), (-900.0, -900.0)])
def test_a_half_chain_holds_the_modes_that_the_real_axis_gives(a_e, a_m):
    chain = dc.Chain(dc.Particle(a_e, a_m), 0.2)
    ours, theirs = its_modes(dc.half_chain(chain)), dc.guided_modes(chain)
    for name in ("status", "found", "direction", "handedness", "beta_d", "vector", "flux"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, 1e-12)
