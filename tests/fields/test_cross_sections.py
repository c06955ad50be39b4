"""Cross sections of finite and infinite chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import dimer, silicon
from support import central_difference, treams

import diffchain as dc

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
POLAR, AZIMUTH, AMPLITUDES = 1.1, 0.9, np.array([0.6 - 1j, 2.0])
CLUSTER = np.array([[0, 0, 0], [0.9, 0.5, 0.2], [-0.3, 1.0, 1.1]])
ZIGZAG = np.array([[0, 0, 0], [0.3, 0.1, 0.45]])
GOLD = dc.Particle.sphere(0.9, 0.2 + 3j)


def areas(result):
    return jnp.stack([result.extinction, result.scattering, result.absorption])


def lit(chain, positions, polar=POLAR, **options):
    return dc.cross_sections(chain, positions, polar, AZIMUTH, amplitudes=AMPLITUDES, **options)


def their_cluster(particle, centres):
    """treams' particles and plane wave, for k = 1."""
    matrix = getattr(particle, "matrix", None)
    matrix = dc.TMatrix.from_dipoles(particle).matrix if matrix is None else matrix
    one = treams.TMatrix(np.asarray(matrix), k0=1.0, poltype="parity")
    cos, sin, across = np.cos(POLAR), np.sin(POLAR), np.array([np.cos(AZIMUTH), np.sin(AZIMUTH)])
    field = AMPLITUDES @ [[*cos * across, -sin], [-across[1], across[0], 0]]
    field = list(field / np.linalg.norm(field))
    wave = treams.plane_wave([*sin * across, cos], field, k0=1.0, material=1.0, poltype="parity")
    return treams.TMatrix.cluster([one] * len(centres), centres), wave


def test_eight_spheres_have_the_known_cross_section():
    result = dc.cross_sections(silicon(3), range(8), 0.6, amplitudes=(0, 3j))
    # The cross section is from treams.
    np.testing.assert_allclose(areas(result), [122.089608824, 122.089608824, 0], rtol=1e-10)
    assert result.error < 1e-12


def tensor():
    return dc.TensorParticle.ellipsoid(np.array([0.4, 0.6, 0.8]), -6 + 1j)


@pytest.mark.parametrize(
    ("particle", "offsets", "positions"),
    [
        (lambda: GOLD, None, CLUSTER),
        pytest.param(tensor, None, np.array([0, 1.1, 2.5]), marks=[slow, exhaustive]),
        pytest.param(lambda: dc.TMatrix(dimer(2, 0.4)), None, CLUSTER, marks=[slow, exhaustive]),
        pytest.param(
            lambda: dc.TMatrix.sphere(0.5, 4 + 0.3j, 2),
            ZIGZAG,
            np.arange(3.0),
            marks=[slow, exhaustive],
        ),
    ],
)
def test_a_finite_chain_against_treams(particle, offsets, positions):
    particle, kd = particle(), 2.2
    ours = lit(dc.Chain(particle if offsets is None else dc.Cell(particle, offsets), kd), positions)
    centres = positions if positions.ndim == 2 else np.outer(positions, [0, 0, 1])
    centres = centres if offsets is None else (centres[:, None] + offsets[None]).reshape(-1, 3)
    cluster, wave = their_cluster(particle, kd * centres)
    scattering, extinction = cluster.interaction.solve().xs(wave)
    expected = extinction, scattering, extinction - scattering
    np.testing.assert_allclose(areas(ours), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("particle", "offsets", "kd"),
    [
        (lambda: GOLD, None, 2.2),
        (lambda: GOLD, None, 11.0),
        pytest.param(tensor, None, 7.0, marks=[slow, exhaustive]),
        pytest.param(
            lambda: dc.TMatrix.sphere(1.5, 3 + 0.1j, 3), None, 7.0, marks=[slow, exhaustive]
        ),
        pytest.param(
            lambda: dc.TMatrix.sphere(1.2, 3 + 0.1j, 2), ZIGZAG, 7.0, marks=[slow, exhaustive]
        ),
    ],
)
def test_an_infinite_chain_and_its_cones_against_treams(particle, offsets, kd):
    particle = particle()
    ours = lit(dc.Chain(particle if offsets is None else dc.Cell(particle, offsets), kd), None)
    cluster, wave = their_cluster(particle, np.zeros((1, 3)) if offsets is None else kd * offsets)
    incident = np.asarray(wave.expand(cluster.basis))
    scattered = np.asarray(
        cluster.latticeinteraction.solve(treams.Lattice(kd), np.cos(POLAR)) @ incident
    )
    np.testing.assert_allclose(ours.extinction, -np.vdot(incident, scattered).real, rtol=1e-8)
    np.testing.assert_allclose(ours.forward, -1j * np.vdot(incident, scattered), rtol=1e-8)

    cosines = np.cos(POLAR) + 2 * np.pi * np.asarray(ours.order) / kd
    assert ours.found.tolist() == (abs(cosines) < 1).tolist() and ours.order[-1] == -1
    np.testing.assert_allclose(np.cos(ours.polar[ours.found]), cosines[ours.found], atol=1e-14)
    # A cone carries the cell's own far field, as treams gives it, in that direction.
    field = treams.PhysicsArray(
        scattered, basis=cluster.basis, k0=1.0, material=1.0, poltype="parity", modetype="singular"
    )
    turn, far = np.arange(32) * np.pi / 16, 1e8
    for cosine, cone in zip(cosines[ours.found], ours.diffracted[ours.found], strict=True):
        sine = np.sqrt(1 - cosine**2)
        ring = np.column_stack([sine * np.cos(turn), sine * np.sin(turn), 0 * turn + cosine])
        intensity = (abs(far * np.asarray(field.efield(far * ring))) ** 2).sum(-1).mean()
        np.testing.assert_allclose(cone, 4 * np.pi**2 / kd * intensity, rtol=1e-6)
    np.testing.assert_allclose(ours.diffracted.sum(), ours.scattering, rtol=1e-14)


