"""A loop over the members of a `vmap` changes no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffchain._base.batching import each_matrix, in_turn
from diffchain._base.linalg import eliminate
from diffchain._base.products import each_product, thin_product

RANDOM = np.random.default_rng(0)


def complex_normal(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


def test_members_in_turn_keep_their_values_and_slopes():
    function = in_turn(lambda x, scale, power: jnp.sum(scale * x**power))
    x = RANDOM.uniform(1, 2, (5, 3))
    batched = jax.vmap(function, (0, None, None))
    assert "scan" in str(jax.make_jaxpr(batched)(x, 0.5, 3))
    np.testing.assert_allclose(batched(x, 0.5, 3), 0.5 * (x**3).sum(1))
    np.testing.assert_allclose(jax.grad(lambda x: batched(x, 0.5, 3).sum())(x), 1.5 * x**2)
    np.testing.assert_allclose(jax.jacfwd(batched, 1)(x, 0.5, 3), (x**3).sum(1))


def test_the_gradient_of_batches_within_a_jit_keeps_their_axes():
    # Every axis has one length, so that a swap would go unnoticed but for the values.
    table, x = RANDOM.normal(size=(2, 2)), RANDOM.normal(size=(2, 2, 2))

    def parts(x, table):
        return table, jax.vmap(lambda row: row @ x)(table), table @ x

    def gradient(parts):
        @jax.jit
        def one(x):
            shared, first, second = parts(x, jnp.asarray(table))
            return shared[0, 1] * first[0] ** 2 + second[1] ** 3

        return jax.grad(lambda x: jnp.vdot(table, jax.vmap(jax.vmap(one))(x)))(x)

    np.testing.assert_allclose(gradient(in_turn(parts)), gradient(parts), rtol=1e-12)


@pytest.mark.parametrize("members", [1, 2, 3])
@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_a_function_of_one_matrix_sees_no_batch(members, axes):
    def product(matrix, columns):
        assert matrix.ndim == columns.ndim == 2
        return matrix @ columns

    matrix, columns = (RANDOM.normal(size=[members] * (axis == 0) + [4, 4]) for axis in axes)
    np.testing.assert_allclose(
        jax.vmap(each_matrix(product), axes)(matrix, columns), matrix @ columns
    )


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_only_members_with_their_own_first_argument_take_turns(axes):
    function = in_turn(jnp.linalg.solve, eliminate)
    matrix, columns = (complex_normal(*[3] * (axis == 0), 4, 4) for axis in axes)
    batched = jax.vmap(function, axes)
    assert ("scan" in str(jax.make_jaxpr(batched)(matrix, columns))) == (axes[0] == 0)
    np.testing.assert_allclose(batched(matrix, columns), np.linalg.solve(matrix, columns))
    _, slope = jax.jvp(lambda x: batched(matrix, x), (columns,), (2 * columns,))
    np.testing.assert_allclose(slope, 2 * np.linalg.solve(matrix, columns))


@pytest.mark.parametrize("inner, columns", [(2, 7), (7, 2)])
def test_the_products_are_those_of_numpy(inner, columns):
    left, right = complex_normal(3, 5, inner), complex_normal(3, inner, columns)
    np.testing.assert_allclose(thin_product(left[0], right[0]), left[0] @ right[0])
    np.testing.assert_allclose(each_product(left, right), left @ right)
