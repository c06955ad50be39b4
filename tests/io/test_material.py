"""YAML files, the database, and the `Material` that comes of them."""

import socket

import jax
import numpy as np
import pytest
import refractiveindex
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator
from support import assert_lowers_for_cuda, central_difference

import diffchain as dc

# Two rows are joined by a line, so NK gives 2 + 0.2i at 1.5 µm, and ONLY_K gives 0.2 at 1.7 µm.
NK = "  - type: tabulated nk\n    data: |\n        1.0 1.5 0.1\n        2.0 2.5 0.3\n"
ONLY_K = "  - type: tabulated k\n    data: |\n        1.2 0.1\n        2.2 0.3\n"


def formula(number, coefficients):
    return (
        f"  - type: formula {number}\n    wavelength_range: 0.5 2\n"
        f"    coefficients: {coefficients}\n"
    )


def table(*rows):
    return "  - type: tabulated n\n    data: |\n" + "".join(f"        {row}\n" for row in rows)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("material") / "material.yml"

    def load(entries, **options):
        path.write_text("DATA:\n" + entries, "utf-8")
        return dc.load_material(path, **options)

    return load


# At 1.5 µm, as refractiveindex.info defines each formula.
@pytest.mark.parametrize(
    ("number", "coefficients", "expected"),
    [
        (1, "0.1 1.2 0.3 0.5 9", np.sqrt(1.1 + 2.7 / (2.25 - 0.09) + 1.125 / (2.25 - 81))),
        (2, "0.1 1.2 0.3", np.sqrt(1.1 + 2.7 / (2.25 - 0.3))),
        (3, "2 0.1 2 0.3 -2", np.sqrt(2 + 0.225 + 0.3 / 2.25)),
        (4, "2 0.4 2 0.3 2 0.2 0 7 1 0.1 1", np.sqrt(2 + 0.9 / 2.16 - 0.2 / 4.75 + 0.15)),
        (5, "1.4 0.01 -2", 1.4 + 0.01 / 2.25),
        (6, "0.001 0.05 200", 1.001 + 0.05 / (200 - 1 / 2.25)),
        (7, "3 0.1 0.2 0.01 0.001 0.0001", 3 + 0.1 / 2.222 + 0.2 / 2.222**2 + 0.0287015625),
        (8, "0.3 0.1 0.25 0.01", np.sqrt((1 + 2 * 0.435) / (1 - 0.435))),
        (9, "2 0.1 0.25 0.2 1 0.75", np.sqrt(2 + 0.05 + 0.1)),
    ],
)
def test_formulas(load, number, coefficients, expected):
    material = load(formula(number, coefficients))
    assert material.refractive_index(1500) == pytest.approx(expected, rel=1e-14)


def test_unused_term_of_formula_4_at_one_micrometre(load):
    material = load(formula(4, "2 0.4 2 0.3 2 0 0 0 0"))
    assert material.refractive_index(1000) == pytest.approx(np.sqrt(2 + 0.4 / 0.91))


def test_tabulated_kinds(load):
    assert load(NK).refractive_index(1500) == pytest.approx(2 + 0.2j)
    assert load(NK).permittivity(1500) == pytest.approx((2 + 0.2j) ** 2)
    assert load(NK, lossless=True).refractive_index(1500).dtype == np.float64
    assert load(ONLY_K + table("1 1.5", "2 2.5")).refractive_index(1700) == pytest.approx(
        2.2 + 0.2j
    )


def test_formula_with_a_table_of_k(load):
    entries = formula(5, "1.4 0.1 1") + ONLY_K
    assert load(entries).refractive_index(1700) == pytest.approx(1.57 + 0.2j)  # n = 1.4 + 0.1·λ.
    assert load(entries).wavelength_range_nm == (1200, 2000)
    with pytest.raises(ValueError, match=r"1000 nm is outside .* k from 1200 .* lossless=True"):
        load(entries).refractive_index(1000)
    assert load(entries, lossless=True).refractive_index(1000) == pytest.approx(1.5)


@given(st.integers(0, 10**6))
def test_unsorted_and_repeated_rows_against_scipy(load, seed):
    rng = np.random.default_rng(seed)
    x, n = np.cumsum(rng.integers(1, 500, 9)), rng.uniform(1, 3, 9).round(1)
    rows = table(*(f"{x[i] / 1000} {n[i]}" for i in rng.permutation([*range(9), 0, 4])))
    at = np.linspace(x[0], x[-1], 41)
    np.testing.assert_allclose(load(rows).refractive_index(at), PchipInterpolator(x, n)(at), 1e-12)
    linear = load(rows, interpolation="linear")
    np.testing.assert_allclose(linear.refractive_index(at), np.interp(at, x, n), 1e-12)


def test_contradicting_rows_spoil_only_their_neighbourhood(load):
    material = load(table("1 1.5", "2 1.6", "3 1.7", "3 2.7", "4 1.8"), interpolation="linear")
    assert material.refractive_index(1500) == pytest.approx(1.55)  # Midway between two rows.
    for wavelength in (2001, 3000, 3999):
        with pytest.raises(ValueError, match="lists twice"):
            material.refractive_index(wavelength)


