"""Files that treams writes, and the same files as other programs would store them."""

import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import treams

import diffchain as dc

K0, HOST = 2 * np.pi / 900, 1.33


def sphere(wavelength=900, host=HOST**2, poltype="parity", lmax=2):
    return treams.TMatrix.sphere(lmax, 2 * np.pi / wavelength, 120, [12 + 1j, host], poltype)


def cluster():
    """Three unequal spheres, one chiral, so that every entry of the dipole block is filled."""
    materials = (9, 1, 0.2), (12 + 1j, 1, 0), (5, 2, 0)
    parts = [treams.TMatrix.sphere(1, K0, 50, [m, HOST**2]) for m in materials]
    return treams.TMatrix.cluster(parts, [[70, 0, 20], [-50, 40, -30], [0, -80, 60]])


def save(path, *matrices):
    with h5py.File(path, "w") as file:
        treams.io.save_hdf5(file, list(matrices), lunit="nm")
    return path


def replace(file, name, value):
    attributes = dict(file.pop(name).attrs) if name in file else {}
    file[name] = value
    if isinstance(value, np.ndarray):
        file[name].attrs.update(attributes)


@pytest.fixture(scope="module")
def tmatrix():
    return cluster().interaction.solve().expand(treams.SphericalWaveBasis.default(2))


@pytest.fixture(scope="module")
def clean(tmp_path_factory, tmatrix):
    return save(tmp_path_factory.mktemp("tmatrix") / "cluster.tmat.h5", tmatrix)


@pytest.fixture
def edited(clean, tmp_path):
    def edited(edit):
        path = shutil.copy(clean, tmp_path / "edited.tmat.h5")
        with h5py.File(path, "r+") as file:
            edit(file)
        return dc.load_tmatrix(path)

    return edited


@pytest.mark.parametrize("poltype", ["parity", "helicity"])
def test_spheres_at_several_wavelengths(tmp_path, poltype):
    wavelengths = [1000, 800, 900]
    path = save(tmp_path / "a.tmat.h5", *(sphere(x, poltype=poltype) for x in wavelengths))
    table = dc.load_tmatrix(path)
    mie = dc.Host(HOST).sphere(120, 800, np.sqrt(12 + 1j))
    expected = np.diag(np.repeat(mie.polarizability, 3))
    np.testing.assert_allclose(table.particle(800).polarizability, expected, atol=1e-12)
    np.testing.assert_allclose(table.wavelength_nm, wavelengths)
    np.testing.assert_allclose(table.host_index, HOST)
    validity = dc.dipole_validity(mie.size_parameter, np.sqrt(12 + 1j) / HOST, 3.0)
    np.testing.assert_allclose(table.quadrupole_ratio[1], validity.quadrupole_ratio)
    assert table.particle([900, 1000]).shape == (2,)
    with pytest.raises(ValueError, match="no T-matrix at 830 nm.* nearest is at 800 nm"):
        table.particle(830)
    with pytest.raises(ValueError, match="3 wavelengths from 800 to 1000 nm"):
        table.particle()


def test_dipoles_radiate_the_field_that_treams_scatters(clean, tmatrix):
    alpha = np.asarray(dc.load_tmatrix(clean).particle().polarizability)
    basis, rng = treams.SphericalWaveBasis.default(1), np.random.default_rng(0)
    medium = {"basis": basis, "k0": K0, "material": HOST**2, "poltype": "helicity"}
    for incident in np.eye(6):
        wave = treams.PhysicsArray(incident + 0j, modetype="regular", **medium)
        e, h = np.asarray(wave.efield(np.zeros(3))), np.asarray(wave.hfield(np.zeros(3)))
        p, m = np.split(alpha @ np.concatenate([e, h / HOST]), 2)
        point = 300 * rng.normal(size=3)
        u, n = HOST * K0 * np.linalg.norm(point), point / np.linalg.norm(point)
        near = (3 * n * (n @ p) - p) * (1 / u**3 - 1j / u**2)
        field = (p - n * (n @ p)) / u + near - np.cross(n, m) * (1 / u + 1j / u**2)
        scattered = np.asarray(tmatrix)[:6, :6] @ incident
        expected = treams.PhysicsArray(scattered, modetype="singular", **medium).efield(point)
        np.testing.assert_allclose(field * np.exp(1j * u), np.asarray(expected), rtol=1e-10)


def test_parity_and_helicity_give_the_same_particle(clean, tmatrix, tmp_path):
    parity = dc.load_tmatrix(save(tmp_path / "a.tmat.h5", tmatrix.changepoltype("parity")))
    expected = dc.load_tmatrix(clean).polarizability
    np.testing.assert_allclose(parity.polarizability, expected, atol=1e-14)


def keep_modes(file, order, shape):
    replace(file, "tmatrix", file["tmatrix"][0][np.ix_(order, order)].reshape(shape))
    for name in ("l", "m", "polarization"):
        replace(file, f"modes/{name}", file[f"modes/{name}"][()][order])


def spectrum(name, value, unit):
    def edit(file):
        del file["angular_vacuum_wavenumber"]
        file[name] = value
        file[name].attrs["unit"] = unit

    return edit


