import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffchain.spec import values as spec_values
from diffchain.spec.load import MAX_BYTES, SpecError, load_spec, parse_spec
from diffchain.spec.parameters import method_name, parameters

SAMPLE = Path(__file__).parent / "spec-format-1.toml"
SPHERES = """[chain]
wavelength = "1550 nm"
period = "450 nm"
[particle]
shape = "sphere"
radius = "207 nm"
refractive_index = 3.48
[design]
minimize = "reflection"
vary.radius = ["187 nm", "208 nm"]
"""
BAND = '[band]\nwavelength = ["1540 nm", "1560 nm"]\npoints = 3\n'
IDEAL = "[chain]\nkd = 0.2\n[particle]\ninv_alpha = -400\n"
IDEAL_DESIGN = IDEAL + '[design]\nminimize = "reflection"\n'


def edited(old, new):
    assert old in SPHERES
    return SPHERES.replace(old, new, 1)


def test_the_stored_sample_of_format_1_still_opens():
    tables = load_spec(SAMPLE).tables
    values = parameters(tables)
    assert (values["wavelength"], values["radius"]) == (1550, 200.5)
    assert (values["core_refractive_index"], values["source_magnetic"]) == (0.5 + 10.7j, -1.5 + 1j)
    np.testing.assert_array_equal(values["end_radius"], [150, 190])
    np.testing.assert_array_equal(values["end_gap"], [460, 460])
    np.testing.assert_array_equal(values["end_core_radius"], [20, 20])
    assert tables.design.vary == {"end_radius": (100, 208), "source_magnetic": (-3, 3)}
    assert (tables.band.wavelength, tables.errors.sigma) == ((1520, 1580), {"end_radius": 2})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", "\n\n"])
