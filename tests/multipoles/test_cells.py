import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multipoles.spheres import K
from support import central_difference, treams

import diffchain as dc

slow = pytest.mark.slow
ZIGZAG = np.array([[0, 0, 0], [0.3, 0, 0.5]])
SPHERE = dc.Particle.sphere(0.5, 5.9)
DRIVE = np.random.default_rng(0).normal(size=(2, 12))


def of_two(particle, positions, kd):
    return dc.Chain(dc.Cell(particle, positions), kd)


def test_an_evenly_spaced_cell_has_the_folded_determinant():
    sphere = dc.TMatrix.sphere(0.5, 4.0, 2)
    beta_d = np.array([0.3 + 1j, 2 - 6j, -1 + 7.9j, 2.4 + 1e-9, 2.401 + 3j, -2.401 - 5j])
    halves = dc.determinant(dc.Chain(sphere, 1.2), beta_d / 2 + np.array([[0], [np.pi]]))
    folded = dc.determinant(of_two(sphere, [0, 0.5], 2.4), beta_d)
    np.testing.assert_allclose(folded, halves.prod(axis=0), rtol=1e-11)


def test_a_cell_in_space_against_treams():
    """Its pairs are near and far across the axis, and more than half a period apart along it."""
    positions, beta_d = np.array([[0, 0, 0], [0.1, -0.2, 0.8], [0.9, 0.4, 0.1]]), [0.4, -2.7]
    sphere = dc.TMatrix.sphere(0.15, 0.1 + 1.5j, 2)
    matrix = treams.TMatrix(np.asarray(sphere.matrix), k0=1.3, poltype="parity")
    cluster = treams.TMatrix.cluster([matrix] * 3, positions)
    theirs = [np.asarray(cluster.latticeinteraction(treams.Lattice(1.0), b)) for b in beta_d]
    ours = dc.mode_matrix(dc.Chain(dc.Cell(sphere, positions), 1.3), beta_d)
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("positions", "words"),
    [([0, 1.0], "less than one"), ([0, 0.9], "overlap"), ([0.2, 0.2], "coincide"), (0.5, r"\[P\]")],
)
def test_bad_cells_are_named(positions, words):
    with pytest.raises(ValueError, match=words):
        of_two(SPHERE, positions, 2.4)


@pytest.mark.parametrize(("inside", "phase"), [(0.4, 0), (0.6, np.pi), (0.5, None)])
def test_the_zak_phase_of_a_dimer_chain(inside, phase):
    chain = of_two(dc.Particle(300.0, np.inf), [0, inside], 0.3)
    result = dc.zak_phase(chain, 2.0, polarization="z")
    if phase is None:
        assert result.status == dc.Status.BANDS_TOUCH and np.isnan(result.phase)
    else:
        np.testing.assert_allclose(result.phase, phase, atol=1e-9)


@slow
def test_an_edge_state_comes_with_the_zak_phase():
    def at_the_end(inside):
        """The first particle's largest response, for inv_alpha across the middle of the gap."""
        drive = np.zeros((40, 4))
        drive[0, 0] = 1
        chains = [of_two(dc.Particle(a, np.inf), [0, inside], 0.3) for a in np.arange(-150.0, 50)]
        solved = (dc.finite_response(chain, drive, polarization="z") for chain in chains)
        return max(abs(each.dipoles[0, 0]) for each in solved)

    assert at_the_end(0.6) > 1000 * at_the_end(0.4)


@slow
def test_the_known_dimer():
    result = dc.reflection(of_two(dc.TMatrix.sphere(0.5, 6.0, 3), [0, 1.1 / 2.4], 2.4))
    # Both values are from an independent NumPy code.
    np.testing.assert_allclose(result.reflected.beta_d[0], 2.901221489458, rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.power[0, 0], 0.001338725358, rtol=0, atol=1e-11)


@slow
@pytest.mark.exhaustive
def test_the_known_zigzag():
    modes = dc.guided_modes(of_two(dc.TMatrix.sphere(0.5, 5.9, 2), ZIGZAG, 2.0))
    # Both values are from treams.
    for known in (2.234133967369, 2.586139427862):
        assert np.sum(np.abs(np.abs(modes.beta_d) - known) < 1e-11) == 2


@slow
@pytest.mark.exhaustive
def test_an_evenly_spaced_cell_is_the_plain_chain_wherever_its_origin_is():
    particle = dc.Particle.sphere(0.5, 5.8 + 0.02j)
    plain, cells = dc.Chain(particle, 1.2), of_two(particle, [0.3, 0.8], 2.4)
    drive = DRIVE[:, :4]
    np.testing.assert_allclose(
        dc.infinite_response(cells, drive, np.arange(-2, 3)).dipoles.reshape(-1, 2),
        dc.infinite_response(plain, drive.reshape(-1, 2), np.arange(-4, 6)).dipoles,
        atol=1e-10,
    )
    ours, theirs = dc.reflection(cells), dc.reflection(plain)
    hops = np.exp(1j * ours.reflected.beta_d[0]), np.exp(2j * theirs.reflected.beta_d[0])
    np.testing.assert_allclose(*hops, rtol=1e-11)
    # With loss, the waves are compared midway between the two particles.
    midway = theirs.power[0, 0] * abs(hops[1])
    np.testing.assert_allclose(ours.power[0, 0], midway, rtol=0, atol=1e-10)
    for budget in (dc.infinite_power, dc.semi_infinite_power):
        ours, theirs = budget(cells, drive), budget(plain, drive.reshape(-1, 2))
        np.testing.assert_allclose(ours.radiated, theirs.radiated, rtol=1e-8)
    # The origin at 0.3 periods shows in the far field's phase alone.
    polar = np.array([0.7, 2.5])
    ours = dc.end_far_field(cells, polar, drive=drive).amplitude
    theirs = dc.end_far_field(plain, polar, drive=drive.reshape(-1, 2)).amplitude
    np.testing.assert_allclose(ours, theirs * np.exp(-0.72j * np.cos(polar))[:, None], atol=1e-9)
    joined = dc.junction(cells, plain)
    np.testing.assert_allclose(joined.power[0, 0], 0, atol=1e-18)


