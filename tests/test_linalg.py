import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference

from diffchain._base import linalg as _linalg


def random(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("n", [2, 3, 6])
def test_inverses_and_determinants_against_numpy(n):
    matrices = random(3, 4, n, n)
    matrices[0, 0] = np.eye(n)[::-1]  # This one needs pivoting.
    np.testing.assert_allclose(_linalg.invert(matrices), np.linalg.inv(matrices), atol=1e-12)
    determinants = jax.jit(jax.vmap(jax.vmap(_linalg.determinant_of_one_minus)))
    expected = np.linalg.det(matrices)
    np.testing.assert_allclose(determinants(np.eye(n) - matrices), expected, rtol=1e-12)


def test_the_determinants_derivatives_at_a_single_and_a_double_zero():
    """The leading columns vanish exactly, so pivots sought within them would be 0."""
    change, circle = random(2, 5, 5)[0], np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None]

    def along(t, matrix):
        return _linalg.determinant_of_one_minus(np.eye(5) - matrix - t * change).real

    taylor = jax.jit(lambda *at: (*jax.value_and_grad(along)(*at), jax.hessian(along)(*at) / 2))
    for zeros in 1, 2:
        matrix = random(5, 5) * (np.arange(5) >= zeros)[None]
        polynomial = np.fft.fft(np.linalg.det(matrix + circle * change)).real / 6
        assert abs(polynomial[zeros]) > 1
        np.testing.assert_allclose(taylor(0.0, matrix), polynomial[:3], atol=1e-11)


@pytest.mark.parametrize("inner", [(0, 0), (0, None), (None, 0)])
def test_nested_batches_are_solved_and_never_reach_lapack_whole(inner):
    matrix = random(*[3] * (inner[0] == 0), 5, 5)
    right = random(4, *[3] * (inner[1] == 0), 5, 2)
    batched = jax.jit(jax.vmap(jax.vmap(_linalg.solve, inner), (None, 0)))
    exact = np.linalg.solve(matrix, right if inner[1] == 0 else right[:, None])
    np.testing.assert_allclose(batched(matrix, right), exact, atol=1e-12)
    lines = batched.trace(matrix, right).lower(lowering_platforms=("cpu",)).as_text().splitlines()
    calls = [line for line in lines if "@lapack_" in line]
    assert calls and all('num_batch_dims = "0"' in call for call in calls)


@pytest.mark.parametrize("solve", [_linalg.solve, lambda a, b: _linalg.invert(a) @ b])
def test_first_and_second_derivatives(solve):
    def size(t):
        matrices = random(3, 5, 5) + t * random(5, 3, 5).swapaxes(0, 1)
        return jnp.abs(jax.vmap(solve)(matrices, random(3, 5, 2) + t)).sum()

    value, slope, curve = (jax.jit(f) for f in (size, jax.grad(size), jax.hessian(size)))
    assert float(slope(0.1)) == pytest.approx(central_difference(value, 0.1, 1e-4), rel=1e-7)
    assert float(curve(0.1)) == pytest.approx(central_difference(slope, 0.1, 1e-4), rel=1e-7)
