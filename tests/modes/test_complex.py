import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import REFERENCE, central_difference, chain_of, exact_sums

import diffchain as dc
from diffchain import ModeKind, Status
from diffchain.modes import search
from diffchain.modes.matrix import checked_bloch_matrix

PAPER = chain_of(REFERENCE["leaky_pole"])


def balanced(inv_alpha, kd=0.2):
    return dc.Chain(dc.Particle(inv_alpha, inv_alpha), kd)


def test_the_four_poles_at_the_papers_point():
    modes = dc.complex_modes(PAPER)
    # The guided βd is that of reference-values.json.
    leaky, guided = complex(REFERENCE["leaky_pole"]["beta_d"]), 0.532303649331119
    assert modes.ok and modes.count == 4
    np.testing.assert_allclose(modes.beta_d[modes.found], [-guided, -leaky, guided, leaky], 1e-11)
    assert modes.kind[modes.found].tolist() == [ModeKind.GUIDED, ModeKind.LEAKY] * 2
    assert modes.direction[modes.found].tolist() == [1, 1, -1, -1]


@pytest.mark.parametrize("pair", [(-266.0, -200.0), (300.0, 280.0), (-30j, 60 - 2j)])
def test_residues_match_a_circle_around_each_pole(pair):
    chain = dc.Chain(dc.Particle(*pair), 0.2)
    modes, ring = dc.complex_modes(chain), 0.01 * np.exp(2j * np.pi * np.arange(24) / 24)
    clear = np.flatnonzero(modes.found & (modes.log_light_line_offset.real > -3))
    assert clear.size >= 2
    for slot in clear:
        inverse = np.linalg.inv(dc.mode_matrix(chain, modes.beta_d[slot] + ring))
        exact = 1j * modes.direction[slot] * np.tensordot(ring, inverse, 1) / ring.size
        np.testing.assert_allclose(modes.residue[slot], exact, rtol=1e-9)


def test_each_kind_is_named():
    def kinds(inv_alpha):
        modes = dc.complex_modes(balanced(inv_alpha))
        return modes.kind[modes.direction > 0].tolist()

    assert kinds(0.0) == [ModeKind.GUIDED, ModeKind.GUIDED, ModeKind.LIGHT_LINE]
    assert kinds(-1j) == [ModeKind.LOSSY, ModeKind.LOSSY, ModeKind.LIGHT_LINE]
    assert kinds(300.0) == [ModeKind.LIGHT_LINE, ModeKind.EVANESCENT, ModeKind.EVANESCENT]


def test_the_range_selects_and_its_edge_is_refused():
    depth = -complex(REFERENCE["leaky_pole"]["beta_d"]).imag
    narrow = dc.complex_modes(PAPER, max_imag=0.05)
    assert narrow.ok and narrow.count == narrow.found.sum() == 2
    on_edge = dc.complex_modes(PAPER, max_imag=float(dc.complex_modes(PAPER).beta_d[1].imag))
    assert on_edge.status == Status.UNRESOLVED and np.isnan(on_edge.beta_d).all()
    assert dc.complex_modes(PAPER, max_imag=1.001 * depth).count == 4
    with pytest.raises(ValueError, match="`max_imag`"):
        dc.complex_modes(PAPER, max_imag=-1)


def test_a_weak_particle_has_poles_far_from_the_axis():
    modes = dc.complex_modes(balanced(3e3, 1.0), max_imag=60)
    far = np.asarray(modes.beta_d[np.abs(modes.beta_d.imag) > 8])
    assert modes.ok and far.size == 4
    for beta_d in far:
        with mpmath.workdps(40):
            own, _, cross, _ = map(complex, exact_sums(1.0, beta_d))
        assert min(abs(3e3 - 2j / 3 - own + sign * cross) for sign in (1, -1)) < 1e-9


