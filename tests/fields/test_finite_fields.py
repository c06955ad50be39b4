import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_for_cuda, central_difference, treams

import diffchain as dc
from diffchain.coupling.dyad import dyad

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:treams")

RANDOM = np.random.default_rng(3)
KD, RADIUS, INDEX = 1.8, 0.42, 3.5 + 0.05j
SPHERES = dc.Chain(dc.Particle.sphere(KD * RADIUS, INDEX), KD)
BEND = np.array([[0, 0, 0], [0, 0.1, 1], [0.3, 0, 2], [1, 0.2, 2.8], [2, 0, 3.1]])
POINTS = np.array([[0.6, 0, 0], [-1, 2, 1.5], [0, 0, -0.7], [3, -4, 9], [0.5, 0.5, 1.5]])


def random_complex(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


@functools.cache
def bend():
    """A bend of lossy spheres under an oblique wave: drive and dipoles, and treams's solution."""
    drive = dc.plane_wave(KD, BEND, 0.7, amplitudes=(0.6, 0.8j))
    sphere = treams.TMatrix.sphere(1, KD, RADIUS, [INDEX**2, 1])
    cluster = treams.TMatrix.cluster([sphere] * len(BEND), BEND).interaction.solve()
    cos, sin = np.cos(0.7), np.sin(0.7)
    wave = treams.plane_wave(
        [KD * sin, 0, KD * cos], [0.6 * cos, 0.8j, -0.6 * sin], k0=KD, material=1
    )
    scattered = cluster @ wave.expand(cluster.basis)
    return drive, dc.finite_response(SPHERES, drive, BEND).dipoles, scattered, cluster.xs(wave)


def test_the_near_field_of_a_cluster_matches_treams():
    _, dipoles, scattered, _ = bend()
    field = dc.near_field(SPHERES, dipoles, POINTS, positions=BEND)
    assert field.ok.all() and (field.error < 1e-13).all()
    np.testing.assert_allclose(field.electric, np.asarray(scattered.efield(POINTS)), atol=1e-12)
    np.testing.assert_allclose(field.magnetic, np.asarray(scattered.hfield(POINTS)), atol=1e-12)


def test_the_far_field_of_a_cluster_matches_treams_far_away():
    _, dipoles, scattered, _ = bend()
    polar, azimuth, r = np.array([0, 0.7, 2, np.pi]), np.array([0, 0, 1.1, 4]), 1e7
    outward = np.stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], 1
    )
    phi = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], 1)
    field = np.asarray(scattered.efield(r * outward)) * KD * r * np.exp(-1j * KD * r)
    expected = np.stack([(field * np.cross(phi, outward)).sum(1), (field * phi).sum(1)], 1)
    far = dc.far_field(SPHERES, dipoles, polar, azimuth, positions=BEND)
    np.testing.assert_allclose(far.amplitude, expected, atol=3e-6)


def test_power_gives_the_cross_sections_of_treams():
    drive, dipoles, _, (scattering, extinction) = bend()
    power = dc.finite_power(SPHERES, drive, dipoles, positions=BEND)
    areas = 4 * np.pi / KD**2 * np.array([power.delivered, power.radiated, power.absorbed])
    np.testing.assert_allclose(areas, [extinction, scattering, extinction - scattering], rtol=1e-11)


def test_dipoles_of_another_drive_do_not_balance():
    drive, dipoles, *_ = bend()
    power = dc.finite_power(SPHERES, drive, 1.001 * dipoles, positions=BEND)
    assert power.status == dc.Status.INACCURATE and np.isnan(power.radiated)


