"""Gauss-Newton steps, on problems whose optimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc
from diffchain.design.merit import guarded, with_residuals

START = {"x": dc.Variable([-1.2, 1.0], -2, 2)}
CORNERS = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 2.0]])


def run(objective, variables=START, **options):
    return dc.optimize(objective, variables, progress=False, **options)


def squares(residuals, allowed=True):
    value = jnp.sum(jnp.abs(residuals) ** 2)
    return with_residuals(guarded(value, 0.0, (allowed, dc.Status.WEAKLY_BOUND)), residuals)


def rosenbrock(p):
    x, y = p["x"]
    return squares(1 - x + 10j * (y - x**2))


def distances(statistic):
    return lambda p: dc.over_cases(lambda c: squares(p["x"] - c), CORNERS, statistic=statistic)


def test_a_curved_valley_takes_a_third_of_the_evaluations_of_lbfgs():
    design = run(rosenbrock, target=1e-20)
    np.testing.assert_allclose(design.parameters["x"], [1, 1], atol=1e-9)
    # At the start, 2.2² + (10·0.44)² = 24.2.
    assert design.initial_value == pytest.approx(24.2) and np.all(np.diff(design.history) < 0)
    assert 3 * design.evaluations <= run(rosenbrock, target=1e-20, optimizer="lbfgs").evaluations


# The circle through the corners has the radius 1.25. Their squared distances from the centroid are
# 13/9, 13/9 and 16/9.
@pytest.mark.parametrize(
    ("statistic", "centre", "value"), [("max", [0, 0.75], 1.25**2), ("mean", [0, 2 / 3], 14 / 9)]
)
def test_the_circumcentre_and_the_centroid(statistic, centre, value):
    design = run(distances(statistic))
    assert design.stop_reason == dc.StopReason.CONVERGED and design.evaluations < 10
    np.testing.assert_allclose(design.parameters["x"], centre, atol=1e-6)
    assert design.value == pytest.approx(value, rel=1e-10)


def test_an_optimum_on_a_bound_and_a_held_number():
    design = run(rosenbrock, {"x": dc.Variable([-1.2, 1.0], -2, [0.5, 2])})
    # The valley y = x² meets the bound x = 0.5.
    np.testing.assert_allclose(design.parameters["x"], [0.5, 0.25], atol=1e-6)
    assert design.on_bounds == ("x",) and design.stop_reason == dc.StopReason.CONVERGED
    held = run(rosenbrock, {"x": dc.Variable([0.5, 1.0], [-2, 1], [2, 1])})
    np.testing.assert_allclose(held.parameters["x"], [1, 1], atol=1e-9)


def test_a_guard_stops_the_run_and_is_named():
    design = run(lambda p: squares(p["x"] - 1, p["x"][0] < 0))
    assert design.stop_reason == dc.StopReason.BLOCKED and "max_width" in design.message
    assert -1e-6 < design.parameters["x"][0] < 0


def test_a_maximum_is_not_called_converged():
    design = run(lambda p: squares(1 - p["x"] ** 2), {"x": dc.Variable([0.0, 0.0], -2, 2)})
    assert design.stop_reason == dc.StopReason.ZERO_GRADIENT


def test_a_resumed_run_is_the_unbroken_one_and_keeps_its_method(tmp_path):
    for first in ("gauss_newton", "lbfgs"):
        options = {"checkpoint": tmp_path / f"{first}.npz", "resume": True}
        run(rosenbrock, optimizer=first, max_steps=3, **options)
        resumed, unbroken = run(rosenbrock, **options), run(rosenbrock, optimizer=first)
        np.testing.assert_array_equal(resumed.path["x"], unbroken.path["x"])
    with pytest.raises(ValueError, match="different optimizer"):
        run(rosenbrock, optimizer="gauss_newton", **options)


def test_every_start_is_run():
    design = run(rosenbrock, starts=3)
    np.testing.assert_allclose([start.parameters["x"] for start in design.starts], 1, atol=1e-9)


def test_float32():
    with jax.enable_x64(False):
        design = run(rosenbrock)
    assert design.stop_reason == dc.StopReason.CONVERGED
    np.testing.assert_allclose(design.parameters["x"], [1, 1], atol=1e-5)


def test_it_is_refused_without_residuals_or_for_a_maximum():
    for objective, maximize in ((lambda p: rosenbrock(p).value, False), (rosenbrock, True)):
        with pytest.raises(ValueError, match="residuals=True"):
            run(objective, optimizer="gauss_newton", maximize=maximize)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0, 1e-4])
def test_the_squares_of_the_residuals_add_up_to_the_powers(loss):
    particle = dc.Particle(-266.67 - 1j * loss, -200.0 - 1j * loss)
    half = dc.half_chain(dc.Chain(particle, 0.2))
    for merit in (
        dc.reflected_power(half, residuals=True),
        dc.returned_power(half, np.array([[0, 0], [1, 0.5j]]), residuals=True),
    ):
        assert merit.value > 0.01
        assert np.sum(merit.residuals**2) == pytest.approx(float(merit.value), rel=1e-10)