def test_meeting_branch_points_and_a_double_pole_are_refused():
    assert dc.complex_modes(balanced(1.0, np.pi)).status == Status.UNRESOLVED
    at_turn = dc.complex_modes(balanced(float(dc.one_way_window(0.2).upper)))
    assert not at_turn.ok and np.isnan(at_turn.residue).all()


def test_a_search_cut_short_reports_the_mismatch(monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", 1)
    monkeypatch.setattr(search, "_STEPS_A_ROUND", 1)
    bloch, _ = checked_bloch_matrix(PAPER)
    zeros = jax.jit(lambda bloch: search.find_zeros(bloch, jnp.array(8.0), 6))(bloch)
    assert zeros.status == Status.COUNT_MISMATCH and zeros.enclosed == 2


def test_gradients_of_poles_and_residues_at_the_balanced_point():
    def summary(point):
        modes = dc.complex_modes(dc.Chain(dc.Particle(point[0], point[0] + point[1]), point[2]))
        total = modes.beta_d[:2].sum() + 100 * modes.residue[:2, 0].sum()
        return total.real + 2 * total.imag

    point, way = np.array([-266.0, 0, 0.2]), np.array([1, 2, 1e-3])
    exact = central_difference(lambda s: summary(point + s * way), 0.0, 1e-2)
    assert jax.jit(jax.grad(summary))(point) @ way == pytest.approx(exact, rel=1e-8)


def sweep(start, stop, delta=0.0):
    return dc.Chain(dc.Particle.imbalanced(np.linspace(start, stop, 9), delta), 0.2)


def assert_are_poles(chains, followed):
    for i, beta_d in enumerate(followed.beta_d):
        particle = dc.Particle(chains.particle.inv_alpha_e[i], chains.particle.inv_alpha_m[i])
        modes = dc.complex_modes(dc.Chain(particle, 0.2))
        slot = np.abs(modes.beta_d - beta_d).argmin()
        np.testing.assert_allclose(modes.beta_d[slot], beta_d, atol=1e-11)
        np.testing.assert_allclose(modes.residue[slot], followed.residue[i], rtol=1e-7, atol=1e-14)


def test_a_mode_is_followed_from_guided_to_leaky_in_its_own_channel():
    chains = sweep(-100, -290)
    followed = dc.follow_mode(chains, -0.8)
    assert followed.ok.all() and (followed.direction == 1).all()
    assert followed.kind[0] == ModeKind.GUIDED and followed.kind[-1] == ModeKind.LEAKY
    np.testing.assert_allclose(followed.residue[:, 0, 1], -followed.residue[:, 0, 0], rtol=1e-9)
    assert_are_poles(chains, followed)


def test_neighbouring_branches_are_not_swapped_on_a_coarse_sweep():
    chains = sweep(0, 221)  # The two branches cross just beyond, at the zone's edge.
    for start, sign in ((-1.65, 1), (-1.25, -1)):
        followed = dc.follow_mode(chains, start)
        np.testing.assert_allclose(
            followed.residue[:, 0, 1], sign * followed.residue[:, 0, 0], 1e-9
        )
        assert_are_poles(chains, followed)


def test_a_mode_that_leaves_the_sheet_is_lost():
    # Below the turning point the light-line mode becomes complex, and then crosses the cut.
    followed = dc.follow_mode(sweep(-200, -290), 0.2005)
    assert followed.ok[:3].all() and followed.kind[0] == ModeKind.LIGHT_LINE
    assert followed.status[-1] == Status.MODE_LOST and np.isnan(followed.beta_d[-1])


def test_a_followed_mode_has_the_slope_one_over_its_flux():
    def first(shift):
        chains = dc.Chain(dc.Particle.imbalanced(np.array([-266.666666666667, -260]) + shift), 0.2)
        return dc.follow_mode(chains, -0.5).beta_d[0].real

    # The flux is that of reference-values.json.
    assert jax.jit(jax.grad(first))(0.0) == pytest.approx(-1 / 178.365449785879, rel=1e-9)
