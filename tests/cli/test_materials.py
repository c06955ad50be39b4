"""Material tables and names in a spec."""

import pytest

import diffchain as dc
from diffchain.jobs.loading import load_model
from diffchain.spec.load import SpecError, load_spec

SPHERE = '[chain]\nwavelength = "1550 nm"\nperiod = "450 nm"\n[particle]\nradius = "200 nm"\n'
CORE = 'refractive_index = 2\ncore_radius = "90 nm"\ncore_material = "eps.dat"\n'


@pytest.fixture
def model(tmp_path):
    (tmp_path / "eps.dat").write_text("1500 12.25 0\n1550 12.1104 0\n1600 12.0409 0\n")

    def model(keys):
        (tmp_path / "spec.toml").write_text(SPHERE + keys)
        return load_model(load_spec(tmp_path / "spec.toml"))

    return model


@pytest.mark.parametrize(
    ("keys", "prefix"), [('material = "eps.dat"\n', ""), (CORE, "core_")], ids=["sphere", "core"]
)
def test_the_refusal_names_the_key_that_reads_the_table(model, keys, prefix):
    with pytest.raises(SpecError, match=f' {prefix}columns="'):
        model(keys + 'wavelength_unit = "nm"')
    for columns in ('"nm, eps1, eps2"', '["nm", "eps1", "eps2"]'):
        found, values = model(f"{keys}{prefix}columns = {columns}")
        assert found.shape.index(values, prefix) == pytest.approx(3.48)


def test_columns_need_their_table(model):
    with pytest.raises(SpecError, match="`particle.material`, which is not given"):
        model(CORE + 'columns = "nm, n, k"')


@pytest.mark.parametrize("name", ["Ag/Johnson-Christy", "silver", "Ag", "main/Ag/Jonson"])
def test_an_unknown_material_gets_the_nearest_names(model, name):
    with pytest.raises(SpecError, match="Nearest: main/Ag/Johnson"):
        model(f'material = "{name}"')


def test_a_file_in_the_working_folder_does_not_stand_in(model, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "film").write_text("nm n\n1500 2\n1600 2\n")
    monkeypatch.chdir(tmp_path / "elsewhere")
    with pytest.raises(SpecError, match="film: there is no such file"):
        model('material = "film"')


@pytest.mark.slow
@pytest.mark.usefixtures("model")
def test_the_summary_says_how_the_table_was_read(run, out):
    keys = 'material = "eps.dat"\ncolumns = "nm, eps1, eps2"\n[dispersion]\npoints = 9'
    printed = " ".join(run("dispersion", SPHERE + keys).output.split())
    reading = "3 rows of wavelength in nm, eps1, eps2, as `columns` states."
    assert dc.load_result(out).summary["materials"] == {"material": reading}
    assert f"The material was read as {reading}" in printed
