"""The steps of many surrogates at once, against closed forms and SciPy's SLSQP."""

import numpy as np
import pytest
from scipy.optimize import minimize

from diffchain.batch import take
from diffchain.design.clearance import Walls
from diffchain.design.surrogate import Surrogate
from diffchain.design.trust_step import best_steps

STARTS, N = 12, 5


def random_problem(seed, groups, m, bend=0.0):
    """The slopes span three decades. Some designs lie on a bound, and on a slanted wall."""
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(STARTS, groups, m, N)) * np.geomspace(0.01, 10, N)
    curvature = bend * random.normal(size=(STARTS, groups, m, N, N))
    model = Surrogate(random.normal(size=(STARTS, groups, m)), jacobian, curvature + curvature.mT)
    here = np.clip(random.uniform(-1.3, 1.3, (STARTS, N)), -1, 1)
    slanted = np.append(np.ones(N - 1), 0)[None] / 2
    normal = np.broadcast_to(np.vstack([np.eye(N), -np.eye(N), slanted]), (STARTS, 2 * N + 1, N))
    distance = np.column_stack([1 + here, 1 - here, random.uniform(-1, 1, STARTS).clip(0)])
    return model, Walls(distance, normal), 10 ** random.uniform(-3, 0.5, STARTS)


def by_slsqp(model, walls, radius, first):
    """The lowest value that SLSQP reaches for one start, from the step `first`."""

    def slack(unknowns):
        step = radius[0] * unknowns[None, :N]
        squares = np.sum(model.at(step)[0][0] ** 2, axis=-1)
        room = (walls.distance[0] + walls.normal[0] @ step[0]) / radius[0]
        return np.concatenate([unknowns[N] - squares, room, [1 - unknowns[:N] @ unknowns[:N]]])

    found = minimize(
        lambda unknowns: unknowns[N],
        np.append(first[0] / radius[0], model.value(first)),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 500, "ftol": 1e-12},
    )
    assert slack(found.x).min() > -1e-7
    return found.fun


@pytest.mark.parametrize(("groups", "m", "bend"), [(1, 8, 0), (6, 2, 0), (6, 2, 0.3)])
def test_a_step_keeps_its_limits_and_slsqp_finds_no_better(groups, m, bend):
    model, walls, radius = problem = random_problem(groups, groups, m, bend)
    steps = best_steps(*problem)
    assert (np.linalg.norm(steps, axis=1) <= radius).all()
    assert (walls.distance + np.einsum("swn,sn->sw", walls.normal, steps) > -1e-10).all()
    # A curved model may have several minima, so SLSQP then starts from ours.
    first = steps * (bend > 0)
    expected = [by_slsqp(*take((*problem, first), [start])) for start in range(STARTS)]
    np.testing.assert_allclose(model.value(steps), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("size", [1e-2, 1e-7])
def test_of_all_steps_that_null_the_residuals_it_takes_the_shortest(size):
    model, walls, _ = random_problem(0, 1, 2)
    model = model._replace(residuals=size * model.residuals)
    walls = walls._replace(distance=walls.distance + 0.5)
    steps = best_steps(model, walls, np.full(STARTS, 1.0))
    expected = -(np.linalg.pinv(model.jacobian[:, 0]) @ model.residuals[:, 0, :, None])[..., 0]
    np.testing.assert_allclose(steps, expected, atol=1e-3 * size + 1e-7)
    assert (model.value(steps) < 1e-18 * size**2).all()


def test_a_start_s_step_does_not_depend_on_the_others():
    problem = random_problem(1, 6, 2, 0.3)
    np.testing.assert_allclose(best_steps(*take(problem, [3]))[0], best_steps(*problem)[3], 1e-9)
