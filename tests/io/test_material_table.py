"""Plain tables, as people and spreadsheets save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffchain as dc

ROWS = "1.0,1.5,0.1\n2.0,2.5,0.3\n"  # Midway, at 1.5 µm, the index is 2 + 0.2i.
CLEAN = "wavelength (µm),n,k\n" + ROWS


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("material") / "table.csv"

    def load(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return dc.load_material(path, **options)

    return load


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Wavelength [Microns],Refractive index,Extinction coefficient\n" + ROWS,
        "# lambda/um n k\n" + ROWS.replace(",", "   "),
        "wavelength,n,k\num,,\n" + ROWS,
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"wavelength, µm","n","k"\n"1,0","1,5","0,1"\n"2,0","2,5","0,3"\n',
        "k,n,wavelength_nm\n0.3,2.5,2000\n1E-1,1.5,1000\n",
        ",wavelength (m),n,k,note\n0,1e-6,1.5,0.1,first\n1,2e-6,2.5,0.3,\n",
        "wl,n\n1.0,1.5\n2.0,2.5\n\nwl,k\n1.0,0.1\n2.0,0.3\n",
        "wavelength (nm),n,k\n1000,1.5,0.1\n1500,2.0,\n2000,2.5,0.3\n",
        "wavenumber (1/cm),n,k\n10000,1.5,0.1\n5000,2.5,0.3\n",
        "Energy (eV),n,k\n1.2398419843,1.5,0.1\n0.6199209922,2.5,0.3\n",
        "frequency (THz),n,k\n299.792458,1.5,0.1\n149.896229,2.5,0.3\n",
        "wavelength （µm）,n,k\n１．０,1.5,0.1\n2.0,2.5,0.3\n",
        CLEAN + "Measured in the cleanroom\n",
    ],
)
def test_layouts(load, text):
    assert load(text).refractive_index(1500) == pytest.approx(2 + 0.2j, rel=1e-9)


@given(
    separator=st.sampled_from([",", ";", "\t", " ", " ; "]),
    decimal=st.sampled_from(".,"),
    title=st.sampled_from(["", "Silicon at 293 K\n", "# n and k, 2019\n\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    unit=st.sampled_from(["µm", "um", "UM"]),
    case=st.sampled_from([str.lower, str.title]),
)
def test_any_way_of_saving(load, separator, decimal, title, line_end, encoding, unit, case):
    text = case(CLEAN).replace(case("(µm)"), f"({unit})").replace(",", separator)
    text = title + (text if separator == "," else text.replace(".", decimal))
    material = load(text.replace("\n", line_end), encoding)
    assert material.refractive_index(1500) == pytest.approx(2 + 0.2j)


def test_a_column_of_remarks_cannot_be_k(load):
    material = load("wavelength (um),n,remarks\n1.0,1.5,first\n2.0,2.5\n")
    assert material.refractive_index(1500) == pytest.approx(2)


def test_bare_numbers_need_a_unit(load):
    with pytest.raises(ValueError, match="wavelength_unit"):
        load(ROWS)
    assert load(ROWS, wavelength_unit="µm").refractive_index(1500) == pytest.approx(2 + 0.2j)
    with pytest.raises(ValueError, match="header says um, but `wavelength_unit` says nm"):
        load(CLEAN, wavelength_unit="nm")


def test_the_ends_of_the_data_survive_a_change_of_unit(load):
    material = load("wl,n\n0.1879,1.5\n1.001,2.5\n")
    np.testing.assert_allclose(material.refractive_index([187.9, 1001]), [1.5, 2.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wavelength (um),k\n1.0,0.1\n2.0,0.3\n", "n is missing"),
        ("wavelength (um),psi,delta\n" + ROWS, "no column for n"),
        ("wavelength (um),n,alpha\n" + ROWS, "'alpha' is not understood"),
        ("wavelength (um),n,n\n" + ROWS, "several columns hold n"),
        ("wavelength (eV),n,k\n" + ROWS, "no unit of length"),
        ("wavelength (nm);n\n1,000;1.5\n2,000;2.5\n", "decimal mark is unclear"),
        ("wavelength (um),n,k\n1,0,1,5,0,1\n", "line 2 has 6 cells"),
        (CLEAN + "3.0,2.5\n", "line 4 has 2 cells"),
        (CLEAN.replace("2.5", "#N/A"), "line 3: '#N/A' is not a finite number"),
        (CLEAN.replace("1.0", "#DIV/0!"), "line 2: '#DIV/0!' is not a finite number"),
        (CLEAN.replace("2.5", "1e999"), "not a finite number"),
        (CLEAN + CLEAN, "a second table"),
        ("wavelength (um),n,k\n", "no row holds"),
        (CLEAN + "\n" * 500_000, "more than 500,000 lines"),
        (CLEAN + "1" * 10_001, "limit of 10,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(load, text, cause):
    with pytest.raises(ValueError, match=f"table.csv: .*{cause}"):
        load(text)
