"""Whether the particles of a T-matrix file fit into a spec's chain."""

import h5py
import numpy as np
import pytest
from support import treams

from diffchain.jobs.loading import load_model
from diffchain.jobs.validity import validity
from diffchain.spec.load import load_spec


@pytest.fixture
def spec(tmp_path):
    def spec(period, more="", **disk):
        with h5py.File(tmp_path / "disk.tmat.h5", "w") as file:
            sphere = treams.TMatrix.sphere(1, 2 * np.pi / 30, 2, [40, 1])
            treams.io.save_hdf5(file, [sphere], lunit="mm")
            group = file.require_group("scatterer/geometry")
            group.attrs.update(shape="cylinder", unit="mm")
            group.update(disk)
        text = f'[chain]\nwavelength = "30 mm"\nperiod = "{period} mm"\n'
        (tmp_path / "a.toml").write_text(f'{text}[particle]\nfile = "disk.tmat.h5"\n{more}')
        return tmp_path / "a.toml"

    return spec


@pytest.mark.parametrize(
    ("period", "more", "words"),
    [
        (5, "", "`chain.period` their centres are 5 mm apart, less than their extent, 10.1 mm"),
        (11, '[end]\nsites = 1\ngap = "9 mm"', "`end.gap` their centres are 9 mm apart"),
        (11, "lmax = 1", "the diameter of the spheres around them"),
    ],
)
def test_disks_that_overlap_are_refused(run, out, spec, period, more, words):
    result = run("response", spec(period, more, radius=7.5, height=10.1), code=2)
    assert words in result.stderr and not out.exists()


@pytest.mark.parametrize("disk", [{}, {"radius": 7.5, "height": 10.1}])
def test_a_summary_says_if_the_size_is_unknown(spec, disk):
    model, values = load_model(load_spec(spec(11, **disk)))
    warnings = validity(model, values, [], None)["warnings"]
    assert any("Overlap cannot be checked" in warning for warning in warnings) == (not disk)
