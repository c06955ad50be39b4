"""Every degree of a T-matrix file, at and between its wavelengths, against treams."""

import warnings

import h5py
import jax
import numpy as np
import pytest
from support import assert_lowers_for_cuda, central_difference, treams

import diffchain as dc
from diffchain.particles.multipoles import multipoles

GRID = np.random.default_rng(0).permutation(1300 + 400 * np.linspace(0, 1, 41) ** 1.2)
BETWEEN = np.array([1301, 1333.3, 1470.1, 1502, 1555, 1696])


def sphere(wavelength, eps=12.1, lmax=2, poltype="parity"):
    """It has a magnetic resonance near 1500 nm, in a dispersive host."""
    host = (1.1 + 50 / wavelength) ** 2
    return treams.TMatrix.sphere(lmax, 2 * np.pi / wavelength, 207, [eps, host], poltype)


def cluster(wavelength, positions=((150, 0, 40), (-100, 90, -60)), eps=12.1):
    parts = [treams.TMatrix.sphere(1, 2 * np.pi / wavelength, r, [eps, 1]) for r in (150, 120)]
    solved = treams.TMatrix.cluster(parts, np.array(positions, float)).interaction.solve()
    return solved.expand(treams.SphericalWaveBasis.default(3))


def parity(matrix):
    return np.asarray(matrix if matrix.poltype == "parity" else matrix.changepoltype("parity"))


def absorbed(matrix):
    """The power lost from each incident wave."""
    return -(np.diagonal(matrix, axis1=-2, axis2=-1).real + (abs(matrix) ** 2).sum(-2))


@pytest.fixture
def load(tmp_path):
    def load(matrices, edit=lambda file: None, unit="nm"):
        with h5py.File(tmp_path / "a.tmat.h5", "w") as file:
            treams.io.save_hdf5(file, list(matrices), lunit=unit)
            edit(file)
        return dc.load_tmatrix(tmp_path / "a.tmat.h5")

    return load


def geometry(shape, **lengths):
    def edit(file):
        group = file.require_group("scatterer/geometry")
        group.attrs.update(shape=shape, unit="um")
        group.update(lengths)

    return edit


def change(file, name, function):
    file[name] = function(file.pop(name)[()])


def choose(rows, columns):
    def edit(file):
        change(file, "tmatrix", lambda t: t[:, rows][..., columns])
        for name in ("l", "m", "polarization"):
            values = file.pop(f"modes/{name}")[()]
            file[f"modes/{name}_scattered"] = values[rows]
            file[f"modes/{name}_incident"] = values[columns]

    return edit


@pytest.mark.parametrize("poltype", ["parity", "helicity"])
def test_either_basis_in_any_order(load, poltype):
    theirs, rng = cluster(1500), np.random.default_rng(1)
    stored = theirs if poltype == theirs.poltype else theirs.changepoltype(poltype)
    table = load([stored], choose(rng.permutation(30), rng.permutation(30)))
    ours = table.tmatrix()
    assert (table.lmax, ours.symmetry, ours.lossless, ours.size_parameter) == (
        3,
        "none",
        False,
        None,
    )
    np.testing.assert_allclose(ours.matrix, parity(theirs), atol=1e-15)
    with pytest.raises(TypeError, match="one wavelength, 1500 nm, so .* cannot be traced"):
        jax.grad(lambda x: table.tmatrix(x).matrix[0, 0].real)(1500.0)


def test_a_lossless_sphere_between_the_rows(load):
    table = load(sphere(x, poltype="helicity") for x in GRID)
    with warnings.catch_warnings(action="error"):
        ours = table.tmatrix(BETWEEN)
    assert (ours.symmetry, ours.lossless, ours.shape) == ("spherical", True, (6,))
    expected = np.array([parity(sphere(x)) for x in BETWEEN])
    error = abs(ours.matrix - expected).max((1, 2)) / abs(expected).max((1, 2))
    estimate = table.interpolation_error(BETWEEN)
    assert (error < estimate).all() and estimate.max() < 10 * error.max() and error.max() < 1e-4
    np.testing.assert_allclose(absorbed(ours.matrix), 0, atol=1e-15)
    np.testing.assert_allclose(table.host(BETWEEN).refractive_index, 1.1 + 50 / BETWEEN, rtol=1e-9)
    at_rows = table.tmatrix(GRID[:6]).matrix
    np.testing.assert_allclose(at_rows, [parity(sphere(x)) for x in GRID[:6]], atol=1e-14)