@pytest.mark.parametrize("polarization", ["x", "z"])
def test_power_balances_on_random_chains(polarization):
    for kd in (0.05, 0.2, 1.0, 3.0, 7.0):
        inv_alpha = RANDOM.normal(size=(2, 40)) / kd**3 - 1j * RANDOM.uniform(size=(2, 40))
        inv_alpha[1, 7] = np.inf
        chain, drive = dc.Chain(dc.Particle(*inv_alpha), kd), random_complex(40, 2)
        options = {
            "positions": np.cumsum(RANDOM.uniform(0.7, 1.3, 40)),
            "polarization": polarization,
        }
        dipoles = dc.finite_response(chain, drive, **options).dipoles
        power = dc.finite_power(chain, drive, dipoles, max_size=400, **options)
        assert power.absorbed > 0
        np.testing.assert_allclose(power.radiated + power.absorbed, power.delivered, rtol=1e-10)


def test_a_singular_tensor_absorbs_what_the_balance_leaves():
    modes = random_complex(6, 3)
    modes = np.linalg.qr(modes)[0]
    alpha = modes / (np.array([1 - 0.2j, -2, 0.5 - 1j]) - 2j / 3) @ modes.conj().T
    chain, drive = dc.Chain(dc.TensorParticle(alpha), KD), random_complex(5, 6)
    power = dc.finite_power(chain, drive, dc.finite_response(chain, drive).dipoles)
    assert power.absorbed > 0.1 * power.delivered
    np.testing.assert_allclose(power.radiated + power.absorbed, power.delivered, rtol=1e-12)


@pytest.mark.parametrize(
    ("dipole", "polarization", "expected"),
    [
        ((1, 0), "x", (1.5, 0, 1.5)),
        ((1, 1), "x", (3, 0.75, 0)),
        ((1, 1), "y", (0, 0.75, 3)),
        ((1, 0), "z", (0, 1.5, 0)),
        ((0, 0), "x", (0, 0, 0)),
    ],
)
def test_the_directivity_of_one_dipole(dipole, polarization, expected):
    """The closed forms are (3/2)·sin²θ for a dipole, and (3/4)·(1 ± cos θ)² for a Huygens pair."""
    far = dc.far_field(SPHERES, [dipole], [0, np.pi / 2, np.pi], polarization=polarization)
    np.testing.assert_allclose(far.directivity, expected, atol=1e-14)
    np.testing.assert_allclose(far.radiated, 2 / 3 * np.square(dipole).sum(), rtol=1e-14)


def test_a_long_chain_by_fft_and_in_blocks_matches_the_plain_sums():
    count, polar = 1100, np.linspace(0, np.pi, 37)
    dipoles, lag = random_complex(count, 2) * [[1, 0]], KD * np.arange(1, count)
    overlaps = np.correlate(dipoles[:, 0], dipoles[:, 0], "full")[count - 1 :].real
    mutual = np.sin(lag) / lag + np.cos(lag) / lag**2 - np.sin(lag) / lag**3
    array_factor = np.exp(-1j * KD * np.outer(np.cos(polar), np.arange(count))) @ dipoles[:, 0]
    for positions in (None, np.arange(count)):
        far = dc.far_field(SPHERES, dipoles, polar, positions=positions)
        np.testing.assert_allclose(
            far.radiated, 2 / 3 * overlaps[0] + 2 * overlaps[1:] @ mutual, rtol=1e-12
        )
        np.testing.assert_allclose(far.amplitude[:, 0], np.cos(polar) * array_factor, atol=1e-10)


def test_a_map_in_blocks_matches_the_sum_of_dyads():
    dipoles, points = random_complex(1101, 6), RANDOM.uniform(1, 9, (5, 7, 3))
    dyads = dyad(KD * (points[:, :, None] - np.outer(np.arange(1101), [0, 0, 1])))
    field = dc.near_field(SPHERES, dipoles, points)
    expected = np.einsum("abnij,nj->abi", dyads, dipoles)
    np.testing.assert_allclose(np.dstack([field.electric, field.magnetic]), expected, atol=1e-12)