def test_a_spec_as_editors_save_it(tmp_path, encoding, line_end):
    text = "# Title\n" + edited('"450 nm"', '"0.45\xa0µm"')
    (tmp_path / "s.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_spec(tmp_path / "s.toml").tables == parse_spec(SPHERES)


@pytest.mark.parametrize(
    "text",
    [
        SPHERES.upper(),
        edited("refractive_index", "Refractive-Index"),
        edited("3.48", '"3,48"'),
        edited("3.48", '"3.48 + 0 i"'),
        edited('"sphere"', '" Ｓphere "'),
        edited("vary.radius", "vary.particle.radius"),
        edited("vary.radius", "[design.vary]\nradius"),
        *(
            edited('"1550 nm"', f'"{form}"')
            for form in (
                *("1.55 um", "1.55μm", "1,55 µm", "1.55 Microns", "1.55e-6 m", "15500 Å"),
                *("1 550 nm", "1'550 nm", "1550. nanometres", "+1550nm", "１５５０ ｎｍ"),
            )
        ),
    ],
    ids=lambda text: "",
)
def test_a_spec_as_people_type_it(text):
    assert parse_spec(text) == parse_spec(SPHERES)


FAULTS = [
    (edited("radius =", "raduis ="), "`particle.raduis`", "`particle.radius`?"),
    (edited("[design]", "[desing]"), "`desing`", "`design`?"),
    (SPHERES + "kd = 1\n", "`design.kd`", "`chain.kd`"),
    (edited("vary.radius", "vary.radus"), "`design.vary.radus`", "`design.vary.radius`?"),
    (edited('"450 nm"', "450"), "`chain.period`", '"450 nm"?'),
    (edited('"187 nm"', "187"), "`design.vary.radius`", '"187 nm"?'),
    (edited('"450 nm"', '"450 nn"'), "`chain.period`", '"450 nm"?'),
    (edited('"450 nm"', '"-450 nm"'), "`chain.period`", "positive"),
    (edited('"450 nm"', '"9**9**9 nm"'), "`chain.period`", "a length such as"),
    (edited('"1550 nm"', '"1,550 nm"'), "`chain.wavelength`", "decimals or thousands"),
    (edited('"450 nm"', "450 nm"), "line 3", "in quotes"),
    (edited('"450 nm"', "“450 nm”"), "line 3", "straight quotes"),
    (edited("3.48", "3,48"), "line 7", "decimal point"),
    (edited('"187 nm",', '"187 nm";'), "line 10", "by commas"),
    ("My spheres\n" + SPHERES, "line 1", "title or a comment with #"),
    ("```toml\n" + SPHERES + "```", "line 1", "Markdown fence"),
    (edited("3.48", "nan"), "`particle.refractive_index`", "finite"),
    (edited("3.48", "true"), "`particle.refractive_index`", "a number is needed"),
    (edited("3.48", "1" + "0" * 400), "`particle.refractive_index`", "not a number"),
    (edited("3.48", "1" * 5000), "whole number", "digits"),
    (edited("3.48", "\"__import__('os')\""), "`particle.refractive_index`", "not a number"),
    (edited("refractive_index = 3.48", ""), "`particle.refractive_index`", "`particle.material`"),
    (edited("3.48", '3.48\nmaterial = "Si.yml"'), "only one of", "`particle.material`"),
    (edited("3.48", "3.48\ndelta = 1"), "`particle.delta`", "does not apply"),
    (edited("3.48", '3.48\nRadius = "1 nm"'), "`particle.radius`", "twice"),
    (edited('"reflection"', '"reflexion"'), "`design.minimize`", '"reflection"?'),
    (edited('period = "450 nm"', "kd = 1.8"), "`chain.period`", "in place of `chain.kd`"),
    (edited('"207 nm"', '"230 nm"'), "overlap", "`chain.period`"),
    (edited('"208 nm"', '"230 nm"'), "can overlap", "`design.vary`"),
    (edited('"208 nm"', '"200 nm"'), "`design.vary.radius`", "leaves out the start, 207 nm"),
    (edited('"187 nm"', '"209 nm"'), "`design.vary.radius`", "must rise"),
    (edited('"187 nm"', '"0 nm"'), "`design.vary.radius`", "positive"),
    (edited("vary.radius", "vary"), "`design.vary`", "must be a table"),
    (edited("vary.radius", "vary.end_radius"), "`design.vary.end_radius`", "[end]"),
    (SPHERES + 'vary.refractive_index = [3, "4+1i"]', "vary.refractive_index", "false optimum"),
    (SPHERES + "vary.source_electric = [-2, 2]", "vary.source_electric", "no effect"),
    (SPHERES + "starts = 2.5", "`design.starts`", "whole number"),
    (SPHERES + "learning_rate = 0.1", "`design.learning_rate`", "lbfgs"),
    (
        SPHERES.replace('minimize = "reflection"', 'maximize = "directivity"')
        + 'optimizer = "gauss_newton"',
        "`design.optimizer`",
        "only minimize",
    ),
    (
        SPHERES + '[end]\nsites = 2\ngap = "414 nm"',
        "particles 0 and 1 of [end] can overlap",
        "416 nm",
    ),
    (SPHERES + "[end]\nsites = 2\ngap = 1.1", "`end.gap`", "needs a unit"),
    (SPHERES + '[end]\nsites = 2\nradius = ["9 nm"]', "`end.radius`", "`end.sites` is 2"),
    (SPHERES + "[end]\nsites = 2\ndetuning_e = 1", "`end.detuning_e`", "use gap, radius"),
    (SPHERES + "[band]\nkd = [1, 2]", "`band.kd`", "`band.wavelength`?"),
    (SPHERES + "[errors]\nsigma.radius = 2", "`errors.sigma.radius`", '"2 nm"?'),
    (SPHERES + "[source]\nelectric = 0", "`source.electric`", "both zero"),
    (IDEAL.replace("0.2", "0"), "`chain.kd`", "positive"),
    (IDEAL.replace("0.2", '"0.2 nm"'), "`chain.kd`", "without a unit"),
    (IDEAL.replace("-", "−"), "line 4", "hyphen"),
    (IDEAL + 'normalization = "6p"', "`particle.normalization`", '"6pi"?'),
    (IDEAL_DESIGN + "vary.delta = [0, inf]", "`design.vary.delta`", "finite"),
    (IDEAL + 'loss = 1\n[design]\nminimize = "reflection"\nvary.loss = [0, 9]', "loss", "false"),
    ("[chain]\nkd = 1", "[particle]", "missing"),
    ("format_version = 2\nnew = 1\n" + IDEAL, "`format_version` is 2", "Upgrade"),
    ("a = " + "[" * 10**5, "nested", "16"),
    ("a = " + "{b = " * 17, "nested", "16"),
    ("a" + ".a" * 10**5 + " = 1", "nested", "16"),
]


@pytest.mark.parametrize(("text", "key", "advice"), FAULTS, ids=[f[1] for f in FAULTS])
def test_a_fault_is_named_with_its_remedy(text, key, advice):
    with pytest.raises(SpecError) as caught:
        parse_spec(text)
    assert key in str(caught.value) and advice in str(caught.value)


def test_brackets_and_dots_in_comments_and_texts_are_not_nesting():
    assert parse_spec(f'# {"[." * 40}\ntitle = "{"{." * 40}"\n{IDEAL}').chain.kd == 0.2


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "s.toml").write_text(IDEAL + "#" * MAX_BYTES)
    with pytest.raises(ValueError, match="too large"):
        load_spec(tmp_path / "s.toml")


