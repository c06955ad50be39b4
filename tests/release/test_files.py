"""A sweep that a release left unfinished resumes.

The other samples of format 1 are opened in tests/io, tests/design and tests/parallel.
"""

import json
import shutil

import jax
import numpy as np
import pytest
from release import calls


@pytest.mark.parametrize("stored", calls.records("sweep"), ids=lambda path: path.parent.name)
def test_an_unfinished_sweep_resumes_and_keeps_its_points(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "sweep")
    manifest = json.loads((folder / "sweep.json").read_text())
    if "outline" not in manifest and manifest["versions"]["jax"] != jax.__version__:
        pytest.skip("0.1.0 names a function by the program that one version of JAX made of it")
    seen = []
    result = calls.sweep(folder, lambda done, _: seen.append(done))
    assert 0 < manifest["done"] <= min(seen) < manifest["points"]
    np.testing.assert_array_equal(result["value"], np.add.outer(np.arange(5) / 4, [1j, 2j, 3j]))