def test_memory_under_grad_does_not_grow_with_points_times_particles():
    def brightness(dipoles, points):
        return jnp.abs(dc.near_field(SPHERES, dipoles, points).electric).sum()

    shapes = jax.ShapeDtypeStruct((10**4, 2), complex), jax.ShapeDtypeStruct((10**5, 3), float)
    compiled = jax.jit(jax.grad(brightness, (0, 1))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8  # All pairs would take 6e11.


def test_points_on_particles_are_flagged_and_spoil_no_gradient():
    dipoles = random_complex(5, 2)
    points = [[0, 0, 3], [0, 0, 0.1 * 3 * 10], [0.41, 0, 1], [0.42, 0, 1], [0, 0, 0.5]]
    field = dc.near_field(SPHERES, dipoles, points)
    assert field.ok.tolist() == [False, False, False, True, True]
    assert field.status[0] == dc.Status.ON_PARTICLE and np.isnan(field.magnetic[:3]).all()

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def total(kd):
        field = dc.near_field(dc.Chain(dc.Particle(1, 1), kd), dipoles, points)
        return jnp.where(field.ok, field.electric[:, 0].real, 0).sum(), field.ok

    (_, ok), slope = total(KD)
    assert ok.tolist() == [False, False, True, True, True]
    np.testing.assert_allclose(
        slope, central_difference(lambda kd: total(kd)[0][0], KD, 1e-4), 1e-9
    )


def test_a_batch_flags_the_members_that_the_grid_cannot_resolve():
    dipoles = random_complex(5, 2)

    def beam(kd):
        far = dc.far_field(dc.Chain(dc.Particle(1, 1), kd), dipoles, 0.3)
        return jnp.where(far.ok, far.directivity, 0), far.status

    slopes, status = jax.jit(jax.vmap(jax.grad(beam, has_aux=True)))(np.array([1, 50, np.nan]))
    assert status.tolist() == [dc.Status.OK, dc.Status.TOO_FEW_TERMS, dc.Status.INVALID_INPUT]
    np.testing.assert_allclose(
        slopes, [central_difference(lambda kd: beam(kd)[0], 1.0, 1e-3), 0, 0], 1e-8
    )


def test_second_derivatives_and_lowering():
    dipoles = random_complex(5, 6)

    def observe(t):
        chain = dc.Chain(dc.Particle(1 - 1j * t, 2), t)
        options = {"positions": t * BEND, "max_size": 16}
        far = dc.far_field(chain, t * dipoles, t, 2 * t, **options)
        power = dc.finite_power(chain, dipoles, t * dipoles, tolerance=np.inf, **options)
        near = dc.near_field(chain, t * dipoles, t * POINTS, positions=t * t * BEND)
        return far.directivity + power.absorbed + power.radiated + near.magnetic.imag.sum()

    @jax.jit
    def derivatives(t):
        return jax.jvp(jax.value_and_grad(observe), (t,), (1.0,))

    (_, slope), (_, curvature) = derivatives(0.9)
    expected = central_difference(lambda t: np.array(derivatives(t)[0]), 0.9, 1e-4)
    np.testing.assert_allclose([slope, curvature], expected, rtol=1e-8)
    assert_lowers_for_cuda(derivatives, 0.9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dc.near_field(SPHERES, np.ones((5, 3)), POINTS), r"not \[..., N, 3\]"),
        (lambda: dc.near_field(SPHERES, np.ones((5, 2)), POINTS[:, :2]), "`points`"),
        (lambda: dc.near_field(SPHERES, np.full((5, 2), np.nan), POINTS), "message"),
        (lambda: dc.far_field(SPHERES, np.ones((4, 2)), 0, positions=BEND), "`positions`"),
        (lambda: dc.far_field(SPHERES, np.ones((5, 2)), [0, 1], [0, 1, 2]), "broadcast"),
        (lambda: dc.far_field(SPHERES, np.ones((5, 2)), 180), "radians"),
        (lambda: dc.finite_power(SPHERES, np.ones((5, 6)), np.ones((5, 2))), "`drive`"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
