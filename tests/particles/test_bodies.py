"""Cylinders, cones and spheroids. Unitarity and reciprocity hold on any mesh, so prove nothing."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_for_cuda, central_difference, exhaustive
from validation import null_field

import diffchain as dc
from diffchain.design.with_end import with_end
from diffchain.particles.multipoles import multipoles

GOLD = 0.18 + 3.4j
ENTRIES = [2, 3, 4, 5, 4], [2, 3, 4, 5, 13]

# From separate finite elements in NumPy, refined until they changed by less than `spread`, and for
# the spheroids from the null-field method too: the shape, the arguments, `spread`, the entries at
# `ENTRIES`, the mean extinction k²C, and its slope in the height.
# fmt: off
KNOWN = {
    "disk": ("cylinder", (1.0, 1.0, 3.48), 1e-6,
        [-0.1345940 + 0.3411528j, -0.2984258 - 0.4575460j, -0.5177061 + 0.4996101j,
         -0.1854826 + 0.3876142j, -0.0044889 - 0.0047104j], 11.59086, 38.3514),
    "pillar": ("cylinder", (0.75, 1.5, 3.48), 2e-7,
        [-0.3054338 + 0.4605839j, -0.6036660 + 0.4890953j, -0.2022369 + 0.4016340j,
         -0.5980513 + 0.4901908j, 0.0003767 + 0.0001914j], 15.779427, 64.4898),
    "ceramic": ("cylinder", (0.58, 0.58, 40**0.5), 3e-7,
        [-0.0068378 + 0.0824045j, -0.0164243 - 0.1271001j, -0.0283427 + 0.1659453j,
         -0.0213931 + 0.1446625j, -0.0011240 - 0.0001927j], 0.771412, 10.54963),
    "cone": ("cone", (0.7, 1.0, 1.2, 3.48), 3e-7,
        [-0.1715213 + 0.3768837j, -0.7455096 - 0.4333378j, -0.3288189 + 0.4664161j,
         -0.2856191 + 0.4493493j, -0.0008785 - 0.0008125j], 13.526328, 35.05050),
    "gold disk": ("cylinder", (1.0, 0.6, GOLD), 5e-5,
        [-0.04908 + 0.20192j, -0.00824 - 0.06853j, -0.89454 - 0.09891j,
         -0.00211 - 0.00885j, -0.00340 + 0.03595j], 11.7472, 5.347),
    "gold rod": ("spheroid", (0.3, 1.2, GOLD), 1e-9,
        [-0.062166663 + 0.182941773j, -0.000101496 - 0.001166083j, -0.002425936 + 0.037948487j,
         -0.000165186 - 0.001545612j, -0.000286772 - 0.000015814j], 0.424314929, 2.647328),
    "lens": ("spheroid", (1.2, 1.2, 3.48), 1e-9,
        [-0.126145166 + 0.331939935j, -0.221695670 - 0.415345155j, -0.693744109 + 0.459667322j,
         -0.596406697 + 0.489357219j, -0.016768533 - 0.026133563j], 18.466097279, 95.56544),
}
# fmt: on


def extinction(particle):
    return -2 * np.pi * jnp.trace(particle.matrix, axis1=-2, axis2=-1).real


def block(particle, order):
    rows = np.flatnonzero(multipoles(particle.lmax).order == order)
    return np.asarray(particle.matrix)[np.ix_(rows, rows)]


def distance(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def absorbed(matrix):
    matrix = np.asarray(matrix)
    return np.abs(matrix + matrix.conj().T + 2 * matrix.conj().T @ matrix).max()


@pytest.fixture(scope="module")
def disk():
    return dc.TMatrix.cylinder(1.0, 1.0, 3.48, 4)


@pytest.mark.parametrize("name", ["disk", "pillar", "ceramic"])
def test_a_dielectric_cylinder_is_within_its_error_of_the_known_one(name):
    _, (radius, height, index), _, entries, *_ = KNOWN[name]
    cylinder = dc.TMatrix.cylinder(radius, height, index, 4)
    matrix = np.asarray(cylinder.matrix)
    assert abs(matrix[ENTRIES] - entries).max() / abs(matrix).max() < cylinder.error < 2e-4
    assert distance(matrix[ENTRIES], entries) < 1e-4
    assert (cylinder.symmetry, cylinder.lossless) == ("axial", True) and absorbed(matrix) < 1e-14
    assert cylinder.size_parameter == pytest.approx(np.hypot(radius, height / 2))


def test_truncating_cuts_k_and_so_stays_lossless(disk):
    whole, short = np.asarray(disk.matrix), disk.truncated(2)
    k = (whole @ np.linalg.inv(np.eye(48) + whole))[:16, :16]
    assert distance(short.matrix, k @ np.linalg.inv(np.eye(16) - k)) < 1e-12
    assert short.lossless and absorbed(short.matrix) < 1e-14 < 1e-5 < absorbed(whole[:16, :16])
    assert short.error == pytest.approx(disk.error, 0.01)
    assert absorbed(dc.TMatrix.from_dipoles(disk.dipoles()).matrix) < 1e-14


def test_a_host_scales_the_lengths_and_stands_the_axis_along_x(disk):
    k = 2 * np.pi * 1.45 / 1550
    standing = dc.Host(1.45).cylinder(1 / k, 1 / k, 1550, 3.48 * 1.45, axis="x")
    assert (standing.symmetry, standing.lossless) == ("orthorhombic", True)
    assert standing.error == pytest.approx(disk.error, 1e-4)
    upright, turned = (np.diag(each.dipoles().polarizability) for each in (disk, standing))
    np.testing.assert_allclose(turned, upright[[2, 1, 0, 5, 4, 3]], 1e-9)


def test_the_error_survives_a_join_with_a_sphere(disk):
    sphere = dc.TMatrix.sphere(0.84, 3.48, 4)
    assert sphere.error is None and len(jax.tree.leaves(sphere)) == 2
    alike = dc.TMatrix(sphere.matrix, size_parameter=0.84, symmetry="axial", error=0)
    cell = dc.Cell(jax.tree.map(lambda *both: jnp.stack(both), disk, alike), [0, 0.5])
    assert cell.particles.error.tolist() == [disk.error, 0]
    assert with_end(dc.Chain(disk, 2.4), cell.particles, 3).particle.error[2] == disk.error
    assert with_end(dc.Chain(sphere, 2.4), sphere, 3).particle.error is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dc.TMatrix.cylinder(0, 1, 3.48, 4), "`radius` must be positive"),
        (lambda: dc.TMatrix.spheroid(1, [1, -1], 3.48, 4), "`height` must be positive"),
        (lambda: dc.Host().cone(0, 200, 300, 1550, 3.48), "`top_radius` must be positive"),
        (lambda: dc.TMatrix.cylinder(1, 0.19, 3.48, 4), "from 0.1 to 10 times its diameter"),
        (lambda: dc.TMatrix.spheroid(0.1, 2.1, 3.48, 4), "from 0.1 to 10 times its diameter"),
        (lambda: dc.TMatrix.cone(0.1, 0.2, 1.6, 3.48, 4), "0.2 to 5 times its mean diameter"),
        (lambda: dc.TMatrix.cone(1, 0.2, 1, 3.48, 4), "differ by a factor of 4"),
        (lambda: dc.TMatrix.cylinder(187, 330, 3.48, 4), "too many wavelengths across"),
        (lambda: dc.TMatrix.cylinder(1 - 0.1j, 1, 3.48, 4), "complex phase"),
        (lambda: dc.TMatrix.cylinder([1, 1], [1, 1, 1], 3.48, 4), r"`height` has shape \(3,\)"),
        (lambda: dc.TMatrix.cylinder(1, 1, 3.48, 13), "limit of 12"),
        (lambda: dc.TMatrix.cylinder(1, 1, 3.48, 4, refinement=3), "from 0 to 2"),
        (lambda: dc.Host().cylinder(187, 330, 1550, 3.48, axis="y"), "`axis` must be"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_magnetic_material_is_refused():
    path = Path(__file__).parents[1] / "io" / "materials" / "permeability-columns.csv"
    with pytest.raises(ValueError, match="cannot be magnetic"):
        dc.Host().cylinder(2e6, 2e6, 3.1e7, dc.load_material(path))


def test_a_body_too_large_for_the_mesh_says_so():
    with pytest.warns(UserWarning, match="inaccurate.*wavelengths across.*refinement=1"):
        dc.TMatrix.cylinder(5.0, 10.0, 1.45, 4)
    with pytest.raises(ValueError, match="did not converge.*wavelengths across"):
        dc.TMatrix.cylinder(4.0, 4.0, 3.48, 4)


@exhaustive
@pytest.mark.parametrize("name", KNOWN)
def test_the_known_answers_and_their_slopes(name):
    shape, (*radii, height, index), spread, entries, mean, slope = KNOWN[name]
    particle, change = jax.jvp(
        lambda h: getattr(dc.TMatrix, shape)(*radii, h, index, 7), (height,), (1.0,)
    )
    matrix = np.asarray(particle.matrix)
    tolerance = 1e-6 if shape == "spheroid" else 5e-4 if index == GOLD else 1e-4
    assert abs(matrix[ENTRIES] - entries).max() <= particle.error * abs(matrix).max() + spread
    assert distance(matrix[ENTRIES], entries) < tolerance
    assert extinction(particle) == pytest.approx(mean, tolerance)
    assert extinction(change) == pytest.approx(slope, 2e-3 if name == "gold disk" else tolerance)
    if shape == "cone":  # It tells the top from the bottom.
        assert matrix[4, 5] == pytest.approx(-0.0163069 - 0.0401035j, abs=1e-5)


@exhaustive
@pytest.mark.parametrize("size", [1e-3, 0.84, 2.0])
def test_a_round_spheroid_is_mie_s_sphere_in_every_degree(size):
    found = dc.TMatrix.spheroid(size, 2 * size, 3.48, 12)
    mie = np.asarray(dc.TMatrix.sphere(size, 3.48, 12).matrix)
    assert distance(found.matrix, mie) < min(found.error, 1e-8)
    own = np.sqrt(abs(np.diag(mie)))
    relative = abs(found.matrix - mie) / np.outer(own, own)
    # Rounding mixes a strong electric wave into a magnetic one that is kR² weaker.
    assert relative[:48, :48].max() < 1e-8 and relative.max() < 1e-5


@exhaustive
def test_a_round_spheroid_is_mie_s_sphere_at_a_complex_frequency():
    sizes = np.array([0.84 - 0.03j, 1.3 - 0.2j, 0.5 + 0.1j])
    index = np.array([3.48, 3.48 + 0.1j, GOLD])
    found = dc.TMatrix.spheroid(sizes, 2 * sizes, index, 3)
    assert not found.lossless and (found.error < 1e-6).all()
    np.testing.assert_allclose(found.size_parameter, sizes)
    np.testing.assert_allclose(found.matrix, dc.TMatrix.sphere(sizes, index, 3).matrix, 0, 1e-9)


@exhaustive
@pytest.mark.parametrize(
    "arguments", [(0.5, 2.0, 3.48), (1.2, 1.2, 2.5), (0.6, 0.8, 6.0), (1e-3, 3e-3, 3.48)]
)
def test_a_spheroid_is_that_of_the_null_field_method(arguments):
    found = dc.TMatrix.spheroid(*arguments, 12)
    largest = abs(found.matrix).max()
    for order in range(4):
        rough, expected = (null_field.spheroid(*arguments, order, n)[:10, :10] for n in (18, 20))
        error = abs(block(found, order)[:10, :10] - expected).max() / largest
        assert error < min(found.error + abs(rough - expected).max() / largest, 1e-8)


@exhaustive
def test_a_gold_spheroid_in_water_is_that_of_smarties():
    # From the example `smarties_simple.tmat.h5` of the T-matrix data format, computed with SMARTIES
    # 1.1 (Somerville, Auguié and Le Ru) for gold of Johnson and Christy.
    wavelength = np.array([500.0, 650.0, 800.0])
    eps = np.array(
        [-2.992234003 + 3.630364327j, -12.647990506 + 1.12747112j, -24.236565042 + 1.458651718j]
    )
    # fmt: off
    published = np.array([
        [-6.297350229e-02 - 3.463659269e-02j, -3.447554863e-04 - 4.782454465e-04j,
         -5.370220169e-02 + 3.825149028e-02j, -3.529557188e-04 - 4.583934629e-04j],
        [-1.477521997e-01 + 2.064814379e-01j, -2.777405653e-05 - 3.765178325e-04j,
         -1.729052308e-03 + 2.733396372e-02j, -1.479981547e-04 - 8.496548272e-06j],
        [-4.081584084e-03 + 4.550010186e-02j, -1.250701885e-05 - 2.390765748e-04j,
         -2.857287201e-04 + 1.205886218e-02j, -4.407983407e-05 - 8.158955581e-07j],
    ])
    # fmt: on
    found = np.asarray(dc.Host(1.33).spheroid(20, 80, wavelength, np.sqrt(eps), 3).matrix)
    for matrix, row, k, index in zip(
        found, published, 2 * np.pi * 1.33 / wavelength, np.sqrt(eps) / 1.33, strict=True
    ):

        def by_null_field(degrees, arguments=(20 * k, 80 * k, index)):
            zero, one = (null_field.spheroid(*arguments, m, degrees) for m in (0, 1))
            return np.array([zero[0, 0], zero[1, 1], one[0, 0], one[0, 3]])

        # The file stops its own solution at degree 3, and is only as good as that.
        ours = matrix[[2, 3, 4, 4], [2, 3, 4, 13]]
        assert distance(by_null_field(3), row) < 1e-7
        assert distance(ours, row) < 1e-2 and distance(ours, by_null_field(14)) < 1e-6


@exhaustive
def test_a_tiny_cylinder_has_the_static_polarizabilities():
    small = dc.TMatrix.cylinder([1e-3, 1e-6], [2e-3, 2e-6], 10.0**0.5, 4)
    static = np.asarray(small.dipoles().polarizability).real
    volumes = 2 * np.pi * np.array([1e-9, 1e-18])[:, None]
    electric = 4 * np.pi * np.diagonal(static, axis1=1, axis2=2)[:, :3] / volumes
    np.testing.assert_allclose(electric[0], electric[1], 1e-5)
    # Eddy currents about the axis meet no surface, so m = k²(ε − 1)·∫ρ²/4 dV·H exactly.
    eddy = 9 * volumes[:, 0] * np.array([1e-6, 1e-12]) / 8
    np.testing.assert_allclose(4 * np.pi * static[:, 5, 5], eddy, 1e-5)
    # No body has a smaller mean polarizability than the sphere of its volume.
    assert 3 * 9 / 12 < electric[1].mean() < 1.1 * 3 * 9 / 12


@exhaustive
@pytest.mark.filterwarnings("ignore:.*is inaccurate")
def test_the_error_bounds_the_change_to_a_finer_mesh():
    radius, height = np.array([[1.2, 0.1, 2.0, 0.606], [0.24, 2.0, 2.0, 1.2]])
    index = np.array([3.48, 6.0, 3.48, 40**0.5])
    own, finer = (dc.TMatrix.cylinder(radius, height, index, 4, refinement=r) for r in (0, 1))
    changes = np.array(list(map(distance, own.coefficients, finer.coefficients)))
    assert (changes < 1e-4).all() and (changes < own.error).all()
    assert (finer.error < own.error / 3).all()


@exhaustive
def test_a_metal_edge_near_its_plasmon_says_so():
    def cylinder(eps):
        return dc.TMatrix.cylinder(0.3, 0.3, jnp.sqrt(eps), 2)

    with pytest.raises(ValueError, match=r"at index \[1\] did not converge.*sharp edge"):
        cylinder(np.array([-11.5 + 1.2j, -2 + 0.1j]))
    with pytest.warns(dc.GainWarning):
        cylinder(np.array([12 - 0.1j, 12]))
    result = jax.jit(cylinder)(np.append(np.linspace(-3, -1.4, 9) + 0.1j, -5.8 + 2.1j))
    assert np.isnan(result.coefficients[:-1]).all() and (result.error[:-1] > 0.03).all()
    assert np.isfinite(result.coefficients[-1]).all() and result.error[-1] < 1e-2


@exhaustive
def test_a_refused_member_is_nan_and_leaves_the_gradient_alone():
    def total(index, heights):
        each = jax.vmap(lambda h: extinction(dc.TMatrix.cylinder(1.0, h, index, 2)))(heights)
        return jnp.nansum(each), each

    heights = np.array([1.0, -1.0, 0.1])
    slope, each = jax.jit(jax.grad(total, has_aux=True))(3.48, heights)
    assert np.isnan(each).tolist() == [False, True, True]
    alone = central_difference(
        lambda n: extinction(dc.TMatrix.cylinder(1.0, 1.0, n, 2)), 3.48, 1e-3
    )
    assert slope == pytest.approx(alone, 1e-7)


@exhaustive
def test_every_slope_of_a_cone_at_a_complex_frequency():
    def entries(x):
        k = 1 + 1j * x[4]
        return dc.TMatrix.cone(*(k * x[:3]), x[3] + 1j * x[5], 1).coefficients

    point = np.array([0.7, 1.0, 1.2, 3.48, -0.05, 0.1])
    for found, step in zip(jax.jacfwd(entries)(point).T, np.eye(6), strict=True):
        expected = central_difference(lambda t: entries(point + t * step), 0.0, 5e-4)  # noqa: B023
        assert distance(found, expected) < 1e-7


@exhaustive
def test_the_hessian_is_the_slope_of_the_gradient():
    def merit(x):
        return extinction(dc.TMatrix.cylinder(*x, 1))

    point, step = np.array([1.0, 1.0, 3.48]), np.array([0.3, -0.5, 0.8])
    hessian = jax.jit(jax.hessian(merit))(point)
    expected = central_difference(lambda t: jax.grad(merit)(point + t * step), 0.0, 5e-4)
    assert distance(hessian @ step, expected) < 1e-7 and distance(hessian, hessian.T) < 1e-9


@exhaustive
@pytest.mark.filterwarnings("ignore::diffchain.PrecisionWarning")
def test_float32_keeps_three_digits():
    _, _, _, entries, mean, slope = KNOWN["disk"]
    with jax.enable_x64(False):
        both = jax.jvp(lambda h: dc.TMatrix.cylinder(1.0, h, 3.48, 4), (1.0,), (1.0,))
        assert both[0].matrix.dtype == np.complex64
        assert distance(both[0].matrix[*map(np.array, ENTRIES)], np.array(entries)) < both[0].error
        assert both[0].error < 1e-3
        assert list(map(extinction, both)) == pytest.approx([mean, slope], 1e-3)


@exhaustive
def test_a_gpu_gets_no_callback_and_no_lapack():
    gradient = jax.grad(lambda h: extinction(dc.TMatrix.cylinder(1.0, h, 3.48, 1)))
    assert_lowers_for_cuda(gradient, 1.0)


@exhaustive
def test_the_mode_of_a_chain_of_coaxial_cylinders(disk):
    # The same elements in NumPy, with the lattice sums of treams, at the same lmax.
    coaxial = dc.guided_modes(dc.Chain(disk, 2.4))
    assert abs(abs(coaxial.beta_d[coaxial.found]) - 2.823663).min() < 2e-5
