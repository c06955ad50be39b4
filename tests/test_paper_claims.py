"""Each row of the two tables in docs/paper.md. Numbers marked `paper` are in its 6π units."""

import mpmath
import numpy as np
import pytest
from scipy.optimize import newton
from scipy.special import hankel1
from support import REFERENCE, direct_dipoles, pair_matrices, treams
from validation.model import EXTENDED, dipole_model
from validation.poles import certified_poles

import diffchain as dc

KD = 0.2
FLIP = np.diag([1, -1])


def paper_chain(inv_alpha, delta=0.0, kd=KD):
    return dc.Chain(dc.Particle.imbalanced(inv_alpha, delta, "6pi"), kd)


def forward_modes(chain):
    """The guided modes that carry energy to +z, most tightly bound first."""
    modes = dc.guided_modes(chain)
    assert modes.ok
    keep = np.asarray(modes.found & (modes.direction > 0))
    fields = "beta_d", "handedness", "width", "flux", "light_line_offset", "vector"
    return {name: np.asarray(getattr(modes, name))[keep] for name in fields}


def f(order, sign, beta_d):
    """The paper's f_s^± at Z = exp(iβd), by mpmath."""
    behind, ahead = (mpmath.polylog(order, mpmath.expj(KD + s * beta_d)) for s in (-1, 1))
    return (behind + sign * ahead) / KD**order


def branch(sign, beta_d):
    """A_T ± B with the radiation damping, by mpmath."""
    transverse = f(1, 1, beta_d) + 1j * f(2, 1, beta_d) - f(3, 1, beta_d)
    return complex(transverse + sign * (f(1, -1, beta_d) + 1j * f(2, -1, beta_d))) + 2j / 3


def printed_residue(sign, beta_d):
    z = mpmath.expj(KD - sign * beta_d)
    total = 2 * z / (1 - z) - 2j / KD * mpmath.log(1 - z) - sign * f(2, -1, beta_d)
    return complex(1 / total)


# The claims


def test_a_left_handed_mode_exists_at_positive_polarizability():
    modes = forward_modes(paper_chain(150))
    assert modes["handedness"].tolist() == [-1, 1, 1]
    assert branch(-1, -modes["beta_d"][0]) == pytest.approx(100, abs=1e-9)
    # Here and below, `branch` gives the number.
    assert -modes["beta_d"][0] == pytest.approx(2.1111, abs=1e-4)
    assert 1.5 * branch(-1, np.pi).real == pytest.approx(332.94, abs=0.005)
    assert -1 in forward_modes(paper_chain(332.9))["handedness"]
    assert -1 not in forward_modes(paper_chain(333))["handedness"]


def test_the_balanced_left_handed_mode_has_no_light_line_branch():
    with mpmath.workdps(40):
        ends = [1.5 * branch(-1, KD + mpmath.mpf(offset)).real for offset in (1e-10, 1e-21)]
    # The window's lower edge in the reference file, times 1.5.
    np.testing.assert_allclose(ends, -458.22, atol=0.005)
    on_the_line = []
    for inv_alpha in np.linspace(-457, 330, 30):
        modes = forward_modes(paper_chain(inv_alpha))
        on_the_line += modes["handedness"][modes["light_line_offset"] < 1e-3].tolist()
        assert (modes["handedness"] == -1).sum() == 1
    assert set(on_the_line) == {1}


def test_the_left_handed_mode_is_narrower_where_both_exist():
    for inv_alpha in np.linspace(-347, 332.9, 30):
        modes = forward_modes(paper_chain(inv_alpha))
        left = modes["handedness"] == -1
        assert modes["width"][left].item() < modes["width"][~left].min()
    widths = 1 / np.sqrt(np.square(REFERENCE["reflection"][4]["incident_beta_d"]) - KD**2)
    np.testing.assert_allclose(forward_modes(paper_chain(0))["width"][:2], widths[::-1])
    np.testing.assert_allclose(widths, [0.813, 0.610], atol=5e-4)
    # At different polarizabilities the claim fails: near its cut-off the mode spreads out.
    assert forward_modes(paper_chain(-458))["width"].item() > 10


