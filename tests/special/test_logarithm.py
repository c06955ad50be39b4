import jax
import numpy as np
import pytest

from diffchain.special.logarithm import fused_log


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_agrees_with_numpy_at_every_scale(dtype):
    rng = np.random.default_rng(0)
    x = np.concatenate([10 ** rng.uniform(-37, 37, 2000), rng.uniform(0.5, 2, 2000)]).astype(dtype)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(fused_log)))(x)
    np.testing.assert_allclose(value, np.log(x.astype(float)), rtol=4 * np.finfo(dtype).eps)
    np.testing.assert_allclose(slope, 1 / x, rtol=np.finfo(dtype).eps)