def test_a_lattice_resonance_and_its_rayleigh_anomaly():
    """Electric dipoles across the axis, lit broadside, have Π = 1/(a − 2i/3 − A_T)."""
    particle = dc.Particle(1.0 - 0.01j, np.inf)

    def broadside(kd):
        return dc.cross_sections(dc.Chain(particle, kd), None, np.pi / 2, amplitudes=(0, 1))

    for kd in 2 * np.pi * np.array([0.9, 0.99, 0.9999, 1 - 1e-6, 1 + 1e-6, 1.01]):
        result, sums = broadside(kd), dc.lattice_sums(kd, 0.0).transverse
        expected = 4 * np.pi * (1 / (1 - 0.01j - 2j / 3 - sums)).imag
        np.testing.assert_allclose(result.extinction, expected, rtol=1e-8)
        assert result.found.sum() == (1 if kd < 2 * np.pi else 3)
    on_it = broadside(2 * np.pi)
    assert on_it.status == dc.Status.ON_LIGHT_LINE and np.isnan(areas(on_it)).all()


@pytest.mark.parametrize("kd", [2.2, 2 * np.pi])
def test_an_infinite_chain_takes_nothing_from_a_wave_along_its_axis(kd):
    chain = dc.Chain(GOLD, kd)
    for polar in (0.0, np.pi):
        assert lit(chain, None, polar).ok and not areas(lit(chain, None, polar)).any()
    falling = [lit(chain, None, polar).extinction for polar in (1e-1, 1e-2, 1e-3)]
    assert falling[0] > falling[1] > falling[2] > 0
    assert lit(chain, None, 1e-9).status == dc.Status.ON_LIGHT_LINE


@slow
@exhaustive
def test_each_further_period_of_a_long_chain_adds_the_infinite_chain_s():
    chain = dc.Chain(dc.TMatrix.sphere(1.2, 3 + 0.3j, 2), 7.0)
    short, long = (areas(lit(chain, range(count))) for count in (1000, 2000))
    np.testing.assert_allclose((long - short) / 1000, areas(lit(chain, None)), rtol=1e-5)


@slow
@exhaustive
def test_a_sharp_resonance_keeps_its_accuracy():
    """20 spheres have Q = 15,261 here, by an independent NumPy code."""
    kd = 2.056847655043
    chain = dc.Chain(dc.TMatrix.sphere(0.45 * kd, 3.48, 4), kd)
    result = dc.cross_sections(chain, range(20), 0.4, amplitudes=(0, 1))
    assert result.ok and result.error < 1e-10


@slow
@exhaustive
@pytest.mark.parametrize("margin", [0.1, 0.0])
def test_gmres_and_the_dense_solver_behind_it_give_the_same(monkeypatch, margin):
    monkeypatch.setattr("diffchain.fields.illumination._MARGIN", margin)

    def extinction(kd, positions):
        return lit(dc.Chain(dc.TMatrix.sphere(0.45 * kd, 3.48, 2), kd), positions).extinction

    found = jax.jit(jax.value_and_grad(lambda kd: extinction(kd, range(40))))(1.8)
    np.testing.assert_allclose(found[0], extinction(1.8, range(40)), rtol=1e-11)
    expected = jax.value_and_grad(extinction)(1.8, np.arange(40)[::-1])
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@slow
@pytest.mark.parametrize("positions", [None, pytest.param(CLUSTER, marks=exhaustive)])
def test_derivatives_and_a_batch_with_a_failed_member(positions):
    def total(t):
        chain = dc.Chain(dc.Particle.sphere(0.9 * t, 0.2 * t + 3j), 7.0 * t)
        result = lit(chain, positions, POLAR * t, max_size=16)
        cones = 0 if positions is not None else result.diffracted[-1] + result.polar[-1]
        return areas(result) @ jnp.array([1, 0.3, -2]) + cones

    both = jax.jit(jax.vmap(jax.value_and_grad(total)))
    (value, failed), (slope, _) = both(jnp.array([1.0, -1.0]))
    assert np.isnan(failed)
    np.testing.assert_allclose(value, total(1.0), rtol=1e-12)
    np.testing.assert_allclose(slope, central_difference(total, 1.0, 1e-4), rtol=1e-7)


@slow
@exhaustive
def test_a_cell_many_wavelengths_wide_balances():
    assert lit(dc.Chain(dc.Cell(GOLD, ZIGZAG * [20, 20, 1]), 7.0), None).error < 1e-12


def test_more_cones_than_the_list_holds_get_a_status():
    chain = dc.Chain(GOLD, 60.0)
    assert lit(chain, None, max_size=7).status == dc.Status.TOO_FEW_TERMS


def test_bad_arguments_are_named():
    chain = dc.Chain(GOLD, 2.2)
    for positions, polar, options, words in [
        (8, 0.6, {}, r"range\(N\)"),
        ([], 0.6, {}, "N ≥ 1"),
        (range(8), 45.0, {}, "radians"),
        (range(8), [0.1, 0.2], {}, "one `polar`"),
        (range(8), 0.6, {"amplitudes": (0, 0)}, "both be 0"),
        (None, 0.6, {"max_size": -1}, "max_size"),
    ]:
        with pytest.raises(ValueError, match=words):
            dc.cross_sections(chain, positions, polar, **options)
    for positions in (None, range(3)):
        with pytest.raises(ValueError, match=r"shape \[2\]"):
            dc.cross_sections(dc.Chain(dc.Particle([1.0, 2.0], 3.0), 2.0), positions, 0.6)
