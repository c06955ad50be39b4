"""Finite chains over a substrate, against images, textbook integrals, smuthi and the balance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from support import central_difference, exhaustive

import diffchain as dc

AIR, DOWN = dc.Host(), (np.pi / 2, np.pi)
KD = 2 * np.pi * 450 / 1550
CLUSTER = np.array([[0.0, 0, 0], [0.9, 0.3, 0.5], [0.1, -0.9, 1.2], [1.0, 0.1, -0.6], [0, 0, 9]])
POINTS = np.array([[0.3, 0.8, -1.0], [1.7, 0.05, 0.02], [-0.45, 0.7, 0.3], [0.2, 30, -200]])


def spheres(index=1.45, lmax=2, height=205 / 450, own=3.48):
    return dc.Chain(AIR.sphere(205, 1550, own, lmax=lmax), KD, dc.Substrate(index, height))


# These agree with smuthi 2.2.4 to 3e-8.
@pytest.mark.parametrize(
    ("lmax", "along_y", "along_z"),
    [
        pytest.param(2, 47.570125115, 58.501234930, marks=pytest.mark.slow),
        pytest.param(
            4, 47.610263557, 60.105015038, marks=[pytest.mark.slow, pytest.mark.exhaustive]
        ),
    ],
)
def test_the_extinction_of_five_spheres_on_glass(lmax, along_y, along_z):
    for amplitudes, expected in ((0, 1), along_y), ((1, 0), along_z):
        areas = dc.cross_sections(spheres(lmax=lmax), range(5), *DOWN, amplitudes=amplitudes)
        assert areas.ok and abs(areas.extinction - expected) < 2e-9
        assert 0.5 < areas.substrate / areas.scattering < 1


@pytest.mark.slow
@pytest.mark.parametrize("index", [1.45, 3.48, 10.0, 0.75, 1.001])
def test_the_power_balances_under_a_wave_from_either_side(index):
    for azimuth in 2.5, 0.2, 1.2:  # The last is totally reflected within the denser substrates.
        areas = dc.cross_sections(
            spheres(index, height=0.7), range(5), 1.1, azimuth, amplitudes=(1, 0.3j)
        )
        assert areas.ok and areas.error < 1e-9 and areas.extinction > 0


def fields(chain, drive, positions):
    dipoles = dc.finite_response(chain, drive, positions).dipoles
    near = dc.near_field(chain, dipoles, POINTS, positions=positions)
    far = dc.far_field(chain, dipoles, [0.4, 1.3, 2.8], [0.3, -1.0, 1.4], positions=positions)
    return np.hstack([near.electric, near.magnetic]), far


@exhaustive
def test_a_mirror_is_a_second_cluster_of_images():
    over = spheres(np.inf, height=0.5, own=3.48 + 0.1j)
    free, both = dc.Chain(over.particle, KD), np.vstack([CLUSTER, CLUSTER * [-1, 1, 1] - [1, 0, 0]])
    polar, azimuth, amplitudes = 1.1, 2.5, np.array([1, 0.4j])
    phase = np.exp(-1j * KD * np.sin(polar) * np.cos(azimuth))
    drive = dc.plane_wave(free, both, polar, azimuth, amplitudes=amplitudes)
    drive += dc.plane_wave(
        free, both, polar, np.pi - azimuth, amplitudes=phase * amplitudes * [-1, 1]
    )
    own = dc.plane_wave(over, CLUSTER, polar, azimuth, amplitudes=amplitudes)
    np.testing.assert_allclose(own, drive[:5], atol=1e-13)
    (near, far), (expected, doubled) = fields(over, own, CLUSTER), fields(free, drive, both)
    np.testing.assert_allclose(near, expected, atol=1e-11)
    np.testing.assert_allclose(far.amplitude, doubled.amplitude, atol=1e-11)
    np.testing.assert_allclose([far.radiated, far.substrate], [doubled.radiated / 2, 0], atol=1e-10)


@exhaustive
def test_a_substrate_of_index_one_changes_nothing():
    over = spheres(1.0, height=0.46, own=3.48 + 0.1j)
    results = [
        fields(chain, dc.plane_wave(chain, CLUSTER, 1.1, 0.4, amplitudes=(1, 0.4j)), CLUSTER)
        for chain in (over, dc.Chain(over.particle, KD))
    ]
    (near, far), (expected, free) = results
    np.testing.assert_allclose(near, expected, atol=1e-12)
    np.testing.assert_allclose(far.amplitude, free.amplitude, atol=1e-12)
    np.testing.assert_allclose(far.radiated, free.radiated, rtol=1e-10)


def decay_rates(index, height):
    """Of a dipole across the surface and of one along it, by the textbook integrals."""

    def integral(along):
        def integrand(t):
            q, slope = (
                t - 0.2j * np.sin(np.pi * min(t / 6, 1)),
                1 - 0.2j * np.pi / 6 * np.cos(np.pi * t / 6) * (t < 6),
            )
            a, b = (1j * np.sqrt(q * q - n * n + 0j - 1e-300j) for n in (1, index))
            r_s, r_p = (a - b) / (a + b), (index**2 * a - b) / (index**2 * a + b)
            weight = 0.75 * (r_s - a * a * r_p) if along else 1.5 * q * q * r_p
            return (weight * q / a * np.exp(2j * a * height) * slope).real

        ranges = (0, 6), (6, 6 + 25 / height)
        return 1 + sum(
            quad(integrand, *ends, epsabs=1e-11, epsrel=1e-11, limit=400)[0] for ends in ranges
        )

    return integral(False), integral(True)


@exhaustive
@pytest.mark.parametrize("index", [1.45, 3.48, 1.45 + 0.05j, 0.2 + 3.4j, 0.05 + 1.3j])
@pytest.mark.parametrize("height", [0.03, 0.8, 6.0])
def test_the_decay_rate_of_a_dipole_above_the_surface(index, height):
    nothing = dc.Chain(dc.Particle(np.inf, np.inf), 1.0, dc.Substrate(index, height))
    for moment, expected in zip(np.eye(6), decay_rates(index, height), strict=False):
        result = dc.purcell_factor(nothing, (0, 0, 0.5), moment, [0.0])
        assert result.ok and abs(result.total / expected - 1) < 1e-9
        assert 0 < result.substrate < result.radiated


@exhaustive
@pytest.mark.parametrize("index", [1.45 + 0j, 0.8 + 0j, 0.2 + 3.4j])
def test_fields_meet_the_conditions_at_the_surface(index):
    chain = spheres(index, height=0.5, own=3.48 + 0.1j)
    drive = dc.dipole_source(chain, CLUSTER, (0.2, 0.6, 3), (1, 0.3j, 0.5, 0.2, 0, 1))
    dipoles = dc.finite_response(chain, drive, CLUSTER).dipoles
    points = np.array(
        [[-0.5 + way * 1e-13, y, z] for y, z in ((0.01, 0), (3, -40)) for way in (1, -1)]
    )
    near = dc.near_field(chain, dipoles, points, positions=CLUSTER)
    each = [
        np.hstack([near.electric, near.magnetic]),
        dc.dipole_source(chain, points, (0.2, 0.6, 3), (1, 0.3j, 0.5, 0.2, 0, 1), lmax=1),
        *(
            dc.plane_wave(chain, points, 1.2, azimuth, amplitudes=(1, 1j), lmax=1)
            for azimuth in [2.0, 1.1][: 1 + (not index.imag)]
        ),
    ]
    for field in each:
        np.testing.assert_allclose(
            field[::2], field[1::2] * np.array([[index**2, 1, 1, 1, 1, 1]]), atol=1e-9
        )
        assert abs(field).min() > 1e-7


@exhaustive
def test_the_far_field_is_reciprocal_to_a_plane_wave_on_both_sides():
    chain = spheres(height=0.5, own=3.48 + 0.1j)
    dipoles = np.random.default_rng(0).normal(size=(5, 16)) * (np.arange(16) < 6) + 0j
    chain = dc.Chain(chain.particle.dipoles(), KD, chain.substrate)
    dipoles = dipoles[:, :6]
    for polar, azimuth in (0.7, 0.5), (1.2, 2.9), (0.5, 2.0):
        far = dc.far_field(chain, dipoles, polar, azimuth, positions=CLUSTER).amplitude
        for amplitudes, expected in zip(np.diag([1.0, -1.0]), far, strict=True):
            wave = dc.plane_wave(
                chain, CLUSTER, np.pi - polar, azimuth + np.pi, amplitudes=amplitudes
            )
            assert abs((wave * dipoles * np.repeat([[1, -1]], 3, axis=1)).sum() - expected) < 1e-12


@exhaustive
@pytest.mark.parametrize("offsets", [None, [0.0, 0.45], [[0, 0, 0], [0.2, 0.4, 0.3]]])
def test_the_products_by_fft_give_what_the_dense_solver_does(offsets):
    particle = dc.TMatrix.sphere(0.4, 5 + 0.01j, 2)
    chain = dc.Chain(
        particle if offsets is None else dc.Cell(particle, offsets), KD, dc.Substrate(1.45, 0.3)
    )
    drive, places = dc.plane_wave(chain, range(9), 1.0, 2.6), np.arange(9.0)
    fast = dc.finite_response(chain, drive, solver="krylov")
    # Positions in space take the other route to the coupling.
    dense = dc.finite_response(chain, drive, np.outer(places, [0, 0, 1]))
    assert fast.ok and dense.solver == "dense"
    np.testing.assert_allclose(fast.dipoles, dense.dipoles, atol=1e-10)
    stretched = [
        dc.finite_response(chain, drive, z).dipoles
        for z in (1.5 * places, np.outer(1.5 * places, [0, 0, 1]))
    ]
    np.testing.assert_allclose(*stretched, atol=1e-10)


@exhaustive
def test_the_gradient_of_a_cross_section():
    @jax.jit
    def figure(p):
        chain = spheres(p[0] + 1j * p[1], height=p[2], own=p[3])
        areas = dc.cross_sections(chain, range(3), p[4], np.pi, amplitudes=(1, 0.5))
        return areas.extinction + 0.3 * areas.substrate

    at = jnp.array([1.45, 0.05, 0.5, 3.48, np.pi / 2])
    expected = [
        central_difference(lambda x, k=k: figure(at.at[k].set(x)), at[k], 1e-4) for k in range(5)
    ]
    np.testing.assert_allclose(jax.grad(figure)(at), expected, rtol=1e-7, atol=1e-7)


@exhaustive
def test_the_resonances_over_a_mirror_are_among_those_with_the_images():
    def chain_at(kd, substrate=None):
        return dc.Chain(dc.Particle.sphere(0.42 * kd, 3.48), kd, substrate)

    z = np.outer(np.arange(3.0), [0, 0, 1])
    doubled = dc.resonances(
        chain_at, 2.05 - 0.05j, 0.12, positions=np.vstack([z, z - [1, 0, 0]]), max_count=24
    )
    found = [
        dc.resonances(
            lambda kd: chain_at(kd, dc.Substrate(np.inf, 0.5)),
            2.05 - 0.05j,
            0.12,
            positions=range(3),
            polarization=name,
        )
        for name in "xy"
    ]
    frequencies = np.concatenate([each.frequency[each.found] for each in found])
    assert doubled.ok and len(frequencies) >= 4
    assert abs(frequencies[:, None] - np.asarray(doubled.frequency)).min(axis=1).max() < 1e-9


def test_what_cannot_be_is_refused():
    chain = spheres()
    for call, words in [
        (lambda: spheres(height=0.45), "cuts"),
        (lambda: spheres(height=205), "in periods"),
        (lambda: dc.Substrate(-1.45, 0.5), "n > 0"),
        (lambda: dc.Substrate(1.45, 0), "positive"),
        (lambda: dc.finite_response(chain, np.ones((2, 16)), [[0, 0, 0], [-0.1, 0, 2]]), "cuts"),
        (lambda: dc.finite_response(chain, np.ones((2, 16)), solver="sweep"), "solvers are"),
        (lambda: dc.plane_wave(chain, range(2), 0.0), "along the substrate"),
        (lambda: dc.plane_wave(spheres(0.2 + 3j), range(2), 1.0, 0.0), "comes from the substrate"),
        (lambda: dc.dipole_source(chain, range(2), (-0.6, 0, 0), np.ones(6)), "above"),
        (lambda: dc.guided_modes(spheres(0.2 + 3j)), "metal"),
        (lambda: dc.reflection(spheres(np.inf)), "mirror"),
        (lambda: dc.guided_modes(spheres(3.48)), "below one wavelength"),
        (lambda: dc.guided_modes(chain, m=1), "leave `m` out"),
        (lambda: dc.guided_modes(spheres([1.4, 1.5])), "one substrate"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    for call in [
        lambda: dc.cross_sections(chain, None, *DOWN),
        lambda: dc.purcell_factor(chain, (1, 0, 0), np.ones(6)),
        lambda: dc.mode_field(chain, 2.8, np.ones(8), [1, 0, 0]),
        lambda: dc.zak_phase(chain, 2.8),
        lambda: dc.guided_modes(
            dc.Chain(dc.Cell(chain.particle, [[0, 0, 0]]), KD, chain.substrate)
        ),
    ]:
        with pytest.raises(NotImplementedError, match="substrate"):
            call()
    with pytest.raises(TypeError, match="Substrate"):
        dc.Chain(chain.particle, KD, 1.45)


@exhaustive
def test_a_plotted_response_is_the_pair_of_its_polarization():
    from diffchain import plot

    chain, ax = spheres(), plot.new_figure()[1]
    plot.plot_finite_response(chain, site=2, n_sites=5, polarization="y", ax=ax)
    drive = dc.point_source("huygens", 2, 5, polarization="y", chain=chain)
    dipoles = dc.finite_response(chain, drive, polarization="y").dipoles
    assert [line.get_label() for line in ax.lines[:2]] == ["$|p_y|$", "$|m_x|$"]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], abs(dipoles[:, :2]).T)