def test_only_the_right_handed_residue_vanishes_at_the_light_line():
    with mpmath.workdps(40):
        # The expected sizes are those of `printed_residue`, rounded.
        for inv_alpha, slot, sign, expected in [(0, 2, 1, 4.99e-13), (-458.2212, 0, -1, 0.199)]:
            modes = forward_modes(paper_chain(inv_alpha))
            beta_d = KD + mpmath.mpf(modes["light_line_offset"][slot])
            residue = 1 / (KD * modes["flux"][slot])
            assert beta_d - KD < 1e-5
            assert residue == pytest.approx(abs(printed_residue(sign, beta_d)), rel=1e-8, abs=0)
            assert residue == pytest.approx(expected, rel=2e-3, abs=0)


@pytest.mark.parametrize("inv_alpha", [-400, 0])
def test_the_residue_formula_is_right_as_printed(inv_alpha):
    modes = dc.complex_modes(paper_chain(inv_alpha))
    keep = modes.found & (modes.direction > 0) & (np.abs(np.abs(modes.beta_d) - KD) > 1e-3)
    assert keep.sum() == 2
    for beta_d, residue in zip(modes.beta_d[keep].tolist(), modes.residue[keep], strict=True):
        sign = 1 if abs(branch(1, beta_d) - inv_alpha / 1.5) < 1e-6 else -1
        expected = printed_residue(sign, beta_d) * KD / 2 * np.array([[sign, 1], [1, sign]])
        np.testing.assert_allclose(residue, expected, rtol=1e-9)


@pytest.mark.parametrize("delta", [0, 100])
def test_poles_pair_as_z_and_its_inverse(delta):
    def mpmath_poles(cross):
        """Each found on its own: the solver finds half of its poles, and mirrors them."""

        def determinant(beta_d):
            plus, minus = (-400 / 1.5 + sign * cross - branch(sign, beta_d) for sign in (1, -1))
            return plus * minus + delta / 1.5 * (plus + minus) / 2

        return np.array([newton(determinant, pole + 1e-3, tol=1e-13) for pole in poles])

    def unpaired(zeros):
        return np.abs(zeros[:, None] + zeros[None]).min(axis=1).max()

    modes = dc.complex_modes(paper_chain(-400, delta))
    poles = np.asarray(modes.beta_d)[modes.found]
    assert len(poles) == 4
    exact = mpmath_poles(cross=0)
    assert unpaired(exact) < 1e-12
    np.testing.assert_allclose(poles, exact, rtol=0, atol=1e-12)
    # A real coupling of p_x to m_y is not reciprocal, and parts the pairs.
    assert unpaired(mpmath_poles(cross=0.1)) > 1e-4


def test_a_termination_mixes_the_channels_only_if_unbalanced():
    def leak(delta):
        dipoles = dc.finite_response(paper_chain(0, delta), dc.point_source("huygens", 40, 140))
        first, second = np.linalg.norm(dc.to_channels(dipoles.dipoles), axis=0)
        return second / first

    assert leak(0) < 1e-13 and leak(100) > 0.5
    power = dc.reflection(paper_chain(0)).power[:2, :2]
    # From `reflection` of the reference file.
    np.testing.assert_allclose(power, [[0, 0.9940492318], [0.9940492318, 0]], atol=1e-8)