@slow
@pytest.mark.exhaustive
def test_a_lossy_zigzag_against_a_long_finite_one():
    chain = of_two(dc.Particle.sphere(0.5, 5.9 + 0.1j), ZIGZAG, 2.0)
    drive, sites = np.zeros((3000, 12)), np.arange(4)
    drive[:2] = DRIVE
    finite = dc.finite_response(chain, drive)
    assert finite.solver == "krylov"
    half = dc.half_chain(chain)
    end = dc.semi_infinite_response(half, DRIVE, sites)
    np.testing.assert_allclose(end.dipoles, finite.dipoles[sites], rtol=0, atol=1e-7)
    assert dc.semi_infinite_power(half, DRIVE).ok

    short = dc.finite_response(chain, drive[:9], solver="dense").dipoles
    np.testing.assert_allclose(
        dc.finite_response(chain, drive[:9], solver="krylov").dipoles, short, atol=1e-10
    )
    assert dc.finite_power(chain, drive[:9], short).ok


@slow
@pytest.mark.exhaustive
def test_a_zigzag_of_unequal_particles_takes_fft_products():
    sizes = np.random.default_rng(1).uniform(0.45, 0.5, (2000, 2))

    def response(scale, count, solver):
        chain = of_two(dc.Particle.sphere(scale * sizes[:count], 5.9 + 0.1j), ZIGZAG, 2.0)
        return dc.finite_response(chain, np.pad(DRIVE, [(0, count - 2), (0, 0)]), solver=solver)

    def figure(scale, solver):
        return abs(response(scale, 30, solver).dipoles[9]).sum()

    fast, dense = (
        jax.jit(jax.value_and_grad(figure), static_argnums=1)(1.0, s) for s in ("krylov", "dense")
    )
    np.testing.assert_allclose(fast, dense, 1e-8)
    long = response(1.0, 2000, "auto")
    assert long.ok and long.solver == "krylov"
    assert abs(long.dipoles[9]).sum() == pytest.approx(float(dense[0]), 0.05)
    sizes[1500] = 0.5, 0.7
    with pytest.raises(ValueError, match="overlap"):
        response(1.0, 2000, "auto")


def test_the_field_of_a_cell_s_bloch_wave_against_the_sum_over_its_sites():
    chain, n = of_two(SPHERE, ZIGZAG, 2.0), np.arange(-600, 601)
    points = np.array([[0.7, 0.3, 0.2], [-0.2, -0.4, 0.5]])
    dipoles = np.outer(np.exp(-((n / 300) ** 8) + 2.6j * n), DRIVE[0])
    summed = dc.near_field(chain, dipoles, points, positions=n)
    series = dc.mode_field(chain, 2.6, DRIVE[0], points)
    np.testing.assert_allclose(series.electric, summed.electric, rtol=0, atol=1e-9)


@slow
@pytest.mark.exhaustive
def test_two_parallel_chains_trade_their_power_in_the_coupling_length():
    chain = of_two(dc.Particle.sphere(K * 200, 3.48), [[0, 0, 0], [1.5, 0, 0]], K * 450)
    modes = dc.guided_modes(chain)
    along_y = (modes.direction > 0) & (np.abs(modes.vector[:, 1]) > 0.1)
    even, odd = modes.beta_d[along_y]
    length = np.pi / abs(even - odd)

    drive = np.zeros((600, 12), complex)
    drive[50, 1] = 1  # On one chain alone.
    fed = np.abs(dc.finite_response(chain, drive).dipoles[150:550, 1]) ** 2
    beats = np.abs(np.fft.rfft((fed - fed.mean()) * np.hanning(400), 2**15))[: 2**12]
    np.testing.assert_allclose(2**15 / beats.argmax() / 2, length, rtol=5e-3)


@slow
@pytest.mark.exhaustive
def test_the_gradient_of_a_dimer_s_reflection():
    def power(step):
        particles = dc.Particle.sphere(0.5 + 0.003 * step * jnp.array([1, -1]), 5.9)
        chain = of_two(particles, jnp.array([0.01 * step, 0.47 - 0.004 * step]), 2.4 + 0.01 * step)
        result = dc.reflection(chain)
        return result.amplitude[0, 0].real + result.reflected.beta_d[0]

    both = jax.jit(jax.value_and_grad(power))
    expected = central_difference(lambda step: both(step)[0], 0.5, 1e-2)
    np.testing.assert_allclose(both(0.5)[1], expected, rtol=1e-7)
