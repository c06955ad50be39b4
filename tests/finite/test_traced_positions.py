"""Positions that are computed under jit, where zᵢ − zᵢ need not be zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc

# The optimizer fuses the division into the difference, so it is on whatever the suite's flags.
OPTIMIZED = {"xla_backend_optimization_level": 3}
Z_NM = 320 * np.arange(1.0, 9)


def energy(z_nm, solver, in_space):
    air = dc.Host()
    chain = dc.Chain(air.sphere(115.0, 1000, 3.57), air.kd(320, 1000))
    positions = jnp.outer(z_nm, jnp.array([0, 0, 1])) if in_space else z_nm
    drive = dc.point_source(np.eye(6 if in_space else 2)[0], 0, 8)
    result = dc.finite_response(chain, drive, positions / 320, solver=solver)
    return jnp.sum(abs(result.dipoles) ** 2), result.status


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, in_space", [("dense", False), ("sweep", False), ("krylov", False), ("dense", True)]
)
def test_a_site_never_acts_on_itself(solver, in_space):
    function = jax.jit(
        jax.value_and_grad(lambda z: energy(z, solver, in_space), has_aux=True),
        compiler_options=OPTIMIZED,
    )
    (value, status), _ = function(Z_NM)
    # The value is that of `equations.dipoles`, in NumPy.
    assert status == 0 and value == pytest.approx(0.16062340714596, rel=1e-11)
    (_, status), _ = function(np.append(Z_NM[:-1], Z_NM[2]))
    assert status == dc.Status.INVALID_INPUT