@pytest.mark.parametrize(("source", "sign"), [("huygens", 1), ("huygens_backward", -1)])
def test_the_table_of_huygens_sources_holds_for_the_phase(source, sign):
    drive = dc.point_source(source, 0, 1)
    alone = dc.far_field(paper_chain(0), drive, [0, np.pi]).directivity
    np.testing.assert_allclose(alone[::sign], [3, 0], atol=1e-14)

    sites = np.arange(10000, 10121)
    # The βd and the fluxes are from `guided_modes` of the reference file.
    waves = np.exp(1j * np.outer(sites, sign * np.array([1.24599453187786, -1.65268067417761])))
    for side, expected in [(1, [0, 1 / 238.885303594177]), (-1, [1 / 237.642131697777, 0])]:
        dipoles = dc.infinite_response(paper_chain(0), drive, sign * side * sites).dipoles
        wanted, other = dc.to_channels(dipoles).T[::sign] / np.sqrt(2)
        assert np.abs(other).max() < 1e-14
        # The right-handed wave's phase runs the way the table says, and its energy the other way.
        basis = waves if sign * side > 0 else waves.conj()
        fitted = np.linalg.lstsq(basis, wanted)[0]
        np.testing.assert_allclose(np.abs(fitted), expected, atol=1e-7)


def test_reciprocity_needs_the_magnetic_sign_flipped():
    chain = paper_chain(-400 - 3j, 100 - 1j)
    alpha = pair_matrices((-400 - 3j) / 1.5, (-300 - 4j) / 1.5, 140)
    # The way back is a plain NumPy solve, so that no symmetry built into a solver can help.
    there = [dc.finite_response(chain, dc.point_source(w, 40, 140)).dipoles[110] for w in np.eye(2)]
    back = [direct_dipoles(alpha, KD, np.outer(np.arange(140) == 110, w))[40] for w in np.eye(2)]
    there, back = np.transpose(there), np.transpose(back)
    np.testing.assert_allclose(there, FLIP @ back.T @ FLIP, rtol=1e-11)
    assert np.abs(there - back.T).max() > 0.5 * np.abs(there).max()


def test_an_end_reflects_nothing_in_the_window():
    for inv_alpha in np.linspace(-455, -350, 8):
        result = dc.reflection(paper_chain(inv_alpha))
        assert result.ok and result.incident.found.sum() == result.reflected.found.sum() == 1
        assert result.power.max() < 1e-20
    dipoles = dc.finite_response(paper_chain(-400), dc.point_source("huygens", 40, 140)).dipoles
    sites, window = np.arange(45, 125), np.blackman(80)
    # The βd and the flux are from `guided_modes` of the reference file.
    waves = np.exp(0.532303649331119j * np.outer([1, -1], sites))
    launched, returned = np.abs(waves @ (window * np.asarray(dipoles)[sites, 0])) / window.sum()
    assert launched == pytest.approx(1 / 178.36544978588, rel=0.03) and returned < 0.01 * launched


def test_loss_keeps_the_asymmetry():
    lossy = paper_chain(-400 - 1j, 0j)
    dipoles = dc.finite_response(lossy, dc.point_source("huygens", 70, 140)).dipoles
    # A regression value.
    assert abs(dipoles[100, 0] / dipoles[40, 0]) == pytest.approx(11.3, abs=0.05)
    assert np.abs(dc.to_channels(dipoles)[:, 1]).max() < 1e-15
    result = dc.reflection(lossy)
    assert result.ok and result.incident.found.sum() == result.reflected.found.sum() == 1
    assert result.power.max() < 1e-20


def test_imbalance_gives_both_branches_a_light_line_but_spoils_the_match():
    modes = forward_modes(paper_chain(-520, 100))
    assert modes["handedness"].tolist() == [-1, -1] and modes["light_line_offset"][1] < 3e-5
    # From `reflection` of the reference file.
    assert dc.reflection(paper_chain(-400, 100)).power[0, 0] == pytest.approx(0.4533486697)


# Where the library departs from the printed text


