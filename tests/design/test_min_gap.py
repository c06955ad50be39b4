"""A least gap in `optimize`, on problems whose optimum is known."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import diffchain as dc
from diffchain.design.merit import guarded, with_residuals

BEADS = {"z": dc.Variable([0.0, 3.0, 6.0, 9.0], -5, 15)}
METHODS = pytest.mark.parametrize(
    ("optimizer", "within"),
    [
        ("gauss_newton", 1e-6),
        ("lbfgs", 1e-5),
        (optax.adam(optax.cosine_decay_schedule(0.1, 400)), 2e-3),
    ],
    ids=["gauss_newton", "lbfgs", "adam"],
)


class Pull(eqx.Module):
    """Springs to fixed places. It refuses a design that is too close, as a solver would."""

    places: np.ndarray
    stiffness: np.ndarray

    def __call__(self, values):
        miss = self.stiffness * (values["z"] - self.places)
        allowed = (jnp.diff(values["z"]) >= 2).all()
        return with_residuals(guarded(miss @ miss, 0.0, (allowed, dc.Status.INVALID_INPUT)), miss)


def spacings(values):
    return jnp.diff(values["z"])


def pulled(places, stiffness=(1, 1, 1, 1), variables=BEADS, **options):
    objective = Pull(np.array(places, float), np.array(stiffness, float))
    options = {"clearances": spacings, "min_gap": 2} | options
    return dc.optimize(objective, variables, progress=False, **options)


@METHODS
def test_beads_that_are_pulled_together_stop_at_the_gap(optimizer, within):
    """Three that touch centre on their mean pull, 4, and the fourth is free."""
    design = pulled([4, 5, 3, 12], optimizer=optimizer)
    assert design.ok
    np.testing.assert_allclose(design.parameters["z"], [2, 4, 6, 12], atol=within)
    assert np.diff(design.path["z"]).min() >= 2


@METHODS
def test_beads_that_touch_at_the_start_can_part(optimizer, within):
    touching = {"z": dc.Variable([-5.0, -3.0, -1.0, 1.0], -5, 15)}
    design = pulled([0, 3, 6, 9], variables=touching, optimizer=optimizer)
    np.testing.assert_allclose(design.parameters["z"], [0, 3, 6, 9], atol=within)


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs"])
def test_beads_pile_up_against_a_bound(optimizer):
    design = pulled([30, 30, 30, 30], optimizer=optimizer)
    assert design.stop_reason == dc.StopReason.CONVERGED and design.on_bounds == ("z",)
    np.testing.assert_allclose(design.parameters["z"], [9, 11, 13, 15], atol=2e-5)


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs"])
@pytest.mark.parametrize("seed", range(6))
def test_every_start_ends_where_slsqp_does(optimizer, seed):
    rng = np.random.default_rng(seed)
    places, stiffness = rng.uniform(-9, 19, 4), rng.uniform(0.2, 5, 4)
    expected = minimize(
        lambda z: np.sum((stiffness * (z - places)) ** 2) / 1e3,
        BEADS["z"].start,
        method="SLSQP",
        bounds=[(-5, 15)] * 4,
        constraints={"type": "ineq", "fun": lambda z: np.diff(z) - 2},
        tol=1e-14,
    )
    for start in pulled(places, stiffness, optimizer=optimizer, starts=3, seed=seed).starts:
        assert start.ok and np.diff(start.path["z"]).min() >= 2
        assert start.value == pytest.approx(1e3 * expected.fun, rel=1e-5, abs=1e-9)


@METHODS
def test_a_disc_rolls_round_another(optimizer, within):
    """Pulled to a point inside the unit circle, it ends on the radius through that point."""

    def objective(values):
        miss = values["xy"] - jnp.array([0.3, 0.4])
        return with_residuals(guarded(miss @ miss, 0.0, (True, dc.Status.OK)), miss)

    design = dc.optimize(
        objective,
        {"xy": dc.Variable([-1.5, -1.0], -2, 2)},
        clearances=lambda values: jnp.linalg.norm(values["xy"]),
        min_gap=1,
        optimizer=optimizer,
        progress=False,
    )
    np.testing.assert_allclose(design.parameters["xy"], [0.6, 0.8], atol=30 * within)
    assert np.linalg.norm(design.path["xy"], axis=1).min() >= 1


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs"])
def test_a_run_resumes_only_with_its_own_gap(tmp_path, optimizer):
    options = {"optimizer": optimizer, "checkpoint": tmp_path / "run.npz", "resume": True}
    pulled([4, 5, 3, 12], max_steps=2, **options)
    for other in {"min_gap": 2.5}, {"min_gap": 0, "clearances": None}:
        with pytest.raises(ValueError, match="a different least gap"):
            pulled([4, 5, 3, 12], **options | other)
    unbroken = pulled([4, 5, 3, 12], optimizer=optimizer)
    np.testing.assert_array_equal(pulled([4, 5, 3, 12], **options).history, unbroken.history)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_gap": 3.5}, "entry 0 of `clearances` is 3, less than the `min_gap` of 3.5"),
        ({"min_gap": -1}, "zero or positive"),
        ({"clearances": None}, "`min_gap` needs `clearances`"),
        ({"clearances": lambda values: jnp.log(values["z"])}, "must be finite at the start"),
        ({"optimizer": optax.lbfgs()}, "tries designs of its own"),
    ],
)
def test_what_cannot_be_kept_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        pulled([4, 5, 3, 12], **options)
