import h5py
import jax
import numpy as np
import pytest
import treams
import treams.io

import diffchain as dc

WAVELENGTHS = np.array([1500.0, 1550.0, 1600.0])
WATER = dc.Host(1.33)
SPHERE = {"shape": "sphere", "radius": 200}


@pytest.fixture(scope="module")
def spheres():
    return WATER.sphere(200, WAVELENGTHS, 3.48, lmax=4)


def test_treams_reads_its_own_sphere(tmp_path, spheres):
    path = dc.save_tmatrix(tmp_path / "a.tmat.h5", spheres, WAVELENGTHS, host=WATER)
    for found, wavelength in zip(treams.io.load_hdf5(path), WAVELENGTHS, strict=True):
        k0, materials = 2 * np.pi / wavelength, [3.48**2, 1.33**2]
        expected = treams.TMatrix.sphere(4, k0, 200, materials, poltype="parity")
        assert (found.basis, found.poltype) == (expected.basis, "parity")
        assert (found.k0, found.material.epsilon) == pytest.approx((k0, 1.33**2))
        np.testing.assert_allclose(np.asarray(found), np.asarray(expected), 0, 1e-13)


@pytest.mark.parametrize("axis", ["z", "x"])
@pytest.mark.filterwarnings("ignore:Overlap cannot be checked")
def test_both_readers_return_a_computed_cylinder(tmp_path, axis):
    geometry = {"radius": 187, "height": 330, "axis": axis}
    disk = WATER.cylinder(**geometry, wavelength=1550, refractive_index=3.48)
    notes = {"host": WATER, "geometry": geometry | {"shape": "cylinder"}, "refractive_index": 3.48}
    path = dc.save_tmatrix(tmp_path / "a.tmat.h5", disk, 1550, **notes)
    np.testing.assert_array_equal(np.asarray(treams.io.load_hdf5(path)), disk.matrix)
    ours = dc.load_tmatrix(path).tmatrix()
    np.testing.assert_allclose(ours.matrix, disk.matrix, 0, 1e-14)
    assert (ours.symmetry, ours.lossless) == ("axial" if axis == "z" else "none", True)
    assert ours.size_parameter == pytest.approx(disk.size_parameter)
    with h5py.File(path) as file:
        assert file["computation/estimated_error"][()] == disk.error
        assert file["scatterer/material/relative_permittivity"][()] == pytest.approx(3.48**2)
        assert ("euler_angles" in file["scatterer/geometry"]) == (axis == "x")


@pytest.mark.parametrize(
    ("geometry", "stored"),
    [
        ({"shape": "spheroid", "radius": 50, "height": 400}, {"radiusxy": 50, "radiusz": 200}),
        (
            {"shape": "cone", "top_radius": 100, "bottom_radius": 160, "height": 240},
            {"radius_top": 100, "radius_bottom": 160, "height": 240},
        ),
    ],
)
def test_lengths_get_the_format_s_names(tmp_path, spheres, geometry, stored):
    path = dc.save_tmatrix(tmp_path / "a.h5", spheres, WAVELENGTHS, host=WATER, geometry=geometry)
    with h5py.File(path) as file:
        assert {name: value[()] for name, value in file["scatterer/geometry"].items()} == stored
    assert dc.load_tmatrix(path).radius_nm == pytest.approx(200)


def test_a_file_is_replaced_only_if_asked(tmp_path, spheres):
    (path := tmp_path / "a.h5").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        dc.save_tmatrix(path, spheres, WAVELENGTHS, host=WATER)
    assert path.read_text() == "mine"
    dc.save_tmatrix(path, spheres, WAVELENGTHS, host=WATER, geometry=SPHERE, overwrite=True)
    assert dc.load_tmatrix(path).lmax == 4 and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wavelength_nm": 1550}, r"`particle` has shape \(3,\)"),
        ({"wavelength_nm": WAVELENGTHS[::-1]}, "radius would run from"),
        ({"wavelength_nm": [1500, 1500, 1600]}, "twice"),
        ({"host": None}, "radius of 200 nm, but that around the particle has 266 nm"),
        ({"geometry": {"shape": "cube"}}, "one of: sphere, cylinder"),
        ({"geometry": {"shape": "cylinder", "radius": 200}}, "takes radius, height"),
        ({"refractive_index": [3.48, 3.48]}, "one for each wavelength"),
    ],
)
def test_what_contradicts_the_particle_is_refused(tmp_path, spheres, changes, message):
    arguments = {"wavelength_nm": WAVELENGTHS, "host": WATER, "geometry": SPHERE} | changes
    with pytest.raises(ValueError, match=message):
        dc.save_tmatrix(tmp_path / "a.h5", spheres, **arguments)
    assert not list(tmp_path.iterdir())


def test_a_failed_particle_is_not_written(tmp_path, spheres):
    with pytest.raises(ValueError, match="NaN"):
        dc.save_tmatrix(tmp_path / "a.h5", jax.tree.map(lambda x: x * np.nan, spheres), WAVELENGTHS)
