"""Each call on infinite and semi-infinite chains, and its gradient, lowers for CUDA."""

import equinox as eqx
import jax
import numpy as np
import pytest
from support import assert_lowers_for_cuda

import diffchain as dc

DRIVE = np.ones((3, 2))


def chain(a):
    return dc.Chain(dc.Particle(a, a + 60), 0.2 + 0 * a)


def tensor(a):
    return dc.Chain(dc.TensorParticle.isotropic(chain(a).particle), 0.2)


CALLS = {
    "polylog": lambda a: [dc.polylog(s, a) for s in range(4)],
    "lattice_sums": lambda a: (dc.lattice_sums(0.2, a), dc.lattice_sums(0.2, 1j * a)),
    "matrix": lambda a: [
        f(c(a), 1.0) for f in (dc.mode_matrix, dc.determinant) for c in (chain, tensor)
    ],
    "branches": lambda a: (dc.dispersion_branches(0.2, a), dc.one_way_window(a)),
    "guided_modes": lambda a: (dc.guided_modes(chain(a)), dc.bands(chain, a[None])),
    "complex_modes": lambda a: (dc.complex_modes(chain(a)), dc.follow_mode(chain(a[None]), 1.0)),
    "green": lambda a: (
        dc.green(chain(a), [1]),
        dc.green_parts(chain(a), [1]),
        dc.infinite_response(chain(a), DRIVE),
    ),
    "reflection": lambda a: (
        dc.reflection(dc.half_chain(chain(a))),
        dc.semi_infinite_response(chain(a), DRIVE),
    ),
    "tensor": lambda a: dc.reflection(tensor(a)),
}


@pytest.mark.parametrize("name", CALLS)
def test_value_and_gradient(name):
    def total(a):
        leaves = jax.tree.leaves(CALLS[name](a))
        return sum(leaf.real.sum() for leaf in leaves if eqx.is_inexact_array(leaf))

    assert_lowers_for_cuda(jax.value_and_grad(total), np.float64(1))
