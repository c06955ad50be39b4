import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_lowers_for_cuda

import diffchain as dc
from diffchain.design.merit import guarded


# At x = 1 the three cases have the values 0, 1 and 9, and the slopes 0, −2 and −6.
@pytest.mark.parametrize(
    ("statistic", "value", "slope"), [("max", 9, -6), ("min", 0, 0), ("mean", 10 / 3, -8 / 3)]
)
def test_each_statistic_and_its_gradient(statistic, value, slope):
    def objective(x):
        return dc.over_cases(lambda case: (x - case) ** 2, [1, 2, 4], statistic=statistic).value

    assert jax.value_and_grad(objective)(1.0) == pytest.approx((value, slope))
    assert_lowers_for_cuda(jax.value_and_grad(objective), 1.0)


def test_one_failed_case_fails_the_whole_with_its_status():
    def merit(case):
        return guarded(case, jnp.zeros(()), (case != 2, dc.Status.WEAKLY_BOUND))

    for statistic in ("max", "min", "mean"):
        result = dc.over_cases(merit, [1.0, 2.0, 3.0], statistic=statistic)
        assert result.status == dc.Status.WEAKLY_BOUND and np.isnan(result.value)


def test_errors_within_a_band_have_the_closed_form_optimum():
    errors = dc.fabrication_errors({"x": 0.1}, samples=16, seed=3)

    def objective(p):
        def at(centre):
            miss = lambda error: (p["x"] + error["x"] - centre) ** 2  # noqa: E731
            return dc.over_cases(miss, errors, statistic="mean")

        return dc.over_cases(at, [0.0, 0.2, 1.0])

    design = dc.optimize(objective, {"x": dc.Variable(0.0, -2, 2)}, progress=False)
    # The worst case is least midway between the outer centres, 0 and 1.
    assert design.parameters["x"] == pytest.approx(0.5 - float(errors["x"].mean()), abs=1e-8)


def test_errors_are_seeded_scaled_and_independent():
    drawn = dc.fabrication_errors({"radius": [2, 6], "gap": 2}, samples=4000, seed=1)
    np.testing.assert_allclose(drawn["radius"].std(axis=0), [2, 6], rtol=0.05)
    assert abs(np.corrcoef(drawn["radius"][:, 0], drawn["gap"])[0, 1]) < 0.05
    same, other = (dc.fabrication_errors({"gap": 2}, samples=4000, seed=s)["gap"] for s in (1, 2))
    assert np.array_equal(same, drawn["gap"]) and not np.array_equal(other, same)


def test_bad_cases_are_named():
    for cases in ([], 1.0, {"a": np.ones(2), "b": np.ones(3)}):
        with pytest.raises(ValueError, match="share a first axis"):
            dc.over_cases(lambda case: 0.0, cases)
    with pytest.raises(ValueError, match="`statistic`"):
        dc.over_cases(lambda case: case, [1.0], statistic="worst")
    with pytest.raises(ValueError, match="`samples`"):
        dc.fabrication_errors({"x": 1}, samples=0)


def distance(centre, p):
    return jnp.sum((p["x"] - centre) ** 2)


@given(st.integers(0, 2**32 - 1))
def test_the_loop_ends_at_the_nearest_point_of_any_box(seed):
    generator = np.random.default_rng(seed)
    lower, start, upper = np.sort(generator.normal(size=(3, 3)), axis=0)
    centre = generator.normal(size=3)
    objective = jax.tree_util.Partial(distance, jnp.asarray(centre))
    design = dc.optimize(objective, {"x": dc.Variable(start, lower, upper)}, progress=False)
    assert np.all((lower <= design.path["x"]) & (design.path["x"] <= upper))
    np.testing.assert_allclose(design.parameters["x"], np.clip(centre, lower, upper), atol=1e-6)