def test_no_cubic_takes_its_slope_from_contradicting_rows(load):
    def index(repeated):
        rows = table("1 1.5", "2 1.6", "3 1.8", "4 1.9", "5 2", f"5 {repeated}", "6 2.2")
        return load(rows).refractive_index(3500)

    assert index(2.1) == index(9)


@pytest.mark.parametrize("wavelength", [999.999, 2000.001, 1.55, np.nan, -1500])
def test_nothing_is_extrapolated(load, wavelength):
    with pytest.raises(ValueError, match="outside the data.* from 1000 to 2000 nm"):
        load(NK).refractive_index(wavelength)


@pytest.mark.parametrize("name", ["main/Au/Johnson", "main/SiO2/Malitson"])
def test_derivative_beside_a_wavelength_outside_the_data(name):
    def index(material, wavelength):
        values = jax.vmap(material.refractive_index)(wavelength * np.array([1, 1e3]))
        return abs(values[0]), values[1]

    material, both = dc.load_material(name), jax.jit(jax.value_and_grad(index, 1, has_aux=True))
    (_, outside), slope = both(material, 800.0)
    expected = central_difference(lambda x: both(material, x)[0][0], 800.0, 0.1)
    assert np.isnan(outside)
    np.testing.assert_allclose(slope, expected, rtol=1e-8)
    assert_lowers_for_cuda(both, material, 800.0)


@pytest.mark.parametrize(
    "name", ["main/Au/Johnson", "main/SiO2/Malitson", "specs/SCHOTT-optical/N-BK7"]
)
def test_database_by_name_with_no_network(name, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    wavelength = np.linspace(400, 1900, 41)
    index = dc.load_material(name.upper(), interpolation="linear").refractive_index(wavelength)
    peer = refractiveindex.RefractiveIndexMaterial(*name.split("/"))
    np.testing.assert_allclose(index.real, peer.get_refractive_index(wavelength), rtol=1e-12)
    if "SiO2" not in name:
        np.testing.assert_allclose(index.imag, peer.get_extinction_coefficient(wavelength), 1e-12)


@pytest.mark.parametrize("name", ["main/Si/Li293", "Si", "Si/Li-293K"])
def test_an_unknown_name_gets_the_nearest(name):
    with pytest.raises(FileNotFoundError, match="Nearest: .*main/Si/Li-293K"):
        dc.load_material(name)


def test_a_name_without_the_database_says_what_to_install(monkeypatch):
    monkeypatch.setattr("diffchain.io.material_database.database_folder", lambda: None)
    with pytest.raises(FileNotFoundError, match=r"diffchain\[refractiveindex\]"):
        dc.load_material("main/Si/Li-293K")


def test_negative_k_warns(load):
    with pytest.warns(dc.GainWarning, match="k is negative"):
        load(NK.replace(" 0.", " -0."))


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        (ONLY_K, "only the extinction coefficient k: the refractive index n is missing"),
        (formula(1, "0 1.2"), "formula 1 has too few coefficients: 2"),
        (formula(9, "1 2 3 4 5"), "formula 9 has too few"),
        (formula(8, "1 2 3 4 5"), "formula 8 has too many"),
        (formula(10, "1 2 3"), "no formula 10"),
        (formula(3, "-2 0 0"), "no real, finite n"),
        (formula(1, "0 1 x"), "'x' is not a finite number"),
        (formula(1, "0 1 2").replace("0.5 2", "0.5"), "must be two wavelengths"),
        (formula(1, "0 1 2").replace("coefficients", "coeficients"), "unknown key 'coeficients'"),
        (NK + ONLY_K, "gives k a second time"),
        (NK + ONLY_K.replace("-", " "), "given twice"),
        (NK + "DATA:\n" + NK, "given twice"),
        (NK.replace("1.5 0.1", "1.5"), "row 1 has 2 numbers"),
        (NK.replace("1.0", "0"), "not positive"),
        (NK.replace("nk", "eps"), "unknown type"),
        (table("0.5 1.5", "0.6 1.5") + ONLY_K, "share no wavelength"),
        ("", "no DATA list"),
        ("  - [", "not valid YAML"),
        ("  - &a [1]\n  - *a", "aliases are not read"),
        ("  " + "[" * 40 + "]" * 40, "nesting exceeds the limit of 32"),
        ("  " + "[" * 100_000, "nesting"),
        ("  [" + "1," * 300_000 + "]", "limit of 200,000 YAML nodes"),
        ("#" * 2**24, "too large"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(load, entries, cause):
    with pytest.raises(ValueError, match=f"material.yml: .*{cause}"):
        load(entries).refractive_index(1500)


def test_a_python_tag_runs_nothing(load, tmp_path):
    material = load(NK + f"COMMENTS: !!python/object/apply:os.mkdir ['{tmp_path}/made']\n")
    assert material.refractive_index(1500) == pytest.approx(2 + 0.2j)
    assert not (tmp_path / "made").exists()


@given(st.integers(0, len(NK)), st.integers(0, 9), st.text("-:|[]{}#&*!, \n\t01.e", max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(load, start, length, insert):
    try:
        material = load(NK[:start] + insert + NK[start + length :], lossless=True)
    except ValueError as error:
        assert "material.yml: " in str(error)
    else:
        assert np.isfinite(material.refractive_index(material.wavelength_range_nm[0]))
