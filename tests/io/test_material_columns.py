"""What the columns of a table hold: from its header, its comments, the physics, or `columns`."""

import re
from pathlib import Path

import pytest

import diffchain as dc

FILES = Path(__file__).parent / "materials"
FILM, METAL = 2.08 + 0.001j, 0.2 + 3j
# Each file's `wavelength_unit`, a wavelength in nm, and the index there. Each is a row of the file,
# or the root of that row's permittivity. The uneven wavelengths are 2 eV, 0.8 eV, 1 THz and 10 GHz.
KNOWN = {
    "permittivity-in-comment.txt": (None, 1550, 3.48),
    "metal-permittivity.dat": (None, 600, 0.103243 + 3.874359j),
    "n-minus-one.dat": (None, 1550, 1.5 + 0.001j),
    "k-before-n.dat": (None, 1550, FILM),
    "energy-header.dat": (None, 619.92099, METAL),
    "bare-energies.dat": ("eV", 619.92099, METAL),
    "three-line-header.mat": (None, 1549.80248, 3.48),
    "section-markers.mat": (None, 1549.80248, 3.48),
    "permittivity-header.csv": (None, 1550, 3.48),
    "column-map.tab": (None, 600, 0.3 + 3j),
    "complex-cells.txt": ("nm", 600, 0.3 + 3j),
    "count-line.lnk": ("um", 1550, FILM),
    "title-with-numbers.csv": ("nm", 1550, FILM),
    "star-separated.mat": ("nm", 1550, FILM),
    "prefixed-names.csv": (None, 1550, FILM),
    "real-imag.txt": (None, 1550, FILM),
    "kelvin-in-header.csv": (None, 1550, (12.1 + 0.01j) ** 0.5),
    "zero-frequency-row.csv": (None, 299792.458, 3.12 + 0.019j),
    "solver-export.txt": (None, 29979245.8, 9.7**0.5),
    "unit-mu.dat": (None, 600, 1.31 + 2e-8j),
}
NK = "1500 2.10 0.002\n1550 2.08 0.001\n1600 2.07 0\n"
KN = "1500 0.002 2.10\n1550 0.001 2.08\n1600 0 2.07\n"
MICRONS = "1.50 2.10 0.002\n1.55 2.08 0.001\n1.60 2.07 0\n"
# The squares of 2.1, 2.08 + 0.001i and 2.07.
EPS = "1500 4.41 0\n1550 4.326399 0.00416\n1600 4.2849 0\n"
SILICON = "1500 12.25 0\n1550 12.1104 0\n1600 12.0409 0\n"  # The squares of 3.5, 3.48 and 3.47.


def csv(rows):
    return rows.replace(" ", ",")


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return dc.load_material(tmp_path / "table.txt", **options)

    return load


def with_separator(separator):
    def change(text):
        return re.sub(r"(?m)(?<=[\di])(?:[ \t]+|,)(?=[-\d])(?=[-+\d.ei,\t ]*$)", separator, text)

    return change


