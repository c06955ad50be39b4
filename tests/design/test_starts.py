"""Many starts: which are dropped, and which designs are told apart."""

import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc
from diffchain.batch import solves
from diffchain.design.merit import guarded, with_residuals

# The given start lies in the valley with the highest floor.
VARIABLES = {"x": dc.Variable([2.9, -3.0], -3.4, 3.4), "held": dc.Variable(0.0, 0, 0)}


def valleys(p):
    """Curved valleys with their minima near x = 0, ±1, ±2 and ±3, the lowest at 0."""
    x, y = p["x"]
    residuals = jnp.stack([jnp.sin(jnp.pi * x), 30 * (y - jnp.cos(3 * x)), 0.01 * (x - 0.3)])
    return with_residuals(guarded(jnp.sum(residuals**2), 0.0, (True, 0)), residuals)


def run(**options):
    return dc.optimize(valleys, VARIABLES, progress=False, **{"starts": 32} | options)


def test_the_alternatives_are_the_other_minima_in_order_each_once():
    design = run()
    found = [design, *design.alternatives]
    places = np.array([each.parameters["x"][0] for each in found])
    np.testing.assert_allclose(places, [0, 1, -1, 2, -2, 3, -3], atol=1e-4)
    expected = 1e-4 * (places.round() - 0.3) ** 2
    np.testing.assert_allclose([each.value for each in found], expected, rtol=1e-4)


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs"])
def test_dropping_saves_evaluations_and_keeps_the_best_and_the_given_start(optimizer, monkeypatch):
    monkeypatch.setattr("diffchain.design.gauss_newton.GaussNewton.patience", 3)
    monkeypatch.setattr("diffchain.design.descent.Descent.patience", 12)
    whole, thinned = run(optimizer=optimizer), run(optimizer=optimizer, finalists=2)
    dropped = [start for start in thinned.starts if start.stop_reason == "dropped"]
    assert len(dropped) > 8 and not set(map(id, dropped)) & set(map(id, thinned.alternatives))
    assert sum(s.evaluations for s in thinned.starts) < sum(s.evaluations for s in whole.starts)
    assert thinned.value == pytest.approx(1e-4 * 0.3**2, rel=1e-4)
    assert thinned.starts[0].value == pytest.approx(whole.starts[0].value, rel=1e-9)


def test_a_resumed_run_drops_the_same_starts(tmp_path, monkeypatch):
    def interrupt(*_):
        if len(seen := calls.setdefault("seen", [])) == 7:
            raise KeyboardInterrupt
        seen.append(1)

    monkeypatch.setattr("diffchain.design.gauss_newton.GaussNewton.patience", 3)
    calls, options = {}, {"finalists": 2, "checkpoint": tmp_path / "run.npz", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        run(callback=interrupt, **options)
    for one, other in zip(run(**options).starts, run(finalists=2).starts, strict=True):
        assert (one.value, one.stop_reason) == (other.value, other.stop_reason)


def test_an_accelerator_s_batch_gives_the_same_designs(monkeypatch):
    in_turn = run()
    monkeypatch.setattr(solves, "_takes_turns", lambda device: False)
    np.testing.assert_allclose(*([s.value for s in d.starts] for d in (run(), in_turn)), rtol=1e-8)


@pytest.mark.parametrize("finalists", [0, 2.5])
def test_a_bad_count_of_finalists_is_named(finalists):
    with pytest.raises(ValueError, match="`finalists` must be a positive integer"):
        run(finalists=finalists)