@pytest.mark.slow
def test_weak_absorption_is_not_drowned_by_the_interpolation(load):
    table = load(sphere(x, 12.1 + 1e-6j) for x in GRID)
    ours = table.tmatrix(BETWEEN, lmax=1)
    assert (ours.lmax, ours.lossless) == (1, False)
    expected = np.array([parity(sphere(x, 12.1 + 1e-6j, 1)) for x in BETWEEN])
    np.testing.assert_allclose(absorbed(ours.matrix), absorbed(expected), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("positions", "symmetry"),
    [(((0, 0, 150), (0, 0, -140)), "axial"), (((150, 0, 40), (-100, 90, -60)), "none")],
)
def test_a_cluster_stays_reciprocal_and_has_a_derivative(load, positions, symmetry):
    table = load(cluster(x, positions) for x in np.linspace(1500, 1600, 11))
    ours, expected = table.tmatrix(1533.0), parity(cluster(1533.0, positions))
    assert ours.symmetry == symmetry
    np.testing.assert_allclose(ours.matrix, expected, atol=1e-6)
    np.testing.assert_allclose(absorbed(ours.matrix), absorbed(expected), rtol=1e-4, atol=1e-14)
    degree, order, magnetic = multipoles(3)
    mirror, sign = np.lexsort((magnetic, -order, degree)), (-1.0) ** np.add.outer(order, order)
    np.testing.assert_allclose(ours.matrix, sign * ours.matrix[mirror][:, mirror].T, atol=1e-15)

    def scalar(table, x):
        return table.tmatrix(x, 2).matrix.imag.sum()

    both = jax.jit(jax.value_and_grad(scalar, 1))
    own = central_difference(lambda x: both(table, x)[0], 1533.0, 0.1)
    np.testing.assert_allclose(both(table, 1533.0)[1], own, rtol=1e-8)
    for x in (1500.0, 1533.0, 1550.0, 1600.0):
        true = central_difference(lambda x: parity(cluster(x, positions))[:16, :16], x, 0.1)
        np.testing.assert_allclose(both(table, x)[1], true.imag.sum(), rtol=1e-4)
    assert np.isnan(both(table, 1601.0)[0])
    assert_lowers_for_cuda(jax.grad(scalar, 1), table, 1533.0)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 4, 5, 7])
def test_a_coarse_table_warns_of_an_error_that_it_has(load, count):
    table = load(map(sphere, np.linspace(1400, 1640, count)))
    with pytest.warns(UserWarning, match="too far apart: at 1500 nm"):
        ours = table.tmatrix(1500)
    error = abs(ours.matrix - parity(sphere(1500))).max()
    assert 1e-4 < error < 3 * table.interpolation_error(1500)
    with pytest.warns(UserWarning, match="between 1.* nm, its worst place"):
        jax.eval_shape(table.tmatrix, 1500.0)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(table.tmatrix(1640).matrix, parity(sphere(1640)), atol=1e-14)
        jax.eval_shape(lambda: table.tmatrix(1640))


@pytest.mark.parametrize(
    ("noise", "dtype", "found"),
    [(1e-11, "c16", "spherical"), (1e-8, "c16", "none"), (1e-8, "c8", "spherical")],
)
def test_noise_below_the_tolerance_is_dropped(load, noise, dtype, found):
    def edit(file):
        change(file, "tmatrix", lambda t: (t + noise * abs(t).max(-1)[..., None]).astype(dtype))

    ours = jax.eval_shape(load([sphere(1500, lmax=1)], edit).tmatrix)
    assert (ours.symmetry, ours.lossless) == (found, found == "spherical")


def spoil_the_last_entry(file):
    file["tmatrix"][0, -1, -1] = np.nan


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (choose(np.arange(29), np.arange(30)), "degree 3 does not list each of its waves once"),
        (spoil_the_last_entry, "with degree 3, `/tmatrix` holds a NaN"),
    ],
)
def test_a_faulty_degree_spoils_only_itself(load, edit, cause):
    table = load([sphere(1500, lmax=3)], edit)
    for lmax in (None, 3):
        with pytest.raises(ValueError, match=f"lists 3 degrees, but {cause}.* lmax = 2 or less"):
            table.tmatrix(1500, lmax)
    np.testing.assert_allclose(table.tmatrix(1500, 2).matrix, parity(sphere(1500)), atol=1e-15)