@given(st.integers(1, 10**7), st.sampled_from([("pm", -3), ("um", 3), ("mm", 6), ("m", 9)]))
def test_every_unit_gives_the_very_same_float(hundredths, unit):
    assert spec_values.length(f"{hundredths}e{-2 - unit[1]} {unit[0]}") == hundredths / 100


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_complex_numbers_read_back(z):
    assert spec_values.quantity(f"{z.real!r} {z.imag:+}i") == z


LINES = SAMPLE.read_text(encoding="utf-8").splitlines()
KEYS = [i for i, line in enumerate(LINES) if " = " in line]
VALUES = [LINES[i].split(" = ")[1] for i in KEYS] + [
    *("0", "-1", "1e308", "inf", "nan", "true", "[]", "[[1, 2], [3, 4]]", "{a = 1}", "2024-01-01"),
    *(
        '""',
        '"1e999 m"',
        '"1i"',
        '["1i", "2i"]',
        '["1 nm", 2]',
        "[1, 2, 3]",
        '"ideal"',
        '"tmatrix"',
    ),
]


def read_or_refuse(lines):
    """Any text gives finite parameters or a SpecError that points somewhere; never a crash."""
    try:
        values = parameters(parse_spec("\n".join(lines)))
    except SpecError as error:
        assert re.search(r"`.+`|\[.+\]|line \d|end of document|nested", str(error))
    else:
        assert all(np.isfinite(value).all() for value in values.values())


def test_any_value_under_any_key_is_read_or_refused():
    for index in KEYS:
        read_or_refuse(LINES[:index] + LINES[index + 1 :])
        for value in dict.fromkeys(VALUES):
            line = f"{LINES[index].split(' = ')[0]} = {value}"
            read_or_refuse([*LINES[:index], line, *LINES[index + 1 :]])


@settings(max_examples=200)
@given(st.integers(0, len(LINES) - 1), st.integers(0, 30), st.integers(0, 3), st.text(max_size=4))
def test_any_slip_of_the_hand_is_read_or_refused(index, column, removed, typed):
    line = LINES[index][:column] + typed + LINES[index][column + removed :]
    read_or_refuse([*LINES[:index], line, *LINES[index + 1 :]])


@pytest.mark.parametrize(
    ("design", "table", "method"),
    [
        ("", "", "lbfgs"),
        ("", BAND, None),
        ('optimizer = "lbfgs"\n', BAND, "lbfgs"),
        ('optimizer = "gauss_newton"\n', "", "gauss_newton"),
    ],
)
def test_only_a_design_over_several_cases_leaves_the_method_to_optimize(design, table, method):
    tables = parse_spec(SPHERES + design + table)
    assert method_name(tables, tables.design) == method