def with_decimal_comma(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


@pytest.mark.parametrize("name", KNOWN)
def test_known_layouts_however_they_are_saved(load, name):
    unit, wavelength, index = KNOWN[name]
    text = (FILES / name).read_text()
    titles = ("Sample 12, 300 K", "# 2019 05 17", "Optical constants, n and k vs. the wavelength")
    forms = [text, text.upper(), text.lower(), with_decimal_comma(text)]
    forms += [f"{title}\n{text}" for title in titles]
    forms += [with_separator(separator)(text) for separator in ",;\t| "]
    for form in forms:
        found = load(form, wavelength_unit=unit).refractive_index(wavelength)
        assert found == pytest.approx(index, abs=1e-6), form


@pytest.mark.parametrize(
    ("unit", "wavelength"),
    [("eV", 619.92099), ("THz", 149896.229), ("GHz", 149896229), ("1/cm", 5e6)],
)
def test_units_of_energy_and_frequency(unit, wavelength):
    for options in ({"wavelength_unit": unit}, {"columns": f"{unit}, n, k"}):
        material = dc.load_material(FILES / "bare-energies.dat", **options)
        assert material.refractive_index(wavelength) == pytest.approx(METAL, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "wavelength(nm) real(permittivity) imag(permittivity)\n" + EPS,
        "λ (nm),ε′,ε″\n" + csv(EPS),
        "lambda_nm,eps_re,eps_im\n" + csv(EPS),
        "Wavelength (nm),Re(epsilon),Im(epsilon)\n" + csv(EPS),
        "wavelength (nm),<e1>,<e2>\n" + csv(EPS),
        "# Permittivity of a film\nwavelength (nm),real,imag\n" + csv(EPS),
        "# 1: wavelength (nm)\n# 2: eps1\n# 3: eps2\n" + EPS,
        "# column 1: wavelength in nm\n# column 2: k\n# column 3: n\n" + KN,
        "nm,Dk,Df\n1550,4.326399,0.000961539\n1600,4,0\n",
        "wavelength (nm),eps\n1550,(4.326399+0.00416j)\n1600,(4+0j)\n",
        "A film\nnm\nnk\n" + NK,
        "A film\nANGSTROMS\nNK\n15500 2.08 0.001\n16000 2.07 0\n",
        "A film\n1 0 0 2 3 = columns\n1.55 4.326399 0.00416\n1.6 4 0\n",
        "m = 2.08 + 0.001 i\n1 2 3 0 0 = columns\nLAMBDA Re(N) Im(N)\n" + MICRONS,
        "# First the count and density [g/cm^3], then rows of: lambda[um] n k\n3 2.5\n" + MICRONS,
        "ICOMP=7: a grain\n0.1 = radius (micron)\n20.0 = T (K)\n2 = number of wavelengths\n"
        "wave(um) eps_1-1 eps_2 Re(n)-1 Im(n)\n1.6 3 0 1 0\n1.55 3.326 0.004 1.08 0.001\n",
        "Film Density=3.44\nWavelength (nm), Delta, Beta\n1550 -1.08 0.001\n1600 -1 0\n",
        "# From E=hc/w => w[nm]=1239.84/E, for 0.7 to 0.9 eV\n# w[nm]\tn\tk\n" + NK,
        "Waveleng (mic)\tReal Index\tImag Index\n" + MICRONS.replace(" ", "\t"),
        "# Derived from the dielectric function\n# wavelength (nm) n k\n" + NK,
        "nm n k\n1500 2.1 0 Palik 1985\n1550 2.08 0.001 (run 2)\n1600 2.07 0\n",
        "wavelength (nm) eps1 (at 77 K) eps2 (at 77 K)\n" + EPS,
        "nm,U n,U k\n" + csv(NK),
        "# A film of unit permeability\n# The wavelength is in nm\n" + NK,
        "nm,n,k,mu (1/cm)\n1550,2.08,0.001,81\n1600,2,0,0\n",
        "omega (rad fs^-1),n,k\n1.215259076,2.08,0.001\n1,2,0\n1.3,2.1,0.002\n",
        "4 1500 1600 2\n2.10 0.002\n2.08 0.001\n2.07 0\n",
    ],
)
def test_more_layouts(load, text):
    assert load(text).refractive_index(1550) == pytest.approx(FILM, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "unit", "cause", "columns", "index"),
    [
        (SILICON, "nm", "too high for an index", "nm, eps1, eps2", 3.48),
        ("# Dielectric function\n" + EPS, "nm", "a permittivity", "nm, eps1, eps2", FILM),
        ("wavelength (nm),real,imag\n" + csv(EPS), None, "does not say", "nm eps1 eps2", FILM),
        (KN, "nm", "unlikely to be n and k", ["nm", "k", "n"], FILM),
        ("1550 0.5 0.001\n1600 0.49 0\n", "nm", "n - 1", "nm, n-1, k", 1.5 + 0.001j),
        ("1550 7 2.08 0.001\n1600 8 2 0\n", "nm", "4 columns", "nm, skip, n, k", FILM),
        ("x,y,z\n" + csv(NK), "nm", "not understood", "nm, n, k", FILM),
        (
            "nm,no,ko,ne,ke\n1550,1,0,2.08,0.001\n1600,1,0,2,0\n",
            None,
            "several",
            "nm,-,-,n,k",
            FILM,
        ),
        ("nm,n,n\n" + csv(NK), None, "several", "nm, n, k", FILM),
        ("a,e,y\n" + csv(EPS), None, "no column", "nm, eps1, eps2", FILM),
        ("1 0 0 2 3 = columns\nnm n k\n" + EPS, None, "line 1 maps", "nm, eps1, eps2", FILM),
        (NK, None, "no unit", "nm, n, k", FILM),
        (MICRONS, "nm", "X-rays", "um, n, k", FILM),
    ],
)
def test_a_table_in_doubt_is_refused_until_columns_settles_it(
    load, text, unit, cause, columns, index
):
    with pytest.raises(ValueError, match=f'{cause}.*columns="'):
        load(text, wavelength_unit=unit)
    assert load(text, columns=columns).refractive_index(1550) == pytest.approx(index, abs=1e-6)