def as_pairs(file):
    replace(file, "tmatrix", file["tmatrix"][()].view([("Re", "f8"), ("Im", "f8")]))


def as_index(file):
    del file["embedding"]
    file["materials/water/refractive_index"] = HOST
    file["embedding"] = h5py.SoftLink("/materials/water")


@pytest.mark.parametrize(
    "edit",
    [
        lambda file: keep_modes(file, np.arange(6), (6, 6)),
        lambda file: keep_modes(file, np.arange(6), (1, 6, 6)),
        spectrum("vacuum_wavelength", 0.9, np.array([b"um"])),
        spectrum("vacuum_wavelength", [[0.9]], np.frombuffer("µm".encode(), np.uint8)),
        spectrum("vacuum_wavelength", [900], np.array([b"n", b"m"])),
        spectrum("vacuum_wavenumber", 1e7 / 900, "cm^{-1}"),
        spectrum("frequency", 299792.458 / 900, "THz"),
        spectrum("angular_frequency", 299.792458 * K0, "fs^{-1}"),
        spectrum("angular_frequency", 299792458e9 * K0, "rad/s"),
        spectrum("frequency", 299792458e9 * K0, "rad/s"),
        spectrum("frequency", 299792458 / 900 * 1e3, "MHz"),
        spectrum("vacuum_wavenumber", K0, "rad nm^{-1}"),
        as_pairs,
        as_index,
    ],
)
def test_ways_to_store_the_same_particle(clean, edited, edit):
    table = edited(edit)
    expected = dc.load_tmatrix(clean).polarizability[0]
    np.testing.assert_allclose(table.particle(900).polarizability, expected, atol=1e-15)
    np.testing.assert_allclose(table.host_index, HOST)


@given(st.permutations(range(16)))
def test_modes_in_any_order(clean, order):
    path = shutil.copy(clean, clean.with_name("shuffled.tmat.h5"))
    with h5py.File(path, "r+") as file:
        keep_modes(file, np.array(order), (16, 16))
    table, expected = dc.load_tmatrix(path), dc.load_tmatrix(clean)
    np.testing.assert_allclose(table.polarizability, expected.polarizability, atol=1e-15)
    np.testing.assert_allclose(table.quadrupole_ratio, expected.quadrupole_ratio)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (lambda: sphere(host=(2, 1, 0.1), poltype="helicity"), "host is chiral"),
        (lambda: sphere(host=2 + 0.1j), "host absorbs"),
        (cluster, "several centres"),
    ],
)
def test_what_the_model_cannot_hold_is_refused(tmp_path, matrix, cause):
    with pytest.raises(ValueError, match=cause):
        dc.load_tmatrix(save(tmp_path / "a.tmat.h5", matrix()))


def oversized(file):
    del file["tmatrix"]
    file.create_dataset("tmatrix", (10**9, 16, 16), complex, chunks=(1, 16, 16))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda file: file.pop("tmatrix"), "no dataset `tmatrix`"),
        (lambda file: file.pop("modes/m"), "no dataset `modes/m`"),
        (lambda file: file.pop("angular_vacuum_wavenumber"), "wavelength is missing"),
        (spectrum("vacuum_wavelength", 900, ""), "needs a unit of length"),
        (spectrum("frequency", 3e17, "mHz"), "'mHz' is none that is read"),
        (spectrum("frequency", 3e20, "Ms^{-1}"), "needs a unit of frequency"),
        (spectrum("vacuum_wavelength", [900, 950], "nm"), "2 distinct values for 1"),
        (lambda file: replace(file, "tmatrix", np.ones((6, 6))), r"has shape \(6, 6\)"),
        (lambda file: replace(file, "tmatrix", np.ones((2, 2, 16, 16))), "more than the wave"),
        (lambda file: replace(file, "tmatrix", np.full((16, 16), np.nan)), "holds a NaN"),
        (lambda file: replace(file, "tmatrix", h5py.SoftLink("/tmatrix")), "to itself"),
        (lambda file: replace(file, "tmatrix", h5py.ExternalLink("b.h5", "t")), "another file"),
        (lambda file: replace(file, "embedding/relative_permittivity", np.ones(3)), "anisotropic"),
        (oversized, "exceeds the limit"),
    ],
)
def test_faults_are_named(edited, edit, cause):
    with pytest.raises(ValueError, match=f"edited.tmat.h5: .*{cause}"):
        edited(edit)


def test_a_missing_host_warns(edited):
    with pytest.warns(UserWarning, match="vacuum is assumed"):
        assert edited(lambda file: file.pop("embedding")).host_index == 1


def test_a_host_with_only_a_permeability_says_which_index_is_used(edited):
    def edit(file):
        del file["embedding"]
        file["embedding/relative_permeability"] = 4.0

    with pytest.warns(UserWarning, match="permittivity of 1 is assumed, which makes its index 2"):
        assert edited(edit).host_index == 2  # √(1·4).


def test_a_truncated_file_is_named(clean, tmp_path):
    (tmp_path / "cut.tmat.h5").write_bytes(clean.read_bytes()[:3000])
    with pytest.raises(ValueError, match="not an HDF5 file, or it is damaged"):
        dc.load_tmatrix(tmp_path / "cut.tmat.h5")