def test_degrees_beyond_the_limit_are_left_only_on_request(load):
    table = load([sphere(1500, lmax=13)])
    with pytest.raises(ValueError, match="lists 13 degrees, but the limit is 12"):
        table.tmatrix()
    assert table.lmax == 12


@pytest.mark.parametrize(
    ("unit", "wanted", "hint"),
    [
        ("m", 1500, 'nanometres labelled "m"'),
        ("um", 1550, 'nanometres labelled "um"'),
        ("nm", 1550, r"nm\.$"),
    ],
)
def test_a_wrong_unit_gets_a_hint(load, unit, wanted, hint):
    table = load([sphere(1500)], unit=unit)
    for method in (table.tmatrix, table.particle, table.host):
        with pytest.raises(ValueError, match=hint):
            method(wanted)


@pytest.mark.parametrize(
    ("shape", "lengths", "radius"),
    [
        ("spheroid", {"radiusxy": 0.1, "radiusz": 0.2}, 200),
        ("cylinder", {"radius": 0.12, "height": 0.1}, 130),  # To the rim: √(120² + 50²).
        ("sphere", {"radius": 0.1, "position": [0, 0, 0.1]}, None),
        ("sphere", {"radius": [0.1, 0.15]}, 150),
        ("sphere", {}, None),
        ("helix", {"radius": 0.1}, None),
    ],
)
def test_the_size_of_a_simple_shape(load, shape, lengths, radius):
    table = load([sphere(1500)], geometry(shape, **lengths))
    assert table.radius_nm == radius
    if radius:
        size = 2 * np.pi * (1.1 + 50 / 1500) * radius / 1500
        assert table.tmatrix().size_parameter == pytest.approx(size)


@pytest.mark.parametrize(
    "edit",
    [
        geometry("cylinder", radius=0.2, height=0.1),
        geometry("spheroid", radiusxy=0.2, radiusz=0.05),
    ],
)
def test_dipoles_fit_where_the_thickness_does(load, edit):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        table = load([sphere(1500)], edit)
    dc.Chain(table.particle(), table.host().kd(101, 1500))
    for particle, period in ((table.particle(), 99), (table.tmatrix(), 101)):
        with pytest.raises(ValueError, match="overlap"):
            dc.Chain(particle, table.host().kd(period, 1500))


def test_rods_may_stand_side_by_side(load):
    table = load([sphere(1500)], geometry("cylinder", radius=0.05, height=0.6))
    assert table.particle().size_parameter == pytest.approx(table.host().kd(50, 1500))


@pytest.mark.parametrize(
    "edit", [geometry("helix"), geometry("cylinder", radius=1, height=2, euler_angles=[0, 1, 0])]
)
def test_without_a_size_overlap_is_said_to_be_unchecked(load, edit):
    with pytest.warns(UserWarning, match="Overlap cannot be checked"):
        load([sphere(1500)], edit)


def test_a_faint_gain_is_measured_and_put_down_to_the_mesh(load):
    # S = 1 + 2T grows by 1e-5 in one wave, so Re T + |T|² = 5e-6 there, beside an entry of 0.2.
    noisy = np.diag([(np.exp(0.04j) * (1 + 1e-5) - 1) / 2, -0.2, 0, 0, 0, 0])
    table = load([sphere(500, lmax=1)], lambda file: change(file, "tmatrix", lambda _: noisy[None]))
    for make in (table.tmatrix, table.particle, lambda: dc.TMatrix(noisy)):
        with pytest.warns(dc.GainWarning, match="by 2.5e-05 of .* a mesh's noise") as caught:
            make()
        assert not any("onjugate" in str(warning.message) for warning in caught)


def test_gain_is_kept_and_warned_of(load):
    table = load([sphere(1500)], lambda file: change(file, "tmatrix", lambda t: -9 * t))
    with pytest.warns(dc.GainWarning):
        np.testing.assert_allclose(table.tmatrix().matrix, -9 * parity(sphere(1500)))
