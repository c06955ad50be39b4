import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import central_difference, treams

import diffchain as dc

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]


def leaky(kd, radius=0.4, lmax=8):
    return dc.Chain(dc.TMatrix.sphere(radius * kd, 15**0.5, lmax), kd)


def radiation_by_treams(beta_d):
    """The signed amplitude with which the standing magnetic mode near kd = 3.65 radiates."""

    def matrix(kd):
        sphere = treams.TMatrix.sphere(8, kd, 0.4, [15, 1], "parity")
        rows = np.ix_(*2 * [np.flatnonzero((sphere.basis.m == 0) & (sphere.basis.pol == 0))])
        coupled = np.asarray(sphere.latticeinteraction(treams.Lattice(1.0), beta_d))[rows]
        own = np.diag(np.asarray(sphere)[rows])
        root = np.sqrt(np.abs(own))
        return 1j * coupled / own[:, None] * np.outer(root, root)

    def nearest(kd):
        values, vectors = np.linalg.eigh((both := matrix(kd)) + both.conj().T)
        return values[(index := np.abs(values).argmin())], vectors[:, index], both

    _, vector, both = nearest(scipy.optimize.newton(lambda kd: nearest(kd)[0], 3.6505, tol=1e-12))
    return ((both - both.conj().T) @ vector)[1] / (1j * vector[1])


def test_the_bound_state_is_where_treams_finds_no_radiation():
    state = dc.bound_state(leaky, 1.1, 3.65, m=0)
    assert state.ok and state.bound and state.error < 1e-11
    # The quoted point is from treams. It minimizes a flat decay, so its βd has half the digits.
    assert abs(state.beta_d - 1.206203414) < 1e-5 and abs(state.frequency - 3.650527859) < 1e-6
    quoted = dc.resonances(leaky, 3.65, 0.01, beta_d=1.206203414, m=0)
    assert abs(quoted.frequency[0] - 3.650527859) < 1e-9 and quoted.quality[0] > 1e12
    ours, theirs = (abs(radiation_by_treams(b)) for b in (float(state.beta_d), 1.206203414))
    assert ours < 1e-2 * theirs


def test_q_diverges_as_the_inverse_square_along_the_band():
    offsets = np.array([1e-2, 1e-3, -1e-3, -1e-2])

    @jax.jit
    def along(sweep, start):
        return dc.follow_resonance(lambda kd, _: leaky(kd), sweep, start, beta_d=lambda b: b, m=0)

    # The centre is a regression value: the βd that `bound_state` gives.
    band = along(1.2062124766 + offsets, 3.651)
    assert band.ok.all() and band.quality[1] > 1e8
    np.testing.assert_allclose(band.quality * offsets**2, band.quality[1] * 1e-6, 0.02)
    protected = along(np.array([0, 1e-4, 1e-3, 0]), 3.602)
    assert np.isinf(protected.quality[::3]).all()
    assert protected.quality[1] / protected.quality[2] == pytest.approx(100, 1e-2)


def test_a_bound_state_moves_with_the_spheres_and_loss_leaves_a_peak():
    def state(radius, start=1.15):
        return dc.bound_state(lambda kd: leaky(kd, radius, 4), start, 3.648, m=0)

    place = jax.jit(lambda radius: state(radius).beta_d)
    assert jax.grad(place)(0.4) == pytest.approx(central_difference(place, 0.4, 1e-4), 1e-6)

    def lossy(kd):
        return dc.Chain(dc.TMatrix.sphere(0.4 * kd, 15**0.5 + 1e-5j, 4), kd)

    peak = dc.bound_state(lossy, 1.15, 3.648, m=0)
    assert peak.ok and not peak.bound and peak.quality == pytest.approx(15**0.5 / 2e-5, 0.1)


def test_a_resonance_keeps_its_identity_through_a_crossing():
    """At m = 0 electric and magnetic lines do not couple, so each is known from a chain alone."""

    def chain_at(w, tuning):
        lines = [dc.Resonance(centre, 0.01) for centre in (tuning, 1.0)]
        return dc.Chain(dc.Particle.lorentz(w, electric=lines[0], magnetic=lines[1]), w)

    options = {"positions": range(4), "m": 0}
    ends = [dc.resonances(lambda w, t=t: chain_at(w, t), t, 0.04, **options) for t in (0.9, 1.1)]
    assert ends[0].count == ends[1].count == 4
    follow = jax.jit(lambda w: dc.follow_resonance(chain_at, [0.9, 1.1], w, **options))
    for start, end in zip(*(each.frequency[:4] for each in ends), strict=True):
        assert follow(start).frequency[1] == pytest.approx(complex(end), 1e-12)


def test_a_sweep_says_where_it_fails_and_the_objective_guards_the_shape():
    def chain_at(kd, radius):
        return dc.Chain(dc.Particle.sphere(radius * kd, 3.48), kd)

    options = {"positions": range(10), "m": 0}
    sweep = dc.follow_resonance(chain_at, [0.45, 0.48, 0.52, 0.45], 2.054, **options)
    expected = [dc.Status.OK, dc.Status.OK, dc.Status.INVALID_INPUT, dc.Status.MODE_LOST]
    assert sweep.status.tolist() == expected and np.isnan(sweep.quality[2:]).all()

    @jax.jit
    def merit(radii, least=0.5):
        return dc.quality_factor(chain_at, radii, 0.45, 2.054, min_overlap=least, **options)

    radii = 0.45 - 0.01 * np.linspace(-1, 1, 10) ** 2
    listed = dc.resonances(lambda kd: chain_at(kd, radii), 2.07, 0.03, **options)
    assert merit(radii).value == pytest.approx(float(listed.quality[listed.count - 1]), 1e-9)
    assert merit(radii, 0.999).status == dc.Status.MODE_LOST
    slope = jnp.sum(jax.grad(lambda radii: merit(radii).value)(radii) * np.arange(10))
    expected = central_difference(lambda t: merit(radii + t * np.arange(10)).value, 0.0, 1e-6)
    assert slope == pytest.approx(expected, 1e-6)