@pytest.mark.parametrize(
    "title",
    [
        "A",
        "Sample A",
        "# thickness 100 nm",
        "# measured at 633 nm",
        "# m = n + ik",
        "Silica, thermal, 2019",
        "N-BK7 glass",
        "Er doped glass",
        "# band gap energy 1.1 eV",
        "Phys. Rev. B 6 4370 1972",
    ],
)
def test_a_title_changes_nothing(load, title):
    header = "# wavelength k n\n"
    for text in (NK, csv(NK), header + KN):
        assert load(f"{title}\n{text}", wavelength_unit="nm").refractive_index(1550) == FILM
    below = load(f"# wavelength (nm) k n\n#{title}\n{KN}")
    assert below.refractive_index(1550) == FILM


@pytest.mark.parametrize("settings", ["12 300 K", "3 2.5", "1500 1600 50\n0 1"])
def test_numbers_above_the_header_are_no_rows(load, settings):
    material = load(f"{settings}\nwavelength (nm) n k\n{NK}")
    assert material.wavelength_range_nm == (1500, 1600)
    assert material.refractive_index(1500) == 2.1 + 0.002j


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("nm n k\nabout " + NK, 2),
        ("nm,n,k\nabout_" + csv(NK), 2),
        ("nm n k\n1500 2.1 2 e-3\n1550 2.08 0\n", 2),
        ("nm n k\n" + NK + "about 1650 2.06 0\n", 5),
        ("nm n k R\n1500 2.1 0.1 0.13\n1550 2.1     0.13\n1600 2.1 0.1 0.13\n", 3),
    ],
)
def test_a_damaged_row_is_neither_dropped_nor_shifted(load, text, line):
    with pytest.raises(ValueError, match=f"line {line}"):
        load(text)


@pytest.mark.parametrize(
    "header",
    ["R T", "psi delta", "n alpha(1/cm)", "n^2 k", "no ne", "n dn/dT", "n k*1000", "77 300"],
)
def test_other_quantities_are_not_taken_for_n_and_k(load, header):
    for start in ("wavelength(nm)", "# lambda"):
        with pytest.raises(ValueError, match="line 1"):
            load(f"{start} {header}\n{NK}", wavelength_unit="nm")


