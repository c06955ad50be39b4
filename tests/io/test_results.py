import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import REFERENCE

import diffchain as dc
from diffchain.io.results import save_result
from diffchain.spec.load import parse_spec

SAMPLE = Path(__file__).parent / "result-format-1"


def test_the_stored_sample_of_format_1_still_opens():
    result, known = dc.load_result(SAMPLE), REFERENCE["source_design"]
    electric_source = known["returned_fraction"][0]
    assert result.summary["initial_objective"] == pytest.approx(electric_source["value"])
    assert parse_spec(result.summary["spec"]).source.site == 20
    last = result.arrays.isel(step=-1)
    ratio = complex(last.path_source_magnetic / last.path_source_electric)
    assert ratio == pytest.approx(complex(known["null_ratio_m_over_e"]))
    assert result.arrays.dipoles.dims == ("stage", "site", "component")


def test_complex_and_infinite_numbers_are_stored_in_strict_json_and_netcdf(tmp_path):
    values = np.array([1 + 2j, complex(3, np.inf), complex(np.nan, 4)])
    summary = {"spec": "µ", "seed": 2**32 - 1, "versions": {}, "values": values, "width": np.inf}
    save_result(tmp_path, dc.Result(summary, xarray.Dataset({"values": ("n", values)})))
    stored = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert stored["width"] is None and stored["values"][1] == {"real": 3, "imag": None}
    loaded = dc.load_result(str(tmp_path)).arrays["values"].values
    np.testing.assert_array_equal(loaded.view(float), values.view(float))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("summary.json", '{"format_version": 2}', "Upgrade diffchain"),
        ("summary.json", '{"format_ver', "not the summary"),
        ("summary.json", "[1]", "not the summary"),
        ("arrays.nc", "half", "arrays.nc is damaged"),
    ],
)
def test_damaged_and_newer_results_are_refused(tmp_path, name, content, words):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=words):
        dc.load_result(tmp_path)
