"""The loop's mechanics, on objectives whose optimum is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffchain as dc
from diffchain.design.merit import guarded


def run(objective, variables, **options):
    return dc.optimize(objective, variables, progress=False, **options)


def pair(start, lower=-2.0, upper=2.0):
    return {"x": dc.Variable(start, lower, upper)}


def rosenbrock(p):
    x, y = p["x"]
    return (1 - x) ** 2 + 100 * (y - x**2) ** 2


def bowl(p):
    return jnp.sum((p["x"] - jnp.array([0.3, -0.7])) ** 2)


def two_wells(p):
    """The deeper well is at x = −1 and a shallower one near +0.95."""
    x, y = p["x"]
    return (x**2 - 1) ** 2 + 0.1 * (x + 1) ** 2 + y**2


def test_lbfgs_solves_rosenbrock_with_a_falling_history():
    design = run(rosenbrock, pair([-1.2, 1.0]))
    assert design.stop_reason == dc.StopReason.CONVERGED and design.ok
    np.testing.assert_allclose(design.parameters["x"], [1, 1], atol=1e-10)
    assert design.initial_value == pytest.approx(24.2)  # 2.2² + 100·0.44².
    assert np.all(np.diff(design.history) < 0) and design.steps < 70
    along_path = [rosenbrock({"x": x}) for x in design.path["x"]]
    np.testing.assert_allclose(design.history, along_path, rtol=1e-9, atol=1e-20)


def test_target_and_step_limit_are_stated():
    reached = run(rosenbrock, pair([-1.2, 1.0]), target=1e-3)
    assert reached.stop_reason == dc.StopReason.TARGET_REACHED
    assert reached.value <= 1e-3 < reached.history[-2]
    cut = run(rosenbrock, pair([-1.2, 1.0]), max_steps=5)
    assert (cut.stop_reason, cut.steps) == (dc.StopReason.MAX_STEPS, 5)
    assert "max_steps" in cut.message


def test_units_do_not_matter():
    tiny = run(
        lambda p: 1e-30 * rosenbrock({"x": p["x"] * 1e9}), pair([-1.2e-9, 1e-9], -2e-9, 2e-9)
    )
    np.testing.assert_allclose(tiny.parameters["x"], [1e-9, 1e-9], rtol=1e-9)


def test_a_runaway_ends_on_the_bound_and_says_so():
    design = run(lambda p: jnp.sum(1 / p["x"]), pair([2.0, 3.0], 1, 2000))
    np.testing.assert_allclose(design.parameters["x"], 2000, rtol=1e-8)
    assert design.on_bounds == ("x",) and design.path["x"].max() <= 2000


def test_a_start_on_a_bound_leaves_it_and_equal_bounds_hold_a_number():
    design = run(bowl, pair([2, 1], [-2, 1], [2, 1]))
    np.testing.assert_allclose(design.parameters["x"], [0.3, 1], atol=1e-7)
    assert design.on_bounds == ()


def test_a_start_at_the_optimum_stays():
    design = run(lambda p: jnp.sum(p["x"] ** 2), pair([0.0, 0.0]))
    assert (design.stop_reason, design.steps, design.value) == (dc.StopReason.CONVERGED, 0, 0)


@pytest.mark.parametrize(
    "objective", [lambda p: -jnp.sum(p["x"] ** 2), lambda p: jax.lax.stop_gradient(bowl(p))]
)
def test_a_zero_gradient_away_from_an_optimum_is_not_called_converged(objective):
    design = run(objective, pair([0.0, 0.0]))
    assert design.stop_reason == dc.StopReason.ZERO_GRADIENT and not design.ok


def test_a_worst_case_converges_to_its_kink():
    def worst(p):
        points = jnp.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 2.0]])
        return dc.over_cases(lambda point: jnp.sum((p["x"] - point) ** 2), points)

    # The centre of the circle through the three points.
    design = run(worst, pair([1.5, -1.0]))
    np.testing.assert_allclose(design.parameters["x"], [0, 0.75], atol=1e-8)


def test_maximize_reports_in_the_objective_s_own_sign():
    design = run(lambda p: 3 - bowl(p), pair([1.0, 1.0]), maximize=True, target=2.999999)
    assert design.stop_reason == dc.StopReason.TARGET_REACHED
    # At the start, 3 − 0.7² − 1.7² = −0.38.
    assert design.initial_value == pytest.approx(-0.38) and 2.999999 <= design.value <= 3


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.05), optax.lbfgs()], ids=["default", "adam", "optax.lbfgs"]
)
def test_a_complex_weight_beside_a_real_radius(optimizer):
    def objective(p):
        return (
            jnp.abs(p["weight"] * p["radius"] / 200 - (1 - 2j)) ** 2 + (p["radius"] / 200 - 1) ** 2
        )

    variables = {"weight": dc.Variable(1 + 0j, -3, 3), "radius": dc.Variable(180, 150, 250)}
    design = run(objective, variables, optimizer=optimizer, target=1e-14, max_steps=2000)
    assert design.stop_reason == dc.StopReason.TARGET_REACHED
    assert np.isrealobj(design.parameters["radius"])
    assert design.parameters["radius"] == pytest.approx(200, abs=1e-4)
    assert design.parameters["weight"] == pytest.approx(1 - 2j, abs=1e-6)


ADAM = optax.adam(0.05)
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(optax.MultiSteps(ADAM, 10), id="MultiSteps"),
        pytest.param(optax.chain(optax.sgd(0.02), optax.apply_every(10)), id="apply_every"),
        pytest.param(optax.lookahead(ADAM, 5, 0.5), id="lookahead"),
        pytest.param(
            optax.adam(optax.join_schedules([lambda _: 1e-14, lambda _: 0.05], [30])),
            id="warm-up",
            marks=SLOW,
        ),
        pytest.param(optax.contrib.sophia(0.02, weight_decay=0), id="sophia", marks=SLOW),
        *(
            pytest.param(
                optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=opaque),
                id=f"sam-{opaque}",
                marks=SLOW,
            )
            for opaque in (False, True)
        ),
    ],
)
def test_optimizers_that_pause_or_need_more_than_a_gradient_reach_the_minimum(optimizer):
    design = run(bowl, pair([1.0, 1.0]), optimizer=optimizer, max_steps=5000, target=1e-6)
    assert design.stop_reason == dc.StopReason.TARGET_REACHED
    np.testing.assert_allclose(design.parameters["x"], [0.3, -0.7], atol=1e-3)


def test_an_optax_optimizer_converges_at_a_minimum_and_nowhere_else():
    def raised(p):
        return 1 + bowl(p)

    design = run(raised, pair([1.0, 1.0]), optimizer=optax.sgd(0.1))
    assert design.stop_reason == dc.StopReason.CONVERGED
    np.testing.assert_allclose(design.parameters["x"], [0.3, -0.7], atol=1e-4)
    idle = run(raised, pair([1.0, 1.0]), optimizer=optax.sgd(1e-13), max_steps=20)
    assert idle.stop_reason == dc.StopReason.MAX_STEPS


def test_an_optimizer_that_cannot_be_called_is_refused_before_the_objective_is_traced():
    needy = optax.GradientTransformationExtraArgs(lambda _: (), lambda g, s, p, *, batch: (g, s))
    for optimizer, words in ((needy, "cannot step"), ("adam", "must be"), (optax.adam, "must be")):
        with pytest.raises(TypeError, match=words):
            run(pytest.fail, pair([1.0, 1.0]), optimizer=optimizer)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)], ids=["default", "sgd"])
def test_a_nan_stops_the_run_with_the_last_good_design(optimizer):
    def cliff(p):
        return jnp.where(p["x"][0] > 1, bowl(p), jnp.nan)

    design = run(cliff, pair([1.8, 0.0]), optimizer=optimizer)
    assert design.stop_reason == dc.StopReason.NOT_FINITE and not design.ok
    assert "NaN" in design.message and np.isfinite(design.history).all()
    assert 1 < design.parameters["x"][0] < 1.1
    assert design.value == pytest.approx(float(bowl(design.parameters)))


def test_a_nan_gradient_counts_as_a_nan():
    def objective(p):
        return bowl(p) + jnp.where(p["x"][0] > 1, 0 * jnp.sqrt(p["x"][0] - 1), 0)

    assert run(objective, pair([1.8, 0.0])).stop_reason == dc.StopReason.NOT_FINITE


def guarded_wells(p):
    """Falls towards x = −1, but is refused below −0.85."""
    return guarded(two_wells(p), jnp.zeros(()), (p["x"][0] > -0.85, dc.Status.NO_GUIDED_MODE))


def test_a_guard_stops_the_run_with_its_own_message():
    design = run(guarded_wells, pair([-0.3, 0.5]))
    assert design.stop_reason == dc.StopReason.BLOCKED
    assert "No guided mode" in design.message
    with pytest.raises(ValueError, match="fails at the start. No guided mode"):
        run(guarded_wells, pair([-1.0, 0.5]))


def test_several_starts_find_the_deeper_well_and_each_runs_as_it_would_alone():
    alone = run(two_wells, pair([1.5, 0.5]))
    design = run(two_wells, pair([1.5, 0.5]), starts=8, seed=1)
    assert alone.parameters["x"][0] > 0.9
    np.testing.assert_allclose(design.parameters["x"], [-1, 0], atol=1e-8)
    np.testing.assert_allclose(design.starts[0].history[:6], alone.history[:6], rtol=1e-10)
    assert design.initial_value == alone.initial_value and len(design.starts) == 8
    other = run(two_wells, pair([1.5, 0.5]), starts=8, seed=2, target=1e-12)
    assert other.starts[1].initial_value != design.starts[1].initial_value
    assert dc.StopReason.OVERTAKEN in [start.stop_reason for start in other.starts]


def test_a_start_that_ran_into_a_guard_does_not_win():
    design = run(guarded_wells, pair([1.5, 0.5]), starts=8, seed=1)
    blocked = [start.value for start in design.starts if not start.ok]
    assert np.isnan(blocked).any() and np.nanmin(blocked) < design.value
    assert design.ok and design.parameters["x"][0] > 0.9


def test_the_objective_is_traced_once():
    traces = []
    run(lambda p: traces.append(1) or bowl(p), pair([1.0, 1.0]))
    assert len(traces) == 1


def test_the_progress_bar_shows_the_step_and_the_value(capsys):
    design = dc.optimize(rosenbrock, pair([-1.2, 1.0]), max_steps=3)
    assert f"Step 3 of at most 3: {design.value:.6g}" in capsys.readouterr().err


def test_float32():
    with jax.enable_x64(False):
        design = run(bowl, pair([1.0, 1.0]))
    np.testing.assert_allclose(design.parameters["x"], [0.3, -0.7], atol=1e-5)


@pytest.mark.parametrize(
    ("variables", "error", "words"),
    [
        (pair(0.0, -np.inf, 1), ValueError, "`x` must be finite"),
        (pair(np.nan), ValueError, "`x` must be finite"),
        (pair(0.0, None, None), ValueError, "`x` must be finite"),
        (pair(3.0), ValueError, "start of `x`, 3.0, is outside"),
        (pair(3j), ValueError, "outside its bounds"),
        (pair(0.0, 1, -1), ValueError, "lower bound of `x` exceeds"),
        (pair([0, 0], [0, 0, 0]), ValueError, "do not broadcast"),
        (pair(1, 1, 1), ValueError, "Nothing can vary"),
        ({}, ValueError, "Nothing can vary"),
        ({"x": 1.0}, TypeError, "must be a Variable"),
    ],
)
def test_bad_variables_are_named(variables, error, words):
    with pytest.raises(error, match=words):
        run(bowl, variables)


@pytest.mark.parametrize("objective", [lambda p: p["x"], lambda p: 1j * bowl(p)])
def test_the_objective_must_be_one_real_number(objective):
    with pytest.raises(TypeError, match="one real number"):
        run(objective, pair([1.0, 1.0]))