def test_the_advice_for_a_bare_permittivity_works():
    path = FILES / "metal-permittivity-bare.dat"
    with pytest.raises(ValueError, match="likely a permittivity"):
        dc.load_material(path)
    with pytest.raises(ValueError, match="likely a permittivity") as refusal:
        dc.load_material(path, wavelength_unit="nm")
    (columns,) = re.findall('columns="(.*?)"', str(refusal.value))
    material = dc.load_material(path, wavelength_unit="nm", columns=columns)
    assert material.permittivity(600) == pytest.approx(-15 + 0.8j)  # The file's own row.


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("energy-header.dat", {"wavelength_unit": "um"}, "header says eV"),
        ("energy-header.dat", {"columns": "um, n, k"}, "header says eV"),
        ("three-line-header.mat", {"wavelength_unit": "nm"}, "header says eV"),
        ("bare-energies.dat", {"wavelength_unit": "um"}, "k falls with the wavelength"),
        ("bare-energies.dat", {"wavelength_unit": "nm"}, "k falls with the wavelength"),
        ("permittivity-header.csv", {"columns": "nm, n, k"}, "line 1 heads it 'e1'"),
        ("bare-energies.dat", {"columns": "eV, n"}, "has 3 columns"),
        ("bare-energies.dat", {"columns": "eV, n, loss"}, "unknown name 'loss'"),
        ("bare-energies.dat", {"columns": "n, k, skip"}, "one spectral axis"),
        ("bare-energies.dat", {"columns": "eV,n,k", "wavelength_unit": "um"}, "only one unit"),
    ],
)
def test_options_that_contradict_the_file_are_refused(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        dc.load_material(FILES / name, **options)


def test_a_dust_file_is_in_microns_unless_a_unit_is_given():
    path = FILES / "unit-not-stated.lnk"
    # The file's own row.
    assert dc.load_material(path).refractive_index(1000) == pytest.approx(3.2 + 4.1j)
    assert dc.load_material(path, wavelength_unit="mm").wavelength_range_nm == (5e5, 2e6)


def test_words_after_a_row_are_a_remark():
    material = dc.load_material(FILES / "remark-after-row.tab")
    assert material.refractive_index(600) == pytest.approx(2.02 + 0.001j)  # The file's own row.


def test_a_wrong_count_is_named(load):
    path = FILES / "count-off-by-one.lnk"
    with pytest.raises(ValueError, match="line 3 .* says 3, but 4 rows follow"):
        dc.load_material(path)
    material = load(path.read_text().replace(" 3 2.9", "# 3 2.9"))
    assert material.refractive_index(2000) == pytest.approx(1.58 + 2e-4j)  # The file's own row.


@pytest.mark.parametrize("first", ["4.1e+28 2.0e-13 0.0", "0 0 0", "1e6 1 1"])
def test_a_first_line_of_settings_is_no_row(load, first):
    text = (FILES / "parameter-line.edb").read_text().replace("4.1e+28 2.0e-13 0.0", first)
    material = load(text, columns="nm,eps1,eps2")
    assert material.wavelength_range_nm == (500, 700) and "Line 1 is left out" in material.reading
    # The file's row has ε = 2.29.
    assert material.refractive_index(600) == pytest.approx(2.29**0.5)


@pytest.mark.parametrize(
    ("rows", "limits"),
    [
        ("1e-6 1.5\n1 1.5\n1e5 1.5", (1e-3, 1e8)),
        ("1e7 1.5\n2 1.5\n1 1.5", (1e3, 1e10)),
        ("3 1.5\n1 1.5\n2 1.5", (1e3, 3e3)),
        ("3 2.5\n0.5 1.5\n0.6 1.5\n0.7 1.5", (500, 700)),
    ],
)
def test_a_far_first_row_is_kept_and_a_count_is_not(load, rows, limits):
    assert load(rows, columns="um, n").wavelength_range_nm == limits


@pytest.mark.parametrize(
    "axis", ["Frequency (mHz),", "Energy (MeV),", "Wavelength (Mm),", "# frequency in mHz\nx,"]
)
def test_a_prefix_keeps_its_case(load, axis):
    with pytest.raises(ValueError, match="has no unit"):
        load(f"{axis}n,k\n{csv(NK)}")


@pytest.mark.parametrize(
    ("axis", "unit", "wavelength"),
    [
        ("omega (THz)", "rad/ps", 299792.458),
        ("w (1/ps)", "rad/ps", 299792.458),
        ("Ang. freq. (1/ps)", "rad/ps", 299792.458),
        ("angular wavenumber (1/um)", "rad/um", 1000),
    ],
)
def test_a_factor_of_two_pi_is_not_guessed(load, axis, unit, wavelength):
    # 2π rad/ps is 1 THz, and 2π rad/um is a wavelength of 1 µm.
    text = f"{axis},n,k\n6.283185307179586,2,0\n"
    with pytest.raises(ValueError, match="may or may not include 2π"):
        load(text)
    assert load(text, columns=f"{unit},n,k").wavelength_range_nm[0] == pytest.approx(wavelength)


def test_a_lone_column_may_be_a_high_n_but_not_k(load):
    assert load("370 6.89\n600 3.94\n", wavelength_unit="nm").refractive_index(370) == 6.89
    with pytest.raises(ValueError, match="may hold a permittivity, n - 1 or k"):
        load("300 2.5\n350 2.0\n400 1.5\n900 0\n", wavelength_unit="nm")


@pytest.mark.parametrize(
    ("name", "unit", "reading"),
    [
        ("n-minus-one.dat", None, "3 rows of wavelength in um, n - 1, k, as line 2 says."),
        ("section-markers.mat", None, "3 rows of photon energy in eV, eps1, eps2, as line 2 says."),
        ("count-line.lnk", "um", "3 rows of wavelength in um, n, k, by assumption"),
    ],
)
def test_a_material_says_how_it_was_read(name, unit, reading):
    assert dc.load_material(FILES / name, wavelength_unit=unit).reading.startswith(reading)