def test_the_quoted_numbers_are_in_six_pi_units():
    window = dc.one_way_window(KD)
    edges = np.array([window.lower, window.upper])
    np.testing.assert_allclose(edges, REFERENCE["one_way_window"]["inv_alpha"], rtol=1e-10)
    np.testing.assert_allclose(1.5 * edges, [-450, -350], rtol=0.02)  # As the paper quotes them.
    modes = dc.guided_modes(dc.Chain(dc.Particle.imbalanced(-400), KD))
    assert modes.ok and not modes.found.any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_treams_too_sends_the_energy_against_the_phase():
    count, alpha = 301, 1 / (-400 / 1.5 - 2j / 3)
    sites = np.arange(count) - count // 2
    # In the helicity basis a balanced particle is a multiple of the identity, and m = 1 with
    # positive helicity is a circular Huygens source: channel q = 1.
    basis = treams.SphericalWaveBasis(
        [(n, 1, 1, 1) for n in range(count)], np.outer(sites, [0, 0, 1.0])
    )
    particles = treams.TMatrix(
        2j / 3 * alpha * np.eye(count), k0=KD, basis=basis, poltype="helicity"
    )
    expected = np.asarray(particles.interaction.solve())[:, count // 2] / (2j / 3)
    dipoles = dc.finite_response(paper_chain(-400), dc.point_source("huygens", count // 2, count))
    np.testing.assert_allclose(dipoles.dipoles[:, 0], expected, rtol=0, atol=1e-13)
    # These sizes are treams's own, and the phase step is the reference file's βd.
    np.testing.assert_allclose(np.abs(expected[[200, 100]]), [5.5e-3, 1.2e-4], rtol=0.04)
    phase = np.unwrap(np.angle(expected[180:240]))
    assert np.diff(phase).mean() == pytest.approx(-0.5323, abs=1e-3)


def test_the_signs_of_z_of_the_damping_and_of_the_near_field():
    beta_d, n = 0.7, np.arange(1, 4001)
    r, window = KD * n, np.exp(-((n / 2000) ** 8))
    far = window * np.exp(1j * r) * (1 / r + 1j / r**2)
    static = window * np.exp(1j * r) / r**3
    sums = dc.lattice_sums(KD, beta_d)
    # The sites behind a wave exp(+iβd·n) have the phase exp(−iβd·n).
    assert -2j * far @ np.sin(beta_d * n) == pytest.approx(complex(sums.coupling))
    assert complex(sums.coupling) == pytest.approx(
        complex(f(1, -1, beta_d) + 1j * f(2, -1, beta_d))
    )
    ours, printed = (2 * (far + sign * static) @ np.cos(beta_d * n) for sign in (-1, 1))
    # The first number is A_T of the reference file, and the second the direct sum's, rounded.
    assert ours == pytest.approx(complex(sums.transverse)) == -184.364575 - 2j / 3
    assert printed.real == pytest.approx(184.96, abs=0.005)


def test_the_second_hankel_function_is_of_order_one():
    beta_d, y = 0.9, 3.0
    zeta = np.sqrt(beta_d**2 - KD**2)
    first = (1 + beta_d / KD) * hankel1(0, 1j * zeta * y)
    printed, mended = (
        1j * KD**2 / 4 * (first - 1j * zeta / (KD**2 * y) * hankel1(order, 1j * zeta * y))
        for order in (0, 1)
    )
    field = dc.mode_field(paper_chain(0), beta_d, [1, 1], [0, y, 0]).electric[0]
    field = complex(field) * KD**3 / (4 * np.pi)
    # The number is `mended`, rounded.
    assert field == pytest.approx(mended, rel=1e-4) == -1.05302e-3
    assert abs(printed - field) > abs(field)


@pytest.mark.skipif(not EXTENDED, reason="needs a long double wider than float64")
@pytest.mark.parametrize(("inv_alpha", "count"), [(-400, 4), (0, 6)])
def test_the_number_of_poles_is_not_always_six(inv_alpha, count):
    # The solver counts on one half of the plane and doubles. This counts on both.
    assert certified_poles(dipole_model(KD, inv_alpha / 1.5 * np.eye(2))).at.size == count
    assert dc.complex_modes(paper_chain(inv_alpha)).found.sum() == count
