"""The determinant of multipoles, on a CPU's path and on a GPU's, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

import diffchain as dc
from diffchain.coupling.block import Block
from diffchain.coupling.response import response
from diffchain.modes.general import GeneralBlochMatrix

exhaustive = [pytest.mark.slow, pytest.mark.exhaustive]


def spheres(kd, index, lmax):
    return dc.Chain(dc.TMatrix.sphere(0.48 * kd, index, lmax), kd)


def exact(chain, beta_d, block):
    """det(1 − αL), with L summed from the coupling's series in 1/r."""
    alpha, sign = np.asarray(response(chain.particle, block)), np.outer(block.parity, block.parity)
    with mpmath.workdps(30):
        kd, total = mpmath.mpf(float(chain.kd)), 0
        for s, terms in enumerate(block.axial.series, 1):
            behind, ahead = (mpmath.polylog(s, mpmath.expj(kd + b)) for b in (-beta_d, beta_d))
            total += (terms.astype(object) * behind + (sign * terms).astype(object) * ahead) / kd**s
        size = np.sqrt(abs(np.diagonal(alpha)))  # mpmath takes a badly scaled matrix for singular.
        scattering = np.diagonal(alpha)[:, None] * total / size[:, None] * size
        return complex(mpmath.det(mpmath.matrix(np.eye(block.size) - scattering)))


@pytest.mark.parametrize("path", [pytest.param("cpu", marks=pytest.mark.slow), "default"])
@pytest.mark.parametrize("lmax", [3, pytest.param(12, marks=exhaustive)])
def test_digits_beside_the_light_lines_and_at_a_small_kd(path, lmax, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, **paths: paths[path](*x))
    block = Block("x", lmax)
    determinants = jax.jit(lambda *at: GeneralBlochMatrix.determinants(*at, block))
    for kd, index in (1.8, 3.48), (0.01, 0.05 + 1.6j):
        chain, beta_d = spheres(kd, index, lmax), np.array([kd * (1 + 1e-13), -kd + 1e-9, 2.9])
        expected = [exact(chain, beta, block) for beta in beta_d]
        np.testing.assert_allclose(determinants(chain, beta_d), expected, rtol=2e-12)
    assert np.isnan(determinants(chain, np.array([kd, -kd, np.nan]))).all()


def test_a_gpu_gets_one_batched_factorization_and_no_loop():
    def text(platform):
        traced = jax.jit(dc.determinant).trace(spheres(1.8, 3.48, 3), np.ones(100))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    assert text("cuda").count("getrf") == 1 and "while" not in text("cuda")
    calls = [line for line in text("cpu").splitlines() if "@lapack_" in line]
    assert calls and all('num_batch_dims = "0"' in call for call in calls)
